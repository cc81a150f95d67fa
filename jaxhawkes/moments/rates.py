"""Stability and first moments."""

import jax.numpy as jnp
import numpy as np

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.pytrees import is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import ByType, Numbers
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, check_model, is_valid
from jaxhawkes.moments.progeny import geometric_sum, geometric_sum_on_host


def spectral_radius(model: Hawkes) -> float:
    """ρ(h̄), the largest modulus of an eigenvalue of `branching`. The model is stable if it is below 1.

    It needs concrete values.

    >>> from jaxhawkes import Exponential
    >>> spectral_radius(Hawkes(1.0, 0.5, Exponential(1.0)))
    0.5
    """
    check_model(model, "spectral_radius")
    if not is_concrete(model.branching):
        raise HawkesError(
            "spectral_radius needs concrete values. In traced code, a model is stable "
            "where jnp.isfinite(stationary_rates(model)).all()."
        )
    return radius_of(model.branching)


def radius_of(matrix: Numbers) -> float:
    """The spectral radius of a concrete matrix, with none of the checks that a trial model need not pass."""
    return float(np.abs(np.linalg.eigvals(np.asarray(matrix, np.float64))).max())


def stationary_rates(model: Hawkes) -> ByType:
    """r = (I - h̄ᵀ)⁻¹ λ0, each type's mean number of events in unit time; shape `(d,)`.

    With a profile these are the means over all time.
    An unstable model raises an error, or gives NaN if it is traced.

    >>> from jaxhawkes import Exponential
    >>> stationary_rates(Hawkes(1.0, 0.5, Exponential(1.0))).tolist()
    [2.0]
    """
    check_model(model, "stationary_rates")
    check_stable(model)
    if model.profile is not None and not model.profile.has_mean:
        model.profile.raise_missing("mean()", "stationary_rates", " period() with antiderivative(t) will do too.")
    return _stationary_rates(to_working_precision(model))


@cached_jit
@standard_promotion
def _stationary_rates(model: Hawkes) -> ByType:
    rates, stable = geometric_sum(model.branching.T, model.immigrants.mean())
    return jnp.where(stable & is_valid(model), rates, jnp.nan)


def check_stable(model: Hawkes) -> None:
    """Raise if `branching` is known now and is unstable."""
    if not is_concrete(model.branching):
        return
    if not (geometric_sum_on_host(model.branching, np.ones(model.n_types)) < np.inf).all():
        raise unstable_error(model)


def unstable_error(model: Hawkes) -> HawkesError:
    return HawkesError(
        f"branching has spectral radius {spectral_radius(model):.7g}; a stationary process needs less than 1. "
        "If these are jump sizes alpha, divide each by its decay, as Hawkes.from_exponential does. "
        "`start=Empty()` and a History take unstable models."
    )
