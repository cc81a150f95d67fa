"""Which column of a table is the time, the type, the mark and so on: as the caller chooses, or as is found."""

import operator
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import SupportsIndex

from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.io.columns import Table, label_of, labels_of
from jaxhawkes.io.documents import NUMBER
from jaxhawkes.io.layout import TIME_WORDS, kind_of, words
from jaxhawkes.io.numerals import is_number, whole_number
from jaxhawkes.io.places import LATITUDE, LONGITUDE
from jaxhawkes.io.times import find_clock, find_day, is_midnight

Roles = dict[str, tuple[int, ...]]
"""The positions of each role's columns. A role that has none is left out."""

ROLES = ("time", "type", "mark", "path", "count", "place", "start", "end")
# A name in an earlier group wins over one in a later group.
NAMES = {
    "type": ["type types", "eventtype typeevent typeid kind category label dim dimension node component side"],
    "mark": ["mark marks", "magnitude mag"],
    "path": ["path pathid realization realisation sequenceid seqid seqidx sequenceidx pathidx"],
}
COUNT_WORDS = frozenset(["count", "counts", "cases"])
OF_THE_CLOCK = frozenset(["ampm", "meridiem", "tz", "timezone", "utcoffset"])
_LONGEST_LABEL = 200
"""Longer text is a note, and is not taken for a type unasked."""
DATES = ("date", "date and time")
_SEVERAL = {
    "time": (range(1, 8), "one column, or the parts of a date in order"),
    "place": (range(2, 3), "two columns, as in `place='longitude,latitude'`"),
    "count": (range(1, 4097), "one column, or one for each type"),
}


def is_ours(table: Table) -> bool:
    """Whether the header has the columns that `jaxhawkes sample` and `Events.to_dict` write."""
    return {"path", "time", "type"} <= set(plain_names(table))


def find_roles(table: Table, given: Mapping[str, object]) -> Roles:
    """Each role is given as names or positions, None to look for it, True to require it, or False for none."""
    chosen = _choices(table, given)
    taken = [i for columns in chosen.values() for i in columns]
    if len(set(taken)) < len(taken):
        twice = label_of(table, max(taken, key=taken.count))
        raise HawkesError(f"column {twice} is given twice; each role needs its own.")
    kinds = {i: kind_of_column(table.sample[i]) for i in range(table.width)}
    free, names = {i: kind for i, kind in kinds.items() if i not in taken}, plain_names(table)
    for role in [role for role in NAMES if role not in chosen]:
        if (found := _by_name(table, role, free)) is not None:
            chosen[role] = (found,)
            del free[found]
        elif given[role] is True:
            spare = [i for i, kind in free.items() if kind == "number" and names[i] not in TIME_WORDS]
            how = f", as in `{role}={example(table, spare[-1])}`" if spare else ""
            raise HawkesError(
                f"no column is named as the {role}; it has {labels_of(table, range(table.width))}. If there are "
                f"{role}s, name their column{how}."
            )
    if given["place"] is True or ("place" not in chosen and is_ours(table)):
        chosen["place"] = _find_places(table, free, required=given["place"] is True)
    # What is named as a mark is never the time, even where no marks are asked for.
    marks = " ".join(NAMES["mark"]).split()
    free = {i: kind for i, kind in free.items() if i not in chosen.get("place", ())}
    others = {i: kind for i, kind in free.items() if kind == "text" or names[i] not in marks}
    times = chosen.get("time") or _find_time(table, others)
    chosen["time"] = _whole_time(table, times, others, found="time" not in chosen)
    if "type" not in chosen and len(chosen.get("count", ())) < 2:
        # Under a header, marks and places count as if they were unused, so asking for them changes no type.
        aside = [i for role in ("time", "path", "start", "end") for i in chosen.get(role, ())]
        rest = {i: kind for i, kind in (kinds if table.header else free).items() if i not in aside}
        found = _type_by_content(table, rest)
        chosen["type"] = () if found is None or found not in free else (found,)
    return {role: chosen[role] for role in ROLES if chosen.get(role)}


def _choices(table: Table, given: Mapping[str, object]) -> Roles:
    chosen: Roles = {}
    for role, choice in given.items():
        if role in ("start", "end"):
            if (found := _column_of_bound(table, role, choice)) is not None:
                chosen[role] = (found,)
        elif choice is False and role != "time":
            chosen[role] = ()
        elif choice is None or (choice is True and role in ("mark", "place")):
            continue
        elif role in _SEVERAL:
            chosen[role] = _positions(table, role, choice, *_SEVERAL[role])
        else:
            chosen[role] = (_position(table, role, choice),)
    if len(chosen.get("count", ())) > 1:
        if chosen.get("type"):
            raise HawkesError("count names a column for each type, so leave out type.")
        chosen["type"] = ()
    return chosen


def kind_of_column(cells: list[str]) -> str:
    kinds = Counter(map(kind_of, cells[:100]))
    del kinds["empty"]
    kind = kinds.most_common(1)[0][0] if kinds else "empty"
    if kind in DATES:
        return "date" if is_midnight(cells) else "date and time"
    return "text" if kind == "month" else kind  # 2010-11 may be a season, or any other label.


def _by_name(table: Table, role: str, kinds: dict[int, str]) -> int | None:
    names = plain_names(table)

    def fits(i: int) -> bool:
        # A "path" with slashes is that of a file or a web page.
        slashed = names[i] == "path" and any("/" in cell or "\\" in cell for cell in table.sample[i])
        return kinds[i] != "text" or role == "type" or (role == "path" and not slashed)

    for group in NAMES[role]:
        if named := [i for i in kinds if names[i] in group.split() and fits(i)]:
            return _only_one(table, role, named)
    return None


def _find_time(table: Table, kinds: dict[int, str]) -> tuple[int, ...]:
    names, header = plain_names(table), table.header or [""] * table.width
    readable = [i for i, kind in kinds.items() if kind in ("number", *DATES)]
    hinted = [i for i in kinds if TIME_WORDS.intersection(words(header[i]))]
    named = [i for i in readable if names[i] in TIME_WORDS]
    likely = [i for i in readable if i in hinted or kinds[i] in DATES]
    days = [i for i in named if names[i] == "date" and (kinds[i] == "date" or _have_digits(table.sample[i], 8))]
    hours = [i for i in named if names[i] == "time" and _have_digits(table.sample[i], 6)]
    if len(named) == 2 and days and hours:
        return days[0], hours[0]
    if (found := _only_one(table, "time", named or likely)) is not None:
        return (found,)
    if day := find_day(names, table.sample, kinds):
        return day
    clocks = [i for i, kind in kinds.items() if kind == "time of day"]
    # A column that is named as the time and cannot be read is reported, and not passed over.
    unreadable = [i for i in hinted if names[i] in TIME_WORDS] or hinted
    readable = [i for i in readable if not COUNT_WORDS.intersection(words(header[i]))]
    numeric = [i for i in readable if not are_codes(table.sample[i])]
    if _is_index(table) and 0 in numeric:
        # The row numbers of a filtered frame have gaps, like times.
        numeric = [i for i in readable if i and ascends(table.sample[i])] or readable
    if not any(ascends(table.sample[i]) for i in numeric):
        numeric = [i for i in kinds if set(map(kind_of, table.sample[i][:100])) == {"month"}] or numeric
    if len(numeric) > 1 and not (clocks or unreadable) and _has_a_path_on_each_line(table):
        raise HawkesError(
            "each line seems to hold the times of one path or type. Give each event a row, with the columns path "
            "and time; or read the lines, and give as_events([[times] for times in lines]) for paths, or "
            "as_events(lines) for types. If a line is one event, give its column as `time`."
        )
    numeric = numeric or [i for i in readable if ascends(table.sample[i])]
    if (found := _only_one(table, "time", clocks or unreadable or numeric)) is not None:
        return (found,)
    if readable:
        raise HawkesError(
            f"column {label_of(table, readable[0])} looks like types, and no other could be the time. "
            f"If it is the time, give `time={readable[0]}`."
        )
    raise HawkesError(
        f"no column holds numbers or dates that could be the time; it has {labels_of(table, range(table.width))}. "
        "Dates can be written as 2015-01-31 13:45:00."
    )


def _is_index(table: Table) -> bool:
    """Whether the first column is as pandas and R write the numbers of rows."""
    if not (table.header and table.header[0] in ("", "Unnamed: 0", "index")):
        return False
    return all(cell.isdigit() and len(cell) < 9 for cell in table.sample[0])


def _has_a_path_on_each_line(table: Table) -> bool:
    lines = [list(filter(None, cells)) for cells in zip(*table.sample, strict=True)]
    return table.header is None and table.width > 2 and all(all(map(is_number, x)) and ascends(x) for x in lines)


def _whole_time(table: Table, times: tuple[int, ...], kinds: dict[int, str], found: bool) -> tuple[int, ...]:
    """A time of day gets its date, or all days would fold into one. A date that was `found` gets its clock."""
    names, kind = plain_names(table), kind_of_column(table.sample[times[0]])
    kinds = {i: kind for i, kind in kinds.items() if i not in times}
    if len(times) == 1 and kind == "time of day":
        days = [i for i in kinds if kinds[i] == "date" or names[i] == "date"]
        if len(days) > 1:
            raise HawkesError(
                f"the columns {labels_of(table, days)} could each be the date. "
                f"Join one to the time of day, as in `time='{days[0]}+{times[0]}'`."
            )
        return (*(days or find_day(names, table.sample, kinds)), *times)
    compact = _have_digits(table.sample[times[0]], 8)
    if found and (len(times) == 3 or kind == "date" or (compact and "date" in names[times[0]])):
        clock = _only_one(table, "time", [i for i in kinds if kinds[i] == "time of day"])
        if clock is not None:
            return (*times, clock)
        numeric = [i for i in kinds if kinds[i] == "number"]
        return (*times, *find_clock(names, table.sample, numeric, times))
    return times


def _have_digits(cells: list[str], n: int) -> bool:
    """As in the date 20150131, or the time of day 134500."""
    return all(len(cell) == n and cell.isdigit() for cell in cells[:100])


def are_codes(cells: list[str]) -> bool:
    """Whether numbers look like those of types, paths or rows: small, whole, and repeated or consecutive."""
    numbers = [whole_number(cell) for cell in cells if is_number(cell)]
    values = [number for number in numbers if number is not None and abs(number) <= 1000]
    if len(values) < len(numbers):
        return False
    distinct = set(values)
    dense = bool(values) and min(distinct) in (0, 1) and max(distinct) - min(distinct) < len(distinct)
    return dense or len(distinct) == 1 or (2 * len(distinct) <= len(values) and values != sorted(values))


def ascends(cells: list[str]) -> bool:
    values = [float(cell) for cell in (cell.replace(",", ".") for cell in cells) if NUMBER.fullmatch(cell)]
    return values == sorted(values)


def are_row_numbers(cells: list[str]) -> bool:
    counter = [str(k) for k in range(len(cells) + 1)]
    return len(cells) >= 5 and cells in (counter[:-1], counter[1:])


def _type_by_content(table: Table, kinds: dict[int, str]) -> int | None:
    """Under a header, text that is alone beside the time and perhaps a mark; without one, any text or codes."""
    kinds = {i: kind for i, kind in kinds.items() if kind != "empty"}
    if table.header:
        i = next((i for i, kind in kinds.items() if kind == "text"), None)
        if i is None or sorted(kinds.values()) not in (["text"], ["number", "text"]):
            return None
        cells, of_the_time = table.sample[i], plain_names(table)[i] in TIME_WORDS | OF_THE_CLOCK
        are_labels = len(set(cells)) <= max(10, len(cells) // 2) and max(map(len, cells)) <= _LONGEST_LABEL
        return i if are_labels and not of_the_time else None
    labels = [
        i for i, kind in kinds.items() if kind == "text" or (kind == "number" and are_codes(table.sample[i]))
    ]
    labels = [i for i in labels if not are_row_numbers(table.sample[i])]
    whole = [i for i in kinds if table.width == 2 and all(cell.isdigit() for cell in table.sample[i])]
    return _only_one(
        table, "type", labels or [i for i in whole if len(set(table.sample[i])) < len(table.sample[i])]
    )


def _find_places(table: Table, free: Collection[int], required: bool) -> tuple[int, ...]:
    names = plain_names(table)
    for pair in ((LONGITUDE, LATITUDE), (frozenset("x"), frozenset("y"))):
        first, second = ([i for i in free if names[i] in known] for known in pair)
        if len(first) == len(second) == 1:
            return first[0], second[0]
    if required:
        raise HawkesError(
            f"no two columns are named longitude and latitude, or x and y; it has "
            f"{labels_of(table, range(table.width))}. Choose two, as in `place='east,north'`."
        )
    return ()


def plain_names(table: Table) -> list[str]:
    """Names without case, spaces, punctuation or a unit in brackets."""
    return ["".join(words(re.sub(r"[(\[].*", "", name))) for name in table.header or [""] * table.width]


def example(table: Table, i: int) -> str:
    """How to choose this column."""
    return quote(table.header[i]) if table.header and table.header.count(table.header[i]) == 1 else str(i)


def _only_one(table: Table, role: str, candidates: Sequence[int]) -> int | None:
    if len(candidates) > 1:
        none = "" if role in ("time", "start", "end") else f", or `{role}=False` for none"
        raise HawkesError(
            f"the columns {labels_of(table, candidates)} could each be the {role}. "
            f"Choose one by its name or its position from 0, as in `{role}={example(table, candidates[0])}`{none}."
        )
    return candidates[0] if candidates else None


def _column_named(table: Table, role: str, given: str) -> int | None:
    header = table.header or []
    exact = [i for i, name in enumerate(header) if name == given.strip()]
    return _only_one(
        table, role, exact or [i for i, name in enumerate(header) if words(name) == words(given) != []]
    )


def _column_of_bound(table: Table, role: str, given: object) -> int | None:
    """The column that a start or an end names. A number is a time there, and never a position."""
    is_name = isinstance(given, str) and kind_of(given.strip()) == "text"
    return _column_named(table, role, str(given)) if is_name else None


def _position(table: Table, role: str, given: object) -> int:
    if isinstance(given, str):
        if (found := _column_named(table, role, given)) is not None:
            return found
        i = int(given) if re.fullmatch("-?[0-9]{1,9}", given) else None
    else:
        is_one = isinstance(given, SupportsIndex) and not isinstance(given, bool) and not getattr(given, "ndim", 0)
        i = operator.index(given) if is_one and isinstance(given, SupportsIndex) else None
    if i is None or not -table.width <= i < table.width:
        header = table.header
        names = f"The columns are {labels_of(table, range(table.width))}" if header else "The file has no header"
        raise HawkesError(
            f"there is no column for `{role}={quote(given)}`. {names}; give "
            f"{'a name, or ' if header else ''}a position from 0 to {table.width - 1}."
        )
    return i % table.width


def _positions(table: Table, role: str, given: object, sizes: range, meaning: str) -> tuple[int, ...]:
    """Several columns, as a list or as text such as "Day+Clock" or "lon,lat"."""
    parts: Sequence[object] = given if isinstance(given, list | tuple) else [given]
    if isinstance(given, str) and _column_named(table, role, given) is None:
        parts = re.split("[+,]", given)
    if len(parts) not in sizes or any(part is False for part in parts):
        raise HawkesError(f"{role} is {quote(given)}; it must name {meaning}.")
    return tuple(_position(table, role, part) for part in parts)
