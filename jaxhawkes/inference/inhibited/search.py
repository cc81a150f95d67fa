"""`fit` with inhibition.

An event at an intensity of 0 has no likelihood, and a step of a search can land there from anywhere. So the search
begins on a likelihood with a floor, lowers the floor, and ends on the exact one. For a given kernel that is
concave in the baselines and the signed weights, so only the kernel's delay needs several starts.
"""

from functools import partial

import numpy as np

from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.inference.fitting import marks, temporal
from jaxhawkes.inference.fitting.codings import signed_branching
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.scoring import in_float64
from jaxhawkes.inference.fitting.search import Point, approach, minimise
from jaxhawkes.inference.fitting.task import Found, Task
from jaxhawkes.inference.fitting.verdict import judged
from jaxhawkes.inference.inhibited.scoring import InhibitedLikelihood
from jaxhawkes.kernels import Gamma
from jaxhawkes.likelihood.inhibited.signed import kernels_of, signed_models
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes

_FLOORS = (3e-2, 1e-3, 1e-5, 1e-8)
"""As shares of each type's mean rate."""
_MOST_DELAYS = 14
_STEPS_AT_A_DELAY = 8
_MOST_PEAKS = 2
_QUICK_WITH_GAMMA = 2000
"""Events times types. Up to here, the search takes about as long as compiling it."""


def fit_with_inhibition(task: Task) -> Fit:
    """Each pair has one signed weight, unless `initial` has an inhibition with a kernel of its own."""
    law = None if task.marks is None else marks.first_marks(task.marks, task.data)
    if task.events.resolution is not None:
        raise HawkesError(
            f"The times are rounded to {task.events.resolution:g}, and a fit with inhibition cannot correct for "
            "that. If the step is far shorter than the kernel's delays, take them as exact: fit "
            "dataclasses.replace(events, resolution=None), and give no resolution."
        )
    if task.initial == "auto":
        raise HawkesError(
            'initial is "auto", which compares only linear models. With inhibition, fit each family that is worth '
            "trying and compare their aic."
        )
    _warn_if_slow(task)
    if isinstance(task.initial, Hawkes):
        model = _from_a_model(task, task.initial, law)
    else:
        model = _from_a_family(task, task.initial, law)
    search = _Search(task, model)
    return judged(task, search.without_upper(search.finished(model)), signed=model.inhibition is None)


def _warn_if_slow(task: Task) -> None:
    initial, n = task.initial, len(task.data.times)
    kernels = kernels_of(initial) if isinstance(initial, Hawkes) else ()
    has_gamma = initial == "gamma" or any(isinstance(kernel, Gamma) for kernel in kernels)
    if has_gamma and n * task.events.n_types > _QUICK_WITH_GAMMA:
        warn_caller(
            f"With inhibition a gamma kernel is integrated numerically, so this fit of {n:,} events will take "
            'minutes or more. The kernels "exponential" and "histogram" are far quicker.'
        )


class _Search:
    def __init__(self, task: Task, shape: Hawkes) -> None:
        self._task, self._shape, self._likelihood = task, shape, InhibitedLikelihood(shape, task.data)

    def objective(self, floor: float, shape: Hawkes | None = None) -> Objective:
        codings = {"branching": signed_branching(self._task.data)} if self._shape.inhibition is None else None
        return self._task.objective(shape or self._shape, partial(self._likelihood.floored, share=floor), codings)

    def finished(self, model: Hawkes, shape: Hawkes | None = None) -> Found:
        exact = self.objective(0.0, shape)
        x = exact.parameters.vector(model)
        for floor in _FLOORS:
            x = approach(self.objective(floor, shape), x).x
            if floor < _FLOORS[0] and exact(x)[0] < np.inf:
                break
        else:
            raise HawkesError(
                "Some event has an intensity of 0, whatever the search tries, and fit keeps zeros and fixed "
                "values. Give its type a positive baseline, or weaken an inhibition that is fixed."
            )
        minimum = minimise(exact, Point(x, *exact(x)))
        if self._likelihood.refine(exact.parameters.model(minimum.x)):
            minimum = minimise(exact, Point(minimum.x, *exact(minimum.x)))
        return Found(exact, minimum)

    def without_upper(self, found: Found) -> Found:
        """The fit without the bound on marks that the search began with, if the impact's mean is finite then."""
        task = self._task
        if task.marks not in ("gutenberg_richter", "pareto") or {"upper", "marks.upper", "marks"} & set(
            task.fixed
        ):
            return found
        model = found.model
        if (
            unbounded := marks.without_upper(model._replace(branching=np.ones_like(model.branching)), task.data)
        ) is None:
            doubt = "Large marks have so much effect that they need a bound, so upper is the largest mark seen."
            return found._replace(doubts=(doubt,))
        model = model._replace(marks=unbounded.marks, branching=model.branching * unbounded.branching)
        if model.inhibition is not None:
            model = model._replace(
                inhibition=model.inhibition._replace(weights=model.inhibition.weights * unbounded.branching)
            )
        return self.finished(model, self._shape._replace(marks=unbounded.marks))


def _from_a_model(task: Task, initial: Hawkes, law: Marks | None) -> Hawkes:
    model, data = temporal.starting_model(task, initial, law), task.data
    if model.inhibition is None:
        return model
    if {"inhibition", "inhibition.weights"} & set(task.fixed):
        return model
    weights = model.inhibition.weights * np.outer(data.sources > 0, data.counts > 0)
    model = model._replace(inhibition=model.inhibition._replace(weights=weights))
    # Under one kernel only the difference of a pair's two weights shows.
    net, *others = signed_models(model)
    return model if others or "branching" in task.fixed else net


def _from_a_family(task: Task, family: str, law: Marks | None) -> Hawkes:
    """A start with the weights and the delay of a rough exponential fit."""
    data = task.data
    temporal.refuse_valueless(task, temporal.first_of_family(task, family, law, data.gaps[2]))

    def nearly_poisson(family: str, delay: float) -> Hawkes:
        model = temporal.first_of_family(task, family, law, delay)
        return model._replace(baseline=data.rates, branching=model.branching / 100)

    objective = _Search(task, first := nearly_poisson("exponential", data.gaps[2])).objective(_FLOORS[0])
    shortest, longest = min(data.gaps[1], data.end / 100), data.end / 4
    delays = np.geomspace(shortest, longest, min(_MOST_DELAYS, 2 + int(np.log(longest / shortest) / np.log(4))))
    points = [
        _with_best_weights(objective, objective.parameters.vector(nearly_poisson("exponential", delay)))
        for delay in delays
    ]
    walled = [np.inf, *(point.value for point in points), np.inf]
    peaks = sorted(
        (point for k, point in enumerate(points) if walled[k] >= point.value <= walled[k + 2]), key=_value_of
    )
    rough = objective.parameters.model(
        min((approach(objective, peak.x) for peak in peaks[:_MOST_PEAKS]), key=_value_of).x
    )
    kernel = nearly_poisson(family, temporal.mean_delay(rough)).kernel
    # A baseline or a factor that is 0 at the start would be kept so.
    baseline = np.maximum(rough.baseline, first.baseline / 1000)
    return in_float64(rough._replace(kernel=kernel, baseline=baseline, profile=first.profile))


def _value_of(point: Point) -> float:
    return point.value


def _with_best_weights(objective: Objective, x: np.ndarray) -> Point:
    """A few steps in the baselines and the weights alone."""
    from scipy import optimize  # It takes half a second to import.

    parameters, best = objective.parameters, Point(x, np.inf, x)
    moves, scale = np.isin(parameters.names, ["baseline", "branching"]), np.sqrt(objective.stiffness)

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        moved = x.copy()
        moved[moves] = y / scale
        point = Point(moved, *objective(moved))
        best = min(best, point, key=_value_of)
        return point.value, point.gradient[moves] / scale

    bounds, options = (
        optimize.Bounds(parameters.low[moves] * scale, np.inf),
        {"maxiter": _STEPS_AT_A_DELAY, "ftol": 0, "gtol": 0.1},
    )
    optimize.minimize(scaled, x[moves] * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best
