"""`jaxhawkes sample`."""

import argparse
import math
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhawkes.cli import outputs, parts
from jaxhawkes.cli.busiest import types_to_list
from jaxhawkes.core.text import amount, paragraph, plural, printable, table, type_labels
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.summary import Intervals, Summary, Timeline, rate_intervals, theory_of
from jaxhawkes.io import load_model
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.simulate import no_events, stream
from jaxhawkes.starts import Ancestral, Empty, Start, Tilted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def run(options: argparse.Namespace) -> None:
    model = load_model(options.model)
    options.horizon = parts.horizon_of(model, options.horizon)
    start, (labels, groups) = _start(options, model), _rows_of(model)
    summary = Summary(len(labels), groups)
    timelines = [Timeline(options.horizon)] if options.plot and model.varies else []
    with outputs.output(options.out) as file, outputs.picture(options.plot, 11, 4 + 3 * len(timelines)) as figure:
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
        with outputs.event_writers(file, options.out, no_events(model, options.horizon)) as writers:
            writers += [summary, *timelines]
            for piece in pieces:
                for writer in writers:
                    writer.add(piece)
        report = _report(options, model, start, summary, labels, groups)
        if figure is not None:
            _draw(figure, options, model, summary, *timelines)
    report += outputs.closing_line(options.out, options.plot)
    print(report, file=sys.stderr if options.out == "-" else sys.stdout)


def _start(options: argparse.Namespace, model: Hawkes) -> Start:
    if options.eta is not None and len(options.eta) not in (1, model.n_types):
        raise HawkesError(
            f"--eta has {len(options.eta)} numbers and the model has {plural(model.n_types, 'type')}; "
            "give one number, or one for each type. Decimals take a point."
        )
    if options.start == "tilted":
        return Tilted(None if options.eta is None else np.squeeze(options.eta))
    return Empty(options.burn_in or 0.0) if options.start == "empty" else Ancestral()


def _rows_of(model: Hawkes) -> tuple[list[str], np.ndarray | None]:
    """The labels of the table's rows; and each type's row, unless all have their own."""
    labels, listed = type_labels(model.names, model.n_types), types_to_list(model)
    if len(listed) == model.n_types:
        return labels, None
    groups = np.full(model.n_types, len(listed))
    groups[listed] = np.arange(len(listed))
    return [*(labels[i] for i in listed), f"{model.n_types - len(listed):,} others"], groups


def _report(
    options: argparse.Namespace,
    model: Hawkes,
    start: Start,
    summary: Summary,
    labels: list[str],
    groups: np.ndarray | None,
) -> str:
    rates = summary.totals / (summary.n_paths * options.horizon)
    theory, long_run = theory_of(model, options.horizon, groups)
    intervals = rate_intervals(summary, options.horizon, long_run)
    stars = np.where(intervals.from_paths | np.isnan(intervals.half_widths), "", "*")
    labels = labels + ["all"] * (model.n_types > 1)
    rows = [
        [label, f"{summary.totals[i]:,}", *_rate_cells(rates[i], intervals.half_widths[i], stars[i], theory[i])]
        for i, label in enumerate(labels)
    ]
    header = ["type", "events", "rate", "95% interval", "stationary" if isinstance(start, Empty) else "theory"]
    if model.marks is not None:
        header += ["mean mark", "greatest mark"]
        sums = np.append(summary.mark_sums, summary.mark_sums.sum())
        greatest = np.append(summary.greatest_marks, summary.greatest_marks.max())
        for row, n, total, most in zip(rows, summary.totals, sums, greatest, strict=False):
            row += [f"{total / n:.5g}", f"{most:.5g}"] if n else ["none", "none"]
    if isinstance(start, Empty):
        law = f"Empty start with burn-in {float(start.burn_in):g}: not stationary"
    else:
        name = type(start).__name__ if model.inhibition is None else "Coupling-from-the-past"
        law = f"{name} start: {'exact' if model.varies else 'exactly stationary'}"
    continued = f", from path {options.first_path}" if options.first_path else ""
    lines = [
        f"{printable(options.model)}: {plural(summary.n_paths, 'path')} on [0, {options.horizon:g}], "
        f"seed {options.seed}{continued}",
        f"{law}, mean work {amount(summary.work / summary.n_paths)} draws a path",
        *(paragraph(line, "  ") for line in parts.in_words(model)),
        "",
        table(header, rows),
        "",
        *map(paragraph, _notes(model, start, intervals, theory, long_run)),
    ]
    return "\n".join(lines)


def _rate_cells(rate: float, half_width: float, star: str, theory: float) -> list[str]:
    """The rate, its interval and the theory, with enough digits to tell the interval's ends apart."""
    digits = max(5, 3 + math.floor(math.log10(rate / half_width))) if rate > half_width > 0 else 5

    def digits_of(value: float) -> str:
        if math.isnan(value):
            return "none"
        return f"{value:#.{digits}g}".removesuffix(".") if value else "0"

    interval = f"{star}[{digits_of(max(rate - half_width, 0))}, {digits_of(rate + half_width)}]"
    return [digits_of(rate), "none" if math.isnan(half_width) else interval, digits_of(theory)]


def _notes(
    model: Hawkes, start: Start, intervals: Intervals, theory: np.ndarray, variances: np.ndarray
) -> Iterator[str]:
    stable = not np.isnan(variances).any()
    if intervals.from_paths.any():
        yield "Intervals come from the spread between paths; about one in twenty misses its mean by chance."
    if model.space is not None:
        yield "The counts include the children that fell outside the region."
    if np.isinf(variances).any():
        yield "The marks' impact has infinite variance, so a rate has no interval and settles very slowly."
    if not (intervals.from_paths | np.isinf(variances)).all():
        yield (
            "* From the model's long-run variance, as these paths are too few to show their spread. "
            "On a short window it is wider than it need be."
            if stable
            else "There is no interval where the paths are too few to show their spread. Use more --paths."
        )
    if model.inhibition is not None:
        yield "There is no theoretical rate: with inhibition it has no closed form."
    elif model.branching_profile is not None:
        yield "There is no theoretical rate: the branching varies."
    elif not stable:
        yield "The model is unstable, so it has no stationary rates."
    elif np.isnan(theory).any():
        yield "There is no theoretical rate: under this profile, the window's mean is not the long-run rate."
    elif isinstance(start, Empty):
        yield "An empty start falls short of the stationary rate."


def _draw(
    figure: "Figure",
    options: argparse.Namespace,
    model: Hawkes,
    summary: Summary,
    timeline: Timeline | None = None,
) -> None:
    from jaxhawkes import plot

    counts, times = summary.first_counts(), summary.first_times
    grid = figure.add_gridspec(1 + (timeline is not None), 1 + (len(counts) > 1))
    axes = [figure.add_subplot(grid[0, k]) for k in range(grid.ncols)]
    if timeline is not None:
        _draw_rate(figure.add_subplot(grid[1, :]), model, timeline, summary.n_paths)
    whole = len(times) == counts[0].sum()
    marks = None if model.marks is None else summary.first_marks
    plot.events(
        model, times, summary.first_types, options.horizon if whole else times[-1], marks=marks, ax=axes[0]
    )
    part = "" if whole else f", its first {len(times):,} events"
    remark = "" if model.is_sparse else "\n(the intensity leaves out events before 0)"
    axes[0].set_title(f"Path {options.first_path}{part}{remark}", fontsize=10)
    if len(counts) > 1:
        names = model.names
        if counts.shape[1] < model.n_types:
            counts, names = counts.sum(1, keepdims=True), (f"all {model.n_types:,} types",)
        plot.counts(counts, names=names, ax=axes[1])
        which = "" if len(counts) == summary.n_paths else "the first "
        axes[1].set_title(f"Counts in {which}{len(counts):,} paths", fontsize=10)


def _draw_rate(ax: "Axes", model: Hawkes, timeline: Timeline, n_paths: int) -> None:
    """The first events of one path are too few to show a profile."""
    from jaxhawkes.figures.axes import add_legend

    edges = timeline.edges
    immigrants = np.asarray(model.immigrants.in_bins(edges))
    steps = [
        ax.stairs(timeline.counts / n_paths / np.diff(edges), edges, baseline=None, color="0.15"),
        ax.stairs(immigrants.sum(1) / np.diff(edges), edges, baseline=None, color="0.4", linestyle="--"),
    ]
    ax.set(xlabel="time", ylabel="rate of all types", xlim=(0, edges[-1]), ylim=(0, None))
    add_legend(ax, steps, [f"mean of {plural(n_paths, 'path')}", "baseline"])
