"""A kind of baseline from outside the package is sampled, scored, fitted, checked and forecast."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from tests.inhibited import reference
from tests.profiles.wave import Wave

KEY, LEVEL = jax.random.key(0), 1e-4
BASELINE, BRANCHING, DECAY = np.array([1.0, 0.5]), np.array([[0.3, 0.2], [0.0, 0.4]]), 2.0
HEIGHTS, LENGTH, PHASE = np.array([0.9, -0.6]), 5.0, 1.0
TAKEN = np.array([[0.0, 0.0], [0.8, 0.0]])
thorough = pytest.mark.thorough


def waving(inhibited=False):
    inhibition = jh.Inhibition(TAKEN) if inhibited else None
    wave = Wave(HEIGHTS, LENGTH, PHASE)
    return jh.Hawkes(BASELINE, BRANCHING, jh.Exponential(DECAY), profile=wave, inhibition=inhibition)


def plain(inhibited=False, now=0.0):
    def acting(weights):
        return lambda sources, ages: weights[sources] * DECAY * np.exp(-DECAY * ages)[..., None]

    def baseline(t):
        return BASELINE * (1 + HEIGHTS * np.sin(2 * np.pi * (t[:, None] + now) / LENGTH + PHASE))

    effect = acting(BRANCHING - TAKEN * inhibited)
    return reference.Plain(baseline, effect, acting(BRANCHING), BASELINE * (1 + abs(HEIGHTS)))


def p_value(first, second):
    """That two samples of counts `[path, type]` have one joint law."""
    table = np.array([np.bincount(np.minimum(x, 4) @ [5, 1], minlength=25) for x in (first, second)])
    return stats.chi2_contingency(table[:, table.sum(0) >= 20]).pvalue


NOW = 86_403.5
STARTS = {  # A burn-in of 10 leaves a bias of exp(-12).
    "ancestral": (jh.Ancestral, -10.0, 0.0, ((), (), ())),
    "tilted": (jh.Tilted, -10.0, 0.0, ((), (), ())),
    "empty": (lambda: jh.Empty(1.0), -1.0, 0.0, ((), (), ())),
    "history": (lambda: jh.History([NOW - 0.25], [1], now=NOW), 0.0, NOW, ([-0.25], [1], [1.0])),
}


@pytest.mark.parametrize(
    ("start", "inhibited"),
    [
        ("ancestral", False),
        *[pytest.param(name, False, marks=thorough) for name in ("tilted", "empty", "history")],
        *[pytest.param(name, True, marks=thorough) for name in ("ancestral", "empty", "history")],
    ],
)
def test_counts_have_the_law_that_ogatas_thinning_gives(start, inhibited):
    make, begin, now, history = STARTS[start]
    found = jh.simulate(KEY, waving(inhibited), 1.5, 20_000, start=make()).counts()

    def expected(now, n):
        return reference.thinned_counts(np.random.default_rng(0), plain(inhibited, now), begin, 1.5, n, history)

    assert p_value(found, expected(now, 6000)) > LEVEL
    assert p_value(found, expected(now + 0.5, 3000)) < LEVEL


@pytest.mark.parametrize("inhibited", [False, pytest.param(True, marks=thorough)])
def test_the_intensity_and_compensator_match_quadrature(inhibited, x64):
    times, types, at = np.array([0.3, 0.9, 1.0, 4.2, 6.5]), np.array([0, 1, 1, 1, 0]), np.array([1.1, 5.0, 12.0])
    arguments = plain(inhibited), times, types, np.ones(5), at
    found = jh.intensity(waving(inhibited), times, types, at), jh.compensator(waving(inhibited), times, types, at)
    np.testing.assert_allclose(found[0], reference.intensity(*arguments), 1e-9)
    np.testing.assert_allclose(found[1], reference.compensator(*arguments), 2e-5)


def test_it_is_fitted_checked_and_forecast():
    truth = jh.Hawkes(2.0, 0.4, jh.Exponential(3.0), profile=Wave(0.8, LENGTH, -0.7))
    events = jh.simulate(KEY, truth, 1001.25, start=jh.Empty())
    fit = jh.fit(events, profile=Wave(0.2, LENGTH, 0.0), fixed="length")
    rows = {label: (value, error) for label, value, error in fit.rows()}
    for label, value in {"profile.height": 0.8, "profile.phase": -0.7, "baseline": 2.0, "branching": 0.4}.items():
        assert abs(rows[label][0] - value) < 4 * rows[label][1] < 0.4
    assert "profile.height" in fit.summary()
    assert jh.check(fit, events).verdict == "good"
    assert jh.check(dataclasses.replace(truth, profile=Wave(0.8, LENGTH, 2.0)), events).verdict != "good"

    # The mean excitation x obeys x' = -3 x + 1.2 (immigrants + x).
    excess, expected, step = 1.2 * np.exp(-3 * (1001.25 - events.times.astype(float))).sum(), 0.0, 1e-4
    for t in np.arange(1001.25, 1003.25, step):
        rate = 2 + 1.6 * np.sin(2 * np.pi * t / LENGTH - 0.7) + excess
        excess, expected = excess + step * (1.2 * rate - 3 * excess), expected + step * rate
    counts = jh.forecast(KEY, truth, events, 2.0, 20_000).counts()
    assert abs(counts.mean() - expected) < 4 * stats.sem(counts.ravel())
    assert jh.forecast(KEY, fit, events, 2.0, 2000).counts().mean() == pytest.approx(expected, 0.1)


@thorough
@pytest.mark.parametrize("now", [0.0, 21.0])
def test_expectation_has_its_gradient_in_every_parameter(now):
    """Without branching, the mean count is the integral."""
    start = jh.History([], now=now)

    def mean(wave):
        model = jh.Hawkes(2.0, 0.0, jh.Exponential(1.0), profile=wave)
        return jh.expectation(lambda x: x.sum(dtype=float), KEY, model, 2.0, 400_000, start=start, edges=[0, 2])

    wave = Wave(0.5, LENGTH, 0.3)
    exact = jax.grad(lambda wave: 2 * (wave.antiderivative(now + 2) - wave.antiderivative(now)))(wave)
    found = jax.grad(lambda wave: mean(wave).value)(wave)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.03, atol=0.03)


class Switch(jh.Profile):
    when: jax.Array
    after: jax.Array

    def factor(self, t):
        return jnp.where(t < self.when, 1.0, self.after)

    def bound(self):
        return jnp.maximum(self.after, 1)


@thorough
def test_a_parameter_that_moves_a_jump_has_no_gradient():
    def mean(profile):
        model = jh.Hawkes(1.0, 0.0, jh.Exponential(1.0), profile=profile)
        return jh.expectation(lambda x: x.sum(dtype=float), KEY, model, 2.0, 100_000, edges=[0, 2]).value

    found = jax.grad(mean)(Switch(0.5, 3.0))
    assert np.isnan(found.when) and found.after == pytest.approx(1.5, abs=0.05)


def test_what_needs_a_missing_method_names_it():
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), profile=Switch(0.5, 3.0))
    with pytest.raises(jh.HawkesError, match=r"antiderivative\(t\), which Switch does not define"):
        jh.compensator(model, [0.5], [0], 1.0)
    with pytest.raises(jh.HawkesError, match=r"mean\(\), which Switch does not define"):
        jh.stationary_rates(model)
    np.testing.assert_allclose(
        jh.stationary_rates(waving()), np.linalg.solve(np.eye(2) - BRANCHING.T, BASELINE), 1e-5
    )


class TooLow(Wave):
    def bound(self):
        return 1.0


class WrongSign(Wave):
    def antiderivative(self, t):
        return 2 * t - super().antiderivative(t)


@pytest.mark.parametrize(
    ("kind", "height", "message"),
    [
        (Wave, 1.5, r"factor\[0\] is -0.4.*at t = 3.7.* between 0 and bound"),
        (TooLow, 0.5, r"factor\[0\] is 1.4.*at t = 1.2.* between 0 and bound"),
        (WrongSign, 0.5, r"antiderivative\(t\) must have the derivative factor"),
    ],
)
def test_methods_that_contradict_each_other_are_refused(kind, height, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), profile=kind(height, LENGTH, 0.0))


class HiddenPeak(jh.Profile):
    """Its peak lies between two of the trial's times."""

    def factor(self, t):
        return jnp.where(abs(t - 5.4) < 0.1, 9.0, 1.0)

    def bound(self):
        return 1.0


@thorough
@pytest.mark.parametrize("inhibition", [None, 0.1])
def test_a_path_that_meets_a_factor_above_the_bound_fails(inhibition):
    inhibition = inhibition and jh.Inhibition(inhibition)
    model = jh.Hawkes(100.0, 0.5, jh.Exponential(1.0), profile=HiddenPeak(), inhibition=inhibition)
    with pytest.raises(jh.HawkesError, match="bound"):
        jh.simulate(KEY, model, 6.0, start=jh.Empty())
