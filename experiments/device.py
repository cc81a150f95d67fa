"""Prints the speed of JAX's default device, and then checks the laws of what it drew. For a GPU, in a clone:

    pip install ".[test]" "jax[cuda13]" numba-cuda
    python -m experiments.device

Paths have horizon 1. The baselines are Ogata's thinning with a burn-in that leaves a bias of 0.1%: under `vmap`,
and as a CUDA kernel if Numba is installed. The laws are checked on the timed results, so nothing compiles twice.
"""

import argparse
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxhawkes as jh
from experiments import ogata
from experiments.benchmark.peers import BIAS, BURN_INS
from experiments.benchmark.tables import heading, line, shown
from tests.inhibited.cases import scenario
from tests.inhibited.reference import p_of_law
from tests.law import count_law, law_p_value

LEVEL = 1e-5
"""For each law."""
TESTED_PATHS = 50_000
"""With more, the tests would see the error of the references."""
ROUNDS = 5
OGATA_PATHS = {"power_law": 1 / 256, "near_critical": 1 / 16}
"""The baseline takes this share of the paths where it is slow, and its time is scaled."""
INHIBITED_BURN_IN = 2.0
"""Ten times the slowest decay's time."""


class Row(NamedTuple):
    model: str
    call: str
    run: Callable[[], Any]
    test: Callable[[Any], float]
    """The p-value of the result."""
    baseline: tuple[jh.Hawkes, float] | None = None
    """The model and the burn-in of thinning."""


def timed(call: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds of compiling, and the median of those of later calls. A slow call gets one round."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) <= ROUNDS and seconds[-1] < 1):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    warm = float(np.median(seconds[1:]))
    return result, max(seconds[0] - warm, 0), warm


def counts_of(paths: Any, n_types: int) -> np.ndarray:
    if isinstance(paths, jh.Events):
        return paths.counts()
    if not np.all(paths.ok):
        raise SystemExit(paths.status.message)
    return np.stack([(paths.types == j).sum(1) for j in range(n_types)], 1)


def p_of_mean(values: np.ndarray, expected: Any) -> float:
    """Corrected for the number of columns."""
    p = stats.ttest_1samp(np.asarray(values, float), np.asarray(expected, float)).pvalue
    return min(float(np.min(p)) * np.size(p), 1.0)


@functools.cache
def law_of(name: str, factor: float = 1.0) -> Any:
    return count_law(scaled(jh.load_model(name), factor), 1.0)


def scaled(model: jh.Hawkes, factor: Array | float) -> jh.Hawkes:
    return dataclasses.replace(model, branching=factor * model.branching)


def batch(
    keys: Array, model: jh.Hawkes, capacity: int, axis: int | None = None, **options: Any
) -> Callable[[], Any]:
    draw = partial(jh.sample, horizon=1.0, capacity=capacity, **options)
    return partial(jax.jit(jax.vmap(draw, (0, axis))), keys, model)


def linear_rows(keys: Array, name: str, every_call: bool) -> Iterator[Row]:
    model, capacity = jh.load_model(name), 256 if name == "near_critical" else 128

    def test(paths: Any, factor: float = 1.0) -> float:
        return law_p_value(counts_of(paths, model.n_types), law_of(name, factor))

    yield Row(name, "`vmap(sample)`", batch(keys, model, capacity), test, (model, BURN_INS[name]))
    if every_call:
        tilted = jh.Tilted(jh.tune(model).eta)
        models = jax.vmap(partial(scaled, model))(jnp.where(jnp.arange(len(keys)) % 2, 0.5, 1.0))

        def test_halves(paths: Any) -> float:
            halves = (jax.tree.map(lambda x, k=k: x[k::2], paths) for k in (0, 1))
            return min(2 * min(map(test, halves, (1.0, 0.5))), 1.0)

        yield Row(name, "`vmap(sample)`, `Tilted`", batch(keys, model, capacity, start=tilted), test)
        yield Row(name, "`vmap(sample)`, a model each", batch(keys, models, capacity, 0), test_halves)
        yield Row(name, "`simulate`", partial(jh.simulate, keys[0], model, 1.0, len(keys)), test)


def richer_rows(keys: Array) -> Iterator[Row]:
    square = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    placed = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), space=jh.Space(square, jh.GaussianSpread(1.0)))

    def test_places(paths: Any) -> float:
        # The rate is 2. A coordinate has the square's variance 1/3, and 1 more for each of on average 1 ancestor.
        return p_of_mean(np.column_stack([counts_of(paths, 1), (paths.places**2).sum(1)]), [2, 8 / 3, 8 / 3])

    inhibited, law = scenario("mixed")
    yield Row("places", "`vmap(sample)`", batch(keys, placed, 64), test_places)
    yield Row(
        "inhibition",
        "`vmap(sample)`",
        batch(keys, inhibited, 64),
        lambda paths: min(p_of_law(counts_of(paths, 2), **law), 1.0),
        (inhibited, INHIBITED_BURN_IN),
    )


def gradient_rows(keys: Array) -> Iterator[Row]:
    def one_type(x: Array) -> jh.Hawkes:
        return jh.Hawkes(x[0], x[1], jh.Exponential(x[2]))

    def mean_count(x: Array, key: Array) -> Array:
        return jh.expectation(lambda n: n.sum(dtype=float), key, one_type(x), 1.0, len(keys), edges=[0, 1]).value

    x, gradient = jnp.array([1.0, 0.5, 2.0]), jax.jit(jax.grad(mean_count))

    def test_expectation(_: Array) -> float:
        return p_of_mean(np.array([gradient(x, key) for key in keys[:20]]), [2, 4, 0])

    yield Row("one type", "`expectation`'s gradient", partial(gradient, x, keys[0]), test_expectation)

    # Gaps of an eighth, a quarter and so on, which float32 holds exactly.
    times = np.cumsum(np.random.default_rng(0).integers(1, 8, len(keys))) / 8
    end = float(times[-1])

    def by_recursion(x: np.ndarray) -> float:
        total, sums = -x[0] * end + x[1] * np.expm1(-x[2] * (end - times)).sum(), [0.0]
        for fading in np.exp(-x[2] * np.diff(times)).tolist():
            sums.append((sums[-1] + 1) * fading)
        return total + np.log(x[0] + x[1] * x[2] * np.array(sums)).sum()

    def test_likelihood(found: Array) -> float:
        at = np.asarray(x, float)
        right = [(by_recursion(at + step) - by_recursion(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        return float(np.allclose(found, right, rtol=0, atol=1e-4 * len(times)))

    score = jax.jit(jax.grad(lambda x, times: jh.log_likelihood(one_type(x), times, None, end)))
    yield Row("one type", "the likelihood's gradient", partial(score, x, jnp.asarray(times)), test_likelihood)


def rows(keys: Array, all_models: bool) -> Iterator[Row]:
    yield from linear_rows(keys, "paper_2d", True)
    for name in ("paper_5d", "near_critical", "power_law") if all_models else ():
        yield from linear_rows(keys, name, False)
    yield from richer_rows(keys)
    yield from gradient_rows(keys)


def over_baselines(row: Row, keys: Array, seconds: float, result: Any) -> list[str]:
    """The times of thinning under `vmap` and of the CUDA kernel, over ours. Both must have our mean."""
    if row.baseline is None:
        return ["", ""]
    model, burn_in = row.baseline
    n, cells = max(int(len(keys) * OGATA_PATHS.get(row.model, 1)), min(len(keys), 256)), []
    ours = counts_of(result, model.n_types).sum(1)
    for draw in (ogata.under_vmap(keys[:n], model, burn_in), ogata.as_cuda_kernel(n, model, burn_in)):
        if draw is None:
            cells.append("")
            continue
        counts, _, theirs = timed(draw)
        totals = np.asarray(counts.copy_to_host() if hasattr(counts, "copy_to_host") else counts).sum(1)
        if abs(totals.mean() - ours.mean()) > BIAS * ours.mean() + 5 * ours.std() * (1 / n + 1 / len(ours)) ** 0.5:
            raise SystemExit(f"Thinning has a mean of {totals.mean():g} for {row.model}, and we {ours.mean():g}.")
        cells.append(shown(theirs / n * len(keys) / seconds, "×"))
    return cells


def to_host(result: Any) -> Any:
    """The part that is tested, so that the device holds one row's result at a time."""
    if isinstance(result, jh.Events):
        return result[:TESTED_PATHS]
    return jax.tree.map(lambda x: np.asarray(x[:TESTED_PATHS]), result)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.device", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--paths", type=int, help="in a batch, or the likelihood's events: 2²⁰, and 2¹⁶ on a CPU")
    parser.add_argument("--only", choices=("laws", "speed"))
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Numba needs some of the GPU's memory too.
    began, device = time.perf_counter(), jax.local_devices()[0]
    n_paths, drawn = options.paths or 2 ** (16 if device.platform == "cpu" else 20), []
    print(f"jax {jax.__version__} on {device.device_kind}; {n_paths:,} paths; the median of {ROUNDS} rounds.\n")
    figures = ["million a second", "compiling (s)", "thinning's time over ours", "the CUDA kernel's"]
    if options.only != "laws":
        print(heading(["precision", "model", "call"], figures))
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            keys = jax.random.split(jax.random.key(0), n_paths)
            for row in rows(keys, precision == "float32"):
                result, compiling, seconds = timed(row.run)
                drawn.append((precision, row._replace(run=None), result := to_host(result)))
                if options.only != "laws":
                    cells = (
                        shown(n_paths / seconds / 1e6),
                        shown(compiling),
                        *over_baselines(row, keys, seconds, result),
                    )
                    print(line(precision, row.model, row.call, *cells), flush=True)
    if options.only != "speed":
        print(
            "\n" + heading(["precision", "model", "call"], ["p-value of its law, or 1 for a value that is right"])
        )
        values = []
        for precision, row, result in drawn:
            with jax.enable_x64(precision == "float64"):
                values.append(row.test(result))
            print(line(precision, row.model, row.call, f"{values[-1]:.2g}"), flush=True)
        if not all(value > LEVEL for value in values):
            raise SystemExit("A law fails on this device.")
    print(f"\nThat took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
