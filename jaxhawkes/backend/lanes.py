"""Operations on a block of lanes, each in the form that XLA compiles well."""

import math
from collections.abc import Callable
from functools import reduce
from typing import TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.backend.targets import on_cpu

T = TypeVar("T")

Indices = tuple[Array | None, ...]
"""An index for each leading axis of a table; None will do for an axis of length 1."""


class _Indexing(TypedDict):
    mode: str
    wrap_negative_indices: bool


IN_BOUNDS: _Indexing = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MOST_ENTRIES_TO_SELECT = 4
_MOST_ENTRIES_UNROLLED = 8


def lane_numbers(width: int) -> Array:
    # A CPU reads a short list more quickly than it counts, which it does in 64 bits.
    return (
        jnp.asarray(np.arange(width, dtype=np.int32)) if on_cpu() and width <= 1024 else lax.iota(np.int32, width)
    )


def any_bits(words: Array) -> Array:
    """The bits that are set in any lane. On a CPU, a maximum would branch on every lane."""
    return lax.reduce_or(_fold(lax.bitwise_or, words), (0,))


def lane_sum(numbers: Array) -> Array:
    return _fold(lax.add, numbers).sum(dtype=numbers.dtype)


def _fold(combine: Callable[[Array, Array], Array], words: Array) -> Array:
    """A CPU reduces lane by lane, so most of the way is gone by whole rows. Shorter rows would not vectorise."""
    if not on_cpu() or len(words) % 64:
        return words
    return unfused(lambda x: reduce(combine, jnp.split(x, 4)))(words)


def visibly_below(index: Array, length: int) -> Array:
    """An index that is in bounds. XLA clamps each at both ends, unless it can see that there is no need."""
    index = index.astype(jnp.uint32)
    return jnp.minimum(index, length - 1) if length & (length - 1) else index & np.uint32(length - 1)


def take(array: Array, index: Array) -> Array:
    """`array[index]` for indices that are in bounds."""
    if len(array) > _MOST_ENTRIES_TO_SELECT or array.ndim > 1:
        return array.at[visibly_below(index, len(array))].get(**IN_BOUNDS)
    # A few selections vectorise; a gather does not.
    value = jnp.broadcast_to(array[0], index.shape)
    for k in range(1, len(array)):
        value = jnp.where(index == k, array[k], value)
    return value


def lookup(table: Array, *indices: Array | None) -> Array:
    """`table[indices]` in every lane. An axis of length 1 is shared by all lanes and costs nothing."""
    lengths = table.shape[: len(indices)]
    rows = table.reshape(math.prod(lengths), *table.shape[len(indices) :])
    if len(rows) == 1:
        return rows[0]
    # Fused with the gather, the reshaping would cost a division in every lane.
    is_reshaped = len(rows) > max(*lengths, _MOST_ENTRIES_TO_SELECT)
    return (_take_once if is_reshaped else take)(rows, jnp.asarray(_row_number(lengths, indices)))


_take_once = unfused(take)


def spread_lookup(table: Array, *indices: Array) -> Array:
    """`lookup` for code that is differentiated, where its transpose adds up the lanes of each entry.

    On a GPU, additions of floats that collide are very slow (jaxlib 0.10.2), so each goes to one of many copies.
    """
    lengths = table.shape[: len(indices)]
    rows = table.reshape(math.prod(lengths), *table.shape[len(indices) :])
    if len(rows) == 1:
        return rows[0]
    copies = 1 if on_cpu() else max(len(indices[0]) // (8 * len(rows)), 1)
    row = _row_number(lengths, indices) + lane_numbers(len(indices[0])) % copies * len(rows)
    return jnp.tile(rows, (copies, *(1,) * (rows.ndim - 1))).at[row].get(**IN_BOUNDS)


def _row_number(lengths: tuple[int, ...], indices: Indices) -> Array | int:
    number: Array | int = 0
    for length, index in zip(lengths, indices, strict=True):
        if length > 1:
            assert index is not None, "Only an axis of length 1 needs no index."
            number = number * length + index
    return number


def running_sums(masses: Array) -> Array:
    """Cumulative sums along the last axis that never fall, and that stand still at a mass of 0."""
    if masses.shape[-1] <= 8:
        places = lax.broadcasted_iota(np.int32, masses.shape, masses.ndim - 1)
        return reduce(jnp.add, (jnp.where(places >= k, masses[..., k, None], 0) for k in range(masses.shape[-1])))
    # `cumsum` adds in a tree, whose rounding could open a gap for an impossible outcome.
    return lax.cummax(jnp.where(masses > 0, jnp.cumsum(masses, -1), 0), masses.ndim - 1)


def pick(sums: Array, indices: Indices, position: Array) -> Array:
    """The first k with `position <= sums[*indices, k]`, by bisection; the last k if there is none."""
    length = sums.shape[-1]
    if length == 1:
        return jnp.zeros(position.shape, jnp.int32)
    first = length * _row_number(sums.shape[:-1], indices)
    if length <= (_MOST_ENTRIES_TO_SELECT if jnp.ndim(first) else _MOST_ENTRIES_UNROLLED):
        return _count_below(sums.ravel(), first, position, length)
    found = jnp.broadcast_to(first, position.shape).astype(jnp.int32)
    if on_cpu() and length > _MOST_ENTRIES_UNROLLED:
        # A loop compiles one step for all. Its halves are those of the steps below.
        halves = np.array([(-(-length // 2**k)) // 2 for k in range((length - 1).bit_length())], np.int32)
        flat, table = sums.ravel(), jnp.asarray(halves)
        return for_range(len(halves), 1, lambda k, found: _bisect(flat, found, table[k], position), found) - first
    while length > 1:
        found = _bisect(sums.ravel(), found, np.int32(length // 2), position)
        length -= length // 2
    return found - first


def _count_below(sums: Array, first: Array | int, position: Array, length: int) -> Array:
    def count(sums: Array, first: Array, position: Array) -> Array:
        entries = (take(sums, first + k) if first.ndim else sums[k] for k in range(length - 1))
        return reduce(jnp.add, ((entry < position).astype(jnp.int32) for entry in entries))

    return unfused(count)(sums, jnp.asarray(first), position)


@unfused
def _bisect(sums: Array, found: Array, half: Array | np.int32, position: Array) -> Array:
    """One step for all lanes. With the steps fused, each lane would wait for its reads and branch on them."""
    return found + half * (take(sums, found + (half - 1)) < position).astype(jnp.int32)


def leading_rows(blocks: Array, count: int) -> Array:
    """The first `count` blocks as one. Fused with the cut, the reshaping would be a gather."""
    return stored(blocks.reshape(-1, *blocks.shape[2:]))[: count * blocks.shape[1]]


def join_blocks(first: T, second: T) -> T:
    """Two blocks as one."""
    return stored(jax.tree.map(jnp.ravel, _stack(first, second)))


@unfused
def _stack(first: T, second: T) -> T:
    # XLA vectorises this selection, and not `concatenate`.
    return jax.tree.map(lambda x, y: jnp.where(np.arange(2)[:, None] == 0, x[None], y[None]), first, second)


def read_block(tree: T, start: Array, width: int) -> T:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, width, allow_negative_indices=False), tree)


def write_block(tree: T, block: T, start: Array) -> T:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start, 0, allow_negative_indices=False), tree, block
    )
