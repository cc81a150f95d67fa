"""Checks on given events and times. Values known now raise an error; traced ones turn the result into NaN."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, check_model, is_valid
from jaxhawkes.pytrees import as_real, float_dtype, is_concrete, to_working_precision

_TOLERATED_DISTORTION = 0.01
"""Rounding may move this share of the gaps between times by more than this share of their length."""


class Observed(NamedTuple):
    """Events that are safe to compute with. Padding has time `+inf` and type 0, and there is always some."""

    times: Array
    types: Array


def checked_inputs(model: Hawkes, times: Any, types: Any, at: Any = ()) -> tuple[Hawkes, Array, Array, Array]:
    """The arguments as arrays of the working precision, after every check that can be made now."""
    check_model(model)
    real_times, real_types, real_at = as_real("times", times), as_real("types", types), as_real("at", at)
    if real_times.ndim != 1 or real_types.shape != real_times.shape:
        raise HawkesError(
            f"times has shape {real_times.shape} and types has shape {real_types.shape}; both must be (n,), "
            "one entry for each event. For a batch of paths, use jax.vmap."
        )
    if is_concrete(times) and not is_failed_path(known := np.asarray(times, np.float64)):
        _refuse("times", known, ~(known > -np.inf), "it must be a finite number, or +inf for padding.")
        if is_concrete(types):
            _check_types(np.asarray(types), known, model.n_types)
        asked = np.asarray(at if is_concrete(at) else (), np.float64)
        _refuse("at", asked, ~(asked > -np.inf), "it must be a finite number, or +inf for padding.")
        _warn_if_unresolved(known, asked.ravel())
    return to_working_precision(model), real_times, real_types, real_at


def check_horizon(horizon: Any) -> None:
    value = as_real("horizon", horizon)
    if value.ndim:
        raise HawkesError(f"horizon has shape {value.shape}; it must be one number. For several, use jax.vmap.")
    if is_concrete(value) and not 0 <= np.asarray(value) < np.inf:
        raise HawkesError(f"horizon is {horizon}; it must be finite in {value.dtype} and not negative.")


def is_failed_path(times: np.ndarray) -> bool:
    """Whether these are the times of a `Path` that is not `ok`, as opposed to data with a missing value."""
    return bool(times.size and np.isnan(times).all())


def observe(model: Hawkes, times: Array, types: Array) -> tuple[Observed, Array]:
    """The events made safe, with one entry of padding added, and whether they and the model are valid."""
    present = jnp.isfinite(times) & _is_type(types, model.n_types)
    valid = (present | (times == jnp.inf)).all() & is_valid(model)
    times, types = jnp.where(present, times, jnp.inf), jnp.where(present, types, 0).astype(jnp.int32)
    return Observed(jnp.append(times, jnp.inf), jnp.append(types, 0)), valid


def nan_unless(valid: Array, value: Array) -> Array:
    """A product, because a selection would leave a plausible gradient of 0."""
    return value * jnp.where(valid, 1, jnp.nan)


def _is_type(types: Any, n_types: int) -> Any:
    return (types >= 0) & (types < n_types) & (types == types.round())


def _check_types(types: np.ndarray, times: np.ndarray, n_types: int) -> None:
    types = types.astype(np.float64)
    demand = f"types count from 0, so it must be a whole number below {n_types}. Padding needs the time +inf."
    _refuse("types", types, ~_is_type(types, n_types) & (times < np.inf), demand)


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, demand: str) -> None:
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise HawkesError(f"{name}{place} is {values[index]:g}; {demand}")


def _warn_if_unresolved(times: np.ndarray, at: np.ndarray) -> None:
    """Warn if rounding to float32 ties events, or distorts the gaps that the results depend on."""
    if float_dtype() == np.float64:
        return
    times, points = times[times < np.inf], np.concatenate([times, at])
    points = points[points < np.inf]
    with np.errstate(over="ignore", invalid="ignore"):
        if (points.astype(np.float32) == points).all():
            return
        times, points = np.unique(times), np.unique(points)
        tied = np.diff(times.astype(np.float32)) == 0
        stretch = np.diff(points.astype(np.float32)) / np.diff(points)
        distorted = ~(abs(stretch - 1) <= _TOLERATED_DISTORTION)
        largest = abs(points).max()
        step = np.spacing(np.float32(largest))
    if tied.any() or distorted.sum() > _TOLERATED_DISTORTION * distorted.size:
        warnings.warn(
            f"float32 rounds times near {largest:g} to steps of {step:g}, too coarse for the gaps between these "
            'times. Call jax.config.update("jax_enable_x64", True) first, or count time from a nearer origin.',
            stacklevel=4,
        )
