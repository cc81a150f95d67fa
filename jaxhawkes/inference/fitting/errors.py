"""The error of the estimates, from that of the search's vector."""

from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.inference.fitting.blocks import Blocks
from jaxhawkes.inference.fitting.curvature import Curvature
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.labels import entry_names, flat, leaf_names
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.inference.fitting.scoring import in_float64
from jaxhawkes.inference.fitting.search import Minimum
from jaxhawkes.kernels import Inhibition
from jaxhawkes.model import Hawkes

_UNDETERMINED = 10.0
"""A standard error beyond this, of a logarithm or of an entry of order 1, says that the events leave it open."""


class Errors(NamedTuple):
    """Each array has an entry for each of the search's vector."""

    stderr: Hawkes
    entries: np.ndarray
    """Its position among the model's leaves."""
    covariance: Blocks
    """Of the parameters themselves."""
    undetermined: np.ndarray


def errors_at(objective: Objective, minimum: Minimum) -> Errors:
    parameters, x, covariance = objective.parameters, minimum.x, minimum.covariance
    for gauge in parameters.gauges:
        # The give of a gauge's spring is no error of the fit.
        give = np.zeros(len(x))
        give[gauge.members], give[gauge.opposite] = x[gauge.members], -x[gauge.opposite]
        covariance = covariance.less(give / np.sqrt(objective.stiffness))
    errors = np.sqrt(np.maximum(covariance.diagonal, 0))
    undetermined = minimum.free & (
        errors > _UNDETERMINED * np.where(parameters.is_linear, np.maximum(abs(x), 1), 1)
    )
    known, slopes = minimum.free & ~undetermined, parameters.slopes(x)
    stderr = parameters.spread(np.where(known, errors * slopes, np.nan), 0)
    return Errors(stderr, np.flatnonzero(parameters.free), covariance.scaled(known * slopes), undetermined)


def errors_anew(model: Hawkes, stderr: Hawkes, data: Data) -> Errors:
    """For a fit that was pickled before fits had a covariance."""
    model, pairs = in_float64(model), zip(leaf_names(model), jax.tree.leaves(stderr), strict=True)
    parameters = Parameters(model, data, [name for name, errors in pairs if not errors.any()])
    objective, x, free = Objective(parameters, data, 0.0, tuple), parameters.start, parameters.gather(stderr) > 0
    covariance = Curvature(objective, x, objective(x)[1]).inverse(free)
    return errors_at(objective, Minimum(x, covariance, free, True, 0.0))


def with_inhibition(model: Hawkes, errors: Errors) -> tuple[Hawkes, Errors]:
    """Negative entries of the branching become the weights of an inhibition, and take their errors with them."""
    negative = np.asarray(model.branching) < 0

    def split(tree: Hawkes, values: Numbers, elsewhere: int = 0) -> Hawkes:
        inhibition = Inhibition(0.0)._replace(weights=np.where(negative, values, elsewhere))
        return tree._replace(branching=np.where(negative, elsewhere, values), inhibition=inhibition)

    sizes = np.cumsum([np.size(leaf) for leaf in jax.tree.leaves(model)])
    leaves = zip(np.split(np.arange(sizes[-1]), sizes[:-1]), jax.tree.leaves(model), strict=True)
    numbers = jax.tree.unflatten(jax.tree.structure(model), [k.reshape(np.shape(leaf)) for k, leaf in leaves])
    sources = flat(split(numbers, numbers.branching, -1))
    entries = np.argsort(sources)[(sources < 0).sum() :][errors.entries]
    model = split(model, np.abs(model.branching))
    signs = np.where(entry_names(model)[entries] == "inhibition.weights", -1.0, 1.0)
    stderr = split(errors.stderr, errors.stderr.branching)
    return model, errors._replace(stderr=stderr, entries=entries, covariance=errors.covariance.scaled(signs))
