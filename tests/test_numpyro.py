"""`HawkesProcess`, whose `sample` and `log_prob` must describe one law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.numpyro import HawkesProcess, as_value
from tests.drawing import LEVEL, REJECTED, mean_p_value, quick_jit

KEY, thorough = jax.random.key(0), pytest.mark.thorough
X = np.array([1.0, 0.4, 2.0, 2.3], np.float32)


def model_of(x, rich=False, inhibited=False):
    parts = (
        {"marks": jh.GutenbergRichter(x[3], 0.5, 1.0), "profile": jh.Periodic([0, 1, 3], [2.0, 0.5])}
        if rich
        else {}
    )
    inhibition = jh.Inhibition(0.1 * np.eye(2), jh.Exponential(1.0)) if inhibited else None
    branching = x[1] * jnp.array([[1, 0.5], [0.2, 1]])
    return jh.Hawkes([x[0], 0.5], branching, jh.Exponential([x[2], 3.0]), inhibition=inhibition, **parts)


def scores(law_of, values):
    return quick_jit(jax.vmap(jax.grad(lambda x, value: law_of(x).log_prob(value)), (None, 0)))(X, values)


@thorough
@pytest.mark.parametrize("start", ["empty", "history", "state"])
def test_the_score_of_its_own_samples_has_mean_0(start):
    rich, history = start != "empty", jh.History([0.2, 0.5], [0, 1], 0.5, marks=[2.0, 1.5])
    start = {"empty": None, "history": history}.get(
        start, rich and jh.initial_state(KEY, model_of(X, True), start=history)
    )

    def law_of(x):
        return HawkesProcess(model_of(x, rich), 2.0, capacity=96, start=start)

    assert mean_p_value(scores(law_of, law_of(X).sample(KEY, (10_000,))), 0) > LEVEL
    if not rich:
        stationary = as_value(jh.simulate(KEY, model_of(X), 2.0, 10_000), 96)
        assert mean_p_value(scores(law_of, stationary), 0) < REJECTED


@pytest.mark.parametrize("inhibited", [False, pytest.param(True, marks=thorough)])
def test_the_likelihood_given_a_state_is_that_given_its_events(inhibited):
    times, types, marks = np.array([0.3, 0.9, 1.25, 1.4, 2.6]), np.array([0, 1, 1, 0, 1]), np.linspace(1, 2, 5)
    empty = jh.initial_state(KEY, model_of(X, True, inhibited), start=jh.Empty())

    def whole(x):
        return jh.log_likelihood(model_of(x, True, inhibited), times, types, 3.0, marks=marks)

    def in_two(x):
        model = model_of(x, True, inhibited)
        state = jh.observe(model, empty, times[:2], types[:2], 1.25, marks=marks[:2])
        first = jh.log_likelihood(model, times[:2], types[:2], 1.25, marks=marks[:2])
        return first + jh.log_likelihood(model, times[2:] - 1.25, types[2:], 1.75, marks=marks[2:], state=state)

    found, expected = (np.append(*quick_jit(jax.value_and_grad(f))(X)) for f in (in_two, whole))
    np.testing.assert_allclose(found, expected, 1e-4, 1e-5)


@thorough
def test_a_batched_model_gives_the_batch_shape():
    xs = X * np.array([[0.5], [1.0], [1.2]], np.float32)
    law = HawkesProcess(jax.vmap(model_of)(xs), 2.0, capacity=128)
    values = law.sample(KEY, (2,))
    assert (law.batch_shape, law.event_shape, values.shape) == ((3,), (128, 2), (2, 3, 128, 2))
    found = jax.jit(HawkesProcess.log_prob)(law, values)
    each = jh.log_likelihood(model_of(xs[2]), values[1, 2, :, 0], values[1, 2, :, 1].astype(int), 2.0)
    assert found.shape == (2, 3) and float(found[1, 2]) == pytest.approx(float(each), 1e-5)
    assert (jax.jit(HawkesProcess.log_prob)(law, values.at[..., 0, 0].set(2.5)) == -np.inf).all()
    with pytest.raises(jh.HawkesError, match="raise capacity"):
        HawkesProcess(law.model, 200.0, capacity=128).sample(KEY, (2,))


def test_padded_events_are_the_paths_of_sample():
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), marks=jh.GutenbergRichter(2.3, 1.0))
    events = jh.Events.from_columns(
        {"times": np.array([0.5, 0.25, 0.75]), "types": np.zeros(3, int), "marks": np.array([1.0, 2.0, 3.0])},
        offsets=np.array([0, 1, 1, 3]),
        work=np.zeros(3, int),
        n_types=model.n_types,
        horizon=1.0,
    )
    paths = events.padded()
    assert isinstance(paths, jh.MarkedPath) and paths.ok.all() and paths.size.tolist() == [1, 0, 2]
    assert paths.times.tolist() == [[0.5, np.inf], [np.inf, np.inf], [0.25, 0.75]]
    assert paths.types[0].tolist() == [0, -1] and paths.marks[0].tolist() == [1, 0]
    with pytest.raises(jh.HawkesError, match=r"Path 2 has 2 events.*capacity is 1"):
        as_value(events, 1)


def test_what_has_no_likelihood_or_does_not_fit_is_refused():
    model = model_of(X)
    for start in (jh.Ancestral(), jh.Tilted(), jh.Empty(5.0)):
        with pytest.raises(jh.HawkesError, match=r"past is unseen.*initial_state"):
            HawkesProcess(model, 1.0, capacity=8, start=start)
    with pytest.raises(jh.HawkesError, match=r"value has shape \(9, 2\)"):
        HawkesProcess(model, 1.0, capacity=8).log_prob(np.zeros((9, 2)))
