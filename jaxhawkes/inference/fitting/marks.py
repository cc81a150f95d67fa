"""The law of the marks: where its fit starts, whether it holds, and from which mark on."""

import math

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting.bins import bounds_of, middles, splits_a_bin
from jaxhawkes.inference.fitting.codings import magnitudes_of
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.scoring import in_float64
from jaxhawkes.likelihood.inputs import padded, padded_length
from jaxhawkes.marks import EmpiricalMarks, GammaMarks, GutenbergRichter, Marks, ParetoMarks
from jaxhawkes.marks.base import SLACK, in_lanes
from jaxhawkes.model import Hawkes

_FEWEST_ABOVE = 50
_MOST_THRESHOLDS = 200
_ACCEPTED, _REJECTED = 0.99, 1.63
"""√n times the distance of an exponential sample from its own fit passes these with chances of 10% and 0.1%."""
_LEAST_DISTANCE = 0.03
"""With enough marks a test rejects any law, and a smaller miss does not bias the fit much."""
_FEWEST_DRAWS = 2**14


def first_marks(family: str, data: Data) -> Marks:
    """A law that fits the marks, with little or no effect on the number of children.

    Until `without_upper` removes it, the largest mark is a bound, under which every impact has a finite mean.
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
    lower, upper = round(marks.min() - step / 2, 12) if step else marks.min(), marks.max() + step / 2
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


def without_upper(model: Hawkes, data: Data) -> Hawkes | None:
    """The same intensity under a law of marks without a bound, or None if its impact has no finite mean."""
    law = model.marks
    assert isinstance(law, GutenbergRichter | ParetoMarks) and data.marks is not None
    rate = 1 / (magnitudes_of(law, middles(data.marks, data.mark_step)) - magnitudes_of(law, law.lower)).mean()
    name, growth = ("tail", law.power) if isinstance(law, ParetoMarks) else ("beta", law.alpha)
    if data.mark_step:  # The middles of wide bins misjudge the rate. A bound lowers it, but by little.
        rate = max(rate, getattr(law, name))
    if growth >= rate:
        return None
    span, own = float(magnitudes_of(law, law.upper) - magnitudes_of(law, law.lower)), getattr(law, name)
    least_impact = _mass(own, span) / _mass(own - growth, span)
    unbounded = law._replace(upper=np.inf, **{name: rate})
    return in_float64(
        model._replace(branching=model.branching * least_impact * rate / (rate - growth), marks=unbounded)
    )


def favours_large(law: Marks | None) -> bool:
    assert isinstance(law, GutenbergRichter | ParetoMarks)
    return bool((law.power if isinstance(law, ParetoMarks) else law.alpha) > 0)


def doubts_about(law: Marks | None, data: Data) -> list[str]:
    """Whether the law's range cuts a bin, and whether small marks are missing."""
    if not isinstance(law, GutenbergRichter | ParetoMarks) or data.marks is None:
        return []
    doubts, step = [], data.mark_step
    if step and splits_a_bin(law, data.types, data.marks, step) and np.mean(data.marks == data.marks.min()) > 0.02:
        doubts.append(
            f"The marks lie on a grid of {step:g}, and lower cuts their first bin, so they were taken as exact, "
            f"which biases their law. Give initial a lower of {middles(data.marks, step).min() - step / 2:g}."
        )
    if np.size(law.lower) == 1 and (threshold := complete_from(law, data.marks, step)) is not None:
        doubts.append(
            f"Small marks are missing: the marks follow their law only from {threshold:g} on, as in a catalogue "
            "that is incomplete below that. The fit and its forecasts are biased. Read the events with "
            f"min_mark={threshold:g}, which keeps {(data.marks >= threshold).sum():,} of {len(data.marks):,}."
        )
    return doubts


def complete_from(law: Marks, marks: np.ndarray, step: float) -> float | None:
    """The least threshold above which a test accepts the law's family, if too few marks lie below it.

    If the test accepts none, it is the one that comes closest, if that is close.
    """
    values, counts = np.unique(middles(marks, step), return_counts=True)
    sizes = np.cumsum(counts[::-1])[::-1]
    low, middle, high = (magnitudes_of(law, values + k * step / 2) for k in (-1, 0, 1))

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


def marks_test(law: Marks | None, data: Data) -> tuple[float, float] | None:
    """Kolmogorov and Smirnov's distance of the marks in the windows from their law, and its p-value.

    A mark on a grid is spread over its bin. A law without a continuous `cdf` is compared with its own draws.
    """
    from scipy import stats  # It takes a second to import.

    if law is None or data.marks is None or not data.counted.any():
        return None
    types, marks, step = data.types[data.counted], data.marks[data.counted], data.mark_step
    with jax.enable_x64(True):
        law = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), law)
        if law.defines_method("cdf") and not isinstance(law, EmpiricalMarks):
            own, centres = (padded(x, padded_length(len(x)), x[0]) for x in (types, middles(marks, step)))
            low, high = (np.asarray(_cdf(law, own, centres + k * step / 2))[: len(marks)] for k in (-1, 1))
            test = stats.kstest(np.random.default_rng(0).uniform(low, np.maximum(low, high)), "uniform")
        elif law.defines_method("sample"):
            types = np.tile(types, -(-_FEWEST_DRAWS // len(types)))
            laws = law.for_events(types).map_types(lambda x, tail: np.broadcast_to(x, types.shape + tail))
            draws = np.asarray(in_lanes(laws, "sample", jax.random.split(jax.random.key(0), len(types))))
            test = stats.ks_2samp(marks.astype(np.float32), draws.astype(np.float32), method="asymp")
        else:
            return None
    return float(test.statistic), float(test.pvalue)


@kept(compiler_options=for_the_engine)
@lenient
def _cdf(law: Marks, types: Array, marks: Array) -> Array:
    return law.for_events(types).cdf(marks)


def _mass(rate: float, span: float) -> float:
    """∫ exp(-rate · x) over [0, span]."""
    return float(-np.expm1(-rate * span) / rate if rate else span)
