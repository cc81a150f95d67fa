"""The types of given events, from the forms in which people hold them."""

from collections.abc import Sequence, Set

import jax
import numpy as np

from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.text import listing
from jaxhawkes.errors import HawkesError, quote


def as_types(types: object, n_events: int, names: Sequence[str] | None, n_types: int | None = None) -> Numbers:
    """Each event's type as a number. The caller still checks the shape and the range.

    `types` holds numbers or the model's `names`, in a list, an array or a column. One number or name stands for
    every event, and so does `None` if there is one type. A missing label becomes -1, which only padding may have.

    >>> as_types(["sell", "buy", "sell"], 3, ("buy", "sell")).tolist()
    [1, 0, 1]
    >>> as_types(None, 2, None).tolist()
    [0, 0]
    """
    if types is None:
        n_types = n_types or len(names or ())
        if n_types > 1:
            raise HawkesError(f"types is None, but the model has {n_types} types; give the type of each event.")
        return np.zeros(n_events, np.int32)
    if isinstance(types, jax.core.Tracer):
        return jax.numpy.broadcast_to(types, (n_events,)) if types.shape == () else types
    if isinstance(types, list | tuple) and not is_concrete(types):
        return jax.numpy.asarray(types)
    try:
        values = np.asarray(types)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind in "OSUT":
        values = _numbers_of(values, names, types)
    elif values.ndim and isinstance(types, jax.Array):
        return types
    return np.full(n_events, values) if values.ndim == 0 else values


def _numbers_of(values: np.ndarray, names: Sequence[str] | None, given: object) -> np.ndarray:
    labels = values.ravel().tolist()
    numbers: dict[object, float] = {}
    known = {name: j for j, name in enumerate(names or ())}
    try:
        distinct = dict.fromkeys(labels)
    except TypeError:
        distinct = {}
    if len(labels) and (not distinct or (values.ndim == 0 and not isinstance(labels[0], str | bytes))):
        raise HawkesError(f"types is {quote(given)}; it must list a number or a name for each event.")
    for label in distinct:
        text = label.decode(errors="replace") if isinstance(label, bytes) else label
        if isinstance(text, str) and text in known:
            numbers[label] = known[text]
        elif text is None or type(text).__name__ == "NAType" or (isinstance(text, float) and np.isnan(text)):
            numbers[label] = -1
        elif isinstance(text, int | float | np.integer | np.floating):
            numbers[label] = float(text)
        else:
            place = f"types[{labels.index(label)}]" if values.ndim == 1 else "types"
            raise HawkesError(f"{place} is {quote(text)}; {_demand(names)}")
    result = np.array([numbers[label] for label in labels], np.float64).reshape(values.shape)
    return result.astype(np.int32) if ((result == result.round()) & (abs(result) < 2**31)).all() else result


def _demand(names: Sequence[str] | None) -> str:
    if names is None:
        return "the model has no names, so types must be numbers from 0. To use names, give Hawkes(..., names=)."
    return f"it must be one of the model's names: {listing(list(map(quote, names)), 8, ', ')}."


def listed_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    # A set has no order, so it would label the types at random.
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str | Set) else ()
    if not (listed and all(isinstance(name, str) and name for name in listed) and len(set(listed)) == len(listed)):
        raise HawkesError(f"names is {quote(names)}; it must list different strings, one for each type, in order.")
    return tuple(map(str, listed))
