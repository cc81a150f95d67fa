"""Dates and times of day as text.

pyarrow reads ISO 8601. A column of other dates has few layouts, such as 00/00/0000 0:00. Each is matched once, and
its digits are then read from all of its rows together.
"""

import dataclasses
import datetime
import functools
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxhawkes.io.text.columns import Column

if TYPE_CHECKING:
    from jaxhawkes.io.text.arrow import Text

_LONGEST = 64
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAYS = [
    r"(?P<year>0000)[-/. ](?P<month>00?)[-/. ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME},?[-/ ]?(?P<year>0000|00)",
    rf"{_NAME} +(?P<day>00?)(?:st|nd|rd|th)?,? +(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
]
_REST = r"(?:[.,](?P<fraction>0+))?)? ?(?P<half>[ap]m)?"
_CLOCK = rf"(?P<hour>00?):(?P<minute>00)(?::(?P<seconds>00){_REST}"
_COMPACT_CLOCK = rf"(?P<hour>00)(?P<minute>00)(?:(?P<seconds>00){_REST}"
_ZONE = r" ?(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?(?: utc)?)"
_LAYOUTS = [
    *(re.compile(rf"{_WEEKDAY}{day}(?:(?:t|,? +|_|:){_CLOCK}{_ZONE}|z)?") for day in _DAYS),
    *(re.compile(rf"{day}[t _]?{_COMPACT_CLOCK}{_ZONE}") for day in _DAYS[:2]),
    re.compile(rf"{_DAYS[0]}t(?P<hour>00){_ZONE}"),
    re.compile(rf"(?!00?:00 ?-){_CLOCK}{_ZONE}"),  # 10:30-11:30 is a span, and has no zone.
]
_TO_LAYOUT = bytes.maketrans(b"123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"000000000abcdefghijklmnopqrstuvwxyz")
_FIELDS = ("year", "month", "day", "first", "second", "hour", "minute", "seconds", "zone_hour", "zone_minute")
_RULE = "it must be a date such as 2015-01-31 or 2015-01-31T13:45:00+09:00. Mend it, or delete that row."


class Instants(NamedTuple):
    """Two whole numbers keep nanoseconds over any span of years."""

    seconds: np.ndarray
    nanoseconds: np.ndarray
    dated: bool
    """Whether they count from 1970 in UTC. Otherwise they are times of day, or durations."""
    zone: np.ndarray | datetime.tzinfo | None = None
    """That of their own clock: a rule, or the seconds by which each is ahead of UTC. None if they name none."""


def kind_of(cell: str) -> str | None:
    """Whether the cell is laid out as a "date", a "date and time" or a "time of day"."""
    layout = _match(_ascii(cell).translate(_TO_LAYOUT)) if len(cell) <= _LONGEST else None
    if layout is None:
        return None
    fields = layout.groupdict()
    return "time of day" if "year" not in fields else "date and time" if fields["hour"] else "date"


def instants(column: Column, day_first: bool | None = None) -> Instants:
    """A column of dates, of times of day or of NumPy's dates or durations. A date without a zone is in UTC."""
    if isinstance(column.cells, np.ndarray):
        return _from_numpy(column, column.cells)
    return _from_iso(column.cells) or _from_layouts(column, column.cells, day_first)


def from_digits(column: Column, values: np.ndarray, years: range) -> Instants | None:
    """Whole numbers such as 20150131 or 201501311345, if every one is a date in those `years`."""
    digits = len(str(values[0]))
    if digits not in (8, 10, 12, 14):
        return None
    year = 10 ** (digits - 4)
    if values.min() < years.start * year or values.max() >= years.stop * year:
        return None
    numbers = dataclasses.replace(column, cells=values * 10 ** (14 - digits))
    return _from_layouts(column, numbers.as_text(), None)


def _from_iso(text: "Text") -> Instants | None:
    first = _match(_ascii(text[0][:_LONGEST]).translate(_TO_LAYOUT))
    zoned = bool(first and first.groupdict().get("zone"))
    per_second, counts = 10**6, text.as_iso_dates("us", zoned)
    if counts is None and re.match("19|20", text[0]) and text.matches("^(?:19|20)").all():
        per_second, counts = 10**9, text.as_iso_dates("ns", zoned)  # In other centuries these may overflow.
    if counts is None:
        return None
    seconds = counts // per_second
    nanoseconds = (counts - seconds * per_second) * (10**9 // per_second)
    return Instants(seconds, nanoseconds, True, _iso_offsets(text) if zoned else None)


def _iso_offsets(text: "Text") -> np.ndarray | datetime.tzinfo:
    if text.last(1).starts_with("Z").all():
        return datetime.UTC
    ends, codes = text.last(6).distinct()
    zones = [re.search(r"([-+])([0-9]{2}):?([0-9]{2})?$", end) for end in ends.tolist()]
    minutes = [int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)) if zone else 0 for zone in zones]
    return 60 * np.array(minutes)[codes]


def _from_layouts(column: Column, text: "Text", day_first: bool | None) -> Instants:
    fields = _fields(column, text)
    for flag, what in [("dated", "a date"), ("zoned", "a time zone")]:
        has, lacks = ("has", "lacks") if fields[flag][0] else ("lacks", "has")
        column.require(
            fields[flag] == fields[flag][0],
            f"it {lacks} {what}, and the first row {has} one. Write all rows alike.",
        )
    dated = bool(fields["dated"][0])
    hour, minute, second = fields["hour"], fields["minute"], fields["seconds"]
    clock = 3600 * hour + 60 * minute + second
    # A leap second is 60, and 24:00 ends a day.
    valid = (minute < 60) & (second <= 60) & ((hour < 24) | (clock == 86_400) | (not dated))
    valid &= (np.abs(fields["zone_hour"]) < 24) & (np.abs(fields["zone_minute"]) < 60)
    column.require(valid, "there is no such time of day. Mend it, or delete that row.")
    offsets = 3600 * fields["zone_hour"].astype(np.int64) + 60 * fields["zone_minute"]
    seconds = clock - offsets + (86_400 * _days(column, fields, day_first) if dated else 0)
    return Instants(seconds, fields["fraction"].astype(np.int64), dated, offsets if fields["zoned"][0] else None)


def _from_numpy(column: Column, values: np.ndarray) -> Instants:
    column.require(~np.isnat(values), "every event needs a time. Fill it in, or leave that event out.")
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        raise column.refusal(0, "that has no fixed length. Convert it to days or seconds.")
    whole = values.astype(f"{values.dtype.kind}8[s]")
    rest = (values - whole).astype("m8[ns]")
    return Instants(whole.astype(np.int64), rest.astype(np.int64), values.dtype.kind == "M", column.zone)


def _ascii(text: str) -> bytes:
    return text.replace("\u202f", " ").replace("\u00a0", " ").encode("ascii", "replace")


@functools.lru_cache(1024)
def _match(layout: bytes) -> re.Match[str] | None:
    text = layout.decode()
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _LAYOUTS)), None)
    return None if found is None or _month(found) is None else found


def _month(layout: re.Match[str]) -> int | None:
    """The number of a month's name; 0 if the layout has no name, and None if that is not a month."""
    name = layout.groupdict().get("name")
    if name is None:
        return 0
    return next((i for i, month in enumerate(_MONTHS.split(), 1) if month.startswith(name)), None)


def _fields(column: Column, text: "Text") -> dict[str, np.ndarray]:
    text = text.replaced("\u202f", " ").replaced("\u00a0", " ")
    column.require(text.lengths() <= _LONGEST, _RULE)
    distinct, which = text.translated(_TO_LAYOUT).distinct()
    layouts = []
    for k in range(len(distinct)):
        found = _match(_ascii(distinct[k]))
        if found is None or found.groupdict().get("year") == "00":
            short = "its year could be any of its numbers. Write years with four digits."
            raise column.refusal(np.argmax(which == k), short if found else _RULE)
        layouts.append(found)
    fields = {name: np.zeros(len(text), np.int32) for name in (*_FIELDS, "fraction", "dated", "zoned", "open")}
    digits = text.as_matrix() - ord("0")
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for layout, rows in zip(layouts, groups, strict=True):
        own = rows if len(layouts) > 1 else slice(None)
        for name, values in _read(layout, digits[own]).items():
            fields[name][own] = values
    return fields


def _read(layout: re.Match[str], digits: np.ndarray) -> dict[str, np.ndarray | int]:
    """The fields of the rows that share a layout, from a matrix of their digits."""
    parts = {name: part for name, part in layout.groupdict().items() if part}

    def number(name: str) -> np.ndarray:
        start, end = layout.span(name)
        value = np.zeros(len(digits), np.int32)
        for place in range(start, min(end, start + 9)):
            value = 10 * value + digits[:, place]
        return value

    sign = -1 if parts.get("sign") == "-" else 1
    read = {name: number(name) * (sign if "zone" in name else 1) for name in _FIELDS if name in parts}
    if "fraction" in parts:
        read["fraction"] = number("fraction") * 10 ** max(9 - len(parts["fraction"]), 0)
    if "half" in parts:
        read["hour"] = np.where(read["hour"] > 12, 99, read["hour"] % 12 + 12 * (parts["half"] == "pm"))
    flags = {"dated": "year" in parts, "zoned": "zone" in parts, "open": "first" in parts}
    return {"month": _month(layout) or 0, **flags, **read}


def _days(column: Column, fields: dict[str, np.ndarray], day_first: bool | None) -> np.ndarray:
    """Days since 1970. The rows that are "open" have a day and a month in an order yet to be settled."""
    month, day, first, second = (fields[name] for name in ("month", "day", "first", "second"))
    if fields["open"].any():
        if day_first is None:
            day_first = _day_comes_first(column, first, second)
        month, day = month + (second if day_first else first), day + (first if day_first else second)
    # NumPy's calendar is slow, so it is asked once for each month.
    months = 12 * (fields["year"] - 1970) + month - 1
    starts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    months -= months.min()
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= np.diff(starts)[months])
    order = "" if not fields["open"].any() else f" if the {'day' if day_first else 'month'} comes first"
    column.require(valid, f"there is no such day{order}. Mend it, or delete that row.")
    return starts[months] + day - 1


def _day_comes_first(column: Column, first: np.ndarray, second: np.ndarray) -> bool:
    telling = (first > 12) | (second > 12)
    if telling.any():
        return bool(first[np.argmax(telling)] > 12)
    column.require(
        first == second,
        "no row shows whether the day or the month comes first. Give day_first=True or day_first=False.",
    )
    return True
