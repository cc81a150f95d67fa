"""Times `load_events` beside pandas on the same files: `python -m experiments.reading`."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import jaxhawkes as jh

REPEATS = 3


def forms(n_rows: int) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each form's name, its text, and what pandas must be told to read it."""
    random = np.random.default_rng(0)
    times, types = np.cumsum(random.exponential(1, n_rows)), random.integers(5, size=n_rows)
    names = np.array(["buy", "sell", "cancel", "limit", "market"])[types]
    marks = random.exponential(1, n_rows).round(2)
    dates = np.datetime_as_string(np.datetime64("2015-01-01", "ms") + (1000 * times).astype("m8[ms]"))

    def text(header: str, layout: str, *columns: np.ndarray) -> str:
        return header + "".join(map(layout.format, *(column.tolist() for column in columns)))

    ours = text("path,time,type\n", "0,{},{}\n", times, types)
    yield "`path,time,type`, as `sample` writes it", ours, {}
    yield "the same, with a blank row and a remark", ours + ",,\n# the end\n", {"comment": "#"}
    unix = random.permutation(times + 1.4e9)
    yield "unsorted Unix times, types as text", text("time,type\n", "{:.3f},{}\n", unix, names), {}
    german = text("time;type;mark\r\n", "{:.6f};{};{}\r\n", times, names, marks).replace(".", ",")
    yield "semicolons and decimal commas", german, {"sep": ";", "decimal": ","}
    iso = {"parse_dates": ["time"], "date_format": "ISO8601"}
    yield "ISO dates and marks", text("time,mag\n", "{},{}\n", dates, marks), iso
    yield "quoted commas", text("time,place,mag\n", '{:.3f},"near {}, Japan",{}\n', times, names, marks), {}


def seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    n_rows = parser.parse_args().rows
    print(f"CPU seconds for {n_rows:,} rows, the best of {REPEATS}; pandas {pandas.__version__}.\n")
    print("| file | `load_events` | `pandas.read_csv` | ratio |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "events.csv")
        for name, text, options in forms(n_rows):
            file.write_bytes(text.encode())
            assert len(jh.load_events(file).times) == n_rows
            calls = partial(jh.load_events, file), partial(pandas.read_csv, file, **options)
            ours, theirs = np.min([list(map(seconds, calls)) for _ in range(REPEATS)], axis=0)
            print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
