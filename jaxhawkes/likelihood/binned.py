"""Sums over past events for a histogram, from running totals.

The events that a bin holds for a query are neighbours in time, so their total is a difference of running totals,
however many they are. Each type of source has its own pass, and a query costs d K.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.kernels import Histogram
from jaxhawkes.kernels.weights import normalised
from jaxhawkes.likelihood.blocks import varying_like
from jaxhawkes.likelihood.inputs import Observed
from jaxhawkes.likelihood.terms import Part, for_pairs

Total = Callable[[Array, Array], Array]


def excitation(part: Part, events: Observed, at: Array, targets: Array, paths: Array | None = None) -> Array:
    """Σ κ h_ij(at - s) over the events (s, i) with s < at, for each query's target j."""

    def from_source(impacts: Array, edges: Array, older: Array) -> Array:
        return _totals(impacts)(older[:, 1:], older[:, :-1]) / jnp.diff(edges)

    return _over_sources(from_source, part, events, targets, lambda edges: _older(events, at, edges, paths))


def integral(part: Part, events: Observed, start: Array, end: Array, targets: Array) -> Array:
    """The integral of `excitation` from each query's `start` to its `end`."""
    times, limits = jnp.where(events.times < jnp.inf, events.times, 0), jnp.stack([start, end])

    def from_source(impacts: Array, edges: Array, older: Array) -> Array:
        count, moment = _totals(impacts), _totals(impacts * times)
        low, high = older[..., 1:], older[..., :-1]
        inside = ((limits[..., None] - edges[..., :-1]) * count(low, high) - moment(low, high)) / jnp.diff(edges)
        return count(low[0], low[1]) + (inside[1] - inside[0])

    return _over_sources(from_source, part, events, targets, lambda edges: _older(events, limits, edges, None))


def _over_sources(
    from_source: Callable[[Array, Array, Array], Array],
    part: Part,
    events: Observed,
    targets: Array,
    locate: Callable[[Array], Array],
) -> Array:
    """`from_source(impacts, edges, located edges)` gives `[query, bin]`, for bins of mass 1."""
    kernel = part.kernel
    assert isinstance(kernel, Histogram)
    masses = part.branching[..., None] * normalised(kernel.weights)
    shared = locate(for_pairs(kernel.edges, jnp.int32(0), targets)) if len(kernel.edges) == 1 else None

    @jax.checkpoint
    def add(total: Array, source: Array) -> tuple[Array, None]:
        edges, impacts = (
            for_pairs(kernel.edges, source, targets),
            jnp.where(events.types == source, events.impacts, 0),
        )
        bins = from_source(impacts, edges, locate(edges) if shared is None else shared)
        return total + (masses[source][targets] * bins).sum(-1), None

    zeros = varying_like(jnp.zeros(len(targets), masses.dtype), part, events, locate(kernel.edges[0, 0]))
    return jax.lax.scan(add, zeros, jnp.arange(len(masses)))[0]


def _older(events: Observed, at: Array, edges: Array, paths: Array | None) -> Array:
    """For each query and edge, the number of events whose delay is positive and at least the edge."""
    times, at, edges = jax.lax.stop_gradient((events.times, at[..., None], edges))
    n_steps = len(times).bit_length()

    def halve(k: Array, count: Array) -> Array:
        trial = count + (1 << (n_steps - 1 - k)).astype(jnp.int32)
        last = jnp.minimum(trial, len(times)) - 1
        delay = at - times[last]
        old = (delay >= edges) & (delay > 0)
        if paths is not None and events.paths is not None:
            old = jnp.where(events.paths[last] == paths[:, None], old, events.paths[last] < paths[:, None])
        return jnp.where(old & (trial <= len(times)), trial, count)

    none = jnp.zeros(jnp.broadcast_shapes(at.shape, edges.shape), jnp.int32)
    return jax.lax.fori_loop(0, n_steps, halve, varying_like(none, times, at, edges))


def _totals(values: Array) -> Total:
    """The sum of `values[low:high]`, as accurate late in a long path as early.

    A running total rounds at the size of the whole. So the values are split into multiples of a coarse step, whose
    totals are exact, and a small remainder.
    """
    limits, pieces = jnp.finfo(values.dtype), []
    for _ in range(1 if limits.bits == 64 else 2):
        constant = jax.lax.stop_gradient(values)
        exponent = jnp.frexp(jnp.maximum(abs(constant).sum(), limits.tiny / limits.eps**2))[1]
        step = jnp.ldexp(jnp.full((), 2 * limits.eps), exponent)
        pieces.append(jnp.round(constant / step) * step)
        values -= pieces[-1]
    running = jnp.cumsum(jnp.pad(jnp.stack([*pieces, values], -1), ((1, 0), (0, 0))), 0)
    return lambda low, high: (running[high] - running[low]).sum(-1)
