"""The tests of the kernel: each type's residuals against a source's earlier events, in octaves of lag.

A finding's size is the children that the model misses. It has a `lag` if the target's events peak there. If not,
the source only acts for longer than in the model.
"""

import numpy as np

from jaxhawkes.inference.findings import Finding, Gaps, normal_tail

_MOST_GAPS, _MOST_GAPS_OF_LINKS = 2**15, 2**19
"""Each costs ten or twenty searches for each of its sources."""


def find_delay(gaps: Gaps, step: float = 0.0) -> Finding:
    """Of each pair of types by itself."""
    if len(gaps.types) > _MOST_GAPS:
        gaps = gaps.where(gaps.closes <= np.partition(gaps.closes, _MOST_GAPS)[_MOST_GAPS])
    _, firsts, sizes = np.unique(gaps.types, return_index=True, return_counts=True)
    sources, length = np.split(gaps.closes, firsts[1:]), gaps.closes.max()
    if len(lags := _lags(length / sizes.mean() / 4, length, step, 0.5)) < 3:
        return Finding(0.0, 1.0)
    (weights, reaches), excess = _contrasts(lags), _excess(gaps.residuals, firsts, sizes)
    scores, variances = np.zeros((2, len(sources), len(weights), len(sources)))
    for i, times in enumerate(sources):
        counts = -weights @ np.diff(np.searchsorted(times, gaps.opens - lags[:, None]), axis=0)
        scores[i], variances[i] = _scores(counts, excess, firsts, sizes)
    z = scores / np.sqrt(variances + 1)
    i, k, j = map(int, np.unravel_index(z.argmax(), z.shape))
    chance = min(z.size * normal_tail(z.max()), 1.0)
    lag = _peak(sources[i], sources[j], 1.5 * reaches[k] + 3 * length / sizes[j]) if chance < 0.01 else None
    pair = int(gaps.types[firsts[i]]), int(gaps.types[firsts[j]])
    return Finding(float(scores[i, k, j] / sizes[i]), chance, pair=pair, lag=lag)


def find_delay_of_links(gaps: Gaps, branching: np.ndarray, step: float = 0.0) -> Finding:
    """Of the strongest links together, since each link of a network has too few events to tell."""
    events, length = np.bincount(gaps.types, minlength=len(branching)), gaps.closes.max()
    links = np.array(np.nonzero(branching * (events > 0) * (events > 0)[:, None]))
    links = links[:, np.argsort(-branching[*links], kind="stable")]
    sources, targets = links[
        :, : np.searchsorted(np.cumsum(events[links[1]]), min(_MOST_GAPS_OF_LINKS, 2 * events.sum())) + 1
    ]
    sizes = events[targets]
    if not len(sizes) or len(lags := _lags(length / sizes.mean() / 16, length, step, 1)) < 3:
        return Finding(0.0, 1.0)

    def rows_of(types: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.arange(end - n, end) for end, n in zip(np.cumsum(events)[types], events[types], strict=True)]
        )

    # With each type on a stretch of its own, one search serves all.
    zeros, rows, firsts = 8 * length * np.arange(len(events)), rows_of(targets), np.cumsum(sizes) - sizes
    times, (weights, reaches) = zeros[gaps.types] + gaps.closes, _contrasts(lags)
    earlier = np.searchsorted(times, zeros[sources].repeat(sizes) + (gaps.opens[rows] - lags[:, None]))
    excess = _excess(gaps.residuals[rows], firsts, sizes)
    scores, variances = (x.sum(1) for x in _scores(-weights @ np.diff(earlier, axis=0), excess, firsts, sizes))
    k = (z := scores / np.sqrt(variances + 1)).argmax()
    chance, lag = min(z.size * normal_tail(z[k]), 1.0), None
    if chance < 0.01:
        causes = zeros[targets].repeat(events[sources]) + gaps.closes[rows_of(sources)]
        lag = _peak(causes, times, 1.5 * reaches[k] + length / sizes.mean())
    return Finding(float(scores[k] / events[sources].sum()), chance, lag=lag)


def _lags(least: float, length: float, step: float, octaves: float) -> np.ndarray:
    lags = max(least, 3 * step) * 2.0 ** np.arange(0, 10, octaves)
    return np.append([] if step else 0, lags[lags < length / 20])


def _contrasts(lags: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Rows that weigh the bins between the lags, and the reach of each.

    A row is two bins together, or one against its neighbours, which no slow kernel soaks up.
    """
    bins, widths = np.eye(len(lags) - 1), np.diff(lags)[:, None]
    peaks = bins[1:-1] - (bins[:-2] + bins[2:]) * widths[1:-1] / (widths[:-2] + widths[2:])
    return np.concatenate([bins[:1], bins[:-1] + bins[1:], peaks]), [*lags[1:], *lags[2:-1]]


def _excess(residuals: np.ndarray, firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Over the mean of each target's run of gaps."""
    excess = np.maximum(1 - residuals, -8)
    return excess - np.repeat(np.add.reduceat(excess, firsts) / sizes, sizes)


def _scores(
    counts: np.ndarray, excess: np.ndarray, firsts: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[contrast, run]`: Σ counts · excess, and its variance."""
    squares = np.add.reduceat(counts**2, firsts, 1) - np.add.reduceat(counts, firsts, 1) ** 2 / sizes
    return np.add.reduceat(counts * excess, firsts, 1), squares * max(excess.var(), 1)


def _peak(causes: np.ndarray, effects: np.ndarray, reach: float) -> float | None:
    """The lag at which the sorted `effects` follow the `causes` clearly more often than they do sooner."""
    edges = np.linspace(0, reach, 49)
    pairs = np.diff([np.searchsorted(effects, causes + edge, side="right").sum() for edge in edges])
    peak = int(pairs.argmax())
    is_clear = pairs[peak] - pairs[: peak // 2 + 1].mean() > 4 * np.sqrt(pairs[peak])
    return float(edges[peak : peak + 2].mean()) if is_clear else None
