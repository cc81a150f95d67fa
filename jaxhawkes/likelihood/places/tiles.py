"""Every event against every earlier one, from the host: a tile at a time, on all cores.

All tiles have one shape, so one program serves catalogues of any length.
"""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import usable_cores
from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.likelihood.interface import float64
from jaxhawkes.likelihood.places.pairs import Excitation, Located

T = TypeVar("T")

HEIGHT = 128
_WIDTH = 512


class Tiles:
    """The pairs of the `targets`, which are ascending indices, with the events before them. It needs float64."""

    def __init__(self, events: Located, targets: np.ndarray) -> None:
        self.targets, self._n_events = targets, len(events.times)
        self._sources = [
            _block(events, np.arange(k, min(k + _WIDTH, self._n_events)), _WIDTH) for k in self._starts()
        ]
        self._rows = np.split(targets, range(HEIGHT, len(targets), HEIGHT)) if len(targets) else []
        self._queries = [_block(events, rows, HEIGHT) for rows in self._rows]
        paths = np.zeros(self._n_events) if events.paths is None else events.paths
        self._columns = [
            range(np.searchsorted(paths, paths[rows[0]]) // _WIDTH, rows[-1] // _WIDTH + 1) for rows in self._rows
        ]

    def _starts(self) -> range:
        return range(0, self._n_events, _WIDTH)

    def _in_blocks(self, impacts: np.ndarray) -> np.ndarray:
        return np.pad(impacts[: self._n_events], (0, -self._n_events % _WIDTH)).reshape(-1, _WIDTH)

    def map_rows(
        self, function: Callable[[int, int, np.ndarray], T], excitation: Excitation, impacts: np.ndarray
    ) -> list[T]:
        """`function(row, first, terms)` for each row of tiles; `terms[k, s]` is what event `first + s` adds."""
        blocks, excitation = self._in_blocks(impacts), jax.device_put(excitation)

        def of_row(row: int) -> T:
            columns, queries = self._columns[row], self._queries[row]
            tiles = [np.asarray(_terms(excitation, blocks[k], self._sources[k], queries)) for k in columns]
            return function(row, columns[0] * _WIDTH, np.concatenate(tiles, 1)[: len(self._rows[row])])

        return list(on_all_cores(of_row, len(self._rows)))

    def sums(self, excitation: Excitation, impacts: np.ndarray) -> np.ndarray:
        """The excitation that each target met."""
        return np.concatenate([[], *self.map_rows(lambda _, __, terms: terms.sum(1), excitation, impacts)])

    def gradient(
        self, excitation: Excitation, impacts: np.ndarray, weights: np.ndarray
    ) -> tuple[Excitation, np.ndarray]:
        """The gradient of `weights @ sums(excitation, impacts)`."""
        blocks, excitation = self._in_blocks(impacts), jax.device_put(excitation)
        weights = np.pad(weights, (0, -len(weights) % HEIGHT)).reshape(-1, HEIGHT)

        def of_row(row: int) -> tuple[Excitation, np.ndarray]:
            columns, queries = self._columns[row], self._queries[row]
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
        return own, np.pad(of_impacts[: self._n_events], (0, len(impacts) - self._n_events))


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


_terms = cached_jit(standard_promotion(_tile))


@cached_jit
@standard_promotion
def _gradient(
    excitation: Excitation, impacts: Array, sources: Located, queries: Located, weights: Array
) -> tuple[Excitation, Array]:
    def total(excitation: Excitation, impacts: Array) -> Array:
        return (weights[:, None] * _tile(excitation, impacts, sources, queries)).sum()

    return jax.grad(total, (0, 1))(excitation, impacts)
