"""The steps to which times were rounded: finding them, checking them, and placing events within them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhawkes.core.columns import Columns, rows_of
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inhibited.signed import signed_models
from jaxhawkes.model import Hawkes, pair_kernel

_SLACK = 0.125
"""The share of a step by which a time may miss its grid: float32, printed digits, summer time and months do."""
_FEWEST_GAPS = 20
"""So many gaps between exact times all lie near multiples of the least with a chance below 1e-5."""
_FEWEST_STEPS = 2
_MOST_STEPS = 2.0**50
_LEAST_SHARE = 0.01
"""Tied events do not excite each other. Losing this share of the children biases a decay by about 4%."""
_LEAST_IN_ERRORS = 0.3
"""That share times the root of the children's number, which is about the bias in standard errors."""
_SIGNIFICANT = 4.0
_FEWEST_NEIGHBOURS = 0.05
"""For each pair within a step. Children whose mean delay is a tenth of a step leave so many."""


class Steps(NamedTuple):
    """Step k of path p is `[starts[p] + k · width, starts[p] + (k + 1) · width)`, cut at `ends[p]`."""

    width: float
    starts: np.ndarray
    ends: np.ndarray
    noise: float
    """The greatest share of a step by which a recorded time misses its grid."""

    def recorded_in(self, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """The step that each rounded time stands for."""
        return np.round((times - self.starts[paths]) / self.width)

    def holding(self, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """The step in which each exact time lies."""
        return np.floor((times - self.starts[paths]) / self.width)

    def time_at(self, numbers: np.ndarray, shares: np.ndarray | float, paths: np.ndarray) -> np.ndarray:
        """The time at which these shares of these steps have passed."""
        opening = self.starts[paths] + numbers * self.width
        return opening + shares * np.clip(self.ends[paths] - opening, 0, self.width)

    def first_from(self, begins: np.ndarray) -> np.ndarray:
        """For each path, the opening of the first step whose events are recorded from `begins` on."""
        place = (begins - self.starts) / self.width
        # The first step's events are recorded at its very opening, however the later ones miss their grid.
        numbers = np.maximum(np.ceil(place - self.noise - 1e-12 * abs(place)), place > 0)
        return np.minimum(self.starts + np.maximum(numbers, 0) * self.width, self.ends)

    def around(self, spans: np.ndarray) -> np.ndarray:
        """Rows of (path, start, end), as the whole steps whose events are recorded within them."""
        own = self._replace(starts=self.starts[paths := spans[:, 0].astype(int)], ends=self.ends[paths])
        # A span that reaches a path's last recorded time holds that time's step.
        ends = np.where(spans[:, 2] >= own.ends - self.width, own.ends, own.first_from(spans[:, 2]))
        return np.column_stack([paths, own.first_from(spans[:, 1]), ends])

    def for_pieces(self, data: Data) -> "Steps":
        if data.owners is None:
            return self
        return self._replace(starts=self.starts[data.owners], ends=np.asarray(data.windows.ends))


class Runs:
    """The runs of events that share a path and a step. The events are in order of both."""

    def __init__(self, numbers: np.ndarray, paths: np.ndarray) -> None:
        opens = np.ones(len(numbers), bool)
        opens[1:] = (numbers[1:] != numbers[:-1]) | (paths[1:] != paths[:-1])
        self.firsts, self._run = np.flatnonzero(opens), np.cumsum(opens) - 1
        self.sizes = np.diff(self.firsts, append=len(numbers))
        self._rank, self._size = np.arange(len(numbers)) - self.firsts[self._run], self.sizes[self._run]

    def shuffled(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Rows in a random order within each run, and ascending uniform shares of the step for them."""
        shares = rng.random(len(self._run))
        rows = np.argsort(2.0 * self._run + shares, kind="stable")
        return rows, shares[rows]

    def even_shares(self) -> np.ndarray:
        """The means of those shares."""
        return (self._rank + 1) / (self._size + 1)

    def backwards(self) -> np.ndarray:
        """The rows, with each run turned round."""
        return np.arange(len(self._run)) + self._size - 1 - 2 * self._rank


def steps_of(events: Events, resolution: float | None = None) -> Steps:
    """The steps of this width, or else of the events' own resolution, once the times are known to fit them."""
    width = _as_width(events.resolution if resolution is None else resolution, events.horizon)
    times, paths = np.asarray(events.times, np.float64), events.paths
    found = grid_step(times, paths)
    starts, misses = _starts(times / width, paths, len(events))
    if len(times) and misses.max() > _SLACK:
        raise HawkesError(_contradiction(events, width, found, int(misses.argmax())))
    if found is not None and found > 1.5 * width:
        raise HawkesError(
            f"resolution is {width:g}, but every gap between events is a multiple of {found:.12g}, so they were "
            f"rounded more coarsely than that. Give resolution={found:.12g}."
        )
    ends, starts, noise = np.array(events.ends, np.float64), starts * width, float(misses.max(initial=0))
    # A window that closes at a recorded time holds that time's whole step.
    closing = np.isin(ends, ends[paths[ends[paths] - times <= (noise + 1e-6) * width]])
    whole = starts + (np.round((ends - starts) / width) + 1) * width
    return Steps(width, starts, np.where(closing, whole, ends), noise)


def grid_step(times: np.ndarray, paths: np.ndarray) -> float | None:
    """The step of the grid on which each path's times lie, or None if they show none."""
    gaps = np.diff(times)[np.diff(paths) == 0]
    # Two ways of computing one time may differ in the last digits.
    gaps = np.sort(gaps[gaps > 1e-14 * abs(times).max(initial=0)])
    if len(gaps) < _FEWEST_GAPS:
        return None
    step, reach = gaps[0], 1.5
    while True:  # The short gaps give the step closely enough to count the steps in longer ones.
        short = gaps[: np.searchsorted(gaps, reach * step)]
        multiples = np.round(short / step)
        step, reach = short.sum() / multiples.sum(), 2 * reach
        if abs(short / step - multiples).max() > 2 * _SLACK:
            return None
        if len(short) == len(gaps):
            break
    # Noise in float32 leaves the last digits open, so take the fewest that move no time by much.
    doubt = abs(short / step - multiples).max() * len(np.unique(paths)) / multiples.sum() + 1e-14
    return next(near for digits in range(17) if abs((near := float(f"{step:.{digits}e}")) / step - 1) <= doubt)


def rounding_step(data: Data) -> float | None:
    """The step of a grid that explains why many events share their times.

    Rounding leaves about as many pairs of events one step apart as within a step, unless nearly all children come
    within a small part of a step. Ties without such neighbours are repeated rows.
    """
    same_path = np.diff(data.paths) == 0
    if not ((np.diff(data.times) == 0) & same_path).sum() > _LEAST_SHARE * len(data.times):
        return None
    if (step := grid_step(data.times, data.paths)) is None:
        return None
    within, between = _count_pairs(np.cumsum(np.append(0, np.round(np.diff(data.times) / step))), data.paths)
    return step if between > _FEWEST_NEIGHBOURS * within else None


def grid_matters(data: Data, model: Hawkes) -> float | None:
    """The step of a grid on which the times lie, if taking them as exact would bias this model."""
    step = grid_step(data.times, data.paths)
    if step is None:
        return None
    gaps = np.round(np.diff(data.times) / step)
    if ((gaps <= 1) & (np.diff(data.paths) == 0)).mean() < _LEAST_SHARE / 10:
        return None
    hides = hides_children(data, model, step) or _hides_clusters(np.cumsum(np.append(0, gaps)), data.paths)
    return step if hides else None


def hides_children(data: Data, model: Hawkes, step: float) -> bool:
    """Whether enough of the model's children would share a step with their parents."""
    children = data.sources[:, None] * abs(np.asarray(signed_models(model)[0].branching))
    hidden = np.where(children > 0, children * np.asarray(pair_kernel(model).cdf(step / 2)), 0).sum()
    return bool(hidden > max(_LEAST_SHARE * children.sum(), _LEAST_IN_ERRORS * np.sqrt(children.sum())))


def _hides_clusters(numbers: np.ndarray, paths: np.ndarray) -> bool:
    """Whether far more pairs share a step than lie one apart. A fit to so coarse a grid may see no children."""
    within, between = _count_pairs(numbers, paths)
    noise = np.sqrt(2 * within + between)
    return bool(within - between > max(2 * _LEAST_SHARE * len(numbers), _SIGNIFICANT * noise))


def _count_pairs(numbers: np.ndarray, paths: np.ndarray) -> tuple[int, int]:
    """The ordered pairs of events that share a step, and the pairs that lie one step apart."""
    runs = Runs(numbers, paths)
    neighbours = (np.diff(numbers[runs.firsts]) == 1) & (np.diff(paths[runs.firsts]) == 0)
    return int(runs.sizes @ (runs.sizes - 1)), int((runs.sizes[1:] * runs.sizes[:-1]) @ neighbours)


def jittered_in(steps: Steps, events: Events) -> tuple[Events, np.ndarray]:
    """The events at uniform times within their steps, and the row that each came from.

    The result has no resolution and no parents, and the same events always give the same times. Its windows hold
    their last steps whole.
    """
    columns = {name: column for name, column in events.columns.items() if name != "parents"}
    columns, rows = _jitter_columns(columns, events.paths, steps)
    blank = dataclasses.replace(events, resolution=None, horizon=float(steps.ends.max(initial=0)), ends=steps.ends)
    named = {name: columns.pop(name, None) for name in ("times", "types", "parents", "marks", "places")}
    return dataclasses.replace(blank, **named, extra=columns or None), rows  # type: ignore[arg-type]


def jitter(data: Data, steps: Steps) -> Data:
    """The same for data, in windows that begin with a whole step."""
    columns, rows = _jitter_columns(data.columns, data.paths, steps)
    data = data.take(rows, times=columns["times"]).with_windows(
        steps.first_from(np.asarray(data.windows.begins)), steps.ends
    )
    gaps = np.diff(data.times)[np.diff(data.paths) == 0]
    return data._replace(gaps=np.quantile(gaps[gaps > 0], [0, 0.01, 0.5]))


def _jitter_columns(columns: Columns, paths: np.ndarray, steps: Steps) -> tuple[Columns, np.ndarray]:
    """The order in which a step's events were listed makes no difference."""
    numbers = steps.recorded_in(np.asarray(columns["times"], np.float64), paths)
    keys = [key for name, key in columns.items() if name in ("types", "marks")] + [
        *columns.get("places", np.zeros((0, 0))).T
    ]
    order = (
        np.lexsort([*keys, numbers, paths])
        if any(np.ptp(key) for key in keys if len(key))
        else np.arange(len(paths))
    )
    rows, shares = Runs(numbers, paths).shuffled(np.random.default_rng(0))
    return rows_of(columns, order[rows]) | {"times": steps.time_at(numbers, shares, paths)}, order[rows]


def rounded_down(events: Events, resolution: float) -> Events:
    """The events as a clock with this resolution would record them, if it ticks at each path's 0."""
    width = _as_width(resolution, events.horizon)
    times = np.floor(np.asarray(events.times, np.float64) / width) * width
    ends = events.ends[events.paths]
    return dataclasses.replace(events, times=np.where(times < ends, times, times - width), resolution=width)


def _as_width(resolution: object, horizon: float) -> float:
    value = np.asarray(resolution if is_concrete(resolution) and not isinstance(resolution, Sequence) else None)
    if value.ndim or value.dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise HawkesError(
            f"resolution is {quote(resolution)}; it must be the positive length of the step to which times were "
            "rounded, in the events' unit. Give 0 for exact times."
        )
    if not _FEWEST_STEPS <= horizon / value <= _MOST_STEPS:
        raise HawkesError(
            f"resolution is {value:g} and the window is {horizon:g} long; it must hold from {_FEWEST_STEPS} to "
            "2⁵⁰ steps. Give the resolution in the events' unit."
        )
    return float(value)


def _starts(places: np.ndarray, paths: np.ndarray, n_paths: int) -> tuple[np.ndarray, np.ndarray]:
    """In steps: where each path's grid starts, and how far each time is from it. Paths share one if they can."""
    if (misses := abs(places - np.round(places))).max(initial=0) <= 1e-6:
        return np.zeros(n_paths), misses
    sines, cosines = (np.bincount(paths, wave(2 * np.pi * places), n_paths) for wave in (np.sin, np.cos))
    for angles in (np.full(n_paths, np.arctan2(sines.sum(), cosines.sum())), np.arctan2(sines, cosines)):
        starts = angles / (2 * np.pi)
        misses = abs((places - starts[paths] + 0.5) % 1 - 0.5)
        if misses.max() <= _SLACK:
            break
    # A grid that misses 0 by no more than the times miss it starts at 0.
    at_zero = abs(starts) <= min(misses.max(), _SLACK) + 1e-6
    starts = np.where(at_zero, 0, starts % 1) if misses.max() <= _SLACK else starts
    return starts, np.minimum(abs((places - starts[paths] + 0.5) % 1 - 0.5), np.maximum(misses, _SLACK))


def _contradiction(events: Events, width: float, found: float | None, row: int) -> str:
    fault = (
        f"resolution is {width:.12g}, but the times do not lie whole steps of that apart: events.times[{row}] is "
        f"{events.times[row]:.12g}, between two steps."
    )
    if found is not None and found > 4 * np.spacing(events.times.max()):
        unit = f" The events' unit is {quote(events.unit)}." if isinstance(events.unit, str) else ""
        return f"{fault} They lie on a grid of {found:.12g}; give resolution={found:.12g}.{unit}"
    if np.spacing(events.times.max()) > _SLACK * width:
        return f"{fault} {events.times.dtype} cannot hold such steps so late; read the times as float64."
    return (
        f"{fault} Leave resolution out if the times are exact. If only some are rounded, round them all down to "
        "the coarsest step."
    )
