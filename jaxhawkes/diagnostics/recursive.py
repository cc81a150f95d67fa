"""Sums over past events in linear time, for sums of exponentials.

All that the past of type i leaves behind is its level, Σ exp(-decay · (t - s)) over its events s. An event
updates the level of its own type and a query reads one target from every level, so each costs d K, not d² K.
Every sum here has only positive terms, which keeps short intervals accurate late in a long path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.diagnostics.blocks import ascending_order, in_blocks, varying_like
from jaxhawkes.diagnostics.inputs import Observed
from jaxhawkes.diagnostics.pairwise import for_pairs
from jaxhawkes.diagnostics.terms import Terms

_SMALLEST_BLOCK = 512
_BLOCK_FOR_EACH_TYPE = 8
"""The gradient keeps d² K numbers for each block, so blocks grow with d."""


def excitation(terms: Terms, events: Observed, at: Array, targets: Array, span: Array | None = None) -> Array:
    """Σ h_ij(at - s) over the events (s, i) with s < at, for each query's target j. `events` must ascend.

    With `span`, it is the integral of those same events' excitation from `at` to `at + span`.
    """
    entries, places = _merge(events, at, targets, span)
    d, (_, *level_shape) = len(terms.masses), terms.decays.shape
    size = min(len(entries.times), max(_SMALLEST_BLOCK, _BLOCK_FOR_EACH_TYPE * d))
    nothing = _Levels(jnp.full(d, -jnp.inf, at.dtype), jnp.zeros((d, *level_shape), at.dtype))
    _, sums = jax.lax.scan(
        jax.checkpoint(lambda levels, block: _advance(terms, levels, block)),
        varying_like(nothing, terms, entries),
        jax.tree.map(lambda field: in_blocks(field, size, 0), entries),
    )
    return sums.ravel()[places]


def integral_from_zero(terms: Terms, events: Observed, at: Array) -> Array:
    """The integral of the excitation from 0 to each of `at`, for every target; shape `(len(at), d)`."""
    d, m = len(terms.masses), len(at)
    if m == 0:
        return jnp.zeros((0, d), at.dtype)
    knots = jnp.append(0, at)
    order = ascending_order(knots)
    starts, ends = knots[order[:-1]], knots[order[1:]]
    from_earlier = excitation(
        terms, events, jnp.repeat(starts, d), jnp.tile(jnp.arange(d), m), jnp.repeat(ends - starts, d)
    )
    interval = jnp.searchsorted(ends, events.times, side="right")
    interval = jnp.where(events.times >= starts[0], interval, m)
    from_within = jax.lax.map(
        jax.checkpoint(lambda target: _born_within(terms, events, interval, ends, target)), jnp.arange(d)
    )
    parts = from_earlier.reshape(m, d) + from_within.T
    # Summing away from 0 in both directions keeps a long history out of the rounding of later times.
    after_zero = (jnp.arange(m) >= jnp.argmin(order))[:, None]
    forward = jnp.pad(jnp.cumsum(jnp.where(after_zero, parts, 0), 0), ((1, 0), (0, 0)))
    backward = jnp.pad(jax.lax.cumsum(jnp.where(after_zero, 0, parts), 0, reverse=True), ((0, 1), (0, 0)))
    return jnp.zeros_like(forward).at[order].set(forward - backward, unique_indices=True)[1:]


def integral_between_events(terms: Terms, events: Observed, previous: Array, starts: Array, ends: Array) -> Array:
    """The integral of each event's own excitation from `starts` to `ends`.

    It starts at the event `previous`, the last of the same type in the window, or at 0 where that is -1.
    """
    d, n = len(terms.masses), len(events.times)
    first_later = jnp.searchsorted(events.times, events.times, side="right")
    in_window = (events.times >= 0) & (events.times < jnp.inf)

    @jax.checkpoint
    def from_within(target: Array) -> Array:
        own = jnp.where(in_window & (events.types == target), jnp.arange(n), n)
        next_own = jnp.append(jax.lax.cummin(own, reverse=True), n)
        return _born_within(terms, events, jnp.where(in_window, next_own[first_later], n), ends, target)

    # `starts` do not ascend. To save a sort, each interval is queried from the event, or the 0, that opens it.
    targets = jnp.arange(d)
    openings = jnp.pad(jnp.where(events.times < jnp.inf, ends, ends.max()), (d, 0))
    opening = jnp.where(previous >= 0, d + previous, events.types)
    spans = jnp.zeros_like(openings).at[opening].add(ends - starts)
    from_earlier = excitation(terms, events, openings, jnp.append(targets, events.types), spans)[opening]
    return jax.lax.scan(lambda total, target: (total + from_within(target), None), from_earlier, targets)[0]


def _born_within(terms: Terms, events: Observed, interval: Array, ends: Array, target: Array) -> Array:
    """For each interval, the integral of the excitation by the events inside it. `len(ends)` means none."""
    left = jnp.where(interval < len(ends), ends.at[interval].get(mode="clip") - events.times, 0)
    shares = -jnp.expm1(-for_pairs(terms.decays, events.types, target) * left[:, None])
    children = (terms.masses[events.types, target] * shares).sum(-1)
    return jax.ops.segment_sum(children, interval, len(ends))


class _Entries(NamedTuple):
    """Events and queries in order of time."""

    times: Array
    types: Array
    """An event's own type, or a query's target."""
    is_event: Array
    span: Array | None


class _Levels(NamedTuple):
    """Levels, each `[target, component]`, and the times of the events that they were taken just after."""

    times: Array
    values: Array


def _merge(events: Observed, at: Array, targets: Array, span: Array | None) -> tuple[_Entries, Array]:
    """The entries, and each query's place among them. It precedes events at its own time, so they miss it."""
    n, m = len(events.times), len(at)
    order = ascending_order(at)
    events_before = jnp.searchsorted(events.times, at[order], side="left")
    query_places = jnp.zeros(m, int).at[order].set(jnp.arange(m) + events_before)
    event_places = jnp.arange(n) + jnp.cumsum(jnp.bincount(events_before, length=n))
    places = jnp.concatenate([event_places, query_places])
    origin = jnp.zeros(n + m, int).at[places].set(jnp.arange(n + m))
    entries = _Entries(
        times=jnp.concatenate([events.times, at])[origin],
        types=jnp.concatenate([events.types, targets])[origin],
        is_event=origin < n,
        span=None if span is None else jnp.pad(span, (n, 0))[origin],
    )
    return entries, query_places


def _advance(terms: Terms, levels: _Levels, block: _Entries) -> tuple[_Levels, Array]:
    """Each type's level after the block, and what every entry of the block reads as a query."""
    d, size = len(terms.masses), len(block.times)
    sources, targets = jnp.arange(d), block.types[:, None]

    # Rows 0 to d - 1 of the table are the levels carried in; row d + b belongs to entry b.
    own_rows = jnp.where(block.is_event[:, None] & (targets == sources), d + jnp.arange(size)[:, None], sources)
    latest = jax.lax.cummax(jnp.concatenate([sources[None], own_rows]))
    table = _levels_after_each(terms, levels, block, previous=latest[jnp.arange(size), block.types])

    rows, decays = latest[:-1], for_pairs(terms.decays, sources, targets)
    faded = for_pairs(table.values, rows, targets) * _fade(decays, block.times[:, None] - table.times[rows])
    yields = decays if block.span is None else -jnp.expm1(-decays * block.span[:, None, None])
    sums = (terms.masses[sources, targets] * faded * yields).sum((1, 2))
    return _Levels(table.times[latest[-1]], table.values[latest[-1]]), sums


def _levels_after_each(terms: Terms, levels: _Levels, block: _Entries, previous: Array) -> _Levels:
    """Solves level = 1 + faded level of the `previous` row, in log₂(size) passes that each double the reach."""
    d, size = len(levels.times), len(block.times)
    times = jnp.concatenate([levels.times, block.times])
    sources = jnp.concatenate([jnp.arange(d), block.types])
    decays = terms.decays[sources] if len(terms.decays) > 1 else terms.decays

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, beyond = state  # `beyond` is the latest row that a value leaves out, or -1
        older = values[beyond] * _fade(decays, (times - times[beyond])[:, None])
        more = beyond >= 0
        return values + jnp.where(more[:, None, None], older, 0), jnp.where(more, beyond[beyond], -1)

    values = jnp.pad(levels.values, ((0, size), (0, 0), (0, 0)), constant_values=1)
    beyond = jnp.pad(previous, (d, 0), constant_values=-1)
    return _Levels(times, jax.lax.fori_loop(0, size.bit_length(), double, (values, beyond))[0])


def _fade(decays: Array, ages: Array) -> Array:
    """exp(-decay · age). An age that is negative or not finite belongs to a level that is 0 or is not read."""
    return jnp.exp(-decays * jnp.where((ages >= 0) & (ages < jnp.inf), ages, 0)[..., None])
