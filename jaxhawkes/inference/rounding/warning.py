"""Noticing times that were rounded, in a fit that takes them as exact."""

import numpy as np

from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.rounding.steps import Runs, grid_step
from jaxhawkes.model import Hawkes, pair_kernel

_LEAST_SHARE = 0.01
"""Tied events do not excite each other. Losing this share of the children biases a decay by about 4%."""
_LEAST_IN_ERRORS = 0.3
"""That share times the root of the children's number, which is about the bias in standard errors."""
_SIGNIFICANT = 4.0


def doubts_about_grid(data: Data, model: Hawkes) -> list[str]:
    """A warning if the times lie on a grid that is coarse enough to bias this model, which was fitted to them."""
    step = grid_step(data.times, data.paths)
    if step is None:
        return []
    gaps = np.round(np.diff(data.times) / step)
    if ((gaps <= 1) & (np.diff(data.paths) == 0)).mean() < _LEAST_SHARE / 10:
        return []
    if not (_hides_children(data, model, step) or _hides_clusters(np.cumsum(np.append(0, gaps)), data.paths)):
        return []
    return [
        f"The times lie on a grid of {step:.12g}, which is coarse enough to bias this fit, as it takes them to be "
        f"exact. If they were rounded, or stand for counts, give resolution={step:.12g}."
    ]


def _hides_children(data: Data, model: Hawkes, step: float) -> bool:
    """Whether enough of the model's children would share a step with their parents."""
    children = data.sources[:, None] * np.asarray(model.branching)
    hidden = np.where(children > 0, children * np.asarray(pair_kernel(model).cdf(step / 2)), 0).sum()
    return bool(hidden > max(_LEAST_SHARE * children.sum(), _LEAST_IN_ERRORS * np.sqrt(children.sum())))


def _hides_clusters(numbers: np.ndarray, paths: np.ndarray) -> bool:
    """Whether far more pairs share a step than lie one apart. A fit to so coarse a grid may see no children."""
    runs = Runs(numbers, paths)
    neighbours = (np.diff(numbers[runs.firsts]) == 1) & (np.diff(paths[runs.firsts]) == 0)
    within, between = runs.sizes @ (runs.sizes - 1), (runs.sizes[1:] * runs.sizes[:-1]) @ neighbours
    noise = np.sqrt(2 * within + between)
    return bool(within - between > max(2 * _LEAST_SHARE * len(numbers), _SIGNIFICANT * noise))
