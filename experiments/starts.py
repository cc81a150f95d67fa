"""The work of each start against the spectral radius, and of the default start on the built-in models."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxhawkes as jh

RADII = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99)
BIAS = 1e-3
DRAWS = 2e8
"""About this many for each point."""
MODELS = ("paper_2d", "paper_5d", "power_law", "infinite_mean_delay")
HORIZONS = (1, 100, 10_000)


def least_burn_in(radius: float) -> float:
    """With decay 1, the mean intensity at t after an empty start falls short by the share ρ exp(-(1 - ρ) t)."""
    gap = 1 - radius
    return np.log(radius * -np.expm1(-gap) / gap / BIAS) / gap


def mean_work(model: jh.Hawkes, start: jh.Ancestral | jh.Empty | jh.Tilted, horizon: float = 1) -> float:
    pilot = jh.simulate(jax.random.key(0), model, horizon, 20, start=start)
    n_paths = int(np.clip(DRAWS / (1 + pilot.work.mean() + 10 * len(pilot.times) / len(pilot)), 100, 100_000))
    return jh.simulate(jax.random.key(1), model, horizon, n_paths, start=start).work.mean()


def work_at(radius: float) -> dict[str, float]:
    model = jh.Hawkes(1.0, radius, jh.Exponential(1.0))
    return {
        "Tilted, tuned": mean_work(model, jh.Tilted()),
        "burn-in that leaves a bias of 0.1%": mean_work(model, jh.Empty(least_burn_in(radius))),
        "Ancestral": mean_work(model, jh.Ancestral()),
    }


def draw(rows: list[dict[str, float]], file: Path) -> None:
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, style in zip(rows[0], ("s-", "^--", "o-"), strict=True):
        ax.loglog(1 / (1 - np.array(RADII)), [row[name] for row in rows], style, label=name)
    ax.set_xticks(1 / (1 - np.array(RADII)), map(str, RADII))
    ax.set(xlabel="spectral radius ρ, spaced by log 1 / (1 − ρ)", ylabel="mean work for one path")
    ax.minorticks_off()
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.starts", description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path(__file__).parents[1] / "docs" / "work-of-starts.png")
    file = parser.parse_args().figure
    jax.config.update("jax_enable_x64", True)

    rows = [work_at(radius) for radius in RADII]
    draw(rows, file)
    print(f"| ρ | {' | '.join(rows[0])} | length of that burn-in |\n|---|{'---:|' * 4}")
    for radius, row in zip(RADII, rows, strict=True):
        print(
            f"| {radius} | {' | '.join(f'{work:,.1f}' for work in row.values())} | {least_burn_in(radius):.0f} |"
        )
    print(f"\n| model | {' | '.join(f'horizon {horizon:,}' for horizon in HORIZONS)} |\n|---|{'---:|' * 3}")
    for name in MODELS:
        works = [mean_work(jh.load_model(name), jh.Ancestral(), horizon) for horizon in HORIZONS]
        print(f"| `{name}` | {' | '.join(f'{work:,.1f}' for work in works)} |", flush=True)


if __name__ == "__main__":
    main()
