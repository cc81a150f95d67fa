"""The start from observed events."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import quick_to_compile
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.pytrees import STATIC, as_real, evaluate_now, float_dtype, is_concrete, standard_promotion
from jaxhawkes.core.shapes import Nested, Numbers
from jaxhawkes.core.status import Code, unless
from jaxhawkes.core.text import plural
from jaxhawkes.engine.tables import Payload, payload_widths
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.marks import Marks
from jaxhawkes.marks.base import can_excite
from jaxhawkes.model import Hawkes
from jaxhawkes.starts import late_children
from jaxhawkes.starts import observed as given
from jaxhawkes.starts.base import PlanOptions, Start, StartPlan, shift_model
from jaxhawkes.starts.transient import Earlier, expected_events

_MANY_OUTSIDE = 0.05
"""A record is one event. With this share of marks beyond their law's range, the events are not the model's."""


class History(Start):
    """The future, given these events and no others up to `now`. Output times count from `now`.

    Given the past, the children that its events have yet to bear are a Poisson process, so this is exact. The
    events may be unsorted, tied or none, and a `Path`'s padding is ignored. The model may be unstable. `types` are
    numbers or the model's names. A model with marks needs the events' `marks`, which may lie beyond their law's
    range, and one with a space needs their `places`. A profile is read on the clock of `times` and `now`.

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
    places: Array | None = None

    def __init__(
        self,
        times: Nested,
        types: object = None,
        now: Nested = 0.0,
        *,
        marks: Nested | None = None,
        places: Nested | None = None,
    ) -> None:
        times, now = given.as_numbers("times", times), given.as_numbers("now", now)
        labels = given.names_among(types)
        names = None if types is None or labels is None else [x for x in labels if x is not None]
        types = given.as_numbers("types", as_types(types, times.size, names))
        marks = None if marks is None else given.as_numbers("marks", marks)
        places = None if places is None else given.as_numbers("places", places)
        places = places.reshape(0, 2) if places is not None and not (places.size or times.size) else places
        given.check_shapes(times, types, now, marks, places)
        if isinstance(types, np.ndarray):
            given.check_types(types)
            if isinstance(times, np.ndarray) and isinstance(now, np.ndarray):
                given.check_times(times, types, now)
            if isinstance(places, np.ndarray):
                given.check_places(places, types)

        with jax.ensure_compile_time_eval():
            types = jax.device_put(given.pad_events(types.astype(np.int32), -1))
        rounded = now.astype(float_dtype())
        self._set(
            times=as_real(
                "times", given.pad_events(times - now if is_concrete(times, now) else _since(times, now), np.inf)
            ),
            types=types,
            marks=None if marks is None else as_real("marks", given.pad_events(marks, 0)),
            places=None if places is None else as_real("places", given.pad_events(places, 0)),
            origin=as_real("now", [rounded, now - rounded]),
            labels=labels,
        )

    def __repr__(self) -> str:
        readable = all(isinstance(x, Array | np.ndarray) and x.ndim == 1 for x in (self.times, self.types))
        if not (readable and is_concrete(self)):
            return f"History(times={quote(self.times)}, types={quote(self.types)})"
        times = np.asarray(self.times)[np.asarray(self.types) >= 0]
        events = plural(len(times), "event" if self.marks is None else "marked event")
        span = f" from {abs(times.min()):g} to {abs(times.max()):g} before now" if len(times) else ""
        return f"History({events}{span})"

    @property
    def earliest(self) -> float:
        return 0.0

    def check_against(self, model: Hawkes) -> None:
        if model.marks is None and self.marks is not None:
            raise HawkesError(
                "the history has marks and the model has none; drop them, or give Hawkes(..., marks=)."
            )
        widths = payload_widths(model)
        if self.places is not None and "places" not in widths:
            raise HawkesError(
                "the history has places and the model has none; drop them, or give Hawkes(..., space=)."
            )
        has_events = not is_concrete(self.types) or (np.asarray(self.types) >= 0).any()
        for name in widths if has_events else ():
            if getattr(self, name, None) is None:
                decided = (
                    "how many children each past event has yet to bear"
                    if name == "marks"
                    else "those of each past event's children"
                )
                raise HawkesError(
                    f"the model has {name}, which decide {decided}; "
                    f"pass them as History(times, types, now, {name}=...)."
                )
        if model.marks is not None and is_concrete(model.marks, self.types, self.marks) and has_events:
            self._warn_of_marks(model.marks, model)

    def _warn_of_marks(self, law: Marks, model: Hawkes) -> None:
        types = np.asarray(self._numbered_types(model))
        inside = np.asarray(evaluate_now(_are_in_range, law, np.clip(types, 0, model.n_types - 1), self.marks))
        if (outside := int((~inside & (types >= 0)).sum())) > max(_MANY_OUTSIDE * (types >= 0).sum(), 2):
            warn_caller(
                f"{outside:,} of the history's {(types >= 0).sum():,} marks lie outside the range of the model's "
                f"{type(law).__name__}. They excite all the same; "
                "drop those that the model does not count as events."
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
            impacts = np.asarray(evaluate_now(model.marks.impacts_of, np.maximum(types, 0), self.marks))
            for k in np.flatnonzero(~can_excite(np.asarray(self.marks), impacts) & (types >= 0))[:1]:
                raise HawkesError(
                    f"marks[{k}] is {np.asarray(self.marks)[k]:g}, outside the range in which the model's "
                    f"{type(model.marks).__name__} gives an impact; drop such events, or widen the law's range."
                )

    def _numbered_types(self, model: Hawkes) -> Numbers:
        if self.labels is None:
            return self.types
        numbers = as_types(None if self.labels == (None,) else list(self.labels), 1, model.names, model.n_types)
        types = np.asarray(self.types) if is_concrete(self.types) else self.types
        return numpy_of(types).asarray([*numbers, -1], np.int32)[types]

    def prepare_for(self, model: Hawkes) -> tuple["History", Hawkes]:
        types = self._numbered_types(model)
        if model.varies and self.origin is not None:
            model = shift_model(model, self.origin)
        if is_concrete(types) and np.asarray(types).max() >= model.n_types:
            self._replace(types=types).diagnose(model)
        return self._replace(types=types, origin=None, labels=None), model

    def _payload(self, model: Hawkes) -> Payload:
        """Only a history without events may lack a column."""
        blank = jnp.zeros_like(self.times)
        return {
            name: (blank,) * width if (x := getattr(self, name, None)) is None else tuple(x.reshape(len(x), -1).T)
            for name, width in payload_widths(model).items()
        }

    def events_for(self, model: Hawkes) -> tuple[Earlier, Payload, Array]:
        """The one traceable check of a prepared history: its events, their carried columns, and a code."""
        times, types, payload = self.times, self.types.astype(jnp.int32), self._payload(model)
        padding = (times == np.inf) & (types == -1)
        observed = (times <= 0) & (times > -np.inf) & (types >= 0) & (types < model.n_types)
        ages, types, impacts = jnp.where(observed, -times, 0), jnp.where(observed, types, 0), jnp.ones_like(times)
        for values in jax.tree.leaves(payload):
            observed &= jnp.isfinite(values)
        if model.marks is not None:
            impacts = model.marks.impacts_of(types, payload["marks"][0])
            observed &= can_excite(payload["marks"][0], impacts)
        code = unless((observed | padding).all(), Code.INVALID_START)
        return Earlier(ages, types, jnp.where(observed, impacts, 0)), payload, code

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        earlier, payload, code = self.events_for(model)
        tables, proposals, seeds = late_children.make_tables(model, earlier, payload, horizon, options.shared)
        immigrants = model.immigrants.in_bins(jnp.stack([0 * horizon, horizon]))[0]
        events, loose = expected_events(model, horizon, immigrants, seeds, options, earlier)
        return StartPlan(tables, proposals, code, events, proposals, loose)

    blank_tables = staticmethod(late_children.blank_tables)
    draw_seed = staticmethod(late_children.draw_seed)


@cached_jit(compiler_options=quick_to_compile)
@standard_promotion
def _are_in_range(law: Marks, types: Array, marks: Array) -> Array:
    return law.are_in_range(types, marks)


@standard_promotion
def _since(times: Numbers, now: Numbers) -> Array:
    return jnp.asarray(times, float_dtype()) - now
