"""Stationary rates and the spectral radius, against NumPy and by hand."""

import jax
import numpy as np
import pytest

from jaxhawkes import Exponential, Hawkes, HawkesError, spectral_radius, stationary_rates

KERNEL = Exponential(2.0)

SIZES = [2, 11]
"""One for each way of solving: elimination up to 8 types, LAPACK beyond."""


def random_parameters(d, radius):
    rng = np.random.default_rng(d)
    branching = rng.exponential(size=(d, d)) * np.where(np.tri(d, k=-1), 0.1, 1)
    return rng.uniform(0.1, 2, d), branching * radius / np.abs(np.linalg.eigvals(branching)).max()


def summed_over_generations(baseline, branching):
    return sum(baseline @ np.linalg.matrix_power(branching, n) for n in range(400))


def rates(baseline, branching):
    return stationary_rates(Hawkes(baseline, branching, KERNEL))


def test_the_matrix_points_from_source_to_target():
    # Type 0 has three children of type 1, which has no immigrants: a row sum above 1, yet stable.
    model = Hawkes([2.0, 0.0], [[0.5, 3.0], [0.0, 0.25]], KERNEL)
    assert stationary_rates(model).tolist() == [4, 16]
    assert spectral_radius(model) == 0.5


@pytest.mark.parametrize("d", SIZES)
def test_rates_are_the_sum_over_generations(d, precision):
    baseline, branching = random_parameters(d, 0.9)
    found = rates(baseline, branching)
    assert found.dtype == precision
    rtol = 1e-5 if precision == "float32" else 1e-12
    np.testing.assert_allclose(found, summed_over_generations(baseline, branching), rtol)
    assert not np.allclose(found, summed_over_generations(baseline, branching.T), 0.1)


@pytest.mark.parametrize("d", SIZES)
def test_the_gradient_agrees_with_finite_differences(d, x64):
    parameters, weights = random_parameters(d, 0.8), np.arange(1.0, d + 1)
    gradients = jax.jit(jax.grad(lambda *x: weights @ rates(*x), (0, 1)))(*parameters)
    for which, gradient in enumerate(jax.device_get(gradients)):
        step = 1e-6 * np.random.default_rng(which).uniform(-1, 1, gradient.shape)
        up, down = (
            weights
            @ summed_over_generations(*(x + sign * step if k == which else x for k, x in enumerate(parameters)))
            for sign in (1, -1)
        )
        assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-6)


@pytest.mark.parametrize("d", SIZES)
def test_traced_rates_are_nan_if_the_model_is_unstable_or_invalid(d):
    baseline, unit = random_parameters(d, 1.0)
    batch = np.stack([0 * unit, 0.999 * unit, 1.001 * unit, 50 * unit, np.eye(d), -0.5 * unit, np.nan * unit])
    found = np.asarray(jax.jit(jax.vmap(lambda branching: rates(baseline, branching)))(batch))
    np.testing.assert_allclose(found[0], baseline, 1e-6)
    np.testing.assert_allclose(found[1], np.linalg.solve(np.eye(d) - batch[1].T, baseline), 1e-3)
    assert np.isnan(found[2:]).all()


@pytest.mark.parametrize(
    ("branching", "radius"),
    [
        (1.08, "1.08"),
        (1.0, "1"),
        ([[0, 4], [1, 0]], "2"),
        ([[0.5, 0.5], [0.5, 0.5]], "1"),
        ([[0.5, 0], [0, 1.5]], "1.5"),
    ],
)
def test_an_unstable_model_is_refused_with_its_radius(branching, radius):
    with pytest.raises(HawkesError, match=rf"spectral radius {radius}; .* as Hawkes.from_exponential does"):
        rates(1.0, branching)


@pytest.mark.parametrize(
    ("branching", "radius"),
    [
        ([[0, 0], [0, 0]], 0),
        ([[0, 100], [0, 0]], 0),
        ([[0, 2], [0.125, 0]], 0.5),
        (np.roll(np.eye(11), 1, 0) * 0.75, 0.75),
        ([[1, 2], [3, 2]], 4),
    ],
    ids=["zero", "nilpotent", "periodic", "ring", "unstable"],
)
def test_the_spectral_radius(branching, radius):
    assert spectral_radius(Hawkes(1.0, branching, KERNEL)) == pytest.approx(radius)


def test_the_spectral_radius_of_a_traced_model_points_to_the_rates():
    with pytest.raises(HawkesError, match=r"needs concrete values.*stationary_rates"):
        jax.eval_shape(spectral_radius, Hawkes(1.0, 0.5, KERNEL))


@pytest.mark.parametrize("function", [stationary_rates, spectral_radius])
def test_a_file_name_is_not_a_model(function):
    with pytest.raises(HawkesError, match="To read a file, use load_model"):
        function("model.json")
