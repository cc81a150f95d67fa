"""The intensity on given events, its integral, and the likelihood and residuals that follow from them.

Events come in any order. Padding (time `+inf`) is ignored, events before 0 are history, and an event excites only
later times. Sums of exponentials take linear time; any other kernel sets every event against every time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.core.pytrees import as_duration, as_real
from jaxhawkes.diagnostics import pairwise, recursive
from jaxhawkes.diagnostics.blocks import ascending_order, varying_like
from jaxhawkes.diagnostics.inputs import Observed, checked_inputs, nan_unless, observe
from jaxhawkes.diagnostics.terms import exponential_terms, is_exponential
from jaxhawkes.model import Hawkes


def intensity(model: Hawkes, times: Any, types: Any, at: Any) -> Array:
    """λ_j(t) = baseline[j] + Σ branching[i, j] · f_ij(t - s), summed over the events (s, i) with s < t.

    The result is `[t, j]` for each t of `at`, which may be in any order; padding in `at` gets NaN. At an
    event's own time it is the intensity just before the event. Unix times in NumPy arrays or lists are counted
    from the first of `at` before they are rounded to float32.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in intensity(model, [1.0], [0], at=[1.0, 1.5])[:, 0]]
    [1.0, 1.368]
    """
    return _shaped_like(at, _intensity(*checked_inputs(model, times, types, at, any_origin=True)))


def compensator(model: Hawkes, times: Any, types: Any, at: Any) -> Array:
    """Λ_j(t) = ∫_0^t λ_j(u) du, which is negative for t < 0.

    The result is `[t, j]` for each t of `at`, which may be in any order; padding in `at` gets NaN.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in compensator(model, [1.0], [0], at=[1.0, 20.0])[:, 0]]
    [1.0, 20.5]
    """
    return _shaped_like(at, _compensator(*checked_inputs(model, times, types, at)))


def log_likelihood(model: Hawkes, times: Any, types: Any, horizon: Any) -> Array:
    """Σ log λ_j(t) - Σ_j Λ_j(horizon), the first sum over the events (t, j) in `[0, horizon]`.

    It is conditional on the events before 0 being the whole past. Events beyond the horizon do not count.

    >>> from jaxhawkes import Exponential
    >>> round(float(log_likelihood(Hawkes(1.0, 0.5, Exponential(2.0)), [1.0, 1.5], [0, 0], 20.0)), 3)
    -20.687
    """
    horizon = as_duration("horizon", horizon)
    model, times, types, _ = checked_inputs(model, times, types)
    return _log_likelihood(model, times, types, horizon)


def residuals(model: Hawkes, times: Any, types: Any) -> Array:
    """Λ_j(t) - Λ_j(p) for each event (t, j), where p is the previous event of type j, or 0 for the first.

    Under the model they are independent and Exp(1). Entry n belongs to `times[n]`; padding and history get NaN.

    >>> from jaxhawkes import Exponential
    >>> model = Hawkes(1.0, 0.5, Exponential(2.0))
    >>> [round(float(x), 3) for x in residuals(model, [1.0, 1.5, jnp.inf], [0, 0, -1])]
    [1.0, 0.816, nan]
    """
    model, padded_times, types, _ = checked_inputs(model, times, types)
    return _shaped_like(times, _residuals(model, padded_times, types))


def _shaped_like(given: Any, rows: Array) -> Array:
    """The rows that belong to the times `given`, without those of the padding that was added to them."""
    times = as_real("times", given)
    return jax.lax.slice_in_dim(rows, 0, times.size).reshape(times.shape + rows.shape[1:])


@jax.jit
def _intensity(model: Hawkes, times: Array, types: Array, at: Array) -> Array:
    events, valid = observe(model, times, types)
    queries, targets = _for_every_target(model, at)
    excitation = _excitation(model, _sorted(events)[0], queries, targets)
    return _rows(at, valid, model.baseline[targets] + excitation, model.n_types)


@jax.jit
def _compensator(model: Hawkes, times: Array, types: Array, at: Array) -> Array:
    events, valid = observe(model, times, types)
    events, _ = _sorted(events)
    ends, targets = _for_every_target(model, at)
    if is_exponential(model.kernel):
        excited = recursive.integral_from_zero(exponential_terms(model), events, ends[:: model.n_types]).ravel()
    else:
        excited = pairwise.integral(model, events, jnp.zeros_like(ends), ends, targets)
    return _rows(at, valid, model.baseline[targets] * ends + excited, model.n_types)


@jax.jit
def _log_likelihood(model: Hawkes, times: Array, types: Array, horizon: Array) -> Array:
    events, valid = observe(model, times, types)
    events, _ = _sorted(events)
    counted = (events.times >= 0) & (events.times <= horizon)
    # Clipping keeps the queries finite and ascending.
    queries = jnp.where(counted, events.times, jnp.where(events.times < 0, 0, horizon))
    rates = model.baseline[events.types] + _excitation(model, events, queries, events.types)
    # With only d queries, the pairwise sum is linear for every kernel.
    ends, targets = _for_every_target(model, horizon)
    expected = model.baseline * horizon + pairwise.integral(model, events, jnp.zeros_like(ends), ends, targets)
    value = jnp.log(jnp.where(counted, rates, 1)).sum() - expected.sum()
    return nan_unless(valid & (horizon >= 0) & (horizon < jnp.inf), value)


@jax.jit
def _residuals(model: Hawkes, times: Array, types: Array) -> Array:
    events, valid = observe(model, times, types)
    events, order = _sorted(events)
    counted = (events.times >= 0) & (events.times < jnp.inf)
    ends = jnp.where(counted, events.times, 0)
    previous = _previous_of_same_type(jnp.where(counted, events.types, -1), model.n_types)
    starts = jnp.where(previous >= 0, ends[previous], 0)
    if is_exponential(model.kernel):
        excited = recursive.integral_between_events(exponential_terms(model), events, previous, starts, ends)
    else:
        excited = pairwise.integral(model, events, starts, ends, events.types)
    values = jnp.where(counted, model.baseline[events.types] * (ends - starts) + excited, jnp.nan)
    return nan_unless(valid, jnp.zeros_like(values).at[order].set(values, unique_indices=True)[:-1])


def _excitation(model: Hawkes, events: Observed, at: Array, targets: Array) -> Array:
    if is_exponential(model.kernel):
        return recursive.excitation(exponential_terms(model), events, at, targets)
    return pairwise.excitation(model, events, at, targets)


def _sorted(events: Observed) -> tuple[Observed, Array]:
    order = ascending_order(events.times)
    return Observed(events.times[order], events.types[order]), order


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
