"""`simulate` against the fastest peer for each model."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark import peers
from experiments.benchmark.measuring import in_process, model_named, peak_megabytes, race, seconds, total_rate

PATHS, EVENTS = 100_000, 1_000_000


class Row(NamedTuple):
    model: str
    peer: str
    burn_in: float
    """The shortest that leaves a bias of 0.1%."""
    paths_target: float | None
    events_target: float | None
    start: str = "Ancestral"
    peer_paths: int = 15_000
    """In each round."""
    peer_events: int = EVENTS


ROWS = [
    Row("paper_2d", "tick", 10, 20, 2),
    Row("paper_5d", "tick", 8, 50, 8),
    Row("shared_decay", "hawkes_rs", 13, 4, 1),
    Row("near_critical", "hawkes_rs", 68, 2.5, 0.5),
    Row("power_law", "tick", 185, 5000, 100, peer_paths=200, peer_events=10_000),
    Row("dense_50", "intensify", 0, None, 10),
    Row("paper_2d", "tick", 10, 2, None, "Tilted"),
    Row("paper_5d", "tick", 8, 8, None, "Tilted"),
]


def table() -> Iterator[str]:
    yield (
        "| model | start | peer | short paths: ours, peer (µs a path) | ratio (target) "
        "| long path: ours, peer (ns an event) | ratio (target) | compiling (s) | peak (MB) |"
    )
    yield "|---|---|---|---:|---:|---:|---:|---:|---:|"
    for row in ROWS:
        figures = in_process(measure, *row)
        cells = [f"`{row.model}`", row.start, row.peer.replace("_", "-")]
        for name, target, unit in (("paths", row.paths_target, 1e6), ("events", row.events_target, 1e9)):
            if target is None:
                cells += ["", ""]
                continue
            ours, theirs = figures[name]
            verdict = "" if theirs / ours >= target else ", **missed**"
            cells += [
                f"{shown(ours * unit)}, {shown(theirs * unit)}",
                f"**{shown(theirs / ours)}×** ({target:g}{verdict})",
            ]
        yield f"| {' | '.join(cells)} | {figures['compiling']:.1f} | {figures['peak']:.0f} |"


def shown(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def measure(*fields: object) -> dict[str, object]:
    """Seconds for each path and each event, ours and the peer's."""
    row = Row(*fields)
    model, peer, seeds = model_named(row.model), getattr(peers, row.peer), count(1)
    start = jh.Tilted(jh.tune(model).eta) if row.start == "Tilted" else jh.Ancestral()
    rate = total_rate(model)

    def short() -> jh.Events:
        return jh.simulate(jax.random.key(next(seeds)), model, 1.0, PATHS, start=start)

    def long() -> jh.Events:
        return jh.simulate(jax.random.key(next(seeds)), model, EVENTS / rate, start=start)

    first = short if row.paths_target else long
    figures: dict[str, object] = {"compiling": seconds(first) - seconds(first), "peak": peak_megabytes()}
    if row.paths_target:
        draw, drawn = peer(model, row.burn_in + 1.0), []
        ours, theirs = race(short, lambda: drawn.append([draw(next(seeds)) for _ in range(row.peer_paths)]))
        figures["paths"] = ours / PATHS, theirs / row.peer_paths
        check_mean("jaxhawkes", np.diff(short().offsets), rate)
        kept = [sum(np.count_nonzero(times > row.burn_in) for times in path) for paths in drawn for path in paths]
        check_mean(row.peer, np.array(kept), rate)
    if row.events_target:
        draw, sizes = peer(model, row.peer_events / rate), ([], [])
        ours, theirs = race(
            lambda: sizes[0].append(len(long().times)), lambda: sizes[1].append(sum(map(len, draw(next(seeds)))))
        )
        figures["events"] = ours / np.mean(sizes[0]), theirs / np.mean(sizes[1])
        check_long_paths("jaxhawkes", sizes[0], model, EVENTS)
        check_long_paths(row.peer, sizes[1], model, row.peer_events)
    return figures


def check_mean(name: str, counts: np.ndarray, expected: float, deviation: float | None = None) -> None:
    """Allows four standard errors, and a peer also its bias."""
    error = 4 * (deviation or counts.std()) / np.sqrt(len(counts)) + (
        0 if name == "jaxhawkes" else 1e-3 * expected
    )
    if abs(counts.mean() - expected) > error:
        raise SystemExit(f"{name} has a mean of {counts.mean():g} events, and theory {expected:g} ± {error:g}.")


def check_long_paths(name: str, sizes: list[int], model: jh.Hawkes, expected: int) -> None:
    progeny = np.linalg.solve(np.eye(model.n_types) - model.branching, np.ones(model.n_types))
    variance = expected * float(jh.stationary_rates(model) @ progeny**2) / total_rate(model)
    check_mean(name, np.array(sizes), expected, np.sqrt(variance))
