"""Putting a job's log into the order of path, time and type, on the host."""

import functools

import jax
import numpy as np

from jaxhawkes.core.columns import Columns
from jaxhawkes.engine.gathering import gathered, take
from jaxhawkes.engine.recorders import Log

_FEW = 100
"""Up to so many events, the time goes by the number of calls to NumPy."""


def in_order(log: Log, bits: int, sizes: np.ndarray, begin: float, horizon: float) -> Columns:
    """Copies of the columns of a NumPy log, whose paths have these sizes and lie between `begin` and `horizon`."""
    many, n_paths = len(log.time) > _FEW, len(sizes)
    if many and not log.tie_keys and (whole := _as_keys(log, bits, n_paths)):
        return whole
    origin = _order(log, bits, n_paths, begin, horizon) if many else _by_every_column(log, bits, n_paths)
    columns = {"times": take(log.time, origin), "types": take(log.tag, origin)}
    columns["types"] &= 2**bits - 1
    if log.tie_keys:
        columns |= gathered(log, origin, len(origin), (np.cumsum(sizes) - sizes).astype(np.int32), bits)
    return columns


def _as_keys(log: Log, bits: int, n_paths: int) -> Columns | None:
    """The quickest way, if 61 bits hold the path, time and type of every event. Floats order as their bits do."""
    if n_paths == 1 and not bits:
        return {"times": np.sort(log.time), "types": np.zeros(len(log.time), np.int32)}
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
