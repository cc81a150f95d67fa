"""Time to an answer from a cold start, over the size of the job, beside the fastest peer."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.benchmark import first_calls, peers
from experiments.benchmark.processes import ROOT, Settings, Worker, started
from experiments.benchmark.tables import heading, line, shown, titled

CASES = {"paper_5d": "tick", "shared_decay": "hawkes-rs"}
SIZES, ROUNDS = (1_000, 100_000, 1_000_000), 3


class Curve(NamedTuple):
    sizes: list[int]
    seconds: list[float]

    def at(self, sizes: np.ndarray) -> np.ndarray:
        """Between two measurements, the time is a fixed cost and a cost for each path."""
        return np.interp(sizes, self.sizes, self.seconds)

    @property
    def grid(self) -> np.ndarray:
        return np.geomspace(self.sizes[0], self.sizes[-1], 1000)


class Case(NamedTuple):
    model: str
    peer: Curve
    empty: Curve
    kept: Curve


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Time to an answer from a cold start",
        "From the launch of Python to stationary paths of horizon 1, imports and compiling included, in float64, "
        f"as the median of {ROUNDS} rounds. We use all cores. The peer uses one, burns in to a bias of 0.1% and "
        "does not keep its paths.",
    )
    sizes = [settings.size(size) for size in SIZES]
    figures = [f"{size:,} paths (s)" for size in sizes]
    yield heading(["model", "simulator"], [*figures, "quicker than the peer from"])
    cases = []
    for name, peer in CASES.items():
        if settings.models is None or name in settings.models:
            rounds = [_measured(name, sizes) for _ in range(settings.rounds(ROUNDS))]
            cases.append(case := Case(name, *map(_median, list(zip(*rounds, strict=True))[1:])))
            reached = dict(zip(*case.peer, strict=True))
            yield line(f"`{name}`", peer, *(shown(reached[n]) if n in reached else "" for n in sizes), "")
            for label, side in (("empty cache", "empty"), ("next process", "kept")):
                middle, *each = (crossing(getattr(one, side), one.peer) for one in (case, *rounds))
                spread = " to ".join(_rounded(end(size or np.inf for size in each)) for end in (min, max))
                verdict = f"{_rounded(middle or np.inf)} paths ({spread})"
                yield line("", f"jaxhawkes, {label}", *map(shown, getattr(case, side).seconds), verdict)
    if cases:
        _draw(cases, settings.figure)
        yield from ("", f"![Time to an answer over the number of paths]({settings.figure.name})")


def _measured(name: str, sizes: list[int]) -> Case:
    empty, kept = Curve(sizes, []), Curve(sizes, [])
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            for curve in (empty, kept):
                worker = Worker(
                    ROOT, first_calls.answering, (name, size), ["answer"], all_cores=True, cache=folder
                )
                curve.seconds.append(worker.once()["answer"].age)

    steps = np.geomspace(sizes[0], sizes[-1], 30).round().astype(int).tolist()
    steps, peer = sorted({*steps, *sizes}), Curve([], [])
    # A peer's first import may build caches of its own.
    Worker(ROOT, peers.answering, (CASES[name], name, [1]), ["1"]).once()
    worker = Worker(ROOT, peers.answering, (CASES[name], name, steps), all_cores=True)
    with started([worker]):
        for size in steps:
            peer.sizes.append(size)
            peer.seconds.append(worker.run(str(size)).age)
            if peer.seconds[-1] > 1.25 * max(empty.seconds):
                break
    return Case(name, peer, empty, kept)


def crossing(ours: Curve, peer: Curve) -> float | None:
    """The size from which we stay ahead, if we are ahead at the peer's largest."""
    behind = np.flatnonzero(ours.at(peer.grid) >= peer.at(peer.grid))
    first = behind[-1] + 1 if len(behind) else 0
    return float(peer.grid[first]) if first < len(peer.grid) else None


def _median(curves: tuple[Curve, ...]) -> Curve:
    """As far as all of them reach."""
    reach = min(len(curve.sizes) for curve in curves)
    return Curve(curves[0].sizes[:reach], np.median([curve.seconds[:reach] for curve in curves], 0).tolist())


def _rounded(size: float) -> str:
    return f"{float(f'{size:.2g}'):,.0f}"


def _draw(cases: list[Case], file: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(4.8 * len(cases), 3.8), layout="constrained")
    axes = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
    for ax, case in zip(axes, cases, strict=True):
        ax.loglog(*case.peer, color="0.3", label=CASES[case.model])
        for label, curve, colour in (("empty cache", case.empty, "C1"), ("next process", case.kept, "C0")):
            ax.loglog(curve.grid, curve.at(curve.grid), color=colour, label=f"jaxhawkes, {label}")
            ax.loglog(*curve, "o", color=colour, markersize=4)
            if (size := crossing(curve, case.peer)) is not None and size > curve.sizes[0]:
                ax.axvline(size, color=colour, linestyle=":", linewidth=1)
        ax.set(title=case.model, xlabel="stationary paths of horizon 1")
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    axes[0].set(ylabel="seconds from the launch of Python")
    axes[0].yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes[0].yaxis.set_major_formatter("{x:g}")
    figure.savefig(file, dpi=110)
