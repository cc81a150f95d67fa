"""A branching matrix that lists its links."""

import dataclasses
import hashlib
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.frames import labels_of
from jaxhawkes.core.pytrees import STATIC, Record, as_count, as_real, is_concrete, standard_promotion
from jaxhawkes.core.shapes import ByLink, ByPair, Nested, Numbers
from jaxhawkes.errors import HawkesError, quote

MOST_DENSE_TYPES = 4096
"""For sampling. A row and a type of the engine, which are below 2 d², share an int32 with its flags."""
MOST_SPARSE_TYPES = 2**21
"""While events are put in order, a type shares an int32 with a ticket of 10 bits."""
_MOST_TYPES_TO_FILL = 2**14
"""A dense matrix then takes 2 GB in float64."""


class Pattern:
    """Where the links are, by source and then by target. Equal patterns share compiled programs."""

    def __init__(self, sources: np.ndarray, targets: np.ndarray, n_types: int) -> None:
        both = np.array([sources, targets], np.int32)
        both.flags.writeable = False
        self.sources, self.targets, self.n_types = both[0], both[1], n_types
        # JAX compares a pytree's structure at every call.
        self._identity = n_types, hashlib.sha256(both.data).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


class Sparse(Record):
    """branching[sources[k], targets[k]] = weights[k], and 0 elsewhere: many types with few links each.

    `matrix` is a square SciPy sparse matrix, a BCOO of JAX or a dense array, indexed `[source, target]`. Repeated
    entries add up, as they do in those libraries. The links are put in the order of source and target. Their
    `weights` are the pytree's one leaf and may be traced; their positions are part of its structure.

    The kernel's parameters are then shared, or have the shape `(d, 1)` by source or `(d,)` by target. Time and
    memory go by the links. The samplers, `stationary_rates`, `spectral_radius` and model files take such a
    model, and all else needs `model.to_dense()`.

    >>> import scipy.sparse, jaxhawkes as jh
    >>> chain = Sparse(0.5 * scipy.sparse.eye(100_000, k=1))
    >>> jh.Hawkes(0.1, chain, jh.Exponential(1.0)).branching
    Sparse(100,000 types, 99,999 links)
    """

    weights: ByLink
    pattern: Pattern = dataclasses.field(metadata=STATIC)

    __array_ufunc__ = None  # So NumPy leaves `array * sparse` to this class.

    def __init__(self, matrix: Any) -> None:
        self._set_links(*_entries_of(matrix))

    @classmethod
    def from_links(cls, sources: Nested, targets: Nested, weights: Nested, n_types: int) -> Self:
        """From a list of links between types that count from 0. One weight may stand for all.

        >>> Sparse.from_links([0, 1], [1, 1], 0.5, n_types=2).to_dense().tolist()
        [[0.0, 0.5], [0.0, 0.5]]
        """
        sparse = object.__new__(cls)
        sparse._set_links(sources, targets, weights, n_types)
        return sparse

    def _set_links(self, sources: Nested, targets: Nested, weights: Nested, n_types: int) -> None:
        if (d := as_count("n_types", n_types, least=1)) > MOST_SPARSE_TYPES:
            raise HawkesError(f"The network has {d:,} types; a Sparse takes at most {MOST_SPARSE_TYPES:,}.")
        rows, columns = _as_types("sources", sources, d), _as_types("targets", targets, d)
        given = as_real("weights", weights)
        if rows.ndim != 1 or columns.shape != rows.shape or given.shape not in ((), rows.shape):
            raise HawkesError(
                f"sources, targets and weights have shapes {rows.shape}, {columns.shape} and {given.shape}; "
                "each must list one number for each link."
            )
        pairs, link = np.unique(rows * d + columns, return_inverse=True)
        if is_concrete(given):
            sums = as_real("weights", np.bincount(link, np.broadcast_to(np.asarray(given), link.shape)))
        else:
            sums = jnp.zeros(len(pairs), given.dtype).at[link].add(given)
        self._set(weights=sums, pattern=Pattern(pairs // d, pairs % d, d))

    @property
    def sources(self) -> Numbers:
        """The type at which each link begins."""
        return self.pattern.sources

    @property
    def targets(self) -> Numbers:
        """The type at which each link ends."""
        return self.pattern.targets

    @property
    def n_types(self) -> int:
        """The number of types, d."""
        return self.pattern.n_types

    @property
    def shape(self) -> tuple[int, ...]:
        """`(d, d)`, after any axes that `vmap` has given the weights."""
        return (*np.shape(self.weights)[:-1], self.n_types, self.n_types)

    def with_weights(self, weights: Nested) -> Self:
        """The same links with other weights, in the order of `sources` and `targets`. It is traceable."""
        if (given := as_real("weights", weights)).shape != self.sources.shape:
            raise HawkesError(f"weights has shape {given.shape}; the links need {self.sources.shape}.")
        return self._replace(weights=given)

    def to_dense(self) -> ByPair:
        """The `(d, d)` array. It is traceable."""
        if self.n_types > _MOST_TYPES_TO_FILL:
            raise HawkesError(
                f"The network has {self.n_types:,} types, and a dense matrix may have {_MOST_TYPES_TO_FILL:,}. "
                "Build a model of a part of it."
            )
        with jax.ensure_compile_time_eval():
            return jnp.zeros(self.shape, self.weights.dtype).at[..., self.sources, self.targets].add(self.weights)

    def to_scipy(self) -> Any:
        """A `scipy.sparse.csr_array` of float64."""
        from scipy.sparse import csr_array

        positions = np.asarray(self.sources), np.asarray(self.targets)
        return csr_array((np.asarray(self.weights, np.float64), positions), self.shape)

    def at_links(self, values: Any) -> Any:
        """The entry at each link of an array that broadcasts to `(d, d)`. What all share stays one number."""
        rows, columns = (1, 1, *values.shape)[-2:]
        if values.ndim > 2 or {rows, columns} - {1, self.n_types}:
            raise HawkesError(f"An array of shape {values.shape} does not broadcast to {self.shape}.")
        indices = self.sources if rows > 1 else 0, self.targets if columns > 1 else 0
        return (values if is_concrete(indices) else jnp.asarray(values)).reshape(rows, columns)[indices]

    @standard_promotion
    def __mul__(self, factors: ArrayLike) -> Self:
        return self._replace(weights=self.weights * self.at_links(as_real("the factor", factors)))

    __rmul__ = __mul__

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise HawkesError("A Sparse is no array. Take its weights, to_scipy() or to_dense().")

    def __repr__(self) -> str:
        return f"Sparse({self.n_types:,} types, {len(self.sources):,} links)"

    def __getstate__(self) -> tuple[object, ...]:
        return self.sources, self.targets, self.weights, self.n_types

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        sources, targets, weights, n_types = state
        self._set(weights=weights, pattern=Pattern(sources, targets, n_types))


def weights_of(branching: ByPair | Sparse) -> Array:
    """The numbers that either kind of branching holds."""
    return branching.weights if isinstance(branching, Sparse) else branching


def beside_weights(branching: ByPair | Sparse, values: Any) -> Any:
    """Values by pair, so that they broadcast against `weights_of(branching)`."""
    return branching.at_links(values) if isinstance(branching, Sparse) else values


def _entries_of(matrix: Any) -> tuple[Any, Any, Any, int]:
    """The sources, targets and weights, and the number of types."""
    if isinstance(matrix, Sparse):
        return matrix.sources, matrix.targets, matrix.weights, matrix.n_types
    if any(labels_of(matrix)):
        raise HawkesError(
            "matrix has labels, which a Sparse cannot keep. Put its columns in the order of its rows, as in "
            "Hawkes(baseline, Sparse(frame[frame.index].to_numpy()), kernel, names=frame.index)."
        )
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    is_bcoo = hasattr(matrix, "n_sparse")
    if not (is_bcoo or hasattr(matrix, "tocoo")):
        matrix = as_real("matrix", matrix)
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise HawkesError(f"matrix has shape {shape}; it must be square, with a row and a column for each type.")
    if is_bcoo and matrix.n_sparse != 2:
        raise HawkesError("matrix has batched or dense axes; give matrix.update_layout(n_batch=0, n_dense=0).")
    if not is_concrete(matrix.indices if is_bcoo else matrix):
        raise _traced_positions()
    if is_bcoo:
        indices = np.asarray(matrix.indices)
        real = np.flatnonzero((indices < shape[0]).all(1))  # A BCOO is padded with indices beyond its shape.
        weights = np.asarray(matrix.data) if is_concrete(matrix.data) else matrix.data
        return indices[real, 0], indices[real, 1], weights[real], shape[0]
    if isinstance(matrix, Array):
        rows, columns = np.nonzero(values := np.asarray(matrix))
        return rows, columns, values[rows, columns], shape[0]
    listed = matrix.tocoo()
    return listed.row, listed.col, listed.data, shape[0]


def _as_types(name: str, types: Nested, n_types: int) -> np.ndarray:
    if not is_concrete(types):
        raise _traced_positions()
    values = np.asarray(types)
    if values.dtype.kind not in "iuf":
        raise HawkesError(f"{name} is {quote(types)}; it must list the numbers of types.")
    for k in np.flatnonzero(~((values >= 0) & (values < n_types) & (values == np.floor(values))))[:1]:
        raise HawkesError(f"{name}[{k}] is {values.flat[k]:.10g}; the types are 0 to {n_types - 1}.")
    return values.astype(np.int64)


def _traced_positions() -> HawkesError:
    return HawkesError(
        "The positions of the links are traced, and they must be known. Build the Sparse outside jit and vmap; "
        "then pass it in, or change it there with with_weights(weights)."
    )
