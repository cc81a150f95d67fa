"""The series v + M v + M² v + ... of a sparse matrix, in traced code. Its time goes by links times generations."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.links import Links
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByPair, ByType, Scalar

_BLOCK = 12
"""Generations between two tests. In their sum, the swings of a network of period 2, 3, 4, 6 or 12 cancel."""
_ROUNDINGS = 4
"""What one product with the matrix may be wrong by."""
_MOST_GENERATIONS = 2**18
"""Beyond one for each type, which a chain needs. By then a class with a radius of 0.9999 has died out."""
_ROUGH_TOLERANCE, _ROUGH_BLOCKS = 1e-4, 8
_CHAIN = _ROUGH_BLOCKS * _BLOCK


class _Sum(NamedTuple):
    blocks: Scalar
    term: ByType
    """The next to be added."""
    total: ByType
    estimate: ByType
    """`total`, with the rest of the series if that shrinks as the last block did."""
    shrinks: Scalar
    solved: Scalar
    diverges: Scalar


@standard_promotion
def sum_series(matrix: Links, vector: ByType, rough: bool = False) -> tuple[ByType, Scalar]:
    """(I - M)⁻¹ v for M, v ≥ 0, and whether the series converges. With v = 1, that is whether ρ(M) < 1.

    The result solves each equation to within rounding. A `rough` one is an estimate from about 100 generations.
    """
    eps = float(np.finfo(vector.dtype).eps)
    tolerance = _ROUGH_TOLERANCE if rough else _ROUNDINGS * eps
    most = _ROUGH_BLOCKS if rough else (len(vector) + _MOST_GENERATIONS) // _BLOCK

    product = partial(_quick_product, matrix) if rough else lambda x: (matrix * x).sum(1)

    def add_block(state: _Sum) -> _Sum:
        def add_term(_: int, sums: tuple[ByType, ByType]) -> tuple[ByType, ByType]:
            return product(sums[0]), sums[1] + sums[0]

        term, block = lax.fori_loop(0, _BLOCK, add_term, (state.term, 0 * state.term))
        total, before, after = state.total + block, state.term.sum(), term.sum()
        shrinks = (after < before) | (after == 0)
        estimate = total + block * jnp.where(after < before, after / (before - after), 0)
        # M x ≥ x for some x ≥ 0 proves that ρ(M) ≥ 1. For a sum x of terms, M x - x is the next less the first.
        # The block shows it soonest, and the total for any period.
        by_block = state.blocks % 2 == 0
        x, first = jnp.where(by_block, block, total), jnp.where(by_block, state.term, vector)
        growing = jnp.where(term - first >= -tolerance * x, x, 0)
        image, grown = lax.map(product, jnp.stack([estimate, growing]))
        solved = (abs(vector + image - estimate) <= tolerance * estimate).all() | (term <= eps * total / 2).all()
        diverges = (growing > 0).any() & (grown >= (1 - _ROUNDINGS * eps) * growing).all()
        diverges |= ~(estimate.sum() < np.inf) | (matrix.weights < 0).any() | (vector < 0).any()
        return _Sum(state.blocks + 1, term, total, estimate, shrinks, solved, diverges)

    def goes_on(state: _Sum) -> Scalar:
        return ~state.solved & ~state.diverges & (state.blocks < most)

    no = jnp.asarray(False)
    last = while_loop(goes_on, add_block, _Sum(jnp.int32(0), vector, 0 * vector, vector, no, no, no))
    return last.estimate, ~last.diverges & (last.solved | (last.shrinks & rough))


def _quick_product(matrix: Links, x: ByType) -> ByType:
    """M x, added up link by link, which rounds a long row coarsely."""
    return jnp.zeros_like(x).at[matrix.sources].add(matrix.weights * x[matrix.targets], mode="promise_in_bounds")


def chain_of_generations(matrix: Links, vector: ByType) -> ByPair:
    """A small dense branching whose type k has the sum of Mᵏ v, for each unit of v at type 0.

    Its last type stands for all later generations, which grow as the last block did.
    """

    def next_generation(shares: ByType, _: None) -> tuple[ByType, Scalar]:
        ratio = (image := _quick_product(matrix, shares)).sum()
        return image / jnp.where(ratio > 0, ratio, 1), ratio

    total = vector.sum()
    ratios = lax.scan(next_generation, vector / jnp.where(total > 0, total, 1), length=_CHAIN)[1]
    return jnp.diag(ratios, 1).at[-1, -1].set(jnp.exp(jnp.log(ratios[-_BLOCK:]).mean()))


def solve_with_gradient(matrix: Links, vector: ByType) -> ByType:
    """`sum_series` of a stable matrix, differentiated as the solution of (I - M) x = v."""

    def system(x: ByType) -> ByType:
        return x - _quick_product(matrix, x)

    def solve(matrix: Links, _: object, values: ByType) -> ByType:
        signs = jnp.stack([jnp.maximum(values, 0), jnp.maximum(-values, 0)])
        positive, negative = lax.map(lambda part: sum_series(matrix, part)[0], signs)
        return positive - negative

    constant = jax.lax.stop_gradient(matrix)
    return lax.custom_linear_solve(system, vector, partial(solve, constant), partial(solve, constant.T))
