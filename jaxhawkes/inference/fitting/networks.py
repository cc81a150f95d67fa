"""The steps of `fit` that choose a network's links: before the first search, and again after it."""

import jax
import numpy as np

from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.seasons import first_origin, phases_of
from jaxhawkes.inference.fitting.selection import FALSE_SHARE, Known, Selected, select
from jaxhawkes.inference.fitting.tallies import step_data
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.inference.fitting.warnings import count_repeats
from jaxhawkes.kernels import Exponential
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.network import NetworkLikelihood
from jaxhawkes.likelihood.responses import Response
from jaxhawkes.model import Hawkes

_MOST_TYPES_FOR_ALL = 32
"""With more, a fit of all pairs is slow, and their noise adds more to the radius than the selection misses."""
_PEAKED = 0.25
"""If the first tenth of the delays ends after this share of their median, the screening waits for that. For an
exponential the share is 0.15."""


def with_links(task: Task) -> Task:
    """The selection takes the kernel for an exponential, which finds the links of other kernels too."""
    if not task.selects:
        return task
    baseline, branching, decay, unseen = _select(task, None)
    if unseen and task.given.links is None and len(baseline) <= _MOST_TYPES_FOR_ALL:
        note = "Many links are too weak to show one by one, so all pairs are fitted"
        return task.amend(f"{note}; `links='select'` keeps the clear ones.", links="all", selected=None)
    task = task.with_selected(in_float64(Hawkes(baseline, branching, Exponential(decay))))
    note = (
        f"Beside its links, an event is followed by about {unseen:.1f} more among all types. Either many links "
        "are too weak to show, and the spectral radius is too low, or one cause drives all types."
    )
    return task._replace(remedies=(*task.remedies, *[note] * bool(unseen)))


def select_again(task: Task, found: Found) -> tuple[Task, Found]:
    """With the fitted kernel and profile, which tell weak links from false ones better."""
    model = found.model
    is_plain = type(model.kernel) is Exponential and model.profile is None
    if not task.selects or is_plain or not found.has_links:
        return task, found
    branching = _select(task, _known_from(model, task.data)).branching
    other = task.with_selected(model._replace(branching=branching))
    return (task, found) if np.all(other.links == task.links) else (other, search(other).like(found))


def describe_selection(task: Task, model: Hawkes) -> str:
    n_links, n_pairs = np.count_nonzero(model.branching), np.count_nonzero(task.data.sources) ** 2
    if not n_links:
        return f"None of the {n_pairs:,} pairs shows a link; `links='all'` fits them all."
    doubt = f"about {FALSE_SHARE:.0%} of those" if n_links * FALSE_SHARE > 1 else "one of those"
    return (
        f"The events show a link for {n_links:,} of the {n_pairs:,} pairs, and {doubt} may be false; "
        "`links='all'` fits every pair."
    )


def _select(task: Task, known: Known | None) -> Selected:
    events, by_step = task.events, None

    def on_the_calendar(data: Data) -> Data:
        """Without a profile, the paths would have no phases."""
        phases = phases_of(events, first_origin(events))[slice(None) if data.owners is None else data.owners]
        return data._replace(by_path=np.stack([*data.windows[:2], phases]), places=None, region=None)

    if task.steps is not None and not task.by_steps:
        by_step = step_data(events, 0.0 if task.arguments.begin is None else task.arguments.begin)[0]
        by_step = on_the_calendar(by_step.without(task.exclude))
    data = on_the_calendar(task.data)
    if data.marks is None and events.marks is not None and not task.by_steps:  # They matter without a law too.
        rows, marks = data.by_event(np.arange(len(data.times))), np.full(len(data.times), np.median(events.marks))
        marks[rows[rows >= 0].astype(int)] = events.marks[rows >= 0]
        data = data._replace(marks=np.nan_to_num(marks))
    return select(data, count_repeats(task), known, by_step, events.clock.day)


def _known_from(model: Hawkes, data: Data) -> Known:
    """Counts by step keep an exponential kernel."""
    bare = model._replace(branching=0 * model.branching, branching_profile=None, space=None)
    likelihood, profile = NetworkLikelihood(bare, data), None
    if model.profile is not None:
        factors = likelihood.factors(bare)
        profile = np.nan_to_num(likelihood.by_row(factors.backgrounds)), factors.exposures
    lags = np.geomspace(data.gaps[0] / 10, data.end, 256)
    shares = np.asarray(jax.device_put(model.kernel).cdf(lags[:, None, None])).reshape(len(lags), -1).mean(1)
    early, median, late = np.interp(np.array([0.1, 0.5, 0.67]) * shares[-1], shares, lags)
    wait = early * (early > _PEAKED * median)
    is_used = (
        type(model.kernel) is not Exponential and not data.step and Response.takes(model.kernel, data.end, False)
    )
    wait *= is_used
    return Known(
        np.asarray(model.branching),
        1 / max(late - wait, data.step / 3),
        wait,
        model.kernel if is_used else None,
        profile,
    )
