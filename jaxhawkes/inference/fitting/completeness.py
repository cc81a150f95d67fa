"""Marks that a catalogue has missed or miscoded, and how a fit does without them."""

import math

import numpy as np

from jaxhawkes.core.text import listing, plural
from jaxhawkes.inference.fitting.marks import first_marks
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.mark_bins import middles, splits_a_bin
from jaxhawkes.marks import ParetoMarks
from jaxhawkes.marks.magnitudes import MagnitudeMarks
from jaxhawkes.model import Hawkes

_FEWEST_ABOVE = 50
_MOST_THRESHOLDS = 200
_ACCEPTED, _REJECTED = 0.99, 1.63
"""√n times the distance of an exponential sample from its own fit passes these with chances of 10% and 0.1%."""
_LEAST_DISTANCE = 0.03
"""With enough marks a test rejects any law, and a smaller miss does not bias the fit much."""
_GAP_ABOVE, _GAP_TO_NINES, _GAP_BELOW = 21, 7, 3
"""In mean excesses of the magnitudes, the gaps that set a code apart. A true largest mark leaves the first with a
chance of 10⁻⁹, and the second, which serves for such codes as 9.9, with one of 10⁻³."""
_GREAT_EVENTS = 30
_FOLLOWERS = 2 ** np.arange(2, 13)
"""The numbers of events after a great one whose marks are tested together."""
_FALSE_ALARM = 0.002
_SLIGHT_EXCESS = 0.2
"""The missing has nearly ended where the marks' mean is down to this share above their law's. As the floor falls
with the logarithm of time, by about 0.75 magnitudes a decade, twice that time ends it."""
_MOST_PASSES = 4


def where_complete(task: Task) -> Task:
    """Small marks are missed for a while after a great one, and below some floor at all times."""
    if (marks := task.whole.marks) is None or not np.isfinite(marks).all():
        return task
    task = _with_whole_bins(task)
    if task.marks == "gutenberg_richter" and (known := known_range(marks)):
        codes = marks[(marks < known[0]) | (marks > known[1])]
        task = task.amend(describe_codes(codes), known_marks=known)
    if task.given.exclude is not None:
        return task
    spanned = _without_missed_spans(task)
    if task.marks in ("gutenberg_richter", "pareto") and (floor := find_floor(spanned, _law(spanned))) is not None:
        n = int((middles(marks, task.whole.mark_step) >= floor).sum())
        note = (
            f"Small marks are missing below {floor:g}, so the model is of the {n:,} events from that mark on; "
            "`exclude=()` fits all."
        )
        return _without_missed_spans(task.amend(note, floor=floor))
    return spanned


def describe_codes(marks: np.ndarray) -> str:
    listed = listing([f"{code:g}" for code in np.unique(marks)], 3)
    return f"No magnitude lies near {listed}, so such a mark is taken for a missing one, and given the median."


def find_floor(task: Task, law: object) -> float | None:
    """The mark from which the events follow their law's family, if too few lie below it."""
    data = task.data
    if not isinstance(law, MagnitudeMarks) or data.marks is None or np.size(vars(law)["lower"]) > 1:
        return None
    floor = complete_from(law, marks := data.marks[data.counted], data.mark_step)
    # Sizes, unlike magnitudes, may follow a power law only in their tail, with nothing missing.
    return None if isinstance(law, ParetoMarks) and floor is not None and floor > np.median(marks) else floor


def _law(task: Task) -> object:
    return first_marks(task.marks, task.data) if task.marks else getattr(task.initial, "marks", None)


def _with_whole_bins(task: Task) -> Task:
    """A `lower` at the least mark would cut its bin in half, and the marks would have to be taken as exact."""
    initial, data = task.initial, task.whole
    if not (isinstance(initial, Hawkes) and isinstance(law := initial.marks, MagnitudeMarks) and data.mark_step):
        return task
    assert data.marks is not None
    is_held = {"marks", "lower", "marks.lower"} & set(task.fixed)
    if is_held or not splits_a_bin(law, data.types, data.marks, data.mark_step):
        return task
    given, step = np.asarray(vars(law)["lower"], np.float64), data.mark_step
    anchor = middles(data.marks, step)[0]
    lower = np.round(anchor + step * (np.floor((given - anchor) / step + 0.501) - 0.5), 12)
    if not np.isfinite(law.on_host(lower)).all():
        return task
    note = f"The marks lie on a grid of {step:g}, so lower is moved to the edge of their first bin."
    return task.amend(note, initial=initial._replace(marks=law._replace(lower=lower)))


def known_range(marks: np.ndarray) -> tuple[float, float] | None:
    """The least and the greatest true magnitude, if there are others that lie far from them all."""
    if len(marks) < _FEWEST_ABOVE:
        return None
    low, middle, high = np.quantile(marks, [0.1, 0.5, 0.8], method="lower")
    values, excess = np.unique(marks), (high - middle) / math.log(2.5)
    gaps = np.diff(values) / (excess or np.inf)
    is_nines = np.isin(values[1:].astype(np.float32), np.array([9, 9.9, 9.99], np.float32))
    above = np.flatnonzero((gaps > np.where(is_nines, _GAP_TO_NINES, _GAP_ABOVE)) & (values[:-1] >= high))
    below = np.flatnonzero((gaps > _GAP_BELOW) & (values[1:] <= low))
    if not len(above) + len(below):
        return None
    return values[below[-1] + 1 if len(below) else 0], values[above[0] if len(above) else -1]


def _without_missed_spans(task: Task) -> Task:
    """Each pass judges the marks by the law of those that the last pass left."""
    law, data, spans = _law(task), task.whole, np.zeros((0, 3))
    if not isinstance(law, MagnitudeMarks) or law.rate_name != "beta" or data.marks is None:
        return task
    excesses, kept = data.marks - data.marks[data.counted].min() + data.mark_step / 2, data.counted
    for _ in range(_MOST_PASSES):
        found = _missed_spans(data, excesses / excesses[kept].mean())
        left = data.counted.copy()
        for path, start, end in found:
            left &= ~((data.paths == path) & (data.times > start) & (data.times < end))
        if left.sum() == kept.sum() or left.sum() < max(_FEWEST_ABOVE, 0.2 * data.counted.sum()):
            break
        spans, kept = found, left
    if not len(spans):
        return task
    note = (
        f"Small marks are missed after {plural(len(spans), 'great event')}, so the next "
        f"{data.counted.sum() - kept.sum():,} events only excite; `exclude=()` fits all."
    )
    return task.amend(note, exclude=spans)


def _missed_spans(data: Data, values: np.ndarray) -> np.ndarray:
    """Rows of (path, start, end). `values` are the marks on a scale on which they should be Exp(1)."""
    from scipy.special import gammaincc

    spans: list[tuple[int, float, float]] = []
    great = np.sort(np.argsort(values)[-min(_GREAT_EVENTS, len(values) // 20) - 1 :])
    for row in great[np.argsort(-values[great])]:
        path, start = data.paths[row], data.times[row]
        if any(own == path and first <= start < last for own, first, last in spans):
            continue
        later = values[row + 1 : np.searchsorted(data.paths, path, "right")][: _FOLLOWERS[-1]]
        later = later[: np.argmax(np.append(later, np.inf) > values[row])]  # A greater one has its own turn.
        sums, sizes = np.cumsum(later), _FOLLOWERS[len(later) >= _FOLLOWERS]
        if len(sizes) and gammaincc(sizes, sums[sizes - 1]).min() * len(great) * len(sizes) < _FALSE_ALARM:
            last = row + 1 + np.argmax(sums - (1 + _SLIGHT_EXCESS) * np.arange(len(sums)))
            spans.append((path, start, start + 2 * (data.times[last] - start)))
    return np.reshape([span for span in spans if span[2] > span[1]], (-1, 3))


def complete_from(law: MagnitudeMarks, marks: np.ndarray, step: float) -> float | None:
    """The least threshold above which a test accepts the law's family, if too few marks lie below it.

    If the test accepts none, it is the one that comes closest, if that is close.
    """
    values, counts = np.unique(middles(marks, step), return_counts=True)
    sizes = np.cumsum(counts[::-1])[::-1]
    low, middle, high = (law.on_host(values + k * step / 2) for k in (-1, 0, 1))

    def miss(first: int) -> tuple[float, float]:
        """The distance from the best exponential law of the magnitudes from `first` on, and that law's rate."""
        own, start = counts[first:] / sizes[first], low[first]
        rate = 1 / (own @ middle[first:] - start)
        for _ in range(20 if step else 0):  # EM for bins: each stands at its mean under the law.
            width = (high - low)[first:]
            rate = 1 / (own @ (low[first:] + 1 / rate - width / np.expm1(np.minimum(rate * width, 500))) - start)
        seen = np.cumsum(own)
        above, below = (-np.expm1(-rate * (edges[first:] - start)) for edges in (high, low))
        return max(abs(seen - above).max(), abs(seen - own - below).max()), rate

    candidates = np.flatnonzero(sizes[:-2] >= _FEWEST_ABOVE)
    if len(candidates) < 2:
        return None
    distance, rate = miss(0)
    if distance * math.sqrt(len(marks)) < _REJECTED or distance < _LEAST_DISTANCE:
        return None
    # Evenly spaced in magnitude, as most of the different values lie among the small ones.
    grid = np.linspace(middle[0], middle[candidates[-1]], _MOST_THRESHOLDS)
    candidates = np.unique(np.searchsorted(middle, grid).clip(1, candidates[-1]))
    distances, rates = np.array([miss(first) for first in candidates.tolist()]).T
    accepted = (distances * np.sqrt(sizes[candidates]) < _ACCEPTED) | (distances < _LEAST_DISTANCE)
    best = accepted.argmax() if accepted.any() else distances.argmin()
    first = candidates[best]
    if not accepted[best] and distances[best] > 2 * _LEAST_DISTANCE:
        return None
    # A law that is wrong throughout, such as a uniform one, is no matter of a threshold.
    expected = sizes[first] * np.exp(min(rates[best] * (low[first] - low[0]), 500))
    if rates[best] <= rate or expected < len(marks) or sizes[first] < min(2 * _FEWEST_ABOVE, 0.2 * len(marks)):
        return None
    return float(values[first] if step else f"{values[first]:.3g}")
