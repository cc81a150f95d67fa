"""Gradients agree with those of closed forms and of the solver of the law, and planted errors do not."""

import importlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.engine import roots
from jaxhawkes.engine.replay import Scorer
from jaxhawkes.sampling.gradients.scores import weighted_score
from tests.drawing import REJECTED, quick_jit
from tests.law import no_event_gradient
from tests.sampling.gradients.estimates import (
    HORIZON,
    assert_unbiased,
    estimate,
    flat,
    gradients_of,
    is_empty,
    p_value,
    total,
    two_types,
)

MODULE = importlib.import_module("jaxhawkes.sampling.expectation")
NEAR_CRITICAL = {"branching": [[0.4, 0.5], [0.6, 0.3]], "baseline": [0.06, 0.04]}
"""ρ = 0.9."""


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.thorough)])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield


@pytest.fixture(
    params=[{}, pytest.param(NEAR_CRITICAL, marks=pytest.mark.thorough)], ids=["moderate", "near critical"]
)
def model(request, precision):
    return two_types(**request.param)


def test_the_chance_of_no_event(model):
    assert_unbiased(gradients_of(is_empty, model), no_event_gradient(model, HORIZON), model)


@quick_jit
@jax.grad
def gradient_of_rate(model):
    return jh.stationary_rates(model)[1] * HORIZON


def test_a_stationary_rate(model):
    assert_unbiased(gradients_of(lambda counts: total(counts[:, 1]), model), gradient_of_rate(model), model)


@quick_jit
@jax.grad
def gradient_of_covariance(model):
    return jh.count_covariance(model, HORIZON)[0, 1]


@pytest.mark.thorough
def test_a_covariance(model):
    means = np.asarray(jh.stationary_rates(model)) * HORIZON
    gradients = gradients_of(lambda counts: (counts[0] - means).prod(), model)
    assert_unbiased(gradients, gradient_of_covariance(model), model)


def test_an_unused_pair_with_an_invalid_kernel_gets_zero_and_makes_no_nan():
    model = two_types([[0.2, 0.5], [0.0, 0.1]], [0.3, 0.2], jh.Exponential([[1.0, 3.0], [np.nan, 2.0]]))
    gradients = gradients_of(is_empty, model)
    assert (gradients[:, ~(flat(model) > 0)] == 0).all()
    assert_unbiased(gradients, no_event_gradient(model, HORIZON), model)


@pytest.mark.thorough
def test_what_f_closes_over_is_differentiated_with_the_model():
    def mean_square(centre, model):
        return estimate(lambda counts: (total(counts) - centre) ** 2, model).value

    in_centre, in_model = jax.grad(mean_square, (0, 1))(3.0, two_types())
    np.testing.assert_allclose(in_centre, 2 * (3 - estimate(total, two_types()).value), 1e-5)
    np.testing.assert_allclose(flat(in_model), flat(jax.grad(mean_square, 1)(3.0, two_types())), 1e-5)
    # Without the model, every mode and order of differentiation is right.
    np.testing.assert_allclose(jax.hessian(mean_square)(3.0, two_types()), 2, 1e-5)


def test_the_gradient_of_the_standard_error_follows_from_those_of_two_moments():
    def errors(model):
        moments = estimate(lambda counts: (total(counts), total(counts) ** 2), model)
        return moments.stderr[0], jnp.sqrt((moments.value[1] - moments.value[0] ** 2) / (2**15 - 1))

    np.testing.assert_allclose(
        *(flat(jax.grad(lambda m, k=k: errors(m)[k])(two_types())) for k in (0, 1)), 0, 1e-6
    )


def score_of_empty_paths(monkeypatch, score):
    """No cluster reaches their window, so it has to be 0."""
    with monkeypatch.context() as patch:
        patch.setattr(MODULE, "weighted_score", lambda *a: score(*a[:3], jnp.maximum(a[3], 0), *a[4:]))
        return gradients_of(is_empty, two_types(), batches=1)


def test_rejected_proposals_have_no_part_in_a_score(monkeypatch):
    assert (score_of_empty_paths(monkeypatch, weighted_score) == 0).all()


def compiled_anew():
    return quick_jit(partial(weighted_score.__wrapped__), static_argnums=(4, 5, 6))


@pytest.mark.thorough
def test_a_score_with_the_rejected_proposals_is_rejected(monkeypatch):
    """They are independent of the path, so they add noise and no bias, and only an exact test can see them."""
    estimate(is_empty, two_types())
    tests_of = roots.tests_of
    monkeypatch.setattr(roots, "tests_of", lambda *arguments: (True, tests_of(*arguments)[1]))
    assert (np.abs(score_of_empty_paths(monkeypatch, compiled_anew())) > 0).all()


@pytest.mark.thorough
def test_a_score_without_the_parts_before_zero_is_rejected(monkeypatch):
    record = Scorer.record

    def from_zero_on(self, records, size, step):
        return record(self, records, size, step._replace(born=step.born & (step.event.time >= 0)))

    monkeypatch.setattr(Scorer, "record", from_zero_on)
    monkeypatch.setattr(MODULE, "weighted_score", compiled_anew())
    gradients = gradients_of(is_empty, two_types(), batches=20)
    assert p_value(gradients, flat(no_event_gradient(two_types(), HORIZON))) < REJECTED
