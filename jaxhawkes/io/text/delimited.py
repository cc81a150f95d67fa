"""The columns of a file of delimited text.

A regular file is cut up by array operations. At the first irregularity Python's `csv` reads it again, row by row,
and either copes or names the line.
"""

import functools
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.text import cells, dates, digits, numerals, text_layout
from jaxhawkes.io.text.columns import SPREADSHEET_ERRORS, Column, factorized, factorized_bytes
from jaxhawkes.io.text.text_layout import SPACE, Row

MAX_COLUMNS = 1000
_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]{0,18})")
_PLAIN = {sign: re.compile(rf"[-+]?[0-9]*[{sign}]?[0-9]+(?:[eE][-+]?[0-9]+)?") for sign in ".,"}


class TextTable:
    """A table in UTF-8 text whose lines end in a line feed."""

    def __init__(self, data: bytes) -> None:
        self._delimiter, self.header, self.width, sample = text_layout.find_layout(data)
        if self.width > MAX_COLUMNS:
            raise HawkesError(
                f"it has {self.width:,} columns, and the limit is {MAX_COLUMNS:,}. Give each event a row."
            )
        self._first_line = sample[0].line if sample else 1
        self._data = data.split(b"\n", self._first_line - 1)[-1] if sample else b""
        if self.width == 1 and (gap := re.search(rb'(?m)^""$', data)):
            line = data.count(b"\n", 0, gap.start()) + 1  # It is how pandas writes a gap in a lone column.
            raise HawkesError(f"line {line} is empty; every event needs a time. Fill it in, or delete that row.")
        events = [row.cells for row in sample if not self._is_remark(row)]
        self.sample = [[row[i] if i < len(row) else "" for row in events] for i in range(self.width)]
        """The first cells of each column."""
        shows = numerals.decimal_sign(cell for column in self.sample for cell in column[:200])
        self._decimal = shows or ("," if self._delimiter == ";" and b"." not in self._data else None)

    def label(self, i: int) -> str:
        return f"column {shown(self.header[i]) if self.header and self.header[i] else i}"

    def read(self, times: Sequence[int], labels: Sequence[int], marks: Sequence[int]) -> dict[int, Column]:
        """Whole columns by position. Labels and the parts of a date stay text unless they are whole numbers."""
        kinds = {
            i: self._kind(i, i in times, i in labels or (i in times and len(times) > 1))
            for i in [*times, *labels, *marks]
        }
        try:
            contents = self._read_quickly(kinds)
        except cells.Irregular:
            contents = self._read_by_rows(list(kinds))
        return {
            i: Column(
                label=self.label(i), place=functools.partial(self._place, i), decimal=self._decimal, **content
            )
            for i, content in contents.items()
        }

    def _place(self, i: int, row: int) -> str:
        return f"line {next(islice(self._rows(), row, None)).line}, {self.label(i)}"

    def _kind(self, i: int, is_time: bool, is_label: bool) -> str:
        """What the first cells of a column promise."""
        sample = self.sample[i][:200]
        if is_label and all(map(_WHOLE.fullmatch, self.sample[i])):
            return "whole"
        if not is_label and all(map(_PLAIN[self._decimal or "."].fullmatch, sample)):
            return "number"
        return "date" if is_time and all(map(dates.kind_of, sample[:50])) else "text"

    def _read_quickly(self, kinds: dict[int, str]) -> dict[int, dict[str, Any]]:
        if not self._data or (self.header and re.match("[-+.0-9]", self.header[next(iter(kinds))])):
            raise cells.Irregular  # A second such header would pass for an event.
        parts: dict[int, list[Any]] = {i: [] for i in kinds}
        for block in cells.blocks(self._data, self._delimiter, self.width, list(kinds), self._is_skipped):
            for (i, kind), column in zip(kinds.items(), block, strict=True):
                numeric = kind in ("whole", "number")
                values = digits.numbers(column, self._decimal or ".") if numeric else column.as_bytes()
                if (kind == "whole" and values.dtype != np.int64) or (
                    kind == "date" and not values.tobytes().isascii()
                ):
                    raise cells.Irregular
                parts[i].append(factorized_bytes(values) if kind == "text" else values)
        return {
            i: _joined_text(parts.pop(i)) if kind == "text" else {"values": np.concatenate(parts.pop(i))}
            for i, kind in kinds.items()
        }

    def _read_by_rows(self, wanted: list[int]) -> dict[int, dict[str, Any]]:
        columns: dict[int, list[str]] = {i: [] for i in wanted}
        for _, row in self._rows():
            for i, column in columns.items():
                column.append(row[i] if i < len(row) else "")
        return {i: {"values": np.array(column, object)} for i, column in columns.items()}

    def _is_skipped(self, line: bytes) -> bool:
        try:
            return not line or all(map(self._is_remark, text_layout.rows(line, self._delimiter)))
        except HawkesError:
            raise cells.Irregular from None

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
            line, n = row.line, len(row.cells)
            if n > self.width or (n < self.width and self._delimiter == SPACE):
                raise HawkesError(
                    f"line {line} has {n} cells, and the table has {self.width} columns. Put quotes "
                    "around a cell that holds the delimiter, or delete that row."
                )
            for continued in "".join(row.cells).split("\n")[1:]:
                if continued.count(self._delimiter) >= self.width - 1:
                    raise HawkesError(f"line {line} opens a quote that runs on over other rows. Close it.")
            yield row


def _joined_text(blocks: list[tuple[list[bytes], np.ndarray]]) -> dict[str, Any]:
    """The fields of a `Column`, from the distinct cells of each block."""
    found, places = factorized([cell for distinct, _ in blocks for cell in distinct])
    offsets = np.cumsum([0, *(len(distinct) for distinct, _ in blocks)])
    codes = np.concatenate([places[offset:].take(own) for offset, (_, own) in zip(offsets, blocks, strict=False)])
    texts = [cell.replace(b'""', b'"').decode(errors="replace").strip() for cell in found]
    return {"values": np.array(texts, object).take(codes), "distinct": (texts, codes)}
