"""Operations on a block of lanes, each in the form that XLA compiles well."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

Indices = tuple[Array | None, ...]
"""An index for each leading axis of a table; None will do for an axis of length 1."""

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MOST_ENTRIES_TO_SELECT = 4


def lane_numbers(width: int) -> Array:
    return jnp.arange(width, dtype=jnp.int32)


def ranks(mask: Array) -> tuple[Array, Array]:
    """How many true lanes precede each lane, and how many there are in all. The width is a multiple of 32.

    Counting the bits of packed words is many times quicker than `cumsum`.
    """
    bit = jnp.arange(32, dtype=jnp.uint32)
    words = (mask.reshape(-1, 32).astype(jnp.uint32) << bit).sum(1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    if len(words) <= 128:
        earlier = np.tri(len(words), k=-1, dtype=bool)
        before = jnp.where(earlier, counts, 0).sum(1, dtype=jnp.int32)
    else:
        before = jnp.cumsum(counts, dtype=jnp.int32) - counts
    within = lax.population_count(words[:, None] & ((jnp.uint32(1) << bit) - 1)).astype(jnp.int32)
    return (before[:, None] + within).ravel(), before[-1] + counts[-1]


def compact(lanes: T, keep: Array) -> tuple[T, Array]:
    """`lanes` with the kept ones moved to the front, in order, and their number."""
    rank, count = ranks(keep)
    number = lane_numbers(len(keep))
    # The others fill the back, which makes this a permutation.
    place = jnp.where(keep, rank, len(keep) - 1 - (number - rank))
    source = jnp.zeros_like(number).at[place].set(number, unique_indices=True, **IN_BOUNDS)
    return jax.tree.map(lambda x: take(x, source), lanes), count


def take(array: Array, index: Array) -> Array:
    """`array[index]` for indices that are in bounds."""
    if len(array) > _MOST_ENTRIES_TO_SELECT or array.ndim > 1:
        return array.at[index].get(**IN_BOUNDS)
    # A few selections vectorise; a gather does not.
    value = jnp.broadcast_to(array[0], index.shape)
    for k in range(1, len(array)):
        value = jnp.where(index == k, array[k], value)
    return value


def add_at(array: Array, index: Array, amount: Array) -> Array:
    """`array` with `amount` added at indices that are in bounds."""
    if len(array) == 1:
        return array + amount.sum(dtype=array.dtype)
    return array.at[index].add(amount.astype(array.dtype), **IN_BOUNDS)


def lookup(table: Array, *indices: Array | None) -> Array:
    """`table[indices]` in every lane. An axis of length 1 is shared by all lanes and costs nothing."""
    lengths = table.shape[: len(indices)]
    rows = table.reshape(math.prod(lengths), *table.shape[len(indices) :])
    if len(rows) == 1:
        return rows[0]
    flat: Any = 0
    for length, index in zip(lengths, indices, strict=True):
        if length > 1:
            flat = flat * length + index
    return take(rows, flat)


def running_sums(masses: Array) -> Array:
    """Cumulative sums along the last axis that never fall, and that stand still at a mass of 0."""
    if masses.shape[-1] <= 8:
        sums = [masses[..., 0]]
        for k in range(1, masses.shape[-1]):
            sums.append(sums[-1] + masses[..., k])
        return jnp.stack(sums, -1)
    # `cumsum` adds in a tree, whose rounding could open a gap for an impossible outcome.
    return lax.cummax(jnp.where(masses > 0, jnp.cumsum(masses, -1), 0), masses.ndim - 1)


def pick(sums: Array, indices: Indices, position: Array) -> Array:
    """The first k with `position <= sums[*indices, k]`, by bisection; the last k if there is none."""
    found = jnp.zeros(position.shape, jnp.int32)
    length = sums.shape[-1]
    while length > 1:
        half = length // 2
        found = jnp.where(lookup(sums, *indices, found + (half - 1)) < position, found + half, found)
        length -= half
    return found


def pick_by_share(sums: Array, indices: Indices, uniform: Array) -> Array:
    """An index k, drawn in proportion to the masses whose running sums are `sums[*indices]`."""
    return pick(sums, indices, uniform * lookup(sums[..., -1], *indices))


def read_block(tree: T, start: Array, width: int) -> T:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, allow_negative_indices=False), tree)


def write_block(tree: T, block: T, start: Array) -> T:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start, 0, allow_negative_indices=False),
        tree,
        block,
    )


def computed_once(function: Callable[[], T], unknown: Array) -> T:
    """`function()`, written to memory. `unknown` is any count that XLA cannot foresee.

    Left alone, XLA fuses a hash into every gather that reads it and computes it again there, one lane at a
    time. It does not fuse across a conditional, here one that is always taken.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    structure = jax.tree.structure(shapes)
    either = unknown >= 0

    def compute() -> list[Array]:
        return [jnp.where(either, x, x) for x in jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts)]

    def never() -> list[Array]:
        zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]
        return [jnp.where(either, x, x) for x in zeros]

    return structure.unflatten(lax.cond(either, compute, never))
