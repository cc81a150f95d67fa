"""How the time and the memory grow with the paths, the horizon, the types and the cores."""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jaxhawkes as jh
from experiments.benchmark.models import Model
from experiments.benchmark.processes import (
    CAN_PIN,
    CORES,
    Calls,
    Settings,
    Timing,
    Worker,
    command,
    median_of,
    race,
    side_by_side,
    started,
)
from experiments.benchmark.tables import beside, heading_beside, titled

ROUNDS = 3
Run = tuple[str, float, int]
"""A model, a horizon and a number of paths."""


def runs_of(settings: Settings) -> dict[str, Run]:
    size = settings.size
    return {
        "warm paths": ("paper_2d", 1.0, size(50_000)),
        "warm horizon": ("paper_2d", size(100_000), 1),
        "paths": ("paper_2d", 1.0, size(500_000)),
        "more paths": ("paper_2d", 1.0, size(5_000_000)),
        "horizon": ("paper_2d", size(500_000), 1),
        "more horizon": ("paper_2d", size(5_000_000), 1),
        "few types": ("dense_10", size(1e7) / Model.named("dense_10").rate, 1),
        "many types": ("dense_1000", size(1e7) / Model.named("dense_1000").rate, 1),
        "10⁶ short paths": ("paper_2d", 1.0, size(1e6)),
        "one path of 10⁷ events": ("paper_2d", size(1.25e6), 1),
    }


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Scaling",
        f"`simulate` in float64, on one core unless a row says otherwise: a median of {ROUNDS} rounds. The model "
        "is `paper_2d`, with 4 and 40 million events, or `dense_N`.",
    )
    yield heading_beside(settings)

    def team(*warm: str, all_cores: bool = False) -> list[Worker]:
        return [Worker(each, simulating, (runs_of(settings),), warm, all_cores) for each in settings.checkouts]

    types, sizes = team("few types", "many types"), team("warm paths", "warm horizon")
    cores = team("warm paths", "warm horizon", all_cores=True) if CAN_PIN and CORES[1:] else []
    with started([*types, *sizes, *cores]):
        for workers, small, large, measure in (
            (sizes, "paths", "more paths", "time for each event at ten times the paths"),
            (sizes, "horizon", "more horizon", "time for each event at ten times the horizon"),
            (types, "few types", "many types", "time for each of 10⁷ events, d = 1,000 over d = 10"),
        ):
            medians = race(workers, [small, large], settings.rounds(ROUNDS))
            ratios = [side[large].each / side[small].each for side in medians]
            yield beside(measure, ratios, "×", [side[large].each for side in medians])
        for name in ("10⁶ short paths", "one path of 10⁷ events") if cores else ():
            medians = median_of(settings.rounds(ROUNDS), partial(_on_one_core_and_two, cores, name))
            ratios = [side["one"].each / side["two"].each for side in medians]
            yield beside(f"two cores over one, {name}", ratios, "×", [side["two"].each for side in medians])


def _on_one_core_and_two(workers: list[Worker], name: str) -> list[dict[str, Timing]]:
    timings: list[dict[str, Timing]] = [{} for _ in workers]
    for label, cores in (("one", CORES[:1]), ("two", CORES[:2])):
        for worker, own in zip(workers, timings, strict=True):
            worker.pin(cores)
            own[label] = worker.run(name)
    return timings


def report_memory(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Memory",
        "The peak of resident memory of a fresh process with an empty cache, for `paper_2d` in float64. "
        "`simulate` draws 4 and then 40 million events on one core, and returns 12 bytes for each. The command "
        "uses all cores.",
    )
    yield heading_beside(settings, "ratio")
    size, sides = settings.size(1.25e7), range(len(settings.checkouts))
    commands = {"short paths": (1, size), "one path": (size, 1)}
    tasks: dict[tuple[str, int], Callable[[int], Any]] = {}
    for k in reversed(sides):
        checkout = settings.checkouts[k]
        for name in ("paths", "horizon"):
            tasks[name, k] = Worker(checkout, simulating, (runs_of(settings),), [name, f"more {name}"]).once
        tasks |= {(name, k): partial(_peak_of_command, checkout, *sizes) for name, sizes in commands.items()}
    found = dict(zip(tasks, side_by_side(tasks.values()), strict=True))

    for name in ("paths", "horizon"):
        pairs = [found[name, k].values() for k in sides]
        ratios = [(large.peak / large.units) / (small.peak / small.units) for small, large in pairs]
        yield beside(f"peak memory for each event at ten times the {name}", ratios, "×", ratios)
        peaks = [large.peak for _, large in pairs]
        yield beside("the larger peak itself", peaks, " MB", peaks)
    for name in commands:
        peaks = [found[name, k] for k in sides]
        yield beside(f"peak memory of `jaxhawkes sample` writing 10⁸ events, {name}", peaks, " MB", peaks)


def _peak_of_command(checkout: Path, horizon: int, n_paths: int, _: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        options = "--horizon", str(horizon), "--paths", str(n_paths), "--out", os.path.join(folder, "events.npz")
        return command(checkout, ["sample", "paper_2d", *options], folder).peak


def simulating(runs: dict[str, Run]) -> Calls:
    key, models = jax.random.key(0), {}

    def run(name: str, horizon: float, n_paths: int) -> int:
        if name not in models:
            models[name] = Model.named(name).ours()
        return len(jh.simulate(key, models[name], float(horizon), n_paths).times)

    return {label: partial(run, *arguments) for label, arguments in runs.items()}
