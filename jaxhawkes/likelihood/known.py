"""Untraced calls for which the likelihood of a fit is far quicker than a compiled program.

It lists only the pairs of events within a gamma kernel's reach, and only the links that a large network has.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import evaluate_now, float_dtype, is_concrete
from jaxhawkes.core.shapes import Nested, Numbers
from jaxhawkes.kernels import Gamma, PowerLaw
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import Types, check_events, checked_marks
from jaxhawkes.likelihood.interface import Likelihood, float64, in_float64
from jaxhawkes.likelihood.linear import MOST_TYPES_FOR_PAIRS, LinearLikelihood
from jaxhawkes.likelihood.network import NetworkLikelihood
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes

_MOST_TYPES_TO_LOOP = 2048
"""The loop over exponentials takes 0.35 ns for each event and type, and five links take about 1 µs an event."""


class KnownEvents(NamedTuple):
    likelihood: Likelihood
    model: Hawkes
    rows: np.ndarray
    """Of the likelihood's events, among the `n_given`."""
    n_given: int

    def log_likelihood(self) -> Array:
        return jax.device_put(np.asarray(evaluate_now(self.likelihood.value, self.model), float_dtype()))

    def residuals(self) -> Array:
        values = np.full(self.n_given, np.nan, float_dtype())
        values[self.rows] = evaluate_now(self.likelihood.residuals, self.model)
        return jax.device_put(values)


def known_events(
    model: Hawkes, times: Nested, types: Types, marks: Nested | None, horizon: Numbers | float
) -> KnownEvents | None:
    """The events up to the horizon, or all if it is infinite. None if the call is better compiled."""
    if (
        not isinstance(model, Hawkes)
        or not _may_gain(model)
        or not is_concrete(model, times, types, marks, horizon)
    ):
        return None
    times, kinds = map(np.asarray, check_events(model, times, types))
    sizes, rows = checked_marks(model, times, kinds, marks), np.flatnonzero((times <= horizon) & (times < np.inf))
    rows = rows[np.argsort(times[rows], kind="stable")]
    own = times[rows].astype(np.float64)
    # What lies beyond a kernel's reach counts where there are no immigrants, and a power law's terms must span a
    # history too.
    if (
        not (own > 0).any()
        or not np.asarray(model.baseline).all()
        or (own[0] < 0 and type(model.kernel) is PowerLaw)
    ):
        return None
    end, counts = float(horizon if horizon < np.inf else own[-1]), np.zeros(model.n_types, int)
    own_marks = None if sizes is None else np.asarray(sizes, np.float64)[rows]
    data = Data(own, kinds[rows], own_marks, np.zeros(len(rows)), 1, 0.0, end, counts, counts, np.full(3, end))
    with float64():
        data, model = data.with_columns(data.columns), in_float64(model._replace(space=None))
        is_few = model.n_types <= MOST_TYPES_FOR_PAIRS
        if not (is_few or evaluate_now(NetworkLikelihood.suits, model, data)):
            return None
        likelihood = evaluate_now(LinearLikelihood if is_few else NetworkLikelihood, model, data)
    return KnownEvents(likelihood, model, rows, len(times))


def _may_gain(model: Hawkes) -> bool:
    if model.n_types <= MOST_TYPES_FOR_PAIRS:
        is_slow = type(model.kernel) is Gamma
    else:
        is_slow = model.n_types > _MOST_TYPES_TO_LOOP or model.varies or not is_exponential(model.kernel)
    return is_slow and model.inhibition is None and model.branching_factors.has_steps
