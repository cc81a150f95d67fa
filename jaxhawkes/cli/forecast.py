"""`jaxhawkes forecast`, and what `fit --forecast` shares with it."""

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import jax
import numpy as np

from jaxhawkes.cli import outputs
from jaxhawkes.cli.reading import model_and_events
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.forecasting import Forecast, forecast
from jaxhawkes.inference.matching import FitOrModel
from jaxhawkes.plot import draw_maps, draw_together
from jaxhawkes.sampling.simulate import no_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_OUTPUTS = ("out", "table", "csep", "plot", "map")


class Files(NamedTuple):
    table: BinaryIO | None
    csep: BinaryIO | None
    plot: "Figure | None"
    map: "Figure | None"


@contextlib.contextmanager
def open_files(options: argparse.Namespace) -> Iterator[Files]:
    outputs.check_apart(options, **{flag: getattr(options, flag) for flag in _OUTPUTS})
    with contextlib.ExitStack() as stack:
        table, csep = (stack.enter_context(outputs.output(name)) for name in (options.table, options.csep))
        plot, chart = (stack.enter_context(outputs.picture(name)) for name in (options.plot, options.map))
        yield Files(table, csep, plot, chart)


def closing_line(options: argparse.Namespace) -> str:
    return outputs.closing_line(*(getattr(options, flag) for flag in _OUTPUTS))


def run(options: argparse.Namespace) -> None:
    with open_files(options) as files, outputs.output(options.out) as file:
        source, events, read = model_and_events(options)
        check_places(options, source.model.space is not None)
        ahead = forecast_of(options, source, events, files)
        with outputs.event_writers(file, options.out, _blank(ahead)) as writers:
            for piece in ahead.pieces() if writers else ():
                writers[0].add(piece)
        if files.plot is not None:
            draw_together(files.plot, [ahead])
        if files.map is not None:
            draw_maps(files.map, ahead.model, ahead.past, None, ahead)
    print(
        f"{read}\n{in_words(options, ahead)}{closing_line(options)}",
        file=sys.stderr if options.out == "-" else sys.stdout,
    )


def check_places(options: argparse.Namespace, placed: bool) -> None:
    for flag in ("map", "csep"):
        if getattr(options, flag) is not None and not placed:
            raise HawkesError(f"--{flag} needs a model with places. Fit one with --spread power_law.")


def forecast_of(options: argparse.Namespace, source: FitOrModel, events: Events, files: Files) -> Forecast:
    """With its table and its catalogues written."""
    key, path = jax.random.key(options.seed), -1 if options.from_path is None else options.from_path
    given = {"path": path, "max_events": options.max_events}
    if options.command == "forecast" and options.covariates is not None:  # A fit has kept its table's later rows.
        given["covariates"] = options.covariates
    ahead = forecast(key, source, events, options.horizon, options.paths, **given)
    if files.table is not None:
        columns = ahead.to_dict()
        labels = zip(columns["type"], map(outputs.as_text_cell, columns["name"]), strict=True)
        outputs.write_table(files.table, columns, [[*a, *b] for a, b in zip(labels, ahead.cells(), strict=True)])
    if files.csep is not None:
        ahead.write_csep(files.csep)
        files.csep.flush()
    return ahead


def in_words(options: argparse.Namespace, ahead: Forecast) -> str:
    return f"{ahead}\nThe seed is {options.seed}."


def _blank(ahead: Forecast) -> Events:
    """Times count from the end of the data. An NPZ file remembers that if it is a date."""
    dated = isinstance(ahead.origin, np.datetime64)
    return dataclasses.replace(
        no_events(ahead.model, ahead.horizon),
        unit=ahead.unit,
        origin=ahead.origin if dated else None,
        utc_offset=ahead.past.utc_offset if dated else None,
        zone=ahead.past.zone if dated else None,
    )
