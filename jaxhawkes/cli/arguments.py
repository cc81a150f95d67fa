"""The commands' arguments. Nothing here imports JAX or NumPy, so help and mistakes are answered at once."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxhawkes.cli import options as of
from jaxhawkes.core.text import paragraph, printable

_EXAMPLES = """examples:
  jaxhawkes sample intel_quotes --horizon 19800 --paths 1000 --out days.npz
  jaxhawkes fit quakes.csv --unit day --kernel auto --out model.toml --forecast "7 days" --plot fit.png
  jaxhawkes forecast model.toml quakes.csv --horizon "7 days" --plot week.png
  jaxhawkes backtest quakes.csv --horizon "7 days" --begin 2018-01-01 --plot weeks.png
  jaxhawkes describe model.toml
  jaxhawkes tune paper_2d --plot cost.png"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhawkes: error: {printable(message).rstrip('.')}. See `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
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
        epilog=_EXAMPLES + "\n\n" + paragraph("built-in models: " + ", ".join(of.built_in_models()), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, add_options, purpose in [
        ("sample", of.sample, "draw paths, and compare their rates with the theory"),
        ("fit", of.fit, "fit a model to a file of events, say how good it is, and forecast from it"),
        ("check", of.check, "say how well a model describes a file of events"),
        ("forecast", of.forecast, "forecast each type's count from a model and a file of events"),
        ("backtest", of.backtest, "set past forecasts beside what happened"),
        ("describe", of.describe, "show a model's stability, rates, links and the cost of each start"),
        ("tune", of.tune, "find the cheapest eta for the paper's tilted start"),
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
