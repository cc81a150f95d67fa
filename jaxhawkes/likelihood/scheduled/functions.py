"""The four public functions for a model with inhibition or a branching profile, with padded results."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Nested, Numbers
from jaxhawkes.errors import warn_caller
from jaxhawkes.likelihood.inputs import (
    Given,
    Observed,
    Types,
    Windows,
    checked_inputs,
    nan_unless,
    observe,
    rows_at,
    warn_if_outside,
)
from jaxhawkes.likelihood.scheduled.areas import (
    Along,
    Method,
    along,
    gaps_of,
    log_sum,
    method_for,
    own_rates,
    refined,
)
from jaxhawkes.likelihood.scheduled.schedule import Schedule, Stops, before, profile_stops, schedule_of
from jaxhawkes.model import Hawkes, check_model


class _Question(NamedTuple):
    model: Hawkes
    given: Given
    at: Numbers
    window: Windows
    edges: list[Stops]
    left: Array | None = None
    """The sums of a `State` at time 0."""


class _Answer(NamedTuple):
    swept: Along
    events: Observed
    schedule: Schedule
    asked: Array
    """The row of each time of `at`, and last that of time 0."""
    valid: Array


def intensity(model: Hawkes, times: Nested, types: Types, at: Nested, marks: Nested | None) -> Array:
    question, method = _question(model, times, types, marks, at, needs_areas=False)
    return _intensity(question, method._replace(cells=min(method.cells, 2)))


def compensator(model: Hawkes, times: Nested, types: Types, at: Nested, marks: Nested | None) -> Array:
    question, method = _question(model, times, types, marks, at)
    return refined(lambda method: _compensator(question, method), method)[0]


def log_likelihood(
    model: Hawkes, times: Nested, types: Types, horizon: Array, marks: Nested | None, left: Array | None
) -> Array:
    question, method = _question(model, times, types, marks, (), horizon)
    question = question._replace(left=left)
    warn_if_outside(times, horizon)
    (value, impossible), _ = refined(lambda method: _log_likelihood(question, method), method)
    if method.clips and is_concrete(impossible) and (k := int(impossible)) >= 0:
        warn_caller(
            f"The model's intensity is 0 at times[{k}] = {np.asarray(times)[k]:.10g}, so it cannot have these "
            "events, and their log-likelihood is -inf. Weaken or shorten the inhibition."
        )
    return value


def residuals(model: Hawkes, times: Nested, types: Types, marks: Nested | None) -> Array:
    question, method = _question(model, times, types, marks, None)
    warn_if_outside(times, np.inf)
    return refined(lambda method: _residuals(question, method), method)[0]


def _question(
    model: Hawkes,
    times: Nested,
    types: Types,
    marks: Nested | None,
    at: Nested | None,
    horizon: Array | None = None,
    needs_areas: bool = True,
) -> tuple[_Question, Method]:
    """The window holds time 0 and the horizon, or else all of `at`, or else all events."""
    check_model(model, "intensity")
    linear, given, queries, _ = checked_inputs(
        model._replace(inhibition=None), times, types, marks, () if at is None else at, any_origin=not needs_areas
    )
    model = linear._replace(inhibition=to_working_precision(model.inhibition)).without_labels()
    reached = horizon if horizon is not None else given.times if at is None else queries
    numpy = np if is_concrete(reached) else jnp
    reached = numpy.asarray(reached, queries.dtype).ravel()
    reached = numpy.append(numpy.where(numpy.isfinite(reached), reached, 0), numpy.zeros(1, queries.dtype))
    first, zero = reached.min(keepdims=True), numpy.zeros(1, queries.dtype)
    window = Windows(first if horizon is None and at is not None else zero, reached.max(keepdims=True), zero)
    if horizon is not None and not is_concrete(horizon):
        window = window._replace(ends=horizon[None])
    span = None
    if is_concrete(given.times, window):
        points = np.concatenate([given.times, window.begins, window.ends])
        span = float(np.ptp(points[np.isfinite(points)]))
    edges = profile_stops(model, window, len(given.times)) if needs_areas else []
    method = method_for(
        model, Stops(given.times, np.zeros(len(given.times), np.int32)), span, model.inhibition is not None
    )
    return _Question(model, given, queries, window, edges), method


def _answer(question: _Question, method: Method) -> _Answer:
    model, given, at, window, edges, left = question
    events, valid = observe(model, given)
    n, asked = len(events.times), jnp.concatenate([at, window.phases, window.ends])
    instants = [Stops(times, jnp.zeros(len(times), jnp.int32)) for times in (events.times, asked)]
    schedule = schedule_of(model, instants[0], events.types, [instants[1], *edges])
    return _Answer(
        along(model, events, schedule, window, method, left),
        events,
        schedule,
        schedule.places[n : n + len(at) + 1],
        valid & ~jnp.array([jnp.isnan(stops.times).any() for stops in edges], bool).any(),
    )


_compiled = cached_jit(static_argnums=1, compiler_options=for_the_engine)


@_compiled
@standard_promotion
def _intensity(question: _Question, method: Method) -> Array:
    answer = _answer(question, method)
    return rows_at(question.at, answer.valid, jnp.maximum(answer.swept.unclipped[answer.asked[:-1]], 0))


@_compiled
@standard_promotion
def _compensator(question: _Question, method: Method) -> tuple[Array, Array]:
    swept, _, _, asked, valid = _answer(question, method)
    totals = before(jnp.cumsum(swept.areas, 0))[asked]
    return rows_at(question.at, valid, totals[:-1] - totals[-1]), swept.error


@_compiled
@standard_promotion
def _log_likelihood(question: _Question, method: Method) -> tuple[tuple[Array, Array], Array]:
    """The value, and an event that met no intensity or -1."""
    (swept, events, schedule, _, valid), horizon = _answer(question, method), question.window.ends[0]
    rates, valid = (
        own_rates(swept, events, schedule, question.window),
        valid & (horizon >= 0) & (horizon < jnp.inf),
    )
    impossible = jnp.where(valid & (rates <= 0).any(), jnp.argmax(rates <= 0), -1)
    return (nan_unless(valid, log_sum(rates) - swept.areas.sum()), impossible), swept.error


@_compiled
@standard_promotion
def _residuals(question: _Question, method: Method) -> tuple[Array, Array]:
    swept, events, schedule, _, valid = _answer(question, method)
    gaps = gaps_of(swept.areas, events, schedule)[schedule.places[: len(events.times)], events.types]
    counted = (events.times >= 0) & (events.times < jnp.inf)
    return nan_unless(valid, jnp.where(counted, gaps, jnp.nan)), swept.error
