"""Marks on a grid, each of which stands for its bin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.likelihood.inputs import Given, padded, padded_length
from jaxhawkes.marks import GammaMarks, GutenbergRichter, Marks, ParetoMarks

_MOST_DECIMALS = 4
_ON_THE_GRID = 0.9
"""Catalogues hold a few marks with one more decimal than the rest."""
_MOST_BINS = 4096
_COARSE = 1 / 3
"""If no bin holds this share of the marks, the mean impact in a bin is within about 1% of its middle's."""
_STEPS = np.arange(-16, 17) / 4
"""Of the tanh-sinh rule, which also serves a density that is infinite at the end of a bin."""


class Bins(NamedTuple):
    """The different marks, each with a rule of quadrature over its bin. An exact mark has one point."""

    types: Numbers
    points: Numbers
    """`[bin, point]`."""
    log_weights: Numbers
    counts: Numbers
    rows: Numbers | None
    """The bin of each event, where bins are so wide that an event's impact must be its bin's mean."""

    def log_likelihood(self, law: Marks) -> Array:
        return (self.counts * jax.nn.logsumexp(self._log_masses(law), 1)).sum()

    def mean_impacts(self, law: Marks) -> Array:
        """Of each event's bin. Beyond the law's range, all points of a bin weigh the same."""
        masses, types = self._log_masses(law), jnp.repeat(self.types, self.points.shape[1])
        masses = jnp.where((masses > -jnp.inf).any(1, keepdims=True), masses, self.log_weights)
        impacts = law.impacts_of(types, self.points.ravel()).reshape(masses.shape)
        return (jax.nn.softmax(masses, 1) * impacts).sum(1)[self.rows]

    def _log_masses(self, law: Marks) -> Array:
        densities = law.log_densities_of(jnp.repeat(self.types, self.points.shape[1]), self.points.ravel())
        return densities.reshape(self.points.shape) + self.log_weights


def with_impacts(law: Marks | None, given: Given, bins: Bins | None) -> Given:
    """Impacts in place of marks. Outside the loops over blocks, the law is compiled and differentiated once."""
    if law is None or given.marks is None:
        return given
    impacts = law.impacts_of(given.types, given.marks) if bins is None else bins.mean_impacts(law)
    return given._replace(marks=None, impacts=impacts)


def grid_step(marks: np.ndarray) -> float:
    """The step of the decimal grid on which the marks lie, or 0 if there is none or no mark is repeated.

    >>> grid_step(np.float32([4.5, 4.5, 4.7, 5.0])), grid_step(np.array([100.0, 100.0, 300.0, 400.0]))
    (0.1, 100.0)
    """
    values, counts = np.unique(marks[np.isfinite(marks)], return_counts=True)
    if len(values) < 2 or counts.max() < 2:
        return 0.0
    counts[counts.argmax()] = 1  # One value that is most of the marks is no sign of a grid.
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = values * 10**decimals
        on_grid = (abs(scaled - scaled.round()) <= np.minimum(2e-7 * abs(scaled), 0.01)) & (abs(scaled) < 2**53)
        if on_grid.sum() > 1 and counts[on_grid].sum() >= _ON_THE_GRID * counts.sum():
            return float(np.gcd.reduce(np.diff(scaled[on_grid].round().astype(np.int64)))) / 10**decimals
    return 0.0


def middles(marks: np.ndarray, step: float) -> np.ndarray:
    """The middle of each mark's bin."""
    if not step:
        return marks
    values, counts = np.unique(marks, return_counts=True)
    anchor = round(float(values[counts.argmax()]), _MOST_DECIMALS)
    return (anchor + step * np.floor((marks - anchor) / step + 0.5)).round(_MOST_DECIMALS)


def bounds_of(law: Marks, types: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The range of each event's mark, for a law that is known to be continuous."""
    if type(law) is GammaMarks:
        return np.zeros(len(types)), np.full(len(types), np.inf)
    if type(law) not in (GutenbergRichter, ParetoMarks):
        return None
    lower, upper = (np.ravel(np.asarray(getattr(law, name), np.float64)) for name in ("lower", "upper"))
    return lower[types % len(lower)], upper[types % len(upper)]


def splits_a_bin(law: Marks, types: np.ndarray, marks: np.ndarray, step: float) -> bool:
    """Whether the law's `lower` lies inside a bin that holds marks. They are then taken as exact."""
    bounds = bounds_of(law, types)
    if bounds is None or type(law) is GammaMarks:
        return False
    return bool((abs(middles(marks, step) - bounds[0]) < 0.499 * step).any())


def bins_of(law: Marks, types: np.ndarray, marks: np.ndarray, step: float, length: int = 0) -> Bins:
    """`length` is that to which the events are padded."""
    length = padded_length(max(len(marks), length))
    if all(np.size(leaf) == 1 for leaf in jax.tree.leaves(law)):
        types = np.zeros_like(types)
    if step and bounds_of(law, types) is not None and not splits_a_bin(law, types, marks, step):
        values, rows = np.unique(middles(marks, step), return_inverse=True)
        fullest = np.bincount(rows).max() / len(rows)
        if len(values) <= _MOST_BINS or fullest > 0.01:
            cells, rows, counts = np.unique(
                types.astype(np.int64) * len(values) + rows, return_inverse=True, return_counts=True
            )
            rows_if_coarse = padded(rows, length, 0) if fullest > _COARSE else None
            return _integrated(
                law, cells // len(values), values[cells % len(values)], step, counts, rows_if_coarse
            )
    if type(law) is GammaMarks:  # Its density at 0 is 0 or infinite, so 0 stands for a size below the least.
        marks = np.where(marks == 0, marks.min(initial=np.inf, where=marks > 0) / 2, marks)
    return Bins(
        padded(types, length, types[0]),
        padded(marks, length, marks[0])[:, None],
        np.zeros((1, 1)),
        padded(np.ones(len(marks)), length, 0),
        None,
    )


def _integrated(
    law: Marks, types: np.ndarray, values: np.ndarray, step: float, counts: np.ndarray, rows: np.ndarray | None
) -> Bins:
    length = padded_length(len(values))
    types, values = padded(types.astype(np.int32), length, types[0]), padded(values, length, values[0])
    bounds = bounds_of(law, types)
    assert bounds is not None
    low, high = np.maximum(values - step / 2, bounds[0]), np.minimum(values + step / 2, bounds[1])
    # A mark beyond the law's range keeps its own value.
    low, width = np.where(low < high, low, values)[:, None], np.maximum(high - low, 1e-12 * step)[:, None]
    shares = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
    weights = np.pi / 4 * np.cosh(_STEPS) * shares * shares[::-1]
    return Bins(types, low + width * shares, np.log(width * weights), padded(counts * 1.0, length, 0), rows)
