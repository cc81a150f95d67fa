"""The sampler of a model with inhibition. On the host it draws any number of paths from one kept program."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import to_cpu, usable_cores
from jaxhawkes.backend.options import for_the_engine, quick_to_compile
from jaxhawkes.core.columns import rows_of
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.status import Code, explain, failure
from jaxhawkes.engine.draws import folded_keys, key_words
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Gamma, Histogram, Kernel, Mixture, PowerLaw
from jaxhawkes.kernels.histogram import TiltedHistogram
from jaxhawkes.likelihood.inhibited.signed import signed_models
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes, at_greatest
from jaxhawkes.moments.progeny import geometric_sum_on_host
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.sampling.limits import limit_passed, share_of_unresolved_delays
from jaxhawkes.sampling.pieces import MOST_THREADS, Piece, in_parallel
from jaxhawkes.sampling.request import Request
from jaxhawkes.sampling.sampler import PATHS_THAT_SHOW_THE_PACE, Expected, Members, Sampler
from jaxhawkes.sampling.thinning import traced
from jaxhawkes.sampling.thinning.loop import ROOMS, WORK_PER_CHUNK, BatchState, EventLog, PathState, run_paths
from jaxhawkes.sampling.thinning.tables import NETTED_FROM, Tables, can_net, dominating, net_branching, tables_of
from jaxhawkes.starts import Ancestral, History, Start
from jaxhawkes.starts.state import State

_PATHS = 2**12
_EVENTS = 2**16
_WORK = 2**22
"""A call pauses after so many paths or events, or so much work, so that progress shows and Ctrl-C is heard."""
_BURN_IN = "Use `start=Empty()` with a `burn_in` of many times the longest delays; it is not exactly stationary."


@dataclasses.dataclass(frozen=True)
class ThinningSampler(Sampler):
    branching: np.ndarray
    """Of the process that dominates."""
    rooms: tuple[int, ...] = ROOMS

    knows_size = False
    path, counts = traced.path, traced.counts

    @staticmethod
    def stationary_refusal(model: Hawkes) -> str | None:
        """Of a traced model it sees only the kinds of kernel."""
        known = is_concrete(model)
        model = jax.tree.map(np.asarray, model) if known else model
        for signed in signed_models(model):
            if slow := _slow_kernel(signed.kernel, np.asarray(signed.branching != 0) if known else None):
                return (
                    "With inhibition, a stationary start needs kernels that fade exponentially or end, "
                    f"and {slow}. {_BURN_IN}"
                )
        if known and (radius := ThinningSampler.stability_radius(model)) >= 1:
            return (
                f"The net excitation has spectral radius {radius:.7g}, and a stationary start needs less than 1. "
                f"Inhibition elsewhere may still hold the model down. {_BURN_IN}"
            )
        return None

    @staticmethod
    def stability_radius(model: Hawkes) -> float:
        return radius_of(_dominating_branching(model))

    @staticmethod
    def check(request: Request) -> None:
        if not isinstance(request.start, Ancestral):
            request.start.diagnose(request.model)
        elif refusal := ThinningSampler.stationary_refusal(request.model):
            raise HawkesError(refusal)

    @classmethod
    def plan(cls, request: Request, n_paths: int, key: Array | None, genealogy: bool) -> Self:
        cls.check(request)
        model, horizon = request.model, float(request.horizon)
        tables, figures = evaluate_now(_plan, request._replace(model=model.without_labels()), _may_net(model))
        tables = tables if key is None else to_cpu(tables)
        if code := int(np.asarray(tables.code)[0]):
            raise failure(code)
        if tables.coupling is not None:
            back, rate = -np.asarray(tables.coupling.first_floor)[0], np.asarray(tables.immigrants)[0]
            if not back * rate < ROOMS[-1]:
                raise failure(
                    Code.MAX_PENDING,
                    "The kernels fade so slowly beside the gaps between events that the stationary start has to "
                    f"look back a time of {back:.3g}, over {back * rate:.3g} events or more; it can hold "
                    f"{ROOMS[-1]:,}. {_BURN_IN}",
                )
        (unresolved, earlier), branching = np.asarray(figures).tolist(), _dominating_branching(model)
        limits = float(request.max_events), float(request.max_work)
        # The whole clusters of the dominating process bound the events.
        sizes, events = geometric_sum_on_host(branching, np.ones(model.n_types)), np.inf
        if np.isfinite(sizes).all():
            events = float(horizon * np.asarray(tables.baseline)[0] @ sizes + earlier * (sizes.max() - 1))
        if not (is_loose := events * n_paths <= limits[0]):
            events = _events_in_pilot(tables, n_paths, isinstance(request.start, History | State))
        widths, expected = {} if model.marks is None else {"marks": 1}, Expected(events, 0.0, unresolved)
        return cls(
            tables, type(request.start), horizon, limits, widths, expected._replace(is_loose=is_loose), branching
        )

    def pieces(self, key: Array, paths: range, folded: bool, genealogy: bool) -> Iterator[Piece]:
        job, few, events, work = partial(self._job, key, folded), PATHS_THAT_SHOW_THE_PACE, 1, 1
        for piece in job(paths.start, len(paths[:few])):
            events, work = events + len(piece.times), work + int(piece.work.sum())
            yield piece
        count = int(np.clip(few * min(0.9 * _EVENTS / events, _WORK / work), 1, _PATHS))
        jobs = (job(first, min(count, paths.stop - first)) for first in paths[few::count])
        # A job of a thread is held whole, so very long paths take their turns.
        if len(paths) <= few + count or events > 16 * _EVENTS * few or usable_cores() == 1:
            yield from chain.from_iterable(jobs)
        else:
            yield from in_parallel((partial(list, own) for own in jobs), min(usable_cores(), MOST_THREADS))

    @staticmethod
    def plan_member(request: Request) -> tuple[Tables, Array]:
        ThinningSampler.check(request)
        return tables_of(request), jnp.zeros(())

    @staticmethod
    def draw_members(members: Members, first: int, kind: type[Start], genealogy: bool) -> tuple[Piece, np.ndarray]:
        tables, keys = to_cpu(members[:2])
        span, settings = np.array([first, len(members.events)], np.int32), np.arange(len(keys), dtype=np.int32)
        batch = _go_on(tables, keys, span, _blank(tables, ROOMS[0]), ROOMS[0], settings)
        codes = np.asarray(batch.codes)[first : int(np.asarray(batch.path))]
        # The path that is under way, or that needs more room, is left to the next call.
        codes = codes[: np.append(codes == Code.MAX_PENDING, True).argmax()]
        sizes, work = (
            np.asarray(x)[first : first + len(codes)].astype(np.int64) for x in (batch.sizes, batch.work)
        )
        log = {name: np.asarray(column)[: sizes.sum()] for name, column in batch.sink.columns.items()}
        return Piece(first, sizes, work, log, True), codes

    def _job(self, key: Array, folded: bool, first: int, count: int) -> Iterator[Piece]:
        """A path that outgrows its room is drawn again from its key, and goes on where it had got to."""
        if not count:
            return
        keys, path, given = np.asarray(evaluate_now(_keys, key, np.uint32(first), np.bool_(folded))), 0, 0
        for room in self.rooms:
            # Of the path under way, `drawn` events came from this room, and `given` have been passed on.
            current, drawn, code = evaluate_now(_blank, self.tables, room), 0, int(Code.OK)
            while path < count and not code:
                batch = evaluate_now(_go_on, self.tables, keys, np.array([path, count], np.int32), current, room)
                current, code = batch.current, int(np.asarray(batch.current.code))
                end, sizes = int(np.asarray(batch.path)) - bool(code), np.asarray(batch.sizes).astype(np.int64)
                log = {name: np.asarray(column) for name, column in batch.sink.columns.items()}
                place = 0
                if end > path:
                    place, own = int(sizes[path:end].sum()) - drawn, sizes[path:end].copy()
                    own[0] -= given
                    work = np.asarray(batch.work)[path:end].astype(np.int64)
                    yield Piece(first + path, own, work, rows_of(log, slice(given - drawn, place)), True)
                    path, drawn, given = end, 0, 0
                if path < count and not code:
                    if (size := int(sizes[path])) > given:
                        events = rows_of(log, slice(place + given - drawn, place + size - drawn))
                        yield Piece(first + path, np.array([size - given]), np.zeros(1, np.int64), events, False)
                    drawn, given = size, max(given, size)
            if not code:
                return
            if code != Code.MAX_PENDING:
                break
        text = limit_passed(Code(code), self.limits) if code in (Code.MAX_EVENTS, Code.MAX_WORK) else explain(code)
        if code == Code.MAX_PENDING:
            text = f"A path has to hold more than {self.rooms[-1]:,} events at once."
        raise failure(code, text + self.advice(Code(code)))

    def advice(self, code: Code) -> str:
        text = ""
        if code in (Code.MAX_WORK, Code.MAX_PENDING) and self.tables.coupling is not None:
            text += (
                f" The stationary start is slow to settle if inhibition is strong and events are dense. {_BURN_IN}"
            )
        may_be_explosion = code in (Code.MAX_EVENTS, Code.MAX_WORK, Code.MAX_PENDING, Code.INVALID_MODEL)
        if may_be_explosion and (radius := radius_of(self.branching)) >= 1:
            text += f" The model may explode: its net excitation has spectral radius {radius:.4g}."
        return text


def _dominating_branching(model: Hawkes) -> np.ndarray:
    if _may_net(model):
        return np.array(evaluate_now(_net_branching, to_working_precision(model.without_labels())))
    return np.array(evaluate_now(dominating, jax.tree.map(np.asarray, model)).branching)


def _may_net(model: Hawkes) -> bool:
    """The tables decide, in their own precision."""
    return can_net(model) and radius_of(at_greatest(model)[0].branching) > NETTED_FROM - 0.01


@cached_jit(compiler_options=quick_to_compile)
def _net_branching(model: Hawkes) -> Array:
    return net_branching(model)[0]


def _events_in_pilot(tables: Tables, n_paths: int, has_history: bool) -> float:
    """The mean events of a path, from one call of the program for a sixteenth of the run.

    It has a key of its own, so that whether a run is admitted does not depend on that run's events.
    """
    count = np.clip(n_paths // 16, PATHS_THAT_SHOW_THE_PACE, _PATHS)
    keys = np.stack([np.full(_PATHS, 2**32 - 1), np.arange(_PATHS)], 1).astype(np.uint32)
    tables = tables._replace(limits=np.asarray(tables.limits) * np.inf)
    first = evaluate_now(_blank, tables, ROOMS[0])
    batch = evaluate_now(_go_on, tables, keys, np.array([0, count], np.int32), first, ROOMS[0])
    done, sizes = int(np.asarray(batch.path)) - bool(np.asarray(batch.current.code)), np.asarray(batch.sizes)
    if done or not sizes[0]:
        return float(sizes[:done].sum() / max(done, 1))
    time, horizon = float(np.asarray(batch.current.clock.time)), float(np.asarray(tables.horizon)[0])
    # The first events after a history may be a burst, which says nothing of the rest.
    is_steady = 0 < time < horizon and not has_history
    return float(sizes[0]) * (horizon / time if is_steady else 1)


def _slow_kernel(kernel: Kernel, used: np.ndarray | None) -> str | None:
    """What is wrong with a kernel, at the pairs that are `used` if those are known."""
    if is_exponential(kernel) or type(kernel) in (Gamma, Histogram, TiltedHistogram):
        return None
    if type(kernel) is Mixture:
        for k, part in enumerate(kernel.kernels):
            # A traced weight may be 0. If it is not, the draw fails through its code.
            if used is not None and (slow := _slow_kernel(part, used & (np.asarray(kernel.weights)[..., k] != 0))):
                return slow
        return None
    if used is not None and not used.any():
        return None
    if type(kernel) is not PowerLaw:
        return f"nothing is known of the tail of {type(kernel).__name__}"
    if kernel.is_untapered or (used is not None and (used & np.isinf(np.asarray(kernel.taper))).any()):
        return "a PowerLaw does so only with a finite taper"
    return None


@cached_jit(static_argnums=1, compiler_options=quick_to_compile)
@standard_promotion
def _plan(request: Request, may_net: bool) -> tuple[Tables, Array]:
    """The tables; and the share of delays that rounding loses, and the sum of a history's impacts."""
    model, horizon, start = request[:3]
    parts = (signed._replace(branching=abs(signed.branching)) for signed in signed_models(model))
    unresolved = jnp.stack([share_of_unresolved_delays(part, horizon) for part in parts]).max()
    earlier = start.events_for(model)[0].impacts.sum() if isinstance(start, History) else 0 * horizon
    if isinstance(start, State):  # Its children count as two earlier events each, which bounds their clusters.
        earlier = 2 * start.children_within(model, horizon).sum()
    return jax.tree.map(lambda x: x[None], tables_of(request, may_net)), jnp.stack([unresolved, earlier])


@cached_jit(static_argnums=1, compiler_options=quick_to_compile)
def _blank(tables: Tables, room: int) -> PathState:
    return PathState.blank(tables, room)


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _keys(key: Array, first: Array, folded: Array) -> Array:
    return jnp.where(
        folded, key_words(folded_keys(key, first + jnp.arange(_PATHS, dtype=jnp.uint32))), key_words(key)
    )


@cached_jit(static_argnums=4, compiler_options=for_the_engine)
@standard_promotion
def _go_on(
    tables: Tables, keys: Array, paths: Array, current: PathState, room: int, settings: Array | None = None
) -> BatchState[EventLog]:
    """From path `paths[0]` towards `paths[1]`. The log has room for a start and a chunk beyond the pause.

    Unless the paths have `settings` of their own, it also pauses at a failure.
    """
    log = EventLog.blank(
        _EVENTS + WORK_PER_CHUNK + (0 if tables.coupling is None else room) + 1, tables.marks is not None
    )

    def pauses(batch: BatchState[EventLog]) -> Array:
        failed = batch.current.code != 0 if settings is None else batch.current.code == Code.MAX_PENDING
        return (batch.sink.filled >= _EVENTS) | (batch.spent >= _WORK) | failed

    return run_paths(
        BatchState.of(len(keys), paths[0], current, log), tables, keys, settings, paths[1], room, pauses
    )
