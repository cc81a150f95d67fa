"""A model from excitation functions that are given pair by pair, each in a family of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.kernels import Exponential, ExponentialMixture, Histogram, Inhibition, Kernel, Mixture
from jaxhawkes.kernels.signed import lowest_dip

Place = tuple[int, int]
"""(source, target)."""

_SLICES_PER_BIN = 16


class Pair(NamedTuple):
    """h_ij = mass · family(*parameters).density, less its `negative` part."""

    mass: float
    family: type[Kernel]
    parameters: tuple[np.ndarray, ...]
    moved: float = 0.0
    """The mass that lies at other delays than in the function that this one stands for."""
    reason: str = ""
    """Why it does."""
    negative: "Pair | None" = None


def exponentials(masses: np.ndarray, decays: np.ndarray) -> Pair:
    """Σ masses[k] · decays[k] · exp(-decays[k] · t). Negative masses stay if the sum is nowhere negative."""
    if (masses < 0).any() and (decays[masses != 0] > 0).all() and float(lowest_dip(masses, decays)) >= 0:
        negative = exponentials(-masses[masses < 0], decays[masses < 0])
        return exponentials(np.maximum(masses, 0), decays)._replace(negative=negative)
    return Pair(masses.sum(), ExponentialMixture, (masses, decays))


def steps(edges: np.ndarray, masses: np.ndarray) -> Pair:
    """A function that is constant on each bin."""
    if (masses < 0).any():
        return steps(edges, np.maximum(masses, 0))._replace(negative=steps(edges, np.maximum(-masses, 0)))
    # A bin too narrow for the working precision joins the one before it.
    wide = np.flatnonzero(np.diff(edges.astype(float_dtype())) > 0)
    starts = np.r_[0, wide[1:]]
    return Pair(masses.sum(), Histogram, (np.r_[edges[starts], edges[-1]], np.add.reduceat(masses, starts)))


def histogram(edges: np.ndarray, cumulative: Callable[[np.ndarray], np.ndarray], what: str) -> Pair:
    """Histograms with the same masses in each bin as the function whose integral from 0 is `cumulative`."""
    signed = np.diff(cumulative(np.linspace(edges[:-1], edges[1:], _SLICES_PER_BIN + 1)), axis=0)
    reason = f"{what} becomes a Histogram of {len(edges) - 1} bins"
    above, below = (
        steps(edges, slices.sum(0))._replace(moved=np.abs(slices - slices.mean(0)).sum() / 2, reason=reason)
        for slices in (np.maximum(signed, 0), np.maximum(-signed, 0))
    )
    return above._replace(negative=below if below.mass > 0 else None)


def assemble(
    exciting: dict[Place, Pair], inhibiting: dict[Place, Pair], n_types: int
) -> tuple[np.ndarray, Kernel, Inhibition | None]:
    """The branching, the simplest kernel that holds every pair, and the inhibition."""
    exciting = {place: pair for place, pair in exciting.items() if pair.mass != 0}
    branching, weights = _masses(exciting, n_types), _masses(inhibiting, n_types)
    if exciting.keys() & inhibiting.keys():
        return branching, _kernel(exciting, n_types), Inhibition(weights, _kernel(inhibiting, n_types))
    return branching, _kernel(exciting | inhibiting, n_types), Inhibition(weights) if inhibiting else None


def _masses(pairs: dict[Place, Pair], n_types: int) -> np.ndarray:
    masses = np.zeros((n_types, n_types))
    for place, pair in pairs.items():
        masses[place] = pair.mass
    return masses


def _kernel(pairs: dict[Place, Pair], n_types: int) -> Kernel:
    by_family: dict[type[Kernel], dict[Place, Pair]] = {}
    for place, pair in pairs.items():
        by_family.setdefault(pair.family, {})[place] = pair
    kernels = [_one_family(family, members, n_types) for family, members in by_family.items()]
    if len(kernels) < 2:
        return kernels[0] if kernels else Exponential(1.0)
    one_hot = np.eye(len(kernels))
    weights = {place: one_hot[k] for k, members in enumerate(by_family.values()) for place in members}
    return Mixture(_over_pairs(list(weights), list(weights.values()), n_types), kernels)


def _one_family(family: type[Kernel], members: dict[Place, Pair], n_types: int) -> Kernel:
    rows = [pair.parameters for pair in members.values()]
    if family is Histogram:
        size = max(len(weights) for _, weights in rows)
        rows = [(_extend(edges, size + 1), _pad(weights, size)) for edges, weights in rows]
    elif family is ExponentialMixture:
        size = max(len(weights) for weights, _ in rows)
        rows = [(_pad(weights, size), _extend(decays, size)) for weights, decays in rows]
        if size == 1:
            family, rows = Exponential, [(decays[0],) for _, decays in rows]
    return family(*(_over_pairs(list(members), column, n_types) for column in zip(*rows, strict=True)))


def _pad(weights: np.ndarray, size: int) -> np.ndarray:
    return np.r_[weights, np.zeros(size - len(weights))]


def _extend(row: np.ndarray, size: int) -> np.ndarray:
    """Edges or decays for entries of weight zero, which only have to be valid."""
    return np.r_[row, np.linspace(row[-1], 2 * row[-1], size - len(row) + 1)[1:]]


def _over_pairs(places: list[Place], values: Sequence[np.ndarray], n_types: int) -> np.ndarray:
    """One parameter. A value that all pairs share stays single, which spares the sampler a look-up."""
    stacked = np.array(values, float)
    if (stacked == stacked[0]).all():
        return stacked[0]
    table = np.broadcast_to(stacked[0], (n_types, n_types, *stacked.shape[1:])).copy()
    table[tuple(np.transpose(places))] = stacked
    return table
