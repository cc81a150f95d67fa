"""Time zones: how far a local clock is ahead of UTC, and when that changes. Times are seconds since 1970."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterator

import numpy as np

from jaxhawkes.errors import HawkesError, quote

Zone = str | int
"""An IANA name, or the fixed number of seconds by which a clock is ahead of UTC."""

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_WEEK = 7 * 86_400
"""No zone has changed its offset and changed it back within a week."""
_BLOCK = 52 * _WEEK
_BLOCKS = (-130, 500)
"""From 1840, before any zone had changed its clocks, to 2468. Beyond them an offset holds."""
_POPULOUS = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def checked_zone(zone: object) -> Zone | None:
    """From a name, an offset in seconds or as text, or a `tzinfo`.

    >>> checked_zone("Europe/Berlin"), checked_zone("-03:30"), checked_zone(datetime.UTC)
    ('Europe/Berlin', -12600, 0)
    """
    if isinstance(zone, datetime.tzinfo):
        fixed = zone.utcoffset(None)
        zone = getattr(zone, "key", getattr(zone, "zone", zone)) if fixed is None else int(fixed.total_seconds())
    if zone is None:
        return None
    if isinstance(zone, int | np.integer) and not isinstance(zone, bool) and abs(int(zone)) < 86_400:
        return int(zone)
    if not isinstance(zone, str):
        raise HawkesError(f'zone is {quote(zone)}; it must be a name such as "Europe/Berlin", or "+01:00".')
    if re.fullmatch("UTC|[-+]([01][0-9]|2[0-3]):?[0-5][0-9]", zone):
        return checked_zone(datetime.datetime.strptime(zone.replace("UTC", "Z"), "%z").tzinfo)
    try:
        return zoneinfo.ZoneInfo(zone).key
    except (KeyError, ValueError, OSError):
        raise HawkesError(
            f'the time zone {quote(zone)} is not known here. Write it like "Europe/Berlin", or install tzdata.'
        ) from None


def changes(zone: Zone, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The times in `(start, end]` at which the offset changes, and the offsets before, between and after them."""
    if not isinstance(zone, str):
        return np.zeros(0, np.int64), np.array([zone])
    first, last = np.clip([start // _BLOCK, end // _BLOCK], *_BLOCKS).astype(int).tolist()
    times = [time for block in range(first, last + 1) for time in _changes_in(zone, block) if start < time <= end]
    opening = np.clip(start, first * _BLOCK, (first + 1) * _BLOCK) // 1
    return np.array(times, np.int64), np.array([_offset(zone, time) for time in (int(opening), *times)])


def offsets_at(zone: Zone, seconds: np.ndarray, *, local: bool = False) -> np.ndarray:
    """The offset at each time, which is in UTC or else on the `local` clock.

    A local time that the clock skips or shows twice has the offset from before the change.
    """
    if not np.size(seconds):
        return np.zeros(np.shape(seconds), np.int64)
    times, offsets = changes(zone, np.min(seconds) - 86_400, np.max(seconds) + 86_400)
    if local:
        times = times + np.maximum(offsets[:-1], offsets[1:])
    return offsets[np.searchsorted(times, seconds, "right")]


def find_zone(seconds: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone whose summer time gives every one of these times its offset. Text names no zone, only offsets."""
    rows = offsets.argmin(), offsets.argmax()
    if not 0 < offsets[rows[1]] - offsets[rows[0]] <= 7200 or np.abs(seconds).max() > _BLOCKS[1] * _BLOCK:
        return None
    for zone in _names():
        likely = all(_offset(zone, int(seconds[row])) == offsets[row] for row in rows)
        if likely and (offsets_at(zone, seconds) == offsets).all():
            return zone
    return None


def _names() -> Iterator[str]:
    """Listing all zones takes longer than reading most files, so a few come first."""
    try:
        yield from (zoneinfo.ZoneInfo(name).key for name in _POPULOUS)
    except KeyError:  # Windows has no zones without the package tzdata.
        return
    yield from sorted(zoneinfo.available_timezones())


def _offset(zone: str, seconds: int) -> int:
    offset = (_EPOCH + datetime.timedelta(seconds=seconds)).astimezone(zoneinfo.ZoneInfo(zone)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


@functools.lru_cache(4096)
def _changes_in(zone: str, block: int) -> list[int]:
    """`zoneinfo` does not list the changes, so each is found by bisection."""
    found = []
    for low in range(block * _BLOCK, (block + 1) * _BLOCK, _WEEK):
        high, before = low + _WEEK, _offset(zone, low)
        if _offset(zone, high) != before:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if _offset(zone, middle) == before else (low, middle)
            found.append(high)
    return found
