"""The part of the likelihood in a region that takes one look at each event.

A catalogue holds only the events in its region, so each event counts with its share of children there. Events
outside, and those before a window begins, only excite.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.core.shapes import ByEvent, Numbers, Scalar
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.blocks import anywhere_in_batch, map_in_blocks, varying_like
from jaxhawkes.likelihood.inputs import Windows
from jaxhawkes.likelihood.places.pairs import Located, share_within
from jaxhawkes.likelihood.stretches import stretches_of
from jaxhawkes.likelihood.terms import for_pairs
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.space import Spread
from jaxhawkes.space.polygons import shares_inside
from jaxhawkes.space.regions import cross, following, signed_area

_PANELS = 512
_RINGS = 128
"""A share then errs by 1e-4 at most."""
_RINGS_FOR_AN_EDGE = 32
"""So many cost what the quadrature over one edge does."""
_PAIRS_AT_ONCE = 2**15
_NUMBERS_FOR_A_CDF = 16


class Rings(NamedTuple):
    """An outline as each event sees it, which takes the same time to use however many edges there are.

    A round law has Σ weights · within(r²) of its mass in the region, over radii that are even in their logarithm.
    """

    least: Numbers
    step: Numbers
    """Of log r²."""
    weights: Numbers
    """`[ring, event]`."""


def rings_of(region: Numbers, x: Numbers, y: Numbers, n_rings: int = _RINGS) -> Rings | None:
    """None for a region of so few edges that `shares_inside` is as quick."""
    if len(region) * _RINGS_FOR_AN_EDGE <= n_rings:
        return None
    vertices, places = np.asarray(region, np.float64), np.nan_to_num(np.column_stack([x, y]))
    blocks = np.array_split(places, min(len(places), 1 + len(places) * len(vertices) // _PAIRS_AT_ONCE))
    return Rings(
        *(np.concatenate(parts, -1) for parts in zip(*(_rings(vertices, b, n_rings) for b in blocks), strict=True))
    )


def _rings(region: np.ndarray, places: np.ndarray, n_rings: int) -> Rings:
    """An edge at the distance h takes the angle dv / cosh v at the radius h cosh v. Far ones need few nodes."""
    starts, sides = region - places[:, None], following(region) - region
    lengths = np.maximum(np.hypot(*sides.T), 1e-300)
    heights, firsts = cross(starts, sides) / lengths, (starts * sides).sum(-1) / lengths
    most = np.log((starts**2).sum(-1).max(1))
    nearest = heights**2 + np.clip(0, firsts, firsts + lengths) ** 2
    least = np.clip(np.log(nearest.min(1) + 1e-300), most - 23, most - 0.1)
    step, weights = (most - least) / (n_rings - 1), np.zeros(len(places) * n_rings)
    for is_far, n_nodes in ((True, 3), (False, min(n_rings, 48))):
        event, edge = np.nonzero((heights != 0) & ((nearest > 64 * lengths**2) == is_far))
        height, (nodes, shares) = heights[event, edge, None], np.polynomial.legendre.leggauss(n_nodes)
        low, high = (np.arcsinh((firsts[event, edge] + k * lengths[edge])[:, None] / abs(height)) for k in (0, 1))
        stretch = np.cosh((low + high + nodes * (high - low)) / 2)
        angles = np.sign(height) * (np.arctan(np.sinh(high)) - np.arctan(np.sinh(low)))
        masses = angles * (shares / stretch) / (shares / stretch).sum(1, keepdims=True)
        at = np.maximum((2 * np.log(abs(height) * stretch) - least[event, None]) / step[event, None], 0)
        # Each node goes to its four nearest rings, by cubic interpolation.
        first = np.clip(at.astype(int) - 1, 0, n_rings - 4)
        for k in range(4):
            basis = np.prod([(at - first - j) / (k - j) for j in range(4) if j != k], 0)
            weights += np.bincount(
                (event[:, None] * n_rings + first + k).ravel(), (masses * basis).ravel(), len(weights)
            )
    return Rings(least, step, weights.reshape(-1, n_rings).T * np.sign(signed_area(region)) / (2 * np.pi))


def shares_in_region(spread: Spread, region: Numbers, events: Located, rings: Rings | None) -> Array:
    """`[target or 1, event]`: the share of each event's children that lie in the region."""

    def of_target(target: Scalar) -> ByEvent:
        lanes = jax.tree.map(lambda x: for_pairs(x, jnp.asarray(events.types), target), spread)
        if rings is not None:
            radii = jnp.exp(rings.least + rings.step * jnp.arange(len(rings.weights))[:, None])
            return jnp.maximum((rings.weights * share_within(lanes, radii, events.marks)).sum(0), 0)
        width = jax.lax.stop_gradient(lanes).find_width(
            None if events.marks is None else jnp.asarray(events.marks)
        )
        places = jnp.stack([events.x, events.y], 1)
        return shares_inside(jnp.asarray(region), places, lambda r2: share_within(lanes, r2, events.marks), width)

    targets = jnp.arange(max((x.shape[1] for x in jax.tree.leaves(spread)), default=1))
    return jax.lax.map(of_target, targets)


def children(model: Hawkes, events: Located, windows: Windows, cuts: Numbers | None) -> Array:
    """`[target, event]`: the mean number of children in its window, at an impact of 1 and over the whole plane.

    A branching profile needs `cuts[k, window]`: the begin, its edges in order, and the end.
    """
    if cuts is None:
        return _children(model, events, windows)
    refuse_conflicts(
        "the likelihood of places", "a branching profile of lines" * (not model.branching_factors.has_steps)
    )
    zeros = varying_like(jnp.zeros((model.n_types, len(events.times)), events.times.dtype), model, events, cuts)

    def within(begins: Array, ends: Array) -> Array:
        steps = model.branching_factors.rates((begins + ends) / 2 + windows.phases)
        own = steps[:1] if events.paths is None else steps.at[events.paths].get(mode="clip")
        return own.T * _children(model, events, Windows(begins, ends, windows.phases))

    @jax.checkpoint
    def add(total: Array, stretch: tuple[Array, Array]) -> tuple[Array, None]:
        needed = anywhere_in_batch((stretch[0] != stretch[1]).any())
        return total + jax.lax.cond(needed, within, lambda *_: zeros, *stretch), None

    return jax.lax.scan(add, zeros, (cuts[:-1], cuts[1:]))[0]


def known_cuts(model: Hawkes, windows: Windows) -> np.ndarray | None:
    """The `cuts` of `children`. A window with fewer stretches than others repeats its end."""
    if model.branching_profile is None:
        return None
    stretches = stretches_of(model.branching_factors, windows)
    ranks = np.arange(len(stretches.paths)) - stretches.firsts[stretches.paths]
    cuts = np.tile(windows.ends, (ranks.max() + 2, 1))
    cuts[ranks, stretches.paths] = stretches.begins
    return cuts


def _children(model: Hawkes, events: Located, windows: Windows) -> Array:
    kernel, types = pair_kernel(model), jnp.arange(model.n_types)
    begins, ends, _ = windows.of(None if events.paths is None else jnp.asarray(events.paths))
    ages = jnp.stack([begins - events.times, ends - events.times])

    def in_time(target: Scalar, sources: Array, *ages: Array) -> ByEvent:
        lanes, both = jax.tree.map(lambda x: for_pairs(x, sources, target), kernel), jnp.stack(ages)
        reached = jnp.where(both > 0, lanes.cdf(jnp.where(both > 0, both, 1)), 0)
        return reached[1] - reached[0]

    shapes = {x.shape[:2] for x in jax.tree.leaves(kernel)} or {(1, 1)}
    if type(kernel) is PowerLaw and not kernel.is_untapered and shapes == {(1, 1)}:
        reached = _tapered_cdf(jax.tree.map(jnp.squeeze, kernel), jnp.maximum(ages, 0))
        in_window = reached[1] - reached[0]
    else:
        targets = types[: max(shape[1] for shape in shapes)]
        in_window = jax.lax.map(
            lambda j: map_in_blocks(partial(in_time, j), _NUMBERS_FOR_A_CDF, events.types, *ages), targets
        )
    return model.branching[events.types].T * in_window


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
