"""The last plan is kept, and nobody can tell but by the time."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.sampling.planning import make_plan
from tests.drawing import asymmetric

KEY = jax.random.key(0)


def plan(model=None, horizon=1.0, start=None, max_events=1e9, n_paths=1):
    model, start = model or asymmetric(), start or jh.Ancestral()
    return make_plan(model, as_duration("horizon", horizon), start, max_events, 1e9, n_paths, KEY).admit(n_paths)


def test_equal_values_share_a_plan():
    assert plan() is plan()


@pytest.mark.parametrize(
    "change",
    [
        lambda: {"horizon": 2.0},
        lambda: {"model": asymmetric()._replace(branching=asymmetric().branching.T)},
        lambda: {"model": asymmetric(jh.Exponential(2 * asymmetric().kernel.decay))},
        lambda: {"start": jh.Empty()},
    ],
    ids=["horizon", "branching", "kernel", "start"],
)
def test_other_values_have_another(change):
    assert plan().expected.work != plan(**change()).expected.work


def test_another_precision_has_another():
    model = jax.tree.map(np.asarray, asymmetric())
    assert plan(model).tables.proposals.dtype == np.float32
    with jax.enable_x64(True):
        assert plan(model).tables.proposals.dtype == np.float64


def test_a_numpy_parameter_that_is_changed_in_place_is_noticed():
    model = jax.tree.map(np.array, asymmetric())
    events = float(plan(model).expected.events)
    model.baseline[:] *= 2
    assert plan(model).expected.events == pytest.approx(2 * events)
    model.baseline[0] = -1
    with pytest.raises(jh.HawkesError, match=r"baseline\[0\] is -1"):
        plan(model)


def test_the_limits_hold_at_every_call():
    plan()
    with pytest.raises(jh.HawkesError, match="max_events"):
        plan(max_events=1)
    plan(max_events=100)
    with pytest.raises(jh.HawkesError, match="max_events"):
        plan(max_events=100, n_paths=1000)


def test_every_call_warns_at_the_callers_line():
    for _ in range(2):
        with pytest.warns(UserWarning, match="jax_enable_x64") as caught:
            plan(horizon=1e6)
        assert caught[0].filename == __file__


def test_a_plan_outlives_the_arrays_of_its_model():
    model = asymmetric()
    kept = plan(model, horizon=3.0)
    for leaf in jax.tree.leaves(model):
        leaf.delete()  # As donating them would.
    assert plan(horizon=3.0) is kept
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(kept.tables))


@pytest.mark.thorough
def test_a_plan_that_was_tuned_during_a_trace_holds_no_tracer():
    model = jh.Hawkes(1.0, np.full((9, 9), 0.05), jh.Exponential(1.0))
    traced = jax.jit(lambda x: x + plan(model, start=jh.Tilted()).expected.work)(jnp.zeros(()))
    assert traced == plan(model, start=jh.Tilted()).expected.work > 0


@pytest.mark.thorough
def test_a_run_whose_children_nearly_all_fall_beyond_the_horizon_is_called_slow():
    model, start = jh.Hawkes(0.011, 119.0, jh.PowerLaw(1.001, 0.0167)), jh.History([-1.0])
    with jax.enable_x64(True), warnings.catch_warnings(action="error"):
        plan(model, 730.0, start, n_paths=100)
        with pytest.warns(UserWarning, match="draws 119 children.*taper"):
            plan(model, 730.0, start, n_paths=10_000)
