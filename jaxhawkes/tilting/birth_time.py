"""Proposition 1: the c.g.f. ψ_B of a cluster's total birth time, the end θ0 of its domain, and tilting."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.moments.progeny import mean_progeny
from jaxhawkes.tilting.checks import as_eta, check_theory, for_tilting, no_moment_error
from jaxhawkes.tilting.fixed_point import differentiable_root, least_root, tilted_branching
from jaxhawkes.tilting.pairs import delay_cgf, kernel_limit, pairs_from, reachable, tilted_kernel


def birth_cgf(model: Hawkes, eta: ArrayLike) -> Array:
    """ψ_i(η) = log E exp(η B_i), the least root of ψ_i = Σ_j h̄_ij (exp(ψ_f,ij(η) + ψ_j) - 1); shape `(d,)`.

    B_i is the sum of all delays in a cluster whose root has type i, and η is a number. The result is `+inf`
    for the types where it does not exist. It is differentiable in η and in the model.

    >>> from jaxhawkes import Exponential
    >>> round(float(birth_cgf(Hawkes(1.0, 0.5, Exponential(1.0)), 0.1)[0]), 4)
    0.1373
    """
    check_theory(model, "birth_cgf", each_type=False)
    return _birth_cgf(for_tilting(model), as_eta(eta))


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
    plain, eta = for_tilting(model), as_eta(eta)
    if is_concrete(model, eta) and not _can_tilt(plain, eta):
        limit = float(evaluate_now(_common_limit, plain))
        if limit == 0:
            raise no_moment_error(model, "a pair that has branching")
        raise HawkesError(
            f"eta is {eta.item():g}; it must be finite and below θ0 = {limit:.7g}. See max_tilt(model)."
        )
    tilted = _tilt(plain, eta)[0]
    return to_working_precision(model)._replace(branching=tilted.branching, kernel=tilted.kernel)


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


@cached_jit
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


@cached_jit
@standard_promotion
def _tilt(model: Hawkes, eta: Array) -> tuple[Hawkes, Array]:
    cluster = tilt_cluster(model, jnp.ones(model.n_types, bool), eta)
    kernel, kernel_valid = tilted_kernel(model, model.branching > 0, eta)
    ok = cluster.exists & kernel_valid & is_valid(model)
    return model._replace(branching=jnp.where(ok, cluster.branching, jnp.nan), kernel=kernel), ok


@cached_jit
@standard_promotion
def _common_limit(model: Hawkes) -> Array:
    return bracket_domain(model, model.branching > 0, model.branching).end


def max_tilt(model: Hawkes) -> Array:
    """θ0_i = sup {η : E exp(η B_i) < ∞}, where B_i is the total birth time of a cluster; shape `(d,)`.

    Entry i is for a root of type i, and only the pairs that type i can reach limit it. It is 0 if one of them
    has no exponential moment, and `+inf` if nothing limits it. It is traceable and has no gradient.

    >>> from jaxhawkes import Exponential
    >>> round(float(max_tilt(Hawkes(1.0, 0.5, Exponential(1.0)))[0]), 4)
    0.1756
    """
    check_theory(model, "max_tilt")
    return _max_tilt(for_tilting(model))


@cached_jit
@standard_promotion
def _max_tilt(model: Hawkes) -> Array:
    model = jax.lax.stop_gradient(model)
    reach = reachable(model)
    on_cycle = ((model.branching > 0) & reach.T).any(1)

    # Off the cycles ψ_B may overflow long before it ceases to exist, so there only the kernel is asked.
    def own_limit(sources: Array, solve: Array) -> Array:
        pairs = pairs_from(model, sources)
        return bracket_domain(model, pairs, jnp.where(pairs & solve, model.branching, 0)).end

    limits = jax.vmap(own_limit)(reach, on_cycle)
    return jnp.where(is_valid(model), jnp.where(reach, limits, jnp.inf).min(1), jnp.nan)


class Bracket(NamedTuple):
    inside: Array
    """The largest η that was found to lie in the domain; 0 if none was."""
    end: Array
    """The same, but the kernel's own limit if no η below that was found to lie outside."""


class _Bisection(NamedTuple):
    low: Array
    high: Array
    psi: Array
    """ψ_B at `low`, from where Newton's method has only a short way to go."""
    steps: Array


def bracket_domain(
    model: Hawkes, pairs: Array, branching: Array, most_psi: Array | float = math.inf, tolerance: float = 0.0
) -> Bracket:
    """Where ψ_f on `pairs`, or ψ_B under `branching`, stops existing, or ψ_B passes `most_psi`.

    It bisects log η over nearly all floats, so the unit of time is of no account. `tolerance` is relative.
    """
    floats = jnp.finfo(branching.dtype)
    smallest, largest = float(floats.tiny / floats.eps), float(floats.max) ** 0.5 / 4
    width = math.log(largest) - math.log(smallest)
    n_steps = math.ceil(math.log2(width / max(tolerance, 2 * float(floats.eps))))
    limit = kernel_limit(model, pairs)
    top = jnp.clip(limit, smallest, largest)

    def halve(state: _Bisection) -> _Bisection:
        eta = jnp.sqrt(state.low) * jnp.sqrt(state.high)
        cgf, cgf_exists = delay_cgf(model, pairs, eta)
        psi, _, exists = least_root(branching, cgf, state.psi)
        inside = cgf_exists & exists & (psi <= most_psi).all() & (eta < limit)
        return _Bisection(
            low=jnp.where(inside, eta, state.low),
            high=jnp.where(inside, state.high, eta),
            psi=jnp.where(inside, psi, state.psi),
            steps=state.steps + 1,
        )

    first = _Bisection(jnp.full_like(top, smallest), top, jnp.zeros_like(branching[0]), jnp.array(0))
    last = while_loop(lambda state: state.steps < n_steps, halve, first)
    inside = jnp.where(last.low > 2 * smallest, last.low, 0)
    return Bracket(inside, jnp.where((last.high >= top) & (inside > 0), limit, inside))
