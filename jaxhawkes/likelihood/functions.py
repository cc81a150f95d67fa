"""The intensity on given events, its integral, and the likelihood and residuals that follow from them.

Events come in any order. Padding (time `+inf`) is ignored, events before 0 are history, and an event excites only
later times. A model with marks needs the keyword `marks`, with the mark of each event. Times that are known at
the call keep the digits that they are given with, even while JAX is in float32.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import as_duration, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.likelihood import loops, sums
from jaxhawkes.likelihood.blocks import anywhere_in_batch, ascending_order, varying_like
from jaxhawkes.likelihood.dispatch import by_loop
from jaxhawkes.likelihood.inhibited import functions as inhibited
from jaxhawkes.likelihood.inhibited.signed import signed_parts, signed_terms
from jaxhawkes.likelihood.inputs import (
    Given,
    Observed,
    Types,
    Windows,
    as_numbers,
    checked_inputs,
    nan_unless,
    observe,
    rows_at,
    warn_if_outside,
)
from jaxhawkes.likelihood.places import functions as placed
from jaxhawkes.likelihood.precision import in_needed_precision
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes, inhibits

T = TypeVar("T")
Listed = TypeVar("Listed", Given, Observed)

_MANY_FOR_EXPONENTIALS = 2**18
_MANY_FOR_OTHER_KERNELS = 2**15


def intensity(
    model: Hawkes,
    times: Nested,
    types: Types,
    at: Nested,
    *,
    marks: Nested | None = None,
    places: Nested | None = None,
) -> Array:
    """λ_j(t) = baseline[j] · profile_j(t) + branching_profile_j(t) · Σ branching[i, j] · κ_i(m) · f_ij(t - s).

    The sum is over the events (s, i, m) with s < t.
    The result is `[t, j]` for each t of `at`, which may be in any order; padding in `at` gets NaN. At an
    event's own time it is the intensity just before the event. With `places`, each row of `at` is (t, x, y), and
    the intensity is for each unit of area.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in intensity(model, [1.0], [0], at=[1.0, 1.5])[:, 0]]
    [1.0, 1.368]
    """

    def compute(model: Hawkes, types: Types, marks: Nested | None, places: Nested | None) -> Array:
        if places is not None:
            return placed.intensity(model, times, types, at, marks, places)
        if inhibits(model):
            return _shaped_like(at, inhibited.intensity(model, times, types, at, marks))
        return _shaped_like(at, _intensity(*checked_inputs(model, times, types, marks, at, any_origin=True)))

    times, at = as_numbers("times", times), as_numbers("at", at)
    asked = at[..., :1] if places is not None and at.ndim else at
    with jax.debug_nans(False):  # NaN is the answer for padding, here and below.
        return in_needed_precision(compute, (model, types, marks, places), times, asked, any_origin=True)


def compensator(model: Hawkes, times: Nested, types: Types, at: Nested, *, marks: Nested | None = None) -> Array:
    """Λ_j(t) = ∫_0^t λ_j(u) du, which is negative for t < 0.

    The result is `[t, j]` for each t of `at`, which may be in any order; padding in `at` gets NaN.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in compensator(model, [1.0], [0], at=[1.0, 20.0])[:, 0]]
    [1.0, 20.5]
    """

    def compute(model: Hawkes, types: Types, marks: Nested | None) -> Array:
        if _needs_schedule(model):
            return _shaped_like(at, inhibited.compensator(model, times, types, at, marks))
        return _shaped_like(at, _compensator(*checked_inputs(model, times, types, marks, at)))

    times, at = as_numbers("times", times), as_numbers("at", at)
    with jax.debug_nans(False):
        return in_needed_precision(compute, (model, types, marks), times, at)


def log_likelihood(
    model: Hawkes,
    times: Nested,
    types: Types,
    horizon: Nested,
    *,
    marks: Nested | None = None,
    places: Nested | None = None,
    state: Any = None,
) -> Array:
    """Σ log λ_j(t) - Σ_j Λ_j(horizon), the first sum over the events (t, j) in `[0, horizon]`.

    It is conditional on the events before 0 being the whole past. Events beyond the horizon do not count.
    With marks, it is the likelihood of the times and types given the marks. With `places`, it is that of the
    places too, over the whole plane. With a `State`, it is conditional on that, and times count from its time.

    >>> from jaxhawkes import Exponential
    >>> round(float(log_likelihood(Hawkes(1.0, 0.5, Exponential(2.0)), [1.0, 1.5], [0, 0], 20.0)), 3)
    -20.687
    """
    if state is not None and not hasattr(state, "sums"):
        raise HawkesError(f"state is {quote(state)}; it must be a State. Earlier events go among the times.")
    if state is not None:
        state.check_against(model)
        state, model = state.prepare_for(model)

    def compute(
        model: Hawkes,
        types: Types,
        horizon: Nested,
        marks: Nested | None,
        places: Nested | None,
        left: Array | None,
    ) -> Array:
        if places is not None:
            return placed.log_likelihood(model, times, types, horizon, marks, places)
        horizon, left = as_duration("horizon", horizon), to_working_precision(left)
        if _needs_schedule(model):
            return inhibited.log_likelihood(model, times, types, horizon, marks, left)
        model, given, _, covered = checked_inputs(model, times, types, marks, horizon=horizon)
        warn_if_outside(times, horizon)
        return _log_likelihood(model, given, horizon, covered, left)

    times, left = as_numbers("times", times), None if state is None else state.sums
    return in_needed_precision(compute, (model, types, horizon, marks, places, left), times, None)


def residuals(model: Hawkes, times: Nested, types: Types, *, marks: Nested | None = None) -> Array:
    """Λ_j(t) - Λ_j(p) for each event (t, j), where p is the previous event of type j, or 0 for the first.

    Under the model they are independent and Exp(1). Entry n belongs to `times[n]`; padding and history get NaN.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in residuals(model, [1.0, 1.5, jnp.inf], [0, 0, -1])]
    [1.0, 0.816, nan]
    """

    def compute(model: Hawkes, types: Types, marks: Nested | None) -> Array:
        if _needs_schedule(model):
            return _shaped_like(times, inhibited.residuals(model, times, types, marks))
        model, given, _, covered = checked_inputs(model, times, types, marks)
        warn_if_outside(times, np.inf)
        return _shaped_like(times, _residuals(model, given, covered))

    times = as_numbers("times", times)
    with jax.debug_nans(False):
        return in_needed_precision(compute, (model, types, marks), times, np.zeros(0, np.float32))


def _needs_schedule(model: Hawkes) -> bool:
    """Whether the compensator has to be added up stretch by stretch."""
    return inhibits(model) or getattr(model, "branching_profile", None) is not None


def _shaped_like(given: Nested, rows: Array) -> Array:
    """The rows that belong to the times `given`, without those of the padding that was added to them."""
    shape = np.asarray(given).shape if is_concrete(given) else jnp.asarray(given).shape
    if is_concrete(rows):  # On the device, each new length would compile.
        return jax.device_put(np.asarray(rows)[: math.prod(shape)].reshape(shape + rows.shape[1:]))
    return rows[: math.prod(shape)].reshape(shape + rows.shape[1:])


def by_size(*static_argnums: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`cached_jit`, for a `function(model, given, ...)`.

    With the engine's options these functions compile in half the time and run half as long again, so only a call
    on many events does without them.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        for_few = cached_jit(
            standard_promotion(function), static_argnums=static_argnums, compiler_options=for_the_engine
        )
        for_many = cached_jit(standard_promotion(function), static_argnums=static_argnums)

        def call(model: Hawkes, given: Given, *others: object) -> T:
            many = _MANY_FOR_EXPONENTIALS if is_exponential(model.kernel) else _MANY_FOR_OTHER_KERNELS
            return (for_few if len(given.times) < many else for_many)(model, given, *others)

        return call

    return decorate


@by_size(3)
def _intensity(model: Hawkes, given: Given, at: Array, covered: bool) -> Array:
    events, valid = observe(model, given)
    if not len(at):
        return jnp.zeros((0, model.n_types), at.dtype)
    queries = _finite(at)
    excitation = sums.excitation(model, _sorted(events), queries, covered) * model.branching_factors.rates(queries)
    return rows_at(at, valid, model.immigrants.rates(queries) + excitation)


@by_size(3)
def _compensator(model: Hawkes, given: Given, at: Array, covered: bool) -> Array:
    events, valid = observe(model, given)
    if not len(at):
        return jnp.zeros((0, model.n_types), at.dtype)
    ends = _finite(at)
    immigrants = model.immigrants.integral(jnp.arange(model.n_types), 0 * ends[:, None], ends[:, None])
    return rows_at(at, valid, immigrants + sums.integral_from_zero(model, _sorted(events), ends, covered))


@by_size(3)
def _log_likelihood(model: Hawkes, given: Given, horizon: Array, covered: bool, left: Array | None) -> Array:
    zero = jnp.zeros_like(horizon)[None]
    value, valid = window_likelihood(model, _sorted(given), Windows(zero, horizon[None], zero), covered, left)
    return nan_unless(valid & (horizon >= 0) & (horizon < jnp.inf), value)


def window_likelihood(
    model: Hawkes, given: Given, windows: Windows, covered: bool, left: Array | None = None
) -> tuple[Array, Array]:
    """The log-likelihood of ordered events in their paths' windows, and whether all is valid.

    `left` are the sums of a `State` at time 0, for a single window from there.
    """
    events, valid = observe(model, given)
    expected, backgrounds = model.immigrants.total(*windows).sum(), None
    if left is not None or not model.immigrants.is_constant:
        backgrounds = windows.rates_at(model, events._replace(times=(at := windows.clip(events)[0])))
    if left is not None:
        decays = jnp.broadcast_to(signed_terms(signed_parts(model)).decays, left.shape)
        backgrounds += (left[:, events.types] * jnp.exp(-decays[:, events.types] * at[:, None])).sum((0, 2))
        expected -= (left / decays * jnp.expm1(-decays * windows.ends[0])).sum()
    return sums.over_windows(model, given, events, backgrounds, windows, covered) - expected, valid


def path_residuals(model: Hawkes, given: Given, covered: bool) -> Array:
    """`residuals`, for arguments that have been checked."""
    events, valid = observe(model, given)
    order = ascending_order(events.times)
    events = jax.tree.map(lambda field: field[order], events)
    counted = (events.times >= 0) & (events.times < jnp.inf)
    ends = jnp.where(counted, events.times, 0)
    previous = _previous_of_same_type(jnp.where(counted, events.types, model.n_types), model.n_types)
    starts = jnp.where(previous >= 0, ends[previous], 0)
    excited = sums.integral_between_events(model, events, previous, starts, ends, covered)
    values = jnp.where(counted, model.immigrants.integral(events.types, starts, ends) + excited, jnp.nan)
    return nan_unless(valid, jnp.zeros_like(values).at[order].set(values, unique_indices=True))


_residuals = by_size(2)(path_residuals)


def _sorted(events: Listed) -> Listed:
    def sort() -> Listed:
        order = jnp.argsort(jax.lax.stop_gradient(events.times))
        return jax.tree.map(lambda field: field[order], events)

    events = varying_like(events, events)
    return jax.lax.cond(anywhere_in_batch((events.times[:-1] > events.times[1:]).any()), sort, lambda: events)


def _finite(at: Array) -> Array:
    """With padding replaced so that ascending times stay ascending."""
    return jnp.where(jnp.isfinite(at), at, at.max(initial=0, where=jnp.isfinite(at)))


def _previous_of_same_type(types: Array, n_types: int) -> Array:
    """For each event, the index of the last event of its type before it, or -1. Type `n_types` has none."""

    def by_sorting(types: Array) -> Array:
        order = jnp.argsort(types)
        same = jnp.diff(types[order], prepend=-1) == 0
        return jnp.zeros_like(order).at[order].set(jnp.where(same, jnp.roll(order, 1), -1), unique_indices=True)

    previous = by_loop(lambda types: loops.previous_of_same_type(types, n_types + 1), by_sorting, types, types)
    return jnp.where(types < n_types, previous, -1)
