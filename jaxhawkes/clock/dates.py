"""Dates and times of day as text.

A column of dates has few layouts, such as 00/00/0000 0:00. Each is matched once, and its digits are then read from
all of its rows together.
"""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxhawkes.clock.instants import Instants, Times, from_numpy
from jaxhawkes.errors import HawkesError, quote

Require = Callable[[np.ndarray, str], None]
"""Raises an error that names the first row that is not good, and the rule."""

LONGEST = 64
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAYS = [
    r"(?P<year>0000)[-/. ] ?(?P<month>00?)[-/. ] ?(?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME},?[-/ ]?(?P<year>0000|00)",
    rf"{_NAME} +(?P<day>00?)(?:st|nd|rd|th)?,? +(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
]
_REST = r"(?:[.,](?P<fraction>0+))?)? ?(?P<half>[ap]m)?"
_CLOCK = rf"(?P<hour>00?):(?P<minute>[ 0]0|0(?=:))(?::(?P<seconds>[ 0]?0){_REST}"
_COMPACT_CLOCK = rf"(?P<hour>00)(?P<minute>00)(?:(?P<seconds>00){_REST}"
_ZONE = r" ?(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?(?: utc)?)"
_LAYOUTS = [
    *(rf"{_WEEKDAY}{day}(?:(?:t ?|,? +|_|:){_CLOCK}{_ZONE}|z)?" for day in _DAYS),
    *(rf"{day}[t _]?{_COMPACT_CLOCK}{_ZONE}" for day in _DAYS[:2]),
    rf"{_DAYS[0]}t(?P<hour>00){_ZONE}",
    r"(?P<year>0000)[-/m](?P<month>00)",
    rf"{_NAME}[- ](?P<year>0000)",
    rf"(?!00?:00 ?-){_CLOCK}{_ZONE}",  # 10:30-11:30 is a span, and has no zone.
]
"""They are compiled when they are first used, which a cold start is spared."""
TO_LAYOUT = bytes.maketrans(b"123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"000000000abcdefghijklmnopqrstuvwxyz")
_FIELDS = ("year", "month", "day", "first", "second", "hour", "minute", "seconds", "zone_hour", "zone_minute")
RULE = "it must be a date such as 2015-01-31 or 2015-01-31T13:45:00+09:00. Mend it, or delete that row."


def layout_of(cell: str) -> re.Match[str] | None:
    return _match(_ascii(cell).translate(TO_LAYOUT)) if len(cell) <= LONGEST else None


def kind_of(cell: str) -> str | None:
    """Whether the cell is laid out as a "month", a "date", a "date and time" or a "time of day"."""
    if (layout := layout_of(cell)) is None:
        return None
    fields = layout.groupdict()
    if "year" in fields and not fields.keys() & {"day", "first"}:
        return "month"
    return "time of day" if "year" not in fields else "date and time" if fields.get("hour") else "date"


def read_one(value: object, name: str, day_first: bool | None = None) -> Times:
    """A number, a date, a time of day or a duration, as text or as an object."""

    def require(good: np.ndarray | bool, rule: str = "") -> None:
        if not np.all(good):
            rule = rule.removesuffix(" Mend it, or delete that row.")
            usual = "it must be one finite number, or a date such as '2015-01-31'."
            raise HawkesError(f"{name} is {quote(value)}; {rule or usual}")

    require(not isinstance(value, list | tuple | set | dict | bool) and getattr(value, "shape", ()) == ())
    if hasattr(value, "total_seconds"):
        require(np.isfinite(seconds := value.total_seconds()))
        return from_numpy(np.array([round(seconds * 1e6)], "m8[us]"))
    if (values := np.array([value])).dtype.kind in "iufMm":
        require(np.isfinite(values))
        require(values.dtype.kind != "m" or np.datetime_data(values.dtype)[0] not in ("Y", "M", "generic"))
        return from_numpy(values) if values.dtype.kind in "Mm" else values
    if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text := str(value).strip()):
        whole = text.lstrip("+-").isdigit() and len(text) < 20
        return read_one(int(text) if whole and abs(int(text)) < 2**63 else float(text), name)
    require(layout_of(text) is not None)
    return read_rows([text], np.zeros(1, int), np.frombuffer(_ascii(text), np.uint8)[None], require, day_first)


def read_rows(
    examples: Sequence[str], which: np.ndarray, text: np.ndarray, require: Require, day_first: bool | None
) -> Instants:
    """`text` has the bytes of a date in each row, and row i is laid out like `examples[which[i]]`."""
    # A space that pads a number is read as 0.
    fields = _fields(examples, which, np.maximum(text, ord("0")) - ord("0"), require)
    for flag, what in [("dated", "a date"), ("zoned", "a time zone")]:
        has, lacks = ("has", "lacks") if fields[flag][0] else ("lacks", "has")
        require(
            fields[flag] == fields[flag][0],
            f"it {lacks} {what}, and the first row {has} one. Write all rows alike.",
        )
    dated = bool(fields["dated"][0])
    hour, minute, second = fields["hour"], fields["minute"], fields["seconds"]
    clock = 3600 * hour + 60 * minute + second
    # A leap second is 60, and 24:00 ends a day.
    valid = (minute < 60) & (second <= 60) & ((hour < 24) | (clock == 86_400) | (not dated))
    valid &= (np.abs(fields["zone_hour"]) < 24) & (np.abs(fields["zone_minute"]) < 60)
    require(valid, "there is no such time of day. Mend it, or delete that row.")
    offsets = 3600 * fields["zone_hour"].astype(np.int64) + 60 * fields["zone_minute"]
    seconds = clock - offsets + (86_400 * _days(require, fields, day_first) if dated else 0)
    return Instants(seconds, fields["fraction"].astype(np.int64), dated, offsets if fields["zoned"][0] else None)


def _ascii(text: str) -> bytes:
    return text.replace("\u202f", " ").replace("\u00a0", " ").encode("ascii", "replace")


@functools.lru_cache(1024)
def _match(layout: bytes) -> re.Match[str] | None:
    text = layout.decode()
    found = next(filter(None, (re.fullmatch(pattern, text) for pattern in _LAYOUTS)), None)
    return None if found is None or _month(found) is None else found


def _month(layout: re.Match[str]) -> int | None:
    """The number of a month's name; 0 if the layout has no name, and None if that is not a month."""
    name = layout.groupdict().get("name")
    if name is None:
        return 0
    return next((i for i, month in enumerate(_MONTHS.split(), 1) if month.startswith(name)), None)


def _fields(
    examples: Sequence[str], which: np.ndarray, digits: np.ndarray, require: Require
) -> dict[str, np.ndarray]:
    layouts = []
    for k, found in enumerate(map(layout_of, examples)):
        if found is None:
            require(which != k, RULE)
        elif found.groupdict().get("year") == "00":
            require(which != k, "its year could be any of its numbers. Write years with four digits.")
        else:
            layouts.append(found)
    fields = {name: np.zeros(len(which), np.int32) for name in (*_FIELDS, "fraction", "dated", "zoned", "open")}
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
    return {"month": _month(layout) or 0, "day": int("year" in parts and "first" not in parts), **flags, **read}


def _days(require: Require, fields: dict[str, np.ndarray], day_first: bool | None) -> np.ndarray:
    """Days since 1970. The rows that are "open" have a day and a month in an order yet to be settled."""
    month, day, first, second = (fields[name] for name in ("month", "day", "first", "second"))
    if fields["open"].any():
        if day_first is None:
            day_first = _day_comes_first(require, first, second)
        month, day = month + (second if day_first else first), day + (first if day_first else second)
    # NumPy's calendar is slow, so it is asked once for each month.
    months = 12 * (fields["year"] - 1970) + month - 1
    starts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    months -= months.min()
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= np.diff(starts)[months])
    order = "" if not fields["open"].any() else f" if the {'day' if day_first else 'month'} comes first"
    require(valid, f"there is no such day{order}. Mend it, or delete that row.")
    return starts[months] + day - 1


def _day_comes_first(require: Require, first: np.ndarray, second: np.ndarray) -> bool:
    telling = (first > 12) | (second > 12)
    if telling.any():
        return bool(first[np.argmax(telling)] > 12)
    require(
        first == second,
        "no row shows whether the day or the month comes first. Give `day_first=True` or `day_first=False`.",
    )
    return True
