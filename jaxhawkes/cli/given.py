"""A model and a file of events, as `check`, `forecast` and `backtest` are given them."""

import argparse
import dataclasses

from jaxhawkes.cli import clock, reading
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.io.events import Rows
from jaxhawkes.io.model_files import read_model_file
from jaxhawkes.io.model_schema import ModelFile


def model_and_events(options: argparse.Namespace) -> tuple[ModelFile, Events, str]:
    """Also what was read, in words."""
    file = read_model_file(options.model)
    model = file.model
    if model.marks is None and options.mark and options.min_mark is None:
        raise HawkesError("--mark names a column of marks, but the model has none; leave it out.")
    rows = reading.read(options, marked=model.marks is not None, placed=model.space is not None)
    model, events = clock.events_for(rows, model, options)
    if isinstance(rows, Rows) and not rows.typed and model.n_types > 1 and len(events.times):
        raise HawkesError(f"The model has {model.n_types} types; name their column in {options.file} with --type.")
    covariance = None if getattr(options, "exact", False) else file.covariance
    return (
        dataclasses.replace(file, model=model, covariance=covariance),
        events,
        reading.in_words(options, rows, events),
    )
