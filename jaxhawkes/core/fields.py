"""Fields of a user's kernel, law of marks or profile that hold more than one number for each pair or type."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_count, as_real, standard_promotion
from jaxhawkes.errors import HawkesError


def shared() -> Any:
    """Declares a field that all pairs or types share: any pytree, such as an Equinox module.

    Its arrays are parameters of the model. Its other leaves, such as functions, are part of the model's structure.

    >>> import jaxhawkes as jh
    >>> class Learned(jh.Kernel):
    ...     net: Any = jh.shared()
    ...     code: jax.Array = jh.per_pair(ndim=1)
    """
    return dataclasses.field(metadata={"shared": True})


def per_pair(ndim: int = 1) -> Any:
    """Declares a field with an array of `ndim` axes for each pair, or in marks and profiles for each type.

    Those axes come last. The axes before them broadcast to `(d, d)`, or to `(d,)`.

    >>> import jaxhawkes as jh
    >>> class Lognormals(jh.Kernel):
    ...     centres: jax.Array = jh.per_pair(ndim=1)
    """
    return dataclasses.field(metadata={"ndim": as_count("ndim", ndim, least=0)})


@jax.tree_util.register_pytree_with_keys_class
class Packed:
    """The value of a `shared` field, as a pytree of its arrays alone.

    The library puts axes of pairs or lanes before each array, so the layout keeps how many are its own.
    """

    def __init__(self, layout: tuple[Any, ...], arrays: Any) -> None:
        self.layout, self.arrays = layout, tuple(arrays)

    @classmethod
    def of(cls, name: str, tree: object) -> "Packed":
        leaves, structure = jax.tree.flatten_with_path(tree)
        arrays = {path: leaf for path, leaf in leaves if isinstance(leaf, Array | np.ndarray | np.generic)}
        for path, leaf in leaves:
            if not (jnp.issubdtype(leaf.dtype, jnp.floating) if path in arrays else isinstance(leaf, Hashable)):
                raise HawkesError(
                    f"{name}{jax.tree_util.keystr(path)} is neither an array of floats nor hashable. Convert it "
                    "to floats, or to a tuple if it is not to be learned."
                )
        others = tuple(None if path in arrays else leaf for path, leaf in leaves)
        own = tuple((jax.tree_util.keystr(path).lstrip("."), leaf.ndim) for path, leaf in arrays.items())
        return cls((structure, others, own), (as_real(name, leaf) for leaf in arrays.values()))

    def unpack(self) -> Any:
        arrays, (structure, others, _) = iter(self.arrays), self.layout
        return jax.tree.unflatten(structure, [next(arrays) if leaf is None else leaf for leaf in others])

    def map(self, function: Callable[..., object]) -> "Packed":
        """Apply `function(array, the shape of its own axes)`."""
        own = zip(self.arrays, self.layout[2], strict=True)
        return Packed(self.layout, (function(x, x.shape[x.ndim - ndim :]) for x, (_, ndim) in own))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        keys = (jax.tree_util.GetAttrKey(name) for name, _ in self.layout[2])
        return list(zip(keys, self.arrays, strict=True)), self.layout

    @classmethod
    def tree_unflatten(cls, layout: tuple[Any, ...], arrays: Any) -> "Packed":
        return cls(layout, arrays)


def unpacking(name: str) -> property:
    """The attribute of a `shared` field, which shows the user's own pytree."""

    def get(owner: object) -> object:
        return value.unpack() if isinstance(value := vars(owner)[name], Packed) else value

    return property(get, lambda owner, value: vars(owner).__setitem__(name, value))


def elementwise(method: Callable[[Any, Array], Any]) -> Callable[[Any, Array], Any]:
    """From a kernel's method for one pair and one number, one that broadcasts the numbers against the pairs."""

    @functools.wraps(method)
    @standard_promotion
    def call(kernel: Any, numbers: Array) -> Any:
        numbers, shapes = as_real("t", numbers), list[tuple[int, ...]]()
        kernel.map_pairs(lambda x, tail: shapes.append(x.shape[: x.ndim - len(tail)]))
        shape = np.broadcast_shapes(numbers.shape, *shapes)

        # What all pairs share is not copied, so a network takes all the numbers as one batch.
        def is_shared(x: Array, tail: tuple[int, ...]) -> bool:
            return x.size == np.prod(tail)

        def flat(x: Array, tail: tuple[int, ...]) -> Array:
            return x.reshape(tail) if is_shared(x, tail) else jnp.broadcast_to(x, shape + tail).reshape(-1, *tail)

        axes = kernel.map_pairs(lambda x, tail: None if is_shared(x, tail) else 0)
        found = jax.vmap(method, (axes, 0))(kernel.map_pairs(flat), jnp.broadcast_to(numbers, shape).ravel())
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)

    return call
