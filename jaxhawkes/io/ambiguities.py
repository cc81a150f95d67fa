"""Readings that may be wrong. They stand, and the caller is told how to settle them."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxhawkes.clock import instants
from jaxhawkes.clock.instants import Instants, Times
from jaxhawkes.errors import HawkesError
from jaxhawkes.io import roles
from jaxhawkes.io.columns import Table, label_of, labels_of
from jaxhawkes.io.counts import are_even
from jaxhawkes.io.layout import TIME_WORDS, words
from jaxhawkes.io.numerals import whole_number
from jaxhawkes.io.roles import example, plain_names
from jaxhawkes.io.times import PARTS

_PATH_WORDS = {"sequence", "seq", "run", "trial", "cascade", "episode", "replicate", "replication"}
_LIKE_COUNTS = {"n", "events", "nevents", "numevents", "number", "freq", "frequency", "total"}
_LIKE_COUNTS |= {"incidents", "deaths"}
_DAY_WORDS = {*PARTS["day"][0].split(), "date", "doy", "dayofyear", "week", "month", "year"}
_CLOCK_WORDS = {name for part in ("hour", "minute", "second") for name in PARTS[part][0].split()}
_FRACTIONS = {*PARTS["millisecond"][0].split(), "microsecond", "microseconds", "micros", "usec"}
_FRACTIONS |= {"nanosecond", "nanoseconds", "nanos", "nsec"}
_MOST_LABELS = 50


class Ambiguities:
    def __init__(self, table: Table, found: roles.Roles, given: Mapping[str, object], times: Times) -> None:
        self._table, self._found, self._given, self._times = table, found, given, times
        self._names = plain_names(table)
        taken = {i for columns in found.values() for i in columns}
        self._unused = {i: roles.kind_of_column(table.sample[i]) for i in range(table.width) if i not in taken}
        self._guessed_type = [
            i for i in found.get("type", ()) if given["type"] is None and not self._is_named("type", i)
        ]
        self._first = instants.part(times, slice(1000))

    def messages(self) -> Iterator[str]:
        if self._given["time"] is None and (lost := self._parts_of_the_time()):
            yield (
                f"The time is read from {labels_of(self._table, self._found['time'])} alone, but "
                f"{labels_of(self._table, lost)} may hold a part of it, or all. Choose the columns, as in "
                f"`time='date+clock'`, or join them to ISO dates, or keep it with "
                f"`time={self._as_chosen('time')}`."
            )
        counts = self._counts() if self._given["count"] is None else None
        if counts is not None:
            yield f"Each row is read as one event, but {self._about_counts(counts)}"
        paths = self._paths() if self._given["path"] is None and "path" not in self._found else []
        if paths:
            yield (
                f"All events are read as one path, but column {label_of(self._table, paths[0])} may tell paths "
                f"apart. Give `path={example(self._table, paths[0])}`, or `path=False`."
            )
        if self._given["type"] is None and counts is None and not paths:
            yield from self._about_types()

    def _is_named(self, role: str, i: int) -> bool:
        return self._names[i] in " ".join(roles.NAMES[role]).split()

    def _as_chosen(self, role: str) -> str:
        columns = [example(self._table, i) for i in self._found[role]]
        return columns[0] if len(columns) == 1 else f"[{', '.join(columns)}]"

    def _labels(self, i: int) -> set[str]:
        return {*self._table.sample[i], *self._table.last[i]} - {""}

    def _parts_of_the_time(self) -> list[int]:
        times, names = self._first, self._names
        varying = {i: kind for i, kind in self._unused.items() if len(self._labels(i)) > 1}
        if not len(instants.keys_of(times)[0]):
            return []
        if isinstance(times, np.ndarray):
            if instants.unix_scale(times):
                return [i for i in varying if names[i] in _FRACTIONS and times.dtype.kind == "i"]
            if (np.diff(times) >= 0).all():
                return []
            suspects = _DAY_WORDS | _CLOCK_WORDS
            return [i for i, kind in varying.items() if kind == "date" or names[i] in suspects]
        suspects = set() if times.nanoseconds.any() else set(_FRACTIONS)
        if times.zone is None:
            suspects |= roles.OF_THE_CLOCK
        if not times.dated:
            suspects |= _DAY_WORDS
        elif not (times.seconds % 86_400).any():
            suspects |= _CLOCK_WORDS | TIME_WORDS | {"clock", "timeofday", "hhmm", "hhmmss"}
        elif not (times.seconds % 60).any():
            suspects |= set(PARTS["second"][0].split())
        return [i for i in varying if names[i] in suspects]

    def _paths(self) -> list[int]:
        columns = [*self._guessed_type, *self._unused]
        stems = [re.sub("(id|idx|index|no|num|number)$", "", name) for name in self._names]
        return [i for i in columns if stems[i] in _PATH_WORDS and len(self._labels(i)) > 1]

    def _counts(self) -> int | None:
        """A column that may say how many events each row stands for."""
        table, first, header = self._table, self._first, self._table.header or [""] * self._table.width
        numeric = [i for i, kind in self._unused.items() if kind == "number" and not self._is_named("mark", i)]
        numeric += [i for i in self._guessed_type if roles.kind_of_column(table.sample[i]) == "number"]
        numeric = [i for i in numeric if self._labels(i) != {"1"} and not roles.are_row_numbers(table.sample[i])]
        if not numeric:
            return None
        steps, repeats = np.unique(instants.as_origins(first), return_counts=True)
        even = are_even(np.diff(steps).astype(np.float64))
        for i in numeric:
            if roles.COUNT_WORDS.intersection(words(header[i])):
                if even and 0 in map(whole_number, self._labels(i)):  # As one event, a row of 0 is surely wrong.
                    raise HawkesError(self._about_counts(i))
                return i
        daily = isinstance(first, Instants) and first.dated and not (first.seconds % 86_400).any()
        full = len(steps) >= (3 if daily else 10) and len(set(repeats[:-1])) == 1
        for i in numeric if even else ():
            whole = all(cell.removesuffix(".0").isdigit() for cell in self._labels(i))
            if self._names[i] in _LIKE_COUNTS or (full and whole and len(self._labels(i)) > 1):
                return i
        return None

    def _about_counts(self, i: int) -> str:
        return (
            f"column {label_of(self._table, i)} looks like a count of events. Give "
            f"`count={example(self._table, i)}` if it is one, or `count=False` if each row is one event."
        )

    def _about_types(self) -> Iterator[str]:
        table = self._table
        others = [i for i, kind in self._unused.items() if kind != "empty" and not self._is_named("mark", i)]
        if table.header and self._guessed_type and others and len(self._labels(self._guessed_type[0])) > 1:
            yield (
                f"Column {label_of(table, self._guessed_type[0])} is read as the type, since no other holds text. "
                f"Give `type={self._as_chosen('type')}` to keep it so, or `type=False` for one type."
            )
        if "type" in self._found or len(self._found.get("count", ())) > 1:
            return
        candidates = [i for i in others if self._may_hold_types(i, lone=len(others) == 1)]
        if candidates:
            yield (
                f"All events are read as one type, but {labels_of(table, candidates)} may hold types. "
                f"Give `type={example(table, candidates[0])}`, or `type=False` for one type."
            )

    def _may_hold_types(self, i: int, lone: bool) -> bool:
        """Labels repeat. Beside other columns they must be few, but a `lone` one may name a network's nodes."""
        cells, kind = self._table.sample[i], self._unused[i]
        fits = kind == "text" or (lone and kind == "number" and roles.are_codes(cells))
        few = len(self._labels(i)) <= _MOST_LABELS or (lone and kind == "text")
        repeats = len(self._labels(i)) > 1 and len(set(cells) - {""}) < len(cells)
        return fits and few and repeats and self._names[i] not in TIME_WORDS | roles.OF_THE_CLOCK
