"""What a draw holds, that all ways to it agree, and what is refused."""

import math
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.backend import targets
from jaxhawkes.core.status import Code
from jaxhawkes.queues import sampling
from tests.drawing import keys, quick_jit
from tests.queues.laws import lindley

KEY = jax.random.key(0)
MODEL, SERVICE = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), jh.Exponential(3.0)
FIELDS = ("times", "types", "services", "waits")
thorough = pytest.mark.thorough


def arrivals_of(queues, i):
    return [getattr(queues, name)[queues.offsets[i] : queues.offsets[i + 1]] for name in FIELDS]


def assert_same(batch, queues, draws):
    """Sums are taken in the engine's order, so the last bits may differ."""
    for i in draws:
        assert batch.ok[i] and batch.size[i] == queues.offsets[i + 1] - queues.offsets[i]
        assert (batch.customers[i] == queues.customers[i]).all()
        assert batch.workload[i] == pytest.approx(queues.workload[i], abs=1e-3)
        for name, column, padding in zip(FIELDS, arrivals_of(queues, i), (np.inf, -1, 0, 0), strict=True):
            np.testing.assert_allclose(getattr(batch, name)[i, : len(column)], column, atol=1e-3)
            assert (getattr(batch, name)[i, len(column) :] == padding).all()


@pytest.mark.parametrize("servers", [1, pytest.param(math.inf, marks=pytest.mark.thorough)])
def test_the_arrivals_give_the_waits_and_the_state_from_an_empty_system(servers):
    queues = jh.simulate_queue(KEY, MODEL, SERVICE, 3.0, 500, servers=servers)
    assert 0 < (queues.workload == 0).sum() < len(queues)
    for i in range(len(queues)):
        times, _, services, waits = (x.astype(float) for x in arrivals_of(queues, i))
        assert (np.diff(times) >= 0).all() and (times <= 3).all()
        np.testing.assert_allclose(waits, lindley(times, services) if servers == 1 else 0, atol=1e-3)
        left = np.clip(times + waits + services, 0, services)[times < 0]
        assert queues.workload[i] == pytest.approx(left.sum(), abs=1e-3)
        assert queues.customers[i] == (left > 0).sum()
        if len(left):
            assert left.any()
            assert (waits[times < 0][1:] > 0).all() if servers == 1 else left[0] > 0


def test_a_single_draw_is_that_of_the_run_and_says_if_it_does_not_fit():
    queues = jh.simulate_queue(KEY, MODEL, SERVICE, 3.0, 5000)
    for i in (0, int(np.diff(queues.offsets).argmax()), 4999):
        drawn = jh.sample_queue(jax.random.fold_in(KEY, i), MODEL, SERVICE, 3.0)
        assert_same(jax.tree.map(lambda x: np.stack([x] * 5000), drawn), queues, [i])
    short = jh.sample_queue(jax.random.fold_in(KEY, 4999), MODEL, SERVICE, 3.0, capacity=int(drawn.size) - 1)
    assert not short.ok and f"at least {drawn.size} " in short.status.message
    assert np.isnan(short.workload) and np.isnan(short.waits).all() and (short.customers == -1).all()


def test_a_chunk_that_overflows_is_drawn_again_from_its_keys(monkeypatch):
    expected = jh.simulate_queue(KEY, MODEL, jh.Exponential(2.2), 0.0, 3000)
    plan_now = sampling._plan_now
    monkeypatch.setattr(sampling, "_plan_now", lambda *given: plan_now(*given)._replace(search=np.float32(1)))
    queues = jh.simulate_queue(KEY, MODEL, jh.Exponential(2.2), 0.0, 3000)
    np.testing.assert_allclose(queues.workload, expected.workload, atol=1e-2)


@thorough
@pytest.mark.parametrize("target", [None, targets.Target.ACCELERATOR])
def test_a_traced_batch_has_the_draws_of_the_run(target, monkeypatch):
    queues = jh.simulate_queue(KEY, MODEL, SERVICE, 3.0, 1000)
    if target is not None:
        monkeypatch.setattr(targets, "target_of", lambda _: target)
    capacity = 96 if target is None else 95  # Each target gets a program of its own.
    draw = quick_jit(jax.vmap(lambda key: jh.sample_queue(key, MODEL, SERVICE, 3.0, capacity=capacity)))
    batch, sizes = jax.device_get(draw(keys(1000))), np.diff(queues.offsets)
    assert (sizes > capacity).any() and (batch.size == sizes).all()
    assert (batch.status.code == np.where(sizes > capacity, Code.CAPACITY, Code.OK)).all()
    assert_same(batch, queues, np.flatnonzero(sizes <= capacity))


@thorough
def test_in_a_batch_of_models_each_bad_one_fails_alone():
    def draw(key, branching, exponent, rate):
        model = jh.Hawkes(1.0, branching, jh.PowerLaw(exponent, 1.0))
        return jh.sample_queue(key, model, jh.Exponential(rate), 3.0, capacity=512)

    rows = [
        (0.5, 4, 3, Code.OK),
        (0.5, 4, 2, Code.OVERLOADED),
        (1.5, 4, 3, Code.UNSTABLE),
        (-1, 4, 3, Code.INVALID_MODEL),
        (0.5, 1.5, 3, Code.HEAVY_KERNEL),
        (0.5, 4, -1, Code.INVALID_SERVICE),
        (0.5, 4, 2.0001, Code.LONG_QUEUE),
        (0.2, 3, 2, Code.OK),
    ] * 40
    *parameters, codes = np.transpose(rows)
    draws = quick_jit(jax.vmap(draw))
    batch = jax.device_get(draws(keys(len(rows)), *parameters))
    assert (batch.status.code == codes).all() and (np.isnan(batch.workload) == (codes != 0)).all()
    queues = jh.simulate_queue(
        KEY, jh.Hawkes(1.0, 0.2, jh.PowerLaw(3.0, 1.0)), jh.Exponential(2.0), 3.0, len(rows)
    )
    assert_same(batch, queues, range(7, len(rows), 8))

    # At a load of 0.99 the searches outgrow their room, and no draw is cut short.
    batch = draws(keys(len(rows)), *np.transpose([(0.5, 4, 2.02)] * len(rows)))
    assert (batch.status.code == Code.CAPACITY).all() and (batch.status.needed > 512).all()
    assert np.isnan(batch.workload).all()


@thorough
def test_a_run_that_is_too_long_for_float32_takes_float64_even_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        queues = jh.simulate_queue(KEY, MODEL, SERVICE, 2e5)
    assert queues.times.dtype == np.float64
    np.testing.assert_allclose(queues.waits, lindley(queues.times, queues.services), atol=1e-6)
    with pytest.raises(jh.HawkesError, match="jax_enable_x64"):
        jh.sample_queue(KEY, MODEL, SERVICE, 2e5)


class Negative(jh.Kernel):
    """It is wrong once in a thousand draws."""

    rate: jax.Array

    def sample(self, key):
        return jax.random.exponential(key) / self.rate - 1e-3 / self.rate

    def cgf(self, eta):
        return jh.Exponential(self.rate).cgf(eta)

    def tilt(self, eta):
        return Negative(self.rate - eta)


class OnlyDraws(jh.Kernel):
    def sample(self, key):
        return jnp.exp(jax.random.normal(key))


def hawkes(branching=0.5, kernel=MODEL.kernel, **parts):
    return jh.Hawkes(1.0, branching, kernel, **parts)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"service": jh.Exponential(2.0)}, "The load is 1, "),
        ({"service": jh.Exponential(1.0)}, "The load is 2, "),
        ({"service": -1.0}, "service is -1"),
        ({"service": jh.Exponential(np.nan)}, "decay is nan"),
        ({"service": [0.1, 0.2]}, "one law for each type"),
        ({"service": "exponential"}, "service is 'exponential'"),
        ({"service": OnlyDraws()}, "cgf(eta) and tilt(eta) of its service"),
        ({"model": hawkes(kernel=OnlyDraws())}, "cgf(eta) and tilt(eta) of its model's kernel"),
        ({"servers": 2}, "servers is 2; it must be 1 or inf"),
        ({"servers": "1"}, "it must be 1 or inf"),
        ({"horizon": -1.0}, "horizon is -1"),
        ({"model": hawkes(1.2)}, "spectral radius 1.2"),
        ({"model": hawkes(inhibition=jh.Inhibition(0.1))}, "a queue with inhibition"),
        ({"model": hawkes(marks=jh.GutenbergRichter(2.3, 0.8))}, "a queue with marks"),
        ({"model": hawkes(profile=jh.Periodic([0, 1, 2], [0.5, 1.5]))}, "a queue with a profile"),
        ({"model": hawkes(branching_profile=jh.Periodic([0, 1, 2], [0.5, 1.5]))}, "with a branching profile"),
        (
            {"model": hawkes(space=jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(0.1)))},
            "a queue with places",
        ),
        pytest.param({"service": jh.Exponential(2.0001)}, "nears 1", marks=thorough),
        pytest.param({"service": jh.PowerLaw(3.0, 0.1)}, "exponential moment", marks=thorough),
        pytest.param({"model": hawkes(kernel=jh.PowerLaw(1.5, 1.0))}, "infinite mean delay", marks=thorough),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    for draw in (jh.sample_queue, jh.simulate_queue):
        with pytest.raises(jh.HawkesError, match=re.escape(cause)):
            draw(**{"key": KEY, "model": MODEL, "service": SERVICE, "horizon": 1.0} | arguments)


@thorough
def test_a_negative_service_fails_the_run():
    with pytest.raises(jh.HawkesError, match="draws of at least 0"):
        jh.simulate_queue(KEY, MODEL, Negative(3.0), 0.0, 1000)


def test_limits_and_tracing_are_refused_with_the_way_out():
    with pytest.raises(jh.HawkesError, match="max_events="):
        jh.simulate_queue(KEY, MODEL, SERVICE, 1000.0, 10**6)
    with pytest.raises(jh.HawkesError, match="pass capacity="):
        jax.jit(lambda key: jh.sample_queue(key, MODEL, SERVICE, 1.0))(KEY)
    with pytest.raises(jh.HawkesError, match="use sample_queue"):
        jax.jit(lambda key: jh.simulate_queue(key, MODEL, SERVICE, 1.0))(KEY)


def test_a_result_prints_itself_and_survives_a_pickle():
    queues = pickle.loads(pickle.dumps(jh.simulate_queue(KEY, MODEL, SERVICE, 10.0, 2000)))
    assert "One server at a load of 0.6667: 2,000 exact draws" in str(queues)
    figures = [float(x) for x in re.findall(r"[\d.]+", str(queues).splitlines()[-1])]
    waits = [queues.mean_wait(), *map(queues.wait_quantile, (0.5, 0.9, 0.99))]
    np.testing.assert_allclose(figures[2:], np.ravel(waits), rtol=0.05)
    with pytest.raises(jh.HawkesError, match="type is 1"):
        queues.mean_wait(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("baseline", "n_paths"), [(1.0, 0), (1.0, 1), (0.0, 3)])
def test_runs_with_next_to_nothing_print_no_error(baseline, n_paths):
    queues = jh.simulate_queue(KEY, jh.Hawkes(baseline, 0.5, MODEL.kernel), SERVICE, 5.0, n_paths)
    assert len(queues) == n_paths and bool(len(queues.times)) == (n_paths == 1)
    assert "±" not in str(queues) and "nan" not in str(queues)
