"""Which absent links are worth a fit: one sweep over the events estimates what each of them would gain."""

import math

import numpy as np

from jaxhawkes.likelihood.links import Sources, accumulate

_STATES_AT_ONCE = 2**20
_FORGOTTEN = 40.0
"""In mean delays: the time between two paths that are laid end to end."""


def screen(
    sources: Sources,
    targets: np.ndarray,
    weights: np.ndarray,
    rates: np.ndarray,
    decay: float,
    impacts: np.ndarray | None,
    wait: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """`[source, target]`: Σ y and Σ y² over the target's events, where y is the source's excitation over the rate.

    `targets` are ascending rows, with these `weights` and `rates`. The kernel is exponential after a `wait`. The
    events are cut into short blocks. Earlier blocks act through each source's level where the block opens, which
    makes one product of a sparse and a dense matrix; and the events within the block act one by one.
    """
    from scipy.sparse import csc_array

    data, d = sources.data, len(sources.data.counts)
    n, size = (
        len(data.times),
        max(math.isqrt(d * len(data.times) // len(targets)), 2),
    )  # This balances the two parts.
    times = decay * data.times + data.paths * (decay * (data.end + wait) + _FORGOTTEN)
    at, kinds, scales = times[targets] - decay * wait, data.types[targets].astype(np.intp), decay / rates
    impacts = np.ones(n) if impacts is None else impacts
    n_earlier = times.searchsorted(at)
    blocks, opens = n_earlier // size, np.append(min(times[0], at[0]), times[size - 1 :: size])
    sums = np.zeros((2, d, d))

    fades, state = np.exp(-np.diff(opens, prepend=opens[0])), np.zeros(d)
    shares = scales * np.exp(opens[blocks] - at)
    for first in range(0, len(opens), stride := max(_STATES_AT_ONCE // d, d)):
        last = min(first + stride, len(opens))
        rows = np.arange(max(first - 1, 0) * size, (last - 1) * size)
        into = rows // size + 1
        jumps = impacts[rows] * np.exp(times[rows] - opens[into])
        levels = np.bincount((into - first) * d + data.types[rows], jumps, (last - first) * d).reshape(-1, d) * 1.0
        levels[0] += fades[first] * state
        state = accumulate(fades[first:last, None], levels)[-1].copy()
        cuts = blocks.searchsorted(np.arange(first, last + 1))
        own = slice(cuts[0], cuts[-1])
        for power, total in enumerate(sums, 1):
            entries = weights[own] * shares[own] ** power, kinds[own], cuts - cuts[0]
            total += csc_array(entries, shape=(d, last - first)) @ (levels if power == 1 else levels * levels)

    # An event adds its impact times the sum of its source's levels before and after to the square of that level.
    both = np.empty(n)
    both[sources.rows] = 2 * sources.levels(decay, impacts)[0]
    both -= impacts
    within = (n_earlier - blocks * size).astype(np.min_scalar_type(size))
    order = np.argsort(within, kind="stable")
    rows, cells, at, scales, weights = (x[order] for x in (n_earlier, kinds * d, at, scales, weights))
    for back, first in enumerate(within[order].searchsorted(np.arange(1, size)), 1):
        earlier = rows[first:] - back
        pairs, shares = cells[first:] + data.types[earlier], scales[first:] * np.exp(times[earlier] - at[first:])
        np.add.at(sums[0].ravel(), pairs, weighted := weights[first:] * shares * impacts[earlier])
        np.add.at(sums[1].ravel(), pairs, weighted * shares * both[earlier])
    return sums[0].T, sums[1].T


def estimate_gains(
    sums: np.ndarray, squares: np.ndarray, children: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gain in log-likelihood from each link alone, and its weight, from `screen`.

    A link of weight w gains Σ log(1 + w y) - w · children. If y had one value at m of the events and were 0 at the
    others, the maximum would be m (log r - 1 + 1 / r) for r = Σ y / children. Unlike the score test, that holds
    for a few close coincidences too. The target's other causes can make room, which raises it by n / (n - m).
    """
    gains, weights = np.zeros((2, *sums.shape))
    pairs = i, j = np.nonzero((sums > children[:, None]) & (squares > 0) & (children[:, None] > 0))
    ratios, m = sums[pairs] / children[i], sums[pairs] ** 2 / squares[pairs]
    room = counts[j] / np.maximum(counts[j] - m, 0.5)
    gains[pairs] = room * m * (np.log(ratios) - 1 + 1 / ratios)
    weights[pairs] = np.minimum(room * m * (1 - 1 / ratios), counts[j]) / children[i]
    return gains, weights
