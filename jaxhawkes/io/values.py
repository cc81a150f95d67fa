"""Tables, arrays and numbers from a parsed document. Each error names a place in the file."""

import re
import unicodedata
from typing import TypeAlias

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.documents import Pairs

Table: TypeAlias = dict[str, object]

NUMBER = re.compile(r"[+-]?((\d++\.?\d*+|\.\d++)(e[+-]?\d++)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)


def table_at(content: object, place: str, keys: str = "family and its parameters") -> Table:
    """A table with its keys in lower case."""
    if not isinstance(content, dict | Pairs):
        raise HawkesError(f"{place} is {described(content)}; it must be a table with the keys {keys}.")
    table = {}
    for written, value in content.items() if isinstance(content, dict) else content:
        key = folded(written)
        if key in table:
            raise HawkesError(f"{place} repeats the key {described(key)}; keep one.")
        table[key] = value
    return table


def folded(word: str) -> str:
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
                f"{place} is {described(content)}, which is ambiguous: the comma may mark decimals, thousands "
                "or a list. Write a decimal point and no separators, as in 1234.5."
            )
        fix = " Write digits with a decimal point and no separators or units, as in 1234.5 or 1e-3."
    raise HawkesError(f"{place} is {described(content)}; it must be a number.{fix}")


def described(content: object) -> str:
    if isinstance(content, dict | Pairs | list):
        return "a list" if isinstance(content, list) else "a table"
    if isinstance(content, bool | None):
        return {None: "null", True: "true", False: "false"}[content]
    if isinstance(content, int) and content.bit_length() > 64:
        return "a huge integer"
    return shown(content) if isinstance(content, str) else str(content)
