"""Small functions that several families need, accurate where the obvious formula cancels."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import float_dtype

_MOST_AT_ONCE = 2**13
"""More integrals than this take their nodes one after another, so that memory does not grow with the nodes."""


def by_precision(single: int, double: int) -> int:
    """How many terms or nodes the working precision needs."""
    return double if float_dtype() == np.float64 else single


def exp_excess(y: Array) -> Array:
    """exp(y) - 1 - y."""
    small = jnp.abs(y) < 0.5
    near = jnp.where(small, y, 0)
    series = jnp.zeros_like(y)
    for power in range(by_precision(9, 15), 1, -1):
        series = series * near + 1 / math.factorial(power)
    return jnp.where(small, series * near * near, jnp.exp(y) - 1 - y)


def short_of_infinity(t: Array) -> Array:
    """A delay that can be multiplied by a rate. Where it is cut, no light tail has any mass left."""
    return jnp.minimum(t, jnp.finfo(t.dtype).max ** 0.5)


def decay_integral(rate: Array, length: Array) -> Array:
    """∫ exp(-rate · x) dx over [0, length], for rate ≥ 0. One of `1 / rate` and `length` may be infinite."""
    y = rate * length
    small = y < jnp.finfo(y.dtype).eps ** 0.5
    near = jnp.where(small, y, 0)
    return jnp.where(small, length * (1 - near / 2), -jnp.expm1(-y) / jnp.where(small, 1, rate))


def gauss_legendre(function: Callable[[Array], Array], low: Array, high: Array, n_nodes: int) -> Array:
    """∫ function over [low, high], elementwise.

    The nodes may lie along a new first axis, so `function` broadcasts against arrays shaped like the limits.
    """
    width = high - low
    if width.size > _MOST_AT_ONCE:

        def add_node(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
            return total + rule[1] * function(low + width * rule[0]), None

        rule = tuple(jnp.asarray(x, width.dtype) for x in _unit_interval_rule(n_nodes))
        return width * jax.lax.scan(jax.checkpoint(add_node), jnp.zeros_like(width), rule)[0]
    nodes, weights = (_spread(x, width) for x in _unit_interval_rule(n_nodes))
    return width * (weights * function(low + width * nodes)).sum(0)


def _spread(values: np.ndarray, like: Array) -> Array:
    """`values` along a new first axis, written out for every element of `like`.

    On a CPU, jaxlib 0.10.2 gets a float32 sum of products wrong if a factor is broadcast along a last axis
    of 16,384 or more. A selection keeps it from seeing the broadcast.
    """
    return jnp.where(jnp.isnan(like), jnp.nan, values.astype(like.dtype).reshape((-1,) + (1,) * like.ndim))


def _unit_interval_rule(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (nodes + 1) / 2, weights / 2
