"""Checks on given events and times. Values known now raise an error; traced ones turn the result into NaN."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.pytrees import (
    as_real,
    evaluate_now,
    float_dtype,
    is_concrete,
    standard_promotion,
    to_working_precision,
)
from jaxhawkes.core.shapes import Nested, Numbers
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.likelihood.places.pairs import Located
from jaxhawkes.likelihood.power_terms import is_known_covered
from jaxhawkes.likelihood.precision import near_origin
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.marks import Marks
from jaxhawkes.marks.base import can_excite
from jaxhawkes.model import Hawkes, check_model, is_valid

Column = TypeVar("Column", bound=Numbers)
Types: TypeAlias = "Nested | str | Sequence[str] | None"
"""Numbers or names; one stands for every event."""

_FEWEST_EVENTS = 256
_LONGEST_COARSE_PADDING = 4096
_FAR = 100


class Observed(NamedTuple):
    """Events that are safe to compute with. Padding has time `+inf`, type 0 and impact 0."""

    times: Array
    types: Array
    impacts: Array
    paths: Array | None = None
    """For a fit to several paths: the events are then in order of path first."""


class Given(NamedTuple):
    """A caller's events as flat arrays, with at least one entry."""

    times: Numbers
    types: Numbers
    marks: Numbers | None
    paths: Numbers | None = None
    impacts: Numbers | None = None
    """If these are known already, they stand in for the marks."""


class Windows(NamedTuple):
    """For each path: its events in `[begin, end]` count, and its time 0 is the profile's time `phase`."""

    begins: Numbers
    ends: Numbers
    phases: Numbers

    def of(self, paths: Numbers | None) -> "Windows":
        """The window of each event, or the only one."""
        return Windows(*(jnp.asarray(x).at[0 if paths is None else paths].get(mode="clip") for x in self))

    def rates_at(self, model: Hawkes, events: "Given | Observed | Located") -> Array:
        """The rate of immigrants of each event's type, at its time."""
        return model.immigrants.rate(events.types, self._on_the_clock(events))

    def gains_at(self, model: Hawkes, events: "Given | Observed | Located") -> Array:
        """The same for the branching profile."""
        return model.branching_factors.rate(events.types, self._on_the_clock(events))

    def holds(self, events: Observed) -> Array:
        begin, end, _ = self.of(events.paths)
        return (events.times >= begin) & (events.times <= end)

    def clip(self, events: Observed) -> tuple[Array, Array, Array]:
        """The times clipped to the window, each event's age at its start, and how much of it is still to come."""
        times, (begin, end, _) = events.times, self.of(events.paths)
        at = jnp.where(times < begin, begin, jnp.where(times > end, end, times))
        return at, jnp.where(times < begin, begin - times, 0), jnp.subtract(end, at)

    def score(self, events: Observed, backgrounds: Array, met: Array, children: Array) -> Array:
        """The log-likelihood less the immigrants' compensator. `children` are those at an impact of 1."""
        return (jnp.log(jnp.where(self.holds(events), backgrounds + met, 1)) - events.impacts * children).sum()

    def _on_the_clock(self, events: "Given | Observed | Located") -> Array:
        return jnp.where(events.times < jnp.inf, events.times, 0) + self.of(events.paths).phases


def checked_inputs(
    model: Hawkes,
    times: Nested,
    types: Types,
    marks: Nested | None,
    at: Nested = (),
    *,
    horizon: Nested = 0,
    any_origin: bool = False,
) -> tuple[Hawkes, Given, Numbers, bool]:
    """The arguments in the working precision, after every check that can be made now.

    Known arrays gain padding, so that a loop over paths of different lengths seldom compiles again. With
    `any_origin`, the caller depends only on differences of times, and they may all be shifted. The last result
    says whether power laws are known to have their sums of exponentials.
    """
    times, kinds = check_events(model, times, types)
    marks, at = checked_marks(model, times, kinds, marks), as_numbers("at", at)
    covered = False
    if is_concrete(times, kinds, at):
        times, at = np.asarray(times, np.float64), np.asarray(at, np.float64)
        if not is_failed_path(times):
            _check_times("at", at)
            _warn_if_far_ahead(times, at)
        if any_origin and float_dtype() == np.float32 and (origin := near_origin(times, at)):
            times, at = np.subtract(times, origin), np.subtract(at, origin)
            model = model.shifted_to(origin)
        covered = is_concrete(model.kernel, horizon) and _is_covered(
            model, times, np.append(at, np.asarray(horizon))
        )
        length = padded_length(len(times))
        times, at = padded(times, length, np.inf), padded(at.ravel(), padded_length(at.size, 1), np.inf)
        with np.errstate(invalid="ignore"):  # Only padding may still have a type that is no whole number.
            kinds = padded(np.asarray(kinds).astype(np.int32, copy=False), length, 0)
        marks = None if marks is None else padded(marks, length, 0)
        if marks is not None and is_concrete(marks):  # Padding may have NaN for a mark.
            marks = np.where(times < np.inf, marks, 0)
    else:
        kinds = kinds.astype(np.int32) if kinds.dtype.kind == "u" else kinds
        if not len(times):
            times, kinds, marks = np.full(1, np.inf), np.zeros(1), None if marks is None else np.zeros(1)
    given = Given(_working("times", times), kinds, None if marks is None else _working("marks", marks))
    return to_working_precision(model), given, _working("at", at).ravel(), covered


def check_events(model: Hawkes, times: Nested, types: Types) -> tuple[Numbers, Numbers]:
    """The times, and the types as numbers."""
    check_model(model)
    times = as_numbers("times", times)
    types = as_numbers("types", as_types(types, times.size, model.names, model.n_types))
    if times.ndim != 1 or times.shape != types.shape:
        raise HawkesError(
            f"times has shape {times.shape} and types has shape {types.shape}; both must be (n,), one entry for "
            f"each event.{' For a batch of paths, use jax.vmap.' if times.ndim == 2 else ''}"
        )
    if is_concrete(times) and not is_failed_path(known := np.asarray(times, np.float64)):
        _check_times("times", known)
        if is_concrete(types):
            _check_types(np.asarray(types), known, model.n_types)
    return times, types


def checked_marks(model: Hawkes, times: Numbers, types: Numbers, marks: Nested | None) -> Numbers | None:
    """The marks of events that have passed `check_events`."""
    law = model.marks
    if law is None:
        if marks is not None:
            raise HawkesError("marks is given, but the model has none; leave it out, or give Hawkes(..., marks=).")
        return None
    if marks is None:
        raise HawkesError(f"The model has {type(law).__name__} marks; give the mark of each event as marks=.")
    marks = as_numbers("marks", marks)
    if marks.shape != times.shape:
        raise HawkesError(f"marks has shape {marks.shape}; it must be {times.shape}, one entry for each event.")
    if is_concrete(times, types, marks, law):
        present, length = np.isfinite(times), padded_length(len(times))
        own = padded(np.where(present, types, 0).astype(np.int32), length, 0)
        values = _working("marks", padded(np.asarray(marks, np.float64), length, 0))
        possible = np.asarray(evaluate_now(_have_impact, to_working_precision(law), own, values))[: len(times)]
        demand = f"the model's {type(law).__name__} has no impact for that mark. Mend it, or leave the event out."
        _refuse("marks", np.asarray(marks), present & ~possible, demand)
    return marks


def has_impact(law: Marks, types: Array, marks: Array) -> Array:
    """A mark beyond the law's range serves as long as the formula of its impact does."""
    return can_excite(marks, law.impacts_of(types, marks))


_have_impact = cached_jit(standard_promotion(has_impact), compiler_options=for_the_engine)


def warn_if_outside(times: Nested, end: Nested) -> None:
    """Warn if there are events and none lies in `[0, end]`, which is how times on another clock show."""
    if not is_concrete(times, end):
        return
    times, end = np.asarray(times), float(np.asarray(end))
    if times.size and 0 <= times[len(times) // 2] < end:
        return
    if not ((times >= 0) & (times <= end) & (times < np.inf)).any() and (times := times[times < np.inf]).size:
        warn_caller(
            f"No event lies in the window [0, {end:g}]: the times run from {times.min():.10g} to "
            f"{times.max():.10g}. If they are on another clock, subtract the start of the observation from them."
        )


def _warn_if_far_ahead(times: np.ndarray, at: np.ndarray) -> None:
    """Times before the first event are a fair question, but not if all events lie together far beyond them."""
    last = at.max(initial=0, where=at < np.inf)
    if (
        last > 0
        and _FAR * last
        < (first := times.min(initial=np.inf))
        < times.max(initial=0, where=times < np.inf)
        < 2 * first
    ):
        warn_if_outside(times, last)


def is_failed_path(times: np.ndarray) -> bool:
    """Whether these are the times of a `Path` that is not `ok`, as opposed to data with a missing value."""
    return bool(times.size and np.isnan(times.flat[0]) and np.isnan(times).all())


def observe(model: Hawkes, given: Given) -> tuple[Observed, Array]:
    """The events made safe, and whether they and the model are valid."""
    times, types, marks, paths, known = given
    present = jnp.isfinite(times) & _is_type(types, model.n_types)
    types = jnp.where(present, types, 0).astype(jnp.int32)
    impacts = present.astype(times.dtype)
    if known is not None:
        impacts = jnp.where(present, known, 0)
    elif model.marks is not None and marks is not None:
        present &= has_impact(*jax.lax.stop_gradient((model.marks, types, jnp.asarray(marks))))
        # Padding borrows a real event, as a mark without an impact would put a NaN into the gradient.
        spare = jnp.argmax(present)
        own, marks = jnp.where(present, types, types[spare]), jnp.where(present, marks, marks[spare])
        law = jax.tree.map(lambda x: jnp.where(present.any(), x, jax.lax.stop_gradient(x)), model.marks)
        impacts = jnp.where(present, law.impacts_of(own, marks), 0)
    valid = (present | (times == jnp.inf)).all() & is_valid(model)
    return Observed(
        jnp.where(present, times, jnp.inf), types, impacts, None if paths is None else jnp.asarray(paths)
    ), valid


def nan_unless(valid: Array, value: Array) -> Array:
    """A product, because a selection would leave a plausible gradient of 0."""
    return value * jnp.where(valid, 1, jnp.nan)


def rows_at(at: Numbers, valid: Array, values: Array) -> Array:
    """`values[query, type]`, with NaN for the padding of `at`."""
    return nan_unless(valid, jnp.where(jnp.isfinite(at)[:, None], values, jnp.nan))


def _is_type(types: Numbers, n_types: int) -> Numbers:
    in_range = (types >= 0) & (types < n_types)
    return in_range & (types == types.round()) if types.dtype.kind == "f" else in_range


def as_numbers(name: str, values: Nested) -> Numbers:
    """An array of real numbers. Known ones keep their precision and, if they are large, are not copied."""
    if isinstance(values, Array | np.ndarray) and values.dtype.kind in "iuf":
        return values
    checked = as_real(name, values)
    return np.asarray(values, np.float64) if is_concrete(checked) else checked


def _working(name: str, values: Numbers) -> Numbers:
    if not isinstance(values, np.ndarray):
        return as_real(name, values)
    with np.errstate(over="ignore"):
        return values.astype(float_dtype(), copy=False)


def _is_covered(model: Hawkes, times: np.ndarray, at: np.ndarray) -> bool:
    if is_exponential(model.kernel):
        return True
    points = np.concatenate([[0], times[times < np.inf], at[at < np.inf]])
    return is_known_covered(model.kernel, np.ptp(points))


def _check_times(name: str, times: np.ndarray) -> None:
    if not times.min(initial=0) > -np.inf:
        _refuse(name, times, ~(times > -np.inf), "it must be a finite number, or +inf for padding.")


def _check_types(types: np.ndarray, times: np.ndarray, n_types: int) -> None:
    demand = f"types count from 0, so it must be a whole number below {n_types}. Padding needs the time +inf."
    if types.dtype.kind == "f" or types.min(initial=0) < 0 or types.max(initial=0) >= n_types:
        _refuse("types", types, ~_is_type(types, n_types) & (times < np.inf), demand)


def _refuse(name: str, values: np.ndarray, bad: Numbers, demand: str) -> None:
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise HawkesError(f"{name}{place} is {values[index]:g}; {demand}")


def padded_length(n: int, least: int = _FEWEST_EVENTS) -> int:
    """A power of two or, where that would waste much work, one of four lengths in each octave."""
    power = max(least, 1 << max(int(n) - 1, 0).bit_length())
    step = power if power <= _LONGEST_COARSE_PADDING else power // 8
    return max(step, n + -n % step)


def padded(values: Column, length: int, fill: float) -> Column:
    numpy: ModuleType = np if is_concrete(values) else jnp
    return numpy.concatenate([values, np.full(length - len(values), fill, values.dtype)])
