"""Profiles on the calendar: where their time 0 lies, and those that `fit` knows by name."""

import itertools
from typing import TypeAlias

import numpy as np

from jaxhawkes.clock import units
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic, Profile
from jaxhawkes.profiles.shapes import Tabulated

Origin: TypeAlias = np.datetime64 | float | None

_STEPS = {"day": 24, "week": 7}
_FIRST_MONDAY = 4
"""In days of Unix time."""
_DAYS_IN_A_YEAR = (365, 366)
_DAY = 86_400
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def named_profile(profile: object, events: Events) -> Profile | None:
    """A flat profile with a step for each hour of the day or day of the week. One that is given stays."""
    if profile is None or isinstance(profile, Profile):
        return profile
    if not (isinstance(profile, str) and profile in _STEPS):
        raise HawkesError(
            f'profile is {shown(profile)}; it must be "day", "week", or a Periodic or Piecewise to start from.'
        )
    if not (day := events.clock.day):
        raise HawkesError(
            f'profile is "{profile}", but the times of the events are plain numbers. Read them as dates, or give '
            "the period in their unit, as in Periodic(np.linspace(0, 24, 25), np.ones(24))."
        )
    period, n_steps = day * (7 if profile == "week" else 1), _STEPS[profile]
    if (observed := float(events.ends.sum())) < period:
        raise HawkesError(
            f'profile is "{profile}", but the events span only {observed / day:.3g} days. Leave it out.'
        )
    if events.resolution is not None and events.resolution > period / n_steps * (1 + 1e-9):
        raise HawkesError(
            f'profile is "{profile}", but the times are rounded to {events.resolution / day:.3g} days, which '
            "hides its steps. Leave it out, or give a Periodic with longer steps."
        )
    return Periodic(np.linspace(0, period, n_steps + 1), np.ones(n_steps))


def origin_for(profile: Profile | None, events: Events) -> Origin:
    """Where a profile without an origin has its time 0.

    A period counts from a Monday at midnight, and a year from New Year. On a clock of plain numbers it counts from
    the events' start if one was chosen for all, and otherwise from 0. Other profiles count from that start.
    """
    if profile is None or events.origin is None:
        return None
    start = np.min(events.origin)
    zero, day = events.clock.monday(), events.clock.day
    if isinstance(profile, Periodic) and day is None and (np.ndim(events.origin) or (events.times == 0).any()):
        return 0.0
    if not isinstance(profile, Periodic) or day is None:
        return start if isinstance(start, np.datetime64) else float(start)
    if zero is None:  # Unix times that were read as numbers.
        day_on_clock = day * units.length_of(events.unit)
        first = float(np.min(np.asarray(events.origin)))
        return float(first - (first - _FIRST_MONDAY * day_on_clock) % (7 * day_on_clock))
    days = float(profile.edges[-1] - profile.edges[0]) / day
    if isinstance(zero, np.datetime64) and _DAYS_IN_A_YEAR[0] - 0.01 < days < _DAYS_IN_A_YEAR[1] + 0.01:
        offset = np.timedelta64(events.utc_offset or 0, "s")
        return (zero + np.timedelta64(6, "D") + offset).astype("M8[Y]").astype("M8[s]") - offset
    return zero


def phases_of(events: Events, origin: Origin) -> np.ndarray:
    """For each path, the time at its start of a profile that counts from `origin`."""
    if origin is None or events.origin is None:
        return np.zeros(len(events))
    if isinstance(origin, np.datetime64):
        if events.clock.day is None:
            raise HawkesError(
                f"The model's profile counts from {origin}, but the events have no dates. Read them as dates, or "
                "give the model an origin on their clock."
            )
        return np.broadcast_to(-events.clock.time_of(origin, "The model's origin", utc=True), len(events))
    starts = np.asarray(events.origin)
    if starts.dtype.kind == "M":  # A number stands for seconds from the midnight of 1970.
        starts = (starts - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.broadcast_to((starts - origin) / units.length_of(events.unit), len(events))


def factor_spans(model: Hawkes) -> list[str]:
    """When each of the profile's factors applies: by the clock if its period is a day or a week."""
    profile = model.profile
    assert isinstance(profile, Tabulated)
    edges = [f"{edge:.5g}" for edge in profile.edges]
    if isinstance(profile, Periodic) and isinstance(model.unit, str) and _starts_a_week(model.origin):
        minutes = np.round(np.asarray(profile.edges) * units.length_of(model.unit) / 60).astype(int)
        days, hours = minutes // 1440 % 7, [f"{m // 60 % 24:02}:{m % 60:02}" for m in minutes]
        if (period := (minutes[-1] - minutes[0]) * 60) == _DAY:
            edges = hours
        elif period == 7 * _DAY:
            edges = [f"{_WEEKDAYS[day]} {hour}" for day, hour in zip(days, hours, strict=True)]
    if profile.has_lines:
        return [f"at {edge}" for edge in edges]
    return [f"from {first} to {second}" for first, second in itertools.pairwise(edges)]


def _starts_a_week(origin: object) -> bool:
    """Whether it is midnight before a Monday in some zone."""
    if not isinstance(origin, np.datetime64):
        return False
    hours = (origin - np.datetime64("1970-01-05")) / np.timedelta64(1, "h")
    return bool(hours % 0.25 == 0 and (hours + 14) % 168 <= 26)
