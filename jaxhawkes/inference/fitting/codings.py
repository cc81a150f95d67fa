"""How each parameter is held in the search, so that it is of order 1 in any unit of time.

A parameter in which the intensity is linear stays linear, so that it can reach 0 exactly. Each other positive one
is held as its logarithm.
"""

from typing import NamedTuple

import numpy as np

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.marks import ParetoMarks

FLATTEST_POWER_LAW = 1.001
"""The least exponent without a taper."""

_MOST_DECADES = 12
"""Between the shortest scale of a kernel and the window. A power law has its quick sum over so many."""


class Coding(NamedTuple):
    """value = offset + unit · x, or offset + unit · exp(x), and the bounds of the value."""

    unit: float | np.ndarray = 1.0
    low: float | np.ndarray = -np.inf
    high: float | np.ndarray = np.inf
    logarithmic: bool | np.ndarray = False
    offset: float | np.ndarray = 0.0


def signed_branching(data: Data) -> Coding:
    """For a likelihood that reads a negative entry as inhibition."""
    return Coding(np.minimum(np.maximum(data.counts, 1) / np.maximum(data.sources, 1)[:, None], 1))


def built_in_coding(name: str, owner: object, leaf: np.ndarray, data: Data) -> Coding:
    """Of the leaf with this name, such as `kernel.decay`, which is a field of `owner`."""
    field, counts = name.rpartition(".")[2], np.maximum(data.counts, 1)
    shortest, longest = max(data.gaps[0] / 100, data.end / 10**_MOST_DECADES), 1000 * data.end
    if field == "baseline":
        return Coding(counts * data.rates.sum() / counts.sum(), low=0)
    if name in ("branching", "inhibition.weights"):
        return signed_branching(data)._replace(low=0)
    if field in ("factors", "impacts"):
        return Coding(leaf.max(), low=0)
    if field == "weights":
        return Coding(low=np.where(leaf < 0, -np.inf, 0))
    if name.startswith("marks"):
        assert data.marks is not None
        spread = np.std(magnitudes_of(owner, data.marks)) or 1
        if field == "intercept":
            return Coding(spread, low=0, high=1e4 * spread)
        return Coding(low=0, logarithmic=True) if field in ("shape", "rate") else Coding(1 / spread)
    if field in ("decay", "decays", "rate"):
        return Coding(1 / data.gaps[2], 1 / longest, 1 / shortest, logarithmic=True)
    if field in ("scale", "taper"):
        return Coding(data.gaps[2], shortest, longest, logarithmic=True)
    if field == "shape":
        return Coding(low=0.01, high=1000, logarithmic=True)
    if isinstance(owner, PowerLaw):
        # Pairs share one sum of exponentials, which cannot serve a steep law beside a flat one.
        steepest = 100 if leaf.size == 1 else 10
        if owner.is_untapered or np.isinf(owner.taper).any():
            return Coding(low=FLATTEST_POWER_LAW, high=steepest, logarithmic=True, offset=1)
        return Coding(low=np.where(leaf > 0, 0.01, -steepest), high=steepest, logarithmic=leaf > 0)
    return Coding(1 / data.gaps[2] if field == "slope" else 1)


def magnitudes_of(law: object, marks: Numbers) -> np.ndarray:
    """The marks on the scale on which the law's parameters act."""
    if not isinstance(law, ParetoMarks):
        return np.asarray(marks)
    return np.log(marks + (0 if law.shift is None else np.max(law.shift)))
