"""Profiles that follow the local clock, hold their last level, or are named to `fit` by their steps."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.inference.fitting.seasons import named_profile
from tests.drawing import LEVEL

thorough = pytest.mark.thorough
KEY, ZONE = jax.random.key(0), "America/New_York"
ORIGIN = pd.Timestamp("2023-03-06", tz=ZONE)
FACTORS = np.array([[0.0, 3.0, 0.5], [2.0, 0.25, 1.0]])


def office(**parts):
    profile, origin = jh.Periodic([0, 2.5, 10, 24], FACTORS), "2023-03-06T05:00"
    arguments = [1.0, 2.0], np.zeros((2, 2)), jh.Exponential(1.0)
    return jh.Hawkes(*arguments, profile=profile, unit="hour", origin=origin, zone=ZONE, **parts)


def rates_by_pandas(hours):
    local = ORIGIN + pd.to_timedelta(hours, unit="h")
    return FACTORS.T[np.searchsorted([2.5, 10], local.hour + local.minute / 60, "right")] * [1, 2]


@pytest.mark.parametrize("inhibition", [None, pytest.param(np.zeros((2, 2)), marks=thorough)])
def test_rates_and_integrals_follow_the_wall_clock_through_both_changes(inhibition, x64):
    model = office(inhibition=None if inhibition is None else jh.Inhibition(inhibition))
    hours = np.arange(0, 6100, 0.5)
    expected, at = rates_by_pandas(hours + 0.25), np.array([140.0, 146.5, 150.0, 3000.0, 5857.5, 5859.0, 6000.0])
    np.testing.assert_allclose(jh.intensity(model, [0.5], [1], hours + 0.25), expected)
    np.testing.assert_allclose(
        jh.compensator(model, [0.5], [1], at), expected.cumsum(0)[(2 * at - 1).astype(int)] / 2
    )


@pytest.mark.parametrize("now", [140.0, pytest.param(5850.0, marks=thorough)])
@pytest.mark.parametrize("inhibition", [None, pytest.param(np.zeros((2, 2)), marks=thorough)])
def test_samples_follow_it_too(now, inhibition):
    model = pickle.loads(
        pickle.dumps(office(inhibition=None if inhibition is None else jh.Inhibition(inhibition)))
    )
    events = jh.simulate(KEY, model, 40.0, 500, start=jh.History([], [], now))
    found = np.histogram2d(events.times, events.types, [np.arange(81) / 2, [0, 1, 2]])[0]
    expected = 250 * rates_by_pandas(now + np.arange(80) / 2 + 0.25)
    live = expected > 0
    assert not found[~live].any() and events.zone == ZONE
    assert stats.chi2.sf(((found - expected)[live] ** 2 / expected[live]).sum(), live.sum()) > LEVEL


@thorough
def test_summer_time_is_not_taken_for_excitation(tmp_path):
    rng = np.random.default_rng(0)
    days = pd.date_range("2023-01-02", periods=301).repeat(rng.poisson(10, 301))
    times = (days + pd.to_timedelta(9 + rng.random(len(days)), unit="h")).tz_localize(ZONE)
    events = jh.load_events(pd.DataFrame({"time": times}), unit="hour", start="2023-01-02", end="2023-10-30")
    fit = jh.fit(events, profile="day")
    assert fit.model.branching.item() < 0.05 and fit.model.zone == ZONE and jh.check(fit, events).verdict == "good"
    assert "factors[9] from 09:00 to 10:00" in str(fit) and fit.model.profile.factors[9] > 23.5

    jh.save_model(fit.model, tmp_path / "model.toml")
    without_clock = dataclasses.replace(fit.model, origin=None, zone=None)
    for model in (fit, jh.load_model(tmp_path / "model.toml"), without_clock):
        ahead = jh.forecast(KEY, model, events, "14 days", 50).events  # Summer time ends on the way.
        local = pd.Timestamp("2023-10-30", tz=ZONE) + pd.to_timedelta(ahead.times, unit="h")
        assert (local.hour == 9).mean() > 0.98


def test_a_zone_needs_a_date_and_a_unit():
    with pytest.raises(jh.HawkesError, match="a local clock also needs the date"):
        dataclasses.replace(office(), unit=None)


def test_a_held_factor_goes_on_beyond_the_edges():
    for hold, outside in {None: [1, 1], "first": [0.5, 1], "last": [1, 0.25], "both": [0.5, 0.25]}.items():
        profile = jh.Piecewise([1, 2, 3], [0.5, 0.25], hold)
        assert profile.value([-9, 9])[:, 0].tolist() == outside
        assert profile.integral(5).item() == outside[0] + 0.75 + 2 * outside[1]
    assert jh.stationary_rates(jh.Hawkes(2.0, 0.5, jh.Exponential(1.0), profile=profile)).item() == 1
    with pytest.raises(jh.HawkesError, match="hold is True"):
        jh.Piecewise([1, 2], [1], True)


@thorough
@pytest.mark.parametrize("profile", [50, [50.0], jh.Piecewise([0, 50, 100], [1, 1]), jh.Piecewise([50, 100], [1])])
def test_a_fitted_profile_holds_its_last_level(profile, tmp_path):
    rng = np.random.default_rng(0)
    events = jh.as_events(np.sort(np.r_[rng.uniform(0, 50, 1000), rng.uniform(50, 100, 50)]), start=0, end=100)
    fit = jh.fit(events, jh.Hawkes(5.0, 0.0, jh.Exponential(1.0)), profile=profile, fixed="kernel")
    jh.save_model(fit.model, tmp_path / "model.json")
    for model in (fit.model, jh.load_model(tmp_path / "model.json")):
        assert jh.forecast(KEY, model, events, 14.0, 2000).counts().mean() == pytest.approx(14, 0.03)


@thorough
def test_a_passing_effect_and_a_fixed_profile_still_end():
    events = jh.as_events(np.random.default_rng(0).uniform(0, 100, 300), start=0, end=100)
    poisson = jh.Hawkes(5.0, 0.0, jh.Exponential(1.0))
    for edges, fixed in (([10, 20], "kernel"), ([0, 100], ("kernel", "profile"))):
        assert jh.fit(events, poisson, profile=jh.Piecewise(edges, [2.0]), fixed=fixed).model.profile.hold is None


def spring():
    times = pd.date_range("2024-03-01 12:00", periods=60, tz="Europe/Berlin")
    return jh.load_events(pd.DataFrame({"time": times}), unit="hour", start="2024-03-01", end="2024-04-30")


@pytest.mark.parametrize(
    ("given", "edges"),
    [
        ("14 days", [0, 336, 672, 1007, 1439]),
        (np.timedelta64(700, "h"), [0, 700, 1439]),
        (["2024-04-01", "2024-03-02", "2025-01-01"], [0, 24, 743, 1439]),
        (pd.to_datetime(["2024-03-03"]), [0, 48, 1439]),
        ("day by 6 hours", [0, 6, 12, 18, 24]),
    ],
    ids=str,
)
def test_steps_by_a_span_or_by_dates_end_at_local_midnight(given, edges):
    np.testing.assert_allclose(named_profile(given, spring()).edges, edges, 1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("daily", 'it must be "day", "week", a positive span'),
        (-3, "a positive span"),
        ("1 year", "0.164 steps.*shorter"),
        ("1 second", "longer span"),
        (["2020-01-01"], "between 2024-03-01T00:00:00\\+01:00 and"),
        ("day by 7 hours", "equal parts"),
    ],
)
def test_steps_that_cannot_be_fitted_are_refused(given, message):
    with pytest.raises(jh.HawkesError, match=message):
        named_profile(given, spring())
