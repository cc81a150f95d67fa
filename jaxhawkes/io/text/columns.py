"""A column of a file or a table, which can say where each of its cells came from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhawkes.errors import HawkesError, shown

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "-", "?"])
"""How a missing number or date is written, in lower case."""
SPREADSHEET_ERRORS = frozenset(["#N/A", "#VALUE!", "#REF!", "#NUM!", "#DIV/0!", "#NAME?", "#NULL!"])


@dataclasses.dataclass(frozen=True)
class Column:
    values: np.ndarray
    """Numbers, dates, durations, objects that are all `str`, or dates as ASCII bytes."""
    label: str
    place: Callable[[int], str]
    """Where a row is, such as "line 12, column 'time'" or "times[11]"."""
    categories: tuple[str, ...] | None = None
    decimal: str | None = None
    """The decimal sign that the rest of the file uses, if it shows one."""
    distinct: tuple[list[str], np.ndarray] | None = None
    """What `factorized` would give, up to the order, if that is known already."""

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "O"

    def refusal(self, row: Any, rule: str) -> HawkesError:
        value = self.values[row]
        what = str(value)
        if isinstance(value, str | bytes):
            what = shown(text) if (text := as_text(value).strip()) else "empty"
        return HawkesError(f"{self.place(int(row))} is {what}; {rule}")

    def require(self, good: np.ndarray, rule: str) -> None:
        if not good.all():
            raise self.refusal(np.argmin(good), rule)


def factorized(cells: list[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct cells in the order of their first rows, and each row's place among them."""
    places = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))


def factorized_bytes(cells: np.ndarray) -> tuple[list[bytes], np.ndarray]:
    """`factorized` for an array of type `S` whose width is a multiple of 8, in any order."""
    words = cells.view(np.uint64).reshape(len(cells), cells.itemsize // 8).T
    slots = np.zeros(len(cells), np.uint64)
    for word in words:
        slots = (slots ^ word) * 0x9E3779B97F4A7C15
    slots = (slots >> 48).view(np.int64)
    # Each slot of a hash table keeps one of its rows. Those that differ from it are sorted out afterwards.
    holders = np.full(2**16, -1)
    holders[slots] = np.arange(len(cells))
    used = np.flatnonzero(holders >= 0)
    kept = holders[used]
    holders[used] = np.arange(len(used))
    distinct, codes = cells[kept].tolist(), holders.take(slots)
    displaced = np.flatnonzero(np.any([word != word[kept].take(codes) for word in words], axis=0))
    others, places = factorized(cells[displaced].tolist())
    codes[displaced] = len(distinct) + places
    return distinct + others, codes


def as_column(given: Any, name: str) -> Column:
    """A list, or an array or column of NumPy, JAX, pandas or polars. Neither of the last two is imported."""
    dtype = getattr(given, "dtype", None)
    categories = getattr(dtype, "categories", None)
    if getattr(dtype, "tz", None) is not None:
        given = given.to_numpy(dtype=f"datetime64[{given.dtype.unit}]")  # In UTC.
    try:
        values = np.asarray(given)
        if values.dtype.kind in "US" and isinstance(given, list | tuple):
            values = np.array(given, object)  # NumPy has turned any NaN among the text into "nan".
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or values.dtype.kind in "cV":
        raise HawkesError(
            f"{name} is {shown(given)}; it must be one column with an entry for each event, such as "
            "frame['name'] or array[:, 0]."
        )
    if np.ma.is_masked(given):
        raise HawkesError(f"{name}[{np.argmax(given.mask)}] is masked; fill it in, or leave that event out.")
    if values.dtype.kind in "OUST":
        values = _from_objects(values.tolist())
    listed = None if categories is None else tuple(map(as_text, categories))
    return Column(values, name, lambda row: f"{name}[{row}]", listed)


def _from_objects(cells: list[Any]) -> np.ndarray:
    kinds = set(map(type, cells))
    if kinds and all(hasattr(kind, "total_seconds") for kind in kinds):
        return np.array([cell.total_seconds() * 1e6 for cell in cells]).round().astype("timedelta64[us]")
    return np.array(cells if kinds <= {str} else list(map(as_text, cells)), object)


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace")
    return "" if str(cell).lower() in MISSING else str(cell)
