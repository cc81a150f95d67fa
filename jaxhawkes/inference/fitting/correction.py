"""The correction of a fit by simulation, for what the likelihood leaves out: that times were rounded."""

import zlib
from collections.abc import Iterator

import numpy as np

from jaxhawkes.core.columns import rows_of
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.inference.correction.copies import Copies
from jaxhawkes.inference.correction.indirect import Solution, solve
from jaxhawkes.inference.correction.jacobian import Limits, Scores
from jaxhawkes.inference.correction.steps import Runs, Steps
from jaxhawkes.inference.fitting.blocks import Blocks
from jaxhawkes.inference.fitting.errors import as_inhibited
from jaxhawkes.inference.fitting.minimise import Curvature
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.search import Found
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.kernels import Gamma
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded_length

_TOO_COARSE = 0.4
"""If rounding gives its logarithm this error, a delay is within 2.5 errors of 0, and has no lower bound."""
_OPEN_VARIANCE = 1e12
_QUICK_WITH_GAMMA = 500
"""Events. The correction takes hundreds of gradients, and those of a gamma kernel visit pairs of events."""
_CALMING = 0.85 ** np.arange(16) ** 1.5
"""Factors for the branching of a start that explodes."""
_SPAN_OF_A_LOGARITHM, _SPAN_OF_OTHERS = 0.35, 0.2
_FEW_EVENTS, _MOST_COPIES = 8000, 4
_ORDERS_OF_THE_DATA = 4
_MOST_WEIGHT = 4


def correct(task: Task, found: Found) -> Found:
    """An entry that lies at a bound for the jittered events stays there."""
    minimum, objective, steps = found.minimum, found.objective, task.steps
    parameters = objective.parameters
    if steps is None or not (minimum.free.any() and found.has_links):  # Steps hide nothing of a Poisson process.
        return found
    if isinstance(found.model.kernel, Gamma) and (n := len(found.objective.data.times)) > _QUICK_WITH_GAMMA:
        warn_caller(
            f"With a gamma kernel, correcting {n:,} events for their rounding can take minutes or more. The "
            'kernels "exponential" and "histogram" are far quicker.'
        )
    simulator, among = _Simulator(found, steps, task.signed), np.ix_(minimum.free, minimum.free)
    solution = _solve(simulator, found, np.linalg.inv(minimum.covariance.dense()[among]))
    x, covariance = simulator.whole(solution.x), np.zeros((len(minimum.x),) * 2)
    covariance[among] = solution.covariance
    free = minimum.free & (objective.low < x) & (x < objective.high)

    lost = np.zeros(len(x))
    lost[minimum.free] = np.diag(solution.covariance) - solution.exact_variances
    hidden = (lost > (_TOO_COARSE * parameters.sizes(x)) ** 2) & (2 * lost > np.diag(covariance))
    covariance[hidden, hidden] = _OPEN_VARIANCE
    warnings = []
    if hidden.any():
        names = ", ".join(dict.fromkeys(name.removeprefix("kernel.") for name in parameters.names[hidden]))
        warnings.append(
            f"Steps of {steps.width:g} are too coarse to determine {names}: such estimates may be far off, and "
            "the others with them."
        )
    elif not solution.settled:
        warnings.append(
            f"The correction for steps of {steps.width:g} did not settle: no model of this family was found whose "
            "own rounded paths look like the events."
        )
    note = f"The estimates and errors allow for steps of {steps.width:g}; the log-likelihood is of jittered times."
    converged = minimum.converged and (solution.settled or bool(hidden.any()))
    minimum = minimum._replace(x=x, covariance=Blocks.of(covariance), free=free, converged=converged)
    return found._replace(minimum=minimum).adding(notes=(note,), warnings=tuple(warnings))


def _solve(simulator: "_Simulator", found: Found, curvature: np.ndarray) -> Solution:
    free, seen = found.minimum.free, simulator.seen()
    is_branching = found.objective.parameters.names[free] == "branching"
    for factor in _CALMING if is_branching.any() else [1]:
        start = found.minimum.x[free] * np.where(is_branching, factor, 1)
        if seen is not None and (solution := solve(simulator, seen, curvature, start)) is not None:
            return solution
    raise HawkesError(
        "A fit with a resolution draws copies of the events from the model, which failed. "
        f"{simulator.obstacle or 'The order within a step can put an event at an intensity of 0.'} "
        "Free the baseline and the branching, or choose another model."
    )


class _Simulator:
    """A `Simulator` over the entries that are free in `found`, the fit to jittered events.

    That fit is also the fixed point of the working score. Scores are scaled to the data's number of events, which
    makes their mean nearly linear in the model, and keeps one huge cluster from ruling it.
    """

    def __init__(self, found: Found, steps: Steps, signed: bool) -> None:
        self._objective, self._steps, self._signed = found.objective, steps, signed
        # An order within a step may put an event at an intensity of 0, which the working score has to bear.
        inhibits = signed or found.model.inhibition is not None
        self._forgiving = (
            found.objective.using(found.objective.likelihood.rough()) if inhibits else found.objective
        )
        self._at, self._free = found.minimum.x, found.minimum.free
        data = found.objective.data
        self._n_events, self._length = int(data.counts.sum()), padded_length(len(data.times))
        self.most_copies = int(np.clip(_FEW_EVENTS // len(data.times), 1, _MOST_COPIES))
        # One seed for all data would give all fits the same error, which is a bias.
        seed = zlib.crc32(steps.holding(data.times, data.paths).astype(np.int64).tobytes() + data.types.tobytes())
        self._rng, self._has_order = np.random.default_rng(seed), len(data.counts) > 1 or len(data.columns) > 3
        self._copies = Copies(self._place(data)[0], found.model, seed)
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
        # The mean of the exact score changes with x only by the penalties that fix scales.
        rows, exact = [], exact or bool(self._objective.parameters.gauges)
        for data in self._draw(x, copies):
            _, value, own = self._on(self._objective, data)(self.whole(x)) if exact else (x, 0.0, 0 * self._at)
            if value < np.inf and (working := self._working(data)) is not None:
                rows.append(self._weight(data) * np.array([working, own[self._free]]))
        return Scores(*np.swapaxes(rows, 0, 1)) if 2 * len(rows) > copies else None

    def information(self, x: np.ndarray) -> np.ndarray | None:
        matrices, whole = [], self.whole(x)
        for data in self._draw(x, self.most_copies):
            point = (objective := self._on(self._objective, data))(whole)
            if point.value < np.inf:
                inverse = Curvature(objective, point).inverse(self._free).dense()
                matrices.append(self._weight(data) * np.linalg.inv(inverse[np.ix_(self._free, self._free)]))
        return np.mean(matrices, 0) if matrices else None

    def limits(self, x: np.ndarray) -> Limits:
        parameters, free = self._objective.parameters, self._free
        spans = np.where(parameters.is_linear[free], _SPAN_OF_OTHERS * np.maximum(abs(x), 1), _SPAN_OF_A_LOGARITHM)
        # At a baseline of 0, the exact score has no variance and not the mean 0.
        low = np.where(parameters.names[free] == "baseline", x / 4, self._objective.low[free])
        return Limits(low, self._objective.high[free], spans)

    def _draw(self, x: np.ndarray, copies: int) -> Iterator[Data]:
        self.obstacle = "Its copies have no events, or once rounded have events at an intensity of 0."
        try:
            model = self._objective.likelihood.complete(self._objective.parameters.model(self.whole(x)))
            drawn = self._copies.draw(as_inhibited(model) if self._signed else model, copies)
            yield from (data for data in drawn if data.counts.any())
        except HawkesError as error:
            self.obstacle = str(error)

    def _working(self, data: Data) -> np.ndarray | None:
        _, values, gradients = zip(
            *(self._on(self._forgiving, placed)(self._at) for placed in self._place(data)), strict=True
        )
        return np.mean(gradients, 0)[self._free] if max(values) < np.inf else None

    def _place(self, data: Data) -> list[Data]:
        """The events evenly within their steps, in a random order and in its reverse.

        Jittered times would serve too, but their noise would pass into the estimate.
        """
        numbers = self._steps.holding(data.times, data.paths)
        runs = Runs(numbers, data.paths)
        data = data._replace(times=self._steps.time_at(numbers, runs.even_shares(), data.paths))
        if not self._has_order:
            return [data]
        order = runs.shuffled(self._rng)[0]
        orders = order, order[runs.backwards()]
        return [data._replace(**rows_of(data.columns, rows) | {"times": data.times}) for rows in orders]  # type: ignore[arg-type]

    def _on(self, objective: Objective, data: Data) -> Objective:
        """Lengths double, so that few programs are compiled."""
        return objective.on(data, self._length << ((len(data.times) - 1) // self._length).bit_length())

    def _weight(self, data: Data) -> float:
        return min(self._n_events / data.counts.sum(), _MOST_WEIGHT)
