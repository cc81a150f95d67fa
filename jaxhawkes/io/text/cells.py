"""Delimited text cut into cells by array operations, without a Python object for each."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxhawkes.io.text.text_layout import SPACE

_BYTES_IN_CACHE = 2**19
_MARGIN = 128
"""Line feeds on both sides of a block, so that a window of this width can be laid on any cell."""
_FEED, _SPACE, _QUOTE, _HASH = b'\n "#'
_BLANKS = b" \t\v\f\x1c\x1d\x1e\x1f"
_IS_BLANK = np.isin(np.arange(256), list(_BLANKS))
_STARTS_A_VALUE = np.isin(np.arange(256), list(b"0123456789-+."))
_KEEP_FIRST = np.array([2 ** (8 * n) - 1 for n in range(9)], np.uint64)


class Irregular(Exception):
    """The text has to be read row by row."""


class Cells(NamedTuple):
    """One column of a block of rows: cell k is `text[starts[k]:ends[k]]`."""

    text: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def words(self, places: np.ndarray) -> np.ndarray:
        """The eight bytes from each place as one number, in which the first is the lowest."""
        return np.ndarray((len(self.text) - 7,), "<u8", self.text, strides=(1,))[places]

    def as_bytes(self) -> np.ndarray:
        """An array of NumPy's type `S`."""
        lengths = self.ends - self.starts
        width = max(int(lengths.max(initial=0)), 1)
        if width > _MARGIN:
            raise Irregular
        words = [
            self.words(self.starts + k) & _KEEP_FIRST.take(lengths - k, mode="clip") for k in range(0, width, 8)
        ]
        return np.stack(words, 1).astype("<u8", copy=False).view(f"S{8 * len(words)}")[:, 0]


def blocks(
    data: bytes, delimiter: str, width: int, wanted: Sequence[int], is_skipped: Callable[[bytes], bool]
) -> Iterator[list[Cells]]:
    """The `wanted` columns of some thousands of rows at a time, without quotes and spaces around the cells.

    The first wanted column is the time. `is_skipped` is asked about each line that does not look like an event.
    """
    margin, view, start = b"\n" * _MARGIN, memoryview(data), 0
    while start < len(data):
        end = data.find(b"\n", start + _BYTES_IN_CACHE) + 1 or len(data)
        block = b"".join([margin, view[start : end - (data[end - 1] == _FEED)], margin])
        yield _cut(
            _single_spaced(block) if delimiter == SPACE else block, ord(delimiter), width, wanted, is_skipped
        )
        start = end


def _cut(
    block: bytes, delimiter: int, width: int, wanted: Sequence[int], is_skipped: Callable[[bytes], bool]
) -> list[Cells]:
    text, quoted = np.frombuffer(block, np.uint8), b'"' in block
    spaced = any(blank in block for blank in _BLANKS if blank != delimiter)
    borders = _borders(text, delimiter, quoted)
    feeds = np.flatnonzero(text.take(borders) == _FEED)
    firsts, lasts = feeds[:-1], feeds[1:]

    def column(i: int) -> Cells:
        before = np.minimum(firsts + i, lasts - 1)
        starts, ends = borders.take(before) + 1, borders.take(before + 1)
        if quoted:
            in_quotes = text.take(starts) == _QUOTE
            starts, ends = starts + in_quotes, ends - in_quotes
        return _stripped(Cells(text, starts, ends)) if spaced else Cells(text, starts, ends)

    columns, spare = list(map(column, wanted)), lasts - firsts - width
    whole = spare == 0
    if not whole.all():  # Spreadsheets leave empty cells beyond the last column.
        whole = (spare >= 0) & (borders[lasts] - borders[np.minimum(firsts + width, lasts)] == spare)
    plain = whole & _STARTS_A_VALUE.take(text.take(columns[0].starts))
    if b"#" in block:
        plain &= text.take(column(0).starts) != _HASH
    if plain.all():
        return columns
    odd = np.flatnonzero(~plain)
    lines = zip(borders[firsts[odd]].tolist(), borders[lasts[odd]].tolist(), strict=True)
    plain[odd] = [not is_skipped(block[start + 1 : end]) for start, end in lines]
    if (plain & ~whole).any():
        raise Irregular
    return [Cells(text, cells.starts[plain], cells.ends[plain]) for cells in columns]


def _borders(text: np.ndarray, delimiter: int, quoted: bool) -> np.ndarray:
    """Where the delimiters and line feeds are, from the feed before the first row to that after the last."""
    found = (text == delimiter) | (text == _FEED)
    if quoted:
        found |= text == _QUOTE
    places = np.flatnonzero(found)[_MARGIN - 1 : 1 - _MARGIN]
    if not quoted:
        return places
    signs = text.take(places)
    is_quote = signs == _QUOTE
    inside, quotes = np.logical_xor.accumulate(is_quote), places[is_quote]
    # A quote opens at the start of a cell and closes at its end, or else it is one of a doubled pair.
    if (inside & (signs == _FEED)).any() or not (found[quotes[::2] - 1].all() and found[quotes[1::2] + 1].all()):
        raise Irregular
    return places[~(inside | is_quote)]


def _stripped(cells: Cells) -> Cells:
    text, starts, ends = cells
    for _ in range(_MARGIN):
        leading = _IS_BLANK.take(text.take(starts)) & (starts < ends)
        starts = starts + leading
        trailing = _IS_BLANK.take(text.take(ends - 1)) & (starts < ends)
        ends = ends - trailing
        if not (leading.any() or trailing.any()):
            return Cells(text, starts, ends)
    raise Irregular


def _single_spaced(block: bytes) -> bytes:
    if b'"' in block:
        raise Irregular
    text = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    before = np.roll(text, 1)
    return text[(text != _SPACE) | ((before != _SPACE) & (before != _FEED))].tobytes()
