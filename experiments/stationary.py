"""Draws the README's picture: one model's paths from an empty start, and from the stationary one."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxhawkes as jh

MODEL = jh.Hawkes(0.2, 0.85, jh.PowerLaw(exponent=1.7, scale=0.5))
HORIZON, N_PATHS, N_SHOWN = 60, 200_000, 12
STARTS = {"From an empty start": (jh.Empty(), "C1"), "jaxhawkes: stationary from time 0": (jh.Ancestral(), "C0")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.stationary", description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path(__file__).parents[1] / "docs" / "stationary.png")
    file = parser.parse_args().figure

    true_rate = jh.stationary_rates(MODEL).item()
    figure, axes = plt.subplots(2, 2, figsize=(9, 3.6), sharex=True, sharey="row", layout="constrained")
    for (above, below), (title, (start, colour)) in zip(axes.T, STARTS.items(), strict=True):
        events = jh.simulate(jax.random.key(0), MODEL, HORIZON, N_PATHS, start=start)
        above.eventplot([path.times for path in events[:N_SHOWN]], colors=colour, linewidths=0.6, linelengths=0.75)
        above.set(title=title, yticks=[])

        counts, edges = np.histogram(events.times, np.arange(HORIZON + 1))
        below.stairs(counts / N_PATHS, edges, color=colour, fill=True, alpha=0.6, label=f"{N_PATHS:,} paths")
        below.axhline(true_rate, color="black", linestyle="--", linewidth=1, label="the model's true rate")
        below.set(xlabel="time", xlim=(0, HORIZON), ylim=(0, 1.4 * true_rate))
        below.legend(loc="upper center", ncols=2, frameon=False)
    axes[0, 0].set_ylabel(f"the first {N_SHOWN} paths")
    axes[1, 0].set_ylabel("mean rate")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main()
