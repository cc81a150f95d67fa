"""Run the code of docs/gradients.md, draw its calibration, and set its gradient beside central differences."""

import argparse
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.flatten_util import ravel_pytree

DOCS = Path(__file__).parents[1] / "docs"
NAMES = ("baseline", "branching", "decay")
STEPS = (0.003, 0.01, 0.03, 0.1, 0.3)
"""Of the central differences, as shares of the parameter."""
PATHS, REPEATS = 10_000, 40


def run_page() -> dict[str, Any]:
    names: dict[str, Any] = {}
    exec("".join(re.findall(r"(?ms)^```python$(.*?)^```$", (DOCS / "gradients.md").read_text("utf-8"))), names)
    return names


def draw_calibration(models: Any, truth: Any, file: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
    for ax, name, values, true in zip(axes, NAMES, *map(jax.tree.leaves, (models, truth)), strict=True):
        ax.plot(np.ravel(values), label="estimate")
        ax.axhline(true.item(), color="black", linestyle="--", linewidth=1, label="truth")
        ax.set(title=name, xlabel="step")
    axes[-1].legend()
    figure.savefig(file, dpi=110)


def seconds(call: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.process_time()
        jax.block_until_ready(call())
        return time.process_time() - start

    return min(once() for _ in range(6))


def sensitivities(page: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """`[repeat, parameter]` from the gradient, and `[step, repeat, parameter]` from differences of common keys."""
    model, keys = page["arrivals"], jax.random.split(jax.random.key(1), REPEATS)
    centre, model_of = ravel_pytree(model)
    # With a quarter of the paths each, the six values of the differences cost about as much as one gradient.
    chance = jax.jit(partial(page["chance"], n_paths=PATHS // 4))
    cost = seconds(lambda: page["risk"](model, keys[0])) / seconds(lambda: chance(model, keys[0])) / 6
    print(f"The gradient takes {cost:.2f} times as long as the six values of the differences.")

    def difference(shift: np.ndarray, key: jax.Array) -> float:
        return (chance(model_of(centre + shift), key) - chance(model_of(centre - shift), key)) / 2 / shift.sum()

    gradients = [ravel_pytree(page["risk"](model, key)[1])[0] for key in keys]
    differences = [[[difference(x, key) for x in step * np.diag(centre)] for key in keys] for step in STEPS]
    return np.array(gradients), np.array(differences)


def draw_sensitivities(gradients: np.ndarray, differences: np.ndarray, file: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    for ax, name, ours, theirs in zip(axes, NAMES, gradients.T, np.moveaxis(differences, 2, 0), strict=True):
        mean, spread = ours.mean(), ours.std(ddof=1)
        ax.axhspan(mean - spread, mean + spread, alpha=0.3, label="gradient of expectation")
        ax.errorbar(STEPS, theirs.mean(1), theirs.std(1, ddof=1), fmt="o", color="C1", label="central differences")
        ax.set(title=f"derivative in the {name}", xscale="log", xlabel="step of the differences")
        ax.set_xticks(STEPS, [f"{100 * step:g}%" for step in STEPS])
        ax.minorticks_off()
    axes[0].set_ylabel("mean ± standard deviation")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gradients", description=__doc__)
    parser.add_argument("--folder", type=Path, default=DOCS, help="where the pictures go")
    folder, page = parser.parse_args().folder, run_page()
    draw_calibration(page["models"], page["truth"], folder / "calibration.png")

    gradients, differences = sensitivities(page)
    draw_sensitivities(gradients, differences, folder / "sensitivity.png")
    print(f"\n| mean ± standard deviation | {' | '.join(NAMES)} |\n|---|{'---:|' * 3}")
    labels = ["gradient", *(f"differences, step {100 * step:g}%" for step in STEPS)]
    for label, rows in zip(labels, [gradients, *differences], strict=True):
        print(f"| {label} | {' | '.join(map('{:.4f} ± {:.4f}'.format, rows.mean(0), rows.std(0, ddof=1)))} |")


if __name__ == "__main__":
    main()
