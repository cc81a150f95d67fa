"""How a part of a model describes its parameters to `fit`, so that each is of order 1 in any unit.

A parameter in which the intensity is linear stays linear, so that it can reach 0 exactly. Each other positive one
is held as its logarithm.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxhawkes.core.shapes import Numbers

_MOST_DECADES = 12
"""Between the shortest scale of a kernel and the window. A power law has its quick sum over so many."""


class Coding(NamedTuple):
    """value = offset + unit · x, or with `logarithmic` offset + unit · exp(x), where `fit` searches over x.

    `low` and `high` bound the value. A kernel, law of marks, profile or spread of your own may return one for each
    of its fields from `fit_spec(self, scales)`; None there holds a field as it is.

    >>> Coding(low=0, logarithmic=True).high
    inf
    """

    unit: float | Numbers = 1.0
    low: float | Numbers = -np.inf
    high: float | Numbers = np.inf
    logarithmic: bool | Numbers = False
    offset: float | Numbers = 0.0
    is_amount: bool = False
    """If so, an entry that is 0 at the start stays 0, and one that ends at 0 is an ordinary finding."""
    shares: float | np.ndarray | None = None
    """If scaling a whole row changes no likelihood, the weights of the row's mean, which the search then holds."""
    prior: tuple[float, float] = (np.nan, np.inf)
    """A usual value, and the standard deviation of x about it. The search then finds the posterior's mode."""
    only_in_marks: bool = False
    """Whether the likelihood of the times, given the marks, does without it."""


Spec: TypeAlias = dict[str, Coding | None]


def weights_coding(weights: Numbers) -> Coding:
    """For the weights of a mixture, whose sum does not matter."""
    return Coding(low=np.where(weights < 0, -np.inf, 0), is_amount=True, shares=1.0)


class Lengths(NamedTuple):
    """The distances that a catalogue can show."""

    near: float
    """The median distance to the nearest other place."""
    across: float
    """The region's diagonal."""
    step: float
    """To which places seem to be rounded, or 0 if few of them repeat."""


class Scales(NamedTuple):
    """What the events can show of each kind of parameter."""

    gaps: np.ndarray
    """The least, the first percentile and the median of the positive gaps between events."""
    window: float
    """The longest path."""
    span: tuple[float, float]
    """The first and the last time of all windows, on the profile's clock."""
    marks: np.ndarray | None
    lengths: Lengths | None
    longest: float = np.inf
    """A bound on the delays."""

    @property
    def duration(self) -> Coding:
        shortest = max(self.gaps[0] / 100, self.window / 10**_MOST_DECADES)
        return Coding(self.gaps[2], shortest, min(1000 * self.window, self.longest), logarithmic=True)

    @property
    def rate(self) -> Coding:
        typical, shortest, longest = self.duration[:3]
        return Coding(1 / typical, 1 / longest, 1 / shortest, logarithmic=True)

    @property
    def width(self) -> Coding:
        """Repeated places would drive a width to 0, so it stops where its peak fills one cell of the rounding."""
        assert self.lengths is not None
        near, across, step = self.lengths
        return Coding(near, step / np.sqrt(2 * np.pi) or near * 1e-4, 100 * across, logarithmic=True)

    @property
    def marks_spread(self) -> float:
        return float(1 if self.marks is None else np.std(self.marks) or 1)
