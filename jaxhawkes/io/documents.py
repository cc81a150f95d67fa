"""Between the bytes of a JSON or TOML file and tables, arrays and numbers. Each error names a place in it."""

import json
import math
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxhawkes.errors import HawkesError, quote, warn_caller

Syntax = Literal["JSON", "TOML"]

# The TOML parser is written in Python and is far slower.
MAX_BYTES: dict[Syntax, int] = {"JSON": 64 * 2**20, "TOML": 8 * 2**20}
MAX_DEPTH = 32

# Among all code pages, a short file is often taken for the wrong one.
_ENCODINGS = ("utf-8", "utf-8-sig", *(f"utf-{n}{end}" for n in (16, 32) for end in ("", "-le", "-be")), "cp1252")
_DEEP_DOTTED_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")
"""TOML's parser is quadratic in the parts of a key."""
_TOO_DEEP = (
    f"the file nests more than {MAX_DEPTH} levels deep, which is the limit. "
    "Look for unclosed brackets, or flatten mixtures of mixtures."
)
Table: TypeAlias = dict[str, object]

NUMBER = re.compile(r"[+-]?((\d++\.?\d*+|\.\d++)(e[+-]?\d++)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)


class Pairs(tuple[tuple[str, object], ...]):
    """A JSON object as it was written. A dict would drop a repeated key in silence."""


def parse(data: bytes, suffix: str) -> tuple[object, bool]:
    """The content of a file, and whether all of it was Unicode.

    No TOML starts with a brace, so the suffix only matters to a broken file.
    """
    _check_size(data, "JSON")
    utf8, is_unicode = as_utf8(data)
    text = utf8.decode()
    if not text.strip():
        raise HawkesError("the file is empty; a model needs baseline, branching and kernel.")
    syntax: Syntax = "JSON" if suffix.lower() == ".json" or text.lstrip().startswith("{") else "TOML"
    _check_size(data, syntax)
    try:
        content = _parse_json(text) if syntax == "JSON" else _parse_toml(text)
    except RecursionError:
        raise HawkesError(_TOO_DEEP) from None
    except HawkesError as error:
        if is_unicode:
            raise
        # In East Asian code pages, half of a character can look like a backslash.
        raise HawkesError(f"{error} The file is not UTF-8, so first save it as UTF-8.") from None
    _check_depth(content)
    return content, is_unicode


def render(table: dict[str, object], syntax: Syntax) -> bytes:
    """A file that `parse` accepts, with one line for each row of a matrix."""
    _check_depth(table)
    text = _as_json(table, "") + "\n" if syntax == "JSON" else _toml_table(table, "")
    # Only a lone surrogate has no UTF-8 form, and this handler writes its escape.
    data = text.encode("utf-8", "backslashreplace")
    _check_size(data, syntax)
    return data


def as_utf8(data: bytes) -> tuple[bytes, bool]:
    """The text as UTF-8 with line feeds, and whether it was Unicode."""
    is_unicode = True
    if not data.isascii() or b"\0" in data:  # Plain ASCII is spared the import.
        import chardet

        encoding = chardet.detect(data, max_bytes=len(data), include_encodings=_ENCODINGS)["encoding"] or "utf-8"
        is_unicode = encoding.lower().startswith("utf")
        try:
            # Escapes keep apart the names that another code page spells with bytes which cp1252 lacks.
            data = data.decode(encoding, "strict" if is_unicode else "backslashreplace").lstrip("\ufeff").encode()
        except UnicodeDecodeError as error:
            raise HawkesError(
                f"it is not text, or is damaged: byte {error.start} is no {encoding.upper()}. Save it as UTF-8."
            ) from None
        if (zero := data.find(b"\0")) >= 0:
            line = data.count(b"\n", 0, zero) + 1
            raise HawkesError(f"it is not text, or is damaged: line {line} has a zero byte. Save it as UTF-8.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a"), is_unicode  # Ctrl-Z ends files from some Windows tools.


def warn_of_names(file: object, names: Sequence[str] | None) -> None:
    """For a file that is not Unicode. Keys and numbers are ASCII, so only names can have been misread."""
    if odd := [name for name in names or () if not name.isascii()]:
        warn_caller(
            f"{file} is not UTF-8. Read as cp1252, it has the name {quote(odd[0])}; if that is wrong, save the "
            "file as UTF-8."
        )


def _check_size(data: bytes, syntax: Syntax) -> None:
    if len(data) > MAX_BYTES[syntax]:
        way_out = "Build so large a model in Python." if syntax == "JSON" else "JSON takes larger models."
        raise HawkesError(
            f"the file is larger than {MAX_BYTES[syntax] // 2**20} MiB, the limit for {syntax}. {way_out}"
        )


def _check_depth(content: object, depth: int = 1) -> None:
    if isinstance(content, dict | Pairs | list):
        if depth > MAX_DEPTH:
            raise HawkesError(_TOO_DEEP)
        for item in content if isinstance(content, list) else dict(content).values():
            if type(item) is not float:  # Nearly all of a large file is floats.
                _check_depth(item, depth + 1)


def _parse_json(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=Pairs, parse_int=float)
    except json.JSONDecodeError as error:
        raise _syntax_error("JSON", error.msg.removesuffix(" at"), text, error.pos) from None


def _parse_toml(text: str) -> object:
    if _DEEP_DOTTED_KEY.search(text):
        raise HawkesError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        # Before Python 3.14 the place is only in the message.
        problem, _, place = str(error).partition(" (at ")
        position = len(text)
        if found := re.match(r"line (\d+), column (\d+)", place):
            position = sum(len(line) + 1 for line in text.split("\n")[: int(found[1]) - 1]) + int(found[2]) - 1
        raise _syntax_error("TOML", problem, text, position) from None


def _syntax_error(syntax: Syntax, problem: str, text: str, position: int) -> HawkesError:
    line, line_start = text.count("\n", 0, position) + 1, text.rfind("\n", 0, position) + 1
    before, after = text[max(0, position - 40) : position], text[position : position + 40]
    near = (before.rpartition("\n")[2] + after.partition("\n")[0]).strip()
    return HawkesError(
        f"line {line}, column {position - line_start + 1}{f', near {near!r}' if near else ''}: "
        f"not valid {syntax} ({problem:.100}). {_likely_fix(syntax, problem, before, after)}"
    )


def _likely_fix(syntax: Syntax, problem: str, before: str, after: str) -> str:
    if re.search("overwrite|twice|Duplicate", problem):
        return "This key is repeated; keep one."
    if not after.strip():
        return "The file ends too soon; look for an unclosed bracket or quote."
    if re.search(r"\d,\d", before[-2:] + after[:2]):
        return "If this is a decimal comma, write a point."
    if after.startswith("```"):
        return "Remove the lines of the Markdown code fence."
    if after[0] in "“”„‘’" or (syntax == "JSON" and after[0] == "'"):
        return 'Use plain double quotes (").'
    if after[0].isspace() and not after[0].isascii():
        return "Replace this special space with a plain one."
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments, and TOML's start with #. Notes can go under 'description'."
    if re.match(r",?\s*[\]}]", after) and (after[0] == "," or before.rstrip().endswith(",")):
        return "Remove the comma before the closing bracket."
    if re.match(r"\+?\.\d|\.", after):
        return "A number needs a digit on each side of its point, as in 0.5 or 2.0."
    if re.match(r"(?i)inf", after):
        return 'Write infinity as "inf", with the quotes.'
    return "Look for a missing comma, quote or bracket here."


def _as_json(value: object, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f'{inner}"{key}": {_as_json(item, inner)}' for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _as_json(item, inner) for item in value) + f"\n{indent}]"
    if isinstance(value, list):
        return "[" + ", ".join(_as_json(item, inner) for item in value) + "]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")  # TOML forbids a bare DEL.
    # Standard JSON has no infinity or NaN.
    return f'"{value}"' if isinstance(value, float) and not math.isfinite(value) else repr(value)


def _toml_table(table: dict[str, object], prefix: str) -> str:
    """The strings, numbers and arrays that `_as_json` writes are TOML too."""
    values, tables = "", ""
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict):
            tables += f"\n[{name}]\n" + _toml_table(value, name + ".")
        elif isinstance(value, list) and isinstance(value[0], dict):
            tables += "".join(f"\n[[{name}]]\n" + _toml_table(item, name + ".") for item in value)
        else:
            values += f"{key} = {_as_json(value, '')}\n"
    return values + tables


def table_at(content: object, place: str, keys: str = "family and its parameters") -> Table:
    """A table with its keys in lower case."""
    if not isinstance(content, dict | Pairs):
        raise HawkesError(f"{place} is {in_words(content)}; it must be a table with the keys {keys}.")
    table = {}
    for written, value in content.items() if isinstance(content, dict) else content:
        key = fold(written)
        if key in table:
            raise HawkesError(f"{place} repeats the key {in_words(key)}; keep one.")
        table[key] = value
    return table


def fold(word: str) -> str:
    """Without outer spaces, capitals or full-width letters."""
    return unicodedata.normalize("NFKC", word).strip().lower()


def array_at(content: object, place: str) -> np.ndarray:
    if not isinstance(content, list):
        return np.array(number_at(content, place))
    if not content:
        raise HawkesError(f"{place} is an empty list; it must hold numbers.")
    if all(type(item) is float for item in content):
        return np.array(content)
    rows = [array_at(item, f"{place}[{k}]") for k, item in enumerate(content)]
    for k, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise HawkesError(
                f"{place} is ragged: {place}[{k}] is {_extent(row)} but {place}[0] is {_extent(rows[0])}. "
                "Give every row the same length; look for a missing entry or a decimal comma."
            )
    return np.array(rows)


def _extent(row: np.ndarray) -> str:
    return f"a list of {' × '.join(map(str, row.shape))}" if row.ndim else "a number"


def number_at(content: object, place: str) -> float:
    if type(content) is float:
        return content
    if type(content) is int and content.bit_length() < 1024:
        return float(content)
    fix = ""
    if isinstance(content, str):
        text = content.strip().replace("−", "-").replace("∞", "inf")
        if NUMBER.fullmatch(text):
            return float(text)
        if re.search(r"\d,\d", text):
            raise HawkesError(
                f"{place} is {in_words(content)}, which is ambiguous: the comma may mark decimals, thousands "
                "or a list. Write a decimal point and no separators, as in 1234.5."
            )
        fix = " Write digits with a decimal point and no separators or units, as in 1234.5 or 1e-3."
    raise HawkesError(f"{place} is {in_words(content)}; it must be a number.{fix}")


def in_words(content: object) -> str:
    if isinstance(content, dict | Pairs | list):
        return "a list" if isinstance(content, list) else "a table"
    if isinstance(content, bool | None):
        return {None: "null", True: "true", False: "false"}[content]
    if isinstance(content, int) and content.bit_length() > 64:
        return "a huge integer"
    return quote(content) if isinstance(content, str) else str(content)
