"""Counts, and the padding of a batch of paths, as the pure samplers return them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.core.columns import blank_columns
from jaxhawkes.core.paths import AnyPath, padding_of, path_of
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.status import Code, Status
from jaxhawkes.engine.batch import array_type


def pad_rows(rows: dict[str, Array], status: Status, work: Array) -> AnyPath:
    """The paths whose events begin these rows `[path, capacity]`."""
    ok = status.code == Code.OK
    filled = ok[:, None] & (lane_numbers(rows["times"].shape[1]) < status.needed[:, None])

    def pad(name: str, column: Array) -> Array:
        (spare, failed), tail = padding_of(name), (1,) * (column.ndim - 2)
        padding = spare if spare == failed else jnp.where(ok, spare, failed).reshape(-1, 1, *tail)
        return jnp.where(filled.reshape(*filled.shape, *tail), column, padding)

    return path_of({name: pad(name, column) for name, column in rows.items()}, status, ok, work)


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
