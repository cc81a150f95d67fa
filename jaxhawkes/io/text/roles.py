"""Which column of a table is the time, the type, the mark and the path."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.text.delimited import TextTable
from jaxhawkes.io.text.numerals import is_number, whole_number
from jaxhawkes.io.text.text_layout import TIME_WORDS, kind_of, words

# A name in an earlier group wins over one in a later group.
_NAMES = {
    "type": ["type types", "eventtype typeid kind category label dim dimension node component side"],
    "mark": ["mark marks", "magnitude mag"],
    "path": ["path pathid realization realisation sequenceid seqid"],
}
_CALENDAR = ["year", "month", "day", "hour", "minute", "second"]
_DATES = ("date", "date and time")
_MOST_LISTED = 12


class Roles(NamedTuple):
    """Positions of columns."""

    time: tuple[int, ...]
    """More than one where the date and the time of day are apart."""
    type: int | None
    mark: int | None
    path: int | None


def is_ours(table: TextTable) -> bool:
    """Whether the header has the columns that `jaxhawkes sample` and `Events.to_dict` write."""
    return {"path", "time", "type"} <= set(_plain_names(table))


def find_roles(table: TextTable, time: Any, **others: Any) -> Roles:
    """Each argument is a name, a position, None to find the column, or (but for the time) False for none."""
    chosen = {
        role: None if given is False else _position(table, role, given)
        for role, given in others.items()
        if given is not None
    }
    times = () if time is None else _time_positions(table, time)
    taken = [*times, *(i for i in chosen.values() if i is not None)]
    if len(set(taken)) < len(taken):
        raise HawkesError(f"{table.label(max(taken, key=taken.count))} is given twice; each role needs its own.")
    kinds = {i: _kind(table.sample[i]) for i in range(table.width) if i not in taken}
    for role in [role for role in _NAMES if role not in chosen]:
        if (found := _by_name(table, role, kinds)) is not None:
            chosen[role] = found
            del kinds[found]
    times = _with_its_date(table, times or _find_time(table, kinds), kinds, found=not times)
    if "type" not in chosen:
        chosen["type"] = _type_by_content(table, {i: kind for i, kind in kinds.items() if i not in times})
    return Roles(times, chosen["type"], chosen.get("mark"), chosen.get("path"))


def _plain_names(table: TextTable) -> list[str]:
    """Names without case, spaces, punctuation or a unit in brackets."""
    return ["".join(words(re.sub(r"[(\[].*", "", name))) for name in table.header or [""] * table.width]


def _kind(cells: list[str]) -> str:
    kinds = Counter(map(kind_of, cells[:100]))
    del kinds["empty"]
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _listed(table: TextTable, columns: Sequence[int]) -> str:
    names = [table.label(i).removeprefix("column ") for i in columns[:_MOST_LISTED]]
    if len(columns) > _MOST_LISTED:
        names.append(f"{len(columns) - _MOST_LISTED} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _only(table: TextTable, role: str, candidates: list[int]) -> int | None:
    if len(candidates) > 1:
        i = candidates[0]
        example = shown(table.header[i]) if table.header and table.header.count(table.header[i]) == 1 else i
        none = "" if role == "time" else f", or {role}=False for none"
        raise HawkesError(
            f"the columns {_listed(table, candidates)} could each be the {role}. "
            f"Choose one by its name or its position from 0, as in {role}={example}{none}."
        )
    return candidates[0] if candidates else None


def _position(table: TextTable, role: str, given: Any) -> int:
    header = table.header or []
    if isinstance(given, str):
        exact = [i for i, name in enumerate(header) if name == given.strip()]
        alike = [i for i, name in enumerate(header) if words(name) == words(given) != []]
        if (found := _only(table, role, exact or alike)) is not None:
            return found
        position = int(given) if re.fullmatch("-?[0-9]{1,9}", given) else None
    else:
        position = operator.index(given) if hasattr(given, "__index__") and given is not True else None
    if position is None or not -table.width <= position < table.width:
        names = f"The columns are {_listed(table, range(table.width))}" if header else "The file has no header"
        raise HawkesError(
            f"there is no column for {role}={shown(given)}. {names}; give "
            f"{'a name, or ' if header else ''}a position from 0 to {table.width - 1}."
        )
    return position % table.width


def _time_positions(table: TextTable, given: Any) -> tuple[int, ...]:
    if isinstance(given, str) and given not in (table.header or ()):
        given = given.split("+")
    parts = given if isinstance(given, list | tuple) and given else [given]
    if len(parts) > len(_CALENDAR) or any(part is False for part in parts):
        raise HawkesError(f"time is {shown(given)}; it must name one column, or the parts of a date in order.")
    return tuple(_position(table, "time", part) for part in parts)


def _by_name(table: TextTable, role: str, kinds: dict[int, str]) -> int | None:
    names = _plain_names(table)
    # A "path" of text is more often that of a file or a web page.
    fitting = [i for i, kind in kinds.items() if role == "type" or kind != "text"]
    for group in _NAMES[role]:
        if (found := _only(table, role, [i for i in fitting if names[i] in group.split()])) is not None:
            return found
    return None


def _find_time(table: TextTable, kinds: dict[int, str]) -> tuple[int, ...]:
    names = _plain_names(table)
    readable = [i for i, kind in kinds.items() if kind in ("number", *_DATES)]
    hinted = [i for i in kinds if table.header and TIME_WORDS.intersection(words(table.header[i]))]
    named = [i for i in readable if names[i] in TIME_WORDS]
    likely = [i for i in readable if i in hinted or kinds[i] in _DATES]
    if (found := _only(table, "time", named or likely)) is not None:
        return (found,)
    if set(_CALENDAR[:3]) <= set(names):
        parts = _CALENDAR[: next((k for k in (6, 5) if set(_CALENDAR[:k]) <= set(names)), 3)]
        return tuple(map(names.index, parts))
    clocks = [i for i, kind in kinds.items() if kind == "time of day"]
    # A column that is named as the time and cannot be read is reported, and not passed over.
    unreadable = [i for i in hinted if names[i] in TIME_WORDS] or hinted
    numeric = [i for i in readable if not _are_codes(table.sample[i])]
    numeric = numeric or [i for i in readable if _ascends(table.sample[i])]
    if (found := _only(table, "time", clocks or unreadable or numeric)) is not None:
        return (found,)
    if readable:
        raise HawkesError(
            f"{table.label(readable[0])} looks like types, and no other could be the time. "
            f"If it is the time, give time={readable[0]}."
        )
    raise HawkesError(
        f"no column holds numbers or dates that could be the time; it has {_listed(table, range(table.width))}. "
        "Dates can be written as 2015-01-31 13:45:00."
    )


def _with_its_date(
    table: TextTable, times: tuple[int, ...], kinds: dict[int, str], found: bool
) -> tuple[int, ...]:
    """Joins a time of day to its date: alone, it would fold all days into one."""
    names, kind = _plain_names(table), _kind(table.sample[times[0]])
    if len(times) == 1 and kind == "time of day":
        days = [i for i in kinds if kinds[i] == "date" or names[i] == "date"]
        if set(_CALENDAR[:3]) <= set(names) and not days:
            return (*map(names.index, _CALENDAR[:3]), *times)
        if len(days) > 1:
            raise HawkesError(
                f"the columns {_listed(table, days)} could each be the date. "
                f"Join one to the time of day, as in time='{days[0]}+{times[0]}'."
            )
        return (*days, *times)
    if found and (len(times) == 3 or kind == "date" or (kind == "number" and names[times[0]] == "date")):
        clock = _only(table, "time", [i for i in kinds if kinds[i] == "time of day"])
        return times if clock is None else (*times, clock)
    return times


def _are_codes(cells: list[str]) -> bool:
    """Whether numbers look like those of types, paths or rows: small, whole, and repeated or consecutive."""
    numbers = [whole_number(cell) for cell in cells if is_number(cell)]
    values = [number for number in numbers if number is not None and abs(number) <= 1000]
    if len(values) < len(numbers):
        return False
    distinct = set(values)
    dense = bool(values) and min(distinct) in (0, 1) and max(distinct) - min(distinct) < len(distinct)
    return dense or len(distinct) == 1 or (2 * len(distinct) <= len(values) and values != sorted(values))


def _ascends(codes: list[str]) -> bool:
    values = [whole_number(cell) or 0 for cell in codes]
    return values == sorted(values)


def _type_by_content(table: TextTable, kinds: dict[int, str]) -> int | None:
    """Under a header, only text that is alone beside the time; without one, any column of text or codes."""
    kinds = {i: kind for i, kind in kinds.items() if kind != "empty"}
    if table.header:
        i = next(iter(kinds), None)
        cells = [] if i is None else table.sample[i]
        return i if list(kinds.values()) == ["text"] and len(set(cells)) <= max(10, len(cells) // 2) else None
    counter = [str(k) for k in range(len(table.sample[0]) + 1)]
    labels = [
        i for i, kind in kinds.items() if kind == "text" or (kind == "number" and _are_codes(table.sample[i]))
    ]
    labels = [i for i in labels if len(counter) < 6 or table.sample[i] not in (counter[:-1], counter[1:])]
    whole = [i for i in kinds if table.width == 2 and all(cell.isdigit() for cell in table.sample[i])]
    return _only(table, "type", labels or [i for i in whole if len(set(table.sample[i])) < len(table.sample[i])])
