"""Tables and labels as plain text. Nothing here imports JAX or NumPy, so the command's help can use it."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """`text` with its control characters escaped, so that a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def type_labels(names: Sequence[str] | None, n_types: int) -> list[str]:
    """Each type's number, as event files give it, and its name if it has one."""
    if names is None:
        return [str(i) for i in range(n_types)]
    return [f"{i} ({printable(name)})" for i, name in enumerate(names)]


def plural(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listing(items: Sequence[str], most: int = 12, last: str = " and ") -> str:
    """The first of many, for a message.

    >>> listing("abc"), listing("abcde", 2), listing("ab", last=" or ")
    ('a, b and c', 'a, b and 3 more', 'a or b')
    """
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most:,} more"
    return last.join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def amount(draws: float) -> str:
    return f"{draws:,.1f}" if draws < 1e9 else f"{draws:.3g}"


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is aligned left and the others right."""
    lines = [header, *rows]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

    def aligned(line: Sequence[str]) -> str:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True)]
        return "   ".join([line[0] + gaps[0], *map(str.__add__, gaps[1:], line[1:])]).rstrip()

    return "\n".join(map(aligned, lines))


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
