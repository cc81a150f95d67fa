"""When rounded events are fitted as counts by step, and their data in that form."""

import dataclasses

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.inference.correction.steps import Steps, jitter, steps_of
from jaxhawkes.likelihood.counts import StepLikelihood
from jaxhawkes.likelihood.data import Data, When, checked_data
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments.rates import radius_of

_FEWEST_STEPS = 20
_MOST_STEPS_FOR_AN_EVENT = 4
_MOST_ENTRIES = 2**22
"""Steps times pairs of types."""
_SHORT = 0.42
"""The share of an event's children within its own step, at a mean delay of 0.8 steps for an exponential.
Beyond it the means of steps no longer tell the baseline from the branching."""
_MANY_EVENTS, _MOST_TO_JITTER = 50_000, 2**21

_WEAK, _SMALL_COUNT = 0.25, 10
_LARGE_COUNT, _NEIGHBOURS, _RARE = 20, 3, 0.05


def is_table(events: Events, least_mean: float = 0.0) -> bool:
    """Whether the events are rounded, and fill their steps well enough to be taken step by step."""
    if not isinstance(width := events.resolution, int | float | np.number) or not width > 0:
        return False
    n_steps, n = events.horizon / width * len(events), len(events.times)
    fits = n_steps <= min(_MOST_STEPS_FOR_AN_EVENT * n / events.n_types, _MOST_ENTRIES / events.n_types**2)
    fits &= n >= least_mean * n_steps * events.n_types
    return bool(fits and (np.mean(events.ends) >= _FEWEST_STEPS * width or n > _MANY_EVENTS))


def suits_steps(model: Hawkes, events: Events) -> bool:
    """Whether this model, in the events' unit, is scored by the counts of steps and not by jittered times."""
    if model.marks is not None or model.space is not None or model.inhibition is not None or not is_table(events):
        return False
    return len(events.times) > _MOST_TO_JITTER or not has_short_delays(model, float(events.resolution or 0))


def needs_times(likelihood: StepLikelihood, model: Hawkes, events: Events) -> bool:
    """Whether a fit by steps points to delays that are too short for it, which jittered times can show.

    Those take all of a count's excess variance for quick children. Only large counts that were reported as such
    can tell that from noise in reporting.
    """
    data, is_short = likelihood.data, has_short_delays(model, likelihood.data.step)
    if data.counts.sum() > _MOST_TO_JITTER:
        return False
    if events.from_counts and likelihood.table(model)[0].mean() >= _SMALL_COUNT:
        return is_short and not likelihood.shows_noise(model)
    return is_short or (data.noise > 0 and radius_of(model.branching) < _WEAK)


def has_short_delays(model: Hawkes, width: float) -> bool:
    links = np.asarray(model.branching)
    within = np.asarray(pair_kernel(model).cdf(width * (np.arange(8)[:, None, None] + 0.5) / 8)).mean(0)
    return bool((links * within).sum() > _SHORT * links.sum())


def step_data(
    events: Events, begin: When = 0.0, phases: float | np.ndarray = 0.0, *, to_fit: bool = True
) -> tuple[Data, Steps]:
    """A row for each path, step and type that has events, at the middle of the step."""
    paths, times, types, counts = events.tally
    blank: dict = dict.fromkeys(("parents", "marks", "places", "extra"))
    offsets = np.searchsorted(paths, np.arange(len(events) + 1))
    rows = dataclasses.replace(events, times=times, types=types, offsets=offsets, **blank)
    data, steps = checked_data(rows, begin, phases, to_fit=to_fit), steps_of(rows)
    middles = steps.time_at(steps.recorded_in(data.times, paths), 0.5, paths)
    data = data._replace(times=middles, weights=counts.astype(float), step=steps.width)
    data = data.with_windows(steps.first_from(np.asarray(data.windows.begins)), steps.ends)
    return data._replace(gaps=steps.width * np.array([1.0, 1.0, 2.0])), steps


def event_data(events: Events, by_step: Data, spans: np.ndarray) -> Data:
    """The jittered events, in the windows of their `step_data` that has lost these spans."""
    owners = np.arange(len(events)) if by_step.owners is None else by_step.owners
    (owners, firsts), begins, phases = np.unique(owners, return_index=True), *np.zeros((2, len(events)))
    begins[owners], phases[owners] = by_step.windows.begins[firsts], by_step.windows.phases[firsts]
    return jitter(checked_data(events, begins, phases), steps_of(events)).without(spans)


def find_unreported(data: Data) -> np.ndarray:
    """Rows of (path, start, end) for single empty steps between large counts, unless those are a rhythm."""
    firsts = np.flatnonzero((np.diff(data.times, prepend=-1) != 0) | (np.diff(data.paths, prepend=-1) != 0))
    assert data.weights is not None
    times, paths, totals = data.times[firsts], data.paths[firsts], np.add.reduceat(data.weights, firsts)
    rows = np.flatnonzero((np.round(np.diff(times) / data.step) == 2) & (np.diff(paths) == 0))
    near = (rows[:, None] + np.arange(1 - _NEIGHBOURS, 1 + _NEIGHBOURS)).clip(0, len(times) - 1)
    rows = rows[(totals[near] >= _LARGE_COUNT).all(1)]
    opens = times[rows] + data.step / 2
    return np.column_stack([paths[rows], opens, opens + data.step])[: len(rows) * (len(rows) < _RARE * len(times))]
