"""The likelihood that follows the links alone, against the sweep over all pairs, which shares no sum with it."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.likelihood.data import checked_data
from jaxhawkes.likelihood.interface import float64, in_float64
from jaxhawkes.likelihood.linear import LinearLikelihood
from jaxhawkes.likelihood.network import NetworkLikelihood
from tests.inference.fitting.cases import drawn, exponential, flat, log_likelihood

RING = 0.3 * np.roll(np.eye(9), 1, 1) + np.diag(np.arange(9) % 2 / 4)
BASELINE = np.linspace(0.1, 0.3, 9)
STEPS = jh.Periodic([0.0, 1.0, 3.0], [0.4, 1.3])
PARTS = {
    "exponential": {},
    "all parts": {
        "kernel": jh.ExponentialMixture([0.6, 0.4], [3.0, 0.4]),
        "marks": jh.GutenbergRichter(2.0, 0.7, 0.0),
        "profile": STEPS,
        "branching_profile": jh.Piecewise([0.0, 4.0, 4.5, 15.0], [1.2, 0.1, 0.7]),
    },
    "power law": {"kernel": jh.PowerLaw(1.7, 0.3, 20.0)},
    "gamma": {"kernel": jh.Gamma(2.5, 3.0), "marks": jh.GutenbergRichter(2.0, 0.7, 0.0)},
    "histogram": {"kernel": jh.Histogram([0.0, 0.33, 1.04, 2.57], [0.5, 0.3, 0.2])},
}


def tied_events(**options):
    """The last type has none."""
    kept = np.arange(9) < 8
    events = drawn(BASELINE * kept, RING * kept, exponential(2.0), 20.0, n_paths=4, **options)
    return dataclasses.replace(events, times=events.times.round(1))


def test_the_value_is_the_sum_over_all_pairs_of_events():
    events, model = tied_events(), in_float64(jh.Hawkes(BASELINE, RING, jh.Exponential(2.0)))
    likelihood = NetworkLikelihood(model._replace(branching=np.eye(9)), checked_data(events, 2.0))
    assert likelihood.value(model) == pytest.approx(
        log_likelihood(model.baseline, model.branching, 2.0, events, 2.0)
    )


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (k > 0)) for k, x in enumerate(PARTS)]
)
def test_it_agrees_with_the_sweep(name):
    parts = {"kernel": jh.Exponential(2.0)} | PARTS[name]
    events = tied_events(
        marks=(lambda rng, n: (rng.exponential(0.5, n), np.ones(n))) if "marks" in parts else None
    )
    data = checked_data(events, 2.0, np.arange(4) / 3).without(np.array([[1, 8.0, 11.0]]))
    with float64():
        model = in_float64(jh.Hawkes(BASELINE, RING, **parts))
        held = ("edges", "lower", "upper")
        moving = tuple(
            not jax.tree_util.keystr(path).endswith(held) for path, _ in jax.tree.leaves_with_path(model)
        )
        assert NetworkLikelihood.suits(model, data)
        ours, theirs = NetworkLikelihood(model, data), LinearLikelihood(model, data)
        (value, slopes), (expected, expected_slopes) = (
            one.value_and_grad(model, moving) for one in (ours, theirs)
        )
        free = np.repeat(moving, [leaf.size for leaf in jax.tree.leaves(model)]) & (flat(model) != 0)
        assert value == pytest.approx(expected, rel=1e-9)
        np.testing.assert_allclose(flat(slopes)[free], flat(expected_slopes)[free], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(ours.residuals(model), theirs.residuals(model), atol=1e-7)
        np.testing.assert_allclose(ours.immigrant_chances(model), theirs.immigrant_chances(model), atol=1e-7)
