"""From a model, a window and a start to the engine's tables, and a run of the engine on them. All is traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.across import map_settings
from jaxhawkes.backend.choices import Choices, shares_and_totals
from jaxhawkes.backend.lanes import lane_numbers, lookup
from jaxhawkes.core.links import Links
from jaxhawkes.core.pytrees import float_dtype, standard_promotion
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.batch import Batch, Paths, Run, space_for, zeros_of
from jaxhawkes.engine.loop import run_batch
from jaxhawkes.engine.recorders import Recorder
from jaxhawkes.engine.sizing import Shape
from jaxhawkes.engine.tables import MOST_CELLS, Births, Immigration, Window
from jaxhawkes.model import Hawkes, at_greatest, is_valid, pair_kernel
from jaxhawkes.sampling.limits import MOST_ENTRIES
from jaxhawkes.sampling.request import Request
from jaxhawkes.starts import Start
from jaxhawkes.starts.base import PlanOptions, StartPlan

_MOST_PROPOSALS = 6e9


class Plan(NamedTuple):
    """All that the engine needs to draw paths of one setting: one model, horizon and start."""

    window: Window
    proposals: Array
    tables: object
    code: Array
    budget: Array
    """The limits on one path, added up."""


@standard_promotion
def plan_of(
    request: Request, tight: bool, shared: bool, n_paths: Array | int = 1, only_guards: bool = False
) -> tuple[Plan, StartPlan]:
    """The plan, which draws nothing unless its code is OK. The flags are those of `PlanOptions`."""
    model, horizon, start, _, _, max_events, max_work = request
    if model.is_sparse:  # XLA would take seconds to fold what it can compute from a million constant positions.
        model = model._replace(branching=jax.lax.optimization_barrier(model.branching))
    most = jnp.minimum(jnp.minimum(max_events, max_work) / n_paths, MOST_ENTRIES if only_guards else np.inf)
    constant, greatest = at_greatest(model, start.earliest, request.closes)
    factors = (
        None
        if greatest is None
        else model.branching_factors._replace(level=1 / jnp.where(greatest > 0, greatest, 1))
    )
    sums = (model.branching.sums or start.sums_for(constant)) if isinstance(model.branching, Links) else None
    start_plan = start.plan(
        constant, horizon, PlanOptions(tight, most, shared, only_guards, factors, greatest, sums)
    )
    window = _window(request._replace(model=constant), start_plan, shared)
    if factors is not None and (profile := factors.make_tables()) is not None:
        window = window._replace(births=Births(profile, factors.bound()))
    events, work = (jnp.where(jnp.isnan(x), jnp.inf, x) for x in (start_plan.events, start_plan.work))
    code = first_failure(
        unless(is_valid(model), Code.INVALID_MODEL),
        unless((horizon >= 0) & (horizon < np.inf), Code.INVALID_WINDOW),
        start_plan.code,
        unless(events <= max_events, Code.MAX_EVENTS),
        unless(work <= max_work, Code.MAX_WORK),
        unless((window.immigration.cells < MOST_CELLS) & (start_plan.proposals < _MOST_PROPOSALS), Code.TOO_LONG),
    )
    budget = jnp.asarray(max_events + max_work, horizon.dtype)
    plan = Plan(window, start_plan.proposals, start_plan.tables, jnp.int32(0), budget)
    return with_fault(plan, code), start_plan._replace(events=events, work=work)


def with_fault(plan: Plan, code: Array) -> Plan:
    """The plan with this fault too, if it is one."""
    code, immigration = first_failure(plan.code, code), plan.window.immigration
    immigration = immigration._replace(cells=jnp.where(code == 0, immigration.cells, 0))
    window = plan.window._replace(immigration=immigration)
    return plan._replace(window=window, proposals=jnp.where(code == 0, plan.proposals, 0), code=code)


def _window(request: Request, start_plan: StartPlan, shared: bool) -> Window:
    model, horizon = request.model, request.horizon
    kernel, children, parents, tilted = pair_kernel(model), model.branching, start_plan.parents, None
    if start_plan.tilted is not None:
        branching, tilted = start_plan.tilted
        children = jnp.concatenate([children, branching.reshape(-1, model.n_types)])
    elif shared and parents is None and not model.is_sparse:
        parents = jnp.zeros_like(children)
    rows = [children, *([] if parents is None else [parents]), model.baseline[None]]
    (shares, totals), with_parent = _stack_rows(rows), None
    if parents is not None:
        born = totals[children.shape[0] : -1]
        with_parent = born / jnp.where(born > 0, born + model.immigrants.bound(), 1)
    profile, immigrants = model.immigrants.make_tables(), totals[-1] * horizon
    if profile is not None:
        immigrants = jax.tree.map(lambda x: x[None], profile).mass_at(None, horizon[None])[0]
    return Window(
        shares=shares,
        children=totals[: children.shape[0]],
        with_parent=with_parent,
        kernel=kernel,
        envelope=kernel.make_envelope() if tilted is None and not model.is_sparse else None,
        tilted=tilted,
        marks=None if model.marks is None else model.marks.make_tables(),
        inherited=model.inherited_columns(),
        profile=profile,
        immigration=Immigration.of(immigrants, horizon if profile is None else immigrants),
        opens=request.opens,
        closes=request.closes,
    )


def _stack_rows(blocks: list[Array]) -> tuple[Array | Choices, Array]:
    """The table of all these rows, and their sums."""
    if not isinstance(blocks[0], Links):
        return shares_and_totals(jnp.concatenate(blocks))
    choices, totals = zip(*map(Choices.of, blocks), strict=True)
    return Choices.stack(choices), jnp.concatenate(totals)


def plans_of(settings: Plan | Request) -> Plan:
    """The plans of settings that have a first axis, for a sampler that counts a path's events in 32 bits."""
    if isinstance(settings, Plan):
        return settings

    def countable(request: Request) -> Plan:
        plan, start_plan = plan_of(request, tight=True, shared=False, only_guards=True)
        return with_fault(plan, unless(start_plan.events <= MOST_ENTRIES, Code.TOO_LONG))

    return map_settings(countable, settings)


class Drawn(NamedTuple):
    run: Run
    work: Array
    counts: Array
    """`[path, count]`, as the recorder defines them."""
    code: Array
    """For each path."""


@standard_promotion
def run_plans(
    kind: type[Start],
    plans: Plan,
    keys: Array,
    setting: Array | None,
    count: Array,
    shape: Shape,
    recorder: Recorder,
) -> Drawn:
    """Draw the first `count` paths whole, each within the limits, from plans with a first axis of settings."""
    paths = Paths(keys, count, jnp.int32(0), jnp.int32(MOST_CELLS))
    budget = plans.budget.max() * count
    batch = Batch(
        shape, paths, setting, plans.window, plans.proposals, (kind,), (plans.tables,), None, recorder, budget
    )
    countable = cells_of(plans, setting, count, len(keys)).sum() < 2 * MOST_CELLS
    batch = batch._replace(paths=paths._replace(n_paths=count * countable))
    settings = None if setting is None else max(len(x) for x in jax.tree.leaves(plans))
    run = run_batch(batch, zeros_of(space_for(shape, plans.window, recorder, settings)))
    ledger = run.space.ledger[: shape.paths * (1 + recorder.n_counts)].reshape(shape.paths, -1)
    unwrapped = countable & (ledger.min() >= 0) & (ledger[:, 1:].max() <= np.iinfo(np.int32).max)
    own = 0 if run.space.faults is None else lookup(run.space.faults[:-1], setting)
    code = first_failure(lookup(plans.code, setting), own, run.fault, unless(unwrapped, Code.TOO_LONG))
    return Drawn(run, ledger[:, 0], ledger[:, 1:].astype(jnp.int32), jnp.broadcast_to(code, (shape.paths,)))


def cells_of(plans: Plan, setting: Array | None, count: Array, n_paths: int) -> Array:
    """The cells of the first `count` paths, as floats: for each path, or for all if they have equally many."""
    cells = lookup(plans.window.immigration.cells, setting).astype(float)
    return jnp.where(lane_numbers(n_paths) < count, cells, 0) if cells.ndim else cells * count


def pad_types(model: Hawkes, n_types: int) -> Hawkes:
    """A concrete model with more types, which never have an event, in NumPy arrays and with no names or unit.

    The new types take the kernels, marks, profile and spread of type 0. Axes of length 1 stay so.
    """
    dtype, d = float_dtype(), model.n_types
    source = np.arange(n_types)
    source[d:] = 0

    def pad(parameter: Array, tail: tuple[int, ...], n_axes: int = 1) -> np.ndarray:
        values = np.asarray(parameter, dtype)
        values = values.reshape((1,) * (n_axes + len(tail) - values.ndim) + values.shape)
        for axis in range(n_axes):
            if 1 < values.shape[axis] < n_types:
                values = values.take(source, axis)
        return values

    def with_zeros(rates: Array) -> np.ndarray:
        padded = np.zeros((n_types,) * rates.ndim, dtype)
        padded[(slice(d),) * rates.ndim] = np.asarray(rates)
        return padded

    def pad_pairs(parameter: Array, tail: tuple[int, ...]) -> np.ndarray:
        return pad(parameter, tail, 2)

    inhibition = model.inhibition and model.inhibition._replace(
        weights=with_zeros(model.inhibition.weights),
        kernel=model.inhibition.kernel and model.inhibition.kernel.map_pairs(pad_pairs),
    )
    profile, branching_profile = (
        own and own.map_types(pad).map_shared(lambda x, _: np.asarray(x, dtype))
        for own in (model.profile, model.branching_profile)
    )
    return model.without_labels()._replace(
        baseline=with_zeros(model.baseline),
        branching=model.branching.pad_types(n_types)
        if isinstance(model.branching, Links)
        else with_zeros(model.branching),
        kernel=model.kernel.map_pairs(pad_pairs),
        marks=None if model.marks is None else model.marks.map_types(pad),
        profile=profile,
        branching_profile=branching_profile,
        inhibition=inhibition,
        space=model.space and jax.tree.map(lambda x: np.asarray(x, dtype), model.space).map_pairs(pad_pairs),
    )
