"""The intensity on given events, its integral, and the likelihood and residuals that follow from them.

Events come in any order. Padding (time `+inf`) is ignored, events before 0 are history, and an event excites only
later times. A model with marks needs the keyword `marks`, with the mark of each event. Times that are known at
the call keep the digits that they are given with, even while JAX is in float32.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_duration, is_concrete, to_working_precision
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.likelihood import programs
from jaxhawkes.likelihood.inputs import (
    Types,
    as_numbers,
    checked_inputs,
    warn_if_outside,
)
from jaxhawkes.likelihood.known import known_events
from jaxhawkes.likelihood.places import functions as placed
from jaxhawkes.likelihood.precision import in_needed_precision
from jaxhawkes.likelihood.scheduled import functions as scheduled
from jaxhawkes.model import Hawkes, inhibits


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
            return _shaped_like(at, scheduled.intensity(model, times, types, at, marks))
        return _shaped_like(
            at, programs.intensity(*checked_inputs(model, times, types, marks, at, any_origin=True))
        )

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
            return _shaped_like(at, scheduled.compensator(model, times, types, at, marks))
        return _shaped_like(at, programs.compensator(*checked_inputs(model, times, types, marks, at)))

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
        if left is None and (known := known_events(model, times, types, marks, horizon)):
            return known.log_likelihood()
        if _needs_schedule(model):
            return scheduled.log_likelihood(model, times, types, horizon, marks, left)
        model, given, _, covered = checked_inputs(model, times, types, marks, horizon=horizon)
        warn_if_outside(times, horizon)
        return programs.log_likelihood(model, given, horizon, covered, left)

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
        if known := known_events(model, times, types, marks, np.inf):
            return known.residuals()
        if _needs_schedule(model):
            return _shaped_like(times, scheduled.residuals(model, times, types, marks))
        model, given, _, covered = checked_inputs(model, times, types, marks)
        warn_if_outside(times, np.inf)
        return _shaped_like(times, programs.residuals(model, given, covered))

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
