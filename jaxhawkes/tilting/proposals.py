"""What Algorithm 2 proposes at a given η, and what that costs (Theorem 1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.moments.progeny import mean_progeny, sum_over_cluster
from jaxhawkes.tilting.birth_time import TiltedCluster, _max_tilt, tilt_cluster
from jaxhawkes.tilting.checks import as_eta, check_theory, for_tilting, no_moment_error
from jaxhawkes.tilting.pairs import pairs_from, proposing, reachable, tilted_kernel


def complexity(model: Hawkes, eta: ArrayLike) -> Array:
    """X(η) = Σ_i λ0_i exp(ψ_i(η_i)) / η_i · (1 + S_i(η_i)), the mean `work` of `Tilted(eta)`.

    S_i is the mean size of a tilted cluster whose root has type i. η is a number or has shape `(d,)`, one for
    each type of root. A type without offspring or without immigrants adds 0, whatever its η. The result is
    `+inf` outside the domain, and differentiable in η and in the model. With a profile, λ0 is the baseline times
    the profile's greatest value.

    >>> from jaxhawkes import Exponential
    >>> round(float(complexity(Hawkes(1.0, 0.5, Exponential(1.0)), 0.1)), 2)
    43.11
    """
    check_theory(model, "complexity")
    return _complexity(for_tilting(model), as_eta(eta, model.n_types))


class Proposals(NamedTuple):
    """The clusters that Algorithm 2 proposes. Unless `ok`, `mean` and `branching` are 0.

    With a profile they come at its greatest value, and the start thins them.
    """

    mean: Array
    """`[root]`: their mean number, λ0_i exp(ψ_i) / η_i; 0 for a type without offspring or immigrants."""
    branching: Array
    """`[root, source, target]`: h̃ at the root's η; 0 for a pair that the root's proposals do not use."""
    kernel: Kernel
    """The tilted kernel. Its parameters are `[root, source, target]`; the last two may have length 1."""
    cost: Array
    """X(η). Unless `ok` it is `+inf`, or NaN for an invalid model."""
    ok: Array
    """Whether the model is valid and stable, and η lies in the domain for every type that proposes."""


@cached_jit
@standard_promotion
def tilted_proposals(model: Hawkes, eta: Array) -> Proposals:
    """The proposals at η, which has shape `(d,)` or is a number. It never raises on values."""
    roots = _tilt_roots(model, eta)
    kernel, kernel_valid = jax.vmap(lambda types, eta: tilted_kernel(model, pairs_from(model, types), eta))(
        roots.sources & roots.clusters.exists[:, None], roots.eta
    )
    cost = total_cost(model, jnp.where(kernel_valid, roots.cost, jnp.inf))
    ok = jnp.isfinite(cost)
    return Proposals(jnp.where(ok, roots.mean, 0), jnp.where(ok, roots.clusters.branching, 0), kernel, cost, ok)


def check_eta(model: Hawkes, eta: ArrayLike) -> None:
    """Raise unless η has a right shape and, as far as values are known now, suits a tiltable model."""
    eta = as_eta(eta, model.n_types)
    if not is_concrete(model, eta):
        return
    model = for_tilting(model)
    if bool(evaluate_now(tilted_proposals, model, eta).ok):
        return
    limits, proposes = map(np.asarray, evaluate_now(_domain, model))
    etas = np.broadcast_to(np.asarray(eta), limits.shape)
    # The type furthest out. Taking a ratio also finds one that rounding or overflow put out just short of θ0.
    with np.errstate(all="ignore"):
        excess = np.where((etas > 0) & (etas < np.inf), etas / limits, np.inf)
    worst = int(np.argmax(np.where(proposes, excess, -1)))
    if limits[worst] == 0:
        raise no_moment_error(model, f"a pair that type {worst} reaches")
    name = f"eta[{worst}]" if eta.ndim else "eta"
    rule = f"it must lie strictly between 0 and θ0 = {limits[worst]:.7g} for type {worst}"
    if excess[worst] < 1:
        rule += f", and far enough from both for its cost to be finite in {eta.dtype}"
    raise HawkesError(f"{name} is {etas[worst]:.7g}; {rule}. `start=Tilted()` finds the cheapest eta by itself.")


@cached_jit
@standard_promotion
def _domain(model: Hawkes) -> tuple[Array, Array]:
    return _max_tilt(model), proposing(model)


def draws_for_each_proposal(cluster: TiltedCluster, root: Array) -> Array:
    """1 + S_i: one draw for the proposal and one for each of its events."""
    return 1 + sum_over_cluster(cluster.branching, cluster.progeny, jnp.ones_like(cluster.psi))[root]


def total_cost(model: Hawkes, costs: Array) -> Array:
    """The sum of the proposing types' costs; `+inf` for an unstable model and NaN for an invalid one."""
    _, stable = mean_progeny(model.branching)
    cost = jnp.where(stable, jnp.where(proposing(model), costs, 0).sum(), jnp.inf)
    return jnp.where(is_valid(model), cost, jnp.nan)


class _Roots(NamedTuple):
    """Algorithm 2 for each type of root, which is the first axis of every field."""

    eta: Array
    sources: Array
    clusters: TiltedCluster
    mean: Array
    cost: Array


def _tilt_roots(model: Hawkes, eta: Array) -> _Roots:
    active = proposing(model) & (eta > 0) & (eta < jnp.inf)
    eta, sources = jnp.where(active, eta, 1), reachable(model) & active[:, None]
    clusters = jax.vmap(tilt_cluster, (None, 0, 0))(model, sources, eta)
    mean = jnp.where(active, model.immigrants.bound(), 0) * jnp.exp(jnp.diagonal(clusters.psi)) / eta
    cost = mean * jax.vmap(draws_for_each_proposal)(clusters, jnp.arange(model.n_types))
    return _Roots(eta, sources, clusters, mean, jnp.where(active & clusters.exists, cost, jnp.inf))


@cached_jit
@standard_promotion
def _complexity(model: Hawkes, eta: Array) -> Array:
    return total_cost(model, _tilt_roots(model, eta).cost)
