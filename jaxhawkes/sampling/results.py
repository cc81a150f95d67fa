"""What the pure samplers return."""

import collections
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.core.columns import IMMIGRANT, blank_columns, carried
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.status import Code, Status
from jaxhawkes.engine.batch import array_type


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
    kind = _kind_for(tuple(carried(columns)))
    fields = {"size": status.needed, "ok": ok, "status": status, "work": work} | columns
    return kind._make(fields.get(name) for name in kind._fields)


def pad_rows(rows: dict[str, Array], status: Status, work: Array) -> AnyPath:
    """The paths whose events begin these rows `[path, capacity]`."""
    ok = status.code == Code.OK
    filled = ok[:, None] & (lane_numbers(rows["times"].shape[1]) < status.needed[:, None])

    def pad(name: str, column: Array) -> Array:
        (spare, failed), tail = padding_of(name), (1,) * (column.ndim - 2)
        padding = spare if spare == failed else jnp.where(ok, spare, failed).reshape(-1, 1, *tail)
        return jnp.where(filled.reshape(*filled.shape, *tail), column, padding)

    return path_of({name: pad(name, column) for name, column in rows.items()}, status, ok, work)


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


class Counts(NamedTuple):
    """The counts of one path. Unless `ok`, all values are -1."""

    values: Array
    """`[bin, type]`."""
    ok: Array
    status: Status
    work: Array


def counts_of(values: Array, code: Array, work: Array) -> Counts:
    """Of a batch, whose paths may have failed."""
    ok = code == Code.OK
    return Counts(jnp.where(ok[:, None, None], values, -1), ok, Status(code, jnp.zeros_like(code)), work)


def row_of_path(widths: dict[str, int], genealogy: bool, capacity: int) -> AnyPath:
    """The shapes and dtypes of one path."""
    number, columns = array_type(np.int32), blank_columns(widths, genealogy, float_dtype())
    shapes = {name: array_type(x.dtype, capacity, *x.shape[1:]) for name, x in columns.items()}
    return path_of(shapes, Status(number, number), array_type(bool), array_type(int))


def row_of_counts(bins: int, n_types: int) -> Counts:
    number = array_type(np.int32)
    return Counts(array_type(np.int32, bins, n_types), array_type(bool), Status(number, number), array_type(int))
