"""Random streams: one Threefry key in every lane of an array.

The hash is the one behind `jax.random`, written out so that XLA vectorises it across lanes.
"""

from enum import IntEnum
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend.native import unfused
from jaxhawkes.core.pytrees import Record, float_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ARTANH = (
    *(2.0, 0.6666666666666735, 0.3999999999940942, 0.2857142874366239),
    *(0.22222198432149784, 0.1818357216161805, 0.15313837699209373, 0.14798198605116586),
)
"""2 artanh(s) / s in powers of s², within 2⁻⁵⁸ for |s| < 0.1716: the coefficients of Sun's fdlibm."""


class Purpose(IntEnum):
    """The first word of the hash's counter, which keeps the uses of one stream apart."""

    KERNEL = 0
    IMMIGRANTS = 1
    START = 2
    NEXT = 3
    CHILDREN = 4
    CHOICE = 5
    ANCESTORS = 6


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


@unfused
def _hashed_pairs(key0: Array, key1: Array, count0: Any, count1: Any) -> Array:
    """`threefry` with its words side by side.

    XLA hashes anew for each array that it writes, and for one 64-bit word on half as many lanes at a time.
    """
    return jnp.stack(threefry(key0, key1, count0, count1), -1)


@unfused
def _words(pairs: Array) -> tuple[Array, Array]:
    # Fused with a reshaping, these slices would not be vectorised.
    return pairs[:, 0], pairs[:, 1]


@unfused
def _minus_log(x: Array) -> Array:
    """-log x for a normal x > 0. In float64 XLA calls the C library for each element, five times as slowly."""
    if x.dtype != np.float64:
        return -jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(np.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    # log m = 2 artanh s, for m between √½ and √2. Estrin's scheme keeps the chain of products short.
    s = (mantissa - 1) / (mantissa + 1)
    terms: list[Any] = list(_ARTANH)
    power = s * s
    while len(terms) > 1:
        terms, power = [a + power * b for a, b in zip(terms[::2], terms[1::2], strict=True)], power * power
    return exponent.astype(jnp.int32) * -np.log(2) - s * terms[0]


@unfused
def _minus_log_of_rest(x: Array) -> Array:
    return -jnp.log1p(-x)


class Stream(Record):
    """An array of independent sources of randomness.

    Draws are numbered: `uniform(0)`, `exponential(1)` and `child(2)` are independent, and the same number
    gives the same bits again. A number may be traced.
    """

    high: Array
    low: Array

    @classmethod
    def of_keys(cls, keys: Array) -> Self:
        """The streams of an array of typed keys."""
        data = jax.random.key_data(keys)
        high, low = data[..., 0], data[..., -1]
        if data.shape[-1] > 2:
            high, low = threefry(high, data[..., 1], data[..., 2], low)
        return cls(high, low)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def anchor(self) -> Array:
        """An array of this shape, for `pytrees.while_loop`'s `like`."""
        return self.high

    def keys(self) -> Array:
        """Typed keys for `jax.random`."""
        return jax.random.wrap_key_data(jnp.stack([self.high, self.low], -1), impl="threefry2x32")

    def child(self, number: ArrayLike, purpose: ArrayLike = Purpose.KERNEL) -> Self:
        """An independent stream."""
        counts = (jnp.asarray(count).astype(jnp.uint32) for count in (purpose, number))
        pairs = _hashed_pairs(self.high, self.low, *counts)
        return type(self)(pairs[..., 0], pairs[..., 1])

    def children(self, *purposes: Purpose) -> Self:
        """`child(0, purpose)` of a block for each purpose, one after another in a single block."""
        pairs = _hashed_pairs(self.high, self.low, np.array(purposes, np.uint32)[:, None], np.uint32(0))
        return type(self)(*_words(pairs.reshape(-1, 2)))

    def own_uniform(self) -> Array:
        """The stream's own bits as a uniform on (0, 1): a draw that is independent of the numbered ones."""
        dtype = float_dtype()
        value = (self.high.astype(dtype) + (self.low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
        return jnp.minimum(value, 1 - np.finfo(dtype).epsneg)

    def own_gap(self) -> Array:
        """`own_uniform` as an exponential that is finest near 0, so that rare points keep their chance."""
        uniform = self.own_uniform()
        return _minus_log(uniform) if uniform.dtype == np.float64 else _minus_log_of_rest(uniform)

    def uniform(self, number: ArrayLike, purpose: int = Purpose.KERNEL) -> Array:
        """Uniform on (0, 1), never 0 or 1, and finest near 0."""
        return self.child(number, purpose).own_uniform()

    def exponential(self, number: ArrayLike, purpose: int = Purpose.KERNEL) -> Array:
        """Exponential with mean 1, never 0 or infinite."""
        return _minus_log(self.uniform(number, purpose))

    def normal(self, number: ArrayLike) -> Array:
        """Standard normal."""
        return jax.scipy.special.ndtri(self.uniform(number))
