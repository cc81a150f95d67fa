"""Every event against every earlier one, from the host: a tile at a time, on all cores.

All tiles have one shape, so one program serves catalogues of any length.
"""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import usable_cores
from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.likelihood.interface import float64
from jaxhawkes.likelihood.places.pairs import Excitation, Located, for_pairs_of_events

T = TypeVar("T")

_HEIGHT = 128
_WIDTH = 512
_STRIP = 32
"""The rows of a tile whose gradient stays in the cache."""


class Sources(NamedTuple):
    """What the events add to later intensities under one model."""

    excitation: Excitation
    impacts: np.ndarray
    reach: Numbers | float = np.inf
    """A delay beyond which that underflows."""


class Tiles:
    """The pairs of the `targets`, which are ascending indices, with the events before them. It needs float64."""

    def __init__(self, events: Located, targets: np.ndarray) -> None:
        self._n_events = n = len(events.times)
        self._sources = [_block(events, np.arange(k, min(k + _WIDTH, n)), _WIDTH) for k in range(0, n, _WIDTH)]
        self._rows = np.split(targets, range(_HEIGHT, len(targets), _HEIGHT)) if len(targets) else []
        self._queries = [_block(events, rows, _HEIGHT) for rows in self._rows]
        self._times, self._paths = events.times, np.zeros(n) if events.paths is None else events.paths

    def _columns(self, row: int, reach: Numbers | float) -> range:
        """The tiles that hold an earlier event of the same path within reach."""
        first, last = self._rows[row][[0, -1]]
        opening = np.searchsorted(self._paths, self._paths[first])
        oldest = opening + np.searchsorted(self._times[opening:first], self._times[first] - np.fmin(reach, np.inf))
        return range(oldest // _WIDTH, last // _WIDTH + 1)

    def _in_blocks(self, impacts: np.ndarray) -> np.ndarray:
        return np.pad(impacts[: self._n_events], (0, -self._n_events % _WIDTH)).reshape(-1, _WIDTH)

    def map_rows(self, function: Callable[[int, int, np.ndarray], T], sources: Sources) -> list[T]:
        """`function(row, first, terms)` for each row; `terms[k, s]` is what event `first + s` adds."""
        blocks, excitation = self._in_blocks(sources.impacts), jax.device_put(sources.excitation)

        def of_row(row: int) -> T:
            columns, queries, height = self._columns(row, sources.reach), self._queries[row], len(self._rows[row])
            terms = np.empty((height, len(columns) * _WIDTH))
            for tile, k in zip(np.hsplit(terms, len(columns)), columns, strict=True):
                tile[:] = np.asarray(_terms(excitation, blocks[k], self._sources[k], queries))[:height]
            return function(row, columns[0] * _WIDTH, terms)

        return list(on_all_cores(of_row, len(self._rows)))

    def sums(self, sources: Sources) -> np.ndarray:
        """The excitation that each target met."""
        return np.concatenate([[], *self.map_rows(lambda _, __, terms: terms.sum(1), sources)])

    def gradient(self, sources: Sources, weights: np.ndarray) -> Sources:
        """The gradient of `weights @ sums(sources)`."""
        blocks, excitation = self._in_blocks(sources.impacts), jax.device_put(sources.excitation)
        weights = np.pad(weights, (0, -len(weights) % _HEIGHT)).reshape(-1, _HEIGHT)

        def of_row(row: int) -> tuple[Excitation, np.ndarray]:
            columns, queries = self._columns(row, sources.reach), self._queries[row]
            parts = [
                jax.tree.map(np.asarray, _gradient(excitation, blocks[k], self._sources[k], queries, weights[row]))
                for k in columns
            ]
            by_block = np.zeros_like(blocks)
            by_block[columns] = [part[1] for part in parts]
            return jax.tree.map(lambda *leaves: sum(leaves), *(part[0] for part in parts)), by_block.ravel()

        own, of_impacts = functools.reduce(
            functools.partial(jax.tree.map, np.add), on_all_cores(of_row, len(self._rows))
        )
        return Sources(own, np.pad(of_impacts[: self._n_events], (0, len(sources.impacts) - self._n_events)), 0.0)


def on_all_cores(function: Callable[[int], T], n: int) -> Iterator[T]:
    """`map(function, range(n))`, in float64. The order is kept, so a sum does not depend on the cores."""

    device = config.jax_default_device  # The caller's may be local to its thread.

    def in_float64(k: int) -> T:
        with float64(), jax.default_device(device):
            return function(k)

    threads = ThreadPoolExecutor(usable_cores(), thread_name_prefix="jaxhawkes")
    try:
        yield from threads.map(in_float64, range(n))
    finally:
        threads.shutdown(cancel_futures=True)


def padded_rows(events: Located, rows: np.ndarray, length: int) -> Located:
    """Padding copies a real event but for its time, as any other mark could put a NaN into a gradient."""
    chosen = events.rows(np.pad(rows, (0, length - len(rows)), "edge"))
    return chosen._replace(times=np.where(np.arange(length) < len(rows), chosen.times, np.inf))


def _block(events: Located, rows: np.ndarray, length: int) -> Located:
    return jax.device_put(padded_rows(events, rows, length))


def _tile(excitation: Excitation, impacts: Numbers, sources: Located, queries: Located) -> Array:
    return excitation.between(sources, impacts, queries.rows(np.s_[:, None]))


_terms = cached_jit(standard_promotion(_tile), compiler_options=for_pairs_of_events)


@cached_jit(compiler_options=for_pairs_of_events)
@standard_promotion
def _gradient(
    excitation: Excitation, impacts: Array, sources: Located, queries: Located, weights: Array
) -> tuple[Excitation, Array]:
    def total(excitation: Excitation, impacts: Array, queries: Located, weights: Array) -> Array:
        return (weights[:, None] * _tile(excitation, impacts, sources, queries)).sum()

    strips = jax.tree.map(lambda column: column.reshape(-1, _STRIP), (queries, weights))
    slopes = jax.lax.map(lambda strip: jax.grad(total, (0, 1))(excitation, impacts, *strip), strips)
    return jax.tree.map(lambda x: x.sum(0), slopes)
