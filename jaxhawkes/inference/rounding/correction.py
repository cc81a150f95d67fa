"""`fit` with a resolution: a fit to jittered events, and its correction by simulation."""

import dataclasses

import numpy as np

from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.inference.fitting import temporal
from jaxhawkes.inference.fitting.blocks import Blocks
from jaxhawkes.inference.fitting.comparing import compare
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.result import Compared, Fit
from jaxhawkes.inference.fitting.task import Found, Task
from jaxhawkes.inference.fitting.verdict import judged
from jaxhawkes.inference.rounding.indirect import Solution, solve
from jaxhawkes.inference.rounding.scores import RoundedScores
from jaxhawkes.inference.rounding.steps import Steps, jittered_in, steps_of
from jaxhawkes.kernels import Gamma

_TOO_COARSE = 0.4
"""If rounding gives its logarithm this error, a delay is within 2.5 errors of 0, and has no lower bound."""
_OPEN_VARIANCE = 1e12
_QUICK_WITH_GAMMA = 500
"""Events. The correction takes hundreds of gradients, and those of a gamma kernel visit pairs of events."""
_CALMING = 0.85 ** np.arange(16) ** 1.5
"""Factors for the branching of a start that explodes."""


def fit_rounded(task: Task) -> Fit:
    """For events with a resolution. `log_likelihood` is the family's greatest for the jittered events."""
    steps = steps_of(task.events)
    data, rows = _jittered_data(task, steps)
    task, compared = task._replace(data=data), tuple[Compared, ...]()
    if task.initial == "auto":
        _, found, compared = compare(task)
        found = found._replace(notes=(*found.notes, "The families were compared on jittered times."))
    else:
        found = temporal.search(task)
    return dataclasses.replace(
        judged(task, _corrected(found, steps)),
        log_likelihood=found.objective.evaluate(found.model)[1],
        compared=compared,
        resolution=steps.width,
        _order=np.argsort(rows),
    )


def _jittered_data(task: Task, steps: Steps) -> tuple[Data, np.ndarray]:
    """In windows that begin with a whole step; and the row of the events that each came from."""
    data, (events, rows) = task.data, jittered_in(steps, task.events)
    begins = steps.first_from(np.asarray(data.windows.begins))
    by_path = np.stack([begins, steps.ends, data.windows.phases])
    data = data._replace(begin=float(begins.min()), end=events.horizon, by_path=by_path)
    data = data.with_events(events.times, events.types, None if data.marks is None else events.marks, data.paths)
    gaps = np.diff(data.times)[np.diff(data.paths) == 0]
    return data._replace(gaps=np.quantile(gaps[gaps > 0], [0, 0.01, 0.5])), rows


def _corrected(found: Found, steps: Steps) -> Found:
    """An entry that lies at a bound for the jittered events stays there."""
    minimum, parameters = found.minimum, found.objective.parameters
    if not (minimum.free.any() and found.model.branching.any()):  # Steps hide nothing of a Poisson process.
        return found
    if isinstance(found.model.kernel, Gamma) and (n := len(found.objective.data.times)) > _QUICK_WITH_GAMMA:
        warn_caller(
            f"With a gamma kernel, correcting {n:,} events for their rounding can take minutes or more. The "
            'kernels "exponential" and "histogram" are far quicker.'
        )
    simulator, among = RoundedScores(found, steps), np.ix_(minimum.free, minimum.free)
    solution = _solved(simulator, found, np.linalg.inv(minimum.covariance.dense()[among]))
    x, covariance = simulator.whole(solution.x), np.zeros((len(minimum.x),) * 2)
    covariance[among] = solution.covariance
    free = minimum.free & (parameters.low < x) & (x < parameters.high)

    lost = np.zeros(len(x))
    lost[minimum.free] = np.diag(solution.covariance) - solution.exact_variances
    sizes = np.where(parameters.is_linear, np.maximum(abs(x), 1), 1)
    hidden = (lost > (_TOO_COARSE * sizes) ** 2) & (2 * lost > np.diag(covariance))
    covariance[hidden, hidden] = _OPEN_VARIANCE
    doubts = list(found.doubts)
    if hidden.any():
        names = ", ".join(dict.fromkeys(name.removeprefix("kernel.") for name in parameters.names[hidden]))
        doubts.append(
            f"Steps of {steps.width:g} are too coarse to determine {names}: such estimates may be far off, and "
            "the others with them."
        )
    elif not solution.settled:
        doubts.append(
            f"The correction for steps of {steps.width:g} did not settle: no model of this family was found whose "
            "own rounded paths look like the events."
        )
    note = f"The estimates and errors allow for steps of {steps.width:g}; the log-likelihood is of jittered times."
    converged = minimum.converged and (solution.settled or bool(hidden.any()))
    minimum = minimum._replace(x=x, covariance=Blocks.of(covariance), free=free, converged=converged)
    return Found(found.objective, minimum, (*found.notes, note), tuple(doubts))


def _solved(simulator: RoundedScores, found: Found, curvature: np.ndarray) -> Solution:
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
