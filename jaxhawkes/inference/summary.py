"""What `sample` keeps of a run, in memory that does not grow with it."""

from collections.abc import Iterator

import numpy as np

from jaxhawkes.sampling.run.pieces import Piece

_COUNTS_AT_ONCE = 2**18
_COUNTS_TO_KEEP = 2**21
_EVENTS_TO_KEEP = 100
_STEPS = 120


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

    def __init__(self, n_types: int) -> None:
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
        if marks is not None:
            self.mark_sums += np.bincount(piece.types, marks, self._n_types)
            np.maximum.at(self.greatest_marks, piece.types, marks)
        if self.n_paths == 0:
            kept = min(int(piece.sizes[0]), _EVENTS_TO_KEEP - len(self.first_times))
            self.first_times = np.append(self.first_times, piece.times[:kept])
            self.first_types = np.append(self.first_types, piece.types[:kept])
            self.first_marks = np.append(self.first_marks, [] if marks is None else marks[:kept])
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
