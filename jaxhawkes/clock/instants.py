"""Times whose second is known: dates, Unix times, times of day and durations."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxhawkes.clock import zones
from jaxhawkes.errors import HawkesError

_STEPS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_UNIX_SECONDS = (1e8, 1e10)
"""From 1973 to 2286. Milli-, micro- and nanoseconds of those years do not overlap them."""


class Instants(NamedTuple):
    """Two whole numbers keep nanoseconds over any span of years."""

    seconds: np.ndarray
    nanoseconds: np.ndarray
    dated: bool
    """Whether they count from 1970 in UTC. Otherwise they are times of day, or durations."""
    zone: np.ndarray | zones.Zone | None = None
    """That of their own clock: a zone, or the seconds by which each is ahead of UTC. None if they name none."""


Times = np.ndarray | Instants
"""Plain numbers, or times whose second is known."""


def from_numpy(values: np.ndarray) -> Instants:
    """NumPy's dates or durations."""
    whole = values.astype(f"{values.dtype.kind}8[s]")
    rest = (values - whole).astype("m8[ns]")
    return Instants(whole.astype(np.int64), rest.astype(np.int64), values.dtype.kind == "M")


def unix_scale(values: np.ndarray) -> int | None:
    """How many make a second, if the numbers look like Unix times."""
    low, high = float(values.min()), float(values.max())
    scales = (10**k for k in (0, 3, 6, 9))
    return next((n for n in scales if _UNIX_SECONDS[0] * n <= low and high < _UNIX_SECONDS[1] * n), None)


def from_unix(values: np.ndarray, per_second: int) -> Instants:
    if np.abs(values.astype(float)).max(initial=0) / per_second > 1e15:
        raise HawkesError(f"{values.max()} is too great for a number of seconds. Check `start` and `end`.")
    seconds, rest = np.divmod(values, per_second)
    return Instants(seconds.astype(np.int64), np.rint(rest * (10**9 // per_second)).astype(np.int64), True)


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


def shared_origin(origins: np.ndarray) -> float | np.datetime64 | np.ndarray:
    """One origin if all paths have the same."""
    if not len(origins) or (origins != origins[0]).any():
        return origins
    return origins[0] if origins.dtype.kind == "M" else float(origins[0])


def keys_of(times: Times) -> tuple[np.ndarray, ...]:
    """What `numpy.lexsort` puts them in order by."""
    return (times.nanoseconds, times.seconds) if isinstance(times, Instants) else (times,)


def part(times: Times, rows: slice | np.ndarray | list[int]) -> Times:
    if isinstance(times, np.ndarray):
        return times[rows]
    zone = times.zone[rows] if isinstance(times.zone, np.ndarray) else times.zone
    return Instants(times.seconds[rows], times.nanoseconds[rows], times.dated, zone)


def usual_offset(times: Instants) -> int | None:
    """The seconds by which the times' own clock is most often ahead of UTC."""
    if times.zone is None or not len(times.seconds):
        return None
    seconds, _, _, zone = part(times, slice(None, None, 1 + len(times.seconds) // 500))
    offsets = zone if isinstance(zone, np.ndarray) else zones.offsets_at(zone or 0, seconds)
    return Counter(offsets.tolist()).most_common(1)[0][0]


def zone_name(times: Instants) -> str | None:
    """That of the times' own clock, unless it keeps one offset."""
    if isinstance(times.zone, np.ndarray):
        return zones.find_zone(times.seconds, times.zone) if times.dated and len(times.seconds) else None
    return times.zone if isinstance(times.zone, str) else None
