"""The law of the marks: where its fit starts, whether it needs a bound, and from which mark on it holds."""

import math

import jax
import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.mark_bins import bounds_of, middles, splits_a_bin
from jaxhawkes.marks import GammaMarks, GutenbergRichter, Marks, ParetoMarks
from jaxhawkes.marks.base import SLACK
from jaxhawkes.marks.magnitudes import MagnitudeMarks
from jaxhawkes.model import Hawkes

_FEWEST_ABOVE = 50
_MOST_THRESHOLDS = 200
_ACCEPTED, _REJECTED = 0.99, 1.63
"""√n times the distance of an exponential sample from its own fit passes these with chances of 10% and 0.1%."""
_LEAST_DISTANCE = 0.03
"""With enough marks a test rejects any law, and a smaller miss does not bias the fit much."""


def first_marks(family: str, data: Data) -> Marks:
    """A law that fits the marks, with little or no effect on the number of children.

    Until `with_upper` removes it, the largest mark is a bound, under which every impact has a finite mean.
    """
    if data.marks is None:
        raise HawkesError(
            f"marks is {family!r}, but the events have none. Load them with mark=, or leave marks out."
        )
    signed = family == "gutenberg_richter"
    for k in np.flatnonzero(~(np.isfinite(data.marks) & ((data.marks >= 0) | signed)))[:1]:
        demand = "finite" if signed else "finite and not negative"
        raise HawkesError(f"events.marks[{k}] is {data.marks[k]:g}; {family} marks must be {demand}.")
    step, marks = data.mark_step, middles(data.marks, data.mark_step)
    lower, upper = round(marks.min() - step / 2, 12) if step else marks.min(), largest_mark(data)
    if marks.min() == marks.max():
        raise HawkesError(f"Every mark is {marks[0]:g}, so the marks have no law to fit; leave marks out.")
    if family == "gamma":
        return GammaMarks(marks.mean() ** 2 / marks.var(), marks.mean() / marks.var(), marks.mean())
    if signed:
        return GutenbergRichter(1 / (marks - lower).mean(), 0.0, lower, upper)
    # A power law cannot start at 0, so it is that of the size plus one step.
    shift = None if lower > 0 else step or marks[marks > 0].min()
    tail = 1 / np.log((marks + (shift or 0)) / (lower + (shift or 0))).mean()
    return ParetoMarks(tail, 0.0, lower, upper, shift=shift)


def check_in_range(law: Marks, data: Data) -> None:
    """A law that is fitted needs a density at every mark."""
    assert data.marks is not None
    bounds, marks = bounds_of(law, data.types), data.marks
    if bounds is None:
        possible = np.asarray(law.are_in_range(*jax.device_put((data.types, marks))))
    else:
        slack = SLACK * abs(marks)
        possible = (marks >= bounds[0] - slack) & (marks <= bounds[1] + slack) & np.isfinite(marks)
    for k in np.flatnonzero(~possible)[:1]:
        raise HawkesError(
            f"events.marks[{k}] is {marks[k]:g}; the {type(law).__name__} of initial cannot give that mark. "
            "Widen its range, or leave the event out."
        )


def largest_mark(data: Data) -> float:
    assert data.marks is not None
    return float(middles(data.marks, data.mark_step).max() + data.mark_step / 2)


def with_upper(model: Hawkes, data: Data, upper: float) -> Hawkes | None:
    """The same intensity under a law of marks with another bound, or None if its impact has no finite mean."""
    law = model.marks
    assert isinstance(law, GutenbergRichter | ParetoMarks) and data.marks is not None
    own, growth = (float(getattr(law, name)) for name in (law.rate_name, law.growth_name))
    rate, least = own, law.on_host(law.lower)
    if upper == np.inf > law.upper:
        rate = 1 / (law.on_host(middles(data.marks[data.counted], data.mark_step)) - least).mean()
        # The middles of wide bins misjudge the rate. A bound lowers it, but by little.
        rate = max(rate, own) if data.mark_step else rate
        if growth >= rate:
            return None

    def mean_impact(rate: float, upper: object) -> float:
        span = float(law.on_host(np.asarray(upper)) - least)
        return _mass(rate - growth, span) / _mass(rate, span)

    factor, inhibition = mean_impact(rate, upper) / mean_impact(own, law.upper), model.inhibition
    return in_float64(
        model._replace(
            branching=model.branching * factor,
            inhibition=inhibition and inhibition._replace(weights=inhibition.weights * factor),
            marks=law._replace(upper=upper, **{law.rate_name: rate}),
        )
    )


def warnings_of_marks(law: Marks | None, data: Data) -> list[str]:
    """Whether the law's range cuts a bin, and whether small marks are missing."""
    if not isinstance(law, GutenbergRichter | ParetoMarks) or data.marks is None:
        return []
    warnings, step = [], data.mark_step
    if step and splits_a_bin(law, data.types, data.marks, step) and np.mean(data.marks == data.marks.min()) > 0.02:
        warnings.append(
            f"The marks lie on a grid of {step:g}, and lower cuts their first bin, so they were taken as exact, "
            f"which biases their law. Give initial a lower of {middles(data.marks, step).min() - step / 2:g}."
        )
    if np.size(law.lower) == 1 and (threshold := complete_from(law, data.marks, step)) is not None:
        warnings.append(
            f"Small marks are missing: the marks follow their law only from {threshold:g} on, as in a catalogue "
            "that is incomplete below that. The fit and its forecasts are biased. Read the events with "
            f"`min_mark={threshold:g}`, which keeps {(data.marks >= threshold).sum():,} of {len(data.marks):,}."
        )
    return warnings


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


def _mass(rate: float, span: float) -> float:
    """∫ exp(-rate · x) over [0, span]."""
    return float(-np.expm1(-rate * span) / rate if rate else span)
