"""Regions on the host: simple polygons, as rows of vertices in either direction."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxhawkes.core.numbers import numbers_or_nan
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.space.projection import Centre, follow_degrees, project, project_outline

if TYPE_CHECKING:
    from jax import Array

Rows = TypeVar("Rows", np.ndarray, "Array")

_PAIRS_AT_ONCE = 2**18
_ROUNDING = 4 * np.finfo(np.float64).eps


def checked_region(region: object) -> np.ndarray:
    """The vertices of a simple polygon, in float64, without any that repeats the one before it."""
    vertices = numbers_or_nan(region)
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise HawkesError(
            f"region is {quote(region)}; it must list the vertices of a polygon, with the shape (k, 2) for k ≥ 3, "
            "as in [(0, 0), (4, 0), (4, 3), (0, 3)]."
        )
    if len(missing := np.flatnonzero(~np.isfinite(vertices).all(1))):
        raise HawkesError(f"region[{missing[0]}] is {vertices[missing[0]].tolist()}; a vertex must be finite.")
    numbers = np.flatnonzero((vertices != following(vertices)).any(1))
    if are_on_one_line(vertices):
        raise HawkesError(
            "region has no area, as its vertices lie on one line; it must be a polygon that encloses some."
        )
    vertices = vertices[numbers]
    if meeting := _first_meeting(vertices):
        raise HawkesError(
            f"region crosses or touches itself: the edge from vertex {numbers[meeting[0]]} meets the one from "
            f"vertex {numbers[meeting[1]]}. List the vertices in their order around the outline."
        )
    return vertices


def region_for(region: object, places: np.ndarray, centre: Centre | None) -> np.ndarray:
    """`checked_region`, in the coordinates of places that may be projected.

    A region in degrees would pass for a small one in km. It is projected if it then suits the places far better.
    """
    vertices = checked_region(region)
    for degrees in (vertices, vertices[:, ::-1]) if len(places) else ():
        if centre is None or (abs(degrees) > (360, 90)).any():
            continue
        outline = project(degrees, centre)
        if _likeness(outline, places) > max(100 * _likeness(vertices, places), 0.01):
            return project_outline(degrees, centre)
        if not contains(vertices, places).any() and contains(outline, places).any():
            columns = "region" if degrees is vertices else "np.flip(region, 1)"
            raise HawkesError(
                f"No event lies in the region. If it is in degrees, give it as project({columns}, events.centre), "
                f"since places are km east and north of {centre}."
            )
    return follow_degrees(vertices, centre)


def are_on_one_line(points: np.ndarray) -> bool:
    offsets = points - points[0]
    farthest = offsets[abs(offsets).sum(1).argmax()]
    return bool(abs(cross(offsets, farthest)).max() <= 1e-7 * farthest @ farthest)


def area_of(region: np.ndarray) -> float:
    return float(abs(signed_area(np.asarray(region, np.float64))))


def contains(region: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether each place lies in the region or on its outline."""
    vertices, places = np.asarray(region, np.float64), np.asarray(places, np.float64)
    inside = np.zeros(len(places), bool)
    near = np.flatnonzero(((places >= vertices.min(0)) & (places <= vertices.max(0))).all(1))
    x, y = places[near].T
    odd, on_outline = np.zeros((2, len(near)), bool)
    for (x0, y0), (x1, y1) in zip(vertices, following(vertices), strict=True):
        level = np.flatnonzero((y >= min(y0, y1)) & (y <= max(y0, y1)))
        u, v = x[level], y[level]
        side = (x1 - x0) * (v - y0) - (y1 - y0) * (u - x0)
        odd[level] ^= (v < max(y0, y1)) & ((side > 0) == (y1 > y0))
        slack = _ROUNDING * abs(vertices).max() * (abs(x1 - x0) + abs(y1 - y0))
        on_outline[level] |= (abs(side) <= slack) & (u >= min(x0, x1)) & (u <= max(x0, x1))
    inside[near] = odd | on_outline
    return inside


def bounding_box(places: np.ndarray) -> np.ndarray:
    """A rectangle just around the places, whose sides are round numbers and so give away no place.

    Rounding it to float32 leaves none out.
    """
    step = 10.0 ** np.floor(np.log10(np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1) / 100))
    low, high = step * np.floor(places.min(0) / step - 0.25), step * np.ceil(places.max(0) / step + 0.25)
    near_low, near_high = low.astype(np.float32), high.astype(np.float32)
    left, bottom = np.where(near_low > low, np.nextafter(near_low, np.float32(-np.inf)), near_low)
    right, top = np.where(near_high < high, np.nextafter(near_high, np.float32(np.inf)), near_high)
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], np.float64)


# These serve traced arrays too.


def following(vertices: Rows) -> Rows:
    """The far end of each vertex's edge."""
    return vertices[np.roll(np.arange(len(vertices)), -1)]


def cross(first: Rows, second: Rows) -> Rows:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def signed_area(vertices: Rows) -> Rows:
    """Positive if the vertices run anticlockwise."""
    offsets = vertices - vertices[:1]
    return cross(offsets, following(offsets)).sum() / 2


def straddling(start: Rows, end: Rows, other_start: Rows, other_end: Rows) -> Rows:
    """Negative if the other edge has an end on each side of this one's line, and 0 if it has one on it."""
    return cross(end - start, other_start - start) * cross(end - start, other_end - start)


def _first_meeting(vertices: np.ndarray) -> tuple[int, int] | None:
    """Two edges that are no neighbours, and share a point."""
    k, ends = len(vertices), following(vertices)
    low, high = np.minimum(vertices, ends), np.maximum(vertices, ends)
    for rows in np.array_split(np.arange(k), min(k, 1 + k * k // _PAIRS_AT_ONCE)):
        i, j = np.nonzero(((low[rows, None] <= high) & (high[rows, None] >= low)).all(-1))
        i = rows[i]
        one, other = (vertices[i], ends[i]), (vertices[j], ends[j])
        meet = (j > i + 1) & (j - i < k - 1) & (straddling(*one, *other) <= 0) & (straddling(*other, *one) <= 0)
        if meet.any():
            return int(i[meet][0]), int(j[meet][0])
    return None


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The area that two bounding boxes share, over that of the greater."""
    shared = np.minimum(first.max(0), second.max(0)) - np.maximum(first.min(0), second.min(0))
    greater = max(np.ptp(first, axis=0).prod(), np.ptp(second, axis=0).prod(), np.finfo(float).tiny)
    return float(np.maximum(shared, 0).prod() / greater)
