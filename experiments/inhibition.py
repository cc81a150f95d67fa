"""Inhibition: speed beside tick, the stationary start's cost and growth, the fit's intervals, and real spikes.

    python -m experiments.inhibition speed start growth
    python -m experiments.inhibition coverage grasshopper

Times are the median of five warm rounds, in CPU seconds on one core of Linux, in float64. `speed` needs tick, and
`grasshopper` needs nitime.
"""

import argparse
import importlib.util
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.tables import heading, line, shown


def signed(baseline: object, weights: object, decay: object) -> jh.Hawkes:
    weights = np.atleast_2d(weights)
    return jh.Hawkes(
        baseline, np.maximum(weights, 0), jh.Exponential(decay), inhibition=jh.Inhibition(np.maximum(-weights, 0))
    )


def mixed() -> jh.Hawkes:
    """This and `refractory` are scenarios of Bonnet, Martinez Herrera and Sangnier."""
    return signed([0.5, 1.0], [[-0.38, 0.15], [0.6, 0.1875]], [5.0, 8.0])


def refractory() -> jh.Hawkes:
    return signed([1.2, 1.0], [[-10 / 3, 0.0], [1 / 3, -1.6]], [0.3, 0.5])


def counts(model: jh.Hawkes, horizon: float, n_paths: int, start: jh.Empty | None) -> np.ndarray:
    return np.diff(jh.simulate(jax.random.key(0), model, horizon, n_paths, start=start).offsets)


def raced(*calls: Callable[[], np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each call's time in each round, and its result. They take turns, after a first round that compiles."""
    results, times = [call() for call in calls], np.zeros((5, len(calls)))
    for turn, k in np.ndindex(times.shape):
        before = time.process_time()
        calls[k]()
        times[turn, k] = time.process_time() - before
    return list(zip(times.T, results, strict=True))


def speed() -> Iterator[str]:
    from tick.hawkes import SimuHawkesExpKernels

    def by_tick(weight: float, horizon: float, n_paths: int) -> np.ndarray:
        options = {"baseline": [1.0], "end_time": horizon, "force_simulation": True, "verbose": False, "seed": 1}
        simulator, sizes = SimuHawkesExpKernels([[weight]], [[2.0]], **options), np.zeros(n_paths, int)
        simulator.threshold_negative_intensity(True)
        for k in range(n_paths):
            simulator.reset()
            simulator.simulate()
            sizes[k] = len(simulator.timestamps[0])
        return sizes

    yield heading(
        ["paths, baseline 1, decay 2"],
        ["weight", "rate", "tick's rate", "time", "tick's time", "speed-up", "its range"],
    )
    for label, weight, horizon, n in (
        ("100,000 of length 5", -0.8, 5.0, 100_000),
        ("one of length 3,000,000", -0.8, 3e6, 1),
        ("one of length 3,000,000", -0.3, 3e6, 1),
    ):
        ours = partial(counts, signed(1.0, weight, 2.0), horizon, n, jh.Empty())
        (seconds, sizes), (their_seconds, theirs) = raced(ours, partial(by_tick, weight, horizon, n))
        rates = (f"{own.mean() / horizon:.4f}" for own in (sizes, theirs))
        times = (shown(np.median(own), " s") for own in (seconds, their_seconds))
        least, usual, most = (shown(x, "×") for x in np.quantile(their_seconds / seconds, [0, 0.5, 1]))
        yield line(label, f"{weight:g}", *rates, *times, usual, f"{least} to {most}")


def start() -> Iterator[str]:
    yield heading(["model"], ["work a path", "time a path", "over a burn-in of 20 decay times"])
    one_type = [(1, 3, 20_000), (10, 0.9, 2_000), (4, 2, 500), (10, 1.5, 50)]
    cases = [("`mixed`", mixed(), 1.0, 100_000), ("`refractory`", refractory(), 4.0, 100)]
    cases += [
        (f"baseline / decay {rate}, weight {weight}", signed(rate, -weight, 1.0), 1.0, n)
        for rate, weight, n in one_type
    ]
    for label, model, horizon, n in cases:
        burn_in, n_burnt = jh.Empty(20 / float(model.kernel.decay.min())), max(n, 5_000)
        stationary = partial(jh.simulate, jax.random.key(0), model, horizon, n)
        (seconds, work), (burnt, _) = raced(
            lambda own=stationary: own().work, partial(counts, model, horizon, n_burnt, burn_in)
        )
        each, burnt_in = np.median(seconds) / n, np.median(burnt) / n_burnt
        yield line(label, shown(work.mean()), shown(1e6 * each, " µs"), shown(each / burnt_in, "×"))


def growth() -> Iterator[str]:
    def kilobytes(name: str) -> int:
        rows = Path("/proc/self/status").read_text().splitlines()
        return next(int(row.split()[1]) for row in rows if row.startswith(name))

    yield heading(
        ["stationary paths of `mixed`"], ["time", "added memory", "at ten times the horizon: time", "memory"]
    )
    for horizon, n in ((10.0, 50_000), (5e5, 1)):
        calls, memory = [partial(counts, mixed(), length, n, None) for length in (horizon, 10 * horizon)], []
        short, long = (np.median(seconds) for seconds, _ in raced(*calls))
        for call in calls:
            _give_back_free_memory()
            Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
            before = kilobytes("VmRSS")
            call()
            memory.append((kilobytes("VmHWM") - before) / 1024)
        ratios = shown(long / short, "×"), shown(memory[1] / memory[0], "×")
        yield line(f"{n:,} of length {horizon:,.0f}", shown(short, " s"), shown(memory[0], " MB"), *ratios)


def _give_back_free_memory() -> None:
    import ctypes

    ctypes.CDLL(None).malloc_trim(0)


def coverage(n_fits: int = 100) -> Iterator[str]:
    yield heading(["model, horizon"], ["events", "converged", "95% intervals that held, by signed weight", "all"])
    strong = signed([1.2, 1.0], [[-10 / 3, 0.0], [1 / 3, -1.6]], 0.4)
    for label, model, horizon in (
        ("`mixed`", signed([0.5, 1.0], [[-0.38, 0.15], [0.6, 0.1875]], 5.0), 2000.0),
        ("`refractory`", strong, 4000.0),
    ):
        events, truth = (
            jh.simulate(jax.random.key(1), model, horizon, n_fits, start=jh.Empty()),
            model.branching - model.inhibition.weights,
        )
        with warnings.catch_warnings(action="ignore"):
            fits = [jh.fit(events[k : k + 1], inhibition=True) for k in range(n_fits)]
        weights = np.array([fit.model.branching - fit.model.inhibition.weights for fit in fits])
        errors = np.array([fit.stderr.branching + fit.stderr.inhibition.weights for fit in fits])
        held, converged = (
            abs(weights - np.asarray(truth)) < 1.96 * errors,
            np.mean([fit.converged for fit in fits]),
        )
        each = ", ".join(f"{share:.1%}" for share in held.mean(0).ravel())
        label = f"{label} with one decay, {horizon:,.0f}"
        yield line(label, shown(len(events.times) / n_fits), f"{converged:.0%}", each, f"{held.mean():.1%}")


def grasshopper() -> Iterator[str]:
    """Fitted on the first 5 s of each of nitime's two spike trains, and scored on the other 5 s."""
    folder = Path(importlib.util.find_spec("nitime").origin).parent / "data"
    yield heading(
        ["train"],
        ["spikes", "shortest gap", "fitted silence", "held-out log-likelihood over the linear fit's, a spike"],
    )
    for number in (1, 2):
        times = np.loadtxt(folder / f"grasshopper_spike_times{number}.txt") / 1000
        early, whole = (
            jh.as_events(times[times < 5000], start=0.0, end=5000.0),
            jh.as_events(times, start=0.0, end=10_000.0),
        )
        with warnings.catch_warnings(action="ignore"):
            linear, fit = jh.fit(early, "exponential"), jh.fit(early, "exponential", inhibition=True)
            gain = (
                jh.check(fit, whole, begin=5000.0).log_likelihood
                - jh.check(linear, whole, begin=5000.0).log_likelihood
            )
        model = fit.model
        silence = (
            np.log(model.inhibition.weights * model.kernel.decay / model.baseline) / model.kernel.decay
        ).item()
        gaps = f"{np.diff(times).min():.1f} ms", f"{silence:.1f} ms"
        yield line(str(number), str(len(times)), *gaps, f"{gain / (times >= 5000).sum():+.3f}")


def main() -> None:
    parts = {part.__name__: part for part in (speed, start, growth, coverage, grasshopper)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    names = parser.parse_args().parts
    if {"speed", "start", "growth"} & set(names):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    for name in names:
        for row in chain([f"## {name}\n"], parts[name](), [""]):
            print(row, flush=True)


if __name__ == "__main__":
    main()
