"""The commands' arguments. Nothing here imports JAX or NumPy, so help and mistakes are answered at once."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jaxhawkes.cli import values
from jaxhawkes.core.text import paragraph, printable

# The library's own lists and limits come with JAX. A test keeps these equal to them.
KERNELS = ("exponential", "exponential_mixture", "power_law", "tapered_power_law", "gamma", "histogram")
MARKS = ("gutenberg_richter", "pareto", "gamma")
MAX_EVENTS, MAX_WORK = 5e8, 2e9

_EXAMPLES = """examples:
  jaxhawkes sample intel_quotes --horizon 19800 --paths 1000 --out days.npz
  jaxhawkes fit quakes.csv --unit day --kernel power_law --out model.toml --plot fit.png
  jaxhawkes forecast model.toml quakes.csv --horizon 7 --plot week.png
  jaxhawkes describe model.toml
  jaxhawkes tune paper_2d --plot cost.png"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhawkes: error: {printable(message).rstrip('.')}. See `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib import metadata  # It takes as long to import as all the rest.

        try:
            print(f"jaxhawkes {metadata.version('jaxhawkes')}")
        except metadata.PackageNotFoundError:
            print("jaxhawkes (not installed)")
        parser.exit()


def built_in_models() -> list[str]:
    return sorted(file.stem for file in (Path(__file__).parents[1] / "io" / "models").glob("*.json"))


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
        ("fit", _fit, "fit a model to a file of events, and say how good it is"),
        ("forecast", _forecast, "forecast each type's count from a model and a file of events"),
        ("describe", _describe, "show a model's stability, rates, links and the cost of each start"),
        ("tune", _tune, "find the cheapest eta for the paper's tilted start"),
    ]:
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        add_options(sub)
        sub.add_argument("--no-cache", dest="cache", action="store_false", help="keep no compiled code on disk")

    options = parser.parse_args(_with_negatives_attached(sys.argv[1:] if argv is None else argv))
    if options.command is None:
        parser.print_help(sys.stdout)
        parser.exit()
    if options.command == "sample":
        _imply_start(commands.choices["sample"], options)
    return options


def _with_negatives_attached(argv: Sequence[str]) -> list[str]:
    """argparse takes -1e3 for an option, and would report a missing value instead of a negative one."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-(\.?\d|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _imply_start(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    for flag, value, implied in [("--eta", options.eta, "tilted"), ("--burn-in", options.burn_in, "empty")]:
        if value is not None:
            if options.start not in (None, implied):
                parser.error(f"{flag} belongs to --start {implied}, but the start is {options.start}; drop one")
            options.start = implied


def _sample(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_model(parser)
    _add_horizon(parser, "the window is [0, T]")
    _add_run(parser)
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


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_file(
        parser, end="the end of the window", unit="the model's unit of time (default: 1, or for dates second)"
    )
    add(
        "--kernel",
        type=values.family,
        choices=KERNELS,
        default=KERNELS[0],
        metavar="FAMILY",
        help=_one_of(KERNELS),
    )
    add(
        "--marks",
        type=values.family,
        choices=MARKS,
        metavar="FAMILY",
        help=f"let marks matter: {', '.join(MARKS)}",
    )
    add(
        "--begin",
        type=values.not_negative,
        default=0.0,
        metavar="B",
        help="events in the first B units only excite",
    )
    add("--out", type=values.file_name(".json", ".toml"), metavar="MODEL", help="write the model (.json, .toml)")
    _add_plot(parser, "the counts and the residuals")


def _forecast(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a JSON or TOML file, such as `fit --out` writes, or a built-in model")
    _add_file(parser, end="forecast from this time", unit="the unit of the horizon (default: the model's)")
    add("--horizon", type=values.positive, required=True, metavar="H", help="how far ahead to forecast")
    add("--from-path", type=values.whole(0), metavar="K", help="continue the file's path K (default: its last)")
    _add_run(parser)
    add("--table", type=values.file_name(".csv"), metavar="FILE", help="write the table of quantiles (.csv)")
    _add_plot(parser, "the recent past and a fan")


def _describe(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_horizon(parser, "the window [0, T] for which costs are given")


def _tune(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_plot(parser, "the cost against eta")


def _one_of(names: Sequence[str]) -> str:
    return ", ".join([f"{names[0]} (default)", *names[1:]])


def _add_model(parser: argparse.ArgumentParser) -> None:
    meaning = f"a JSON or TOML file, or one of {', '.join(built_in_models())} (default: %(default)s)"
    parser.add_argument("model", nargs="?", default="paper_5d", metavar="MODEL", help=meaning)


def _add_horizon(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--horizon", type=values.positive, default=1.0, metavar="T", help=f"{meaning} (default: 1)"
    )


def _add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    picture = values.file_name(".png", ".svg", ".pdf", ".jpg", ".jpeg")
    parser.add_argument("--plot", type=picture, metavar="FILE", help=f"draw {what} (.png, .svg, .pdf)")


def _add_limit(parser: argparse.ArgumentParser, flag: str, default: float, what: str) -> None:
    meaning = f"refuse a run with {what} (default: {default:g})"
    parser.add_argument(flag, type=values.limit, default=default, metavar="N", help=meaning)


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--paths", type=values.whole(1), default=10_000, metavar="N", help="paths to draw (default: 10000)")
    add("--seed", type=values.whole(0), default=0, metavar="S", help="use jax.random.key(S) (default: 0)")
    add(
        "--out",
        type=values.file_name(".csv", ".npz", or_stdout=True),
        metavar="FILE",
        help="write the drawn events to a .csv or .npz file; - is CSV on standard output",
    )
    _add_limit(parser, "--max-events", MAX_EVENTS, "more events than this")


def _add_file(parser: argparse.ArgumentParser, end: str, unit: str) -> None:
    parser.add_argument("file", metavar="FILE", help="delimited text or NPZ; - is text on standard input")
    add = parser.add_argument_group(
        "reading FILE",
        "A column is a name or a position from 0, and is found by itself where that is unambiguous.",
    ).add_argument
    add("--time", metavar="COLUMN", help="numbers or dates; DATE+TIME joins two columns")
    for role in ("type", "mark", "path"):
        add(f"--{role}", type=values.column, metavar="COLUMN", help=f"each event's {role}, or none")
    add("--start", metavar="TIME", help="the start of the window, on the file's clock (default: the first event)")
    add("--end", metavar="TIME", help=f"{end} (default: the last event)")
    add("--unit", metavar="UNIT", help=f"a number, or a word such as day: {unit}")
    add("--day-first", action="store_const", const=True, help="01/02/2015 is in February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="01/02/2015 is in January")
