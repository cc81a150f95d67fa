"""Moving lanes to places that depend on their values.

An accelerator scatters. A CPU takes loops over single lanes, which are quicker there than XLA's scatter and,
unlike it, can be part of one machine function.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend import native
from jaxhawkes.backend.lanes import IN_BOUNDS, read_block, take, visibly_below, write_block
from jaxhawkes.backend.loops import anchor_of, while_loop

T = TypeVar("T")

_CHUNK = 64
_SET_BITS = np.argsort(np.arange(256)[:, None] >> np.arange(8) & 1 == 0, kind="stable").astype(np.int32).ravel()
"""Eight entries for each byte, which begin with the positions of its set bits."""


@jax.jit
def append(tree: T, size: Array, lanes: T, keep: Array) -> tuple[T, Array]:
    """`tree` with the kept lanes written from `size` on; and the new size.

    The width is a multiple of 64. As many entries as there are lanes may be overwritten.
    """

    def by_gathering() -> tuple[T, Array]:
        kept, count = _kept_lanes(keep)

        def copy(done: Array, tree: T) -> T:
            source = read_block(kept, done, _CHUNK)
            return write_block(
                tree, jax.tree.map(lambda x: take(x, source), lanes), size + done.astype(size.dtype)
            )

        return for_range(count, _CHUNK, copy, tree, like=anchor_of(size, lanes, keep)), size + count

    def by_scattering() -> tuple[T, Array]:
        ends = size + jnp.cumsum(keep, dtype=size.dtype)
        place = jnp.where(keep, ends - 1, len(jax.tree.leaves(tree)[0]))
        return jax.tree.map(lambda x, new: x.at[place].set(new, mode="drop"), tree, lanes), ends[-1]

    return native.by_platform(cpu=by_gathering, other=by_scattering)


def places_of(keep: Array) -> Array:
    """For each kept lane, how many `append` writes before it."""
    return native.by_platform(
        cpu=lambda: exclusive_sums(keep.reshape(8, -1).T.ravel())[0].reshape(-1, 8).T.ravel(),
        other=lambda: exclusive_sums(keep)[0],
    )


def _kept_lanes(keep: Array) -> tuple[Array, Array]:
    """The numbers of the true lanes, followed by those of arbitrary ones; and their count."""
    patterns = _patterns(keep)
    set_lanes = len(patterns) * _SET_BITS

    def list_two(first: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, count = state
        for k in (first, first + 1):
            pattern = visibly_below(_get(patterns, k), 256)
            lanes: Any = read_block(set_lanes, 8 * pattern, 8) + k.astype(jnp.int32)
            kept, count = write_block(kept, lanes, count), count + lax.population_count(pattern)
        return kept, count

    initial = jnp.zeros(len(keep), jnp.int32), jnp.uint32(0)
    kept, count = for_range(len(patterns), 2, list_two, initial, like=keep)
    return kept, count.astype(jnp.int32)


@native.unfused
def _patterns(keep: Array) -> Array:
    """A bit for each of eight lanes. They lie an eighth of the block apart, which vectorises."""
    return reduce(jnp.bitwise_or, (row.astype(jnp.uint32) << k for k, row in enumerate(jnp.split(keep, 8))))


@jax.jit
def add_at(array: Array, index: Array, amount: Array) -> Array:
    """`array` with `amount` added at indices that are in bounds."""
    if len(array) == 1:
        return array + amount.sum(dtype=array.dtype)

    def add(k: Array, array: Array) -> Array:
        place = _get(index, k)
        return _put(array, _get(array, place) + _get(amount, k).astype(array.dtype), place)

    return native.by_platform(
        cpu=lambda: for_range(len(index), 1, add, array, like=anchor_of(index, amount)),
        other=lambda: array.at[index].add(amount.astype(array.dtype), **IN_BOUNDS),
    )


def count_at(array: Array, index: Array, live: Array) -> Array:
    """`add_at` for a count in which whole blocks often have one index, as in a long path."""
    mixed = (live & (index != index[0])).any()
    array = _put(array, _get(array, index[0]) + jnp.where(mixed, 0, live.sum(dtype=array.dtype)), index[0])
    return for_range(mixed, 1, lambda _, array: add_at(array, index, live), array, anchor_of(index, live))


def add_seldom(array: Array, index: Array, live: Array) -> Array:
    """`add_at` for a count to which most blocks add nothing."""
    return for_range(live.any(), 1, lambda _, array: add_at(array, index, live), array, anchor_of(index, live))


@jax.jit
def exclusive_sums(values: Array) -> tuple[Array, Array]:
    """The sum of the values before each, and the sum of all."""

    def by_scanning() -> tuple[Array, Array]:
        sums = jnp.cumsum(values, dtype=jnp.int32)
        return sums - values.astype(jnp.int32), sums[-1]

    return native.by_platform(cpu=lambda: sum_in_turn(values, len(values)), other=by_scanning)


def sum_in_turn(values: Array, length: Any) -> tuple[Array, Array]:
    """`exclusive_sums` of the first `length` values, for a CPU. Up to 7 more may be summed."""
    padded = jnp.pad(values.astype(jnp.int32), (0, -len(values) % 8))
    is_before = np.arange(8)[:, None] < np.arange(8)

    def add_eight(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (sums, total), block = state, read_block(padded, k, 8)
        within = sum(jnp.where(is_before[j], block[j], 0) for j in range(7))
        return write_block(sums, total + within, k), total + block.sum(dtype=jnp.int32)

    sums, total = for_range(
        length, 8, add_eight, (jnp.zeros_like(padded), jnp.int32(0)), anchor_of(values, length)
    )
    return sums[: len(values)], total


def set_in_turn(tree: T, index: Array, lanes: T) -> T:
    """`tree` with the lanes written at indices that are in bounds, for a CPU."""

    def write_four(first: Array, tree: T) -> T:
        for k in (first, first + 1, first + 2, first + 3):
            tree = jax.tree.map(
                partial(_put, index=_get(index, k)), tree, jax.tree.map(partial(_get, index=k), lanes)
            )
        return tree

    return for_range(len(index), 4, write_four, tree, like=anchor_of(index, lanes))


def draw_tickets(counters: Array, index: Array) -> tuple[Array, Array]:
    """The counters after each lane has added 1 at its index, and the value that each found there; for a CPU."""

    def draw(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counters, tickets, ticket = state
        counters = _put(counters, ticket + 1, _get(index, k))
        # Reading for the next lane here, after the write, lets XLA update the counters in place.
        return counters, _put(tickets, ticket, k), _get(counters, _get(index, k + 1))

    initial = counters, jnp.zeros_like(index), _get(counters, index[0])
    return for_range(len(index), 1, draw, initial, like=anchor_of(counters, index))[:2]


def for_range(stop: Any, step: int, body: Callable[[Array, T], T], initial: T, like: Array) -> T:
    """`state = body(k, state)` for k in `range(0, stop, step)`. An unsigned k is cheaper to hold in bounds."""
    # XLA (jaxlib 0.10.2) drops a loop whose stop is the constant 1 and whose step is larger, so round it up.
    stop = (jnp.asarray(stop).astype(jnp.uint32) + (step - 1)) // step * step
    return while_loop(lambda s: s[0] < stop, lambda s: (s[0] + step, body(*s)), (jnp.uint32(0), initial), like)[1]


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, visibly_below(index, len(array)), keepdims=False)


def _put(array: Array, value: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, visibly_below(index, len(array)), 0)
