"""One loop that takes paths, one after another, from their start to the horizon. It can pause and go on."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import ByPath, Keys, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.sampling.thinning.coupling import settled_past
from jaxhawkes.sampling.thinning.decaying import Decaying
from jaxhawkes.sampling.thinning.dice import MOST_ROLLS, Dice, key_of_the_past
from jaxhawkes.sampling.thinning.listed import Listed, recalled
from jaxhawkes.sampling.thinning.memory import Memory
from jaxhawkes.sampling.thinning.scalars import Clock, entry, only_if, read, write
from jaxhawkes.sampling.thinning.sinks import Sink
from jaxhawkes.sampling.thinning.tables import Field, Tables, Verdict
from jaxhawkes.sampling.thinning.watch import Watch

AnySink = TypeVar("AnySink", bound=Sink)

LEG = 2**15
"""After so much work a walk looks at its limits, and may pause."""


class Walker(NamedTuple):
    """A path under way."""

    dice: Dice
    clock: Clock
    memory: Memory
    size: Array
    work: Scalar
    watch: Watch
    code: Array
    done: Array

    @staticmethod
    def blank(tables: Tables, room: int) -> "Walker":
        """For tables with a first axis of settings."""
        tables = jax.tree.map(lambda x: x[0], tables)
        kind: type[Memory] = Listed if tables.terms is None else Decaying
        zero, none = jnp.zeros_like(tables.horizon), jnp.int32(0)
        dice = Dice.of(jnp.zeros(2, jnp.uint32), kind.dice_width(tables))
        return Walker(
            dice,
            Clock.at(zero),
            kind.blank(tables, room),
            none,
            zero,
            Watch.at(zero, zero),
            none,
            jnp.asarray(True),
        )


class Tour(NamedTuple, Generic[AnySink]):
    """The paths of one call."""

    path: Array
    """The first that is not complete."""
    walker: Walker
    sink: AnySink
    sizes: ByPath
    work: ByPath
    codes: ByPath
    spent: Scalar
    """The work of this call."""

    @staticmethod
    def of(n_paths: int, path: Array, walker: Walker, sink: AnySink) -> "Tour[AnySink]":
        whole, real = jnp.zeros(n_paths, jnp.int32), jnp.zeros(n_paths, walker.work.dtype)
        return Tour(path, walker, sink, whole, real, whole, jnp.zeros_like(walker.work))


def walked(
    tour: Tour[AnySink],
    tables: Tables,
    keys: Keys,
    settings: ByPath | None,
    n_paths: Array,
    room: int,
    pauses: Callable[[Tour[AnySink]], Array] = lambda _: jnp.asarray(False),
) -> Tour[AnySink]:
    """The tour when `n_paths` are complete, or it `pauses`. The tables have a first axis of settings, or of 1."""

    @lenient
    def run(
        tour: Tour[AnySink], tables: Tables, keys: Keys, settings: ByPath | None, n_paths: Array
    ) -> Tour[AnySink]:
        shared = jax.tree.map(lambda x: x[0], tables)
        scratch = None if tables.coupling is None else jnp.zeros((room, len(Field)), tables.horizon.dtype)

        def leg(state: tuple[Tour[AnySink], Array | None]) -> tuple[Tour[AnySink], Array | None]:
            tour, scratch = state
            setting = None if settings is None else entry(settings, tour.path)
            own = jax.tree.map(
                lambda x, one: one if setting is None or len(x) == 1 else entry(x, setting), tables, shared
            )
            walker, sink, scratch = only_if(
                tour.walker.done,
                lambda s: _begun(s[0], s[1].for_path(tour.path, setting), s[2], own, entry(keys, tour.path)),
                (tour.walker, tour.sink, scratch),
            )
            walker, sink = _advanced(walker, sink, own)
            ledger = zip((tour.sizes, tour.work, tour.codes), (walker.size, walker.work, walker.code), strict=True)
            sizes, work, codes = (write(column, tour.path, value) for column, value in ledger)
            spent = tour.spent + walker.work - jnp.where(tour.walker.done, 0, tour.walker.work)
            return Tour(tour.path + walker.done, walker, sink, sizes, work, codes, spent), scratch

        return as_one_kernel(
            lambda: while_loop(lambda s: (s[0].path < n_paths) & ~pauses(s[0]), leg, (tour, scratch))[0]
        )

    return per_platform(run, tour, tour, tables, keys, settings, n_paths)


def _begun(
    walker: Walker, sink: AnySink, scratch: Array | None, tables: Tables, key: Array
) -> tuple[Walker, AnySink, Array | None]:
    """The walker at `tables.begin`. The events that a stationary start finds in the window go to the sink."""
    memory, dice = walker.memory.at_start(tables, walker.dice._replace(key=key, rolls=jnp.int32(0)))
    size, work, code = jnp.int32(0), jnp.zeros_like(walker.work), tables.code
    if scratch is not None:
        backlog, code = settled_past(tables, key_of_the_past(key), scratch)
        rows, work, known = backlog.rows, backlog.work, jnp.where(code == 0, backlog.size, 0)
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
        memory, dice = recalled(memory, tables, rows, within * (tables.begin < tables.horizon), dice)
        scratch = rows
    clock = Clock.at(jnp.where(tables.begin < tables.horizon, tables.begin, np.inf))
    return (
        Walker(dice, clock, memory, size, work, Watch.at(tables.begin, work), code, jnp.asarray(False)),
        sink,
        scratch,
    )


class _Stride(NamedTuple, Generic[AnySink]):
    dice: Dice
    clock: Clock
    memory: Memory
    sink: AnySink
    size: Array
    work: Array


def _advanced(walker: Walker, sink: AnySink, tables: Tables) -> tuple[Walker, AnySink]:
    """One leg further."""

    def step(state: _Stride[AnySink]) -> _Stride[AnySink]:
        dice, roll = state.dice.rolled()
        memory, candidate = state.memory.propose(tables, state.clock, roll)
        time = candidate.clock.time
        candidate = candidate._replace(real=candidate.real & (time <= tables.horizon))
        mark, impact = tables.mark(candidate.type, roll)
        memory, dice = memory.remember(tables, candidate, impact, None, dice)
        counts = candidate.real & (time >= 0)
        sink = state.sink.with_event(time, candidate.type, mark, counts)
        return _Stride(dice, candidate.clock, memory, sink, state.size + counts, state.work + candidate.work)

    allowed = jnp.where(walker.code == 0, LEG, 0)
    dice, clock, memory, sink, size, work = while_loop(
        lambda s: (s.clock.time <= tables.horizon) & (s.work < allowed) & (s.memory.code == 0),
        step,
        _Stride(walker.dice, walker.clock, walker.memory, sink, walker.size, jnp.int32(0)),
    )
    work += walker.work
    watch, outlook = walker.watch.updated(clock.time, size, work, tables)
    code = first_failure(
        walker.code,
        memory.code,
        unless(~jnp.isnan(clock.time), Code.INVALID_MODEL if tables.marks is None else Code.INVALID_MARK),
        outlook,
        unless(dice.rolls < MOST_ROLLS, Code.TOO_LONG),
    )
    return Walker(dice, clock, memory, size, work, watch, code, (code != 0) | (clock.time > tables.horizon)), sink
