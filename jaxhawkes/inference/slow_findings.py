"""The tests for what is slow beside the gaps, and so looks like excitation to a fit: a change and a rhythm."""

import math

import numpy as np

from jaxhawkes.inference.findings import Finding, Gaps, mass_in_bins, recent_past

_BLOCKS, _MOST_ROWS, _MOST_CHANGES = 128, 2048, 8
_HALF_WAVES = (1, 2, 4, 8, 16)
"""In the smooth curves that stand for a slow change. Quicker ones are a rhythm."""
_LIKELY_CHANGE = 0.7
"""The prior standard deviation of a change in the logarithm of the rate."""
_FOR_FEWER_TIMES = 3.0
"""A remedy follows a wave by six or more levels, so steps are named unless their evidence is this much lower."""
_FEWEST_CYCLES, _MOST_NEIGHBOURS, _MOST_BINS = 5, 64, 2**18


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
    past = np.vstack([recent_past(gaps, excess, rows)[:, rows], gaps.unseen])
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
    excess = counts - mass_in_bins(gaps.residuals, starts, ends if steady else starts, n_bins)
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
