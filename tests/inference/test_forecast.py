import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from experiments import verdicts as study
from jaxhawkes.core.covariance import Covariance
from jaxhawkes.core.parameters import flat
from jaxhawkes.inference import forecasting, futures
from jaxhawkes.inference.draws import as_sparse, draw_models, pin_counts
from jaxhawkes.inference.marks import binned_step
from jaxhawkes.inference.matching import match
from jaxhawkes.likelihood.data import checked_data

KEY = jax.random.key(0)
MODEL = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), unit="day")
MARKED = dataclasses.replace(MODEL, marks=jh.GutenbergRichter(2.3, 1.0, 4.45, 7.0))
DATES = np.datetime64("2024-03-01T06", "s") + np.array([0, 30, 42], "m8[h]")
PAST = jh.as_events([1.0, 8.5, 9.5], start=0, end=10)


def mean_count(ages, horizon, weights=1.0):
    """Of `MODEL`, whose mean intensity returns to 2 at the rate 1."""
    return 2 * horizon + (1 + (weights * np.exp(-2 * np.asarray(ages))).sum() - 2) * -np.expm1(-horizon)


def assert_mean(counts, expected):
    assert abs(counts.mean() - expected) < 4 * stats.sem(counts.ravel() * 1.0)


def test_a_forecast_has_the_exact_mean_in_any_unit():
    days, hours = (jh.forecast(KEY, MODEL, jh.as_events(DATES, unit=unit), "2 days") for unit in ("day", "hour"))
    assert_mean(days.counts(), mean_count([0, 0.5, 1.75], 2))
    assert days.counts().mean() > mean_count([], 2) + 0.5
    np.testing.assert_allclose(hours.events.times, 24 * days.events.times)
    assert (hours.events.origin, hours.events.horizon, hours.events.unit) == (DATES[-1], 48, "hour")
    assert "in the next 2 days after 2024-03-03T00:00:00" in str(hours) and "taken as exact" in str(hours)
    binned = hours.counts([0, 12, 48])
    assert binned.shape == (10_000, 2, 1) and (binned.sum(1) == hours.events.counts()).all()
    assert_mean(binned[:, 0], mean_count([0, 0.5, 1.75], 0.5))
    assert days.quantiles([0.5]).tolist() == [[np.sort(days.counts()[:, 0])[4999]]] == [days.to_dict()["q0.5"]]
    assert str(pickle.loads(pickle.dumps(days))) == str(days)


def test_a_large_forecast_is_drawn_again_alike(monkeypatch):
    kept = jh.forecast(KEY, MODEL, PAST, 2.0, 100)
    monkeypatch.setattr(forecasting, "_MOST_EVENTS_KEPT", 10)
    np.testing.assert_equal(vars(jh.forecast(KEY, MODEL, PAST, 2.0, 100).events), vars(kept.events))


def test_the_error_of_a_saved_fit_widens_the_forecast(tmp_path):
    """The count of a Poisson process whose rate is 1 ± 0.2 has the variance 50 + (0.2 · 50)² in 50 days."""
    poisson = dataclasses.replace(MODEL, branching=0.0)
    times = 25 * np.sort(np.random.default_rng(0).random(25))
    jh.save_model(jh.fit(jh.as_events(times, start=0, end=25), poisson), tmp_path / "fit.toml")
    ahead = jh.forecast(KEY, tmp_path / "fit.toml", PAST, 50.0, 2000)
    assert ahead.counts().var() == pytest.approx(150, rel=0.25) and "error of the fit" in str(ahead)
    assert jh.forecast(KEY, poisson, PAST, 50.0, 2000).counts().var() == pytest.approx(50, rel=0.15)


def test_a_network_has_the_draws_of_its_dense_model(x64):
    dense, data = study.network(130), checked_data(dataclasses.replace(PAST, n_types=130))
    entries = np.sort(np.append(np.flatnonzero(flat(dense))[::20], [130 + 17, 130 + 130**2]))
    assert flat(dense)[130 + 17] == 0
    covariance = Covariance(entries, 1e-4 * (np.eye(len(entries)) + 1))

    def drawn(model, covariance):
        random = np.random.default_rng(0)
        return pin_counts(random, model, draw_models(random, model, covariance, 3, data), data)

    for listed, plain in zip(drawn(*as_sparse(dense, covariance)), drawn(dense, covariance), strict=True):
        assert listed.is_sparse
        np.testing.assert_allclose(flat(listed.to_dense()), flat(plain), atol=1e-9)


@pytest.mark.thorough
def test_a_network_is_forecast_with_the_exact_mean_and_printed_briefly(x64):
    """Each type has one link, so all together are `MODEL`."""
    ring = jh.Hawkes(1 / 300, 0.5 * np.roll(np.eye(300), 1, 1), MODEL.kernel)
    past = dataclasses.replace(PAST, n_types=300, types_given=True)
    ahead, tested = jh.forecast(KEY, ring, past, 2.0), jh.backtest(KEY, ring, past, 2.0, begin=6)
    assert_mean(ahead.counts().sum(1), mean_count([9, 1.5, 0.5], 2))
    assert ahead.to_dict()["mean"].argsort()[-2] == 1 and len(ahead.cells()) == 301
    assert tested.seen.sum(1).tolist() == [0, 2] and tested.crps().shape == (300,)
    for result in (ahead, pickle.loads(pickle.dumps(ahead)), tested):
        assert len(str(result).splitlines()) < 30 and "busiest" in " ".join(str(result).split())


def test_draws_stay_valid_and_stable(x64):
    near = dataclasses.replace(MODEL, branching=0.95)
    drawn = draw_models(
        np.random.default_rng(0), near, Covariance(np.arange(3), np.diag([1, 0.01, 4])), 200, checked_data(PAST)
    )
    baseline, branching, decay = np.array([[x.item() for x in jax.tree.leaves(one)] for one in drawn]).T
    assert baseline.min() > 0 and decay.min() > 0 and branching.max() < 1 and branching.std() > 0.05


@pytest.mark.thorough
def test_draws_under_a_heavy_tail_keep_what_the_events_determine(x64):
    """Near an exponent of 1, events determine branching · (exponent - 1). Plain draws lower it by 16%."""
    model = jh.Hawkes(1.0, 10.0, jh.PowerLaw(1.01, 0.01))
    step = np.array([4.0, -0.004])
    covariance = Covariance(np.array([1, 2]), np.outer(step, step))
    drawn = draw_models(np.random.default_rng(0), model, covariance, 100, checked_data(PAST))
    products = [one.branching.item() * (one.kernel.exponent.item() - 1) for one in drawn]
    assert np.std([one.branching.item() for one in drawn]) > 3 and products == pytest.approx([0.1] * 100, rel=0.03)


def test_a_draw_that_is_cut_at_a_bound_stays_on_its_ridge(x64):
    """Events determine baseline + 20 · branching to 0.3, and the branching may be 0."""
    model, ridge = jh.Hawkes(19.8, 0.01, jh.Exponential(1.0)), np.array([-6.0, 0.3])
    covariance = Covariance(np.arange(2), np.outer(ridge, ridge) + np.diag([0.09, 0]))
    drawn = draw_models(np.random.default_rng(0), model, covariance, 100, checked_data(PAST))
    assert np.std([one.baseline.item() + 20 * one.branching.item() for one in drawn]) == pytest.approx(
        0.3, rel=0.3
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("seed", "family"), [(9, None), (10, None), (2, "exponential")])
def test_a_forecast_of_poisson_counts_has_the_error_of_their_mean(seed, family):
    """The next 4,000 events have the variance 4,000, and their rate's error adds as much.

    A named family may fit a slow kernel to a chance trend, as for seed 10, and then has that trend's error too.
    """
    counts = np.random.default_rng(seed).poisson(20, 200)
    events = jh.load_events({"time": np.arange(200), "cases": counts}, count="cases")
    ahead = jh.forecast(KEY, jh.fit(events, family), events, 200.0, 500)
    assert ahead.counts().std() == pytest.approx(np.sqrt(2 * counts.sum()), rel=0.25)


def test_draws_keep_the_children_of_a_main_shock(x64):
    """Branching and alpha are each unknown by half, and the shock's children by 5%."""
    model = dataclasses.replace(MODEL, branching=0.2, marks=jh.GutenbergRichter(5.0, 1.5, 0.0))
    past = jh.as_events(np.arange(1000) / 100, marks=np.where(np.arange(1000) == 377, 9.0, 0.1), start=0, end=20)

    def children(one):
        return float(one.branching[0, 0] * one.marks.impact(9.0))

    # d log impact / d alpha is 9 - 1 / 3.5.
    ridge, alpha = np.array([-0.2 * 0.5, 0.5 / (9 - 1 / 3.5)]), flat(model).tolist().index(1.5)
    covariance = Covariance(np.array([1, alpha]), np.outer(ridge, ridge) + np.diag([0.01**2, 0]))
    drawn = draw_models(np.random.default_rng(0), model, covariance, 100, checked_data(past))
    assert np.std([one.branching.item() for one in drawn]) > 0.08
    assert np.std([children(one) / children(model) for one in drawn]) == pytest.approx(0.05, rel=0.3)


def test_noise_in_reporting_widens_each_step_and_keeps_its_mean(x64):
    model = jh.Hawkes(200.0, 0.0, jh.Exponential(1.0))
    drawn = futures.Futures(KEY, [model], jh.History([]), 2.0, 1.0, 2000, 1e8, by_step=(1.0, 0.2))
    counts = sum(
        np.bincount(2 * futures.paths_of(x) + x.times.astype(int), minlength=4000) for x in drawn.pieces()
    )
    assert_mean(counts, 200)
    assert (
        counts.var() == pytest.approx(9 * 200, rel=0.1) and abs(np.corrcoef(counts.reshape(-1, 2).T)[0, 1]) < 0.1
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sizes_that_no_law_suits_are_forecast_as_they_were_seen():
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random(2000) < 0.5, 100, np.ceil(rng.lognormal(3.5, 1.0, 2000)))
    events = jh.as_events(np.sort(rng.uniform(0, 100, 2000)), marks=sizes, start=0, end=100)
    ahead = jh.forecast(KEY, jh.fit(events, "exponential", marks="pareto", exclude=()), events, 10.0, 200)
    assert_mean(ahead.events.marks, sizes.mean())
    assert_mean(ahead.events.marks == 100, np.mean(sizes == 100))
    assert "does not suit" in " ".join(str(ahead).split())


@pytest.mark.parametrize("unit", ["day", "hour"])
def test_a_forecast_beyond_the_covariates_needs_their_values(unit):
    rain = jh.Covariates([0.0, 1.0, 3.0], [[0.0], [1.0]], [np.log(3)], names=["rain"])
    model = jh.Hawkes(2.0, 0.0, MODEL.kernel, profile=rain, unit="day", origin="2024-03-01")
    events = jh.as_events(DATES, start="2024-03-01T03", end="2024-03-03", unit=unit)
    assert_mean(jh.forecast(KEY, model, events, "1 day", 2000).counts(), 6)
    with pytest.raises(jh.HawkesError, match=r"end at 2024-03-04.*until 2024-03-05.*`covariates`"):
        jh.forecast(KEY, model, events, "2 days")
    table = {"date": np.datetime64("2024-03-03") + np.array([0, 1], "m8[D]"), "sun": [4, 5], "rain": [2, 0]}
    assert_mean(jh.forecast(KEY, model, events, "2 days", 2000, covariates=table).counts(), 18 + 2)
    with pytest.raises(jh.HawkesError, match="the model has none"):
        jh.forecast(KEY, MODEL, events, 1.0, covariates=table)


@pytest.mark.thorough
def test_counts_drawn_by_step_have_the_mean_and_variance_of_the_process(x64):
    """Two types, a branching that halves, and a horizon that ends within a step. Delays are four steps long."""
    halved = jh.Piecewise([12.0, 99.0], [0.5])
    model = jh.Hawkes([5.0, 1.0], [[0.3, 0.6], [0.0, 0.4]], jh.Gamma(2.0, 1.0), branching_profile=halved)
    start = jh.History(np.linspace(0, 10, 402)[1:-1], np.arange(400) % 2, now=10.0)
    exact = jh.simulate(KEY, model, 4.25, 4000, start=start).counts()
    drawn = futures.Futures(KEY, [model], start, 4.25, 1.0, 4000, 1e8, by_step=(0.5, 0.0))
    counts, (piece,) = drawn.step_counts().sum(1), drawn.pieces()
    assert (abs(counts.mean(0) - exact.mean(0)) < 4 * np.sqrt(2) * stats.sem(exact * 1.0)).all()
    np.testing.assert_allclose(counts.var(0), exact.var(0), rtol=0.13)
    assert np.bincount(piece.types).tolist() == counts.sum(0).tolist() and 4.2 < piece.times.max() <= 4.25


def test_a_long_past_is_cut_only_where_it_has_no_effect(x64):
    events = jh.as_events(np.sort(np.random.default_rng(0).uniform(0, 5000, 5000)), start=0, end=5000)
    assert np.log(2**53) / 2 < futures.memory_of(MODEL, events) < 200
    assert futures.memory_of(jh.Hawkes(1.0, 0.5, jh.PowerLaw(2.0, 0.1)), events) == np.inf
    assert_mean(jh.forecast(KEY, MODEL, events, 2.0).counts(), mean_count(5000 - events.times, 2))


@pytest.mark.parametrize(
    ("lower", "marks", "step"),
    [
        (4.45, [4.6, 4.6, 4.9, 5.2], 0.1),
        (4.45, [5.0], 0.1),
        (2.095, [2.1, 2.2], 0.01),
        (4.45, [4.63, 4.71], None),
        (2.5, [3.0, 4.0], None),
    ],
)
def test_the_grid_of_the_marks_is_the_models(lower, marks, step):
    model = dataclasses.replace(MODEL, marks=jh.GutenbergRichter(2.3, 1.0, lower))
    assert binned_step(model, jh.as_events(np.arange(len(marks)), marks=marks, start=0, end=9)) == step


def test_events_are_matched_by_name_and_from_the_least_mark():
    model = jh.Hawkes([1.0, 1.0], np.zeros((2, 2)), MODEL.kernel, ["b", "a"], marks=MARKED.marks, unit="day")
    events = jh.as_events(DATES, ["a", "a", "b"], [4.4, 9.0, 4.5], unit="hour")
    with pytest.warns(UserWarning, match="1 of 3 events are left out.*4.45"):
        matched = match(model, events).events
    assert (matched.times.tolist(), matched.types.tolist(), matched.marks.tolist()) == (
        [1.25, 1.75],
        [1, 0],
        [9, 4.5],
    )


@pytest.mark.parametrize(("origin", "phase"), [("2024-02-29T18:00", 0.5), (None, 4.25)])
def test_a_profile_is_read_on_the_clock(origin, phase):
    """The first event is on a Friday at 06:00."""
    model = dataclasses.replace(MODEL, profile=jh.Periodic([0, 5, 7], [1.0, 0.0]), origin=origin)
    assert match(model, jh.as_events(DATES, unit="hour")).events.origin == pytest.approx(phase)


@pytest.mark.thorough
def test_calls_are_forecast_only_in_office_hours():
    office = jh.Periodic([0, 9, 17, 24], [0.0, 1.0, 0.0])
    model = jh.Hawkes(1.0, 0.0, jh.Exponential(2.0), profile=office, unit="hour", origin="2024-01-01")
    ahead = jh.forecast(KEY, model, jh.as_events(DATES + 10 * 3600, unit="day"), 1.0, 1000)
    hours = (10 + 24 * ahead.events.times) % 24
    assert 9 <= hours.min() < 9.1 and 16.9 < hours.max() <= 17


@pytest.mark.thorough
def test_the_chance_of_a_large_mark_after_a_record():
    events = jh.as_events([1.0, 5.0, 6.0, 9.9], marks=[4.5, 4.5, 4.6, 7.5], start=0, end=10)
    ahead = jh.forecast(KEY, MARKED, events, 2.0)
    assert_mean(ahead.counts(), mean_count(10 - events.times, 2, np.asarray(MARKED.marks.impact(events.marks))))
    large = ahead.counts(min_mark=6)
    # A catalogue in tenths shows 5.95 as 6.
    assert_mean(large, ahead.counts().mean() * (np.exp(-2.3 * 1.5) - np.exp(-2.3 * 2.55)) / -np.expm1(-2.3 * 2.55))
    assert large.sum() == (ahead.events.marks >= 6).sum() and ahead.chance(6) == np.mean(large > 0)
    assert f"6 or more {ahead.chance(6):.4f}" in " ".join(str(ahead).split()) and "from mark 4.5 " in str(ahead)


def test_rounded_events_are_continued_from_the_end_of_their_last_step():
    events = dataclasses.replace(jh.as_events([0, 3, 3, 9], end=9), resolution=1.0)
    ahead = jh.forecast(KEY, MODEL, events, 2.0, 10)
    assert ahead.origin == 10 and np.floor(ahead.past.times).tolist() == [0, 3, 3, 9]
    with pytest.raises(jh.HawkesError, match="whole steps"):
        jh.backtest(KEY, MODEL, events, 1.5, begin=2)


def test_a_backtest_forecasts_each_window_from_its_own_past():
    events = jh.as_events([[[1.0, 3.9, 4.0, 4.5, 7.0]], [[5.0]]], start=0, end=9)
    events = dataclasses.replace(events, ends=np.array([9.0, 6.0]))
    found = jh.backtest(KEY, MODEL, events, 2.0, begin=4, n_paths=5000)
    assert (found.paths.tolist(), found.starts.tolist(), found.seen.tolist()) == ([0, 0, 1], [4, 6, 4], [[1]] * 3)
    for counts, ages in zip(found.counts, [[3, 0.1, 0], [5, 2.1, 2, 1.5], []], strict=True):
        assert_mean(counts, mean_count(ages, 2))
    assert_mean(found.poisson.counts[1], 4 / 6 * 2)
    assert found.naive.counts.ravel().tolist() == [2, 1, 0] and found.naive.crps() == pytest.approx([2 / 3])
    draws = found.counts[:, :500, 0]
    score = abs(draws - 1).mean() - abs(draws[:, None] - draws[:, :, None]).mean() / 2
    assert dataclasses.replace(found, counts=draws[..., None]).crps() == pytest.approx([score])
    assert found.ranks[0, 0] == pytest.approx(stats.percentileofscore(found.counts[0, :, 0], 1, "mean") / 100)
    assert found.to_dict()["start"].tolist() == [4, 6, 4] and "3 windows of 2 days" in str(found)


@pytest.mark.parametrize("step", [None, pytest.param(1.0, marks=pytest.mark.thorough)])
def test_a_backtest_fits_again_only_if_the_fit_has_seen_its_windows(step):
    def dated(seed, start="2024-01-01"):
        days = study.grow(np.random.default_rng(seed), lambda t: 1, 1, 300, 0.5, 2.0).times
        seconds = (np.floor(days) if step else days) * 86_400
        dates = np.datetime64("2024-01-01") + seconds.astype("m8[s]")
        events = jh.as_events(dates[dates >= np.datetime64(start)], start=start, end="2024-10-27", unit="day")
        return dataclasses.replace(events, resolution=step)

    def run(fit, events):
        return jh.backtest(KEY, fit, events, 30.0, begin="2024-07-01", n_paths=50)

    events, start = dated(0), jh.Hawkes(1.0, 0.3, jh.Exponential(0.5))
    whole, early = (jh.fit(part, start, fixed="decay") for part in (events, events.before("2024-07-01")))
    again, fair = run(whole, events), run(early, events)
    np.testing.assert_array_equal(again.counts, fair.counts)
    assert again.fit.rows() == early.rows() != whole.rows() and "fitted again" in " ".join(str(again).split())
    assert run(whole, dated(0, "2024-02-01")).fit is not None
    assert [fair.fit, run(whole.model, events).fit, run(whole, dated(1)).fit] == [None] * 3
    with pytest.raises(jh.HawkesError, match="later `begin`"):
        jh.backtest(KEY, whole, events, 30.0, begin=0)


@pytest.mark.thorough
def test_the_true_model_holds_its_backtest_and_a_poisson_process_does_not():
    """The bounds are three standard errors of 300 windows, and more above, since counts are whole."""
    model = dataclasses.replace(MODEL, baseline=4.0, branching=0.75)
    found = jh.backtest(KEY, model, jh.simulate(jax.random.key(1), model, 1550.0), 5.0, begin=50, n_paths=200)
    assert 0.41 < found.coverage(0.5) < 0.62 and found.coverage(0.95) > 0.91 > 0.7 > found.poisson.coverage(0.95)
    assert found.crps() < found.poisson.crps()


@pytest.mark.thorough
def test_a_forecast_with_places_counts_the_region(tmp_path):
    space = jh.Space([[0, 0], [10, 0], [10, 10], [0, 10]], jh.GaussianSpread(3.0), centre=(140.0, 35.0))
    model = dataclasses.replace(MARKED, space=space)
    events = jh.as_events(DATES, marks=[4.51, 5.02, 7.03], unit="day")
    events = dataclasses.replace(events, places=np.array([[5.0, 5], [-4, 5], [1, 1]]), centre=space.centre)
    ahead = jh.forecast(KEY, model, events, 1.0, 2000)
    assert ((ahead.events.places >= 0) & (ahead.events.places <= 10)).all()
    grid = ahead.grid([0, 5, 10], [0, 5, 10])
    assert grid.sum() == pytest.approx(ahead.counts().mean()) and grid[0, 0] > 3 * grid[1, 1]
    ahead.save_csep(tmp_path / "forecast.csv")
    assert (tmp_path / "forecast.csv").read_text().count("2024-03-03T") == len(ahead.events.times)
    assert jh.backtest(KEY, model, events, 0.5, begin=0.75, n_paths=10).seen.tolist() == [[0], [1]]


@pytest.mark.thorough
def test_a_forecast_keeps_the_inhibition():
    silenced = dataclasses.replace(MODEL, branching=0.0, inhibition=jh.Inhibition(50.0))
    ahead = jh.forecast(KEY, silenced, PAST, 5.0, 1000)
    # The intensity is 1 - exp(-2 (t - wakes)) from `wakes` until the first event.
    wakes = np.log(100 * np.exp(-2 * (10 - PAST.times)).sum()) / 2
    assert wakes < ahead.events.times.min() < wakes + 0.2
    assert_mean(ahead.counts() > 0, -np.expm1(wakes - 5 - np.expm1(2 * (wakes - 5)) / 2))


def test_an_unstable_model_is_named_or_refused():
    unstable = dataclasses.replace(MODEL, branching=1.2)
    assert "unstable (spectral radius 1.2)" in " ".join(str(jh.forecast(KEY, unstable, PAST, 2.0, 10)).split())
    with pytest.raises(jh.HawkesError, match=r"^The model is unstable \(spectral radius 1.2\).*fit again"):
        jh.forecast(KEY, unstable, PAST, 200.0, 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jh.forecast(KEY, dataclasses.replace(MODEL, unit=None), PAST, "7 days"), "no known length"),
        (lambda: jh.forecast(KEY, MODEL, PAST, "a while"), "horizon is 'a while'"),
        (lambda: jh.forecast(KEY, MODEL, PAST, -1), "horizon is -1"),
        (lambda: jh.forecast(KEY, MODEL, PAST, 1, path=1), "no path 1"),
        (lambda: jh.forecast(KEY, MODEL, PAST, 1, 0), "n_paths"),
        (lambda: jh.forecast(0, MODEL, PAST, 1), "key is 0"),
        (lambda: jh.forecast(KEY, PAST, MODEL, 1), "must be a Fit, a Hawkes"),
        (lambda: jh.forecast(KEY, MODEL, PAST[0], 1), "must be an Events"),
        (lambda: jh.forecast(KEY, MARKED, PAST, 1), "events have none"),
        (lambda: jh.forecast(KEY, MODEL, jh.as_events([1, 2], ["a", "b"]), 1), "type 'a'"),
        (
            lambda: jh.forecast(KEY, dataclasses.replace(MODEL, unit=60), jh.as_events(DATES), 1),
            "how they compare",
        ),
        (lambda: jh.forecast(KEY, MODEL, PAST, 1, 10).counts([0, 2]), "from 0 to 1"),
        (lambda: jh.forecast(KEY, MODEL, PAST, 1, 10).counts(min_mark=3), "no marks"),
        (lambda: jh.forecast(KEY, MODEL, PAST, 1, 10).quantiles([5, 95]), "from 0 to 1"),
        (lambda: jh.forecast(KEY, MODEL, PAST, 1, 10).grid([0, 1], [0, 1]), "model with places"),
        (lambda: jh.backtest(KEY, MODEL, PAST, 1, begin=11), "begin is 11"),
        (lambda: jh.backtest(KEY, MODEL, PAST, 7, begin=5), "shorter horizon"),
        (lambda: jh.backtest(KEY, MODEL, PAST, "1 second", begin=5), "longer horizon"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(jh.HawkesError, match=message):
        call()


@pytest.mark.thorough
def test_a_forecast_from_a_fit_that_has_not_converged_says_so():
    events = jh.simulate(KEY, MODEL, 200.0)
    with pytest.warns(UserWarning, match="has not converged"):
        jh.forecast(KEY, dataclasses.replace(jh.fit(events), converged=False), events, 1.0, 10)
