"""The file of events that a command reads."""

import argparse
import dataclasses
import sys

import numpy as np

from jaxhawkes.clock import units
from jaxhawkes.core.text import counted, paragraph, printable
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.io.events import Rows, in_window, read_file


def read(options: argparse.Namespace, marked: bool, placed: bool) -> Rows | Events:
    """Marks and places are read only where they are needed, so gaps in them are otherwise no obstacle."""
    if options.place is not None and not placed:
        raise HawkesError("--place names columns of places, but the model has none. To fit one, give --spread.")
    needs_marks = marked or options.min_mark is not None
    return read_file(
        sys.stdin.buffer if options.file == "-" else options.file,
        time=options.time,
        type=options.type,
        mark=needs_marks if options.mark is None else options.mark,
        path=options.path,
        count=options.count,
        place=options.place or placed,
        start=options.start,
        end=options.end,
        day_first=options.day_first,
    )


def window(rows: Rows | Events, options: argparse.Namespace, unit: float | str | None) -> Events:
    n_paths = rows.n_paths if isinstance(rows, Rows) else len(rows)

    def bound(text: str | None) -> str | list[str] | None:
        # With one path, a comma belongs to a number or to a date.
        parts = [] if text is None else [part.strip() for part in text.split(",")]
        return parts if len(parts) == n_paths > 1 or len(parts) > 2 else text

    return in_window(
        rows, bound(options.start), bound(options.end), unit, options.day_first, min_mark=options.min_mark
    )


def rounded(events: Events, options: argparse.Namespace) -> Events:
    if options.resolution is None:
        return events
    return dataclasses.replace(events, resolution=events.clock.span_of(options.resolution, "--resolution"))


def in_words(options: argparse.Namespace, rows: Rows | Events, events: Events) -> str:
    """What was read from which column, and the window."""
    paths = f" in {counted(len(events), 'path')}" if len(events) != 1 else ""
    columns = f" (read: {printable(rows.columns)})" if isinstance(rows, Rows) else ""
    sizes = f"{counted(len(events.times), 'event')} of {counted(events.n_types, 'type')}{paths}"
    sizes += "" if options.min_mark is None else f" from mark {options.min_mark:g}"
    read = paragraph(f"{printable(options.file)}: {sizes}{columns}")
    return f"{read}\n{paragraph(_window(options, rows, events))}" if len(events) else read


def _window(options: argparse.Namespace, rows: Rows | Events, events: Events) -> str:
    shortest, own = events.ends.min(), isinstance(events.origin, np.ndarray)
    lengths = f"s of length {shortest:.7g} to" if shortest < events.horizon else " of length"
    start = "each path's own start" if own else events.clock.in_words(0.0)
    open_end = options.end is None and isinstance(rows, Rows) and not events.resolution
    unit = "" if events.unit is None or events.unit == 1 else f"; unit of time: {units.in_words(events.unit)}"
    steps = f"; times in steps of {events.resolution:.7g}" if events.resolution else ""
    return f"Window{lengths} {events.horizon:.7g} from {start}{', to the last event' * open_end}{unit}{steps}"
