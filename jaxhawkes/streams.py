"""Random streams: one Threefry key in every lane of an array.

The hash is the one behind `jax.random`, written out so that XLA vectorises it across lanes.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.pytrees import Record, float_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key0: Array, key1: Array, count0: Array, count1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), elementwise."""
    schedule = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = count0 + key0, count1 + key1
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << np.uint32(rotation)) | (x1 >> np.uint32(32 - rotation)))
        x0 = x0 + schedule[group % 3]
        x1 = x1 + schedule[(group + 1) % 3] + np.uint32(group)
    return x0, x1


class Stream(Record):
    """An array of independent sources of randomness.

    Draws are numbered: `uniform(0)`, `exponential(1)` and `child(2)` are independent, and the same number
    gives the same bits again. A number may be traced.
    """

    words: tuple[Array, ...]

    @classmethod
    def of_words(cls, high: Array, low: Array) -> Self:
        return cls((high, low))

    @classmethod
    def of_keys(cls, keys: Array) -> Self:
        """The streams of an array of typed Threefry keys."""
        data = jax.random.key_data(keys)
        return cls.of_words(data[..., 0], data[..., 1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.words[0].shape

    @property
    def anchor(self) -> Array:
        """An array of this shape, for `pytrees.while_loop`'s `like`."""
        return self.words[0]

    def halves(self) -> tuple[Array, Array]:
        return self.words[0], self.words[1]

    def keys(self) -> Array:
        """Typed keys for `jax.random`."""
        return jax.random.wrap_key_data(jnp.stack(self.halves(), -1), impl="threefry2x32")

    def child(self, number: ArrayLike, purpose: int = 0) -> Self:
        """An independent stream. Purpose 0 belongs to kernels; the engine keeps to the others."""
        count = jnp.asarray(number).astype(jnp.uint32)
        return self.of_words(*threefry(*self.halves(), jnp.uint32(purpose), count))

    def uniform(self, number: ArrayLike, purpose: int = 0) -> Array:
        """Uniform on (0, 1), never 0 or 1, and finest near 0."""
        high, low = self.child(number, purpose).halves()
        dtype = float_dtype()
        value = (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
        return jnp.minimum(value, 1 - np.finfo(dtype).epsneg)

    def exponential(self, number: ArrayLike, purpose: int = 0) -> Array:
        """Exponential with mean 1, never 0 or infinite."""
        return -jnp.log(self.uniform(number, purpose))

    def normal(self, number: ArrayLike) -> Array:
        """Standard normal."""
        return jax.scipy.special.ndtri(self.uniform(number))
