"""How busy all types are together. What they share, such as a daily rhythm or an outage, would pass for links.

Each curve is a further cause that the selection of links offers to every type. It is given at the events, with its
integral over the windows. It is estimated from the events alone, so that no kernel can imitate it first.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxhawkes.likelihood.data import Data

_FEWEST_EVENTS = 8
_WIDTHS = 2 ** np.arange(1, 9)
"""In cells, on either side."""
_MOST_CELLS, _NARROWEST_BAND = 2**18, 64
_CLEAR = 5.0
"""Noise alone has a peak in its periodogram that stands so far above log(frequencies) once in 150."""
_QUIET = 0.05
"""A curve is measured from the level that it exceeds for all but this share of the time. Its estimate is flatter
than the truth, and a weight that cannot be negative could not stretch it otherwise."""


def shared_activity(data: Data) -> Iterator[tuple[np.ndarray, float]]:
    """Each curve has a value for every row."""
    weights = data.counted * (1.0 if data.weights is None else data.weights)
    for cells, exposures, curve in filter(None, (_around(data, weights), _rhythm(data, weights))):
        curve = np.maximum(curve - np.quantile(curve[exposures > 0], _QUIET), 0)
        if (integral := float(curve @ exposures)) > 0:
            yield curve[cells], integral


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
    begins, ends, phases = map(np.asarray, data.windows)
    first, n = (begins + phases).min(), weights.sum()
    length = (ends + phases).max() - first
    width = _in_whole_steps(data, length / 2 ** int(math.log2(np.clip(n / 2, 1, _MOST_CELLS))))
    if (n_cells := math.ceil(length / width - 1e-6)) < 4 * _NARROWEST_BAND:
        return None
    cells = ((data.times + phases[data.paths] - first) / width).astype(int).clip(0, n_cells - 1)
    edges = first + width * np.arange(n_cells + 1)
    exposures = np.diff(_time_since(begins + phases, edges) - _time_since(ends + phases, edges))
    exposures[exposures < 1e-6 * width] = 0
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


def _time_since(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, the sum of the lengths from the earlier starts up to it."""
    starts = np.sort(starts)
    n_earlier = starts.searchsorted(times)
    return n_earlier * (times - starts[0]) - np.append(0, np.cumsum(starts - starts[0]))[n_earlier]


def _in_whole_steps(data: Data, width: float) -> float:
    return data.step * math.ceil(width / data.step) if data.step else width
