"""Putting a log into the order of path and time.

An accelerator sorts. XLA's sort is slow on a CPU, and costs by the room rather than by the events. There each
path gets as many equal stretches of time as it has events, the events are dealt into these buckets, and each
is then ranked among its neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.moves import draw_tickets, exclusive_sums, set_in_turn, sum_in_turn
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.engine.gathering import gathered
from jaxhawkes.engine.recorders import Log

Arrays = tuple[Array, ...]

_BLOCK = 128
# Ranking costs the square of a bucket's size. Beyond this size, sorting is quicker.
_LARGEST_BUCKET = 1024
_MARGIN = _LARGEST_BUCKET + 1
_TYPE_BITS = 16


class Ordered(NamedTuple):
    """Path i's events begin at `starts[i]`. What follows the last path is meaningless."""

    columns: dict[str, Array]
    starts: Array


def order(log: Log, size: Array, bits: int, sizes: Array, latest: Array) -> Ordered:
    """Order the first `size` entries by path, time and type, which has `bits` bits.

    `sizes` are those of the paths, with 0 for any that is to be left out. The times of path i should lie mostly
    between 0 and `latest[i]`, but only speed depends on it.
    """
    room = len(log.time)
    starts, total = exclusive_sums(sizes)
    place = lane_numbers(room)
    if on_cpu():
        family = tuple(log.tie_keys)
        family += (place,) if family else ()
        times, types, *rest = _by_buckets(log, family, size, bits, (sizes, starts, total), latest)
        origin = rest[-1] if rest else place
    else:
        path = log.tag >> bits
        path = jnp.where((place < size) & (take(sizes, path) > 0), path, len(sizes))
        origin = _by_sorting(*log.tie_keys[::-1], log.tag if bits else None, log.time, path)
        times, types = take(log.time, origin), take(log.tag, origin) & (2**bits - 1)
    return Ordered({"times": times, "types": types} | gathered(log, origin, total, starts, bits), starts)


def _by_sorting(*keys: Array | None) -> Array:
    """The order in which the last key counts most. On a GPU, only one key and one value get a radix sort."""
    origin = None
    for key in keys:
        if key is not None:
            # A stable sort needs each entry's place, and would add it as a third array.
            moved = lax.sort((key if origin is None else take(key, origin), lane_numbers(len(key))), num_keys=1)[1]
            origin = moved if origin is None else take(origin, moved)
    assert origin is not None
    return origin


def _by_buckets(log: Log, family: Arrays, size: Array, bits: int, paths: Arrays, latest: Array) -> Arrays:
    sizes, starts, total = paths

    def deal_and_rank() -> tuple[Arrays, Array, Array]:
        queues = _queue(log, size, bits, sizes, starts, latest)
        small = queues.longest <= _LARGEST_BUCKET
        tagged = (log.time, queues.tags, *family)
        dealt = _deal(tagged, queues, small * size, total)
        return _rank(tagged, dealt, small * total), queues.buckets, small

    def sort(k: Array, columns: Arrays) -> Arrays:
        place = lane_numbers(len(buckets)) + k.astype(jnp.int32)  # k is 0, and keeps XLA from hoisting this.
        keys = jnp.where(place < size, buckets, len(buckets)), *_untagged(columns)[1]
        return tuple(lax.sort(keys, num_keys=len(keys), is_stable=False)[1:])

    ranked, buckets, small = as_one_kernel(deal_and_rank)
    # Unlike a conditional, a loop that is skipped copies nothing.
    return for_range(~small, 1, sort, ranked)


class _Queues(NamedTuple):
    buckets: Array
    """For each entry. The last bucket takes what is left out."""
    tags: Array
    """For each entry, its type and its ticket: how many came to its bucket before it."""
    lengths: Array
    """For each bucket."""
    longest: Array


def _untagged(columns: Arrays) -> tuple[Array, Arrays]:
    """The tickets, and the columns with types in place of tags."""
    time, tag, *family = columns
    return tag >> _TYPE_BITS, (time, tag & (2**_TYPE_BITS - 1), *family)


def _queue(log: Log, size: Array, bits: int, sizes: Array, starts: Array, latest: Array) -> _Queues:
    room = len(log.time)

    def join(start: Array, queues: _Queues) -> _Queues:
        tag, time = read_block((log.tag, log.time), start, _BLOCK)
        stretches, share = take(sizes, tag >> bits), time * (1 / take(latest, tag >> bits))
        stretch = (jnp.where(share > 0, jnp.minimum(share, 1), 0) * stretches).astype(jnp.int32)
        live = (start.astype(jnp.int32) + lane_numbers(_BLOCK) < size) & (stretches > 0)
        bucket = jnp.where(live, take(starts, tag >> bits) + jnp.minimum(stretch, stretches - 1), room - 1)
        lengths, ticket = draw_tickets(queues.lengths, bucket)
        ticket = jnp.where(bucket < room - 1, ticket, 0)
        written = write_block(queues[:2], (bucket, ticket << _TYPE_BITS | tag & (2**bits - 1)), start)
        return _Queues(*written, lengths, jnp.maximum(queues.longest, ticket.max() + 1))

    blank = jnp.zeros(room, jnp.int32)
    return for_range(size, _BLOCK, join, _Queues(blank, blank, blank, jnp.int32(0)))


def _deal(tagged: Arrays, queues: _Queues, size: Array, total: Array) -> Arrays:
    """The first `size` entries in the order of the buckets, between margins."""
    room = len(queues.buckets)
    firsts = sum_in_turn(queues.lengths, total)[0]

    def deal(start: Array, dealt: Arrays) -> Arrays:
        bucket, rows = read_block((queues.buckets, tagged), start, _BLOCK)
        place = jnp.where(bucket < room - 1, _MARGIN + take(firsts, bucket) + _untagged(rows)[0], 0)
        return set_in_turn(dealt, place, rows)

    blank = tuple(jnp.zeros(room + 2 * _MARGIN, column.dtype) for column in tagged)
    return for_range(size, _BLOCK, deal, blank)


def _rank(into: Arrays, dealt: Arrays, total: Array) -> Arrays:
    """`into`, with the first `total` of the dealt entries written over it in order and untagged."""

    def rows_at(place: Array, length: int = _BLOCK) -> tuple[Array, Arrays]:
        return _untagged(read_block(dealt, _MARGIN + place, length))

    def rank(start: Array, ranked: Arrays) -> Arrays:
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
        return set_in_turn(ranked, lax.while_loop(has_neighbours, compare, initial)[1], rows)

    return for_range(total, _BLOCK, rank, into)


def _precedes(row: Arrays, other: Arrays) -> Array:
    before = row[-1] < other[-1]
    for mine, theirs in zip(row[-2::-1], other[-2::-1], strict=True):
        before = (mine < theirs) | ((mine == theirs) & before)
    return before
