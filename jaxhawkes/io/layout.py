"""Where the table is in a file of delimited text: its delimiter, its header and its first row."""

import _csv
import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from jaxhawkes.clock import dates
from jaxhawkes.errors import HawkesError
from jaxhawkes.io import numerals
from jaxhawkes.io.columns import MISSING

TIME_WORDS = frozenset(["t", "ts", "time", "times", "timestamp", "timestamps", "datetime", "date", "epoch"])
SPACE = " "
"""As a delimiter, any run of spaces and tabs."""
_NONE = "\x1f"
_SAMPLE_ROWS, _SAMPLE_BYTES, _SAMPLE_CELLS = 1000, 2**20, 5000


class Row(NamedTuple):
    line: int
    """The number of its first line, from 1."""
    cells: list[str]
    """Stripped, and without the empty ones at the end."""
    n_written: int
    """The number of cells with those."""


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    width: int
    sample: list[Row]
    """The first rows of the body."""


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def kind_of(cell: str) -> str:
    """One of "empty", "number", "text" and the kinds of dates."""
    if cell.lower() in MISSING:
        return "empty"
    return "number" if numerals.is_number(cell) else dates.kind_of(cell) or "text"


def reader_of(data: bytes, delimiter: str) -> "_csv.Reader":
    """Python's reader, which unlike pyarrow's takes rows of any length and knows their lines."""
    if delimiter == SPACE:
        data = data.replace(b"\t", b" ")
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="\n")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def trim(raw: Iterable[str]) -> list[str]:
    cells = list(map(str.strip, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def rows(data: bytes, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows of UTF-8 text that are not blank."""
    reader, line = reader_of(data, delimiter), first_line
    try:
        for raw in reader:
            if cells := trim(raw):
                yield Row(line, cells, len(raw))
            line = first_line + reader.line_num
    except csv.Error:
        raise HawkesError(f"line {line} has a quote that is never closed, or a huge cell. Mend it.") from None


def find_layout(data: bytes) -> Layout:
    head = data if len(data) <= _SAMPLE_BYTES else data[: data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]
    if len(data) > len(head) == 0:
        raise HawkesError("its first line is longer than a megabyte; it must have one row for each event.")
    delimiter = _delimiter(head)
    sample = list(islice(rows(head, delimiter), _SAMPLE_ROWS))
    if not sample:
        raise HawkesError("the file is empty; it must have one row for each event.")
    width = _usual_width(sample)
    start = _first_of_body(sample[: max(60, _SAMPLE_CELLS // width)], width)
    body = sample[start:]
    header = _header(sample[:start], width, delimiter)
    if header is None:
        # Nothing says that a row of numbers is a title, so it is a damaged event and must be reported.
        while start and kind_of(sample[start - 1].cells[0]) != "text":
            start -= 1
        return Layout(delimiter, None, max(len(row.cells) for row in body or sample), sample[start:])
    body = [row for row in sample if row.line > header.line]
    if len(header.cells) == width - 1 and [row.cells[0] for row in body] == [str(i + 1) for i in range(len(body))]:
        header.cells.insert(0, "")  # R gives its row numbers no name.
    return Layout(delimiter, header.cells, len(header.cells), body)


def _usual_width(sample: list[Row]) -> int:
    """The commonest number of cells among the rows with a digit; of equally common ones, the last."""
    counted = [row for row in sample if re.search("[0-9]", "".join(row.cells))] or sample
    return Counter(len(row.cells) for row in reversed(counted)).most_common(1)[0][0]


def _delimiter(head: bytes) -> str:
    lines = [line for line in head.decode("utf-8", "replace").split("\n", 200)[:200] if line.strip()]
    lines = [re.sub(r'^"([^"]*)"$', r"\1", line) if dates.kind_of(line[1:-1]) else line for line in lines]
    body = [line.strip() for line in lines if kind_of(line.strip()) != "text"]
    if 2 * len(body) >= len(lines) and _is_one_column(lines, body):
        return _NONE
    splitting: list[str] = []
    for delimiter in ("\t", ";", "|", ",", SPACE):
        try:
            sample = list(islice(rows(head, delimiter), 200))
        except HawkesError:
            continue
        if sample and _usual_width(sample) > 1:
            # Text may hold a delimiter in most rows, but only the true one sets a time apart.
            if (delimiter != SPACE or splitting in ([], ["\t"])) and _have_values(sample[-20:]):
                return delimiter
            splitting.append(delimiter)
    return next(iter(splitting or [sign for sign in "\t;|," if lines and sign in lines[-1]]), _NONE)


def _have_values(sample: list[Row]) -> bool:
    """Whether most rows have a number or a date."""
    return 2 * sum(any(kind_of(cell) not in ("text", "empty") for cell in row.cells) for row in sample) >= len(
        sample
    )


def _is_one_column(lines: list[str], values: list[str]) -> bool:
    """Whether lines such as 1,5 or 2015-01-31 13:45 are single values, and not two cells."""
    if not any(re.search("[, ]", value) for value in values):
        return not any(re.search("[\t;|,]", line) for line in lines[-2:])
    if any(dates.kind_of(value) for value in values if not value.isdigit()):
        return not any(len(words(line)) > 1 and set(words(line)) <= TIME_WORDS for line in lines[:1])
    above = lines[: [line.strip() for line in lines].index(values[0])]
    if above and re.search("[\t;|,]", above[-1]):
        return False
    named = bool(above) and len(words(above[-1])) == 1 and words(above[-1])[0] in TIME_WORDS
    pairs = [re.fullmatch(r"-?[0-9]+(,[0-9]+)?", value) for value in values]
    return named or (all(pairs) and any(re.search(",0[0-9]", value) for value in values))


def _first_of_body(sample: list[Row], width: int) -> int:
    """The first row that has numbers and dates where most rows have them."""
    classify = functools.cache(lambda cell: {"date and time": "date"}.get(kind := kind_of(cell), kind))
    kinds = [tuple(map(classify, row.cells)) for row in sample]
    full = [row for row in reversed(kinds) if len(row) == width and set(row) - {"text", "empty"}]
    if not full:
        return 1 if _names_a_time(sample[0]) or len(sample) > 1 else len(sample)
    usual = Counter(full).most_common(1)[0][0]
    valued = [i for i, kind in enumerate(usual) if kind not in ("text", "empty")]
    start = kinds.index(usual)
    labels = {(i, cell) for row in sample[start:] for i, cell in enumerate(row.cells) if i not in valued and cell}

    def is_event(k: int) -> bool:
        if _names_a_time(sample[k]):
            return False
        alike = [i < len(kinds[k]) and kinds[k][i] == usual[i] for i in valued]
        repeats = labels & set(enumerate(sample[k].cells)) and sample[k].cells not in (
            r.cells for r in sample[start:]
        )
        # A short row with all its values is an event, unless a header is still to come.
        whole = all(alike) and not any(
            len(row) >= width and set(row) <= {"text", "empty"} for row in kinds[k:start]
        )
        return (len(kinds[k]) >= width and any(alike)) or whole or bool(repeats)

    return next((k for k in range(start) if is_event(k) and not any(map(_names_a_time, sample[k:start]))), start)


def _names_a_time(row: Row) -> bool:
    named = any(len(found := words(cell)) <= 3 and TIME_WORDS.intersection(found) for cell in row.cells)
    return named and all(kind_of(cell) in ("text", "empty") for cell in row.cells)


def _header(above: list[Row], width: int, delimiter: str) -> Row | None:
    """The header among the rows above the body. The others are titles."""
    above = [row._replace(cells=[row.cells[0].lstrip("#").strip(), *row.cells[1:]]) for row in above]
    for row in above:
        if delimiter == SPACE and not row.cells[0] and len(row.cells) > 1:
            del row.cells[0]
    wide = [row for row in above if len(row.cells) >= width and set(map(kind_of, row.cells)) != {"empty"}]
    named = [row for row in wide if _names_a_time(row)]
    if named or wide:
        return (named or wide)[-1]
    last = above[-1] if above else None
    return last if last and len(last.cells) > 1 and delimiter != SPACE and _names_a_time(last) else None
