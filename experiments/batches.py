"""What a batch costs under `jit(vmap(...))`, over what the same work costs by the quickest other route.

    python -m experiments.batches

It runs on one core, and takes the median CPU time of several rounds after compiling.
"""

import argparse
import dataclasses
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxhawkes as jh
from experiments.benchmark.tables import heading, line, shown

Call = Callable[[], object]
Row = tuple[str, str, Call, Call]
"""What is timed and what it is compared with, in words and as calls."""

SECONDS_FOR_A_CALL = 0.4


def seconds_of(call: Call) -> float:
    jax.block_until_ready(call())
    times: list[float] = []
    while len(times) < 3 or sum(times) < SECONDS_FOR_A_CALL:
        began = time.process_time()
        jax.block_until_ready(call())
        times.append(time.process_time() - began)
    return float(np.median(times))


def one_type(branching: Array | float, **parts: object) -> jh.Hawkes:
    return jh.Hawkes(1.0, branching, jh.Exponential(2.0), **parts)


def batch(function: Callable[..., object], axes: tuple[int | None, ...], *arguments: object) -> Call:
    return partial(jax.jit(jax.vmap(function, axes)), *arguments)


def paper_rows(keys: Array) -> Iterator[Row]:
    model = jh.load_model("paper_5d")
    scale = jax.jit(jax.vmap(lambda factor: dataclasses.replace(model, branching=factor * model.branching)))
    models = scale(jnp.linspace(0.99, 1.01, len(keys)))
    draw, simulate = (
        partial(jh.sample, horizon=1.0, capacity=64),
        partial(jh.simulate, keys[0], model, 1.0, len(keys)),
    )
    yield "`paper_5d` at capacity 64", "`simulate`", batch(draw, (0, None), keys, model), simulate
    yield "the same with a model each", "`simulate`", batch(draw, (0, 0), keys, models), simulate


def start_rows(keys: Array, result: str = "paths", **parts: object) -> Iterator[Row]:
    def draw(key: Array, branching: Array | float, start: object, horizon: float) -> object:
        model = one_type(branching, **parts)
        if result == "expectation":
            return jh.expectation(
                lambda n: n.sum(dtype=float), key, model, horizon, 2, start=start, edges=[0, horizon]
            )
        if result == "counts":
            return jh.sample_counts(key, model, [0.0, horizon], start=start)
        return jh.sample(key, model, horizon, start=start, capacity=64 if horizon == 1 else 16)

    def begin(start: object) -> Call:
        return batch(partial(draw, start=start, horizon=1.0), (0, 0), keys, jnp.linspace(0.1, 0.7, len(keys)))

    def resume(key: Array, past: Array) -> object:
        return draw(key, 0.5, jh.History(past, marks=-past if "marks" in parts else None), 0.1)

    yield "`Empty()` with a model each", "the stationary start", begin(jh.Empty()), begin(jh.Ancestral())
    pasts = -2 * jax.random.uniform(keys[0], (len(keys), 16))
    each, shared = batch(resume, (0, 0), keys, pasts), batch(resume, (0, None), keys, pasts[0])
    yield "a `History` of 16 events each", "one for all", each, shared


def richer_rows(keys: Array) -> Iterator[Row]:
    parts = {"marks": jh.GutenbergRichter(2.3, 0.8), "profile": jh.Periodic([0.0, 0.5, 1.0], [0.5, 1.5])}
    variants = {name: start_rows(keys, name) for name in ("counts", "expectation")}
    for words, rows in (variants | {"marks and a profile": start_rows(keys, **parts)}).items():
        yield from ((f"{name}, {words}", *rest) for name, *rest in rows)


def prior_rows(keys: Array) -> Iterator[Row]:
    def from_prior(key: Array) -> jh.Hawkes:
        baseline, branching, decay = jax.random.uniform(key, (3,))
        return jh.Hawkes(0.1 * 100**baseline, 0.95 * branching, jh.Exponential(0.1 * 100**decay))

    models = jax.jit(jax.vmap(from_prior))(jax.random.split(jax.random.key(1), len(keys)))
    counts = batch(partial(jh.sample_counts, edges=[0.0, 10.0]), (0, 0), keys, models)
    simulate = partial(jh.simulate, keys[0], models, 10.0)
    yield "`simulate` for a broad prior", "`vmap(sample_counts)`", simulate, counts


def varying_rows(keys: Array) -> Iterator[Row]:
    """The constant model's run is made as long as to have equally many events."""
    model, n = jh.load_model("paper_5d"), len(keys)
    varying = dataclasses.replace(model, branching_profile=jh.Periodic([0.0, 8.0, 16.0, 24.0], [1.2, 1.0, 0.8]))
    for words, horizon, paths in (("paths of a day", 24.0, n // 24), ("one long path", float(n), 1)):
        ours = partial(jh.simulate, keys[0], varying, horizon, paths)
        more = len(ours().times) / len(jh.simulate(keys[0], model, horizon, paths).times)
        constant = partial(jh.simulate, keys[0], model, horizon * more, paths)
        yield f"`simulate` with a branching profile, {words}", "a constant branching", ours, constant


def likelihood_rows(keys: Array) -> Iterator[Row]:
    def by_scan(x: Array, times: Array) -> Array:
        def step(total: Array, gap: Array) -> tuple[Array, Array]:
            total *= jnp.exp(-x[2] * gap)
            return total + 1, total

        known, times = times < np.inf, jnp.minimum(times, 60.0)
        sums = lax.scan(step, 0.0, jnp.diff(times, prepend=0.0))[1]
        compensator = 60 * x[0] - x[1] * jnp.expm1(-x[2] * (60 - times)).sum()
        return jnp.where(known, jnp.log(x[0] + x[1] * x[2] * sums), 0).sum() - compensator

    def ours(x: Array, times: Array) -> Array:
        return jh.log_likelihood(jh.Hawkes(x[0], x[1], jh.Exponential(x[2])), times, None, 60.0)

    def gradient(function: Callable[[Array, Array], Array], rows: Array) -> Call:
        total = jax.value_and_grad(lambda x, rows: jax.vmap(function, (None, 0))(x, rows).sum())
        return partial(jax.jit(total), jnp.array([1.0, 0.5, 2.0]), rows)

    rows = jnp.stack([jh.sample(key, one_type(0.5), 60.0, start=jh.Empty(), capacity=256).times for key in keys])
    tight, loose = (
        gradient(ours, rows),
        gradient(ours, jnp.pad(rows, ((0, 0), (0, 15 * 256)), constant_values=np.inf)),
    )
    yield "the likelihood's gradient", "a plain scan", tight, gradient(by_scan, rows)
    yield "the same at 16 times the capacity", "the tight capacity", loose, tight


GROUPS = {
    "paper": (paper_rows, (10**3, 10**5, 10**6)),
    "starts": (start_rows, (10**3, 10**5, 10**6)),
    "richer": (richer_rows, (10**5,)),
    "prior": (prior_rows, (20_000,)),
    "varying": (varying_rows, (240_000,)),
    "likelihood": (likelihood_rows, (50,)),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.batches", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--paths", nargs="+", type=int, help="in place of each row's own sizes")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("error", UserWarning)  # As for a member of the prior that failed.
    print(heading(["batch", "over"], ["paths", "ms", "ms of the other", "ratio"]))
    for rows, sizes in map(GROUPS.get, options.only):
        for n in options.paths or sizes:
            for name, other, *calls in rows(jax.random.split(jax.random.key(0), n)):
                ours, theirs = map(seconds_of, calls)
                figures = shown(1e3 * ours), shown(1e3 * theirs), f"{ours / theirs:.2f}"
                print(line(name, other, f"{n:,}", *figures), flush=True)


if __name__ == "__main__":
    main()
