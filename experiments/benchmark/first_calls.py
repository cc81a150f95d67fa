"""What a user waits for before anything is compiled."""

import importlib
import inspect
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.processes import Calls, Settings, Timing, Worker, command, median_of
from experiments.benchmark.tables import beside, heading, heading_beside, line, shown, titled

PATHS, HORIZON, ROUNDS = 10_000, 10.0, 3


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "First calls",
        f"After importing, on all cores, in float32: the median of {ROUNDS} fresh processes. A time includes "
        "making the key and the model.",
    )
    ours, *earlier = median_of(settings.rounds(ROUNDS), lambda: [_round(each) for each in settings.checkouts])
    yield heading(["call"], ["seconds", *(["earlier release", "ratio"] if earlier else [])])
    for name, text in {
        "simulate": f"the first `simulate` (3 types, {PATHS:,} paths, horizon 10), empty cache",
        "next": "the same in the next process",
        "more": "five more calls together: one path, `sample`, `sample_counts`, 4 types, a `History`",
        "traced": "the first `jit(vmap(sample))`",
    }.items():
        seconds = ours[name].seconds
        then = [shown(earlier[0][name].seconds), shown(seconds / earlier[0][name].seconds, "×")] if earlier else []
        yield line(text, shown(seconds), *then)


def _round(checkout: Path) -> dict[str, Timing]:
    def fresh(*names: str, folder: str | None = None) -> dict[str, Timing]:
        return Worker(checkout, first_calls, (), names, all_cores=True, x64=False, cache=folder).once()

    with tempfile.TemporaryDirectory() as folder:
        timings = fresh("simulate", "more", folder=folder) | {"next": fresh("simulate", folder=folder)["simulate"]}
    return timings | fresh("traced")


def first_calls() -> Calls:
    simulate, sample, sample_counts = jh.simulate, jh.sample, jh.sample_counts  # Imported at their first use.

    @cache
    def case(d: int) -> tuple[jax.Array, Any]:
        return jax.random.key(0), jh.Hawkes(np.full(d, 0.5), np.full((d, d), 0.6 / d), jh.Exponential(2.0))

    def more() -> Any:
        return (
            simulate(*case(3), HORIZON),
            sample(*case(3), HORIZON),
            sample_counts(*case(3), np.linspace(0, HORIZON, 11)),
            simulate(*case(4), HORIZON, PATHS),
            simulate(*case(3), HORIZON, PATHS, start=jh.History([-2.0, -1.0, -0.5], [0, 2, 1])),
        )

    def traced() -> Any:
        key, model = case(3)
        return jax.jit(jax.vmap(lambda key: sample(key, model, HORIZON, capacity=128)))(
            jax.random.split(key, 1000)
        )

    return {"simulate": lambda: simulate(*case(3), HORIZON, PATHS), "more": more, "traced": traced}


def report_cold_starts(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Cold starts",
        "From the launch of Python, on all cores, in float64, measured once. The result is 100,000 paths of "
        "`paper_5d` with horizon 1.",
    )
    yield heading_beside(settings)
    for start in ("Ancestral", "Tilted"):
        arguments = "paper_5d", settings.size(100_000), start
        workers = [Worker(each, answering, arguments, ["answer"], all_cores=True) for each in settings.checkouts]
        times = [worker.once()["answer"].age for worker in workers]
        yield beside(f"the first result under `{start}()`, empty cache", times, " s", times)
    with tempfile.TemporaryDirectory() as folder:
        for state in ("with an empty cache", "again"):
            caches = (f"{folder}/{k}" for k in range(len(settings.checkouts)))
            times = [command(each, ["sample"], next(caches)).seconds for each in settings.checkouts]
            yield beside(f"`jaxhawkes sample` {state}", times, " s", times)


def answering(name: str, n_paths: int, start: str = "Ancestral") -> Calls:
    def answer() -> Any:
        return jh.simulate(jax.random.key(0), jh.load_model(name), 1.0, n_paths, start=getattr(jh, start)())

    return {"answer": answer}


def importing(checkout: Path) -> Calls:
    def check() -> None:
        importlib.import_module("jaxhawkes.cli")
        if not Path(inspect.getfile(jh.simulate)).is_relative_to(checkout):
            raise SystemExit(f"Python imports jaxhawkes from {jh.__file__}, and not from {checkout}.")

    return {"check": check}
