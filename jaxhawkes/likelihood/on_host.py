"""Sums of exponentials whose decays all pairs share, in NumPy, for events that are known now.

A search evaluates one set of events a few hundred times, which takes less time here than compiling the sweep and
its gradient does. The level of a source and a term, Σ κ · exp(-decay · (t - s)), fades from one instant to the
next and jumps at each, which is a linear recurrence. Arrays of levels are `[source, instant, term]`.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhawkes.likelihood.stretches import Stretches

_LEVELS_IN_A_BLOCK = 2**16
_FEWEST_INSTANTS = 64
_DEEPEST = 600
"""Beyond exp(-600) a level counts as 0. Numbers near underflow are slow."""


class Ingredients(NamedTuple):
    """All that the likelihood needs of a model, or its derivatives in those."""

    masses: np.ndarray
    """`[source, target, term]`."""
    decays: np.ndarray
    impacts: np.ndarray
    backgrounds: np.ndarray
    """The rate of immigrants at each event."""
    gains: np.ndarray | None = None
    """The branching profile at each event, if there is one."""
    steps: np.ndarray | None = None
    """The same by `[stretch, target]`."""


class _Block(NamedTuple):
    instants: slice
    events: slice
    cells: tuple[np.ndarray, np.ndarray]
    """The type of each event, and its instant within the block."""
    fades: np.ndarray
    """`[instant, term]`, over the gap before the instant."""
    spent: np.ndarray
    """1 - `fades`, but 0 outside the window."""
    steps: np.ndarray | None
    """`[target, instant]`: the branching profile over that gap."""


class HostSweep:
    """Over the instants: the different times of each path's events, and the ends of its stretches."""

    def __init__(self, times: np.ndarray, types: np.ndarray, paths: np.ndarray, stretches: Stretches) -> None:
        begins, ends = stretches.begins[stretches.firsts], stretches.ends[stretches.lasts]
        self._types, self._counted = types, (times >= begins[paths]) & (times <= ends[paths])
        cuts = np.insert(stretches.ends, stretches.firsts, begins)
        owners = np.insert(stretches.paths, stretches.firsts, np.arange(len(begins)))
        places = np.searchsorted(paths + 1j * times, owners + 1j * cuts)
        times, paths = np.insert(times, places, cuts), np.insert(paths, places, owners)
        gaps, first = np.diff(times, prepend=0), np.diff(paths, prepend=-1) != 0
        new = first | (gaps > 0)
        numbers, bounds = np.cumsum(new) - 1, places + np.arange(len(places))
        self._of_events, self._of_ends = np.delete(numbers, bounds), numbers[bounds[1:][np.diff(owners) == 0]]
        self._firsts = stretches.firsts
        self._first, self._gaps = first[new], np.where(first, 0, gaps)[new]
        self._inside = (~first & (times > begins[paths]) & (times <= ends[paths]))[new]

    @np.errstate(all="ignore")
    def log_likelihood(self, factors: Ingredients, in_decays: bool, in_impacts: bool) -> tuple[float, Ingredients]:
        """Less the immigrants' compensator, and its derivatives. Those that are not asked for are incomplete."""
        masses, decays, _, backgrounds, gains, steps = factors
        heights, by_heights, by_decays = masses * decays, np.zeros_like(masses), np.zeros_like(decays)
        born, aged, value = np.zeros_like(masses), np.zeros_like(masses[:, 0]), 0.0
        inverses, by_gains = np.zeros(len(backgrounds)), None if gains is None else np.zeros_like(gains)
        by_steps = None if steps is None else np.zeros_like(steps)
        for block, earlier in self._levels(factors):
            levels, counted = earlier * block.fades, self._counted[block.events]
            met = _read(heights, levels)[block.cells]
            rates = np.where(counted, backgrounds[block.events] + scaled(met, gains, block.events), 1)
            inverses[block.events], value = counted / rates, value + np.log(rates).sum()
            weights = _by_cell(block, scaled(inverses[block.events], gains, block.events), len(masses))
            by_heights += weights @ levels
            born += _spent_of(block, earlier)
            if by_gains is not None and by_steps is not None:
                by_gains[block.events] = met * inverses[block.events]
                own = self._of_gaps[block.instants]
                firsts = np.flatnonzero(np.diff(own, prepend=-1))
                by_steps[own[firsts]] -= np.add.reduceat(_read(masses, earlier * block.spent), firsts, 1).T
            if in_decays:
                # `ages` are levels that are weighted by the events' ages, and so minus their derivatives.
                levels *= self._gaps[block.instants, None]
                inside = scaled(self._inside[None, block.instants], block.steps)
                by_decays -= (masses * (inside @ levels)).sum((0, 1))
                ages, aged = _carried_on(block.fades, levels, aged)
                by_decays += (masses * _spent_of(block, ages[:, :-1])).sum((0, 1))
                by_decays -= (heights * (weights @ ages[:, 1:])).sum((0, 1))
        by_decays += (by_heights * masses).sum((0, 1))
        by_impacts = self._by_impacts(factors, scaled(inverses, gains)) if in_impacts else np.zeros(len(inverses))
        slopes = Ingredients(by_heights * decays - born, by_decays, by_impacts, inverses, by_gains, by_steps)
        return float(value - (masses * born).sum()), slopes

    def compensators(self, factors: Ingredients) -> tuple[np.ndarray, np.ndarray]:
        """The excitation's integral from `begin`: of each event's type up to it, and by `[stretch, type]`.

        It leaves out the branching profile.
        """
        d, ends = len(factors.masses), self._of_ends
        at_events, at_ends, total = np.zeros(len(self._types)), np.zeros((len(ends) + 1, d)), np.zeros((d, 1))
        for block, earlier in self._levels(factors):
            totals = total + np.cumsum(_read(factors.masses, earlier * block.spent), 1)
            first, last = np.searchsorted(ends, [block.instants.start, block.instants.stop])
            at_ends[first + 1 : last + 1] = totals[:, ends[first:last] - block.instants.start].T
            at_events[block.events], total = totals[block.cells], totals[:, -1:]
        paths = np.cumsum(self._first)[self._of_events] - 1
        return at_events - at_ends[self._firsts[paths], self._types], np.diff(at_ends, axis=0)

    def _by_impacts(self, factors: Ingredients, inverses: np.ndarray) -> np.ndarray:
        """The same recurrence backwards in time gives what a unit of each level is worth."""
        heights, children = factors.masses * factors.decays, factors.masses.sum(1)
        slopes, later = np.zeros(len(inverses)), np.zeros_like(children)
        for block in self._blocks(factors, backwards=True):
            weights = _by_cell(block, inverses[block.events], len(heights))
            gains = (weights.T @ heights if len(heights) > 1 else weights.T * heights) * block.fades
            gains -= (children[:, None] if block.steps is None else block.steps.T @ factors.masses) * block.spent
            worth, later = _carried_on(block.fades[::-1], gains[:, ::-1], later)
            slopes[block.events] = worth[:, :-1].sum(2)[:, ::-1][block.cells]
        return slopes

    def _levels(self, factors: Ingredients) -> Iterator[tuple[_Block, np.ndarray]]:
        """Each block, with the levels just after the instant that precedes each of its own."""
        last = np.zeros_like(factors.masses[:, 0])
        for block in self._blocks(factors):
            jumps = _by_cell(block, factors.impacts[block.events], len(last))
            levels, last = _carried_on(block.fades, jumps[..., None], last)
            yield block, levels[:, :-1]

    def _blocks(self, factors: Ingredients, backwards: bool = False) -> Iterator[_Block]:
        size = max(_LEVELS_IN_A_BLOCK // factors.masses[0].size, _FEWEST_INSTANTS)
        starts = range(0, len(self._gaps), size)
        for start in reversed(starts) if backwards else starts:
            own, events = (
                slice(start, start + size),
                slice(*np.searchsorted(self._of_events, [start, start + size])),
            )
            powers = np.maximum(self._gaps[own, None] * -factors.decays, -_DEEPEST)
            fades, spent = np.exp(powers), -np.expm1(powers)
            fades *= powers > -_DEEPEST
            fades[self._first[own]], spent[~self._inside[own]] = 0, 0
            steps = None if factors.steps is None else factors.steps.T.take(self._of_gaps[own], 1)
            yield _Block(own, events, (self._types[events], self._of_events[events] - start), fades, spent, steps)

    @functools.cached_property
    def _of_gaps(self) -> np.ndarray:
        """The stretch that holds the gap before each instant; any, for a gap outside the windows."""
        return np.searchsorted(self._of_ends[:-1], np.arange(len(self._gaps)))


def scaled(values: np.ndarray, factors: np.ndarray | None, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The values times these rows of a branching profile's factors, if there is one."""
    return values if factors is None else values * factors[rows]


def _spent_of(block: _Block, levels: np.ndarray) -> np.ndarray:
    """`[source, target or 1, term]`: how much of the levels is spent within the windows."""
    if block.steps is None:
        return np.einsum("imk,mk->ik", levels, block.spent)[:, None]
    return block.steps @ (levels * block.spent)


def _by_cell(block: _Block, values: np.ndarray, n_types: int) -> np.ndarray:
    """The sums of the events' values, `[type, instant]`."""
    (types, instants), width = block.cells, len(block.fades)
    return np.bincount(types * np.intp(width) + instants, values, n_types * width).reshape(n_types, width)


def _read(heights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Σ heights · levels over sources and terms, `[target, instant]`."""
    return np.tensordot(heights, levels, ((0, 2), (0, 2)))


def _carried_on(fades: np.ndarray, jumps: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x[0] = first and x[m + 1] = fades[m] · x[m] + jumps[m], along the instants; and the last of them."""
    values = np.empty((len(first), len(fades) + 1, first.shape[1]))
    values[:, 0], values[:, 1:] = first, jumps
    values[:, 1] += fades[0] * first
    _accumulate(fades, values[:, 1:])
    return values, values[:, -1]


def _accumulate(fades: np.ndarray, values: np.ndarray) -> None:
    """values[m] += fades[m] · values[m - 1] in turn, by cyclic reduction: first the odd m, and then the even."""
    if len(fades) > 1:
        values[:, 1::2] += fades[1::2] * values[:, :-1:2]
        _accumulate(fades[1::2] * fades[:-1:2], values[:, 1::2])
        values[:, 2::2] += fades[2::2] * values[:, 1:-1:2]
