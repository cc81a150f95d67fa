"""The times at which the branching of counts by step changes.

A constant branching imitates such changes by short delays, and so leaves little of them in its residuals. So they
are sought afresh, under delays of several lengths.
"""

import math

import numpy as np

from jaxhawkes.kernels import Gamma
from jaxhawkes.likelihood.counts import StepLikelihood
from jaxhawkes.model import Hawkes

_SHORTEST = 7
"""In steps. A week of days evens out the reporting."""
_MOST_CUTS = 256
_SHAPE, _MEAN_DELAYS = 4.0, (2, 3, 5, 8, 12, 18)
"""Of gamma kernels, in steps."""


def find_changes(likelihood: StepLikelihood, model: Hawkes) -> np.ndarray:
    """On the profile's clock. Least squares weigh each count by its variance under `model`."""
    (counts, _, opens, paths), step = likelihood.table(model), likelihood.data.step
    times, weights = opens + likelihood.phases[paths], 1 / np.maximum(likelihood.variances(model), 1)
    numbers = np.round((times - times.min()) / step).astype(int)
    stride, price = math.ceil((numbers.max() + 1) / _MOST_CUTS), 2 * math.log(counts.size)
    kernels = [Gamma(_SHAPE, _SHAPE / (mean * step)) for mean in _MEAN_DELAYS if mean < numbers.max() / 8]
    # Small links keep a step's own children out of its excitation. The factors make up for their size.
    links = 1e-3 * (np.asarray(model.branching) + 1e-6)
    options = []
    for kernel in (model.kernel, *kernels):
        other = model._replace(branching=links, kernel=kernel, branching_profile=None)
        immigrants, excitation = likelihood.immigrants_and_excitation(other)
        terms = weights * excitation * (counts - immigrants), weights * excitation**2
        products, squares = (np.bincount(numbers // stride, x.sum(1)) for x in terms)
        options.append(_partition(products, squares, price, stride))
    return times.min() + step * stride * max(options, key=lambda option: option[0])[1]


def _partition(products: np.ndarray, squares: np.ndarray, price: float, stride: int) -> tuple[float, np.ndarray]:
    """The cuts after which a factor for each segment explains most, less their price; by dynamic programming."""
    products, squares = (np.append(0, np.cumsum(x)) for x in (products, squares))
    least, n = math.ceil(_SHORTEST / stride), len(squares) - 1
    best, earlier = np.append(0, np.full(n, -np.inf)), np.zeros(n + 1, int)
    for end in range(least, n + 1):
        starts = slice(end - least + 1)
        gains = np.maximum(products[end] - products[starts], 0) ** 2 / (squares[end] - squares[starts] + 1e-300)
        earlier[end] = np.argmax(totals := best[starts] + gains - price)
        best[end] = totals[earlier[end]]
    cuts = [n]
    while earlier[cuts[-1]]:
        cuts.append(earlier[cuts[-1]])
    return best[n], np.array(cuts[:0:-1])
