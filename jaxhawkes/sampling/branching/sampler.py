"""The sampler of a linear model, which draws clusters."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.backend.options import for_the_engine, quick_to_compile
from jaxhawkes.backend.targets import Target, target_of, trace_for
from jaxhawkes.core.links import Links
from jaxhawkes.core.pytrees import evaluate_now, standard_promotion
from jaxhawkes.core.sparse import MOST_DENSE_TYPES
from jaxhawkes.core.status import Code, failure
from jaxhawkes.engine.recorders import Log, Logger, type_bits
from jaxhawkes.engine.sizing import FILL, SIZES, shape_for, size_class
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, at_greatest
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.sampling.branching import traced
from jaxhawkes.sampling.branching.jobs import Simulation, look_ahead
from jaxhawkes.sampling.branching.plans import Plan, pad_types, plan_of, run_plans, with_fault
from jaxhawkes.sampling.branching.shared_program import read_events
from jaxhawkes.sampling.limits import MOST_ENTRIES, check_limits, share_of_unresolved_delays
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.sampling.request import Request
from jaxhawkes.sampling.sampler import Expected, Members, Sampler
from jaxhawkes.starts import Ancestral, Empty, History, Start
from jaxhawkes.starts.base import check_stable_past
from jaxhawkes.starts.state import State

_MOST_UNOPTIMISED = 2**10
"""With larger tables than this, optimising the machine code that plans is worth its time."""
_ROOM_FOR_MEMBERS = 2**18


@dataclasses.dataclass(frozen=True)
class ClusterSampler(Sampler):
    cells: int
    """Of a path's immigrants."""

    knows_size = True
    path, counts = traced.path, traced.counts

    @staticmethod
    def stationary_refusal(model: Hawkes) -> str | None:
        try:
            Ancestral().check_against(model)
            check_stable_past(model, np.inf)
        except HawkesError as error:
            return str(error)
        return None

    @staticmethod
    def stability_radius(model: Hawkes) -> float:
        return radius_of(at_greatest(model)[0].branching)

    @staticmethod
    def check(request: Request) -> None:
        _check_types(request.model)
        request.start.diagnose(request.model)

    @classmethod
    def plan(cls, request: Request, n_paths: int, key: Array | None, genealogy: bool) -> Self:
        _check_types(request.model)
        given, kind, d, ahead = request, type(request.start), request.model.n_types, None
        if key is not None:  # Untraced calls share a program, which is compiled while the plan's is.
            d, ahead = size_class(d), partial(look_ahead, key, kind, genealogy)
            start = jax.tree.map(np.asarray, request.start.pad_types(d))
            request = request._replace(model=pad_types(request.model, d), start=start)
        largest = max(d * d, d * max(map(np.size, jax.tree.leaves(request.start)), default=0))
        planner = partial(_plan_small if largest <= _MOST_UNOPTIMISED else _plan_large, meanwhile=ahead)
        for tight in (False, True):
            # A close estimate is as costly to compile as all the rest, and is seldom needed.
            tables, codes, figures = evaluate_now(
                planner, request, np.float32(max(n_paths, 1)), tight, bool(ahead)
            )
            code, cells, loose = np.asarray(codes).tolist()
            if not loose:
                break

        events, work, unresolved = np.asarray(figures).tolist()
        limits, is_transient = (
            (float(request.max_events), float(request.max_work)),
            issubclass(kind, Empty | History | State),
        )
        if code in (Code.MAX_EVENTS, Code.MAX_WORK, Code.TOO_LONG):
            check_limits(events * n_paths, work * n_paths, *limits, is_transient)
        elif code == Code.UNSTABLE and given.model.branching_profile is not None:
            check_stable_past(given.model, given.closes)
        elif code != Code.OK:
            cls.check(given)  # It takes longer than planning, and names the value.
        if code != Code.OK:
            raise failure(code)
        if key is None and events > MOST_ENTRIES:
            tables = evaluate_now(with_fault, tables, np.int32(Code.TOO_LONG))
        children = _least_children(given.model) if is_transient else 0.0
        expected = Expected(events, work, unresolved, children, is_transient, is_transient and not tight)
        return cls(tables, kind, float(request.horizon), limits, tables.window.widths, expected, cells)

    def pieces(self, key: Array, paths: range, folded: bool, genealogy: bool) -> Iterator[Piece]:
        return Simulation(key, self, self.cells, genealogy, folded).pieces(paths.start, len(paths))

    @staticmethod
    def plan_member(request: Request) -> tuple[Plan, Array]:
        _check_types(request.model)
        plan, start_plan = plan_of(request, tight=True, shared=False)
        return plan, jnp.where(plan.code == Code.OK, start_plan.events, 0)

    @staticmethod
    def draw_members(members: Members, first: int, kind: type[Start], genealogy: bool) -> tuple[Piece, np.ndarray]:
        window, target = members.tables.window, target_of(next(iter(members.keys.devices())).platform)
        count = int(np.searchsorted(np.cumsum(members.events[first:]), FILL * _ROOM_FOR_MEMBERS, "right"))
        while count:
            span = np.array([first, count], np.int32)
            log, fault, *outcome = _draw_members(members.tables, members.keys, span, kind, genealogy, target)
            work, sizes, codes = (np.asarray(x)[:count].astype(np.int64) for x in outcome)
            if sizes.sum() <= _ROOM_FOR_MEMBERS and not np.asarray(fault):
                horizon = float(np.asarray(window.closes).max())
                events = read_events(log, sizes, type_bits(window.n_types), (0.0, horizon), target)
                return Piece(first, sizes, work, events, True), codes
            count //= 2
        return Piece(first, np.zeros(0, int), np.zeros(0, int), {}, True), np.zeros(0, int)


def _check_types(model: Hawkes) -> None:
    if model.n_types > MOST_DENSE_TYPES and not model.is_sparse:
        raise HawkesError(
            f"The model has {model.n_types} types; sampling takes at most {MOST_DENSE_TYPES} with a dense "
            "branching. Give it as jaxhawkes.Sparse(matrix)."
        )


def _least_children(model: Hawkes) -> float:
    matrix = model.branching.to_scipy() if isinstance(model.branching, Links) else np.asarray(model.branching)
    return float(matrix.sum(1).min())


@standard_promotion
def _plan(request: Request, n_paths: Array, tight: bool, shared: bool) -> tuple[Plan, Array, Array]:
    plan, start_plan = plan_of(request, tight, shared, n_paths)
    codes = jnp.stack([plan.code, plan.window.immigration.cells, jnp.asarray(start_plan.loose, jnp.int32)])
    unresolved = share_of_unresolved_delays(request.model, request.horizon)
    return plan, codes, jnp.stack([start_plan.events, start_plan.work, unresolved])


_plan_small = cached_jit(_plan, static_argnums=(2, 3), compiler_options=quick_to_compile)
_plan_large = cached_jit(_plan, static_argnums=(2, 3), compiler_options=for_the_engine)


@cached_jit(static_argnums=(3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def _draw_members(
    plans: Plan, keys: Array, span: Array, kind: type[Start], genealogy: bool, target: Target
) -> tuple[Log, Array, Array, Array, Array]:
    """The log, the loop's fault, and the work, sizes and codes of `span[1]` paths from `span[0]` on."""

    def draw() -> tuple[Log, Array, Array, Array, Array]:
        setting = jnp.minimum(span[0] + lane_numbers(len(keys)), len(keys) - 1)
        logger = Logger(_ROOM_FOR_MEMBERS, plans.window.n_types, genealogy, plans.window.widths)
        shape = shape_for(SIZES[target], len(keys), logger.room, None)
        run, work, counts, code = run_plans(kind, plans, keys[setting], setting, span[1], shape, logger)
        return run.space.records, run.fault, work, counts[:, 0], code

    return trace_for(target, draw)
