"""The search for the best model of a family, or of all families."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.inference.fitting import marks
from jaxhawkes.inference.fitting.guesses import KERNELS, guess, typical_delay
from jaxhawkes.inference.fitting.minimise import Minimum, approach, minimise
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import LINKS
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.kernels import Gamma
from jaxhawkes.likelihood.inhibited.signed import kernels_of
from jaxhawkes.likelihood.interface import Likelihood, Moving
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of

_GAMMA_REACH = 30
"""In mean delays: how far its pairs are summed, at a shape of 1."""
_MOST_PAIRS = 2e7
"""A search over so many takes about half a minute."""
_QUICK_WITH_GAMMA = 2000
"""Events times types. Up to here, a search with inhibition takes about as long as compiling it."""


class Compared(NamedTuple):
    """One of the families that `fit(events, "auto")` tried."""

    family: str
    log_likelihood: float
    n_parameters: int
    aic: float
    converged: bool


class Found(NamedTuple):
    """The end of a search. `notes` go into the fit's message, and `warnings` are warned of too."""

    objective: Objective
    minimum: Minimum
    log_likelihood: float
    """At the maximum, given the marks. A correction by simulation leaves it as it is."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    compared: tuple[Compared, ...] = ()

    @property
    def model(self) -> Hawkes:
        return self.objective.parameters.model(self.minimum.x)

    @property
    def has_links(self) -> bool:
        return bool(self.model.branching.any() or (self.model.inhibition and self.model.inhibition.weights.any()))

    @property
    def n_parameters(self) -> int:
        """Links that a penalty has removed do not count, as for the lasso."""
        parameters = self.objective.parameters
        removed = np.isin(parameters.names, LINKS) & (self.minimum.x == 0) & self.objective.is_penalised
        return parameters.n_effective - int(removed.sum()) + (self.objective.likelihood.data.noise > 0)

    def like(self, other: "Found") -> "Found":
        """With the other's comparison of families, and all that it had to say."""
        notes, warnings = (
            tuple(dict.fromkeys(own)) for own in (other.notes + self.notes, other.warnings + self.warnings)
        )
        return self._replace(notes=notes, warnings=warnings, compared=self.compared or other.compared)

    def adding(self, *, notes: tuple[str, ...] = (), warnings: tuple[str, ...] = ()) -> "Found":
        return self._replace(notes=self.notes + notes, warnings=self.warnings + warnings)


def search(task: Task, earlier: Found | None = None) -> Found:
    """A network's search goes on from an `earlier` one."""
    task = task._replace(start=earlier.model) if earlier is not None and task.links is not None else task
    if task.initial == "auto":
        return _compare(task)
    _warn_if_slow(task)
    objective, x = guess(task)
    shape, model = objective.parameters.model(objective.parameters.start), objective.parameters.model(x)
    if task.marks not in ("gutenberg_richter", "pareto") or {"upper", "marks.upper", "marks"} & set(task.fixed):
        return _refine(objective, x)
    # The guess had a bound on the marks. Whether it can go is asked again at the exact maximum.
    found = None
    for _ in range(2):
        wanted = _with_best_bound(task, model, found is None or found.minimum.converged)
        if found is None or _upper(wanted) != _upper(model):
            objective = task.objective(shape._replace(marks=wanted.marks), objective.likelihood)
            model = (found := _refine(objective, objective.parameters.vector(wanted))).model
    assert found is not None
    if _upper(model) == np.inf:
        return found
    cause = "The marks do not thin out as their family does without a bound"
    if getattr(model.marks, getattr(model.marks, "growth_name", "")) > 0:
        cause = "Large marks have so many children that the model is unstable unless marks are bounded"
    bound = "the largest mark seen" if _upper(model) == marks.largest_mark(task.data) else f"{_upper(model):.3g}"
    way_out = "To choose that bound, give a Hawkes with such marks as initial."
    return found.adding(warnings=(f"{cause}, so upper is {bound}. {way_out}",))


def _upper(model: Hawkes) -> float:
    return float(getattr(model.marks, "upper", np.inf))


def _with_best_bound(task: Task, model: Hawkes, may_free: bool) -> Hawkes:
    """With the highest of a few bounds on the marks under which the model is stable, or with none."""
    bounds = marks.possible_bounds(task.data, model.marks)
    options = [own for upper in bounds[not may_free :] if (own := marks.with_upper(model, task.data, upper))]
    best = next(
        (own for own in options if _radius(own) < 1), options[0] if _upper(options[0]) == np.inf else options[-1]
    )
    return best._replace(branching=model.branching) if "branching" in task.fixed else best


def _radius(model: Hawkes) -> float:
    return radius_of(np.maximum(model.branching, 0))


class _Search:
    """The `Search` that a likelihood leads."""

    minimum: Minimum

    def __init__(self, objective: Objective, x: np.ndarray) -> None:
        self.objective, self.x, self._parameters = objective, x, objective.parameters

    @property
    def model(self) -> Hawkes:
        return self._parameters.model(self.x)

    @property
    def moving(self) -> Moving:
        return self._parameters.moving

    def units(self) -> Hawkes:
        return self._parameters.spread(self._parameters.slopes(self.x), 0)

    def move_to(self, model: Hawkes) -> None:
        self.x = self._parameters.vector(model)

    def loss(self, likelihood: Likelihood, model: Hawkes) -> float:
        return self.objective.using(likelihood)(self._parameters.vector(model)).value

    def approach(self, likelihood: Likelihood) -> None:
        self.x = approach(self.objective.using(likelihood), self.x).x

    def finish(self, likelihood: Likelihood) -> None:
        self.objective = self.objective.using(likelihood)
        if (point := self.objective(self.x)).value == np.inf:
            raise HawkesError(
                "Some event has an intensity of 0, and fit keeps zeros and fixed values. Give its type a positive "
                "baseline, or choose a `begin` after the events that only start a cascade. A fixed inhibition, or "
                "a background with no mass at the event's place, can do the same."
            )
        self.minimum = minimise(self.objective, point)
        self.x = self.minimum.x


def _refine(objective: Objective, x: np.ndarray) -> Found:
    state, likelihood = _Search(objective, x), objective.likelihood
    settled = likelihood.refine(state)
    minimum = state.minimum._replace(x=state.x, converged=bool(state.minimum.converged and settled))
    return Found(state.objective, minimum, likelihood.value(state.model))


def _compare(task: Task) -> Found:
    """The family with the lowest AIC. A search that has converged goes before any that has not."""
    found: dict[str, Found] = {}
    rows, notes = [], ["The families were compared on jittered times."] * bool(task.steps and not task.by_steps)
    for family in KERNELS:
        if family == "gamma" and _is_slow_with_gamma(task, found["exponential"].model):
            notes.append('The family "gamma" was not tried, as it is slow for so many events.')
            continue
        found[family] = own = search(task._replace(initial=family))
        value, n = own.log_likelihood, own.n_parameters
        rows.append(Compared(family, value, n, 2 * n - 2 * value, own.minimum.converged))
    best = found[min(rows, key=lambda row: (not row.converged, row.aic)).family]
    return best._replace(compared=tuple(sorted(rows, key=lambda row: row.aic))).adding(notes=tuple(notes))


def _is_slow_with_gamma(task: Task, exponential: Hawkes) -> bool:
    data, reach = task.data, _GAMMA_REACH * (typical_delay(exponential) or 0)
    if task.by_steps:
        return False
    if task.inhibits:
        return len(data.times) * len(data.counts) > _QUICK_WITH_GAMMA
    linked = 1 if task.links is None else data.sources @ task.links @ data.counts / len(data.times) ** 2
    return linked * float((np.bincount(data.paths) ** 2.0).sum()) * min(reach / data.end, 0.5) > _MOST_PAIRS


def _warn_if_slow(task: Task) -> None:
    initial, n = task.initial, len(task.data.times)
    has_gamma = (
        any(isinstance(k, Gamma) for k in kernels_of(initial))
        if isinstance(initial, Hawkes)
        else initial == "gamma"
    )
    if task.inhibits and has_gamma and n * task.events.n_types > _QUICK_WITH_GAMMA:
        warn_caller(
            f"With inhibition a gamma kernel is integrated numerically, so this fit of {n:,} events will take "
            'minutes or more. The kernels "exponential" and "histogram" are far quicker.'
        )
