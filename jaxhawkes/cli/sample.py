"""`jaxhawkes sample`."""

import argparse
import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhawkes.atomic import as_path, atomic_write
from jaxhawkes.cli.pictures import picture
from jaxhawkes.cli.summary import Summary
from jaxhawkes.cli.text import counted, paragraph, printable, table, type_labels
from jaxhawkes.errors import HawkesError
from jaxhawkes.io import load_model
from jaxhawkes.io.event_files import CsvWriter, Writer, npz_writer
from jaxhawkes.model import Hawkes
from jaxhawkes.moments import stationary_rates
from jaxhawkes.simulate import stream
from jaxhawkes.starts import Ancestral, Empty, Start, Tilted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_PATHS, _FEW_EVENTS = 30, 30


def run(options: argparse.Namespace) -> None:
    model, start = load_model(options.model), _start(options)
    summary = Summary(model.n_types)
    with contextlib.ExitStack() as outputs:
        writers: list[Writer] = [summary]
        if options.out is not None:
            writers.append(outputs.enter_context(_event_file(options.out, model, options.horizon)))
        figure = None if options.plot is None else outputs.enter_context(picture(options.plot, 11, 4))
        pieces = stream(
            jax.random.key(options.seed),
            model,
            options.horizon,
            options.paths,
            start=start,
            first_path=options.first_path,
            max_events=options.max_events,
            max_work=options.max_work,
        )
        for piece in pieces:
            for writer in writers:
                writer.add(piece)
        report = _report(options, model, start, summary)
        if figure is not None:
            _draw(figure, options, model, summary)
    written = [printable(name) for name in (options.out, options.plot) if name not in (None, "-")]
    if written:
        report += f"\nWrote {' and '.join(written)}."
    sys.stdout.flush()
    print(report, file=sys.stderr if options.out == "-" else sys.stdout)


def _start(options: argparse.Namespace) -> Start:
    """`--eta` and `--burn-in` each imply their start."""
    name = options.start
    for flag, value, implied in [("--eta", options.eta, "tilted"), ("--burn-in", options.burn_in, "empty")]:
        if value is not None:
            if name not in (None, implied):
                raise HawkesError(f"{flag} belongs to --start {implied}, but the start is {name}; drop one.")
            name = implied
    if name == "tilted":
        return Tilted(None if options.eta is None else np.squeeze(options.eta))
    return Empty(options.burn_in or 0.0) if name == "empty" else Ancestral()


@contextlib.contextmanager
def _event_file(name: str, model: Hawkes, horizon: float) -> Iterator[Writer]:
    if name == "-":
        yield CsvWriter(sys.stdout.buffer)
        return
    suffix = Path(name).suffix.lower()
    if suffix not in (".csv", ".npz"):
        raise HawkesError(f"--out is {name!r}; the name must end in .csv or .npz, or be - for standard output.")
    with atomic_write(name) as file:
        if suffix == ".csv":
            yield CsvWriter(file)
        else:
            # The system's temporary folder is often held in memory.
            scratch = os.path.dirname(os.path.realpath(as_path(name)))
            with npz_writer(file, scratch, model.n_types, horizon, model.names) as writer:
                yield writer


def _report(options: argparse.Namespace, model: Hawkes, start: Start, summary: Summary) -> str:
    exposure = summary.n_paths * options.horizon
    rates, half_widths = summary.totals / exposure, summary.half_widths() / options.horizon
    theory = _theoretical_rates(model)
    labels = type_labels(model) + ["all"] * (model.n_types > 1)
    rows = [
        [label, f"{summary.totals[i]:,}", *_rate_cells(rates[i], half_widths[i], theory[i])]
        for i, label in enumerate(labels)
    ]
    if isinstance(start, Empty):
        law = f"Empty start with burn-in {float(start.burn_in):g}: not stationary"
    else:
        law = f"{type(start).__name__} start: exactly stationary"
    continued = f", from path {options.first_path}" if options.first_path else ""
    lines = [
        f"{printable(options.model)}: {counted(summary.n_paths, 'path')} on [0, {options.horizon:g}], "
        f"seed {options.seed}{continued}",
        f"{law}, mean work {summary.work / summary.n_paths:,.1f} draws a path",
        "",
        table(["type", "events", "rate", "95% interval", "theory"], rows),
        "",
        *map(paragraph, _notes(start, summary, half_widths, stable=bool(np.isfinite(theory).all()))),
    ]
    return "\n".join(lines)


def _theoretical_rates(model: Hawkes) -> np.ndarray:
    try:
        rates = np.asarray(stationary_rates(model))
    except HawkesError:
        rates = np.full(model.n_types, np.nan)
    return np.append(rates, rates.sum())


def _rate_cells(rate: float, half_width: float, theory: float) -> list[str]:
    """The rate, its interval and the theory, with enough digits to tell the interval's ends apart."""
    digits = max(5, 3 + math.floor(math.log10(rate / half_width))) if half_width > 0 else 5

    def shown(value: float) -> str:
        return f"{value:#.{digits}g}".removesuffix(".") if math.isfinite(value) else "none"

    interval = f"[{shown(max(rate - half_width, 0))}, {shown(rate + half_width)}]" if half_width > 0 else "none"
    return [shown(rate), interval, shown(theory)]


def _notes(start: Start, summary: Summary, half_widths: np.ndarray, stable: bool) -> Iterator[str]:
    if summary.n_paths == 1:
        yield "One path gives no interval, as its events depend on each other. Use more --paths for one."
    else:
        yield "Intervals come from the spread between paths; about one in twenty misses its mean by chance."
        if np.isnan(half_widths).any():
            yield "There is no interval where every path has the same count."
        if summary.n_paths < _FEW_PATHS or ((summary.totals < _FEW_EVENTS) & (half_widths > 0)).any():
            yield "With so few paths or events, intervals are only a rough guide."
    if not stable:
        yield "The model is unstable, so it has no stationary rates."
    elif isinstance(start, Empty):
        yield "The theory is the stationary rate, of which an empty start falls short."


def _draw(figure: "Figure", options: argparse.Namespace, model: Hawkes, summary: Summary) -> None:
    from jaxhawkes import plot

    counts, times = summary.first_counts(), summary.first_times
    axes = figure.subplots(1, 1 + (len(counts) > 1), squeeze=False)[0]
    whole = len(times) == counts[0].sum()
    plot.events(model, times, summary.first_types, options.horizon if whole else times[-1], ax=axes[0])
    part = "" if whole else f", its first {len(times):,} events"
    axes[0].set_title(f"Path {options.first_path}{part}\n(the intensity leaves out events before 0)", fontsize=10)
    if len(counts) > 1:
        plot.counts(counts, names=model.names, ax=axes[1])
        which = "" if len(counts) == summary.n_paths else "the first "
        axes[1].set_title(f"Counts in {which}{len(counts):,} paths", fontsize=10)
