"""Tests of the residual N - Λ at every scale of time. They are plain NumPy, and simulate nothing.

Under the model each gap's residual r is Exp(1), whatever happened up to the gap's start. So for any weights w that
are known at the starts, Σ w · (1 - r) has the mean 0 and the variance Σ w². Most tests choose such weights.
`experiments/verdicts.py` measures their levels and their power.
"""

import math
from typing import NamedTuple

import numpy as np

_BLOCKS, _MOST_ROWS, _MOST_CHANGES = 128, 2048, 8
_HALF_WAVES = (1, 2, 4, 8, 16)
"""In the smooth curves that stand for a slow change. Quicker ones are a rhythm."""
_LIKELY_CHANGE = 0.7
"""The prior standard deviation of a change in the logarithm of the rate."""
_FOR_FEWER_TIMES = 3.0
"""A remedy follows a wave by six or more levels, so steps are named unless their evidence is this much lower."""
_FEWEST_CYCLES, _MOST_NEIGHBOURS, _MOST_BINS = 5, 64, 2**18
_MOST_SILENCES = 6
_RECOVERY = 8
"""The gaps after a silence that show whether the events came back at once."""
_MOST_GAPS_BY_LAG = 2**15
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
    """The source and the target of a link that the model misses, and its delay."""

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


def find_distance(residuals: np.ndarray) -> Finding:
    """Kolmogorov and Smirnov's from Exp(1), with its p-value in Stephens' form."""
    n = len(residuals)
    above = np.arange(1, n + 1) / n + np.expm1(-np.sort(residuals))
    distance = float(max(above.max(), 1 / n - above.min()))
    x, k = distance * (math.sqrt(n) + 0.12 + 0.11 / math.sqrt(n)), np.arange(1, 101)
    return Finding(distance, 1.0 if x < 0.2 else float(2 * ((-1.0) ** (k - 1) * np.exp(-2 * (k * x) ** 2)).sum()))


def find_correlation(residuals: np.ndarray, types: np.ndarray) -> Finding:
    """Between neighbours of one type, on the uniform scale. The residuals are in order of type."""
    centred = (uniform := np.exp(-residuals)) - uniform.mean()
    products = (centred[1:] * centred[:-1])[np.diff(types) == 0]
    if not products.any():
        return Finding(0.0, 1.0)
    correlation = float(products.mean() / centred.var())
    return Finding(correlation, 2 * _normal_tail(abs(correlation) * math.sqrt(len(products))))


def find_change(gaps: Gaps, size: int = 1, are_events: bool = True) -> Finding:
    """A trend or steps in the rate. The size is the standard deviation of their logarithm.

    A fit soaks up a slow change by following the noise too, so the running sum of its residuals hardly drifts.
    They then lean against the level that the model had just before. So they are regressed on that level and on the
    last residuals, over rows of at least `size` gaps, and the test is the Bayes factor of adding steps or waves.
    Unless the gaps `are_events`, they stand for the steps of a table, and have no such level.
    """
    n = len(gaps.types)
    size, excess = max(size, -(-n // _MOST_ROWS)), np.maximum(1 - gaps.residuals, -8)  # An outage is no change.
    rows, n_blocks = np.arange(n) // size, min(_BLOCKS, n // size // 4)
    edges = np.unique(np.sort(gaps.starts)[np.arange(n_blocks) * n // max(n_blocks, 1)])
    if len(edges) < 4:
        return Finding(0.0, 1.0)
    past = np.vstack([_recent_past(gaps, excess, rows)[:, rows], gaps.unseen])
    past = past if are_events else past[:1]
    blocks = np.searchsorted(edges, gaps.starts, side="right") - 1
    precision = past @ past.T + np.eye(len(past))
    explained = np.linalg.solve(precision, past @ excess) @ past
    left = excess - explained
    noise = max(np.bincount(rows, left).var() / size, 1.0) if size > 1 else 1.0
    sums = np.array([np.bincount(blocks, column) for column in past])
    score = np.bincount(blocks, left) / noise
    information = (np.diag(sums[0]) - sums.T @ np.linalg.solve(precision, sums)) / noise

    def weigh(curves: np.ndarray) -> tuple[float, float]:
        inner, along = curves @ information @ curves.T + np.eye(len(curves)), curves @ score
        heights = np.linalg.solve(inner, along)
        return float(heights @ along - np.linalg.slogdet(inner)[1]) / 2, float((heights @ curves).std())

    first, last = edges[0], gaps.ends.max()
    shares = (np.bincount(blocks, gaps.starts) / sums[0] - first) / (last - first)
    waves = _LIKELY_CHANGE * np.cos(np.pi * np.arange(1, _HALF_WAVES[-1] + 1)[:, None] * shares)
    evidence, spread, k = max((*weigh(waves[:k] / math.sqrt(k)), k) for k in _HALF_WAVES)
    times = np.linspace(first, last, min(max(2 * k + 2, 6), 32) + 1)[1:-1].tolist()
    steps = _LIKELY_CHANGE * (np.arange(len(edges)) >= np.arange(1, len(edges))[:, None])
    chosen, for_steps = _best_steps(steps @ information @ steps.T, steps @ score)
    if for_steps > evidence - _FOR_FEWER_TIMES:
        evidence, spread = max(for_steps, evidence), weigh(steps[chosen])[1]
        times = _sharpen(
            np.sort(gaps.ends) if are_events else edges[:0], np.append(edges, last), np.sort(chosen) + 1
        )
    if evidence > 2:  # A great change also shows in the last residuals, which then hide a part of it.
        of_past = (
            (explained @ excess - n * excess.mean() ** 2) / noise - np.linalg.slogdet(precision)[1] + math.log(n)
        )
        evidence += max(of_past / 2, 0)
    # One over a Bayes factor overstates a p-value, by a factor of about 2 even for a short, nearly critical path.
    return Finding(spread, math.exp(-max(evidence + math.log(2), 0)), times=tuple(times))


def _recent_past(gaps: Gaps, excess: np.ndarray, rows: np.ndarray) -> np.ndarray:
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


def _best_steps(information: np.ndarray, score: np.ndarray) -> tuple[list[int], float]:
    """Steps, each the best after those before it, as far as they raise the Bayes factor; and its logarithm."""
    chosen: list[int] = []
    gains = []
    for _ in range(min(_MOST_CHANGES, len(score))):
        inner = np.diag(information) + 1
        each = (score**2 / inner - np.log(inner)) / 2
        each[chosen] = -np.inf
        chosen.append(best := int(each.argmax()))
        gains.append(np.logaddexp.reduce(each) - math.log(len(score)))
        lean = information[best] / inner[best]
        information, score = information - np.outer(lean, information[best]), score - lean * score[best]
    totals = np.cumsum(gains)
    return chosen[: totals.argmax() + 1], float(totals.max())


def _sharpen(times: np.ndarray, edges: np.ndarray, chosen: np.ndarray) -> list[float]:
    """Move each chosen edge, by a block at most, to the event at which a Poisson rate most likely changes."""
    cuts = [edges[0], *edges[chosen], edges[-1]]
    for k, edge in enumerate(chosen, 1):
        low, high = np.searchsorted(times, [cuts[k - 1], cuts[k + 1]])
        near = times[(times > max(cuts[k - 1], edges[edge - 1])) & (times < min(cuts[k + 1], edges[edge + 1]))]
        if len(near):
            before = np.searchsorted(times, near) - low + 0.5
            sides = (before, near - cuts[k - 1]), (high - low - before, cuts[k + 1] - near)
            cuts[k] = near[np.argmax(sum(count * np.log(count / length) for count, length in sides))]
    return [float(cut) for cut in cuts[1:-1]]


def find_rhythm(gaps: Gaps, steady: bool, step: float = 0.0, day: float | None = None) -> Finding:
    """The periodogram's greatest peak over its neighbours, which a fit that soaks up the rhythm lowers too.

    A day and a week are tested on their own. For one path of a `steady` model each residual is spread over its
    gap, which finds periods shorter than the gaps too. The size is the amplitude, as a share of the rate.
    """
    first, n = gaps.starts.min(), len(gaps.types)
    length = max(gaps.ends.max() - first, np.finfo(float).tiny)
    n_bins = 2 ** math.ceil(
        math.log2(min(max(min(n, _MOST_BINS / 8), 4 * length / (day or np.inf), 128), _MOST_BINS))
    )
    starts, ends = (np.minimum((x - first) / length * n_bins, n_bins - 1e-6) for x in (gaps.starts, gaps.ends))
    counts = np.bincount((ends if steady else starts).astype(int), minlength=n_bins)
    excess = counts - _spread(gaps.residuals, starts, ends if steady else starts, n_bins)
    # Padding doubles the frequencies: entry k has k / 2 cycles in the window.
    power = abs(np.fft.rfft(excess - excess.mean(), 2 * n_bins)) ** 2
    k = np.arange(2 * _FEWEST_CYCLES, int(min(n_bins - 4, length / step if step else np.inf)))
    if len(k) < 2:
        return Finding(0.0, 1.0)
    sums, reach = np.append(0, np.cumsum(power)), np.minimum(k - 2, 2 * _MOST_NEIGHBOURS)
    top = np.minimum(k + reach + 1, len(power))
    neighbours = top - k + reach - 5
    usual = (sums[top] - sums[k + 3] + sums[k - 2] - sums[k - reach]) / neighbours
    # Where events crowd into a part of the window, neighbouring frequencies say the same.
    crowding = 128 * ((counts.reshape(128, -1).sum(1) / n) ** 2).sum() - 127 / n
    freedom = np.maximum(neighbours / 2 / max(crowding, 1), 1)
    chances = (1 + power[k] / np.maximum(usual, 1e-9) / freedom) ** -freedom
    # Each octave has an equal share of half the level. The calendar's periods have the rest.
    trials, periods = 3 * k * math.log(k[-1] / k[0] + 1), np.zeros(len(k))
    for period, harmonics in ((7 * day, 3), (day, 2)) if day else ():
        for cycles in np.arange(1, harmonics + 1) * length / period:
            near = abs(k - 2 * cycles) <= 1
            trials[near], periods[near] = 10, period
    best = int(np.argmin(chances * trials))
    finding = Finding(2 * math.sqrt(power[k[best]]) / n, min(float(chances[best] * trials[best]), 1.0))
    if periods[best] or finding.p_value > 0.01:
        return finding._replace(period=float(periods[best] or 2 * length / k[best]))
    cycles = k[best] / 2 + np.linspace(-0.3, 0.3, 31)
    heights = [abs(excess @ np.exp(2j * np.pi * one / n_bins * np.arange(n_bins))) for one in cycles]
    return finding._replace(period=float(length / cycles[np.argmax(heights)]))


def _spread(masses: np.ndarray, starts: np.ndarray, ends: np.ndarray, n_bins: int) -> np.ndarray:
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


def find_silence(gaps: Gaps, windows: np.ndarray, is_exact: bool) -> Finding:
    """The longest gaps between events of any type. The size is the share of the time that the `spans` take.

    A fit soaks up half of an outage's evidence by a long memory, which then makes the next gaps far too short. So
    the two are added. Between silences such a fit follows the noise, which settles a doubt if time `is_exact`.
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
        if len(following) and following.all():
            chance *= gammainc(len(following), following.sum())
        chances.append(chance * (1 - math.log(max(chance, 1e-300))))
    # Nights may each be likely enough, but not together. The k rarest have a share 2^-k of the level.
    ranks = np.arange(len(chances))
    least = np.min(bdtrc(ranks, n, np.sort(chances).clip(0, 1)) * 2.0 ** (ranks + 1), initial=1)
    # The spans also take in what follows the last event, which has no residual.
    lengths = np.append(lengths, max((windows[1] - windows[0]).sum() - closes[-1], 0))
    ratios = np.append(ratios, lengths[-1] * nearby / max(closes[-1] - closes[-1 - nearby], 1e-300))
    silent = ratios > 1.5 * math.log(n / 0.01)
    silent[np.argmax(lengths * (ratios > math.log(n)))] |= ratios.max() > math.log(n)
    spans = _spans_of(gaps.paths[order], gaps.ends[order], np.flatnonzero(silent), windows)
    if least < 0.05 and spans and is_exact:
        levels = _recent_past(gaps, 1 - gaps.residuals, np.arange(n))[1]
        least = min(
            least, _normal_tail(levels @ (gaps.residuals - 1).clip(max=4) / math.sqrt(levels @ levels + 1))
        )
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


def find_delay(gaps: Gaps, step: float = 0.0) -> Finding:
    """Each type's residuals against each source's events in octaves of lag. The size is the children missed.

    It has a `lag` if the target's events peak there. If not, the source only acts for longer than in the model.
    """
    if len(gaps.types) > _MOST_GAPS_BY_LAG:
        gaps = gaps.where(gaps.closes <= np.partition(gaps.closes, _MOST_GAPS_BY_LAG)[_MOST_GAPS_BY_LAG])
    _, firsts, sizes = np.unique(gaps.types, return_index=True, return_counts=True)
    sources, length = np.split(gaps.closes, firsts[1:]), gaps.closes.max()
    lags = max(length / sizes.mean() / 4, 3 * step) * 2.0 ** np.arange(0, 10, 0.5)
    lags = np.append([] if step else 0, lags[lags < length / 20])
    if len(lags) < 3:
        return Finding(0.0, 1.0)
    # Each row weighs the bins: an octave, or half of one against its neighbours, which no slow kernel soaks up.
    bins, widths = np.eye(len(lags) - 1), np.diff(lags)[:, None]
    peaks = bins[1:-1] - (bins[:-2] + bins[2:]) * widths[1:-1] / (widths[:-2] + widths[2:])
    weights, reaches = np.concatenate([bins[:1], bins[:-1] + bins[1:], peaks]), [*lags[1:], *lags[2:-1]]
    excess = np.maximum(1 - gaps.residuals, -8)
    excess -= np.repeat(np.add.reduceat(excess, firsts) / sizes, sizes)
    scores, variances = np.zeros((2, len(sources), len(weights), len(sources)))
    for i, times in enumerate(sources):
        counts = -weights @ np.diff(np.searchsorted(times, gaps.opens - lags[:, None]), axis=0)
        scores[i] = np.add.reduceat(counts * excess, firsts, 1)
        variances[i] = np.add.reduceat(counts**2, firsts, 1) - np.add.reduceat(counts, firsts, 1) ** 2 / sizes
    z = scores / np.sqrt(variances * max(excess.var(), 1) + 1)
    i, k, j = np.unravel_index(z.argmax(), z.shape)
    chance, lag = min(z.size * _normal_tail(z.max()), 1.0), None
    if chance < 0.01:
        edges = np.linspace(0, 1.5 * reaches[k] + 3 * length / sizes[j], 49)
        pairs = np.diff([np.searchsorted(sources[j], sources[i] + edge, side="right").sum() for edge in edges])
        peak = int(pairs.argmax())
        if pairs[peak] - pairs[: peak // 2 + 1].mean() > 4 * math.sqrt(pairs[peak]):
            lag = float(edges[peak : peak + 2].mean())
    pair = int(gaps.types[firsts[i]]), int(gaps.types[firsts[j]])
    return Finding(float(scores[i, k, j] / sizes[i]), chance, pair=pair, lag=lag)


def find_refractory(gaps: Gaps) -> Finding:
    """Too few short gaps, both for the model and for a Poisson process. The size is the share that is missing."""
    from scipy.special import bdtr

    sizes = np.bincount(gaps.types)[gaps.types]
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
    if n_steps > len(gaps.types):
        return Finding(1.0, 1.0)
    means = np.maximum(_spread(gaps.residuals, gaps.opens / step, gaps.closes / step, n_steps), 0)
    k = np.arange(_STEPS_IN_A_LEVEL + 1, n_steps - 1)
    if len(k := k[means[k - 1] > 3]) < 10:
        return Finding(1.0, 1.0)
    # Anscombe's root gives a Poisson count the variance 1, unless its mean is small.
    roots = 2 * np.sqrt(np.bincount((gaps.closes / step).astype(int), minlength=n_steps) + 3 / 8)
    z, sums = (roots - 2 * np.sqrt(means + 3 / 8))[k], np.append(0, np.cumsum(roots))
    back = (sums[k - 1] - sums[k - 1 - _STEPS_IN_A_LEVEL]) / _STEPS_IN_A_LEVEL - roots[k - 1]
    pull = (z - z.mean()) @ back / math.sqrt(len(k) * z.var() * back.var() + 1e-9)
    chance = min(chdtrc(len(k), len(k) * z.var() / _JITTER_SPREAD), _normal_tail(pull))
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


def _normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2
