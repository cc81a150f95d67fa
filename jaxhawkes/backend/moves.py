"""Moving lanes to places that depend on their values.

An accelerator scatters. A CPU takes loops over single lanes, which are quicker there than XLA's scatter and,
unlike it, can be part of one machine function.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import IN_BOUNDS, lane_sum, read_block, take, visibly_below, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.backend.targets import Target, on_cpu, target
from jaxhawkes.core.pytrees import STATIC, Record

T = TypeVar("T")

_MOST_IN_A_SQUARE = 2**14
_OFTEN_APPENDED = 256
"""The successors of a whole block. Only their loops repay the compiling of a longer body."""
_SET_BITS = np.argsort(np.arange(256)[:, None] >> np.arange(8) & 1 == 0, kind="stable").astype(np.int32).ravel()
"""Eight entries for each byte, which begin with the positions of its set bits."""


def never_skips() -> bool:
    """Whether `when` always runs its change, whose draws are then better hashed with the others."""
    return not on_cpu()


def when(needed: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)`, which must do nothing unless `needed`.

    A CPU then skips it by a loop of no turns, as a conditional would copy the state. An accelerator runs it
    always, as asking would make it wait for the host.
    """
    if never_skips():
        return change(state)
    first: tuple[Array | bool, T] = needed, state
    return lax.while_loop(lambda s: s[0], lambda s: (False, change(s[1])), first)[1]


def append(tree: T, size: Array, lanes: T, keep: Array) -> tuple[T, Array]:
    """`tree` with the kept lanes written from `size` on; and the new size.

    The width is a multiple of 64. As many entries as there are lanes may be overwritten.
    """
    if not on_cpu():
        ranks, count = exclusive_sums(keep)
        place = jnp.where(keep, size + ranks, len(jax.tree.leaves(tree)[0]))
        return jax.tree.map(lambda x, new: x.at[place].set(new, mode="drop"), tree, lanes), size + count
    kept, count = _kept_lanes(keep)
    chunk = 32 if target() is Target.HINTED_CPU else len(keep) // 8

    def copy(done: Array, tree: T) -> T:
        source = read_block(kept, done, chunk)
        return write_block(tree, jax.tree.map(lambda x: take(x, source), lanes), size + done.astype(size.dtype))

    return for_range(count, chunk, copy, tree), size + count


def append_mostly_all(tree: T, size: Array, lanes: T, keep: Array) -> tuple[T, Array]:
    """`append` for blocks that are often kept whole or not at all. A whole one stays in the order of its lanes."""
    if not on_cpu():
        return append(tree, size, lanes, keep)
    count = lane_sum(keep.astype(size.dtype))
    mixed = (count > 0) & (count < len(keep))
    return when(
        mixed, lambda tree: append(tree, size, lanes, keep)[0], write_block(tree, lanes, size)
    ), size + count


def places_of(keep: Array) -> Array:
    """For each kept lane, how many `append` writes before it."""
    if on_cpu():
        return exclusive_sums(keep.reshape(8, -1).T.ravel())[0].reshape(-1, 8).T.ravel()
    return exclusive_sums(keep)[0]


def _kept_lanes(keep: Array) -> tuple[Array, Array]:
    """The numbers of the true lanes, followed by those of arbitrary ones; and their count."""
    patterns = _patterns(keep)
    # Eight entries of a table are one word to move, as long as nothing is added to them on the way.
    dtype = np.min_scalar_type(len(keep) - 1)
    tables = [jnp.asarray(x, dtype) for x in (len(patterns) * _SET_BITS, np.arange(len(patterns)).repeat(8))]
    at_once = 2 if len(keep) >= _OFTEN_APPENDED else 1

    def list_some(first: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        parts, count = state
        for k in (first + turn for turn in range(at_once)):
            pattern = visibly_below(_get(patterns, k), 256)
            eights = [read_block(table, 8 * row, 8) for table, row in zip(tables, (pattern, k), strict=True)]
            parts, count = write_block(parts, eights, count), count + lax.population_count(pattern)
        return parts, count

    blank = [jnp.zeros(len(keep), dtype)] * 2, jnp.asarray(np.uint32(0))
    parts, count = for_range(len(patterns), at_once, list_some, blank)
    return stored(parts[0] + parts[1]), count.astype(jnp.int32)


@unfused
def _patterns(keep: Array) -> Array:
    """A bit for each of eight lanes. They lie an eighth of the block apart, which vectorises."""
    return reduce(jnp.bitwise_or, (row.astype(jnp.uint32) << k for k, row in enumerate(jnp.split(keep, 8))))


def add_at(array: Array, index: Array, amount: Array) -> Array:
    """`array` with `amount` added at indices that are in bounds."""
    if not on_cpu():
        return array.at[index].add(amount.astype(array.dtype), **IN_BOUNDS)
    return _combine_in_turn(jnp.add, array, index, amount)


def max_at(array: Array, index: Array, values: Array) -> Array:
    """`array`, raised to the values at indices that are in bounds."""
    if not on_cpu():
        return array.at[index].max(values, **IN_BOUNDS)
    return _combine_in_turn(jnp.maximum, array, index, values)


def _combine_in_turn(combine: Callable[[Array, Array], Array], array: Array, index: Array, values: Array) -> Array:
    def update(k: Array, array: Array) -> Array:
        place = _get(index, k)
        return _put(array, combine(_get(array, place), _get(values, k).astype(array.dtype)), place)

    return for_range(len(index), 1, update, array)


def set_at(array: Array, index: Array, values: Array) -> Array:
    """`array` with the values written at indices that are in bounds. Of several for one index, any may stay."""
    return set_in_turn(array, index, values) if on_cpu() else array.at[index].set(values, **IN_BOUNDS)


def count_at(array: Array, index: Array, live: Array) -> Array:
    """`add_at` for amounts of 0 or 1, where whole blocks often have one index, as in a long path."""
    if not on_cpu():
        return add_at(array, index, live)
    # One sum gives both the number of live lanes and, above it, the number of those with another index.
    total = lane_sum(jnp.where(index == index[0], live, live << 16))
    mixed = total >= 2**16
    array = _put(array, _get(array, index[0]) + jnp.where(mixed, 0, total).astype(array.dtype), index[0])
    return when(mixed, lambda array: add_at(array, index, live), array)


def exclusive_sums(values: Array) -> tuple[Array, Array]:
    """The sum of the values before each, and the sum of all."""
    if on_cpu():
        return sum_in_turn(values, len(values))
    if values.dtype == bool and len(values) % 32 == 0:
        # Counting bits leaves a 32nd of the sums.
        place = np.arange(32, dtype=np.uint32)[None]
        words = (values.reshape(-1, 32).astype(jnp.uint32) << place).sum(1, dtype=jnp.uint32)
        before, total = exclusive_sums(lax.population_count(words))
        within = lax.population_count(words[:, None] & (2**place - 1)).view(np.int32)
        return (before[:, None] + within).ravel(), total
    values = values.astype(jnp.int32)
    sums = _sums_in_a_square(values) if len(values) <= _MOST_IN_A_SQUARE else jnp.cumsum(values, dtype=jnp.int32)
    return sums - values, sums[-1]


def _sums_in_a_square(values: Array) -> Array:
    """`cumsum` in two kernels, where XLA takes more: each is a part of its own row, and all the rows above."""
    side = 2 ** math.ceil(math.log2(max(len(values), 1)) / 2)
    rows = jnp.pad(values, (0, side**2 - len(values))).reshape(side, 1, side)
    row, column, k = (lax.broadcasted_iota(np.int32, (side,) * 3, axis) for axis in range(3))
    totals = rows.sum(2, dtype=jnp.int32).reshape(1, 1, side)
    terms = jnp.where(k <= column, rows, 0) + jnp.where(k < row, totals, 0)
    return terms[: -(-len(values) // side)].sum(2, dtype=jnp.int32).ravel()[: len(values)]


def sum_in_turn(values: Array, length: Array | int) -> tuple[Array, Array]:
    """`exclusive_sums` of the first `length` values, for a CPU."""
    values = values.astype(jnp.int32)

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, total = state
        return _put(sums, total, k), total + _get(values, k)

    return for_range(length, 1, add, (jnp.zeros_like(values), jnp.int32(0)))


def set_in_turn(tree: T, index: Array, lanes: T) -> T:
    """`tree` with the lanes written at indices that are in bounds, for a CPU."""

    def write(k: Array, tree: T) -> T:
        return jax.tree.map(partial(_put, index=_get(index, k)), tree, jax.tree.map(partial(_get, index=k), lanes))

    return for_range(len(index), 1, write, tree)


def draw_tickets(counters: Array, index: Array) -> tuple[Array, Array]:
    """The counters after each lane has added 1 at its index, and the value that each found there; for a CPU."""

    def draw(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counters, tickets, ticket = state
        counters = _put(counters, ticket + 1, _get(index, k))
        # Reading for the next lane here, after the write, lets XLA update the counters in place.
        return counters, _put(tickets, ticket, k), _get(counters, _get(index, k + 1))

    return for_range(len(index), 1, draw, (counters, jnp.zeros_like(index), _get(counters, index[0])))[:2]


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, visibly_below(index, len(array)), keepdims=False)


def _put(array: Array, value: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, visibly_below(index, len(array)), 0)


class Packed(Generic[T], Record):
    """Columns side by side, as an accelerator holds them. There each array costs a kernel whenever it is used."""

    floats: Array | None
    words: Array | None
    layout: tuple[jax.tree_util.PyTreeDef, tuple[tuple[tuple[int, ...], np.dtype], ...]] = dataclasses.field(
        metadata=STATIC
    )


def pack(columns: T) -> T | Packed[T]:
    """A tree of floats and of 32-bit integers as it is held. Its leaves keep their first axis."""
    if on_cpu():
        return columns
    leaves, structure = jax.tree.flatten(columns)
    floats = [x.reshape(len(x), -1) for x in leaves if x.dtype.kind == "f"]
    words = [x.reshape(len(x), -1).view(np.int32) for x in leaves if x.dtype.kind != "f"]
    of_floats, of_words = (jnp.concatenate(group, 1) if group else None for group in (floats, words))
    return Packed(of_floats, of_words, (structure, tuple((x.shape[1:], x.dtype) for x in leaves)))


def unpack(held: T | Packed[T]) -> T:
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


def shapes_when_packed(columns: T) -> T | Packed[T]:
    return columns if on_cpu() else jax.eval_shape(lambda columns: pack(columns), columns)
