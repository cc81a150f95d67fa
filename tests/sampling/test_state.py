"""Stepping a state, against exact laws and against the sums over events."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxhawkes as jh
from tests.drawing import LEVEL, REJECTED, keys, mean_p_value
from tests.inhibited import cases
from tests.inhibited.reference import p_of_law
from tests.law import count_law, law_p_value
from tests.profiles.wave import Wave

thorough = pytest.mark.thorough
KEY, STEPS = jax.random.key(0), np.array([0.07, 0.0, 0.5, 0.13, 0.3])
BASELINE, BRANCHING = np.array([1.0, 0.5]), np.array([[0.2, 0.6], [0.1, 0.3]])
MODELS = {
    "one decay": lambda: jh.Hawkes(BASELINE, BRANCHING, jh.Exponential(2.0)),
    "a decay for each pair": lambda: jh.load_model("paper_2d"),
    "rising, with marks and a profile": lambda: jh.Hawkes(
        BASELINE,
        BRANCHING,
        jh.ExponentialMixture([1.0, 1.0, -0.24], [1.0, 0.2, 5.0]),
        marks=jh.GutenbergRichter(2.3, 1.0, upper=3.0),
        profile=jh.Periodic([0, 0.4, 1.5], [[2.0, 0.3], [0.0, 1.5]]),
    ),
}
QUICK_FIRST = [pytest.param(name, marks=[thorough] * (k > 0)) for k, name in enumerate(MODELS)]


def stepped_counts(model, horizon=1.0, n=40_000, spoil=lambda state: state, **options):
    def path(key):
        def step(state, arguments):
            state, drawn = jh.advance(arguments[0], model, spoil(state), arguments[1])
            return state, drawn.values

        first, *later = jax.random.split(key, 1 + len(STEPS))
        state = jh.initial_state(first, model, **options)
        return jax.lax.scan(step, state, (jnp.stack(later), horizon * STEPS))[1].sum(0)

    return np.asarray(jax.jit(jax.vmap(path))(keys(n)))


@pytest.mark.parametrize("name", QUICK_FIRST)
def test_counts_over_uneven_steps_have_the_stationary_law(name):
    model = MODELS[name]()
    assert law_p_value(stepped_counts(model), count_law(model, 1.0)) > LEVEL


@thorough
@pytest.mark.parametrize(
    "error",
    [{"start": jh.Empty(1.0)}, {"spoil": lambda state: dataclasses.replace(state, sums=0.95 * state.sums)}],
)
def test_a_short_burn_in_and_a_leaking_state_are_rejected(error):
    model = MODELS["one decay"]()
    assert law_p_value(stepped_counts(model, **error), count_law(model, 1.0)) < REJECTED


@thorough
@pytest.mark.parametrize(("name", "n"), [("mixed", 20_000), ("refractory", 2000)])
def test_counts_with_inhibition_have_the_law_of_long_runs(name, n):
    model, law = cases.scenario(name)
    assert p_of_law(stepped_counts(model, law["horizon"], n, max_pending=2**21), **law) > LEVEL


def test_the_stationary_intensity_has_the_exact_mean_and_covariance():
    model = MODELS["one decay"]()
    found = jax.vmap(lambda key: jh.initial_state(key, model).intensity(model))(keys(100_000))
    rates = np.linalg.solve(np.eye(2) - BRANCHING.T, BASELINE)
    drift, noise = 2 * (BRANCHING.T - np.eye(2)), 4 * BRANCHING.T @ np.diag(rates) @ BRANCHING
    excess = np.asarray(found, float) - rates
    products = (excess[:, :, None] * excess[:, None]).reshape(-1, 4)[:, [0, 1, 3]]
    assert mean_p_value(excess, 0) > LEVEL
    assert mean_p_value(products, linalg.solve_continuous_lyapunov(drift, -noise).ravel()[[0, 1, 3]]) > LEVEL


PAST = [(2.5, 0, 2.5), (3.0, 1, 0.5), (3.2, 0, 1.0)]


def history_for(model):
    times, types, marks = zip(*PAST, strict=True)
    return jh.History(times, types, 3.25, marks=model.marks and marks)


@thorough
@pytest.mark.parametrize("name", MODELS)
def test_a_state_is_a_start_with_the_law_that_its_history_gives(name):
    model = MODELS[name]()
    state = jh.initial_state(KEY, model, start=history_for(model))
    law = count_law(model, 1.0, burn_in=0.0, past=PAST, now=3.25)
    assert state.time == 3.25
    assert law_p_value(jh.simulate(KEY, model, 1.0, 40_000, start=state).counts(), law) > LEVEL
    barely_inhibited = dataclasses.replace(model, inhibition=jh.Inhibition(np.zeros((2, 2))))
    assert law_p_value(jh.simulate(KEY, barely_inhibited, 1.0, 40_000, start=state).counts(), law) > LEVEL


@thorough
def test_next_events_have_the_law_too_and_a_wait_may_end_without_one():
    model = MODELS["rising, with marks and a profile"]()

    def count(key):
        def step(carry):
            key, state, counts, _ = carry
            key, own = jax.random.split(key)
            state, event = jh.next_event(own, model, state, within=jnp.maximum(4.25 - state.time, 0))
            return key, state, counts + (event.type == np.arange(2)), event.type >= 0

        first = key, jh.initial_state(key, model, start=history_for(model)), jnp.zeros(2, int), True
        return jax.lax.while_loop(lambda carry: carry[3], step, first)[1:3]

    state, counts = jax.jit(jax.vmap(count))(keys(20_000))
    np.testing.assert_allclose(state.time, 4.25, 1e-6)
    assert law_p_value(np.asarray(counts), count_law(model, 1.0, burn_in=0.0, past=PAST, now=3.25)) > LEVEL

    silent = jh.Hawkes(0.0, 0.5, jh.Exponential(1.0))
    state, event = jh.next_event(KEY, silent, jh.initial_state(KEY, silent, start=jh.Empty()))
    assert (event.delay, event.type, state.ok) == (np.inf, -1, True)


@pytest.mark.parametrize("name", QUICK_FIRST)
def test_a_step_leaves_the_state_of_its_events_even_if_they_do_not_fit(name):
    model = MODELS[name]()
    first = jh.initial_state(KEY, model, start=jh.Empty())
    state, path = jh.advance(KEY, model, first, 20.0, capacity=256)
    marks = {} if model.marks is None else {"marks": path.marks}
    assert path.size > 4 and path.ok
    expected = jh.intensity(model, path.times, path.types, 20.0, **marks)
    np.testing.assert_allclose(state.intensity(model), expected, 1e-4)
    np.testing.assert_allclose(
        jh.observe(model, first, path.times, path.types, 20.0, **marks).sums, state.sums, 1e-4, 1e-6
    )
    same, cut = jh.advance(KEY, model, first, 20.0, capacity=4)
    assert same.ok and not cut.ok and cut.size == path.size
    np.testing.assert_allclose(same.sums, state.sums, 1e-6)


def test_observing_and_exciting_are_differentiable():
    def rate(x):
        model = jh.Hawkes(x[0], x[1], jh.Exponential(x[2]), names=["order"])
        state = jh.excite(
            model, jh.initial_state(KEY, jax.lax.stop_gradient(model), start=jh.Empty()), "order", x[3]
        )
        return jh.observe(model, state, [0.25, np.inf], [0, -1], 1.0).intensity(model)[0]

    def formula(x):
        return x[0] + x[1] * x[2] * (x[3] * jnp.exp(-x[2]) + jnp.exp(-0.75 * x[2]))

    x = jnp.array([1.0, 0.5, 2.0, 3.0])
    np.testing.assert_allclose(jax.jit(jax.grad(rate))(x), jax.grad(formula)(x), 1e-5)


@thorough
def test_a_million_steps_in_float32_lose_neither_the_time_nor_the_decay_nor_the_phase():
    model, dt = jh.Hawkes(0.0, 0.5, jh.Exponential(1e-5)), np.float32(0.1)
    first = jh.excite(model, jh.initial_state(KEY, model, start=jh.Empty()), 0)
    childless = dataclasses.replace(model, branching=0.0)
    last = jax.lax.scan(lambda s, key: (jh.advance(key, childless, s, dt)[0], None), first, keys(10**6))[0]
    time = 1e6 * float(dt)
    assert np.asarray(last.clock, float).sum() == pytest.approx(time, abs=1e-4)
    # Multiplying by the rounded exponential at each step would be 1.3% off.
    assert last.sums.item() == pytest.approx(0.5e-5 * np.exp(-1e-5 * time), 1e-3)
    waving = dataclasses.replace(childless, baseline=1.0, profile=Wave(1.0, 0.25, 0.0))
    assert last.intensity(waving).item() == pytest.approx(1 + np.sin(8 * np.pi * time), abs=3e-3)


@thorough
def test_each_path_may_have_its_own_model_at_each_step():
    def counts(key, baseline):
        model = jh.Hawkes(baseline, 0.0, jh.Exponential(1.0))
        return jh.advance(key, model, jh.initial_state(key, model), 1 / baseline)[1].values[0]

    found = np.asarray(jax.vmap(counts)(keys(20_000), jnp.geomspace(0.01, 100, 20_000)))
    expected = np.diff([0, *stats.poisson.cdf(np.arange(4), 1), 1])
    assert stats.chisquare(np.bincount(found.clip(0, 4)), 20_000 * expected).pvalue > LEVEL


def test_bad_input_is_named_or_under_jit_fails_the_state():
    model = MODELS["one decay"]()
    state = jh.initial_state(KEY, model, start=jh.Empty())
    for call, message in [
        (partial(jh.initial_state, KEY, jh.load_model("power_law")), "no finite state.*History"),
        (partial(jh.advance, KEY, model, state, -1.0), "dt is -1"),
        (partial(jh.next_event, KEY, model, state, within=-1.0), "within is -1"),
        (partial(jh.advance, KEY, jh.load_model("paper_2d"), state, 1.0), r"shape \(1, 2, 1\).*\(2, 2, 1\)"),
        (partial(jh.advance, KEY, model, None, 1.0), "it must be a State"),
        (partial(jh.observe, model, state, [0.5, 0.2], [0, 1], 1.0), r"times\[1\] is 0.2.*sorted"),
        (partial(jh.observe, model, state, [2.0], [0], 1.0), r"times\[0\] is 2"),
        (partial(jh.excite, model, state, 2), "types are 0 to 1"),
        (partial(jh.excite, model, state, 0, -1.0), "weights is -1"),
    ]:
        with pytest.raises(jh.HawkesError, match=message):
            call()
    for failed in (
        jax.jit(lambda dt: jh.advance(KEY, model, state, dt)[0])(-1.0),
        jax.jit(lambda times: jh.observe(model, state, times, [0, 1], 1.0))(np.array([0.5, 0.2])),
    ):
        assert not failed.ok and "dt must be" in failed.status.message and np.isnan(failed.intensity(model)).all()
