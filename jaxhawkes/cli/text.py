"""Tables, labels and messages for a terminal."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxhawkes.model import Hawkes

# The library's messages name Python's arguments. Longer phrases come first.
_FLAGS = {
    r"Empty\(\) and History take": "--start empty takes",
    r"History and Empty can still sample it": "`forecast` and `sample --start empty` can still draw from it",
    r", fix a parameter, or give another initial": "",
    r"Fix them, or choose a simpler model": "Choose a simpler model",
    r"give a Hawkes with such marks as initial": "fit it in Python",
    r"(start from )?Empty\(\) or History": "use --start empty",
    r"use Hawkes\.from_exponential": "divide each by its decay",
    r"tune\(model\)\.eta": "the eta from `jaxhawkes tune`",
    r"max_tilt\(model\)": "the limit from `jaxhawkes tune`",
    r"(start=)?Ancestral\(\)": "--start ancestral",
    r"(start=)?Tilted\(\)": "--start tilted without --eta",
    r"under Tilted": "under --start tilted",
    r"(start=)?Empty\(\)": "--start empty",
    r"one key has": "one seed has",
    r"Use another key": "Use another --seed",
    r" or split the batch": "",
    r"day_first=True": "--day-first",
    r"day_first=False": "--month-first",
    r"(?<![\w/\\.'-])(type|mark|path)=False": r"--\1 none",
    r"(?<![\w/\\.'-])(time|type|mark|path|start|end|unit|begin)=(?=[\d'-])": r"--\1 ",
    r"\b([Gg]ive|Check) start and end": r"\1 --start and --end",
    r"(?<![\w/\\.'-])(start|end|unit) is (?=')": r"--\1 is ",
}
_ARGUMENTS = {
    "max_events": "--max-events",
    "max_work": "--max-work",
    "burn_in": "--burn-in",
    "first_path": "--first-path",
    "n_paths": "--paths",
}
# The word alone, not as part of a file's name or of a quoted key.
_ARGUMENT = re.compile(rf"(?<![\w/\\.'-])({'|'.join(_ARGUMENTS)})(=|(?![\w/\\:']|\.\w))")


def in_flags(message: str) -> str:
    """A message of the library in the words of the command line."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return _ARGUMENT.sub(lambda found: _ARGUMENTS[found[1]] + (" " if found[2] else ""), message)


def printable(text: str) -> str:
    """`text` with its control characters escaped, so that a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def type_labels(model: "Hawkes") -> list[str]:
    """Each type's number, as event files give it, and its name if it has one."""
    if model.names is None:
        return [str(i) for i in range(model.n_types)]
    return [f"{i} ({printable(name)})" for i, name in enumerate(model.names)]


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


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
