"""`jaxhawkes forecast`."""

import argparse
import csv
import io
import sys
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhawkes.cli import outputs, reading
from jaxhawkes.cli.matching import Matched, match
from jaxhawkes.cli.parts import unit_in_words
from jaxhawkes.core.text import counted, paragraph, printable, table, type_labels
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.events import Events, PathEvents
from jaxhawkes.io import load_model
from jaxhawkes.io.events import Rows
from jaxhawkes.io.text import clocks
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import spectral_radius, stationary_rates
from jaxhawkes.sampling.run.pieces import Piece
from jaxhawkes.sampling.simulate import stream
from jaxhawkes.starts import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_COUNTS = 10**8
_FAN_PATHS, _FAN_STEPS, _MOST_FANS = 10_000, 50, 4
_SUSPICIOUS_RATIO = 20


class _Counts:
    """Each path's count of each type, and for the first paths their counts in steps of time."""

    def __init__(self, n_paths: int, n_types: int, horizon: float, with_fan: bool) -> None:
        if n_paths * n_types > _MOST_COUNTS:
            raise HawkesError(
                f"--paths is {n_paths:,}; a forecast of this model takes {_MOST_COUNTS // n_types:,}."
            )
        self.totals = np.zeros((n_paths, n_types), np.int64)
        n_fans = n_types if n_types <= _MOST_FANS else 1
        self.steps = np.zeros((min(n_paths, _FAN_PATHS) * with_fan, n_fans, _FAN_STEPS), np.int64)
        self._horizon = horizon

    def add(self, piece: Piece) -> None:
        paths = np.repeat(piece.first_path + np.arange(len(piece.sizes)), piece.sizes)
        np.add.at(self.totals.reshape(-1), paths * self.totals.shape[1] + piece.types, 1)
        early = slice(np.searchsorted(paths, len(self.steps)))
        steps = np.minimum((piece.times[early] / self._horizon * _FAN_STEPS).astype(int), _FAN_STEPS - 1)
        fans = paths[early] * self.steps.shape[1] + piece.types[early] % self.steps.shape[1]
        np.add.at(self.steps.reshape(-1), fans * _FAN_STEPS + steps, 1)


def run(options: argparse.Namespace) -> None:
    outputs.check_apart(options.file, out=options.out, table=options.table, plot=options.plot)
    model = load_model(options.model)
    counts = _Counts(options.paths, model.n_types, options.horizon, options.plot is not None)
    with (
        outputs.output(options.out) as file,
        outputs.output(options.table) as table_file,
        outputs.picture(options.plot, 9, 1.8 + 2.2 * counts.steps.shape[1]) as figure,
    ):
        rows = reading.read(options, marked=model.marks is not None)
        matched = match(rows, model, options)
        past, now = _past(rows, matched.events, model, options), matched.events.horizon
        times = np.minimum(past.times.astype(np.float64), now)  # float32 may have rounded one past the end.
        start = History(times + matched.zero, past.types, now + matched.zero, marks=past.marks)
        key, horizon = jax.random.key(options.seed), options.horizon * matched.scale
        pieces = stream(key, model, horizon, options.paths, start=start, max_events=options.max_events)
        with outputs.event_writers(file, options.out, model, options.horizon, matched.unit) as writers:
            for piece in pieces:
                if matched.scale != 1:
                    piece = piece._replace(times=np.minimum(piece.times / matched.scale, options.horizon))
                for writer in (counts, *writers):
                    writer.add(piece)
        cells = _cells(counts.totals)
        if table_file is not None:
            table_file.write(_as_csv(model, cells))
            table_file.flush()
        if figure is not None:
            _draw(figure, options, matched, past, counts)
    report = _report(options, rows, matched, model, cells) + outputs.wrote(
        options.out, options.table, options.plot
    )
    print(report, file=sys.stderr if options.out == "-" else sys.stdout)


def _past(rows: Rows | Events, events: Events, model: Hawkes, options: argparse.Namespace) -> PathEvents:
    if model.marks is not None and events.marks is None:
        raise HawkesError(f"The model has marks; name their column in {options.file} with --mark.")
    if model.marks is None and options.mark:
        raise HawkesError("--mark names a column of marks, but the model has none; leave it out.")
    if isinstance(rows, Rows) and not rows.typed and model.n_types > 1 and len(events.times):
        raise HawkesError(f"The model has {model.n_types} types; name their column in {options.file} with --type.")
    if len(events) <= (options.from_path or 0):
        raise HawkesError(
            f"{options.file} has {counted(len(events), 'path')}, so there is no path {options.from_path or 0}; "
            "they count from 0."
        )
    if spectral_radius(model) < 1 - 1e-6 and len(events.times) >= _SUSPICIOUS_RATIO:
        expected = float(np.sum(stationary_rates(model))) * events.horizon * len(events)
        if not 1 / _SUSPICIOUS_RATIO < expected / len(events.times) < _SUSPICIOUS_RATIO:
            warn_caller(
                f"The file has {len(events.times):,} events where the model expects {expected:.3g} in the long "
                "run. Check that both have the same unit of time."
            )
    return events[-1 if options.from_path is None else options.from_path]


def _cells(totals: np.ndarray) -> list[list[str]]:
    """The mean, the quantiles and the chance of any event, for each type and then for all together."""
    columns = [*totals.T, totals.sum(1)] if totals.shape[1] > 1 else totals.T
    least = min((column.mean() for column in columns if column.any()), default=1)
    decimals = int(np.clip(2 - np.floor(np.log10(least)), 1, 4))
    return [
        [
            f"{column.mean():.{decimals}f}",
            *map(str, np.quantile(column, _LEVELS, method="inverted_cdf")),
            f"{np.mean(column > 0):.4f}",
        ]
        for column in columns
    ]


def _as_csv(model: Hawkes, cells: list[list[str]]) -> bytes:
    names = [printable(name) for name in model.names or [""] * model.n_types]
    # A spreadsheet would run a name that starts like a formula.
    names = [f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name for name in names]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["type", "name", "mean", *(f"q{level:g}" for level in _LEVELS), "p_any"])
    writer.writerows([*label, *row] for label, row in zip([*enumerate(names), ("all", "")], cells, strict=False))
    return text.getvalue().encode()


def _now(events: Events) -> str:
    now = clocks.restored(np.array([events.horizon]), events.origin, events.unit)
    if isinstance(now, np.ndarray):
        return f"time {now[0]:.10g}"
    seconds = now.seconds[0] + now.nanoseconds[0] / 1e9
    if now.dated:
        return str(np.datetime64(round(seconds), "s"))
    return f"time {seconds / clocks.length_of(events.unit):.10g}"


def _report(
    options: argparse.Namespace, rows: Rows | Events, matched: Matched, model: Hawkes, cells: list[list[str]]
) -> str:
    events = matched.events
    unit = "" if matched.unit in (None, 1) else f" (unit of time: {unit_in_words(matched.unit)})"
    last = ", the last event" if options.end is None and isinstance(rows, Rows) else ""
    path = len(events) - 1 if options.from_path is None else options.from_path
    header = ["type", "mean", *(f"{100 * level:g}%" for level in _LEVELS), "P(any)"]
    labels = [*type_labels(model.names, model.n_types), "all"]
    return "\n".join(
        [
            paragraph(reading.in_words(options, rows, events)),
            paragraph(
                f"Events {f'of path {path} ' if len(events) > 1 else ''}in the next {options.horizon:g}{unit} "
                f"after {_now(events)}{last}"
            ),
            "",
            table(header, [[label, *row] for label, row in zip(labels, cells, strict=False)]),
            "",
            f"From {counted(options.paths, 'path')} with seed {options.seed}. The parameters are taken as exact.",
        ]
    )


def _draw(
    figure: "Figure", options: argparse.Namespace, matched: Matched, past: PathEvents, counts: _Counts
) -> None:
    from jaxhawkes.plot import fans, labels

    events, n_fans = matched.events, counts.steps.shape[1]
    ago, span = (past.times - events.horizon) / matched.scale, events.horizon / matched.scale
    names = (
        labels.of_types(events.names, events.n_types)
        if n_fans == events.n_types
        else [f"all {events.n_types} types"]
    )
    for j, ax in enumerate(figure.subplots(n_fans, sharex=True, squeeze=False)[:, 0]):
        own = past.types % n_fans == j
        fans.draw_fan(ax, ago[own], min(span, 2 * options.horizon), counts.steps[:, j], options.horizon, f"C{j}")
        if events.n_types > 1 or events.names:
            ax.set_title(names[j], fontsize=10, parse_math=False, usetex=False)
    unit = "" if matched.unit in (None, 1) else f" (unit: {unit_in_words(matched.unit)})"
    ax.set_xlabel(f"time since {_now(events).removeprefix('time ')}{unit}", parse_math=False, usetex=False)
