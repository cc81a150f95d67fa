"""The radius and the rates of sparse networks of awkward shapes, on the host and traced."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxhawkes as jh
from jaxhawkes.moments import networks
from jaxhawkes.moments.rates import radius_of

D = 300
traced_rates = jax.jit(jh.stationary_rates)


def random_links(rng, radius):
    weights = rng.random((D, D)) * (rng.random((D, D)) < 0.02) + 0.1 * np.roll(np.eye(D), 1, 1)
    scales = np.exp(rng.normal(size=D))
    return radius * weights / weights.sum(1, keepdims=True) * scales / scales[:, None]


def ring(rng, radius):
    logs = 0.1 * rng.normal(size=D)
    return radius * np.roll(np.diag(np.exp(logs - logs.mean())), 1, 1)


def star(rng, radius):
    matrix = np.zeros((D, D))
    matrix[0, 1:] = matrix[1:, 0] = radius / np.sqrt(D - 1)
    return matrix


def loop_before_a_chain(rng, radius):
    return np.eye(D, k=1) + np.diag(np.append([0.3, radius], np.zeros(D - 2)))


def two_way_chain(rng, radius):
    return radius * (np.eye(D, k=1) + np.eye(D, k=-1)) / (2 * np.cos(np.pi / (D + 1)))


SHAPES = [random_links, ring, star, loop_before_a_chain, two_way_chain]


def model_of(shape, radius):
    rng = np.random.default_rng(0)
    order, baseline = rng.permutation(D), np.exp(3 * rng.normal(size=D)) * (np.arange(D) % 3 > 0)
    return jh.Hawkes(baseline, jh.Sparse(shape(rng, radius)[order][:, order]), jh.Exponential(1.0))


def exact_rates(model):
    return np.linalg.solve(np.eye(D) - model.branching.to_scipy().toarray().T, np.asarray(model.baseline, float))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("fill", [networks._MOST_FILL, pytest.param(0, marks=pytest.mark.thorough)])
def test_on_the_host(x64, monkeypatch, shape, fill):
    monkeypatch.setattr(networks, "_MOST_FILL", fill)
    for radius in (0.5, 0.99999, 1.00001, 3.0):
        model = model_of(shape, radius)
        assert jh.spectral_radius(model) == pytest.approx(radius, rel=1e-8)
        if radius < 1:
            np.testing.assert_allclose(jh.stationary_rates(model), exact_rates(model), rtol=1e-7, atol=1e-12)
        else:
            with pytest.raises(jh.HawkesError, match=f"spectral radius {radius:g}"):
                jh.stationary_rates(model)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", SHAPES)
def test_traced(precision, shape):
    for radius in (0.5, 0.999):
        model = model_of(shape, radius)
        tolerance = 50 * np.finfo(precision).eps / (1 - radius)
        np.testing.assert_allclose(traced_rates(model), exact_rates(model), rtol=tolerance, atol=1e-12)
    for radius in (1.001, 3.0):
        assert np.isnan(traced_rates(model_of(shape, radius))).all()


@pytest.mark.thorough
def test_the_gradient_of_the_rates_is_that_of_the_dense_model(x64):
    model, signs = model_of(random_links, 0.9), np.cos(np.arange(D))
    own = jax.grad(lambda model: jh.stationary_rates(model) @ signs)(model)
    dense = jax.grad(lambda model: jh.stationary_rates(model.to_dense()) @ signs)(model)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-8, atol=1e-10), own, dense)


def test_a_long_chain_has_radius_0_and_rates_that_add_up():
    model = jh.Hawkes(1.0, jh.Sparse(scipy.sparse.eye(100_000, k=1)), jh.Exponential(1.0))
    assert jh.spectral_radius(model) == 0
    np.testing.assert_allclose(jh.stationary_rates(model), np.arange(1, 100_001), rtol=1e-6)


def test_a_dense_matrix_that_is_mostly_0_has_the_same_radius():
    assert radius_of(random_links(np.random.default_rng(0), 0.7)) == pytest.approx(0.7, rel=1e-9)
