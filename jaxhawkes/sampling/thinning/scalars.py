"""What a loop over single events needs, in forms that XLA compiles into one machine function."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import exp_in_parts, minus_log, threefry
from jaxhawkes.backend.lanes import pick
from jaxhawkes.backend.lockstep import is_lockstep, only_if, while_loop, write
from jaxhawkes.backend.native import unfused
from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.core.pytrees import STATIC, float_dtype
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.draws import Purpose, PurposeStream, own_uniform
from jaxhawkes.starts.state import add_exactly

_MOST_UNROLLED = 16
MOST_DRAWS = 2**31 - 2**24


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
        return Clock(*add_exactly(self.time, gap))

    def since(self, time: Array, error: Array) -> Array:
        return (self.time - time) + (self.error - error)


def positive_part(x: Array) -> Array:
    """NaN stays NaN. This is one instruction, where `maximum` is three."""
    return jnp.where(x < 0, 0, x)


def decay(sums: Array, decays: Array, gap: Array) -> Array:
    """sums · exp(-decays · gap). Each candidate waits for the last one's, and XLA's `exp` takes twice as long."""
    if gap.dtype != np.float64 or not on_cpu():
        return sums * jnp.exp(-decays * gap)
    power, rest = exp_in_parts(exponent := -decays * gap)
    return jnp.where(exponent < -708, 0, sums * power + sums * power * rest)


def entry(table: Array, index: Array) -> Array:
    """`table[index]`, with the index held in bounds."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


@unfused
def read(rows: Array, index: Array) -> Array:
    """`entry` of an array that is written later. Fused into its readers, it would make XLA copy the array."""
    return entry(rows, index)


def insert(rows: Array, size: Array, row: Array, precedes: Callable[[Array], Array]) -> tuple[Array, Array]:
    """`row` among the first `size` rows, ahead of all that it `precedes`; and how many had to move."""

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, place, other = state
        rows = write(rows, place, other)
        # Reading here, after the write, lets XLA update the rows in place.
        return rows, place - 1, read(rows, place - 2)

    rows, place, _ = while_loop(lambda s: (s[1] > 0) & precedes(s[2]), move, (rows, size, read(rows, size - 1)))
    return write(rows, place, row), size - place


def choose(shares: Array, uniform: Array, row: Array | None = None) -> Array:
    """An index, by the running shares of a vector or of one row of a matrix."""
    return pick(shares, () if row is None else (row[None],), uniform[None])[0]


def index_at_level(masses: Array, level: Array) -> Array:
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


class Use(IntEnum):
    """The remainder of the hash's second counter, which keeps the uses of one step apart."""

    BUFFER = 0
    MARK = 1
    DELAY = 2
    PAST = 3
    NETTING = 4


class DrawStream(Stream):
    """The further numbers that one step needs for one use, in a single lane."""

    step: Array
    use: int = dataclasses.field(metadata=STATIC)

    def _words(self, number: ArrayLike) -> Array:
        return unfused(threefry)(self.high, self.low, self.step, len(Use) * jnp.asarray(number) + int(self.use))

    def child(self, number: ArrayLike) -> PurposeStream:  # type: ignore[override]
        words = self._words(number)
        return PurposeStream(words[..., 0], words[..., 1], None, Purpose.KERNEL, range(0))

    def uniform(self, number: ArrayLike) -> Array:
        return unfused(own_uniform)(self._words(number))

    def exponential(self, number: ArrayLike) -> Array:
        return unfused(minus_log)(self.uniform(number))


class Draws(NamedTuple):
    uniforms: Array
    exponentials: Array
    """As many of each as the buffer is wide, all independent."""
    key: Array
    number: Array

    def stream(self, use: Use) -> DrawStream:
        return DrawStream(self.key[:1], self.key[1:], self.number, use)

    def again(self, attempt: Array) -> "Draws":
        """With other streams, for an attempt from 1 on."""
        stream = self.stream(Use.NETTING).child(1 + attempt)
        return self._replace(key=jnp.concatenate([stream.high, stream.low]))


class RandomBuffer(NamedTuple):
    """The random numbers of one path. Step n's depend on the key and n alone; hashing many at once saves time."""

    key: Array
    taken: Array
    uniforms: Array
    exponentials: Array
    """`[step, width]`, for the present block of steps."""

    @classmethod
    def of(cls, key: Array, width: int, steps: int = 16) -> Self:
        """`steps` is a power of two. More of them suit a long path, and are wasted on a short one."""
        block = jnp.zeros((steps, width), float_dtype())
        return cls(key, jnp.int32(0), block, block)

    def take(self) -> tuple[Self, Draws]:
        if is_lockstep():  # The lanes would each need a new block at another turn.
            own = self._rows(1)
            return self._replace(taken=self.taken + 1), Draws(own[0][0], own[1][0], self.key, self.taken)
        steps = len(self.uniforms)
        place, block = self.taken & (steps - 1), (self.uniforms, self.exponentials)
        uniforms, exponentials = only_if(place == 0, lambda _: self._rows(steps), block)
        draws = Draws(entry(uniforms, place), entry(exponentials, place), self.key, self.taken)
        return self._replace(taken=self.taken + 1, uniforms=uniforms, exponentials=exponentials), draws

    def _rows(self, steps: int) -> tuple[Array, Array]:
        """The uniforms and exponentials of the next steps."""
        width = self.uniforms.shape[1]
        kind, ahead, column = np.indices((2, steps, width), np.int32).reshape(3, -1)
        counters = (len(Use) * (kind * width + column) + int(Use.BUFFER)).astype(np.uint32)
        words = unfused(lambda: threefry(self.key[0], self.key[1], self.taken + ahead, counters))()
        uniforms, size = unfused(own_uniform)(words), steps * width
        return uniforms[:size].reshape(-1, width), unfused(minus_log)(uniforms[size:]).reshape(-1, width)


def key_of_the_past(key: Array) -> Array:
    """The past has its own numbers, so what follows it does not depend on how far back it had to look."""
    return unfused(threefry)(key[0], key[1], np.uint32(0), np.uint32(Use.PAST))
