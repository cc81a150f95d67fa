"""Between the times of `Events` and the dates or numbers of the clock that they were read from.

Where the paths have an origin each, so has the result a value for each path.
"""

import numbers

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events, shared_origin
from jaxhawkes.io.text import clocks, units
from jaxhawkes.io.text.dates import Instants

_A_MONDAY, _WEEK = 4 * 86_400, 7 * 86_400


def time_of(events: Events, when: object, name: str = "begin", *, utc: bool = False) -> float | np.ndarray:
    """A date or a time of day as a time of the events. A number is one already.

    A date without a zone is on the events' own clock, or with `utc` in UTC.
    """
    if isinstance(when, numbers.Real) and not isinstance(when, bool | np.timedelta64):
        return float(when)
    given = clocks.read_one(when, name)
    if isinstance(given, np.ndarray):
        return float(given[0])
    zero, seconds = _zero(events), _seconds_in_unit(events)
    if zero is None or seconds is None or (given.dated and not zero.dated):
        raise HawkesError(
            f"{name} is {shown(when)}, but the events have no dates. Give it as a number: a time of the events."
        )
    if zero.dated and not given.dated:
        raise HawkesError(f"{name} is {shown(when)}; it must be a date, or a number: a time of the events.")
    offset = 0 if utc or given.zone is not None else events.utc_offset or 0
    times = (given.seconds - offset - zero.seconds + (given.nanoseconds - zero.nanoseconds) / 1e9) / seconds
    return times if isinstance(events.origin, np.ndarray) else float(times[0])


def on_clock(events: Events, time: float | np.ndarray) -> float | np.datetime64 | np.ndarray:
    """origin + time · unit, as an `origin` would hold it: a date in UTC, or a number."""
    found = clocks.as_origins(clocks.restored(np.atleast_1d(time), events.origin, events.unit))
    return found if np.ndim(time) or isinstance(events.origin, np.ndarray) else shared_origin(found)


def in_words(events: Events, time: float, path: int = -1) -> str:
    """A time of a path, as its file would give it."""
    origin = events.origin[path] if isinstance(events.origin, np.ndarray) else events.origin
    when = clocks.restored(np.array([time]), origin, events.unit)
    if isinstance(when, np.ndarray):
        return f"time {when[0]:.10g}"
    seconds = when.seconds[0] + when.nanoseconds[0] / 1e9 + (events.utc_offset or 0)
    if not when.dated:
        return f"time {seconds / units.length_of(events.unit):.10g}"
    date = str(np.datetime64(round(seconds), "s"))
    if events.utc_offset is None:
        return date
    hours, minutes = divmod(abs(events.utc_offset) // 60, 60)
    return f"{date}{'-' if events.utc_offset < 0 else '+'}{hours:02}:{minutes:02}"


def calendar_zero(events: Events) -> np.datetime64 | float | None:
    """The last Monday's midnight before the events, on their own clock and given in UTC.

    For times of day it is midnight. Events whose unit is a number have no calendar.
    """
    zero, offset = _zero(events), events.utc_offset or 0
    if zero is None or not isinstance(events.unit, str):
        return None
    if not zero.dated:
        return float(-offset)
    first = int(zero.seconds.min())
    return np.datetime64(first - (first + offset - _A_MONDAY) % _WEEK, "s")


def span_of(events: Events, span: object, name: str = "horizon") -> float:
    """A duration, such as "7 days", in the events' unit. A number is in that unit already."""
    if isinstance(span, numbers.Real) and not isinstance(span, bool | np.timedelta64):
        return float(span)
    length = units.as_unit(span, name)
    if not isinstance(length, str):
        return length
    if (seconds := _seconds_in_unit(events)) is None:
        raise HawkesError(
            f"{name} is {shown(span)}, but the events' unit of time has no known length. Give it as a number in "
            "that unit, or read the events with a unit such as 'day'."
        )
    return units.length_of(length) / seconds


def _zero(events: Events) -> Instants | None:
    """The origins, if their second is known."""
    if events.origin is None:
        return None
    zero = clocks.restored(np.zeros(1), events.origin, events.unit)
    if isinstance(zero, Instants):
        return zero
    per_second = clocks.unix_scale(zero)
    return None if per_second is None else clocks.from_unix(zero, per_second)


def _seconds_in_unit(events: Events) -> float | None:
    if isinstance(events.unit, str):
        return units.length_of(events.unit) if units.is_convertible(events.unit) else None
    origins = np.atleast_1d(0.0 if events.origin is None else events.origin)
    per_second = 1 if origins.dtype.kind == "M" else clocks.unix_scale(origins)
    return None if per_second is None else (events.unit or 1.0) / per_second
