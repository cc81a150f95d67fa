"""Regions in traced code. A vertex may repeat the one before it, which is how a polygon is padded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.core.shapes import Points, Scalar
from jaxhawkes.space.regions import cross, following, signed_area, straddling

_NODES = 16
"""For each half of an edge. A share errs by about 1e-5 for a narrow law beside an edge, and far less elsewhere."""


def is_simple(region: Points) -> Scalar:
    """Whether the polygon has an area, and no two edges that cross."""
    ends = following(region)
    low, high = jnp.minimum(region, ends), jnp.maximum(region, ends)
    near = (low[:, None] <= high).all(-1)
    # Edges that share a vertex give exactly 0 only if nothing fuses the products, so they are left out.
    joined = (ends[:, None] == region).all(-1)
    parted = (straddling(region[:, None], ends[:, None], region, ends) < 0) & near & ~joined
    area = abs(signed_area(region))
    return (area > 0) & (area < jnp.inf) & ~(parted & parted.T).any()


def triangles_of(region: Points) -> Array:
    """`[triangle, corner, axis]`: k triangles that tile the region, of which the last two are points.

    Ears are cut off one by one. The one that is clearest of the other vertices goes first, so that rounding
    decides nothing that matters.
    """
    k, turn = len(region), jnp.sign(signed_area(region))

    def clearance(corners: Array, left: Array) -> Scalar:
        edges = following(corners) - corners
        area = turn * cross(edges[0], edges[1])
        outside = (-turn * cross(edges, region[:, None] - corners) / jnp.hypot(*edges.T)).max(-1)
        others = left & (region[:, None] != corners).any(-1).all(-1)
        clear = jnp.where(others, outside, jnp.finfo(region.dtype).max).min()
        return jnp.where(area == 0, jnp.inf, jnp.where(area > 0, clear, jnp.finfo(region.dtype).min))

    def clearances(vertices: Array, before: Array, after: Array, left: Array) -> Array:
        corners = region[jnp.stack([before[vertices], vertices, after[vertices]], 1)]
        return jax.vmap(clearance, (0, None))(corners, left)

    def cut(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        before, after, left, scores = state
        ear = jnp.where(left, scores, -jnp.inf).argmax().astype(jnp.int32)
        a, b = before[ear], after[ear]
        links = before.at[b].set(a), after.at[a].set(b), left.at[ear].set(False)
        sides = jnp.stack([a, b])
        return (*links, scores.at[sides].set(clearances(sides, *links))), jnp.stack([a, ear, b])

    numbers = jnp.arange(k, dtype=jnp.int32)
    links = jnp.roll(numbers, 1), jnp.roll(numbers, -1), jnp.ones(k, bool)
    whole: tuple[Array, ...] = (*links, clearances(numbers, *links))
    corners = lax.scan(cut, whole, length=k - 2)[1]
    return region[jnp.pad(corners, ((0, 2), (0, 0)))]


def encloses(region: Points, places: Points) -> Array:
    """Whether each place lies in the region, or on its outline as far as rounding can tell."""
    start, end, place = region, following(region), places[:, None]
    side = cross(end - start, place - start)
    rising = end[:, 1] > start[:, 1]
    passed = ((start[:, 1] > place[..., 1]) != (end[:, 1] > place[..., 1])) & ((side > 0) == rising)
    slack = 4 * jnp.finfo(region.dtype).eps * abs(region).max()
    beside = ((place >= jnp.minimum(start, end) - slack) & (place <= jnp.maximum(start, end) + slack)).all(-1)
    return (passed.sum(-1) % 2 == 1) | (beside & (abs(side) <= slack * abs(end - start).sum(-1))).any(-1)


def shares_inside(region: Points, places: Points, within: Callable[[Array], Array], width: Array) -> Array:
    """For a round law about each place, its mass in the region.

    `within(r²)` is the mass up to the distance r, for arrays whose last axis is that of the places, and `width`
    is a typical r. The region is a signed sum of triangles from the place to each edge. An edge at the distance h
    gives h / 2π ∫ within(h² + t²) / (h² + t²) dt, which is smooth in v for t = √(h² + width²) sinh v.
    """
    width, rule = lax.stop_gradient(width), np.polynomial.legendre.leggauss(_NODES)
    # The negative nodes serve the half before the foot of the perpendicular.
    nodes = jnp.asarray(np.append(-1 - rule[0], 1 + rule[0])[:, None] / 2, places.dtype)
    weights = jnp.asarray(np.tile(rule[1], 2)[:, None] / 2, places.dtype)

    def add_edge(total: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        start, step = edge[0] - places, edge[1] - edge[0]
        squared = (step**2).sum()
        length = jnp.sqrt(jnp.where(squared > 0, squared, 1))
        height, first = cross(start, step) / length, (start[:, 0] * step[0] + start[:, 1] * step[1]) / length
        unit = jnp.sqrt(height**2 + width**2)
        low, high = jnp.arcsinh(first / unit), jnp.arcsinh((first + length) / unit)
        foot = jnp.clip(0, low, high)
        reach = jnp.where(nodes < 0, foot - low, high - foot)
        grown = jnp.exp(foot + nodes * reach)
        r2 = jnp.maximum(height**2 + (unit * (grown - 1 / grown) / 2) ** 2, 1e-12 * unit**2)
        return total + (weights * reach * height * unit * (grown + 1 / grown) / (2 * r2) * within(r2)).sum(0), None

    total = lax.scan(jax.checkpoint(add_edge), jnp.zeros_like(places[:, 0]), (region, following(region)))[0]
    return jnp.maximum(total * jnp.sign(signed_area(region)) / (2 * np.pi), 0)


def cell_areas(region: Points, x_edges: Array, y_edges: Array) -> Array:
    """`[x, y]`: the area of each cell that lies in the region."""
    bottom, heights = y_edges[:-1], jnp.diff(y_edges)

    def add_edge(total: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        (x0, y0), (x1, y1) = edge
        ends = [jnp.clip(x, x_edges[:-1, None], x_edges[1:, None]) for x in (x0, x1)]
        levels = [
            y0 - bottom + (y1 - y0) * jnp.clip((x - x0) / jnp.where(x1 == x0, 1, x1 - x0), 0, 1) for x in ends
        ]
        low, high = jnp.minimum(*levels), jnp.maximum(*levels)
        a, b = jnp.clip(low, 0, heights), jnp.clip(high, 0, heights)
        # The mean height of the edge over the cell's bottom, cut to the cell.
        summed = (b - a) * (a + b) / 2 + heights * (jnp.maximum(high, heights) - jnp.maximum(low, heights))
        mean = jnp.where(high > low, summed / jnp.where(high > low, high - low, 1), a)
        return total - (ends[1] - ends[0]) * mean, None

    total = jnp.zeros((len(x_edges) - 1, len(heights)), region.dtype)
    total = lax.scan(add_edge, total, (region, following(region)))[0]
    return jnp.maximum(total * jnp.sign(signed_area(region)), 0)
