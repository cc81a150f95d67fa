"""Tilting with a profile, and under JAX's strictest settings."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.tilting.checks import check_tiltable
from jaxhawkes.tilting.proposals import check_eta, tilted_proposals
from tests.tilting.reference import OneType

pytestmark = pytest.mark.usefixtures("x64")

ONE = OneType.exponential(0.5, 1.0)


def two_apart(profile, decay=1.0):
    return jh.Hawkes([1.0, 2.0], np.eye(2) / 2, jh.Exponential(decay), ["a", "b"], profile=profile, unit="hour")


@pytest.mark.parametrize(
    ("profile", "greatest"),
    [
        (jh.Periodic([0, 1, 2], [[3.0, 0.5], [0.0, 0.25]]), [3, 0.25]),
        pytest.param(jh.Piecewise([0, 1, 2], [[3.0, 0.5], [0.0, 0.25]]), [3, 1], marks=pytest.mark.thorough),
    ],
)
def test_proposals_are_made_under_the_greatest_factor(profile, greatest):
    model, rates = two_apart(profile), np.multiply([1, 2], greatest)
    proposals = jax.device_get(tilted_proposals(model, np.float64(0.1)))
    assert proposals.cost == pytest.approx(rates.sum() * ONE.cost(0.1))
    np.testing.assert_allclose(proposals.mean / proposals.mean.sum(), rates / rates.sum())


@pytest.mark.thorough
def test_the_public_functions_take_a_profile():
    model = two_apart(jh.Periodic([0, 1, 2], [[3.0, 0.5], [0.0, 0.25]]))
    assert float(jh.complexity(model, 0.1)) == pytest.approx(3.5 * ONE.cost(0.1))
    assert float(jh.tune(model).cost) == pytest.approx(3.5 * ONE.least_cost())
    slopes = jax.grad(jh.complexity)(model, 0.1).profile.factors
    np.testing.assert_allclose(slopes, np.diag([1, 2]) * ONE.cost(0.1))
    tilted = jh.tilt(model, 0.1)
    assert (tilted.names, tilted.unit, tilted.baseline.tolist()) == (("a", "b"), "hour", [1, 2])
    np.testing.assert_array_equal(tilted.profile.factors, model.profile.factors)


@pytest.mark.thorough
def test_strict_settings_change_nothing():
    model = two_apart(jh.Periodic([0, 1, 2], [3.0, 0.0]), [1.0, 2.0])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        check_tiltable(model), check_eta(model, 0.05)
        best, limits = jh.tune(model), jh.max_tilt(model)
        cost, slopes = jax.value_and_grad(jh.complexity, (0, 1))(model, best.eta)
        psi, tilted = jh.birth_cgf(model, 0.1), jh.tilt(model, 0.1)
        assert np.isinf(jh.complexity(model, 10.0)) and np.isinf(jh.birth_cgf(model, 10.0)).all()
        for refuse in (jh.tilt, check_eta):
            with pytest.raises(jh.HawkesError, match="θ0"):
                refuse(model, 10.0)
    assert best.converged and float(cost) == pytest.approx(3 * (1 + 2 / 2) * ONE.least_cost())
    np.testing.assert_allclose(limits, [ONE.max_tilt, 2 * ONE.max_tilt])
    np.testing.assert_allclose(slopes[1], 0, atol=1e-2)
    assert float(tilted.branching[0, 0]) == pytest.approx(0.5 / 0.9 * np.exp(psi[0]))
