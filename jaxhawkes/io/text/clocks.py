"""From the clock of a file to a window that starts at 0."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.text import dates, numerals
from jaxhawkes.io.text.columns import Column, as_column
from jaxhawkes.io.text.dates import Instants
from jaxhawkes.io.text.text_layout import kind_of, words
from jaxhawkes.io.text.units import as_unit, converted, duration, is_convertible, length_of

__all__ = ["as_unit", "converted", "is_convertible", "length_of"]

Times = np.ndarray | Instants
"""Plain numbers, or times whose second is known."""

_STEPS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_UNIX_SECONDS = (1e8, 1e10)
"""From 1973 to 2286. Milli-, micro- and nanoseconds of those years do not overlap them."""
_RULE = "every event needs a time, as a finite number or a date such as 2015-01-31. Mend it, or delete that row."


class Window(NamedTuple):
    times: np.ndarray
    horizon: float
    origin: float | np.datetime64
    unit: float | str


@dataclasses.dataclass(frozen=True)
class Bound:
    """A start or an end that has been read already."""

    time: Times


def read_times(column: Column, day_first: bool | None = None) -> Times:
    if column.values.dtype.kind in "MmS" and len(column.values):
        return dates.instants(column, day_first)
    if column.values.dtype.kind == "b" and len(column.values):
        raise column.refusal(0, _RULE)
    if column.is_text:
        kinds = [kind_of(cell.strip()) for cell in column.values[:50]]
        if sum(kind not in ("empty", "text", "number") for kind in kinds) > kinds.count("number"):
            return dates.instants(column, day_first)
    values = numerals.numbers(column, _RULE) if len(column.values) else np.zeros(0)
    if values.dtype.kind == "i" and "date" in words(column.label):
        for scale in (1, 10**4, 10**6):  # Written as 20150131, with or without a time of day.
            if 1000_00_00 * scale <= values.min() and values.max() < 2200_00_00 * scale:
                return dates.instants(dataclasses.replace(column, values=values.astype(str).astype(object)))
    return values


def window(times: Times, start: Any, end: Any, unit: Any, day_first: bool | None = None) -> Window:
    """The times in units since `start`. Some may lie outside `[0, horizon]`."""
    unit = None if unit is None else as_unit(unit)
    given = {name: value for name, value in [("start", start), ("end", end)] if value is not None}
    bounds = {name: _bound(name, value, day_first) for name, value in given.items()}
    if _size(times) == 0:
        if len(bounds) < 2:
            raise HawkesError("there are no events. For a window in which nothing happened, give start and end.")
        times = part(bounds["start"], slice(0))
    if isinstance(times, np.ndarray):
        reasons = [f"{name}={shown(given[name])}" for name, bound in bounds.items() if isinstance(bound, Instants)]
        if not reasons and not isinstance(unit, str):
            return _on_numbers(times, bounds, unit or 1.0)
        per_second = unix_scale(times if len(times) else bounds["start"])
        if per_second is None:
            raise HawkesError(
                f"the times are plain numbers and not Unix times, so {(reasons or [f'unit={unit!r}'])[0]} means "
                "nothing to them. Give it as a number on their scale: if they are seconds, unit=3600 counts hours."
            )
        times = from_unix(times, per_second)
        unit = duration(unit / per_second) if isinstance(unit, float) else unit
    else:
        per_second = 1
    for name, bound in bounds.items():
        if isinstance(bound, np.ndarray) and (not times.dated or unix_scale(bound) == per_second):
            bounds[name] = from_unix(bound, per_second)._replace(dated=times.dated)
        elif isinstance(bound, np.ndarray) or bound.dated != times.dated:
            example = "dates, such as '2015-01-31'" if times.dated else "times of day or seconds, such as '09:30'"
            raise HawkesError(f"{name} is {shown(given[name])}; it must be on the clock of the times: {example}.")
    unit = as_unit(duration(unit) if isinstance(unit, float) else unit or "second")
    return _on_instants(times, bounds, str(unit))


def unix_scale(values: np.ndarray) -> int | None:
    """How many make a second, if the numbers look like Unix times."""
    low, high = float(values.min()), float(values.max())
    scales = (10**k for k in (0, 3, 6, 9))
    return next((n for n in scales if _UNIX_SECONDS[0] * n <= low and high < _UNIX_SECONDS[1] * n), None)


def restored(
    times: np.ndarray, origin: float | np.datetime64 | np.ndarray | None, unit: float | str | None
) -> Times:
    """origin + times · unit, which undoes `window`."""
    times, origins = times.astype(np.float64), np.atleast_1d(0.0 if origin is None else origin)
    if origins.dtype.kind != "M":
        plain = origins + times * length_of(unit)
        return from_unix(plain, 1)._replace(dated=False) if isinstance(unit, str) else plain
    start, since = dates.instants(as_column(origins, "origin")), from_unix(times * length_of(unit), 1)
    carry, nanoseconds = np.divmod(start.nanoseconds + since.nanoseconds, 10**9)
    return Instants(start.seconds + since.seconds + carry, nanoseconds, True)


def as_origins(times: Times) -> np.ndarray:
    """Dates in the coarsest unit that holds them, or else floats."""
    if isinstance(times, np.ndarray):
        return times.astype(np.float64)
    if not times.dated:
        return times.seconds + times.nanoseconds / 1e9
    code, step = next(unit for unit in _STEPS.items() if not (times.nanoseconds % unit[1]).any())
    if code == "ns" and np.abs(times.seconds).max() >= 9e9:  # NumPy's nanoseconds reach only 292 years from 1970.
        code, step = "us", 1000
    return (times.seconds * (10**9 // step) + times.nanoseconds // step).astype(f"M8[{code}]")


def first_of(origins: np.ndarray) -> float | np.datetime64:
    return origins[0] if origins.dtype.kind == "M" else float(origins[0])


def read_one(value: object, name: str) -> Times:
    return _bound(name, value, None)


def part(times: Times, rows: slice) -> Times:
    if isinstance(times, Instants):
        return Instants(times.seconds[rows], times.nanoseconds[rows], times.dated)
    return times[rows]


def _size(times: Times) -> int:
    return len(times.seconds if isinstance(times, Instants) else times)


def _bound(name: str, value: Any, day_first: bool | None) -> Any:
    if isinstance(value, Bound):
        return value.time
    rule = f"{name} is {shown(value)}; it must be one finite number, or a date such as '2015-01-31'."
    if isinstance(value, list | tuple | set | dict) or getattr(value, "shape", ()) != ():
        raise HawkesError(rule)
    try:
        return read_times(as_column([value], name), day_first)
    except HawkesError:
        raise HawkesError(rule) from None


def from_unix(values: np.ndarray, per_second: int) -> Instants:
    if np.abs(values.astype(float)).max(initial=0) / per_second > 1e15:
        raise HawkesError(f"{values.max()} is too great for a number of seconds. Check start and end.")
    seconds, rest = np.divmod(values, per_second)
    return Instants(seconds.astype(np.int64), np.rint(rest * (10**9 // per_second)).astype(np.int64), True)


def _on_numbers(times: np.ndarray, bounds: dict[str, Any], unit: float) -> Window:
    start = bounds["start"][0] if "start" in bounds else times.min()
    end = bounds["end"][0] if "end" in bounds else times.max()
    with np.errstate(over="ignore"):
        # Whole numbers are subtracted as such, since Unix nanoseconds have more digits than a float.
        exact = times.dtype.kind == start.dtype.kind == "i" and min(times.min(initial=0), start) >= 0
        shifted = (times - start if exact else times.astype(np.float64, copy=False) - float(start)) / unit
        horizon = (end.item() - start.item() if exact else float(end) - float(start)) / unit
    return _checked(Window(shifted, horizon, float(start), unit), start, end)


def _on_instants(times: Instants, bounds: dict[str, Any], unit: str) -> Window:
    def edge(name: str, pick: Any) -> tuple[int, int]:
        seconds, nanoseconds, *_ = bounds.get(name, times)
        return int(whole := pick(seconds)), int(pick(nanoseconds[seconds == whole]))

    def since_start(seconds: Any, nanoseconds: Any) -> Any:
        return ((seconds - start[0]) + (nanoseconds - start[1]) / 1e9) / length_of(unit)

    start, end = edge("start", np.min), edge("end", np.max)
    origin, last = (_date(*instant) if times.dated else instant[0] + instant[1] / 1e9 for instant in (start, end))
    with np.errstate(over="ignore"):
        shifted = since_start(times.seconds, times.nanoseconds)
    return _checked(Window(shifted, since_start(*end), origin, unit), origin, last)


def _date(seconds: int, nanoseconds: int) -> np.datetime64:
    """In the coarsest unit that holds it. NumPy's nanoseconds only reach 292 years from 1970."""
    for code, step in [("s", 10**9), ("ms", 10**6), ("ns", 1)]:
        if nanoseconds % step == 0 and (step > 1 or (nanoseconds % 1000 and abs(seconds) < 9e9)):
            return np.datetime64((seconds * 10**9 + nanoseconds) // step, code)  # type: ignore[call-overload]
    return np.datetime64(seconds * 10**6 + nanoseconds // 1000, "us")


def _checked(found: Window, start: Any, end: Any) -> Window:
    if found.horizon < 0:
        raise HawkesError(
            f"the window would run from {start} back to {end}; start must come before end. Without them, it runs "
            "from the first event to the last."
        )
    if not math.isfinite(found.horizon):
        raise HawkesError(f"the window from {start} to {end} is too long to count in a unit of {found.unit}.")
    return found
