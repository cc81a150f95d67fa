"""The columns of a file of delimited text.

NumPy's parser reads a regular file quickly. At the first irregularity Python's `csv` reads it again, row by row,
and either copes or names the line.
"""

import functools
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.formats import numerals, text_layout
from jaxhawkes.formats.columns import SPREADSHEET_ERRORS, Column
from jaxhawkes.formats.text_layout import SPACE, Row

MAX_COLUMNS = 1000
_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]{0,18})")
_PLAIN = {sign: re.compile(rf"[-+]?[0-9]*[{sign}]?[0-9]+(?:[eE][-+]?[0-9]+)?") for sign in ".,"}


class TextTable:
    """A table in UTF-8 text whose lines end in a line feed."""

    def __init__(self, data: bytes) -> None:
        self._delimiter, self.header, self.width, sample = text_layout.find_layout(data)
        if self.width > MAX_COLUMNS:
            raise HawkesError(
                f"it has {self.width:,} columns, and the limit is {MAX_COLUMNS:,}; it must have one row for each event."
            )
        self._first_line = sample[0].line if sample else 1
        self._data = data.split(b"\n", self._first_line - 1)[-1] if sample else b""
        if self.width == 1 and (gap := re.search(rb'(?m)^""$', data)):
            line = data.count(b"\n", 0, gap.start()) + 1  # It is how pandas writes a gap in a lone column.
            raise HawkesError(f"line {line} is empty; every event needs a time. Fill it in, or delete that row.")
        events = [row.cells for row in sample if not self._is_remark(row)]
        self.sample = [[cells[i] if i < len(cells) else "" for cells in events] for i in range(self.width)]
        """The first cells of each column."""
        shows = numerals.decimal_sign(cell for cells in self.sample for cell in cells[:200])
        self._decimal = shows or ("," if self._delimiter == ";" and b"." not in self._data else None)

    def label(self, i: int) -> str:
        return f"column {shown(self.header[i]) if self.header and self.header[i] else i}"

    def read(self, wanted: Sequence[int], labels: Sequence[int] = ()) -> dict[int, Column]:
        """Whole columns by position. Those among `labels` stay text unless they are whole numbers."""
        dtypes = {i: self._dtype(i, i in labels) for i in wanted}
        values = self._read_quickly(dtypes) or self._read_by_rows(list(dtypes))
        return {
            i: Column(values[i], self.label(i), functools.partial(self._place, i), decimal=self._decimal)
            for i in wanted
        }

    def _place(self, i: int, row: int) -> str:
        return f"line {next(islice(self._rows(), row, None)).line}, {self.label(i)}"

    def _dtype(self, i: int, is_label: bool) -> str:
        if all(map(_WHOLE.fullmatch, self.sample[i])):
            return "i8"
        return "f8" if not is_label and all(map(_PLAIN[self._decimal or "."].fullmatch, self.sample[i])) else "O"

    def _read_quickly(self, dtypes: dict[int, str]) -> dict[int, np.ndarray] | None:
        data, delimiter = self._data, self._delimiter
        commas = self._decimal == "," and "f8" in dtypes.values()
        quoted = b'"' in data
        if (commas and (delimiter == "," or b"." in data)) or (quoted and delimiter != SPACE and b' "' in data):
            return None
        try:
            with warnings.catch_warnings(action="error"):  # Before NumPy 2.3, reading 1.5 as 1 only warns.
                table = np.loadtxt(
                    io.BytesIO(data.replace(b",", b".") if commas else data),
                    # With a field for every column, a row of another length is an error.
                    np.dtype([(str(i), dtypes.get(i, "U1")) for i in range(self.width)]),
                    comments=None,
                    delimiter=None if delimiter == SPACE else delimiter,
                    quotechar='"',
                    encoding="utf-8",
                    ndmin=1,
                )
        except (ValueError, Warning):
            return None
        if quoted and len(table) != data.rstrip().count(b"\n") + 1:
            return None  # A stray quote may have swallowed rows.
        values = {i: np.ascontiguousarray(table[str(i)]) for i in dtypes}
        for i in (i for i, dtype in dtypes.items() if dtype == "O"):
            if commas:
                values[i] = np.array("\0".join(values[i]).replace(".", ",").split("\0"), object)
        # Only where every column is text can a blank row, a remark or a second header have passed.
        if set(dtypes.values()) == {"O"}:
            i = next(iter(dtypes))
            if not {"", self.header[i] if self.header else ""}.isdisjoint(map(str.strip, values[i])):
                return None
        return values

    def _read_by_rows(self, wanted: list[int]) -> dict[int, np.ndarray]:
        columns: dict[int, list[str]] = {i: [] for i in wanted}
        for _, cells in self._rows():
            for i, column in columns.items():
                column.append(cells[i] if i < len(cells) else "")
        return {i: np.array(column, object) for i, column in columns.items()}

    def _is_remark(self, row: Row) -> bool:
        """A comment, a Markdown fence, or the header again, as in files that were joined."""
        first = row.cells[0]
        if first.startswith("```") and len(row.cells) == 1:
            return True
        if first.startswith("#") and (len(row.cells) != self.width or first == "#" or first.startswith("# ")):
            return first.upper() not in SPREADSHEET_ERRORS and first[:3] != "###"
        return self.header is not None and [first.lstrip("\ufeff"), *row.cells[1:]] == self.header

    def _rows(self) -> Iterator[Row]:
        for row in text_layout.rows(self._data, self._delimiter, self._first_line):
            if self._is_remark(row):
                continue
            line, cells = row
            if len(cells) > self.width or (len(cells) < self.width and self._delimiter == SPACE):
                raise HawkesError(
                    f"line {line} has {len(cells)} cells, and the table has {self.width} columns. Put quotes "
                    "around a cell that holds the delimiter, or delete that row."
                )
            for continued in "".join(cells).split("\n")[1:]:
                if continued.count(self._delimiter) >= self.width - 1:
                    raise HawkesError(f"line {line} opens a quote that runs on over other rows. Close it.")
            yield row
