"""Prints the tables of docs/performance.md and draws its figure. Run it on an otherwise idle machine."""

import argparse
import importlib.metadata
import importlib.util
import platform
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmark import (
    against_peers,
    answers,
    first_calls,
    gradients,
    peers,
    richer,
    scaling,
    warm_calls,
)
from experiments.benchmark.processes import CAN_PIN, CORES, ROOT, Failed, Settings, Worker

PARTS = {
    "answer": answers.report,
    "first-calls": first_calls.report,
    "cold-starts": first_calls.report_cold_starts,
    "peers": against_peers.report,
    "avx2": against_peers.report_avx2,
    "plain-xla": against_peers.report_plain_xla,
    "warm-calls": warm_calls.report,
    "scaling": scaling.report,
    "memory": scaling.report_memory,
    "marks": richer.report,
    "earthquakes": richer.report_earthquakes,
    "gradients": gradients.report,
}


def main() -> None:
    parts, settings = parsed()
    packages = ["jax", *(peers.MODULES if {"answer", "peers", "avx2"} & set(parts) else ())]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(f"Python {platform.python_version()}, {versions}; {len(CORES)} cores of {processor()}.")
    if not CAN_PIN:
        print("This system cannot pin a process to one core, so every row uses all of them.")
    if settings.quick:
        print("A quick run: most sizes are a hundredth of those stated, and there is one round.")
    # Python compiles the sources at their first import, which is no part of a cold start.
    for checkout in settings.checkouts:
        Worker(checkout, first_calls.importing, (checkout,), ["check"]).once()

    failures = []
    for name in parts:
        began = time.perf_counter()
        print()
        try:
            for line in PARTS[name](settings):
                print(line, flush=True)
        except Failed as error:
            failures.append(f"{name}: {error}")
        print(f"[{name} took {time.perf_counter() - began:.0f} s]", file=sys.stderr)
    if failures:
        sys.exit("\n".join(failures))


def parsed() -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    add, models = parser.add_argument, sorted({row.model for row in against_peers.ROWS})
    add(
        "--against", type=Path, metavar="CHECKOUT", help="a checkout of an earlier release, to measure beside this"
    )
    add("--only", choices=PARTS, action="append", metavar="PART", help=f"{', '.join(PARTS)}; may be repeated")
    add("--model", choices=models, action="append", help="for the parts that race; may be repeated")
    add("--quick", action="store_true", help="small sizes and one round, to see that it runs")
    add("--catalogue", type=Path, metavar="FILE", help="earthquakes with dates and magnitudes, to forecast from")
    add(
        "--figure", type=Path, help="default: docs/time-to-answer.png, or a temporary file with --quick or --model"
    )
    options = parser.parse_args()
    parts, checkouts = [name for name in PARTS if name in (options.only or PARTS)], [ROOT]
    if options.against:
        checkouts.append(options.against.resolve())
        if checkouts[1] == ROOT or not (checkouts[1] / "jaxhawkes" / "__init__.py").is_file():
            parser.error(f"--against is {options.against}; it must be another checkout of jaxhawkes.")
    if options.catalogue and not options.catalogue.is_file():
        parser.error(f"--catalogue is {options.catalogue}; it must be a file.")
    folder = Path(tempfile.gettempdir()) if options.quick or options.model else ROOT / "docs"
    figure = options.figure or folder / "time-to-answer.png"
    if not figure.parent.is_dir():
        parser.error(f"--figure is {figure}; its folder must exist.")
    needed = peers.MODULES | {"matplotlib": "matplotlib"} if {"answer", "peers", "avx2"} & set(parts) else {}
    if missing := [name for name, module in needed.items() if importlib.util.find_spec(module) is None]:
        parser.error(f'{", ".join(missing)} missing; install with: pip install ".[benchmark]"')
    catalogue = options.catalogue and options.catalogue.resolve()
    return parts, Settings(checkouts, options.quick, options.model, catalogue, figure)


def processor() -> str:
    file = Path("/proc/cpuinfo")
    names = [line for line in file.read_text().splitlines() if "model name" in line] if file.exists() else []
    return names[0].partition(":")[2].strip() if names else platform.machine()


if __name__ == "__main__":
    main()
