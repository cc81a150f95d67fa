"""The working score of the data, and the working and exact scores of its copies."""

import zlib
from collections.abc import Iterator

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting.curvature import Curvature
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.task import Found
from jaxhawkes.inference.rounding.copies import Copies
from jaxhawkes.inference.rounding.jacobian import Limits, Scores
from jaxhawkes.inference.rounding.steps import Runs, Steps
from jaxhawkes.likelihood.inputs import padded_length

_SPAN_OF_A_LOGARITHM, _SPAN_OF_OTHERS = 0.35, 0.2
_FEW_EVENTS, _MOST_COPIES = 8000, 4
_ORDERS_OF_THE_DATA = 4
_MOST_WEIGHT = 4


class RoundedScores:
    """A `Simulator` over the entries that are free in `found`, the fit to jittered events.

    That fit is also the fixed point of the working score. Scores are scaled to the data's number of events, which
    makes their mean nearly linear in the model, and keeps one huge cluster from ruling it.
    """

    def __init__(self, found: Found, steps: Steps) -> None:
        self._objective, self._steps = found.objective, steps
        self._at, self._free = found.minimum.x, found.minimum.free
        data = found.objective.data
        self._n_events, self._length = int(data.counts.sum()), padded_length(len(data.times))
        self.most_copies = int(np.clip(_FEW_EVENTS // len(data.times), 1, _MOST_COPIES))
        # One seed for all data would give all fits the same error, which is a bias.
        seed = zlib.crc32(steps.holding(data.times, data.paths).astype(np.int64).tobytes() + data.types.tobytes())
        self._rng, self._has_order = np.random.default_rng(seed), len(data.counts) > 1 or data.marks is not None
        self._copies = Copies(self._placed(data)[0], found.model, seed)
        self.obstacle = ""
        """Why the latest model that had no scores had none."""

    def whole(self, x: np.ndarray) -> np.ndarray:
        """The search's vector with these free entries."""
        whole = self._at.copy()
        whole[self._free] = x
        return whole

    def seen(self) -> np.ndarray | None:
        """The data's working score."""
        scores = [
            self._working(self._objective.data) for _ in range(_ORDERS_OF_THE_DATA if self._has_order else 1)
        ]
        possible = [score for score in scores if score is not None]
        return np.mean(possible, 0) if possible else None

    def scores(self, x: np.ndarray, copies: int, *, exact: bool = True) -> Scores | None:
        """A copy that could not be fitted, unlike the data, is left out."""
        # The mean of the exact score changes with x only by the springs of the gauges.
        rows, exact = [], exact or bool(self._objective.parameters.gauges)
        for data in self._drawn(x, copies):
            value, own = self._on(data)(self.whole(x)) if exact else (0.0, np.zeros_like(self._at))
            if value < np.inf and (working := self._working(data)) is not None:
                rows.append(self._weight(data) * np.array([working, own[self._free]]))
        return Scores(*np.swapaxes(rows, 0, 1)) if 2 * len(rows) > copies else None

    def information(self, x: np.ndarray) -> np.ndarray | None:
        matrices, whole = [], self.whole(x)
        for data in self._drawn(x, self.most_copies):
            value, gradient = (objective := self._on(data))(whole)
            if value < np.inf:
                inverse = Curvature(objective, whole, gradient).inverse(self._free).dense()
                matrices.append(self._weight(data) * np.linalg.inv(inverse[np.ix_(self._free, self._free)]))
        return np.mean(matrices, 0) if matrices else None

    def limits(self, x: np.ndarray) -> Limits:
        parameters, free = self._objective.parameters, self._free
        spans = np.where(parameters.is_linear[free], _SPAN_OF_OTHERS * np.maximum(abs(x), 1), _SPAN_OF_A_LOGARITHM)
        # At a baseline of 0, the exact score has no variance and not the mean 0.
        low = np.where(parameters.names[free] == "baseline", x / 4, parameters.low[free])
        return Limits(low, parameters.high[free], spans)

    def _drawn(self, x: np.ndarray, copies: int) -> Iterator[Data]:
        self.obstacle = "Its copies have no events, or once rounded have events at an intensity of 0."
        try:
            drawn = self._copies.drawn(self._objective.parameters.model(self.whole(x)), copies)
            yield from (data for data in drawn if data.counts.any())
        except HawkesError as error:
            self.obstacle = str(error)

    def _working(self, data: Data) -> np.ndarray | None:
        values, gradients = zip(*(self._on(placed)(self._at) for placed in self._placed(data)), strict=True)
        return np.mean(gradients, 0)[self._free] if max(values) < np.inf else None

    def _placed(self, data: Data) -> list[Data]:
        """The events evenly within their steps, in a random order and in its reverse.

        Jittered times would serve too, but their noise would pass into the estimate.
        """
        numbers = self._steps.holding(data.times, data.paths)
        runs = Runs(numbers, data.paths)
        data = data._replace(times=self._steps.time_at(numbers, runs.even_shares(), data.paths))
        if not self._has_order:
            return [data]
        order = runs.shuffled(self._rng)[0]
        return [
            data._replace(types=data.types[rows], marks=None if data.marks is None else data.marks[rows])
            for rows in (order, order[runs.backwards()])
        ]

    def _on(self, data: Data) -> Objective:
        """Lengths double, so that few programs are compiled."""
        return self._objective.on(data, self._length << ((len(data.times) - 1) // self._length).bit_length())

    def _weight(self, data: Data) -> float:
        return min(self._n_events / data.counts.sum(), _MOST_WEIGHT)
