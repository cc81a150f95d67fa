"""The events to fit or to score, checked and in float64."""

import datetime
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxhawkes.core.columns import Columns, rows_of
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.likelihood.inputs import Given, Windows, padded, padded_length
from jaxhawkes.likelihood.mark_bins import Bins, bins_of, grid_step
from jaxhawkes.marks import Marks
from jaxhawkes.space.regions import contains

When: TypeAlias = float | str | datetime.date | np.datetime64 | np.ndarray
"""A time of the events, one for each path, or a date."""

_ROUNDING = 1e-6
"""A time that was a float32 may pass the horizon by this share."""
_DTYPES = {"times": np.float64, "types": np.int32, "paths": np.int32, "marks": np.float64, "places": np.float64}


class Data(NamedTuple):
    """Events in order of path, and then of time. A field that older pickles lack needs a default."""

    times: np.ndarray
    types: np.ndarray
    marks: np.ndarray | None
    paths: np.ndarray
    n_paths: int
    begin: float
    """The earliest of the paths'."""
    end: float
    """The latest of the paths'."""
    counts: np.ndarray
    """Of each type's `targets`."""
    sources: np.ndarray
    """Of each type, those that only excite included."""
    gaps: np.ndarray
    """The least, the first percentile and the median of the positive gaps within paths."""
    by_path: np.ndarray | None = None
    """The rows of `windows`, or None if all paths share `begin` and `end`, with a phase of 0."""
    mark_step: float = 0.0
    """Of the grid on which the marks lie, or 0."""
    places: np.ndarray | None = None
    region: np.ndarray | None = None
    """Events outside it only excite."""
    rows: np.ndarray | None = None
    """The row of each event that was given, if they are not in its order."""

    @property
    def windows(self) -> Windows:
        shared = np.broadcast_to([[self.begin], [self.end], [0.0]], (3, self.n_paths))
        return Windows(*(shared if self.by_path is None else self.by_path))

    @property
    def exposure(self) -> float:
        """The length of all windows together."""
        begins, ends, _ = self.windows
        return float((ends - begins).sum())

    @property
    def rates(self) -> np.ndarray:
        return self.counts / self.exposure

    @property
    def counted(self) -> np.ndarray:
        """Whether each event lies in its path's window."""
        begins, ends, _ = self.windows
        return (self.times >= begins[self.paths]) & (self.times <= ends[self.paths])

    @property
    def targets(self) -> np.ndarray:
        """Whether each event lies in its window and in the region, and so has a term in the likelihood."""
        if self.region is None or self.places is None:
            return self.counted
        return self.counted & contains(self.region, self.places)

    @property
    def firsts(self) -> np.ndarray:
        """The row of each path's first event, for the paths that have any."""
        return np.flatnonzero(np.diff(self.paths, prepend=-1))

    @property
    def columns(self) -> Columns:
        return {name: column for name in _DTYPES if (column := getattr(self, name)) is not None}

    def with_columns(self, columns: Columns) -> "Data":
        """Other ordered events in the same windows, with the columns that these have. `gaps` stay."""
        own: dict = {name: np.asarray(columns[name], _DTYPES[name]) for name in self.columns}
        data, d = self._replace(**own), len(self.counts)
        return data._replace(
            counts=np.bincount(data.types[data.targets], minlength=d), sources=np.bincount(data.types, minlength=d)
        )

    def with_windows(self, begins: np.ndarray, ends: np.ndarray) -> "Data":
        by_path = np.stack(np.broadcast_arrays(begins, np.maximum(ends, begins), self.windows.phases))
        data = self._replace(begin=float(by_path[0].min()), end=float(by_path[1].max()), by_path=by_path)
        return data.with_columns(data.columns)

    def within(self, region: object) -> "Data":
        return self._replace(region=np.asarray(region, np.float64)).with_columns(self.columns)

    def by_event(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row, one for each event that was given."""
        return values if self.rows is None else values[self.rows]

    def first(self, n: int) -> "Data":
        """At most n events, and fewer than all. The windows of the others shrink to nothing."""
        (begins, ends, _), cut = map(np.asarray, self.windows), self.paths[n]
        ends = np.where(np.arange(self.n_paths) < cut, ends, begins)
        ends[cut] = self.times[n]
        return self.with_columns(rows_of(self.columns, slice(n))).with_windows(begins, ends)

    def padded(self, law: Marks | None, length: int = 0) -> tuple[Given, Windows, Bins | None]:
        """In one of a few standard sizes, of at least `length` events, so that programs can be shared.

        The marks' bins come too, if under this law an event's impact is the mean over its bin.
        """
        length, n_windows = padded_length(max(len(self.times), length)), padded_length(self.n_paths, 1)
        marks = None if self.marks is None else padded(self.marks, length, self.marks[:1].sum())
        paths = padded(self.paths, length, self.n_paths) if self.n_paths > 1 else None
        given = Given(padded(self.times, length, np.inf), padded(self.types, length, 0), marks, paths)
        windows = Windows(*(padded(x, max(n_windows, 64) if self.n_paths > 1 else 1, 0) for x in self.windows))
        if law is None or self.marks is None or not self.mark_step:
            return given, windows, None
        bins = bins_of(law, self.types, self.marks, self.mark_step, length)
        return given, windows, None if bins.rows is None else bins


def checked_data(
    events: Events, begin: When = 0.0, phases: float | np.ndarray = 0.0, *, to_fit: bool = True
) -> Data:
    """`phases` are the profile's times at the paths' starts. Events that are only scored may be few, or none."""
    check_is_events(events)
    times, types, paths = np.asarray(events.times, np.float64), np.asarray(events.types), events.paths
    ends, d = np.asarray(events.ends, np.float64), events.n_types
    begins = _begins(events, begin)
    if to_fit and not len(times):
        raise HawkesError("There are no events, so there is nothing to fit.")
    for k in np.flatnonzero(~((times >= 0) & (times <= ends[paths] * (1 + _ROUNDING))))[:1]:
        raise HawkesError(f"events.times[{k}] is {times[k]:g}; it must lie in the window [0, {ends[paths[k]]:g}].")
    for k in np.flatnonzero(~np.isin(types, np.arange(d)))[:1]:
        raise HawkesError(f"events.types[{k}] is {types[k]:g}; it must be a whole number below {d}.")

    gaps = np.diff(times)[np.diff(paths) == 0]
    if (gaps < 0).any():
        raise HawkesError("The times of a path do not ascend, as those of an Events must. as_events sorts them.")
    if to_fit and not (gaps > 0).any():
        cause = "There is only one event" if len(times) == 1 else "No path has events at two different times"
        raise HawkesError(f"{cause}, so nothing shows how an event excites later ones. A fit needs more events.")
    first, last = float(begins.min(initial=np.inf)), float(ends.max(initial=0))
    if not ((begins < ends).any() and last < np.inf):
        raise HawkesError(
            f"The window runs from `begin` = {first:g} to {last:g}; it must have a finite, positive length."
        )
    data = Data(
        *(np.minimum(times, ends[paths]), types, events.marks, paths, len(events), first, last),
        counts=np.zeros(d, int),
        sources=np.zeros(d, int),
        gaps=np.quantile(gaps[gaps > 0], [0, 0.01, 0.5]) if (gaps > 0).any() else np.full(3, last),
        by_path=np.stack(np.broadcast_arrays(begins, np.maximum(ends, begins), phases)),
        mark_step=0.0 if events.marks is None else grid_step(np.asarray(events.marks, np.float64)),
        places=events.places,
    )
    data = data.with_columns(data.columns)
    if to_fit and not data.counts.any():
        raise HawkesError(f"begin is {first:g} and the last event is at {times.max():g}; choose an earlier begin.")
    return data


def check_is_events(events: object) -> None:
    if not isinstance(events, Events):
        raise HawkesError(
            f"events is {shown(events)}; it must be an Events. Use load_events for a file, as_events for arrays, "
            "and events[i : i + 1] for one path of several."
        )


def _begins(events: Events, begin: When) -> np.ndarray:
    """A date may precede the start of some paths, which then count whole."""
    if isinstance(begin, str | datetime.date | datetime.time | np.datetime64):
        times = np.asarray(events.clock.time_of(begin, "begin"), np.float64)
        return np.broadcast_to(np.maximum(times, 0), len(events))
    if np.shape(begin) == (len(events),):
        times = np.asarray(begin, np.float64)
        as_duration("begin", times.min(initial=0))
        return times
    as_duration("begin", begin)
    return np.full(len(events), float(begin))
