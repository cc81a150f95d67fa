"""Picking among paths that lie end to end."""

import operator
from typing import SupportsIndex

import numpy as np

from jaxhawkes.errors import HawkesError, quote

_RULE = "it must be the number of a path, a slice, or a flat array of numbers or of booleans."


def path_number(index: SupportsIndex, n_paths: int) -> int:
    try:
        return range(n_paths)[operator.index(index)]
    except TypeError:
        raise HawkesError(f"The index is {quote(index)}; {_RULE}") from None
    except IndexError:
        raise IndexError(f"There is no path {index} among {n_paths}; paths count from 0.") from None


def path_numbers(index: object, n_paths: int) -> np.ndarray:
    """Those that a mask or an array of indices picks."""
    try:
        chosen = np.asarray(index)
    except (TypeError, ValueError):
        chosen = np.asarray(None)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "biu"):
        raise HawkesError(f"The index is {quote(index)}; {_RULE}")
    if chosen.dtype.kind == "b":
        if len(chosen) != n_paths:
            raise HawkesError(
                f"The mask has {len(chosen):,} entries for {n_paths:,} paths; it needs one for each path. "
                "To pick single events, index the arrays: events.times[mask]."
            )
        return np.flatnonzero(chosen)
    if len(outside := chosen[(chosen < -n_paths) | (chosen >= n_paths)]):
        raise IndexError(f"There is no path {outside[0]} among {n_paths}; paths count from 0.")
    return chosen.astype(np.intp)


def rows_of_paths(offsets: np.ndarray, paths: slice | np.ndarray) -> tuple[slice | np.ndarray, np.ndarray]:
    """The rows of their events, and their offsets among those."""
    starts, ends = offsets[:-1][paths], offsets[1:][paths]
    own = np.concatenate([[0], np.cumsum(ends - starts)])
    if isinstance(paths, slice) and paths.step in (None, 1) and len(starts):
        return slice(starts[0], ends[-1]), own  # Neighbouring paths need no copy.
    return np.arange(own[-1]) + np.repeat(starts - own[:-1], ends - starts), own
