"""Sums over past events for any kernel: every event against every query, one tile at a time.

A query is a time and a target type. Tiles are computed again for the gradient, so memory stays bounded there too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.kernels import Gamma, Kernel
from jaxhawkes.likelihood.blocks import anywhere_in_batch, in_blocks, map_in_blocks, varying_like
from jaxhawkes.likelihood.inputs import Observed
from jaxhawkes.likelihood.terms import Part, for_pairs

_PAIRS_IN_A_TILE = 2**15
_MOST_QUERIES_IN_A_TILE = 128
_NUMBERS_FOR_A_CDF = 16


def excitation(part: Part, events: Observed, at: Array, targets: Array, paths: Array | None = None) -> Array:
    """Σ κ h_ij(at - s) over the events (s, i) with s < at, for each query's target j."""

    def term(kernel: Kernel, times: Array, start: Array, end: Array) -> Array:
        return _if_earlier(kernel.density, times, end)

    return _sum_over_events(
        term, part, events, at, at, targets, paths, _reach(part.kernel, jnp.finfo(at.dtype).tiny)
    )


def integral(part: Part, events: Observed, start: Array, end: Array, targets: Array) -> Array:
    """The integral of `excitation` from each query's `start` to its `end`."""

    reach = _reach(part.kernel, jnp.finfo(end.dtype).eps / 4)

    def born_by(kernel: Kernel, times: Array, at: Array) -> Array:
        """Beyond its reach a `cdf` rounds to 1, which costs nothing."""
        shape = jnp.broadcast_shapes(times.shape, at.shape)
        all_or_none = varying_like(jnp.broadcast_to(times < at, shape).astype(at.dtype), kernel)
        needed = anywhere_in_batch(((times < at) & (times >= at - reach)).any())
        return jax.lax.cond(needed, lambda: _if_earlier(kernel.cdf, times, at), lambda: all_or_none)

    def term(kernel: Kernel, times: Array, start: Array, end: Array) -> Array:
        return born_by(kernel, times, end) - born_by(kernel, times, start)

    return _sum_over_events(term, part, events, start, end, targets, None, reach)


def children(part: Part, types: Array, age: Array, length: Array) -> Array:
    """The mean number of children that events of unit impact have from `age` to `age + length`."""
    shared = all(x.shape[1] == 1 for x in jax.tree.leaves(part.kernel))
    branching = part.branching.sum(1, keepdims=True) if shared else part.branching
    targets = jnp.arange(branching.shape[1])

    def of_block(types: Array, age: Array, length: Array) -> Array:
        lanes = part.kernel.map_pairs(lambda x, _: for_pairs(x, types[:, None], targets))
        shares = _if_earlier(lanes.cdf, jnp.zeros_like(age[:1]), jnp.stack([age, age + length])[..., None])
        return (branching[types] * (shares[1] - shares[0])).sum(1)

    return map_in_blocks(of_block, _NUMBERS_FOR_A_CDF * len(targets), types, age, length)


def _if_earlier(function: Callable[[Array], Array], times: Array, at: Array) -> Array:
    # The other delays are replaced before the call: a density may be infinite at 0, and padding gives -inf.
    earlier = times < at
    return jnp.where(earlier, function(jnp.where(earlier, at - times, 1)), 0)


def _sum_over_events(
    term: Callable[[Kernel, Array, Array, Array], Array],
    part: Part,
    events: Observed,
    start: Array,
    end: Array,
    targets: Array,
    paths: Array | None,
    reach: Array | float,
) -> Array:
    height = min(max(len(end), 1), _MOST_QUERIES_IN_A_TILE)
    width = min(len(events.times), _PAIRS_IN_A_TILE // height)
    columns = jax.tree.map(lambda field: in_blocks(field, width, 0), events)
    columns = columns._replace(times=in_blocks(events.times, width, jnp.inf))
    zeros = varying_like(jnp.zeros(height, end.dtype), part, events, start, end)

    @jax.checkpoint
    def row_of_tiles(queries: tuple[Array, Array, Array, Array | None]) -> Array:
        start, end, targets, paths = jax.tree.map(lambda field: field[:, None], queries)

        def tile(block: Observed) -> Array:
            lanes = part.kernel.map_pairs(lambda x, _: for_pairs(x, block.types, targets))
            times = block.times if paths is None else jnp.where(block.paths == paths, block.times, jnp.inf)
            return (part.branching[block.types, targets] * block.impacts * term(lanes, times, start, end)).sum(1)

        @jax.checkpoint
        def tile_if_in_reach(block: Observed) -> Array:
            near = (block.times < jnp.maximum(start, end).max()) & (
                block.times >= jnp.minimum(start, end).min() - reach
            )
            if paths is not None:
                near &= (block.paths >= paths.min()) & (block.paths <= paths.max())
            return jax.lax.cond(anywhere_in_batch(near.any()), tile, lambda _: zeros, block)

        return jax.lax.map(tile_if_in_reach, columns).sum(0)

    rows = jax.tree.map(lambda field: in_blocks(field, height, 0), (start, end, targets, paths))
    return jax.lax.map(row_of_tiles, rows).ravel()[: len(end)]


def _reach(kernel: Kernel, mass: float | np.floating) -> Array | float:
    """A delay beyond which the kernel has less than this mass, by Chernoff's bound."""
    if type(kernel) is not Gamma:
        return np.inf
    (shape, rate), depth = jax.lax.stop_gradient((kernel.shape, kernel.rate)), -float(np.log(mass))
    return ((shape + jnp.sqrt(2 * depth * shape) + depth) / rate).max()
