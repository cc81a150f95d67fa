"""`jaxhawkes check`."""

import argparse
from typing import Any

from jaxhawkes.cli import outputs
from jaxhawkes.cli.flags import in_flags
from jaxhawkes.cli.reading import model_and_events
from jaxhawkes.core.text import paragraph
from jaxhawkes.inference.checking import Check, check
from jaxhawkes.plot import draw_together


def run(options: argparse.Namespace) -> None:
    outputs.check_apart(options, plot=options.plot)
    with outputs.picture(options.plot) as figure:
        source, events, read = model_and_events(options)
        checked = check(source, events, **window_of(options))
        if figure is not None:
            draw_together(figure, [checked])
    print(f"{read}\n\n{in_words(checked)}{outputs.closing_line(options.plot)}")


def window_of(options: argparse.Namespace) -> dict[str, Any]:
    return {flag: value for flag in ("begin", "exclude") if (value := getattr(options, flag)) is not None}


def in_words(checked: Check) -> str:
    return "\n".join(paragraph(in_flags(line)) for line in checked.message.splitlines())
