"""Copies of the data: paths of a model that are observed just as the events were."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.columns import Columns, joined, rows_of
from jaxhawkes.inference.correction.steps import Steps
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.mark_bins import bounds_of, middles, splits_a_bin
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.simulate import simulate
from jaxhawkes.space.regions import contains
from jaxhawkes.starts import Ancestral, Empty, History, Start

N_REPLICAS = 20
_MOST_GROWTH = 10
"""A model that expects this many times the data's events has exploded."""
_MOST_WORK_FOR_AN_EVENT = 300
"""Of a stationary start, which is dear for a model that is nearly critical."""
_EVENTS_AT_ONCE = 2**20


class _Group(NamedTuple):
    """Paths that one call of the sampler can draw."""

    paths: np.ndarray
    length: float
    start: Start
    phase: float


class Copies:
    """Events before a window are given. Before time 0 comes nothing or, if `running`, a stationary past."""

    def __init__(self, data: Data, model: Hawkes, seed: int, *, running: bool = False) -> None:
        self._data, self._seed, self._calls = data, seed, itertools.count()
        self._past = rows_of(data.columns, ~data.counted)
        self._groups = list(_groups(data, self._past, model, running))
        self.n_groups = len(self._groups)
        self._a_middle = _a_middle(data, model.marks)
        self._is_cut = data.region is not None and data.counts.sum() == data.counted.sum()

    def draw(self, model: Hawkes, n: int) -> Iterator[Data]:
        """New ones, with exact times. Raises a `HawkesError` if the model cannot be sampled, or explodes."""
        at_once = max(1, _EVENTS_AT_ONCE // len(self._data.times))
        for first in range(0, n, at_once):
            parts = [self._part(model, group, min(at_once, n - first)) for group in self._groups]
            yield from (self._join([self._past, *own]) for own in zip(*parts, strict=True))

    def _part(self, model: Hawkes, group: _Group, n: int) -> list[Columns]:
        """One group's events, for each of n copies."""
        data, (begins, ends, _) = self._data, self._data.windows
        words, size = (
            jax.device_put(np.array([self._seed, next(self._calls)], np.uint32)),
            n * (len(data.times) + 100),
        )
        limits = {"max_work": _MOST_WORK_FOR_AN_EVENT * size} if isinstance(group.start, Ancestral) else {}
        events = simulate(
            jax.random.wrap_key_data(words, impl="threefry2x32"),
            model.shifted_to(group.phase),
            group.length,
            n * len(group.paths),
            start=group.start,
            max_events=_MOST_GROWTH * size,
            progress=False,
            **limits,  # type: ignore[arg-type]
        )
        paths = np.repeat(np.tile(group.paths, n), np.diff(events.offsets))
        columns = events.columns | {"times": events.times + begins[paths], "paths": paths}
        cuts, seen = events.offsets[:: len(group.paths)], columns["times"] < ends[paths]
        if self._is_cut and data.region is not None:  # A catalogue that holds nothing outside its region.
            seen &= contains(data.region, columns["places"])
        copies = [slice(*cuts[k : k + 2]) for k in range(n)]
        return [
            rows_of(rows_of(columns, rows), slice(None) if seen[rows].all() else seen[rows]) for rows in copies
        ]

    def _join(self, parts: list[Columns]) -> Data:
        data, columns = self._data._replace(rows=None), joined(parts)
        if (np.diff(columns["paths"]) < 0).any():
            columns = rows_of(columns, np.argsort(columns["paths"], kind="stable"))
        if (middle := self._a_middle) is None:
            return data._replace(mark_step=0.0).with_columns(columns)
        columns["marks"] = middle + data.mark_step * np.round((columns["marks"] - middle) / data.mark_step)
        return data.with_columns(columns)


def replicas_of(model: Hawkes, data: Data, steps: Steps | None, *, running: bool) -> Iterator[Data]:
    """Copies that are also rounded and jittered, if the events were."""
    random, steps = np.random.default_rng(1), steps and steps.for_pieces(data)
    for copy in Copies(data, model, 0, running=running).draw(model, N_REPLICAS):
        if steps is not None:
            numbers = steps.holding(copy.times, copy.paths)
            times = np.maximum(steps.time_at(numbers, random.random(len(numbers)), copy.paths), 0)
            copy = copy.with_columns(rows_of(copy.columns | {"times": times}, np.lexsort((times, copy.paths))))
        yield copy


def _a_middle(data: Data, law: Marks | None) -> float | None:
    """The middle of one bin, if the fit takes the marks to stand for bins."""
    if law is None or data.marks is None or not data.mark_step or bounds_of(law, data.types) is None:
        return None
    exact = splits_a_bin(law, data.types, data.marks, data.mark_step)
    return None if exact else float(middles(data.marks, data.mark_step)[0])


def _groups(data: Data, past: Columns, model: Hawkes, running: bool) -> Iterator[_Group]:
    """Paths go together if they share their past and the profile's phase, and are about equally long."""
    begins, ends, phases = map(np.asarray, data.windows)
    phases, past = (
        model.immigrants.phases(begins + phases),
        past | {"times": past["times"] - begins[past["paths"]]},
    )
    cuts = np.searchsorted(past.pop("paths"), np.arange(data.n_paths + 1))
    paths, pasts, known = np.flatnonzero(begins < ends), np.zeros(data.n_paths), dict[bytes, int]()
    for path in np.flatnonzero(np.diff(cuts)).tolist():
        own = b"".join(column[cuts[path] : cuts[path + 1]].tobytes() for column in past.values())
        pasts[path] = known.setdefault(own, len(known) + 1)
    is_stationary = running & (begins == 0)
    keys = np.ceil(np.log2((ends - begins)[paths] / data.end)), phases[paths], pasts[paths], is_stationary[paths]
    order = np.lexsort(keys)
    for group in np.split(paths[order], np.flatnonzero(np.diff(np.stack(keys)[:, order]).any(0)) + 1):
        given = rows_of(past, slice(cuts[group[0]], cuts[group[0] + 1]))
        start: Start = Ancestral() if is_stationary[group[0]] else Empty()
        if len(given["times"]):
            start = History(given["times"], given["types"], marks=given.get("marks"), places=given.get("places"))
        yield _Group(group, float((ends - begins)[group].max()), start, float(phases[group[0]]))
