"""What a path remembers of its past: decaying sums for exponential kernels, and a list of events for others."""

from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.backend.lockstep import only_if, while_loop, write
from jaxhawkes.backend.native import stored
from jaxhawkes.core.shapes import ByType, Lanes, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.kernels.weights import added_up
from jaxhawkes.sampling.thinning.effects import BLOCK, effects_on, sum_over
from jaxhawkes.sampling.thinning.scalars import (
    Clock,
    Draws,
    RandomBuffer,
    choose,
    decay,
    entry,
    index_at_level,
    insert,
    positive_part,
    read,
)
from jaxhawkes.sampling.thinning.tables import Field, Tables, Verdict

_SUMS_FOR_A_UNIT_OF_WORK = 32
AnyMemory = TypeVar("AnyMemory", bound="Memory")


class Candidate(NamedTuple):
    """A point of a process whose intensity is at least the model's."""

    clock: Clock
    """NaN if the intensity was not a number."""
    type: Array
    real: Array
    work: Array


class Memory(Protocol):
    """A pytree that holds all that the past can still do."""

    @staticmethod
    def draws_per_step(tables: Tables) -> int: ...

    @classmethod
    def blank(cls, tables: Tables, room: int) -> Self:
        """Arrays of the right shapes, with room for so many events."""

    @property
    def code(self) -> Array: ...

    def at_start(self, tables: Tables, randoms: RandomBuffer) -> tuple[Self, RandomBuffer]:
        """As it is at `tables.begin`, with any history."""

    def propose(self, tables: Tables, clock: Clock, draws: Draws) -> tuple[Self, Candidate]:
        """The next candidate after `clock`, and whether it is real."""

    def remember(
        self, tables: Tables, event: Candidate, impact: Scalar, now: Scalar | None, randoms: RandomBuffer
    ) -> tuple[Self, RandomBuffer]:
        """With the event, if it is real. Events come in order; `now` is the present, unless that is their time."""


def by_target(sums: Array) -> ByType:
    """Sums `[..., source or 1, target, term]`, added up for each target."""
    return added_up(jnp.moveaxis(added_up(sums), -2, -1))


def in_row(sums: Array, source: Array, jumps: Array) -> Array:
    """`sums` with one event's `jumps[..., target, term]` added. Sources that share their decays share a row."""
    rows, jumps = sums.shape[-3], jumps[..., None, :, :]
    return sums + (jumps if rows == 1 else jnp.where(np.arange(rows)[:, None, None] == source, jumps, 0))


def work_of(sums: Array) -> int:
    return 1 + sums.size // _SUMS_FOR_A_UNIT_OF_WORK


class DecayingSums(NamedTuple):
    """One sum for each decay. Thinning is Ogata's."""

    sums: Array
    """`[source or 1, target, term]`: what each adds to the intensity now, of either sign."""

    @staticmethod
    def draws_per_step(tables: Tables) -> int:
        return 1 + tables.varies

    @classmethod
    def blank(cls, tables: Tables, room: int) -> Self:
        assert tables.history is not None
        return cls(jnp.zeros_like(tables.history))

    @property
    def code(self) -> Array:
        return jnp.int32(Code.OK)

    def at_start(self, tables: Tables, randoms: RandomBuffer) -> tuple[Self, RandomBuffer]:
        assert tables.history is not None
        return self._replace(sums=tables.history), randoms

    def propose(self, tables: Tables, clock: Clock, draws: Draws) -> tuple[Self, Candidate]:
        assert tables.terms is not None
        d = len(tables.baseline)
        # Until the next event each sum only moves towards 0.
        ceiling = added_up(tables.baseline + tables.at_most(by_target(positive_part(self.sums)), lane_numbers(d)))
        mass, calm = draws.exponentials[0], added_up(tables.baseline)
        # While nothing excites, this branch lets a CPU draw the next gap before it has judged this candidate.
        gap = stored(
            lax.cond(
                ceiling <= calm, lambda: mass / calm, lambda: jnp.where(ceiling < np.inf, mass / ceiling, np.nan)
            )
        )
        clock, sums = clock.later_by(gap), decay(self.sums, tables.terms.decays, gap)
        baseline = tables.baseline_at(lane_numbers(d), clock.time, draws.uniforms[-1])
        excitation = tables.excitation(by_target(sums), lane_numbers(d), clock.time, draws.uniforms[-1])
        own_type = stored(index_at_level(positive_part(baseline + excitation), draws.uniforms[0] * ceiling))
        return self._replace(sums=sums), Candidate(
            clock, jnp.minimum(own_type, d - 1), own_type < d, jnp.int32(work_of(sums))
        )

    def remember(
        self, tables: Tables, event: Candidate, impact: Scalar, now: Scalar | None, randoms: RandomBuffer
    ) -> tuple[Self, RandomBuffer]:
        assert tables.terms is not None
        up, down, decays = tables.terms
        jumps = jnp.where(event.real, impact, 0) * (entry(up, event.type) - entry(down, event.type))
        if now is not None:
            jumps *= jnp.exp(entry(decays, event.type) * (event.clock.time - now))
        return self._replace(sums=in_row(self.sums, event.type, jumps)), randoms


def remember_rows(
    memory: AnyMemory, tables: Tables, rows: Array, size: Array, randoms: RandomBuffer
) -> tuple[AnyMemory, RandomBuffer]:
    """The memory at `tables.begin`, with the real events among the first rows of a list of `Field`s."""

    def recall(state: tuple[Array, AnyMemory, RandomBuffer]) -> tuple[Array, AnyMemory, RandomBuffer]:
        left, memory, randoms = state
        row = read(rows, left - 1)
        real = (row[Field.VERDICT] == Verdict.REAL) & (row[Field.TIME] >= tables.begin - tables.reach)
        event = Candidate(Clock.at(row[Field.TIME]), row[Field.TYPE].astype(jnp.int32), real, jnp.int32(0))
        return left - 1, *memory.remember(tables, event, row[Field.IMPACT], tables.begin, randoms)

    return while_loop(lambda s: s[0] > 0, recall, (size, memory, randoms))[1:]


class ListedEvents(NamedTuple):
    """The events within reach, and the children that they have yet to bear.

    Every real event bears children as it would without inhibition. With the immigrants, they are candidates at the
    linear intensity, so thinning them needs a kernel's draws and its density, and no bound on it.
    """

    events: Array
    """A ring of rows: the two parts of the time, the type and the impact."""
    first: Array
    end: Array
    """The numbers of the events in the ring, counted from the path's first."""
    children: Array
    """Rows of the two parts of the time and the type, from the latest to the next."""
    waiting: Array
    immigrant: Clock
    code: Array

    @staticmethod
    def draws_per_step(tables: Tables) -> int:
        return 2 + tables.varies

    @classmethod
    def blank(cls, tables: Tables, room: int) -> Self:
        zero, clock = jnp.int32(0), Clock.at(jnp.zeros_like(tables.horizon))
        events, children = (jnp.zeros((room, width), clock.time.dtype) for width in (4, 3))
        return cls(events, zero, zero, children, zero, clock, zero)

    def at_start(self, tables: Tables, randoms: RandomBuffer) -> tuple[Self, RandomBuffer]:
        (randoms, draws), zero = randoms.take(), jnp.int32(0)
        immigrant = Clock.at(tables.begin).later_by(draws.exponentials[0] / tables.immigrants)
        memory = self._replace(first=zero, end=zero, waiting=zero, immigrant=immigrant, code=zero)
        if tables.history is None:
            return memory, randoms
        return remember_rows(memory, tables, tables.history, jnp.int32(len(tables.history)), randoms)

    def propose(self, tables: Tables, clock: Clock, draws: Draws) -> tuple[Self, Candidate]:
        child = read(self.children, self.waiting - 1)
        is_child = (self.waiting > 0) & (self.immigrant.since(child[0], child[1]) > 0)
        clock = Clock(*(jnp.where(is_child, child[k], self.immigrant[k]) for k in range(2)))
        own_type = jnp.where(
            is_child, child[2].astype(jnp.int32), choose(tables.immigrant_shares, draws.uniforms[0])
        )
        immigrant = self.immigrant.later_by(jnp.where(is_child, 0, draws.exponentials[0] / tables.immigrants))

        def is_forgotten(first: Array) -> Array:
            oldest = read(self.events, first & (len(self.events) - 1))
            return (first < self.end) & (clock.since(oldest[0], oldest[1]) > tables.reach)

        first = while_loop(is_forgotten, lambda first: first + 1, self.first)

        def terms(block: Array, numbers: Lanes) -> Array:
            assert tables.effects is not None
            up, down = effects_on(tables.effects, own_type, block[2], clock.since(block[0], block[1]))
            return jnp.where(
                (numbers >= first) & (numbers < self.end), block[3] * jnp.stack([up, down, 0 * up]), 0
            )

        (up, down, _), pairs = sum_over(self.events, first, lambda _, number: number < self.end, terms)
        baseline = tables.baseline_at(own_type[None], clock.time, draws.uniforms[-1]).reshape(())
        net = tables.excitation(up - down, own_type, clock.time, draws.uniforms[-1])
        real = (
            draws.uniforms[1] * (entry(tables.baseline, own_type) + tables.at_most(up, own_type)) < baseline + net
        )
        known = (up + down >= 0) | (clock.time > tables.horizon)
        memory = self._replace(first=first, waiting=self.waiting - is_child, immigrant=immigrant)
        return memory, Candidate(
            clock._replace(time=jnp.where(known, clock.time, np.nan)), own_type, real, 1 + pairs // 4
        )

    def remember(
        self, tables: Tables, event: Candidate, impact: Scalar, now: Scalar | None, randoms: RandomBuffer
    ) -> tuple[Self, RandomBuffer]:
        room, offspring = len(self.events), tables.offspring

        def draw_child(state: tuple[Self, RandomBuffer, Scalar]) -> tuple[Self, RandomBuffer, Scalar]:
            memory, randoms, row = state
            randoms, draws = randoms.take()
            row -= draws.exponentials[0]
            return only_if(row > 0, lambda memory: with_child(memory, draws), memory), randoms, row

        def with_child(memory: Self, draws: Draws) -> Self:
            target = choose(offspring.shares, draws.uniforms[0], event.type)
            delay = offspring.delay(event.type, target, draws)
            due = event.clock.later_by(delay)
            child = jnp.stack([*due, target.astype(delay.dtype)])

            def enqueue(memory: Self) -> Self:
                children, _ = insert(memory.children, memory.waiting, child, lambda x: due.since(x[0], x[1]) > 0)
                return memory._replace(children=children, waiting=memory.waiting + 1)

            memory = only_if(
                (due.time <= tables.horizon) & (True if now is None else due.time > now), enqueue, memory
            )
            faults = unless(delay >= 0, Code.INVALID_DELAY), unless(memory.waiting < room, Code.MAX_PENDING)
            return memory._replace(code=first_failure(memory.code, *faults))

        # A row that is not real is overwritten by the next.
        row = jnp.stack([*event.clock, event.type.astype(impact.dtype), impact])
        end = self.end + event.real
        faults = (
            unless(~event.real | (impact >= 0), Code.INVALID_MARK),
            unless(end - self.first < room - BLOCK, Code.MAX_PENDING),
        )
        memory = self._replace(
            events=write(self.events, self.end & (room - 1), row), end=end, code=first_failure(self.code, *faults)
        )
        length = jnp.where(event.real, impact * entry(offspring.means, event.type), 0)
        return while_loop(lambda s: (s[2] > 0) & (s[0].code == 0), draw_child, (memory, randoms, length))[:2]
