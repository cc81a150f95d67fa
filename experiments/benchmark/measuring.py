"""Clocks, memory and processes."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxhawkes as jh

ROUNDS = 15


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], rounds: int = ROUNDS) -> list[float]:
    """Each call's best time. They take turns, so that a slow spell of the machine falls on all alike."""
    return np.min([[seconds(call) for call in calls] for _ in range(rounds)], axis=0).tolist()


def peak_megabytes(children: bool = False) -> float:
    import resource

    peak = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def in_process(function: Callable[..., Any], *arguments: Any, cores: int | None = 1) -> Any:
    """The result of `function` in a fresh float64 process that has no compilation cache."""
    code = (
        f"import json, sys; from {function.__module__} import {function.__name__} as function; "
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    return json.loads(python(["-c", code, json.dumps(arguments)], cores).splitlines()[-1])


def python(arguments: Sequence[str], cores: int | None, cache: str | None = None) -> str:
    """The output of a Python process on this many cores, or on all."""
    settings = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None)}
    if cache is not None:
        settings["JAX_COMPILATION_CACHE_DIR"] = cache

    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_setaffinity") else None
    if allowed:
        os.sched_setaffinity(0, sorted(allowed)[:cores])  # The child inherits it.
    try:
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, env=os.environ | settings, check=True, stdout=subprocess.PIPE, text=True
        ).stdout
    finally:
        if allowed:
            os.sched_setaffinity(0, allowed)


def model_named(name: str) -> jh.Hawkes:
    """A built-in model, or `dense_N`: N types with baselines 0.1, equal branching of radius 0.8 and decay 1."""
    if not name.startswith("dense_"):
        return jh.load_model(name)
    d = int(name.removeprefix("dense_"))
    return jh.Hawkes(np.full(d, 0.1), np.full((d, d), 0.8 / d), jh.Exponential(1.0))


def total_rate(model: jh.Hawkes) -> float:
    return float(jh.stationary_rates(model).sum())
