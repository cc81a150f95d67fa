"""The error of the estimates, from that of the search's vector."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.core.covariance import Blocks
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.inference.fitting.labels import entry_names, leaves_of
from jaxhawkes.inference.fitting.minimise import Curvature, Minimum
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.kernels import Inhibition
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.scoring import likelihood_for
from jaxhawkes.model import Hawkes

_UNDETERMINED = 10.0
"""A standard error beyond this, of a logarithm or of an entry of order 1, says that the events leave it open."""


class Errors(NamedTuple):
    stderr: Hawkes
    entries: np.ndarray
    """The position of each free parameter among the model's leaves."""
    covariance: Blocks
    """Of the parameters themselves."""
    undetermined: np.ndarray
    """For each entry of the search's vector."""


def errors_at(objective: Objective, minimum: Minimum, repeats: float = 1.0) -> Errors:
    """Events that come in batches of `repeats` tell only as much as one of each batch."""
    parameters, x, covariance = objective.parameters, minimum.x, minimum.covariance
    loose = objective.loose_scales(x)
    covariance = covariance.plus(loose.T, -np.eye(len(loose))).scaled(np.full(len(x), np.sqrt(repeats)))
    errors = np.sqrt(np.maximum(covariance.diagonal, 0))
    undetermined = minimum.free & (errors > _UNDETERMINED * parameters.sizes(x))
    known, slopes = minimum.free & ~undetermined, parameters.slopes(x)
    stderr = parameters.spread(np.where(known, errors * slopes, np.nan), 0)
    covariance = covariance.scaled(known * slopes).among(parameters.members)
    return Errors(stderr, np.flatnonzero(parameters.free), covariance, undetermined)


def errors_anew(model: Hawkes, stderr: Hawkes, data: Data) -> Errors:
    """For a fit that was pickled before fits had a covariance."""
    held = [leaf.name for leaf in leaves_of(stderr) if not leaf.value.any()]
    parameters = Parameters(in_float64(model), data, held)
    objective, x = Objective(parameters, likelihood_for(model, data)), parameters.start
    covariance = Curvature(objective, objective(x)).inverse(free := parameters.gather(stderr) > 0)
    return errors_at(objective, Minimum(x, covariance, free, True, 0.0))


def as_inhibited(model: Hawkes) -> Hawkes:
    """With the negative entries of the branching as the weights of an inhibition."""
    inhibition = Inhibition(0.0)._replace(weights=np.maximum(-model.branching, 0))
    return model._replace(branching=np.maximum(model.branching, 0), inhibition=inhibition)


def with_inhibition(model: Hawkes, errors: Errors) -> tuple[Hawkes, Errors]:
    """`as_inhibited`, where the weights take their errors with them."""
    negative = np.asarray(model.branching) < 0

    def split(tree: Hawkes, values: Numbers, elsewhere: int = 0) -> Hawkes:
        inhibition = Inhibition(0.0)._replace(weights=np.where(negative, values, elsewhere))
        return tree._replace(branching=np.where(negative, elsewhere, values), inhibition=inhibition)

    numbers = shaped_like(model, np.arange(len(flat(model))))
    sources = flat(split(numbers, numbers.branching, -1))
    entries = np.argsort(sources)[(sources < 0).sum() :][errors.entries]
    model = as_inhibited(model)
    signs = np.where(entry_names(model)[entries] == "inhibition.weights", -1.0, 1.0)
    stderr = split(errors.stderr, errors.stderr.branching)
    return model, errors._replace(stderr=stderr, entries=entries, covariance=errors.covariance.scaled(signs))
