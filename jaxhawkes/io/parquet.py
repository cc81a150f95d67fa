"""A Parquet file, or a folder of its parts. Of a column that is not used, only the first rows are decoded."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.io.arrow import Text, cells_of, own_copy
from jaxhawkes.io.columns import SAMPLE_ROWS, Column, FrameTable

MAX_ROWS = 10**8
_PERIODS = {
    "Y-DEC": "Y",
    "A-DEC": "Y",
    "Q-DEC": "3M",
    "M": "M",
    "D": "D",
    "h": "h",
    "H": "h",
    "min": "m",
    "T": "m",
}
"""NumPy's unit for each of pandas' periods that count from 1970."""
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
"""Of the weeks that end on a Sunday, pandas' number 0 starts ten days before 1970."""


class ParquetTable(FrameTable):
    """The frame of the first rows, whose columns are read whole when they are asked for."""

    def __init__(self, source: Path | bytes) -> None:
        in_folder = isinstance(source, Path) and source.is_dir()
        self._parts = _parts_of(source) if isinstance(source, Path) and in_folder else {source: {}}
        self._sizes: dict[Path | bytes, int] = {}
        head: pa.RecordBatch = None
        extremes = []
        for part in self._parts:
            with _open(part) as file:
                self._sizes[part] = sum(file.metadata.row_group(k).num_rows for k in range(file.num_row_groups))
                if (n := max(sum(self._sizes.values()), file.metadata.num_rows)) > MAX_ROWS:
                    raise HawkesError(
                        f"it declares {n:,} rows{' or more' * in_folder}, and the limit is {MAX_ROWS:,}. Pick "
                        "the rows that you need with polars or pyarrow, and give the frame to load_events."
                    )
                if head is None or not len(head):
                    # An empty table imports pandas, so it is made only for an empty file.
                    head = next(file.iter_batches(SAMPLE_ROWS), None) or file.schema_arrow.empty_table()
                    keys = self._parts[part]
                extremes += [*_extremes(file), *self._parts[part].items()]
        # pandas stores the row numbers of a frame that was filtered. In a frame they are no column.
        kept = [
            (field, column)
            for field, column in zip(head.schema, head.columns, strict=True)
            if not (field.name.startswith("__index_level_") and pa.types.is_integer(field.type))
        ]
        self._fields = [field for field, _ in kept]
        from_folders = [
            (name, [value] * len(head)) for name, value in keys.items() if name not in head.schema.names
        ]
        super().__init__([*((field.name, _decode(field, column)) for field, column in kept), *from_folders])
        # The file knows each column's least and greatest value, which show whether it ever changes.
        found = [{value for name, value in extremes if name == wanted} for wanted in self.header or ()]
        self.last = [sorted(values) if len(values) > 1 else [] for values in found]

    def column(self, i: int) -> Column:
        if i >= len(self._fields):
            name, parts = (self.header or [])[i], self._parts.items()
            cells = Text.end_to_end([Text.of([keys.get(name, "")] * self._sizes[part]) for part, keys in parts])
            return dataclasses.replace(super().column(i), cells=cells)
        field, tables = self._fields[i], []
        for part in filter(self._sizes.get, self._parts):
            with _open(part) as file:
                tables.append(file.read([field.name], use_pandas_metadata=False))
            if tables[-1].column_names != [field.name]:
                raise HawkesError(
                    f"{getattr(part, 'name', 'it')} has no column {quote(field.name)}, or two. Mend it."
                )
        try:
            if tables:
                whole = pa.concat_tables(tables, promote_options="permissive")[0]
                self._columns[i] = _decode(field, whole)
        except pa.ArrowException:
            raise HawkesError(
                f"column {quote(field.name)} differs in kind between the parts. Mend them."
            ) from None
        return super().column(i)


def _parts_of(folder: Path) -> dict[Path | bytes, dict[str, str]]:
    """Each part, with the columns that its folders give, as in type=buy/. Spark's own files are left out."""
    parts: dict[Path | bytes, dict[str, str]] = {}
    for file in sorted(folder.rglob("*")):
        names = file.relative_to(folder).parts
        if file.is_file() and not any(name[0] in "._" for name in names):
            pairs = (unquote(name).replace("__HIVE_DEFAULT_PARTITION__", "").partition("=") for name in names[:-1])
            parts[file] = {key: value for key, sign, value in pairs if sign}
    if not any(re.search(r"\.(parquet|parq|pq)(/|$)", Path(str(part)).as_posix(), re.I) for part in parts):
        raise HawkesError("it is a folder, and holds no .parquet file. Give the name of a file of events.")
    return parts


@contextlib.contextmanager
def _open(source: Path | bytes) -> Iterator[pq.ParquetFile]:
    try:
        with pa.BufferReader(own_copy(source)) if isinstance(source, bytes) else pa.OSFile(str(source)) as stream:
            # Spark's dates would be read as nanoseconds, which overflow before 1677.
            yield pq.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = " ".join(ascii(str(error))[1:-1].split())[:200]
        name = "it" if isinstance(source, bytes) else source.name
        raise HawkesError(f"{name} is a damaged Parquet file, or none ({reason}). Write it again.") from None


def _extremes(file: pq.ParquetFile) -> Iterator[tuple[str, str]]:
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if (known := column.statistics) is not None and known.has_min_max:
                for value in (known.min_raw, known.max_raw):
                    yield (
                        column.path_in_schema,
                        value.decode(errors="replace") if type(value) is bytes else str(value),
                    )


def _decode(field: pa.Field, column: pa.Array | pa.ChunkedArray) -> object:
    """The column, or the first date of each period if it holds pandas' periods."""
    notes = field.metadata or {}
    if getattr(field.type, "extension_name", "") == "pandas.period":  # pandas has been imported.
        length, column = field.type.freq, column.cast(pa.int64())
    elif notes.get(b"ARROW:extension:name") == b"pandas.period":
        length = json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    else:
        return column
    if isinstance(numbers := cells_of(column), np.ndarray):
        if length in _PERIODS:
            return numbers.view(f"M8[{_PERIODS[length]}]").astype("M8[s]")
        if (last_day := length.removeprefix("W-")) in _WEEKDAYS:
            return (7 * numbers + _WEEKDAYS.index(last_day) - 10).view("M8[D]")
    return [f"a period of {length}; save it with .dt.start_time"] * len(column)
