"""Sums over past events for a gamma kernel, in NumPy, for events that are known now.

It lists the pairs of events that lie within the kernel's reach, so its time grows with their number. It has the
methods of `HostSweep`. Its `decays` are the shapes and then the rates, one for all pairs of types or one for each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.loops import Ingredients
from jaxhawkes.likelihood.stretches import Stretches

_BEYOND_REACH = 1e-13
"""The share of an event's children that come later than the reach, and count as born by then."""
_PAIRS_IN_A_BLOCK = 2**16
_MOST_PAIRS_KEPT = 2**23
"""They take 270 MB."""
_STEP = 1e-5
"""Of the central differences that give the derivatives of the `cdf`."""


class _Block(NamedTuple):
    """All the pairs whose later events are these `events`."""

    events: slice
    later: np.ndarray
    """Counted from the first of `events`."""
    earlier: np.ndarray
    links: np.ndarray
    """source · d + target."""
    delays: np.ndarray
    logs: np.ndarray


class HostPairs:
    def __init__(self, data: Data, stretches: Stretches) -> None:
        times, types, paths = data.times, data.types, data.paths
        self._times, self._types, self._paths, self._stretches = times, types, paths, stretches
        self._own, self._last = stretches.holding(times, paths), stretches.lasts[paths]
        self._counted = data.counted
        is_new = (np.diff(times, prepend=np.inf) != 0) | (np.diff(paths, prepend=-1) != 0)
        self._n_earlier = np.maximum.accumulate(np.where(is_new, np.arange(len(times)), 0))
        self._kept: tuple[float, list[_Block]] = 0.0, []

    @np.errstate(all="ignore")
    def log_likelihood(self, parts: Ingredients, in_decays: bool) -> tuple[float, Ingredients]:
        """Less the immigrants' compensator, and its derivatives. Those in the decays only if asked for."""
        from scipy.special import digamma, gammaln

        in_impacts, parts = parts.impacts is not None, self._unpadded(parts)
        (shape, rate), masses, n = parts.decays.reshape(2, -1), parts.masses.ravel(), len(self._times)
        inverses, by_impacts, sums, value = np.zeros(n), np.zeros(n), np.zeros((3, len(masses))), 0.0
        by_gains = None if parts.gains is None else np.zeros(n)
        log_peak = shape * np.log(rate) - gammaln(shape)
        for events, later, earlier, links, delays, logs in self._blocks(parts):
            own, counted = links if len(shape) > 1 else 0, self._counted[events]
            heights = np.exp(log_peak[own] + (shape[own] - 1) * logs - rate[own] * delays)
            terms = heights * parts.impacts[earlier]
            met = np.bincount(later, terms * masses[links], len(counted))
            rates = np.where(counted, parts.backgrounds[events] + _scaled(met, parts.gains, events), 1)
            inverses[events], value = counted / rates, value + np.log(rates).sum()
            if by_gains is not None:
                by_gains[events] = met * inverses[events]
            terms *= (shares := _scaled(inverses[events], parts.gains, events)[later])
            for total, factor in zip(sums, (1, logs, delays) if in_decays else (1,), strict=False):
                total += np.bincount(links, terms * factor, len(masses))
            if in_impacts and len(earlier):
                added = np.bincount(earlier - earlier[0], heights * shares * masses[links])
                by_impacts[earlier[0] : earlier[0] + len(added)] += added

        by_shape = masses * ((np.log(rate) - digamma(shape)) * sums[0] + sums[1])
        by_laws = np.stack([by_shape, masses * (shape / rate * sums[0] - sums[2])])
        born = self._in_windows(parts, parts.decays)
        for k, scale in enumerate(np.eye(2).repeat(len(shape), 1) * _STEP if in_decays else ()):
            up, down = (self._in_windows(parts, parts.decays * (1 + sign * scale)) for sign in (1, -1))
            by_laws[k] -= masses * self._by_link(parts, up - down) / (2 * _STEP * (shape, rate)[k])
        by_impacts -= (born * parts.masses[self._types, :, 0]).sum(1) if in_impacts else 0
        spent = self._by_link(parts, born)
        by_decays = (by_laws if len(shape) > 1 else by_laws.sum(1)).ravel()
        by_masses = (sums[0] - spent).reshape(parts.masses.shape)
        by_steps = None if parts.steps is None else -self._by_stretch(parts)
        by_baseline = np.bincount(self._types, inverses, len(parts.masses))
        slopes = Ingredients(by_masses, by_decays, by_impacts, inverses, by_gains, by_steps, by_baseline)
        return float(value - masses @ spent), slopes

    def compensators(self, parts: Ingredients) -> tuple[np.ndarray, np.ndarray]:
        """The excitation's integral from `begin`: of each event's type up to it, and by `[stretch, type]`.

        It leaves out the branching profile.
        """
        from scipy.special import gammaincc

        parts = self._unpadded(parts)
        (shape, rate), types, paths = parts.decays.reshape(2, -1), self._types, self._paths
        children = parts.impacts[:, None] * parts.masses[types, :, 0]
        totals = np.pad(np.cumsum(children, 0), ((1, 0), (0, 0)))
        at_events = totals[self._n_earlier, types] - totals[np.searchsorted(paths, paths), types]
        for events, later, earlier, links, delays, _ in self._blocks(parts):
            own = links if len(shape) > 1 else 0
            unborn = (
                parts.impacts[earlier] * parts.masses.ravel()[links] * gammaincc(shape[own], rate[own] * delays)
            )
            at_events[events] -= np.bincount(later, unborn, events.stop - events.start)
        ages = self._stretches.begins[self._stretches.firsts[paths]] - self._times
        before = _sums_by(
            paths, children * _born_by(parts, parts.decays, types, ages), len(self._stretches.firsts)
        )
        return at_events - before[paths, types], self._by_stretch(parts)

    def _unpadded(self, parts: Ingredients) -> Ingredients:
        n = len(self._times)
        return parts._replace(
            impacts=np.ones(n) if parts.impacts is None else parts.impacts[:n],
            backgrounds=parts.backgrounds[:n] if parts.baseline is None else parts.baseline[self._types],
        )

    def _shares(self, parts: Ingredients, laws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Events, a stretch for each, and `[event, target or 1]` the share of its children that come in it.

        First comes each event's own stretch, and then the next, for as long as that is within reach.
        """
        rows, own, reach = np.arange(len(self._times)), self._own, _reach(parts)
        before = _born_by(parts, laws, self._types, self._stretches.begins[own] - self._times)
        while len(rows):
            ages = self._stretches.ends[own] - self._times[rows]
            after = _born_by(parts, laws, self._types[rows], ages)
            yield rows, own, after - before
            more = (ages < reach) & (own < self._last[rows])
            rows, own, before = rows[more], own[more] + 1, after[more]

    def _in_windows(self, parts: Ingredients, laws: np.ndarray) -> np.ndarray:
        """`[event, target or 1]`: the share of its children in its window, times the branching profile."""
        if parts.steps is None and len(self._times):
            return next(self._shares(parts, laws))[2]
        total = np.zeros((len(self._times), len(parts.masses)))
        for rows, own, shares in self._shares(parts, laws):
            total[rows] += _scaled(shares, parts.steps, own)
        return total

    def _by_stretch(self, parts: Ingredients) -> np.ndarray:
        children, n = parts.impacts[:, None] * parts.masses[self._types, :, 0], len(self._stretches.ends)
        each = (
            _sums_by(own, children[rows] * shares, n) for rows, own, shares in self._shares(parts, parts.decays)
        )
        return sum(each, np.zeros((n, len(parts.masses))))

    def _by_link(self, parts: Ingredients, shares: np.ndarray) -> np.ndarray:
        d = len(parts.masses)
        return np.broadcast_to(_sums_by(self._types, parts.impacts[:, None] * shares, d), (d, d)).ravel()

    def _blocks(self, parts: Ingredients) -> Iterator[_Block]:
        """They are kept for as long as the reach stays about the same."""
        reach, (kept_reach, kept) = _reach(parts), self._kept
        if reach <= kept_reach <= 2 * reach:
            yield from kept
            return
        times, types, paths, reach = self._times, self._types, self._paths, 1.25 * reach
        laid = times + paths * 2 * times.max(initial=0)
        firsts = np.maximum(np.searchsorted(laid, laid - reach), np.searchsorted(paths, paths))
        sizes = np.maximum(self._n_earlier - firsts, 0)
        ends, kept = np.cumsum(sizes), []
        cuts = np.unique([0, *np.searchsorted(ends, np.arange(0, sizes.sum(), _PAIRS_IN_A_BLOCK)), len(times)])
        for events in map(slice, cuts[:-1], cuts[1:]):
            later = np.repeat(np.arange(events.stop - events.start, dtype=np.int32), own := sizes[events])
            earlier = np.arange(len(later)) + (firsts[events] - np.cumsum(own) + own)[later]
            delays, links = times[events][later] - times[earlier], types[earlier] * len(parts.masses)
            block = _Block(events, later, earlier, links + types[events][later], delays, np.log(delays))
            kept += [block] * bool(ends[-1] <= _MOST_PAIRS_KEPT)
            yield block
        self._kept = (reach if kept else 0.0), kept


def _scaled(values: np.ndarray, factors: np.ndarray | None, rows: slice | np.ndarray) -> np.ndarray:
    """The values times these rows of a branching profile's factors, if there is one."""
    return values if factors is None else values * factors[rows]


def _born_by(parts: Ingredients, laws: np.ndarray, types: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """`[event, target or 1]`: the share of its children that come before it has this age."""
    from scipy.special import gammainc

    near, d = (ages > 0) & (ages < _reach(parts)), len(parts.masses) if len(laws) > 2 else 1
    shape, rate = laws.reshape(2, d, d)[:, types[near] % d]
    shares = np.repeat((ages > 0)[:, None] * 1.0, d, 1)
    shares[near] = gammainc(shape, rate * ages[near, None])
    return shares


def _sums_by(groups: np.ndarray, rows: np.ndarray, n_groups: int) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column, n_groups) for column in rows.T])


def _reach(parts: Ingredients) -> float:
    from scipy.special import gammainccinv

    shape, rate = parts.decays.reshape(2, -1)
    return float(np.nan_to_num((gammainccinv(shape, _BEYOND_REACH) / rate).max()))
