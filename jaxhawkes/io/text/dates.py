"""Dates and times of day as text.

A column has few layouts, such as 0000-00-00 00:00. Each is matched once, and its digits are then read from all of
its rows together.
"""

import functools
import re
from typing import NamedTuple

import numpy as np

from jaxhawkes.io.text.columns import Column, factorized_bytes

_LONGEST = 64
_ROWS_IN_CACHE = 2**15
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
    re.compile(_CLOCK),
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
    zone: np.ndarray | None = None


def kind_of(cell: str) -> str | None:
    """Whether the cell is laid out as a "date", a "date and time" or a "time of day"."""
    layout = _match(_ascii(cell).translate(_TO_LAYOUT)) if len(cell) <= _LONGEST else None
    if layout is None:
        return None
    fields = layout.groupdict()
    return "time of day" if "year" not in fields else "date and time" if fields["hour"] else "date"


def instants(column: Column, day_first: bool | None = None) -> Instants:
    """A column of dates, of times of day or of NumPy's dates or durations. A date without a zone is in UTC."""
    if column.values.dtype.kind in "Mm":
        return _from_numpy(column)
    fields = _fields(column)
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
    seconds = clock - 3600 * fields["zone_hour"] - 60 * fields["zone_minute"]
    if dated:
        seconds = seconds + 86_400 * _days(column, fields, day_first)
    return Instants(
        seconds.astype(np.int64),
        fields["fraction"].astype(np.int64),
        dated,
        fields["zone_hour"] if fields["zoned"][0] else None,
    )


def _from_numpy(column: Column) -> Instants:
    values = column.values
    column.require(~np.isnat(values), "every event needs a time. Fill it in, or leave that event out.")
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        raise column.refusal(0, "that has no fixed length. Convert it to days or seconds.")
    whole = values.astype(f"{values.dtype.kind}8[s]")
    rest = (values - whole).astype("m8[ns]")
    return Instants(whole.astype(np.int64), rest.astype(np.int64), values.dtype.kind == "M")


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


def _as_bytes(column: Column) -> np.ndarray:
    if not column.is_text:
        return column.values.astype(f"S{-(-column.values.itemsize // 8) * 8}", copy=False)
    cells = list(map(str.strip, column.values))
    lengths = np.fromiter(map(len, cells), np.intp, len(cells))
    column.require(lengths <= _LONGEST, _RULE)
    parts = _ascii("\0".join(cells)).split(b"\0")
    if len(parts) != len(cells):
        column.require(np.array(["\0" not in cell for cell in cells]), _RULE)
    return np.array(parts, f"S{lengths.max() // 8 * 8 + 8}")


def _fields(column: Column) -> dict[str, np.ndarray]:
    cells = _as_bytes(column)
    fields = {name: np.zeros(len(cells), np.int32) for name in (*_FIELDS, "fraction", "dated", "zoned", "open")}
    for start in range(0, len(cells), _ROWS_IN_CACHE):
        block = cells[start : start + _ROWS_IN_CACHE]
        layouts, which = factorized_bytes(np.frombuffer(block.tobytes().translate(_TO_LAYOUT), block.dtype))
        digits = block.view(np.uint8).reshape(len(block), -1) - ord("0")
        order, ends = np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))
        for rows in sorted(np.split(order, ends[:-1]), key=lambda rows: rows[0]):
            found = _match(layouts[which[rows[0]]])
            if found is None:
                raise column.refusal(start + rows[0], _RULE)
            if found.groupdict().get("year") == "00":
                rule = "its year could be any of its numbers. Write years with four digits."
                raise column.refusal(start + rows[0], rule)
            own = rows if len(layouts) > 1 else slice(None)
            for name, values in _read(found, digits[own]).items():
                fields[name][start : start + len(block)][own] = values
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
