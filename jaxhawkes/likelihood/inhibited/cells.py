"""The intensity and its integrals for any kernel, from the kernel's `density` and `cdf`.

Each stretch of a schedule is cut into cells, over which the integral before clipping is exact. Only the pair of
cells in which it changes sign needs an approximation: the straight line that has their two integrals.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.likelihood.inhibited.schedule import Schedule
from jaxhawkes.likelihood.inputs import Observed
from jaxhawkes.likelihood.terms import Part, for_pairs

_NUMBERS_AT_ONCE = 2**14


def by_cells(
    parts: list[Part], events: Observed, schedule: Schedule, level: Array, slope: Array, cells: int, lags: int
) -> tuple[Array, Array, Array]:
    """`[row, type]`: what the last `lags` events add just before each row, the area after it, and its error."""
    n, d = len(schedule.times), level.shape[1]
    rows = schedule.places[: len(events.times)]
    order = jnp.argsort(rows)
    times, paths, types, impacts = (
        schedule.times[rows[order]],
        schedule.paths[rows[order]],
        events.types[order],
        events.impacts[order],
    )
    # The intensity changes most quickly just after an event, so the cells grow geometrically.
    growth = 0.8 * math.sqrt(cells)
    nodes = (np.expm1(growth * np.linspace(0, 1, cells + 1)) / np.expm1(growth)).astype(schedule.times.dtype)
    size = min(max(_NUMBERS_AT_ONCE // (d * cells), 1), n)

    @jax.checkpoint
    def of_block(block: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        time, path, length, latest, level, slope = block
        offsets = length[:, None] * nodes

        @jax.checkpoint
        def add(totals: tuple[Array, Array, Array], lag: Array) -> tuple[tuple[Array, Array, Array], None]:
            met, up, down = totals
            source = jnp.maximum(latest - lag, 0)
            acts = (latest >= lag) & (paths[source] == path)
            age, impact = jnp.where(acts, time - times[source], 1), jnp.where(acts, impacts[source], 0)
            for branching, kernel in parts:
                lanes = kernel.map_pairs(lambda x, _: for_pairs(x, types[source, None, None], jnp.arange(d)))
                weight = (impact[:, None] * branching[types[source]])[:, None]
                ages = (age[:, None] + offsets)[..., None]
                # A density may be infinite at 0, where an event does not act yet.
                safe = jnp.where(ages > 0, ages, 1)
                met += (weight * jnp.where(ages[:, :1] > 0, lanes.density(safe[:, :1]), 0))[:, 0]
                masses = weight * jnp.diff(jnp.where(ages > 0, lanes.cdf(safe), 0), axis=1)
                up, down = up + jnp.where(weight >= 0, masses, 0), down - jnp.where(weight < 0, masses, 0)
            return (met, up, down), None

        middles = (offsets[:, 1:, None] + offsets[:, :-1, None]) / 2
        base = jnp.diff(offsets)[..., None] * (level[:, None] + slope[:, None] * middles)
        met, up, down = lax.scan(add, (jnp.zeros_like(level), base, jnp.zeros_like(base)), jnp.arange(lags))[0]
        area, doubt = _clipped(up, down)
        if cells > 2:
            doubt += abs(area - _clipped(up[:, ::2] + up[:, 1::2], down[:, ::2] + down[:, 1::2])[0])
        return met, area, doubt * (cells > 2)

    def in_blocks(x: Array) -> Array:
        return jnp.pad(x, [(0, -n % size)] + [(0, 0)] * (x.ndim - 1)).reshape(-1, size, *x.shape[1:])

    latest = jnp.cumsum(jnp.zeros(n, jnp.int32).at[rows].set(1)) - 1
    found = lax.map(
        of_block, tuple(map(in_blocks, (schedule.times, schedule.paths, schedule.lengths, latest, level, slope)))
    )
    return jax.tree.map(lambda x: x.reshape(-1, d)[:n], found)


def _clipped(up: Array, down: Array) -> tuple[Array, Array]:
    """The area from the integrals `[row, cell, type]` of what adds and of what takes away; and a doubt about it.

    The doubt is all that the first two cells could hide, since a kernel may be far shorter than they are.
    """
    first, second = (up - down)[:, ::2], (up - down)[:, 1::2]
    total, spread, most = first + second, 2 * abs(first - second), up[:, ::2] + up[:, 1::2]
    crosses = abs(total) < spread
    line = jnp.where(crosses, (total + spread) ** 2 / jnp.where(crosses, 4 * spread, 1), jnp.maximum(total, 0))
    areas = jnp.where(line > most, most, line)
    # Where the line leaves no doubt of the sign, a kernel that ended within the first cell still might.
    steep = abs(down[:, 0] - down[:, 1]) > (down[:, 0] + down[:, 1]) / 2
    return areas.sum(1), jnp.where(steep, jnp.minimum(most[:, 0], down[:, 0] + down[:, 1]), 0)
