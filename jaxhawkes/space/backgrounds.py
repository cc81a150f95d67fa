"""Densities of immigrants that vary. Each is cut to the region, and scaled to a mass of 1 there."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.parameters import Parametric, Rule, finite, joint, not_negative, positive
from jaxhawkes.core.pytrees import as_real
from jaxhawkes.core.shapes import Nested, Points, Scalar
from jaxhawkes.errors import HawkesError
from jaxhawkes.space.polygons import cell_areas, shares_inside
from jaxhawkes.space.tables import Patches

_PAIRS_AT_ONCE = 2**18
_FEWEST_CELLS, _MOST_CELLS = 16, 256


class Background(Parametric):
    """What `Grid` and `Smoothed` share. Both are the same for all types."""

    def height_at(self, places: Points) -> Array:
        """The density before it is cut and scaled."""
        raise NotImplementedError

    def mass_in(self, region: Points) -> Scalar:
        """The integral of `height_at` over the region."""
        raise NotImplementedError

    def make_patches(self, region: Points) -> tuple[Patches, Scalar]:
        """Proposals that have this density in the region, and the share of them that fall there."""
        raise NotImplementedError

    def obeys_rules(self) -> Array:
        return jnp.stack([rule.holds.all() for rule in self._rules()]).all()


def _weights_rules(weights: Array) -> list[Rule]:
    total = weights.sum()
    return [
        not_negative("weights", weights),
        joint("the sum of weights", total, (total > 0) & (total < np.inf), "it must be positive and finite."),
    ]


class Grid(Background):
    """Constant in each cell, and 0 beyond the edges.

    `weights[i, j]` is the mass of the whole cell from `x_edges[i]` and `y_edges[j]` on, up to a common factor, as
    `numpy.histogram2d` counts it.

    >>> Grid([0, 1, 3], [0, 1], [[1], [1]]).height_at(jnp.array([[0.5, 0.5], [2.0, 0.5]])).tolist()
    [1.0, 0.5]
    """

    x_edges: Array
    y_edges: Array
    weights: Array

    _support_fields = ("x_edges", "y_edges")

    def __init__(self, x_edges: Nested, y_edges: Nested, weights: Nested) -> None:
        self._set(x_edges=x_edges, y_edges=y_edges, weights=weights)

    def __post_init__(self) -> None:
        self._set(**{name: as_real(name, value) for name, value in self._parameters().items()})
        cells = self.x_edges.size - 1, self.y_edges.size - 1
        if self.x_edges.ndim != 1 or self.y_edges.ndim != 1 or min(cells) < 1 or self.weights.shape != cells:
            raise HawkesError(
                f"x_edges, y_edges and weights have the shapes {self.x_edges.shape}, {self.y_edges.shape} and "
                f"{self.weights.shape}; a grid of a by b cells needs (a + 1,), (b + 1,) and (a, b)."
            )
        self.enforce_rules()

    def _heights(self) -> Array:
        return self.weights / jnp.outer(jnp.diff(self.x_edges), jnp.diff(self.y_edges))

    def height_at(self, places: Points) -> Array:
        cells, covered = [], jnp.ones(len(places), bool)
        for edges, x in zip((self.x_edges, self.y_edges), places.T, strict=True):
            cells.append(jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2))
            covered &= (x >= edges[0]) & (x <= edges[-1])
        return jnp.where(covered, self._heights()[*cells], 0)

    def mass_in(self, region: Points) -> Scalar:
        return (self._heights() * cell_areas(region, self.x_edges, self.y_edges)).sum()

    def make_patches(self, region: Points) -> tuple[Patches, Scalar]:
        # No proposal is spent beyond the bounding box, or on a cell that the region misses.
        x, y = (jnp.clip(e, v.min(), v.max()) for e, v in zip((self.x_edges, self.y_edges), region.T, strict=True))
        inside, heights = cell_areas(region, x, y), self._heights()
        columns = jnp.broadcast_arrays(x[:-1, None], y[:-1], jnp.diff(x)[:, None], jnp.diff(y))
        masses = jnp.where(inside > 0, heights * columns[2] * columns[3], 0)
        patches = Patches.of("rectangle", masses.ravel(), *(column.ravel() for column in columns))
        return patches, (heights * inside).sum() / masses.sum()

    def _rules(self) -> list[Rule]:
        rules = _weights_rules(self.weights)
        for name, edges in (("x_edges", self.x_edges), ("y_edges", self.y_edges)):
            rising = Rule(name, edges[:-1], edges[:-1] < edges[1:], "the next edge must be greater.")
            rules += [finite(name, edges), rising]
        return rules


class Smoothed(Background):
    """A mixture of round normals: one about each of the `points`, with its bandwidth as standard deviation.

    `points` has the shape `(k, 2)`. `bandwidths` and `weights`, which are equal by default, broadcast to `(k,)`.

    >>> round(float(Smoothed([[0.0, 0.0]], 1.0).height_at(jnp.zeros((1, 2)))[0]), 3)
    0.159
    """

    points: Array
    bandwidths: Array
    weights: Array

    def __init__(self, points: Nested, bandwidths: Nested, weights: "Nested | None" = None) -> None:
        self._set(points=points, bandwidths=bandwidths, weights=1.0 if weights is None else weights)

    def __post_init__(self) -> None:
        points, *others = (as_real(name, value) for name, value in self._parameters().items())
        shapes = (), (1,), points.shape[:1]
        if points.shape[1:] != (2,) or not len(points) or any(x.shape not in shapes for x in others):
            raise HawkesError(
                f"points, bandwidths and weights have the shapes {points.shape}, {others[0].shape} and "
                f"{others[1].shape}; k ≥ 1 points need (k, 2), and the others must broadcast to (k,)."
            )
        with jax.ensure_compile_time_eval():
            bandwidths, weights = (jnp.broadcast_to(x, points.shape[:1]) for x in others)
        self._set(points=points, bandwidths=bandwidths, weights=weights)
        self.enforce_rules()

    def height_at(self, places: Points) -> Array:
        inverse, (x, y) = 0.5 / self.bandwidths**2, self.points.T
        peaks = self.weights * inverse / np.pi

        def height(place: Array) -> Scalar:
            return (peaks * jnp.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) * inverse)).sum()

        return jax.lax.map(jax.checkpoint(height), places, batch_size=max(_PAIRS_AT_ONCE // len(x), 1))

    def to_grid(self, region: Points) -> Grid:
        """The mixture's mass in square cells over the region. Unlike `points`, they hold no event's place.

        A cell is as wide as the narrowest tenth of the normals, and the region's longer side has 16 to 256.
        """
        from scipy.special import ndtr

        points, widths, weights = (np.asarray(x, np.float64) for x in (self.points, self.bandwidths, self.weights))
        low, high = np.min(np.asarray(region, np.float64), 0), np.max(np.asarray(region, np.float64), 0)
        narrow, side = np.quantile(widths, 0.1, weights=weights, method="inverted_cdf"), (high - low).max()
        counts = np.ceil((high - low) / side * np.clip(side // narrow, _FEWEST_CELLS, _MOST_CELLS)).astype(int)
        edges = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, counts, strict=True)]
        masses = np.zeros(counts)
        for rows in np.array_split(np.arange(len(points)), 1 + len(points) * _MOST_CELLS // _PAIRS_AT_ONCE):
            x, y = (np.diff(ndtr((edges[k] - points[rows, k, None]) / widths[rows, None])) for k in (0, 1))
            masses += (weights[rows, None] * x).T @ y
        return Grid(edges[0], edges[1], masses / masses.sum())

    def shares_in(self, region: Points) -> Array:
        """The share of each normal that lies in the region."""
        inverse = 0.5 / self.bandwidths**2
        return shares_inside(region, self.points, lambda r2: -jnp.expm1(-r2 * inverse), self.bandwidths)

    def mass_in(self, region: Points) -> Scalar:
        return (self.weights * self.shares_in(region)).sum()

    def make_patches(self, region: Points) -> tuple[Patches, Scalar]:
        patches = Patches.of("normal", self.weights, *self.points.T, self.bandwidths)
        return patches, self.mass_in(region) / self.weights.sum()

    def _rules(self) -> list[Rule]:
        return [
            finite("points", self.points),
            positive("bandwidths", self.bandwidths),
            *_weights_rules(self.weights),
        ]
