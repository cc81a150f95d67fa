"""What earlier events add to an intensity and take from it, pair by pair, for any kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lockstep import while_loop
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.core.shapes import ByPair, Lanes, Scalar
from jaxhawkes.engine.tables import in_lanes
from jaxhawkes.kernels import Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.kernels.weights import added_up, normalised
from jaxhawkes.likelihood.terms import Part, exponential_terms, is_exponential

BLOCK = 8
"""Earlier events are taken so many at a time."""
_CELLS_IN_AN_OCTAVE, _OCTAVES = 16, 32
"""Below the reach. Cells of 4% add about 0.03 to the branching of a neuron that pauses and then bursts."""


class _Terms(NamedTuple):
    heights: Array
    decays: Array

    def density(self, age: Lanes) -> Lanes:
        return jnp.maximum(added_up(self.heights * jnp.exp(-self.decays * age[:, None])), 0)

    def bounds(self, begin: Lanes, end: Lanes) -> tuple[Lanes, Lanes]:
        """On the density between these ages: from below, and from above."""
        ends = [self.heights * jnp.exp(-self.decays * age[:, None]) for age in (begin, end)]
        return jnp.maximum(added_up(jnp.minimum(*ends)), 0), added_up(jnp.maximum(*ends))


class _Steps(NamedTuple):
    heights: Array
    edges: Array

    def density(self, age: Lanes) -> Lanes:
        inside = (age[:, None] >= self.edges[..., :-1]) & (age[:, None] < self.edges[..., 1:])
        return added_up(jnp.where(inside, self.heights, 0))

    def bounds(self, begin: Lanes, end: Lanes) -> tuple[Lanes, Lanes]:
        meets = (end[:, None] >= self.edges[..., :-1]) & (begin[:, None] < self.edges[..., 1:])
        least = _extreme(jnp.minimum, jnp.where(meets, self.heights, np.inf))
        covered = (begin >= self.edges[..., 0]) & (end < self.edges[..., -1])
        return jnp.where(covered, least, 0), _extreme(jnp.maximum, jnp.where(meets, self.heights, 0))


class _Shape(NamedTuple):
    kernel: Kernel
    log_area: Array
    mode: Array

    def density(self, age: Lanes) -> Lanes:
        return jnp.exp(self.kernel.log_shape_at(age) - self.log_area)

    def bounds(self, begin: Lanes, end: Lanes) -> tuple[Lanes, Lanes]:
        return jnp.minimum(self.density(begin), self.density(end)), self.density(jnp.clip(self.mode, begin, end))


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
        if type(kernel) is Gamma:
            return Effect(weights, _Shape(kernel, kernel.find_log_area(), (kernel.shape - 1) / kernel.rate))
        if type(kernel) is PowerLaw:
            taper = 0 if kernel.is_untapered else jnp.where(kernel.exponent < 0, kernel.taper, 0)
            return Effect(weights, _Shape(kernel, kernel.find_log_area(), -kernel.exponent * taper - kernel.scale))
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


def sum_over(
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


class Netting(NamedTuple):
    """Under two kernels, the inhibition cancels some of the excitation at each delay.

    Delays are cut into cells. In each, the dominating process keeps a share of its children that leaves at least
    the net excitation everywhere in the cell. So the law is exact, and the mass that is kept needs only the `cdf`.
    """

    on: Array
    effects: list[Effect]
    reach: Scalar

    def share_kept(self, sources: Lanes, targets: Lanes, ages: Lanes) -> Lanes:
        cell = jnp.maximum(
            jnp.ceil(_CELLS_IN_AN_OCTAVE * jnp.log2(ages / self.reach)), -_CELLS_IN_AN_OCTAVE * _OCTAVES
        )
        begin = jnp.where(
            cell > -_CELLS_IN_AN_OCTAVE * _OCTAVES, self._end_of(cell - 1), np.finfo(ages.dtype).tiny
        )
        up = down = jnp.zeros_like(ages)
        for weights, law in in_lanes(self.effects, sources, targets):
            assert not isinstance(law, Kernel)
            least, most = law.bounds(begin, self._end_of(cell))
            up, down = (
                up + jnp.where(weights > 0, weights * most, 0),
                down - jnp.where(weights < 0, weights * least, 0),
            )
        return jnp.where(self.on & (cell <= 0) & (up > 0) & (down > 0), jnp.maximum(1 - down / up, 0), 1)

    def keeps(self, source: Array, target: Array, delay: Scalar, uniform: Scalar) -> Array:
        return uniform < self.share_kept(source[None], target[None], delay[None])[0]

    def mean_share(self, kernel: Kernel) -> ByPair:
        """Of each pair's children, whose delays have this kernel."""
        shape = _CELLS_IN_AN_OCTAVE * _OCTAVES + 1, *self.effects[0].weights.shape
        cells, sources, targets = jnp.indices(shape, jnp.int32)
        cells = (cells + 1 - len(cells)).astype(self.reach.dtype)
        shares = self.share_kept(sources.ravel(), targets.ravel(), self._end_of(cells - 0.5).ravel()).reshape(
            shape
        )
        before = kernel.cdf(self._end_of(cells[:, :1, :1]))
        return (shares * jnp.diff(before, axis=0, prepend=0)).sum(0) + (1 - before[-1])

    def _end_of(self, cell: Array) -> Array:
        return self.reach * jnp.exp2(cell / _CELLS_IN_AN_OCTAVE)


def _extreme(choose: Callable[[Array, Array], Array], values: Array) -> Array:
    """Along the last axis, with no reduction of floats."""
    while (length := values.shape[-1]) > 1:
        values = choose(values[..., : (length + 1) // 2], values[..., length // 2 :])
    return values[..., 0]
