"""Units of time: numbers, or durations in words."""

import math
import numbers
import re
import unicodedata

import numpy as np

from jaxhawkes.core.text import printable
from jaxhawkes.errors import HawkesError, quote

Unit = float | str | None

_SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86_400.0,
    "week": 604_800.0,
    "year": 31_557_600.0,
}
_SHORT = dict(zip(["ns", "us", "ms", "s", "min", "h", "d", "w", "y"], _SECONDS, strict=True)) | {"sec": "second"}


def checked_unit(unit: object) -> Unit:
    """A model's, which may be any word."""
    if unit is None or (isinstance(unit, str) and unit.strip() and unit.isprintable() and len(unit) <= 60):
        return unit and str(unit)
    if isinstance(unit, numbers.Real) and not isinstance(unit, bool) and unit < 1e308 and not unit <= 0:
        return float(unit)
    raise HawkesError(f'unit is {quote(unit)}; it must be a word such as "day", a positive number or None.')


def as_unit(unit: object, name: str = "unit") -> float | str:
    """A positive number, or a duration in one spelling.

    >>> as_unit("Days"), as_unit("15min"), as_unit("3600"), as_unit(np.timedelta64(2, "h"))
    ('day', '15 minute', 3600.0, '2 hour')
    """
    given = unit
    if isinstance(unit, np.timedelta64) and np.datetime_data(unit.dtype)[0] not in ("Y", "M", "generic"):
        unit = duration(float(unit / np.timedelta64(1, "s")))
    elif hasattr(unit, "total_seconds"):
        unit = duration(unit.total_seconds())
    count, word = math.nan, ""
    if isinstance(unit, str):
        text = unicodedata.normalize("NFKC", unit).strip().lower().removesuffix(".")
        if found := re.fullmatch(r"([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)? *([a-z]*)", text):
            count = float(found[1] or 1) if found[0] else math.nan
            word = _SHORT.get(found[2]) or found[2].removesuffix("s")
    elif isinstance(unit, numbers.Real) and not isinstance(unit, bool | np.timedelta64):
        count = float(unit)
    if not 0 < count < math.inf or (word and word not in _SECONDS):
        raise HawkesError(
            f"{name} is {quote(given)}; it must be a positive number, or one of {', '.join(_SECONDS)}, or a "
            "multiple such as '15 minutes'."
        )
    return count if not word else word if count == 1 else f"{count:.15g} {word}"


def is_convertible(unit: Unit) -> bool:
    """False for a word of unknown length, such as "session", which a model may have as its unit."""
    try:
        as_unit(unit or 1.0)
    except HawkesError:
        return False
    return True


def is_duration(unit: Unit) -> bool:
    return isinstance(unit, str) and is_convertible(unit)


def length_of(unit: Unit) -> float:
    """In seconds if it is a duration, and otherwise on the clock that it counts on."""
    unit = as_unit(unit or 1.0) if is_convertible(unit) else 1.0
    if not isinstance(unit, str):
        return unit
    count, _, word = unit.rpartition(" ")
    return float(count or 1) * _SECONDS[word]


def convert(own: Unit, unit: object) -> float | str:
    """`unit` for times that count in `own`. Beside a word, a number is one of seconds."""
    if not is_convertible(own):
        raise HawkesError(f"the times count in {quote(own)}, which has no known length. Ask for no other unit.")
    unit = as_unit(unit)
    if isinstance(unit, str) and not isinstance(own, str):
        raise HawkesError(
            f"the times are plain numbers, so `unit={unit!r}` means nothing to them. Give it as a number."
        )
    return as_unit(duration(unit)) if isinstance(own, str) and not isinstance(unit, str) else unit


def duration(seconds: float) -> str:
    """In the longest word that fits it a whole number of times."""
    word = next((word for word in ("day", "hour", "minute") if seconds % _SECONDS[word] == 0), "second")
    return f"{seconds / _SECONDS[word]!r} {word}"


def in_words(unit: float | str) -> str:
    if not isinstance(unit, str):
        return f"{unit:.15g} on the file's clock"
    return printable(f"{unit}s" if unit[0].isdigit() and not unit.endswith("s") else unit)


def length_in_words(span: float, unit: Unit) -> str:
    """A length of time with its unit.

    >>> length_in_words(604800, "second"), length_in_words(1, None), length_in_words(3, "15 minute")
    ('7 days', '1 unit of time', '45 minutes')
    """
    span = float(span)
    if is_duration(unit):
        seconds, own = span * length_of(unit), str(as_unit(unit)).rpartition(" ")[2]
        longer = [word for word in ("day", "hour", "minute") if length_of(word) > length_of(own)]
        unit = next((word for word in longer if round(seconds / length_of(word), 9) % 1 == 0 < seconds), own)
        span = seconds / length_of(unit)
        return f"{span:.7g} {unit}{'s' * (round(span, 9) != 1)}"
    which = "" if unit is None or unit == 1 else f" ({in_words(unit)})"
    return f"{span:.7g} unit{'s' * (span != 1)} of time{which}"
