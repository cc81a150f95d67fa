"""A time that is spread over columns: a date and a time of day, or year, month, day, hour and so on."""

import re
from collections.abc import Collection, Sequence

from jaxhawkes.io.text.columns import Column
from jaxhawkes.io.text.numerals import whole_number
from jaxhawkes.io.text.text_layout import kind_of

NAMES = {
    "year": ("year yr yyyy", "yy y"),
    "month": ("month mon mo mth", "mm m"),
    "day": ("day dy dd dom dayofmonth", "da d"),
    "hour": ("hour hours hr hrs hh", "ho h"),
    "minute": ("minute minutes min mins mi mn", "mm m"),
    "second": ("second seconds sec secs ss sc", "se s"),
    "millisecond": ("millisecond milliseconds millis msec", "ms"),
}
"""The sure names of each part, and those that count only beside another part: M and Ms are also magnitudes."""
MIDNIGHT = r"[T ]+(?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?[Aa][Mm])$"
"""Spreadsheets and databases write it after a date that has no time of day."""


def find_day(names: Sequence[str], sample: list[list[str]], free: Collection[int]) -> tuple[int, ...]:
    """The columns of the year, the month and the day, or none."""
    found: dict[str, int] = {}
    for group in (0, 1):
        for part in [part for part in ("year", "day", "month") if part not in found]:
            fitting = [i for i in free if names[i] in NAMES[part][group].split()]
            if group == 1 and part == "month":
                fitting = [i for i in fitting if {i - 1, i + 1} & set(found.values())]
            if fitting:
                found[part] = fitting[0]
    if len(found) < 3 or any(kind_of(cell) == "date" for cell in sample[found["day"]][:20]):
        return ()
    return found["year"], found["month"], found["day"]


def find_clock(
    names: Sequence[str], sample: list[list[str]], free: Collection[int], day: tuple[int, ...]
) -> tuple[int, ...]:
    """The columns of the hour, the minute and so on, as far as there are any."""
    found = list(day)
    for part in ("hour", "minute", "second", "millisecond"):
        sure, unsure = (group.split() for group in NAMES[part])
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


def joined(parts: list[Column]) -> Column:
    """One column of text, from a date or its three parts, and then a time of day or its parts."""
    if len(parts) == 1:
        return parts[0]
    texts = [part.as_text() for part in parts]
    for part, text in zip(parts, texts, strict=True):
        part.require(text.lengths() > 0, "every event needs one. Fill it in, or delete that row.")
    if len(texts) >= 3 and all(len(cell.removesuffix(".0")) <= 4 for cell in texts[0].tolist(1)):
        year, month, day = (text.substituted(r"\.0*$", "") for text in texts[:3])
        date, clock = year.joined("-", month).joined("-", day), texts[3:]
    else:
        date, clock = texts[0].substituted(MIDNIGHT, ""), texts[1:]
    if len(clock) == 1:
        date = date.joined(" ", clock[0].substituted(r"^([0-9]{1,2})(?:\.0*)?$", r"\1:00"))
    elif clock:
        date = date.joined(" ", clock[0].substituted(r"\.0*$", ""))
        for text, sign, digits in zip(clock[1:], "::.", (2, 2, 3), strict=False):
            padded = text.substituted(r"[.,]0*$", "").substituted("^", "00")
            date = date.joined(sign, padded.substituted(f"^0*([0-9]{{{digits}}}(?:[.,][0-9]+)?)$", r"\1"))
        if len(clock) > 3:
            parts[-1].require(clock[3].matches(r"^[0-9]{1,3}(?:\.0*)?$"), "milliseconds run from 0 to 999.")
    label = "columns " + " and ".join(part.label.removeprefix("column ") for part in parts)
    return Column(date, label, lambda row: f"{parts[0].where(row).partition(',')[0]}, {label}")
