"""The part of the likelihood in a region that takes one look at each event.

A catalogue holds only the events in its region, so each event counts with its share of children there. Events
outside, and those before a window begins, only excite.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.shapes import ByEvent, Numbers, Scalar
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.inputs import Windows
from jaxhawkes.likelihood.places.pairs import Located, share_within
from jaxhawkes.likelihood.terms import for_pairs
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.space.polygons import shares_inside
from jaxhawkes.space.regions import cross, following, signed_area

T = TypeVar("T")

EVENTS_AT_ONCE = 128
_PANELS = 512
_RINGS, _PAIRS_AT_ONCE = 128, 2**15
"""So many rings cost what the quadrature over four edges does. A share then errs by 1e-4 at most."""


class Rings(NamedTuple):
    """An outline as each event sees it, which takes the same time to use however many edges there are.

    A round law has Σ weights · within(r²) of its mass in the region, over radii that are even in their logarithm.
    """

    least: Numbers
    step: Numbers
    """Of log r²."""
    weights: Numbers
    """`[ring, event]`."""


def rings_of(region: Numbers, x: Numbers, y: Numbers) -> Rings | None:
    """None for a region of so few edges that `shares_inside` is as quick."""
    if len(region) <= 4:
        return None
    vertices, places = np.asarray(region, np.float64), np.nan_to_num(np.column_stack([x, y]))
    blocks = np.array_split(places, min(len(places), 1 + len(places) * len(vertices) // _PAIRS_AT_ONCE))
    return Rings(
        *(np.concatenate(parts, -1) for parts in zip(*(_rings(vertices, b) for b in blocks), strict=True))
    )


def _rings(region: np.ndarray, places: np.ndarray) -> Rings:
    """An edge at the distance h takes the angle dv / cosh v at the radius h cosh v. Far ones need few nodes."""
    starts, sides = region - places[:, None], following(region) - region
    lengths = np.maximum(np.hypot(*sides.T), 1e-300)
    heights, firsts = cross(starts, sides) / lengths, (starts * sides).sum(-1) / lengths
    most = np.log((starts**2).sum(-1).max(1))
    nearest = heights**2 + np.clip(0, firsts, firsts + lengths) ** 2
    least = np.clip(np.log(nearest.min(1) + 1e-300), most - 23, most - 0.1)
    step, weights = (most - least) / (_RINGS - 1), np.zeros(len(places) * _RINGS)
    for is_far, n_nodes in ((True, 3), (False, 48)):
        event, edge = np.nonzero((heights != 0) & ((nearest > 64 * lengths**2) == is_far))
        height, (nodes, shares) = heights[event, edge, None], np.polynomial.legendre.leggauss(n_nodes)
        low, high = (np.arcsinh((firsts[event, edge] + k * lengths[edge])[:, None] / abs(height)) for k in (0, 1))
        stretch = np.cosh((low + high + nodes * (high - low)) / 2)
        angles = np.sign(height) * (np.arctan(np.sinh(high)) - np.arctan(np.sinh(low)))
        masses = angles * (shares / stretch) / (shares / stretch).sum(1, keepdims=True)
        at = np.maximum((2 * np.log(abs(height) * stretch) - least[event, None]) / step[event, None], 0)
        # Each node goes to its four nearest rings, by cubic interpolation.
        first = np.clip(at.astype(int) - 1, 0, _RINGS - 4)
        for k in range(4):
            basis = np.prod([(at - first - j) / (k - j) for j in range(4) if j != k], 0)
            weights += np.bincount(
                (event[:, None] * _RINGS + first + k).ravel(), (masses * basis).ravel(), len(weights)
            )
    return Rings(least, step, weights.reshape(-1, _RINGS).T * np.sign(signed_area(region)) / (2 * np.pi))


def shares_in_region(model: Hawkes, events: Located, rings: Rings | None = None) -> Array:
    """`[target or 1, event]`: the share of each event's children that lie in the region."""
    assert model.space is not None
    region, spread = model.space.region, model.space.spread.with_pair_axes()

    def of_target(target: Scalar) -> ByEvent:
        lanes = jax.tree.map(lambda x: for_pairs(x, jnp.asarray(events.types), target), spread)
        if rings is not None:
            radii = jnp.exp(rings.least + rings.step * jnp.arange(_RINGS)[:, None])
            return jnp.maximum((rings.weights * share_within(lanes, radii, events.marks)).sum(0), 0)
        width = jax.lax.stop_gradient(lanes).find_width(
            None if events.marks is None else jnp.asarray(events.marks)
        )
        places = jnp.stack([events.x, events.y], 1)
        return shares_inside(region, places, lambda r2: share_within(lanes, r2, events.marks), width)

    targets = jnp.arange(max((x.shape[1] for x in jax.tree.leaves(spread)), default=1))
    return jax.lax.map(of_target, targets)


def expected_count(
    model: Hawkes, events: Located, impacts: ByEvent, windows: Windows, shares: Array | float = 1.0
) -> Scalar:
    """The intensity's integral over the windows and the plane or, given `shares_in_region`, the region."""
    kernel, types = pair_kernel(model), jnp.arange(model.n_types)
    begins, ends, _ = windows.of(None if events.paths is None else jnp.asarray(events.paths))
    ages = jnp.stack([begins - events.times, ends - events.times], 1)

    def in_time(target: Scalar, sources: Array, ages: Array) -> ByEvent:
        lanes = jax.tree.map(lambda x: for_pairs(x, sources, target), kernel)
        reached = jnp.where(ages.T > 0, lanes.cdf(jnp.where(ages.T > 0, ages.T, 1)), 0)
        return reached[1] - reached[0]

    shapes = {x.shape[:2] for x in jax.tree.leaves(kernel)} or {(1, 1)}
    if type(kernel) is PowerLaw and not kernel.is_untapered and shapes == {(1, 1)}:
        reached = _tapered_cdf(jax.tree.map(jnp.squeeze, kernel), jnp.maximum(ages.T, 0))
        in_window = reached[1] - reached[0]
    else:
        targets = types[: max(shape[1] for shape in shapes)]
        in_window = jax.lax.map(
            lambda j: _by_blocks(lambda block: in_time(j, *block), (jnp.asarray(events.types), ages)), targets
        )
    children = model.branching[events.types].T * in_window * shares
    return model.immigrants.total(*windows).sum() + (impacts * children.sum(0)).sum()


def _tapered_cdf(kernel: PowerLaw, ages: Array) -> Array:
    """Of one law at many ages: a table of short panels in u = log(1 + t / scale), and part of a panel for each.

    The kernel's own method integrates from 0 for every age, and would take most of the time of a fit.
    """
    growth, cutoff = 1 - kernel.exponent, kernel.scale * (1 / kernel.taper)
    # Beyond either of these, the density has fallen by exp(-40).
    tapered, fallen = jnp.log1p((40 + 3 * jnp.maximum(growth, 0)) / cutoff), 40 / jnp.maximum(-growth, 1e-3)
    u = jnp.log1p(ages / kernel.scale)
    step = jax.lax.stop_gradient(jnp.minimum(jnp.minimum(tapered, fallen), 1.01 * u.max() + 1e-9) / _PANELS)
    u = jnp.minimum(u, _PANELS * step)

    def mass(low: Array, high: Array) -> Array:
        nodes, weights = (x.tolist() for x in np.polynomial.legendre.leggauss(3))
        points = (low + (high - low) * (1 + node) / 2 for node in nodes)
        heights = (
            w * jnp.exp(growth * v - cutoff * (jnp.exp(v) - 1)) for w, v in zip(weights, points, strict=True)
        )
        return sum(heights) * (high - low) / 2

    edges, panel = step * jnp.arange(_PANELS + 1), jnp.minimum(u / step, _PANELS).astype(jnp.int32)
    table = jnp.pad(jnp.cumsum(mass(edges[:-1], edges[1:])), (1, 0))
    return (table[panel] + mass(step * panel, u)) * kernel.scale * kernel.density(jnp.zeros((), u.dtype))


def _by_blocks(function: Callable[[T], ByEvent], columns: T) -> ByEvent:
    """`function(columns)` in bounded memory, gradient included. Their length must be a multiple of the block's."""
    blocks = jax.tree.map(lambda column: column.reshape(-1, EVENTS_AT_ONCE, *column.shape[1:]), columns)
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), blocks).ravel()
