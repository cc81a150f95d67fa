"""The file of events that a command reads, and what --unit and --start mean beside a model."""

import argparse
import dataclasses
import sys

import numpy as np

from jaxhawkes.clock import Clock, instants, units
from jaxhawkes.clock.units import Unit
from jaxhawkes.core.text import paragraph, plural, printable
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.inference.matching import rescale
from jaxhawkes.io.model_files import read_model_file
from jaxhawkes.io.model_schema import ModelFile
from jaxhawkes.io.rows import Rows, in_window
from jaxhawkes.io.tables import read_file
from jaxhawkes.model import Hawkes


def model_and_events(options: argparse.Namespace) -> tuple[ModelFile, Events, str]:
    """Also what was read, in words."""
    file = read_model_file(options.model)
    model = file.model
    if model.marks is None and options.mark and options.min_mark is None:
        raise HawkesError("--mark names a column of marks, but the model has none; leave it out.")
    rows = read_rows(options, marked=model.marks is not None, placed=model.space is not None)
    model, events = _on_model_clock(rows, model, options)
    covariance = None if getattr(options, "exact", False) else file.covariance
    file = dataclasses.replace(file, model=model, covariance=covariance)
    return file, events, report(options, rows, events)


def read_rows(options: argparse.Namespace, marked: bool, placed: bool) -> Rows | Events:
    """Marks and places are read only where they are needed, so gaps in them are otherwise no obstacle."""
    if options.place is not None and not placed:
        raise HawkesError("--place names columns of places, but the model has none. To fit one, give --spread.")
    needs_marks = marked or options.min_mark is not None
    needed = {"mark": needs_marks if options.mark is None else options.mark, "place": options.place or placed}
    file = sys.stdin.buffer if options.file == "-" else options.file
    return read_file(file, vars(options) | needed, options.day_first)


def events_in(rows: Rows | Events, options: argparse.Namespace, unit: float | str | None) -> Events:
    n_paths = rows.n_paths if isinstance(rows, Rows) else len(rows)

    def bound(text: str | None) -> str | list[str] | None:
        # With one path, a comma belongs to a number or to a date.
        parts = [] if text is None else [part.strip() for part in text.split(",")]
        return parts if len(parts) == n_paths > 1 or len(parts) > 2 else text

    start, end = bound(options.start), bound(options.end)
    return in_window(rows, start, end, unit, options.day_first, options.min_mark)


def with_resolution(events: Events, options: argparse.Namespace) -> Events:
    if options.resolution is None:
        return events
    return dataclasses.replace(events, resolution=events.clock.span_of(options.resolution, "--resolution"))


def report(options: argparse.Namespace, rows: Rows | Events, events: Events) -> str:
    """What was read from which column, and the window."""
    paths = f" in {plural(len(events), 'path')}" if len(events) != 1 else ""
    columns = f" (read: {printable(rows.columns)})" if isinstance(rows, Rows) else ""
    sizes = f"{plural(len(events.times), 'event')} of {plural(events.n_types, 'type')}{paths}"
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


def _on_model_clock(rows: Rows | Events, model: Hawkes, options: argparse.Namespace) -> tuple[Hawkes, Events]:
    """The model with the origin of its profile, and the events in the unit of the horizon."""
    asked = None if options.unit is None else units.as_unit(options.unit)
    sampled = rows.sampled if isinstance(rows, Rows) else rows.origin is None
    needs_origin = model.varies and model.origin is None
    if needs_origin and options.start is None and isinstance(rows, Rows) and not sampled:
        raise HawkesError(
            "The model has a profile and no origin; give the time at which the profile's clock reads 0 as --start."
        )
    read_in, scale = _units(rows, model.unit, asked)
    events = events_in(rows, options, read_in)
    from_the_model = sampled and (read_in is None or (read_in == 1 and isinstance(model.unit, float)))
    if from_the_model and events.unit in (None, 1):
        origin = None if events.origin is None else np.asarray(events.origin) * units.length_of(model.unit)
        events = dataclasses.replace(events, unit=model.unit, origin=origin[()] if origin is not None else None)
    if sampled and events.names is None and events.n_types <= model.n_types:
        events = dataclasses.replace(events, names=model.names, n_types=model.n_types)
    if sampled and model.zone is not None and isinstance(events.unit, str):
        # The sample began at the model's origin, and followed its local clock.
        start = np.asarray(0.0 if events.origin is None else events.origin) / units.length_of(model.unit)
        events = events.with_clock(dataclasses.replace(model.clock.shifted(start[()]), unit=events.unit))
    elif sampled and (from_the_model or needs_origin) and not (isinstance(model.origin, float) and read_in):
        model = model.with_clock(Clock(0.0, model.unit))
    elif needs_origin:
        model = model._replace(
            origin=events.origin.min() if isinstance(events.origin, np.ndarray) else events.origin
        )
    if scale != 1:
        length = units.length_of(events.unit) * scale
        word = asked if isinstance(asked, str) else units.as_unit(units.duration(length))
        events = rescale(events, 1 / scale, word if isinstance(events.unit, str) else length)
    return model, with_resolution(events, options)


def _units(rows: Rows | Events, own: Unit, asked: Unit) -> tuple[Unit, float]:
    """The unit to read the file in, and the model's units in one that is `asked` for."""
    if isinstance(rows, Events):
        timed, sampled = isinstance(rows.unit, str), rows.origin is None and rows.unit is None
        per_second = 1 if timed else None
    else:
        timed, sampled, per_second = True, rows.sampled, 1
        if isinstance(rows.times, np.ndarray):
            timed, per_second = False, instants.unix_scale(rows.times) if len(rows.types) else None
    if own is None:
        if timed and asked is None:
            raise HawkesError(
                "The model has no unit of time, and the file's times need one. Give it, as in --unit day."
            )
        return asked, 1.0
    if not units.is_convertible(own):
        if asked is None and (sampled or getattr(rows, "unit", None) == own):
            return None, 1.0
        if per_second is not None or isinstance(asked, str):
            raise HawkesError(
                f"The model's unit of time is {quote(own)}, which has no known length. Write it in the model's "
                'file as a duration, such as "unit": "30 days".'
            )
    if sampled and isinstance(own, float) and own != 1:
        if asked is None:
            raise HawkesError(
                f"The model's unit of time is {units.in_words(own)}, and this file looks sampled. Give --unit "
                f"{own:.15g} if the model was fitted on its clock, or --unit 1 if it was sampled from the model."
            )
        if asked == 1:
            return asked, 1.0
    if isinstance(own, float):
        if timed or (isinstance(asked, str) and per_second is None):
            raise HawkesError(
                f"The model's unit of time is a plain number, {own:.15g}, which cannot be converted to dates or "
                'durations. Write what it is in the model\'s file, such as "unit": "day".'
            )
        length = units.length_of(asked) * (per_second or 1) if isinstance(asked, str) else asked or own
        return own, length / own
    if per_second is None and isinstance(asked, float):
        return asked, 1.0
    if per_second is None and not sampled:
        raise HawkesError(
            f"The model's unit of time is {quote(own)}, and the file's times are plain numbers. Say with --unit "
            "how many of them make that unit."
        )
    read_in = None if sampled else own
    if asked is None:
        return read_in, 1.0
    seconds = units.length_of(asked) if isinstance(asked, str) else asked / (per_second or 1)
    return read_in, seconds / units.length_of(own)
