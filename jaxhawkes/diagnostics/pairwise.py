"""Sums over past events for any kernel: every event against every query, one tile at a time.

A query is a time and a target type. Tiles are computed again for the gradient, so memory stays bounded there too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.diagnostics.blocks import anywhere_in_batch, in_blocks, varying_like
from jaxhawkes.diagnostics.inputs import Observed
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, pair_kernel

_PAIRS_IN_A_TILE = 2**15
_MOST_QUERIES_IN_A_TILE = 128


def excitation(model: Hawkes, events: Observed, at: Array, targets: Array) -> Array:
    """Σ h_ij(at - s) over the events (s, i) with s < at, for each query's target j."""

    def term(kernel: Kernel, times: Array, start: Array, end: Array) -> Array:
        return _if_earlier(kernel.density, times, end)

    return _sum_over_events(term, model, events, at, at, targets)


def integral(model: Hawkes, events: Observed, start: Array, end: Array, targets: Array) -> Array:
    """The integral of `excitation` from each query's `start` to its `end`."""

    def term(kernel: Kernel, times: Array, start: Array, end: Array) -> Array:
        return _if_earlier(kernel.cdf, times, end) - _if_earlier(kernel.cdf, times, start)

    return _sum_over_events(term, model, events, start, end, targets)


def for_pairs(parameter: Array, sources: Array, targets: Array) -> Array:
    """`parameter[sources, targets]`. An axis of length 1 is shared by all types, and is not spread out."""
    n_sources, n_targets = parameter.shape[:2]
    return parameter[sources if n_sources > 1 else 0, targets if n_targets > 1 else 0]


def _if_earlier(function: Callable[[Array], Array], times: Array, at: Array) -> Array:
    # The other delays are replaced before the call: a density may be infinite at 0, and padding gives -inf.
    earlier = times < at
    return jnp.where(earlier, function(jnp.where(earlier, at - times, 1)), 0)


def _sum_over_events(
    term: Callable[[Kernel, Array, Array, Array], Array],
    model: Hawkes,
    events: Observed,
    start: Array,
    end: Array,
    targets: Array,
) -> Array:
    height = min(max(len(end), 1), _MOST_QUERIES_IN_A_TILE)
    width = min(len(events.times), _PAIRS_IN_A_TILE // height)
    columns = Observed(in_blocks(events.times, width, jnp.inf), in_blocks(events.types, width, 0))
    kernel = pair_kernel(model)
    zeros = varying_like(jnp.zeros(height, end.dtype), model, events, start, end)

    @jax.checkpoint
    def row_of_tiles(queries: tuple[Array, Array, Array]) -> Array:
        start, end, targets = (field[:, None] for field in queries)

        def tile(block: Observed) -> Array:
            lanes = kernel._map_pairs(lambda x, _: for_pairs(x, block.types, targets))
            return (model.branching[block.types, targets] * term(lanes, block.times, start, end)).sum(1)

        @jax.checkpoint
        def tile_unless_later(block: Observed) -> Array:
            needed = anywhere_in_batch(block.times.min() < jnp.maximum(start, end).max())
            return jax.lax.cond(needed, tile, lambda _: zeros, block)

        return jax.lax.map(tile_unless_later, columns).sum(0)

    rows = tuple(in_blocks(field, height, 0) for field in (start, end, targets))
    return jax.lax.map(row_of_tiles, rows).ravel()[: len(end)]
