"""The one-sided derivative at a link or baseline of 0 or near it, against exact moments and laws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import LEVEL, keys, mean_p_value
from tests.law import mean_counts, no_event_probability

thorough = pytest.mark.thorough
N_KEYS = 32


def model_of(x, **parts):
    """The weak link, the weak baseline and an ordinary link."""
    return jh.Hawkes([1.0, x[1]], jnp.array([[0.2, x[2]], [x[0], 0.3]]), jh.Exponential(2.0), **parts)


def gradients(f, build, x, n_paths=30_000, horizon=1.0, **options):
    """`[key, output, parameter]`."""

    def mean(x, key):
        return jh.expectation(f, key, build(x), horizon, n_paths, **options).value

    gradient = jax.jit(jax.jacrev(mean))
    return np.array([gradient(jnp.asarray(x), key) for key in keys(N_KEYS)])


def agrees(found, exact):
    """And is sharp enough to tell a tenth of each output's greatest derivative."""
    sharp = found.std(0) / np.sqrt(N_KEYS) < 0.02 * abs(exact).max(-1, keepdims=True)
    return mean_p_value(found, exact) > LEVEL and sharp.all()


def differences(function, x, step=2e-3):
    """One-sided, of second order."""
    at = [[function(np.add(x, k * step * unit)) for k in range(3)] for unit in np.eye(len(x))]
    return np.tensordot(np.array(at, float), [-1.5, 2, -0.5], (1, 0)).T / step


def first_two_moments(model, horizon):
    mean = horizon * jh.stationary_rates(model).sum()
    return jnp.stack([mean, jh.count_covariance(model, horizon).sum() + mean**2])


def powers(counts):
    return counts.sum(dtype=float) ** np.array([1, 2])


@pytest.mark.parametrize("weak", [0.0, pytest.param(1e-6, marks=thorough)])
def test_the_mean_and_the_variance_of_counts_have_their_exact_derivatives(weak):
    x = [weak, weak, 0.6]
    exact = jax.jacrev(lambda x: first_two_moments(model_of(x), 1.0))(jnp.asarray(x))
    assert agrees(gradients(powers, model_of, x, edges=[0, 0.3, 1]), np.asarray(exact))


@thorough
def test_a_matrix_of_zeros_over_a_long_window():
    def build(x):
        return jh.Hawkes([1.0, 0.5], x.reshape(2, 2), jh.Exponential(2.0))

    exact = jax.jacrev(lambda x: first_two_moments(build(x), 50.0))(jnp.zeros(4))
    assert agrees(gradients(powers, build, np.zeros(4), 4000, 50.0, edges=[0, 50]), np.asarray(exact))


PAST = [(-0.3, 1, 2.0), (-0.1, 0, 0.5)]


@thorough
@pytest.mark.parametrize("start", ["stationary", "burn-in", "history"])
def test_a_function_of_the_path_with_marks_and_a_profile(start):
    parts = {"marks": jh.GutenbergRichter(2.3, 0.8, upper=3.0), "profile": jh.Periodic([0, 0.6, 2], [2.0, 0.3])}
    times, types, marks = zip(*PAST, strict=True)
    start, options = {
        "stationary": (None, {}),
        "burn-in": (jh.Empty(0.5), {"burn_in": 0.5}),
        "history": (jh.History(times, types, marks=marks), {"burn_in": 0.0, "past": PAST}),
    }[start]

    def f(path):
        return jnp.append((path.types[:, None] == np.arange(2)).sum(0), path.size == 0).astype(float)

    def exact(x):
        with jax.enable_x64(True):
            model = model_of(x, **parts)
            return np.append(mean_counts(model, 1.0, **options), no_event_probability(model, 1.0, **options))

    x = [0.0, 0.0, 0.6]
    found = gradients(f, lambda x: model_of(x, **parts), x, start=start, capacity=96)
    assert agrees(found, differences(exact, x))


@thorough
def test_a_mask_still_gives_0_and_a_failure_nan_and_jit_changes_nothing():
    mask = np.array([[1.0, 1.0], [0.0, 1.0]])

    def mean(weights, horizon=1.0):
        model = dataclasses.replace(model_of([0, 0.5, 0]), branching=weights * mask)
        return jh.expectation(powers, jax.random.key(0), model, horizon, 2000, edges=[0, 1]).value[0]

    weights = np.array([[0.2, 0.0], [0.5, 0.3]], np.float32)
    found = jax.grad(mean)(weights)
    assert found[1, 0] == 0 and found[0, 1] > 1
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(weights), found, 1e-4)
    assert np.isnan(jax.jit(jax.grad(mean))(weights, -1.0)[0]).all()
