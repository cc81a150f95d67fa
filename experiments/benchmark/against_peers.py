"""Once compiled: `simulate` against the fastest peer for each model, and against itself on plain XLA."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark import peers
from experiments.benchmark.models import Model
from experiments.benchmark.processes import ROOT, Calls, Settings, Timing, Worker, race, started
from experiments.benchmark.tables import heading, line, ratio_of, shown, titled

PATHS, EVENTS, ROUNDS = 100_000, 1_000_000, 11
UNITS = {"short": 1e6, "long": 1e9}
PLAIN_XLA = {"JAXHAWKES_PLAIN_XLA": "1"}
AVX2 = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"}


class Row(NamedTuple):
    model: str
    peer: str
    kinds: tuple[str, ...] = ("short", "long")
    start: str = "Ancestral"
    peer_paths: int = 3_000
    peer_events: int = 300_000


ROWS = [
    Row("paper_2d", "tick"),
    Row("paper_5d", "tick"),
    Row("shared_decay", "hawkes-rs", peer_paths=15_000, peer_events=EVENTS),
    Row("near_critical", "hawkes-rs", peer_events=EVENTS),
    Row("power_law", "tick", peer_paths=100, peer_events=10_000),
    Row("dense_50", "intensify", ("long",), peer_events=EVENTS),
    Row("paper_2d", "tick", ("short",), "Tilted"),
    Row("paper_5d", "tick", ("short",), "Tilted"),
]


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Against other simulators",
        f"One core, float64, the median of {ROUNDS} rounds. Short paths are {PATHS:,} of horizon 1, and the long "
        f"path has {EVENTS:,} events. Compiling and the peak of memory are those of our first call, with an empty "
        "cache.",
    )
    figures = ["short paths: ours, peer (µs a path)", "ratio", "long path: ours, peer (ns an event)", "ratio"]
    figures += ["compiling (s)", "peak (MB)"]
    if settings.checkouts[1:]:
        figures += ["time over the earlier release's: short, long", "its compiling (s), peak (MB)"]
    yield heading(["model", "start", "peer"], figures)
    rows = [row for row in ROWS if settings.models is None or row.model in settings.models]
    # Two rows warm up together, so that neither core waits while the earlier checkout compiles.
    for k in range(0, len(rows), 2):
        teams = {row: _team(row, settings) for row in rows[k : k + 2]}
        with started([worker for team in teams.values() for worker in team]):
            for row, team in teams.items():
                yield _measured(row, team, settings)


def _team(row: Row, settings: Settings) -> list[Worker]:
    """The peer, and then each checkout."""
    sizes = max(settings.size(row.peer_paths), 50), max(settings.size(row.peer_events), 5_000)
    peer = Worker(ROOT, peers.racing, (row.peer, row.model, *sizes), ["check"])
    arguments = row.model, row.start, settings.size(PATHS), settings.size(EVENTS)
    return [peer, *(Worker(checkout, racing, arguments, row.kinds) for checkout in settings.checkouts)]


def _measured(row: Row, team: list[Worker], settings: Settings) -> str:
    theirs, *ours = race(team, row.kinds, settings.rounds(ROUNDS))
    for worker in team:
        worker.run("check")
    cells = [f"`{row.model}`", row.start, row.peer]
    for kind, unit in UNITS.items():
        if kind in row.kinds:
            mine, other = ours[0][kind].each, theirs[kind].each
            cells += [f"{shown(mine * unit)}, {shown(other * unit)}", ratio_of(theirs[kind], ours[0][kind])]
        else:
            cells += ["", ""]
    cells += _first_call(team[1], ours[0])
    if ours[1:]:
        changes = (shown(ours[0][kind].each / ours[1][kind].each, "×") for kind in row.kinds)
        cells += [", ".join(changes), ", ".join(_first_call(team[2], ours[1]))]
    return line(*cells)


def _first_call(worker: Worker, medians: dict[str, Timing]) -> list[str]:
    kind, first = next(iter(worker.first.items()))
    return [f"{first.seconds - medians[kind].seconds:.1f}", f"{first.peak:.0f}"]


def report_avx2(settings: Settings) -> Iterator[str]:
    yield from titled("With XLA limited to AVX2", "The peer's time over ours for the long path, in the same race.")
    yield heading(["model", "peer"], ["ours, peer (ns an event)", "ratio"])
    for row in ROWS:
        if "long" in row.kinds and (settings.models is None or row.model in settings.models):
            team = _team(row._replace(kinds=("long",)), settings)[:2]
            team[1].variables = AVX2
            with started(team):
                theirs, ours = (own["long"] for own in race(team, ["long"], settings.rounds(ROUNDS)))
                team[1].run("check")
            times = f"{shown(ours.each * 1e9)}, {shown(theirs.each * 1e9)}"
            yield line(f"`{row.model}`", row.peer, times, ratio_of(theirs, ours))


def report_plain_xla(settings: Settings) -> Iterator[str]:
    yield from titled(
        "With every undocumented means of XLA switched off",
        "The time of `simulate` with `JAXHAWKES_PLAIN_XLA=1` over its time without, in the races' sizes.",
    )
    yield heading(["model"], ["short paths", "long path"])
    for name in settings.models or ["paper_5d"]:
        arguments = name, "Ancestral", settings.size(PATHS), settings.size(EVENTS)
        workers = [Worker(ROOT, racing, arguments, list(UNITS), variables=own) for own in (PLAIN_XLA, {})]
        with started(workers):
            plain, usual = race(workers, list(UNITS), settings.rounds(ROUNDS))
            workers[0].run("check")
        yield line(f"`{name}`", *(shown(plain[kind].each / usual[kind].each, "×") for kind in UNITS))


def racing(name: str, start_name: str, n_paths: int, n_events: int) -> Calls:
    plain = Model.named(name)
    model = plain.ours()
    start = jh.Tilted(jh.tune(model).eta) if start_name == "Tilted" else jh.Ancestral()
    keys, sizes, offsets = [jax.random.key(seed) for seed in range(4 * ROUNDS)], [], []

    def short() -> int:
        offsets[:] = [jh.simulate(keys.pop(), model, 1.0, n_paths, start=start).offsets]
        return n_paths

    def long() -> int:
        sizes.append(len(jh.simulate(keys.pop(), model, n_events / plain.rate, start=start).times))
        return sizes[-1]

    def check() -> None:
        if offsets:
            plain.check_short_paths("jaxhawkes", np.diff(offsets[0]))
        if sizes:
            plain.check_long_paths("jaxhawkes", sizes, n_events)

    return {"short": short, "long": long, "check": check}
