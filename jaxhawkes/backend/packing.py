"""How columns of equal length are held: apart on a CPU, and side by side on an accelerator.

There each array costs a kernel whenever it is cleared, read or written.
"""

import dataclasses
import math
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.core.pytrees import STATIC, Record

T = TypeVar("T")


class Packed(Generic[T], Record):
    floats: Array | None
    words: Array | None
    layout: tuple[jax.tree_util.PyTreeDef, tuple[tuple[tuple[int, ...], np.dtype], ...]] = dataclasses.field(
        metadata=STATIC
    )


def packed(columns: T) -> T | Packed[T]:
    """A tree of floats and of 32-bit integers as it is held. Its leaves keep their first axis."""
    if on_cpu():
        return columns
    leaves, structure = jax.tree.flatten(columns)
    floats = [x.reshape(len(x), -1) for x in leaves if x.dtype.kind == "f"]
    words = [x.reshape(len(x), -1).view(np.int32) for x in leaves if x.dtype.kind != "f"]
    of_floats, of_words = (jnp.concatenate(group, 1) if group else None for group in (floats, words))
    return Packed(of_floats, of_words, (structure, tuple((x.shape[1:], x.dtype) for x in leaves)))


def unpacked(held: T | Packed[T]) -> T:
    if not isinstance(held, Packed):
        return held
    (structure, types), leaves, used = held.layout, [], [0, 0]
    for shape, dtype in types:
        group = int(dtype.kind != "f")
        first, used[group] = used[group], used[group] + math.prod(shape)
        table = (held.floats, held.words)[group]
        assert table is not None
        leaves.append(table[:, first : used[group]].view(dtype).reshape(-1, *shape))
    return jax.tree.unflatten(structure, leaves)


def packed_shapes(columns: T) -> T | Packed[T]:
    return columns if on_cpu() else jax.eval_shape(lambda columns: packed(columns), columns)
