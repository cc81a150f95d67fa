"""The tests of the residuals' law where that is not Exp(1): for rounded times, or after a past that nobody saw."""

import contextlib
import math

import numpy as np

from jaxhawkes.core.columns import rows_of
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.correction.copies import replicas_of
from jaxhawkes.inference.correction.steps import Steps
from jaxhawkes.inference.findings import Finding, Gaps, edge_share, find_correlation, find_distance
from jaxhawkes.inference.verdicts import tested_rows
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.scoring import likelihood_for
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of

_EVENTS_IN_A_REPLICA, _PATHS_IN_A_REPLICA, _MOST_STRIDE = 10_000, 500, 10
"""The least of each. All replicas together then hold twice the events, which costs little power."""

Replica = tuple[np.ndarray, np.ndarray]
"""Residuals and their types, in order of type."""


def rounding_shows(model: Hawkes, data: Data, step: float) -> bool:
    """Whether random times within the steps could move the residuals' law by a quarter of what a test notices.

    They are as good as the true ones while the intensity is constant. So only the children within a step of their
    parents move it and, under a profile, the gaps that are about as short as a step.
    """
    early = np.asarray(model.branching) * np.asarray(model.kernel.cdf(np.float64(step)))
    moved = data.counts @ (early.sum(1) + model.varies * step * data.rates)
    return model.inhibition is not None or bool(moved > 0.5 * math.sqrt(data.counts.sum()))


def beside_replicas(
    model: Hawkes, data: Data, steps: Steps | None, gaps: Gaps, running: bool
) -> tuple[dict[str, Finding], np.ndarray] | None:
    """The findings, and the residuals made Exp(1); or None if the model cannot be sampled at the events' size."""

    def residuals_of(copy: Data) -> Replica:
        residuals = likelihood_for(model, copy).residuals(model)
        return residuals[rows := tested_rows(copy, residuals)], copy.types[rows]

    with contextlib.suppress(HawkesError):
        part = _part_to_copy(model, data, steps, min(len(gaps.types) // _EVENTS_IN_A_REPLICA, _MOST_STRIDE))
        replicas = list(map(residuals_of, replicas_of(in_float64(model), *part, running=running)))
        if min(len(types) for _, types in replicas) > 2:
            return _compare(gaps, replicas)
    return None


def _part_to_copy(model: Hawkes, data: Data, steps: Steps | None, parts: int) -> tuple[Data, Steps | None]:
    """One of at most so many `parts`: every few of many paths, or the start of one that is alike throughout."""
    if (stride := min(parts, data.n_paths // _PATHS_IN_A_REPLICA)) > 1:
        windows, columns = np.stack(data.windows)[:, ::stride], rows_of(data.columns, data.paths % stride == 0)
        data = data._replace(n_paths=windows.shape[1], by_path=windows, rows=None, owners=None)
        data = data.with_columns(columns | {"paths": columns["paths"] // stride})
        return data, steps and steps._replace(starts=steps.starts[::stride], ends=steps.ends[::stride])
    if parts > 1 and data.n_paths == 1 and not model.varies and _forgets(model, data.exposure / parts):
        return data._replace(rows=None).first(int(data.counted.argmax() + data.counted.sum() // parts)), steps
    return data, steps


def _forgets(model: Hawkes, length: float) -> bool:
    """Whether the way from an empty start to the stationary rate takes at most a hundredth of this length."""
    share = 1 - radius_of(model.branching)
    return share > 0 and bool(np.min(model.kernel.cdf(np.float64(share * length / 100))) > 1 - share / 100)


def _compare(gaps: Gaps, replicas: list[Replica]) -> tuple[dict[str, Finding], np.ndarray]:
    """Such residuals depend on each other, so the replicas give the spread of each statistic too.

    The logarithm of a distance is nearly normal, which lets a few replicas give a small p-value.
    """
    from scipy.special import stdtr

    pooled, n = np.sort(np.concatenate([residuals for residuals, _ in replicas])), len(replicas)
    smaller, bias = len(pooled) / n / len(gaps.types), edge_share(replicas[0][1])

    def exponential(residuals: np.ndarray) -> np.ndarray:
        order, ranks = np.argsort(residuals), np.empty(len(residuals))
        ranks[order] = np.searchsorted(pooled, residuals[order])  # In order, the search stays in the cache.
        return -np.log1p(-(ranks + 0.5) / (len(pooled) + 1))

    def statistics(residuals: np.ndarray, types: np.ndarray, is_pooled: bool) -> tuple[float, float, float]:
        # A replica is a part of the pool, and so nearer to it than the events are.
        error = math.sqrt(1 / len(types) + (-1 if is_pooled else 1) / len(pooled))
        return find_distance(residuals).size, error, find_correlation(residuals, types).size

    distance, error, correlation = statistics(own := exponential(gaps.residuals), gaps.types, False)
    distances, errors, correlations = np.transpose([statistics(exponential(x), j, True) for x, j in replicas])
    fars = np.log(distances / errors)
    far = (math.log(max(distance - bias, 1e-9) / error) - fars.mean()) / (fars.std(ddof=1) * math.sqrt(1 + 1 / n))
    correlation -= float(correlations.mean())
    serial = max(abs(correlation) - bias, 0) / (correlations.std(ddof=1) * math.sqrt(smaller + 1 / n))
    return {
        "residuals": Finding(distance, float(stdtr(n - 1, -far))),
        "correlation": Finding(correlation, float(2 * stdtr(n - 1, -serial))),
    }, own
