"""What follows the sort, on a device and on the host alike: from a log and its order to the columns of events."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend import lanes
from jaxhawkes.core.columns import as_column
from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.engine.recorders import Log

Index = TypeVar("Index", Array, np.ndarray)


def gathered(log: Log, origin: Index, total: Index | int, starts: Index, bits: int) -> dict[str, Index]:
    """The carried columns and the parents, where the first `total` rows are the log's entries `origin`.

    Parents count from their path's first row, which is in `starts`. A type has `bits` bits.
    """
    numpy = numpy_of(origin)
    columns = {
        name: as_column([take(x, origin) for x in floats], numpy.stack) for name, floats in log.carried.items()
    }
    if log.parent is not None:
        parents, first_of_path = take(log.parent, origin), take(starts, take(log.tag, origin) >> bits)
        columns["parents"] = numpy.where(parents < 0, parents, take(_rows(origin, total), parents) - first_of_path)
    return columns


def take(column: Numbers, index: Index) -> Index:
    """An index that is out of bounds gives any entry."""
    return (
        np.asarray(column).take(index, mode="wrap")
        if isinstance(index, np.ndarray)
        else lanes.take(jnp.asarray(column), index)
    )


def _rows(origin: Index, total: Index | int) -> Index:
    """For each entry of the log, its row."""
    if isinstance(origin, np.ndarray):
        rows = np.empty(len(origin), np.int32)
        rows[origin] = np.arange(len(origin), dtype=np.int32)
        return rows
    row = lanes.lane_numbers(len(origin))
    return jnp.zeros_like(row).at[jnp.where(row < total, origin, len(origin))].set(row, mode="drop")
