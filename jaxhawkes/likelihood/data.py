"""The events to fit or to score, checked and in float64."""

import datetime
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxhawkes.core.columns import Columns, rows_of
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.likelihood.inputs import Given, Windows, padded, padded_length
from jaxhawkes.likelihood.mark_bins import Bins, bins_of, grid_step
from jaxhawkes.marks import Marks
from jaxhawkes.space.regions import contains

When: TypeAlias = float | str | datetime.date | np.datetime64 | np.ndarray
"""A time of the events, one for each path, or a date."""

_ROUNDING = 1e-6
"""A time that was a float32 may pass the horizon by this share."""
_MOST_REPEATED = 2**21
"""Of the events that the pieces of paths hold as their pasts, unless there are very many events."""
_DTYPES = {"times": np.float64, "types": np.int32, "paths": np.int32} | dict.fromkeys(
    ("marks", "places", "weights"), np.float64
)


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
    """The row of each event that was given, or -1, unless the rows are just those events."""
    owners: np.ndarray | None = None
    """If spans were cut out, each piece is a path here, and this is the given path that it came from."""
    weights: np.ndarray | None = None
    """For counts by step: the events that each row stands for. The other fields below belong to these."""
    step: float = 0.0
    noise: float = 0.0
    """The standard deviation of a random factor on each step's mean."""
    running: bool = False
    """Whether the counts had the level of the first steps before those."""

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
        weights = 1 if data.weights is None else data.weights
        counts, sources = (
            np.bincount(data.types, rows * weights, d).astype(int)
            for rows in (data.targets, np.ones(len(data.types)))
        )
        # Pieces repeat their past.
        return data._replace(
            counts=counts, sources=sources if self.owners is None else np.maximum(counts, sources > 0)
        )

    def take(self, rows: np.ndarray, **changed: np.ndarray) -> "Data":
        """These rows, with some columns changed. Each event keeps the first of its rows in which it counts."""
        data, new = self.with_columns(rows_of(self.columns, rows) | changed), np.full(len(self.times) + 1, -1)
        new[rows] = np.arange(len(rows))
        kept = np.flatnonzero(data.counted)[::-1]
        new[rows[kept]] = kept
        return data._replace(rows=new[:-1] if self.rows is None else new[self.rows])

    def without(self, spans: np.ndarray) -> "Data":
        """Events in these spans, rows of (path, start, end), only excite.

        Each piece that is left becomes a path of its own, with the earlier events as its past. Where that would
        repeat too many events, a piece keeps only the latest of them.
        """
        if not len(spans):
            return self
        owners, begins, ends = _pieces(self.windows, spans)
        if not len(owners):
            raise HawkesError("exclude covers all the time that there is; leave some of the window.")
        lasts, openings = self.search(owners, ends, "right"), self.search(owners, begins, "left")
        firsts = np.searchsorted(self.paths, owners)
        if (openings - firsts).sum() > (room := max(_MOST_REPEATED, 4 * len(self.times))):
            firsts = np.maximum(firsts, openings - room // len(owners))
        sizes, by_path = lasts - firsts, np.stack([begins, ends, self.windows.phases[owners]])
        paths = np.repeat(np.arange(len(owners)), sizes)
        pieces = self._replace(n_paths=len(owners), by_path=by_path, begin=float(begins.min()), owners=owners)
        return pieces.take(np.arange(len(paths)) + (lasts - np.cumsum(sizes))[paths], paths=paths)

    def silent_in(self, spans: np.ndarray) -> np.ndarray:
        """The rows (path, start, end) for each of the spans (start, end) and each path that is silent in it."""
        paths = np.repeat(np.arange(self.n_paths), len(spans))
        starts, ends = np.tile(spans, (self.n_paths, 1)).T
        is_silent = self.search(paths, starts, "right") >= self.search(paths, ends, "left")
        return np.column_stack([paths, starts, ends])[is_silent & (ends > 0) & (starts < self.windows.ends[paths])]

    def search(self, paths: np.ndarray, times: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        """`searchsorted` within each path. NumPy orders complex numbers by their real parts first."""
        return np.searchsorted(self.paths + 1j * self.times, paths + 1j * times, side)

    def with_windows(self, begins: np.ndarray, ends: np.ndarray) -> "Data":
        by_path = np.stack(np.broadcast_arrays(begins, np.maximum(ends, begins), self.windows.phases))
        data = self._replace(begin=float(by_path[0].min()), end=float(by_path[1].max()), by_path=by_path)
        return data.with_columns(data.columns)

    def within(self, region: object) -> "Data":
        return self._replace(region=np.asarray(region, np.float64)).with_columns(self.columns)

    def by_event(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row, one for each event that was given; NaN if it has no row."""
        return values if self.rows is None else np.append(values, np.nan)[self.rows]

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


def excluded_spans(events: Events, exclude: object) -> np.ndarray:
    """Rows of (path, start, end), from such rows or from pairs of times or dates that hold for every path."""
    rows, paths = [np.zeros((0, 3))], np.arange(len(events))
    for k, given in enumerate([exclude] if isinstance(exclude, str) or not np.iterable(exclude) else exclude):
        span = [] if isinstance(given, str) or not np.iterable(given) else list(given)
        if len(span) not in (2, 3):
            raise HawkesError(f"exclude is {quote(exclude)}; it must list spans, as in [(start, end)].")
        start, end = (
            np.broadcast_to(events.clock.time_of(when, f"exclude[{k}]"), len(paths)) for when in span[-2:]
        )
        own = np.atleast_1d(span[0] if len(span) == 3 else paths)
        if not (np.isin(own, paths).all() and (start < end).all()):
            raise HawkesError(
                f"exclude[{k}] is {quote(span)}; it must end after its start, on a path that exists."
            )
        rows.append(np.column_stack([own, start[own.astype(int)], end[own.astype(int)]]))
    spans = np.concatenate(rows)
    spans[:, 1:] = spans[:, 1:].clip(0, np.asarray(events.ends)[spans[:, :1].astype(int)])
    return spans[spans[:, 1] < spans[:, 2]]


def _pieces(windows: Windows, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The path, begin and end of each stretch of a window that no span covers."""
    every, own = np.arange(len(windows.ends)), spans[:, 0].astype(int)
    paths = np.concatenate([every, every, own, own])
    times = np.concatenate([windows.begins, windows.ends, spans[:, 1], spans[:, 2]])
    steps = np.repeat([1, -1, -1, 1], [len(every), len(every), len(own), len(own)])
    order = np.lexsort((times, paths))
    paths, times = paths[order], times[order]
    opens = np.flatnonzero((np.cumsum(steps[order])[:-1] == 1) & (np.diff(times) > 0))
    return paths[opens], times[opens], times[opens + 1]


def check_is_events(events: object) -> None:
    if not isinstance(events, Events):
        raise HawkesError(
            f"events is {quote(events)}; it must be an Events. Use load_events for a file, as_events for arrays, "
            "and events[i : i + 1] for one path of several."
        )
    events.require_ok()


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
