"""A JAX without the names that it does not promise still imports and samples."""

import subprocess
import sys

import pytest

PROGRAM = """
import importlib, multiprocessing, sys, jax, numpy as np
from jaxlib import xla_client
put = xla_client.batched_device_put
for gone in sys.argv[1:]:
    module, _, name = gone.partition(":")
    home = importlib.import_module(module)
    if not name:
        sys.modules[module] = None
    elif hasattr(home, name):
        delattr(home, name)
import jaxhawkes as jh, jaxhawkes.api
xla_client.batched_device_put = put  # This JAX needs it itself.
key, model = jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
events = jh.simulate(key, model, 5.0, 20_000, progress=True)
assert abs(events.counts().mean() - 10) < 0.2
assert jh.sample(jax.random.fold_in(key, 7), model, 5.0).size == events[7].size
traced = jax.jit(lambda key: jh.sample(key, model, 5.0, capacity=64))
assert traced(jax.random.fold_in(key, 7)).size == events[7].size
assert multiprocessing.get_start_method(allow_none=True) is None
"""


@pytest.mark.thorough
def test_sampling_needs_none_of_them_and_leaves_multiprocessing_alone():
    gone = [
        "jax.experimental.xla_metadata:xla_metadata_call",
        "jax.experimental.scheduling_groups",
        "jax.experimental.serialize_executable",
        "jax.extend.backend:register_backend_cache",
        "jax.extend.core:jaxprs_in_params",
        "jax.interpreters.ad:primitive_jvps",
        "jax.interpreters.ad:Zero",
        "jax.interpreters.batching:primitive_batchers",
        "jax.interpreters.mlir:lower_fun",
        "jax.interpreters.mlir:register_lowering",
        "jaxlib.xla_client:batched_device_put",
    ]
    result = subprocess.run([sys.executable, "-c", PROGRAM, *gone], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
