"""Exponential fits, against SciPy on a likelihood that is written out in NumPy."""

import dataclasses
import pickle
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxhawkes as jh
from jaxhawkes.core import progress
from jaxhawkes.inference.fitting import guesses, minimise
from tests.inference.fitting import cases
from tests.inference.fitting.cases import drawn, exponential, flat, quietly

pytestmark = pytest.mark.filterwarnings("error")

BASELINE, BRANCHING = np.array([0.3, 0.1]), np.array([[0.3, 0.4], [0.2, 0.3]])
ONE = drawn(0.5, 0.5, exponential(2.0), 200.0)
MANY = dataclasses.replace(drawn(BASELINE, BRANCHING, exponential(2.0), 6.0, n_paths=40), names=("buy", "sell"))


def likelihood_of(x, events, begin=0.0):
    d = events.n_types
    return cases.log_likelihood(x[:d], x[d:-1].reshape(d, d), x[-1], events, begin)


def test_finds_the_maximum_that_scipy_does():
    result = jh.fit(ONE)
    best = optimize.minimize(lambda logs: -likelihood_of(np.exp(logs), ONE), np.log([0.5, 0.5, 2.0]))
    assert result.converged and result.message == "The search converged." and result.warnings == ()
    assert result.log_likelihood > -best.fun - 1e-9
    assert_allclose(flat(result.model), np.exp(best.x), rtol=1e-4)
    assert_allclose(result.log_likelihood, likelihood_of(flat(result.model), ONE), rtol=1e-12)
    assert result.aic == 6 - 2 * result.log_likelihood
    assert flat(result.model).dtype == np.float64 and not jax.config.jax_enable_x64


@pytest.mark.parametrize("begin", [0.0, 1.0])
def test_paths_add_up_and_errors_come_from_the_curvature(begin):
    assert (MANY.counts().sum(1) == 0).any()
    result = jh.fit(MANY, begin=begin)
    x, steps = flat(result.model), np.diag(1e-3 * flat(result.model))

    def slopes(x):
        return np.array([likelihood_of(x + h, MANY, begin) - likelihood_of(x - h, MANY, begin) for h in steps]) / 2

    hessian = np.array([slopes(x + h) - slopes(x - h) for h in steps]) / 2
    assert_allclose(result.log_likelihood, likelihood_of(x, MANY, begin), rtol=1e-12)
    assert_allclose(slopes(x), 0, atol=1e-6)
    assert_allclose(flat(result.stderr), steps @ np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=1e-3)
    assert result.n_events == (MANY.times >= begin).sum()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_change_of_unit_changes_only_the_unit(unit):
    plain = jh.fit(ONE)
    scaled = jh.fit(dataclasses.replace(ONE, times=ONE.times * unit, horizon=ONE.horizon * unit))
    assert_allclose(flat(scaled.model) * [unit, 1, unit], flat(plain.model), rtol=1e-6)
    assert_allclose(flat(scaled.stderr) * [unit, 1, unit], flat(plain.stderr), rtol=1e-4)
    assert_allclose(scaled.log_likelihood + len(ONE.times) * np.log(unit), plain.log_likelihood, rtol=1e-10)


def test_slow_and_strong_excitation_needs_no_start():
    events = drawn(0.01, 0.8, exponential(0.025), 4000.0)
    cases.assert_finds(jh.fit(events), [0.01, 0.8, 0.025])


def test_the_higher_of_two_peaks_is_found():
    """Most children come slowly, but the few quick ones explain more."""
    events = drawn(0.2, 0.7, lambda rng, n: rng.exponential(np.where(rng.uniform(size=n) < 0.2, 1e-5, 2.0)), 300.0)
    slow, quick = (
        -optimize.minimize(
            lambda logs: -likelihood_of(np.exp(logs), events), np.log([0.3, 0.5, decay]), method="Nelder-Mead"
        ).fun
        for decay in (1.0, 1e5)
    )
    assert jh.fit(events, "exponential").log_likelihood > quick - 1e-6 > slow + 10


@pytest.mark.parametrize("events", [ONE, MANY], ids=["one path", "many"])
def test_a_start_from_the_first_events_leads_to_the_same_fit(monkeypatch, events):
    expected = jh.fit(events)
    monkeypatch.setattr(guesses, "_MANY_EVENTS", 100)
    monkeypatch.setattr(guesses, "_FIRST_EVENTS", 80)
    assert_allclose(flat(jh.fit(events).model), flat(expected.model), rtol=1e-5)


def test_an_initial_model_keeps_its_zeros():
    result = jh.fit(MANY, jh.Hawkes([1.0, 1.0], [[0.1, 0.1], [0.0, 0.1]], jh.Exponential(10.0)))
    assert result.model.branching[1, 0] == result.stderr.branching[1, 0] == 0
    assert result.n_parameters == 6 and result.converged and result.model.names == ("buy", "sell")


@pytest.mark.thorough
@pytest.mark.parametrize("fixed", ["decay", ["kernel.decay"], ("kernel",)])
def test_fixed_parameters_stay(fixed):
    result = jh.fit(ONE, jh.Hawkes(1.0, 0.1, jh.Exponential(3.0)), fixed=fixed)
    best = optimize.minimize(lambda logs: -likelihood_of(np.append(np.exp(logs), 3), ONE), [0, -1])
    assert_allclose(flat(result.model), [*np.exp(best.x), 3], rtol=1e-4)
    assert result.stderr.kernel.decay == 0 and result.n_parameters == 2


def test_l1_is_a_price_on_the_branching():
    result = jh.fit(ONE, l1=30.0)
    best = optimize.minimize(lambda logs: 30 * np.exp(logs[1]) - likelihood_of(np.exp(logs), ONE), [0, -1, 1])
    assert_allclose(flat(result.model), np.exp(best.x), rtol=1e-4)
    assert_allclose(result.log_likelihood, likelihood_of(flat(result.model), ONE))


@pytest.mark.thorough
def test_a_cascade_is_fitted_given_its_root():
    """The manual's remedy."""
    events = cases.events_of([0.0, 0.1, 0.3, 0.35, 0.9, 1.0, 1.7])
    initial = jh.Hawkes(0.0, 0.5, jh.Exponential(1.0))
    with pytest.raises(jh.HawkesError, match=r"intensity of 0.*begin"):
        jh.fit(events, initial)
    result = jh.fit(events, initial, begin=1e-9)
    assert_allclose(result.model.branching, 6 / 7, rtol=1e-4)


def test_the_table_names_types_in_plain_text():
    result = jh.fit(dataclasses.replace(MANY, names=("buy", "\x1b[2Jsell"), unit="day"))
    rows = [line.split() for line in str(result).splitlines()]
    assert ["baseline[buy]", f"{result.model.baseline[0]:.5g}", f"{result.stderr.baseline[0]:.2g}"] in rows
    assert result.rows()[3] == (r"branching[buy, \x1b[2Jsell]", flat(result.model)[3], flat(result.stderr)[3])
    assert "\x1b" not in str(result) and "time unit: day" in str(result) and result.model.unit == "day"
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_warns_of_an_unstable_fit():
    events = cases.events_of(np.log(np.arange(1, 200)), horizon=np.log(200))
    with pytest.warns(UserWarning) as caught:
        result = jh.fit(events, "exponential")
    assert result.spectral_radius > 1 and caught[0].filename == __file__
    assert any("The fit is unstable" in str(warning.message) for warning in caught)


def test_a_poisson_process_is_an_ordinary_finding():
    result = jh.fit(cases.events_of(np.arange(100) + 0.5, horizon=100.0), "exponential")
    assert "the fit is a Poisson process" in result.message
    assert_allclose(flat(result.model)[:2], [1, 0], atol=1e-6)
    assert_allclose(flat(result.stderr), [0.1, np.nan, np.nan], rtol=1e-3)


def test_warns_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(minimise, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(minimise, "_MOST_STEPS_IN_A_ROUND", 1)
    result = quietly(ONE, jh.Hawkes(5.0, 0.01, jh.Exponential(100.0)))
    assert not result.converged and "has not converged" in result.warnings[0]


def test_plain_numbers_take_the_unit_of_the_initial_model():
    initial = jh.Hawkes(0.5, 0.5, jh.Exponential(2.0), unit="day")
    assert jh.fit(jh.as_events(ONE.times), initial).model.unit == "day"


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_on_a_terminal(monkeypatch, capsys, terminal):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    jh.fit(ONE)
    assert ("evaluations of the likelihood" in capsys.readouterr().err) == terminal


@pytest.mark.thorough
def test_residuals_belong_to_the_events(x64):
    result = jh.fit(MANY, begin=1.0)
    paths = [path for path in MANY if path.size and path.times[-1] >= 1]
    own = np.concatenate([np.asarray(jh.residuals(result.model, path.times - 1, path.types)) for path in paths])
    counted, own = MANY.times >= 1, own[np.isfinite(own)]
    # The first event of a type in a path also gets what the earlier paths left.
    later = np.ones(len(own), bool)
    later[np.unique((2 * MANY.paths + MANY.types)[counted], return_index=True)[1]] = False
    assert_allclose(result.residuals[counted][later], own[later])
    assert (result.residuals[counted][~later] > own[~later] - 1e-12).all()
    assert np.isnan(result.residuals[MANY.times < 1]).all()


@pytest.mark.thorough
def test_works_under_the_strict_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        result = jh.fit(ONE)
        assert stats.kstest(result.residuals, "expon").pvalue > 1e-3
    assert_allclose(result.log_likelihood, likelihood_of(flat(result.model), ONE))


@pytest.mark.thorough
def test_intervals_cover_the_truth():
    """Of 200 intervals at 95%, fewer than 178 or more than 198 cover with a chance of 6 in 10,000."""
    fits = [jh.fit(drawn(0.5, 0.5, exponential(2.0), 800.0, seed=seed)) for seed in range(200)]
    distances = np.array([abs(flat(fit.model) - [0.5, 0.5, 2.0]) / flat(fit.stderr) for fit in fits])
    assert (abs((distances < 1.96).sum(0) - 188) <= 10).all()
    assert ((distances < 1.96 / 1.5).sum(0) < 178).all()
