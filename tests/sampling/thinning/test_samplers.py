"""One key gives one path, through every sampler; and what cannot be drawn fails by name."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.core.status import Code
from jaxhawkes.sampling import thinning
from jaxhawkes.sampling.simulate import stream
from tests.inhibited.cases import Lomax, random_case, scenario, signed

KEY = jax.random.key(20)
MIXED = scenario("mixed")[0]


def keys_of(n):
    return jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(n))


def within(events, begin, end):
    return events.where((events.times >= begin) & (events.times < end)).counts()


def assert_same_path(path, events):
    size = int(path.size)
    assert bool(path.ok) and size == len(events.times)
    np.testing.assert_allclose(path.times[:size], events.times, rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal(path.types[:size], events.types)
    assert np.isinf(path.times[size:]).all() and (np.asarray(path.types)[size:] == -1).all()
    if events.marks is not None:
        np.testing.assert_allclose(path.marks[:size], events.marks, rtol=1e-4)


@pytest.mark.parametrize("start", [None, jh.Empty(2.0)])
def test_a_path_of_a_run_is_that_of_its_key(start):
    events = jh.simulate(KEY, MIXED, 30.0, 5000, start=start)
    assert (
        np.diff(events.times)[np.diff(events.paths) == 0] >= 0
    ).all() and 0 <= events.times.min() < events.times.max() <= 30
    for k in (0, 4999):
        key = jax.random.fold_in(KEY, k)
        assert_same_path(jh.sample(key, MIXED, 30.0, start=start), events[k : k + 1])
        counts = jh.sample_counts(key, MIXED, [3.0, 10.0, 30.0], start=start).values
        own = events[k : k + 1]
        np.testing.assert_array_equal(counts, np.histogram2d(own.times, own.types, ([3, 10, 30], [0, 1, 2]))[0])
    np.testing.assert_array_equal(
        jh.simulate(KEY, MIXED, 30.0, 3, start=start, first_path=4997).times, events[4997:].times
    )


@pytest.mark.filterwarnings("ignore:float32")
def test_a_long_path_comes_in_pieces():
    pieces = list(stream(KEY, MIXED, 2e4 * 4, 2, start=jh.Empty()))
    assert len(pieces) > 4 and sum(len(piece.sizes) for piece in pieces if piece.complete) == 2
    events = jh.simulate(KEY, MIXED, 2e4 * 4, 2, start=jh.Empty())
    np.testing.assert_array_equal(np.concatenate([piece.times for piece in pieces]), events.times)
    np.testing.assert_allclose(events.counts() / 8e4, [[1.00958, 1.416495]] * 2, rtol=0.025)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "start"), [("one decay a target", None), ("marks and steps", jh.Empty(1.0))])
def test_traced_paths_and_counts_are_those_of_a_run(name, start):
    model, edges = random_case(name).model, np.array([0.5, 1.0, 3.0])
    events = jh.simulate(KEY, model, 3.0, 40, start=start)
    paths = jax.jit(jax.vmap(lambda key: jh.sample(key, model, 3.0, start=start, capacity=3)))(keys_of(40))
    counts = jax.vmap(lambda key: jh.sample_counts(key, model, edges, start=start))(keys_of(40))
    np.testing.assert_array_equal(paths.size, np.diff(events.offsets))
    np.testing.assert_array_equal(counts.values, np.stack([within(events, 0.5, 1.0), within(events, 1.0, 3.0)], 1))
    np.testing.assert_array_equal(paths.status.code, np.where(paths.size > 3, Code.CAPACITY, Code.OK))
    assert 0 < paths.ok.sum() < 40 and np.isnan(np.asarray(paths.times)[~np.asarray(paths.ok)]).all()
    for k in np.flatnonzero(paths.ok):
        assert_same_path(jax.tree.map(lambda x, k=k: np.asarray(x)[k], paths), events[k : k + 1])


@pytest.mark.thorough
def test_a_batch_of_models_fails_one_by_one(x64):
    def draw(weight, branching, key):
        model = jh.Hawkes(1.0, branching, jh.Exponential(2.0), inhibition=jh.Inhibition(weight))
        return jh.sample_counts(key, model, [0.0, 50.0])

    weights, branchings = jnp.array([0.5, 1.0, -1.0, 0.1, np.nan]), jnp.array([0.0, 1.5, 0.0, 1.5, 0.0])
    drawn = jax.vmap(jax.vmap(draw, (None, None, 0)), (0, 0, None))(weights, branchings, keys_of(3))
    codes = [Code.OK, Code.OK, Code.INVALID_MODEL, Code.UNSTABLE, Code.INVALID_MODEL]
    np.testing.assert_array_equal(drawn.status.code, np.repeat(codes, 3).reshape(5, 3))
    for k, weight in enumerate([-0.5, 0.5]):
        np.testing.assert_array_equal(
            drawn.values[k, :, 0], jh.simulate(KEY, signed(1.0, [[weight]], 2.0), 50.0, 3).counts()
        )


@pytest.mark.thorough
def test_a_path_that_outgrows_its_room_is_the_same_path():
    """A power law forgets nothing, and the path has passed on several pieces by the time that it is full."""
    model = random_case("power law").model
    run = thinning.prepare(KEY, model, np.float32(9000), jh.Empty(), False, 1e9, 1e9)
    whole, redrawn = (list(own.pieces(0, 1, False)) for own in (run, run._replace(rooms=(8192, 2**16))))
    assert len(whole) > 2 and sum(len(piece.times) for piece in whole) > 8192
    np.testing.assert_array_equal(
        *(np.concatenate([piece.times for piece in pieces]) for pieces in (whole, redrawn))
    )
    path = jh.sample(KEY, model, 9000.0, start=jh.Empty(), capacity=16, max_pending=8192)
    assert path.status.code == Code.MAX_PENDING


def test_nothing_to_draw():
    assert len(jh.simulate(KEY, MIXED, 1.0, 0)) == 0
    for start in (None, jh.Empty(1.0)):
        assert not len(jh.simulate(KEY, MIXED, 0.0, 50, start=start).times)
        silent = dataclasses.replace(MIXED, baseline=[0.0, 0.0])
        assert not len(jh.simulate(KEY, silent, 100.0, 50, start=start).times)


def test_inhibition_that_silences_a_type_for_ever():
    model = signed([1.0, 1.0], [[0.0, -1e12], [0.0, 0.0]], [1.0, 1e-9])
    counts = jh.simulate(KEY, model, 100.0, 100, start=jh.History([-1.0], [0])).counts()
    assert not counts[:, 1].any() and abs(counts[:, 0].mean() - 100) < 4
    with pytest.raises(jh.HawkesError, match=r"look back.*Empty"):
        jh.simulate(KEY, model, 100.0)


def test_inhibition_can_hold_an_unstable_model_down():
    model = signed([1.0, 1.0], [[1.2, 1.5], [-2.0, 0.0]], [2.0, 8.0])
    with pytest.raises(jh.HawkesError, match=r"spectral radius 1\.2.*Empty\(burn_in\)"):
        jh.simulate(KEY, model, 10.0)
    events = jh.simulate(KEY, model, 400.0, 50, start=jh.Empty(20.0))
    assert 0.9 < within(events, 200, 400).sum() / within(events, 0, 200).sum() < 1.1


def test_an_explosion_fails_early():
    model = signed([1.0, 1.0], [[1.5, -0.5], [0.0, 0.0]], [1.0, 2.0])
    drawn = 0
    with pytest.raises(jh.HawkesError, match=r"max_events = 5e\+08.*explode.*radius 1\.5"):
        for piece in stream(KEY, model, 100.0, start=jh.Empty()):
            drawn += len(piece.times)
    assert drawn < 1e7


def test_the_limits_fail_the_run():
    with pytest.raises(jh.HawkesError, match=r"max_work = 1000.*slow to settle.*Empty"):
        jh.simulate(KEY, scenario("refractory")[0], 4.0, max_work=1000)
    with pytest.raises(jh.HawkesError, match=r"events would come to about .*max_events = 10000"):
        jh.simulate(KEY, MIXED, 100.0, 10**6, max_events=10_000)
    failed = jh.sample(KEY, MIXED, 100.0, capacity=512, max_events=10)
    assert failed.status.code == Code.MAX_EVENTS and np.isnan(failed.times).all()
    assert (jh.sample_counts(KEY, MIXED, [0.0, 100.0], max_work=10).values == -1).all()


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (jh.PowerLaw(2.0, 1.0), "finite taper"),
        (Lomax(1.0), "tail of Lomax"),
        (jh.Mixture([1.0, 1.0], [jh.Exponential(1.0), jh.PowerLaw(2.0, 1.0)]), "finite taper"),
    ],
)
def test_a_slow_kernel_has_no_stationary_start(kernel, cause):
    for model in (
        signed(1.0, [[-1.0]], kernel),
        jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), inhibition=jh.Inhibition(1.0, kernel)),
    ):
        with pytest.raises(jh.HawkesError, match=rf"{cause}.*Empty\(burn_in\)"):
            jh.sample(KEY, model, 1.0)


def test_what_holds_only_for_a_linear_model_is_refused():
    for options, name in (({"genealogy": True}, "genealogy"), ({"start": jh.Tilted(0.1)}, "Tilted")):
        with pytest.raises(jh.HawkesError, match=f"{name} holds only for a linear model"):
            jh.simulate(KEY, MIXED, 1.0, **options)
    for call in (
        jh.stationary_rates,
        jh.tune,
        lambda model: jh.expectation(lambda path: path.size, KEY, model, 1.0, 8, capacity=8),
    ):
        with pytest.raises(jh.HawkesError, match="Cannot combine inhibition"):
            call(MIXED)
    space = jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(1.0))
    with pytest.raises(jh.HawkesError, match=r"inhibition.*space|space.*inhibition"):
        jh.sample(KEY, dataclasses.replace(MIXED, space=space), 1.0)
    with pytest.raises(jh.HawkesError, match="capacity="):
        jax.jit(lambda key: jh.sample(key, MIXED, 1.0))(KEY)


@pytest.mark.thorough
def test_a_linear_model_loads_none_of_it():
    code = (
        "import sys, jax, jaxhawkes as jh; model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0));"
        "events = jh.simulate(jax.random.key(0), model, 9.0);"
        "jh.log_likelihood(model, events.times, events.types, 9.0);"
        "print([name for name in sys.modules if 'thinning' in name or 'inhibited' in name])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout == "[]\n"
    )
