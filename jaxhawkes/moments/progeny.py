"""The mean progeny S = (I - M)⁻¹ of a branching matrix M, and sums over a cluster.

`geometric_sum` solves for one vector. Tilting solves many systems in one matrix, and takes `mean_progeny` once
for them all, since each elimination takes far longer to compile than to run.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.links import Links
from jaxhawkes.core.parameters import not_negative
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByPair, ByType, Numbers, Scalar
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.moments.series import sum_series

_FEWEST_TYPES_OF_A_NETWORK = 256
"""From here on, dense eigenvalues take longer than iterations on the links."""
_MOST_TYPES_TO_UNROLL = 8
_MOST_TYPES_WITHOUT_LAPACK = 16


def as_network(matrix: Any) -> Any:
    """A `Sparse`, or a large matrix ≥ 0 that is mostly 0, in SciPy's form. For any other matrix, None."""
    if isinstance(matrix, Sparse):
        return matrix.to_scipy()
    if len(values := np.asarray(matrix)) < _FEWEST_TYPES_OF_A_NETWORK:
        return None
    if np.count_nonzero(values) > values.size / 4 or not not_negative("", values).holds.all():
        return None
    from scipy.sparse import csr_array

    return csr_array(values, dtype=np.float64)


def geometric_sum_on_host(matrix: Numbers | Sparse, values: Numbers) -> np.ndarray:
    """(I - M)⁻¹ v in float64, for M ≥ 0 and a vector or matrix v. It is all `+inf` unless ρ(M) < 1.

    With a `Sparse`, v is not negative.
    """
    is_simple = values.ndim == 1 and (np.asarray(values) >= 0).all()
    if (is_simple or isinstance(matrix, Sparse)) and (network := as_network(matrix)) is not None:
        from jaxhawkes.moments.networks import cluster_sizes, sum_over_generations

        if cluster_sizes(network)[0] == np.inf:
            return np.full(values.shape, np.inf)
        return np.apply_along_axis(partial(sum_over_generations, network), 0, np.asarray(values, float))
    matrix = np.asarray(matrix)
    system = np.eye(len(matrix)) - np.asarray(matrix, np.float64)
    try:
        solution = np.linalg.solve(system, np.column_stack([np.ones(len(matrix)), values]))
    except np.linalg.LinAlgError:
        return np.full(values.shape, np.inf)
    return np.where((solution[:, 0] > 0).all(), solution[:, 1:].reshape(values.shape), np.inf)


@standard_promotion
def geometric_sum(matrix: ByPair | Links, vector: ByType) -> tuple[ByType, Scalar]:
    """(I - M)⁻¹ v for M ≥ 0, and whether ρ(M) < 1, without which the first means nothing.

    ρ(M) < 1 exactly when (I - M) x = 1 has a positive solution. Unlike eigenvalues, that runs on every back end.
    For `Links` both are only estimates, of a bounded cost. `cluster_sums` has what must be exact.
    """
    if isinstance(matrix, Links):
        return sum_series(matrix, vector, rough=True)
    d = len(vector)
    system = jnp.eye(d, dtype=matrix.dtype) - matrix
    if d <= _MOST_TYPES_TO_UNROLL:
        return _eliminate(system, vector)
    solution = jnp.linalg.solve(system, jnp.stack([vector, jnp.ones_like(vector)], 1))
    return solution[:, 0], ((solution[:, 1] > 0) & (solution[:, 1] < jnp.inf)).all()


def _eliminate(system: ByPair, vector: ByType) -> tuple[ByType, Scalar]:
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


def mean_progeny(branching: ByPair) -> tuple[ByPair, Scalar]:
    """S, whose entry `[i, j]` counts the type j in a cluster with root i, and whether ρ(M) < 1.

    S means nothing unless ρ(M) < 1, which holds exactly when its row sums are positive. It has no gradient.
    """
    system = jnp.eye(len(branching), dtype=branching.dtype) - jax.lax.stop_gradient(branching)
    progeny = _invert(system) if len(system) <= _MOST_TYPES_WITHOUT_LAPACK else jnp.linalg.inv(system)
    sizes = progeny.sum(1)
    return progeny, ((sizes > 0) & (sizes < jnp.inf)).all()


def sum_over_cluster(branching: ByPair, progeny: ByPair, values: ByType) -> ByType:
    """S v, differentiated in M and v as the solution of (I - M) x = v. `progeny` is S."""
    # No matrix products, as accelerators round their factors to fewer bits.
    return jax.lax.custom_linear_solve(
        lambda x: x - (branching * x).sum(1),
        values,
        solve=lambda _, v: (progeny * v).sum(1),
        transpose_solve=lambda _, v: (progeny.T * v).sum(1),
    )


def _invert(system: ByPair) -> ByPair:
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
