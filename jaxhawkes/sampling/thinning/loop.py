"""One loop that takes paths, one after another, from their start to the horizon. It can pause and go on."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lockstep import only_if, while_loop, write
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import float_dtype, standard_promotion
from jaxhawkes.core.shapes import ByPath, Keys, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.sampling.thinning.coupling import settle_past
from jaxhawkes.sampling.thinning.memory import DecayingSums, ListedEvents, Memory, remember_rows
from jaxhawkes.sampling.thinning.scalars import (
    MOST_DRAWS,
    Clock,
    RandomBuffer,
    choose,
    entry,
    key_of_the_past,
    read,
)
from jaxhawkes.sampling.thinning.tables import Field, Tables, Verdict

_FIRST_LOOK = 2.0**19
_ALARMS = 3
"""A path fails early if, at so many looks in a row, it has not slowed down and is on course to pass a limit."""
AnySink = TypeVar("AnySink", bound="Sink")

ROOMS = (2**16, 2**20, 2**24)
"""For the events that one path must hold at once. Each needs a program of its own."""
WORK_PER_CHUNK = 2**15
"""After so much work a path looks at its limits, and may pause."""


class Sink(Protocol):
    """Where the events go."""

    @property
    def columns(self) -> dict[str, Array]: ...

    def for_path(self, path: Array, setting: Array | None) -> Self: ...

    def with_event(self, time: Scalar, own_type: Array, mark: Scalar, real: Array) -> Self: ...


class EventLog(NamedTuple):
    """Columns of events. Every candidate is written, and the next overwrites one that was not real."""

    times: Array
    types: Array
    marks: Array | None
    filled: Array
    last: Array
    """The place of the events that do not fit."""
    stride: Array | None
    """If given, each path has so many places of its own. Otherwise it follows the one before it."""

    @classmethod
    def blank(cls, length: int, marked: bool, stride: int | None = None) -> Self:
        times, types = jnp.zeros(length, float_dtype()), jnp.zeros(length, jnp.int32)
        places = jnp.int32(0), jnp.int32(length - 1), None if stride is None else jnp.int32(stride)
        return cls(times, types, times if marked else None, *places)

    @property
    def columns(self) -> dict[str, Array]:
        return {"times": self.times, "types": self.types} | ({} if self.marks is None else {"marks": self.marks})

    def for_path(self, path: Array, setting: Array | None) -> Self:
        if self.stride is None:
            return self
        return self._replace(filled=path * self.stride, last=(path + 1) * self.stride - 1)

    def with_event(self, time: Scalar, own_type: Array, mark: Scalar, real: Array) -> Self:
        return self._replace(
            times=write(self.times, self.filled, time),
            types=write(self.types, self.filled, own_type),
            marks=None if self.marks is None else write(self.marks, self.filled, mark),
            filled=jnp.minimum(self.filled + real, self.last),
        )


class BinCounts(NamedTuple):
    counts: Array
    """`[path, bin, type]`, flat."""
    edges: Array
    """`[setting or 1, edge]`. All but the first are lowered by one step, so that a bin holds its left edge."""
    n_types: Array
    path: Array
    setting: Array

    @classmethod
    def blank(cls, n_paths: int, edges: Array, n_types: int) -> Self:
        lowered = jnp.nextafter(edges, 0).at[:, 0].set(edges[:, 0])
        counts = jnp.zeros(n_paths * (edges.shape[1] - 1) * n_types, jnp.int32)
        return cls(counts, lowered, jnp.int32(n_types), jnp.int32(0), jnp.int32(0))

    @property
    def columns(self) -> dict[str, Array]:
        return {"counts": self.counts}

    def for_path(self, path: Array, setting: Array | None) -> Self:
        return self._replace(path=path, setting=self.setting if setting is None else setting)

    def with_event(self, time: Scalar, own_type: Array, mark: Scalar, real: Array) -> Self:
        # The search has one more bin, for the times before the first edge.
        first, bins = entry(self.edges[:, 0], self.setting), self.edges.shape[1] - 1
        own_bin = jnp.maximum(choose(self.edges, time, self.setting) - 1, 0)
        place = (self.path * bins + own_bin) * self.n_types + own_type
        return self._replace(
            counts=write(self.counts, place, entry(self.counts, place) + (real & (time >= first)))
        )


class Pace(NamedTuple):
    """The last look at a path's pace, which holds it to its limits. The next comes when its work has doubled."""

    time: Scalar
    size: Scalar
    work: Scalar
    span: Scalar
    """The time since the look before."""
    alarms: Array

    @staticmethod
    def at(time: Scalar, work: Scalar) -> "Pace":
        return Pace(time, 0 * work, work, 0 * work, jnp.int32(0))

    def update(self, time: Scalar, size: Array, work: Scalar, tables: Tables) -> tuple["Pace", Array]:
        """The last look, and the code of a limit that the path has passed or is about to."""
        (max_events, max_work), size = tables.limits, size.astype(work.dtype)
        span = jnp.maximum(time - self.time, np.finfo(work.dtype).eps * abs(time))
        spans_left = (tables.horizon - time) / span
        # At a steady pace each span is twice the last. In an explosion they are alike, and each doubles the path.
        repeats = jnp.where(span < 1.2 * self.span, jnp.exp2(jnp.minimum(spans_left, 64)) - 1, spans_left)
        too_many, too_hard = (
            size + repeats * (size - self.size) > max_events,
            work + repeats * (work - self.work) > max_work,
        )
        alarms = jnp.where((span < 2.2 * self.span) & (too_many | too_hard), self.alarms + 1, 0)
        is_due = (work >= jnp.maximum(2 * self.work, _FIRST_LOOK)) & (time < tables.horizon)
        pace = jax.tree.map(
            lambda new, old: jnp.where(is_due, new, old), Pace(time, size, work, span, alarms), self
        )
        hopeless = pace.alarms >= _ALARMS
        return pace, first_failure(
            unless((size <= max_events) & ~(hopeless & too_many), Code.MAX_EVENTS),
            unless((work <= max_work) & ~hopeless, Code.MAX_WORK),
        )


class PathState(NamedTuple):
    """A path under way."""

    randoms: RandomBuffer
    clock: Clock
    memory: Memory
    size: Array
    work: Scalar
    pace: Pace
    code: Array
    done: Array

    @staticmethod
    def blank(tables: Tables, room: int) -> "PathState":
        """For tables with a first axis of settings."""
        tables = jax.tree.map(lambda x: x[0], tables)
        kind: type[Memory] = ListedEvents if tables.terms is None else DecayingSums
        zero, none = jnp.zeros_like(tables.horizon), jnp.int32(0)
        width = kind.draws_per_step(tables)
        # XLA vectorises the logarithms from 32 at a time.
        randoms = RandomBuffer.of(jnp.zeros(2, jnp.uint32), width, 32 if width == 1 else 16)
        memory, pace = kind.blank(tables, room), Pace.at(zero, zero)
        return PathState(randoms, Clock.at(zero), memory, none, zero, pace, none, jnp.asarray(True))


class BatchState(NamedTuple, Generic[AnySink]):
    """The paths of one call."""

    path: Array
    """The first that is not complete."""
    current: PathState
    sink: AnySink
    sizes: ByPath
    work: ByPath
    codes: ByPath
    spent: Scalar
    """The work of this call."""

    @staticmethod
    def of(n_paths: int, path: Array, current: PathState, sink: AnySink) -> "BatchState[AnySink]":
        whole, real = jnp.zeros(n_paths, jnp.int32), jnp.zeros(n_paths, current.work.dtype)
        return BatchState(path, current, sink, whole, real, whole, jnp.zeros_like(current.work))


def run_paths(
    batch: BatchState[AnySink],
    tables: Tables,
    keys: Keys,
    settings: ByPath | None,
    n_paths: Array,
    room: int,
    pauses: Callable[[BatchState[AnySink]], Array] = lambda _: jnp.asarray(False),
) -> BatchState[AnySink]:
    """The state when `n_paths` are complete, or it `pauses`. The tables have a first axis of settings, or of 1."""

    @standard_promotion
    def run(
        batch: BatchState[AnySink], tables: Tables, keys: Keys, settings: ByPath | None, n_paths: Array
    ) -> BatchState[AnySink]:
        shared = jax.tree.map(lambda x: x[0], tables)
        scratch = None if tables.coupling is None else jnp.zeros((room, len(Field)), tables.horizon.dtype)

        def run_chunk(state: tuple[BatchState[AnySink], Array | None]) -> tuple[BatchState[AnySink], Array | None]:
            batch, scratch = state
            setting = None if settings is None else entry(settings, batch.path)
            own = _tables_of(setting, tables, shared)
            current, sink, scratch = only_if(
                batch.current.done,
                lambda s: _start_path(
                    s[0], s[1].for_path(batch.path, setting), s[2], own, entry(keys, batch.path)
                ),
                (batch.current, batch.sink, scratch),
            )
            current, sink = _advance(current, sink, own)
            ledger = zip(
                (batch.sizes, batch.work, batch.codes), (current.size, current.work, current.code), strict=True
            )
            sizes, work, codes = (write(column, batch.path, value) for column, value in ledger)
            spent = batch.spent + current.work - jnp.where(batch.current.done, 0, batch.current.work)
            return BatchState(batch.path + current.done, current, sink, sizes, work, codes, spent), scratch

        return as_one_kernel(
            lambda: while_loop(lambda s: (s[0].path < n_paths) & ~pauses(s[0]), run_chunk, (batch, scratch))[0]
        )

    return per_platform(run, batch, batch, tables, keys, settings, n_paths)


def run_whole_path(
    key: Array, tables: Tables, setting: Array | None, sink: AnySink, room: int
) -> tuple[PathState, AnySink]:
    """One path to its end. The tables have a first axis of settings, or of 1."""
    own = _tables_of(setting, tables, jax.tree.map(lambda x: x[0], tables))
    scratch = None if tables.coupling is None else jnp.zeros((room, len(Field)), tables.horizon.dtype)
    current, sink, _ = _start_path(PathState.blank(tables, room), sink, scratch, own, key)
    return while_loop(lambda s: ~s[0].done, lambda s: _advance(*s, own), (current, sink))


def _tables_of(setting: Array | None, tables: Tables, shared: Tables) -> Tables:
    return jax.tree.map(
        lambda x, one: one if setting is None or len(x) == 1 else entry(x, setting), tables, shared
    )


def _start_path(
    current: PathState, sink: AnySink, scratch: Array | None, tables: Tables, key: Array
) -> tuple[PathState, AnySink, Array | None]:
    """The path at `tables.begin`. The events that a stationary start finds in the window go to the sink."""
    memory, randoms = current.memory.at_start(tables, current.randoms._replace(key=key, taken=jnp.int32(0)))
    size, work, code = jnp.int32(0), jnp.zeros_like(current.work), tables.code
    if scratch is not None:
        past, code = settle_past(tables, key_of_the_past(key), scratch)
        rows, work, known = past.rows, past.work, jnp.where(code == 0, past.size, 0)
        within = while_loop(
            lambda k: (k < known) & (read(rows, k)[Field.TIME] >= 0), lambda k: k + 1, jnp.int32(0)
        )

        def record(state: tuple[Array, AnySink, Array]) -> tuple[Array, AnySink, Array]:
            left, sink, size = state
            row = read(rows, left - 1)
            time, real = jnp.minimum(row[Field.TIME], tables.begin), row[Field.VERDICT] == Verdict.REAL
            return (
                left - 1,
                sink.with_event(time, row[Field.TYPE].astype(jnp.int32), row[Field.MARK], real),
                size + real,
            )

        _, sink, size = while_loop(lambda s: s[0] > 0, record, (within, sink, size))
        memory, randoms = remember_rows(memory, tables, rows, within * (tables.begin < tables.horizon), randoms)
        scratch = rows
    clock = Clock.at(jnp.where(tables.begin < tables.horizon, tables.begin, np.inf))
    return (
        PathState(randoms, clock, memory, size, work, Pace.at(tables.begin, work), code, jnp.asarray(False)),
        sink,
        scratch,
    )


class _StepState(NamedTuple, Generic[AnySink]):
    randoms: RandomBuffer
    clock: Clock
    memory: Memory
    sink: AnySink
    size: Array
    work: Array


def _advance(current: PathState, sink: AnySink, tables: Tables) -> tuple[PathState, AnySink]:
    """One chunk of work further."""

    def step(state: _StepState[AnySink]) -> _StepState[AnySink]:
        randoms, draws = state.randoms.take()
        memory, candidate = state.memory.propose(tables, state.clock, draws)
        time = candidate.clock.time
        if tables.checks_profile:
            time = jnp.where(tables.is_within_bound(time), time, np.nan)
            candidate = candidate._replace(clock=candidate.clock._replace(time=time))
        candidate = candidate._replace(real=candidate.real & (time <= tables.horizon))
        mark, impact = tables.mark(candidate.type, draws)
        memory, randoms = memory.remember(tables, candidate, impact, None, randoms)
        counts = candidate.real & (time >= 0)
        sink = state.sink.with_event(time, candidate.type, mark, counts)
        return _StepState(randoms, candidate.clock, memory, sink, state.size + counts, state.work + candidate.work)

    allowed = jnp.where(current.code == 0, WORK_PER_CHUNK, 0)
    randoms, clock, memory, sink, size, work = while_loop(
        lambda s: (s.clock.time <= tables.horizon) & (s.work < allowed) & (s.memory.code == 0),
        step,
        _StepState(current.randoms, current.clock, current.memory, sink, current.size, jnp.int32(0)),
    )
    work += current.work
    pace, outlook = current.pace.update(clock.time, size, work, tables)
    code = first_failure(
        current.code,
        memory.code,
        unless(~jnp.isnan(clock.time), tables.cause_of_nan),
        outlook,
        unless(randoms.taken < MOST_DRAWS, Code.TOO_LONG),
    )
    return PathState(
        randoms, clock, memory, size, work, pace, code, (code != 0) | (clock.time > tables.horizon)
    ), sink
