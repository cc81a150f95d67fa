"""Queues: their laws at 300,000 draws, their time beside a burn-in, their growth with the load, and a picture."""

import argparse
import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import expm_multiply

import jaxhawkes as jh
from experiments.benchmark import peers
from experiments.benchmark.models import Model
from jaxhawkes.core.text import table
from tests.queues import laws

DRAWS, BIAS = 300_000, 1e-3
PEER_MODEL = Model(np.array([1.0]), np.array([[0.5]]), {"family": "exponential", "decay": 2.0})
MODEL, RATE = PEER_MODEL.ours(), PEER_MODEL.rate
Draw = Callable[[int], np.ndarray]
"""From a number of draws to their workloads."""


def show_laws() -> None:
    rows = []
    for precision in ("float32", "float64"):
        for name, case in laws.CASES.items():
            with jax.enable_x64(precision == "float64"):
                model = jh.Hawkes(case.baseline, case.branching, jh.Exponential(case.decay))
                draw = partial(jh.simulate_queue, jax.random.key(0), model, jh.Exponential(case.service_rate), 0.0)
                exact = {1: laws.customers_at_one_server(case)}
                if name == "bursts":
                    exact[math.inf] = laws.customers_at_many_servers(case, case.share_longer_than)
                for servers, law in exact.items():
                    counts = draw(DRAWS, servers=servers).customers.sum(1)
                    figures = counts.mean(), law @ np.arange(len(law)), (counts == 0).mean(), law[0]
                    cells = [*map("{:.4f}".format, figures), f"{laws.p_value(counts, law):.2f}"]
                    rows.append([name, f"{servers:g}", precision, *cells])
    print(table(["case", "servers", "precision", "customers", "exact", "empty", "exact", "p"], rows))


def least_burn_in(load: float) -> float:
    """After which the mean workload of an empty start is `BIAS` too low, by the exact chain."""
    case = laws.Case([1.0], [[0.5]], 2.0, RATE / load, (round(60 / (1 - load)), 20))
    flow, customers = laws.generator(case).T, np.arange(case.bounds[0])
    goal = (1 - BIAS) * laws.customers_at_one_server(case) @ customers
    law, step, steps = np.eye(1, flow.shape[0])[0], round(0.2 / (1 - load) ** 2), 0
    while law.reshape(case.bounds).sum(1) @ customers < goal:
        law, steps = expm_multiply(step * flow, law), steps + 1
    return float(step * steps)


def exact(load: float, n: int) -> np.ndarray:
    return jh.simulate_queue(jax.random.key(n), MODEL, jh.Exponential(RATE / load), 0.0, n).workload


def burn_in_on_host(load: float, length: float, n: int) -> np.ndarray:
    """By `simulate` and NumPy, in batches that stay in the cache. The workload is the greatest net input."""
    rng, parts, batch = np.random.default_rng(n), [], round(2**19 / (RATE * length))
    for first in range(0, n, batch):
        paths = jh.simulate(
            jax.random.key(n), MODEL, length, min(batch, n - first), start=jh.Empty(), first_path=first
        )
        work = np.append(0, np.cumsum(rng.exponential(load / RATE, len(paths.times))))
        greatest = np.maximum.reduceat(paths.times - work[:-1], paths.offsets[:-1])
        parts.append(np.maximum(greatest + work[paths.offsets[1:]] - length, 0))
    return np.concatenate(parts)


def burn_in_traced(load: float, length: float) -> Draw:
    """By `jit(vmap(sample))`, with room for five deviations."""
    capacity = round(RATE * length + 5 * math.sqrt(8 * length))

    def workload(key: jax.Array) -> jax.Array:
        path = jh.sample(key, MODEL, length, start=jh.Empty(), capacity=capacity)
        services = (
            (path.types >= 0) * jax.random.exponential(jax.random.fold_in(key, 1), (capacity,)) * load / RATE
        )
        net_input = jax.lax.cumsum(services, reverse=True) - (length - path.times)
        return jnp.where(path.types >= 0, net_input, 0).max(initial=0)

    batch = jax.jit(jax.vmap(workload))
    return lambda n: np.asarray(batch(jax.random.split(jax.random.key(n), n)))


def burn_in_by_tick(load: float, length: float) -> Draw:
    arrivals, rng = peers.tick(PEER_MODEL, length), np.random.default_rng(0)

    def workload(seed: int) -> float:
        (times,) = arrivals(seed)
        services = rng.exponential(load / RATE, len(times))
        return max(times[-1] + laws.lindley(times, services)[-1] + services[-1] - length, 0)

    return lambda n: np.array([workload(seed) for seed in range(n)])


def timed(draw: Draw, n: int) -> tuple[float, np.ndarray]:
    """The CPU seconds of a draw, as the best of three runs after a first; and the workloads."""
    seconds = []
    for _ in range(4):
        begin = time.process_time()
        workloads = draw(n)
        seconds.append(time.process_time() - begin)
    return min(seconds[1:]) / n, workloads


def show_speed() -> None:
    rows = []
    for load, n in ((2 / 3, 60_000), (0.9, 8000)):
        length = least_burn_in(load)
        ways: dict[str, tuple[Draw, int]] = {
            "simulate_queue": (partial(exact, load), n),
            f"burn-in of {length:g}, simulate": (partial(burn_in_on_host, load, length), n // 2),
            f"burn-in of {length:g}, jit(vmap(sample))": (burn_in_traced(load, length), n // 4),
            f"burn-in of {length:g}, tick": (burn_in_by_tick(load, length), n // 20),
        }
        results = {name: timed(*way) for name, way in ways.items()}
        for name, (seconds, workloads) in results.items():
            mean = f"{workloads.mean():.2f} ± {workloads.std() / math.sqrt(len(workloads)):.2f}"
            rows.append(
                [
                    name,
                    f"{load:.2f}",
                    mean,
                    f"{1e6 * seconds:.1f}",
                    f"{results['simulate_queue'][0] / seconds:.3f}",
                ]
            )
    print(table(["way", "load", "mean workload", "µs a draw", "exact over this"], rows))


def show_growth() -> None:
    """Each run returns about as many arrivals, so the cost of one should not grow."""
    rows = []
    for load in (0.8, 0.9, 0.95, 0.98, 0.99):
        n = round(2e6 * (1 - load) ** 2)
        draw = partial(jh.simulate_queue, jax.random.key(0), MODEL, jh.Exponential(RATE / load), 0.0)
        tracemalloc.start()
        arrivals, peak = len(draw(n).times), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        begin = time.process_time()
        draw(n)
        seconds = time.process_time() - begin
        rows.append(
            [
                f"{load}",
                f"{n:,}",
                f"{arrivals / n:,.0f}",
                f"{1e9 * seconds / arrivals:.0f}",
                f"{peak / arrivals:.0f}",
            ]
        )
    print(table(["load", "draws", "arrivals a draw", "ns an arrival", "bytes an arrival on the host"], rows))


def draw_picture(file: Path, burn_in: float = 50.0, window: float = 10.0, n: int = 10_000) -> None:
    import matplotlib.pyplot as plt

    loads, rng, key = (
        np.array([0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95]),
        np.random.default_rng(0),
        jax.random.key(0),
    )
    paths = [path.times for path in jh.simulate(key, MODEL, burn_in + window, n, start=jh.Empty())]

    def steady(model: jh.Hawkes, load: float) -> float:
        return jh.simulate_queue(key, model, jh.Exponential(RATE / load), window, n).mean_wait()[0]

    def too_soon(load: float) -> float:
        return np.concatenate(
            [laws.lindley(t, rng.exponential(load / RATE, len(t)))[t >= burn_in] for t in paths]
        ).mean()

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for label, style, mean_wait in [
        ("Hawkes arrivals, exact", "o-", partial(steady, MODEL)),
        (f"Hawkes arrivals, after a burn-in of {RATE * burn_in:g} customers", "^--", too_soon),
        ("Poisson arrivals of the same rate, exact", "s:", partial(steady, jh.Hawkes(RATE, 0.0, MODEL.kernel))),
    ]:
        ax.plot(loads, [mean_wait(load) / (load / RATE) for load in loads], style, label=label)
    ax.set(xlabel="load", ylabel="mean wait, in mean services", xlim=(0, 1), ylim=(0, None))
    ax.legend()
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    parts = {"laws": show_laws, "speed": show_speed, "growth": show_growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*parts, "picture"])
    parser.add_argument("--plot", type=Path, default=Path(__file__).parents[1] / "docs" / "queues.png")
    options = parser.parse_args()
    for name, part in (parts | {"picture": partial(draw_picture, options.plot)}).items():
        if options.only in (None, name):
            part()
            print(flush=True)
