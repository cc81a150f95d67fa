"""A function of time that is a line on each of some stretches."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Stretches(NamedTuple):
    """Lines between `edges`, which enclose 0. Each is given at its point nearest to 0, where time is finest."""

    edges: Array
    level: Array
    slope: Array

    @property
    def anchor(self) -> Array:
        return jnp.clip(0, self.edges[:-1], self.edges[1:])

    def masses(self, add_up: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The integrals from 0 to each edge and to each anchor."""
        ahead, behind = self.edges[1:] - self.anchor, self.anchor - self.edges[:-1]
        forward = add_up(area(self.level, self.slope, ahead))
        backward = add_up(area(self.level, -self.slope, behind)[..., ::-1])[..., ::-1]
        zero = jnp.zeros_like(forward[..., :1])
        forward, backward = jnp.concatenate([zero, forward], -1), jnp.concatenate([backward, zero], -1)
        return forward - backward, forward[..., :-1] - backward[..., 1:]


def height(level: Array, slope: Array, offset: Array) -> Array:
    height = level + slope * offset
    # Unlike `maximum`, this keeps the whole derivative at a factor of 0.
    return jnp.where(height < 0, 0, height)


def area(level: Array, slope: Array, offset: Array) -> Array:
    return offset * height(level, slope, offset / 2)


def within_period(value: Array, first: Array, period: Array) -> tuple[Array, Array]:
    """The whole periods by which `value` is past `first`, and `value` without them."""
    cycles = jnp.floor((value - first) / period)
    # The quotient may round up to a whole number, or fall just short of one.
    rest = value - cycles * period
    cycles += jnp.where(rest < first, -1, jnp.where(rest >= first + period, 1, 0))
    return cycles, jnp.clip(value - cycles * period, first, first + period)


def stretches_between(edges: Array, left: Array, right: Array) -> Stretches:
    widths = jnp.diff(edges)
    slope = (right - left) / jnp.where(widths > 0, widths, 1)
    level = jnp.where(edges[1:] <= 0, right, height(left, slope, jnp.maximum(-edges[:-1], 0)))
    return Stretches(edges, level, slope)
