"""Whether the process was running before its window, which the likelihood takes to start empty."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.inference.fitting.guesses import typical_delay
from jaxhawkes.inference.fitting.search import Found

_OPENING = 1.25
"""In typical delays. A step of this length is the best likeness of an exponential's fading."""
_DELAYS_OF_RUN_IN = 5
_STEP = 1e-4
_CLEAR = 2.6
"""In standard errors. Paths that start empty pass it once in 200."""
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
    objective, model, x = found.objective, found.model, found.minimum.x
    data, parameters, delay = objective.data, objective.parameters, typical_delay(model)
    begins, ends, _ = map(np.asarray, data.windows)
    if delay is None or not found.minimum.converged or not (begins == 0).any():
        return None
    length = min(_OPENING * delay, data.end / 3)
    links = model.branching - (0 if model.inhibition is None else model.inhibition.weights)
    # What a stationary past adds to each type's rate, on average over the opening.
    extra = data.rates @ np.asarray(links) * -np.expm1(-length / delay) * delay / length
    extra = np.where(model.baseline > 0, extra, 0)
    ends = np.where(begins == 0, np.minimum(ends, length), begins)
    rows = (data.times <= ends[data.paths]) & (begins == 0)[data.paths]
    opening = data.with_columns({name: column[rows] for name, column in data.columns.items()})
    if not extra.any() or not (opening := opening.with_windows(begins, ends)).counts.any():
        return None
    likelihood, size = (
        objective.likelihood.on(opening, len(data.times)),
        _STEP / abs(extra / data.rates.sum()).max(),
    )
    moving = (True, *parameters.moving[1:])
    here, there = (
        likelihood.value_and_grad(model._replace(baseline=model.baseline + s * extra), moving)[1]
        for s in (0, size)
    )
    score, information = extra @ here.baseline, extra @ (here.baseline - there.baseline) / size
    # The fit has taken up the part of that score which its own parameters can explain.
    shared = (parameters.gather(here) - parameters.gather(there)) * parameters.slopes(x) / size
    taken = float(shared @ found.minimum.covariance.apply(shared))
    if not (left := information - taken) > 0 or score < max(_CLEAR * np.sqrt(left), left / 4):
        return None
    if score / left * np.sqrt(taken) < _LEAST_BIAS:
        return None
    begin = float(f"{min(_DELAYS_OF_RUN_IN * delay, data.end / 3):.2g}")
    return RunIn(begin, bool(score < 4 * left + 4 * np.sqrt(left)))
