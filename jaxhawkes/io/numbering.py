"""The numbers of types and paths, from a column of numbers or names."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.io.columns import MISSING, SPREADSHEET_ERRORS, Column
from jaxhawkes.io.numerals import whole_number

MOST_TYPES = 2**21
_MOST_SPARSE = 1000
"""Greater numbers with wide gaps between them, such as years, are names."""
MAX_PATHS = 10**8
_LEAST_CHANCE = 1e-3
_MOST_PATHS_COMPARED = 4096
_STRAY_SHARE = 0.25

Names = tuple[str, ...] | None


def number_types(column: Column, names: Names, numbered: bool, sampled: bool) -> tuple[np.ndarray, int, Names]:
    """Each event's type, the number of types and their names.

    Whole numbers are the types themselves if they are `numbered` or count from 0. Otherwise they are names.
    """
    labels, codes = _distinct(column, "type")
    whole = [label for label in labels if isinstance(label, int)]
    if names is None and column.categories is not None and not whole:
        names = tuple(dict.fromkeys(map(_normal, column.categories)))
    if names is None:
        if whole and _are_numbers(whole, numbered, sampled):
            return np.array(whole, np.int32)[codes], whole[-1] + 1, None
        if not labels:
            return codes.astype(np.int32), 1, None
        names = tuple(map(str, labels))
        _warn_of_twins(names, "type")
    if len(names) > MOST_TYPES:
        raise HawkesError(
            f"{column.label} has {len(names):,} different types, and the limit is {MOST_TYPES:,}. Choose another "
            "column, merge the rare types, or give `type=False` for one type."
        )
    places = {_normal(name): i for i, name in enumerate(names)}
    types = np.array([places.get(str(label), -1) for label in labels], np.int32)
    if whole and (types < 0).any():
        types = np.array([label if 0 <= label < len(names) else -1 for label in whole], np.int32)
    column.require((types >= 0)[codes], f"it must be one of names, or a number from 0 to {len(names) - 1}.")
    return types[codes], len(names), names


def number_paths(column: Column, numbered: bool) -> tuple[np.ndarray, Sequence[int | str]]:
    """Each event's path, and each path's label. If they are `numbered`, a skipped number is an empty path."""
    labels, codes = _distinct(column, "path")
    whole = [label for label in labels if isinstance(label, int)]
    if not (numbered and whole and whole[0] >= 0 and whole[-1] - whole[0] < MAX_PATHS):
        _warn_of_twins([label for label in labels[:_MOST_PATHS_COMPARED] if isinstance(label, str)], "path")
        return codes, labels or [0]
    # The paths before the first row are empty if chance allows; otherwise the run began at a later number.
    span = whole[-1] - whole[0] + 1
    chance_of_empty = max(1 - len(whole) / span, math.exp(-len(codes) / span / 2))
    first = 0 if whole[-1] < MAX_PATHS and chance_of_empty ** whole[0] > _LEAST_CHANCE else whole[0]
    n_paths = whole[-1] - first + 1
    if n_paths > 2 * len(whole):
        warn_caller(
            f"{column.label} skips {n_paths - len(whole):,} of the numbers from {first} to {whole[-1]}, and those "
            "are taken as empty paths. If the numbers are only labels, write them as text, such as p17."
        )
    return (np.array(whole) - first)[codes], range(first, first + n_paths)


def _are_numbers(whole: list[int], numbered: bool, sampled: bool) -> bool:
    # A sample of a large network misses most of its types. Unlike years or codes, the others reach down towards 0.
    if sampled and 0 <= 2 * whole[0] < whole[-1] < MOST_TYPES:
        return True
    dense = whole[-1] < min(2 * len(whole) + 8, MOST_TYPES)
    return whole[0] >= 0 and (dense or whole[-1] < _MOST_SPARSE) if numbered else whole[0] == 0 and dense


def _distinct(column: Column, role: str) -> tuple[list[int] | list[str], np.ndarray]:
    """The distinct labels in order, all whole numbers or all text, and each row's place among them."""
    values, rule = column.cells, f"every event needs a {role}. Fill it in, or delete that row."
    if not isinstance(values, np.ndarray):
        texts, codes = values.distinct()
        if texts.matches("^(?:0|-?[1-9][0-9]*)$").all() and (whole := texts.as_numbers(whole=True)) is not None:
            distinct, ranks = np.unique(whole, return_inverse=True)
            return distinct.tolist(), ranks.take(codes)
        cells = list(map(_normal, texts.tolist()))
        found = list(map(whole_number, cells))
        numbers = [number for number in found if number is not None]
        # Among numbers, NA is a gap. Among names it may be one of them.
        gaps = np.array([cell.lower() in MISSING or cell.upper() in SPREADSHEET_ERRORS for cell in cells], bool)
        numeric = bool(numbers) and len(numbers) + gaps.sum() == len(cells)
        column.require((~gaps if numeric else np.array(list(map(bool, cells)), bool))[codes], rule)
        if numbers and not numeric:
            _warn_of_stray_text(column, np.array([number is None for number in found])[codes], role)
        labels: list = numbers if numeric else cells
        ordered = sorted(set(labels), key=None if numeric else _natural)
        places = {label: i for i, label in enumerate(ordered)}
        return ordered, np.array([places[label] for label in labels], np.intp)[codes]
    if values.dtype.kind in "fMm":
        column.require(np.isfinite(values), rule)
    if values.dtype.kind == "f":
        column.require(
            (values == np.round(values)) & (np.abs(values) < 2**53),
            f"a {role} is a whole number or a name. Choose another column.",
        )
        values = values.astype(np.int64)
    if values.dtype.kind == "i" and len(values) and int(values.max()) - int(values.min()) < 4 * len(values):
        values = values.astype(np.int64, copy=False)
        low = values.min()
        present = np.bincount(values - low) > 0  # Quicker than sorting.
        return (np.flatnonzero(present) + low).tolist(), (np.cumsum(present) - 1)[values - low]
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct.tolist() if values.dtype.kind in "iu" else list(map(str, distinct)), codes


def _warn_of_stray_text(column: Column, is_text: np.ndarray, role: str) -> None:
    if is_text.mean() < _STRAY_SHARE:
        stray = column.refusal(np.argmax(is_text), f"so every {role} is read as a name, though most are numbers.")
        warn_caller(f"{stray} If that is a mistake, mend it.")


def _normal(name: str) -> str:
    """Unicode has two spellings of é, and they look the same."""
    return unicodedata.normalize("NFC", name.strip())


def _natural(name: str) -> tuple[list[str], str]:
    """Sorts node2 before node10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split("([0-9]+)", name)], name


def _warn_of_twins(names: Sequence[str], role: str) -> None:
    seen: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFKC", name).casefold().rstrip(".,; ")
        if (other := seen.setdefault(folded, name)) != name and len(name) > 1:
            warn_caller(f"{quote(other)} and {quote(name)} are two {role}s. If they are one, spell them alike.")
            return
