"""Proposition 1: the c.g.f. of a cluster's total birth time, and the model that tilting by it gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.moments.progeny import mean_progeny
from jaxhawkes.tilting.checks import as_eta, check_theory, no_moment_error, unlabelled
from jaxhawkes.tilting.domain import bracket_domain
from jaxhawkes.tilting.fixed_point import differentiable_root, least_root, tilted_branching
from jaxhawkes.tilting.pairs import delay_cgf, pairs_from, reachable, tilted_kernel


def birth_cgf(model: Hawkes, eta: ArrayLike) -> Array:
    """ψ_i(η) = log E exp(η B_i), the least root of ψ_i = Σ_j h̄_ij (exp(ψ_f,ij(η) + ψ_j) - 1); shape `(d,)`.

    B_i is the sum of all delays in a cluster whose root has type i, and η is a number. The result is `+inf`
    for the types where it does not exist. It is differentiable in η and in the model.

    >>> from jaxhawkes import Exponential
    >>> round(float(birth_cgf(Hawkes(1.0, 0.5, Exponential(1.0)), 0.1)[0]), 4)
    0.1373
    """
    check_theory(model, "birth_cgf", each_type=False)
    return _birth_cgf(unlabelled(model), as_eta(eta))


def tilt(model: Hawkes, eta: ArrayLike) -> Hawkes:
    """The model with branching h̄_ij exp(ψ_f,ij(η) + ψ_j(η)) and delay densities f_ij(t) exp(η t - ψ_f,ij(η)).

    Its clusters have the law of `model`'s, weighted by exp(η B - ψ_B(η)); all else stays.
    Matrices are `[source, target]`, and η is a number. An η beyond θ0 raises an error, or gives NaN
    branching if traced.

    >>> from jaxhawkes import Exponential
    >>> round(float(tilt(Hawkes(1.0, 0.5, Exponential(1.0)), 0.1).branching[0, 0]), 4)
    0.6373
    """
    check_theory(model, "tilt", methods=("cgf", "tilt"), each_type=False)
    plain, eta = unlabelled(model), as_eta(eta)
    if is_concrete(model, eta) and not _can_tilt(plain, eta):
        limit = float(evaluate_now(_common_limit, plain))
        if limit == 0:
            raise no_moment_error(model, "a pair that has branching")
        raise HawkesError(
            f"eta is {eta.item():g}; it must be finite and below θ0 = {limit:.7g}. See max_tilt(model)."
        )
    return _tilt(plain, eta)[0]._replace(
        names=model.names, unit=model.unit, origin=model.origin, space=model.space
    )


def _can_tilt(model: Hawkes, eta: Array) -> bool:
    with jax.debug_nans(False):  # The NaN of a bad η is about to become an error that explains it.
        return bool(evaluate_now(_tilt, model, eta)[1])


class TiltedCluster(NamedTuple):
    """Proposition 1 on a set of types that holds all its descendants. ψ_B and h̃ are 0 unless `exists`."""

    psi: Array
    branching: Array
    progeny: Array
    """(I - h̃)⁻¹, without a gradient."""
    exists: Array


def tilt_cluster(model: Hawkes, sources: Array, eta: Array) -> TiltedCluster:
    """ψ_B and h̃ at η for the types `sources`, and 0 for the other types."""
    pairs = pairs_from(model, sources)
    cgf, cgf_exists = delay_cgf(model, pairs, eta)
    psi, progeny, exists = least_root(jnp.where(pairs & cgf_exists, model.branching, 0), cgf)
    exists &= cgf_exists
    branching, cgf = jnp.where(pairs & exists, model.branching, 0), jnp.where(exists, cgf, 0)
    psi = differentiable_root(branching, cgf, psi, progeny)
    return TiltedCluster(psi, tilted_branching(branching, cgf, psi), progeny, exists)


@kept
@standard_promotion
def _birth_cgf(model: Hawkes, eta: Array) -> Array:
    psi, exists = _solve_by_type(*jax.lax.stop_gradient((model, eta)))
    pairs = pairs_from(model, exists)
    branching, cgf = jnp.where(pairs, model.branching, 0), delay_cgf(model, pairs, eta)[0]
    psi = differentiable_root(branching, cgf, psi, mean_progeny(tilted_branching(branching, cgf, psi))[0])
    return jnp.where(is_valid(model) & ~jnp.isnan(eta), jnp.where(exists, psi, jnp.inf), jnp.nan)


class _Verdicts(NamedTuple):
    psi: Array
    exists: Array
    undecided: Array


def _solve_by_type(model: Hawkes, eta: Array) -> tuple[Array, Array]:
    """ψ_B and the types for which it exists, in d² memory; an irreducible model takes one solve.

    If ψ_B exists for a type, it does for its descendants. If not, it does not for its ancestors either.
    """
    reach = reachable(model)

    def decide(state: _Verdicts) -> _Verdicts:
        root = jnp.argmax(jnp.where(state.undecided, reach.sum(1), 0))
        cluster = tilt_cluster(model, reach[root], eta)
        solved = reach[root] & cluster.exists
        return _Verdicts(
            psi=jnp.where(solved, cluster.psi, state.psi),
            exists=state.exists | solved,
            undecided=state.undecided & ~jnp.where(cluster.exists, solved, reach[:, root]),
        )

    nowhere = jnp.zeros(model.n_types, bool)
    first = _Verdicts(jnp.zeros(model.n_types, eta.dtype), nowhere, ~nowhere)
    last = while_loop(lambda state: state.undecided.any(), decide, first)
    return last.psi, last.exists


@kept
@standard_promotion
def _tilt(model: Hawkes, eta: Array) -> tuple[Hawkes, Array]:
    cluster = tilt_cluster(model, jnp.ones(model.n_types, bool), eta)
    kernel, kernel_valid = tilted_kernel(model, model.branching > 0, eta)
    ok = cluster.exists & kernel_valid & is_valid(model)
    return model._replace(branching=jnp.where(ok, cluster.branching, jnp.nan), kernel=kernel), ok


@kept
@standard_promotion
def _common_limit(model: Hawkes) -> Array:
    return bracket_domain(model, model.branching > 0, model.branching).end
