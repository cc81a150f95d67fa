"""Fits and checks in a region, against a likelihood in NumPy whose shares of children are in closed form."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxhawkes as jh
from jaxhawkes.likelihood.places import sampled
from jaxhawkes.space.regions import contains

SIDE = 10.0
SQUARE = SIDE * np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
TRUTH = jh.Hawkes(1.0, 0.6, jh.Exponential(0.1), space=jh.Space(SQUARE, jh.GaussianSpread(1.0)))
BEGIN = 40.0
UNIFORM = {"spread": "gaussian", "region": SQUARE, "begin": BEGIN, "background": "uniform"}


@functools.cache
def simulated():
    """Long delays and wide steps give each event far more likely parents than the search's sample holds."""
    with jax.enable_x64(True):
        return jh.simulate(jax.random.key(0), TRUTH, 450.0, start=jh.Empty(0.0), genealogy=True)


@functools.cache
def fitted():
    return jh.fit(simulated(), **UNIFORM)


def reference(events, baseline, branching, decay, sigma, begin=BEGIN):
    """For one path: the log-likelihood, the chances of being an immigrant, and the compensators at the events."""
    t, types, places, d = events.times, events.types, events.places, events.n_types
    branching, decay, sigma = (np.broadcast_to(x, (d, d)) for x in (branching, decay, sigma))
    baseline, inside = np.broadcast_to(baseline, d), (abs(places - SIDE / 2) <= SIDE / 2).all(1)
    rows = np.flatnonzero(inside & (t >= begin))
    pair, delay = (types, types[rows, None]), t[rows, None] - t
    r2 = ((places[rows, None] - places) ** 2).sum(-1)
    density = (
        decay[pair]
        * np.exp(-decay[pair] * abs(delay) - r2 / (2 * sigma[pair] ** 2))
        / (2 * np.pi * sigma[pair] ** 2)
    )
    immigrants = baseline[types[rows]] / SIDE**2
    rates = immigrants + (branching[pair] * density * (delay > 0)).sum(1)
    x, y = (
        special.ndtr((SIDE - z[:, None]) / sigma[types]) - special.ndtr(-z[:, None] / sigma[types])
        for z in places.T
    )

    def compensator(end):
        first, last = (np.exp(-decay[types] * np.maximum(edge - t[:, None], 0)) for edge in (begin, end))
        return baseline * (end - begin) + (branching[types] * x * y * (first - last)).sum(0)

    return np.log(rates).sum() - compensator(events.horizon).sum(), rows, immigrants / rates, compensator


def estimates(model):
    return np.array(
        [x.item() for x in (model.baseline, model.branching, model.kernel.decay, model.space.spread.sigma)]
    )


def steps_to_the_maximum(fit):
    """Newton's step on the reference in standard errors, and the standard errors that its curvature gives."""
    x, errors = estimates(fit.model), estimates(fit.stderr)

    def slopes(z):
        steps = 1e-2 * np.eye(4)
        return (
            np.array(
                [np.diff([reference(simulated(), *x + errors * (z + s * h))[0] for s in (-1, 1)]) for h in steps]
            )[:, 0]
            / 2e-2
        )

    inverse = np.linalg.inv(-optimize.approx_fprime(np.zeros(4), slopes, 1e-2))
    return inverse @ slopes(np.zeros(4)), errors * np.sqrt(np.diag(inverse))


@pytest.mark.thorough
def test_the_fit_is_the_maximum_over_all_pairs(monkeypatch):
    fit = fitted()
    steps, errors = steps_to_the_maximum(fit)
    assert fit.converged and not fit.warnings and "lie outside the region, and only excite" in fit.message
    assert abs(steps).max() < 0.003
    np.testing.assert_allclose(estimates(fit.stderr), errors, rtol=0.03)
    assert (abs(estimates(fit.model) - estimates(TRUTH)) < 3.5 * errors).all()

    # A search that trusts its sample of the pairs stops elsewhere.
    pytest.MonkeyPatch.setattr(monkeypatch, sampled.SampledLikelihood, "_correct", lambda *_: None)
    assert abs(steps_to_the_maximum(jh.fit(simulated(), **UNIFORM))[0]).max() > 0.003


@pytest.mark.thorough
def test_the_likelihood_the_chances_and_the_residuals_of_a_fit():
    fit, events = fitted(), simulated()
    value, rows, chances, compensator = reference(events, *estimates(fit.model))
    assert fit.n_events == len(rows) < (events.times >= BEGIN).sum()
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    expected = np.where(events.times < BEGIN, np.nan, 0)
    expected[rows] = chances
    np.testing.assert_allclose(fit.immigrant_chances, expected, rtol=1e-9)
    assert abs(chances.sum() - (events.parents[rows] == -1).sum()) < 4 * fit.stderr.baseline[0] * (450 - BEGIN)
    gaps = np.diff([compensator(t)[0] for t in events.times[rows]], prepend=0)
    np.testing.assert_allclose(fit.residuals[rows], gaps, atol=1e-6)
    assert np.isnan(np.delete(fit.residuals, rows)).all()
    check = jh.check(fit, events, begin=BEGIN)
    assert check.verdict == "good" and check.log_likelihood == pytest.approx(value, abs=1e-4)


@pytest.mark.thorough
def test_several_types_with_their_own_spreads_on_paths_with_their_own_ends():
    parameters = [0.5, 0.3], [[0.3, 0.3], [0.0, 0.4]], [1.0, 3.0], [[0.3, 1.0], [0.5, 0.2]]
    model = jh.Hawkes(
        *parameters[:2], jh.Exponential(parameters[2]), space=jh.Space(SQUARE, jh.GaussianSpread(parameters[3]))
    )
    with jax.enable_x64(True):
        events = jh.simulate(jax.random.key(1), model, 300.0, 3, start=jh.Empty(0.0))
    ends = np.array([300.0, 100, 200])
    events = dataclasses.replace(events.where(events.times < ends[events.paths]), ends=ends)

    def value_of(model):
        leaves = model.baseline, model.branching, model.kernel.decay, model.space.spread.sigma
        return sum(reference(events[k : k + 1], *jax.tree.map(np.float64, leaves), begin=5.0)[0] for k in range(3))

    check = jh.check(model, events, begin=5.0)
    assert check.log_likelihood == pytest.approx(value_of(model), abs=1e-4)
    first = events[:1]
    _, rows, _, compensator = reference(first, *parameters, begin=5.0)
    own = rows[first.types[rows] == 1]
    np.testing.assert_allclose(
        check.residuals[own], np.diff([compensator(t)[1] for t in first.times[own]], prepend=0), atol=1e-4
    )

    fit = jh.fit(events, model, begin=5.0)
    assert fit.converged and fit.model.branching[1, 0] == 0
    assert fit.log_likelihood == pytest.approx(value_of(fit.model), abs=1e-4)
    assert 0 < 2 * (fit.log_likelihood - check.log_likelihood) < stats.chi2(fit.n_parameters).isf(1e-3)


@pytest.mark.thorough
def test_a_smoothed_background_finds_where_the_immigrants_are():
    background = jh.Smoothed([(2, 2), (9.5, 7)], [0.7, 1.0])
    model = jh.Hawkes(2.0, 0.5, jh.Exponential(1.0), space=jh.Space(SQUARE, jh.GaussianSpread(0.1), background))
    with jax.enable_x64(True):
        events = jh.simulate(jax.random.key(2), model, 600.0, start=jh.Empty(0.0))
    past = events.before(300.0)
    smoothed, uniform = (
        jh.fit(past, spread="gaussian", region=SQUARE, background=b) for b in ("smoothed", "uniform")
    )
    assert smoothed.converged and not smoothed.warnings
    assert (abs(estimates(smoothed.model) - estimates(model)) < 3.5 * estimates(smoothed.stderr)).all()
    best, ours, flat = (jh.check(m, events, begin=300.0).gain for m in (model, smoothed, uniform))
    assert best - 0.1 < ours < best and flat < best - 0.4
    # On its own events it is scored as the fit scores it, without each event's own normal.
    assert jh.check(smoothed, past).log_likelihood == pytest.approx(smoothed.log_likelihood, abs=1e-3)
    with jax.enable_x64(True):
        assert smoothed.model.space.density([9.9, 0.1]) > 0
        assert contains(SQUARE, smoothed.scored_model.space.background.points).all()


@pytest.mark.thorough
def test_repeated_places_are_named_and_do_not_collapse_the_spread():
    model = jh.Hawkes(1.0, 0.6, jh.Exponential(1.0), space=jh.Space(SQUARE, jh.GaussianSpread(0.03)))
    with jax.enable_x64(True):
        events = jh.simulate(jax.random.key(3), model, 450.0, start=jh.Empty(0.0))
    rounded = dataclasses.replace(events, places=np.round(events.places * 4) / 4)
    with pytest.warns(UserWarning) as caught:
        fit = jh.fit(rounded, spread="gaussian", region=SQUARE)
    assert any(
        "repeat the place of an earlier one, as if places were rounded to about 0.25" in str(w.message)
        for w in caught
    )
    assert fit.model.space.spread.sigma == pytest.approx(0.1, rel=0.01)
    assert fit.model.branching.item() == pytest.approx(0.6, abs=0.08)


def few(places):
    return dataclasses.replace(jh.as_events(np.arange(1.0, 9), start=0, end=10), places=places)


SCATTERED = np.random.default_rng(0).uniform(0, (2, 10), (8, 2))


@pytest.mark.parametrize(
    ("places", "options", "cause"),
    [
        (None, {}, "have no places"),
        (np.where(np.arange(8)[:, None] == 3, np.nan, SCATTERED), {}, r"places\[3\] is \[nan, nan\]"),
        (np.ones((8, 2)), {}, "All 8 events lie at one place"),
        (SCATTERED[:, :1] * [1, 2], {}, "on one line"),
        (SCATTERED, {"region": SQUARE + 100}, "No event lies in the region: it has x from 100 to 110"),
        (SCATTERED, {"region": SQUARE / (2, 5) + (5, 0)}, "swapped"),
        (SCATTERED, {"region": SQUARE[[0, 2, 1, 3]]}, "crosses"),
        (np.where(np.arange(8)[:, None] > 3, 50, SCATTERED), {"region": SQUARE, "begin": 5.0}, "from begin on"),
        (SCATTERED[np.arange(8) % 4], {"background": "smoothed"}, "events at 4 places"),
        (SCATTERED, {"spread": "normal"}, "one of power_law, gaussian"),
        (SCATTERED, {"background": "kde"}, "one of uniform, smoothed"),
        (SCATTERED, {"spread": jh.GaussianSpread(np.ones((2, 2)))}, r"must broadcast to \(1, 1\)"),
        (SCATTERED, {"fixed": "sigma"}, "a Spread with that value"),
        (SCATTERED, {"initial": TRUTH}, "has a space already"),
    ],
)
def test_bad_input_is_refused_before_any_search(places, options, cause):
    with pytest.raises(jh.HawkesError, match=cause):
        jh.fit(few(places), **{"spread": "gaussian"} | options)
