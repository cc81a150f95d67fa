"""Each promise of `simulate`, `sample` and `sample_counts`, put to each kind of model."""

import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.core.status import Code
from jaxhawkes.sampling.planning import stability_radius, stationary_refusal
from jaxhawkes.sampling.simulate import stream
from tests.drawing import LEVEL, mean_p_value, quick_jit

KEY = jax.random.key(20)
WEIGHTS = [[0.6, 0.0], [0.1, 0.0]]


def hawkes(kernel=None, layout=np.array, **parts):
    return jh.Hawkes([0.8, 0.5], layout([[0.2, 0.4], [0.1, 0.3]]), kernel or jh.Exponential(2.0), **parts)


def marks_and_profile():
    return {"marks": jh.GutenbergRichter(2.3, 0.8), "profile": jh.Periodic([0.0, 0.25, 0.5], [0.5, 1.5])}


KINDS = {
    "linear": hawkes,
    "inhibition": lambda: hawkes(inhibition=jh.Inhibition(WEIGHTS)),
    "marks and a profile": lambda: hawkes(**marks_and_profile()),
    "a branching profile": lambda: hawkes(branching_profile=jh.Periodic([0.0, 0.25, 0.5], [0.4, 1.2])),
    "places": lambda: hawkes(space=jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(0.1))),
    "sparse with all else": lambda: hawkes(
        jh.Gamma(2.0, [4.0, 3.0]),
        jh.Sparse,
        branching_profile=jh.Periodic([0.0, 0.25, 0.5], [0.4, 1.2]),
        **marks_and_profile(),
    ),
    "inhibition with all else": lambda: hawkes(
        jh.Gamma(2.0, 4.0),
        inhibition=jh.Inhibition(WEIGHTS, jh.Exponential(5.0)),
        branching_profile=jh.Periodic([0.0, 0.25, 0.5], [0.4, 1.2]),
        **marks_and_profile(),
    ),
}
QUICK = ("linear", "inhibition")


@pytest.fixture(params=[pytest.param(name, marks=[] if name in QUICK else pytest.mark.thorough) for name in KINDS])
def model(request):
    return KINDS[request.param]()


def start_for(model, name):
    marks, places = model.marks and [0.5, 1.0], model.space and [[0.5, 0.2], [0.9, 0.1]]
    history = jh.History([-0.5, -0.1], [1, 0], marks=marks, places=places)
    return {"stationary": None, "empty": jh.Empty(2.0), "history": history}[name]


def keys_of(n):
    return jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(n))


def within(events, begin, end):
    return events.where((events.times >= begin) & (events.times < end)).counts()


def assert_same_path(path, events):
    size = int(path.size)
    assert bool(path.ok) and size == len(events.times)
    for name, column in events.columns.items():
        np.testing.assert_allclose(getattr(path, name)[:size], column, rtol=1e-4, atol=1e-5)
    assert np.isinf(path.times[size:]).all() and (np.asarray(path.types)[size:] == -1).all()


@pytest.mark.parametrize("start", ["stationary", "empty", pytest.param("history", marks=pytest.mark.thorough)])
def test_a_path_of_a_run_is_that_of_its_key(model, start):
    start = start_for(model, start)
    events = jh.simulate(KEY, model, 30.0, 5000, start=start)
    assert (np.diff(events.times)[np.diff(events.paths) == 0] >= 0).all()
    assert 0 <= events.times.min() < events.times.max() <= 30
    for k in (0, 4999):
        key, own = jax.random.fold_in(KEY, k), events[k : k + 1]
        assert_same_path(jh.sample(key, model, 30.0, start=start), own)
        counts = jh.sample_counts(key, model, [3.0, 10.0, 30.0], start=start).values
        np.testing.assert_array_equal(counts, np.histogram2d(own.times, own.types, ([3, 10, 30], [0, 1, 2]))[0])
    rest = jh.simulate(KEY, model, 30.0, 3, start=start, first_path=4997)
    np.testing.assert_array_equal(rest.times, events[4997:].times)


def test_the_default_start_is_stationary_and_an_empty_one_is_not(model):
    def p_of_equal_rates(start):
        events = jh.simulate(KEY, model, 8.0, 20_000, start=start)
        return mean_p_value(within(events, 0.0, 0.5) - within(events, 7.5, 8.0), 0)

    assert p_of_equal_rates(None) > LEVEL > p_of_equal_rates(jh.Empty())
    assert stationary_refusal(model) is None and stability_radius(model) < 1


def test_an_unstable_model_has_no_stationary_start(model):
    model = dataclasses.replace(model, branching=5 * model.branching)
    with pytest.raises(jh.HawkesError, match=r"spectral radius.*Empty") as error:
        jh.simulate(KEY, model, 1.0)
    assert stationary_refusal(model) == str(error.value) and stability_radius(model) > 1
    assert len(jh.simulate(KEY, model, 1.0, 10, start=jh.Empty()).times)


@pytest.mark.thorough
def test_traced_paths_and_counts_are_those_of_a_run_and_one_that_does_not_fit_fails_alone(model):
    events = jh.simulate(KEY, model, 3.0, 40)
    paths = quick_jit(jax.vmap(lambda key: jh.sample(key, model, 3.0, capacity=6)))(keys_of(40))
    count = jax.vmap(lambda key, model: jh.sample_counts(key, model, [0.5, 1.0, 3.0]), (0, None))
    counts = quick_jit(count)(keys_of(40), model)
    np.testing.assert_array_equal(paths.size, np.diff(events.offsets))
    np.testing.assert_array_equal(counts.values, np.stack([within(events, 0.5, 1.0), within(events, 1.0, 3.0)], 1))
    np.testing.assert_array_equal(paths.status.code, np.where(paths.size > 6, Code.CAPACITY, Code.OK))
    assert 0 < paths.ok.sum() < 40 and np.isnan(np.asarray(paths.times)[~np.asarray(paths.ok)]).all()
    for k in np.flatnonzero(paths.ok):
        assert_same_path(jax.tree.map(lambda x, k=k: np.asarray(x)[k], paths), events[k : k + 1])


def test_an_untraced_path_that_does_not_fit_says_what_it_needs(model):
    tight, whole = jh.sample(KEY, model, 30.0, capacity=4), jh.sample(KEY, model, 30.0)
    assert not tight.ok and np.isnan(tight.times).all() and f"at least {whole.size}" in tight.status.message


def test_a_long_path_comes_in_pieces_and_in_float64(model):
    with jax.enable_x64(True):
        pieces = list(stream(KEY, model, 1.5e5, 2, start=jh.Empty()))
    assert len(pieces) > 3 and sum(len(piece.sizes) for piece in pieces if piece.complete) == 2
    with warnings.catch_warnings(action="error"):
        events = jh.simulate(KEY, model, 1.5e5, 2, start=jh.Empty())
    np.testing.assert_array_equal(np.concatenate([piece.times for piece in pieces]), events.times)
    rates = jh.simulate(KEY, model, 50.0, 3000).counts().mean(0) / 50
    np.testing.assert_allclose(events.counts() / 1.5e5, [rates] * 2, rtol=0.03)


@pytest.mark.parametrize("start", ["stationary", "empty"])
def test_nothing_to_draw(model, start):
    start = start_for(model, start)
    assert jh.simulate(KEY, model, 1.0, 0, start=start).counts().shape == (0, 2)
    assert not len(jh.simulate(KEY, model, 0.0, 50, start=start).times)
    assert not len(jh.simulate(KEY, dataclasses.replace(model, baseline=0.0), 100.0, 50, start=start).times)


@pytest.mark.parametrize("start", ["stationary", "empty", pytest.param("history", marks=pytest.mark.thorough)])
def test_max_events_holds_for_the_whole_run_and_at_the_call(model, start):
    start = start_for(model, start)
    events = len(jh.simulate(KEY, model, 20.0, 2000, start=start).times)
    with pytest.raises(jh.HawkesError, match=r"expected to have .*max_events=") as error:
        stream(KEY, model, 20.0, 2000, start=start, max_events=0.8 * events)
    assert 0.9 < float(re.search(r"about (\S+) events", str(error.value))[1]) / events < 1.25
    assert len(jh.simulate(KEY, model, 20.0, 2000, start=start, max_events=1.25 * events).times) == events
    for draw, window in ((jh.sample, 1e15), (jh.sample, 100.0), (jh.sample_counts, [0.0, 100.0])):
        with pytest.raises(jh.HawkesError, match="max_events="):
            draw(KEY, model, window, start=start, max_events=10)


@pytest.mark.thorough
@pytest.mark.parametrize("start", ["empty", "history"])
def test_what_was_made_in_float32_serves_in_float64(model, start):
    early = start_for(model, start)
    with jax.enable_x64(True):
        events = jh.simulate(KEY, model, 3.0, 100, start=early)
        again = jh.simulate(KEY, model, 3.0, 100, start=start_for(model, start))
    assert events.times.dtype == np.float64
    np.testing.assert_allclose(events.times, again.times, rtol=1e-5, atol=1e-6)


def test_a_pure_sampler_warns_if_float32_is_too_coarse(model):
    with pytest.warns(UserWarning, match="a bin there is only"):
        jh.sample_counts(KEY, model, [0.0, 100.0, 100.0001])
    quick = jh.Exponential(2e4) if isinstance(model.kernel, jh.Exponential) else jh.Gamma(2.0, 1e5)
    with pytest.warns(UserWarning, match="delays are shorter"):
        jh.sample(KEY, dataclasses.replace(model, kernel=quick), 100.0)


def test_the_progress_bar_shows_only_when_asked_or_watched(model, capsys):
    jh.simulate(KEY, model, 2.0, 3000)
    assert not capsys.readouterr().err
    jh.simulate(KEY, model, 2.0, 3000, progress=True)
    assert "sampling" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": -1}, "horizon is -1"),
        ({"horizon": np.nan}, "horizon is nan"),
        ({"horizon": [1, 2]}, "horizon has shape"),
        ({"start": jh.Tilted}, "start is"),
        ({"key": 0}, "key is 0"),
        ({"key": np.zeros((2, 2), np.uint32)}, "use jax.vmap"),
        ({"max_work": -1}, "max_work is -1"),
    ],
)
@pytest.mark.parametrize("sampler", [jh.sample, jh.simulate])
def test_bad_arguments(model, sampler, arguments, message):
    with pytest.raises(jh.HawkesError, match=message):
        sampler(**{"key": KEY, "model": model, "horizon": 1.0} | arguments)


def test_bad_sizes_and_edges(model):
    for edges in ([1.0], [0, 1, 1], [-1, 1], [0, np.inf], [[0, 1]]):
        with pytest.raises(jh.HawkesError, match="edges"):
            jh.sample_counts(KEY, model, edges)
    for size in (-1, 2.5, "3"):
        with pytest.raises(jh.HawkesError, match="capacity is"):
            jh.sample(KEY, model, 1.0, capacity=size)
        with pytest.raises(jh.HawkesError, match="n_paths is"):
            jh.simulate(KEY, model, 1.0, size)


def test_traced_code_is_told_what_it_needs(model):
    unstable = dataclasses.replace(model, branching=5 * model.branching)
    with pytest.raises(jh.HawkesError, match="pass capacity="):
        jax.jit(lambda key: jh.sample(key, model, 1.0))(KEY)
    with pytest.raises(jh.HawkesError, match="use sample"):
        jax.jit(lambda key: jh.simulate(key, model, 1.0))(KEY)
    with pytest.raises(jh.HawkesError, match="spectral radius"):
        jax.jit(lambda key: jh.sample(key, unstable, 1.0, capacity=8))(KEY)
