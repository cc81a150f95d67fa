"""Futures of a table of counts, drawn step by step in a time that does not depend on the events.

This is the law that a fit by steps assumes: an event lies anywhere in its step, and each step's mean has a random
factor for noise in reporting. Later steps follow from the counts as reported.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.inputs import padded_length
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.starts import History

_NODES = 8
"""Gauss's points for a parent's place in its step."""
_MOST_IN_A_STEP = 1e12
_EVENTS_AT_ONCE = 2**20


def draw_steps(
    random: np.random.Generator,
    models: list[Hawkes],
    start: History,
    span: float,
    step: float,
    noise: float,
    n: int,
) -> np.ndarray:
    """`[path, step, type]`. Each model draws an equal run of the n paths. `span` may end within a step."""
    known, d = np.asarray(start.types) >= 0, models[0].n_types
    ages = (-np.asarray(start.times)[known] / step).astype(int)
    past = np.bincount(ages * d + np.asarray(start.types)[known], minlength=(ages.max(initial=0) + 1) * d)
    n_steps, firsts = math.ceil(span / step - 1e-9), np.linspace(0, n, len(models) + 1).astype(int)
    edges = np.asarray(start.origin, np.float64).sum() + step * np.arange(n_steps + 1)
    counts = np.zeros((n, n_steps, d))
    for model, first, end in zip(models, firsts, firsts[1:], strict=False):
        _fill(random, counts[first:end], model, past.reshape(-1, d), edges, noise)
    counts[:, -1] = random.binomial(counts[:, -1].astype(np.int64), min(span / step - n_steps + 1, 1))
    return counts.astype(np.int64)


def _fill(
    random: np.random.Generator,
    counts: np.ndarray,
    model: Hawkes,
    past: np.ndarray,
    edges: np.ndarray,
    noise: float,
) -> None:
    """`past[age, type]` holds the counts of the steps before, from the latest back."""
    step, (nodes, weights) = edges[1] - edges[0], np.polynomial.legendre.leggauss(_NODES)
    lags = step * (np.arange(padded_length(len(past) + len(edges), 256))[:, None] + (1 + nodes) / 2)
    reached = np.tensordot(weights / 2, np.asarray(pair_kernel(model).cdf(lags[..., None, None])), (0, 1))
    children = np.asarray(model.branching) * np.maximum(np.diff(reached, axis=0, prepend=0), 0)
    immigrants, factors = (np.asarray(own.in_bins(edges)) for own in (model.immigrants, model.branching_factors))
    for k, factor in enumerate(factors / step):
        earlier = np.tensordot(past, children[k + 1 : k + 1 + len(past)]) + np.tensordot(
            counts[:, :k], children[k:0:-1]
        )
        means = immigrants[k] + factor * earlier
        means = means * random.gamma(noise**-2, noise**2, means.shape) if noise else means
        while means.any():  # Each generation has children within its own step.
            if not means.max() < _MOST_IN_A_STEP:
                raise HawkesError(f"A step would have over {_MOST_IN_A_STEP:g} events. Ask for a shorter horizon.")
            counts[:, k] += (born := random.poisson(means))
            means = factor * (born @ children[0])


def pieces_of(random: np.random.Generator, counts: np.ndarray, horizon: float, step: float) -> Iterator[Piece]:
    """The events of `draw_steps`, at uniform times within their steps."""
    n, n_steps, d = counts.shape
    at_once = max(_EVENTS_AT_ONCE * n // max(int(counts.sum()), 1), 1)
    for first in range(0, n, at_once):
        own = counts[first : first + at_once]
        cells, types = np.divmod(np.repeat(np.arange(own.size), own.ravel()), d)
        order = np.argsort(cells + (shares := random.random(len(cells))))
        opens, sizes = step * (cells[order] % n_steps), own.sum((1, 2))
        times = opens + shares[order] * np.minimum(horizon - opens, step)
        yield Piece(
            first, sizes, np.zeros_like(sizes), {"times": times, "types": types[order].astype(np.int32)}, True
        )
