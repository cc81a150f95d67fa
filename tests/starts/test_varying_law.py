"""A branching profile and covariates, against the exact law of the counts for one exponential decay."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.engine import loop
from tests.drawing import LEVEL, REJECTED, keys, mean_p_value, quick_jit
from tests.law import Law, law_p_value

KEY, HORIZON, N, STEP = jax.random.key(28), 1.5, 50_000, 0.025


def varying(**changes):
    busy = jh.Periodic([0.0, 0.5, 2.0], [[1.6, 0.5], [0.0, 1.3]])
    day = jh.Periodic([0.0, 1.0, 3.0], [1.6, 0.4])
    model = jh.Hawkes(
        [0.6, 0.2], [[0.3, 0.3], [0.1, 0.35]], jh.Exponential(2.0), profile=day, branching_profile=busy
    )
    return dataclasses.replace(model, **changes)


def outbreak():
    """Unstable for a while, with covariates on the baseline."""
    weather = jh.Covariates([-1.0, 0.5, 2.0], [[1.0, 0.0], [-1.0, 2.0]], [[0.3, -0.2], [0.1, 0.4]])
    return varying(profile=weather, branching_profile=jh.Piecewise([-3.0, -1.0, 0.5, 9.0], [9.0, 2.5, 0.6]))


def generating_function(model, z, begin=-24.0, ages=(), types=()):
    """E Π z_j^N_j on the window, with immigrants from `begin` on and these earlier events. It is differentiable.

    With e_j(t) the generating function of a type-j event's cluster less 1, and a_j(t) = ∫ f(u) g_j(t + u)
    e_j(t + u) du, it follows a' = β (a - g e) back from the horizon. Every jump lies on a multiple of the step.
    """
    decay = model.kernel.decay

    def step_back(state, middle):
        rates, factors = model.immigrants.rates(middle), model.branching_factors.rates(middle)

        def slope(a):
            excess = jnp.where(middle > 0, z, 1) * jnp.exp(a @ model.branching.T) - 1
            return jnp.stack([decay * (factors * excess - a), rates * excess])

        slopes = [slope(state[0])]
        for share in (0.5, 0.5, 1.0):
            slopes.append(slope(state[0] + share * STEP * slopes[-1][0]))
        return state + STEP / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]), None

    middles = HORIZON - STEP * (np.arange(round((HORIZON - begin) / STEP)) + 0.5)
    (a, exponent), _ = jax.lax.scan(step_back, jnp.zeros((2, *z.shape), z.dtype), middles)
    earlier = sum(jnp.exp(-decay * age) * a @ model.branching[own] for age, own in zip(ages, types, strict=True))
    return jnp.exp(exponent.sum(-1) + earlier)


def law_of(model, **past):
    z = np.vstack([np.exp(2j * np.pi * np.arange(512) / 512)[:, None].repeat(2, 1), 1 - np.eye(2)])
    with jax.enable_x64(True):
        values = np.asarray(generating_function(jax.tree.map(lambda x: jnp.asarray(x, float), model), z, **past))
    return Law(np.maximum(np.fft.fft(values[:-2]).real / 512, 0), values[-2:].real)


def counts_of(model, start=None):
    return jh.simulate(KEY, model, HORIZON, N, start=start).counts()


def by_thinning(model, kernel=None):
    """The same process for the other sampler. Gamma(1) is an exponential kernel whose events are listed."""
    return dataclasses.replace(model, kernel=kernel or model.kernel, inhibition=jh.Inhibition(np.zeros((2, 2))))


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


SAMPLERS = {
    "clusters": lambda model: model,
    "sums": by_thinning,
    "listed": lambda model: by_thinning(model, jh.Gamma(1.0, 2.0)),
}


@pytest.mark.parametrize(
    ("sampler", "start"),
    [("clusters", None), thorough("clusters", jh.Tilted()), thorough("sums", None), thorough("listed", None)],
)
def test_the_steady_state(sampler, start):
    counts = counts_of(SAMPLERS[sampler](varying()), start)
    assert law_p_value(counts, law_of(varying())) > LEVEL
    assert law_p_value(counts, law_of(varying(branching_profile=None))) < REJECTED


@pytest.mark.parametrize("sampler", [thorough(name) for name in SAMPLERS])
def test_an_unstable_stretch_from_empty_and_from_a_history_on_the_profiles_clock(sampler):
    model = outbreak()
    with pytest.raises(jh.HawkesError, match=r"spectral radius.*Empty"):
        counts_of(SAMPLERS[sampler](model))
    assert law_p_value(counts_of(SAMPLERS[sampler](model), jh.Empty(1.0)), law_of(model, begin=-1.0)) > LEVEL
    counts = counts_of(SAMPLERS[sampler](model), jh.History([-1.5, -0.6], [1, 0], now=-0.5))
    law = law_of(model.shifted_to(-0.5), begin=0.0, ages=(1.0, 0.1), types=(1, 0))
    assert law_p_value(counts, law) > LEVEL


@pytest.mark.thorough
def test_lines_whose_ancestors_are_not_thinned_are_rejected(monkeypatch):
    model, thin = varying(branching_profile=jh.Periodic([0.0, 0.5, 2.0], [1.7, 0.1])), loop._thin_births
    assert law_p_value(counts_of(model), law_of(model)) > LEVEL
    monkeypatch.setattr(loop, "_thin_births", lambda *given: (thin(*given)[0], None))
    jax.clear_caches()
    try:
        assert law_p_value(counts_of(model), law_of(model)) < REJECTED
    finally:
        jax.clear_caches()


@pytest.mark.thorough
def test_a_state_is_stationary_and_steps_and_starts_under_both_profiles():
    model = varying()

    def both(key):
        first, second, third = jax.random.split(key, 3)
        state = jh.initial_state(first, model)
        started = jh.sample_counts(third, model, [0.0, HORIZON], start=state).values[0]
        return jh.advance(second, model, state, HORIZON)[1].values, started

    for counts in quick_jit(jax.vmap(both))(keys(20_000)):
        assert law_p_value(counts, law_of(model)) > LEVEL
    state = jh.excite(model, jh.initial_state(KEY, model, start=jh.Empty()), 0)
    np.testing.assert_allclose(state.intensity(model), [0.6 * 1.6 + 1.6 * 0.3 * 2, 0.2 * 1.6], rtol=1e-5)


@pytest.mark.thorough
def test_the_gradient_of_the_chance_of_no_event(x64):
    model = varying(profile=jh.Covariates([-1.0, 0.5, 2.0], [[1.0, 0.0], [-1.0, 1.0]], [0.3, -0.2]))
    model = dataclasses.replace(model, branching_profile=jh.Periodic([0.0, 0.5, 2.0], [[1.6, 0.5], [0.2, 1.3]]))

    def chance(model, key):
        return jh.expectation(
            lambda n: (n.sum() == 0) * 1.0, key, model, HORIZON, 20_000, edges=[0, HORIZON]
        ).value

    def parts(of):
        own = of.baseline, of.branching, of.kernel.decay, of.profile.coefficients, of.branching_profile.factors
        return np.concatenate([np.ravel(x) for x in own])

    gradient = jax.jit(jax.grad(chance))
    found = np.array([parts(gradient(model, key)) for key in keys(40)])
    exact = parts(jax.grad(lambda model: generating_function(model, jnp.zeros(2)))(model))
    assert mean_p_value(found, exact) > LEVEL and (found.std(0) / 40**0.5 < 0.1 * abs(exact)).all()


def test_an_epidemic_that_ends_is_not_taken_for_an_explosion(x64):
    model = jh.Hawkes(1.0, 1.0, jh.Exponential(0.2), branching_profile=jh.Piecewise([0, 30, 300], [1.8, 0.7]))
    mean = jh.simulate(KEY, model, 300.0, 2000, start=jh.Empty()).counts().mean()
    with pytest.raises(jh.HawkesError, match="max_events") as error:
        jh.simulate(KEY, model, 300.0, 1000, start=jh.Empty(), max_events=1e4)
    assert 0.95 < float(re.search(r"about (\S+) events", str(error.value))[1]) / (1000 * mean) < 1.2


def test_no_event_falls_where_both_profiles_are_0():
    sessions = jh.Periodic([0.0, 1.0, 2.0], [1.0, 0.0])
    times = jh.simulate(KEY, varying(profile=sessions, branching_profile=sessions), 6.0, 2000).times
    assert len(times) > 5000 and (times % 2 <= 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2], [[1.0]], [0.5]), r"need \(2, p\)"),
        (([0, 1], [[1.0, 2.0]], [0.5]), "coefficients has shape"),
        (([0, 1], [[np.nan]], [0.5]), r"values\[0, 0\] is nan"),
        (([0, 1], [[1e4]], [0.5]), "Centre or rescale"),
        (([1, 0], [[1.0]], [0.5]), "above the one before"),
        (([0, 1], [[1.0]], [0.5], ["a", "b"]), "names lists 2"),
        (([0, 1], [[1.0]], [[0.5, 0.1, 0.2]]), "the model has 2 types"),
    ],
)
def test_bad_covariates(arguments, message):
    with pytest.raises(jh.HawkesError, match=message):
        varying(profile=jh.Covariates(*arguments))
