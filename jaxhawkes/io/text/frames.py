"""The columns of a frame of pandas, polars or pyarrow, or of a dictionary."""

import dataclasses
from collections.abc import Mapping

from jaxhawkes.errors import HawkesError
from jaxhawkes.io.text.columns import Column, as_column, label_of, library_of

_SAMPLE_ROWS, _LAST_ROWS = 1000, 100


def named_columns(frame: object) -> list[tuple[object, object]] | None:
    """Each column with its name; None if this is no frame. No library is imported to find out."""
    library = library_of(frame)
    if isinstance(frame, Mapping):
        return list(frame.items())
    if library == "pyarrow" and hasattr(frame, "column_names") and hasattr(frame, "columns"):
        return list(zip(frame.column_names, frame.columns, strict=True))
    if library == "polars" and hasattr(frame, "collect"):
        return named_columns(frame.collect())
    if hasattr(frame, "get_columns"):
        return [(column.name, column) for column in frame.get_columns()]
    if (
        hasattr(frame, "iloc")
        and hasattr(frame, "columns")
        and hasattr(frame, "items")
        and hasattr(frame, "index")
    ):
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        # An index that has a name, or holds dates, is a column in all but its place.
        kept = [level for level in levels if level.name is not None or level.dtype.kind in "Mm"]
        return [
            *frame.items(),
            *((level.name or "index", level) for level in kept if level.name not in frame.columns),
        ]
    return None


class FrameTable:
    def __init__(self, columns: list[tuple[object, object]]) -> None:
        if not columns:
            raise HawkesError("it has no columns; it must have one with each event's time.")
        names, self._columns = zip(*columns, strict=True)
        self.width = len(names)
        self.header = None if names == tuple(range(self.width)) else [str(name).strip() for name in names]
        lengths = [len(column) if hasattr(column, "__len__") else None for column in self._columns]
        for i, length in enumerate(lengths):
            if length is None or length != lengths[0]:
                raise HawkesError(
                    f"column {label_of(self, i)} must have an entry for each row, as the others have."
                )
        self.sample = [self._cells(i, slice(_SAMPLE_ROWS)) for i in range(self.width)]
        self.last = [self._cells(i, slice(-_LAST_ROWS, None)) for i in range(self.width)]

    def column(self, i: int) -> Column:
        label = f"column {label_of(self, i)}"
        return dataclasses.replace(
            as_column(self._columns[i], label),
            where=lambda row: f"row {row}, {label}",
            name=self.header[i] if self.header else "",
        )

    def _cells(self, i: int, rows: slice) -> list[str]:
        column = self._columns[i]
        try:
            return as_column(getattr(column, "iloc", column)[rows], "").as_text().tolist()
        except (HawkesError, TypeError):
            return []  # A column of lists, say, is no obstacle until it is asked for.
