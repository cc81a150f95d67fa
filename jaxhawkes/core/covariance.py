"""The error of a fit, in the form in which a model file keeps it."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxhawkes.core.pytrees import Record


class Covariance(NamedTuple):
    """The covariance of those of a model's parameters that were estimated."""

    entries: np.ndarray
    """Their positions when the model's leaves are laid end to end."""
    matrix: np.ndarray
    """Of shape `(entry, entry)`, in float64."""

    @classmethod
    def of(cls, full: np.ndarray) -> Self:
        """From a matrix over all parameters. It leaves out the fixed (0) and the undetermined (NaN)."""
        variances = np.diagonal(full)
        entries = np.flatnonzero((variances > 0) & (variances < np.inf))
        return cls(entries, np.asarray(full, np.float64)[np.ix_(entries, entries)])

    def full(self, model: Record) -> np.ndarray:
        """The matrix over all of the model's parameters, with 0 for those that have no error."""
        size = sum(leaf.size for leaf in jax.tree.leaves(model))
        full = np.zeros((size, size))
        full[np.ix_(self.entries, self.entries)] = self.matrix
        return full
