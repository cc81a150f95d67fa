"""Times `load_events` beside pandas, and beside an earlier checkout: `python -m experiments.reading`."""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).parents[1]
REPEATS = 3
SLOW = 2.0
"""Seconds. A reading that takes longer is not repeated."""


class Form(NamedTuple):
    name: str
    text: str
    for_pandas: dict[str, object]


def forms(n_rows: int) -> Iterator[Form]:
    random = np.random.default_rng(0)
    times, types = np.cumsum(random.exponential(1, n_rows)), random.integers(5, size=n_rows)
    names = np.array(["buy", "sell", "cancel", "limit", "market"])[types]
    marks = random.exponential(1, n_rows).round(2)
    dates = np.datetime_as_string(np.datetime64("2015-01-01", "ms") + (1000 * times).astype("m8[ms]"))

    def text(header: str, layout: str, *columns: np.ndarray) -> str:
        return header + "".join(map(layout.format, *(column.tolist() for column in columns)))

    ours = text("path,time,type\n", "0,{},{}\n", times, types)
    yield Form("`path,time,type`, as `sample` writes it", ours, {})
    yield Form("the same, with a blank row and a remark", ours + ",,\n# the end\n", {"comment": "#"})
    unix = random.permutation(times + 1.4e9)
    yield Form("unsorted Unix times, types as text", text("time,type\n", "{:.3f},{}\n", unix, names), {})
    german = text("time;type;mark\r\n", "{:.6f};{};{}\r\n", times, names, marks).replace(".", ",")
    yield Form("semicolons and decimal commas", german, {"sep": ";", "decimal": ","})
    iso = {"parse_dates": ["time"], "date_format": "ISO8601"}
    yield Form("ISO dates and marks", text("time,mag\n", "{},{}\n", dates, marks), iso)
    yield Form("quoted commas", text("time,place,mag\n", '{:.3f},"near {}, Japan",{}\n', times, names, marks), {})
    for name, notes in [("short rows", ["", ",checked"]), ("line breaks in cells", [",", ',"two\nlines"'])]:
        yield Form(name, text("time,type,note\n", "{:.3f},{}{}\n", times, names, random.choice(notes, n_rows)), {})
    yield Form("separators of thousands", text("time,type\n", '"{:,.3f}",{}\n', times, names), {"thousands": ","})


def seconds(call: Callable[[], object]) -> float:
    """The least CPU time of a few calls."""
    times: list[float] = []
    while len(times) < REPEATS and min(times, default=0) < SLOW:
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def serve(checkout: str, n_rows: str) -> None:
    """Prints the seconds that the checkout takes to import, and then for each file that is named on the input."""
    sys.path.insert(0, checkout)
    start = time.process_time()
    from jaxhawkes import load_events

    print(time.process_time() - start, flush=True)

    def read(file: str) -> None:
        assert len(load_events(file).times) == int(n_rows)

    for line in sys.stdin:
        print(seconds(partial(read, line.strip())), flush=True)


def main() -> None:
    import pandas
    import pyarrow

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    checkouts = [ROOT, *([options.against.resolve()] if options.against else [])]
    code = "import sys; from experiments.reading import serve; serve(*sys.argv[1:])"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}

    def row(name: str, own: list[float], theirs: str) -> None:
        earlier = f" {own[1]:.2f} | {own[0] / own[1]:.2f} |" if options.against else ""
        print(f"| {name} | {own[0]:.2f} | {theirs} |{earlier}", flush=True)

    versions = f"pyarrow {pyarrow.__version__}, pandas {pandas.__version__}"
    print(f"CPU seconds for {options.rows:,} rows, the best of {REPEATS}; {versions}.\n")
    print("| file | `load_events` | `pandas.read_csv` |" + " earlier | ratio to earlier |" * bool(options.against))
    print("|---|" + "---:|" * 2 * len(checkouts))
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        file, workers, imports = Path(folder, "events.csv"), [], []
        for checkout in checkouts:
            command = [sys.executable, "-c", code, str(checkout), str(options.rows)]
            workers.append(cleanup.enter_context(subprocess.Popen(command, **pipes)))
            imports.append(float(workers[-1].stdout.readline()))
        for form in forms(options.rows):
            file.write_bytes(form.text.encode())
            own = []
            for worker in workers:
                print(file, file=worker.stdin, flush=True)
                own.append(float(worker.stdout.readline()))
            row(form.name, own, f"{seconds(partial(pandas.read_csv, file, **form.for_pandas)):.2f}")
        row("importing `load_events` with JAX, once", imports, "")


if __name__ == "__main__":
    main()
