"""What pyarrow does for text: it splits rows, and parses numbers and ISO dates.

This module is imported only when used. Arrays cross between NumPy and Arrow as buffers, and no Python value is
given to a kernel, because pyarrow's own conversions import pandas, which takes longer than most files do.
"""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

_FEW = 100


class Text:
    """A column of strings. Patterns are in the syntax of RE2."""

    def __init__(self, cells: pa.ChunkedArray) -> None:
        self._cells = cells

    @classmethod
    def of(cls, cells: Sequence[str]) -> Self:
        data = "".join(cells).encode(errors="replace")
        encoded = cells if data.isascii() else [cell.encode(errors="replace") for cell in cells]
        offsets = np.zeros(len(cells) + 1, np.int32)
        np.cumsum(np.fromiter(map(len, encoded), np.int32, len(cells)), out=offsets[1:])
        array = pa.StringArray.from_buffers(len(cells), pa.py_buffer(offsets), pa.py_buffer(data))
        return cls(pa.chunked_array([array]))

    @classmethod
    def of_numbers(cls, values: np.ndarray) -> Self:
        return cls(pa.chunked_array([_to_arrow(values).cast(pa.string())]))

    @classmethod
    def end_to_end(cls, parts: Sequence[Self]) -> Self:
        return cls(pa.chunked_array([chunk for part in parts for chunk in part._cells.chunks], pa.string()))

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, row: int) -> str:
        return self._cells[row].as_py()

    def tolist(self, most: int | None = None) -> list[str]:
        return self._cells[:most].to_pylist()

    def at(self, rows: np.ndarray) -> list[str]:
        # To take even one row, Arrow first copies all chunks into one.
        return [self[row] for row in rows] if len(rows) < _FEW else self._cells.take(_to_arrow(rows)).to_pylist()

    def without(self, rows: np.ndarray) -> "Text":
        """`rows` ascend. If they are few, nothing is copied."""
        if len(rows) >= _FEW:
            return Text(self._cells.take(_to_arrow(np.delete(np.arange(len(self)), rows))))
        stretches = zip([0, *(rows + 1)], [*rows, len(self)], strict=True)
        return Text.end_to_end([Text(self._cells[start:end]) for start, end in stretches if start < end])

    def distinct(self) -> tuple["Text", np.ndarray]:
        """The different cells in the order of their first rows, and each row's place among them."""
        if not len(self):
            return self, np.zeros(0, np.intp)
        encoded = self._cells.dictionary_encode().unify_dictionaries()
        codes = _to_numpy(pa.chunked_array([chunk.indices for chunk in encoded.chunks]))
        return Text(pa.chunked_array([encoded.chunks[0].dictionary])), codes

    def lengths(self) -> np.ndarray:
        """In bytes."""
        return _to_numpy(pc.binary_length(self._cells))

    def starts_with(self, prefix: str) -> np.ndarray:
        return _to_numpy(pc.starts_with(self._cells, prefix))

    def matches(self, pattern: str) -> np.ndarray:
        """Whether the pattern is found anywhere in each cell."""
        return _to_numpy(pc.match_substring_regex(self._cells, pattern))

    def may_hold(self, signs: str) -> bool:
        """False if no cell has one of these characters. It is much quicker than `matches`."""
        contents = (_bytes(chunk).tobytes() for chunk in self._cells.chunks)
        # The search for one byte is many times quicker than that for several.
        return any(sign[:1] in text and sign in text for text in contents for sign in map(str.encode, signs))

    def strip(self) -> "Text":
        # As signed bytes, those beyond ASCII are below a space too.
        lowest = min((_bytes(chunk).view(np.int8).min(initial=127) for chunk in self._cells.chunks), default=127)
        if lowest > ord(" "):
            return self
        return Text((pc.ascii_trim_whitespace if lowest >= 0 else pc.utf8_trim_whitespace)(self._cells))

    def last(self, n: int) -> "Text":
        return Text(pc.utf8_slice_codeunits(self._cells, -n))

    def replace(self, old: str, new: str) -> "Text":
        return Text(pc.replace_substring(self._cells, old, new)) if self.may_hold(old[0]) else self

    def substitute(self, pattern: str, new: str) -> "Text":
        return Text(pc.replace_substring_regex(self._cells, pattern, new))

    def translate(self, table: bytes) -> "Text":
        """With one ASCII character for another, as in `bytes.translate`."""
        chunks = []
        for chunk in filter(len, self._cells.chunks):
            offsets, content = _offsets(chunk), _bytes(chunk).tobytes().translate(table)
            chunks.append(
                pa.StringArray.from_buffers(len(chunk), *map(pa.py_buffer, (offsets - offsets[0], content)))
            )
        return Text(pa.chunked_array(chunks, pa.string()))

    def join(self, sign: str, other: "Text") -> "Text":
        return Text(pc.binary_join_element_wise(self._cells, other._cells, _scalar(sign)))

    def as_matrix(self) -> np.ndarray:
        """The bytes of ASCII cells, with a row for each."""
        width = int(self.lengths().max())
        padded = pc.ascii_rpad(self._cells, width).combine_chunks()
        return _bytes(padded).reshape(len(self), width)

    def as_numbers(self, whole: bool) -> np.ndarray | None:
        """int64, or the nearest float64. None if a cell is no such number."""
        if whole and self.may_hold("xX"):  # Arrow would read 0x10.
            return None
        return self._cast(pa.int64() if whole else pa.float64())

    def as_iso_dates(self, unit: str, zoned: bool) -> np.ndarray | None:
        """So many of the `unit` since 1970 in UTC. None unless every cell is such a date in ISO 8601."""
        return self._cast(pa.timestamp(unit, "UTC" if zoned else None))

    def _cast(self, kind: pa.DataType) -> np.ndarray | None:
        try:
            self._cells[:100].cast(kind)  # A failing cast costs ten times as much, and does not stop early.
            values = self._cells.cast(kind)
        except pa.ArrowInvalid:
            return None
        return _to_numpy(values.cast(pa.int64()) if pa.types.is_timestamp(kind) else values)


def split(data: bytes, delimiter: str, width: int, is_skipped: Callable[[str], bool]) -> list[Text] | None:
    """The columns of UTF-8 text. None if a row has another width, and is not to be skipped."""
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(own_copy(data)),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                invalid_row_handler=lambda row: "skip" if is_skipped(row.text) else "error",
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None
    return list(map(Text, table.columns))


def cells_of(array: pa.Array | pa.ChunkedArray) -> np.ndarray | Text | None:
    """Numbers, dates and durations for NumPy, and all else as text, with nulls empty. None if it is nested."""
    cells = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    if pa.types.is_dictionary(kind := cells.type):
        plain = pa.string() if pa.types.is_string_view(kind.value_type) else kind.value_type  # Views have no take.
        cells = pa.chunked_array(
            [chunk.dictionary.cast(plain).take(chunk.indices) for chunk in cells.chunks], plain
        )
    kind = cells.type
    if not cells.null_count:
        if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            code = "M" if pa.types.is_timestamp(kind) else "m"
            return _to_numpy(cells.cast(pa.int64())).view(f"{code}8[{kind.unit}]")
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
            return _to_numpy(cells)
    try:
        return Text(pc.coalesce(cells.cast(pa.string()), _scalar(""))).strip()
    except pa.ArrowException:
        return None


def categories_of(array: pa.Array | pa.ChunkedArray) -> list[object] | None:
    """In their order. Those of polars, whose codes are unsigned, have one only if they are an Enum's."""
    kind = array.type
    if not pa.types.is_dictionary(kind) or (pa.types.is_unsigned_integer(kind.index_type) and not kind.ordered):
        return None
    return [value for chunk in getattr(array, "chunks", [array]) for value in chunk.dictionary.to_pylist()] or None


def own_copy(data: bytes) -> pa.Buffer:
    """A copy. One of Arrow's threads may be the last to hold it, and could not free Python's memory at exit."""
    buffer = pa.allocate_buffer(len(data), pa.system_memory_pool())
    np.frombuffer(buffer, np.uint8)[:] = np.frombuffer(data, np.uint8)
    return buffer


def _scalar(text: str) -> pa.Scalar:
    return Text.of([text])._cells[0]


def _offsets(chunk: pa.StringArray) -> np.ndarray:
    return np.frombuffer(chunk.buffers()[1], np.int32, len(chunk) + 1, 4 * chunk.offset)


def _bytes(chunk: pa.StringArray) -> np.ndarray:
    """Those of all its cells, end to end."""
    if not len(chunk) or chunk.buffers()[2] is None:
        return np.zeros(0, np.uint8)
    offsets = _offsets(chunk)
    return np.frombuffer(chunk.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]


def _to_arrow(values: np.ndarray) -> pa.Array:
    values = np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])


def _to_numpy(values: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_boolean(values.type):
        return _to_numpy(values.cast(pa.uint8())).view(bool)
    parts = [np.from_dlpack(chunk) for chunk in values.chunks if len(chunk)]
    return np.concatenate(parts) if parts else np.zeros(0, f"i{values.type.byte_width}")
