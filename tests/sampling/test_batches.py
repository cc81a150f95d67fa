"""A batch of models: `simulate` gives ragged paths, and a bad member fails alone."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.core.status import Code
from tests.drawing import keys, quick_jit

KEY = jax.random.key(0)
KINDS = {
    "linear": dict,
    "inhibition": lambda: {"inhibition": jh.Inhibition(0.2)},
    "marks and a profile": lambda: {
        "marks": jh.GutenbergRichter(2.3, 0.8),
        "profile": jh.Periodic([0.0, 0.25, 0.5], [0.5, 1.5]),
    },
    "places": lambda: {"space": jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(0.1))},
}


def one_type(baseline, branching, kind="linear"):
    return jh.Hawkes(baseline, branching, jh.Exponential(2.0), **KINDS[kind]())


def batch_of(baselines, branchings, kind="linear"):
    return jax.vmap(lambda *values: one_type(*values, kind))(jnp.array(baselines), jnp.array(branchings))


def kinds(*names):
    return [pytest.param(name, marks=[] if name == "linear" else pytest.mark.thorough) for name in names or KINDS]


@pytest.mark.filterwarnings("ignore:float32")
@pytest.mark.parametrize("kind", kinds())
def test_simulate_gives_each_member_the_path_of_its_key_and_a_bad_one_fails_alone(kind):
    baselines, branchings = np.tile([1.0, 0.1, 5.0], 1500), np.tile([0.5, 0.9, 0.3], 1500)
    # Unstable, invalid, beyond the limit, and too long to share a program.
    branchings[[1, 4001]], baselines[[7, 4002]] = [1.5, np.nan], [1e12, 2500 if kind == "inhibition" else 3e4]
    with pytest.warns(UserWarning, match="1 of 4500 draws: the model is unstable"):
        events = jh.simulate(KEY, batch_of(baselines, branchings, kind), 10.0, first_path=5)
    assert np.flatnonzero(~events.ok).tolist() == [1, 7, 4001] and not events.counts()[~events.ok].any()
    assert events.codes[[1, 4001]].tolist() == [Code.UNSTABLE, Code.INVALID_MODEL]
    for k in (0, 2, 8, 3999, 4000, 4002, 4003, 4499):
        alone = jh.sample(jax.random.fold_in(KEY, 5 + k), one_type(baselines[k], branchings[k], kind), 10.0)
        for name, column in events[k : k + 1].columns.items():
            np.testing.assert_allclose(column, getattr(alone, name)[: int(alone.size)], rtol=1e-4, atol=1e-4)
    with pytest.raises(jh.HawkesError, match=r"events\[events.ok\]"):
        events.require_ok()


def test_each_member_may_have_several_paths_and_the_limit_holds_for_all_together():
    models = batch_of([1.0, 10.0], [0.5, 0.0])
    with warnings.catch_warnings(action="error"):
        events = jh.simulate(KEY, models, 10.0, 3000)
    assert events.ok.all() and events.codes is None
    np.testing.assert_allclose(events.counts().reshape(2, -1).mean(1), [20, 100], rtol=0.04)
    assert len(jh.simulate(KEY, models, 10.0, 0)) == 0
    with pytest.raises(jh.HawkesError, match=r"about 3\.6e\+05 events"):
        jh.simulate(KEY, models, 10.0, 3000, max_events=5e8 / 1e4)
    with pytest.raises(jh.HawkesError, match="one first axis"):
        jh.simulate(KEY, jax.tree.map(lambda x: x[None], models), 10.0)


@pytest.mark.thorough
def test_members_may_start_empty_or_from_a_history_with_their_genealogy():
    models = batch_of([1.0, 2.0, 1.0], [0.5, 1.2, 30.0])
    for start in (jh.Empty(1.0), jh.History([-0.1, -0.3])):
        with pytest.warns(UserWarning, match="1 of 3 draws: more events are expected"):
            events = jh.simulate(KEY, models, 5.0, start=start, genealogy=True)
        alone = jh.simulate(KEY, one_type(2.0, 1.2), 5.0, start=start, genealogy=True, first_path=1)
        np.testing.assert_array_equal(events[1].parents, alone.parents)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["linear", "inhibition"])
def test_a_member_far_beyond_its_capacity_is_not_finished(kind):
    baselines, branchings = jnp.array([1.0, 4e7, 100.0, 1.0, 1.0]), jnp.array([0.5, 0.5, 0.5, 2.0, 0.3])

    def draw(key, *values):
        return jh.sample(key, one_type(*values, kind), 6.0, start=jh.Empty(), capacity=64)

    paths = quick_jit(jax.vmap(draw))(keys(5), baselines, branchings)
    assert paths.status.code.tolist() == [0, Code.CAPACITY, Code.CAPACITY, Code.CAPACITY, 0]
    assert 2**14 <= paths.size[1] < 2**16 and paths.size[3] < 2**16
    for k in (0, 2, 4):
        assert paths.size[k] == draw(keys(5)[k], baselines[k], branchings[k]).size


@pytest.mark.thorough
def test_a_member_whose_own_kernel_fails_leaves_the_others_alone():
    class Shifted(jh.Kernel):
        shift: jax.Array

        def sample(self, key):
            return self.shift + jax.random.uniform(key)

    def count(key, shift):
        return jh.sample_counts(key, jh.Hawkes(20.0, 0.5, Shifted(shift)), [0.0, 5.0], start=jh.Empty())

    draw = quick_jit(jax.vmap(count))
    counts, sound = draw(keys(3), jnp.array([0.0, -0.5, 1.0])), draw(keys(3), jnp.array([0.0, 0.0, 1.0]))
    assert counts.status.code.tolist() == [0, Code.INVALID_DELAY, 0]
    np.testing.assert_array_equal(counts.values[::2], sound.values[::2])


@pytest.mark.thorough
def test_a_history_each_gives_the_paths_of_single_calls_and_an_explosive_member_is_refused():
    pasts = -2 * jax.random.uniform(KEY, (40, 12))
    branchings = jnp.linspace(0.2, 1.4, 40).at[3].set(40.0).at[30].set(3.0)

    def count(key, past, branching):
        return jh.sample_counts(key, one_type(1.0, branching), [0.0, 2.0], start=jh.History(past), max_events=1e6)

    counts = quick_jit(jax.vmap(count))(keys(40), pasts, branchings)
    assert np.flatnonzero(~counts.ok).tolist() == [3] and counts.status.code[3] == Code.MAX_EVENTS
    for k in (0, 17, 30, 39):
        assert counts.values[k] == count(keys(40)[k], pasts[k][::-1], branchings[k]).values
