"""What a file or a frame holds, before a window is chosen."""

import contextlib
import dataclasses
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, TypeGuard

import numpy as np

from jaxhawkes.clock import instants
from jaxhawkes.core.atomic import as_path
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.io import documents, roles
from jaxhawkes.io.ambiguities import Ambiguities
from jaxhawkes.io.columns import FrameTable, Table, label_of, labels_of, named_columns
from jaxhawkes.io.rows import Rows, rows_from, with_column, with_counts
from jaxhawkes.io.times import join_parts

MAX_BYTES = 2**29
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or an archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"ARROW1": "a Feather file",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
}
_WAY_OUT = "Save it as CSV, or read it with pandas or polars and give the frame to load_events."


def read_file(file: object, choices: Mapping[str, object], day_first: bool | None = None) -> Rows | Events:
    """`choices` are the arguments of `load_events` that may name columns, `start` and `end` among them."""
    if day_first not in (None, True, False):
        raise HawkesError(f"day_first is {quote(day_first)}; it must be True, False or None.")
    given = {role: choices.get(role) for role in roles.ROLES}
    if isinstance(file, str | os.PathLike) and _is_npz(as_path(file)):
        return _from_npz(as_path(file), given)
    with open_table(file, "file") as (table, is_unicode):
        rows = _rows_of(table, given, day_first)
    if not is_unicode:
        documents.warn_of_names(_name_of(file), rows.names)
    return rows


@contextlib.contextmanager
def open_table(file: object, argument: str) -> Iterator[tuple[Table, bool]]:
    """The table of a file or a frame, and False if it is text that is not Unicode. An error within names it."""
    source = as_path(file) if isinstance(file, str | os.PathLike) else file
    columns = named_columns(source)
    if columns is None and not _is_file(source):
        way_out = " For columns, use as_events." * (argument == "file")
        raise HawkesError(f"{argument} is {quote(file)}; it must be the name of a file, or a frame.{way_out}")
    try:
        yield _table_in(source) if _is_file(source) else (FrameTable(columns or []), True)
    except HawkesError as error:
        frame = "The frame" if argument == "file" else f"The table of {argument}"
        raise HawkesError(f"{_name_of(file) if columns is None else frame}: {error}") from None


def _name_of(file: object) -> object:
    return file if isinstance(file, str | os.PathLike) else getattr(file, "name", "The file")


def _is_file(source: object) -> TypeGuard[Path | IO[bytes] | IO[str]]:
    return isinstance(source, Path) or callable(getattr(source, "read", None))


def _table_in(file: Path | IO[bytes] | IO[str]) -> tuple[Table, bool]:
    by_name = isinstance(file, Path) and (os.path.isdir(file) or _is_parquet(_head_of(file)))
    data = file if by_name and isinstance(file, Path) else _read_bytes(file)
    if isinstance(data, Path) or _is_parquet(data):
        from jaxhawkes.io.parquet import ParquetTable

        return ParquetTable(data), True
    from jaxhawkes.io.delimited import TextTable

    data, is_unicode = _as_text(data)
    return TextTable(data), is_unicode


def _rows_of(table: Table, given: Mapping[str, object], day_first: bool | None) -> Rows:
    found, ours = roles.find_roles(table, given), roles.is_ours(table)
    unasked = [role for role in ("mark", "place") if role in found and given[role] is None]
    columns = {role: list(map(table.column, found[role])) for role in found if role not in unasked}
    columns["time"] = [join_parts(columns["time"])]
    rows = rows_from(columns, numbered=ours, names=None, day_first=day_first, sampled=ours)
    warnings = list(Ambiguities(table, found, given, rows.times).messages())
    for role in unasked:
        try:
            rows = with_column(rows, role, list(map(table.column, found[role])))
        except HawkesError as error:
            # Nobody has asked for them, so they may never be used.
            warnings.append(f"No {role}s are read, since {error}")
            del found[role]
    rows = with_counts(rows, columns["count"]) if "count" in columns else rows
    for warning in warnings:
        warn_caller(warning)
    times = rows.times if isinstance(rows.times, np.ndarray) and len(rows.times) else None
    taken = {i for positions in found.values() for i in positions}
    return rows._replace(
        # A table of someone else's may have our header, with dates or Unix times under it.
        sampled=bool(ours and times is not None and times.min() >= 0 and instants.unix_scale(times) is None),
        used={role: f"column{'s' * (len(own) > 1)} {labels_of(table, own)}" for role, own in found.items()},
        unused=tuple(
            label_of(table, i)
            for i in range(table.width)
            if i not in taken and any(table.sample[i] + table.last[i])
        ),
    )


def _from_npz(file: Path, given: Mapping[str, object]) -> Events:
    for role, choice in given.items():
        optional = (
            role in ("mark", "place") if choice is True else choice is False and role not in ("time", "path")
        )
        own_name = isinstance(choice, str) and choice in (role, f"{role}s") and role != "count"
        if not (choice is None or optional or own_name or role in ("start", "end")):
            raise HawkesError(
                f"{file}: an NPZ file has no columns to choose, so leave out `{role}={quote(choice)}`."
            )
    events = Events.load(file)
    for role, column in (("mark", events.marks), ("place", events.places)):
        if given[role] is True and column is None:
            raise HawkesError(f"{file}: its events have no {role}s.")
    if given["type"] is False:
        events = dataclasses.replace(
            events, types=np.zeros_like(events.types), n_types=1, names=None, types_given=False
        )
    if given["place"] is False:
        events = dataclasses.replace(events, places=None, centre=None)
    return dataclasses.replace(events, marks=None) if given["mark"] is False else events


def _head_of(file: Path) -> bytes:
    """The first bytes of a regular file. A pipe is left unread."""
    try:
        if file.is_file():
            with open(file, "rb") as source:
                return source.read(64)
    except OSError:
        pass  # Reading it as text reports that.
    return b""


def _is_npz(file: Path) -> bool:
    """Whether a file is named or made like an NPZ file."""
    head = _head_of(file)
    return file.suffix.lower() == ".npz" or (head.startswith(b"PK\x03\x04") and b".npy" in head)


def _is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1") and not head[4:5].isalnum() and head[4:5] not in (b",", b";", b"\t", b"\n")


def _read_bytes(file: Path | IO[bytes] | IO[str]) -> bytes:
    try:
        if isinstance(file, Path):
            with open(file, "rb") as source:
                _check_size(os.fstat(source.fileno()).st_size)
                data = _within_limit(source)
        else:
            data = _within_limit(file)
        return _within_limit(gzip.open(io.BytesIO(data))) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise HawkesError(
            f"cannot read it ({getattr(error, 'strerror', None) or error}). Check the path."
        ) from None


def _as_text(data: bytes) -> tuple[bytes, bool]:
    """The text as UTF-8 with line feeds, and whether all of it was Unicode."""
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise HawkesError(f"it is {what}, and not delimited text. {_WAY_OUT}")
    data, is_unicode = documents.as_utf8(data)
    if data[:64].lstrip().startswith((b"{", b"[{", b"[[", b"[\n")):
        raise HawkesError(f"it looks like JSON, and not like delimited text. {_WAY_OUT}")
    if markup := re.match(rb"(?i)\s*<(\?xml|!doctype html|html|\w+:\w+ xmlns)", data[:256]):
        if b"html" in markup[1].lower():
            raise HawkesError("it is a web page, and not delimited text. Download the raw file.")
        raise HawkesError(
            "it is XML, and not delimited text. Convert it with pandas.read_xml or, if it is QuakeML, with "
            "obspy.read_events, or download the catalogue as CSV."
        )
    return data, is_unicode


def _within_limit(source: IO[bytes] | IO[str] | gzip.GzipFile) -> bytes:
    blocks, size = [], 0
    while block := source.read(2**25):
        blocks.append(block.encode() if isinstance(block, str) else block)
        _check_size(size := size + len(block))
    return b"".join(blocks)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise HawkesError(
            f"it is larger than {MAX_BYTES // 2**20} MiB, the limit for text. "
            "Read it with pandas or polars, and give the frame to load_events or its columns to as_events."
        )
