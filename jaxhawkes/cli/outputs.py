"""The commands' output files. Each is opened before the run and replaced after it, so a fault spares them all."""

import argparse
import contextlib
import csv
import io
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from jaxhawkes.core.atomic import as_path, atomic_write
from jaxhawkes.core.text import printable
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.io.event_files import CsvWriter, Writer, npz_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Enough(Exception):
    """Makes a draft be discarded."""


def output(name: str | None) -> contextlib.AbstractContextManager[BinaryIO | None]:
    if name is None or name == "-":
        return contextlib.nullcontext(None if name is None else sys.stdout.buffer)
    return atomic_write(name)


def check_writable(name: str | None) -> None:
    """Raise what writing the file would raise at first, and leave it as it is."""
    with contextlib.suppress(_Enough), output(name):
        raise _Enough


def check_apart(options: argparse.Namespace, **outputs: str | None) -> None:
    """Refuse to write over a table that is being read, or twice to one file."""
    read = {options.file: "the file of events", getattr(options, "covariates", None): "the file of covariates"}
    taken = {os.path.realpath(as_path(name)): what for name, what in read.items() if name}
    for flag, name in outputs.items():
        if name is not None and name != "-":
            other = taken.setdefault(os.path.realpath(as_path(name)), f"--{flag}")
            if other != f"--{flag}":
                raise HawkesError(f"--{flag} would overwrite {name}, which is {other}. Choose another name.")


@contextlib.contextmanager
def event_writers(file: BinaryIO | None, name: str, blank: Events) -> Iterator[list[Writer]]:
    """`blank` has no paths, and gives the columns and the clock."""
    if file is None:
        yield []
        return
    if Path(name).suffix.lower() == ".npz":
        # The system's temporary folder is often held in memory.
        scratch = os.path.dirname(os.path.realpath(as_path(name)))
        with npz_writer(file, scratch, blank) as writer:
            yield [writer]
    else:
        yield [CsvWriter(file, blank)]
    file.flush()


@contextlib.contextmanager
def picture(path: str | None, width: float = 12, height: float = 4) -> Iterator["Figure | None"]:
    """A figure that is saved when the block ends. What would stop that raises on entry, before a long run."""
    if path is None:
        yield None
        return
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise HawkesError("A picture needs matplotlib. Install it with `pip install matplotlib`.") from None
    with atomic_write(path) as file:
        # A figure made without pyplot needs no display.
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        figure.savefig(file, format=Path(path).suffix.lower().removeprefix("."), dpi=150)


def write_table(file: BinaryIO, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    file.write(text.getvalue().encode())
    file.flush()


def as_text_cell(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name


def closing_line(*names: str | None) -> str:
    """The last line of a report, with the line break before it."""
    written = [printable(name) for name in names if name is not None and name != "-"]
    return f"\nWrote {' and '.join(written)}." if written else ""
