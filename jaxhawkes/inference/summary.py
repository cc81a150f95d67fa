"""What the command `sample` keeps of a run, in memory that does not grow with it, and its rates' 95% intervals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.progeny import geometric_sum_on_host
from jaxhawkes.moments.rates import rates_on_host, stationary_rates
from jaxhawkes.sampling.pieces import Piece

_COUNTS_AT_ONCE = 2**18
_COUNTS_TO_KEEP = 2**21
_EVENTS_TO_KEEP = 100
_STEPS = 120
_Z = 1.959963984540054
_FEWEST_PATHS = 100
_PATHS_FOR_SKEWNESS = 25
"""Cochran's rule: a mean is nearly normal from 25 times the squared skewness."""


class Timeline:
    """The events of all paths and types, in equal steps of time."""

    def __init__(self, horizon: float) -> None:
        self.edges, self.counts = np.linspace(0, horizon, _STEPS + 1), np.zeros(_STEPS, np.int64)

    def add(self, piece: Piece) -> None:
        self.counts += np.histogram(piece.times, _STEPS, (0, self.edges[-1]))[0]


class Summary:
    """The moments of the paths' counts, and a first part of the run to draw.

    Each array of moments has an entry for each type and a last one for all types together.
    """

    def __init__(self, n_types: int, groups: np.ndarray | None = None) -> None:
        """`groups` has a number below `n_types` for each type of the model. A group then counts as a type."""
        self._groups = groups
        self.n_paths = 0
        self.work = 0
        self.totals = np.zeros(n_types + 1, np.int64)
        self._n_types = n_types
        self._centre = np.zeros(n_types + 1)
        self._power_sums = np.zeros((3, n_types + 1))
        """About the centre, so that they keep their digits when counts are huge and nearly equal."""
        self._open_path = np.zeros(n_types, np.int64)
        """The counts so far of a path that the next piece continues."""
        self._first_counts: list[np.ndarray] = []
        self.first_times, self.first_types = np.zeros(0), np.zeros(0, np.int32)
        self.first_marks = np.zeros(0)
        """The first events of the first path."""
        self.mark_sums, self.greatest_marks = np.zeros(n_types), np.full(n_types, -np.inf)

    def add(self, piece: Piece) -> None:
        self.work += int(np.sum(piece.work))
        marks = piece.marks
        if self.n_paths == 0:
            kept = min(int(piece.sizes[0]), _EVENTS_TO_KEEP - len(self.first_times))
            self.first_times = np.append(self.first_times, piece.times[:kept])
            self.first_types = np.append(self.first_types, piece.types[:kept])
            self.first_marks = np.append(self.first_marks, [] if marks is None else marks[:kept])
        if self._groups is not None:
            piece = piece._replace(columns=piece.columns | {"types": self._groups[piece.types]})
        if marks is not None:
            self.mark_sums += np.bincount(piece.types, marks, self._n_types)
            np.maximum.at(self.greatest_marks, piece.types, marks)
        for counts in self._counts(piece):
            counts[0] += self._open_path
            if piece.complete:
                self._open_path = np.zeros_like(self._open_path)
                self.add_paths(counts)
            else:
                self._open_path = counts[0]

    def first_counts(self) -> np.ndarray:
        """The counts of the first paths, or of all; shape `(paths, d)`."""
        return np.concatenate(self._first_counts)

    def central_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The second and the third, over paths."""
        first, second, third = self._power_sums / self.n_paths
        return np.maximum(second - first**2, 0), third - 3 * first * second + 2 * first**3

    def _counts(self, piece: Piece) -> Iterator[np.ndarray]:
        """The counts of the piece's paths, in blocks: with many types, all at once would not fit."""
        d, first_event = self._n_types, 0
        step = max(1, _COUNTS_AT_ONCE // d)
        for start in range(0, len(piece.sizes), step):
            sizes = piece.sizes[start : start + step]
            cells = np.repeat(np.arange(len(sizes)) * d, sizes)
            cells += piece.types[first_event : first_event + len(cells)]
            first_event += len(cells)
            yield np.bincount(cells, minlength=len(sizes) * d).reshape(-1, d)

    def add_paths(self, counts: np.ndarray) -> None:
        """`[path, type]`: the counts of whole paths."""
        if self.n_paths * self._n_types < _COUNTS_TO_KEEP:
            self._first_counts.append(counts)
        by_type = np.ascontiguousarray(counts.T)
        by_type = np.vstack([by_type, by_type.sum(0)])
        if self.n_paths == 0:
            self._centre = by_type.mean(1).round()
        deviations = by_type - self._centre[:, None]
        squares = deviations**2
        self._power_sums += [deviations.sum(1), squares.sum(1), (squares * deviations).sum(1)]
        self.totals += by_type.sum(1)
        self.n_paths += len(counts)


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


def theory_of(model: Hawkes, horizon: float, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean rates on the window, and bounds on the variances, of each type or group and of all together.

    Both are NaN for an unstable or inhibited model. The rates are too if a profile makes them differ from the
    long-run rates.
    """
    groups = np.arange(model.n_types) if groups is None else groups
    unknown = np.full(groups.max() + 2, np.nan)
    try:
        rates = np.asarray(stationary_rates(model))
    except HawkesError:
        return unknown, unknown
    theory = np.append(np.bincount(groups, rates), rates.sum(dtype=float))
    if not model.immigrants.has_mean_over(horizon):
        # More immigrants only add independent clusters, so the greatest baseline bounds the variance.
        rates, theory = rates_on_host(model.branching, np.asarray(model.immigrants.bound())), unknown
    spread = 0.0 if model.marks is None else np.maximum(np.asarray(model.marks.mean_square_impact()) - 1, 0)
    return theory, long_run_variances(model.branching, rates, spread, groups)


def long_run_variances(
    branching: Numbers | Sparse,
    rates: np.ndarray,
    impact_variances: ArrayLike = 0.0,
    groups: np.ndarray | None = None,
) -> np.ndarray:
    """lim Var N(T) / T by type or group and in all, from Rᵀ diag(rates) R with R = (I - branching)⁻¹.

    It holds for every kernel. No covariance of a Hawkes process is negative, so it bounds Var N(T) / T for every
    T. It does so for an empty start too, which has only some of the clusters. Marks add
    (R - I)ᵀ diag(rates · Var κ) (R - I).
    """
    groups = np.arange(len(rates)) if groups is None else groups
    descendants = geometric_sum_on_host(branching, np.eye(groups.max() + 1)[groups])
    matrix = branching.to_scipy() if isinstance(branching, Sparse) else np.asarray(branching)
    with_own, without = (np.column_stack([x, x.sum(1)]) for x in (descendants, matrix @ descendants))
    exposed = rates[:, None] * without**2
    # An infinite variance matters only to the types that its events lead to.
    spread = np.where(exposed > 1e-24 * exposed.max(), np.reshape(impact_variances, (-1, 1)), 0)
    return rates @ with_own**2 + (spread * exposed).sum(0)
