"""θ0, the end of the η for which ψ_B exists."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.tilting.checks import check_theory, unlabelled
from jaxhawkes.tilting.fixed_point import least_root
from jaxhawkes.tilting.pairs import delay_cgf, kernel_limit, pairs_from, reachable


def max_tilt(model: Hawkes) -> Array:
    """θ0_i = sup {η : E exp(η B_i) < ∞}, where B_i is the total birth time of a cluster; shape `(d,)`.

    Entry i is for a root of type i, and only the pairs that type i can reach limit it. It is 0 if one of them
    has no exponential moment, and `+inf` if nothing limits it. It is traceable and has no gradient.

    >>> from jaxhawkes import Exponential
    >>> round(float(max_tilt(Hawkes(1.0, 0.5, Exponential(1.0)))[0]), 4)
    0.1756
    """
    check_theory(model, "max_tilt")
    return _max_tilt(unlabelled(model))


@kept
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
