"""The arguments of a `History`, checked as far as their values are known."""

import jax.numpy as jnp
import numpy as np

from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.pytrees import as_real, is_concrete
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError


def pad_events(values: Numbers, fill: float) -> Numbers:
    """To a length that seldom compiles again."""
    spare = max(16, power_of_two(len(values))) - len(values)
    return numpy_of(values).pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1), constant_values=fill)


def names_among(types: object) -> tuple[str | None, ...] | None:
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


def as_numbers(name: str, value: object) -> Numbers:
    """A traced array as it is, and anything else in NumPy's float64."""
    if not is_concrete(value):
        return jnp.asarray(value)
    as_real(name, value)
    return np.asarray(value, np.float64)


def check_shapes(
    times: Numbers, types: Numbers, now: Numbers, marks: Numbers | None, places: Numbers | None
) -> None:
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
    if places is not None and places.shape != (len(times), 2):
        raise HawkesError(f"places has shape {places.shape}; {len(times)} events need ({len(times)}, 2).")


def check_types(types: np.ndarray) -> None:
    for k in np.flatnonzero(~((types >= -1) & (types < 2**31) & (types == np.floor(types))))[:1]:
        raise HawkesError(f"types[{k}] is {types[k]:g}; a type is a whole number from 0.")


def check_times(times: np.ndarray, types: np.ndarray, now: np.ndarray) -> None:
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


def check_places(places: np.ndarray, types: np.ndarray) -> None:
    for k in np.flatnonzero(~np.isfinite(places).all(1) & (types >= 0))[:1]:
        raise HawkesError(f"places[{k}] is {places[k].tolist()}; a place is two finite numbers.")
