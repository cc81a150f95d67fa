"""The leaves of a model: their names, their axes, and the labels of their entries."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.text import printable
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Covariates


class Leaf(NamedTuple):
    name: str
    """Such as `kernel.decay`."""
    value: np.ndarray
    owner: object
    """The part whose field it is."""
    n_axes: int
    """2 if it has a value for each pair, 1 for each type, and otherwise 0."""
    tail: tuple[int, ...]
    """The shape of its axes after those of the types."""

    @property
    def is_listed(self) -> bool:
        """Whether it holds parameters. A region and a background are maps, and covariates are data."""
        if isinstance(self.owner, Covariates):
            return self.name.endswith("coefficients")
        return not self.name.startswith("space.") or self.name.startswith("space.spread.")

    @property
    def is_of_a_profile(self) -> bool:
        return self.name.partition(".")[0] in ("profile", "branching_profile")

    @property
    def type_shape(self) -> tuple[int, ...]:
        """Its `n_axes`, each of length d or 1."""
        own = self.value.shape[: self.value.ndim - len(self.tail)]
        return (1,) * (self.n_axes - len(own)) + own

    def answers_to(self, word: str) -> bool:
        """A word of `fixed` or `tied` is a leaf's whole name, or one of its parts."""
        return word in (self.name, self.name.removeprefix("space."), *self.name.split("."))


def leaves_of(model: Hawkes) -> list[Leaf]:
    model, axes = (
        jax.tree.map(lambda x: np.asarray(x).view(), model),
        {},
    )  # Each leaf is then an object of its own.

    def note(n_axes: int, leaf: object, tail: tuple[int, ...] = ()) -> None:
        axes[id(leaf)] = n_axes, tail

    note(1, model.baseline)
    for weights in (model.branching, model.inhibition and model.inhibition.weights):
        note(2, weights)
    for of_pairs in filter(None, (model.kernel, model.inhibition and model.inhibition.kernel, model.space)):
        of_pairs.map_pairs(functools.partial(note, 2))
    for of_types in filter(None, (model.marks, model.profile, model.branching_profile)):
        of_types.map_types(functools.partial(note, 1))
        if isinstance(of_types, Covariates):  # Their types come last, so all types count as sharing them.
            note(1, of_types.coefficients, of_types.coefficients.shape)
    return [
        Leaf(jax.tree_util.keystr(path)[1:], leaf, _owner(model, path), *axes.get(id(leaf), (0, leaf.shape)))
        for path, leaf in jax.tree.leaves_with_path(model)
    ]


def check_names(leaves: list[Leaf], words: Iterable[str], argument: str = "fixed") -> None:
    for word in words:
        if not any(leaf.answers_to(word) for leaf in leaves):
            names = ", ".join(leaf.name for leaf in leaves if leaf.is_listed)
            raise HawkesError(f"{argument} holds {quote(word)}; this model's parameters are {names}.")


def entry_names(model: Hawkes) -> np.ndarray:
    """The name of each entry's leaf, with the leaves laid end to end."""
    leaves = leaves_of(model)
    return np.repeat(np.array([leaf.name for leaf in leaves], object), [leaf.value.size for leaf in leaves])


def listed_entries(model: Hawkes) -> np.ndarray:
    """The positions of the parameters, with the leaves laid end to end."""
    leaves = leaves_of(model)
    return np.flatnonzero(np.repeat([leaf.is_listed for leaf in leaves], [leaf.value.size for leaf in leaves]))


def labels_of(model: Hawkes, entries: np.ndarray) -> list[str]:
    """A label such as `branching[buy, sell]` for each of these positions. A `:` stands for all types."""
    names, labels, first = type_names(model), np.empty(len(entries), object), 0
    for leaf in leaves_of(model):
        places, first = entries - first, first + leaf.value.size
        if not (own := (places >= 0) & (places < leaf.value.size)).any():
            continue
        by_type = max(leaf.type_shape, default=1) > 1
        axes = [names if length > 1 else [":"] for length in leaf.type_shape] if by_type else []
        axes += [[str(k) for k in range(length)] for length in leaf.tail]
        name = leaf.name.removeprefix("kernel.").removeprefix("space.")
        if isinstance(leaf.owner, Covariates) and leaf.owner.names:
            axes = [list(map(printable, leaf.owner.names)), *[names] * (leaf.value.ndim - 1)]
        indices = np.unravel_index(places[own], [len(axis) for axis in axes]) if axes else ()
        words = (np.array(axis, object)[index] for axis, index in zip(axes, indices, strict=True))
        labels[own] = [f"{name}[{', '.join(index)}]" for index in zip(*words, strict=True)] or name
    return labels.tolist()


def type_names(model: Hawkes) -> list[str]:
    return [printable(name) for name in model.names or map(str, range(model.n_types))]


def _owner(model: Hawkes, path: jax.tree_util.KeyPath) -> object:
    owner: object = model
    for key in path[:-1]:
        owner = owner[key.idx] if isinstance(owner, Sequence) else getattr(owner, key.name)
    return owner
