"""Ways of drawing that several families share. A lane's result never depends on another lane."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.streams import Stream

_NUMBERS_PER_ROUND = 4


class _Rejection(NamedTuple):
    number: Array
    pending: Array
    value: Array


def first_accepted(stream: Stream, propose: Callable[[Array], tuple[Array, Array]], valid: Array) -> Array:
    """Rejection sampling with no limit on the rounds; NaN in the lanes that are not `valid`.

    `propose(n)` returns a value and minus the log of its chance of acceptance. It may use the stream's
    numbers n to n + 2; the numbers 0 to 3 stay the caller's.
    """

    def attempt(state: _Rejection) -> _Rejection:
        value, penalty = propose(state.number)
        # A NaN penalty compares as false, so it ends the lane.
        rejected = stream.exponential(state.number + 3) < penalty
        return _Rejection(
            number=state.number + _NUMBERS_PER_ROUND,
            pending=state.pending & rejected,
            value=jnp.where(state.pending, jnp.where(jnp.isnan(penalty), jnp.nan, value), state.value),
        )

    initial = _Rejection(
        number=jnp.uint32(_NUMBERS_PER_ROUND),
        pending=jnp.broadcast_to(valid, stream.shape),
        value=jnp.full(stream.shape, jnp.nan, float_dtype()),
    )
    return while_loop(lambda state: state.pending.any(), attempt, initial).value


def truncated_exponential(uniform: Array, rate: Array, length: Array) -> Array:
    """A point with density ∝ exp(-rate · x) on [0, length], for rate ≥ 0."""
    y = jnp.maximum(rate * length, jnp.finfo(uniform.dtype).eps)
    gentle = length * (jnp.log1p(uniform * jnp.expm1(-y)) / -y)
    # A uniform is finest near 0, and this form spends that on the far tail.
    steep = -jnp.log(uniform + (1 - uniform) * jnp.exp(-y)) / rate
    return jnp.minimum(jnp.where(y < 1, gentle, steep), length)


def split(delay: Array, uniform: Array) -> tuple[Array, Array]:
    """The parts of a delay before and after a uniform instant in it.

    With `delay` drawn in proportion to its length, this is a straddling draw.
    """
    return delay * (1 - uniform), delay * uniform
