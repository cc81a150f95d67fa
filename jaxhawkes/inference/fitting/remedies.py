"""What `fit` does by default when the events are not what the likelihood takes them for.

Each remedy gives an argument that the caller left open, and says so. An explicit argument overrules it.
"""

import contextlib
import math

import numpy as np

from jaxhawkes.clock.units import length_in_words
from jaxhawkes.core.text import plural
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.correction.steps import grid_matters, rounding_step
from jaxhawkes.inference.fitting import completeness
from jaxhawkes.inference.fitting.errors import errors_at
from jaxhawkes.inference.fitting.networks import select_again, with_links
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.sessions import with_sessions
from jaxhawkes.inference.fitting.tallies import find_unreported, needs_times
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.inference.fitting.trials import follow_advice
from jaxhawkes.inference.fitting.warnings import count_repeats, count_stopped_paths
from jaxhawkes.likelihood.counts import StepLikelihood
from jaxhawkes.moments.rates import radius_of

_INSTANT = 1e-12
"""As a share of the window: a `begin` that leaves out only the events at 0."""
_MOST_PATHS, _CLEAR = 0.9, 4.0
"""Rounded roots fill the first step of this share of the paths, and more than later steps by so many errors."""
_CLEAR_GAIN = 2.7
"""In log-likelihood. Counts that start empty gain so much from a past at most once in 100."""
_USUAL_EXPONENT, _USUAL_ALPHA, _USUAL_SCALE = (1.1, 0.12), (1.9, 0.4), 0.01
"""Omori's exponent and alpha, each with its spread between aftershock sequences; and Omori's scale in days."""
_MOST_BRANCHING = 0.95


def as_recorded(task: Task) -> Task:
    """The remedies that need no model: for rounded times, the roots of cascades, missed marks and many types."""
    if _is_resolution_open(task) and (step := rounding_step(task.whole)):
        task = _on_a_grid(task, step)
    if task.arguments.begin is None and (roots := _find_roots(task)).sum() > 1:
        note = f"The event that opens each of {roots.sum():,} paths is taken as given, and only excites"
        task = task.amend(f"{note}; `begin=0` fits it too.", begin=roots * _INSTANT * task.data.end)
    if task.by_steps and task.given.exclude is None and len(spans := find_unreported(task.whole)):
        note = f"No report came in {plural(len(spans), 'step')} amid large counts, which is taken as unobserved"
        task = task.amend(f"{note}; `exclude=()` keeps all time.", exclude=spans)
    return with_links(with_sessions(completeness.where_complete(task)))


def reconsider(task: Task, found: Found) -> tuple[Task, Found]:
    """The remedies that a first fit shows the need of."""
    if _is_resolution_open(task) and count_repeats(task) == 1:
        step = grid_matters(task.whole, found.model)
        if step and (rounded := _on_a_grid(task, step)) is not task:
            found = search(task := with_links(rounded))
    if _needs_usual_values(task, found):
        found = search(task := _with_usual_values(task))
    task, found = select_again(task, found)
    first = task
    # In a reported table, a change in the branching can pass for short delays. So its models are tried first.
    if task.events.from_counts or not _needs_times(task, found):
        task, found = _with_past(task, found)
        # Repeated rows and unknown ends fail the tests too, and no model mends that.
        if task.arguments.initial is None and count_repeats(task) == 1 and not count_stopped_paths(task):
            before, (task, found) = task, follow_advice(task, found)
            task, found = (task, found) if task is before else _with_past(task, found)
    if _needs_times(task, found):
        task = with_links(first.amend("", jitters=True))
        return reconsider(task, search(task))
    return task, found


def _needs_times(task: Task, found: Found) -> bool:
    likelihood = found.objective.likelihood
    return isinstance(likelihood, StepLikelihood) and needs_times(likelihood, found.model, task.events)


def _with_past(task: Task, found: Found) -> tuple[Task, Found]:
    """For counts by step. Other events are tested for a past when they are corrected."""
    if not task.by_steps or task.arguments.stationary is not None or task.arguments.begin is not None:
        return task, found
    note = "The counts open as if they had been at that level before, so the fit gives them that past"
    other = search(running := task.amend(f"{note}; `stationary=False` takes none.", stationary=True))
    return (running, other) if other.log_likelihood > found.log_likelihood + _CLEAR_GAIN else (task, found)


def _needs_usual_values(task: Task, found: Found) -> bool:
    """Whether this is ETAS, and the events leave it unstable or leave open how aftershocks decay and multiply."""
    is_etas = task.initial == "tapered_power_law" and task.marks == "gutenberg_richter"
    if not (is_etas and found.has_links and task.given.stationary is not False):
        return False
    errors = errors_at(found.objective, found.minimum).stderr
    exponent, alpha = (
        float(np.max(error)) for error in (vars(errors.kernel)["exponent"], vars(errors.marks)["alpha"])
    )
    is_known = found.minimum.converged and exponent < _USUAL_EXPONENT[1] and alpha < _USUAL_ALPHA[1]
    return not is_known or radius_of(np.maximum(found.model.branching, 0)) >= 1


def _with_usual_values(task: Task) -> Task:
    data, day = task.data, task.events.clock.day
    assert data.marks is not None
    # The search holds alpha in units of 1 / the marks' deviation, and the others as logarithms.
    codings = {
        "kernel.exponent": {"prior": (_USUAL_EXPONENT[0], _USUAL_EXPONENT[1] / _USUAL_EXPONENT[0])},
        "kernel.scale": {"prior": (_USUAL_SCALE * day if day else 3 * data.gaps[1], 1.5)},
        "kernel.taper": {"prior": (3 * data.end, 1.0)},
        "marks.alpha": {"prior": (_USUAL_ALPHA[0], _USUAL_ALPHA[1] * np.std(data.marks))},
        "branching": {"high": _MOST_BRANCHING},
    }
    note = (
        "These events alone give no stable and well-determined ETAS model, so it is drawn towards the "
        "usual values for earthquakes; `stationary=False` gives the plain maximum."
    )
    return task.amend(note, codings=codings)


def _is_resolution_open(task: Task) -> bool:
    return task.arguments.resolution is None and task.steps is None


def _on_a_grid(task: Task, step: float) -> Task:
    note = (
        f"The times lie on a grid of {length_in_words(step, task.events.unit)}, which is taken as their resolution"
    )
    with contextlib.suppress(HawkesError):  # The window may hold too few steps.
        return task.amend(f"{note}; `resolution=0` takes them as exact.", resolution=step, is_grid_a_guess=True)
    return task


def _find_roots(task: Task) -> np.ndarray:
    """Whether each path opens with an event. No model puts one at a given instant, but one may fill a step."""
    data, steps, has_root = task.whole, task.steps, np.zeros(task.whole.n_paths, bool)
    if steps is None:
        has_root[data.paths[data.times == 0]] = True
        return has_root
    numbers, n = steps.holding(data.times, data.paths), len(data.firsts)
    first, *later = (np.unique(data.paths[numbers == k]) for k in range(4))
    usual = np.mean([len(paths) for paths in later]) / n
    has_root[first] = len(first) >= max(
        _MOST_PATHS * n, usual * n + _CLEAR * math.sqrt(n * usual * (1 - usual) + 1)
    )
    return has_root
