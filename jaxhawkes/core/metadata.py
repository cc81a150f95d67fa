"""Checks on what a model records beside its parameters: its types' names, its unit and its origin."""

import contextlib
import datetime
import math
import numbers
import warnings
from collections.abc import Sequence, Set

import numpy as np

from jaxhawkes.errors import HawkesError, shown


def checked_unit(unit: object) -> str | float | None:
    if unit is None or (isinstance(unit, str) and unit.strip() and unit.isprintable() and len(unit) <= 60):
        return unit and str(unit)
    if isinstance(unit, numbers.Real) and not isinstance(unit, bool) and unit < 1e308 and not unit <= 0:
        return float(unit)
    raise HawkesError(f'unit is {shown(unit)}; it must be a word such as "day", a positive number or None.')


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
        f'origin is {shown(origin)}; it must be a date without a zone, such as "2024-03-04", a number or None.'
    )


def listed_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    # A set has no order, so it would label the types at random.
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str | Set) else ()
    if not (listed and all(isinstance(name, str) and name for name in listed) and len(set(listed)) == len(listed)):
        raise HawkesError(f"names is {shown(names)}; it must list different strings, one for each type, in order.")
    return tuple(map(str, listed))
