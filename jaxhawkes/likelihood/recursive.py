"""Sums over past events in linear time, for sums of exponentials.

Every sum here adds parts of one sign for each term, which keeps short intervals accurate late in a long path.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.likelihood import doubling, sweep
from jaxhawkes.likelihood.blocks import ascending_order, map_in_blocks
from jaxhawkes.likelihood.inputs import Observed
from jaxhawkes.likelihood.terms import Terms

_MOST_TYPES_TO_SWEEP = 12
"""Of those whose decays depend on the target."""


def excitation(terms: Terms, events: Observed, at: Array, targets: Array, span: Array | None = None) -> Array:
    """Σ κ h_ij(at - s) over the events (s, i) with s < at, for each query's target j. `events` must ascend.

    With `span`, it is the integral of those same events' excitation from `at` to `at + span`.
    """
    entries, is_event, places = _merge(events, at, targets, span)
    return (doubling.read(terms, entries, is_event) if is_wide(terms) else sweep.read(terms, entries))[places]


def at_events(terms: Terms, events: Observed, at: Array) -> Array:
    """The excitation of each event's own type. It is right where `at`, which is finite, is the event's time."""
    if is_wide(terms) and events.paths is None:
        return excitation(terms, events, at, events.types)
    return sweep.read(terms, sweep.Entries(events.times, events.types, events.impacts, paths=events.paths))


def children(terms: Terms, types: Array, age: Array, length: Array) -> Array:
    """The mean number of children that events of unit impact have from `age` to `age + length`."""
    masses = terms.masses if terms.decays.shape[1] > 1 else terms.masses.sum(1, keepdims=True)
    return _children(
        masses.reshape(len(masses), -1), terms.decays.reshape(len(terms.decays), -1), types, length, age
    )


def integral_from_zero(terms: Terms, events: Observed, at: Array) -> Array:
    """The integral of the excitation from 0 to each of `at`, for every target; shape `(len(at), d)`."""
    d, m = len(terms.masses), len(at)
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


def is_wide(terms: Terms) -> bool:
    return terms.decays.shape[1] > _MOST_TYPES_TO_SWEEP


def _children(masses: Array, decays: Array, types: Array, length: Array, age: Array | None = None) -> Array:
    """`masses` and `decays` are `[source, term]`."""

    def of_block(types: Array, length: Array, age: Array | None) -> Array:
        own = decays[types] if len(decays) > 1 else decays
        shares = sweep.spent(own * length[:, None])
        if age is not None:
            shares *= jnp.exp(-own * age[:, None])
        return ((masses[types] if len(masses) > 1 else masses) * shares).sum(1)

    return map_in_blocks(of_block, masses.shape[1], types, length, age)


def _born_within(terms: Terms, events: Observed, interval: Array, ends: Array, target: Array) -> Array:
    """For each interval, the integral of the excitation by the events inside it. `len(ends)` means none."""
    left = jnp.where(interval < len(ends), ends.at[interval].get(mode="clip") - events.times, 0)
    decays = terms.decays[:, target if terms.decays.shape[1] > 1 else 0]
    born = events.impacts * _children(terms.masses[:, target], decays, events.types, left)
    return jax.ops.segment_sum(born, interval, len(ends))


def _merge(events: Observed, at: Array, targets: Array, span: Array | None) -> tuple[sweep.Entries, Array, Array]:
    """The entries, which of them are events, and each query's place. It precedes the events at its own time."""
    n, m = len(events.times), len(at)
    order = ascending_order(at)
    events_before = jnp.searchsorted(events.times, at[order], side="left")
    query_places = jnp.zeros(m, int).at[order].set(jnp.arange(m) + events_before)
    event_places = jnp.arange(n) + jnp.cumsum(jnp.bincount(events_before, length=n))
    places = jnp.concatenate([event_places, query_places])
    origin = jnp.zeros(n + m, int).at[places].set(jnp.arange(n + m))
    entries = sweep.Entries(
        times=jnp.concatenate([events.times, at])[origin],
        types=jnp.concatenate([events.types, targets])[origin],
        impacts=jnp.pad(events.impacts, (0, m))[origin],
        spans=None if span is None else jnp.pad(span, (n, 0))[origin],
    )
    return entries, origin < n, query_places
