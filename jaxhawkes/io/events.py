"""Events from a file, or from columns in memory."""

import dataclasses
import os
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.io.atomic import FilePath
from jaxhawkes.io.text import clocks, numbering, numerals, roles, sources
from jaxhawkes.io.text.columns import Column, as_column, as_text
from jaxhawkes.io.text.delimited import TextTable

__all__ = ["as_events", "load_events"]

Choice = str | int | None
_MARK_RULE = "a mark must be a finite number. Mend it, delete that row, or read no marks with mark=False."


class Rows(NamedTuple):
    """Events in any order, on the clock that they came with."""

    times: clocks.Times
    types: np.ndarray
    n_types: int
    names: numbering.Names
    marks: np.ndarray | None
    paths: np.ndarray
    n_paths: int
    sampled: bool = False
    """Whether a sampler wrote them, so that their clock is a model's and starts at 0."""
    typed: bool = True
    """Whether the file has a column of types."""
    columns: str = ""
    """Which columns were read, in words."""


def load_events(
    file: FilePath | IO[Any],
    *,
    time: Choice | Sequence[str | int] = None,
    type: Choice = None,
    mark: Choice = None,
    path: Choice = None,
    start: Any = None,
    end: Any = None,
    unit: Any = None,
    day_first: bool | None = None,
) -> Events:
    """The events of a delimited text or NPZ file, at times (t - start) / unit on `[0, (end - start) / unit]`.

    `time`, `type`, `mark` and `path` are columns, by name or by position from 0. One that is None is found where
    that is unambiguous, and False reads no such column. `start`, `end` and `unit` are as in `as_events`.
    `day_first` says how to read 01/02/2015 where no row shows it.

    >>> import io
    >>> text = "date;side;mark\\n2015-01-02 12:00;sell;2,5\\n2015-01-01 06:00;buy;1,0\\n"
    >>> events = load_events(io.StringIO(text), start="2015-01-01", unit="day")
    >>> events.times.tolist(), events.names, events.marks.tolist()
    ([0.25, 1.5], ('buy', 'sell'), [1.0, 2.5])
    """
    read = read_file(file, time=time, type=type, mark=mark, path=path, day_first=day_first)
    return in_window(read, start, end, unit, day_first)


def as_events(
    times: Any,
    types: Any = None,
    marks: Any = None,
    *,
    paths: Any = None,
    start: Any = None,
    end: Any = None,
    unit: Any = None,
    names: Sequence[str] | None = None,
) -> Events:
    """Columns in any order as `Events`, at times (t - start) / unit on `[0, (end - start) / unit]`.

    `times` are numbers or dates. `start` and `end` are on their clock, and default to the first and last event.
    `unit` is a number, or for dates and Unix times a word such as "day". `types` and `paths` are numbers from 0 or
    names. `times` may also be tick's list with an array for each type, or a list of those with one for each path.

    >>> events = as_events([130, 100, 160], ["sell", "buy", "sell"], unit=60)
    >>> events.times.tolist(), events.types.tolist(), events.names
    ([0.0, 0.5, 1.0], [0, 1, 1], ('buy', 'sell'))
    >>> as_events([[0.5, 2.0], [1.0]], start=0, end=3).counts().tolist()
    [[2, 1]]
    """
    names = numbering.check_names(names)
    if _is_nested(times):
        if types is not None or paths is not None:
            raise HawkesError("times has an array for each type, as in tick, so leave out types and paths.")
        return in_window(_from_lists(times, marks, names), start, end, unit)
    time = as_column(times, "times")
    if isinstance(types, str | int | np.integer):
        types = np.full(len(time.values), types)
    given = {"types": types, "marks": marks, "paths": paths}
    columns = {name: as_column(value, name) for name, value in given.items() if value is not None}
    for name, column in columns.items():
        if len(column.values) != len(time.values):
            raise HawkesError(
                f"There are {len(time.values):,} times and {len(column.values):,} {name}; give one for each event."
            )
    rows = _rows(time, *map(columns.get, given), names=names, numbered=True)
    return in_window(rows, start, end, unit)


def read_file(file: Any, *, time: Any, type: Any, mark: Any, path: Any, day_first: bool | None) -> Rows | Events:
    """What a file holds, before a window is chosen."""
    if day_first not in (None, True, False):
        raise HawkesError(f"day_first is {shown(day_first)}; it must be True, False or None.")
    is_open = hasattr(file, "read")
    if not is_open and not isinstance(file, str | os.PathLike):
        raise HawkesError(f"file is {shown(file)}; it must be the name of a file. For columns, use as_events.")
    if not is_open and sources.is_npz(file):
        return _from_npz(file, {"time": time, "type": type, "mark": mark, "path": path})
    try:
        data, guessed_encoding = sources.read_text(file)
        table = TextTable(data)
        del data
        found = roles.find_roles(table, time, type=type, mark=mark, path=path)
        labels, marks = ([i for i in part if i is not None] for part in ([found.type, found.path], [found.mark]))
        columns: dict[Any, Column] = table.read(found.time, labels, marks)
        time_column, ours = _joined([columns[i] for i in found.time]), roles.is_ours(table)
        rows = _rows(time_column, *map(columns.get, found[1:]), numbered=ours, day_first=day_first)
    except HawkesError as error:
        raise HawkesError(f"{getattr(file, 'name', 'The file') if is_open else file}: {error}") from None
    if guessed_encoding and (odd := [name for name in rows.names or () if not name.isascii()]):
        warn_caller(
            f"The file is not UTF-8. Read as {guessed_encoding}, it has a type {shown(odd[0])}; if that is wrong, "
            "save the file as UTF-8."
        )
    used = {"time": time_column} | {
        role: columns.get(i) for role, i in zip(found._fields[1:], found[1:], strict=True)
    }
    in_words = ", ".join(
        role if column.label == f"column {role!r}" else f"{role} from {column.label}"
        for role, column in used.items()
        if column
    )
    times = rows.times if isinstance(rows.times, np.ndarray) and len(rows.times) else None
    # A table of someone else's may have our header, with dates or Unix times under it.
    sampled = ours and times is not None and times.min() >= 0 and clocks.unix_scale(times) is None
    return rows._replace(sampled=bool(sampled), typed=found.type is not None, columns=in_words)


def in_window(rows: Rows | Events, start: Any, end: Any, unit: Any, day_first: bool | None = None) -> Events:
    """The events from `start` to `end`, in order. Ties keep the order of their rows."""
    if isinstance(rows, Events):
        if start is None and end is None and unit is None:
            return rows
        return _in_another_window(rows, start, end, unit, day_first)
    times, horizon, origin, unit = clocks.window(
        rows.times, 0 if start is None and rows.sampled else start, end, unit, day_first
    )
    order: slice | np.ndarray = slice(None)
    early, late = times < 0, times > horizon
    if early.any() or late.any():
        order = np.flatnonzero(~(early | late))
        outside = f"{early.sum():,} before start and {late.sum():,} after end"
        if len(order) == 0:
            raise HawkesError(f"No event lies in the window: there are {outside}. Give both on the times' clock.")
        warn_caller(f"{len(times) - len(order):,} of {len(times):,} events are left out: {outside}.")
    kept, paths = times[order], rows.paths[order]
    steps = np.diff(paths)
    if ((steps < 0) | ((steps == 0) & (kept[1:] < kept[:-1]))).any():
        order = np.arange(len(times))[order][_sorting(kept, paths, rows.n_paths)]
    return Events(
        times=times[order],
        types=rows.types[order],
        offsets=np.append(0, np.cumsum(np.bincount(paths, minlength=rows.n_paths))),
        work=np.zeros(rows.n_paths, np.int64),
        n_types=rows.n_types,
        horizon=float(horizon),
        names=rows.names,
        marks=None if rows.marks is None else np.array(rows.marks[order], np.float64),
        origin=origin,
        unit=unit,
    )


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


def _rows(
    time: Column,
    type: Column | None,
    mark: Column | None,
    path: Column | None,
    *,
    numbered: bool,
    names: numbering.Names = None,
    day_first: bool | None = None,
) -> Rows:
    times, zeros = clocks.read_times(time, day_first), np.zeros(len(time.values), np.int32)
    if type is None and names is not None and len(names) > 1:
        raise HawkesError(f"names lists {len(names)} types, so types must say which each event has.")
    types, n_types, names = (zeros, 1, names) if type is None else numbering.number_types(type, names, numbered)
    marks = None if mark is None else numerals.numbers(mark, _MARK_RULE)
    paths, n_paths = (zeros, 1) if path is None else numbering.number_paths(path, numbered)
    return Rows(times, types, n_types, names, marks, paths, n_paths)


def _joined(parts: list[Column]) -> Column:
    """A date that is spread over columns: date and time, or year, month, day and the time or its parts."""
    if len(parts) == 1:
        return parts[0]
    in_bytes = [part.values.dtype.kind for part in parts] == ["S", "S"]
    cells = [
        part.values if in_bytes else np.array([as_text(cell).strip() for cell in part.values.tolist()], object)
        for part in parts
    ]
    for part, column in zip(parts, cells, strict=True):
        part.require(column != (b"" if in_bytes else ""), "every event needs one. Fill it in, or delete that row.")
    for k in range(4, len(parts)):  # Minutes and seconds take two digits.
        cells[k] = np.array(["0" + cell if not cell[1:2].isdigit() else cell for cell in cells[k]], object)
    values = cells[0]
    for sign, column in zip(" " if len(parts) == 2 else "-- ::", cells[1:], strict=False):
        values = values + (sign.encode() if in_bytes else sign) + column
    label = " and ".join(part.label.removeprefix("column ") for part in parts)
    return Column(
        values,
        f"columns {label}",
        lambda row: f"{parts[0].place(row).partition(',')[0]}, columns {label}",
    )


def _is_nested(times: Any) -> bool:
    if not isinstance(times, list | tuple) and not (isinstance(times, np.ndarray) and times.dtype == object):
        return False
    first = times[0] if getattr(times, "ndim", 1) and len(times) else None
    return isinstance(first, list | tuple) or getattr(first, "shape", ()) != ()


def _from_lists(times: Any, marks: Any, names: numbering.Names) -> Rows:
    """tick's layout: `times[type]` or `times[path][type]` is an array."""
    deep = any(map(_is_nested, times))

    def columns(lists: Any, name: str) -> list[list[Column]]:
        if not _is_nested(lists) or (deep and not all(map(_is_nested, lists))):
            raise HawkesError(f"{name} must have an array for each type{' in every path' if deep else ''}.")
        return [
            [as_column(array, f"{name}{f'[{i}]' if deep else ''}[{j}]") for j, array in enumerate(path)]
            for i, path in enumerate(lists if deep else [lists])
        ]

    def flat(table: list[list[Column]]) -> np.ndarray:
        arrays = [numerals.numbers(column) for path in table for column in path if len(column.values)]
        return np.concatenate(arrays) if arrays else np.zeros(0)

    table = columns(times, "times")
    sizes, d = [[len(column.values) for column in path] for path in table], len(table[0])
    if any(len(path) != d for path in table) or (names is not None and len(names) != d):
        raise HawkesError(f"The first path has {d} types; every path, and names if given, must have as many.")
    if d > numbering.MAX_TYPES:
        raise HawkesError(
            f"times has {d:,} arrays, one for each type, and the limit is {numbering.MAX_TYPES:,}. "
            "If they are rows, give times and types as two columns."
        )
    marked = None if marks is None else columns(marks, "marks")
    if marked is not None and [[len(column.values) for column in path] for path in marked] != sizes:
        raise HawkesError("marks must be laid out like times, with one for each event.")
    paths, types = np.divmod(np.repeat(np.arange(len(table) * d), np.ravel(sizes)), d)
    return Rows(flat(table), types.astype(np.int32), d, names, marked and flat(marked), paths, len(table))  # type: ignore[arg-type]


def _from_npz(file: FilePath, columns: dict[str, Any]) -> Events:
    for role, given in columns.items():
        if given not in (None, role, f"{role}s") and not (role in ("type", "mark") and given is False):
            raise HawkesError(f"{file}: an NPZ file has no columns to choose, so leave out {role}={shown(given)}.")
    events = Events.load(file)
    if columns["type"] is False:
        events = dataclasses.replace(events, types=np.zeros_like(events.types), n_types=1, names=None)
    return dataclasses.replace(events, marks=None) if columns["mark"] is False else events


def _in_another_window(events: Events, start: Any, end: Any, unit: Any, day_first: bool | None) -> Events:
    """`start` and `end` are on the clock that the events remember; sampled events have none but their times."""
    paths = np.repeat(np.arange(len(events)), np.diff(events.offsets))
    times, edges = events.times.astype(np.float64), np.array([0, events.horizon])

    def cut(times: clocks.Times, edges: clocks.Times, unit: Any) -> Events:
        rows = Rows(times, events.types, events.n_types, events.names, events.marks, paths, len(events))
        first, last = (clocks.Bound(clocks.part(edges, slice(k, k + 1))) for k in (0, 1))
        return in_window(rows, first if start is None else start, last if end is None else end, unit, day_first)

    if events.origin is not None:
        on_clock = (clocks.restored(values, events.origin, events.unit) for values in (times, edges))
        return cut(*on_clock, events.unit if unit is None else unit)  # type: ignore[call-arg]
    unit = events.unit if unit is None else clocks.converted(events.unit, unit)
    length = clocks.length_of(events.unit)
    # A time that was a float32 may have been rounded past the horizon.
    found = cut(np.minimum(times, events.horizon), edges, clocks.length_of(unit) / length)
    return dataclasses.replace(found, origin=found.origin * length or None, unit=unit)  # type: ignore[operator]
