"""`fit`, from its arguments to its verdict."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxhawkes.core.pytrees import as_duration, is_concrete
from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting import starts
from jaxhawkes.inference.fitting.data import Data, checked_data
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.search import Minimum, Point, approach, minimise
from jaxhawkes.inference.fitting.verdict import judged, radius
from jaxhawkes.likelihood.inputs import checked_marks
from jaxhawkes.marks import GammaMarks
from jaxhawkes.model import Hawkes, check_model

_SECONDS_BEFORE_PROGRESS = 3


def fit(
    events: Events,
    initial: str | Hawkes = "exponential",
    *,
    marks: str | None = None,
    fixed: str | Sequence[str] = (),
    begin: float = 0.0,
    l1: float = 0.0,
) -> Fit:
    """The model that maximises Σ over paths of `log_likelihood` - l1 · Σ branching, with standard errors.

    `initial` is a family of kernel, which all pairs then share, or a `Hawkes` to start from, whose shapes and
    zeros are kept. `marks` is a family of marks; their law is fitted too. `fixed` names parameters to leave alone,
    such as `"decay"` or `"marks"`. Events before `begin` only excite. The work is done in float64, whatever JAX is
    set to.

    >>> import jaxhawkes as jh
    >>> events = jh.simulate(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 2000.0)
    >>> result = fit(events)
    >>> result.converged, bool(abs(result.model.kernel.decay - 2) < 4 * result.stderr.kernel.decay)
    (True, True)
    """
    if not is_concrete(initial, begin, l1):
        raise HawkesError(
            "An argument of fit is traced; fit runs on the host, so call it outside jit, vmap and grad."
        )
    bar = "fitting: {n} evaluations of the likelihood in {elapsed}"
    quiet = False if "ipykernel" in sys.modules else None  # None asks for a terminal, which a notebook is not.
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),  # The search may try an invalid model.
        jax.debug_infs(False),
        tqdm(delay=_SECONDS_BEFORE_PROGRESS, leave=False, disable=quiet, bar_format=bar) as progress,
    ):
        data, penalty = checked_data(events, begin), float(as_duration("l1", l1))
        notes = []
        _check_choices(events, initial, marks)
        if data.marks is not None and marks is None and getattr(initial, "marks", None) is None:
            data = data._replace(marks=None)
            notes.append("The events' marks were not used, as no family of marks was chosen.")
        held = _words(fixed)

        def objective_of(model: Hawkes, held: Sequence[str] = held) -> Objective:
            return Objective(Parameters(model, data, held), data, penalty, progress.update)

        objective, minimum = _search(objective_of, data, initial, marks, held)
        minimum, objective, doubts = _unbounded(objective_of, objective, minimum, marks, held)
        result = judged(objective, minimum, _labelled(events, initial), notes, doubts)
    for warning in result.warnings:
        warn_caller(warning)
    return result


def _search(
    objective_of: Callable[..., Objective],
    data: Data,
    initial: str | Hawkes,
    marks: str | None,
    held: Sequence[str],
) -> tuple[Objective, Minimum]:
    law = None if marks is None else starts.first_marks(marks, data)
    if isinstance(initial, Hawkes):
        model = starts.in_numpy(initial._replace(names=None, unit=None, marks=initial.marks or law))
        _check_marks(model, data)
        objective = objective_of(_without_absent_types(model, data, held))
    else:
        objective = objective_of(starts.first_model(data, starts.KERNELS[initial](data.gaps[2], data.end), law))
        if valueless := [word for word in held if word.rpartition(".")[2] != "upper"]:
            raise HawkesError(
                f"fixed holds {shown(valueless[0])}, but initial is a family, which gives it no value. "
                "Give a Hawkes with that value as initial."
            )
        if initial not in starts.AFTER_AN_EXPONENTIAL:
            return objective, minimise(objective, starts.best_start(objective, initial))
        simpler = objective_of(
            starts.first_model(data, starts.KERNELS["exponential"](data.gaps[2], data.end), law), ()
        )
        rough: Any = simpler.parameters.model(minimise(simpler, starts.best_start(simpler, "exponential")).x)
        objective = objective_of(
            starts.first_model(data, starts.KERNELS[initial](1 / rough.kernel.decay, data.end), law)
        )
    point = approach(objective, objective.parameters.start)
    if point.value == np.inf:
        raise HawkesError(
            "Under initial, some event has an intensity of 0, and fit keeps zeros. Give its type a "
            "positive baseline, or choose a begin after the events that only start a cascade."
        )
    return objective, minimise(objective, point)


def _unbounded(
    objective_of: Callable[..., Objective],
    objective: Objective,
    minimum: Minimum,
    marks: str | None,
    held: Sequence[str],
) -> tuple[Minimum, Objective, list[str]]:
    """The fit without the bound that `first_marks` set, unless the bound is all that keeps the model stable."""
    model = objective.parameters.model(minimum.x)
    if marks not in ("gutenberg_richter", "pareto") or {"upper", "marks.upper", "marks"} & set(held):
        return minimum, objective, []
    unbounded = starts.without_upper(model, objective.data)
    if unbounded is None or radius(model) < 1 <= radius(unbounded):
        doubt = (
            "Large marks have so many children that the model is unstable unless marks are bounded, "
            "so upper is the largest mark seen. To choose that bound, give a Hawkes with such marks as initial."
        )
        return minimum, objective, [doubt]
    if "branching" in held:
        unbounded = unbounded._replace(branching=model.branching)
    # Entries that have reached 0 must stay free.
    objective = objective_of(
        objective.parameters.model(objective.parameters.start)._replace(marks=unbounded.marks)
    )
    x = objective.parameters.vector(unbounded)
    return minimise(objective, Point(x, *objective(x))), objective, []


def _check_marks(model: Hawkes, data: Data) -> None:
    checked_marks(model, data.times, data.types, data.marks)
    if isinstance(model.marks, GammaMarks):
        starts.check_marks("gamma", data)


def _without_absent_types(model: Hawkes, data: Data, held: Sequence[str]) -> Hawkes:
    """A type without events has no immigrants and no parents, and its children cannot be known."""
    if "baseline" not in held:
        model = model._replace(baseline=model.baseline * (data.counts > 0))
    if "branching" not in held:
        model = model._replace(branching=model.branching * np.outer(data.sources > 0, data.counts > 0))
    return model


def _labelled(events: Events, initial: str | Hawkes) -> dict[str, Any]:
    unit = getattr(initial, "unit", None) or events.unit
    return {"names": events.names or getattr(initial, "names", None), "unit": unit}


def _words(fixed: Any) -> tuple[str, ...]:
    words = (fixed,) if isinstance(fixed, str) else tuple(fixed) if isinstance(fixed, Iterable) else (None,)
    if isinstance(fixed, dict) or not all(isinstance(word, str) for word in words):
        raise HawkesError(
            f'fixed is {shown(fixed)}; it must list names of parameters, such as ["decay"]. Their values are '
            "those of a Hawkes given as initial."
        )
    return words


def _check_choices(events: Events, initial: Any, marks: Any) -> None:
    if marks is not None and not (isinstance(marks, str) and marks in starts.MARKS):
        raise HawkesError(
            f"marks is {shown(marks)}; it must be one of {', '.join(starts.MARKS)}. The marks "
            "themselves belong to the events, and any other law to a Hawkes given as initial."
        )
    if not isinstance(initial, Hawkes):
        if not (isinstance(initial, str) and initial in starts.KERNELS):
            raise HawkesError(
                f"initial is {shown(initial)}; it must be one of {', '.join(starts.KERNELS)}, or a "
                "Hawkes with any other kernel."
            )
        return
    check_model(initial)
    if initial.n_types != events.n_types:
        raise HawkesError(
            f"initial has {initial.n_types} types and the events have {events.n_types}; they must agree."
        )
    for name in ("names", "unit"):
        ours, theirs = getattr(initial, name), getattr(events, name)
        # Events whose unit is 1 were read as plain numbers, which may be in any unit.
        if ours is not None and theirs not in (None, 1, ours):
            raise HawkesError(
                f"initial.{name} is {shown(ours)} and events.{name} is {shown(theirs)}; they must be the same. "
                f"Build one of them again with the other's {name}."
            )
    if initial.marks is not None and marks is not None:
        raise HawkesError(
            f"initial has {type(initial.marks).__name__} marks already, which are fitted; leave marks out."
        )
    if initial.marks is not None and events.marks is None:
        raise HawkesError(
            f"initial has {type(initial.marks).__name__} marks, but the events have none. Load them with mark=."
        )
