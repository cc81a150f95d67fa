"""The one record of events' columns, from the engine to the file.

It is a dictionary of arrays whose first axis is that of the events, and so a pytree. It always has `times` and
`types`. `parents` are indices, which change when rows move. Any other column is *carried*: it holds floats, may
have further axes, and goes wherever its row goes, so code between its drawing and its use need not name it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

Column = TypeVar("Column")
Columns: TypeAlias = dict[str, np.ndarray]

IMMIGRANT = -1
BEFORE_WINDOW = -2
"""The parents that are no index."""

_OF_THE_PROCESS = ("times", "types", "parents")


def payload(columns: Mapping[str, Column]) -> dict[str, Column]:
    """The carried columns, in the order of their names, in which they part events of one time and type."""
    return {name: columns[name] for name in sorted(columns) if name not in _OF_THE_PROCESS}


def blank_columns(widths: Mapping[str, int], genealogy: bool, real: np.dtype) -> Columns:
    """The columns of no events, for carried columns of so many floats."""
    columns: Columns = {"times": np.zeros(0, real), "types": np.zeros(0, np.int32)}
    if genealogy:
        columns["parents"] = np.zeros(0, np.int32)
    return columns | {name: as_column([np.zeros(0, real)] * width, np.stack) for name, width in widths.items()}


def as_column(floats: Sequence[Column], stack: Callable[[Sequence[Column], int], Column]) -> Column:
    """The engine holds each float of a carried column in an array of its own. `stack` is NumPy's or JAX's."""
    return floats[0] if len(floats) == 1 else stack(floats, -1)


def sorting_keys(columns: Columns) -> list[np.ndarray]:
    """For `numpy.lexsort`: events go by time, then by type, and then by the first float of each carried column."""
    firsts = [column if column.ndim == 1 else column[:, 0] for column in payload(columns).values()]
    return [*firsts[::-1], columns["types"], columns["times"]]


def rows_of(columns: Columns, rows: slice | np.ndarray) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
