"""The default optimiser of `tune`: it has no learning rate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class SecantState(NamedTuple):
    low: Array
    high: Array
    """The minimum lies between these two."""
    position: Array
    gradient: Array
    """At the step before; NaN at first."""


def init(position: Any) -> SecantState:
    far, unknown = jnp.full_like(position, jnp.inf), jnp.full_like(position, jnp.nan)
    return SecantState(-far, far, unknown, unknown)


def update(gradient: Any, state: Any, params: Any, **_: Any) -> tuple[Array, SecantState]:
    """A step towards the minimum of a sum of unimodal functions, each of one coordinate.

    The gradient's signs bracket the minimum. The secant step is taken if it stays in the bracket; if not, the
    bracket is halved or, while it is still open, the distance from the origin is doubled.
    """
    low = jnp.where(gradient < 0, params, state.low)
    high = jnp.where(gradient > 0, params, state.high)
    secant = params - gradient * (params - state.position) / (gradient - state.gradient)
    target = jnp.where((low < secant) & (secant < high), secant, (low + high) / 2)
    longest = jnp.maximum(abs(params), 1)
    step = jnp.where(gradient == 0, 0, jnp.clip(target - params, -longest, longest))
    return step, SecantState(low, high, params, gradient)
