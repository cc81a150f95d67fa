"""The random numbers of one path. Roll n depends on the key and n alone; hashing many at once only saves time."""

import dataclasses
from enum import IntEnum
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import hashed, minus_log
from jaxhawkes.backend.native import unfused
from jaxhawkes.core.pytrees import STATIC, float_dtype
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.draws import Purpose, PurposeStream, own_uniform
from jaxhawkes.sampling.thinning.scalars import entry, only_if

MOST_ROLLS = 2**31 - 2**24
_AT_ONCE = 16


class Use(IntEnum):
    """The remainder of the hash's second counter, which keeps the uses of one roll apart."""

    ROLL = 0
    MARK = 1
    DELAY = 2
    PAST = 3


class RollStream(Stream):
    """The further numbers that one roll needs for one use, in a single lane."""

    roll: Array
    use: int = dataclasses.field(metadata=STATIC)

    def _words(self, number: ArrayLike) -> Array:
        return unfused(hashed)(self.high, self.low, self.roll, len(Use) * jnp.asarray(number) + int(self.use))

    def child(self, number: ArrayLike) -> PurposeStream:  # type: ignore[override]
        words = self._words(number)
        return PurposeStream(words[..., 0], words[..., 1], None, Purpose.KERNEL, range(0))

    def uniform(self, number: ArrayLike) -> Array:
        return unfused(own_uniform)(self._words(number))

    def exponential(self, number: ArrayLike) -> Array:
        return unfused(minus_log)(self.uniform(number))


class Roll(NamedTuple):
    uniforms: Array
    exponentials: Array
    """As many of each as the dice are wide, all independent."""
    key: Array
    number: Array

    def stream(self, use: Use) -> RollStream:
        return RollStream(self.key[:1], self.key[1:], self.number, use)


class Dice(NamedTuple):
    key: Array
    rolls: Array
    uniforms: Array
    exponentials: Array
    """`[roll, width]`, for the present block of rolls."""

    @classmethod
    def of(cls, key: Array, width: int) -> Self:
        block = jnp.zeros((_AT_ONCE, width), float_dtype())
        return cls(key, jnp.int32(0), block, block)

    def rolled(self) -> tuple[Self, Roll]:
        place = self.rolls & (_AT_ONCE - 1)
        uniforms, exponentials = only_if(place == 0, lambda _: self._block(), (self.uniforms, self.exponentials))
        roll = Roll(entry(uniforms, place), entry(exponentials, place), self.key, self.rolls)
        return self._replace(rolls=self.rolls + 1, uniforms=uniforms, exponentials=exponentials), roll

    def _block(self) -> tuple[Array, Array]:
        size, shape = self.uniforms.size, self.uniforms.shape
        counters = len(Use) * np.arange(2 * size, dtype=np.uint32) + np.uint32(Use.ROLL)
        uniforms = unfused(own_uniform)(unfused(hashed)(self.key[0], self.key[1], self.rolls, counters))
        return uniforms[:size].reshape(shape), unfused(minus_log)(uniforms[size:]).reshape(shape)


def key_of_the_past(key: Array) -> Array:
    """The past has its own dice, so what follows it does not depend on how far back it had to look."""
    return unfused(hashed)(key[0], key[1], np.uint32(0), np.uint32(Use.PAST))
