"""Padding a model's types, so that models of similar size share a program."""

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.model import Hawkes


def padded_to(model: Hawkes, n_types: int) -> Hawkes:
    """A concrete model with more types, which never have an event, in NumPy arrays and with no names or unit.

    The new types take the kernels, marks, profile and spread of type 0. Axes of length 1 stay so.
    """
    dtype, d = float_dtype(), model.n_types
    source = np.arange(n_types)
    source[d:] = 0

    def pad(parameter: Array, tail: tuple[int, ...], n_axes: int = 1) -> np.ndarray:
        values = np.asarray(parameter, dtype)
        values = values.reshape((1,) * (n_axes + len(tail) - values.ndim) + values.shape)
        for axis in range(n_axes):
            if 1 < values.shape[axis] < n_types:
                values = values.take(source, axis)
        return values

    def with_zeros(rates: Array) -> np.ndarray:
        padded = np.zeros((n_types,) * rates.ndim, dtype)
        padded[(slice(d),) * rates.ndim] = np.asarray(rates)
        return padded

    def pad_pairs(parameter: Array, tail: tuple[int, ...]) -> np.ndarray:
        return pad(parameter, tail, 2)

    inhibition = model.inhibition and model.inhibition._replace(
        weights=with_zeros(model.inhibition.weights),
        kernel=model.inhibition.kernel and model.inhibition.kernel.map_pairs(pad_pairs),
    )
    profile = model.profile and model.profile.map_types(pad)._replace(edges=np.asarray(model.profile.edges, dtype))
    return model._replace(
        baseline=with_zeros(model.baseline),
        branching=with_zeros(model.branching),
        kernel=model.kernel.map_pairs(pad_pairs),
        marks=None if model.marks is None else model.marks.map_types(pad),
        profile=profile,
        inhibition=inhibition,
        space=model.space and jax.tree.map(lambda x: np.asarray(x, dtype), model.space).map_pairs(pad_pairs),
        names=None,
        unit=None,
        origin=None,
    )
