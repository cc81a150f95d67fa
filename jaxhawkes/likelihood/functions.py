"""The intensity on given events, its integral, and the likelihood and residuals that follow from them.

Events come in any order. Padding (time `+inf`) is ignored, events before 0 are history, and an event excites only
later times. A model with marks needs the keyword `marks`, with the mark of each event.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_duration, is_concrete
from jaxhawkes.core.shapes import Nested, Numbers
from jaxhawkes.likelihood import sums
from jaxhawkes.likelihood.blocks import anywhere_in_batch, ascending_order, varying_like
from jaxhawkes.likelihood.compiling import by_size
from jaxhawkes.likelihood.inputs import (
    Given,
    Observed,
    Types,
    Windows,
    checked_inputs,
    nan_unless,
    observe,
    warn_if_outside,
)
from jaxhawkes.likelihood.places import functions as placed
from jaxhawkes.model import Hawkes, inhibits

Listed = TypeVar("Listed", Given, Observed)


def intensity(
    model: Hawkes,
    times: Nested,
    types: Types,
    at: Nested,
    *,
    marks: Nested | None = None,
    places: Nested | None = None,
) -> Array:
    """λ_j(t) = baseline[j] · profile_j(t) + Σ branching[i, j] · κ_i(m) · f_ij(t - s) over events (s, i, m), s < t.

    The result is `[t, j]` for each t of `at`, which may be in any order; padding in `at` gets NaN. At an
    event's own time it is the intensity just before the event. Unix times in NumPy arrays or lists are counted
    from the first of `at` before they are rounded to float32. With `places`, each row of `at` is (t, x, y), and
    the intensity is for each unit of area.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in intensity(model, [1.0], [0], at=[1.0, 1.5])[:, 0]]
    [1.0, 1.368]
    """
    if places is not None:
        return placed.intensity(model, times, types, at, marks, places)
    with jax.debug_nans(False):  # NaN is the answer for padding, here and below.
        if inhibits(model):
            from jaxhawkes.likelihood.inhibited import functions as inhibited

            return _shaped_like(at, inhibited.intensity(model, times, types, at, marks))
        return _shaped_like(at, _intensity(*checked_inputs(model, times, types, marks, at, any_origin=True)))


def compensator(model: Hawkes, times: Nested, types: Types, at: Nested, *, marks: Nested | None = None) -> Array:
    """Λ_j(t) = ∫_0^t λ_j(u) du, which is negative for t < 0.

    The result is `[t, j]` for each t of `at`, which may be in any order; padding in `at` gets NaN.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in compensator(model, [1.0], [0], at=[1.0, 20.0])[:, 0]]
    [1.0, 20.5]
    """
    with jax.debug_nans(False):
        if inhibits(model):
            from jaxhawkes.likelihood.inhibited import functions as inhibited

            return _shaped_like(at, inhibited.compensator(model, times, types, at, marks))
        return _shaped_like(at, _compensator(*checked_inputs(model, times, types, marks, at)))


def log_likelihood(
    model: Hawkes,
    times: Nested,
    types: Types,
    horizon: Nested,
    *,
    marks: Nested | None = None,
    places: Nested | None = None,
) -> Array:
    """Σ log λ_j(t) - Σ_j Λ_j(horizon), the first sum over the events (t, j) in `[0, horizon]`.

    It is conditional on the events before 0 being the whole past. Events beyond the horizon do not count.
    With marks, it is the likelihood of the times and types given the marks. With `places`, it is that of the
    places too, over the whole plane.

    >>> from jaxhawkes import Exponential
    >>> round(float(log_likelihood(Hawkes(1.0, 0.5, Exponential(2.0)), [1.0, 1.5], [0, 0], 20.0)), 3)
    -20.687
    """
    if places is not None:
        return placed.log_likelihood(model, times, types, horizon, marks, places)
    horizon = as_duration("horizon", horizon)
    if inhibits(model):
        from jaxhawkes.likelihood.inhibited import functions as inhibited

        return inhibited.log_likelihood(model, times, types, horizon, marks)
    model, given, _, covered = checked_inputs(model, times, types, marks, horizon=horizon)
    warn_if_outside(times, horizon)
    return _log_likelihood(model, given, horizon, covered)


def residuals(model: Hawkes, times: Nested, types: Types, *, marks: Nested | None = None) -> Array:
    """Λ_j(t) - Λ_j(p) for each event (t, j), where p is the previous event of type j, or 0 for the first.

    Under the model they are independent and Exp(1). Entry n belongs to `times[n]`; padding and history get NaN.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in residuals(model, [1.0, 1.5, jnp.inf], [0, 0, -1])]
    [1.0, 0.816, nan]
    """
    if inhibits(model):
        from jaxhawkes.likelihood.inhibited import functions as inhibited

        with jax.debug_nans(False):
            return _shaped_like(times, inhibited.residuals(model, times, types, marks))
    model, given, _, covered = checked_inputs(model, times, types, marks)
    warn_if_outside(times, np.inf)
    with jax.debug_nans(False):
        return _shaped_like(times, _residuals(model, given, covered))


def _shaped_like(given: Nested, rows: Array) -> Array:
    """The rows that belong to the times `given`, without those of the padding that was added to them."""
    shape = np.asarray(given).shape if is_concrete(given) else jnp.asarray(given).shape
    if is_concrete(rows):  # On the device, each new length would compile.
        return jax.device_put(np.asarray(rows)[: math.prod(shape)].reshape(shape + rows.shape[1:]))
    return rows[: math.prod(shape)].reshape(shape + rows.shape[1:])


@by_size(3)
def _intensity(model: Hawkes, given: Given, at: Array, covered: bool) -> Array:
    events, valid = observe(model, given)
    if not len(at):
        return jnp.zeros((0, model.n_types), at.dtype)
    queries, targets = _for_every_target(model, at)
    excitation = sums.excitation(model, _sorted(events), queries, targets, covered)
    return _rows(at, valid, background(model, targets, queries) + excitation, model.n_types)


@by_size(3)
def _compensator(model: Hawkes, given: Given, at: Array, covered: bool) -> Array:
    events, valid = observe(model, given)
    if not len(at):
        return jnp.zeros((0, model.n_types), at.dtype)
    ends, targets = _for_every_target(model, at)
    excited = sums.integral_from_zero(model, _sorted(events), ends, targets, covered)
    return _rows(
        at, valid, immigrants_between(model, targets, jnp.zeros_like(ends), ends) + excited, model.n_types
    )


@by_size(3)
def _log_likelihood(model: Hawkes, given: Given, horizon: Array, covered: bool) -> Array:
    zero = jnp.zeros_like(horizon)[None]
    value, valid = window_likelihood(model, _sorted(given), Windows(zero, horizon[None], zero), covered)
    return nan_unless(valid & (horizon >= 0) & (horizon < jnp.inf), value)


def window_likelihood(model: Hawkes, given: Given, windows: Windows, covered: bool) -> tuple[Array, Array]:
    """The log-likelihood of ordered events in their paths' windows, and whether all is valid."""

    def total(events: Observed, excitation: Array, children: Array) -> Array:
        begin, end, phase = windows.of(events.paths)
        counted = (events.times >= begin) & (events.times <= end)
        rates = background(model, events.types, jnp.where(counted, events.times, begin) + phase) + excitation
        return (jnp.log(jnp.where(counted, rates, 1)) - events.impacts * children).sum()

    value, valid = sums.over_window(total, model, given, windows, covered)
    return value - expected_immigrants(model, windows).sum(), valid


def expected_immigrants(model: Hawkes, windows: Windows) -> Array:
    """Of each type, in all the windows together."""
    if model.profile is None:
        return model.baseline * (windows.ends - windows.begins).sum()
    types, starts, ends = jnp.broadcast_arrays(
        jnp.arange(model.n_types)[:, None], windows.begins + windows.phases, windows.ends + windows.phases
    )
    return immigrants_between(model, types, starts, ends).sum(1)


def path_residuals(model: Hawkes, given: Given, covered: bool) -> Array:
    """`residuals`, for arguments that have been checked."""
    events, valid = observe(model, given)
    order = ascending_order(events.times)
    events = jax.tree.map(lambda field: field[order], events)
    counted = (events.times >= 0) & (events.times < jnp.inf)
    ends = jnp.where(counted, events.times, 0)
    previous = _previous_of_same_type(jnp.where(counted, events.types, -1), model.n_types)
    starts = jnp.where(previous >= 0, ends[previous], 0)
    excited = sums.integral_between_events(model, events, previous, starts, ends, covered)
    values = jnp.where(counted, immigrants_between(model, events.types, starts, ends) + excited, jnp.nan)
    return nan_unless(valid, jnp.zeros_like(values).at[order].set(values, unique_indices=True))


_residuals = by_size(2)(path_residuals)


def background(model: Hawkes, types: Numbers, times: Numbers) -> Array:
    """The rate of immigrants."""
    return model.baseline[types] * (
        1 if model.profile is None else model.profile.factors_at(jnp.asarray(types), jnp.asarray(times))
    )


def immigrants_between(model: Hawkes, types: Numbers, starts: Numbers, ends: Numbers) -> Array:
    """The integral of `background`."""
    if model.profile is not None:
        starts, ends = (model.profile.integrals_at(jnp.asarray(types), jnp.asarray(t)) for t in (starts, ends))
    return model.baseline[types] * (ends - starts)


def _sorted(events: Listed) -> Listed:
    def sort() -> Listed:
        order = jnp.argsort(jax.lax.stop_gradient(events.times))
        return jax.tree.map(lambda field: field[order], events)

    events = varying_like(events, events)
    return jax.lax.cond(anywhere_in_batch((events.times[:-1] > events.times[1:]).any()), sort, lambda: events)


def _for_every_target(model: Hawkes, at: Array) -> tuple[Array, Array]:
    """The times and targets of the queries `[t, j]`, flat and finite. Padding keeps ascending times ascending."""
    finite = jnp.where(jnp.isfinite(at), at, at.max(initial=0, where=jnp.isfinite(at))).ravel()
    return jnp.repeat(finite, model.n_types), jnp.tile(jnp.arange(model.n_types), at.size)


def _rows(at: Array, valid: Array, values: Array, n_types: int) -> Array:
    rows = jnp.where(jnp.isfinite(at)[..., None], values.reshape(*at.shape, n_types), jnp.nan)
    return nan_unless(valid, rows)


def _previous_of_same_type(types: Array, n_types: int) -> Array:
    """For each event, the index of the last event of its type before it, or -1. Type -1 has none."""

    def fill(own_type: Array, previous: Array) -> Array:
        own = types == own_type
        latest = jax.lax.cummax(jnp.where(own, jnp.arange(len(types)), -1))
        return jnp.where(own, jnp.append(-1, latest[:-1]), previous)

    return jax.lax.fori_loop(0, n_types, fill, varying_like(jnp.full(len(types), -1, int), types))
