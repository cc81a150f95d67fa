"""Walking along a row: the points of a Poisson process of rate 1 on a stretch of given length.

What is left of a row, of length x, is held as the odds eˣ - 1 that it has another point. The next point then
needs a uniform and no logarithm, and a very short row keeps its small chance.
"""

import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.bits import expm1

_LONG = 32
"""A longer row is halved before it is walked, so that one event's children can fill many lanes."""
_BEYOND_ALL_ODDS = 2.0**48
"""A long row is held as its length times this."""
_ENDLESS = 2.0**64
"""No run gets to the end of such a row: a hit or the limit on work stops it. Infinity could not be halved."""


def whole_row(length: Array) -> Array:
    return jnp.where(length > _LONG, jnp.minimum(length, _ENDLESS) * _BEYOND_ALL_ODDS, expm1(length))


def is_long(rest: Array) -> Array:
    return rest > _BEYOND_ALL_ODDS


def half_length(rest: Array) -> Array:
    """Of a long row."""
    return rest * (0.5 / _BEYOND_ALL_ODDS)


def beyond_next_point(rest: Array, uniform: Array) -> Array:
    """What is left after a gap of -log(1 - uniform): positive if the point exists. A long row stays whole."""
    return jnp.where(is_long(rest), rest, rest - uniform * (1 + rest))
