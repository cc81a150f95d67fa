"""Checks the laws on JAX's default device, and prints its throughput. For a GPU, in a clone:

    pip install ".[test]" "jax[cuda13]"
    python -m experiments.device

The laws are those of the tests: counts under both stationary starts, marks and profiles, places, inhibition, and
the agreement of traced and untraced paths. If one fails, no speed is printed.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.models import Model
from experiments.benchmark.processes import ROOT
from experiments.benchmark.tables import heading, line, shown

LAWS = (
    "tests/starts/test_exponential_law.py",
    "tests/starts/test_richer_law.py",
    "tests/starts/test_places_law.py::test_the_stationary_transform",
    "tests/sampling/test_simulate.py::test_path_i_is_the_sample_of_its_folded_key",
    "tests/sampling/thinning/test_laws.py",
)
MODELS = ("paper_2d", "paper_5d", "near_critical", "power_law")
ROUNDS = 3


def timed(call: Callable[[], object]) -> tuple[float, float]:
    """The seconds of compiling, and those of the best later call."""
    seconds = []
    for _ in range(1 + ROUNDS):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return max(seconds[0] - min(seconds[1:]), 0), min(seconds[1:])


def rows(name: str, n_paths: int) -> Iterator[str]:
    plain, key = Model.named(name), jax.random.key(0)
    model, keys, events = plain.ours(), jax.random.split(key, n_paths), n_paths * plain.rate
    counts = jax.jit(jax.vmap(partial(jh.sample_counts, model=model, edges=np.array([0.0, 1.0]))))
    paths = jax.jit(jax.vmap(partial(jh.sample, model=model, horizon=1.0, capacity=256)))
    calls = {
        "`simulate`, short paths": partial(jh.simulate, key, model, 1.0, n_paths),
        "`simulate`, one long path": partial(jh.simulate, key, model, float(n_paths)),
        "`jit(vmap(sample))`, capacity 256": partial(paths, keys),
        "`jit(vmap(sample_counts))`": partial(counts, keys),
    }
    for text, call in calls.items():
        compiling, seconds = timed(call)
        yield line(f"`{name}`", text, shown(events / seconds / 1e6), shown(compiling))
    drawn = paths(keys)
    if not drawn.ok.all():
        raise SystemExit(drawn.status.message)
    plain.check_short_paths("jit(vmap(sample))", np.asarray(drawn.size))


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.device", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--paths", type=int, help="in a batch; by default 2²⁰, and 2¹⁶ on a CPU")
    parser.add_argument("--only", choices=("laws", "speed"))
    options = parser.parse_args()
    # The tests go first, in a process of their own, since JAX takes most of a GPU's memory when it starts.
    if options.only != "speed":
        tests = [sys.executable, "-m", "pytest", "-q", "-n0", "-m", "", "-k", "not float64", *LAWS]
        if subprocess.run(tests, cwd=ROOT, env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}).returncode:
            raise SystemExit("A law fails on this device.")
    if options.only != "laws":
        device = jax.local_devices()[0]
        n_paths = options.paths or 2 ** (16 if device.platform == "cpu" else 20)
        print(f"\njax {jax.__version__} on {device.device_kind}, {jax.numpy.zeros(()).dtype}.")
        print(f"{n_paths:,} paths of horizon 1, or one as long; the best of {ROUNDS} rounds.\n")
        print(heading(["model", "call"], ["million events a second", "compiling (s)"]))
        for name in MODELS:
            for row in rows(name, n_paths):
                print(row, flush=True)


if __name__ == "__main__":
    main()
