"""Parameters that come as labelled frames or series: their types are put in the model's order."""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.text import listing
from jaxhawkes.errors import HawkesError

Labels = tuple[Hashable, ...] | None

_BY_POSITION = "To read it by position, pass its .to_numpy()."


def labels_of(value: object) -> tuple[Labels, ...]:
    """The labels along each axis of a pandas or polars object. Anything else has no axes here."""
    library = type(value).__module__.partition(".")[0]
    if library == "pandas" and hasattr(value, "axes"):
        return tuple(_unless_default(axis.tolist(), range(len(axis))) for axis in value.axes)
    if library == "polars" and hasattr(value, "columns"):
        return None, _unless_default(value.columns, [f"column_{k}" for k in range(len(value.columns))])
    return ()


def _unless_default(labels: list[Hashable], default: Sequence[Hashable]) -> Labels:
    return None if len(labels) == 1 or labels == list(default) else tuple(labels)


def _in_words(labels: Sequence[Hashable]) -> str:
    return listing(list(map(repr, labels)), 6, ", ")


def check_same_order(labelled: dict[str, Labels]) -> None:
    """Raise if two axes have the same labels in different orders."""
    seen: dict[frozenset[Hashable], tuple[str, Labels]] = {}
    for name, labels in labelled.items():
        if labels is not None:
            other, order = seen.setdefault(frozenset(labels), (name, labels))
            if order != labels:
                raise HawkesError(
                    f"{name} is labelled {_in_words(labels)}, and {other} has those labels in another order. "
                    f"Give them one order. {_BY_POSITION}"
                )


class TypeOrder:
    """The order of a model's types: that of its names, or else of the first text labels that are met."""

    def __init__(self, names: tuple[str, ...] | None) -> None:
        self.names, self._source = names, "names"
        self._numbered: dict[str, Labels] = {}

    def arrange(self, name: str, value: Array, axes: tuple[Labels, ...]) -> Array:
        """`value`, whose first axes are types with these labels, in this order."""
        orders = [None if labels is None else self._order(name, labels) for labels in axes]
        for axis, order in enumerate(orders):
            if order is None:
                continue
            if None in axes and len(set(value.shape[: len(axes)])) == 1:
                raise HawkesError(
                    f"{name} has labels on one axis only, and they are not in the order of {self._source}, so "
                    f"the order of its other axis is ambiguous. Label both. {_BY_POSITION}"
                )
            with jax.ensure_compile_time_eval():
                value = jax.device_put(np.asarray(value).take(order, axis))
        return value

    def _order(self, name: str, labels: tuple[Hashable, ...]) -> list[int] | None:
        """Where each type is among the labels, or None if they need no arranging."""
        texts = tuple(map(str, labels))
        if not all(isinstance(label, str) for label in labels) and set(texts) != set(self.names or ()):
            # Such labels may number the types, or be left over from sorting a table.
            if set(labels) == set(range(len(labels))):
                raise HawkesError(
                    f"{name} is labelled {_in_words(labels)}, which is ambiguous. If these number the types, use "
                    f".sort_index(). {_BY_POSITION}"
                )
            self._numbered[f"the other axis of {name}" if name in self._numbered else name] = labels
            check_same_order(self._numbered)
            return None
        if len(set(texts)) < len(texts) or "" in texts:
            raise HawkesError(
                f"{name} is labelled {_in_words(texts)}; each type needs its own name. {_BY_POSITION}"
            )
        if self.names is None:
            self.names, self._source = texts, name
        if set(texts) != set(self.names):
            raise HawkesError(
                f"{name} is labelled {_in_words(texts)}, but by {self._source} the types are "
                f"{_in_words(self.names)}; they must be the same. {_BY_POSITION}"
            )
        places = {text: k for k, text in enumerate(texts)}
        return None if texts == self.names else [places[name] for name in self.names]
