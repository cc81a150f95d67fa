"""Times from one column or several: plain numbers, Unix times, dates, or times of day."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.clock import dates
from jaxhawkes.clock.instants import Instants, Times, as_origins, from_numpy
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.io import numerals
from jaxhawkes.io.columns import Column, as_column
from jaxhawkes.io.layout import kind_of, words
from jaxhawkes.io.numerals import whole_number

if TYPE_CHECKING:
    from jaxhawkes.io.arrow import Text

_SURELY_DATES = 10
"""So many different numbers, over more than a month, are not all dates by chance."""
_RULE = "every event needs a time, as a finite number or a date such as 2015-01-31. Mend it, or delete that row."
PARTS = {
    "year": ("year yr yyyy", "yy y"),
    "month": ("month mon mo mth", "mm m"),
    "day": ("day dy dd dom dayofmonth", "da d"),
    "hour": ("hour hours hr hrs hh", "ho h"),
    "minute": ("minute minutes min mins mi mn", "mm m"),
    "second": ("second seconds sec secs ss sc", "se s"),
    "millisecond": ("millisecond milliseconds millis msec", "ms"),
}
"""The sure names of each part, and those that count only beside another part: M and Ms are also magnitudes."""
_WITHIN_A_YEAR = {
    **dict.fromkeys(["doy", "dayofyear", "yday", "julianday", "jday"], "day"),
    **dict.fromkeys(["week", "wk", "weekofyear", "weeknumber", "isoweek", "epiweek", "mmwrweek"], "week"),
    **dict.fromkeys(PARTS["month"][0].split(), "month"),
    **dict.fromkeys(["quarter", "qtr"], "quarter"),
}
"""From the finest."""
MIDNIGHT = r"[T ]+(?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?[Aa][Mm])$"
"""Spreadsheets and databases write it after a date that has no time of day."""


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
        are_dates = [kind not in ("empty", "text", "number") for kind in kinds]
        dated = are_dates[0] or sum(are_dates) > kinds.count("number")
    if dated:
        return _instants(column, day_first)
    values = numerals.numbers(column, _RULE)
    if compact and values.dtype.kind == "f" and 1.9e13 < values[0] < 2.1e13 and (values % 1).any():
        whole = as_dates(values.astype(np.int64))  # As in 20150131134500.25.
        if whole and isinstance(cells, np.ndarray):
            return whole._replace(nanoseconds=(values % 1 * 1e9).astype(np.int64))
        return _instants(column) if whole else values
    return (compact and values.dtype.kind == "i" and _compact_dates(column, values)) or values


def as_dates(values: np.ndarray) -> Instants | None:
    """Whole numbers such as 20150131 as dates, if they all are some."""
    if values.dtype.kind == "i":
        with contextlib.suppress(HawkesError):
            return _from_digits(as_column(values, ""), values, range(1900, 2100))
    return None


def _compact_dates(column: Column, values: np.ndarray) -> Instants | None:
    named = "date" in words(column.name)
    # Ten digits are more often Unix seconds.
    if named and len(str(values[0])) != 10 and (found := _from_digits(column, values, range(1000, 2200))):
        return found
    found = as_dates(values[:100]) and as_dates(values)
    sure = found and len(np.unique(values[:1000])) >= _SURELY_DATES and np.ptp(found.seconds) > 31 * 86_400
    if found and not named and not sure:
        warn_caller(
            f"The times of {column.label} are read as dates, so {values[0]} is {as_origins(found)[0]}. "
            f"If they are plain numbers, write them with a decimal point, as in {values[0]}.0."
        )
    return found


def _instants(column: Column, day_first: bool | None = None) -> Instants:
    """A column of dates, of times of day or of NumPy's dates or durations. A date without a zone is in UTC."""
    values = column.cells
    if not isinstance(values, np.ndarray):
        return _from_iso(values) or _from_layouts(column, values, day_first)
    column.require(~np.isnat(values), "every event needs a time. Fill it in, or leave that event out.")
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        raise column.refusal(0, "that has no fixed length. Convert it to days or seconds.")
    return from_numpy(values)._replace(zone=column.zone)


def _from_digits(column: Column, values: np.ndarray, years: range) -> Instants | None:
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
    first = dates.layout_of(text[0])
    zoned = bool(first and first.groupdict().get("zone"))
    per_second, counts = 10**6, text.as_iso_dates("us", zoned)
    if counts is None and re.match("19|20", text[0]) and text.matches("^(?:19|20)").all():
        per_second, counts = 10**9, text.as_iso_dates("ns", zoned)  # In other centuries these may overflow.
    if counts is None:
        return None
    seconds = counts // per_second
    nanoseconds = (counts - seconds * per_second) * (10**9 // per_second)
    return Instants(seconds, nanoseconds, True, _iso_offsets(text) if zoned else None)


def _iso_offsets(text: "Text") -> np.ndarray | int:
    if text.last(1).starts_with("Z").all():
        return 0
    ends, codes = text.last(6).distinct()
    zones = [re.search(r"([-+])([0-9]{2}):?([0-9]{2})?$", end) for end in ends.tolist()]
    minutes = [int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)) if zone else 0 for zone in zones]
    return 60 * np.array(minutes)[codes]


def _from_layouts(column: Column, text: "Text", day_first: bool | None) -> Instants:
    text = text.replace("\u202f", " ").replace("\u00a0", " ")
    column.require(text.lengths() <= dates.LONGEST, dates.RULE)
    layouts, which = text.translate(dates.TO_LAYOUT).distinct()
    return dates.read_rows(layouts.tolist(), which, text.as_matrix(), column.require, day_first)


def find_day(names: Sequence[str], sample: list[list[str]], free: Collection[int]) -> tuple[int, ...]:
    """The columns of the year, the month and the day; or of the year and a part of it; or none."""
    found: dict[str, int] = {}
    for group in (0, 1):
        for part in [part for part in ("year", "day", "month") if part not in found]:
            fitting = [i for i in free if names[i] in PARTS[part][group].split()]
            if group == 1 and part == "month":
                fitting = [i for i in fitting if {i - 1, i + 1} & set(found.values())]
            if fitting:
                found[part] = fitting[0]
    if "year" in found and "day" not in found:
        within = [i for i in free if names[i] in _WITHIN_A_YEAR and all(map(_is_whole, sample[i][:100]))]
        return (found["year"], min(within, key=lambda i: list(_WITHIN_A_YEAR).index(names[i]))) if within else ()
    if len(found) < 3 or any(kind_of(cell) == "date" for cell in sample[found["day"]][:20]):
        return ()
    return found["year"], found["month"], found["day"]


def find_clock(
    names: Sequence[str], sample: list[list[str]], free: Collection[int], day: tuple[int, ...]
) -> tuple[int, ...]:
    """The columns of the hour, the minute and so on, as far as there are any."""
    found = list(day)
    for part in ("hour", "minute", "second", "millisecond"):
        sure, unsure = (group.split() for group in PARTS[part])
        fitting = [i for i in free if i not in found and names[i] in sure] or [
            i
            for i in free
            if i == max(found) + 1
            and names[i] in unsure
            and (part == "second" or all(_is_whole(cell) for cell in sample[i][:100]))
        ]
        if not fitting:
            break
        found.append(fitting[0])
    return tuple(found[len(day) :])


def _is_whole(cell: str) -> bool:
    return cell.isdigit() or whole_number(cell) is not None


def is_midnight(cells: list[str]) -> bool:
    return all(re.search(MIDNIGHT, cell) or kind_of(cell) in ("date", "empty") for cell in cells)


def join_parts(parts: list[Column]) -> Column:
    """One column of text, from a date or its three parts, and then a time of day or its parts."""
    if len(parts) == 1:
        return parts[0]
    texts = [part.as_text() for part in parts]
    for part, text in zip(parts, texts, strict=True):
        part.require(text.lengths() > 0, "every event needs one. Fill it in, or delete that row.")
    has_year = all(re.fullmatch(r"[0-9]{1,4}([.,]0*)?", cell) for cell in texts[0].tolist(1))
    if has_year and len(texts) == 2:
        return dataclasses.replace(parts[1], cells=_within_years(*parts))
    if has_year:
        year, month, day = (text.substitute(r"[.,]0*$", "") for text in texts[:3])
        date, clock = year.join("-", month).join("-", day), texts[3:]
    else:
        date, clock = texts[0].substitute(MIDNIGHT, ""), texts[1:]
    if len(clock) == 1:
        date = date.join(" ", clock[0].substitute(r"^([0-9]{1,2})(?:\.0*)?$", r"\1:00"))
    elif clock:
        date = date.join(" ", clock[0].substitute(r"[.,]0*$", ""))
        for text, sign, digits in zip(clock[1:], "::.", (2, 2, 3), strict=False):
            padded = text.substitute(r"[.,]0*$", "").substitute("^", "00")
            date = date.join(sign, padded.substitute(f"^0*([0-9]{{{digits}}}(?:[.,][0-9]+)?)$", r"\1"))
        if len(clock) > 3:
            parts[-1].require(clock[3].matches(r"^[0-9]{1,3}(?:\.0*)?$"), "milliseconds run from 0 to 999.")
    label = "columns " + " and ".join(part.label.removeprefix("column ") for part in parts)
    return Column(date, label, lambda row: f"{parts[0].where(row).partition(',')[0]}, {label}")


def _within_years(year: Column, part: Column) -> np.ndarray:
    """The first date of each day, week, month or quarter of a year. Weeks are ISO's unless named as MMWR's."""
    name = "".join(words(part.name))
    if (kind := _WITHIN_A_YEAR.get(name)) is None:
        raise HawkesError(f"{part.label} follows a year, so it must be named week, month, quarter or day of year.")
    years, numbers = (numerals.numbers(column) for column in (year, part))
    year.require((years >= 1000) & (years <= 9999) & (years % 1 == 0), "write years with four digits.")
    part.require((numbers >= 1) & (numbers <= 366) & (numbers % 1 == 0), f"a {kind} is a whole number from 1.")
    starts, passed = (years - 1970).astype(np.int64).view("M8[Y]"), numbers.astype(np.int64) - 1
    if kind == "week":
        # Week 1 holds 4 January, and a week lies in the year of its middle.
        opening = "Sun" if name in ("epiweek", "mmwrweek") else "Mon"
        found = np.busday_offset(starts.astype("M8[D]") + np.timedelta64(3, "D"), passed, "backward", opening)
        middles = found + np.timedelta64(3, "D")
    else:
        found = middles = starts + passed.view({"day": "m8[D]", "month": "m8[M]", "quarter": "m8[3M]"}[kind])
    hint = " Weeks are ISO's; name the column epiweek for the CDC's." * (kind == "week")
    part.require(middles.astype("M8[Y]") == starts, f"its year has no such {kind}.{hint} Mend it, or give dates.")
    return found.astype("M8[D]")
