"""Forecasts, and unstable models, against the mean counts that solve the renewal equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxhawkes as jh
from tests.drawing import LEVEL, REJECTED, asymmetric, counts_of, keys, mean_p_value, window_counts
from tests.law import pair_cdf
from tests.starts.test_kernel_law import LIGHT_TAILED, LogNormal, two_types

TIMES, TYPES = np.array([-0.05, -2.0, -0.4, -0.4, 0.0, -7.0]), np.array([0, 1, 1, 0, 1, 0])


def cdfs(model, t):
    d = model.n_types
    return np.stack([np.stack([pair_cdf(model.kernel, (i, j), t) for j in range(d)], -1) for i in range(d)], -2)


def direct_means(model, times, types, t, cdfs=cdfs):
    """The mean number of immigrants and of the history's own children by each time t; `[time, type]`."""
    branching = np.asarray(model.branching, float)
    means = t[:, None] * np.asarray(model.baseline, float)
    for time, source in zip(times, types, strict=True):
        shares = cdfs(model, t - time)[:, source]
        means += branching[source] * (shares - shares[0])
    return means


def mean_counts(model, times, types, horizon=1.0, cdfs=cdfs):
    """Solves M(t) = direct(t) + ∫ H(t - s)ᵀ dM(s) on a grid."""
    t = np.linspace(0, horizon, 1001)
    direct = direct_means(model, times, types, t, cdfs)
    reach = np.asarray(model.branching, float) * cdfs(model, t[:-1] + t[1] / 2)
    steps = np.zeros((len(t) - 1, model.n_types))
    for k in range(len(steps)):
        known = direct[k + 1] + np.einsum("si,sij->j", steps[:k], reach[k:0:-1]) - steps[:k].sum(0)
        steps[k] = np.linalg.solve(np.eye(model.n_types) - reach[0].T, known)
    return steps.sum(0)


def forecast_p_value(model, counts, times=TIMES, types=TYPES, cdfs=cdfs):
    """Tests each type's mean, and the chance of no event."""
    quiet = np.exp(-direct_means(model, times, types, np.array([0, 1.0]), cdfs)[1].sum())
    expected = [*mean_counts(model, times, types, cdfs=cdfs), quiet]
    return mean_p_value(np.column_stack([counts, counts.sum(1) == 0]), expected)


def test_exponential_forecast(precision):
    model = asymmetric()
    counts, _ = window_counts(model, jh.History(TIMES, TYPES))
    assert forecast_p_value(model, counts) > LEVEL
    assert forecast_p_value(model, counts, TIMES - 0.2) < REJECTED


@pytest.mark.thorough
def test_every_family_forecasts(precision):
    kernels = [jh.PowerLaw(1.5, 0.3), *(make() for name, make in LIGHT_TAILED.items() if name != "mixture")]
    for weights in [*np.eye(len(kernels)), np.ones(len(kernels))]:
        model = two_types(jh.Mixture(weights, kernels))
        assert forecast_p_value(model, window_counts(model, jh.History(TIMES, TYPES))[0]) > LEVEL


@pytest.mark.thorough
@pytest.mark.parametrize("taper", [np.inf, 30.0])
def test_under_a_heavy_tail_old_events_cost_little(taper, precision):
    exponents = [[1.2, 1.5], [2.0, 1.1]] if taper == np.inf else [[1.2, 0.5], [-0.2, 1.1]]
    model = two_types(jh.PowerLaw(exponents, 0.1, taper))
    times, types = np.append(TIMES, -np.arange(1.0, 60)), np.append(TYPES, np.arange(59) % 2 * (taper == np.inf))
    counts, work = window_counts(model, jh.History(times, types))
    assert forecast_p_value(model, counts, times, types) > LEVEL
    assert forecast_p_value(model, counts, times[:20], types[:20]) < 1e-6
    late = sum(np.asarray(model.branching)[k] @ (1 - cdfs(model, -times[[i]])[0, k]) for i, k in enumerate(types))
    assert work.mean() < late / 2


@pytest.mark.thorough
def test_a_kernel_that_can_only_draw_forecasts():
    def log_normal(model, t):
        return stats.lognorm(0.8).cdf(t)[:, None, None] * np.ones((2, 2))

    model = two_types(LogNormal(0.0, 0.8))
    counts, _ = window_counts(model, jh.History(TIMES, TYPES))
    assert forecast_p_value(model, counts, cdfs=log_normal) > LEVEL


def test_unix_times_in_any_order_give_the_same_paths_in_float32():
    times, now = np.round(TIMES * 64) / 64, 1.7e9 + 0.5
    expected, _ = window_counts(asymmetric(), jh.History(times, TYPES))
    shuffled = jh.History(list(times[::-1] + now), list(TYPES[::-1]), now)
    np.testing.assert_array_equal(window_counts(asymmetric(), shuffled)[0], expected)


def test_an_empty_history_is_the_empty_start(x64):
    counts, work = window_counts(asymmetric(), jh.History([], []))
    np.testing.assert_array_equal(counts, window_counts(asymmetric(), jh.Empty())[0])
    assert not work.any()


def test_padding_is_ignored():
    padded = jh.History([*TIMES, np.inf, np.inf], [*TYPES, -1, -1])
    expected, _ = window_counts(asymmetric(), jh.History(TIMES, TYPES))
    np.testing.assert_array_equal(window_counts(asymmetric(), padded)[0], expected)


def test_types_may_be_names_or_one_number():
    plain = asymmetric()
    model = jh.Hawkes(plain.baseline, plain.branching, plain.kernel, ["sell", "buy", "cancel"])
    names = [model.names[k] for k in TYPES]
    for types, numbers in ((names, TYPES), (pd.Categorical(names), TYPES), (1, [1] * 6), ("buy", [1] * 6)):
        expected, _ = window_counts(model, jh.History(TIMES, numbers))
        np.testing.assert_array_equal(window_counts(model, jh.History(TIMES, types))[0], expected)
    for types, message in ((["bid"] * 6, "'bid'.*sell"), (None, "3 types")):
        with pytest.raises(jh.HawkesError, match=message):
            window_counts(model, jh.History(TIMES, types))


def test_dates_are_told_how_to_become_numbers():
    dates = np.array(["2024-01-01", "2024-01-02"], "datetime64[s]")
    with pytest.raises(jh.HawkesError, match="timedelta64"):
        jh.History(dates, 0, dates[-1])


def test_it_prints_its_events_and_not_its_padding():
    assert repr(jh.History(TIMES, TYPES)) == "History(6 events from 7 to 0 before now)"
    assert repr(jh.History([], [])) == "History(0 events)"


def test_marks_must_match_the_model():
    plain, key = asymmetric(), jax.random.key(0)
    marked = jh.Hawkes(plain.baseline, plain.branching, plain.kernel, marks=jh.GutenbergRichter(2, 1, lower=3))
    cases = (
        (marked, None, "marks=..."),
        (plain, [3.5], "the model has none"),
        (marked, [np.nan], r"marks\[0\] is nan"),
    )
    for model, marks, message in cases:
        with pytest.raises(jh.HawkesError, match=message):
            jh.simulate(key, model, 1.0, start=jh.History([-1.0], [0], marks=marks))


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_a_mark_beyond_its_range_excites_by_the_same_rule():
    law = jh.GutenbergRichter(2.0, 1.0, lower=3.0, upper=5.0)
    model, key = jh.Hawkes(0.0, [[0, 0.5], [0, 0]], jh.Exponential(1.0), marks=law), jax.random.key(0)
    mean_of_exp = 2 * -np.expm1(-2.0) / -np.expm1(-4.0)
    for mark in (2.9, 6.0):
        counts = jh.simulate(key, model, 1.0, 20_000, start=jh.History([0.0], [0], marks=[mark])).counts()[:, 1]
        assert mean_p_value(counts, 0.5 * np.exp(mark - 3) / mean_of_exp * -np.expm1(-1)) > LEVEL
    with pytest.warns(UserWarning, match="3 of the history's 4 marks lie outside"):
        jh.simulate(key, model, 1.0, start=jh.History([0.0] * 4, 0, marks=[1.0, 1.5, 2.0, 4.0]))


@pytest.mark.thorough
def test_unstable_models(x64):
    stable = asymmetric()
    model = jh.Hawkes(stable.baseline, 3 * stable.branching, stable.kernel)
    assert jh.spectral_radius(model) > 1
    assert forecast_p_value(model, window_counts(model, jh.History(TIMES, TYPES))[0]) > LEVEL
    assert forecast_p_value(model, window_counts(model, jh.Empty())[0], [], []) > LEVEL
    for start in (jh.Empty(), jh.History(TIMES, TYPES)):
        with pytest.raises(jh.HawkesError, match="max_events="):
            jh.simulate(jax.random.key(0), model, 500.0, start=start)


def test_the_reference_agrees_with_an_ode():
    model = jh.Hawkes(1.0, 0.8, jh.Exponential(2.0))
    rates = integrate.solve_ivp(
        lambda _, y: [2 * (0.8 * (1 + y[0]) - y[0]), 1 + y[0]], (0, 1), [1.6, 0], rtol=1e-9
    )
    assert mean_counts(model, [0.0], [0]) == pytest.approx(rates.y[1, -1], rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 3.0], [0, 0], 2.0), r"times\[1\] is 3.0, after now = 2.0"),
        (([np.nan], [0]), "event 0 has time nan"),
        (([-1.0], [0.5]), r"types\[0\] is 0.5"),
        (([-1.0, -2.0], [0]), "shapes"),
        (([-1.0], [0], np.inf), "now is inf"),
        (([-1.0], [3]), "type 3; the model's types are 0 to 2"),
    ],
)
def test_bad_histories(arguments, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.sample(jax.random.key(0), asymmetric(), 1.0, start=jh.History(*arguments))


@pytest.mark.thorough
def test_a_traced_event_after_now_fails_the_draw():
    start = jh.History(TIMES, TYPES)
    start = jax.tree.map(lambda x: x + 1 if x.dtype == jnp.float32 else x, start)
    counts = counts_of(keys(50_000), asymmetric(), jnp.array([0, 1.0]), start)
    assert not counts.ok.any() and "later than now" in counts.status.message


@pytest.mark.thorough
def test_each_event_of_a_very_long_history_has_its_children():
    times, types = np.linspace(-3, 0, 40_000), np.arange(40_000) % 2
    branching = [[0, 0, 1e-3, 0], [0, 0, 0, 3e-3], [0] * 4, [0] * 4]
    model = jh.Hawkes(0.0, branching, jh.Exponential(1.0), marks=jh.GutenbergRichter(2.3, 0.0))
    events = jh.simulate(jax.random.key(0), model, 1.0, 5000, start=jh.History(times, types, marks=1 + 0 * times))
    expected = np.bincount(types, np.exp(times) * -np.expm1(-1)) * [1e-3, 3e-3]
    assert mean_p_value(events.counts()[:, 2:], expected) > LEVEL
