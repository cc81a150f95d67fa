"""The commands' options. Nothing here imports JAX or NumPy, so help and mistakes are answered at once."""

import argparse
import re
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jaxhawkes.cli import values
from jaxhawkes.core.families import FITTED_BACKGROUNDS, FITTED_KERNELS, FITTED_MARKS, FITTED_SPREADS
from jaxhawkes.core.text import paragraph, printable

_EXAMPLES = """examples:
  jaxhawkes sample intel_quotes --horizon 19800 --paths 1000 --out days.npz
  jaxhawkes fit quakes.csv --unit day --kernel auto --out model.toml --forecast "7 days" --plot fit.png
  jaxhawkes forecast model.toml quakes.csv --horizon "7 days" --plot week.png
  jaxhawkes backtest quakes.csv --horizon "7 days" --begin 2018-01-01 --plot weeks.png
  jaxhawkes queue model.toml --service "3 minutes" --cv 1
  jaxhawkes describe model.toml
  jaxhawkes tune paper_2d --plot cost.png"""
# The library's own limits come with JAX. A test keeps these equal to them.
MAX_EVENTS, MAX_WORK = 5e8, 2e9
_SAVED_MODEL = "a JSON or TOML file, such as `fit --out` writes, or a built-in model"
_PICTURE = values.file_name(".png", ".svg", ".pdf", ".jpg", ".jpeg")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhawkes: error: {printable(message).rstrip('.')}. See `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib import metadata  # It takes as long to import as all the rest.

        try:
            print(f"jaxhawkes {metadata.version('jaxhawkes')}")
        except metadata.PackageNotFoundError:
            print("jaxhawkes (not installed)")
        parser.exit()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxhawkes",
        description="Multivariate Hawkes processes: exactly stationary paths, fits and forecasts.",
        epilog=_EXAMPLES + "\n\n" + paragraph("built-in models: " + ", ".join(built_in_models()), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, add_options, purpose in [
        ("sample", _sample, "draw paths, and compare their rates with the theory"),
        ("fit", _fit, "fit a model to a file of events, say how good it is, and forecast from it"),
        ("check", _check, "say how well a model describes a file of events"),
        ("forecast", _forecast, "forecast each type's count from a model and a file of events"),
        ("backtest", _backtest, "set past forecasts beside what happened"),
        ("queue", _queue, "find the waits in the steady state of a queue whose arrivals follow a model"),
        ("describe", _describe, "show a model's stability, rates, links and the cost of each start"),
        ("tune", _tune, "find the cheapest eta for the paper's tilted start"),
    ]:
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        add_options(sub)
        sub.add_argument("--no-cache", dest="cache", action="store_false", help="keep no compiled code on disk")

    options = parser.parse_args(_attach_negatives(sys.argv[1:] if argv is None else argv))
    if options.command is None:
        parser.print_help(sys.stdout)
        parser.exit()
    if options.command == "sample":
        _imply_start(commands.choices["sample"], options)
    return options


def _attach_negatives(argv: Sequence[str]) -> list[str]:
    """argparse takes -1e3 for an option, and would report a missing value instead of a negative one."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-(\.?\d|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _imply_start(parser: ArgumentParser, options: argparse.Namespace) -> None:
    for flag, value, implied in [("--eta", options.eta, "tilted"), ("--burn-in", options.burn_in, "empty")]:
        if value is not None:
            if options.start not in (None, implied):
                parser.error(f"{flag} belongs to --start {implied}, but the start is {options.start}; drop one")
            options.start = implied


def built_in_models() -> list[str]:
    return sorted(file.stem for file in (Path(__file__).parents[1] / "io" / "models").glob("*.json"))


def _sample(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _add_model(parser)
    _add_horizon(parser, "the window is [0, T]")
    _add_run(parser)
    _add_events_out(parser)
    add("--first-path", type=values.whole(0), default=0, metavar="K", help="continue a run from its path K")
    add(
        "--start",
        type=str.lower,
        choices=["ancestral", "tilted", "empty"],
        help="ancestral (default) and tilted are exactly stationary; empty has no events before the burn-in",
    )
    add("--eta", type=values.etas, metavar="X[,X...]", help="start tilted by this eta, or one a type")
    add("--burn-in", type=values.not_negative, metavar="B", help="start empty at time -B (default: 0)")
    _add_limit(parser, "--max-work", MAX_WORK, "more draws than this for its starts")
    _add_plot(parser, "the first path and the counts")


def _fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _add_file(parser, "the end of the window", "the model's unit of time (default: 1, or for dates second)")
    _add_families(parser)
    _add_begin(parser)
    add("--out", type=values.file_name(".json", ".toml"), metavar="MODEL", help="write the fit (.json, .toml)")
    add("--full", action="store_true", help="list every parameter of a large fit")
    add("--links-out", type=values.file_name(".csv"), metavar="FILE", help="write a row for each link (.csv)")
    _add_plot(parser, "the counts, the residuals and any forecast")
    add("--forecast", dest="horizon", type=values.span, metavar="H", help="forecast this far, such as '7 days'")
    _add_forecast(parser)


def _check(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_SAVED_MODEL)
    _add_file(parser, "the end of the window", "the unit of --begin (default: the model's)")
    _add_begin(parser)
    _add_plot(parser, "the counts and the residuals")


def _forecast(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_SAVED_MODEL)
    _add_file(parser, "forecast from this time", "the unit of the horizon (default: the model's)")
    _add_ahead(parser, "how far ahead to forecast")
    _add_covariates(parser, "the values of the model's covariates over the horizon")
    _add_forecast(parser)
    _add_events_out(parser)
    _add_plot(parser, "the recent past and a fan")


def _backtest(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help=f"{_SAVED_MODEL} (default: a fit to the events before --begin)")
    _add_file(parser, "the end of the last window", "the unit of the horizon (default: the model's)")
    _add_ahead(parser, "the length of each window")
    add(
        "--begin",
        type=values.moment,
        metavar="B",
        help="a time or date: the first window's start (default: half-way)",
    )
    _add_run(parser, 1000)
    add("--full", action="store_true", help="list every window")
    add(
        "--table",
        type=values.file_name(".csv"),
        metavar="FILE",
        help="write a row for each window and type (.csv)",
    )
    _add_plot(parser, "the forecasts under what happened")
    _add_exclude(parser)
    _add_families(parser)


def _queue(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=_SAVED_MODEL)
    meaning = "the mean service time, or one a type, such as 0.3 or '3 minutes'"
    add("--service", type=values.lengths, required=True, metavar="T[,T...]", help=meaning)
    meaning = "a service's deviation over its mean: 0 is fixed (default), 1 exponential, and any other gamma"
    add("--cv", type=values.variation, default=0, metavar="X", help=meaning)
    add("--servers", type=values.servers, default=1, metavar="N", help="1 (default) or inf")
    add("--horizon", type=values.span, metavar="T", help="measure waits on [0, T] (default: about 10 clusters)")
    _add_run(parser)
    _add_limit(parser, "--max-work", MAX_WORK, "more draws than this before time 0")


def _describe(parser: ArgumentParser) -> None:
    _add_model(parser)
    _add_horizon(parser, "the window [0, T] for which costs are given")


def _tune(parser: ArgumentParser) -> None:
    _add_model(parser)
    _add_plot(parser, "the cost against eta")


def _add_model(parser: ArgumentParser) -> None:
    meaning = f"a JSON or TOML file, or one of {', '.join(built_in_models())} (default: %(default)s)"
    parser.add_argument("model", nargs="?", default="paper_5d", metavar="MODEL", help=meaning)


def _add_horizon(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--horizon", type=values.span, default=1.0, metavar="T", help=f"{meaning} (default: 1)")


def _add_ahead(parser: ArgumentParser, meaning: str) -> None:
    add = parser.add_argument
    add("--horizon", type=values.span, required=True, metavar="H", help=f"{meaning}, such as 7 or '7 days'")
    add("--exact", action="store_true", help="take the parameters as exact, without the error of their fit")


def _add_begin(parser: ArgumentParser) -> None:
    meaning = "events in the first B units, or before the date B, only excite"
    parser.add_argument("--begin", type=values.moment, metavar="B", help=meaning)
    _add_exclude(parser)


def _add_exclude(parser: ArgumentParser) -> None:
    meaning = "events between these times or dates only excite, as in an outage; may be repeated, or be none"
    parser.add_argument("--exclude", type=values.spans, action="extend", metavar="FROM,TO", help=meaning)


def _add_covariates(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--covariates", metavar="FILE", help=f"{meaning}; a row holds from its time to the next")


def _add_plot(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=_PICTURE, metavar="FILE", help=f"draw {what} (.png, .svg, .pdf)")


def _add_limit(parser: ArgumentParser, flag: str, default: float, what: str) -> None:
    meaning = f"refuse a run with {what} (default: {default:g})"
    parser.add_argument(flag, type=values.limit, default=default, metavar="N", help=meaning)


def _add_run(parser: ArgumentParser, paths: int = 10_000) -> None:
    add = parser.add_argument
    add("--paths", type=values.whole(1), default=paths, metavar="N", help=f"paths to draw (default: {paths})")
    add("--seed", type=values.whole(0), default=0, metavar="S", help="use jax.random.key(S) (default: 0)")
    _add_limit(parser, "--max-events", MAX_EVENTS, "more events than this")


def _add_events_out(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=values.file_name(".csv", ".npz", or_stdout=True),
        metavar="FILE",
        help="write the drawn events to a .csv or .npz file; - is CSV on standard output",
    )


def _add_forecast(parser: ArgumentParser) -> None:
    add, csv = parser.add_argument, values.file_name(".csv")
    add("--from-path", type=values.whole(0), metavar="K", help="continue the file's path K (default: its last)")
    _add_run(parser)
    add("--table", type=csv, metavar="FILE", help="write the table of quantiles (.csv)")
    add(
        "--map",
        type=_PICTURE,
        metavar="FILE",
        help="with places, draw the events, the background and the forecast",
    )
    add("--csep", type=csv, metavar="FILE", help="with places, write the paths as catalogues for pyCSEP (.csv)")


def _add_families(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the model to fit").add_argument

    def choose(flag: str, choices: tuple[str, ...], metavar: str, meaning: str) -> None:
        add(flag, type=values.family, choices=choices, metavar=metavar, help=f"{meaning}: {', '.join(choices)}")

    kernels = (
        f"{', '.join(FITTED_KERNELS)}, or auto to try all (default: the first, unless a test calls for another); "
        "a whole kernel, such as gamma:mean=4.7,sd=2.9 or exponential:decay=2, is held fixed"
    )
    add("--kernel", type=values.kernel, metavar="FAMILY", help=kernels)
    choose("--marks", FITTED_MARKS, "FAMILY", "let marks matter")
    steps = "day, week, 'day by 15 minutes', a span such as '14 days', or times of change with commas between"
    add("--profile", type=values.profile, metavar="STEPS", help=f"let the baseline vary: {steps}")
    add(
        "--branching-profile", type=values.profile, metavar="STEPS", help="let the branching vary so, as R(t) does"
    )
    _add_covariates(parser, "let the baseline follow the values in this table")
    meaning = "select those that the events show (default from ten types), all, or a .csv of source and target"
    add("--links", metavar="WHICH", help=f"the pairs that have a link: {meaning}")
    meaning = "such as baseline,branching; or with a label for each type or pair, as in branching=a,b,b,a"
    add("--tied", action="append", metavar="NAMES", help=f"let types share these parameters, {meaning}")
    add("--l1", type=values.not_negative, metavar="X", help="a penalty on the sum of the branching")
    add("--inhibition", action="store_const", const=True, help="let a pair's weight be negative")
    choose("--spread", FITTED_SPREADS, "FAMILY", "let places matter")
    choose("--background", FITTED_BACKGROUNDS, "KIND", "where immigrants fall, by default smoothed")
    add(
        "--stationary",
        action=argparse.BooleanOptionalAction,
        help="whether each path is a window on a running process (default: as the events show)",
    )
    add(
        "--region",
        type=values.region,
        metavar="SHAPE",
        help="WEST,EAST,SOUTH,NORTH or 'X,Y X,Y X,Y ...', as in the file (default: the events' bounding box)",
    )


def _add_file(parser: ArgumentParser, end: str, unit: str) -> None:
    parser.add_argument("file", metavar="FILE", help="delimited text, Parquet or NPZ; - is text on standard input")
    add = parser.add_argument_group(
        "reading FILE",
        "A column is a name or a position from 0, and is found by itself where that is unambiguous. For a window "
        "for each path, --start and --end take a column, or one value a path with commas between.",
    ).add_argument
    add("--time", metavar="COLUMN", help="numbers or dates; DATE+TIME joins two columns")
    for role in ("type", "mark", "path"):
        add(f"--{role}", type=values.column, metavar="COLUMN", help=f"each event's {role}, or none")
    add("--count", type=values.column, metavar="COLUMN", help="how many events a row stands for, or none")
    add("--place", metavar="X,Y", help="the two columns of places, such as longitude,latitude")
    add("--min-mark", type=values.finite, metavar="M", help="leave out the events with smaller marks")
    add(
        "--resolution",
        type=values.step,
        metavar="STEP",
        help="the times are rounded down to this, such as '1 day'; 0 if exact (default: a grid that matters)",
    )
    add("--start", metavar="TIME", help="the start of the window, on the file's clock (default: the first event)")
    add("--end", metavar="TIME", help=f"{end} (default: the last event)")
    add("--unit", metavar="UNIT", help=f"a number, or a word such as day: {unit}")
    add("--day-first", action="store_const", const=True, help="01/02/2015 is in February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="01/02/2015 is in January")
