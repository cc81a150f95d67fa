"""Putting a job's log into the order of path, time and type, on the host."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.engine.recorders import Log

_FEW = 100
"""Up to so many events, the time goes by the number of calls to NumPy."""


class Columns(NamedTuple):
    """Events. A column that a run does not have is None."""

    times: np.ndarray
    types: np.ndarray
    parents: np.ndarray | None = None
    marks: np.ndarray | None = None


def in_order(log: Log, bits: int, n_paths: int, begin: float, horizon: float) -> Columns:
    """Copies of a NumPy log's columns, whose times lie between `begin` and `horizon`. Parents index the result."""
    if (
        len(log.time) > _FEW
        and log.parent is None
        and log.mark is None
        and (whole := _as_keys(log, bits, n_paths))
    ):
        return whole
    origin = _order(log, bits, n_paths, begin, horizon) if len(log.time) > _FEW else _by_every_column(log, bits)
    columns: Any = (
        None if column is None else column.take(origin, mode="wrap")
        for column in (log.time, log.tag, log.parent, log.mark)
    )
    times, types, parents, marks = columns
    types &= 2**bits - 1
    if parents is not None:
        place = np.empty(len(origin), np.int32)
        place[origin] = _counting(len(origin))
        parents = np.where(parents < 0, parents, place.take(parents, mode="wrap"))
    return Columns(times, types, parents, marks)


def _as_keys(log: Log, bits: int, n_paths: int) -> Columns | None:
    """The quickest way, if 61 bits hold the path, time and type of every event. Floats order as their bits do."""
    if n_paths == 1 and not bits:
        return Columns(np.sort(log.time), np.zeros(len(log.time), np.int32))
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
    return Columns(keys.astype(words.dtype, copy=False).view(log.time.dtype), types)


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
        packed[places] = events[_by_every_column(Log._make(None if x is None else x[events] for x in log), bits)]
    return packed


def _by_every_column(log: Log, bits: int) -> np.ndarray:
    return np.lexsort([x for x in (log.tiebreak, log.mark, log.tag, log.time, log.tag >> bits) if x is not None])


def _counting(n: int) -> np.ndarray:
    return _numbers()[:n] if n <= len(_numbers()) else np.arange(n)


@functools.cache
def _numbers() -> np.ndarray:
    return np.arange(2**18)
