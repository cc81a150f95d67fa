"""The events to fit, checked and in float64."""

from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events

_ROUNDING = 1e-6
"""A time that was a float32 may pass the horizon by this share."""


class Data(NamedTuple):
    """Events in order of path, and then of time."""

    times: np.ndarray
    types: np.ndarray
    marks: np.ndarray | None
    paths: np.ndarray
    n_paths: int
    begin: float
    end: float
    counts: np.ndarray
    """Of each type, from `begin` on."""
    sources: np.ndarray
    """Of each type, those before `begin` included."""
    gaps: np.ndarray
    """The least, the first percentile and the median of the positive gaps within paths."""

    @property
    def rates(self) -> np.ndarray:
        return self.counts / (self.n_paths * (self.end - self.begin))

    def first(self, n: int) -> "Data":
        """At most n events: whole paths or, if the first is too long, its beginning. The `gaps` stay."""
        n_paths = int(self.paths[n])
        end = self.end if n_paths > self.paths[0] else float(self.times[n - 1])
        rows = slice(np.searchsorted(self.paths, n_paths) if n_paths > self.paths[0] else n)
        times, types, d = self.times[rows], self.types[rows], len(self.counts)
        return self._replace(
            times=times,
            types=types,
            marks=None if self.marks is None else self.marks[rows],
            paths=self.paths[rows],
            n_paths=n_paths if n_paths > self.paths[0] else 1,
            end=end,
            counts=np.bincount(types[times >= self.begin], minlength=d),
            sources=np.bincount(types, minlength=d),
        )


def checked_data(events: Any, begin: Any) -> Data:
    if not isinstance(events, Events):
        raise HawkesError(
            f"events is {shown(events)}; it must be an Events. Use load_events for a file, as_events for arrays, "
            "and events[i : i + 1] for one path of several."
        )
    times, types = np.asarray(events.times, np.float64), np.asarray(events.types)
    begin, end = float(as_duration("begin", begin)), float(events.horizon)
    if not len(times):
        raise HawkesError("There are no events, so there is nothing to fit.")
    _refuse("times", times, ~((times >= 0) & (times <= end * (1 + _ROUNDING))), f"lie in the window [0, {end:g}]")
    _refuse(
        "types", types, ~np.isin(types, np.arange(events.n_types)), f"be a whole number below {events.n_types}"
    )

    types, paths = (
        types.astype(np.int32),
        np.repeat(np.arange(len(events), dtype=np.int32), np.diff(events.offsets)),
    )
    gaps = np.diff(times)[np.diff(paths) == 0]
    if (gaps < 0).any():
        raise HawkesError("The times of a path do not ascend, as those of an Events must. as_events sorts them.")
    if not (gaps > 0).any():
        cause = "There is only one event" if len(times) == 1 else "No path has events at two different times"
        raise HawkesError(f"{cause}, so nothing shows how an event excites later ones. A fit needs more events.")
    if not begin < end < np.inf:
        raise HawkesError(
            f"The window runs from begin = {begin:g} to {end:g}; it must have a finite, positive length."
        )
    counts = np.bincount(types[(times >= begin) & (times <= end)], minlength=events.n_types)
    if not counts.any():
        raise HawkesError(f"begin is {begin:g} and the last event is at {times.max():g}; choose an earlier begin.")
    return Data(
        times=times,
        types=types,
        marks=None if events.marks is None else np.asarray(events.marks, np.float64),
        paths=paths,
        n_paths=len(events),
        begin=begin,
        end=end,
        counts=counts,
        sources=np.bincount(types, minlength=events.n_types),
        gaps=np.quantile(gaps[gaps > 0], [0, 0.01, 0.5]),
    )


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, demand: str) -> None:
    if bad.any():
        raise HawkesError(f"events.{name}[{bad.argmax()}] is {values[bad.argmax()]:g}; it must {demand}.")
