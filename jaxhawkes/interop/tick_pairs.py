"""A model from excitation functions that are given pair by pair, each in a family of its own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Exponential, ExponentialMixture, Histogram, Kernel, Mixture
from jaxhawkes.kernels.signed import lowest_dip

Place = tuple[int, int]
"""(source, target)."""

_SLICES_PER_BIN = 16

_NEGLIGIBLE = 0.005
"""The negative mass, in children for each event, that a pair may lose. Unused amplitudes end near -1e-4 each."""


class Pair(NamedTuple):
    """h_ij = mass · family(*parameters).density."""

    mass: float
    family: type[Kernel]
    parameters: tuple[Any, ...]
    moved: float = 0.0
    """The mass that lies at other delays than in the function that this one stands for."""
    reason: str = ""
    """Why it does."""
    clipped: float = 0.0
    """The negative mass that was left out."""


def _negative_mass(masses: np.ndarray, delay: float) -> float:
    """The mass below 0, if it is negligible."""
    negative = -masses[masses < 0].sum()
    if negative > _NEGLIGIBLE:
        raise HawkesError(
            f"is negative at the delay {delay:.4g}, and its negative parts have a mass of {negative:.3g}; "
            f"inhibition is not supported, and at most {_NEGLIGIBLE} is clipped. Set them to 0, or fit with "
            "positive coefficients."
        )
    return negative


def exponentials(masses: np.ndarray, decays: np.ndarray) -> Pair:
    """Σ masses[k] · decays[k] · exp(-decays[k] · t). Negative masses stay if the sum is nowhere negative."""
    if (masses < 0).any() and (decays[masses != 0] > 0).all() and (dip := float(lowest_dip(masses, decays))) >= 0:
        return exponentials(np.maximum(masses, 0), decays)._replace(clipped=_negative_mass(masses, dip))
    return Pair(masses.sum(), ExponentialMixture, (masses, decays))


def steps(edges: np.ndarray, masses: np.ndarray) -> Pair:
    """A function that is constant on each bin."""
    if (masses < 0).any():
        clipped = _negative_mass(masses, edges[masses.argmin() :][:2].mean())
        return steps(edges, np.maximum(masses, 0))._replace(clipped=clipped)
    # A bin too narrow for the working precision joins the one before it.
    wide = np.flatnonzero(np.diff(edges.astype(float_dtype())) > 0)
    starts = np.r_[0, wide[1:]]
    return Pair(masses.sum(), Histogram, (np.r_[edges[starts], edges[-1]], np.add.reduceat(masses, starts)))


def binned(edges: np.ndarray, cumulative: Callable[[np.ndarray], np.ndarray], what: str) -> Pair:
    """A histogram with the same mass in each bin as the function whose integral from 0 is `cumulative`."""
    times = np.linspace(edges[:-1], edges[1:], _SLICES_PER_BIN + 1)
    slices = np.diff(cumulative(times), axis=0)
    clipped = _negative_mass(slices, times.flat[slices.argmin()])
    slices = np.maximum(slices, 0)
    moved = np.abs(slices - slices.mean(0)).sum() / 2
    reason = f"{what} becomes a Histogram of {len(edges) - 1} bins"
    return steps(edges, slices.sum(0))._replace(moved=moved, reason=reason, clipped=clipped)


def assemble(pairs: dict[Place, Pair], n_types: int) -> tuple[np.ndarray, Kernel]:
    """The branching matrix, and the simplest kernel that holds every pair. A missing pair has no branching."""
    branching = np.zeros((n_types, n_types))
    by_family: dict[type[Kernel], dict[Place, Pair]] = {}
    for place, pair in pairs.items():
        if pair.mass != 0:
            branching[place] = pair.mass
            by_family.setdefault(pair.family, {})[place] = pair
    kernels = [_one_family(family, members, n_types) for family, members in by_family.items()]
    if len(kernels) < 2:
        return branching, kernels[0] if kernels else Exponential(1.0)
    one_hot = np.eye(len(kernels))
    weights = {place: one_hot[k] for k, members in enumerate(by_family.values()) for place in members}
    return branching, Mixture(_over_pairs(list(weights), list(weights.values()), n_types), kernels)


def _one_family(family: type[Kernel], members: dict[Place, Pair], n_types: int) -> Kernel:
    rows = [pair.parameters for pair in members.values()]
    if family is Histogram:
        size = max(len(weights) for _, weights in rows)
        rows = [(_continued(edges, size + 1), _padded(weights, size)) for edges, weights in rows]
    elif family is ExponentialMixture:
        size = max(len(weights) for weights, _ in rows)
        rows = [(_padded(weights, size), _continued(decays, size)) for weights, decays in rows]
        if size == 1:
            family, rows = Exponential, [(decays[0],) for _, decays in rows]
    return family(*(_over_pairs(list(members), column, n_types) for column in zip(*rows, strict=True)))


def _padded(weights: np.ndarray, size: int) -> np.ndarray:
    return np.r_[weights, np.zeros(size - len(weights))]


def _continued(row: np.ndarray, size: int) -> np.ndarray:
    """Edges or decays for entries of weight zero, which only have to be valid."""
    return np.r_[row, np.linspace(row[-1], 2 * row[-1], size - len(row) + 1)[1:]]


def _over_pairs(places: list[Place], values: Sequence[Any], n_types: int) -> np.ndarray:
    """One parameter. A value that all pairs share stays single, which spares the sampler a look-up."""
    stacked = np.array(values, float)
    if (stacked == stacked[0]).all():
        return stacked[0]
    table = np.broadcast_to(stacked[0], (n_types, n_types, *stacked.shape[1:])).copy()
    table[tuple(np.transpose(places))] = stacked
    return table
