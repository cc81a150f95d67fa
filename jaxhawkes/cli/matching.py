"""A file of events on the clock of a model, and with its types."""

import argparse
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxhawkes.cli.parts import unit_in_words
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.io.events import Rows, in_window
from jaxhawkes.io.text import clocks
from jaxhawkes.model import Hawkes

Unit = float | str | None


class Matched(NamedTuple):
    events: Events
    """In the model's unit of time, and with its numbers for the types."""
    zero: float
    """Where time 0 of the events lies on the clock of the model's profile."""
    unit: Unit
    """That of the horizon."""
    scale: float
    """How many of the model's units make one of those."""


def match(rows: Rows | Events, model: Hawkes, options: argparse.Namespace) -> Matched:
    asked = None if options.unit is None else clocks.as_unit(options.unit)
    sampled = rows.sampled if isinstance(rows, Rows) else rows.origin is None
    if model.profile is not None and options.start is None and isinstance(rows, Rows) and not sampled:
        raise HawkesError(
            "The model has a profile; give the time at which the profile's clock reads 0 as --start."
        )
    read_in, scale = _units(rows, model.unit, asked)
    events = in_window(rows, options.start, options.end, read_in, options.day_first)
    zero = 0.0
    if sampled and isinstance(events.origin, float):
        zero = events.origin / clocks.length_of(events.unit)
    types = _types(events, model, by_number=sampled and events.names is None)[events.types]
    events = dataclasses.replace(events, types=types, n_types=model.n_types, names=model.names)
    # Where `asked` only says how the file's numbers relate to the model's word, the horizon is in that word.
    named = asked is None or (isinstance(model.unit, str) and read_in == asked)
    return Matched(events, zero, model.unit if named else asked, scale)


def _units(rows: Rows | Events, own: Unit, asked: Unit) -> tuple[Unit, float]:
    """The unit to read the file in, and the model's units in one that is `asked` for."""
    if isinstance(rows, Events):
        timed, sampled = isinstance(rows.unit, str), rows.origin is None and rows.unit is None
        per_second = 1 if timed else None
    else:
        timed, sampled = not isinstance(rows.times, np.ndarray), rows.sampled
        per_second = 1 if timed else clocks.unix_scale(rows.times) if len(rows.types) else None  # type: ignore[arg-type]
    if own is None:
        if timed and asked is None:
            raise HawkesError(
                "The model has no unit of time, and the file's times need one. Give it, as in --unit day."
            )
        return asked, 1.0
    if not clocks.is_convertible(own):
        if asked is None and (sampled or getattr(rows, "unit", None) == own):
            return None, 1.0
        if per_second is not None or isinstance(asked, str):
            raise HawkesError(
                f"The model's unit of time is {shown(own)}, which has no known length. Write it in the model's "
                'file as a duration, such as "unit": "30 days".'
            )
    if sampled and isinstance(own, float) and own != 1:
        if asked is None:
            raise HawkesError(
                f"The model's unit of time is {unit_in_words(own)}, and this file looks sampled. Give --unit "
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
        length = clocks.length_of(asked) * (per_second or 1) if isinstance(asked, str) else asked or own
        return own, length / own
    if per_second is None and isinstance(asked, float):
        return asked, 1.0
    if per_second is None and not sampled:
        raise HawkesError(
            f"The model's unit of time is {shown(own)}, and the file's times are plain numbers. Say with --unit "
            "how many of them make that unit."
        )
    read_in = None if sampled else own
    if asked is None:
        return read_in, 1.0
    seconds = clocks.length_of(asked) if isinstance(asked, str) else asked / (per_second or 1)
    return read_in, seconds / clocks.length_of(own)


def _types(events: Events, model: Hawkes, by_number: bool) -> np.ndarray:
    """The model's number for each of the file's types: by name, or else by number."""
    labels = events.names or tuple(map(str, range(events.n_types)))
    seen = np.unique(events.types)
    numbers = tuple(map(str, range(model.n_types)))
    for known in (numbers if by_number else model.names or numbers, model.names or numbers, numbers):
        if all(labels[j] in known for j in seen):
            return np.array([known.index(label) if label in known else 0 for label in labels], np.int32)
    known = model.names or numbers
    stranger = next(labels[j] for j in seen if labels[j] not in known)
    listed = ", ".join(map(shown, known[:10])) + (", ..." if len(known) > 10 else "")
    way_out = "To pool the file's types, give --type none." if model.n_types == 1 else "Check --type."
    raise HawkesError(
        f"The file has events of type {shown(stranger)}, and the model's types are {listed}. {way_out}"
    )
