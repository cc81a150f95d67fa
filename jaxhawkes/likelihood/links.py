"""Sums over past events along a network's links alone, in NumPy. They cost a target's events times its links.

An *entry* is one event of a target with one of that target's sources. It knows the source's last earlier event.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxhawkes.likelihood.data import Data

NEVER = 1e100
"""The time since an event that is of another path, or that does not exist. Unlike infinity, it can multiply 0."""
_ENTRIES_AT_ONCE = 2**14
"""Their temporary arrays stay in the cache."""
_COUNTING_PAYS = 8
"""A search costs about as much for each event of the target as a running count does for so many of any type."""


class Sources:
    """The events in order of type, path and time. `rows` lists them, and `targets` those in the windows."""

    def __init__(self, data: Data) -> None:
        self.data, d = data, len(data.counts)
        self.rows = np.argsort(
            data.types.astype(np.min_scalar_type(d)), kind="stable"
        )  # Short keys sort by radix.
        self.times, self.paths = data.times[self.rows], data.paths[self.rows]
        self.firsts = np.append(0, np.cumsum(np.bincount(data.types, minlength=d)))
        self.gaps = np.diff(self.times, prepend=0)
        self.gaps[np.diff(self.paths, prepend=-1) != 0] = NEVER
        self.gaps[self.firsts[self.firsts < len(self.rows)]] = NEVER
        counted = data.counted
        self.targets = self.rows if counted.all() else self.rows[counted[self.rows]]
        self.target_firsts = np.searchsorted(data.types[self.targets], np.arange(d + 1))
        is_new = (np.diff(data.times, prepend=-1) != 0) | (np.diff(data.paths, prepend=-1) != 0)
        self._n_earlier = np.maximum.accumulate(np.arange(len(is_new)) * is_new)

    def levels(self, decay: float, impacts: np.ndarray | None, aged: bool = False) -> list[np.ndarray]:
        """Just after each event, Σ κ · exp(-decay · age) over its type; if `aged`, also weighted by the ages."""
        fades = np.exp(-decay * self.gaps)
        levels = accumulate(fades, np.ones(len(fades)) if impacts is None else impacts[self.rows])
        return [levels, accumulate(fades, fades * self.gaps * np.roll(levels, 1))] if aged else [levels]

    def find_last(self, sources: np.ndarray, rows: np.ndarray, lasts: np.ndarray, lags: np.ndarray) -> None:
        """Fills `[source, row]` with the place of the source's last earlier event, and the time since then."""
        data, n_earlier = self.data, self._n_earlier[rows]
        times, paths = data.times[rows], data.paths[rows]
        for source, last, lag in zip(sources, lasts, lags, strict=True):
            own = self.rows[self.firsts[source] : self.firsts[source + 1]]
            if _COUNTING_PAYS * len(rows) > len(self.rows):
                counts = np.repeat(np.arange(len(own) + 1), np.diff(own, prepend=-1, append=len(self.rows)))
                counts = counts[n_earlier]
            else:
                counts = own.searchsorted(n_earlier)
            np.add(counts, self.firsts[source] - 1, out=last)
            np.subtract(times, self.times[last], out=lag)
            lag[: counts.searchsorted(1)] = NEVER
        if data.n_paths > 1:
            lags[self.paths[lasts] != paths] = NEVER


class Target(NamedTuple):
    type: int
    sources: np.ndarray
    events: slice
    """Within `Sources.targets`."""
    entries: slice

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """`[..., source, event]`, from values whose last axis runs over all entries."""
        shape = len(self.sources), self.events.stop - self.events.start
        return values[..., self.entries].reshape(*values.shape[:-1], *shape)


class Links:
    """The entries of the pairs that `mask` has, `[source, target]`. Only `types` are targets, if it is given."""

    def __init__(self, sources: Sources, mask: np.ndarray, types: np.ndarray | None = None) -> None:
        self.sources, self.targets, n = sources, list[Target](), 0
        for j in np.flatnonzero(np.diff(sources.target_firsts)) if types is None else types:
            own, (first, last) = np.flatnonzero(mask[:, j]), sources.target_firsts[j : j + 2].tolist()
            self.targets.append(
                Target(int(j), own, slice(first, last), slice(n, n := n + len(own) * (last - first)))
            )
        self.lasts, self._lags = np.empty(n, np.intp), np.empty(n)
        for target in self.targets:
            rows = sources.targets[target.events]
            sources.find_last(target.sources, rows, target.matrix(self.lasts), target.matrix(self._lags))

    def exponential(self, decay: float, impacts: np.ndarray | None, aged: bool = False) -> np.ndarray:
        """`[1, entry]`: Σ κ · decay · exp(-decay · lag). If `aged`, a second row is its slope in log(decay)."""
        levels = [decay * own for own in self.sources.levels(decay, impacts, aged)]
        sums = np.empty((len(levels), len(self.lasts)))
        for part in self._parts():
            lasts, powers = self.lasts[part], -decay * self._lags[part]
            fades = np.exp(powers)
            np.multiply(levels[0].take(lasts), fades, out=sums[0, part])
            if aged:
                powers += 1
                powers *= sums[0, part]
                fades *= levels[1].take(lasts)
                fades *= decay
                np.subtract(powers, fades, out=sums[1, part])
        return sums

    def by_pairs(
        self, function: Callable[[np.ndarray], np.ndarray], reach: float, impacts: np.ndarray | None
    ) -> np.ndarray:
        """`[row, entry]`: Σ κ · function(lag) over the source's events within `reach`, from the latest back."""
        sums = np.zeros((len(function(np.ones(1))), len(self.lasts)))
        impacts = None if impacts is None else impacts[self.sources.rows]
        for part in self._parts():
            entries, lasts, lags = np.arange(len(self.lasts[part])), self.lasts[part], self._lags[part]
            while len(near := np.flatnonzero(lags < reach)):
                entries, lasts, lags = entries[near], lasts[near], lags[near]
                terms = function(lags) if impacts is None else function(lags) * impacts[lasts]
                for total, own in zip(sums[:, part], terms, strict=True):
                    np.add.at(total, entries, own)
                lasts, lags = lasts - 1, lags + self.sources.gaps[lasts]
        return sums

    def pulls(self, decay: float, weights: np.ndarray) -> np.ndarray:
        """For each row, the derivative in its impact of `exponential` times these weights of the entries."""
        sources = self.sources
        direct = np.bincount(self.lasts + 1, weights * decay * np.exp(-decay * self._lags), len(sources.rows) + 1)
        pulls = np.empty(len(sources.rows))
        pulls[sources.rows[::-1]] = accumulate(np.exp(-decay * np.roll(sources.gaps, -1))[::-1], direct[:0:-1])
        return pulls

    def _parts(self) -> Iterator[slice]:
        return (slice(first, first + _ENTRIES_AT_ONCE) for first in range(0, len(self.lasts), _ENTRIES_AT_ONCE))


def accumulate(fades: np.ndarray, values: np.ndarray) -> np.ndarray:
    """values[m] += fades[m] · values[m - 1] in turn and in place, by cyclic reduction: odd m, then even."""
    if len(fades) > 1:
        values[1::2] += fades[1::2] * values[:-1:2]
        accumulate(fades[1::2] * fades[:-1:2], values[1::2])
        values[2::2] += fades[2::2] * values[1:-1:2]
    return values
