"""The code for accelerators exports, and run on a CPU it draws the same paths."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.backend import native
from jaxhawkes.engine import sizing
from tests.drawing import assert_same_paths, asymmetric, keys, paths_of


@pytest.fixture
def as_accelerator(monkeypatch):
    """Returns a function after which everything is traced as it would be for a GPU."""

    def switch():
        monkeypatch.setattr(native, "by_platform", lambda *, cpu, other: other())
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.mark.parametrize("start", [jh.Ancestral(), jh.Tilted()], ids=["ancestral", "tilted and tuned"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_export(start, platform):
    exported = jax.export.export(_draw, platforms=[platform])(keys(8), asymmetric(), start)
    text = exported.mlir_module()
    assert "stablehlo.while" in text and "stablehlo.sort" in text
    assert not re.search("callback|lapack|xla_cpu|infeed|outfeed|stablehlo.(send|recv)", text)


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def _draw(key, model, start):
    return jh.sample(key, model, 1.0, start=start, capacity=32).times


def test_the_cpu_gets_one_machine_function_for_each_built_in_kernel():
    kernels = [
        jh.ExponentialMixture([1, 1], [1, 2]),
        jh.Gamma(2, 1),
        jh.PowerLaw(2, 1),
        jh.Histogram([0, 1, 2], [1, 1]),
    ]
    for kernel in (jh.Exponential(1.0), jh.Mixture([1, 1, 1, 1], kernels)):
        traced = jax.make_jaxpr(partial(jh.sample_counts, edges=[0, 1]))(jax.random.key(0), asymmetric(kernel))
        assert ("xla_cpu_small_call" in str(traced)) == (native._version() <= native._NEWEST_KNOWN)


def test_large_tables_compile_on_several_cores(x64):
    """XLA would like to give each read of a large table to several threads."""
    d, rng = 400, np.random.default_rng(0)
    model = jh.Hawkes(1.0, np.full((d, d), 0.5 / d), jh.Exponential(1e3 + rng.random((d, d))))
    counts = jh.sample_counts(jax.random.key(0), model, [0.0, 10.0], start=jh.Empty())
    # 4,000 clusters, whose size has mean 2 and mean square 8; four standard deviations.
    assert abs(counts.values.sum() - 8000) < 4 * np.sqrt(4000 * 8)


@pytest.mark.thorough
def test_the_accelerators_code_draws_the_same_paths(as_accelerator, x64):
    def draw():
        return paths_of(keys(300), asymmetric(), 2.0, jh.Ancestral(), 64, True)

    expected, width = draw(), sizing.shape_for(2**20, None).width
    as_accelerator()
    assert sizing.shape_for(2**20, None).width > 10 * width
    paths = draw()
    assert_same_paths(paths, expected)
    assert (paths.parents == expected.parents).all()
