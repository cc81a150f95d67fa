"""The start from observed events."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lookup, pick
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.pytrees import STATIC, as_real, evaluate_now, float_dtype, is_concrete, lenient
from jaxhawkes.core.status import Code, unless
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Window, in_lanes, shares_of
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.starts.base import PlanOptions, Start, StartPlan, immigrants_between
from jaxhawkes.starts.transient import expected_events

_PAIRS_AT_ONCE = 2**12
_SHARED_EVENTS, _SHARED_PAIRS = 2**15, 2**17
"""Up to these sizes, a history fits the tables of the program that all untraced calls share."""


class _HistoryTables(NamedTuple):
    ages: Array
    types: Array
    events: Array
    """Running shares of the children that each event may still have."""
    targets: Array
    """`[event, target]`: the same by type."""
    level: Array
    """Whether an event's children are proposed evenly over the window, at the density that they have at `now`."""
    marks: Array | None = None


class History(Start):
    """The future, given these events and no others up to `now`. Output times count from `now`.

    Given the past, the children that its events have yet to bear are a Poisson process, so this is exact. The
    events may be unsorted, tied or none, and a `Path`'s padding is ignored. The model may be unstable. `types` are
    numbers or the model's names. A model with marks needs the events' `marks`, and a profile is read on the clock
    of `times` and `now`.

    `now` is subtracted in the precision of the input, so Unix times in NumPy arrays or lists lose nothing when
    JAX is in float32. The field `times` holds the differences, padded to a length that seldom compiles again.

    >>> History([1.7e9 + 0.25], [0], now=1.7e9 + 1).times[:1].tolist()
    [-0.75]
    """

    times: Array
    types: Array
    marks: Array | None = None
    origin: Array | None = None
    """`now` as the sum of two numbers, which holds a Unix time in float32 too."""
    labels: tuple[str | None, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    """If the types were not given as numbers, what each of `types` stands for."""

    def __init__(self, times: Any, types: Any = None, now: Any = 0.0, *, marks: Any = None) -> None:
        times, now = _numbers("times", times), _numbers("now", now)
        labels = _labels(types)
        types = _numbers("types", as_types(types, times.size, None if types is None else labels))
        marks = None if marks is None else _numbers("marks", marks)
        _check_shapes(times, types, now, marks)
        if is_concrete(types):
            _check_types(types)
        if is_concrete(times, types, now):
            _check_times(times, types, now)

        def padded(values: Any, fill: float) -> Any:
            numpy: Any = np if is_concrete(values) else jnp
            return numpy.pad(
                values, (0, max(16, 1 << (len(values) - 1).bit_length()) - len(values)), constant_values=fill
            )

        with jax.ensure_compile_time_eval():
            types = jax.device_put(padded(types.astype(np.int32), -1))
        rounded = now.astype(float_dtype())
        self._set(
            times=as_real(
                "times",
                padded(times - now, np.inf) if is_concrete(times, now) else padded(_since(times, now), np.inf),
            ),
            types=types,
            marks=None if marks is None else as_real("marks", padded(marks, 0)),
            origin=as_real("now", [rounded, now - rounded]),
            labels=labels,
        )

    def __repr__(self) -> str:
        readable = all(isinstance(x, Array | np.ndarray) and x.ndim == 1 for x in (self.times, self.types))
        if not (readable and is_concrete(self)):
            return f"History(times={shown(self.times)}, types={shown(self.types)})"
        times = np.asarray(self.times)[np.asarray(self.types) >= 0]
        events = f"{len(times):,} {'marked ' * (self.marks is not None)}event{'s' * (len(times) != 1)}"
        span = f" from {abs(times.min()):g} to {abs(times.max()):g} before now" if len(times) else ""
        return f"History({events}{span})"

    def check_against(self, model: Hawkes) -> None:
        if model.marks is None and self.marks is not None:
            raise HawkesError(
                "the history has marks and the model has none; drop them, or give Hawkes(..., marks=)."
            )
        has_events = not is_concrete(self.types) or (np.asarray(self.types) >= 0).any()
        if model.marks is not None and self.marks is None and has_events:
            raise HawkesError(
                "the model has marks, which decide how many children each past event has yet to bear; "
                "pass them as History(times, types, now, marks=...)."
            )

    def diagnose(self, model: Hawkes) -> None:
        if not is_concrete(self.types):
            return
        types = np.asarray(self.types)
        if types.max() >= model.n_types:
            raise HawkesError(
                f"the history has an event of type {types.max()}; the model's types are 0 to {model.n_types - 1}."
            )
        if model.marks is not None and is_concrete(model.marks, self.marks):
            possible = evaluate_now(model.marks.are_in_range, np.maximum(types, 0), self.marks)
            for k in np.flatnonzero(~np.asarray(possible) & (types >= 0))[:1]:
                raise HawkesError(
                    f"marks[{k}] is {np.asarray(self.marks)[k]:g}, outside the range of the model's "
                    f"{type(model.marks).__name__}; drop such events, or widen the law's range."
                )

    def prepared_for(self, model: Hawkes) -> tuple["History", Hawkes]:
        types: Any = self.types
        marks: Any = self.marks
        numpy: Any = np if is_concrete(types) else jnp
        if self.labels is not None:
            numbers = [as_types(label, 1, model.names, model.n_types)[0] for label in self.labels]
            types = numpy.asarray([*numbers, -1], np.int32)[numpy.asarray(types)]
        if model.marks is not None and marks is None:
            marks = np.zeros(types.shape, float_dtype())
        if model.profile is not None and self.origin is not None:
            known = is_concrete(self.origin, model.profile)
            for part in [np.asarray(self.origin, np.float64).sum()] if known else self.origin:
                model = model._replace(profile=model.profile.shifted_to(part))
        if is_concrete(types) and np.asarray(types).max() >= model.n_types:
            self._replace(types=types).diagnose(model)
        return self._replace(types=types, marks=marks, origin=None, labels=None), model

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        # Oldest first, their small masses are not lost in the running sums.
        columns = (self.times, self.types.astype(jnp.int32), *(() if self.marks is None else (self.marks,)))
        times, types, *marks = lax.sort(columns, num_keys=len(columns))
        padding = (times == np.inf) & (types == -1)
        observed = (times <= 0) & (times > -np.inf) & (types >= 0) & (types < model.n_types)
        ages, types = jnp.where(observed, -times, 0), jnp.where(observed, types, 0)
        if model.marks is not None:
            observed &= model.marks.are_in_range(types, marks[0])
            weights = jnp.where(observed, model.marks.impacts_of(types, marks[0]), 0)
        else:
            weights = observed.astype(ages.dtype)

        children, level = _late_children(model, ages, types, horizon)
        children *= weights[:, None]
        by_event = children.sum(1)
        tables = _HistoryTables(ages, types, shares_of(by_event), shares_of(children), level, *marks)
        if options.shared:
            spare = max(_shared_events(model.n_types) - len(ages), 0)
            tables = jax.tree.map(
                lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), constant_values=1),
                tables._replace(marks=None),
            )
        immigrants = immigrants_between(model, jnp.zeros_like(horizon), horizon)
        events, loose = expected_events(model, horizon, immigrants, children.sum(0), options)
        code = unless((observed | padding).all(), Code.INVALID_START)
        return StartPlan(tables, by_event.sum(), code, events, by_event.sum(), loose)

    @staticmethod
    def blank_tables(n_types: int) -> _HistoryTables:
        n = _shared_events(n_types)
        real, pairs = np.zeros(n, float_dtype()), np.zeros((n, n_types), float_dtype())
        columns: Any = real, np.zeros(n, np.int32), real, pairs, np.zeros(n, bool)
        return _HistoryTables(*columns)

    @staticmethod
    def draw_seed(tables: _HistoryTables, window: Window, setting: Array | None, draws: Draws) -> Seed:
        """The children that the history's events bear after `now`."""
        choices = draws(Purpose.CHOICE)
        parent = pick(tables.events, (setting,), choices.uniform(0))
        target = pick(tables.targets, (setting, parent), choices.uniform(1))
        source, age, mark = in_lanes((tables.types, tables.ages, tables.marks), setting, parent)
        kernel, stream = in_lanes(window.kernel, setting, source, target), draws(Purpose.KERNEL)
        time, horizon = kernel.draw_late_delays(stream, age), lookup(window.closes, setting)
        exists = (time > 0) & (time <= horizon)
        if kernel.density_falls() is not None:
            level, even = lookup(tables.level, setting, parent), horizon * stream.uniform(0)
            kept = choices.exponential(2) > kernel.log_shape_at(age) - kernel.log_shape_at(age + even)
            time, exists = jnp.where(level, even, time), jnp.where(level, kept, exists)
        return Seed(time, target, exists, source, -age, climbs=jnp.asarray(False), parent_mark=mark)


def _shared_events(n_types: int) -> int:
    return max(min(_SHARED_EVENTS, _SHARED_PAIRS // n_types), 16)


def _late_children(model: Hawkes, ages: Array, types: Array, horizon: Array) -> tuple[Array, Array]:
    """`[event, target]`: a bound on the mean number of children in the window, at an impact of 1; and `level`.

    Under a heavy tail nearly all that an old event has yet to bear would lie beyond the window.
    """
    kernel, d = pair_kernel(model), model.n_types
    targets = d if any(x.shape[1] > 1 for x in jax.tree.leaves(kernel)) else 1
    log_area = None if kernel.density_falls() is None else jnp.broadcast_to(kernel.find_log_area(), (d, targets))

    def of_block(block: tuple[Array, Array]) -> tuple[Array, Array]:
        ages, types = block
        source, target = (index.ravel() for index in jnp.broadcast_arrays(types[:, None], jnp.arange(targets)))
        lanes, ages, used = in_lanes(kernel, source, target), jnp.repeat(ages, targets), model.branching[types] > 0
        share, level = lanes.share_later_than(ages).reshape(-1, targets), jnp.zeros(len(types), bool)
        if log_area is not None:
            height = lanes.log_shape_at(ages)
            gentle = lanes.density_falls() & (height - lanes.log_shape_at(ages + horizon) < 1)
            level = (gentle.reshape(-1, targets) | ~used).all(1)
            flat = horizon * jnp.exp(height.reshape(-1, targets) - log_area[types])
            share = jnp.where(level[:, None], flat, share)
        return jnp.where(used, model.branching[types] * share, 0), level

    # A kernel may integrate in every lane, which for all events at once would take gigabytes.
    size = np.gcd(len(ages), 1 << max(_PAIRS_AT_ONCE // d, 1).bit_length() - 1)
    if size == len(ages):
        return of_block((ages, types))
    children, level = lax.map(of_block, (ages.reshape(-1, size), types.reshape(-1, size)))
    return children.reshape(-1, d), level.ravel()


@lenient
def _since(times: Any, now: Any) -> Array:
    return jnp.asarray(times, float_dtype()) - now


def _labels(types: Any) -> tuple[Any, ...] | None:
    """The names among the types, which only a model can turn into numbers."""
    if types is None:
        return (None,)
    if not is_concrete(types) or getattr(getattr(types, "dtype", None), "kind", None) in tuple("biuf"):
        return None
    entries = np.asarray(types, object).ravel().tolist()
    texts = {
        x.decode(errors="replace") if isinstance(x, bytes) else x for x in entries if isinstance(x, str | bytes)
    }
    for entry in entries if texts else ():
        if isinstance(entry, int | float | np.number) and entry >= 0:
            raise HawkesError(
                f"types holds both names and the number {entry}; give all as names or all as numbers."
            )
    return tuple(sorted(map(str, texts))) or None


def _numbers(name: str, value: Any) -> Any:
    """A traced array as it is, and anything else in NumPy's float64."""
    if not is_concrete(value):
        return jnp.asarray(value)
    as_real(name, value)
    return np.asarray(value, np.float64)


def _check_shapes(times: Any, types: Any, now: Any, marks: Any) -> None:
    if times.ndim != 1 or types.shape != times.shape or now.ndim:
        batch = " For a batch of histories, use jax.vmap." if times.ndim > 1 or now.ndim else ""
        raise HawkesError(
            f"times, types and now have shapes {times.shape}, {types.shape} and {now.shape}; "
            f"a history needs (n,), (n,) and one number.{batch}"
        )
    if marks is not None and marks.shape != times.shape:
        raise HawkesError(
            f"marks has shape {marks.shape} and times has shape {times.shape}; each event needs one."
        )


def _check_types(types: np.ndarray) -> None:
    for k in np.flatnonzero(~((types >= -1) & (types < 2**31) & (types == np.floor(types))))[:1]:
        raise HawkesError(f"types[{k}] is {types[k]:g}; a type is a whole number from 0.")


def _check_times(times: np.ndarray, types: np.ndarray, now: np.ndarray) -> None:
    if not np.isfinite(now):
        raise HawkesError(f"now is {now}; it must be finite.")
    padding = (times == np.inf) & (types == -1)
    for k in np.flatnonzero(~padding & ~(np.isfinite(times) & (types >= 0)))[:1]:
        raise HawkesError(
            f"event {k} has time {times[k]} and type {types[k]:g}; an event needs a finite time and a type "
            "from 0, and padding is +inf with type -1."
        )
    for k in np.flatnonzero(~padding & (times > now))[:1]:
        raise HawkesError(
            f"times[{k}] is {times[k]}, after now = {now}; a history ends at now. "
            "Pass the end of the observation as now, or drop the later events."
        )
