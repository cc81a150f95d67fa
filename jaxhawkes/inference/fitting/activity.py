"""How busy the types are, apart from any link. A daily rhythm, an outage or shared hours would pass for links.

Each curve is a further cause that the selection of links offers to a type. It is given at the events, with its
integral over the windows. It is estimated from the events alone, so that no kernel can imitate it first.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxhawkes.likelihood.data import Data

_FEWEST_EVENTS = 8
_WIDTHS = [2**k for k in range(1, 9)]
"""In cells, on either side."""
_MOST_CELLS, _NARROWEST_BAND = 2**18, 64
_CLEAR = 5.0
"""Noise alone has a peak in its periodogram that stands so far above log(frequencies) once in 150."""
_HOURS, _FEWEST_DAYS, _FINE_CELLS = 24, 4, 4096
_UNEVEN = 2.5
"""The variance of a type's counts over their mean. A loop of weight 0.37 gives as much."""
_QUIET = 0.05
"""A curve is measured from the level that it exceeds for all but this share of the time. Its estimate is flatter
than the truth, and a weight that cannot be negative could not stretch it otherwise."""


def activities(data: Data, day: float | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each curve has a value for every row, and an integral for every type. `day` is a day's length, if known."""
    weights = data.counted * (1.0 if data.weights is None else data.weights)
    for cells, exposures, curve in filter(None, (_around(data, weights), _rhythm(data, weights))):
        curve = np.maximum(curve - np.quantile(curve[exposures > 0], _QUIET), 0)
        yield curve[cells], np.full(len(data.counts), curve @ exposures)
    if (own := _habits(data, weights, day))[1].any():
        yield own


_Curve = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The cell of each row, the length of window in each cell, and the curve's value there."""


def _around(data: Data, weights: np.ndarray) -> _Curve | None:
    """The rate in the neighbouring cells, over the width that predicts a cell best.

    A cell's own events are left out, as they include the children of its events. Those that reach the neighbours
    bias a link by less than its error if a cell has about the root of a type's number of events.
    """
    (begins, ends, _), n = map(np.asarray, data.windows), weights.sum()
    in_a_cell = max(_FEWEST_EVENTS, math.sqrt(n / np.count_nonzero(data.counts)) / 2)
    width = _in_whole_steps(data, data.exposure * in_a_cell / n)
    if (n_cells := math.ceil(data.exposure / width)) < 4 * _WIDTHS[0]:
        return None
    laid = data.times + (np.cumsum(ends - begins) - ends)[data.paths]
    cells, numbers = (laid / width).astype(int).clip(0, n_cells - 1), np.arange(n_cells)
    counts, exposures = np.bincount(cells, weights, n_cells), np.minimum(data.exposure - width * numbers, width)
    so_far = np.append(0, np.cumsum(counts))

    def mean_around(reach: int) -> np.ndarray:
        low, high = np.maximum(numbers - reach, 0), np.minimum(numbers + reach + 1, n_cells)
        return (so_far[high] - so_far[low] - counts) / (high - low - 1)

    return cells, exposures, min(map(mean_around, _WIDTHS), key=lambda curve: np.sum((curve - counts) ** 2))


def _rhythm(data: Data, weights: np.ndarray) -> _Curve | None:
    """The frequencies that stand out of their octave, on the profile's clock. They need few events in a period."""
    n = weights.sum()
    cells, exposures = _on_the_clock(data, _length(data) / 2 ** int(math.log2(np.clip(n / 2, 1, _MOST_CELLS))))
    if (n_cells := len(exposures)) < 4 * _NARROWEST_BAND:
        return None
    # Padding keeps the two ends apart.
    spectrum = np.fft.rfft(np.bincount(cells, weights, n_cells) - exposures * n / data.exposure, 2 * n_cells)
    bands = np.split(
        abs(spectrum) ** 2, 2 * _NARROWEST_BAND * 2 ** np.arange(int(math.log2(n_cells / _NARROWEST_BAND)) - 1)
    )
    heights = np.concatenate([band / max(np.median(band) / math.log(2), n) for band in bands])
    if not (peaks := heights > math.log(n_cells) + _CLEAR).any():
        return None
    peaks = np.convolve(peaks, np.ones(9), "same") > 0  # A peak has flanks.
    return cells, exposures, np.fft.irfft(spectrum * peaks)[:n_cells]


def _habits(data: Data, weights: np.ndarray, day: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Each type's own histogram over its lifetime, times that over the hours of the day. An even one is left out.

    A block of the first holds about the root of the type's events, so it takes little from a quicker link.
    """
    has_hours = (
        day is not None
        and data.step < day / _HOURS * 1.001
        and _FEWEST_DAYS < _length(data) / day < _MOST_CELLS / _HOURS
    )
    n_hours = _HOURS if has_hours else 1
    cells, exposures = _on_the_clock(data, day / _HOURS if day and has_hours else _length(data) / _FINE_CELLS)
    so_far = np.zeros((len(exposures) + 1, n_hours))
    so_far[np.arange(len(exposures)) + 1, np.arange(len(exposures)) % n_hours] = exposures
    so_far, values, integrals = so_far.cumsum(0), np.zeros(len(cells)), np.zeros(len(data.counts))
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(data.types[rows].astype(np.min_scalar_type(len(integrals))), kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(data.types[rows])) + 1):
        at, counts, n_blocks = cells[own], weights[own], math.isqrt(len(own))
        edges = np.unique(np.linspace(at.min(), at.max() + 1, n_blocks + 1).astype(int))
        edges = np.unique([0, *edges, len(exposures)])
        lengths, blocks, hours = np.diff(so_far[edges], axis=0), edges.searchsorted(at, "right") - 1, at % n_hours
        by_hour = _uneven_rates(np.bincount(hours, counts, n_hours), lengths.sum(0))
        by_block = _uneven_rates(np.bincount(blocks, counts, len(lengths)), lengths @ by_hour)
        if np.ptp(by_hour) or np.ptp(by_block):
            values[own], integrals[data.types[own[0]]] = (
                by_block[blocks] * by_hour[hours],
                by_block @ lengths @ by_hour,
            )
    return values, integrals


def _uneven_rates(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Over their mean; or ones, if clusters could explain how they vary."""
    due = np.maximum(lengths * counts.sum() / lengths.sum(), 1e-9)
    is_uneven = ((counts - due) ** 2 / np.maximum(due, 1)).sum() > _UNEVEN * len(counts)
    return counts / due if is_uneven else np.ones(len(counts))


def _length(data: Data) -> float:
    """From the first begin to the last end, on the clock."""
    begins, ends, phases = data.windows
    return float((ends + phases).max() - (begins + phases).min())


def _on_the_clock(data: Data, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each row, and the length of window in each cell."""
    (begins, ends, phases), width = map(np.asarray, data.windows), _in_whole_steps(data, width)
    first, n_cells = (begins + phases).min(), max(math.ceil(_length(data) / width - 1e-6), 1)
    edges = first + width * np.arange(n_cells + 1)
    exposures = np.diff(_time_since(begins + phases, edges) - _time_since(ends + phases, edges))
    cells = ((data.times + phases[data.paths] - first) / width).astype(int).clip(0, n_cells - 1)
    return cells, np.where(exposures > 1e-6 * width, exposures, 0)


def _time_since(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, the sum of the lengths from the earlier starts up to it."""
    starts = np.sort(starts)
    n_earlier = starts.searchsorted(times)
    return n_earlier * (times - starts[0]) - np.append(0, np.cumsum(starts - starts[0]))[n_earlier]


def _in_whole_steps(data: Data, width: float) -> float:
    return data.step * math.ceil(width / data.step - 1e-6) if data.step else width
