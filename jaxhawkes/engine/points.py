"""A Poisson number of points for every path of a batch.

The mean of each path is cut into equal cells, and a lane walks through one cell by exponential gaps. That
is exact for any mean, needs no Poisson sampler, and lets a single long path fill a block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers, lookup, pick, take
from jaxhawkes.backend.moves import exclusive_sums
from jaxhawkes.core.streams import Purpose, Stream
from jaxhawkes.engine.pool import Pool, Source

_MEAN_OF_A_CELL = 6
"""A cell wastes one draw. Short ones keep a long path's events nearly in order, and so in the cache."""
MOST_CELLS = 2**30


class Cells(NamedTuple):
    number: Array
    mean: Array
    """The mean number of points in each."""

    @staticmethod
    def covering(mean: Array) -> "Cells":
        """Cells that together have this mean; `MOST_CELLS` of them means too many."""
        count = jnp.clip(jnp.nan_to_num(jnp.ceil(mean / _MEAN_OF_A_CELL)), 1, MOST_CELLS)
        return Cells(count.astype(jnp.int32), mean / count)


class Points(NamedTuple):
    """A block of points. A point's own bits are spent; its numbered draws are free, except `Purpose.NEXT`."""

    stream: Stream
    path: Array
    cell: Array
    position: Array
    """Uniform on (0, the cell's mean]."""
    live: Array


class Walk(NamedTuple):
    points: Points
    next_cell: Array
    busy: Array


class Quota(NamedTuple):
    """The cells that each path of a batch has to walk. A field of length 1 is shared by all paths."""

    streams: Stream
    n_paths: Array
    first: Array
    number: Array
    mean: Array


def poisson_source(width: int, quota: Quota, purpose: Purpose, use: Callable[[Pool, Points], Pool]) -> Source:
    """A source that hands every point of `quota` to `use`."""
    if len(quota.number) == 1:
        total = quota.number[0] * quota.n_paths

        def locate(number: Array) -> tuple[Array, Array]:
            path = jax.lax.div(number, jnp.maximum(quota.number[0], 1))
            return path, number - path * quota.number[0]
    else:
        starts, total = exclusive_sums(jnp.where(lane_numbers(len(quota.number)) < quota.n_paths, quota.number, 0))
        ends = jnp.append(starts[1:], total)

        def locate(number: Array) -> tuple[Array, Array]:
            path = pick(ends, (), number + 1)
            return path, number - take(starts, path)

    def take_up_cells(walk: Walk) -> tuple[Points, Array, Array]:
        """Idle lanes begin the next cells."""
        points = walk.points
        rank, idle = exclusive_sums(~points.live)
        number = walk.next_cell + rank
        fresh = ~points.live & (number < total)
        path, cell = locate(jnp.where(fresh, number, 0))
        begun = Points(
            jax.tree.map(lambda x: take(x, path), quota.streams), path, quota.first + cell, jnp.zeros(()), fresh
        )
        points = jax.tree.map(lambda old, new: jnp.where(points.live, old, new), points, begun)
        return points, fresh, jnp.minimum(walk.next_cell + idle, total)

    def next_points(points: Points, fresh: Array) -> Points:
        stream = points.stream.child(jnp.where(fresh, points.cell, 0), jnp.where(fresh, purpose, Purpose.NEXT))
        position = points.position + stream.own_gap()
        live = points.live & (position <= lookup(quota.mean, points.path))
        return points._replace(stream=stream, position=position, live=live)

    def step(pool: Pool, walk: Walk) -> tuple[Pool, Walk]:
        points, fresh, next_cell = take_up_cells(walk)
        points = next_points(points, fresh)
        return use(pool, points), Walk(points, next_cell, points.live.any())

    zeros = jnp.zeros_like(lane_numbers(width))
    streams = jax.tree.map(lambda x: jnp.zeros(width, x.dtype), quota.streams)
    idle = Points(streams, zeros, zeros, zeros.astype(quota.mean.dtype), zeros != 0)
    return Source(
        Walk(idle, jnp.int32(0), jnp.asarray(False)), lambda walk: walk.busy | (walk.next_cell < total), step
    )
