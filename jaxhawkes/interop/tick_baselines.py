"""tick's baselines as a constant baseline and a profile.

Each type has a number, an array of equal steps that repeat from time 0, or a `TimeFunction`. That is 0 before
its first time, and after its last it is constant or repeats from time 0. One that ends at a positive level
gets that level before time 0 too, and one that ends at 0 gets factors of 0 out to ±1e30.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.profiles import Periodic, Piecewise, Profile

_FOR_EVER = 1e30
"""A `Piecewise` is 1 outside its edges, so a rate that ends at 0 gets stretches of 0 out to this time."""

_SLIVER = 2.0**-22
"""Between lines, a jump takes this share of its time: just enough for float32 to keep its two ends apart."""


class _Rate(NamedTuple):
    value: Callable[[np.ndarray], np.ndarray]
    knots: np.ndarray
    """The times between which it is a line; none if it is constant."""
    final: float | None
    """Its value after the last knot, or None if it repeats from there."""


def read_baselines(rates: Iterable[object], period: float | None) -> tuple[np.ndarray, Profile | None]:
    """The baseline is each type's mean over a period, or its rate after the last knot if that is not 0."""
    read = [_rate(rate, period) for rate in rates]
    varying = {k: rate for k, rate in enumerate(read) if len(rate.knots)}
    if not varying:
        return np.array([rate.final for rate in read]), None
    repeats = _share_a_period(varying)
    edges = np.unique(np.concatenate([[0], *(rate.knots for rate in varying.values())]).clip(0))
    edges = edges[np.r_[True, np.diff(edges) > 4 * _SLIVER * edges[1:]]]
    left, right = np.stack([_ends(k, rate, edges) for k, rate in enumerate(read)], 1)

    means = (left + right) / 2 @ np.diff(edges) / edges[-1]
    finals = np.array([rate.final or 0.0 for rate in read])
    baseline = means if repeats else np.where(finals > 0, finals, means)
    used = baseline[:, None] > 0
    left, right = (np.where(used, x / np.where(used, baseline[:, None], 1), 1) for x in (left, right))
    if not repeats and (dying := (finals == 0) & (baseline > 0)).any():
        outside = np.where(dying, 0.0, 1.0)[:, None]
        edges = np.r_[-_FOR_EVER, edges, _FOR_EVER]
        left, right = (np.hstack([outside, x, outside]) for x in (left, right))
    edges, factors = _join(edges, left, right)
    return baseline, (Periodic if repeats else Piecewise)(
        edges, factors[0] if (factors == factors[0]).all() else factors
    )


def _rate(rate: Any, period: float | None) -> _Rate:
    if hasattr(rate, "is_constant"):
        if rate.is_constant:
            return _rate(rate.value(0.0), period)
        first, last = rate.original_t[0], rate.original_t[-1]
        # tick resamples a table to an even grid, and interpolates on that.
        knots = np.r_[np.arange(first, last, rate.dt), last]
        return _Rate(rate.value, knots, None if rate.border_type == rate.Cyclic else rate.border_value)
    steps = np.asarray(rate, float).ravel()
    if len(np.unique(steps)) == 1:
        return _Rate(lambda t: np.full(t.shape, steps[0]), np.zeros(0), steps[0])
    if period is None or not 0 < period < np.inf:
        raise HawkesError(f"tick's period_length is {period}; a baseline in steps needs a positive, finite one.")
    knots = np.linspace(0, period, len(steps) + 1)
    return _Rate(lambda t: steps[np.searchsorted(knots[1:-1], t)], knots, None)


def _share_a_period(varying: dict[int, _Rate]) -> bool:
    """Whether the rates repeat. Raises if they do not all do the same."""
    periods = {k: rate.knots[-1] if rate.final is None else np.inf for k, rate in varying.items()}
    (first, period), *others = periods.items()
    for k, other in others:
        if not np.isclose(other, period, rtol=_SLIVER, atol=0):
            a, b = ("does not repeat" if p == np.inf else f"has the period {p:g}" for p in (period, other))
            raise HawkesError(
                f"tick's baseline[{first}] {a} and baseline[{k}] {b}; the types of a profile share one period "
                "or have none. Tabulate them over a common period, or over the whole window."
            )
    return period < np.inf


def _ends(index: int, rate: _Rate, edges: np.ndarray) -> np.ndarray:
    """The rate at the left and right end of each stretch, from points inside it, as it may jump at an edge."""
    early, late = (rate.value(edges[:-1] + share * np.diff(edges)) for share in (0.25, 0.75))
    ends = np.stack([early - (late - early) / 2, late + (late - early) / 2])
    ends[abs(ends) < 1e-9 * abs(ends).max(0)] = 0
    values = np.r_[ends.ravel(), rate.final or 0]
    if len(bad := values[~((values >= 0) & (values < np.inf))]):
        raise HawkesError(f"tick's baseline[{index}] reaches {bad.min():g}; it must be finite and not negative.")
    return ends


def _join(edges: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges and factors: steps if every stretch is level, and otherwise lines, with a sliver for each jump."""
    jumps = ~np.isclose(left[:, 1:], right[:, :-1], rtol=1e-9, atol=0).all(0)
    if (left == right).all():
        return edges[np.r_[True, jumps, True]], left[:, np.r_[True, jumps]]
    inner, widths = edges[1:-1], np.diff(edges)
    before = inner - _SLIVER * np.where(inner == 0, widths[1:], inner)
    times = np.stack([edges[:-1], np.r_[before, edges[-1]]], -1).ravel()
    kept = np.stack([np.ones(len(widths), bool), np.r_[jumps, True]], -1).ravel()
    return times[kept], np.stack([left, right], -1).reshape(len(left), -1)[:, kept]
