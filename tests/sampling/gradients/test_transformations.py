"""Every transformation gives the gradient that plain `jax.grad` gives for the same key."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import quick_jit
from tests.sampling.gradients.estimates import HORIZON, PATHS, estimate, flat, is_empty, total, two_types

pytestmark = pytest.mark.thorough


def both(counts):
    return jnp.stack([is_empty(counts), total(counts)])


def plain_gradient(f, model, seed=0):
    return jax.grad(lambda model: estimate(f, model, seed).value)(model)


def assert_close(found, expected):
    """Two programs may round a few of their paths differently."""
    np.testing.assert_allclose(flat(found), flat(expected), 2e-3, 2e-3)


def stacked(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def test_the_value_is_the_mean_over_the_paths_of_simulate():
    counts = jh.simulate(jax.random.key(0), two_types(), HORIZON, PATHS).counts()
    found = estimate(lambda counts: counts[0].astype(float), two_types())
    assert found.ok and found.status.message == "ok"
    np.testing.assert_allclose(found.value, counts.mean(0), 1e-5)
    np.testing.assert_allclose(found.stderr, counts.std(0, ddof=1) / np.sqrt(PATHS), 1e-4)


def test_jacrev_of_vmap_over_models_and_keys():
    models = two_types(), two_types(baseline=[0.1, 0.6])

    def summed(models):
        return jax.vmap(lambda model, seed: estimate(both, model, seed).value)(models, jnp.arange(2)).sum(0)

    expected = [stacked(*(plain_gradient(f, m, k) for k, m in enumerate(models))) for f in (is_empty, total)]
    assert_close(quick_jit(jax.jacrev(summed))(stacked(*models)), stacked(*expected))


def test_grad_of_a_scan_with_a_checkpoint_under_debug_nans():
    def summed(model):
        step = jax.checkpoint(lambda so_far, seed: (so_far + estimate(total, model, seed).value, None))
        return jax.lax.scan(step, 0.0, jnp.arange(2))[0]

    expected = jax.tree.map(jnp.add, *(plain_gradient(total, two_types(), seed) for seed in range(2)))
    with jax.debug_nans(True):
        assert_close(quick_jit(jax.value_and_grad(summed))(two_types())[1], expected)


def summed_over_keys(model):
    return jax.vmap(lambda seed: estimate(total, model, seed).value)(jnp.arange(2)).sum()


def summed_over_models(model):
    return jax.vmap(lambda model: estimate(total, model).value)(stacked(model, model)).sum()


@pytest.mark.parametrize(("summed", "seeds"), [(summed_over_keys, (0, 1)), (summed_over_models, (0, 0))])
def test_grad_of_a_vmap_across_jit_scan_and_checkpoint(summed, seeds):
    def scanned(model):
        return jax.lax.scan(lambda so_far, _: (so_far + summed(model), None), 0.0, length=1)[0]

    for wrapped in (jax.jit(summed), jax.checkpoint(summed), scanned):
        jax.eval_shape(jax.grad(wrapped), two_types())
    expected = jax.tree.map(jnp.add, *(plain_gradient(total, two_types(), seed) for seed in seeds))
    assert_close(quick_jit(jax.grad(jax.jit(jax.checkpoint(scanned))))(two_types()), expected)


def test_strict_settings_outside_jit_with_supports_that_are_not_differentiated():
    def mean_mark(baseline, weights, alpha, factors):
        parts = {"marks": jh.GutenbergRichter(2.0, alpha), "profile": jh.Periodic([0, 1, 2], factors)}
        model = jh.Hawkes(baseline, 0.5, jh.Histogram([0, 1, 2], weights), **parts)
        return jh.expectation(lambda path: path.marks.sum(), key, model, 2.0, 2**14, capacity=256).value

    key, ones = jax.random.key(0), jnp.ones(2)
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(mean_mark, (0, 1, 2, 3))(1.0, ones, 0.5, ones)
    np.testing.assert_allclose(flat(gradient), [2, 0, 0, 0, 1, 1], 0, 0.25)


def test_the_window_and_the_start_get_nan():
    def mean(horizon, edges, burn_in):
        return jh.expectation(
            total, jax.random.key(0), two_types(), horizon, 2, start=jh.Empty(burn_in), edges=edges
        ).value

    assert np.isnan(flat(quick_jit(jax.grad(mean, (0, 1, 2)))(1.0, jnp.arange(2.0), 1.0))).all()


def test_memory_does_not_depend_on_the_work():
    """A compiled program has its memory fixed. This one serves both radii, whose work differs a thousandfold."""

    def gradient(model):
        return jax.grad(lambda m: jh.expectation(total, jax.random.key(0), m, 1.0, 200, edges=[0, 1]).value)(model)

    program = quick_jit(gradient).lower(jh.Hawkes(1.0, 0.5, jh.Exponential(1.0))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4e6
    for radius in (0.5, 0.99):
        assert np.isfinite(flat(program(jh.Hawkes(1.0, radius, jh.Exponential(1.0))))).all()


def test_two_devices(tmp_path):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.sampling.gradients.on_two_devices", tmp_path / "results.npz"]
    subprocess.run(command, cwd=Path(__file__).parents[3], env=os.environ | settings, check=True, timeout=900)
    results = np.load(tmp_path / "results.npz")
    each = [plain_gradient(total, two_types(), seed) for seed in range(2)]
    assert_close(results["sharded keys"], stacked(*each))
    for name in ("explicit mesh", "shard_map"):
        assert_close(results[name], jax.tree.map(jnp.add, *each))
