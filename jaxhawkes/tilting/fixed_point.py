"""The equation ψ_i = Σ_j h̄_ij (exp(ψ_f,ij + ψ_j) - 1) of Proposition 1(2): its least root and derivatives.

Everything here takes h̄ (`branching`) and ψ_f (`delay_cgf`) as finite matrices, and knows no kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.moments.progeny import mean_progeny, sum_over_cluster

# At θ0, the worst case, Newton's method still gains a bit in every step. Running out counts as no root.
_MOST_STEPS = 200


class Root(NamedTuple):
    """The least root. Unless it `exists`, the arrays are those of a model without branching."""

    psi: Array
    progeny: Array
    """(I - h̃)⁻¹ there."""
    exists: Array


class _Newton(NamedTuple):
    psi: Array
    progeny: Array
    step: Array
    stable: Array
    settled: Array
    """How many iterates in a row have solved the equation to rounding."""
    steps: Array


def least_root(branching: Array, delay_cgf: Array, start: Array | None = None) -> Root:
    """ψ, without a gradient. `start` is the root at a smaller η, if one is known.

    The right side is convex and increasing, so Newton's method climbs to the least root without passing it,
    and ρ(h̃) < 1 all the way. An iterate with ρ(h̃) ≥ 1 therefore proves that there is no root.
    """
    branching, delay_cgf = jax.lax.stop_gradient((branching, delay_cgf))
    zeros = jnp.zeros(len(branching), branching.dtype)
    start = zeros if start is None else start
    identity = jnp.eye(len(zeros), dtype=zeros.dtype)
    eps = float(jnp.finfo(zeros.dtype).eps)
    has_offspring = (branching > 0).any(1)

    def advance(state: _Newton) -> _Newton:
        psi = state.psi + state.step
        tilted = tilted_branching(branching, delay_cgf, psi)
        residual = (branching * jnp.expm1(delay_cgf + psi)).sum(1) - psi
        progeny, stable = mean_progeny(tilted)
        terms = abs(psi) + (tilted * abs(delay_cgf + psi)).sum(1)
        # Row exchanges in the linear solver leak rounding from the large components into the tiny ones.
        terms += eps**0.5 * jnp.minimum(terms.max(), 1)
        small = (abs(residual) <= (2 + len(psi) / 8) * eps * terms).all()
        return _Newton(
            psi=psi,
            progeny=progeny,
            step=jnp.where(has_offspring, (progeny * residual).sum(1), 0),
            stable=stable & jnp.isfinite(terms).all(),
            settled=jnp.where(small, state.settled + 1, 0),
            steps=state.steps + 1,
        )

    # Near ρ = 1 a small residual is not yet a small error, so the first settled iterate takes a step more.
    last = while_loop(
        lambda state: state.stable & (state.settled < 2) & (state.steps < _MOST_STEPS),
        advance,
        _Newton(start, identity, zeros, jnp.array(True), jnp.array(0), jnp.array(0)),
    )
    exists = last.stable & (last.settled == 2)
    return Root(jnp.where(exists, last.psi, 0), jnp.where(exists, last.progeny, identity), exists)


@jax.custom_jvp
def differentiable_root(branching: Array, delay_cgf: Array, psi: Array, progeny: Array) -> Array:
    """The root `psi`, with the derivatives of every order that the implicit function theorem gives it."""
    return psi


@differentiable_root.defjvp
@standard_promotion
def _root_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (branching, delay_cgf, _, progeny), (d_branching, d_delay_cgf, *_) = primals, tangents
    psi = differentiable_root(*primals)
    tilted = tilted_branching(branching, delay_cgf, psi)
    direct = (d_branching * jnp.expm1(delay_cgf + psi) + tilted * d_delay_cgf).sum(1)
    return psi, sum_over_cluster(tilted, progeny, direct)


def tilted_branching(branching: Array, delay_cgf: Array, psi: Array) -> Array:
    """h̃_ij = h̄_ij exp(ψ_f,ij + ψ_j), which is also the Jacobian of the equation's right side."""
    return branching * jnp.exp(delay_cgf + psi)
