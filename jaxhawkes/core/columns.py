"""The one record of events' columns, from the engine to the file.

It is a dictionary of arrays whose first axis is that of the events, and so a pytree. It always has `times` and
`types`. `parents` are indices, which change when rows move. Any other column is *carried*: it holds floats, may
have further axes, and goes wherever its row goes, so code between its drawing and its use need not name it.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

Column = TypeVar("Column")
Columns: TypeAlias = dict[str, np.ndarray]

IMMIGRANT = -1
BEFORE_WINDOW = -2
"""The parents that are no index."""

_OF_THE_PROCESS = ("times", "types", "parents")


def carried(columns: Mapping[str, Column]) -> dict[str, Column]:
    """In the order of their names, which is the order in which they part events of one time and type."""
    return {name: columns[name] for name in sorted(columns) if name not in _OF_THE_PROCESS}


def rows_of(columns: Columns, rows: slice | np.ndarray) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
