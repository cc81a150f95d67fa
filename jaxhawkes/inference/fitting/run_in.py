"""Whether the process was running before its window, which the likelihood takes to start empty."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.core.columns import rows_of
from jaxhawkes.inference.fitting.guesses import typical_delay
from jaxhawkes.inference.fitting.search import Found

_OPENINGS = np.array([0.0, 0.6, 1.5, 3.0])
"""In typical delays. Steps between these have 96% of the information of an exponential's fading."""
_DELAYS_OF_RUN_IN = 5
_STEP = 1e-4
_CLEAR = 2.33
"""In standard errors. Paths that start empty pass it once in 100."""
_LEAST_BIAS = 0.2
"""In standard errors of the estimates."""


class RunIn(NamedTuple):
    """The sign of an unseen past."""

    begin: float
    """After this, that past has nearly faded."""
    is_stationary: bool
    """Whether it is as strong as the fitted model's own past would be."""


def find_run_in(found: Found) -> RunIn | None:
    """A score test for more immigrants in the opening of each window, which is how an unseen past shows.

    With inhibition it may show as fewer.
    """
    data, model, delay = found.objective.data, found.model, typical_delay(found.model)
    if delay is None or not found.minimum.converged or not (data.windows.begins == 0).any():
        return None
    links = np.asarray(model.branching - (0 if model.inhibition is None else model.inhibition.weights))
    # What a stationary past adds to each type's rate at first, and its mean share in each step of the opening.
    extra, edges = (
        np.where(model.baseline > 0, data.rates @ links, 0),
        np.unique(np.minimum(_OPENINGS, data.end / delay)),
    )
    shares = np.append(-np.diff(np.exp(-edges)) / np.diff(edges), 0)
    if not extra.any():
        return None
    scores, informations, shared = zip(*(_opening(found, extra, edge * delay) for edge in edges[1:]), strict=True)
    score, information, both = (
        -np.diff(shares) @ scores,
        -np.diff(shares**2) @ informations,
        -np.diff(shares) @ shared,
    )
    # The fit has taken up the part of that score which its own parameters can explain.
    taken = float(both @ found.minimum.covariance.apply(both))
    if not (left := information - taken) > 0 or score < max(_CLEAR * np.sqrt(left), left / 4):
        return None
    if score / left * np.sqrt(taken) < _LEAST_BIAS:
        return None
    begin = float(f"{min(_DELAYS_OF_RUN_IN * delay, data.end / 3):.2g}")
    return RunIn(begin, bool(score < 4 * left + 4 * np.sqrt(left)))


def _opening(found: Found, extra: np.ndarray, length: float) -> tuple[float, float, np.ndarray]:
    """Of an extra baseline up to this time: its score, its information, and what it shares with each entry."""
    (objective, minimum), model = found[:2], found.model
    data, parameters, (begins, ends, _) = (
        objective.data,
        objective.parameters,
        map(np.asarray, objective.data.windows),
    )
    ends = np.where(begins == 0, np.minimum(ends, length), begins)
    opening = data.with_columns(
        rows_of(data.columns, (data.times <= ends[data.paths]) & (begins == 0)[data.paths])
    )
    if not (opening := opening.with_windows(begins, ends)).counts.any():
        return -extra.sum() * opening.exposure, 0.0, np.zeros(len(minimum.x))
    likelihood, step = (
        objective.likelihood.on(opening, len(data.times)),
        _STEP * data.rates.sum() / abs(extra).max(),
    )
    here, there = (
        likelihood.value_and_grad(
            model._replace(baseline=model.baseline + s * extra), (True, *parameters.moving[1:])
        )[1]
        for s in (0, step)
    )
    shared = (parameters.gather(here) - parameters.gather(there)) * parameters.slopes(minimum.x) / step
    return (
        float(extra @ np.asarray(here.baseline)),
        float(extra @ np.subtract(here.baseline, there.baseline)) / step,
        shared,
    )
