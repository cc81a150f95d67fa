"""What only thinning has to get right; and what it cannot draw fails by name."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.backend.targets import Target, trace_for
from jaxhawkes.core.status import Code
from jaxhawkes.sampling.planning import make_plan
from jaxhawkes.sampling.simulate import stream
from jaxhawkes.sampling.thinning.scalars import decay
from tests.inhibited.cases import Lomax, random_case, scenario, signed

KEY = jax.random.key(20)
MIXED = scenario("mixed")[0]


def keys_of(n):
    return jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(n))


def within(events, begin, end):
    return events.where((events.times >= begin) & (events.times < end)).counts()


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
    run = make_plan(model, np.float32(9000), jh.Empty(), 1e9, 1e9)
    cramped = dataclasses.replace(run, rooms=(8192, 2**16))
    whole, redrawn = (list(own.pieces(KEY, range(1), True, False)) for own in (run, cramped))
    assert len(whole) > 2 and sum(len(piece.times) for piece in whole) > 8192
    np.testing.assert_array_equal(
        *(np.concatenate([piece.times for piece in pieces]) for pieces in (whole, redrawn))
    )
    path = jh.sample(KEY, model, 9000.0, start=jh.Empty(), capacity=16, max_pending=8192)
    assert path.status.code == Code.MAX_PENDING


def test_inhibition_that_silences_a_type_for_ever():
    model = signed([1.0, 1.0], [[0.0, -1e12], [0.0, 0.0]], [1.0, 1e-9])
    counts = jh.simulate(KEY, model, 100.0, 100, start=jh.History([-1.0], [0])).counts()
    assert not counts[:, 1].any() and abs(counts[:, 0].mean() - 100) < 4
    with pytest.raises(jh.HawkesError, match=r"look back.*Empty"):
        jh.simulate(KEY, model, 100.0)


def test_inhibition_can_hold_an_unstable_model_down():
    model = signed([1.0, 1.0], [[1.2, 1.5], [-2.0, 0.0]], [2.0, 8.0])
    with pytest.raises(jh.HawkesError, match=r"spectral radius 1\.2.*Empty.*burn_in"):
        jh.simulate(KEY, model, 10.0)
    events = jh.simulate(KEY, model, 400.0, 50, start=jh.Empty(20.0))
    assert 0.9 < within(events, 200, 400).sum() / within(events, 0, 200).sum() < 1.1


@pytest.mark.filterwarnings("ignore:float32")
def test_an_explosion_fails_early():
    model = signed([1.0, 1.0], [[1.5, -0.5], [0.0, 0.0]], [1.0, 2.0])
    drawn = 0
    with pytest.raises(jh.HawkesError, match=r"limit of 5e\+08.*max_events.*explode.*radius 1\.5"):
        for piece in stream(KEY, model, 100.0, start=jh.Empty()):
            drawn += len(piece.times)
    assert drawn < 1e7


def test_the_limits_fail_the_run():
    with pytest.raises(jh.HawkesError, match=r"limit of 1000.*max_work.*slow to settle.*Empty"):
        jh.simulate(KEY, scenario("refractory")[0], 4.0, max_work=1000)
    with pytest.raises(jh.HawkesError, match=r"work would come to about .*limit of 100000"):
        jh.simulate(KEY, MIXED, 100.0, 10**6, max_work=100_000)
    failed = jh.sample(KEY, MIXED, 100.0, capacity=512, max_work=10)
    assert failed.status.code == Code.MAX_WORK and np.isnan(failed.times).all()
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
        with pytest.raises(jh.HawkesError, match=rf"{cause}.*Empty.*burn_in"):
            jh.sample(KEY, model, 1.0)


def test_what_holds_only_for_a_linear_model_is_refused():
    for options, name in (({"genealogy": True}, "genealogy"), ({"start": jh.Tilted(0.1)}, "Tilted")):
        with pytest.raises(jh.HawkesError, match=f"inhibition with {name}"):
            jh.simulate(KEY, MIXED, 1.0, **options)
    for call in (
        jh.stationary_rates,
        jh.tune,
        lambda model: jh.expectation(lambda path: path.size, KEY, model, 1.0, 8, capacity=8),
    ):
        with pytest.raises(jh.HawkesError, match="Cannot combine inhibition"):
            call(MIXED)
    space = jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(1.0))
    with pytest.raises(jh.HawkesError, match="inhibition with places"):
        jh.sample(KEY, dataclasses.replace(MIXED, space=space), 1.0)


def test_sums_decay_as_by_the_exponential(x64):
    gaps = np.append(np.geomspace(1e-300, 300, 999), [0, 1e3, np.inf, np.nan])
    found = trace_for(Target.PLAIN_CPU, decay, -3.0, 2.0, jnp.asarray(gaps))
    np.testing.assert_allclose(found, -3 * np.exp(-2 * gaps), rtol=2e-13)
    np.testing.assert_allclose(found[gaps < 1], -3 * np.exp(-2 * gaps[gaps < 1]), rtol=7e-16)
