"""The law of the marks: where its fit starts, and how its bound comes and goes."""

import jax
import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.mark_bins import bounds_of, middles
from jaxhawkes.marks import GammaMarks, GutenbergRichter, Marks, ParetoMarks
from jaxhawkes.marks.base import SLACK
from jaxhawkes.model import Hawkes

_MOST_MISSED = 5
_ROOM = (1.0, 0.5)
"""Beyond the largest mark, in decades of the marks' frequency. At a b-value of 1 those are magnitudes."""


def first_marks(family: str, data: Data) -> Marks:
    """A law that fits the marks, with little or no effect on the number of children.

    Until `with_upper` removes it, the largest mark is a bound, under which every impact has a finite mean.
    """
    if data.marks is None:
        raise HawkesError(
            f"marks is {family!r}, but the events have none. Load them with `mark`, or leave `marks` out."
        )
    signed = family == "gutenberg_richter"
    for k in np.flatnonzero(~(np.isfinite(data.marks) & ((data.marks >= 0) | signed)))[:1]:
        demand = "finite" if signed else "finite and not negative"
        raise HawkesError(f"events.marks[{k}] is {data.marks[k]:g}; {family} marks must be {demand}.")
    step, marks = data.mark_step, middles(data.marks[data.counted], data.mark_step)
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


def possible_bounds(data: Data, law: Marks | None) -> list[float]:
    """From none down to the largest mark. Those between leave room for a record, if the marks allow one."""
    assert isinstance(law, GutenbergRichter | ParetoMarks) and data.marks is not None
    largest, least = largest_mark(data), law.on_host(law.lower)
    excess, n = float((law.on_host(data.marks[data.counted]) - least).mean()), data.counted.sum()
    # If an unbounded law expects several marks beyond the largest, the marks themselves show their bound.
    if isinstance(law, ParetoMarks) or n * np.exp(-(largest - least) / excess) > _MOST_MISSED:
        return [np.inf, largest]
    return [np.inf, *(largest + share * np.log(10) * excess for share in _ROOM), largest]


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


def _mass(rate: float, span: float) -> float:
    """∫ exp(-rate · x) over [0, span]."""
    return float(-np.expm1(-rate * span) / rate if rate else span)
