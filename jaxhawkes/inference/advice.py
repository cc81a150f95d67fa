"""What a failed test has found, and what to try. Times are in the unit of the events."""

import math
from collections.abc import Iterator

import numpy as np

from jaxhawkes.clock.units import length_in_words
from jaxhawkes.core.text import plural, type_labels
from jaxhawkes.events import Events
from jaxhawkes.inference import verdicts
from jaxhawkes.inference.findings import Finding
from jaxhawkes.kernels import Exponential, ExponentialMixture
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of

_MANY_TIES = 0.01
_MOST_SPANS_LISTED = 8
_OF_A_CAUSE = ("roots", "silence", "delay", "rhythm", "change", "refractory")
"""Such a miss also fails the tests that many causes fail, whose advice would then mislead."""


def advice(findings: dict[str, Finding], model: Hawkes, events: Events) -> Iterator[str]:
    """A line for each test that failed, the most telling first."""
    misses = verdicts.misses_of(findings)
    columns = events.types, events.times, events.paths
    tied = (np.diff(np.array(columns)[:, np.lexsort(columns)]) == 0).all(0).sum() / max(len(events.times), 1)
    if tied > _MANY_TIES:
        yield (
            f"{tied:.0%} of the events share their time with another of their type, which no model allows. If the "
            "times are rounded, give their step as `resolution`."
        )
    is_explained = tied > _MANY_TIES or any(name in misses for name in _OF_A_CAUSE)
    for name in misses:
        is_general = name in ("memory", "residuals", "correlation")
        if not (is_general and is_explained):
            yield f'The test "{name}" fails ({findings[name]}). {_explain(name, findings[name], model, events)}'
        is_explained |= is_general


def _explain(name: str, finding: Finding, model: Hawkes, events: Events) -> str:
    other = "power_law" if isinstance(model.kernel, Exponential | ExponentialMixture) else "exponential_mixture"
    match name:
        case "roots":
            return "Most paths begin with an event. For roots of cascades, give `begin=1e-9`."
        case "silence":
            return _explain_silence(finding, events)
        case "delay":
            lag = length_in_words(float(f"{finding.lag:.2g}"), events.unit)
            return f"{_link(finding, model)} after about {lag}. Try `initial='gamma'` or `initial='histogram'`."
        case "rhythm":
            return _explain_rhythm(finding, model, events)
        case "change":
            times = ", ".join(f"{time:.6g}" for time in finding.times)
            rise = " The events may not tell a steady rise from an explosion." * (radius_of(model.branching) >= 1)
            return f"There is a trend or a change. Try `profile=[{times}]` or such a `branching_profile`.{rise}"
        case "refractory":
            return "There are too few short gaps, as after a refractory period. Try `inhibition=True`."
        case "tail":
            return "The largest marks have a heavier tail than their law, so chances of large marks are too low."
        case "marks":
            return (
                "The marks do not follow their law. If small events are missing from the data, raise `min_mark`."
            )
        case "noise":
            return "The counts have noise of their own, as from reporting, so errors and forecasts are too narrow."
        case "memory":
            return f"{_link(finding, model)} for longer than in the model. Try `initial='{other}'`."
    return f"The gaps between events differ from the model's. Try `initial='{other}'` or `initial='auto'`."


def _link(finding: Finding, model: Hawkes) -> str:
    if finding.pair is None or model.n_types == 1:
        return "Events are followed by more"
    source, target = (type_labels(model.names, model.n_types)[j] for j in finding.pair)
    return f"Events of type {source} are followed by more of type {target}"


def _explain_silence(finding: Finding, events: Events) -> str:
    if not (spans := finding.spans):
        return "A gap is too long for the model. If nothing was recorded then, give that span as `exclude`."
    longest = max(spans, key=lambda span: span[1] - span[0])
    dates = f", the longest from {events.clock.in_words(longest[0])}" if len(events) == 1 else ""
    listed = "[" + ", ".join(f"({start:.8g}, {end:.8g})" for start, end in spans) + "]"
    listed = listed if len(spans) <= _MOST_SPANS_LISTED else "check.findings['silence'].spans"
    return (
        f"The events fall silent in {plural(len(spans), 'span')}{dates}, as in an outage or at night. If nothing "
        f"could be recorded then, give `exclude={listed}`."
    )


def _explain_rhythm(finding: Finding, model: Hawkes, events: Events) -> str:
    period, day = finding.period or 0.0, events.clock.day or math.nan
    names = [name for name, days in (("day", 1), ("week", 7)) if math.isclose(period, days * day)]
    profile = repr(names[0]) if names else f"Periodic(np.linspace(0, {period:.7g}, 13), np.ones(12))"
    length = length_in_words(float(f"{period:.4g}"), events.unit)
    if model.branching_profile is not None and model.branching_profile.find_period() is None:
        way_out = "No profile can add it to a branching that changes, so trust only sums over whole periods"
        return f"The rate has a rhythm of {length}. {way_out}."
    return f"The rate has a rhythm of {length}. Try `profile={profile}`."
