"""Times the functions on given events, in float64: `python -m experiments.diagnostics`."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxhawkes as jh

GRID_POINTS = 1000
REPEATS = 3

_gradient = jax.jit(jax.grad(jh.log_likelihood))


def calls(model: jh.Hawkes, n_events: int) -> dict[str, Callable[[], Any]]:
    """Each function on a sampled path of about `n_events`, as NumPy arrays, so that the checks are timed too."""
    horizon = n_events / float(jh.stationary_rates(model).sum())
    path = jh.simulate(jax.random.key(0), model, horizon)[0]
    given, grid = (model, path.times, path.types), np.linspace(0, horizon, GRID_POINTS)
    return {
        "log_likelihood": partial(jh.log_likelihood, *given, horizon),
        "its gradient": partial(_gradient, *given, horizon),
        "residuals": partial(jh.residuals, *given),
        "intensity": partial(jh.intensity, *given, grid),
        "compensator": partial(jh.compensator, *given, grid),
    }


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["paper_5d", "intel_quotes"], help="names or files")
    parser.add_argument("--events", nargs="+", type=int, default=[10**5, 10**6], help="mean lengths of the paths")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(f"Seconds: the best of {REPEATS} calls and, in brackets, a first call, which compiles.")
    print(f"intensity and compensator are taken at {GRID_POINTS:,} times.\n")
    rows = [(name, n_events) for name in options.models for n_events in options.events]
    for number, (name, n_events) in enumerate(rows):
        timed = calls(jh.load_model(name), n_events)
        if number == 0:
            print(f"| model | events | {' | '.join(timed)} |\n|---|{'---:|' * (1 + len(timed))}")
        cells = []
        for call in timed.values():
            first = seconds(call)
            cells.append(f"{min(seconds(call) for _ in range(REPEATS)):.3f} ({first:.1f})")
        print(f"| `{name}` | {n_events:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
