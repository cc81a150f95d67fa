"""Known windows, cut wherever a branching profile steps."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.likelihood.inputs import Windows
from jaxhawkes.profiles.baseline import Baseline


class Stretches(NamedTuple):
    """In order of path and time. Each path has at least one."""

    begins: np.ndarray
    ends: np.ndarray
    paths: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        """Of each path."""
        return np.flatnonzero(np.diff(self.paths, prepend=-1))

    @property
    def lasts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.paths, append=-1))

    def holding(self, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """For each time its stretch, or the nearest of its path."""
        if len(self.paths) == self.paths[-1] + 1:
            return paths
        found = np.searchsorted(self.paths + 1j * self.begins, paths + 1j * times, "right")
        return np.maximum(found - 1, self.firsts[paths])

    def totals_before(self, values: np.ndarray) -> np.ndarray:
        """For each stretch, the sum of the values of its path's earlier ones."""
        totals = np.cumsum(values, 0) - values
        return totals - totals[self.firsts[self.paths]]


def stretches_of(factors: Baseline, windows: Windows) -> Stretches:
    begins, ends = np.asarray(windows.begins), np.asarray(windows.ends)
    cuts, owners = map(np.asarray, factors.breakpoints(*windows))
    inner = (cuts > begins[owners]) & (cuts < ends[owners])
    times, paths = np.append(begins, cuts[inner]), np.append(np.arange(len(begins)), owners[inner])
    order = np.lexsort((times, paths))
    times, paths = times[order], paths[order]
    return Stretches(times, np.where(np.diff(paths, append=-1) == 0, np.roll(times, -1), ends[paths]), paths)
