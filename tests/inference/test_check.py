import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.inference import checking, verdicts
from jaxhawkes.inference.correction.steps import rounded_down

MODEL = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), unit="day")
MARKED = dataclasses.replace(MODEL, marks=jh.GutenbergRichter(2.5, 1.0, 3.0))


def test_the_verdict_follows_the_residuals():
    right = np.random.default_rng(0).exponential(size=100_000)
    assert verdicts.kolmogorov_smirnov(right[:500]) == pytest.approx(stats.kstest(right[:500], "expon"), rel=0.03)
    for residuals, verdict, words in [
        (right, "good", ""),
        (1.03 * right, "close", ""),
        (1.1 * right, "rough", "Try `initial='power_law'`"),
        (np.sort(right), "poor", "Try a window"),
        (right * (np.arange(len(right)) % 5 > 0), "poor", "20% of the events share their time"),
    ]:
        gaps = verdicts.Gaps(residuals, np.zeros(len(right), int))
        findings = verdicts.exact_findings(gaps)
        advice = " ".join(checking.advice(findings, gaps, MODEL))
        assert verdicts.verdict_of(findings) == verdict and words in advice and bool(advice) == bool(words)


def test_the_tests_together_have_their_level():
    """Of 3,000 runs, 30 should reject; the bounds are three standard errors. Each test at 1% would reject 60."""
    runs = np.random.default_rng(0).exponential(size=(3000, 200))
    found = [verdicts.exact_findings(verdicts.Gaps(run, np.zeros(200, int))) for run in runs]
    assert 14 <= sum(verdicts.verdict_of(findings) != "good" for findings in found) <= 46
    assert all((verdicts.p_value_of(one) >= 0.01) == (verdicts.verdict_of(one) == "good") for one in found)


def test_the_poisson_process_to_compare_with():
    assert verdicts.poisson_log_likelihood(np.array([10, 0]), 5.0) == pytest.approx(10 * np.log(2) - 10)


def test_the_likelihood_is_that_from_begin_on_in_any_unit():
    dates = np.datetime64("2020-01-01T00") + np.array([12, 24, 60, 72])
    rates = 1 + np.exp(-2 * np.array([[2, 1.5, np.inf], [2.5, 2, 0.5]])).sum(1)
    born = np.exp(-2 * np.array([1.5, 1, 0, 0])) - np.exp(-2 * (4 - np.array([0.5, 1, 2.5, 3])))
    expected = np.log(rates).sum() - 2 - born.sum() / 2
    for unit, begin in [("day", 2.0), ("hour", 48), ("second", "2020-01-03")]:
        found = jh.check(MODEL, jh.as_events(dates, start="2020-01-01", end="2020-01-05", unit=unit), begin=begin)
        assert (found.log_likelihood, found.gain) == pytest.approx((expected, (expected + 2) / 2))
        assert np.isnan(found.residuals).tolist() == [True, True, False, False]
        assert found.verdict is None and "cannot be judged" in str(found)


@pytest.mark.parametrize("begin", [5.0, -1.0, np.nan, "2020-01-01"])
def test_a_begin_outside_the_window_is_named(begin):
    with pytest.raises(jh.HawkesError, match="begin is"):
        jh.check(MODEL, jh.as_events([1.0, 2.0], start=0, end=4), begin=begin)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("horizon", "n_paths", "start"), [(5000.0, 1, None), (1.5, 5000, jh.Empty()), (1.5, 5000, None)]
)
def test_the_true_model_passes_and_wrong_ones_do_not(x64, horizon, n_paths, start):
    """At a level of 1%, two or more of five data sets are rejected with a chance of 0.001."""
    sets = [jh.simulate(jax.random.key(k), MARKED, horizon, n_paths, start=start) for k in range(5)]
    good = [found for events in sets if (found := jh.check(MARKED, events)).verdict == "good"]
    assert len(good) >= 4 and all(found.gain > 0 for found in good)
    assert sum("already running" in found.message for found in good) >= 4 * (n_paths > 1 and start is None)
    for wrong in [
        {"branching": 0.25, "baseline": 1.5},
        {"kernel": jh.Exponential(12.0)},
        {"marks": jh.GutenbergRichter(2.1, 1.0, 3.0)},
    ]:
        assert jh.check(dataclasses.replace(MARKED, **wrong), sets[1]).verdict != "good"


@pytest.mark.thorough
def test_rounded_times_are_judged_as_rounded(x64):
    events = rounded_down(jh.simulate(jax.random.key(0), MODEL, 5000.0), 1.0)
    found = jh.check(MODEL, events)
    assert found.verdict == "good" and stats.kstest(found.residuals, "expon").statistic < 0.02
    with pytest.warns(UserWarning, match="resolution=1"):
        assert jh.check(MODEL, dataclasses.replace(events, resolution=None)).verdict == "poor"
    assert jh.check(jh.Hawkes(1.6, 0.2, jh.Exponential(2.0)), events).verdict != "good"


@pytest.mark.thorough
def test_an_incomplete_catalogue_is_not_good_and_a_record_is_kept(x64):
    events = jh.simulate(jax.random.key(0), MARKED, 5000.0)
    missing = events.where(events.marks > 3 + 0.3 * np.random.default_rng(0).random(len(events.marks)))
    assert "raise `min_mark`" in jh.check(MARKED, missing).message
    # The bounded law has the same children for each mark, and so the same likelihood.
    bounded = jh.GutenbergRichter(2.5, 1.0, 3.0, 4.0)
    branching = 0.5 * MARKED.marks.impact(3.0) / bounded.impact(3.0)
    found = jh.check(dataclasses.replace(MARKED, marks=bounded, branching=branching), events)
    assert found.log_likelihood == pytest.approx(jh.check(MARKED, events).log_likelihood, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_cascades_need_begin_and_get_no_doubt_of_their_unit(x64):
    model = jh.Hawkes(1e-6, 0.9, jh.Exponential(1.0))
    grown = jh.simulate(jax.random.key(0), model, 5.0, 200, start=jh.History([0.0]))
    events = jh.as_events([[np.append(0, path.times)] for path in grown], start=0, end=5)
    assert "give `begin=1e-9`" in jh.check(model, events).message and jh.check(model, events).verdict == "poor"
    assert jh.check(model, events, begin=1e-9).verdict == "good"
