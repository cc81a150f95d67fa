"""What the gradient of an `expectation` costs beside its value."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.models import Model
from experiments.benchmark.processes import ROOT, Calls, Settings, Worker, race, started
from experiments.benchmark.tables import heading, line, shown, titled

EVENTS, HORIZON, ROUNDS = 1_000_000, 10.0, 7
TYPES = (5, 50)
PATHS, BURN_INS = 2_000, (5, 5_000)


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Gradients",
        "`expectation` of a function of counts under `jit`, for `dense_N` with a decay for each pair, over paths "
        f"of horizon 10 with {EVENTS:,} events in all. One core, float64, a median of {ROUNDS} rounds. Compiling "
        "is measured once, in fresh processes.",
    )
    ratios = ["value and gradient over value: time", "compiling"]
    ratios += ["value and gradient over the earlier release's"] * len(settings.checkouts[1:])
    yield heading(["types"], ["parameters", "value (s)", "its compiling (s)", *ratios])
    for d in TYPES:
        n_paths = max(2, int(settings.size(EVENTS) / HORIZON / Model.named(f"dense_{d}").rate))
        workers = [Worker(ROOT, estimating, (d, n_paths, both), ["stationary"]) for both in (False, True)]
        workers += [
            Worker(each, estimating, (d, n_paths, True), ["stationary"]) for each in settings.checkouts[1:]
        ]
        with started(workers):
            medians = race(workers, ["stationary"], settings.rounds(ROUNDS))
        times = [own["stationary"].seconds for own in medians]
        compiling = [worker.first["stationary"].seconds - t for worker, t in zip(workers, times, strict=True)]
        figures = times[0], compiling[0], times[1] / times[0], compiling[1] / compiling[0]
        changes = (shown(times[1] / then, "×") for then in times[2:])
        yield line(str(d), f"{d + 2 * d * d:,}", *map(shown, figures, ("", "", "×", "×")), *changes)

    burn_ins = [BURN_INS[0], settings.size(BURN_INS[1])]
    calls = [str(burn_ins[0]), "forget the peak", *map(str, burn_ins)]
    timings = Worker(ROOT, estimating, (TYPES[0], PATHS, True, burn_ins), calls).once()
    yield from (
        "",
        f"Value and gradient over {PATHS:,} paths of `dense_5` once compiled, as a burn-in adds work:",
        "",
    )
    yield heading(["start"], ["events drawn before the window", "peak memory (MB)"])
    for length in burn_ins:
        work = PATHS * length * Model.named("dense_5").rate
        yield line(f"`Empty({length})`", f"up to {work:,.0f}", shown(timings[str(length)].peak))


def estimating(d: int, n_paths: int, with_gradient: bool, burn_ins: tuple[int, ...] = ()) -> Calls:
    plain, key = Model.named(f"dense_{d}"), jax.random.key(0)
    model = jh.Hawkes(plain.baseline, plain.branching, jh.Exponential(np.ones((d, d))))

    def value(model: Any, key: jax.Array, start: Any) -> jax.Array:
        def f(counts: jax.Array) -> jax.Array:
            return jnp.sqrt(counts.astype(float)).sum()

        return jh.expectation(f, key, model, HORIZON, n_paths, start=start, edges=np.linspace(0, HORIZON, 3)).value

    function = jax.jit(jax.value_and_grad(value) if with_gradient else value)

    def run(start: Any) -> None:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(function(model, key, start))):
            raise SystemExit("The estimate is not finite.")

    starts = {"stationary": jh.Ancestral()} | {str(length): jh.Empty(float(length)) for length in burn_ins}
    return {name: partial(run, start) for name, start in starts.items()} | {"forget the peak": _forget_the_peak}


def _forget_the_peak() -> None:
    """That of compiling would hide what a run needs. Only Linux can do this."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
