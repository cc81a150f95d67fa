"""The mean progeny S = (I - M)⁻¹ of a branching matrix M, and sums over a cluster.

Newton's step, the derivatives of ψ_B and the cost all solve systems in the same h̃. One inverse serves them
all, because every further elimination would lengthen compilation, which takes far longer than these sums do.
"""

import jax
import jax.numpy as jnp
from jax import Array

_MOST_TYPES_WITHOUT_LAPACK = 16


def mean_progeny(branching: Array) -> tuple[Array, Array]:
    """S, whose entry `[i, j]` counts the type j in a cluster with root i, and whether ρ(M) < 1.

    S means nothing unless ρ(M) < 1, which holds exactly when its row sums are positive. It has no gradient.
    """
    system = jnp.eye(len(branching), dtype=branching.dtype) - jax.lax.stop_gradient(branching)
    progeny = _invert(system) if len(system) <= _MOST_TYPES_WITHOUT_LAPACK else jnp.linalg.inv(system)
    sizes = progeny.sum(1)
    return progeny, ((sizes > 0) & (sizes < jnp.inf)).all()


def sum_over_cluster(branching: Array, progeny: Array, values: Array) -> Array:
    """S v, differentiated in M and v as the solution of (I - M) x = v. `progeny` is S."""
    # No matrix products, as accelerators round their factors to fewer bits.
    return jax.lax.custom_linear_solve(
        lambda x: x - (branching * x).sum(1),
        values,
        solve=lambda _, v: (progeny * v).sum(1),
        transpose_solve=lambda _, v: (progeny.T * v).sum(1),
    )


def _invert(system: Array) -> Array:
    """Gauss-Jordan elimination in place; NaN if a pivot is not positive. A stable I - M needs no exchanges."""
    rows, columns = jnp.indices(system.shape, sparse=True)

    def eliminate(k: Array, matrix: Array) -> Array:
        row, column = (
            jax.lax.dynamic_slice_in_dim(matrix, k, 1, axis, allow_negative_indices=False) for axis in (0, 1)
        )
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False)
        row = jnp.where(columns == k, 1, row) / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, matrix) - column * row)

    return jax.lax.fori_loop(0, len(system), eliminate, system)
