"""Stability and first moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.links import Links
from jaxhawkes.core.pytrees import (
    as_real,
    evaluate_now,
    float_dtype,
    is_concrete,
    standard_promotion,
    to_working_precision,
)
from jaxhawkes.core.shapes import ByType, Numbers
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, check_model, is_valid
from jaxhawkes.moments.progeny import as_network, geometric_sum, geometric_sum_on_host
from jaxhawkes.moments.series import solve_with_gradient, sum_series


def spectral_radius(model: Hawkes) -> float:
    """ρ(h̄), the largest modulus of an eigenvalue of `branching`. The model is stable if it is below 1.

    It needs concrete values.

    >>> from jaxhawkes import Exponential
    >>> spectral_radius(Hawkes(1.0, 0.5, Exponential(1.0)))
    0.5
    """
    check_model(model, "spectral_radius", sparse=True)
    if not is_concrete(model.branching):
        raise HawkesError(
            "spectral_radius needs concrete values. In traced code, a model is stable "
            "where jnp.isfinite(stationary_rates(model)).all()."
        )
    return radius_of(model.branching)


def radius_of(matrix: Numbers | Sparse) -> float:
    """The spectral radius of a concrete matrix, with none of the checks that a trial model need not pass."""
    if (network := as_network(matrix)) is not None:
        from jaxhawkes.moments.networks import perron_root

        return perron_root(network)
    return float(np.abs(np.linalg.eigvals(np.asarray(matrix, np.float64))).max())


def stationary_rates(model: Hawkes) -> ByType:
    """r = (I - h̄ᵀ)⁻¹ λ0, each type's mean number of events in unit time; shape `(d,)`.

    With a profile these are the means over all time.
    An unstable model raises an error, or gives NaN if it is traced.

    >>> from jaxhawkes import Exponential
    >>> stationary_rates(Hawkes(1.0, 0.5, Exponential(1.0))).tolist()
    [2.0]
    """
    check_model(model, "stationary_rates", sparse=True)
    check_stable(model)
    if model.profile is not None and not model.profile.has_mean:
        model.profile.raise_missing("mean()", "stationary_rates", " period() with antiderivative(t) will do too.")
    model = to_working_precision(model)
    if not isinstance(model.branching, Sparse):
        return _stationary_rates(model)
    if not is_concrete(model):
        return _rates_of_network(model.without_labels()._replace(branching=Links.of(model.branching)))
    return as_real("the rates", cluster_sums(model.branching, evaluate_now(model.immigrants.mean)).rates)


@cached_jit
@standard_promotion
def _stationary_rates(model: Hawkes) -> ByType:
    rates, stable = geometric_sum(model.branching.T, model.immigrants.mean())
    return jnp.where(stable & is_valid(model), rates, jnp.nan)


@jax.jit
@standard_promotion
def _rates_of_network(model: Hawkes) -> ByType:
    links = model.branching
    assert isinstance(links, Links)
    sound = cluster_sums(jax.lax.stop_gradient(links), None).stable & is_valid(model)
    # An unstable series would run to its limit once more.
    rates = solve_with_gradient(links.T * jnp.where(sound, 1.0, 0), model.immigrants.mean())
    return jnp.where(sound, rates, jnp.nan)


class ClusterSums(NamedTuple):
    """The solutions that the plans of a sparse model rest on."""

    stable: Numbers
    sizes: Numbers
    """The mean size of a cluster, by the type of its root."""
    rates: Numbers | None


def cluster_sums(branching: Sparse, immigrants: Numbers | None) -> ClusterSums:
    """With the `rates` that these immigrants lead to, if any are given. It is quicker on concrete values."""
    if is_concrete(branching, immigrants):
        return _sums_on_host(branching, immigrants)
    links = Links.of(branching)
    sizes, stable = sum_series(links, jnp.ones(links.n_types, float_dtype()))
    if immigrants is None:
        return ClusterSums(stable, sizes, None)
    rates, solved = sum_series(links.T, jnp.where(stable, immigrants, 0))
    return ClusterSums(stable & solved, sizes, rates)


def _sums_on_host(branching: Sparse, immigrants: Numbers | None) -> ClusterSums:
    from jaxhawkes.moments.networks import cluster_sizes, sum_over_generations

    sizes = cluster_sizes(network := branching.to_scipy())
    is_stable, rates = np.asarray(sizes.max() < np.finfo(float_dtype()).max), None
    if immigrants is not None:
        rates = (
            sum_over_generations(network.T, np.asarray(immigrants, float)) if is_stable else np.zeros_like(sizes)
        )
    with np.errstate(over="ignore"):
        return ClusterSums(is_stable, *jax.tree.map(lambda x: x.astype(float_dtype()), (sizes, rates)))


def rates_on_host(branching: Numbers | Sparse, immigrants: np.ndarray) -> np.ndarray:
    """The rates that these immigrants lead to under a stable branching."""
    if isinstance(branching, Sparse):
        return np.asarray(cluster_sums(branching, immigrants).rates)
    return geometric_sum_on_host(branching.T, immigrants)


def check_stable(model: Hawkes) -> None:
    """Raise if `branching` is known now and is unstable."""
    if not is_concrete(model.branching):
        return
    if isinstance(model.branching, Sparse):
        is_stable = bool(cluster_sums(model.branching, None).stable)
    else:
        is_stable = bool((geometric_sum_on_host(model.branching, np.ones(model.n_types)) < np.inf).all())
    if not is_stable:
        raise unstable_error(model)


def unstable_error(model: Hawkes) -> HawkesError:
    if (radius := radius_of(model.branching)) < 1 - 1e-6:
        return HawkesError(
            f"branching has spectral radius {radius:.7g}, but along its chains of links a cluster grows to more "
            f"events than {float_dtype()} can count. Lower their weights, or use `start=Empty()` or a History."
        )
    return HawkesError(
        f"branching has spectral radius {radius:.7g}; a stationary process needs less than 1. "
        "If these are jump sizes alpha, divide each by its decay, as Hawkes.from_exponential does. "
        "`start=Empty()` and a History take unstable models."
    )
