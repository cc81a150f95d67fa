"""The time of an event and the memory for large networks, beside `dense_50`. It takes about 15 CPU seconds."""

import argparse
import resource
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.models import Model

EVENTS, LINKS_OF_A_TYPE, RADIUS, REPEATS = 5e6, 10, 0.8, 3


def network(d: int, hub: bool) -> jh.Hawkes:
    """Like `dense_50`, with ten random links from each type. A hub links to all, and has half the immigrants."""
    rng = np.random.default_rng(0)
    sources, targets = np.arange(d).repeat(LINKS_OF_A_TYPE), rng.integers(d, size=d * LINKS_OF_A_TYPE)
    baseline = np.full(d, 0.1)
    if hub:
        sources, targets = np.append(sources, np.zeros(d, int)), np.append(targets, np.arange(d))
        baseline[0] = baseline.sum()
    weights = rng.random(len(sources))
    weights *= RADIUS / np.bincount(sources, weights)[sources]
    return jh.Hawkes(baseline, jh.Sparse.from_links(sources, targets, weights, d), jh.Exponential(1.0))


def seconds(call: Callable[..., object], *arguments: object) -> float:
    begin = time.process_time()
    call(*arguments)
    return time.process_time() - begin


def measure(model: jh.Hawkes, horizon: float) -> tuple[float, float, float]:
    """CPU seconds of the first call and of a short path of a new length, and nanoseconds for an event."""

    def draw(horizon: float) -> int:
        return len(jh.simulate(jax.random.key(0), model, horizon).times)

    first, planned = seconds(draw, 1e-4 * horizon), seconds(draw, 2e-4 * horizon)
    events = draw(horizon)
    return first, planned, 1e9 * np.median([seconds(draw, horizon) for _ in range(REPEATS)]) / events


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.sparse", description=__doc__)
    parser.add_argument("--types", type=int, default=100_000)
    d = parser.parse_args().types
    jax.config.update("jax_enable_x64", True)
    models = {
        "`dense_50`": Model.named("dense_50").ours,
        f"{d:,} types": lambda: network(d, hub=False),
        f"with a hub of {d:,} links": lambda: network(d, hub=True),
    }
    print("| model | first call, s | new plan, s | ns an event | over `dense_50` | peak MB |\n|---|" + "---:|" * 5)
    dense = None
    for name, make in models.items():
        model = make()
        first, planned, each = measure(model, EVENTS / float(jh.stationary_rates(model).sum()))
        dense, peak = dense or each, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {name} | {first:.1f} | {planned:.2f} | {each:.0f} | {each / dense:.1f}× | {peak:.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
