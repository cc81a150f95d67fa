"""Once compiled: the pure functions in a batch, and single short paths."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.models import Model
from experiments.benchmark.processes import Calls, Settings, Worker, race, started
from experiments.benchmark.tables import beside, heading_beside, titled

PATHS, ROUNDS = 100_000, 7
BATCHES = {
    "paper_5d": ["simulate", "counts", "counts, own", "sample", "sample, own"],
    "paper_2d": ["simulate", "counts", "counts, own"],
}
SINGLES = {
    "simulate": "a warm `simulate` of one short path",
    "simulate, new": "the same with new parameters at each call",
    "sample": "a warm `sample` of one short path",
    "sample, new": "the same with new parameters at each call",
}


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "The pure functions, and single paths",
        f"One core, float64, the median of {ROUNDS} rounds. A batch is {PATHS:,} paths of horizon 1.",
    )
    yield heading_beside(settings)
    teams = {
        name: [Worker(each, batches, (name, settings.size(PATHS)), calls) for each in settings.checkouts]
        for name, calls in BATCHES.items()
    }
    singles = [Worker(each, single_paths, (settings.size(100),), list(SINGLES)) for each in settings.checkouts]
    with started([*(worker for team in teams.values() for worker in team), *singles]):
        for name, team in teams.items():
            medians = race(team, BATCHES[name], settings.rounds(ROUNDS))
            measures = {
                "counts": f"`{name}`: `jit(vmap(sample_counts))` over `simulate`",
                "sample": f"`{name}`: `jit(vmap(sample))` at capacity 128 over `simulate`",
            }
            for call in BATCHES[name][1:]:
                times, ratios = zip(
                    *((s[call].seconds, s[call].seconds / s["simulate"].seconds) for s in medians), strict=True
                )
                yield beside(measures.get(call, "the same with parameters for each path"), ratios, "×", times)
        medians = race(singles, list(SINGLES), settings.rounds(ROUNDS))
        for call, measure in SINGLES.items():
            times = [1e3 * side[call].each for side in medians]
            yield beside(measure, times, " ms", times)


def batches(name: str, n_paths: int) -> Calls:
    key, model = jax.random.key(0), Model.named(name).ours()
    keys, factors = jax.random.split(key, n_paths), np.random.default_rng(0).uniform(0.99, 1.01, n_paths)
    models = jax.tree.map(lambda x: jax.device_put(np.multiply.outer(factors, np.asarray(x))), model)
    calls: Calls = {"simulate": partial(jh.simulate, key, model, 1.0, n_paths)}
    for call, sampler in (
        ("counts", partial(jh.sample_counts, edges=np.array([0.0, 1.0]))),
        ("sample", partial(jh.sample, horizon=1.0, capacity=128)),
    ):
        calls[call] = partial(jax.jit(jax.vmap(sampler, (0, None))), keys, model)
        calls[f"{call}, own"] = partial(jax.jit(jax.vmap(sampler)), keys, models)
    return calls


def single_paths(n_calls: int) -> Calls:
    keys, plain = list(jax.random.split(jax.random.key(0), n_calls)), Model.named("paper_5d")
    same = [plain.ours()] * n_calls
    new = [plain._replace(baseline=plain.baseline * (1 + k / 1e4)).ours() for k in range(1, n_calls + 1)]

    def one_by_one(sampler: Any, models: list[Any]) -> int:
        for key, model in zip(keys, models, strict=True):
            jax.block_until_ready(sampler(key, model, 1.0))
        return n_calls

    return {
        name + suffix: partial(one_by_one, getattr(jh, name), models)
        for name in ("simulate", "sample")
        for suffix, models in (("", same), (", new", new))
    }
