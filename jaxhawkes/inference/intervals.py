"""95% intervals for the rates of a run."""

from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.inference.summary import Summary

_Z = 1.959963984540054
_FEWEST_PATHS = 100
_PATHS_FOR_SKEWNESS = 25
"""Cochran's rule: a mean is nearly normal from 25 times the squared skewness."""


class Intervals(NamedTuple):
    """Each array has an entry for each type and a last one for all types together."""

    half_widths: np.ndarray
    """NaN where there is no interval."""
    from_paths: np.ndarray
    """Whether the interval comes from the spread between paths, and not from the model."""


def rate_intervals(summary: Summary, horizon: float, long_run: np.ndarray) -> Intervals:
    """Student's interval where the paths bear it out; elsewhere one from the variances `long_run`.

    Counts are skewed, so a few paths mostly miss the large clusters and understate both the mean and its error.
    """
    n = summary.n_paths
    second, third = summary.central_moments()
    from_paths = (n >= _FEWEST_PATHS) & (second > 0) & (n * second**3 > _PATHS_FOR_SKEWNESS * third**2)
    from_paths &= long_run != np.inf  # The spread of a sample says nothing of a law without a variance.
    freedom = max(n - 1, 1)
    student = _Z + (_Z**3 + _Z) / (4 * freedom)  # Right to 0.02% from 100 paths.
    # The half event allows for counts being whole, which matters to a type that is seldom seen.
    from_model = _Z * np.sqrt(long_run * horizon / n) + 0.5 * (long_run > 0) / n
    with np.errstate(over="ignore"):
        half_widths = np.where(from_paths, student * np.sqrt(second / freedom), from_model) / horizon
    return Intervals(np.where(long_run == np.inf, np.nan, half_widths), from_paths)


def long_run_variances(branching: np.ndarray, rates: np.ndarray, impact_variances: Any = 0.0) -> np.ndarray:
    """lim Var N(T) / T for each type and for all together, from Rᵀ diag(rates) R with R = (I - branching)⁻¹.

    It holds for every kernel. No covariance of a Hawkes process is negative, so it bounds Var N(T) / T for every
    T. It does so for an empty start too, which has only some of the clusters. Marks add
    (R - I)ᵀ diag(rates · Var κ) (R - I).
    """
    descendants = np.linalg.inv(np.eye(len(rates)) - branching)
    with_own, without = (np.column_stack([x, x.sum(1)]) for x in (descendants, branching @ descendants))
    exposed = rates[:, None] * without**2
    # An infinite variance matters only to the types that its events lead to.
    spread = np.where(exposed > 1e-24 * exposed.max(), np.reshape(impact_variances, (-1, 1)), 0)
    return rates @ with_own**2 + (spread * exposed).sum(0)
