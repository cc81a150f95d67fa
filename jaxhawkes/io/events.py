"""Events from a file, a frame, or columns in memory."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from jaxhawkes.core.labels import listed_names
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.io import numbering, numerals
from jaxhawkes.io.columns import Column, as_column
from jaxhawkes.io.places import as_columns
from jaxhawkes.io.rows import Rows, in_window, rows_from, with_counts
from jaxhawkes.io.tables import read_file

Choice: TypeAlias = str | int | None
Choices: TypeAlias = Choice | Sequence[str | int]


def load_events(
    file: object,
    *,
    time: Choices = None,
    type: Choice = None,
    mark: Choice = None,
    path: Choice = None,
    start: object = None,
    end: object = None,
    unit: object = None,
    day_first: bool | None = None,
    count: Choices = None,
    min_mark: float | None = None,
    place: Choices = None,
) -> Events:
    """The events of a file or a frame, at times (t - start) / unit on `[0, (end - start) / unit]`.

    `file` is delimited text, Parquet or NPZ, by name or open; a folder of Parquet parts; or a frame of pandas,
    polars or pyarrow.

    `time`, `type`, `mark` and `path` are columns, by name or by position from 0. One that is None is found where
    that is unambiguous, and False reads no such column. `count` is the column that says how many events a row
    stands for. `place` is two columns, which are projected to km if they are named as longitude and latitude.

    `start`, `end`, `unit` and `min_mark` are as in `as_events`; the first two may also name a column. `day_first`
    says how to read 01/02/2015 where no row shows it.

    >>> import io
    >>> text = "date;side;mark\\n2015-01-02 12:00;sell;2,5\\n2015-01-01 06:00;buy;1,0\\n"
    >>> events = load_events(io.StringIO(text), start="2015-01-01", unit="day")
    >>> events.times.tolist(), events.names, events.marks.tolist()
    ([0.25, 1.5], ('buy', 'sell'), [1.0, 2.5])
    """
    mark = True if mark is None and min_mark is not None else mark
    choices = {"time": time, "type": type, "mark": mark, "path": path, "count": count, "place": place}
    rows = read_file(file, choices | {"start": start, "end": end}, day_first)
    return in_window(rows, start, end, unit, day_first, min_mark)


def as_events(
    times: object,
    types: object = None,
    marks: object = None,
    *,
    paths: object = None,
    start: object = None,
    end: object = None,
    unit: object = None,
    names: Sequence[str] | None = None,
    counts: object = None,
    min_mark: float | None = None,
    places: object = None,
) -> Events:
    """Columns in any order as `Events`, at times (t - start) / unit on `[0, (end - start) / unit]`.

    `times` are numbers or dates. `start` and `end` are on their clock, and default to the first and last event.
    Each may hold a value for each path: a list, a dictionary by label, or "first" and "last" for its own events.
    `unit` is a number, or for dates and Unix times a word such as "day". `types` and `paths` are numbers from 0 or
    names. `times` may also be tick's list with an array for each type, or a list of those with one for each path;
    or a path from `sample`, or a batch of them, whose horizon is given as `end`.

    `counts` says how many events each row stands for; the rows' spacing becomes the `resolution`. `min_mark`
    leaves out the events with a smaller mark. `places` has the shape `(n, 2)`, or is a pair of columns or a frame
    of two, which are projected to km if they are named as longitude and latitude.

    >>> events = as_events([130, 100, 160], ["sell", "buy", "sell"], unit=60)
    >>> events.times.tolist(), events.types.tolist(), events.names
    ([0.0, 0.5, 1.0], [0, 1, 1], ('buy', 'sell'))
    >>> as_events([[[0.5, 2.0]], [[1.0]]], start=0, end=[3, 1.5]).ends.tolist()
    [3.0, 1.5]
    """
    names = listed_names(names)
    if hasattr(times, "status") and hasattr(times, "times"):
        if any(column is not None for column in (types, marks, paths, counts, places)):
            raise HawkesError("times is a path from sample, so leave out types, marks, paths, counts and places.")
        return _from_paths(times, start, end, unit, names, min_mark)
    if _is_nested(times):
        if any(column is not None for column in (types, paths, counts, places)):
            raise HawkesError(
                "times has an array for each type, as in tick, so leave out types, paths, counts and places."
            )
        return in_window(_from_tick_lists(times, marks, names), start, end, unit, None, min_mark)
    time = as_column(times, "times")
    if isinstance(types, str | int | np.integer):
        types = np.full(len(time), types)
    given = {"type": types, "mark": marks, "path": paths, "count": counts}
    columns = {role: [as_column(value, f"{role}s")] for role, value in given.items() if value is not None}
    columns |= {"time": [time]} | ({} if places is None else {"place": as_columns(places)})
    for role, parts in columns.items():
        if wrong := [len(part) for part in parts if len(part) != len(time)]:
            raise HawkesError(f"There are {len(time):,} times and {wrong[0]:,} {role}s; give one for each event.")
    rows = rows_from(columns, numbered=True, names=names, day_first=None)
    rows = with_counts(rows, columns["count"]) if "count" in columns else rows
    return in_window(rows, start, end, unit, None, min_mark)


def _from_paths(
    drawn: Any, start: object, end: object, unit: object, names: numbering.Names, min_mark: float | None
) -> Events:
    """A path from `sample`, or a batch of any shape. Its window starts at 0."""
    if not is_concrete(drawn):
        raise HawkesError("The path is traced; Events are on the host, so call as_events outside jit and vmap.")
    if not np.all(drawn.ok):
        raise HawkesError(f"A path has failed, and the others alone would be biased. {drawn.status.message}")
    sizes, held = np.ravel(drawn.size).astype(np.int64), np.asarray(drawn.types) >= 0
    fields = {name: getattr(drawn, name, None) for name in ("times", "types", "parents", "marks", "places")}
    columns = {name: np.asarray(column)[held] for name, column in fields.items() if column is not None}
    n_types, last = int(columns["types"].max(initial=0)) + 1, columns["times"].max(initial=0)
    if names is not None and len(names) < n_types:
        raise HawkesError(f"names lists {len(names)} types, and the paths have {n_types}; give one for each.")
    # A time that is a float32 may have been rounded past the end.
    whole = isinstance(end, numbers.Real) and np.isfinite(limit := np.asarray(end, last.dtype)) and limit >= last
    events = Events.from_columns(
        columns,
        offsets=np.append(0, np.cumsum(sizes)),
        work=np.ravel(getattr(drawn, "work", 0 * sizes)).astype(np.int64),
        n_types=n_types if names is None else len(names),
        names=names,
        horizon=float(np.asarray(end if whole else last)),
    )
    return in_window(events, start, None if whole and start is None else end, unit, None, min_mark)


def _is_nested(times: object) -> TypeGuard[Sequence[object]]:
    if not isinstance(times, list | tuple) and not (isinstance(times, np.ndarray) and times.dtype == object):
        return False
    first = times[0] if getattr(times, "ndim", 1) and len(times) else None
    return isinstance(first, list | tuple) or getattr(first, "shape", ()) != ()


def _from_tick_lists(times: Sequence[object], marks: object, names: numbering.Names) -> Rows:
    """`times[type]` or `times[path][type]` is an array."""
    deep = any(map(_is_nested, times))

    def columns(lists: object, name: str) -> list[list[Column]]:
        given = lists if deep and _is_nested(lists) else [lists]
        paths = [path for path in given if _is_nested(path)]
        if len(paths) < len(given):
            raise HawkesError(f"{name} must have an array for each type{' in every path' if deep else ''}.")
        return [
            [as_column(array, f"{name}{f'[{i}]' if deep else ''}[{j}]") for j, array in enumerate(path)]
            for i, path in enumerate(paths)
        ]

    def flat(table: list[list[Column]]) -> np.ndarray:
        arrays = [numerals.numbers(column) for path in table for column in path if len(column)]
        return np.concatenate(arrays) if arrays else np.zeros(0)

    table = columns(times, "times")
    sizes, d = [[len(column) for column in path] for path in table], len(table[0])
    if any(len(path) != d for path in table) or (names is not None and len(names) != d):
        raise HawkesError(f"The first path has {d} types; every path, and names if given, must have as many.")
    if d > numbering.MOST_TYPES:
        raise HawkesError(
            f"times has {d:,} arrays, one for each type, and the limit is {numbering.MOST_TYPES:,}. "
            "If they are rows, give times and types as two columns."
        )
    marked = None if marks is None else columns(marks, "marks")
    if marked is not None and [[len(column) for column in path] for path in marked] != sizes:
        raise HawkesError("marks must be laid out like times, with one for each event.")
    paths, types = np.divmod(np.repeat(np.arange(len(table) * d), np.ravel(sizes)), d)
    carried = {} if marked is None else {"marks": flat(marked).astype(np.float64)}
    return Rows(flat(table), types.astype(np.int32), d, names, paths, range(len(table)), carried)
