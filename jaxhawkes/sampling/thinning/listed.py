"""The memory of any other kernel: the events within reach, and the children that they have yet to bear.

Every real event bears children as it would without inhibition. With the immigrants, they are candidates at the
linear intensity, so thinning them needs a kernel's draws and its density, and no bound on it.
"""

from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.shapes import Lanes, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.sampling.thinning.dice import Dice, Roll
from jaxhawkes.sampling.thinning.effects import BLOCK, effects_on, summed_over
from jaxhawkes.sampling.thinning.memory import Candidate, Memory
from jaxhawkes.sampling.thinning.scalars import Clock, chosen, entry, inserted, only_if, read, write
from jaxhawkes.sampling.thinning.tables import Field, Tables, Verdict

AnyMemory = TypeVar("AnyMemory", bound=Memory)


def recalled(memory: AnyMemory, tables: Tables, rows: Array, size: Array, dice: Dice) -> tuple[AnyMemory, Dice]:
    """The memory at `tables.begin`, with the real events among the first rows of a list of `Field`s."""

    def recall(state: tuple[Array, AnyMemory, Dice]) -> tuple[Array, AnyMemory, Dice]:
        left, memory, dice = state
        row = read(rows, left - 1)
        real = (row[Field.VERDICT] == Verdict.REAL) & (row[Field.TIME] >= tables.begin - tables.reach)
        event = Candidate(Clock.at(row[Field.TIME]), row[Field.TYPE].astype(jnp.int32), real, jnp.int32(0))
        return left - 1, *memory.remember(tables, event, row[Field.IMPACT], tables.begin, dice)

    return while_loop(lambda s: s[0] > 0, recall, (size, memory, dice))[1:]


class Listed(NamedTuple):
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
    def dice_width(tables: Tables) -> int:
        return 2 if tables.profile is None else 3

    @classmethod
    def blank(cls, tables: Tables, room: int) -> Self:
        zero, clock = jnp.int32(0), Clock.at(jnp.zeros_like(tables.horizon))
        events, children = (jnp.zeros((room, width), clock.time.dtype) for width in (4, 3))
        return cls(events, zero, zero, children, zero, clock, zero)

    def at_start(self, tables: Tables, dice: Dice) -> tuple[Self, Dice]:
        (dice, roll), zero = dice.rolled(), jnp.int32(0)
        immigrant = Clock.at(tables.begin).later_by(roll.exponentials[0] / tables.immigrants)
        memory = self._replace(first=zero, end=zero, waiting=zero, immigrant=immigrant, code=zero)
        if tables.history is None:
            return memory, dice
        return recalled(memory, tables, tables.history, jnp.int32(len(tables.history)), dice)

    def propose(self, tables: Tables, clock: Clock, roll: Roll) -> tuple[Self, Candidate]:
        child = read(self.children, self.waiting - 1)
        is_child = (self.waiting > 0) & (self.immigrant.since(child[0], child[1]) > 0)
        clock = Clock(*(jnp.where(is_child, child[k], self.immigrant[k]) for k in range(2)))
        own_type = jnp.where(
            is_child, child[2].astype(jnp.int32), chosen(tables.immigrant_shares, roll.uniforms[0])
        )
        immigrant = self.immigrant.later_by(jnp.where(is_child, 0, roll.exponentials[0] / tables.immigrants))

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

        (up, down, _), pairs = summed_over(self.events, first, lambda _, number: number < self.end, terms)
        baseline = tables.baseline_at(own_type[None], clock.time, roll.uniforms[-1]).reshape(())
        real = roll.uniforms[1] * (entry(tables.baseline, own_type) + up) < baseline + up - down
        known = (up + down >= 0) | (clock.time > tables.horizon)
        memory = self._replace(first=first, waiting=self.waiting - is_child, immigrant=immigrant)
        return memory, Candidate(
            clock._replace(time=jnp.where(known, clock.time, np.nan)), own_type, real, 1 + pairs // 4
        )

    def remember(
        self, tables: Tables, event: Candidate, impact: Scalar, now: Scalar | None, dice: Dice
    ) -> tuple[Self, Dice]:
        room, offspring = len(self.events), tables.offspring

        def bear(state: tuple[Self, Dice, Scalar]) -> tuple[Self, Dice, Scalar]:
            memory, dice, row = state
            dice, roll = dice.rolled()
            row -= roll.exponentials[0]
            return only_if(row > 0, lambda memory: with_child(memory, roll), memory), dice, row

        def with_child(memory: Self, roll: Roll) -> Self:
            target = chosen(offspring.shares, roll.uniforms[0], event.type)
            delay = offspring.delay(event.type, target, roll)
            due = event.clock.later_by(delay)
            child = jnp.stack([*due, target.astype(delay.dtype)])

            def queued(memory: Self) -> Self:
                children, _ = inserted(memory.children, memory.waiting, child, lambda x: due.since(x[0], x[1]) > 0)
                return memory._replace(children=children, waiting=memory.waiting + 1)

            memory = only_if(
                (due.time <= tables.horizon) & (True if now is None else due.time > now), queued, memory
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
        return while_loop(lambda s: (s[2] > 0) & (s[0].code == 0), bear, (memory, dice, length))[:2]
