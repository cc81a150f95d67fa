"""What the tables of checks, forecasts and backtests share."""

from jaxhawkes.core.text import printable
from jaxhawkes.events import Events
from jaxhawkes.io import timeline
from jaxhawkes.io.text import units


def unit_in_words(unit: float | str) -> str:
    if not isinstance(unit, str):
        return f"{unit:.15g} on the file's clock"
    return printable(f"{unit}s" if unit[0].isdigit() and not unit.endswith("s") else unit)


def length(span: float, unit: float | str | None) -> str:
    """A length of time with its unit.

    >>> length(7, "day"), length(604800, "second"), length(1, None), length(3, "15 minute")
    ('7 days', '7 days', '1 unit of time', '45 minutes')
    """
    span = float(span)
    if isinstance(unit, str) and units.is_convertible(unit):
        seconds, own = span * units.length_of(unit), str(units.as_unit(unit)).rpartition(" ")[2]
        longer = [word for word in ("day", "hour", "minute") if units.length_of(word) > units.length_of(own)]
        unit = next((word for word in longer if round(seconds / units.length_of(word), 9) % 1 == 0 < seconds), own)
        span = seconds / units.length_of(unit)
        return f"{span:.7g} {unit}{'s' * (round(span, 9) != 1)}"
    which = "" if unit is None or unit == 1 else f" ({unit_in_words(unit)})"
    return f"{span:.7g} unit{'s' * (span != 1)} of time{which}"


def moment(events: Events, time: float) -> str:
    """A time of one path, on the clock that it came with."""
    return timeline.in_words(events, float(time))
