"""What --unit and --start mean beside a model, whose unit the file may or may not have."""

import argparse
import dataclasses

import numpy as np

from jaxhawkes.cli import reading
from jaxhawkes.clock import instants, units
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.inference.matching import rescaled
from jaxhawkes.io.events import Rows
from jaxhawkes.model import Hawkes

Unit = float | str | None


def events_for(rows: Rows | Events, model: Hawkes, options: argparse.Namespace) -> tuple[Hawkes, Events]:
    """The model with the origin of its profile, and the events in the unit of the horizon."""
    asked = None if options.unit is None else units.as_unit(options.unit)
    sampled = rows.sampled if isinstance(rows, Rows) else rows.origin is None
    needs_origin = model.profile is not None and model.origin is None
    if needs_origin and options.start is None and isinstance(rows, Rows) and not sampled:
        raise HawkesError(
            "The model has a profile and no origin; give the time at which the profile's clock reads 0 as --start."
        )
    read_in, scale = _units(rows, model.unit, asked)
    events = reading.window(rows, options, read_in)
    from_the_model = sampled and (read_in is None or (read_in == 1 and isinstance(model.unit, float)))
    if from_the_model and events.unit in (None, 1):
        origin = None if events.origin is None else np.asarray(events.origin) * units.length_of(model.unit)
        events = dataclasses.replace(events, unit=model.unit, origin=origin[()] if origin is not None else None)
    if sampled and events.names is None and events.n_types <= model.n_types:
        events = dataclasses.replace(events, names=model.names, n_types=model.n_types)
    if sampled and (from_the_model or needs_origin) and not (isinstance(model.origin, float) and read_in):
        model = model._replace(origin=0.0)
    elif needs_origin:
        model = model._replace(
            origin=events.origin.min() if isinstance(events.origin, np.ndarray) else events.origin
        )
    if scale != 1:
        length = units.length_of(events.unit) * scale
        word = asked if isinstance(asked, str) else units.as_unit(units.duration(length))
        events = rescaled(events, 1 / scale, word if isinstance(events.unit, str) else length)
    return model, reading.rounded(events, options)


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
                f"The model's unit of time is {shown(own)}, which has no known length. Write it in the model's "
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
            f"The model's unit of time is {shown(own)}, and the file's times are plain numbers. Say with --unit "
            "how many of them make that unit."
        )
    read_in = None if sampled else own
    if asked is None:
        return read_in, 1.0
    seconds = units.length_of(asked) if isinstance(asked, str) else asked / (per_second or 1)
    return read_in, seconds / units.length_of(own)
