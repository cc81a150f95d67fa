"""The columns of a file of delimited text.

pyarrow splits the rows if all have one width or can be padded to it, and Python's `csv` if not. Remarks and blank
rows are then taken out of the columns. Only to name a line is the file read row by row.
"""

import collections
import csv
import functools
import re
from collections.abc import Iterator
from itertools import islice, zip_longest

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.io import arrow, layout, numerals
from jaxhawkes.io.arrow import Text
from jaxhawkes.io.columns import SPREADSHEET_ERRORS, Column, label_of
from jaxhawkes.io.layout import SPACE, Row, kind_of

MAX_COLUMNS = 1000
_LAST_BYTES = 2**13
_ROWS_AT_ONCE = 500
"""Below the 700 new lists at which Python's collector of garbage would run."""
_CELLS_IN_CHUNK = 2**17
_WIDEST_PADDED = 32
"""Padding takes some 25 bytes for each cell that it adds."""
_NO_VALUE = ("text", "empty")


class TextTable:
    """A table in UTF-8 text whose lines end in a line feed."""

    def __init__(self, data: bytes) -> None:
        self._delimiter, self.header, self.width, sample = layout.find_layout(data)
        if self.width > MAX_COLUMNS:
            raise HawkesError(
                f"it has {self.width:,} columns, and the limit is {MAX_COLUMNS:,}. Give each event a row."
            )
        self._first_line = sample[0].line if sample else 1
        self._data = data.split(b"\n", self._first_line - 1)[-1] if sample else b""
        if self.width == 1 and (gap := re.search(rb'(?m)^""$', data)):
            line = data.count(b"\n", 0, gap.start()) + 1  # It is how pandas writes a gap in a lone column.
            raise HawkesError(f"line {line} is empty; every event needs a time. Fill it in, or delete that row.")
        self._valued = self._columns_of_values(sample)
        self._has_tags = False
        self._has_tags = any(row.cells[0][:1] == "#" and not self._is_remark(row.cells) for row in sample)
        events = [row for row in sample if not self._is_remark(row.cells)]
        self._n_written = max({row.n_written for row in events}, default=self.width)
        self.sample = self._by_column(events)
        try:
            tail = self._data[-_LAST_BYTES:].partition(b"\n")[2]
            rows = list(layout.rows(tail, self._delimiter))
        except HawkesError:
            rows = []
        self.last = self._by_column([row for row in rows if not self._is_remark(row.cells)])
        shows = numerals.decimal_sign(cell for column in self.sample for cell in column[:200])
        self._decimal = shows or ("," if self._delimiter == ";" and b"." not in self._data else None)

    def column(self, i: int) -> Column:
        columns, skipped = self._cells
        label = f"column {label_of(self, i)}"
        return Column(
            columns[i].without(skipped).strip(),
            label,
            lambda row: f"line {next(islice(self._rows(), row, None)).line}, {label}",
            self.header[i] if self.header else "",
            decimal=self._decimal,
        )

    def _by_column(self, rows: list[Row]) -> list[list[str]]:
        return [[row.cells[i] if i < len(row.cells) else "" for row in rows] for i in range(self.width)]

    def _columns_of_values(self, sample: list[Row]) -> list[int]:
        """The columns in which most rows have a number or a date."""
        rows = [row for row in sample if not row.cells[0].startswith("#")][:30] or sample[:30]
        counts = [sum(kind_of(cell) not in _NO_VALUE for cell in cells) for cells in self._by_column(rows)]
        return [i for i, count in enumerate(counts) if 2 * count > len(rows)]

    @functools.cached_property
    def _cells(self) -> tuple[list[Text], np.ndarray]:
        """Every column, and the rows that are no events."""
        columns = self._split_by_arrow() or self._split_by_python()
        n = len(columns[0])
        columns += [Text.of([""] * n) for _ in range(len(columns), self.width)]
        odd = np.flatnonzero(self._may_be_odd(columns))
        rows = [layout.trim(cells) for cells in zip(*(column.at(odd) for column in columns), strict=True)]
        if any(map(self._fault, filter(None, rows))):
            self._name_the_fault()
        return columns, odd[[not row or self._is_remark(row) for row in rows]]

    def _split_by_arrow(self) -> list[Text] | None:
        data, delimiter = self._data, self._delimiter
        if b'"' in data and b' "' in data:  # After a space, only Python's reader takes a quote for one.
            before = (delimiter.encode(), b" ", b"\n")
            if data.startswith(b' "') or any(sign + b' "' in data for sign in before):
                return None
        if delimiter == SPACE:
            if b'"' in data:
                return None
            data = data.replace(b"\t", b" ")
            while b"  " in data:
                data = data.replace(b"  ", b" ")
            data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
        width = self.width if delimiter == SPACE else self._n_written
        if width > 2 * MAX_COLUMNS or data.startswith("\ufeff".encode()):  # Arrow would drop that from the cell.
            return None
        columns = arrow.split(data, delimiter, width, self._is_skipped)
        if columns is None and b'"' not in data and width <= _WIDEST_PADDED:
            return arrow.split(_pad_rows(data, delimiter, width), delimiter, width, self._is_skipped)
        return columns

    def _is_skipped(self, line: str) -> bool:
        try:
            rows = [row.cells for row in layout.rows(line.encode(), self._delimiter)]
        except HawkesError:
            return False
        return all(self._is_remark(row) and not self._fault(row) for row in rows)

    def _split_by_python(self) -> list[Text]:
        reader = layout.reader_of(self._data, self._delimiter)
        pending: list[list[str]] = [[] for _ in range(self.width)]
        done: list[list[Text]] = [[] for _ in range(self.width)]
        while True:
            try:
                rows = list(islice(reader, _ROWS_AT_ONCE))
            except csv.Error:
                self._name_the_fault()
                raise
            if max(map(len, rows), default=0) > self.width:
                rows = list(map(self._within_width, rows))
            for cells, new in zip_longest(pending, zip_longest(*rows, fillvalue="")):
                cells.extend(new or [""] * len(rows))
            if not rows or len(pending[0]) * self.width > _CELLS_IN_CHUNK:
                for chunks, cells in zip(done, pending, strict=True):
                    chunks.append(Text.of(cells))
                    cells.clear()
            if not rows:
                return list(map(Text.end_to_end, done))

    def _within_width(self, cells: list[str]) -> list[str]:
        if not "".join(cells[self.width :]).strip():
            return cells[: self.width]
        if self._fault(layout.trim(cells)):
            self._name_the_fault()
        return []  # So long a row is either a fault or a remark.

    def _may_be_odd(self, columns: list[Text]) -> np.ndarray:
        """The rows that may be blank, remarks or faults. Few others are among them."""
        first, key = columns[0].strip(), next(iter(self._valued), 0)
        values = first if key == 0 else columns[key].strip()
        odd = values.lengths() == 0
        if first.may_hold("#`"):
            marked = first.starts_with("#") | first.starts_with("```")
            tagged = 0 not in self._valued and key > 0 and self._delimiter != SPACE
            odd |= marked & ~values.matches(r"^[0-9]+(?:\.[0-9]+)?$") if tagged else marked
        for again in (self.header[key], "\ufeff") if self.header else ():
            if values.may_hold(again[:1]):
                odd |= values.starts_with(again)
        if self._delimiter == SPACE:
            odd |= columns[self.width - 1].lengths() == 0
        for spare in columns[self.width :]:
            odd |= spare.strip().lengths() > 0
        if b'"' in self._data:
            sign = f"\\x{ord(self._delimiter):02x}"
            looks_like_a_row = rf"\n(?:[^{sign}\n]*{sign}){{{key}}}[^{sign}\n]*[0-9]"
            for column in columns:
                if column.may_hold("\n") and (self.width == 1 or column.may_hold(self._delimiter)):
                    odd |= column.matches(looks_like_a_row) & column.matches(rf"\n[^\n]*{sign}")
        return odd

    def _is_remark(self, cells: list[str]) -> bool:
        """A comment, a Markdown fence, or the header again, as in files that were joined."""
        first = cells[0]
        if first.startswith("```") and len(cells) == 1:
            return True
        if not first.startswith("#"):
            return self.header is not None and [first.lstrip("\ufeff"), *cells[1:]] == self.header
        if first.upper() in SPREADSHEET_ERRORS or (first[:3] == "###" and not first.strip("#")):
            return False
        spaced = first == "#" or first.startswith(("# ", "## ", "### "))
        if spaced and (0 in self._valued or self._delimiter == SPACE or len(cells) > self.width):
            return True
        # It may be a tag such as #jax, or a number such as #12, and then the row has values like any other.
        if 0 not in self._valued or first[1:].isdigit():
            has_values = any(0 < i < len(cells) and kind_of(cells[i]) not in _NO_VALUE for i in self._valued)
            if has_values or (self._has_tags and " " not in first):
                return False
        return spaced or len(cells) != self.width

    def _fault(self, cells: list[str]) -> str | None:
        for cell in cells:
            if "\n" in cell and any(map(self._is_a_row, cell.split("\n")[1:])):
                return "opens a quote that runs on over other rows. Close it."
        n = len(cells)
        if (n > self.width or (n < self.width and self._delimiter == SPACE)) and not self._is_remark(cells):
            return (
                f"has {n} cells, and the table has {self.width} columns. Put quotes around a cell that holds the "
                "delimiter, or delete that row."
            )
        return None

    def _is_a_row(self, line: str) -> bool:
        """Whether a line within a quoted cell has values where the table has them."""
        cells = [cell.strip(' "') for cell in line.split(self._delimiter)]
        kinds = [kind_of(cells[i]) for i in self._valued if i < len(cells)]
        return len(cells) > 1 and bool(kinds) and kinds[0] not in _NO_VALUE and "text" not in kinds

    def _rows(self) -> Iterator[Row]:
        for row in layout.rows(self._data, self._delimiter, self._first_line):
            if fault := self._fault(row.cells):
                raise HawkesError(f"line {row.line} {fault}")
            if not self._is_remark(row.cells):
                yield row

    def _name_the_fault(self) -> None:
        collections.deque(self._rows(), 0)


def _pad_rows(data: bytes, delimiter: str, width: int) -> bytes:
    """Text without quotes, with empty cells at the end of each short row."""
    signs = np.frombuffer(data + b"\n", np.uint8)
    ends = np.flatnonzero(signs == ord("\n"))
    sizes = 1 + np.diff(np.searchsorted(np.flatnonzero(signs == ord(delimiter)), ends), prepend=0)
    return np.insert(signs, ends.repeat(np.maximum(width - sizes, 0)), ord(delimiter)).tobytes()
