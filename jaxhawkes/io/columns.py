"""The columns of a file, a frame or a dictionary. Each can say where its cells came from."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jaxhawkes.clock.zones import Zone, checked_zone
from jaxhawkes.core.text import listing
from jaxhawkes.errors import HawkesError, quote

if TYPE_CHECKING:
    from jaxhawkes.io.arrow import Text

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "-", "?"])
"""How a missing number or date is written, in lower case."""
SPREADSHEET_ERRORS = frozenset(["#N/A", "#VALUE!", "#REF!", "#NUM!", "#DIV/0!", "#NAME?", "#NULL!"])
SAMPLE_ROWS, _LAST_ROWS = 1000, 100


@dataclasses.dataclass(frozen=True)
class Column:
    cells: "np.ndarray | Text"
    """Numbers, dates or durations, or else stripped text."""
    label: str
    where: Callable[[int], str]
    """Where a row is, such as "line 12, column 'time'" or "times[11]"."""
    name: str = ""
    """What its owner calls it."""
    categories: tuple[str, ...] | None = None
    decimal: str | None = None
    """The decimal sign that the rest of the file uses, if it shows one."""
    zone: Zone | np.ndarray | None = None
    """The zone that dates had, before they were put in UTC."""

    def __len__(self) -> int:
        return len(self.cells)

    def refusal(self, row: int | np.integer, rule: str) -> HawkesError:
        value = self.cells[int(row)]
        what = (quote(value) if value else "empty") if isinstance(value, str) else str(value)
        return HawkesError(f"{self.where(int(row))} is {what}; {rule}")

    def require(self, good: np.ndarray, rule: str) -> None:
        if not good.all():
            raise self.refusal(np.argmin(good), rule)

    def as_text(self) -> "Text":
        from jaxhawkes.io.arrow import Text

        cells = self.cells
        if isinstance(cells, Text):
            return cells
        if cells.dtype.kind in "iuf":
            return Text.of_numbers(cells.astype(np.float64 if cells.dtype.kind == "f" else np.int64))
        if cells.dtype.kind == "M":
            return Text.of(np.datetime_as_string(cells, "auto").tolist())
        if cells.dtype.kind == "m":
            seconds = np.abs(cells / np.timedelta64(1, "s")).tolist()
            return Text.of([f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:012.9f}" for s in seconds])
        return Text.of(list(map(str, cells.tolist())))


class Table(Protocol):
    """A file of text, or a frame."""

    header: list[str] | None
    width: int
    sample: list[list[str]]
    """The first cells of each column."""
    last: list[list[str]]
    """The last cells of each column, which show whether a sorted one ever changes."""

    def column(self, i: int) -> Column: ...


def label_of(table: Table, i: int) -> str:
    return quote(table.header[i]) if table.header and table.header[i] else str(i)


def labels_of(table: Table, columns: Sequence[int]) -> str:
    return listing([label_of(table, i) for i in columns])


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def as_column(given: Any, name: str) -> Column:
    """A list, or an array or column of NumPy, JAX, pandas, polars or pyarrow."""
    dtype = getattr(given, "dtype", getattr(given, "type", None))
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise HawkesError(f"{name}[{np.argmax(given.mask)}] is masked; fill it in, or leave that event out.")
    own_name, values = getattr(given, "name", ""), getattr(given, "array", None)
    # The categories of polars are shared by all of its columns, unless they are those of an Enum.
    categories = None if type(dtype).__name__ == "Categorical" else getattr(dtype, "categories", None)
    if values is not None and type(dtype).__name__ == "PeriodDtype":
        given = values.start_time
    elif values is not None and type(dtype).__name__ == "ArrowDtype":
        given = values.__arrow_array__()
    if library_of(given) == "pyarrow" and hasattr(given, "null_count"):
        from jaxhawkes.io import arrow

        cells, categories = arrow.cells_of(given), arrow.categories_of(given)
        dtype = getattr(given.type, "value_type", given.type)
    else:
        cells = _cells_of(given, dtype)
    if cells is None:
        raise HawkesError(
            f"{name} is {quote(given)}; it must be one column with an entry for each event, such as "
            "frame['name'] or array[:, 0]."
        )
    return Column(
        cells,
        name,
        lambda row: f"{name}[{row}]",
        own_name if isinstance(own_name, str) else "",
        None if categories is None else tuple(map(_as_text, categories)),
        zone=_zone_of(given, dtype, cells),
    )


def _cells_of(given: object, dtype: object) -> "np.ndarray | Text | None":
    if getattr(dtype, "tz", None) is not None and hasattr(given, "to_numpy") and hasattr(dtype, "unit"):
        given = given.to_numpy(dtype=f"datetime64[{dtype.unit}]")  # In UTC.
    try:
        values = np.asarray(given)
        if values.dtype.kind in "US" and isinstance(given, list | tuple):
            values = np.array(given, object)  # NumPy has turned any NaN among the text into "nan".
    except (TypeError, ValueError):
        return None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or values.dtype.kind in "cV":
        return None
    if values.dtype.kind not in "OUST":
        return values
    cells = values.tolist()
    kinds = set(map(type, cells))
    if kinds and all(hasattr(kind, "total_seconds") for kind in kinds):
        return np.array([cell.total_seconds() * 1e6 for cell in cells]).round().astype("timedelta64[us]")
    from jaxhawkes.io.arrow import Text

    return Text.of(cells if kinds <= {str} else list(map(_as_text, cells))).strip()


def _zone_of(given: Any, dtype: object, cells: "np.ndarray | Text") -> Zone | np.ndarray | None:
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if library_of(zone) != "dateutil" or not isinstance(cells, np.ndarray):
        return checked_zone(zone)
    # Such a zone has no name, so pandas is asked for each time's offset.
    local = np.asarray(getattr(given, "dt", given).tz_localize(None))
    return (local - cells).astype("m8[s]").astype(np.int64)


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace")
    return "" if str(cell).lower() in MISSING else str(cell)


def named_columns(frame: Any) -> list[tuple[object, object]] | None:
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
    if all(hasattr(frame, name) for name in ("iloc", "columns", "items", "index")):
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        # An index that has a name, or holds dates, is a column in all but its place.
        kept = [level for level in levels if level.name is not None or level.dtype.kind in "Mm"]
        new = [(level.name or "index", level) for level in kept if level.name not in frame.columns]
        return [*frame.items(), *new]
    return None


class FrameTable:
    def __init__(self, columns: Sequence[tuple[object, Any]]) -> None:
        if not columns:
            raise HawkesError("it has no columns; it must have one with each event's time.")
        names, self._columns = tuple(name for name, _ in columns), [column for _, column in columns]
        self.width = len(names)
        self.header = None if names == tuple(range(self.width)) else [str(name).strip() for name in names]
        lengths = [len(column) if hasattr(column, "__len__") else None for column in self._columns]
        for i, length in enumerate(lengths):
            if length is None or length != lengths[0]:
                raise HawkesError(
                    f"column {label_of(self, i)} must have an entry for each row, as the others have."
                )
        self.sample = [self._cells(i, slice(SAMPLE_ROWS)) for i in range(self.width)]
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
