"""Times as a file gives them: plain numbers, Unix times, dates, or times of day."""

import contextlib
import datetime
from collections import Counter

import numpy as np

from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.io.text import dates, numerals
from jaxhawkes.io.text.columns import Column, as_column
from jaxhawkes.io.text.dates import Instants
from jaxhawkes.io.text.text_layout import kind_of, words
from jaxhawkes.io.text.units import length_of

Times = np.ndarray | Instants
"""Plain numbers, or times whose second is known."""

_STEPS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_UNIX_SECONDS = (1e8, 1e10)
"""From 1973 to 2286. Milli-, micro- and nanoseconds of those years do not overlap them."""
_SURELY_DATES = 10
"""So many different numbers, over more than a month, are not all dates by chance."""
_RULE = "every event needs a time, as a finite number or a date such as 2015-01-31. Mend it, or delete that row."


def read_times(column: Column, day_first: bool | None = None, *, compact: bool = True) -> Times:
    """With `compact`, whole numbers such as 20150131 are dates if they all can be."""
    cells = column.cells
    if not len(cells):
        return np.zeros(0)
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind == "b":
            raise column.refusal(0, _RULE)
        dated = cells.dtype.kind in "Mm"
    else:
        kinds = list(map(kind_of, cells.tolist(50)))
        dated = sum(kind not in ("empty", "text", "number") for kind in kinds) > kinds.count("number")
    if dated:
        return dates.instants(column, day_first)
    values = numerals.numbers(column, _RULE)
    if compact and values.dtype.kind == "f" and 1.9e13 < values[0] < 2.1e13 and (values % 1).any():
        whole = as_dates(values.astype(np.int64))  # As in 20150131134500.25.
        if whole and isinstance(cells, np.ndarray):
            return whole._replace(nanoseconds=(values % 1 * 1e9).astype(np.int64))
        return dates.instants(column) if whole else values
    return (compact and values.dtype.kind == "i" and _compact_dates(column, values)) or values


def read_one(value: object, name: str, day_first: bool | None = None) -> Times:
    rule = f"{name} is {shown(value)}; it must be one finite number, or a date such as '2015-01-31'."
    if isinstance(value, list | tuple | set | dict) or getattr(value, "shape", ()) != ():
        raise HawkesError(rule)
    try:
        return read_times(as_column([value], name), day_first, compact=False)
    except HawkesError:
        raise HawkesError(rule) from None


def as_dates(values: np.ndarray) -> Instants | None:
    """Whole numbers such as 20150131 as dates, if they all are some."""
    if values.dtype.kind == "i":
        with contextlib.suppress(HawkesError):
            return dates.from_digits(as_column(values, ""), values, range(1900, 2100))
    return None


def _compact_dates(column: Column, values: np.ndarray) -> Instants | None:
    named = "date" in words(column.name)
    # Ten digits are more often Unix seconds.
    if named and len(str(values[0])) != 10 and (found := dates.from_digits(column, values, range(1000, 2200))):
        return found
    found = as_dates(values[:100]) and as_dates(values)
    sure = found and len(np.unique(values[:1000])) >= _SURELY_DATES and np.ptp(found.seconds) > 31 * 86_400
    if found and not named and not sure:
        warn_caller(
            f"The times of {column.label} are read as dates, so {values[0]} is {as_origins(part(found, [0]))[0]}. "
            f"If they are plain numbers, write them with a decimal point, as in {values[0]}.0."
        )
    return found


def unix_scale(values: np.ndarray) -> int | None:
    """How many make a second, if the numbers look like Unix times."""
    low, high = float(values.min()), float(values.max())
    scales = (10**k for k in (0, 3, 6, 9))
    return next((n for n in scales if _UNIX_SECONDS[0] * n <= low and high < _UNIX_SECONDS[1] * n), None)


def from_unix(values: np.ndarray, per_second: int) -> Instants:
    if np.abs(values.astype(float)).max(initial=0) / per_second > 1e15:
        raise HawkesError(f"{values.max()} is too great for a number of seconds. Check start and end.")
    seconds, rest = np.divmod(values, per_second)
    return Instants(seconds.astype(np.int64), np.rint(rest * (10**9 // per_second)).astype(np.int64), True)


def restored(
    times: np.ndarray, origin: float | np.datetime64 | np.ndarray | None, unit: float | str | None
) -> Times:
    """origin + times · unit, which undoes a window."""
    times, origins = times.astype(np.float64), np.atleast_1d(0.0 if origin is None else origin)
    if origins.dtype.kind != "M":
        plain = origins + times * length_of(unit)
        return from_unix(plain, 1)._replace(dated=False) if isinstance(unit, str) else plain
    start, since = dates.instants(as_column(origins, "origin")), from_unix(times * length_of(unit), 1)
    carry, nanoseconds = np.divmod(start.nanoseconds + since.nanoseconds, 10**9)
    return Instants(start.seconds + since.seconds + carry, nanoseconds, True)


def as_origins(times: Times) -> np.ndarray:
    """Dates in the coarsest unit that holds them, or else floats."""
    if isinstance(times, np.ndarray):
        return times.astype(np.float64)
    if not times.dated:
        return times.seconds + times.nanoseconds / 1e9
    code, step = next(unit for unit in _STEPS.items() if not (times.nanoseconds % unit[1]).any())
    if code == "ns" and np.abs(times.seconds).max() >= 9e9:  # NumPy's nanoseconds reach only 292 years from 1970.
        code, step = "us", 1000
    return (times.seconds * (10**9 // step) + times.nanoseconds // step).astype(f"M8[{code}]")


def keys_of(times: Times) -> tuple[np.ndarray, ...]:
    """What `numpy.lexsort` puts them in order by."""
    return (times.nanoseconds, times.seconds) if isinstance(times, Instants) else (times,)


def part(times: Times, rows: slice | np.ndarray | list[int]) -> Times:
    if isinstance(times, np.ndarray):
        return times[rows]
    zone = times.zone[rows] if isinstance(times.zone, np.ndarray) else times.zone
    return Instants(times.seconds[rows], times.nanoseconds[rows], times.dated, zone)


def usual_offset(times: Instants) -> int | None:
    """The seconds by which the times' own clock is most often ahead of UTC."""
    if times.zone is None or not len(times.seconds):
        return None
    rows = slice(None, None, 1 + len(times.seconds) // 500)
    if isinstance(times.zone, np.ndarray):
        offsets = times.zone[rows].tolist()
    else:
        offsets = [
            _offset(_as_datetime(s).replace(tzinfo=datetime.UTC).astimezone(times.zone))
            for s in times.seconds[rows]
        ]
    return Counter(offsets).most_common(1)[0][0]


def on_clock_of(times: Instants, given: Instants, name: str) -> Instants:
    """`given` in UTC. If it names no zone, it is on the clock of the `times`."""
    if times.zone is None or given.zone is not None:
        return given
    if isinstance(times.zone, np.ndarray):
        offsets = _offsets_near(times.seconds + times.zone, times.zone, given.seconds, name)
    else:
        offsets = np.array([_offset(_as_datetime(s).replace(tzinfo=times.zone)) for s in given.seconds], np.int64)
    return given._replace(seconds=given.seconds - offsets, zone=offsets)


def _offsets_near(wall: np.ndarray, offsets: np.ndarray, wanted: np.ndarray, name: str) -> np.ndarray:
    """The offsets of the events that are nearest on the `wall` clock."""
    if (offsets == offsets[0]).all():
        return offsets[:1].repeat(len(wanted))
    order = np.argsort(wall, kind="stable")
    after = np.searchsorted(wall[order], wanted)
    before, after = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]
    if ((offsets[before] != offsets[after]) & (wall[after] != wanted)).any():
        warn_caller(
            f"{name} has no time zone, and the events before and after it have different ones. It is given that "
            "of the nearer event. To be sure, write its own, as in 2024-03-31T00:00+01:00."
        )
    return offsets[np.where(np.abs(wanted - wall[before]) < np.abs(wall[after] - wanted), before, after)]


def _as_datetime(seconds: np.integer) -> datetime.datetime:
    """Kept within the years that Python's dates have."""
    return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=min(max(int(seconds), -6e10), 2e11))


def _offset(date: datetime.datetime) -> int:
    zone, wall = date.tzinfo, date.replace(tzinfo=None)
    # A zone of pytz, which older pandas uses, gives its offset of the 19th century unless it is asked like this.
    offset = zone.localize(wall).utcoffset() if zone and hasattr(zone, "localize") else date.utcoffset()
    return int(offset.total_seconds()) if offset else 0
