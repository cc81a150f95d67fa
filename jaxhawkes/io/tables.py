"""What a file or a frame holds, before a window is chosen."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, TypeGuard

import numpy as np

from jaxhawkes.clock import instants
from jaxhawkes.core.atomic import as_path
from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.io.rows import Rows, carrying, counting, rows_from
from jaxhawkes.io.text import date_parts, frames, roles, sources
from jaxhawkes.io.text.columns import Table, label_of, listed
from jaxhawkes.io.text.doubts import Doubts


def read_file(
    file: object,
    *,
    time: object = None,
    type: object = None,
    mark: object = None,
    path: object = None,
    count: object = None,
    place: object = None,
    start: object = None,
    end: object = None,
    day_first: bool | None = None,
) -> Rows | Events:
    """The arguments are those of `load_events`. `start` and `end` matter here only if they name columns."""
    if day_first not in (None, True, False):
        raise HawkesError(f"day_first is {shown(day_first)}; it must be True, False or None.")
    given = {"time": time, "type": type, "mark": mark, "path": path, "count": count, "place": place}
    source = as_path(file) if isinstance(file, str | os.PathLike) else file
    if isinstance(source, Path) and sources.is_npz(source):
        return _from_npz(source, given)
    columns = frames.named_columns(source)
    if columns is None and not _is_file(source):
        raise HawkesError(
            f"file is {shown(file)}; it must be the name of a file, or a frame. For columns, use as_events."
        )
    try:
        table, encoding = _table_in(source) if _is_file(source) else (frames.FrameTable(columns or []), None)
        rows = _rows_of(table, given | {"start": start, "end": end}, day_first)
    except HawkesError as error:
        name = (
            file
            if isinstance(source, Path)
            else getattr(file, "name", "The file")
            if columns is None
            else "The frame"
        )
        raise HawkesError(f"{name}: {error}") from None
    if encoding and (odd := [name for name in rows.names or () if not name.isascii()]):
        warn_caller(
            f"The file is not UTF-8. Read as {encoding}, it has a type {shown(odd[0])}; if that is wrong, "
            "save the file as UTF-8."
        )
    return rows


def _is_file(source: object) -> TypeGuard[Path | IO[bytes] | IO[str]]:
    return isinstance(source, Path) or callable(getattr(source, "read", None))


def _table_in(file: Path | IO[bytes] | IO[str]) -> tuple[Table, str | None]:
    """The table, and the code page that was assumed if it is text and not Unicode."""
    from jaxhawkes.io.text import arrow
    from jaxhawkes.io.text.delimited import TextTable

    by_name = isinstance(file, Path) and sources.is_parquet(sources.head_of(file))
    data = file if by_name and isinstance(file, Path) else sources.read_bytes(file)
    if isinstance(data, Path) or sources.is_parquet(data):
        return frames.FrameTable(frames.named_columns(arrow.read_parquet(data)) or []), None
    data, encoding = sources.as_text(data)
    return TextTable(data), encoding


def _rows_of(table: Table, given: Mapping[str, object], day_first: bool | None) -> Rows:
    found, ours = roles.find_roles(table, given), roles.is_ours(table)
    unasked = [role for role in ("mark", "place") if role in found and given[role] is None]
    columns = {role: list(map(table.column, found[role])) for role in found if role not in unasked}
    columns["time"] = [date_parts.joined(columns["time"])]
    rows = rows_from(columns, numbered=ours, day_first=day_first)
    doubts = list(Doubts(table, found, given, rows.times).messages())
    for role in unasked:
        try:
            rows = carrying(rows, role, list(map(table.column, found[role])))
        except HawkesError as error:
            # Nobody has asked for them, so they may never be used.
            doubts.append(f"No {role}s are read, since {error}")
            del found[role]
    rows = counting(rows, columns["count"]) if "count" in columns else rows
    for doubt in doubts:
        warn_caller(doubt)
    times = rows.times if isinstance(rows.times, np.ndarray) and len(rows.times) else None
    taken = {i for positions in found.values() for i in positions}
    return rows._replace(
        # A table of someone else's may have our header, with dates or Unix times under it.
        sampled=bool(ours and times is not None and times.min() >= 0 and instants.unix_scale(times) is None),
        used={role: f"column{'s' * (len(own) > 1)} {listed(table, own)}" for role, own in found.items()},
        unused=tuple(
            label_of(table, i)
            for i in range(table.width)
            if i not in taken and any(table.sample[i] + table.last[i])
        ),
    )


def _from_npz(file: Path, given: Mapping[str, object]) -> Events:
    for role, choice in given.items():
        optional = isinstance(choice, bool) and (
            role in ("mark", "place") or (role in ("type", "count") and not choice)
        )
        if not (
            choice is None
            or optional
            or (isinstance(choice, str) and choice in (role, f"{role}s") and role != "count")
        ):
            raise HawkesError(
                f"{file}: an NPZ file has no columns to choose, so leave out {role}={shown(choice)}."
            )
    events = Events.load(file)
    for role, column in (("mark", events.marks), ("place", events.places)):
        if given[role] is True and column is None:
            raise HawkesError(f"{file}: its events have no {role}s.")
    if given["type"] is False:
        events = dataclasses.replace(events, types=np.zeros_like(events.types), n_types=1, names=None)
    if given["place"] is False:
        events = dataclasses.replace(events, places=None, centre=None)
    return dataclasses.replace(events, marks=None) if given["mark"] is False else events
