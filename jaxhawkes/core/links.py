"""A `Sparse` as programs take it: its positions are arrays too, so one program serves all networks of a size."""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.core.shapes import ByLink, ByType, Numbers
from jaxhawkes.core.sparse import Sparse

Branching = TypeVar("Branching", Array, "Links")

_FEWEST_ENTRIES = 64
_SIZES_IN_AN_OCTAVE = 8


class Layout(NamedTuple):
    """Entries in the order of their rows. Those after the last row are padding, of weight 0."""

    rows: Numbers
    columns: Numbers
    firsts: Numbers
    """Where each row begins, and where the last one ends."""
    flip: Numbers
    """Where each entry of the transpose lies among these."""

    def padded_to(self, n_types: int, n_entries: int) -> "Layout":
        rows, columns = (np.pad(x, (0, n_entries - len(x))) for x in (self.rows, self.columns))
        flip = np.append(self.flip, np.arange(len(self.flip), n_entries, dtype=np.int32))
        return Layout(rows, columns, np.pad(self.firsts, (0, n_types + 1 - len(self.firsts)), "edge"), flip)


class Links(Sparse):
    """It has those operations of a dense matrix that planning needs."""

    own: Layout
    transposed: Layout
    sums: Any = None
    """The `ClusterSums` of a request, if the host has found them. Operations on the weights do not update them."""

    @staticmethod
    def of(sparse: Sparse) -> "Links":
        """Padded to a length that seldom compiles again."""
        if isinstance(sparse, Links):
            return sparse
        sources, targets, d, n = (
            sparse.pattern.sources,
            sparse.pattern.targets,
            sparse.n_types,
            len(sparse.sources),
        )
        step = max(2 ** n.bit_length() // (2 * _SIZES_IN_AN_OCTAVE), _FEWEST_ENTRIES)
        length = -(-max(n, 1) // step) * step
        flip, back = np.argsort(targets, kind="stable").astype(np.int32), np.empty(n, np.int32)
        back[flip] = np.arange(n)

        def layout(rows: np.ndarray, columns: np.ndarray, flip: np.ndarray) -> Layout:
            firsts = np.append(0, np.bincount(rows, minlength=d).cumsum()).astype(np.int32)
            return Layout(rows, columns, firsts, flip).padded_to(d, length)

        weights = np.asarray(sparse.weights) if is_concrete(sparse.weights) else sparse.weights
        links = object.__new__(Links)
        links._set(weights=numpy_of(weights).pad(weights, (0, length - n)), pattern=None, sums=None)
        links._set(own=layout(sources, targets, flip), transposed=layout(targets[flip], sources[flip], back))
        return links

    def pad_types(self, n_types: int) -> Self:
        """With more types, which have no links."""
        own, transposed = (x.padded_to(n_types, len(self.weights)) for x in (self.own, self.transposed))
        sums = jax.tree.map(lambda x: np.pad(x, (0, n_types - len(x))) if x.ndim else x, self.sums)
        return self._replace(own=own, transposed=transposed, sums=sums)

    @property
    def sources(self) -> Numbers:
        return self.own.rows

    @property
    def targets(self) -> Numbers:
        return self.own.columns

    @property
    def n_types(self) -> int:
        return self.own.firsts.shape[-1] - 1

    @property
    def T(self) -> Self:
        weights = jnp.asarray(self.weights)[self.own.flip]
        return self._replace(weights=weights, own=self.transposed, transposed=self.own)

    def sum(self, axis: int) -> ByType:
        links = self if axis else self.T
        return add_in_pairs(links.weights, links.own.rows, links.own.firsts)[0]


def times(branching: Branching, factors: Array) -> Branching:
    """`branching * factors`, which stays 0 at a pair that is not used even if its factor is not finite."""
    if isinstance(branching, Links):
        return branching._replace(weights=times(branching.weights, branching.at_links(factors)))
    return jnp.where(branching > 0, branching * factors, 0)


def add_in_pairs(masses: ByLink, rows: Numbers, firsts: Numbers) -> tuple[Array, ByLink]:
    """The sum of each row, by a binary tree over it; and each node's share on its left, where its right begins.

    Added one by one in float32, the 100,000 weights of a hub would be wrong by a thousandth.
    """
    firsts, masses = jnp.asarray(firsts), jnp.asarray(masses)
    lengths, entry = jnp.diff(firsts), lax.iota(np.int32, len(masses))
    before, after = entry - firsts[rows], firsts[rows + 1] - 1 - entry

    def add_level(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        half, sums, shares = state
        left = sums[jnp.maximum(entry - half, 0)]
        share = jnp.where(sums > 0, left / jnp.where(sums > 0, left + sums, 1), 1)
        shares = jnp.where(before & (2 * half - 1) == half, share, shares)
        return 2 * half, sums + jnp.where(after >= half, sums[jnp.minimum(entry + half, len(sums) - 1)], 0), shares

    longest, first = lengths.max(), (jnp.int32(1), masses, jnp.ones_like(masses))
    _, sums, shares = lax.while_loop(lambda state: state[0] < longest, add_level, first)
    return jnp.where(lengths > 0, sums[jnp.minimum(firsts[:-1], len(sums) - 1)], 0), shares
