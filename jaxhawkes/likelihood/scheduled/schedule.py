"""Events and other instants in one order, such that the intensity is smooth from each to the next."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.core.pytrees import is_concrete, standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.kernels import Histogram
from jaxhawkes.kernels.histogram import TiltedHistogram
from jaxhawkes.likelihood.inhibited.signed import signed_parts
from jaxhawkes.likelihood.inputs import Windows, padded, padded_length
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic
from jaxhawkes.profiles.baseline import Baseline

_TRACED_EDGES = 2**14
"""Room for a periodic profile's edges whose number is not known yet, beside one for each event."""


class Stops(NamedTuple):
    times: Numbers
    """`+inf` for padding."""
    paths: Numbers


class Schedule(NamedTuple):
    """Rows in order of path and time. Of those that tie, the events come first."""

    times: Array
    """0 for padding."""
    paths: Array
    lengths: Array
    """To the path's next row, or 0."""
    ends_path: Array
    leads: Array
    """The first row of the same path and time."""
    places: Array
    """The row of each instant that was given, the events first."""


def schedule_of(model: Hawkes, events: Stops, types: Array, others: list[Stops]) -> Schedule:
    """With a row for each of these instants, and for each edge of a histogram after each event."""
    for _, kernel in signed_parts(lax.stop_gradient(model)):
        if isinstance(kernel, Histogram | TiltedHistogram):
            edges = kernel.edges.reshape(len(kernel.edges), -1)
            after = events.times[:, None] + (edges[types] if len(edges) > 1 else edges)
            others = [*others, Stops(after.ravel(), jnp.repeat(events.paths, edges.shape[1]))]
    times, paths = (jnp.concatenate(columns) for columns in zip(events, *others, strict=True))
    present, rows = jnp.isfinite(times), jnp.arange(len(times), dtype=jnp.int32)
    paths, times = (
        jnp.where(present, paths, np.iinfo(np.int32).max).astype(jnp.int32),
        jnp.where(present, times, 0),
    )
    paths, _, order = lax.sort((paths, lax.stop_gradient(times), rows), num_keys=2, is_stable=True)
    times, ends_path = times[order], jnp.append(paths[1:] != paths[:-1], True)
    lengths = jnp.where(ends_path, 0, jnp.roll(times, -1) - times)
    leads = lax.cummax(jnp.where(jnp.roll(ends_path | (lengths > 0), 1), rows, 0))
    return Schedule(times, paths, lengths, ends_path, leads, jnp.zeros_like(rows).at[order].set(rows))


def profile_stops(model: Hawkes, windows: Windows, n_events: int = 0) -> list[Stops]:
    """The instants within the windows at which the rate of immigrants or the branching steps or bends."""
    return stops_of(model.immigrants, windows, n_events) + stops_of(model.branching_factors, windows, n_events)


def stops_of(rate: Baseline, windows: Windows, n_events: int) -> list[Stops]:
    if isinstance(rate.profile, Periodic) and not is_concrete(rate.profile.edges, windows):
        return [_traced_edges(jnp.asarray(rate.profile.edges), windows, _TRACED_EDGES + n_events)]
    times, paths = rate.breakpoints(*windows)
    if not is_concrete(times):
        return [Stops(times, paths)]
    length = padded_length(len(times))
    return [Stops(padded(times, length, np.inf), padded(paths, length, 0))] if len(times) else []


@standard_promotion
def _traced_edges(edges: Array, window: Windows, room: int) -> Stops:
    """Those of a periodic profile in one window of phase 0; or NaN, if there are more than `room`."""
    period, (cycles, within) = edges[-1] - edges[0], np.divmod(np.arange(room + len(edges)), len(edges) - 1)
    times = edges[within] + period * (jnp.floor((window.begins - edges[0]) / period) + cycles)
    inside = jnp.where((times > window.begins) & (times < window.ends), times, jnp.inf)
    return Stops(jnp.where(times[-1] >= window.ends, inside, jnp.nan), np.zeros(len(times), np.int32))


def accumulated(kept: Array, added: Array) -> Array:
    """x[n] = x[n - 1] · kept[n] + added[n] along the first axis, in about 2 √n steps."""
    n = len(added)
    width = math.isqrt(n - 1) + 1

    def step(
        state: tuple[Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state = state[0] * row[0], state[1] * row[0] + row[1]
        return state, state

    def scanned(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.scan(step, (jnp.ones_like(rows[0][0]), jnp.zeros_like(rows[1][0])), rows)[1]

    shares, sums = scanned((in_runs(kept, width).swapaxes(0, 1), in_runs(added, width).swapaxes(0, 1)))
    carried = before(scanned((shares[-1], sums[-1]))[1])
    return (sums + shares * carried).swapaxes(0, 1).reshape(-1, *added.shape[1:])[:n]


def in_runs(rows: Array, size: int) -> Array:
    """`[run, row, ...]`, with the last run filled up with zeros."""
    return jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)).reshape(-1, size, *rows.shape[1:])


def before(values: Array) -> Array:
    """The values of the row before, and 0 for the first."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
