"""Inhibition in plain NumPy and SciPy, sharing no code with the package."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats


class Plain(NamedTuple):
    """A model as functions. `effect(sources, ages)` is `[..., target]`, with its sign, for ages > 0."""

    baseline: Callable
    effect: Callable
    ceiling: Callable
    """Like `effect`: a bound on it at all later ages."""
    greatest: np.ndarray
    draw_marks: Callable = lambda rng, n: (np.zeros(n), np.ones(n))
    """Marks and their impacts."""


def thinned_counts(rng, plain, begin, horizon, n, history=((), (), ()), clip_inside=False):
    """`[path, type]` on [0, horizon], by Ogata's thinning of all paths at once, with every past event summed.

    `clip_inside` plants tick's error: the sum is clipped after each source type, and not once at its end.
    """
    d = len(plain.greatest)
    times, types, impacts = (np.tile(np.append(x, np.zeros(8)), (n, 1)) for x in history)
    types, size = types.astype(int), np.full(n, len(history[0]))
    now, paths, counts = np.full(n, float(begin)), np.arange(n), np.zeros((n, d), int)
    while len(paths):
        if size.max() == times.shape[1]:
            times, types, impacts = (np.pad(x, ((0, 0), (0, 4))) for x in (times, types, impacts))
        ceiling = plain.ceiling(types, np.maximum(now[:, None] - times, 1e-12)) * impacts[..., None]
        ceiling = plain.greatest.sum() + ceiling.sum((1, 2))
        now = now + rng.exponential(1 / ceiling)
        effects = plain.effect(types, np.maximum(now[:, None] - times, 1e-12)) * impacts[..., None]
        rates = plain.baseline(now) + np.zeros((len(now), d))
        for source in range(d) if clip_inside else ():
            rates = np.maximum(rates + (effects * (types == source)[..., None]).sum(1), 0)
        rates = rates if clip_inside else np.maximum(rates + effects.sum(1), 0)
        assert (rates.sum(1) <= ceiling * (1 + 1e-9)).all()
        kind = (rates.cumsum(1) <= (rng.random(len(now)) * ceiling)[:, None]).sum(1)
        real = np.flatnonzero((kind < d) & (now <= horizon))
        times[real, size[real]], types[real, size[real]] = now[real], kind[real]
        impacts[real, size[real]] = plain.draw_marks(rng, len(real))[1]
        size[real] += 1
        counts[paths[real], kind[real]] += now[real] >= 0
        times, types, impacts, size, paths, now = (
            x[now <= horizon] for x in (times, types, impacts, size, paths, now)
        )
    return counts


def intensity(plain, times, types, impacts, at):
    """`[t, type]`."""
    ages = np.asarray(at, float)[:, None] - times
    effects = plain.effect(np.broadcast_to(types, ages.shape), np.where(ages > 0, ages, 1))
    return np.maximum(
        plain.baseline(np.asarray(at, float)) + (effects * (impacts * (ages > 0))[..., None]).sum(1), 0
    )


def compensator(plain, times, types, impacts, at, jumps=()):
    """`[t, type]`, by Gauss's rule on 400 graded panels from each event or jump to the next."""
    points = np.unique(np.concatenate([[0], times, at, jumps]))
    points = points[(points >= min(0, *at)) & (points <= max(0, *at))]
    grid, areas = np.linspace(0, 1, 401), [np.zeros(len(plain.greatest))]
    for start, length in zip(points, np.diff(points), strict=False):

        def on_panels(x, start=start, length=length):
            v = (grid[:-1, None] + x / 400).ravel()
            values = intensity(plain, times, types, impacts, start + length * v**3) * 3 * length * v[:, None] ** 2
            return values.reshape(400, len(x), -1).mean(0).T

        areas.append(integrate.fixed_quad(on_panels, 0, 1, n=6)[0])
    totals = np.cumsum(areas, 0)
    return totals[np.searchsorted(points, at)] - totals[np.searchsorted(points, 0)]


def p_of_law(counts, pmf, empty_by_type, rates, horizon):
    """The least p-value, corrected for their number, of the total's law and each type's mean and chance of 0."""
    n, pmf = len(counts), np.asarray(pmf)
    last = np.flatnonzero(n * pmf >= 20)[-1]
    seen = np.bincount(np.minimum(counts.sum(1), last), minlength=last + 1)
    ps = [stats.chisquare(seen, n * np.append(pmf[:last], 1 - pmf[:last].sum())).pvalue]
    for own, empty, rate in zip(counts.T, empty_by_type, rates, strict=True):
        ps += [
            stats.binomtest(int((own == 0).sum()), n, empty).pvalue,
            stats.ttest_1samp(own, rate * horizon).pvalue,
        ]
    return min(ps) * len(ps)


def p_of_agreement(first, second):
    """The same for two samples of counts: the laws and the means of each type's and of the total."""
    ps = []
    for a, b in zip([*first.T, first.sum(1)], [*second.T, second.sum(1)], strict=True):
        low, high = np.quantile(np.append(a, b), [0.01, 0.99]).astype(int)
        table = np.array([np.bincount(np.clip(x, low, high) - low, minlength=high - low + 1) for x in (a, b)])
        ps += [
            stats.chi2_contingency(table[:, table.any(0)]).pvalue,
            stats.ttest_ind(a, b, equal_var=False).pvalue,
        ]
    return min(ps) * len(ps)
