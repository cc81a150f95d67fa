"""The file of events that `fit` and `forecast` read."""

import argparse
import sys

from jaxhawkes.core.text import counted, printable
from jaxhawkes.events import Events
from jaxhawkes.io.events import Rows, read_file


def read(options: argparse.Namespace, marked: bool) -> Rows | Events:
    """Unless the model is `marked`, a column of marks is not looked for, so its gaps are no obstacle."""
    return read_file(
        sys.stdin.buffer if options.file == "-" else options.file,
        time=options.time,
        type=options.type,
        mark=False if options.mark is None and not marked else options.mark,
        path=options.path,
        day_first=options.day_first,
    )


def in_words(options: argparse.Namespace, rows: Rows | Events, events: Events) -> str:
    paths = f" in {counted(len(events), 'path')}" if len(events) != 1 else ""
    columns = f" (read: {printable(rows.columns)})" if isinstance(rows, Rows) else ""
    sizes = f"{counted(len(events.times), 'event')} of {counted(events.n_types, 'type')}{paths}"
    return f"{printable(options.file)}: {sizes}{columns}"
