"""Where the events of a walk go."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.shapes import Scalar
from jaxhawkes.sampling.thinning.scalars import chosen, entry, write


class Sink(Protocol):
    def for_path(self, path: Array, setting: Array | None) -> Self: ...

    def with_event(self, time: Scalar, own_type: Array, mark: Scalar, real: Array) -> Self: ...


class EventLog(NamedTuple):
    """Columns of events. Every candidate is written, and the next overwrites one that was not real."""

    times: Array
    types: Array
    marks: Array | None
    filled: Array
    last: Array
    """The place of the events that do not fit."""
    stride: Array | None
    """If given, each path has so many places of its own. Otherwise it follows the one before it."""

    @classmethod
    def blank(cls, length: int, marked: bool, stride: int | None = None) -> Self:
        times, types = jnp.zeros(length, float_dtype()), jnp.zeros(length, jnp.int32)
        places = jnp.int32(0), jnp.int32(length - 1), None if stride is None else jnp.int32(stride)
        return cls(times, types, times if marked else None, *places)

    @property
    def columns(self) -> dict[str, Array]:
        return {"times": self.times, "types": self.types} | ({} if self.marks is None else {"marks": self.marks})

    def for_path(self, path: Array, setting: Array | None) -> Self:
        if self.stride is None:
            return self
        return self._replace(filled=path * self.stride, last=(path + 1) * self.stride - 1)

    def with_event(self, time: Scalar, own_type: Array, mark: Scalar, real: Array) -> Self:
        return self._replace(
            times=write(self.times, self.filled, time),
            types=write(self.types, self.filled, own_type),
            marks=None if self.marks is None else write(self.marks, self.filled, mark),
            filled=jnp.minimum(self.filled + real, self.last),
        )


class BinCounts(NamedTuple):
    counts: Array
    """`[path, bin, type]`, flat."""
    edges: Array
    """`[setting or 1, edge]`. All but the first are lowered by one step, so that a bin holds its left edge."""
    n_types: Array
    path: Array
    setting: Array

    @classmethod
    def blank(cls, n_paths: int, edges: Array, n_types: int) -> Self:
        lowered = jnp.nextafter(edges, 0).at[:, 0].set(edges[:, 0])
        counts = jnp.zeros(n_paths * (edges.shape[1] - 1) * n_types, jnp.int32)
        return cls(counts, lowered, jnp.int32(n_types), jnp.int32(0), jnp.int32(0))

    def for_path(self, path: Array, setting: Array | None) -> Self:
        return self._replace(path=path, setting=self.setting if setting is None else setting)

    def with_event(self, time: Scalar, own_type: Array, mark: Scalar, real: Array) -> Self:
        # The search has one more bin, for the times before the first edge.
        first, bins = entry(self.edges[:, 0], self.setting), self.edges.shape[1] - 1
        own_bin = jnp.maximum(chosen(self.edges, time, self.setting) - 1, 0)
        place = (self.path * bins + own_bin) * self.n_types + own_type
        return self._replace(
            counts=write(self.counts, place, entry(self.counts, place) + (real & (time >= first)))
        )
