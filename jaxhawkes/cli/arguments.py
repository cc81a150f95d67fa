"""The commands' arguments."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from importlib import metadata
from typing import NoReturn

from jaxhawkes.cli.text import paragraph
from jaxhawkes.io.model_files import built_in_names
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK

_EXAMPLES = """examples:
  jaxhawkes sample
  jaxhawkes sample intel_quotes --horizon 19800 --paths 1000 --out days.npz
  jaxhawkes describe model.toml
  jaxhawkes tune paper_2d --plot cost.png"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxhawkes: error: {message.rstrip('.')}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxhawkes",
        description="Exactly stationary paths of multivariate Hawkes processes.",
        epilog=_EXAMPLES + "\n\n" + paragraph("built-in models: " + ", ".join(built_in_names()), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxhawkes {_version()}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        sub.add_argument(
            "model",
            nargs="?",
            default="paper_5d",
            metavar="MODEL",
            help=f"a JSON or TOML file, or one of {', '.join(built_in_names())} (default: %(default)s)",
        )
        sub.add_argument("--no-cache", dest="cache", action="store_false", help="keep no compiled code on disk")
        return sub

    sample = command("sample", "draw paths, and compare their rates with the theory")
    _add_horizon(sample, "the window is [0, T]")
    _add_sample_options(sample)
    tune = command("tune", "find the cheapest eta for the paper's tilted start")
    tune.add_argument("--plot", metavar="FILE", help="draw the cost against eta (.png, .svg, .pdf)")
    describe = command("describe", "show a model's stability, rates, links and the cost of each start")
    _add_horizon(describe, "the window [0, T] for which costs are given")

    options = parser.parse_args(_with_negatives_attached(sys.argv[1:] if argv is None else argv))
    if options.command is None:
        parser.print_help(sys.stdout)
        parser.exit()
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


def _add_horizon(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument("--horizon", type=_positive, default=1.0, metavar="T", help=f"{meaning} (default: 1)")


def _add_sample_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--paths", type=_whole(1), default=10_000, metavar="N", help="the number of paths (default: 10000)")
    add("--seed", type=_whole(0), default=0, metavar="S", help="use jax.random.key(S) (default: 0)")
    add("--first-path", type=_whole(0), default=0, metavar="K", help="continue a run from its path K")
    add(
        "--start",
        type=str.lower,
        choices=["ancestral", "tilted", "empty"],
        help="ancestral (default) and tilted are exactly stationary; empty has no events before the burn-in",
    )
    add(
        "--eta",
        type=_etas,
        metavar="X[,X...]",
        help="start tilted by this eta, or one a type (default: tuned)",
    )
    add("--burn-in", type=_not_negative, metavar="B", help="start empty at time -B (default: 0)")
    add("--out", metavar="FILE", help="write the events to a .csv or .npz file; - is CSV on standard output")
    add("--plot", metavar="FILE", help="draw the first path and the counts (.png, .svg, .pdf)")
    for flag, default, what in [
        ("--max-events", MAX_EVENTS, "more events than this"),
        ("--max-work", MAX_WORK, "more draws than this for its starts"),
    ]:
        add(
            flag,
            type=_limit,
            default=default,
            metavar="N",
            help=f"refuse a run with {what} (default: {default:g})",
        )


def _version() -> str:
    try:
        return metadata.version("jaxhawkes")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _real(rule: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if holds(value := float(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"got {text!r:.40}; it must be {rule}")

    return convert


_positive = _real("a positive, finite number, such as 2.5 or 1e3", lambda x: 0 < x < math.inf)
_not_negative = _real("a finite number from 0, such as 2.5 or 1e3", lambda x: 0 <= x < math.inf)
_limit = _real("a positive number such as 1e10, or inf", lambda x: x > 0)


def _etas(text: str) -> list[float]:
    return [_real("a number, such as 0.05", math.isfinite)(part) for part in text.split(",")]


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            # A float would take 1e6 too, but round a long seed.
            if least <= (value := Decimal(text)) < 2**63 and value == int(value):
                return int(value)
        except InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(
            f"got {text!r:.40}; it must be a whole number from {least} and below 2^63, such as 1000 or 1e3"
        )

    return convert
