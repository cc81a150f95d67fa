"""A path in arrays of a fixed length."""

import collections
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.columns import IMMIGRANT, Columns, payload
from jaxhawkes.core.pytrees import as_count
from jaxhawkes.core.status import Code, Status
from jaxhawkes.errors import HawkesError

_MOST_ENTRIES = 2**30


class Path(NamedTuple):
    """One path, in arrays of length `capacity`. Unless `ok`, all times are NaN and all types -1."""

    times: Array
    """Ascending, padded with `+inf`."""
    types: Array
    """Padded with -1."""
    size: Array
    """The number of events, whether or not they fit."""
    ok: Array
    status: Status
    work: Array
    """What the start cost: one for each proposed cluster and one for each event drawn for it."""
    parents: Array | None = None
    """With `genealogy`: an index into the path, -1 for an immigrant or padding, -2 for a parent before 0."""


class MarkedPath(NamedTuple):
    """A `Path` of a model with marks."""

    times: Array
    types: Array
    size: Array
    ok: Array
    status: Status
    work: Array
    parents: Array | None
    marks: Array
    """Padded with 0. Unless `ok`, they are NaN."""


class PlacedPath(NamedTuple):
    """A `MarkedPath` of a model with a `Space`. Its `marks` are None if the model has none."""

    times: Array
    types: Array
    size: Array
    ok: Array
    status: Status
    work: Array
    parents: Array | None
    marks: Array | None
    places: Array
    """Shape `(capacity, 2)`, padded with 0. Unless `ok`, they are NaN."""


AnyPath = Path | MarkedPath | PlacedPath
_tuple_type: Callable[[str, tuple[str, ...]], type] = collections.namedtuple


def path_of(columns: dict[str, Array], status: Status, ok: Array, work: Array) -> AnyPath:
    """The path with these padded columns. Its size is `status.needed`."""
    kind = _kind_for(tuple(payload(columns)))
    fields = {"size": status.needed, "ok": ok, "status": status, "work": work} | columns
    return kind._make(fields.get(name) for name in kind._fields)


def padding_of(name: str) -> tuple[float, float]:
    """What fills a column beyond the events, and what fills all of it after a failure."""
    own = {"times": (np.inf, np.nan), "types": (-1, -1), "parents": (IMMIGRANT, IMMIGRANT)}
    return own.get(name, (0, np.nan))


@functools.cache
def _kind_for(names: tuple[str, ...]) -> type[AnyPath]:
    for kind in (Path, MarkedPath, PlacedPath):
        if set(names) <= set(kind._fields):
            return kind
    return _tuple_type("ExtendedPath", Path._fields + names)


def pad_flat(
    columns: Columns, offsets: np.ndarray, work: np.ndarray, codes: np.ndarray | None, capacity: int | None
) -> AnyPath:
    """A batch of paths, from columns in which path k has the rows from `offsets[k]` to `offsets[k + 1]`."""
    sizes = np.diff(offsets).astype(np.int32)
    capacity = int(sizes.max(initial=0)) if capacity is None else as_count("capacity", capacity, least=0)
    if sizes.max(initial=0) > capacity:
        raise HawkesError(
            f"Path {sizes.argmax()} has {sizes.max():,} events, and capacity is {capacity:,}; raise it."
        )
    if len(sizes) * capacity > _MOST_ENTRIES:
        raise HawkesError(f"{len(sizes):,} paths of capacity {capacity:,} pass 2³⁰ entries; pad fewer at a time.")
    codes = np.zeros_like(sizes) if codes is None else codes.astype(np.int32)
    ok, filled, padded = codes == Code.OK, np.arange(capacity) < sizes[:, None], {}
    for name, column in columns.items():
        dtype = np.int32 if name in ("types", "parents") else column.dtype
        rows = padded[name] = np.full(filled.shape + column.shape[1:], padding_of(name)[0], dtype)
        rows[filled], rows[~ok] = column, padding_of(name)[1]
    status = Status(*jax.device_put((codes, sizes)))
    return path_of(jax.device_put(padded), status, *jax.device_put((ok, work)))
