"""What earlier events add to an intensity and take from it, pair by pair, for any kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.core.shapes import ByPair, Lanes
from jaxhawkes.engine.tables import in_lanes
from jaxhawkes.kernels import Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.kernels.weights import added_up, normalised
from jaxhawkes.likelihood.terms import Part, exponential_terms, is_exponential

BLOCK = 8
"""Earlier events are taken so many at a time."""


class _Terms(NamedTuple):
    heights: Array
    decays: Array

    def density(self, age: Lanes) -> Lanes:
        return jnp.maximum(added_up(self.heights * jnp.exp(-self.decays * age[:, None])), 0)


class _Steps(NamedTuple):
    heights: Array
    edges: Array

    def density(self, age: Lanes) -> Lanes:
        inside = (age[:, None] >= self.edges[..., :-1]) & (age[:, None] < self.edges[..., 1:])
        return added_up(jnp.where(inside, self.heights, 0))


class _Shape(NamedTuple):
    kernel: Kernel
    log_area: Array

    def density(self, age: Lanes) -> Lanes:
        return jnp.exp(self.kernel.log_shape_at(age) - self.log_area)


class Effect(NamedTuple):
    weights: ByPair
    """Of either sign."""
    law: _Terms | _Steps | _Shape | Kernel
    """The built-in kernels come in forms that find no normaliser again, and reduce no floats."""

    @staticmethod
    def of(part: Part) -> "Effect":
        weights, kernel = part
        if is_exponential(kernel):
            masses, decays = exponential_terms(Part(jnp.ones((1, 1), weights.dtype), kernel))
            return Effect(weights, _Terms(masses * decays, decays))
        if type(kernel) is Histogram:
            return Effect(weights, _Steps(normalised(kernel.weights) / jnp.diff(kernel.edges), kernel.edges))
        if type(kernel) in (Gamma, PowerLaw):
            return Effect(weights, _Shape(kernel, kernel.find_log_area()))
        return Effect(weights, kernel)


def effects_on(effects: list[Effect], target: Array, sources: Lanes, ages: Lanes) -> tuple[Lanes, Lanes]:
    """What events of unit impact add, and what they take away. Both are finite, even where a density is not."""
    limits = np.finfo(ages.dtype)
    ages, up, down = jnp.maximum(ages, 2 * limits.tiny), jnp.zeros_like(ages), jnp.zeros_like(ages)
    for weights, law in in_lanes(effects, sources.astype(jnp.int32), jnp.broadcast_to(target, sources.shape)):
        height = stored(weights * jnp.minimum(law.density(ages), limits.max**0.75))
        # A NaN stays one, unless the pair is unused.
        up, down = up + jnp.where(weights > 0, height, 0), down - jnp.where(weights < 0, height, 0)
    return up, down


def summed_over(
    rows: Array, first: Array, more: Callable[[Array, Array], Array], terms: Callable[[Array, Lanes], Array]
) -> tuple[Array, Array]:
    """Σ `terms(block, numbers)[sum, lane]` over the blocks of a ring of rows; and how many rows were visited.

    It begins with the block that holds row `first`, and goes on while `more(last block, next number)`.
    """
    begin = first & -BLOCK

    @unfused
    def block_at(rows: Array, number: Array) -> Array:
        return lax.dynamic_slice_in_dim(rows, number & (len(rows) - 1), BLOCK, allow_negative_indices=False).T

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, number, sums = state
        block = block_at(rows, number)
        sums += terms(block, number + np.arange(BLOCK, dtype=np.int32))
        return more(block, number + BLOCK), number + BLOCK, sums

    _, end, sums = while_loop(lambda s: s[0], add, (jnp.asarray(True), begin, jnp.zeros((3, BLOCK), rows.dtype)))
    return added_up(sums), end - begin
