"""Events as a table of counts."""

from typing import NamedTuple, Self

import numpy as np


class Tally(NamedTuple):
    """How many events share each path, time and type that has any, in the order of those three."""

    paths: np.ndarray
    times: np.ndarray
    types: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, paths: np.ndarray, times: np.ndarray, types: np.ndarray, counts: np.ndarray | None) -> Self:
        """From rows in order of path and time, each of which counts once or so many times."""
        opens = np.ones(len(times), bool)
        opens[1:] = (times[1:] != times[:-1]) | (paths[1:] != paths[:-1])
        d = int(types.max(initial=0)) + 1
        cells, which = np.unique((np.cumsum(opens) - 1) * d + types, return_inverse=True)
        rows = np.flatnonzero(opens)[cells // d]
        return cls(
            paths[rows], times[rows], (cells % d).astype(np.int32), np.bincount(which, counts).astype(np.int64)
        )
