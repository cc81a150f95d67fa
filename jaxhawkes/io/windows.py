"""From the clock of a file to windows that start at 0.

A start or an end is given as one value, as one for each path, or as a column.
"""

from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np

from jaxhawkes.clock import dates, instants, units, zones
from jaxhawkes.clock.instants import Instants, Times
from jaxhawkes.core.text import plural
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.io import numerals
from jaxhawkes.io.columns import Column, as_column
from jaxhawkes.io.layout import kind_of
from jaxhawkes.io.times import as_dates, read_times

FIRST, LAST = "first", "last"
"""Each path's own first or last event."""

Labels = Sequence[int | str]


class Bound(NamedTuple):
    """A start or an end that has been read."""

    times: Times
    """One, or one for each path."""
    shown: str
    """How it was given."""


class PathWindows(NamedTuple):
    times: np.ndarray
    """In units since their path's start. Some may lie outside the window."""
    ends: np.ndarray
    """One, or one for each path."""
    origins: np.ndarray
    unit: float | str
    length: float
    """That of the unit, in the numbers that the times were given in, or else in seconds."""
    utc_offset: int | None = None
    zone: str | None = None


def find_windows(times: Times, paths: np.ndarray, bounds: dict[str, Bound], unit: object) -> PathWindows:
    """`bounds` may hold a "start" and an "end". Without them, the window runs from the first event to the last."""
    asked = None if unit is None else units.as_unit(unit)
    if not len(paths):
        if len(bounds) < 2:
            raise HawkesError(
                "there are no events. For a window in which nothing happened, give `start` and `end`."
            )
        times = instants.part(bounds["start"].times, slice(0))
        times = times._replace(zone=None) if isinstance(times, Instants) else times
    if isinstance(times, Instants):
        return _on_instants(times, paths, bounds, asked, None)
    plain = {name: bound.times for name, bound in bounds.items() if isinstance(bound.times, np.ndarray)}
    reasons = [f"`{name}={bound.shown}`" for name, bound in bounds.items() if name not in plain]
    if not reasons and not isinstance(asked, str):
        return _on_numbers(times, paths, plain, asked or 1.0)
    per_second = instants.unix_scale(times if len(times) else plain["start"])
    if per_second is None:
        raise HawkesError(
            f"the times are plain numbers and not Unix times, so {(reasons or [f'`unit={asked!r}`'])[0]} means "
            "nothing to them. Give it as a number on their scale: if they are seconds, `unit=3600` counts hours. "
            "A spreadsheet's serial dates count days already."
        )
    return _on_instants(instants.from_unix(times, per_second), paths, bounds, asked, per_second)


def _on_numbers(times: np.ndarray, paths: np.ndarray, bounds: dict[str, np.ndarray], unit: float) -> PathWindows:
    start = bounds["start"] if "start" in bounds else times.min(keepdims=True)
    end = bounds["end"] if "end" in bounds else times.max(keepdims=True)

    def since(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        # Whole numbers are subtracted as such, since Unix nanoseconds have more digits than a float.
        if later.dtype.kind == earlier.dtype.kind == "i" and min(later.min(initial=0), start.min()) >= 0:
            return (later - earlier) / unit
        return (later.astype(np.float64, copy=False) - earlier) / unit

    with np.errstate(over="ignore"):
        shifted, ends = since(times, start if len(start) == 1 else start[paths]), since(end, start)
    return _check_order(PathWindows(shifted, ends, instants.as_origins(start), unit, unit), start, end)


def _on_instants(
    times: Instants, paths: np.ndarray, bounds: dict[str, Bound], asked: float | str | None, per_second: int | None
) -> PathWindows:
    """`per_second` is the scale of times that were given as Unix times."""
    unit = units.as_unit(
        units.duration(asked / (per_second or 1)) if isinstance(asked, float) else asked or "second"
    )
    start, end = (
        _on_same_clock(times, bounds[name], name, per_second) if name in bounds else _extreme(times, name == "end")
        for name in ("start", "end")
    )

    def since(later: Instants, rows: slice | np.ndarray) -> np.ndarray:
        seconds = (later.seconds - start.seconds[rows]) + (later.nanoseconds - start.nanoseconds[rows]) / 1e9
        return seconds / units.length_of(unit)

    with np.errstate(over="ignore"):
        shifted, ends = since(times, slice(None) if len(start.seconds) == 1 else paths), since(end, slice(None))
    origins, length = instants.as_origins(start), units.length_of(unit) * (per_second or 1)
    found = PathWindows(
        shifted, ends, origins, unit, length, instants.usual_offset(times), instants.zone_name(times)
    )
    return _check_order(found, origins, instants.as_origins(end))


def _extreme(times: Instants, last: bool) -> Instants:
    pick = np.max if last else np.min
    seconds = pick(times.seconds, keepdims=True)
    return Instants(seconds, pick(times.nanoseconds[times.seconds == seconds], keepdims=True), times.dated)


def _on_same_clock(times: Instants, bound: Bound, name: str, per_second: int | None) -> Instants:
    given = bound.times
    if isinstance(given, np.ndarray):
        if not times.dated:
            given = instants.from_unix(given, 1)._replace(dated=False)
        elif per_second is None and (compact := as_dates(given)):
            given = compact
        elif instants.unix_scale(given) == (per_second or 1):
            given = instants.from_unix(given, per_second or 1)._replace(zone=0)
    if isinstance(given, np.ndarray) or given.dated != times.dated:
        example = "dates, such as '2015-01-31'" if times.dated else "times of day or seconds, such as '09:30'"
        raise HawkesError(f"{name} is {bound.shown}; it must be on the clock of the times: {example}.")
    if times.zone is None and per_second is None and len(times.seconds) and instants.usual_offset(given):
        warn_caller(
            f"{name} has a time zone and the times have none, so they are taken to be in UTC. If they are on the "
            f"same clock, give {name} without its zone."
        )
    return _in_utc(times, given, name)


def _in_utc(times: Instants, given: Instants, name: str) -> Instants:
    """If `given` names no zone, it is on the clock of the `times`."""
    if times.zone is None or given.zone is not None:
        return given
    zone = instants.zone_name(times) or times.zone
    if isinstance(zone, np.ndarray):
        offsets = _offsets_near(times.seconds + zone, zone, given.seconds, name)
    else:
        offsets = zones.offsets_at(zone, given.seconds, local=True)
    return given._replace(seconds=given.seconds - offsets, zone=offsets)


def _offsets_near(wall: np.ndarray, offsets: np.ndarray, wanted: np.ndarray, name: str) -> np.ndarray:
    """The offsets of the events that are nearest on the `wall` clock."""
    if (offsets == offsets[0]).all():
        return offsets[:1].repeat(len(wanted))
    order = np.argsort(wall, kind="stable")
    after = np.searchsorted(wall[order], wanted)
    before, after = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]
    if ((offsets[before] != offsets[after]) & (wall[after] != wanted)).any():
        warn_caller(
            f"{name} has no time zone, and the events before and after it have different ones. It is given that "
            "of the nearer event. To be sure, write its own, as in 2024-03-31T00:00+01:00."
        )
    return offsets[np.where(np.abs(wanted - wall[before]) < np.abs(wall[after] - wanted), before, after)]


def _check_order(found: PathWindows, start: np.ndarray, end: np.ndarray) -> PathWindows:
    bad = ~(np.isfinite(found.ends) & (found.ends >= 0))
    if not bad.any():
        return found
    k = int(np.argmax(bad))
    first, last = start[k % len(start)], end[k % len(end)]
    window = f"the window of path {k}" if len(bad) > 1 else "the window"
    if found.ends[k] < 0:
        raise HawkesError(
            f"{window} would run from {first} back to {last}; start must come before end. Without them, it runs "
            "from the first event to the last."
        )
    raise HawkesError(f"{window} from {first} to {last} is too long to count in a unit of {found.unit}.")


def read_bound(
    value: object, name: str, times: Times, paths: np.ndarray, labels: Labels, day_first: bool | None
) -> Bound:
    if isinstance(value, Bound):
        return value
    if isinstance(value, str) and value == (FIRST if name == "start" else LAST):
        return Bound(_own_events(times, paths, labels, name), quote(value))
    if isinstance(value, str) and kind_of(value.strip()) == "text":
        raise HawkesError(
            f"{name} is {quote(value)}; it must be one finite number, or a date such as '2015-01-31', or one of "
            f"those for each path, or a column's name, or {FIRST if name == 'start' else LAST!r}."
        )
    if (by_label := _by_label(value, labels)) is not None:
        if missing := [label for label in labels if str(label) not in by_label]:
            raise HawkesError(f"{name} has no value for the path {quote(missing[0])}; it needs one for each path.")
        value = [by_label[str(label)] for label in labels]
    if not _is_several(value):
        return Bound(_read_one(value, name, day_first), quote(value))
    column = as_column(value, name)
    if len(column) in (1, len(labels)):
        return Bound(read_times(column, day_first, compact=False), quote(value))
    if len(column) == len(paths) > 0 and np.bincount(paths, minlength=len(labels)).all():
        return bound_from_column(column, name, paths, day_first)
    raise HawkesError(
        f"{name} has {len(column):,} values for {plural(len(labels), 'path')}; give one, or "
        "one for each path in the order of their labels, or a dictionary from each path's label to its value."
    )


def _read_one(value: object, name: str, day_first: bool | None) -> Times:
    if isinstance(value, str) and kind_of(value.strip()) == "number":  # It may have a comma, as the file's do.
        return numerals.numbers(as_column([value], name))
    return dates.read_one(value, name, day_first)


def bound_from_column(column: Column, name: str, paths: np.ndarray, day_first: bool | None) -> Bound:
    """Each row repeats its path's value."""
    times, firsts = read_times(column, day_first, compact=False), np.unique(paths, return_index=True)[1]
    same = np.all([key == key[firsts][paths] for key in instants.keys_of(times)], 0)
    if not same.all():
        row = int(np.argmin(same))
        raise column.refusal(
            row,
            f"a path has one {name}, and {column.where(firsts[paths[row]])} gives it another. Mend it, or say "
            "which column tells the paths apart.",
        )
    return Bound(instants.part(times, firsts), column.label)


def paths_of(
    paths: np.ndarray, labels: Labels, given: Mapping[str, object], numbered: bool
) -> tuple[np.ndarray, Labels]:
    """Each row's path and each path's label, once the windows have shown which empty paths there are.

    Where the labels are `numbered`, the empty ones were only inferred from the numbers that no row has.
    """
    mappings = [found for value in given.values() if (found := _by_label(value, labels)) is not None]
    sizes = {len(value) for value in given.values() if isinstance(value, Sized) and _is_several(value)} - {1}
    own = any(isinstance(value, str) and value in (FIRST, LAST) for value in given.values())
    if numbered and len(paths) and (sizes or own) and (mappings or len(labels) not in sizes):
        seen, among_seen = np.unique(paths, return_inverse=True)
        if mappings or own or sizes & {len(seen), len(paths)}:
            paths, labels = among_seen, [labels[k] for k in seen]
        elif labels[0] == 0:
            labels = range(max(len(labels), *sizes))
    for by_label in mappings:
        known = set(map(str, labels))
        labels = [*labels, *(label for label in by_label if label not in known)]
    return paths, labels


def _is_several(value: object) -> bool:
    is_one = isinstance(value, str | bytes | Bound) or getattr(value, "shape", None) == ()
    return isinstance(value, Sized) and not is_one


def _by_label(value: object, labels: Labels) -> dict[str, object] | None:
    """A dictionary, or a Series of pandas whose index holds the paths' labels."""
    if isinstance(value, Mapping):
        return {str(label).strip(): one for label, one in value.items()}
    if not (hasattr(value, "iloc") and hasattr(value, "items") and hasattr(value, "index")):
        return None
    index = value.index
    # Numbers without a name may be those of the rows.
    labelled = index.name is not None or index.dtype.kind not in "iu" or sorted(index) == list(labels)
    return _by_label(dict(value.items()), labels) if labelled and index.is_unique else None


def _own_events(times: Times, paths: np.ndarray, labels: Labels, name: str) -> Times:
    sizes = np.bincount(paths, minlength=len(labels))
    if not sizes.all():
        raise HawkesError(
            f"the path {quote(labels[int(np.argmin(sizes))])} has no event to be its {name}. Give times."
        )
    order = np.lexsort((*instants.keys_of(times), paths))
    return instants.part(times, order[np.cumsum(sizes) - (sizes if name == "start" else 1)])
