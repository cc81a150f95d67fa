"""Putting a log into the order of path and time.

An accelerator sorts. XLA's sort is slow on a CPU, and costs by the room rather than by the events. There each
path gets as many equal stretches of time as it has events, the events are dealt into these buckets, and each
is then ranked among its neighbours. An untraced run on a CPU leaves the sorting to NumPy.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.moves import draw_tickets, exclusive_sums, set_in_turn, sum_in_turn
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.sorting import sort_rows
from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.core.columns import Columns, as_column
from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.engine.recorders import Log

Arrays = tuple[Array, ...]
Span = tuple[Array | None, Array]

_BLOCK = 128
# Ranking costs the square of a bucket's size. Beyond this size, sorting is quicker.
_LARGEST_BUCKET = 1024
_MARGIN = _LARGEST_BUCKET + 1
_TYPE_BITS = 21
_LEAST_HEAD = 2**20
"""An accelerator sorts fewer entries in the time that choosing a shorter head takes."""
_FEW = 100
"""Up to so many events, the time goes by the number of calls to NumPy."""
Index = TypeVar("Index", Array, np.ndarray)


class Ordered(NamedTuple):
    """Path i's events begin at `starts[i]`. What follows the last path is meaningless."""

    columns: dict[str, Array]
    starts: Array


def order(log: Log, size: Array, bits: int, sizes: Array, latest: Array, earliest: Array | None = None) -> Ordered:
    """Order the first `size` entries by path, time and type, which has `bits` bits.

    `sizes` are those of the paths, with 0 for any that is to be left out. The times of path i should lie mostly
    between `earliest[i]`, by default 0, and `latest[i]`, but only speed depends on it.
    """
    room = len(log.time)
    starts, total = exclusive_sums(sizes)
    place = lane_numbers(room)
    if on_cpu():
        family = tuple(log.tie_keys)
        family += (place,) if family else ()
        times, types, *rest = _by_buckets(log, family, size, bits, (sizes, starts, total), (earliest, latest))
        origin = rest[-1] if rest else place
    else:
        times, types, origin = _by_sorting(log, size, bits, sizes)
    return Ordered({"times": times, "types": types} | _gather_columns(log, origin, total, starts, bits), starts)


def _by_sorting(log: Log, size: Array, bits: int, sizes: Array) -> Arrays:
    """The times, the types and their places in the log, of which a head with `size` entries is sorted."""
    room = len(log.time)
    lengths = [room // 4**k for k in (2, 1) if room // 4**k >= _LEAST_HEAD] + [room]

    def sort_head(length: int) -> Arrays:
        head = jax.tree.map(lambda x: x[:length], log)
        path, types = head.tag >> bits, head.tag & (2**bits - 1)
        path = jnp.where((lane_numbers(length) < size) & (take(sizes, path) > 0), path, len(sizes))
        keys = [path, head.time, types, *head.tie_keys]
        widths = [len(sizes).bit_length(), 8 * head.time.itemsize, bits, *(8 * x.itemsize for x in head.tie_keys)]
        (_, time, types, *_), origin = sort_rows(keys, widths, with_origin=bool(head.tie_keys))
        return jax.tree.map(lambda x: jnp.pad(x, (0, room - length)), (time, types, origin))

    branches = [functools.partial(sort_head, length) for length in lengths]
    return lax.switch(sum(jnp.int32(size > length) for length in lengths[:-1]), branches)


def _by_buckets(log: Log, family: Arrays, size: Array, bits: int, paths: Arrays, span: Span) -> Arrays:
    sizes, starts, total = paths

    def deal_and_rank() -> tuple[Arrays, Array, Array]:
        queues = _queue(log, size, bits, sizes, starts, span)
        small = queues.longest <= _LARGEST_BUCKET
        tagged = (log.time, queues.tags, *family)
        dealt = _deal(tagged, queues, small * size, total)
        return _rank(tagged, dealt, small * total), queues.buckets, small

    def sort(k: Array, columns: Arrays) -> Arrays:
        place = lane_numbers(len(buckets)) + k.astype(jnp.int32)  # k is 0, and keeps XLA from hoisting this.
        keys = jnp.where(place < size, buckets, len(buckets)), *_untag(columns)[1]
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


def _untag(columns: Arrays) -> tuple[Array, Arrays]:
    """The tickets, and the columns with types in place of tags."""
    time, tag, *family = columns
    return tag >> _TYPE_BITS, (time, tag & (2**_TYPE_BITS - 1), *family)


def _queue(log: Log, size: Array, bits: int, sizes: Array, starts: Array, span: Span) -> _Queues:
    room, (earliest, latest) = len(log.time), span
    length = latest if earliest is None else latest - earliest

    def join(start: Array, queues: _Queues) -> _Queues:
        tag, time = read_block((log.tag, log.time), start, _BLOCK)
        time = time if earliest is None else time - take(earliest, tag >> bits)
        stretches, share = take(sizes, tag >> bits), time * (1 / take(length, tag >> bits))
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
        place = jnp.where(bucket < room - 1, _MARGIN + take(firsts, bucket) + _untag(rows)[0], 0)
        return set_in_turn(dealt, place, rows)

    blank = tuple(jnp.zeros(room + 2 * _MARGIN, column.dtype) for column in tagged)
    return for_range(size, _BLOCK, deal, blank)


def _rank(into: Arrays, dealt: Arrays, total: Array) -> Arrays:
    """`into`, with the first `total` of the dealt entries written over it in order and untagged."""

    def rows_at(place: Array, length: int = _BLOCK) -> tuple[Array, Arrays]:
        return _untag(read_block(dealt, _MARGIN + place, length))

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


def order_on_host(log: Log, bits: int, sizes: np.ndarray, begin: float, horizon: float) -> Columns:
    """Copies of the columns of a NumPy log, whose paths have these sizes and lie between `begin` and `horizon`."""
    many, n_paths = len(log.time) > _FEW, len(sizes)
    if many and not log.tie_keys and (whole := _as_keys(log, bits, n_paths)):
        return whole
    origin = _order(log, bits, n_paths, begin, horizon) if many else _by_every_column(log, bits, n_paths)
    columns = {"times": _take(log.time, origin), "types": _take(log.tag, origin)}
    columns["types"] &= 2**bits - 1
    if log.tie_keys:
        columns |= _gather_columns(log, origin, len(origin), (np.cumsum(sizes) - sizes).astype(np.int32), bits)
    return columns


def _as_keys(log: Log, bits: int, n_paths: int) -> Columns | None:
    """The quickest way, if 61 bits hold the path, time and type of every event. Floats order as their bits do."""
    if n_paths == 1 and not bits:
        return {"times": np.sort(log.time), "types": np.broadcast_to(np.int32(0), len(log.time))}
    words = log.time.view(f"i{log.time.itemsize}")
    least = int(words.min())
    below_path = (int(words.max()) - least).bit_length() + bits
    if below_path + (n_paths - 1).bit_length() > 61:
        return None
    # NumPy sorts floats more quickly than integers. With this added, no key is a subnormal one.
    offset = 1 << max(52, below_path)
    keys = np.subtract(words, least - (offset >> bits), dtype=np.int64)
    keys <<= bits
    if n_paths == 1:
        keys |= log.tag
    else:
        keys += np.left_shift(log.tag >> bits, below_path, dtype=np.int64)
        keys |= log.tag & (2**bits - 1)
    keys.view(np.float64).sort()
    types = keys.astype(np.int32)
    types &= 2**bits - 1
    if n_paths > 1:
        keys &= (1 << below_path) - 1
    keys >>= bits
    keys += least - (offset >> bits) * (n_paths == 1)
    return {"times": keys.astype(words.dtype, copy=False).view(log.time.dtype), "types": types}


def _order(log: Log, bits: int, n_paths: int, begin: float, horizon: float) -> np.ndarray:
    """NumPy sorts values three times as quickly as indices, so each index rides in the last bits of its key."""
    n = len(log.time)
    if n_paths > 1:
        keys = np.multiply(log.time, 0.5 / max(horizon, 1e-300), dtype=np.float64)
        keys += log.tag >> bits
    else:
        keys = np.subtract(log.time, begin, dtype=np.float64)
    last_bits = (1 << n.bit_length()) - 1
    packed = keys.view(np.int64)
    packed &= ~last_bits
    packed |= _counting(n)
    keys.sort()
    tied = np.flatnonzero((packed[1:] ^ packed[:-1]).view(np.uint64) <= last_bits)
    packed &= last_bits
    if len(tied):
        # Together, the events that the keys could not tell apart have the right places.
        places = np.union1d(tied, tied + 1)
        events = packed[places]
        packed[places] = events[_by_every_column(jax.tree.map(lambda x: x[events], log), bits, n_paths)]
    return packed


def _by_every_column(log: Log, bits: int, n_paths: int) -> np.ndarray:
    return np.lexsort([*log.tie_keys[::-1], log.tag, log.time, *([log.tag >> bits] if n_paths > 1 else [])])


def _counting(n: int) -> np.ndarray:
    return _numbers()[:n] if n <= len(_numbers()) else np.arange(n)


@functools.cache
def _numbers() -> np.ndarray:
    return np.arange(2**18)


def _gather_columns(log: Log, origin: Index, total: Index | int, starts: Index, bits: int) -> dict[str, Index]:
    """The carried columns and the parents, where the first `total` rows are the log's entries `origin`.

    Parents count from their path's first row, which is in `starts`. A type has `bits` bits.
    """
    numpy = numpy_of(origin)
    columns = {
        name: as_column([_take(x, origin) for x in floats], numpy.stack) for name, floats in log.payload.items()
    }
    if log.parent is not None:
        parents, first_of_path = _take(log.parent, origin), _take(starts, _take(log.tag, origin) >> bits)
        columns["parents"] = numpy.where(
            parents < 0, parents, _take(_rows(origin, total), parents) - first_of_path
        )
    return columns


def _take(column: Numbers, index: Index) -> Index:
    """An index that is out of bounds gives any entry."""
    return (
        np.asarray(column).take(index, mode="wrap")
        if isinstance(index, np.ndarray)
        else take(jnp.asarray(column), index)
    )


def _rows(origin: Index, total: Index | int) -> Index:
    """For each entry of the log, its row."""
    if isinstance(origin, np.ndarray):
        rows = np.empty(len(origin), np.int32)
        rows[origin] = np.arange(len(origin), dtype=np.int32)
        return rows
    row = lane_numbers(len(origin))
    return jnp.zeros_like(row).at[jnp.where(row < total, origin, len(origin))].set(row, mode="drop")
