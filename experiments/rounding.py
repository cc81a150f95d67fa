"""Measures `fit` with a `resolution`: `python -m experiments.rounding PART`.

`coverage` has the bias and how often the intervals hold the truth, and `time` sets it against a plain fit.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.processes import ROOT, Calls, Worker, race, started
from experiments.benchmark.tables import heading, line, shown
from jaxhawkes.inference.correction.steps import rounded_down

DECAY = 2.0
MODELS = {
    1: ([0.5], [[0.6]]),
    3: ([0.2, 0.15, 0.15], [[0.3, 0.2, 0.12], [0.12, 0.25, 0.2], [0.2, 0.15, 0.25]]),
}
"""The baseline and the branching, by the number of types."""
STEPS = (0.5, 2.0, 5.0)
"""In mean delays."""


def model_of(n_types: int) -> jh.Hawkes:
    return jh.Hawkes(*MODELS[n_types], jh.Exponential(DECAY))


def data_sets(n_types: int, delays: float, n_events: int, n: int) -> Iterator[jh.Events]:
    """Stationary paths with about so many events. Each number of types and each step has its own."""
    model, key = model_of(n_types), jax.random.key(100 * n_types + round(10 * delays))
    rate = np.linalg.solve(np.eye(n_types) - np.transpose(model.branching), model.baseline).sum()
    for k in range(n):
        yield jh.simulate(key, model, 5.0 * round(n_events / rate / 5), first_path=k)


def coverage(options: argparse.Namespace) -> Iterator[str]:
    """An estimate without a standard error counts as an interval that missed."""
    figures = ["truth", "bias", "bias in errors", "spread", "stated error", "95% intervals that held"]
    yield heading(["types", "step in mean delays", "parameter"], figures)
    warned = []
    for n_types in options.types:
        truth = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model_of(n_types))])
        for delays in options.steps:
            with warnings.catch_warnings(action="ignore"):
                sets = data_sets(n_types, delays, options.events, options.fits)
                fits = [jh.fit(rounded_down(events, delays / DECAY)) for events in sets]
            warned.append(sum(bool(fit.warnings) for fit in fits))
            estimates, errors = np.array([[row[1:] for row in fit.rows()] for fit in fits]).transpose(2, 0, 1)
            bias, spread, stated = estimates.mean(0) - truth, estimates.std(0, ddof=1), np.nanmedian(errors, 0)
            held = (abs(estimates - truth) < 1.96 * errors).mean(0)
            for k, (label, *_) in enumerate(fits[0].rows()):
                yield line(
                    *(str(n_types), f"{delays:g}", label, f"{truth[k]:g}"),
                    f"{bias[k] / truth[k]:+.1%} ± {spread[k] / truth[k] / np.sqrt(len(fits)):.1%}",
                    *(f"{bias[k] / stated[k]:+.2f}", f"{spread[k]:.3f}", f"{stated[k]:.3f}", f"{held[k]:.1%}"),
                )
    yield f"\nA share of 95% has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / options.fits):.1%}."
    yield f"Of {options.fits} fits in each block, these many warned: {', '.join(map(str, warned))}."


def fitting(file: str) -> Calls:
    events = jh.Events.load(file)
    return {"fit": lambda: jh.fit(events)}


def time(options: argparse.Namespace) -> Iterator[str]:
    """On one core. The plain fit has the exact times of the same path. From launch, nothing is compiled yet."""
    figures = [f"{when}, {what}" for when in ("from launch", "warm") for what in ("plain", "rounded", "ratio")]
    yield heading(["types", "step in mean delays"], figures)
    with tempfile.TemporaryDirectory() as folder:
        for n_types in options.types:
            exact, files = next(data_sets(n_types, 0, options.events, 1)), []
            for events in (exact, *(rounded_down(exact, delays / DECAY) for delays in options.steps)):
                files.append(str(Path(folder, f"{len(files)}.npz")))
                events.save(files[-1])
            workers = [Worker(ROOT, fitting, (file,), ["fit"]) for file in files]
            with started(workers):
                warm = [best["fit"].seconds for best in race(workers, ["fit"], 2)]
            cold = [worker.first["fit"].age for worker in workers]
            for k, delays in enumerate(options.steps, 1):
                cells = [
                    (shown(own[0], " s"), shown(own[k], " s"), shown(own[k] / own[0], "×")) for own in (cold, warm)
                ]
                yield line(str(n_types), f"{delays:g}", *cells[0], *cells[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "time"])
    parser.add_argument("--types", type=int, nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--steps", type=float, nargs="+", default=STEPS, help="in mean delays")
    parser.add_argument("--events", type=int, default=10_000)
    parser.add_argument("--fits", type=int, default=100)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for row in {"coverage": coverage, "time": time}[options.part](options):
        print(row, flush=True)


if __name__ == "__main__":
    from experiments.rounding import main  # Workers import a workload by the name of its module.

    main()
