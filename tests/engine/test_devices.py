"""Several devices and several processes draw the paths of one device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import asymmetric, keys, paths_of, window_counts

ROOT = Path(__file__).parents[2]


def start(module, *arguments, devices):
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    # A proxy would take the traffic between the two processes elsewhere.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=environment | settings | {"JAX_PLATFORMS": "cpu"})


def finish(*processes):
    try:
        assert [process.wait(600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.thorough
def test_four_devices(tmp_path):
    finish(start("tests.engine.on_four_devices", tmp_path / "results.npz", devices=4))
    results, model = np.load(tmp_path / "results.npz"), asymmetric()
    expected = paths_of(keys(64), model, 2.0, jh.Ancestral(), 64)
    np.testing.assert_allclose(results["sharded keys"], expected.times, 1e-4, 1e-4)
    np.testing.assert_array_equal(
        results["explicit mesh"][:, 0], (expected.types[..., None] == jnp.arange(3)).sum(1)
    )
    np.testing.assert_array_equal(
        results["shard_map"][:, 0], window_counts(model, jh.Tilted([0.1] * 3), 2.0)[0][:64]
    )
    np.testing.assert_array_equal(results["simulate"][:1000], window_counts(model, jh.Empty(), 2.0)[0][:1000])


@pytest.mark.thorough
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = "--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--paths-per-device", 50
    files = [tmp_path / f"{k}.npz" for k in range(2)]
    finish(
        *(
            start("experiments.distributed", *common, "--process", k, "--out", files[k], devices=2)
            for k in range(2)
        )
    )
    expected = paths_of(keys(200), jh.load_model("paper_5d"), 1.0, jh.Ancestral(), 128)
    shares = [np.load(file) for file in files]
    assert sorted(np.concatenate([share["numbers"] for share in shares])) == list(range(200))
    for share in shares:
        np.testing.assert_array_equal(share["types"], expected.types[share["numbers"]])
        np.testing.assert_allclose(share["times"], expected.times[share["numbers"]], 1e-4, 1e-4)
