"""Stationary ten-year catalogues of California's earthquakes, beside catalogues that follow a burn-in."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, signal

import jaxhawkes as jh

YEAR = 365.25
YEARS = 10
BURN_INS = (100, 50, 10)
CELLS_IN_A_YEAR = 48
PATHS_AT_ONCE = 100


def yearly_counts(key: jax.Array, model: jh.Hawkes, start: jh.Ancestral | jh.Empty, n_paths: int) -> np.ndarray:
    """`[catalogue, year]`."""
    counts = []
    for first in range(0, n_paths, PATHS_AT_ONCE):
        size = min(PATHS_AT_ONCE, n_paths - first)
        events = jh.simulate(key, model, YEARS * YEAR, size, start=start, first_path=first, progress=False)
        counts += [np.diff(np.searchsorted(path.times, YEAR * np.arange(YEARS + 1))) for path in events]
    return np.array(counts)


def expected_shares(model: jh.Hawkes, years: int) -> np.ndarray:
    """Each year's mean count after an empty start, over the stationary one, from the renewal equation."""
    width, ratio = YEAR / CELLS_IN_A_YEAR, model.branching.item()
    edges = width * np.arange(-1, years * CELLS_IN_A_YEAR + 1)
    delays = np.geomspace(1e-9, edges[-1], 50_000)
    tail = integrate.cumulative_trapezoid(1 - np.asarray(model.kernel.cdf(delays)), delays, initial=0)
    # The chance that a parent, anywhere in its cell, has a given child so many cells later.
    lags = np.diff(edges.clip(0) - np.interp(edges, delays, tail), 2) / width
    shares = signal.lfilter([1 - ratio], signal.unit_impulse(len(lags)) - ratio * lags, np.ones(len(lags)))
    return shares.reshape(years, -1).mean(1)


def bias(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In per cent, with the half-width of its 95% interval."""
    return 100 * (shares.mean(0) - 1), 196 * shares.std(0, ddof=1) / np.sqrt(len(shares))


def draw(rows: dict[str, tuple[np.ndarray, np.ndarray]], file: Path) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    years = np.arange(1, YEARS + 1)
    for (name, (shares, expected)), marker in zip(rows.items(), "os^v", strict=True):
        (line,) = ax.plot(years, 100 * (expected - 1), linewidth=1)
        ax.errorbar(years, *bias(shares), fmt=marker, color=line.get_color(), markersize=4, label=name)
    ax.set(xlabel="year of the catalogue", ylabel="bias of the mean count (%)", xticks=years)
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.california", description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path(__file__).parents[1] / "docs" / "california.png")
    parser.add_argument("--paths", type=int, default=500, help="catalogues for each start")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    model = jh.load_model("comcat_etas")
    in_a_year, expected = YEAR * jh.stationary_rates(model).item(), expected_shares(model, max(BURN_INS) + YEARS)
    starts = {"stationary": (jh.Ancestral(), np.ones(YEARS))} | {
        f"burn-in of {years} years": (jh.Empty(years * YEAR), expected[years : years + YEARS])
        for years in BURN_INS
    }
    rows = {}
    print("| start | mean count | bias | expected bias |\n|---|---:|---:|---:|")
    for k, (name, (start, theory)) in enumerate(starts.items()):
        shares = yearly_counts(jax.random.key(k), model, start, arguments.paths) / in_a_year
        rows[name], (mean, error) = (shares, theory), bias(shares.mean(1))
        count, exact = shares.mean() * YEARS * in_a_year, 100 * (theory.mean() - 1)
        print(f"| {name} | {count:,.0f} | {mean:+.1f}% ± {error:.1f} | {exact:.1f}% |", flush=True)
    draw(rows, arguments.figure)


if __name__ == "__main__":
    main()
