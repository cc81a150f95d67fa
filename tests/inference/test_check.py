import dataclasses
import re

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxhawkes as jh
from experiments import verdicts as study
from jaxhawkes.inference import findings, verdicts
from jaxhawkes.inference.correction.steps import rounded_down
from jaxhawkes.likelihood.data import checked_data

MODEL = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), unit="day")
POISSON = jh.Hawkes(1.0, 0.0, jh.Exponential(2.0))
MARKED = dataclasses.replace(MODEL, marks=jh.GutenbergRichter(2.5, 1.0, 3.0))


def poisson_events(gaps):
    return jh.as_events(np.cumsum(gaps), start=0)


def test_the_verdict_follows_the_residuals():
    right = np.random.default_rng(0).exponential(size=30_000)
    assert findings.find_distance(right[:500])[:2] == pytest.approx(stats.kstest(right[:500], "expon"), rel=0.03)
    for gaps, verdict, words in [
        (right, "good", "cannot tell"),
        (1.04 * right, "close", "Try `initial='power_law'`"),
        (1.1 * right, "rough", "Try `initial='power_law'`"),
        (right * np.repeat([0.8, 1.2], 15_000), "poor", "a trend or a change"),
        (right * (np.arange(len(right)) % 5 != 1), "poor", "20% of the events share their time"),
    ]:
        found = jh.check(POISSON, poisson_events(gaps))
        assert found.verdict == verdict and words in found.message


@pytest.mark.parametrize("spread", [0, 2])
def test_many_types_of_few_events_do_not_add_up_to_a_miss(spread):
    """Each type lacks its last gap. Taken for chance, that would reject every run."""
    random, rejected = np.random.default_rng(0), 0
    rates = 40 * random.lognormal(-(spread**2) / 2, spread, 500)
    model = jh.Hawkes(rates, np.zeros((500, 500)), jh.Exponential(1.0))
    for _ in range(10):
        own = [np.sort(random.random(n)) for n in random.poisson(rates)]
        gaps = np.concatenate([rate * np.diff(times, prepend=0) for rate, times in zip(rates, own, strict=True)])
        data = checked_data(jh.as_events(own, start=0, end=1), to_fit=False)
        found = verdicts.examine(model, data, gaps[np.argsort(np.concatenate(own))], fitted=False)
        rejected += verdicts.verdict_of(found) != "good"
    assert rejected <= 1


@pytest.mark.thorough
def test_what_is_wrong_in_a_network_is_named(x64):
    model = study.network(100)
    events = jh.simulate(jax.random.key(0), model, 3000.0)
    assert jh.check(model, events).verdict == "good"
    without_one = jh.check(model, events.where(events.types != 7))
    assert "Type 7 has fewer events" in without_one.message and len(repr(without_one)) < 1000
    assert "silence" in verdicts.misses_of(jh.check(model, events.where(abs(events.times - 900) > 2)).findings)
    late = jh.simulate(jax.random.key(1), study.network(100, kernel=jh.Gamma(16.0, 8.0)), 3000.0)
    assert jh.check(model, late).findings["delay"].lag == pytest.approx(2, rel=0.2)


def test_the_tests_together_have_their_level():
    """At 1%, more than 20 of 1,000 runs are rejected with a chance of 0.002. Each test at 1% would reject 50."""
    runs = np.random.default_rng(0).exponential(size=(1000, 300))
    found = [verdicts.examine(POISSON, checked_data(poisson_events(run)), run, fitted=False) for run in runs]
    assert 1 <= sum(verdicts.verdict_of(one) != "good" for one in found) <= 20
    assert all((verdicts.p_value_of(one) >= 0.01) == (verdicts.verdict_of(one) == "good") for one in found)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "test", "field", "value"),
    [
        ("a rhythm", "rhythm", "period", pytest.approx(24, rel=0.01)),
        ("an outage", "silence", "spans", (pytest.approx((400, 500), abs=4),)),
        ("a delayed link", "delay", "lag", pytest.approx(2, abs=0.2)),
        ("a delayed link", "delay", "pair", (0, 1)),
    ],
)
def test_a_miss_that_the_fit_soaks_up_is_found_with_its_remedy(name, test, field, value):
    found = study.check_wrong(name, 0)
    assert next(iter(verdicts.misses_of(found.findings))) == test and f'The test "{test}" fails' in found.message
    assert getattr(found.findings[test], field) == value


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a slow wave", "profile=["),
        ("a steady rise", "profile=["),
        ("nights", "exclude=["),
        ("a refractory period", "inhibition=True"),
        ("a heavier tail of marks", "large marks are too low"),
    ],
)
def test_wrong_models_are_rejected_for_their_cause(name, words):
    """At a power of 95%, three or more of eight pass with a chance of 0.006."""
    assert sum(words in study.check_wrong(name, seed).message for seed in range(8)) >= 6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    ["an outage", "a baseline that doubles"]
    + [pytest.param(name, marks=pytest.mark.thorough) for name in ("nights", "a rhythm", "a slow wave")],
)
def test_the_advice_works_when_it_is_followed(name):
    events = study.WRONG[name](np.random.default_rng(0))
    advice = re.search(r"`(\w+=.*?)`", jh.check(jh.fit(events, "exponential"), events).message)[1]
    fit = jh.fit(events, "exponential", **eval(f"dict({advice})", {"np": np, "Periodic": jh.Periodic}))
    assert jh.check(fit, events).verdict == "good" and fit.spectral_radius < 0.5


def test_counts_by_step_are_tested_with_their_noise_allowed_for():
    """Of 300 true tables, more than 8 are rejected at 1% with a chance of 0.004."""
    days, rng = np.arange(140.0), np.random.default_rng(0)
    means = 30 + 3000 * np.exp(-(((days - 50) / 25) ** 2))

    def misses(factors, noise=0.1, allowed=True):
        counts = rng.poisson(means * factors * rng.gamma(noise**-2, noise**2, 140))
        table = verdicts.StepTable(counts[:, None], means[:, None], days, np.zeros(140, int))
        variances = table.means + allowed * (noise * table.means) ** 2
        found = verdicts.examine_steps(table, variances, np.zeros(1), step=1.0, day=1.0)
        return {name: found[name] for name in verdicts.misses_of(found)}

    assert sum(bool(misses(1)) for _ in range(300)) <= 8
    assert sum(bool(misses(1, 1e-4, allowed=False)) for _ in range(300)) <= 8
    assert "noise" in misses(1, allowed=False)
    assert misses(np.where(days % 7 > 4, 0.7, 1.1))["rhythm"].period == 7
    assert misses(np.where(days < 70, 0.85, 1.15))["change"].times[0] == pytest.approx(70, abs=6)
    assert misses((days < 60) | (days >= 63))["silence"].spans == ((60, 63),)


def test_excluded_events_only_excite():
    events = jh.as_events([1.0, 2.5, 3.5], start=0, end=4)
    found = jh.check(MODEL, events, exclude=[(2, 3)])
    born = 1 - np.exp(-2) + np.exp(-4) - np.exp(-6) + np.exp(-1) - np.exp(-3) + 1 - np.exp(-1)
    assert found.log_likelihood == pytest.approx(np.log(1 + np.exp(-5) + np.exp(-2)) - 3 - born / 2)
    assert np.isnan(found.residuals).tolist() == [False, True, False]


def test_a_check_of_a_fit_takes_its_begin_and_its_spans():
    events, other = (study.WRONG["an outage"](np.random.default_rng(seed)) for seed in (0, 1))
    fit = jh.fit(events, POISSON, begin=50.0, exclude=[(400, 500)])
    found = jh.check(fit, events)
    assert (found.n_events, found.log_likelihood) == pytest.approx((fit.n_events, fit.log_likelihood))
    assert jh.check(fit, other).n_events == len(other.times)
    assert "silence" in verdicts.misses_of(jh.check(fit, events, exclude=()).findings)


def test_the_time_of_a_change_is_found():
    """Clusters blur it by about 20."""
    found = [study.check_wrong("a baseline that doubles", seed).findings["change"] for seed in range(5)]
    assert np.median([one.times[-1] for one in found]) == pytest.approx(400, abs=20)


@pytest.mark.thorough
def test_noise_in_reporting_is_named():
    truth = jh.Hawkes(3.0, 0.9, jh.Exponential(1 / 3))
    assert "forecasts are too narrow" in jh.check(truth, study.noisy_counts(np.random.default_rng(0))).message


def test_a_sparse_daily_rhythm_is_named_in_any_unit():
    days = study.grow(np.random.default_rng(0), lambda t: 1 + 0.7 * np.sin(2 * np.pi * t), 1.7, 700, 0, 1).times
    dates = np.datetime64("2020-01-01") + (days * 86_400e3).astype("m8[ms]")
    found = jh.check(dataclasses.replace(POISSON, unit="day"), jh.as_events(dates, unit="hour"))
    assert found.findings["rhythm"].period == pytest.approx(24) and "`profile='day'`" in found.message


def test_the_first_event_of_a_path_is_no_tie():
    rng = np.random.default_rng(0)
    visits = [np.append(0, np.sort(rng.uniform(0, 3, 3))) for _ in range(300)]
    table = {"path": np.arange(300).repeat(4), "time": np.concatenate(visits)}
    events = jh.load_events(table, start="first", end="last")
    assert "share their time" not in jh.check(POISSON, events, begin=0.0).message
    assert jh.check(POISSON, events).n_events == 900


@pytest.mark.parametrize(
    "times",
    [np.ones(40), np.repeat([1.0, 2.0], 20), np.append(np.linspace(1, 1 + 1e-9, 50), 1e6), np.arange(31.0)],
)
@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_degenerate_times_get_a_verdict(times):
    found = jh.check(POISSON, jh.as_events(times, start=0, end=times.max() + 1))
    assert found.verdict == "poor" and all(0 <= one.p_value <= 1 for one in found.findings.values())


@pytest.mark.thorough
def test_replicas_of_a_part_of_many_paths_judge_as_well(x64):
    events = jh.simulate(jax.random.key(0), MODEL, 2.0, 15_000)
    assert "already running" in jh.check(MODEL, events).message
    assert jh.check(jh.Hawkes(1.1, 0.45, jh.Exponential(3.0)), events).verdict != "good"


def test_the_poisson_process_to_compare_with():
    assert verdicts.poisson_log_likelihood(np.array([10, 0]), 5.0) == pytest.approx(10 * np.log(2) - 10)


def test_the_likelihood_is_that_from_begin_on_in_any_unit():
    dates = np.datetime64("2020-01-01T00") + np.array([12, 24, 60, 72], "m8[h]")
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
    assert jh.check(MODEL, dataclasses.replace(events, resolution=None)).verdict == "good"
    assert jh.check(MODEL, dataclasses.replace(events, resolution=0)).verdict == "poor"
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
def test_the_roots_of_cascades_only_excite_and_get_no_doubt_of_their_unit(x64):
    model = jh.Hawkes(1e-6, 0.9, jh.Exponential(1.0))
    grown = jh.simulate(jax.random.key(0), model, 5.0, 200, start=jh.History([0.0]))
    events = jh.as_events([[np.append(0, path.times)] for path in grown], start=0, end=5)
    from_zero = jh.check(model, events, begin=0.0)
    assert "give `begin=1e-9`" in from_zero.message and from_zero.verdict == "poor"
    assert jh.check(model, events).verdict == "good"


@pytest.mark.thorough
def test_a_noisy_table_is_checked_by_its_steps_and_gives_its_r():
    """R is 1.3 and then 0.6, with 20% of noise that passes on to later days."""
    rng, serial, cases = np.random.default_rng(0), jh.Gamma(4.0, 1.0), np.zeros(100)
    reached = stats.gamma(4).cdf(np.arange(101)[:, None] + np.linspace(0.05, 0.95, 10)).mean(1)
    for day in range(100):
        mean = 20 + (1.3 if day < 50 else 0.6) * cases[:day][::-1] @ np.diff(reached)[:day]
        cases[day] = rng.poisson(mean * rng.gamma(25, 0.04))
    events = jh.load_events({"time": np.arange(100), "cases": cases.astype(int)}, count="cases")
    fit = jh.fit(events, serial, fixed="kernel", branching_profile=[50])
    found = jh.check(fit, events)
    assert found.verdict == "good" and found.log_likelihood == pytest.approx(fit.log_likelihood)
    assert "noise" in verdicts.misses_of(jh.check(fit.model, events).findings)
    assert jh.check(jh.fit(events, serial, fixed="kernel"), events).verdict != "good"
    radii, errors = fit.reproduction([25, 75])
    assert (abs(radii - (1.3, 0.6)) < 3 * errors).all() and (errors < 0.1).all()
    assert fit.plot(Figure()).axes[0].lines[-1].get_ydata()[[0, -1]] == pytest.approx(radii)
    assert len(found.plot(Figure()).axes[1].lines[0].get_xdata()) == 100
