"""`jaxhawkes sample`."""

import argparse
import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import jax
import numpy as np

from jaxhawkes.cli.intervals import Intervals, long_run_variances, rate_intervals
from jaxhawkes.cli.pictures import picture
from jaxhawkes.cli.summary import Summary
from jaxhawkes.cli.text import amount, counted, paragraph, printable, table, type_labels
from jaxhawkes.errors import HawkesError
from jaxhawkes.formats.atomic import as_path, atomic_write
from jaxhawkes.io import load_model
from jaxhawkes.io.event_files import CsvWriter, Writer, npz_writer
from jaxhawkes.model import Hawkes
from jaxhawkes.moments import stationary_rates
from jaxhawkes.sampling.simulate import stream
from jaxhawkes.starts import Ancestral, Empty, Start, Tilted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(options: argparse.Namespace) -> None:
    model = load_model(options.model)
    start, summary = _start(options, model), Summary(model.n_types)
    # Both files are opened before the run and replaced after it, so that a fault in one spares the other.
    with _event_file(options.out) as file, picture(options.plot, 11, 4) as figure:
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
        with _writers(file, options, model) as writers:
            for piece in pieces:
                for writer in (summary, *writers):
                    writer.add(piece)
        report = _report(options, model, start, summary)
        if figure is not None:
            _draw(figure, options, model, summary)
    written = [printable(name) for name in (options.out, options.plot) if name not in (None, "-")]
    if written:
        report += f"\nWrote {' and '.join(written)}."
    print(report, file=sys.stderr if options.out == "-" else sys.stdout)


def _start(options: argparse.Namespace, model: Hawkes) -> Start:
    """`--eta` and `--burn-in` each imply their start."""
    name = options.start
    for flag, value, implied in [("--eta", options.eta, "tilted"), ("--burn-in", options.burn_in, "empty")]:
        if value is not None:
            if name not in (None, implied):
                raise HawkesError(f"{flag} belongs to --start {implied}, but the start is {name}; drop one.")
            name = implied
    if options.eta is not None and len(options.eta) not in (1, model.n_types):
        raise HawkesError(
            f"--eta has {len(options.eta)} numbers and the model has {counted(model.n_types, 'type')}; "
            "give one number, or one for each type. Decimals take a point."
        )
    if name == "tilted":
        return Tilted(None if options.eta is None else np.squeeze(options.eta))
    return Empty(options.burn_in or 0.0) if name == "empty" else Ancestral()


def _event_file(name: str | None) -> contextlib.AbstractContextManager[BinaryIO | None]:
    if name is None or name == "-":
        return contextlib.nullcontext(None if name is None else sys.stdout.buffer)
    if Path(name).suffix.lower() not in (".csv", ".npz"):
        raise HawkesError(f"--out is {name!r}; the name must end in .csv or .npz, or be - for standard output.")
    return atomic_write(name)


@contextlib.contextmanager
def _writers(file: BinaryIO | None, options: argparse.Namespace, model: Hawkes) -> Iterator[list[Writer]]:
    if file is None:
        yield []
        return
    if Path(options.out).suffix.lower() == ".npz":
        # The system's temporary folder is often held in memory.
        scratch = os.path.dirname(os.path.realpath(as_path(options.out)))
        with npz_writer(file, scratch, model.n_types, options.horizon, model.names) as writer:
            yield [writer]
    else:
        yield [CsvWriter(file)]
    file.flush()


def _report(options: argparse.Namespace, model: Hawkes, start: Start, summary: Summary) -> str:
    rates = summary.totals / (summary.n_paths * options.horizon)
    theory, long_run = _theory(model)
    intervals = rate_intervals(summary, options.horizon, long_run)
    marks = np.where(intervals.from_paths | np.isnan(intervals.half_widths), "", "*")
    labels = type_labels(model) + ["all"] * (model.n_types > 1)
    rows = [
        [label, f"{summary.totals[i]:,}", *_rate_cells(rates[i], intervals.half_widths[i], marks[i], theory[i])]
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
        f"{law}, mean work {amount(summary.work / summary.n_paths)} draws a path",
        "",
        table(["type", "events", "rate", "95% interval", "theory"], rows),
        "",
        *map(paragraph, _notes(start, intervals, stable=bool(np.isfinite(theory).all()))),
    ]
    return "\n".join(lines)


def _theory(model: Hawkes) -> tuple[np.ndarray, np.ndarray]:
    """The stationary rates and long-run variances of each type and of all together; NaN for an unstable model."""
    try:
        rates = np.asarray(stationary_rates(model))
    except HawkesError:
        unknown = np.full(model.n_types + 1, np.nan)
        return unknown, unknown
    return np.append(rates, rates.sum()), long_run_variances(np.asarray(model.branching), rates)


def _rate_cells(rate: float, half_width: float, mark: str, theory: float) -> list[str]:
    """The rate, its interval and the theory, with enough digits to tell the interval's ends apart."""
    digits = max(5, 3 + math.floor(math.log10(rate / half_width))) if rate > half_width > 0 else 5

    def shown(value: float) -> str:
        if math.isnan(value):
            return "none"
        return f"{value:#.{digits}g}".removesuffix(".") if value else "0"

    interval = f"{mark}[{shown(max(rate - half_width, 0))}, {shown(rate + half_width)}]"
    return [shown(rate), "none" if math.isnan(half_width) else interval, shown(theory)]


def _notes(start: Start, intervals: Intervals, stable: bool) -> Iterator[str]:
    if intervals.from_paths.any():
        yield "Intervals come from the spread between paths; about one in twenty misses its mean by chance."
    if not intervals.from_paths.all():
        yield (
            "* From the model's long-run variance, as these paths are too few to show their spread. "
            "On a short window it is wider than it need be."
            if stable
            else "There is no interval where the paths are too few to show their spread. Use more --paths."
        )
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
