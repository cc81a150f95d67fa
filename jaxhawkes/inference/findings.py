"""Tests of the residual N - Λ at every scale of time. They are plain NumPy, and simulate nothing.

Under the model each gap's residual r is Exp(1), whatever happened up to the gap's start. So for any weights w that
are known at the starts, Σ w · (1 - r) has the mean 0 and the variance Σ w². Most tests choose such weights.
`experiments/verdicts.py` measures their levels and their power.
"""

import math
from typing import NamedTuple

import numpy as np

_MOST_SILENCES = 6
_RECOVERY = 8
"""The gaps after a silence that show whether the events came back at once."""
_SHORT = np.array([0.002, 0.01, 0.05, 0.2])
"""Residuals below which too few are a refractory period."""
_JITTER_SPREAD = 1.25
"""Random times within the steps raised the variance of the steps' residuals by up to 1.15 under true models."""
_STEPS_IN_A_LEVEL = 6


class Finding(NamedTuple):
    """One test: the size of the miss, the chance of one as large under the model, and what a remedy needs."""

    size: float
    p_value: float
    period: float | None = None
    """Of a rhythm."""
    times: tuple[float, ...] = ()
    """Of change, on the profile's clock."""
    spans: tuple[tuple[float, float], ...] = ()
    """Of silence, from one event to the next."""
    pair: tuple[int, int] | None = None
    lag: float | None = None
    """The source and the target of a link that the model misses, and its delay. A rate has its type twice."""

    def in_unit(self, length: float) -> "Finding":
        """With its times in a unit of this length."""
        return self._replace(
            period=self.period and self.period / length,
            times=tuple(time / length for time in self.times),
            spans=tuple((start / length, end / length) for start, end in self.spans),
            lag=self.lag and self.lag / length,
        )

    def __str__(self) -> str:
        return "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"


class Gaps(NamedTuple):
    """The gap that each event ends, in order of type, path and time. It began at the last event of its type."""

    residuals: np.ndarray
    types: np.ndarray
    paths: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    """Both on the profile's clock. A gap that began in an earlier path starts at the time that it had there."""
    opens: np.ndarray
    closes: np.ndarray
    """The start and the end again, with the windows laid end to end."""
    unseen: np.ndarray
    """How much excitation a past before its path may add to it, or 0. It may take any multiple of that."""

    def where(self, chosen: np.ndarray) -> "Gaps":
        return Gaps(*(column[chosen] for column in self))

    @property
    def sizes(self) -> np.ndarray:
        """For each gap, the number of its type's."""
        return np.bincount(self.types)[self.types]


def edge_share(types: np.ndarray) -> float:
    """A bound on the bias of a distance or a correlation, which adds up over many types as chance does not.

    The window's end cuts off one gap of each type, and rather a long one. A fit also sets each type's mean to 1.
    """
    return (np.count_nonzero(np.bincount(types)) - 1) / len(types)


def find_distance(residuals: np.ndarray, bias: float = 0.0) -> Finding:
    """Kolmogorov and Smirnov's from Exp(1), with the p-value of what exceeds `bias` in Stephens' form."""
    n = len(residuals)
    above = np.arange(1, n + 1) / n + np.expm1(-np.sort(residuals))
    distance = float(max(above.max(), 1 / n - above.min()))
    x, k = (distance - bias) * (math.sqrt(n) + 0.12 + 0.11 / math.sqrt(n)), np.arange(1, 101)
    return Finding(distance, 1.0 if x < 0.2 else float(2 * ((-1.0) ** (k - 1) * np.exp(-2 * (k * x) ** 2)).sum()))


def find_correlation(residuals: np.ndarray, types: np.ndarray) -> Finding:
    """Between neighbours of one type, on the uniform scale. The residuals are in order of type."""
    centred = (uniform := np.exp(-residuals)) - uniform.mean()
    products = (centred[1:] * centred[:-1])[np.diff(types) == 0]
    if not products.any():
        return Finding(0.0, 1.0)
    correlation = float(products.mean() / centred.var())
    excess = max(abs(correlation) - edge_share(types), 0)
    return Finding(correlation, 2 * normal_tail(excess * math.sqrt(len(products))))


def find_rates(gaps: Gaps, immigrants: np.ndarray) -> Finding:
    """Each type's count against its compensator, since one wrong type is lost among many right ones.

    The test is the Bayes factor of an Exp(1) factor on the type's intensity. That is a martingale, so it passes
    1 / p with the chance p at most. The mean numbers of `immigrants` bound the compensators of types that fell
    silent. The size is the worst type's excess, as a share of all events.
    """
    from scipy.special import gammaln

    counts, due = (np.bincount(gaps.types, weights, len(immigrants)) for weights in (None, gaps.residuals))
    due = np.where(immigrants > np.maximum(counts, due), immigrants, np.maximum(due, 0))
    evidence = gammaln(counts + 1) + due - (counts + 1) * np.log1p(due) - math.log(len(counts))
    j = int(evidence.argmax())
    return Finding(float((counts[j] - due[j]) / len(gaps.types)), math.exp(-max(evidence[j], 0)), pair=(j, j))


def recent_past(gaps: Gaps, excess: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row: 1, the model's log-level in the row before, and the mean excess of the last 1 and 4 rows.

    Each is scaled by the prior standard deviation of its coefficient.
    """
    used, lengths = np.bincount(rows, gaps.residuals), np.bincount(rows, gaps.closes - gaps.opens)
    levels, numbers = (
        np.log((np.maximum(used, 0) + 1e-6) / (lengths + 1e-6 * lengths.mean())),
        np.arange(len(used)),
    )
    types = gaps.types[np.searchsorted(rows, numbers)]
    levels -= np.bincount(types, levels)[types] / np.bincount(types)[types]
    so_far = np.append(0, np.cumsum(np.bincount(rows, excess) / np.bincount(rows)))
    recent = [0.25 * (so_far[:-1] - so_far[np.maximum(numbers - k, 0)]) / k for k in (1, 4)]
    return np.array([np.ones(len(used)), np.append(0, levels[:-1].clip(-4, 4)), *recent])


def mass_in_bins(masses: np.ndarray, starts: np.ndarray, ends: np.ndarray, n_bins: int) -> np.ndarray:
    """The mass in each bin of width 1, if each lies evenly from its start to its end."""
    low, high = starts.astype(int), ends.astype(int)
    slopes = np.where(high > low, masses / np.maximum(ends - starts, 1e-12), 0)
    whole = np.where(high > low + 1, slopes, 0)
    last = slopes * (ends - high)
    between = np.cumsum(np.bincount(np.minimum(low + 1, high), whole, n_bins) - np.bincount(high, whole, n_bins))
    return (
        np.bincount(low, masses - last - whole * (high - low - 1), n_bins)
        + between
        + np.bincount(high, last, n_bins)
    )


def find_silence(gaps: Gaps, windows: np.ndarray, step: float, least_rate: float | None = None) -> Finding:
    """The longest gaps between events of any type. The size is the share of the time that the `spans` take.

    A fit soaks up half of an outage's evidence by a long memory, which then makes the next gaps far too short. So
    the two are added. Between silences such a fit follows the noise, which settles a doubt if there is no `step`.
    Neither holds for many types, whose gaps say little about a short span: they give the intensity's `least_rate`.
    The rows of `windows` are each path's begin, end and phase.
    """
    from scipy.special import bdtrc, gammainc, gammaincc

    order = np.argsort(gaps.closes, kind="stable")
    closes, n = np.append(0, gaps.closes[order]), len(order)
    lengths, nearby = np.diff(closes), min(4 * _RECOVERY, n // 4)
    # The usual gap is that of the quieter side, since a burst may begin or end at a true silence.
    before, after = (closes[np.clip(np.arange(n) + k, 0, n)] for k in (-nearby, nearby + 1))
    ratios = lengths / np.maximum(np.maximum(closes[:-1] - before, after - closes[1:]) / nearby, 1e-300)
    longest = np.union1d(*(np.argpartition(x, -_MOST_SILENCES)[-_MOST_SILENCES:] for x in (ratios, lengths)))
    own, chances = np.maximum(gaps.closes - gaps.opens, 1e-300), []
    for k in longest[lengths[longest] > 0]:
        across = (gaps.opens <= closes[k]) & (gaps.closes >= closes[k + 1])
        shares = lengths[k] / own[across]
        # The gaps of other types began earlier, so they add the parts of up to two Exp(1) each.
        chance = gammaincc(max(2 * shares.sum() - 1, 1), shares @ gaps.residuals[across])
        later = order[k + 1 : k + 1 + _RECOVERY + len(shares)]
        following = gaps.residuals[later[gaps.opens[later] >= closes[k + 1]][:_RECOVERY]]
        if len(following) and following.all() and least_rate is None:
            chance *= gammainc(len(following), following.sum())
        chances.append(chance * (1 - math.log(max(chance, 1e-300))))
    # Nights may each be likely enough, but not together. The k rarest have a share 2^-k of the level.
    ranks = np.arange(len(chances))
    least = np.min(bdtrc(ranks, n, np.sort(chances).clip(0, 1)) * 2.0 ** (ranks + 1), initial=1)
    if least_rate is not None:
        least = min(least, n * math.exp(-least_rate * max(lengths.max() - 2 * step, 0)))
    # The spans also take in what follows the last event, which has no residual.
    lengths = np.append(lengths, max((windows[1] - windows[0]).sum() - closes[-1], 0))
    ratios = np.append(ratios, lengths[-1] * nearby / max(closes[-1] - closes[-1 - nearby], 1e-300))
    silent = ratios > 1.5 * math.log(n / 0.01)
    silent[np.argmax(lengths * (ratios > math.log(n)))] |= ratios.max() > math.log(n)
    spans = _spans_of(gaps.paths[order], gaps.ends[order], np.flatnonzero(silent), windows)
    if least < 0.05 and spans and not step and least_rate is None:
        levels = recent_past(gaps, 1 - gaps.residuals, np.arange(n))[1]
        least = min(least, normal_tail(levels @ (gaps.residuals - 1).clip(max=4) / math.sqrt(levels @ levels + 1)))
    return Finding(float(lengths[silent].sum() / (lengths.sum() or 1)), float(least), spans=spans)


def _spans_of(paths: np.ndarray, times: np.ndarray, silent: np.ndarray, windows: np.ndarray) -> tuple:
    """The gaps before these events, each in its path's own time. One across two paths makes two."""
    (begins, ends, phases), spans = windows, []
    times = times - phases[paths]
    for k in silent.tolist():
        if 0 < k < len(times) and paths[k - 1] == paths[k]:
            spans.append((times[k - 1], times[k]))
            continue
        spans += [(times[k - 1], ends[paths[k - 1]])] if k > 0 else []
        spans += [(begins[paths[k]], times[k])] if k < len(times) else []
    return tuple((float(start), float(end)) for start, end in spans if start < end)


def find_refractory(gaps: Gaps) -> Finding:
    """Too few short gaps, both for the model and for a Poisson process. The size is the share that is missing."""
    from scipy.special import bdtr

    sizes = gaps.sizes - 1  # The gaps of a type that has few are more alike, beside their own mean.
    seen, plain = (
        (x * sizes < _SHORT[:, None] * np.bincount(gaps.types, x)[gaps.types]).sum(1)
        for x in (gaps.residuals, gaps.closes - gaps.opens)
    )
    n, due = len(sizes), -np.expm1(-_SHORT)
    chances = np.where(plain < n * due, bdtr(seen, n, due), 1)
    return Finding(float(max((due - seen / n).max(), 0)), min(float(len(due) * chances.min()), 1.0))


def find_noise(gaps: Gaps, step: float) -> Finding:
    """The spread and the memory of the steps' residuals. The size is their variance over that of the model.

    A fit soaks up noise as quick excitation, and so expects a count to stay where the last one was. It returns to
    the level of the steps before instead. Under a true model, the random times give the opposite sign.
    """
    from scipy.special import chdtrc

    n_steps = int(gaps.closes.max() / step) + 1
    gaps = gaps.where(gaps.sizes >= n_steps)  # A longer gap does not say where in it the events were due.
    if not len(gaps.types):
        return Finding(1.0, 1.0)
    means = np.maximum(mass_in_bins(gaps.residuals, gaps.opens / step, gaps.closes / step, n_steps), 0)
    k = np.arange(_STEPS_IN_A_LEVEL + 1, n_steps - 1)
    if len(k := k[means[k - 1] > 3]) < 10:
        return Finding(1.0, 1.0)
    # Anscombe's root gives a Poisson count the variance 1, unless its mean is small.
    roots = 2 * np.sqrt(np.bincount((gaps.closes / step).astype(int), minlength=n_steps) + 3 / 8)
    z, sums = (roots - 2 * np.sqrt(means + 3 / 8))[k], np.append(0, np.cumsum(roots))
    back = (sums[k - 1] - sums[k - 1 - _STEPS_IN_A_LEVEL]) / _STEPS_IN_A_LEVEL - roots[k - 1]
    pull = (z - z.mean()) @ back / math.sqrt(len(k) * z.var() * back.var() + 1e-9)
    chance = min(chdtrc(len(k), len(k) * z.var() / _JITTER_SPREAD), normal_tail(pull))
    return Finding(float(z.var()), min(2 * float(chance), 1.0))


def find_heavy_tail(values: np.ndarray) -> Finding:
    """Of values that should be Exp(1), as the excess of the k largest over the next then is too.

    The size is the logarithm of that excess.
    """
    from scipy.special import gammaincc

    largest = np.sort(values)[::-1]
    if not len(k := 4 ** np.arange(int(math.log(max(len(largest), 1), 4)))):
        return Finding(0.0, 1.0)
    excess = np.cumsum(largest)[k - 1] - k * largest[k]
    best = int(np.argmin(chances := gammaincc(k, excess)))
    return Finding(math.log(max(excess[best] / k[best], 1)), min(len(k) * float(chances[best]), 1.0))


def normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2
