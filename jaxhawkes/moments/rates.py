"""Stability and first moments."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.core.pytrees import is_concrete, lenient, to_working_precision
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, check_linear, is_valid

_MOST_TYPES_TO_UNROLL = 8


def spectral_radius(model: Hawkes) -> float:
    """ρ(h̄), the largest modulus of an eigenvalue of `branching`. The model is stable if it is below 1.

    It needs concrete values.

    >>> from jaxhawkes import Exponential
    >>> spectral_radius(Hawkes(1.0, 0.5, Exponential(1.0)))
    0.5
    """
    check_linear(model, "spectral_radius")
    if not is_concrete(model.branching):
        raise HawkesError(
            "spectral_radius needs concrete values. In traced code, a model is stable "
            "where jnp.isfinite(stationary_rates(model)).all()."
        )
    return float(np.abs(np.linalg.eigvals(np.asarray(model.branching, np.float64))).max())


def stationary_rates(model: Hawkes) -> Array:
    """r = (I - h̄ᵀ)⁻¹ λ0, each type's mean number of events in unit time; shape `(d,)`.

    With a profile these are the means over all time.
    An unstable model raises an error, or gives NaN if it is traced.

    >>> from jaxhawkes import Exponential
    >>> stationary_rates(Hawkes(1.0, 0.5, Exponential(1.0))).tolist()
    [2.0]
    """
    check_linear(model, "stationary_rates")
    check_stable(model)
    return _stationary_rates(to_working_precision(model))


@kept
@lenient
def _stationary_rates(model: Hawkes) -> Array:
    baseline = model.baseline if model.profile is None else model.baseline * model.profile.mean_factors()
    rates, stable = geometric_sum(model.branching.T, baseline)
    return jnp.where(stable & is_valid(model), rates, jnp.nan)


def check_stable(model: Hawkes) -> None:
    """Raise if `branching` is known now and is unstable."""
    if not is_concrete(model.branching):
        return
    branching = np.asarray(model.branching, np.float64)
    try:
        sizes = np.linalg.solve(np.eye(len(branching)) - branching, np.ones(len(branching)))
    except np.linalg.LinAlgError:
        raise unstable_error(model) from None
    if not (sizes > 0).all():
        raise unstable_error(model)


def unstable_error(model: Hawkes) -> HawkesError:
    return HawkesError(
        f"branching has spectral radius {spectral_radius(model):.7g}; a stationary process needs less than 1. "
        "If these are jump sizes alpha, use Hawkes.from_exponential. Empty() and History take unstable models."
    )


@lenient
def geometric_sum(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """(I - M)⁻¹ v for M ≥ 0, and whether ρ(M) < 1, without which the first means nothing.

    ρ(M) < 1 exactly when (I - M) x = 1 has a positive solution. Unlike eigenvalues, that runs on every back end.
    """
    d = len(vector)
    system = jnp.eye(d, dtype=matrix.dtype) - matrix
    if d <= _MOST_TYPES_TO_UNROLL:
        return _eliminate(system, vector)
    solution = jnp.linalg.solve(system, jnp.stack([vector, jnp.ones_like(vector)], 1))
    return solution[:, 0], ((solution[:, 1] > 0) & (solution[:, 1] < jnp.inf)).all()


def _eliminate(system: Array, vector: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, which under `vmap` is far quicker than one LAPACK call for each small matrix.

    I - M needs no row exchanges, and its pivots are all positive exactly when ρ(M) < 1.
    """
    # The vector is kept apart, so that two solutions of one system share the work on the matrix.
    stable = jnp.asarray(True)
    for k in range(len(vector)):
        column, system = system[:, 0], system[:, 1:]
        stable &= column[k] > 0
        is_pivot, pivot = jnp.arange(len(vector)) == k, jnp.where(stable, column[k], 1)
        row, entry = system[k] / pivot, vector[k] / pivot
        system = jnp.where(is_pivot[:, None], row, system - column[:, None] * row)
        vector = jnp.where(is_pivot, entry, vector - column * entry)
    return vector, stable & jnp.isfinite(vector).all()
