"""A check in words: the verdict, what each failed test has found, and what to try. Times are the events'."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.clock import units
from jaxhawkes.core.text import plural, type_labels
from jaxhawkes.events import Events
from jaxhawkes.inference import verdicts
from jaxhawkes.inference.findings import Finding
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.kernels import Exponential, ExponentialMixture
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of

if TYPE_CHECKING:
    from jaxhawkes.inference.checking import Check

_HOW_FAR = {"close": "a little", "rough": "clearly", "poor": "widely"}
_MANY_TIES = 0.01
_MOST_SPANS_LISTED = 8
_OF_A_CAUSE = ("roots", "silence", "delay", "rhythm", "change", "refractory")
"""Such a miss also fails the tests that many causes fail, whose advice would then mislead."""


def beside_poisson(result: "Check", fit: Fit | None, counts: np.ndarray) -> Iterator[str]:
    n, model = int(counts.sum()), result.model
    if not n:
        return
    if result.log_likelihood == -np.inf:
        yield (
            "An event happened where the model's intensity is 0, so the log-likelihood is -inf. If it is the root "
            "of a cascade, give `begin=1e-9`."
        )
        return
    unit = "" if model.unit in (None, 1) else f" (unit of time: {units.in_words(model.unit)})"
    yield (
        f"Log-likelihood {result.log_likelihood:,.1f} for {plural(n, 'event')}{unit}: a gain of "
        f"{result.gain:.3f} for each over a Poisson process."
    )
    if fit is None or fit.n_events != n:
        return
    lead = 2 * (n * result.gain - fit.n_parameters + np.count_nonzero(counts))
    # These other parts can beat a Poisson process without clustering.
    plain = not model.varies and model.inhibition is None and model.space is None and not fit.noise
    if lead > 2:
        found = "The events cluster" if plain else "The model is worth its parameters"
        yield f"{found}: the AIC is {lead:,.1f} below that of a Poisson process."
    else:
        yield f"There is no sign of clustering: a Poisson process has an AIC of {fit.aic + lead:,.1f}."


def verdict_in_words(result: "Check") -> Iterator[str]:
    if result.verdict is None:
        what = "steps with events" if result._by_step else "events"
        yield f"The fit cannot be judged: a test of the residuals needs {verdicts.FEWEST_RESIDUALS} {what}."
        return
    serial = result.findings["correlation"]
    if far := result.findings.get("residuals"):
        law = f"distance {far.size:.3f} from Exp(1) ({far})"
    else:
        law = f"{(noise := result.findings['noise']).size:.2f} times the model's variance ({noise})"
    yield f"Residuals: {law}, correlation {serial.size:.3f} with the next ({serial})."
    if marks := result.findings.get("marks"):
        yield f"Marks: distance {marks.size:.3f} from the model's law ({marks})."
    if result.verdict == "good":
        yield "The fit is good: these tests cannot tell the events from the model's."
    else:
        yield f"The fit is {result.verdict}: the events differ {_HOW_FAR[result.verdict]} from the model's."
        yield from _advice(result.findings, result.model, result.events)


def _advice(findings: dict[str, Finding], model: Hawkes, events: Events) -> Iterator[str]:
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
            lag = units.length_in_words(float(f"{finding.lag:.2g}"), events.unit)
            return f"{_link(finding, model)} after about {lag}. Try `initial='gamma'` or `initial='histogram'`."
        case "rhythm":
            return _explain_rhythm(finding, model, events)
        case "change":
            times = ", ".join(f"{time:.6g}" for time in finding.times)
            rise = " The events may not tell a steady rise from an explosion." * (radius_of(model.branching) >= 1)
            weak = " Many links that are too weak to find look alike." * (model.n_types > verdicts.FEW_TYPES)
            way_out = f"Try `profile=[{times}]` or such a `branching_profile`."
            return f"There is a trend or a change. {way_out}{rise}{weak}"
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
        case "rates":
            worst, more = finding.pair and finding.pair[0], "more" if finding.size > 0 else "fewer"
            label = type_labels(model.names, model.n_types)[worst or 0]
            return f"Type {label} has {more} events than the model expects. Its baseline or its links are wrong."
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
    length = units.length_in_words(float(f"{period:.4g}"), events.unit)
    if model.branching_profile is not None and model.branching_profile.find_period() is None:
        way_out = "No profile can add it to a branching that changes, so trust only sums over whole periods"
        return f"The rate has a rhythm of {length}. {way_out}."
    return f"The rate has a rhythm of {length}. Try `profile={profile}`."
