"""Checks on given events and times. Values known now raise an error; traced ones turn the result into NaN."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_real, float_dtype, is_concrete, to_working_precision
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, check_model, is_valid

_FEWEST_EVENTS = 256
_LONGEST_COARSE_PADDING = 4096
_FEWEST_STEPS_IN_A_GAP = 4
_TOLERATED_SHARE = 0.01


class Observed(NamedTuple):
    """Events that are safe to compute with. Padding has time `+inf` and type 0, and there is always some."""

    times: Array
    types: Array


def checked_inputs(
    model: Hawkes, times: Any, types: Any, at: Any = (), *, any_origin: bool = False
) -> tuple[Hawkes, Array, Array, Array]:
    """The arguments as flat arrays of the working precision, after every check that can be made now.

    Known arrays gain padding, so that a loop over paths of different lengths seldom compiles again. With
    `any_origin`, the caller depends only on differences of times, and they may all be shifted.
    """
    check_events(model, times, types)
    as_real("at", at)
    if is_concrete(times, types, at):
        times, types, at = (np.asarray(values, np.float64) for values in (times, types, at))
        if not is_failed_path(times):
            _check_times("at", at)
        if float_dtype() == np.float32:
            times, at = _from_near_origin(times, at) if any_origin else (times, at)
            _warn_if_unresolved(times, at)
        times, types, at = _padded(times, _FEWEST_EVENTS), _padded(types, _FEWEST_EVENTS), _padded(at.ravel(), 1)
    elif is_concrete(times) and float_dtype() == np.float32:
        _warn_if_unresolved(np.asarray(times, np.float64), np.zeros(0))
    return to_working_precision(model), as_real("times", times), as_real("types", types), as_real("at", at).ravel()


def check_events(model: Hawkes, times: Any, types: Any) -> None:
    check_model(model)
    shapes = as_real("times", times).shape, as_real("types", types).shape
    if len(shapes[0]) != 1 or shapes[0] != shapes[1]:
        raise HawkesError(
            f"times has shape {shapes[0]} and types has shape {shapes[1]}; both must be (n,), "
            "one entry for each event. For a batch of paths, use jax.vmap."
        )
    if is_concrete(times) and not is_failed_path(times := np.asarray(times, np.float64)):
        _check_times("times", times)
        if is_concrete(types):
            _check_types(np.asarray(types, np.float64), times, model.n_types)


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


def _check_times(name: str, times: np.ndarray) -> None:
    _refuse(name, times, ~(times > -np.inf), "it must be a finite number, or +inf for padding.")


def _check_types(types: np.ndarray, times: np.ndarray, n_types: int) -> None:
    demand = f"types count from 0, so it must be a whole number below {n_types}. Padding needs the time +inf."
    _refuse("types", types, ~_is_type(types, n_types) & (times < np.inf), demand)


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, demand: str) -> None:
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise HawkesError(f"{name}{place} is {values[index]:g}; {demand}")


def _padded(values: np.ndarray, least: int) -> np.ndarray:
    """Padded to a power of two or, where that would waste much work, to one of four lengths in each octave."""
    power = max(least, 1 << max(len(values) - 1, 0).bit_length())
    step = power if power <= _LONGEST_COARSE_PADDING else power // 8
    return np.pad(values, (0, -len(values) % step if len(values) else step), constant_values=np.inf)


def _is_rounded(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32) != values


def _from_near_origin(times: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both counted from the first of `at`, which saves Unix times from float32. Exact ones are left exact."""
    origin = at.min(initial=np.inf)
    if 0 < origin < np.inf and (_is_rounded(times).any() or _is_rounded(at).any()):
        return times - origin, at - origin
    return times, at


def _warn_if_unresolved(times: np.ndarray, at: np.ndarray) -> None:
    """Warn if gaps are as short as float32's steps. That also shows in times that were rounded before the call."""
    points = np.concatenate([times, at[_is_rounded(at)]])
    # History is left out: its rounding is small beside its age, which is all that it acts through.
    points = np.unique(points[(points >= 0) & (points < np.inf)])
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.spacing(points[1:].astype(np.float32))
    unresolved = ~(np.diff(points) >= _FEWEST_STEPS_IN_A_GAP * steps)
    if unresolved.sum() > _TOLERATED_SHARE * len(unresolved):
        warnings.warn(
            f"float32 rounds times near {points[-1]:g} to steps of {steps[-1]:.2g}, too coarse for "
            f"{unresolved.mean():.0%} of the gaps between these times. Call "
            'jax.config.update("jax_enable_x64", True) first, or count time from a nearer origin.',
            stacklevel=4,
        )
