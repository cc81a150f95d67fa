"""Measures `fit`: `python -m experiments.fitting PART`.

`race` sets it against hawkes-rs and tick, `releases` against another checkout, `growth` has its time and memory at
ten times the events, `coverage` counts how often its intervals hold the truth, and `file` sets its fit to a file
of events against SciPy's.
"""

import argparse
import dataclasses
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy import optimize

import jaxhawkes as jh
from experiments.benchmark.processes import ROOT, Calls, Timing, Worker, command, median_of, side_by_side
from experiments.benchmark.tables import heading, line, ratio_of, shown
from experiments.diagnostics import sampled

ROUNDS = 5


def jaxhawkes(events: jh.Events, family: str = "exponential") -> Callable[[], jh.Hawkes]:
    fit = jh.fit  # Like the peers, it is imported before the clock starts.
    return lambda: fit(events, family).model


def hawkes_rs(events: jh.Events) -> Callable[[], jh.Hawkes]:
    from hawkes import multivariate

    def run(stamps: list[np.ndarray]) -> jh.Hawkes:
        found = multivariate.fit(stamps, events.horizon).parameters
        return jh.Hawkes(found.baseline, np.transpose(found.excitation), jh.Exponential(found.decay))

    return partial(run, events.timestamps(0))


def tick(events: jh.Events) -> Callable[[], jh.Hawkes]:
    """It cannot fit the decay, so it is given the true one. By default it uses least squares."""
    from tick.hawkes import HawkesExpKern

    learner, stamps = HawkesExpKern(1.0, penalty="none", max_iter=1000, tol=1e-10), events.timestamps(0)

    def run() -> jh.Hawkes:
        learner.fit(stamps)
        return jh.Hawkes.from_tick(learner)

    return run


FITTERS = {"jaxhawkes": jaxhawkes, "hawkes-rs": hawkes_rs, "tick, given the decay": tick}


def fitting(file: str, fitter: str, *arguments: str) -> Calls:
    """The fit is saved beside the events."""
    run = FITTERS[fitter](jh.Events.load(file), *arguments)
    return {"fit": lambda: jh.save_model(run(), _fitted(file, fitter))}


def _fitted(file: str, fitter: str) -> Path:
    return Path(file).with_name(f"{fitter}.json")


def first_fits(*arguments: tuple[str, ...]) -> list[Timing]:
    """Each in a fresh process on one core, with nothing compiled."""
    return [own["fit"] for own in side_by_side(Worker(ROOT, fitting, given, ["fit"]).once for given in arguments)]


def against_peers(folder: str, options: argparse.Namespace) -> Iterator[str]:
    file = sampled(folder, options.events)
    events = jh.Events.load(file)

    def first_fit(fitter: str) -> dict[str, Timing]:
        return Worker(ROOT, fitting, (file, fitter), ["fit"]).once()

    ours, tick_ = (own["fit"] for own in median_of(ROUNDS, lambda: list(map(first_fit, list(FITTERS)[::2]))))
    timings = ours, first_fit("hawkes-rs")["fit"], tick_
    yield heading([f"{options.events:,} events"], ["time", "log-likelihood"])
    for fitter, timing in zip(FITTERS, timings, strict=True):
        value = jh.log_likelihood(jh.load_model(_fitted(file, fitter)), events.times, events.types, events.horizon)
        yield line(fitter, shown(timing.seconds, " s"), f"{value:,.4f}")
    yield f"\nOurs over tick's, by the median of {ROUNDS} rounds: {ratio_of(ours, tick_)}"


def power_law_fit(file: str, out: str) -> Calls:
    events = jh.Events.load(file)
    return {"fit": lambda: jh.save_model(jh.fit(events, "power_law").model, out)}


def against_release(folder: str, options: argparse.Namespace) -> Iterator[str]:
    """From an empty cache. The commands run from launch on all cores, and the call on one."""
    checkouts, outs = (ROOT, options.against), [str(Path(folder, f"{side}.json")) for side in ("ours", "theirs")]

    def row(name: str, events: jh.Events, timings: list[Timing]) -> str:
        seconds = [timing.seconds for timing in timings]
        values = (
            jh.log_likelihood(
                model, events.times, events.types, events.horizon, marks=model.marks and events.marks
            )
            for model in map(jh.load_model, outs)
        )
        times = *(shown(own, " s") for own in seconds), shown(seconds[0] / seconds[1], "×")
        return line(name, *times, *(f"{value:,.3f}" for value in values))

    def commands(*arguments: str) -> list[Timing]:
        return [
            command(checkout, ["fit", *arguments, "--out", out], tempfile.mkdtemp(dir=folder))
            for checkout, out in zip(checkouts, outs, strict=True)
        ]

    yield heading(["fit"], ["time", "the other's", "ratio", "log-likelihood", "the other's"])
    times, small = (
        jh.simulate(jax.random.key(0), jh.Hawkes(0.5, 0.5, jh.Exponential(2.0)), 2000.0).times,
        Path(folder, "small.csv"),
    )
    np.savetxt(small, times, header="time", comments="")
    yield row(f"the command, {len(times):,} events of one type", jh.load_events(small), commands(str(small)))
    if options.catalogue is not None:
        file = str(options.catalogue.resolve())
        events = jh.load_events(file, mark="magnitude", unit="day")
        etas = "--kernel", "tapered_power_law", "--marks", "gutenberg_richter", "--unit", "day"
        yield row(f"the command, ETAS for {len(events.times):,} earthquakes", events, commands(file, *etas))
    events = jh.Events.load(file := sampled(folder, options.events, "power law"))
    workers = [
        Worker(checkout, power_law_fit, (file, out), ["fit"])
        for checkout, out in zip(checkouts, outs, strict=True)
    ]
    timings = [own["fit"] for own in side_by_side(worker.once for worker in workers)]
    yield row(f"`fit`, a power law for {len(events.times):,} events of five types", events, timings)


def growth(folder: str, options: argparse.Namespace) -> Iterator[str]:
    yield heading(["kernel", "events"], ["time", "its growth", "growth of peak memory"])
    for kernel, n in (("exponential", options.events // 10), ("power law", options.events // 200)):
        family = kernel.replace(" ", "_")
        few, many = first_fits(*((sampled(folder, size, kernel), "jaxhawkes", family) for size in (n, 10 * n)))
        seconds = f"{shown(few.seconds)} to {shown(many.seconds, ' s')}"
        ratios = many.seconds / few.seconds, many.peak / few.peak
        yield line(kernel, f"{n:,} to {10 * n:,}", seconds, *(shown(ratio, "×") for ratio in ratios))


def coverage(folder: str, options: argparse.Namespace) -> Iterator[str]:
    """Paths of about 1,750 events from an empty start. Each search is given only the names of the families."""
    two_types = jh.Hawkes([0.3, 0.2], [[0.3, 0.2], [0.25, 0.25]], jh.Exponential(5.0))
    marked = jh.Hawkes(0.5, 0.5, jh.Exponential(5.0), marks=jh.GutenbergRichter(2.3, 1.0, 2.95))
    models = {
        "exponential, two types": (two_types, "exponential"),
        "power law": (jh.Hawkes(0.5, 0.5, jh.PowerLaw(2.0, 0.02)), "power_law"),
        "exponential, with magnitudes to 0.1": (marked, "exponential"),
    }
    yield heading(["model"], ["parameters", "fits that converged", "intervals that hold the truth, by parameter"])
    for name, (truth, family) in models.items():
        events = jh.simulate(jax.random.key(0), truth, 1750.0, options.fits, start=jh.Empty())
        marks = None if truth.marks is None else "gutenberg_richter"
        events = dataclasses.replace(events, marks=marks and events.marks.round(1))
        with warnings.catch_warnings(action="ignore"):
            fits = [jh.fit(events[k : k + 1], family, marks=marks) for k in range(options.fits)]
        estimates, errors = np.array([[row[1:] for row in fit.rows()] for fit in fits]).transpose(2, 0, 1)
        expected, free = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(truth)]), errors[0] != 0
        shares = np.mean(abs(estimates[:, free] - expected[free]) < 1.96 * errors[:, free], 0)
        converged = f"{sum(fit.converged for fit in fits)} of {options.fits}"
        yield line(name, str(free.sum()), converged, f"{shares.min():.1%} to {shares.max():.1%}")


def best_for_decay(events: jh.Events, decay: float) -> float:
    """The highest log-likelihood of one path for this decay, from NumPy and SciPy alone."""
    stamps, total = events.timestamps(0), 0.0
    logs = [np.append(-np.inf, np.logaddexp.accumulate(decay * times)) for times in stamps]
    masses = np.array([events.horizon, *(-np.expm1(-decay * (events.horizon - times)).sum() for times in stamps)])

    def loss(shares: np.ndarray, causes: np.ndarray) -> tuple[float, np.ndarray]:
        rates = shares @ causes
        return len(rates) * shares.sum() - np.log(rates).sum(), len(rates) - causes @ (1 / rates)

    for own in filter(len, stamps):
        levels = [
            decay * np.exp(log[np.searchsorted(times, own)] - decay * own)
            for log, times in zip(logs, stamps, strict=True)
        ]
        causes = len(own) * np.stack([np.ones(len(own)), *levels])[masses > 0] / masses[masses > 0, None]
        start, bounds = np.full(len(causes), 1 / len(causes)), [(1e-12, None)] * len(causes)
        total -= optimize.minimize(loss, start, (causes,), jac=True, bounds=bounds, options={"ftol": 1e-14}).fun
    return total


def from_file(folder: str, options: argparse.Namespace) -> Iterator[str]:
    columns = {
        name: int(text) if text and text.isdigit() else text
        for name, text in (("time", options.time), ("type", options.type))
    }
    unit = float(options.unit) if options.unit and options.unit[0].isdigit() else options.unit
    events = jh.load_events(options.file, **columns, start=options.start, end=options.end, unit=unit)
    began, result = time.perf_counter(), jh.fit(events, "exponential", stationary=False, resolution=0)
    yield heading([f"{len(events.times):,} events"], ["decay", "log-likelihood"])
    seconds = shown(time.perf_counter() - began, " s")
    yield line(f"fit, in {seconds}", f"{result.model.kernel.decay:.5g}", f"{result.log_likelihood:.4f}")
    for start in len(events.times) / events.horizon * np.array([0.01, 1, 100]):
        logs = np.log(start) + np.array([0, 0.5])
        best = optimize.minimize_scalar(
            lambda log: -best_for_decay(events, np.exp(log)), logs, options={"xtol": 1e-4}
        )
        yield line(f"SciPy, from a decay of {start:.3g}", f"{np.exp(best.x):.5g}", f"{-best.fun:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    parts = {
        "race": against_peers,
        "releases": against_release,
        "growth": growth,
        "coverage": coverage,
        "file": from_file,
    }
    parsers = {name: commands.add_parser(name) for name in parts}
    for name, part in parts.items():
        parsers[name].set_defaults(part=part)
    for name in ("race", "growth"):
        parsers[name].add_argument("--events", type=int, default=10**6)
    parsers["releases"].add_argument("--against", type=Path, required=True, help="another checkout")
    parsers["releases"].add_argument("--catalogue", type=Path, help="a file of dates with a column magnitude")
    parsers["releases"].add_argument("--events", type=int, default=50_000)
    parsers["coverage"].add_argument("--fits", type=int, default=400)
    parsers["file"].add_argument("file")
    for name, kind in {"time": str, "type": str, "start": float, "end": float, "unit": str}.items():
        parsers["file"].add_argument(f"--{name}", type=kind)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        for row in options.part(folder, options):
            print(row, flush=True)


if __name__ == "__main__":
    from experiments.fitting import main  # Workers import a workload by the name of its module.

    main()
