"""Events as a table holds them, and their way into a window."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxhawkes.clock import instants, units
from jaxhawkes.clock.instants import shared_origin
from jaxhawkes.clock.record import Origin
from jaxhawkes.core.columns import Columns, payload, rows_of
from jaxhawkes.core.labels import listed_names
from jaxhawkes.core.text import listing
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.io import counts, numbering, numerals, places, windows
from jaxhawkes.io.columns import Column
from jaxhawkes.io.times import read_times
from jaxhawkes.io.windows import Bound

MARK_RULE = "a mark must be a finite number. Mend it, delete that row, or read no marks with `mark=False`."


class Rows(NamedTuple):
    """Events in any order, on the clock that they came with."""

    times: instants.Times
    types: np.ndarray
    n_types: int
    names: numbering.Names
    paths: np.ndarray
    labels: Sequence[int | str]
    """What each path was called."""
    carried: Columns
    centre: tuple[float, float] | None = None
    counts: np.ndarray | None = None
    """How many events each row stands for."""
    resolution: float | None = None
    """In seconds, or in the times' own numbers."""
    edges: Mapping[str, Bound] = MappingProxyType({})
    """The "start" and "end" that columns gave."""
    numbered: bool = False
    """Whether the labels are the paths' numbers, so that there may be empty paths after the last."""
    sampled: bool = False
    """Whether a sampler wrote them, so that their clock is a model's and starts at 0."""
    used: Mapping[str, str] = MappingProxyType({})
    """The columns that were taken for each role, in words."""
    unused: tuple[str, ...] = ()
    types_given: bool = True

    @property
    def n_paths(self) -> int:
        return len(self.labels)

    @property
    def columns(self) -> str:
        """Which columns were read and which were not, in words."""
        used = (
            role if label == f"column {role!r}" else f"{role} from {label}" for role, label in self.used.items()
        )
        return ", ".join(used) + (f"; unused: {listing(self.unused)}" if self.unused else "")


def rows_from(
    columns: Mapping[str, list[Column]],
    numbered: bool,
    names: numbering.Names,
    day_first: bool | None,
    sampled: bool = False,
) -> Rows:
    """From the columns of each role. With `numbered`, whole numbers are the types and paths themselves."""
    (time,), zeros = columns["time"], np.zeros(len(columns["time"][0]), np.int32)
    times = read_times(time, day_first)
    if "type" in columns:
        types, n_types, names = numbering.number_types(columns["type"][0], names, numbered, sampled)
    elif names is not None and len(names) > 1:
        raise HawkesError(f"names lists {len(names)} types, so types must say which each event has.")
    else:
        types, n_types = zeros, 1
    # A path without rows could have no window in a column.
    numbered = numbered and not columns.keys() & {"start", "end"}
    paths, labels = numbering.number_paths(columns["path"][0], numbered) if "path" in columns else (zeros, [0])
    edges = {
        name: windows.bound_from_column(columns[name][0], name, paths, day_first)
        for name in ("start", "end")
        if name in columns and len(paths)
    }
    rows = Rows(times, types, n_types, names, paths, labels, {}, edges=edges, numbered=isinstance(labels, range))
    rows = rows._replace(types_given="type" in columns)
    for role in ("mark", "place"):
        rows = with_column(rows, role, columns[role]) if role in columns else rows
    return rows


def with_column(rows: Rows, role: str, columns: list[Column]) -> Rows:
    """With a "mark" or a "place" for each row."""
    if role == "mark":
        return rows._replace(
            carried=rows.carried | {"marks": numerals.numbers(columns[0], MARK_RULE).astype(float)}
        )
    found, centre = places.read(columns)
    return rows._replace(carried=rows.carried | {"places": found}, centre=centre)


def with_counts(rows: Rows, columns: list[Column]) -> Rows:
    """With a count for each row. Several columns are those of as many types."""
    if (d := len(columns)) > 1:
        each = np.arange(len(rows.paths)).repeat(d)
        rows = rows._replace(
            times=instants.part(rows.times, each),
            types=np.tile(np.arange(d, dtype=np.int32), len(rows.paths)),
            n_types=d,
            names=listed_names([column.name or column.label for column in columns]),
            paths=rows.paths[each],
            carried=rows_of(rows.carried, each),
        )
    return rows._replace(counts=counts.read(columns))


def in_window(
    rows: Rows | Events, start: object, end: object, unit: object, day_first: bool | None, min_mark: float | None
) -> Events:
    """The events from `start` to `end`, in order. Ties keep the order of their rows."""
    if isinstance(rows, Rows):
        events = _cut(rows, 0 if start is None and rows.sampled else start, end, unit, day_first)
    elif start is None and end is None and unit is None:
        events = rows
    else:
        events = dataclasses.replace(_cut_again(rows, start, end, unit, day_first), from_counts=rows.from_counts)
    return events if min_mark is None else _from_mark(events, min_mark)


def _cut(rows: Rows, start: object, end: object, unit: object, day_first: bool | None) -> Events:
    given = {name: value for name, value in [("start", start), ("end", end)] if value is not None}
    given = {
        name: rows.edges.get(name, value) if isinstance(value, str) else value for name, value in given.items()
    }
    paths, labels = windows.paths_of(rows.paths, rows.labels, given, rows.numbered)
    rows = rows._replace(paths=paths, labels=labels)
    edges = {
        name: windows.read_bound(value, name, rows.times, rows.paths, labels, day_first)
        for name, value in given.items()
    }
    found = windows.find_windows(rows.times, rows.paths, edges, unit)
    times, ends = found.times, found.ends
    step = None if rows.resolution is None else rows.resolution / found.length
    slack = counts.SLACK
    if rows.counts is not None and len(times):
        step, slack = counts.step_of(times, rows.paths, rows.counts, found.unit)
    open_ended = end is None or (isinstance(end, str) and end == windows.LAST and "end" not in rows.edges)
    ends = ends + step if step and open_ended else ends
    limits = ends if len(ends) == 1 else ends[rows.paths]
    if step and rows.counts is not None:
        counts.check_whole_steps(times, limits, step, slack)
        times = np.where(np.abs(times) <= counts.SLACK * step, 0, times)
    order = _inside(times, limits - counts.SLACK * step if step else limits, rows.counts)
    kept, paths = times[order], rows.paths[order]
    steps = np.diff(paths)
    if ((steps < 0) | ((steps == 0) & (kept[1:] < kept[:-1]))).any():
        order = np.arange(len(times))[order][_sorting(kept, paths, len(labels))]
    origin, own_first = shared_origin(found.origins), isinstance(start, str) and start == windows.FIRST
    columns = rows_of({"times": times, "types": rows.types, **rows.carried}, order)
    repeats = None if rows.counts is None else rows.counts[order]
    events = Events.from_columns(
        columns if repeats is None else {name: _repeat(column, repeats) for name, column in columns.items()},
        offsets=np.append(0, np.cumsum(np.bincount(rows.paths[order], repeats, len(labels)), dtype=np.int64)),
        work=np.zeros(len(labels), np.int64),
        n_types=rows.n_types,
        horizon=float(ends.max()),
        ends=ends,
        names=rows.names,
        origin=origin,
        unit=found.unit,
        utc_offset=found.utc_offset,
        zone=found.zone,
        resolution=step,
        start_given=start is not None and not own_first and not np.ndim(origin),
        types_given=rows.types_given,
        centre=rows.centre,
    )
    return events if repeats is None else events.with_tally(rows.paths[order], columns, repeats)


def _repeat(column: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Zeros take no memory until they are written."""
    if column.any():
        return column.repeat(repeats, 0)
    return np.zeros((repeats.sum(), *column.shape[1:]), column.dtype)


def _inside(times: np.ndarray, limits: np.ndarray, counted: np.ndarray | None) -> slice | np.ndarray:
    """The rows within the window that have events."""
    early, late = times < 0, times > limits
    if counted is None and not (early.any() or late.any()):
        return slice(None)
    weights = np.ones(len(times), np.int64) if counted is None else counted
    before, after, inside = weights[early].sum(), weights[late].sum(), np.flatnonzero(~(early | late))
    outside = f"{before:,} before start and {after:,} after end"
    if len(times) and not len(inside):
        raise HawkesError(f"No event lies in the window: there are {outside}. Give both on the times' clock.")
    if before + after:
        warn_caller(f"{before + after:,} of {weights.sum():,} events are left out: {outside}.")
    return inside[weights[inside] > 0]


def _sorting(times: np.ndarray, paths: np.ndarray, n_paths: int) -> np.ndarray:
    """A stable order. A time's bits ascend with it, so its last ones can carry its row through a quick sort."""
    low = (1 << len(times).bit_length()) - 1
    keys = np.sort(np.abs(times).view(np.int64) & ~low | np.arange(len(times)))
    order, close = keys & low, np.flatnonzero((keys[1:] ^ keys[:-1]) <= low)
    close = np.union1d(close, close + 1)
    order[close] = order[close][np.argsort(times[order[close]], kind="stable")]
    if n_paths == 1:
        return order
    return order[np.argsort(paths[order].astype(np.min_scalar_type(n_paths)), kind="stable")]


def _from_mark(events: Events, min_mark: object) -> Events:
    is_number = isinstance(min_mark, numbers.Real) or getattr(min_mark, "shape", None) == ()
    least = np.asarray(min_mark if is_number else np.nan)
    if least.dtype.kind not in "iuf" or not np.isfinite(least):
        raise HawkesError(f"min_mark is {quote(min_mark)}; it must be a finite number.")
    if events.marks is None:
        raise HawkesError(f"min_mark is {least}, but the events have no marks. Give them, or leave it out.")
    # A mark of 4.1 is a little less if it was ever a float32, and 4.1 a little more if it came from a sum.
    with np.errstate(over="ignore"):
        keep = (events.marks >= np.float64(least) - 1e-12 * abs(least)) | (events.marks == np.float32(least))
    if len(keep) and not keep.any():
        raise HawkesError(
            f"min_mark is {least}, and the greatest mark is {events.marks.max():g}. Give a lower one."
        )
    return events.where(keep)


def _cut_again(events: Events, start: object, end: object, unit: object, day_first: bool | None) -> Events:
    """`start` and `end` are on the clock that the events remember; sampled events have none but their times."""
    origin, paths = events.origin, events.paths
    ends = events.ends if (events.ends != events.horizon).any() else np.array([events.horizon])
    # A time that was a float32 may have been rounded past the end.
    times = np.minimum(events.times.astype(np.float64), ends if len(ends) == 1 else ends[paths])
    length = 1.0 if origin is None else units.length_of(events.unit)

    def on_clock(values: np.ndarray, origins: Origin) -> instants.Times:
        return values if origins is None else dataclasses.replace(events.clock, origin=origins).restore(values)

    rows = Rows(
        on_clock(times, origin[paths] if isinstance(origin, np.ndarray) else origin),
        events.types,
        events.n_types,
        events.names,
        paths,
        range(len(events)),
        payload(events.columns),
        events.centre,
        resolution=events.resolution and events.resolution * length,
        types_given=events.types_given,
    )
    start_given = start is not None or events.has_chosen_start
    start = Bound(on_clock(np.zeros(1), origin), "its own") if start is None else start
    end = Bound(on_clock(ends, origin), "its own") if end is None else end
    if origin is not None:
        found = _cut(rows, start, end, events.unit if unit is None else unit, day_first)
        return dataclasses.replace(found, start_given=found.start_given and start_given)
    new, length = events.unit if unit is None else units.convert(events.unit, unit), units.length_of(events.unit)
    found = _cut(rows, start, end, units.length_of(new) / length, day_first)
    origins = length * np.atleast_1d(np.asarray(found.origin))
    return dataclasses.replace(found, origin=shared_origin(origins) if origins.any() else None, unit=new)
