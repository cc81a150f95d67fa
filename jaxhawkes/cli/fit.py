"""`jaxhawkes fit`."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.cli import outputs, reading, verdict
from jaxhawkes.cli.parts import unit_in_words
from jaxhawkes.cli.text import in_flags
from jaxhawkes.core.text import paragraph
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting import fit
from jaxhawkes.io import documents
from jaxhawkes.io.events import Rows, in_window
from jaxhawkes.io.model_schema import to_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(options: argparse.Namespace) -> None:
    outputs.check_apart(options.file, out=options.out, plot=options.plot)
    if options.mark and options.marks is None:
        raise HawkesError("--mark names a column of marks; add their law, such as --marks gutenberg_richter.")
    with outputs.output(options.out) as file, outputs.picture(options.plot, 12, 4.2) as figure:
        rows = reading.read(options, marked=options.marks is not None)
        events = in_window(rows, options.start, options.end, options.unit, options.day_first)
        if options.marks is not None and events.marks is None:
            raise HawkesError(
                f"--marks needs a mark for each event; name their column in {options.file} with --mark."
            )
        # The fit may take a while, and a wrong column is best seen before it.
        print(
            paragraph(reading.in_words(options, rows, events)),
            _window(options, rows, events),
            sep="\n",
            flush=True,
        )
        found = fit(events, options.kernel, marks=options.marks, begin=options.begin)
        residuals = verdict.joined_residuals(found, events, options.begin)
        judged = "\n".join(
            map(paragraph, verdict.in_words(found, events, residuals, options.begin, options.kernel))
        )
        if file is not None:
            syntax: documents.Syntax = "JSON" if Path(options.out).suffix.lower() == ".json" else "TOML"
            file.write(documents.render(to_table(found.model), syntax))
            file.flush()
        if figure is not None:
            _draw(figure, residuals, events)
    reworded = dataclasses.replace(found, message=paragraph(in_flags(found.message)))
    print(f"\n{reworded}\n\n{judged}{outputs.wrote(options.out, options.plot)}")


def _window(options: argparse.Namespace, rows: Rows | Events, events: Events) -> str:
    origin = events.origin if isinstance(events.origin, np.datetime64) else f"{events.origin or 0:.15g}"
    if isinstance(events.unit, str) and isinstance(events.origin, float) and events.origin:
        origin = f"second {origin}"
    unit = "" if events.unit in (None, 1) else f"; unit of time: {unit_in_words(events.unit)}"
    end = ", to the last event" if options.end is None and isinstance(rows, Rows) else ""
    return f"Window of length {events.horizon:.7g} from {origin}{end}{unit}"


def _draw(figure: "Figure", residuals: np.ndarray, events: Events) -> None:
    from jaxhawkes.plot import checks

    left, right = figure.subplots(1, 2)
    checks.draw_counts_so_far(left, events, residuals)
    checks.draw_residuals(right, residuals, events.types, events.names, events.n_types)
