"""Profiles on the calendar: those that `fit` knows by name, and the clock on which a profile is read."""

import itertools
import numbers
from typing import Any, TypeAlias

import numpy as np

from jaxhawkes.clock import Clock, units
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic, Piecewise, Profile
from jaxhawkes.profiles.shapes import Tabulated

Origin: TypeAlias = np.datetime64 | float | None

_PERIODS = {"day": (1, "hour"), "week": (7, "day")}
"""Their days, and their step unless one is given."""
_MOST_STEPS = 4096
"""A fit's errors take a matrix over all its parameters, which then holds 130 MB."""
_FIRST_MONDAY = 4
"""In days of Unix time."""
_DAYS_IN_A_YEAR = (365, 366)
_DAY = 86_400
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def named_profile(profile: Any, events: Events, begin: object = None, name: str = "profile") -> Profile | None:
    """The flat profile that the argument `name` of `fit` asks for. One that is given stays.

    It may be "day" or "week", with a step as in "day by 15 minutes"; a span; or the times or dates of change.
    """
    if profile is None or isinstance(profile, Profile):
        return profile
    if isinstance(profile, str) and profile.partition(" by ")[0] in _PERIODS:
        return _calendar_profile(name, profile, events)
    first, last = window_of(events, first_origin(events), begin)
    clock = Clock(first_origin(events), events.unit, events.clock.zone)
    if np.ndim(profile):
        changes = _listed_changes(name, profile, clock, first, last)
    else:
        changes = _even_changes(name, profile, clock, first, last)
    edges = np.concatenate([[first], changes, [last]])
    _check_steps(name, profile, np.diff(edges).min(), events)
    return Piecewise(edges, np.ones(len(edges) - 1), hold="both")


def _calendar_profile(name: str, words: str, events: Events) -> Periodic:
    if not (day := events.clock.day):
        raise HawkesError(
            f'{name} is "{words}", but the times of the events are plain numbers. Read them as dates, or give '
            "the period in their unit, as in Periodic(np.linspace(0, 24, 25), np.ones(24))."
        )
    word, _, step = words.partition(" by ")
    period, length = (
        day * _PERIODS[word][0],
        events.clock.span_of(step or _PERIODS[word][1], f"The step of {name}"),
    )
    if not (_is_whole(period / length) and 1 < round(period / length) <= _MOST_STEPS):
        raise HawkesError(
            f'{name} is "{words}"; its step must cut a {word} into 2 to {_MOST_STEPS:,} equal parts.'
        )
    if (observed := float(events.ends.sum())) < period:
        raise HawkesError(
            f'{name} is "{words}", but the events span only {observed / day:.3g} days. Leave it out.'
        )
    _check_steps(name, words, length, events)
    n_steps = round(period / length)
    return Periodic(np.linspace(0, period, n_steps + 1), np.ones(n_steps))


def _even_changes(name: str, span: object, clock: Clock, first: float, last: float) -> np.ndarray:
    """A remainder of less than half a span joins the last step, on which a forecast rests."""
    try:
        units.as_unit(span)
    except HawkesError:
        raise HawkesError(
            f'{name} is {quote(span)}; it must be "day", "week", a positive span such as "14 days", a list of '
            "times or dates of change, or a profile to start from."
        ) from None
    length = clock.span_of(span, name)
    if not 1.5 <= (n_steps := (last - first) / length) <= _MOST_STEPS:
        raise HawkesError(
            f"{name} is {quote(span)}, which cuts the events' window into {n_steps:.3g} steps; it must make 2 to "
            f"{_MOST_STEPS:,}. Give a {'shorter' if n_steps < 2 else 'longer'} span."
        )
    changes = first + length * np.arange(1, int(n_steps + 0.5))
    if clock.day and clock.seconds and _is_whole(length / clock.day):  # Days end at one time of the local clock.
        changes -= (clock.offset_at(changes) - clock.offset_at(first)) / clock.seconds
    return changes


def _listed_changes(name: str, listed: Any, clock: Clock, first: float, last: float) -> np.ndarray:
    """Those outside the window tell nothing, as when a backtest fits only the first events."""
    if np.ndim(listed) > 1 or len(listed) >= _MOST_STEPS:
        raise HawkesError(f"{name} has shape {np.shape(listed)}; it must list fewer than {_MOST_STEPS:,} changes.")
    changes = np.unique([clock.time_of(when, f"{name}[{k}]") for k, when in enumerate(listed)])
    inside = changes[(changes > first) & (changes < last)]
    if np.isnan(changes).any() or not len(inside):
        raise HawkesError(
            f"{name} is {quote(listed)}; it must list times or dates of change between {clock.in_words(first)} "
            f"and {clock.in_words(last)}, where the events lie."
        )
    return inside


def _check_steps(name: str, given: object, shortest: float, events: Events) -> None:
    if events.resolution is not None and events.resolution > shortest * (1 + 1e-9) + 1e-9 * events.horizon:
        raise HawkesError(
            f"{name} is {quote(given)}, but the times are rounded to "
            f"{units.length_in_words(events.resolution, events.unit)}, which hides its steps. Give longer ones."
        )


def _is_whole(ratio: float) -> bool:
    """Allowing for a period that was kept in float32."""
    return abs(ratio - round(ratio)) < 1e-6 * ratio


def holding_ends(profile: Profile | None, events: Events, origin: Origin, begin: object = None) -> Profile | None:
    """A `Piecewise` that is to be fitted, with its level held beyond each end of the events that it reaches."""
    if not isinstance(profile, Piecewise) or profile.hold is not None:
        return profile
    edges, (first, last) = np.asarray(profile.edges), window_of(events, origin, begin)
    slack = 1e-6 * (last - first)
    before, after = edges[0] <= first + slack < edges[-1], edges[0] < last - slack <= edges[-1]
    return profile._replace(hold="both" if before and after else "first" if before else "last" if after else None)


def window_of(events: Events, origin: Origin, begin: object) -> tuple[float, float]:
    """From the first time that counts to the last, on a clock that counts from `origin`."""
    phases = phases_of(events, origin)
    begins = 0.0 if begin is None else np.maximum(events.clock.time_of(begin), 0)
    return float((phases + begins).min()), float((phases + events.ends).max())


def clock_for(profile: Profile | None, events: Events, given: Clock | None = None, scale: float = 1.0) -> Clock:
    """The clock on which a profile is read, where a unit of the events is `scale` of the profile's.

    A model's `given` origin stays, with its zone. Otherwise a profile by the day or the week follows the events'
    local clock, if summer time moves that.
    """
    given, (seconds, zone) = given or Clock(), (events.clock.seconds, events.clock.zone)
    if given.origin is not None or profile is None:
        return given
    period = None if (own := profile.find_period()) is None else float(own) / scale
    origin = _default_origin(period, events)
    if not (period and seconds and isinstance(origin, np.datetime64) and isinstance(zone, str)):
        return Clock(origin, given.unit)
    days, unit = period * seconds / _DAY, given.unit if units.is_duration(given.unit) else events.unit
    by_the_clock = days > 1 / 23 and (_is_whole(7 / days) or _is_whole(days / 7))
    changes, _ = Clock(origin, "day", zone).offset_changes(
        0, window_of(events, origin, None)[1] / period * days + 366
    )
    return Clock(origin, unit, zone) if by_the_clock and len(changes) else Clock(origin, given.unit)


def first_origin(events: Events) -> Origin:
    start = None if events.origin is None else np.min(events.origin)
    return float(start) if isinstance(start, numbers.Real) else start


def _default_origin(period: float | None, events: Events) -> Origin:
    """Where a profile without an origin has its time 0. The period is in the events' unit.

    A period counts from a Monday at midnight, and a year from New Year. On a clock of plain numbers it counts from
    the events' start if one was chosen for all, and otherwise from 0. Other profiles count from that start.
    """
    start, day = first_origin(events), events.clock.day
    if period is None or start is None:
        return start
    if day is None:
        return start if events.has_chosen_start else 0.0
    yearly, zero = _DAYS_IN_A_YEAR[0] - 0.01 < period / day < _DAYS_IN_A_YEAR[1] + 0.01, events.clock.monday()
    if zero is None:  # Unix times that were read as numbers.
        day_on_clock = day * units.length_of(events.unit)
        today = int(np.float64(start) // day_on_clock)
        new_year = np.datetime64(today, "D").astype("M8[Y]").astype("M8[D]").astype(int)
        return float(day_on_clock * (new_year if yearly else today - (today - _FIRST_MONDAY) % 7))
    if isinstance(zero, np.datetime64) and yearly:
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


def factor_spans(model: Hawkes, profile: Tabulated) -> list[str]:
    """When each of the profile's factors applies: by the clock if its period is a day or a week, or by date."""
    edges = [f"{edge:.5g}" for edge in profile.edges]
    if isinstance(profile, Piecewise) and isinstance(model.origin, np.datetime64) and model.clock.day:
        edges = [model.clock.in_words(float(edge)).removesuffix("T00:00:00") for edge in profile.edges]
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
