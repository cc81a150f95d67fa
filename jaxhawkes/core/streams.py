"""Random streams: one Threefry key in every lane of an array."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.pytrees import Record, float_dtype


def uniform_of(high: Array, low: Array) -> Array:
    """64 bits as a uniform on (0, 1), never 0 or 1, and finest near 0."""
    dtype = float_dtype()
    value = (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
    return jnp.minimum(value, 1 - np.finfo(dtype).epsneg)


class Stream(Record):
    """An array of independent sources of randomness.

    Draws are numbered: `uniform(0)`, `exponential(1)` and `child(2)` are independent, and the same number
    gives the same bits again. A number may be traced.
    """

    high: Array
    low: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    def keys(self) -> Array:
        """Typed keys for `jax.random`."""
        return jax.random.wrap_key_data(jnp.stack([self.high, self.low], -1), impl="threefry2x32")

    def child(self, number: ArrayLike) -> Self:
        """An independent stream: `jax.random.fold_in` in every lane."""
        high, low, number = jnp.broadcast_arrays(self.high, self.low, jnp.asarray(number).astype(jnp.uint32))
        keys = jax.vmap(jax.random.fold_in)(Stream(high.ravel(), low.ravel()).keys(), number.ravel())
        words = jax.random.key_data(keys).reshape(*high.shape, 2)
        return self._replace(high=words[..., 0], low=words[..., 1])

    def own_uniform(self) -> Array:
        """The stream's own bits as a uniform: a draw that is independent of the numbered ones."""
        return uniform_of(self.high, self.low)

    def uniform(self, number: ArrayLike) -> Array:
        """Uniform on (0, 1), never 0 or 1, and finest near 0."""
        return self.child(number).own_uniform()

    def exponential(self, number: ArrayLike) -> Array:
        """Exponential with mean 1, never 0 or infinite."""
        return -jnp.log(self.uniform(number))
