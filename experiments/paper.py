"""Table 1, Figure 1 and Table 2 of Chen and Wang (2020, arXiv:2007.05940), beside the figures printed there.

python -m experiments.paper [--paths N] [--seed S] [--figure FILE]
"""

import argparse
import importlib.util
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import jaxhawkes as jh

BURN_IN = 6
"""The paper's naive method counts the events in (6, 7]."""
FIGURE_HORIZON = 10


class Row(NamedTuple):
    """One run on a window of length 1."""

    rates: Sequence[float]
    half_widths: Sequence[float]
    """Of the rates' 95% intervals."""
    draws: float
    expected_draws: float | None
    seconds: float
    """For each path."""
    draws_half_width: float | None = None


PAPER_TABLE_1 = {
    0.03: Row((4.0091, 4.0343), (0.0699, 0.0704), 395.8266, 395.3016, 0.030869),
    0.05: Row((4.0153, 4.0498), (0.0698, 0.0718), 278.7656, 279.6228, 0.022252),
    0.06: Row((3.9975, 3.9812), (0.0704, 0.0687), 261.9655, 260.4849, 0.021223),
    0.07: Row((4.0115, 4.0417), (0.0693, 0.0700), 258.1993, 258.5722, 0.021221),
    0.08: Row((4.0301, 4.0258), (0.0712, 0.0711), 279.7260, 280.3890, 0.022979),
    0.09: Row((4.0272, 4.0239), (0.0701, 0.0700), 372.3206, 372.1390, 0.030785),
}
PAPER_PERFECT = Row(
    (0.5702, 0.5491, 0.6056, 0.6808, 0.9264), (0.0203, 0.0176, 0.0208, 0.0204, 0.0261), 56.9082, 56.8234, 0.0145
)
PAPER_NAIVE = Row(
    (0.5816, 0.5618, 0.6201, 0.6788, 0.9474), (0.0205, 0.0182, 0.0210, 0.0203, 0.0264), 38.9925, None, 0.0063
)
PAPER_ETA = {"paper_2d": (0.0664, 0.0664), "paper_5d": (0.1234, 0.1306, 0.1405, 0.1234, 0.1378)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__.splitlines()[0])
    parser.add_argument("--paths", type=int, default=10_000, help="for each run (default: the paper's 10000)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, default=Path(__file__).parents[1] / "docs" / "paper-figure-1.png")
    arguments = parser.parse_args()
    if arguments.paths < 2:
        parser.error(f"--paths is {arguments.paths}; an interval needs at least 2.")
    if not arguments.figure.parent.is_dir():
        parser.error(f"--figure is {arguments.figure}; its folder must exist.")
    if importlib.util.find_spec("matplotlib") is None:
        parser.error('Figure 1 needs matplotlib: pip install ".[plot]"')

    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(arguments.seed), 3)
    print_table("The cheapest η", optima())
    first = table_1(keys[0], arguments.paths)
    print_runs("Table 1: paper_2d, whose rates are 4 and 4", "η", first)
    second = table_2(keys[1], arguments.paths)
    rates = listed(jh.stationary_rates(jh.load_model("paper_5d")), 4)
    print_runs(f"Table 2: paper_5d, whose rates are {rates}", "method", second)
    print_table("The naive method, exactly", naive_expectations())
    print_table("Microseconds for each path, on different machines and without compilation", times(first | second))
    figure_1(keys[2], arguments.paths, arguments.figure)
    print(f"Figure 1 is in {arguments.figure}")


def optima() -> Iterator[list[str]]:
    yield ["model", "θ0", "source", "η*", "X(η*)"]
    for name, printed in PAPER_ETA.items():
        model = jh.load_model(name)
        best, limit = jh.tune(model), f"{jh.max_tilt(model).min():.10f}"
        yield [name, limit, "ours", listed(best.eta, 6), f"{best.cost:.6f}"]
        yield ["", "", "paper", listed(printed, 4), f"{jh.complexity(model, np.array(printed)):.6f}"]


def table_1(key: Array, n_paths: int) -> dict[str, tuple[Row, Row]]:
    model = jh.load_model("paper_2d")
    return {
        f"{eta}": (run_tilted(jax.random.fold_in(key, k), model, np.full(2, eta), n_paths), printed)
        for k, (eta, printed) in enumerate(PAPER_TABLE_1.items())
    }


def table_2(key: Array, n_paths: int) -> dict[str, tuple[Row, Row]]:
    model, keys = jh.load_model("paper_5d"), jax.random.split(key)
    naive = run(keys[1], model, jh.Empty(BURN_IN), n_paths, naive_draws(model, BURN_IN))
    perfect = run_tilted(keys[0], model, np.asarray(jh.tune(model).eta), n_paths)
    return {"perfect": (perfect, PAPER_PERFECT), "naive": (naive, PAPER_NAIVE)}


def run_tilted(key: Array, model: jh.Hawkes, eta: np.ndarray, n_paths: int) -> Row:
    return run(key, model, jh.Tilted(eta), n_paths, float(jh.complexity(model, eta)))


def run(key: Array, model: jh.Hawkes, start: jh.Tilted | jh.Empty, n_paths: int, expected_draws: float) -> Row:
    jh.simulate(key, model, 1.0, n_paths, start=start)  # Compiles.
    began = time.perf_counter()
    events = jh.simulate(key, model, 1.0, n_paths, start=start)
    seconds = (time.perf_counter() - began) / n_paths
    (rates, half_widths), (draws, draws_half_width) = interval(events.counts()), interval(events.work)
    return Row(list(rates), list(half_widths), float(draws), expected_draws, seconds, float(draws_half_width))


def interval(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis, and half the width of its 95% interval."""
    return values.mean(0), 1.96 * values.std(0, ddof=1) / np.sqrt(len(values))


def mean_counts_from_empty(model: jh.Hawkes, times: Sequence[float] | np.ndarray) -> np.ndarray:
    """E N_j(t) of an exponential model that starts empty at 0; shape `(len(times), d)`.

    The mean x_ij of the pair's part of λ_j obeys x_ij' = β_ij (h̄_ij λ_i - x_ij), with λ_j = λ0_j + Σ_i x_ij.
    """
    assert isinstance(model.kernel, jh.Exponential)
    d, branching, rates = model.n_types, np.asarray(model.branching), np.asarray(jh.stationary_rates(model))
    decay = np.broadcast_to(model.kernel.decay, (d, d)).ravel()
    by_target = np.tile(np.eye(d), d)
    drift = decay[:, None] * (branching.reshape(-1, 1) * np.repeat(by_target, d, axis=0) - np.eye(d * d))
    deficit = (rates[:, None] * branching).ravel()
    lost = [np.linalg.solve(drift, jax.scipy.linalg.expm(drift * t) @ deficit - deficit) for t in times]
    return np.outer(times, rates) - np.array(lost) @ by_target.T


def naive_draws(model: jh.Hawkes, length: float) -> float:
    """The mean count by the rule of X(η): one for each cluster and one for each event, over `length`."""
    return float(length * model.baseline.sum() + mean_counts_from_empty(model, [length]).sum())


def naive_expectations() -> Iterator[list[str]]:
    model = jh.load_model("paper_5d")
    rates = np.asarray(jh.stationary_rates(model))
    yield ["burn-in", "bias of each rate, %", "draws before the window", "draws up to its end"]
    for burn_in in (0, 3, BURN_IN, 9):
        before, after = mean_counts_from_empty(model, [burn_in, burn_in + 1])
        draws = (f"{naive_draws(model, length):.2f}" for length in (burn_in, burn_in + 1))
        yield [f"{burn_in}", listed(100 * ((after - before) / rates - 1), 2), *draws]


def times(runs: dict[str, tuple[Row, Row]]) -> Iterator[list[str]]:
    yield ["source", *runs]
    for k, source in enumerate(("ours", "paper")):
        yield [source, *(f"{1e6 * rows[k].seconds:,.1f}" for rows in runs.values())]


def figure_1(key: Array, n_paths: int, file: Path) -> None:
    from matplotlib.figure import Figure

    model, edges = jh.load_model("paper_5d"), np.arange(FIGURE_HORIZON + 1)
    rates, exact = jh.stationary_rates(model), np.diff(mean_counts_from_empty(model, edges), axis=0)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots(1, model.n_types, sharey=True)
    for j, ax in enumerate(axes):
        ax.axhline(rates[j], color="0.2", linewidth=1, label="stationary rate")
        ax.plot(edges[:-1], exact[:, j], color="C1", linewidth=1, linestyle="--", label="naive, exact mean")
        ax.set(title=f"type {j}", xlabel="t", xticks=edges[:-1:3])
        ax.spines[["top", "right"]].set_visible(False)

    starts = [("naive: Empty()", jh.Empty(), "C1o"), ("perfect: Tilted(η*)", jh.Tilted(jh.tune(model).eta), "C0s")]
    for k, (label, start, style) in enumerate(starts):
        events = jh.simulate(jax.random.fold_in(key, k), model, FIGURE_HORIZON, n_paths, start=start)
        counts = np.zeros((n_paths, FIGURE_HORIZON, model.n_types))
        bins = np.maximum(np.searchsorted(edges, events.times) - 1, 0)
        np.add.at(counts, (events.to_dict()["path"], bins, events.types), 1)
        means, half_widths = interval(counts)
        for j, ax in enumerate(axes):
            ax.errorbar(edges[:-1] + 0.25 * k, means[:, j], half_widths[:, j], fmt=style, ms=3, lw=1, label=label)

    axes[0].set(ylabel="mean events in (t, t + 1]", ylim=(0, None))
    figure.suptitle(f"The paper's 5-d model: means and 95% intervals from {n_paths:,} paths")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file, dpi=110)


def print_runs(title: str, heading: str, runs: dict[str, tuple[Row, Row]]) -> None:
    lines = [[heading, "source", "rates, with 95% intervals", "draws", "expected draws"]]
    for name, rows in runs.items():
        for label, source, row in zip((name, ""), ("ours", "paper"), rows, strict=True):
            rates = ", ".join(f"{x:.3f} ± {h:.3f}" for x, h in zip(row.rates, row.half_widths, strict=True))
            draws = f"{row.draws:.2f}" + ("" if row.draws_half_width is None else f" ± {row.draws_half_width:.2f}")
            lines.append([label, source, rates, draws, f"{row.expected_draws:.4f}" if row.expected_draws else ""])
    print_table(title, iter(lines))


def print_table(title: str, lines: Iterator[list[str]]) -> None:
    """As Markdown. docs/paper.md sets ours and the paper's side by side."""
    heading, *body = lines
    widths = [max(map(len, column)) for column in zip(heading, *body, strict=True)]
    print(title, end="\n\n")
    for line in (heading, ["-" * width for width in widths], *body):
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print(flush=True)


def listed(values: Sequence[float] | np.ndarray | Array, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in np.asarray(values))


if __name__ == "__main__":
    main()
