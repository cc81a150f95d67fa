"""The columns that a caller chooses, by name or by position."""

import operator
import re
from collections.abc import Sequence
from typing import SupportsIndex

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.text.columns import Table, listed
from jaxhawkes.io.text.text_layout import kind_of, words


def plain_names(table: Table) -> list[str]:
    """Names without case, spaces, punctuation or a unit in brackets."""
    return ["".join(words(re.sub(r"[(\[].*", "", name))) for name in table.header or [""] * table.width]


def example(table: Table, i: int) -> str:
    """How to choose this column."""
    return shown(table.header[i]) if table.header and table.header.count(table.header[i]) == 1 else str(i)


def only(table: Table, role: str, candidates: Sequence[int]) -> int | None:
    if len(candidates) > 1:
        none = "" if role in ("time", "start", "end") else f", or {role}=False for none"
        raise HawkesError(
            f"the columns {listed(table, candidates)} could each be the {role}. "
            f"Choose one by its name or its position from 0, as in {role}={example(table, candidates[0])}{none}."
        )
    return candidates[0] if candidates else None


def named(table: Table, role: str, given: str) -> int | None:
    header = table.header or []
    exact = [i for i, name in enumerate(header) if name == given.strip()]
    return only(table, role, exact or [i for i, name in enumerate(header) if words(name) == words(given) != []])


def of_bound(table: Table, role: str, given: object) -> int | None:
    """The column that a start or an end names. A number is a time there, and never a position."""
    return named(table, role, given) if isinstance(given, str) and kind_of(given.strip()) == "text" else None


def position(table: Table, role: str, given: object) -> int:
    if isinstance(given, str):
        if (found := named(table, role, given)) is not None:
            return found
        i = int(given) if re.fullmatch("-?[0-9]{1,9}", given) else None
    else:
        is_one = isinstance(given, SupportsIndex) and not isinstance(given, bool) and not getattr(given, "ndim", 0)
        i = operator.index(given) if is_one and isinstance(given, SupportsIndex) else None
    if i is None or not -table.width <= i < table.width:
        header = table.header
        names = f"The columns are {listed(table, range(table.width))}" if header else "The file has no header"
        raise HawkesError(
            f"there is no column for {role}={shown(given)}. {names}; give "
            f"{'a name, or ' if header else ''}a position from 0 to {table.width - 1}."
        )
    return i % table.width


def positions(table: Table, role: str, given: object, sizes: range, meaning: str) -> tuple[int, ...]:
    """Several columns, as a list or as text such as "Day+Clock" or "lon,lat"."""
    parts: Sequence[object] = given if isinstance(given, list | tuple) else [given]
    if isinstance(given, str) and named(table, role, given) is None:
        parts = re.split("[+,]", given)
    if len(parts) not in sizes or any(part is False for part in parts):
        raise HawkesError(f"{role} is {shown(given)}; it must name {meaning}.")
    return tuple(position(table, role, part) for part in parts)
