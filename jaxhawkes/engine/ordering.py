"""Putting a log into the order of path and time.

An accelerator sorts. XLA's sort is slow on a CPU, and costs by the room rather than by the events. There each
path gets as many equal stretches of time as it has events, the events are dealt into these buckets, and each
is then ranked among its neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.backend import native
from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.moves import draw_tickets, exclusive_sums, for_range, set_in_turn, sum_in_turn
from jaxhawkes.engine.recorders import Log

Columns = tuple[Array, ...]

_BLOCK = 128
# Ranking costs the square of a bucket's size. Beyond this size, sorting is quicker.
_LARGEST_BUCKET = 1024
_MARGIN = _LARGEST_BUCKET + 1
_TYPE_BITS = 16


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
        wanted = (lane_numbers(room) < log.size) & (take(sizes, entries.path) > 0)
        return _sorted(jnp.where(wanted, entries.path, len(sizes)), columns)

    def by_buckets() -> Columns:
        def deal_and_rank() -> tuple[Columns, Array, Array]:
            queues = _queue(log, sizes, starts, earliest, latest)
            small = queues.longest <= _LARGEST_BUCKET
            tagged = (columns[0], queues.tags, *columns[2:])
            dealt = _deal(tagged, queues, small * log.size, total)
            return _rank(tagged, dealt, small * total), queues.buckets, small

        def sort(k: Array, columns: Columns) -> Columns:
            place = lane_numbers(room) + k.astype(jnp.int32)  # k is 0, and keeps XLA from hoisting the selection.
            return _sorted(jnp.where(place < log.size, buckets, room), _untagged(columns)[1])

        ranked, buckets, small = native.as_one_kernel(deal_and_rank)
        # Unlike a conditional, a loop that is skipped copies nothing.
        return for_range(~small, 1, sort, ranked, like=total)

    times, types, *family = native.by_platform(cpu=by_buckets, other=by_sorting)
    if entries.parent is None:
        return Ordered(times, types, None, starts)
    place = lane_numbers(room)
    new_place = jnp.zeros_like(place).at[jnp.where(place < total, family[1], room)].set(place, mode="drop")
    parents = entries.parent[family[1]]
    return Ordered(times, types, jnp.where(parents < 0, parents, new_place[parents]), starts)


def _sorted(path: Array, columns: Columns) -> Columns:
    return tuple(lax.sort((path, *columns), num_keys=1 + len(columns), is_stable=False)[1:])


class _Queues(NamedTuple):
    """The first two fields overwrite the log's paths and types, as new room would have to be cleared."""

    buckets: Array
    """For each entry. The last bucket takes what is left out."""
    tags: Array
    """For each entry, its type and its ticket: how many came to its bucket before it."""
    lengths: Array
    """For each bucket."""
    longest: Array


def _untagged(columns: Columns) -> tuple[Array, Columns]:
    """The tickets, and the columns with types in place of tags."""
    time, tag, *family = columns
    return tag >> _TYPE_BITS, (time, tag & (2**_TYPE_BITS - 1), *family)


def _queue(log: Log, sizes: Array, starts: Array, earliest: Array, latest: Array) -> _Queues:
    room = len(log.entries.time)

    def join(start: Array, queues: _Queues) -> _Queues:
        path, types, time = read_block((*queues[:2], log.entries.time), start, _BLOCK)
        low, high, stretches = take(earliest, path), take(latest, path), take(sizes, path)
        share = jnp.where(time > low, (time - low) * (1 / (high - low)), 0)
        stretch = jnp.minimum((jnp.where(share < 1, share, 1) * stretches).astype(jnp.int32), stretches - 1)
        live = (start.astype(jnp.int32) + lane_numbers(_BLOCK) < log.size) & (stretches > 0)
        bucket = jnp.where(live, take(starts, path) + stretch, room - 1)
        lengths, ticket = draw_tickets(queues.lengths, bucket)
        ticket = jnp.where(bucket < room - 1, ticket, 0)
        written = write_block(queues[:2], (bucket, ticket << _TYPE_BITS | types), start)
        return _Queues(*written, lengths, jnp.maximum(queues.longest, ticket.max() + 1))

    initial = _Queues(log.entries.path, log.entries.type, jnp.zeros(room, jnp.int32), jnp.int32(0))
    return for_range(log.size, _BLOCK, join, initial, like=log.size)


def _deal(tagged: Columns, queues: _Queues, size: Array, total: Array) -> Columns:
    """The first `size` entries in the order of the buckets, between margins."""
    room = len(queues.buckets)
    firsts = sum_in_turn(queues.lengths, total)[0]

    def deal(start: Array, dealt: Columns) -> Columns:
        bucket, rows = read_block((queues.buckets, tagged), start, _BLOCK)
        place = jnp.where(bucket < room - 1, _MARGIN + take(firsts, bucket) + _untagged(rows)[0], 0)
        return set_in_turn(dealt, place, rows)

    blank = tuple(jnp.zeros(room + 2 * _MARGIN, column.dtype) for column in tagged)
    return for_range(size, _BLOCK, deal, blank, like=size)


def _rank(into: Columns, dealt: Columns, total: Array) -> Columns:
    """`into`, with the first `total` of the dealt entries written over it in order and untagged."""

    def rows_at(place: Array, length: int = _BLOCK) -> tuple[Array, Columns]:
        return _untagged(read_block(dealt, _MARGIN + place, length))

    def rank(start: Array, ranked: Columns) -> Columns:
        tickets, rows = rows_at(start)
        highest, last_bucket = tickets.max(), start + _BLOCK - 1 - tickets[-1].astype(start.dtype)

        def has_neighbours(state: tuple[Array, Array]) -> Array:
            distance = state[0]
            beyond_the_block = rows_at(last_bucket + distance.astype(start.dtype), 1)[0][0] == distance
            return (distance <= highest) | beyond_the_block

        def compare(state: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, place = state
            _, earlier = rows_at(start - distance.astype(start.dtype))
            later_tickets, later = rows_at(start + distance.astype(start.dtype))
            overtaken = (later_tickets >= distance) & _precedes(later, rows)
            overtakes = (tickets >= distance) & _precedes(rows, earlier)
            return distance + 1, place + overtaken.astype(jnp.int32) - overtakes

        initial = jnp.int32(1), start.astype(jnp.int32) + lane_numbers(_BLOCK)
        return set_in_turn(ranked, while_loop(has_neighbours, compare, initial, like=total)[1], rows)

    return for_range(total, _BLOCK, rank, into, like=total)


def _precedes(row: Columns, other: Columns) -> Array:
    before = row[-1] < other[-1]
    for mine, theirs in zip(row[-2::-1], other[-2::-1], strict=True):
        before = (mine < theirs) | ((mine == theirs) & before)
    return before
