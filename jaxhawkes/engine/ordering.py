"""Putting a log into the order of path and time.

An accelerator sorts. XLA's sort is slow on a CPU, and costs by the room rather than by the events. There each
path gets as many equal stretches of time as it has events, the events are dealt into these buckets, and each
is then ranked among its neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes import native
from jaxhawkes.engine.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.engine.moves import add_at, draw_tickets, exclusive_sums, for_range, set_in_turn, sum_in_turn
from jaxhawkes.engine.recorders import Log

Columns = tuple[Array, ...]

_BLOCK = 128
# Ranking costs the square of a bucket's size. Beyond this size, sorting is quicker.
_LARGEST_BUCKET = 1024


class Ordered(NamedTuple):
    """Path i's events begin at `starts[i]`. What follows the last path is meaningless."""

    times: Array
    types: Array
    parents: Array | None
    """An index into these arrays, or a negative code."""
    starts: Array


def order(log: Log, sizes: Array, earliest: Array, latest: Array) -> Ordered:
    """Order by path, time and type. `sizes` are those of the paths, with 0 for any that is to be left out.

    The times of path i should lie mostly between `earliest[i]` and `latest[i]`, but only speed depends on it.
    """
    entries = log.entries
    room = len(entries.time)
    starts, total = exclusive_sums(sizes)
    columns: Columns = (entries.time, entries.type)
    if entries.tiebreak is not None:
        columns += (entries.tiebreak, lane_numbers(room))

    def by_sorting() -> Columns:
        path = jnp.where(
            (lane_numbers(room) < log.size) & (take(sizes, entries.path) > 0), entries.path, len(sizes)
        )
        return tuple(lax.sort((path, *columns), num_keys=1 + len(columns), is_stable=False)[1:])

    def by_buckets() -> Columns:
        def deal_and_rank() -> tuple[Columns, Array]:
            buckets, counts = _count_buckets(log, sizes, starts, earliest, latest)
            return _rank(columns, *_deal(columns, buckets, counts, log.size, total), counts, total)

        ordered, complete = native.as_one_kernel(deal_and_rank)
        return lax.cond(complete, lambda: ordered, by_sorting)

    times, types, *family = native.by_platform(cpu=by_buckets, other=by_sorting)
    if entries.parent is None:
        return Ordered(times, types, None, starts)
    place = lane_numbers(room)
    new_place = jnp.zeros_like(place).at[jnp.where(place < total, family[1], room)].set(place, mode="drop")
    parents = entries.parent[family[1]]
    return Ordered(times, types, jnp.where(parents < 0, parents, new_place[parents]), starts)


def _count_buckets(log: Log, sizes: Array, starts: Array, earliest: Array, latest: Array) -> tuple[Array, Array]:
    """Each entry's bucket and each bucket's size. The last bucket takes what is left out, uncounted."""
    room = len(log.entries.time)

    def count(start: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        path, time = read_block((log.entries.path, log.entries.time), start, _BLOCK)
        low, high, stretches = take(earliest, path), take(latest, path), take(sizes, path)
        share = jnp.where(time > low, (time - low) * (1 / (high - low)), 0)
        stretch = jnp.minimum((jnp.where(share < 1, share, 1) * stretches).astype(jnp.int32), stretches - 1)
        live = (start.astype(jnp.int32) + lane_numbers(_BLOCK) < log.size) & (stretches > 0)
        bucket = jnp.where(live, take(starts, path) + stretch, room - 1)
        return write_block(state[0], bucket, start), add_at(state[1], bucket, bucket < room - 1)

    initial = jnp.full(room, room - 1, jnp.int32), jnp.zeros(room, jnp.int32)
    return for_range(log.size, _BLOCK, count, initial, like=log.size)


def _deal(columns: Columns, buckets: Array, counts: Array, size: Array, total: Array) -> tuple[Columns, int]:
    """The buckets and the columns in the order of the buckets, and the margin that they have at both ends."""
    room = len(buckets)
    margin = min(_LARGEST_BUCKET, room)

    def deal(start: Array, state: tuple[Array, Columns]) -> tuple[Array, Columns]:
        block = read_block((buckets, *columns), start, _BLOCK)
        ends, place = draw_tickets(state[0], block[0])
        return ends, set_in_turn(state[1], margin + jnp.where(block[0] < room - 1, place, room - 1), block)

    blank = tuple(jnp.full(room + 2 * margin, room - 1, column.dtype) for column in (buckets, *columns))
    return for_range(size, _BLOCK, deal, (sum_in_turn(counts, total)[0], blank), like=size)[1], margin


def _rank(into: Columns, dealt: Columns, margin: int, counts: Array, total: Array) -> tuple[Columns, Array]:
    """The columns in order, and whether every bucket was small enough for that."""

    def rank(start: Array, state: tuple[Columns, Array]) -> tuple[Columns, Array]:
        block = read_block(dealt, margin + start, _BLOCK)
        largest = take(counts, block[0]).max()
        complete = state[1] & (largest <= margin)

        def compare(k: Array, place: Array) -> Array:
            earlier, later = (
                read_block(dealt, at, _BLOCK) for at in (margin + start - k - 1, margin + start + k + 1)
            )
            return place + _overtakes(later, block).astype(jnp.int32) - _overtakes(block, earlier)

        place = start.astype(jnp.int32) + lane_numbers(_BLOCK)
        place = for_range(jnp.where(complete, jnp.maximum(largest - 1, 0), 0), 1, compare, place, like=total)
        return set_in_turn(state[0], place, block[1:]), complete

    return for_range(total, _BLOCK, rank, (into, jnp.asarray(True)), like=total)


def _overtakes(row: Columns, other: Columns) -> Array:
    """Whether `row` is in the same bucket as `other`, and belongs before it."""
    before = row[-1] < other[-1]
    for mine, theirs in zip(row[-2:0:-1], other[-2:0:-1], strict=True):
        before = (mine < theirs) | ((mine == theirs) & before)
    return before & (row[0] == other[0])
