"""The correction of a fit by simulation, for what the likelihood leaves out: rounded times, and an unseen past."""

import contextlib
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from jaxhawkes.core.columns import rows_of
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.correction.copies import Copies
from jaxhawkes.inference.correction.indirect import Solution, solve
from jaxhawkes.inference.correction.jacobian import Limits, Scores
from jaxhawkes.inference.correction.steps import Runs, hides_children
from jaxhawkes.inference.fitting.axes import Axes, CommonFactors
from jaxhawkes.inference.fitting.errors import as_inhibited
from jaxhawkes.inference.fitting.minimise import Curvature
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.run_in import find_run_in
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.inference.fitting.warnings import count_stopped_paths
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded_length

_TOO_COARSE = 0.4
"""If rounding gives its logarithm this error, a delay is within 2.5 errors of 0, and has no lower bound."""
_OPEN_VARIANCE = 1e12
_MOST_GROUPS = 50
"""Paths at different phases of a profile are drawn apart. With more, an opening that only excites is quicker."""
_LITTLE_TIME = 0.02
"""A network gives up this share of its windows, which adds 1% to its errors, sooner than it draws copies."""
_MOST_APART = 48
"""Parameters of a network. With more, its links are corrected together."""
_CALMING = 0.85 ** np.arange(16) ** 1.5
"""Factors for the branching of a start that explodes."""
_FEW_EVENTS, _MOST_COPIES = 8000, 4
_ORDERS_OF_THE_DATA = 4
_MOST_WEIGHT = 4


def correct(task: Task, found: Found) -> tuple[Task, Found]:
    """Where stationary copies cannot be drawn, the opening of each window only excites instead."""
    if task.by_steps:  # Their likelihood allows for both.
        return task, found
    stationary, run_in = task.given.stationary, None
    if stationary is None and task.given.begin is None and not count_stopped_paths(task):
        run_in = find_run_in(found)
    if run_in and not run_in.is_stationary:
        warning = (
            "The windows open with more events than the model or its stationary past explains. If a burst before "
            f"them caused that, choose `begin={run_in.begin:g}` or later; if the rate falls, give a `profile`."
        )
        found, run_in = found.adding(warnings=(warning,)), None
    if stationary and not (task.data.windows.begins == 0).any():
        raise HawkesError(
            "stationary is True, but `begin` gives each path its past already. Leave one of them out."
        )
    if stationary:
        return task, _correct(task, found, True)
    if run_in:
        sign = "The paths look like windows on a running process"
        is_cheap = task.links is not None and run_in.begin * task.data.n_paths < _LITTLE_TIME * task.data.exposure
        if not is_cheap and Copies(task.data, found.model, 0, running=True).n_groups <= _MOST_GROUPS:
            with contextlib.suppress(HawkesError):
                if (corrected := _correct(task, found, True)).minimum.converged:
                    remedy = f"{sign}, so the fit allows for its stationary past; `stationary=False` takes none."
                    arguments = task.arguments._replace(stationary=True)
                    return task._replace(arguments=arguments, remedies=(*task.remedies, remedy)), corrected
        remedy = f"{sign}, so the events before {run_in.begin:g} only excite; `begin=0` fits them too."
        task = task.amend(remedy, begin=run_in.begin)
        found = search(task, found)
    steps = task.steps
    if steps is None or (
        task.arguments.is_grid_a_guess and not hides_children(task.data, found.model, steps.width)
    ):
        return task, found
    return task, _correct(task, found, False)


def _correct(task: Task, found: Found, running: bool) -> Found:
    """An entry that lies at a bound for the uncorrected fit stays there."""
    minimum, objective, steps = found.minimum, found.objective, task.steps
    if not (minimum.free.any() and found.has_links):  # Neither steps nor a past change a Poisson process.
        return found
    is_large = task.links is not None and minimum.free.sum() > _MOST_APART
    axes = (CommonFactors if is_large else Axes)(found)
    solution = _solve(_Simulator(task, found, axes, running), axes)
    x, covariance = axes.whole(solution.x), solution.covariance.copy()
    if running:
        covariance += axes.loose(x)
        # An unseen past can only lose information, so a smaller error than the curvature's is the copies' noise.
        factors = np.sqrt(np.maximum(solution.exact_variances / np.diag(covariance), 1))
        covariance *= np.outer(factors, factors)
    free = minimum.free & (objective.low < x) & (x < objective.high)

    lost = np.diag(solution.covariance) - solution.exact_variances
    hidden = (lost > (_TOO_COARSE * axes.sizes(solution.x)) ** 2) & (2 * lost > np.diag(covariance))
    covariance[hidden, hidden] = _OPEN_VARIANCE
    causes = [f"steps of {steps.width:g}"] if steps else []
    cause, warnings = " and ".join(causes + ["a stationary past"] * running), []
    if hidden.any():
        names = ", ".join(dict.fromkeys(name.removeprefix("kernel.") for name in axes.names[hidden]))
        fault = f"Steps of {steps.width:g} are too coarse" if steps else "The windows are too short"
        warnings.append(f"{fault} to determine {names}: such estimates may be far off, and the others with them.")
    elif not solution.settled:
        warnings.append(
            f"The correction for {cause} did not settle: no model of this family was found whose own paths, "
            "observed alike, look like the events."
        )
    basis = "of jittered times" if steps else "that of paths without a past"
    note = f"The estimates and errors allow for {cause}; the log-likelihood is {basis}."
    converged = minimum.converged and (solution.settled or bool(hidden.any()))
    minimum = minimum._replace(x=x, covariance=axes.covariance(x, covariance), free=free, converged=converged)
    return found._replace(minimum=minimum).adding(notes=(note,), warnings=tuple(warnings))


def _solve(simulator: "_Simulator", axes: Axes) -> Solution:
    seen, is_branching, curvature = simulator.seen(), axes.names == "branching", axes.curvature_of_the_data()
    for factor in _CALMING if is_branching.any() else [1]:
        start = axes.start * np.where(is_branching, factor, 1)
        if seen is not None and (solution := solve(simulator, seen, curvature, start)) is not None:
            return solution
    raise HawkesError(
        "A fit of rounded times or of a running process draws copies of the events from the model, which failed. "
        f"{simulator.obstacle or 'The order within a step can put an event at an intensity of 0.'} "
        "Free the baseline and the branching, or choose another model."
    )


class _Simulator:
    """A `Simulator` along `axes` through `found`, the uncorrected fit.

    That fit is also the fixed point of the working score. Scores are scaled to the data's number of events, which
    makes their mean nearly linear in the model, and keeps one huge cluster from ruling it.
    """

    def __init__(self, task: Task, found: Found, axes: Axes, running: bool) -> None:
        self._objective, self._signed, self.has_exact = found.objective, task.signed, not running
        self._steps = steps = task.steps and task.steps.for_pieces(task.data)
        # With inhibition, a copy may have an event where the uncorrected fit has an intensity of 0.
        rough = found.objective.using(found.objective.likelihood.rough())
        self._forgiving = rough if task.inhibits else found.objective
        self._at, self._axes = found.minimum.x, axes
        self.limits: Callable[[np.ndarray], Limits] = axes.limits
        data = found.objective.data
        self._n_events, self._length = int(data.counts.sum()), padded_length(len(data.times))
        self.most_copies = int(np.clip(_FEW_EVENTS // len(data.times), 1, _MOST_COPIES))
        # One seed for all data would give all fits the same error, which is a bias.
        places = data.times / data.end * 2**20 if steps is None else steps.holding(data.times, data.paths)
        seed = zlib.crc32(places.astype(np.int64).tobytes() + data.types.tobytes())
        self._rng = np.random.default_rng(seed)
        self._has_order = steps is not None and (len(data.counts) > 1 or len(data.columns) > 3)
        self._copies = Copies(self._place(data)[0], found.model, seed, running=running)
        self.obstacle = ""
        """Why the latest model that had no scores had none."""

    def seen(self) -> np.ndarray | None:
        """The data's working score."""
        scores = [
            self._working(self._objective.data) for _ in range(_ORDERS_OF_THE_DATA if self._has_order else 1)
        ]
        possible = [score for score in scores if score is not None]
        return np.mean(possible, 0) if possible else None

    def scores(self, x: np.ndarray, copies: int, *, exact: bool = True) -> Scores | None:
        """A copy that could not be fitted, unlike the data, is left out."""
        rows, whole = [], self._axes.whole(x)
        for data in self._draw(x, copies):
            # The mean of the exact score changes with x only by the penalties.
            _, value, own = (
                self._on(self._objective, data) if exact and self.has_exact else self._objective.penalty
            )(whole)
            if value < np.inf and (working := self._working(data)) is not None:
                rows.append(self._weight(data) * np.array([working, self._axes.slopes(own)]))
        return Scores(*np.swapaxes(rows, 0, 1)) if 2 * len(rows) > copies else None

    def information(self, x: np.ndarray) -> np.ndarray | None:
        matrices, whole = [], self._axes.whole(x)
        for data in self._draw(x, self.most_copies):
            point = (objective := self._on(self._objective, data))(whole)
            if point.value < np.inf:
                matrices.append(self._weight(data) * self._axes.curvature(Curvature(objective, point)))
        return np.mean(matrices, 0) if matrices else None

    def _draw(self, x: np.ndarray, copies: int) -> Iterator[Data]:
        self.obstacle = "Its copies have no events, or once rounded have events at an intensity of 0."
        try:
            model = self._objective.likelihood.complete(self._objective.parameters.model(self._axes.whole(x)))
            drawn = self._copies.draw(as_inhibited(model) if self._signed else model, copies)
            yield from (data for data in drawn if data.counts.any())
        except HawkesError as error:
            self.obstacle = str(error)

    def _working(self, data: Data) -> np.ndarray | None:
        _, values, gradients = zip(
            *(self._on(self._forgiving, placed)(self._at) for placed in self._place(data)), strict=True
        )
        return self._axes.slopes(np.mean(gradients, 0)) if max(values) < np.inf else None

    def _place(self, data: Data) -> list[Data]:
        """The events evenly within their steps, in a random order and in its reverse.

        Jittered times would serve too, but their noise would pass into the estimate.
        """
        if self._steps is None:
            return [data]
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
