"""Sums over past events in linear time, for sums of exponentials. The events must ascend.

Each is a loop on a CPU. Its general form serves accelerators, and the derivatives that no loop gives. Every sum
adds parts of one sign for each term, which keeps short intervals accurate late in a long path.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.dispatch import by_loop, with_gradient
from jaxhawkes.backend.lanes import spread_lookup
from jaxhawkes.likelihood import doubling, loops, sweep
from jaxhawkes.likelihood.blocks import ascending_order, map_in_blocks
from jaxhawkes.likelihood.inputs import Observed, Windows
from jaxhawkes.likelihood.loops import Ingredients, Segments
from jaxhawkes.likelihood.terms import Terms

_MOST_TYPES_TO_SWEEP = 12
"""Of those whose decays depend on the target."""


def log_likelihood(parts: Ingredients, times: Array, types: Array, window: Windows) -> Array:
    """Of one path, less the immigrants' compensator. Padding may have any type."""

    def general(parts: Ingredients, times: Array, types: Array, segments: Segments) -> Array:
        types = jnp.where(times < jnp.inf, types, 0).astype(jnp.int32)
        events = Observed(times, types, jnp.ones_like(times) if parts.impacts is None else parts.impacts)
        window = Windows(segments.ends[:1], segments.ends[1:], jnp.zeros(1))
        backgrounds = parts.backgrounds if parts.baseline is None else spread_lookup(parts.baseline, types)
        return window.score(events, backgrounds, *met_and_children(Terms(*parts[:2]), events, window))

    def value(*arguments: Any) -> Array:
        return by_loop(lambda *x: partial(loops.forward, reading="value")(*x).value, general, scalar, *arguments)

    def value_and_grad(*arguments: Any) -> tuple[Array, Ingredients]:
        return by_loop(loops.value_and_grad, jax.value_and_grad(general), (scalar, parts), *arguments)

    scalar, first = jax.ShapeDtypeStruct((), times.dtype), jnp.searchsorted(times, window.begins)
    stop = jnp.maximum(jnp.searchsorted(times, window.ends, side="right"), first)
    segments = _segments(jnp.append(first, stop), jnp.append(window.begins, window.ends))
    # Each member of a batch would get a gradient of d² numbers, which a short path does not repay.
    if not loops.serves(parts.decays) or len(times) < len(parts.masses):
        return general(parts, times, types, segments)
    return with_gradient(value, value_and_grad, parts, times, types, segments)


def met_and_children(terms: Terms, events: Observed, windows: Windows) -> tuple[Array, Array]:
    """The excitation that each event in its window met, and the children that it has there at an impact of 1."""
    at, age, length = windows.clip(events)
    if terms.decays.shape[1] > _MOST_TYPES_TO_SWEEP and events.paths is None:
        met = _read(terms, events, at, events.types)
    else:
        met = sweep.read(terms, sweep.Entries(*events[:3], paths=events.paths))
    masses = terms.masses if terms.decays.shape[1] > 1 else terms.masses.sum(1, keepdims=True)
    masses, decays = (x.reshape(len(x), -1) for x in (masses, terms.decays))
    return met, _children(masses, decays, events.types, length, age)


def excitation(terms: Terms, events: Observed, at: Array) -> Array:
    """`[query, target]`: Σ κ h_ij(at - s) over the events (s, i) with s < at."""

    def general(terms: Terms, events: Observed, segments: Segments) -> Array:
        return _read_all(terms, events, segments.ends)

    order = ascending_order(at)
    rows = _by_segment("excitation", general, terms, events, at[order])
    return jnp.zeros_like(rows).at[order].set(rows, unique_indices=True)


def integral_from_zero(terms: Terms, events: Observed, at: Array) -> Array:
    """The integral of the excitation from 0 to each of `at`, for every target; shape `(len(at), d)`."""

    def general(terms: Terms, events: Observed, segments: Segments) -> Array:
        starts, ends = segments.ends[:-1], segments.ends[1:]
        interval = jnp.where(events.times >= starts[0], jnp.searchsorted(ends, events.times, side="right"), m)
        within = jax.checkpoint(lambda target: _born_within(terms, events, interval, ends, target))
        areas = _read_all(terms, events, starts, ends - starts) + jax.lax.map(within, jnp.arange(d)).T
        return jnp.pad(areas, ((1, 0), (0, 0)))

    d, m, knots = len(terms.masses), len(at), jnp.append(0, at)
    order = ascending_order(knots)
    parts = _by_segment("integrals", general, terms, events, knots[order])[1:]
    # Summing away from 0 in both directions keeps a long history out of the rounding of later times.
    after_zero = (jnp.arange(m) >= jnp.argmin(order))[:, None]
    forward = jnp.pad(jnp.cumsum(jnp.where(after_zero, parts, 0), 0), ((1, 0), (0, 0)))
    backward = jnp.pad(jax.lax.cumsum(jnp.where(after_zero, 0, parts), 0, reverse=True), ((0, 1), (0, 0)))
    return jnp.zeros_like(forward).at[order].set(forward - backward, unique_indices=True)[1:]


def integral_between_events(terms: Terms, events: Observed, previous: Array, starts: Array, ends: Array) -> Array:
    """The integral of each event's own excitation from `starts` to `ends`.

    It starts at the event `previous`, the last of the same type in the window, or at 0 where that is -1.
    """

    def loop(terms: Terms, events: Observed, segments: Segments, *_: Array) -> Array:
        return _forward("residuals", terms, events, segments).by_event[0][: len(events.times)]

    limits = jnp.array([0, jnp.inf], ends.dtype)
    segments = _segments(jnp.searchsorted(events.times, limits), jnp.minimum(limits, ends.max()))
    return _quickest(loop, _between_events, ends, terms, events, segments, previous, starts, ends)


def _segments(stops: Array, ends: Array) -> Segments:
    """Those of one path."""
    stops = stops.astype(jnp.uint32)
    return Segments(jnp.pad(stops[:-1], (1, 0)), stops, ends, jnp.arange(len(ends)) == 0)


def _forward(reading: loops.Reading, terms: Terms, events: Observed, segments: Segments) -> loops.Forward:
    return loops.forward(Ingredients(*terms, events.impacts), events.times, events.types, segments, reading)


def _by_segment(reading: loops.Reading, general: Callable, terms: Terms, events: Observed, ends: Array) -> Array:
    like = jax.ShapeDtypeStruct((len(ends), len(terms.masses)), ends.dtype)
    segments = _segments(jnp.searchsorted(events.times, ends), ends)
    return _quickest(lambda *x: _forward(reading, *x).by_segment, general, like, terms, events, segments)


def _quickest(loop: Callable, general: Callable, like: object, terms: Terms, *others: object) -> Array:
    return by_loop(loop, general, like, terms, *others) if loops.serves(terms.decays) else general(terms, *others)


# The general forms.


def _read(terms: Terms, events: Observed, at: Array, targets: Array, span: Array | None = None) -> Array:
    """The excitation of each query's target; or its integral over a `span` without new events."""
    entries, is_event, places = _merge(events, at, targets, span)
    is_wide = terms.decays.shape[1] > _MOST_TYPES_TO_SWEEP
    return (doubling.read(terms, entries, is_event) if is_wide else sweep.read(terms, entries))[places]


def _read_all(terms: Terms, events: Observed, at: Array, span: Array | None = None) -> Array:
    """The same for every target."""
    d = len(terms.masses)
    queries, spans = jax.tree.map(lambda x: jnp.repeat(x, d), (at, span))
    return _read(terms, events, queries, jnp.tile(jnp.arange(d), len(at)), spans).reshape(-1, d)


def _between_events(
    terms: Terms, events: Observed, _: Segments, previous: Array, starts: Array, ends: Array
) -> Array:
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
    from_earlier = _read(terms, events, openings, jnp.append(targets, events.types), spans)[opening]
    return jax.lax.scan(lambda total, target: (total + from_within(target), None), from_earlier, targets)[0]


def _children(masses: Array, decays: Array, types: Array, length: Array, age: Array | None = None) -> Array:
    """`masses` and `decays` are `[source, term]`."""

    def of_block(types: Array, length: Array, age: Array | None) -> Array:
        own = spread_lookup(decays, types)
        shares = sweep.spent(own * length[:, None])
        if age is not None:
            shares *= jnp.exp(-own * age[:, None])
        return (spread_lookup(masses, types) * shares).sum(1)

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
