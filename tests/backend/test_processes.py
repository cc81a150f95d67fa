"""`cached_jit` from one process to the next."""

import shutil

import pytest

from tests.backend.tiny import ROOT, output_of, start_python

pytestmark = pytest.mark.thorough

PREAMBLE = """
        import jax, numpy as np
        from jaxhawkes.backend.cache.programs import forget, cached_jit
        from tests.backend.tiny import scaled, solved, traces
"""


def test_two_processes_at_once_and_a_third_that_only_loads(folder):
    """The third has lowered nothing, and so JAX has not set up LAPACK for it."""
    code = f"""{PREAMBLE}
        before = jax.config.values
        print(cached_jit(solved)(np.eye(2) / 4)[0], before.items() <= jax.config.values.items(), len(traces))
    """
    for process in [start_python(code), start_python(code)]:
        assert output_of(process)[:2] == ["4.0", "True"]
    assert output_of(start_python(code)) == ["4.0", "True", "0"]
    assert len(list(folder.iterdir())) == 1


def test_other_sources_flags_or_variables_miss(folder, tmp_path, monkeypatch):
    package = shutil.copytree(ROOT / "jaxhawkes", tmp_path / "copy" / "jaxhawkes")
    (package / "factor.py").write_text("FACTOR = 2")
    (package / "extra.py").write_text(
        "from .factor import FACTOR\ndef f(x):\n    print('traced')\n    return FACTOR * x"
    )
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def run(between="pass"):
        code = (
            f"from jaxhawkes.backend.cache.programs import cached_jit; from jaxhawkes.extra import f; {between}; "
        )
        return output_of(start_python(code + "print(cached_jit(f)(1))", package.parent))

    assert run() == ["traced", "2"]
    # This process runs the old code, and must not keep it under the new sources' name.
    assert run("open('jaxhawkes/factor.py', 'w').write('FACTOR = 30')") == ["traced", "2"]
    assert run() == ["traced", "30"]
    assert run() == ["30"]
    for name, value in (("JAXHAWKES_ANYTHING", "1"), ("XLA_FLAGS", "--xla_cpu_enable_fast_min_max=true")):
        monkeypatch.setenv(name, value)
        assert run() == ["traced", "30"]


def test_devices(folder):
    code = f"""{PREAMBLE}
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 4)
        f, plain = cached_jit(scaled), jax.jit(lambda x: jax.tree.map(lambda v: 2 * v, x))
        x, devices = np.ones(4), jax.devices()
        committed = jax.device_put(x, devices[1])
        mesh = jax.make_mesh((4,), ("i",))
        with jax.default_device(devices[3]):
            loose = jax.numpy.ones(4)

        def check(x):
            for ours, theirs in zip(*(jax.tree.leaves(g(x)) for g in (f, plain))):
                assert (ours.sharding, ours.committed) == (theirs.sharding, theirs.committed), (ours, theirs)
                assert np.asarray(ours).tolist() == [2] * 4

        for _ in range(2):
            forget()
            for default in (None, devices[2], "cpu"):
                with jax.default_device(default):
                    for value in (x, loose, committed, [loose, x, committed]):
                        check(value)
            print(len(traces))
            traces.clear()

        check(jax.device_put(x, jax.NamedSharding(mesh, jax.P("i"))))
        with jax.set_mesh(mesh):
            check(x)
        try:
            f([jax.device_put(x, device) for device in devices])
        except ValueError as error:
            print("incompatible devices" in str(error))
    """
    first, second, refused = output_of(start_python(code))
    assert int(first) > 0 and (second, refused) == ("0", "True")


@pytest.mark.parametrize("end", ["pass", "signal.raise_signal(signal.SIGINT)"])
def test_a_process_may_end_while_it_prepares(folder, end):
    code = f"""{PREAMBLE}
        import signal
        try:
            cached_jit(solved).prepare(np.eye(5))
            {end}
        except KeyboardInterrupt:
            pass
    """
    assert output_of(start_python(code)) == []
    # JAX 0.12 cannot start to compile once Python is shutting down, so there may be no entry.
    assert [file.suffix for file in folder.iterdir()] in ([], [".kept"])
