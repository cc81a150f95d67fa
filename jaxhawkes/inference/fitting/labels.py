"""The names of a model's parameters."""

import functools
import itertools

import jax
import numpy as np

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.text import printable
from jaxhawkes.model import Hawkes


def leaf_names(model: Hawkes) -> list[str]:
    """Such as `kernel.decay`."""
    return [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(model)]


def is_listed(name: str) -> bool:
    """Whether a leaf holds parameters. A region and a background are maps."""
    return not name.startswith("space.") or name.startswith("space.spread.")


def entry_names(model: Hawkes) -> np.ndarray:
    """The name of each entry's leaf, with the leaves laid end to end."""
    return np.repeat(np.array(leaf_names(model), object), [np.size(leaf) for leaf in jax.tree.leaves(model)])


def listed_entries(model: Hawkes) -> np.ndarray:
    """The positions of the parameters, with the leaves laid end to end."""
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(model)]
    return np.flatnonzero(np.repeat(list(map(is_listed, leaf_names(model))), sizes))


def flat(tree: object) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def labels_of(model: Hawkes) -> list[str]:
    """A label such as `branching[buy, sell]` for each of the `listed_entries`. A `:` stands for all types."""
    names = type_names(model)

    def indices(leaf: Numbers, tail: tuple[int, ...], n_axes: int) -> np.ndarray:
        shape = (1,) * (n_axes + len(tail) - leaf.ndim) + leaf.shape
        by_type = max(shape[:n_axes], default=1) > 1
        axes = [names if length > 1 else [":"] for length in shape[:n_axes]] if by_type else []
        axes += [[str(k) for k in range(length)] for length in tail]
        return np.array([f"[{', '.join(index)}]" if index else "" for index in itertools.product(*axes)], object)

    of_types, of_pairs = (functools.partial(indices, n_axes=n) for n in (1, 2))
    tree = model._replace(
        baseline=of_types(model.baseline, ()),
        kernel=model.kernel.map_pairs(of_pairs),
        marks=model.marks and model.marks.map_types(of_types),
    )
    if (profile := model.profile) is not None:
        edges = indices(profile.edges, profile.edges.shape, 0)
        tree = tree._replace(profile=profile.map_types(of_types)._replace(edges=edges))
    if (inhibition := model.inhibition) is not None and inhibition.kernel is not None:
        tree = tree._replace(inhibition=inhibition._replace(kernel=inhibition.kernel.map_pairs(of_pairs)))
    # Every other parameter has a value for each pair.
    return [
        name.removeprefix("kernel.").removeprefix("space.") + index
        for name, leaf in zip(leaf_names(model), jax.tree.leaves(tree), strict=True)
        if is_listed(name)
        for index in (leaf if leaf.dtype == object else of_pairs(leaf, ()))
    ]


def type_names(model: Hawkes) -> list[str]:
    return [printable(name) for name in model.names or map(str, range(model.n_types))]
