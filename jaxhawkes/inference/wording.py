"""What the tables of checks, forecasts and backtests share."""

from collections.abc import Sequence

import numpy as np

from jaxhawkes.core.text import printable
from jaxhawkes.events import Events
from jaxhawkes.inference.mark_ranges import least_mark
from jaxhawkes.io import timeline
from jaxhawkes.io.text import units
from jaxhawkes.model import Hawkes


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


def which_events(model: Hawkes, mark_step: float | None) -> str:
    """What a count leaves out, with a space after it."""
    lower = least_mark(model)
    marks = "" if lower is None else f"from mark {lower + (mark_step or 0) / 2:.6g} "
    return marks + "inside the region " * (model.space is not None)


def of_error(has_error: bool) -> str:
    return "They carry the error of the fit." if has_error else "The parameters are taken as exact."


def with_total(counts: np.ndarray) -> np.ndarray:
    return np.column_stack([counts, counts.sum(1)]) if counts.shape[1] > 1 else counts


def label_columns(names: Sequence[str] | None, n_types: int) -> dict[str, np.ndarray]:
    """For the rows of `with_total`."""
    n = n_types + (n_types > 1)
    numbers, named = [*map(str, range(n_types)), "all"], [*(names or [""] * n_types), ""]
    return {"type": np.array(numbers[:n]), "name": np.array(named[:n])}


def numbers_or_nan(values: object) -> np.ndarray:
    """NaN breaks every rule, so the caller's own message serves for what is no number too."""
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        return np.array(np.nan)
