"""Times of the day or the week at which nothing can happen, as between trading sessions."""

import numpy as np

from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.profiles import Periodic

_BINS_IN_A_DAY, _BINS_IN_AN_HOUR = 288, 12
_ROUND_TIMES = (12, 6, 3, 1)
"""In bins: an hour, a half and a quarter of it, and five minutes."""
_FEWEST_PERIODS = 2
_MANY_MISSING, _FEW_MISSING = 20, 5
"""Events that the rate beside an empty stretch would have put there."""


def with_sessions(task: Task) -> Task:
    """A profile by "day" or "week" gets edges where sessions open and close, and nothing is born between them."""
    profile, day, data, arguments = task.profiles["profile"], task.events.clock.day, task.data, task.arguments
    if not (isinstance(arguments.profile, str) and isinstance(profile, Periodic) and day):
        return task
    period, width = float(profile.edges[-1]), day / _BINS_IN_A_DAY
    if data.exposure < _FEWEST_PERIODS * period or (task.steps and task.steps.width > width * (1 + 1e-6)):
        return task
    n, rows = round(period / width), data.counted
    times = (data.times + data.windows.phases[data.paths])[rows]
    times = task.clock.local_times(times) if task.clock.zone else times
    weights = None if data.weights is None else data.weights[rows]
    if (is_open := _find_open_bins(np.bincount((times // width % n).astype(int), weights, n))).all():
        return task
    turns = np.flatnonzero(np.diff(is_open)) + 1
    edges = np.union1d(turns, (np.asarray(profile.edges) / width).round(4))
    changes: dict[str, object] = {
        "profile": Periodic(edges * width, is_open[edges[:-1].astype(int)] / is_open.mean())
    }
    if task.profiles["branching_profile"] is None:
        sessions = Periodic(np.array([0, *turns, n]) * width, is_open[np.append(0, turns)] * 1.0)
        changes |= {"branching_profile": sessions, "fixed": (*task.fixed, "branching_profile")}
    note = f"No event comes in {1 - is_open.mean():.0%} of the period, which counts as closed"
    return task.amend(f"{note}; a Periodic of your own as `profile` keeps it open.", **changes)


def _find_open_bins(counts: np.ndarray) -> np.ndarray:
    """A session lasts to the roundest time that its events allow."""
    n, filled, is_open = len(counts), np.flatnonzero(counts), np.ones(len(counts), bool)
    hour = np.arange(_BINS_IN_AN_HOUR)
    for last, first in zip(filled, np.append(filled[1:], filled[0] + n), strict=True):
        before, after = counts[(last - hour) % n].mean(), counts[(first + hour) % n].mean()
        if min(before, after) * (first - last - 1) > _MANY_MISSING and first - last > _ROUND_TIMES[-2]:
            closes = next(
                last + 1 + more for k in _ROUND_TIMES if (more := -(last + 1) % k) * before < _FEW_MISSING
            )
            opens = next(first - more for k in _ROUND_TIMES if (more := first % k) * after < _FEW_MISSING)
            is_open[np.arange(closes, opens) % n] = False
    return is_open
