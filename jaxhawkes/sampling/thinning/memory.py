"""What a walk asks of its memory of the past."""

from typing import NamedTuple, Protocol, Self

from jax import Array

from jaxhawkes.core.shapes import Scalar
from jaxhawkes.sampling.thinning.dice import Dice, Roll
from jaxhawkes.sampling.thinning.scalars import Clock
from jaxhawkes.sampling.thinning.tables import Tables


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
    def dice_width(tables: Tables) -> int: ...

    @classmethod
    def blank(cls, tables: Tables, room: int) -> Self:
        """Arrays of the right shapes, with room for so many events."""

    @property
    def code(self) -> Array: ...

    def at_start(self, tables: Tables, dice: Dice) -> tuple[Self, Dice]:
        """As it is at `tables.begin`, with any history."""

    def propose(self, tables: Tables, clock: Clock, roll: Roll) -> tuple[Self, Candidate]:
        """The next candidate after `clock`, judged."""

    def remember(
        self, tables: Tables, event: Candidate, impact: Scalar, now: Scalar | None, dice: Dice
    ) -> tuple[Self, Dice]:
        """With the event, if it is real. Events come in order; `now` is the present, unless that is their time."""
