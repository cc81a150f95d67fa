"""Times the functions on given events, on one core in float64: `python -m experiments.diagnostics PART`.

`race` sets the likelihood against hawkes-rs and tick, `times` has every function for four kernels, and `growth`
has the time and memory at ten times the events.
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.models import Model
from experiments.benchmark.processes import ROOT, Calls, Worker, race, started
from experiments.benchmark.tables import heading, line, shown

DENSE = Model.named("dense_5")
KERNELS = {
    "exponential": lambda: jh.Exponential(1.0),
    "power law": lambda: jh.PowerLaw(2.5, 1.0),
    "tapered power law": lambda: jh.PowerLaw(1.2, 0.1, 30.0),
    "histogram": lambda: jh.Histogram([0, 0.25, 0.5, 1, 2, 4], [3, 2, 2, 2, 1]),
}
FUNCTIONS = ("log_likelihood", "with its gradient", "residuals", "intensity", "compensator")
GRID_POINTS = 1000


def model_of(kernel: str) -> jh.Hawkes:
    return jh.Hawkes(DENSE.baseline, DENSE.branching, KERNELS[kernel]())


def sampled(folder: str, n_events: int, kernel: str = "exponential") -> str:
    """A file with one path of about `n_events`, so that sampling does not count in a worker's time or memory."""
    file = Path(folder, f"{kernel} {n_events}.npz")
    if not file.exists():
        jh.simulate(jax.random.key(0), model_of(kernel), n_events / DENSE.rate, start=jh.Empty()).save(file)
    return str(file)


def ours(file: str, kernel: str) -> Calls:
    """The events are NumPy arrays, so that checking and copying them is timed too."""
    events = jh.Events.load(file)
    given, grid = (model_of(kernel), events.times, events.types), np.linspace(0, events.horizon, GRID_POINTS)
    calls = (
        partial(jh.log_likelihood, *given, events.horizon),
        partial(jax.jit(jax.value_and_grad(jh.log_likelihood)), *given, events.horizon),
        partial(jh.residuals, *given),
        partial(jh.intensity, *given, grid),
        partial(jh.compensator, *given, grid),
    )
    return dict(zip(FUNCTIONS, calls, strict=True))


def hawkes_rs(file: str) -> Calls:
    from hawkes import multivariate

    events = jh.Events.load(file)
    given = (
        multivariate.Parameters(DENSE.baseline, DENSE.branching.T.copy(), 1.0),
        events.timestamps(0),
        events.horizon,
    )
    return {
        "log_likelihood": partial(multivariate.negative_log_likelihood, *given),
        "with its gradient": partial(multivariate.negative_log_likelihood_and_gradient, *given),
    }


def tick(file: str) -> Calls:
    """It has no derivative in the decay, and a new decay needs a new model."""
    from tick.hawkes import ModelHawkesExpKernLogLik

    events = jh.Events.load(file)
    stamps, coefficients = events.timestamps(0), np.append(DENSE.baseline, DENSE.branching.T)

    def call(method: str) -> Any:
        return getattr(ModelHawkesExpKernLogLik(1.0).fit(stamps, events.horizon), method)(coefficients)

    return {"log_likelihood": partial(call, "loss"), "with its gradient": partial(call, "loss_and_grad")}


def against_peers(folder: str, n_events: int) -> Iterator[str]:
    file, names = sampled(folder, n_events), FUNCTIONS[:2]
    workers = [
        Worker(ROOT, ours, (file, "exponential"), names),
        *(Worker(ROOT, peer, (file,)) for peer in (hawkes_rs, tick)),
    ]
    with started(workers):
        timings = race(workers, names, 7)
    yield heading([f"{n_events:,} events"], ["jaxhawkes", "hawkes-rs", "tick", "jaxhawkes over hawkes-rs"])
    for name in names:
        seconds = [own[name].seconds for own in timings]
        yield line(name, *(shown(value, " s") for value in seconds), shown(seconds[0] / seconds[1], "×"))


def times(folder: str, n_events: int) -> Iterator[str]:
    """In µs for each event, on the same events for every kernel."""
    n_events //= 10
    yield heading([f"µs for each of {n_events:,} events"], FUNCTIONS)
    workers = [Worker(ROOT, ours, (sampled(folder, n_events), kernel), FUNCTIONS) for kernel in KERNELS]
    with started(workers):
        for kernel, own in zip(KERNELS, race(workers, FUNCTIONS, 3), strict=True):
            yield line(kernel, *(f"{own[name].seconds / n_events * 1e6:.2g}" for name in FUNCTIONS))


def growth(folder: str, n_events: int) -> Iterator[str]:
    name = FUNCTIONS[1]
    yield heading(["likelihood and gradient", "events"], ["time", "peak memory"])
    for kernel in KERNELS:
        least = n_events if kernel == "exponential" else n_events // 10
        workers = [Worker(ROOT, ours, (sampled(folder, n), kernel), [name]) for n in (least, 10 * least)]
        with started(workers):
            few, many = (own[name] for own in race(workers, [name], 3 if kernel == "exponential" else 1))
        ratios = many.seconds / few.seconds, many.peak / few.peak
        yield line(kernel, f"{least:,} to {10 * least:,}", *(shown(ratio, "×") for ratio in ratios))


def main() -> None:
    parts = {"race": against_peers, "times": times, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--events", type=int, default=10**6, help="of the race; the other parts scale with it")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        for row in parts[options.part](folder, options.events):
            print(row, flush=True)


if __name__ == "__main__":
    from experiments.diagnostics import main  # Workers import a workload by the name of its module.

    main()
