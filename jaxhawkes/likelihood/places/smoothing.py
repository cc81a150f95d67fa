"""A background from the events themselves, each weighed by its chance of being an immigrant."""

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Points
from jaxhawkes.likelihood.inputs import padded_length
from jaxhawkes.likelihood.places.pairs import for_pairs_of_events
from jaxhawkes.likelihood.places.tiles import on_all_cores
from jaxhawkes.space import Smoothed, Space
from jaxhawkes.space.regions import area_of

NEIGHBOUR = 5

_MANY_REPEATS = 0.02
_PLACES_AT_ONCE, _NORMALS_AT_ONCE = 128, 1024
_UNDERFLOW = 38
"""In standard deviations: from here on a normal is 0 in float64."""
_ROUNDS_FOR_THE_FLOOR = 30


def neighbour_distances(places: np.ndarray, rank: int) -> np.ndarray:
    """From each place to its neighbour of this rank. Repeats count as one place, so that no distance is 0."""
    from scipy.spatial import KDTree

    distinct = np.unique(places, axis=0)
    return KDTree(distinct).query(places, [min(rank + 1, len(distinct))])[0][:, 0]


def rounding_of(places: np.ndarray) -> float:
    """The step to which places seem rounded, or 0 if few of them repeat."""
    distinct, counts = np.unique(places, axis=0, return_counts=True)
    if len(distinct) >= (1 - _MANY_REPEATS) * len(places):
        return 0.0
    return float(np.quantile(neighbour_distances(distinct, 1)[counts > 1], 0.25))


def _bandwidths(places: np.ndarray) -> np.ndarray:
    """A place with three events or more is as sharp as a spread may be, or a slow link would have to explain them.

    Two events at one place may well be a parent and its child.
    """
    widths, step = neighbour_distances(places, NEIGHBOUR), rounding_of(places)
    _, groups, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    return np.where((counts[groups.ravel()] > 2) & (step > 0), np.minimum(widths, step / 6**0.5), widths)


class Smoother:
    """A normal about each place, and a last one as wide as the region, for immigrants where none has been yet.

    Each is weighed up by the share that the region cuts off, so that the density does not sag at the edges.
    """

    def __init__(self, region: np.ndarray, places: np.ndarray) -> None:
        low, high = region.min(0), region.max(0)
        points = np.append(places, [(low + high) / 2], 0)
        bandwidths = np.append(_bandwidths(places), np.hypot(*(high - low)) / 2)
        self._mixture, self._places = Smoothed(points, bandwidths), places
        self._shares = _shares_in(self._mixture, region)
        wide = Smoothed(points[-1:], bandwidths[-1:])
        self._floor = _heights(wide, places) / self._shares[-1]

    def smoothed(self, chances: np.ndarray) -> tuple[Smoothed, np.ndarray]:
        """The background, and its density at each place without that place's own normal."""
        weights = np.append(chances, 0) / self._shares
        mixture = jax.tree.map(np.asarray, self._mixture)._replace(weights=weights)
        others = np.maximum(_heights(mixture, self._places) - _peaks(mixture)[:-1], 0)
        total = chances.sum()
        # EM for the wide normal's mass. It keeps that of one immigrant, so that no place is impossible.
        mass = max(total / 20, 1)
        for _ in range(_ROUNDS_FOR_THE_FLOOR):
            share = (chances @ (mass * self._floor / (mass * self._floor + others)) + 1) / (total + 2)
            mass = max(total * share / (1 - share), 1)
        weights[-1] = mass / self._shares[-1]
        return mixture, (others + mass * self._floor) / (total + mass - chances)


def density_from_others(space: Space, places: np.ndarray) -> np.ndarray:
    """The background's density at places in the region.

    Places at a mixture's own points are those that it was fitted to, and each is scored without its
    own normal. Otherwise a background would seem the better the narrower it is.
    """
    mixture = space.background
    if mixture is None:
        return np.full(len(places), 1 / area_of(np.asarray(space.region)))
    if not isinstance(mixture, Smoothed):
        padded = np.resize(places, (padded_length(len(places)), 2))
        return np.asarray(space.density(padded))[: len(places)]
    masses = np.asarray(mixture.weights) * _shares_in(mixture, np.asarray(space.region))
    heights, total = _heights(mixture, places), np.full(len(places), masses.sum())
    rows, points = _at_points(np.asarray(mixture.points)[:-1], places)
    heights[rows] -= _peaks(mixture)[points]
    total[rows] -= masses[points]
    return np.maximum(heights, 0) / total


def _at_points(points: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places that lie at a point, up to float32's rounding, and those points. Repeats are paired in order."""
    from scipy.spatial import KDTree

    if len(points) <= NEIGHBOUR:
        return np.zeros(0, int), np.zeros(0, int)
    distinct, group, sizes = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    distances, nearest = KDTree(distinct).query(places)
    rows = np.flatnonzero(distances <= 1e-6 * abs(points).max())
    rows = rows[np.argsort(nearest[rows], kind="stable")]
    ranks = np.arange(len(rows)) - np.searchsorted(nearest[rows], nearest[rows])
    rows, ranks = (x[ranks < sizes[nearest[rows]]] for x in (rows, ranks))
    return rows, np.argsort(group.ravel(), kind="stable")[(np.cumsum(sizes) - sizes)[nearest[rows]] + ranks]


def _peaks(mixture: Smoothed) -> np.ndarray:
    return np.asarray(mixture.weights) / (2 * np.pi * np.asarray(mixture.bandwidths) ** 2)


def _padded(mixture: Smoothed, rows: np.ndarray, length: int) -> Smoothed:
    """These normals, and copies that have no weight."""
    padded = jax.tree.map(lambda leaf: np.asarray(leaf)[np.resize(rows, length)], mixture)
    return padded._replace(weights=padded.weights * (np.arange(length) < len(rows)))


def _shares_in(mixture: Smoothed, region: np.ndarray) -> np.ndarray:
    n = len(mixture.weights)
    return np.asarray(_shares(_padded(mixture, np.arange(n), padded_length(n, 1)), region))[:n]


def _heights(mixture: Smoothed, places: np.ndarray) -> np.ndarray:
    """For a block of neighbouring places at a time, from the normals that reach it."""
    from scipy.spatial import KDTree

    mixture, order = jax.tree.map(np.asarray, mixture), KDTree(places).indices

    def of_block(k: int) -> np.ndarray:
        block = np.resize(places[order[k * _PLACES_AT_ONCE : (k + 1) * _PLACES_AT_ONCE]], (_PLACES_AT_ONCE, 2))
        x, y = (own - own.clip(at.min(), at.max()) for own, at in zip(mixture.points.T, block.T, strict=True))
        near = np.flatnonzero(x**2 + y**2 < (_UNDERFLOW * mixture.bandwidths) ** 2)
        parts = (near[k : k + _NORMALS_AT_ONCE] for k in range(0, len(near), _NORMALS_AT_ONCE))
        each = (np.asarray(_height_at(_padded(mixture, rows, _NORMALS_AT_ONCE), block)) for rows in parts)
        return sum(each, np.zeros(len(block)))

    heights = np.empty(len(places))
    heights[order] = np.concatenate([[], *on_all_cores(of_block, -(-len(places) // _PLACES_AT_ONCE))])[
        : len(places)
    ]
    return heights


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _shares(mixture: Smoothed, region: Points) -> Array:
    return mixture.shares_in(region)


@cached_jit(compiler_options=for_pairs_of_events)
@standard_promotion
def _height_at(mixture: Smoothed, places: Points) -> Array:
    return mixture.height_at(places)
