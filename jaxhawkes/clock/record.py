"""The one record of what a time means."""

import contextlib
import dataclasses
import datetime
import math
import numbers
import warnings
from typing import Any, Self

import numpy as np

from jaxhawkes.clock import dates, instants, units, zones
from jaxhawkes.clock.instants import Instants, Times
from jaxhawkes.errors import HawkesError, quote

Origin = float | np.datetime64 | np.ndarray | None

_A_MONDAY, _WEEK = 4 * 86_400, 7 * 86_400


@dataclasses.dataclass(frozen=True)
class Clock:
    """Time t is `origin + t * unit` on the clock that events were read from.

    For dates, `origin` is a `numpy.datetime64` in UTC and `unit` is text such as "day". For times of day, `origin`
    is in seconds. Otherwise both are numbers, which are taken for Unix times if they look like some. With an
    origin for each path, a method gives a value for each.

    >>> clock = Clock(np.datetime64("2024-03-30T23:00"), "hour", "Europe/Berlin")
    >>> clock.time_of("2024-03-31 12:00"), clock.in_words(11), clock.span_of("2 days")
    (11.0, '2024-03-31T12:00:00+02:00', 48.0)
    """

    origin: Origin = None
    unit: units.Unit = None
    zone: zones.Zone | None = None
    """That of the local clock: an IANA name, or its fixed seconds ahead of UTC."""

    @property
    def seconds(self) -> float | None:
        """The length of the unit, if that is known."""
        if isinstance(self.unit, str):
            return units.length_of(self.unit) if units.is_convertible(self.unit) else None
        origins = np.atleast_1d(0.0 if self.origin is None else self.origin)
        per_second = 1 if origins.dtype.kind == "M" else instants.unix_scale(origins)
        return None if per_second is None else (self.unit or 1.0) / per_second

    @property
    def day(self) -> float | None:
        """The length of a day in the unit, if that is known."""
        return self.seconds and 86_400 / self.seconds

    def as_fields(self) -> dict[str, Any]:
        """As `Events` takes them."""
        offset = None if self.zone is None else int(self.of_path(0).offset_at(0.0))
        named = self.zone if isinstance(self.zone, str) else None
        return {"origin": self.origin, "unit": self.unit, "zone": named, "utc_offset": offset}

    def of_path(self, path: int) -> Self:
        if not isinstance(self.origin, np.ndarray):
            return self
        return dataclasses.replace(self, origin=instants.shared_origin(self.origin[[path]]))

    def shifted(self, time: float | np.ndarray) -> Self:
        """The clock that reads 0 at this time."""
        return dataclasses.replace(self, origin=self.date_of(time))

    def time_of(self, when: object, name: str = "begin", *, utc: bool = False) -> float | np.ndarray:
        """A date or a time of day as a time. A number is one already.

        A date without a zone is on the local clock, or with `utc` in UTC.
        """
        if isinstance(when, numbers.Real) and not isinstance(when, bool | np.timedelta64):
            return float(when)
        given = dates.read_one(when, name)
        if isinstance(given, np.ndarray):
            return float(given[0])
        times = self.times_of(given._replace(zone=0) if utc else given, f"{name} is {quote(when)}")
        return times if isinstance(self.origin, np.ndarray) else float(times[0])

    def times_of(self, given: Instants, what: str) -> np.ndarray:
        """`time_of` for many dates. `what` begins an error."""
        zero, seconds = self._zero(), self.seconds
        if zero is None or seconds is None or (given.dated and not zero.dated):
            raise HawkesError(f"{what}, but the events have no dates. Give a number: a time of the events.")
        if zero.dated and not given.dated:
            raise HawkesError(f"{what}; it must be a date, or a number: a time of the events.")
        offset = 0 if given.zone is not None else zones.offsets_at(self.zone or 0, given.seconds, local=True)
        return (given.seconds - offset - zero.seconds + (given.nanoseconds - zero.nanoseconds) / 1e9) / seconds

    def span_of(self, span: object, name: str = "horizon") -> float:
        """A duration, such as "7 days", in the unit. A number is in that unit already."""
        if isinstance(span, numbers.Real) and not isinstance(span, bool | np.timedelta64):
            return float(span)
        length = units.as_unit(span, name)
        if not isinstance(length, str):
            return length
        if (seconds := self.seconds) is None:
            raise HawkesError(
                f"{name} is {quote(span)}, but the events' unit of time has no known length. Give it as a "
                "number in that unit, or read the events with a unit such as 'day'."
            )
        return units.length_of(length) / seconds

    def restore(self, times: np.ndarray) -> Times:
        """origin + times · unit, as a file would give them."""
        since = times.astype(np.float64) * units.length_of(self.unit)
        origins = np.atleast_1d(0.0 if self.origin is None else self.origin)
        if origins.dtype.kind != "M":
            if not isinstance(self.unit, str):
                return origins + since
            return instants.from_unix(origins + since, 1)._replace(dated=False, zone=self.zone)
        start, later = instants.from_numpy(origins), instants.from_unix(since, 1)
        carry, nanoseconds = np.divmod(start.nanoseconds + later.nanoseconds, 10**9)
        return Instants(start.seconds + later.seconds + carry, nanoseconds, True, self.zone)

    def date_of(self, time: float | np.ndarray) -> float | np.datetime64 | np.ndarray:
        """origin + time · unit, as an `origin` would hold it: a date in UTC, or a number."""
        found = instants.as_origins(self.restore(np.atleast_1d(time)))
        return found if np.ndim(time) or isinstance(self.origin, np.ndarray) else instants.shared_origin(found)

    def time_at(self, date: float | np.datetime64) -> float:
        """What `date_of` turns into this, for one origin. NaN if it is on another kind of clock."""
        if isinstance(date, np.datetime64):
            zero = self._zero()
            return float(self.time_of(date, utc=True)) if zero and zero.dated and self.seconds else math.nan
        if isinstance(self.origin, np.datetime64):
            return math.nan
        return float(date - (self.origin or 0)) / units.length_of(self.unit)

    def in_words(self, time: float, path: int = -1) -> str:
        """A time of a path, as its file would give it."""
        when = self.of_path(path).restore(np.array([time]))
        if isinstance(when, np.ndarray):
            return f"time {when[0]:.10g}"
        offset = int(zones.offsets_at(self.zone or 0, when.seconds)[0])
        seconds = when.seconds[0] + when.nanoseconds[0] / 1e9 + offset
        if not when.dated:
            return f"time {seconds / units.length_of(self.unit):.10g}"
        hours, minutes = divmod(abs(offset) // 60, 60)
        zone = "" if self.zone is None else f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
        return f"{np.datetime64(round(seconds), 's')}{zone}"

    def monday(self) -> np.datetime64 | float | None:
        """The last Monday's midnight up to the first origin, on the local clock and given in UTC.

        For times of day it is midnight. A clock whose unit is a number has no calendar.
        """
        zero, zone = self._zero(), self.zone or 0
        if zero is None or not isinstance(self.unit, str):
            return None
        first = zero.seconds.min()
        if not zero.dated:
            return float(-zones.offsets_at(zone, first))
        local = first + zones.offsets_at(zone, first)
        local -= (local - _A_MONDAY) % _WEEK
        return np.datetime64(int(local - zones.offsets_at(zone, local, local=True)), "s")

    def offset_at(self, times: float | np.ndarray) -> np.ndarray:
        """The seconds by which the local clock is ahead of UTC at these times."""
        zero, seconds = self._zero(), self.seconds
        if zero is None or seconds is None or not isinstance(self.zone, str):
            return np.full(np.shape(times), self.zone if isinstance(self.zone, int) else 0)
        start = zero.seconds + zero.nanoseconds / 1e9
        start = start if isinstance(self.origin, np.ndarray) else start[0]
        # A time that is a change itself must not fall before it by rounding.
        return zones.offsets_at(self.zone, start + np.asarray(times, np.float64) * seconds + 1e-4)

    def offset_changes(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times in `(start, end]` at which the offset changes, and the offsets around them in seconds."""
        zero, seconds = self._zero(), self.seconds
        if zero is None or seconds is None:
            return np.zeros(0), self.offset_at(np.zeros(1))
        (first,) = zero.seconds + zero.nanoseconds / 1e9
        times, offsets = zones.changes(self.zone or 0, first + start * seconds, first + end * seconds)
        return (times - first) / seconds, offsets

    def local_times(self, times: np.ndarray) -> np.ndarray:
        """How far the local clock has moved since the origin, in the unit."""
        return times + (self.offset_at(times) - self.offset_at(0.0)) / (self.seconds or 1)

    def _zero(self) -> Instants | None:
        """The origins, if their second is known."""
        if self.origin is None:
            return None
        zero = self.restore(np.zeros(1))
        if isinstance(zero, Instants):
            return zero
        per_second = instants.unix_scale(zero)
        return None if per_second is None else instants.from_unix(zero, per_second)


def checked_origin(origin: object) -> np.datetime64 | float | None:
    if origin is None:
        return None
    if isinstance(origin, numbers.Real) and not isinstance(origin, bool) and math.isfinite(origin):
        return float(origin)
    # NumPy would take "1700000000" for a year.
    if isinstance(origin, datetime.date | np.datetime64) or (isinstance(origin, str) and "-" in origin[1:]):
        # NumPy warns of a zone, and then drops it.
        with contextlib.suppress(ValueError, UserWarning), warnings.catch_warnings(action="error"):
            if not np.isnat(date := np.datetime64(origin)):
                return date + np.timedelta64(0, "D")  # A year or a month becomes its first day.
    raise HawkesError(
        f'origin is {quote(origin)}; it must be a date without a zone, such as "2024-03-04", a number or None.'
    )
