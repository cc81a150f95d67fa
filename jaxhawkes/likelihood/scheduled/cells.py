"""The intensity and its integrals for any kernel, from the kernel's `density` and `cdf`.

Each stretch of a schedule is cut into cells, over which the intensity is integrated before it is clipped. In the
pair of cells in which it changes sign, it is taken as the straight line that has their two integrals.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.kernels import Gamma, Kernel
from jaxhawkes.likelihood.blocks import anywhere_in_batch
from jaxhawkes.likelihood.inhibited.fading import fading_of
from jaxhawkes.likelihood.inputs import Observed
from jaxhawkes.likelihood.scheduled.schedule import Schedule, in_runs
from jaxhawkes.likelihood.terms import Part, for_pairs

_FORGOTTEN = 1e-14
"""An event is left out once it can change the compensators by less than this in all."""
_NUMBERS_AT_ONCE = 2**11


def reach_of(parts: list[Part], mass: float = _FORGOTTEN) -> Array:
    """The age from which an event is left out. A weight of 0 counts, since its derivative is not 0."""
    parts = [part._replace(branching=abs(part.branching) + 1) for part in lax.stop_gradient(parts)]
    return fading_of(parts).reach(mass)


class _Totals(NamedTuple):
    met: Array
    """`[row, type]`: what the events add just before the row."""
    up: Array
    down: Array
    """`[row, cell, type]`: the integrals of what adds, and of what takes away."""
    missed: Array
    """`[row, type]`: a bound on the errors of those integrals."""


def by_cells(
    parts: list[Part], events: Observed, schedule: Schedule, lines: tuple[Array, ...], cells: int, lags: int
) -> tuple[Array, Array, Array]:
    """`[row, type]`: what the last `lags` events add just before each row, the area after it, and its error.

    `lines` are the level and the slope of the immigrants' rate, and then those of the branching profile.
    """
    n, d = lines[0].shape
    order = jnp.argsort(schedule.places[: len(events.times)])
    rows, types, impacts = schedule.places[order], events.types[order], events.impacts[order]
    times, paths, reach = schedule.times[rows], schedule.paths[rows], reach_of(parts)
    # The intensity changes most quickly just after an event, so the cells grow geometrically.
    growth = 0.8 * math.sqrt(cells)
    nodes = (np.expm1(growth * np.linspace(0, 1, cells + 1)) / np.expm1(growth)).astype(times.dtype)

    @jax.checkpoint
    def of_block(block: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        time, path, length, latest, level, slope, factor, rise = block
        offsets = length[:, None] * nodes

        def with_sources(totals: _Totals, sources: Array, age: Array, impact: Array) -> _Totals:
            ages = (age[:, None] + offsets)[..., None]
            for branching, kernel in parts:
                lanes = kernel.map_pairs(lambda x, _: for_pairs(x, sources[:, None, None], jnp.arange(d)))
                weight, (masses, missed) = impact[:, None] * branching[sources], _masses(lanes, ages)
                # A density may be infinite at 0, where an event does not act yet.
                density = jnp.where(ages[:, :1] > 0, lanes.density(jnp.where(ages[:, :1] > 0, ages[:, :1], 1)), 0)
                up, down = (jnp.where(own, weight, 0)[:, None] * masses for own in (weight >= 0, weight < 0))
                totals = _Totals(*map(jnp.add, totals, (weight * density[:, 0], up, -down, abs(weight * missed))))
            return totals

        @jax.checkpoint
        def add(totals: _Totals, lag: Array) -> tuple[_Totals, None]:
            source = jnp.maximum(latest - lag, 0)
            acts = (latest >= lag) & (paths[source] == path) & (impacts[source] > 0)
            age, impact = jnp.where(acts, time - times[source], 1), jnp.where(acts, impacts[source], 0)
            needed = anywhere_in_batch((acts & ~(age > reach)).any())
            return lax.cond(
                needed, with_sources, lambda totals, *_: totals, totals, types[source], age, impact
            ), None

        middles = (offsets[:, 1:, None] + offsets[:, :-1, None]) / 2
        base, zeros = (
            jnp.diff(offsets)[..., None] * (level[:, None] + slope[:, None] * middles),
            jnp.zeros_like(level),
        )
        nothing = _Totals(zeros, jnp.zeros_like(base), jnp.zeros_like(base), zeros)
        met, up, down, missed = lax.scan(add, nothing, jnp.arange(lags))[0]
        # The branching profile is read in the middle of each cell. Twice the width would err four times as much.
        factors, wider = factor[:, None] + rise[:, None] * middles, (offsets[:, 2::2] + offsets[:, :-1:2]) / 2
        moved = ((up - down) * (wider.repeat(2, 1)[..., None] - middles)).sum(1)
        up, down, missed = base + factors * up, factors * down, factors.max(1) * missed + abs(rise * moved) / 3
        area, doubt = _clipped(up, down)
        if cells == 2:
            return met, area, zeros
        coarser, _ = _clipped(up[:, ::2] + up[:, 1::2], down[:, ::2] + down[:, 1::2])
        # The error falls as the cube of the cells' width, and would be a seventh of this difference.
        return met, area, missed + doubt + abs(area - coarser) / 3

    latest = jnp.cumsum(jnp.zeros(n, jnp.int32).at[rows].set(1)) - 1
    size = min(max(_NUMBERS_AT_ONCE // (d * cells), 1), n)
    columns = schedule.times, schedule.paths, schedule.lengths, latest, *lines
    found = lax.map(of_block, tuple(in_runs(column, size) for column in columns))
    return jax.tree.map(lambda x: x.reshape(-1, d)[:n], found)


def _masses(kernel: Kernel, ages: Array) -> tuple[Array, Array]:
    """The kernel's mass between each two of `ages[row, node, 1]`, and `[row, 1 or type]` their error."""

    def below(ages: Array) -> Array:
        return jnp.where(ages > 0, kernel.cdf(jnp.where(ages > 0, ages, 1)), 0)

    if type(kernel) is not Gamma or ages.shape[1] <= 3:
        return jnp.diff(below(ages), axis=1), jnp.zeros_like(ages[:, 0])
    # Its cdf costs as much as twenty densities. Only the first cell can be near a pole, so Gauss's rule of two
    # points does for the others. What that misses of their exact total is spread over them.
    first, others = jnp.split(jnp.diff(below(ages[:, (0, 1, -1), :]), axis=1), 2, axis=1)
    middles, halves = (ages[:, 2:] + ages[:, 1:-1]) / 2, jnp.diff(ages[:, 1:], axis=1) / 2
    points = jnp.concatenate([middles - halves / math.sqrt(3), middles + halves / math.sqrt(3)], 1)
    left, right = jnp.split(kernel.density(jnp.where(points > 0, points, 1)), 2, axis=1)
    masses = halves * (left + right)
    missed = others - masses.sum(1, keepdims=True)
    return jnp.concatenate([first, masses + missed / masses.shape[1]], 1), missed[:, 0]


def _clipped(up: Array, down: Array) -> tuple[Array, Array]:
    """The area from the integrals `[row, cell, type]` of what adds and of what takes away; and a doubt about it.

    The doubt is all that the first two cells could hide, if an inhibition is far shorter than they are.
    """
    first, second = (up - down)[:, ::2], (up - down)[:, 1::2]
    total, spread, most = first + second, 2 * abs(first - second), up[:, ::2] + up[:, 1::2]
    crosses = abs(total) < spread
    line = jnp.where(crosses, (total + spread) ** 2 / jnp.where(crosses, 4 * spread, 1), jnp.maximum(total, 0))
    steep = abs(down[:, 0] - down[:, 1]) > (down[:, 0] + down[:, 1]) / 2
    doubt = jnp.where(steep, jnp.minimum(most[:, 0], down[:, 0] + down[:, 1]), 0)
    return jnp.where(line > most, most, line).sum(1), doubt
