"""The types of a large network that get a row in the command's tables."""

import contextlib

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import stationary_rates

_MOST_TYPES, _BUSIEST = 100, 10


def types_to_list(model: Hawkes) -> np.ndarray:
    """All; or of a large sparse model those with the greatest rates, or baselines if it has no rates."""
    if not model.is_sparse or model.n_types <= _MOST_TYPES:
        return np.arange(model.n_types)
    rates = model.baseline
    with contextlib.suppress(HawkesError):
        rates = stationary_rates(model)
    return np.argsort(-np.asarray(rates), kind="stable")[:_BUSIEST]
