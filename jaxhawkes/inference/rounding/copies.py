"""Copies of the data: paths of a model in the data's own windows, after the data's own past."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.columns import Columns, rows_of
from jaxhawkes.inference.fitting.bins import bounds_of, middles, splits_a_bin
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic
from jaxhawkes.sampling.simulate import simulate
from jaxhawkes.starts import Empty, History, Start

_MOST_GROWTH = 10
"""A model that expects this many times the data's events has exploded."""
_EVENTS_AT_ONCE = 2**20


class _Group(NamedTuple):
    """Paths that one call of the sampler can draw."""

    paths: np.ndarray
    length: float
    start: Start
    phase: float


class Copies:
    """As in the likelihood, nothing precedes a path's own events. Those before its window are given."""

    def __init__(self, data: Data, model: Hawkes, seed: int) -> None:
        self._data, self._seed, self._calls = data, seed, itertools.count()
        columns = {"times": data.times, "types": data.types, "paths": data.paths}
        columns |= {} if data.marks is None else {"marks": data.marks}
        self._past = rows_of(columns, ~data.counted)
        self._groups = list(_groups(data, self._past, model))
        self._a_middle = _a_middle(data, model.marks)

    def drawn(self, model: Hawkes, n: int) -> Iterator[Data]:
        """New ones, with exact times. Raises a `HawkesError` if the model cannot be sampled, or explodes."""
        at_once = max(1, _EVENTS_AT_ONCE // len(self._data.times))
        for first in range(0, n, at_once):
            size = min(at_once, n - first)
            parts = [self._part(model, group, size) for group in self._groups]
            yield from (self._joined([self._past, *own]) for own in zip(*parts, strict=True))

    def _part(self, model: Hawkes, group: _Group, n: int) -> list[Columns]:
        """One group's events, for each of n copies."""
        begins, ends, _ = self._data.windows
        words = jax.device_put(np.array([self._seed, next(self._calls)], np.uint32))
        events = simulate(
            jax.random.wrap_key_data(words, impl="threefry2x32"),
            model._replace(profile=model.profile and model.profile.shifted_to(group.phase)),
            group.length,
            n * len(group.paths),
            start=group.start,
            max_events=n * _MOST_GROWTH * (len(self._data.times) + 100),
            progress=False,
        )
        paths = np.repeat(np.tile(group.paths, n), np.diff(events.offsets))
        columns = events.columns | {"times": events.times + begins[paths], "paths": paths}
        cuts, inside = events.offsets[:: len(group.paths)], columns["times"] < ends[paths]
        copies = [slice(*cuts[k : k + 2]) for k in range(n)]
        return [
            rows_of(rows_of(columns, rows), slice(None) if inside[rows].all() else inside[rows]) for rows in copies
        ]

    def _joined(self, parts: list[Columns]) -> Data:
        data, columns = self._data, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if (np.diff(columns["paths"]) < 0).any():
            columns = rows_of(columns, np.argsort(columns["paths"], kind="stable"))
        marks = columns.get("marks")
        if marks is not None and self._a_middle is not None:
            marks = self._a_middle + data.mark_step * np.round((marks - self._a_middle) / data.mark_step)
        else:
            data = data._replace(mark_step=0.0)
        return data.with_events(columns["times"], columns["types"], marks, columns["paths"])


def _a_middle(data: Data, law: Marks | None) -> float | None:
    """The middle of one bin, if the fit takes the marks to stand for bins."""
    if law is None or data.marks is None or not data.mark_step or bounds_of(law, data.types) is None:
        return None
    exact = splits_a_bin(law, data.types, data.marks, data.mark_step)
    return None if exact else float(middles(data.marks, data.mark_step)[0])


def _groups(data: Data, past: Columns, model: Hawkes) -> Iterator[_Group]:
    """Paths go together if they share their past and the profile's phase, and are about equally long."""
    (begins, ends, phases), profile = data.windows, model.profile
    phases = begins + phases if profile is not None else np.zeros(data.n_paths)
    if isinstance(profile, Periodic):
        period = float(np.ptp(profile.edges))
        phases = np.round(phases / period, 9) % 1 * period
    past = past | {"times": past["times"] - begins[past["paths"]]}
    cuts, alike = np.searchsorted(past.pop("paths"), np.arange(data.n_paths + 1)), dict[object, list[int]]()
    for path in np.flatnonzero(begins < ends).tolist():
        own = (column[cuts[path] : cuts[path + 1]].tobytes() for column in past.values())
        octave = np.ceil(np.log2((ends[path] - begins[path]) / data.end))
        alike.setdefault((octave, phases[path], *own), []).append(path)
    for paths in map(np.array, alike.values()):
        given = rows_of(past, slice(cuts[paths[0]], cuts[paths[0] + 1]))
        start = (
            History(given["times"], given["types"], marks=given.get("marks")) if len(given["times"]) else Empty()
        )
        yield _Group(paths, float((ends - begins)[paths].max()), start, float(phases[paths[0]]))
