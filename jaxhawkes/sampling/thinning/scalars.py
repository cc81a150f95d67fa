"""What a loop over single events needs, in forms that XLA compiles into one machine function."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import pick
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.native import unfused

T = TypeVar("T")

_MOST_UNROLLED = 8


class Clock(NamedTuple):
    """A time as the sum of two numbers, so that rounding does not build up along a path."""

    time: Array
    error: Array

    @staticmethod
    def at(time: Array) -> "Clock":
        return Clock(time, jnp.zeros_like(time))

    def later_by(self, gap: Array) -> "Clock":
        """By Knuth's sum of two numbers. An infinite gap leads to a finite time beyond any horizon."""
        gap = jnp.minimum(gap, np.finfo(gap.dtype).max / 4) + self.error
        time = self.time + gap
        taken = time - self.time
        return Clock(time, (self.time - (time - taken)) + (gap - taken))

    def since(self, time: Array, error: Array) -> Array:
        return (self.time - time) + (self.error - error)


def only_if(needed: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` or `state`, by a loop of one turn or none. A conditional would copy the state."""
    return while_loop(lambda s: s[0], lambda s: (jnp.asarray(False), change(s[1])), (needed, state))[1]


def entry(table: Array, index: Array) -> Array:
    """`table[index]`, with the index held in bounds."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


@unfused
def read(rows: Array, index: Array) -> Array:
    """`entry` of an array that is written later. Fused into its readers, it would make XLA copy the array."""
    return entry(rows, index)


def write(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row.astype(rows.dtype), index, 0, allow_negative_indices=False)


def inserted(rows: Array, size: Array, row: Array, precedes: Callable[[Array], Array]) -> tuple[Array, Array]:
    """`row` among the first `size` rows, ahead of all that it `precedes`; and how many had to move."""

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, place, other = state
        rows = write(rows, place, other)
        # Reading here, after the write, lets XLA update the rows in place.
        return rows, place - 1, read(rows, place - 2)

    rows, place, _ = while_loop(lambda s: (s[1] > 0) & precedes(s[2]), move, (rows, size, read(rows, size - 1)))
    return write(rows, place, row), size - place


def chosen(shares: Array, uniform: Array, row: Array | None = None) -> Array:
    """An index, by the running shares of a vector or of one row of a matrix."""
    return pick(shares, () if row is None else (row[None],), uniform[None])[0]


def covering(masses: Array, level: Array) -> Array:
    """The first index at which the running sum of `masses` passes `level`, or their number if it never does."""
    if len(masses) <= _MOST_UNROLLED:
        total, index = jnp.zeros_like(level), jnp.int32(0)
        for k in range(len(masses)):
            total += masses[k]
            index += total <= level
        return index
    return while_loop(
        lambda s: (s[0] < len(masses)) & (s[1] <= level),
        lambda s: (s[0] + 1, s[1] + entry(masses, s[0] + 1)),
        (jnp.int32(0), masses[0]),
    )[0]
