"""`jaxhawkes backtest`."""

import argparse

import jax

from jaxhawkes.cli import fit, outputs
from jaxhawkes.cli.reading import model_and_events
from jaxhawkes.core.text import paragraph, plural
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.backtesting import backtest
from jaxhawkes.inference.matching import FitOrModel, times_within
from jaxhawkes.plot import draw_together


def run(options: argparse.Namespace) -> None:
    outputs.check_apart(options, table=options.table, plot=options.plot)
    with outputs.output(options.table) as table, outputs.picture(options.plot) as figure:
        source, events, begin, origin = _fit_model(options) if options.model is None else _read_model(options)
        key = jax.random.key(options.seed)
        found = backtest(
            key, source, events, options.horizon, begin=begin, n_paths=options.paths, max_events=options.max_events
        )
        if table is not None:
            columns = found.to_dict()
            outputs.write_table(
                table, columns, zip(*(map(str, column) for column in columns.values()), strict=True)
            )
        if figure is not None:
            draw_together(figure, [found])
    report = found.table() if options.full else str(found)
    print(f"\n{report}\n{paragraph(origin)}{outputs.closing_line(options.table, options.plot)}")


def _read_model(options: argparse.Namespace) -> tuple[FitOrModel, Events, float | str, str]:
    for flag in fit.FLAGS:
        if getattr(options, flag) is not None:
            name = flag.replace("_", "-")
            raise HawkesError(
                f"--{name} chooses a model to fit, but MODEL is {options.model}; leave one of them out."
            )
    source, events, read = model_and_events(options)
    print(read, flush=True)
    caution = (
        "If the model was fitted to these windows too, it looks better than it is. Leave out MODEL for a fair fit."
    )
    return source, events, _begin(options, events), caution


def _fit_model(options: argparse.Namespace) -> tuple[FitOrModel, Events, float | str, str]:
    events = fit.events_to_fit(options)
    events.clock.span_of(options.horizon, "--horizon")  # A mistake is best seen before the fit.
    begin = _begin(options, events)
    times_within(events, begin)
    found = fit.fit_of(options, events.before(begin), None)
    origin = (
        f"The model, with the kernel {type(found.model.kernel).__name__} and a spectral radius of "
        f"{found.spectral_radius:.3g}, was fitted to the {plural(found.n_events, 'event')} before the first "
        "window."
    )
    return found.model if options.exact else found, events, begin, origin


def _begin(options: argparse.Namespace, events: Events) -> float | str:
    return events.horizon / 2 if options.begin is None else options.begin
