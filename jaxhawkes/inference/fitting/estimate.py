"""`fit`, from its arguments to its verdict."""

import contextlib
import dataclasses
import datetime
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxhawkes.core.families import FITTED_KERNELS, FITTED_MARKS
from jaxhawkes.core.pytrees import as_duration, is_concrete
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting import temporal
from jaxhawkes.inference.fitting.advice import doubts_about_windows
from jaxhawkes.inference.fitting.comparing import compare
from jaxhawkes.inference.fitting.data import When, check_is_events, checked_data
from jaxhawkes.inference.fitting.marks import doubts_about
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.run_in import with_run_in_doubt
from jaxhawkes.inference.fitting.seasons import named_profile, origin_for
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.inference.fitting.verdict import judged
from jaxhawkes.io.timeline import span_of
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.profiles import Profile
from jaxhawkes.space import Background, Spread

_SECONDS_BEFORE_PROGRESS = 3


def fit(
    events: Events,
    initial: str | Hawkes = "exponential",
    *,
    marks: str | None = None,
    fixed: str | Sequence[str] = (),
    begin: When = 0.0,
    l1: float = 0.0,
    profile: str | Profile | None = None,
    resolution: float | str | None = None,
    spread: str | Spread | None = None,
    region: Nested | None = None,
    background: str | Background | None = None,
    inhibition: bool = False,
) -> Fit:
    """The model that maximises Σ over paths of `log_likelihood` - l1 · Σ branching, with standard errors.

    `initial` is a family of kernel, which all pairs then share, `"auto"` for the family with the lowest AIC, or a
    `Hawkes` to start from, whose shapes and zeros are kept. `marks` is a family of marks; their law is fitted too.
    `fixed` names parameters to leave alone, such as `"decay"` or `"marks"`. Events before `begin`, a time or a
    date, only excite. `profile` is `"day"`, `"week"` or a profile to start from. With a `resolution` r, by
    default that of the events, an event at t happened in `[t, t + r)`, and the fit is corrected for that by
    simulation. `spread`, `region` and `background` fit the events' places too. With `inhibition`, each pair has
    one weight of either sign. The work is done in float64, whatever JAX is set to.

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
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),  # The search may try an invalid model.
        jax.debug_infs(False),
        _progress() as on_call,
    ):
        events = _with_resolution(events, resolution)
        task = _checked_task(events, initial, marks, fixed, begin, l1, profile)._replace(on_call=on_call)
        result = _fitted(task, (spread, region, background), inhibition, resolution)
        doubts = _doubts(task, result.model)
    result = dataclasses.replace(
        result, message=" ".join([result.message, *doubts]), warnings=(*result.warnings, *doubts)
    )
    for doubt in result.warnings:
        warn_caller(doubt)
    return result


def _with_resolution(events: Events, resolution: float | str | None) -> Events:
    check_is_events(events)
    if isinstance(resolution, str | datetime.timedelta | np.timedelta64):
        resolution = span_of(events, resolution, "resolution")
    return events if resolution is None else dataclasses.replace(events, resolution=resolution)


def _fitted(
    task: Task,
    space: tuple[str | Spread | None, Nested | None, str | Background | None],
    inhibition: object,
    resolution: object,
) -> Fit:
    """The other kinds of fit build on this package, so each is imported when it is called for."""
    if not isinstance(inhibition, bool | np.bool_):
        raise HawkesError(
            f"inhibition is {shown(inhibition)}; it must be True or False. To start from an Inhibition, give a "
            "Hawkes that has it as initial."
        )
    inhibits = inhibition or getattr(task.initial, "inhibition", None) is not None
    has_places = any(part is not None for part in (*space, getattr(task.initial, "space", None)))
    if has_places and (inhibits or resolution is not None):
        other = "inhibition" if inhibits else "resolution"
        raise HawkesError(
            f"A fit of places cannot have {other} too. Leave out {other}, or spread, region, background and any "
            "space of initial."
        )
    if has_places:
        from jaxhawkes.inference.places.fitting import fit_places

        return fit_places(task, *space)
    if inhibits:
        from jaxhawkes.inference.inhibited.search import fit_with_inhibition

        return fit_with_inhibition(task)
    if task.events.resolution is not None:
        from jaxhawkes.inference.rounding.correction import fit_rounded

        return fit_rounded(task)
    if task.initial != "auto":
        return judged(task, with_run_in_doubt(temporal.search(task)))
    _, found, rows = compare(task)
    return dataclasses.replace(judged(task, with_run_in_doubt(found)), compared=rows)


def _doubts(task: Task, model: Hawkes) -> list[str]:
    """Of how the events were recorded, which every kind of fit shares."""
    from jaxhawkes.inference.rounding.warning import doubts_about_grid

    doubts = doubts_about_windows(task.events, task.data) + doubts_about(model.marks, task.data)
    grid = doubts_about_grid(task.data, model) if task.events.resolution is None else []
    if model.space is not None or model.inhibition is not None:
        grid = [f"{doubt} Only a fit without places and inhibition can take it." for doubt in grid]
    return doubts + grid


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[], object]]:
    """Yields what to call after each evaluation."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # The monitor is a thread, which would outlive the fit.

    # The lock that tqdm would make belongs to multiprocessing, and fixes the process's start method.
    Bar.set_lock(threading.RLock())
    text = "fitting: {n} evaluations of the likelihood in {elapsed}"
    quiet = False if "ipykernel" in sys.modules else None  # None asks for a terminal, which a notebook is not.
    with Bar(delay=_SECONDS_BEFORE_PROGRESS, leave=False, disable=quiet, bar_format=text, miniters=1) as bar:
        yield bar.update


def _checked_task(
    events: Events,
    initial: str | Hawkes,
    marks: str | None,
    fixed: str | Sequence[str],
    begin: When,
    l1: float,
    profile: str | Profile | None,
) -> Task:
    own_profile, origin = getattr(initial, "profile", None), getattr(initial, "origin", None)
    if profile is not None and own_profile is not None:
        raise HawkesError("initial has a profile already, which is fitted; leave profile out.")
    first_profile = named_profile(profile, events)
    origin = origin_for(own_profile or first_profile, events) if origin is None else origin
    data = checked_data(events, begin, origin if own_profile or first_profile else None)
    penalty = float(as_duration("l1", l1))
    _check_choices(events, initial, marks)
    if marks is None and getattr(initial, "marks", None) is None:
        data = data._replace(marks=None, mark_step=0.0)
    return Task(events, data, initial, marks, _words(fixed), penalty, first_profile, origin)


def _words(fixed: object) -> tuple[str, ...]:
    words = (fixed,) if isinstance(fixed, str) else tuple(fixed) if isinstance(fixed, Iterable) else (None,)
    if isinstance(fixed, dict) or not all(isinstance(word, str) for word in words):
        raise HawkesError(
            f'fixed is {shown(fixed)}; it must list names of parameters, such as ["decay"]. Their values are '
            "those of a Hawkes given as initial."
        )
    return words


def _check_choices(events: Events, initial: object, marks: object) -> None:
    if marks is not None and not (isinstance(marks, str) and marks in FITTED_MARKS):
        raise HawkesError(
            f"marks is {shown(marks)}; it must be one of {', '.join(FITTED_MARKS)}. The marks "
            "themselves belong to the events, and any other law to a Hawkes given as initial."
        )
    if not isinstance(initial, Hawkes):
        if not (isinstance(initial, str) and initial in (*FITTED_KERNELS, "auto")):
            raise HawkesError(
                f"initial is {shown(initial)}; it must be one of {', '.join(FITTED_KERNELS)}, auto, or a "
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
