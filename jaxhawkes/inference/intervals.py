"""95% intervals for the rates of a run."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.summary import Summary
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.progeny import geometric_sum_on_host
from jaxhawkes.moments.rates import stationary_rates
from jaxhawkes.profiles import Periodic, Profile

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


def theory_of(model: Hawkes, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean rates on the window, and bounds on the variances, of each type and of all together.

    Both are NaN for an unstable or inhibited model. The rates are too if a profile makes them differ from the
    long-run rates.
    """
    unknown = np.full(model.n_types + 1, np.nan)
    try:
        rates = np.asarray(stationary_rates(model))
    except HawkesError:
        return unknown, unknown
    branching, theory = np.asarray(model.branching), np.append(rates, rates.sum())
    if model.profile is not None and not _has_long_run_mean(model.profile, horizon):
        # More immigrants only add independent clusters, so the greatest baseline bounds the variance.
        greatest = np.asarray(model.baseline) * np.asarray(model.profile.greatest_factors())
        rates, theory = geometric_sum_on_host(branching.T, greatest), unknown
    spread = 0.0 if model.marks is None else np.maximum(np.asarray(model.marks.mean_square_impact()) - 1, 0)
    return theory, long_run_variances(branching, rates, spread)


def _has_long_run_mean(profile: Profile, horizon: float) -> bool:
    edges = np.asarray(profile.edges)
    if not isinstance(profile, Periodic):
        return bool(horizon <= edges[0])
    periods = horizon / (edges[-1] - edges[0])
    return math.isclose(periods, round(periods), rel_tol=1e-9)


def long_run_variances(branching: np.ndarray, rates: np.ndarray, impact_variances: ArrayLike = 0.0) -> np.ndarray:
    """lim Var N(T) / T for each type and for all together, from Rᵀ diag(rates) R with R = (I - branching)⁻¹.

    It holds for every kernel. No covariance of a Hawkes process is negative, so it bounds Var N(T) / T for every
    T. It does so for an empty start too, which has only some of the clusters. Marks add
    (R - I)ᵀ diag(rates · Var κ) (R - I).
    """
    descendants = geometric_sum_on_host(branching, np.eye(len(rates)))
    with_own, without = (np.column_stack([x, x.sum(1)]) for x in (descendants, branching @ descendants))
    exposed = rates[:, None] * without**2
    # An infinite variance matters only to the types that its events lead to.
    spread = np.where(exposed > 1e-24 * exposed.max(), np.reshape(impact_variances, (-1, 1)), 0)
    return rates @ with_own**2 + (spread * exposed).sum(0)
