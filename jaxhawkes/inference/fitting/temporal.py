"""The search for a linear model of times and types."""

from collections.abc import Mapping

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.inference.fitting import marks, starts
from jaxhawkes.inference.fitting.codings import Coding
from jaxhawkes.inference.fitting.labels import leaf_names
from jaxhawkes.inference.fitting.likelihoods import Likelihood
from jaxhawkes.inference.fitting.parameters import held_leaves
from jaxhawkes.inference.fitting.scoring import in_float64
from jaxhawkes.inference.fitting.search import Point, approach, minimise
from jaxhawkes.inference.fitting.task import Found, Task
from jaxhawkes.inference.fitting.verdict import radius
from jaxhawkes.kernels import Exponential
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes


def search(task: Task) -> Found:
    law = None if task.marks is None else marks.first_marks(task.marks, task.data)
    if isinstance(task.initial, Hawkes):
        return unbounded(task, _from_a_model(task, starting_model(task, task.initial, law)))
    refuse_valueless(task, first_of_family(task, task.initial, law, task.data.gaps[2]))
    return unbounded(task, _from_a_family(task, task.initial, law))


def refuse_valueless(task: Task, model: Hawkes) -> None:
    """For a `model` of a family, which gives a value only to the marks' bound and the profile."""
    for word in task.fixed:
        if word.rpartition(".")[2] not in ("upper", "profile"):
            held_leaves(leaf_names(model), task.fixed)  # An unknown name is the plainer fault.
            raise HawkesError(
                f"fixed holds {shown(word)}, but initial is a family, which gives it no value. "
                "Give a Hawkes with that value as initial."
            )


def starting_model(task: Task, initial: Hawkes, law: Marks | None) -> Hawkes:
    """A type without events has no immigrants and no parents, and its children cannot be known."""
    data = task.data
    model = in_float64(initial._replace(marks=initial.marks or law, profile=initial.profile or task.profile))
    if initial.marks is not None:
        marks.check_in_range(initial.marks, data)
    if "baseline" not in task.fixed:
        model = model._replace(baseline=model.baseline * (data.counts > 0))
    if "branching" not in task.fixed:
        model = model._replace(branching=model.branching * np.outer(data.sources > 0, data.counts > 0))
    return model


def mean_delay(exponential: Hawkes) -> float:
    assert isinstance(exponential.kernel, Exponential)
    return 1 / float(exponential.kernel.decay)


def first_of_family(task: Task, family: str, law: Marks | None, delay: float) -> Hawkes:
    return starts.first_model(task.data, starts.KERNELS[family](delay, task.data.end), law, task.profile)


def _from_a_family(task: Task, family: str, law: Marks | None) -> Found:
    if family in starts.AFTER_AN_EXPONENTIAL:
        simpler = _from_a_family(task, "exponential", law).model
        return _from_a_model(task, first_of_family(task, family, law, mean_delay(simpler)))
    objective = task.objective(first_of_family(task, family, law, task.data.gaps[2]))
    x = starts.best_start(objective.rough(), family).x
    return Found(objective, minimise(objective, Point(x, *objective(x))))


def _from_a_model(task: Task, model: Hawkes) -> Found:
    objective = task.objective(model)
    point = approach(objective.rough(), objective.parameters.start)
    if point.value == np.inf:
        raise HawkesError(
            "Under initial, some event has an intensity of 0, and fit keeps zeros. Give its type a "
            "positive baseline, or choose a begin after the events that only start a cascade."
        )
    return Found(objective, minimise(objective, Point(point.x, *objective(point.x))))


def unbounded(
    task: Task,
    found: Found,
    likelihood: Likelihood | None = None,
    codings: Mapping[str, Coding | None] | None = None,
) -> Found:
    """The fit without the bound that `first_marks` set, unless the bound is all that keeps the model stable."""
    if task.marks not in ("gutenberg_richter", "pareto") or {"upper", "marks.upper", "marks"} & set(task.fixed):
        return found
    model, parameters = found.model, found.objective.parameters
    freed = marks.without_upper(model, task.data)
    if freed is None or radius(model) < 1 <= radius(freed):
        cause = "The marks do not thin out as their family does without a bound"
        if marks.favours_large(model.marks):
            cause = "Large marks have so many children that the model is unstable unless marks are bounded"
        doubt = (
            f"{cause}, so upper is the largest mark seen. To choose that bound, give a Hawkes with such marks as "
            "initial."
        )
        return found._replace(doubts=(*found.doubts, doubt))
    if "branching" in task.fixed:
        freed = freed._replace(branching=model.branching)
    # Entries that have reached 0 must stay free.
    objective = task.objective(parameters.model(parameters.start)._replace(marks=freed.marks), likelihood, codings)
    x = objective.parameters.vector(freed)
    return Found(objective, minimise(objective, Point(x, *objective(x))))
