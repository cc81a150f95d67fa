"""Events from a file, a frame, or columns in memory."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.io import tick_lists
from jaxhawkes.io.rows import Rows, counting, in_window, rows_from
from jaxhawkes.io.tables import read_file
from jaxhawkes.io.text import numbering
from jaxhawkes.io.text.columns import as_column
from jaxhawkes.io.text.places import as_columns

__all__ = ["Rows", "as_events", "in_window", "load_events", "read_file"]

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

    `file` is delimited text, Parquet or NPZ, by name or open, or a frame of pandas, polars or pyarrow.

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
    rows = read_file(
        file,
        time=time,
        type=type,
        mark=True if mark is None and min_mark is not None else mark,
        path=path,
        count=count,
        place=place,
        start=start,
        end=end,
        day_first=day_first,
    )
    return in_window(rows, start, end, unit, day_first, min_mark=min_mark)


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
    names. `times` may also be tick's list with an array for each type, or a list of those with one for each path.

    `counts` says how many events each row stands for; the rows' spacing becomes the `resolution`. `min_mark`
    leaves out the events with a smaller mark. `places` has the shape `(n, 2)`, or is a pair of columns or a frame
    of two, which are projected to km if they are named as longitude and latitude.

    >>> events = as_events([130, 100, 160], ["sell", "buy", "sell"], unit=60)
    >>> events.times.tolist(), events.types.tolist(), events.names
    ([0.0, 0.5, 1.0], [0, 1, 1], ('buy', 'sell'))
    >>> as_events([[[0.5, 2.0]], [[1.0]]], start=0, end=[3, 1.5]).ends.tolist()
    [3.0, 1.5]
    """
    names = numbering.check_names(names)
    if tick_lists.is_nested(times):
        if any(column is not None for column in (types, paths, counts, places)):
            raise HawkesError(
                "times has an array for each type, as in tick, so leave out types, paths, counts and places."
            )
        return in_window(tick_lists.from_lists(times, marks, names), start, end, unit, min_mark=min_mark)
    time = as_column(times, "times")
    if isinstance(types, str | int | np.integer):
        types = np.full(len(time), types)
    given = {"type": types, "mark": marks, "path": paths, "count": counts}
    columns = {role: [as_column(value, f"{role}s")] for role, value in given.items() if value is not None}
    columns |= {"time": [time]} | ({} if places is None else {"place": as_columns(places)})
    for role, parts in columns.items():
        if wrong := [len(part) for part in parts if len(part) != len(time)]:
            raise HawkesError(f"There are {len(time):,} times and {wrong[0]:,} {role}s; give one for each event.")
    rows = rows_from(columns, names=names, numbered=True)
    rows = counting(rows, columns["count"]) if "count" in columns else rows
    return in_window(rows, start, end, unit, min_mark=min_mark)
