"""What laws of marks and profiles share: parameters by type, and a user's methods that see those of one."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.parameters import Mapper, Parametric
from jaxhawkes.core.pytrees import as_real, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import HawkesError


class Typewise(Parametric):
    """Each parameter broadcasts to `(d,)`, before any axes of its own."""

    def map_types(self, function: Mapper) -> Self:
        """Apply `function(parameter, shape of its axes after the type axis)` to the parameters of the types."""
        return self._map_parameters(function)

    def type_shape(self) -> tuple[int, ...]:
        """`()` if no parameter has a type axis, and otherwise `(d,)` or `(1,)`."""
        shapes: list[tuple[int, ...]] = []
        self.map_types(lambda x, tail: shapes.append(x.shape[: x.ndim - len(tail)]))
        return np.broadcast_shapes(*shapes)

    def with_type_axis(self) -> Self:
        """In the working precision, with a first axis of length d or 1 on every parameter."""
        return to_working_precision(self).map_types(lambda x, tail: x.reshape(-1, *tail))

    def for_types(self, types: Numbers) -> Self:
        """With the parameters of each of these types."""
        return self.with_type_axis().map_types(lambda x, _: x[0] if len(x) == 1 else x[types])

    def in_lanes(self, shape: tuple[int, ...]) -> Self:
        """With a flat first axis on every leaf, whose axes of types are broadcast to `shape`."""
        return self.map_types(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))

    def call_each(self, method: str, shape: tuple[int, ...], *arguments: Numbers) -> Array:
        """A user's method, for one set of parameters and one key or number in each entry of `shape`."""
        n, function = int(np.prod(shape)), standard_promotion(getattr(type(self), method))
        found = jax.vmap(function, axis_size=n)(self.in_lanes(shape), *(x.ravel() for x in arguments))
        if found.shape != (n,):
            raise HawkesError(
                f"{type(self).__name__}.{method} returned shape {found.shape[1:]}; it must return one number."
            )
        return as_real(f"the result of {method}", found).reshape(shape)
