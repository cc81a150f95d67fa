import os

import jax
import numpy as np
import pytest

from jaxhawkes.backend import host
from tests.backend.tiny import output_of, start_python

V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, [1.5]),
        ("0::/\n", {"cpu.max": "max 100000\n"}, []),
        ("0::/pod/job\n", {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "50000 100000"}, [0.5]),
        ("0::/pod\n", {"other/cpu.max": "50000 100000"}, []),
        ("5:memory:/a\n4:cpu,cpuacct:/docker/a\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n"}, [4]),
        ("4:cpu,cpuacct:/\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, []),
        ("nonsense\n", {"cpu.max": "1 0"}, []),
    ],
)
def test_quotas(tmp_path, groups, files, expected):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(host._quotas(tmp_path)) == expected


@pytest.mark.parametrize(("quotas", "expected"), [([], 128), ([8, 2.5], 3), ([0.1], 1), ([500], 128)])
def test_usable_cores(monkeypatch, quotas, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(host, "_quotas", lambda _: quotas)
    monkeypatch.setattr(host, "_least_quota", host._least_quota.__wrapped__)
    assert host.usable_cores() == expected


@pytest.mark.thorough
@pytest.mark.skipif(not os.path.exists("/proc/self/task"), reason="needs Linux")
@pytest.mark.parametrize("first", ["import jaxhawkes.backend.cache.programs", "pass"])
def test_a_forked_child_works_until_jax_has_started(first):
    code = f"""
        import multiprocessing, warnings, jax
        {first}
        warnings.simplefilter("ignore")

        def double(x):
            from jaxhawkes.backend.cache.programs import cached_jit
            return float(cached_jit(lambda x: 2 * x)(x))

        for _ in range(2):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    print(pool.apply_async(double, [2.0]).get(100))
                except ValueError as error:
                    print(type(error).__name__, "spawn" in str(error))
            jax.numpy.ones(3).block_until_ready()
        print(double(3.0))
    """
    assert output_of(start_python(code)) == ["4.0", "HawkesError", "True", "6.0"]


def test_a_deleted_array_is_noticed():
    tree = {"kept": jax.device_put(1.0), "others": [np.zeros(2), None, jax.device_put(2.0)]}
    assert host.is_alive(tree)
    tree["others"][2].delete()
    assert not host.is_alive(tree)
