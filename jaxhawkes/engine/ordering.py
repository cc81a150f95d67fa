"""Putting a log into the order of path and time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.engine.lanes import add_at, lane_numbers, read_block, take, write_block
from jaxhawkes.engine.recorders import Log
from jaxhawkes.pytrees import while_loop

Columns = tuple[Array, ...]

_BLOCK = 2048
# Insertion costs the square of a bucket's size. Beyond this many comparisons for each event, sorting is quicker.
_MOST_CROWDING = 256


class Ordered(NamedTuple):
    """Path i's events begin at `starts[i]`. What follows the last path is meaningless."""

    times: Array
    types: Array
    parents: Array | None
    """An index into these arrays, or a negative code."""
    starts: Array


def order(log: Log, most: int, earliest: Array, latest: Array) -> Ordered:
    """Order by path, time and type. No path has more than `most` entries.

    The times of path i should lie mostly between `earliest[i]` and `latest[i]`, but only speed depends on it.
    """
    entries = log.entries
    place = lane_numbers(len(entries.time))
    columns: Columns = (entries.time, entries.type)
    if entries.tiebreak is not None:
        columns += (entries.tiebreak, place)

    def by_sorting() -> tuple[Columns, Array]:
        path = jnp.where(place < log.size, entries.path, len(log.path_sizes))
        path, *rest = lax.sort((path, *columns), num_keys=1 + len(columns), is_stable=False)
        return tuple(rest), jnp.searchsorted(path, lane_numbers(len(log.path_sizes))).astype(jnp.int32)

    def by_buckets() -> tuple[Columns, Array]:
        buckets = _fill_buckets(log, jnp.minimum(log.path_sizes, most), earliest, latest)
        return lax.cond(
            buckets.crowding <= _MOST_CROWDING * log.size.astype(buckets.crowding.dtype),
            lambda: (_insert_all(columns, buckets, log.size), take(buckets.starts, buckets.first_of_path)),
            by_sorting,
        )

    # XLA's comparison sort is slow on a CPU, and costs by the room rather than by the events. Loops over single
    # elements, which it compiles to plain machine loops there, would be hopeless on an accelerator.
    (times, types, *family), starts = lax.platform_dependent(cpu=by_buckets, default=by_sorting)
    if entries.parent is None:
        return Ordered(times, types, None, starts)
    old_place = jnp.where(place < log.size, family[1], place)
    new_place = jnp.zeros_like(place).at[old_place].set(place)
    parents = entries.parent[old_place]
    return Ordered(times, types, jnp.where(parents < 0, parents, new_place[parents]), starts)


class _Buckets(NamedTuple):
    of_entry: Array
    starts: Array
    first_of_path: Array
    crowding: Array
    """The sum of the squares of their sizes."""


def _fill_buckets(log: Log, sizes: Array, earliest: Array, latest: Array) -> _Buckets:
    """Give each path as many equal stretches of time as it has events, and count the events in each."""
    room = len(log.entries.time)
    width = min(_BLOCK, room)
    first, total, _ = _exclusive_sums(sizes, jnp.int32(len(sizes)), like=log.size)
    size = jnp.minimum(log.size, room)

    def count_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, of_entry, counts = state
        start = jnp.minimum(done, room - width)
        path, time = read_block((log.entries.path, log.entries.time), start, width)
        low, high, stretches = take(earliest, path), take(latest, path), take(sizes, path)
        share = jnp.where(time > low, (time - low) / (high - low), 0)
        stretch = jnp.minimum((jnp.minimum(share, 1) * stretches).astype(jnp.int32), stretches - 1)
        bucket = jnp.clip(take(first, path) + stretch, 0, room - 1)
        place = start + lane_numbers(width)
        return (
            done + width,
            write_block(of_entry, bucket, start),
            add_at(counts, bucket, (place >= done) & (place < size)),
        )

    zeros = jnp.zeros(room, jnp.int32)
    _, of_entry, counts = while_loop(
        lambda s: s[0] < size, count_block, (jnp.int32(0), zeros, zeros), like=log.size
    )
    starts, _, crowding = _exclusive_sums(counts, jnp.minimum(total + 1, room), like=log.size)
    return _Buckets(of_entry, starts, jnp.minimum(first, room - 1), crowding)


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, value: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _exclusive_sums(values: Array, length: Array, like: Array) -> tuple[Array, Array, Array]:
    """Over the first `length` values: the sum before each, the sum of all, and the sum of their squares."""

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, sums, total, squares = state
        value = _get(values, k)
        return k + 1, _put(sums, total, k), total + value, squares + value.astype(squares.dtype) ** 2

    initial = jnp.int32(0), jnp.zeros_like(values), jnp.int32(0), jnp.zeros((), float)
    return while_loop(lambda state: state[0] < length, step, initial, like)[1:]


class _Insertion(NamedTuple):
    """Each loop reads for its next step after it has written, which lets XLA update the arrays in place."""

    ordered: Columns
    place: Array
    previous: Columns


class _Progress(NamedTuple):
    entry: Array
    ordered: Columns
    ends: Array
    place: Array


def _insert_all(columns: Columns, buckets: _Buckets, size: Array) -> Columns:
    """Move each entry to the end of its bucket, and from there back past the later ones."""

    def insert(state: _Progress) -> _Progress:
        bucket = _get(buckets.of_entry, state.entry)
        row, floor = tuple(_get(column, state.entry) for column in columns), _get(buckets.starts, bucket)

        def at(ordered: Columns, place: Array) -> _Insertion:
            return _Insertion(ordered, place, tuple(_get(column, place - 1) for column in ordered))

        def written(ordered: Columns, row: Columns, place: Array) -> Columns:
            return jax.tree.map(lambda column, value: _put(column, value, place), ordered, row)

        gap = lax.while_loop(
            lambda gap: (gap.place > floor) & _precedes(row, gap.previous),
            lambda gap: at(written(gap.ordered, gap.previous, gap.place), gap.place - 1),
            at(state.ordered, state.place),
        )
        ends = _put(state.ends, state.place + 1, bucket)
        place = _get(ends, _get(buckets.of_entry, state.entry + 1))
        return _Progress(state.entry + 1, written(gap.ordered, row, gap.place), ends, place)

    blank = tuple(jnp.zeros_like(column) for column in columns)
    initial = _Progress(jnp.int32(0), blank, buckets.starts, _get(buckets.starts, buckets.of_entry[0]))
    return while_loop(lambda state: state.entry < size, insert, initial, like=size).ordered


def _precedes(row: Columns, other: Columns) -> Array:
    earlier = row[-1] < other[-1]
    for mine, theirs in zip(row[-2::-1], other[-2::-1], strict=True):
        earlier = (mine < theirs) | ((mine == theirs) & earlier)
    return earlier
