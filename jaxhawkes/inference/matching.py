"""Events brought onto a model's types, unit of time, clock, projection and range of marks."""

import contextlib
import dataclasses
import os
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxhawkes.clock import Clock, instants, units
from jaxhawkes.core.covariance import Covariance
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.core.text import listing
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference.correction.steps import Steps, grid_matters, grid_step, jittered_in, steps_of
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.inference.fitting.completeness import known_range
from jaxhawkes.inference.fitting.seasons import clock_for, phases_of
from jaxhawkes.io.model_files import file_without_error, read_model_file
from jaxhawkes.io.model_schema import ModelFile
from jaxhawkes.likelihood.data import check_is_events, checked_data
from jaxhawkes.marks import GutenbergRichter, ParetoMarks
from jaxhawkes.marks.base import SLACK
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.moments.progeny import geometric_sum_on_host
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.places import on_map_of

_SUSPICIOUS_RATIO = 20
_LOG_OF_NO_CHANCE = 69
"""A chance of 1e-30. With a b-value of 2, a magnitude 12 above the least still has one of 1e-24."""


FitOrModel: TypeAlias = Fit | Hawkes | ModelFile | str | os.PathLike[str]


class Matched(NamedTuple):
    model: Hawkes
    """Its `origin` is 0, on the clock of `events`."""
    covariance: Covariance | None
    events: Events
    """With the model's types, unit and projection, and each at a uniform time in its step if they were rounded.

    Their `origin` is the profile's time at each path's start.
    """
    given: Events
    rows: np.ndarray
    """Where each of the events stands among the `given`."""
    scale: float
    """How many of the model's units make one of the given events'."""
    steps: Steps | None
    spans: list[tuple[int, float, float]]
    """The path, start and end of each span that the fit excluded, on the times of the `given`."""
    noise: float
    """The fit's noise in the reporting of counts, or 0."""

    @property
    def unit(self) -> float | str | None:
        """That of the given events, as a word if the model has one for it."""
        named = isinstance(self.model.unit, str) and not isinstance(self.given.unit, str) and self.scale == 1
        return self.model.unit if named else self.given.unit

    def on_given_clock(self) -> Events:
        """The matched events, with the unit, the windows and the origin that they were given with."""
        clock = ("horizon", "ends", "origin", "unit", "utc_offset", "zone")
        fields = {name: getattr(self.given, name) for name in clock}
        return dataclasses.replace(self.events, times=self.events.times / self.scale, **fields)

    def span(self, horizon: object) -> float:
        """A positive length in the unit of the given events, from a number or from words."""
        if isinstance(horizon, str | np.timedelta64) or hasattr(horizon, "total_seconds"):
            if units.is_duration(self.model.unit) and not isinstance(self.given.unit, str):
                unit = units.as_unit(f"{self.scale * units.length_of(self.model.unit)!r} second")
                return self._replace(given=dataclasses.replace(self.given, unit=unit)).span(horizon)
        elif not is_concrete(horizon):
            raise HawkesError("horizon is traced; forecasts run on the host, so call them outside jit and vmap.")
        length = float(self.given.clock.span_of(horizon))
        if not 0 < length < np.inf:
            raise HawkesError(
                f"horizon is {quote(horizon)}; it must be positive and finite, such as 7 or '7 days'."
            )
        return length

    def begins(self, begin: object) -> np.ndarray:
        """Each path's `begin` in the unit of the given events, and on the edge of a step."""
        times = times_within(self.given, begin)
        return times if self.steps is None else self.steps.first_from(times * self.scale) / self.scale


def match(fit_or_model: FitOrModel, events: Events, *, with_error: bool = False) -> Matched:
    if isinstance(fit_or_model, str | os.PathLike):
        fit_or_model = read_model_file(fit_or_model)
    model = _model_of(fit_or_model)
    covariance = covariance_of(fit_or_model) if with_error else None
    check_is_events(events)
    events.require_ok()
    if not len(events):
        raise HawkesError(
            "events has no path. For a window in which nothing happened, give as_events `start` and `end`."
        )
    events = events if model.space is None else on_map_of(model.space, events)
    events = _without_codes(model, events)
    scale, types = _scale(model, events), _types(events, model)
    # A fit that has raised its least mark has said so.
    said = (
        isinstance(fit_or_model, Fit) and bool(fit_or_model.remedies) and _is_on_clock(fit_or_model.clock, events)
    )
    kept = _within_range(model, events, types, quiet=said)
    if model.origin is None:
        model = model.with_clock(clock_for(model.profile or model.branching_profile, events, model.clock, scale))
    phases = phases_of(events, model.origin) * scale if model.varies else np.zeros(1)
    matched = dataclasses.replace(
        rescale(events, scale, None),
        types=types,
        n_types=model.n_types,
        names=model.names,
        marks=None if model.marks is None else _marks(events),
        parents=None,
        places=None if model.space is None else events.places,
        centre=None if model.space is None else events.centre,
        extra=None,
        origin=phases if np.ptp(phases) else float(phases[0]),
    )
    matched, rows = matched if kept.all() else matched.where(kept), np.flatnonzero(kept)
    if (steps := _steps(fit_or_model, model, matched)) is not None:
        matched, order = jittered_in(steps, matched)
        events, rows = (
            dataclasses.replace(events, horizon=matched.horizon / scale, ends=matched.ends / scale),
            rows[order],
        )
    elif events.resolution == 0:
        events, matched = (dataclasses.replace(exact, resolution=None) for exact in (events, matched))
    warn_caller(_unit_warning(model, matched))
    return Matched(
        model._replace(origin=0.0, zone=None),
        covariance,
        matched,
        events,
        rows,
        scale,
        steps,
        excluded_spans(fit_or_model, events),
        getattr(fit_or_model, "noise", 0.0),
    )


def excluded_spans(source: FitOrModel, events: Events) -> list[tuple[int, float, float]]:
    """The path, start and end of each span that a fit excluded, as far as it lies among these events."""
    if isinstance(source, Fit) and source.clock is not None:
        if not _is_on_clock(source.clock, events):
            return excluded_spans(file_without_error(source), events)
        spans = [(int(path), edges) for path, *edges in source.exclude.tolist() if path < len(events)]
    else:
        spans = [
            (path, [_time_at(events, path, edge) for edge in edges])
            for path, *edges in getattr(source, "spans", ())
            if path < len(events)
        ]
    within = [(path, *np.clip(edges, 0, events.ends[path]).tolist()) for path, edges in spans]
    return [(path, start, end) for path, start, end in within if start < end]


def _is_on_clock(clock: Clock | None, events: Events) -> bool:
    if clock is None or clock.unit != events.unit:
        return False
    return np.array_equal(np.asarray(clock.origin), np.asarray(events.origin))


def _time_at(events: Events, path: int, date: float | np.datetime64) -> float:
    """A span often begins at an event, which the rounding of a stored date must not move to its other side."""
    clock, times = events.clock.of_path(path), events[path].times
    time = clock.time_at(date)
    slack = 2e-9 / (clock.seconds or np.inf) + 1e-15 * abs(time)
    slack += 0 if isinstance(date, np.datetime64) else 2 * np.spacing(abs(date)) / units.length_of(clock.unit)
    near = times[np.searchsorted(times, time - slack) :][:1]
    return float(near[0]) if len(near) and near[0] <= time + slack else time


def times_within(events: Events, begin: object) -> np.ndarray:
    """For each path. A date may precede the start of some, or follow their end."""
    times = np.broadcast_to(np.asarray(events.clock.time_of(begin), np.float64), len(events))
    if not (np.isfinite(times).all() and times.max() >= 0 and (times < events.ends).any()):
        first, last = (events.clock.in_words(t) for t in (0.0, float(events.ends[-1])))
        raise HawkesError(
            f"begin is {quote(begin)}; it must lie before the end of the events' window, which runs from "
            f"{first} to {last}. A number counts from the window's start, which is {events.horizon:.7g} "
            "before its end."
        )
    return np.clip(times, 0, events.ends)


def rescale(events: Events, factor: float, unit: float | str | None) -> Events:
    """The events in another unit, of which `factor` make one of their own. Their times become float64."""
    ends = events.ends * factor
    # A time that was a float32 may have been rounded past its end.
    times = np.minimum(events.times.astype(np.float64) * factor, ends[events.paths])
    resolution = events.resolution and events.resolution * factor
    return dataclasses.replace(
        events, times=times, horizon=events.horizon * factor, ends=ends, resolution=resolution, unit=unit
    )


def _steps(source: FitOrModel, model: Hawkes, events: Events) -> Steps | None:
    """Those of the events, or of the fit, or else of a grid that is coarse enough to matter to a given model."""
    if events.resolution is not None:
        return steps_of(events) if events.resolution else None
    with contextlib.suppress(HawkesError):  # These events may be finer than those of the fit.
        if step := getattr(source, "resolution", None):
            return steps_of(events, step)
    if isinstance(source, Fit) or grid_step(events.times, events.paths) is None:
        return None
    with contextlib.suppress(HawkesError):  # The window may hold too few steps.
        if step := grid_matters(checked_data(events, to_fit=False), model):
            return steps_of(events, step)
    return None


def _model_of(fit_or_model: FitOrModel) -> Hawkes:
    model = getattr(fit_or_model, "model", fit_or_model)
    if not isinstance(model, Hawkes):
        raise HawkesError(
            f"fit_or_model is {quote(fit_or_model)}; it must be a Fit, a Hawkes or the name of a model file."
        )
    if not is_concrete(model):
        raise HawkesError("The model is traced; this runs on the host, so call it outside jit, vmap and grad.")
    check_model(model)
    return model


def covariance_of(source: FitOrModel) -> Covariance | None:
    covariance = source.compact_covariance if isinstance(source, Fit) else getattr(source, "covariance", None)
    return covariance if covariance is not None and len(covariance.entries) else None


def _scale(model: Hawkes, events: Events) -> float:
    """A side that names no unit is taken to have the other's."""
    ours, theirs = model.unit, events.unit
    if ours is None or theirs is None or ours == theirs:
        return 1.0
    if isinstance(ours, str) and not isinstance(theirs, str):
        origins = np.ravel(0.0 if events.origin is None else events.origin)
        per_second = instants.unix_scale(origins) if units.is_duration(ours) else None
        return 1.0 if per_second is None else theirs / per_second / units.length_of(ours)
    if (units.is_duration(ours) and units.is_duration(theirs)) or not (
        isinstance(ours, str) or isinstance(theirs, str)
    ):
        return units.length_of(theirs) / units.length_of(ours)
    if ours == 1:
        return 1.0
    raise HawkesError(
        f"The model's unit of time is {quote(ours)} and that of the events is {quote(theirs)}, and nothing says "
        'how they compare. Give the model its unit as a duration, such as unit="30 days".'
    )


def _types(events: Events, model: Hawkes) -> np.ndarray:
    """The model's number for each event's type: by name, or else by number."""
    if model.n_types > 1 and len(events.times) and not (events.types_given or events.names):
        raise HawkesError(
            f"The model has {model.n_types} types, and the events have none. Name their column with `type`."
        )
    labels = events.names or tuple(map(str, range(events.n_types)))
    seen = np.unique(events.types)
    numbers = tuple(map(str, range(model.n_types)))
    names = model.names or numbers
    sampled = events.origin is None and events.names is None
    for known in (numbers, names) if sampled else (names, numbers):
        place = {name: j for j, name in enumerate(known)}
        if all(labels[j] in place for j in seen):
            return np.array([place.get(label, 0) for label in labels], np.int32)[events.types]
    if model.names is None and events.n_types == model.n_types == 1:
        return np.zeros(len(events.types), np.int32)
    stranger = next(labels[j] for j in seen if labels[j] not in names)
    listed = listing(list(map(quote, names)))
    way_out = (
        "To pool the types, read them with `type=False`." if model.n_types == 1 else "Check the column of `type`."
    )
    raise HawkesError(f"There are events of type {quote(stranger)}, and the model's types are {listed}. {way_out}")


def _marks(events: Events) -> np.ndarray:
    if events.marks is None and len(events.times):
        raise HawkesError("The model has marks, and the events have none. Name their column with `mark`.")
    return np.zeros(0) if events.marks is None else events.marks.astype(np.float64)


def _without_codes(model: Hawkes, events: Events) -> Events:
    """A magnitude such as 99.9 stands for a missing one, as in a fit. It would have countless children."""
    if not isinstance(law := model.marks, GutenbergRichter) or (marks := events.marks) is None:
        return events
    lower, beta = np.asarray(law.lower), np.asarray(law.beta)
    low, high = known_range(marks) or (-np.inf, np.inf)
    codes = (marks < low) | (marks > high) | (beta.min() * (marks - lower.max()) > _LOG_OF_NO_CHANCE)
    if not codes.any() or codes.mean() > 0.5:  # Most cannot be codes, so they are another kind of mark.
        return events
    warn_caller(
        f"No magnitude lies near {listing([f'{code:g}' for code in np.unique(marks[codes])], 3)}, so such a mark "
        "is taken for a missing one, and given the median."
    )
    return dataclasses.replace(
        events, marks=np.where(codes, np.quantile(marks[~codes], 0.5, method="lower"), marks)
    )


def _within_range(model: Hawkes, events: Events, types: np.ndarray, quiet: bool) -> np.ndarray:
    """A model knows nothing of events below its least mark. A record above its greatest matters most of all."""
    if not isinstance(model.marks, GutenbergRichter | ParetoMarks):
        return np.ones(len(types), bool)
    lower = np.broadcast_to(np.asarray(model.marks.lower, np.float64), model.n_types)[types]
    kept = ~(_marks(events) < lower - SLACK * abs(lower))
    if not (kept.all() or quiet):
        warn_caller(
            f"{(~kept).sum():,} of {len(kept):,} events are left out, as their marks are below the model's least, "
            f"{lower[~kept].min():.6g}."
        )
    return kept


def _unit_warning(model: Hawkes, events: Events) -> str | None:
    n = len(events.times)
    if n < _SUSPICIOUS_RATIO or model.branching_profile is not None or radius_of(model.branching) >= 1 - 1e-6:
        return None
    immigrants = (
        np.fmin(np.asarray(model.immigrants.mean(), np.float64), model.immigrants.bound()) * events.ends.sum()
    )
    expected = geometric_sum_on_host(np.asarray(model.branching).T, immigrants).sum()
    too_few = n * _SUSPICIOUS_RATIO < expected and model.inhibition is None
    if too_few or (n > _SUSPICIOUS_RATIO * expected and not _are_cascades(model, events, immigrants.sum())):
        return (
            f"There are {n:,} events where the model expects {expected:.3g} in the long run. Check that both have "
            "the same unit of time."
        )
    return None


def _are_cascades(model: Hawkes, events: Events, immigrants: float) -> bool:
    """Whether the paths grow from their first events, with time to do so and next to no baseline."""
    born = np.asarray(model.branching) * np.asarray(model.kernel.cdf(np.float64(events.horizon)))
    return immigrants < len(events) and born.sum(1)[events.types].sum() > (len(events.times) - len(events)) / 4
