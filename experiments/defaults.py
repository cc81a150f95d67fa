"""Measures `fit` with default arguments: `python -m experiments.defaults PART`.

`coverage` has the bias and the intervals on stationary windows and rounded times, `clean` counts the remedies that
events without any fault set off, and `time` sets both against a plain fit and, with `--against`, another release.
"""

import argparse
import dataclasses
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.processes import ROOT, Calls, Worker, race, started
from experiments.benchmark.tables import heading, line, shown

N_EVENTS = 6000


def one_type() -> jh.Hawkes:
    return jh.Hawkes(1.0, 0.6, jh.Exponential(1.0))


def windows(delays: float, k: int, start: object = None) -> jh.Events:
    n_paths = round(N_EVENTS / 2.5 / delays)
    return jh.simulate(
        jax.random.key(round(delays)), one_type(), delays, n_paths, start=start, first_path=k * n_paths
    )


def rounded(delays: float, k: int) -> jh.Events:
    events = jh.simulate(jax.random.key(0), one_type(), N_EVENTS / 2.5, first_path=k)
    return dataclasses.replace(events, times=np.floor(events.times / delays) * delays)


FAULTY: dict[str, Callable[[int], jh.Events]] = {
    "stationary windows of 5 mean delays": lambda k: windows(5.0, k),
    "of 20": lambda k: windows(20.0, k),
    "of 100": lambda k: windows(100.0, k),
    "times rounded to half a mean delay": lambda k: rounded(0.5, k),
    "to two mean delays": lambda k: rounded(2.0, k),
}


def clean(k: int) -> tuple[jh.Events, dict]:
    """One of five kinds of events, with the arguments that they need."""
    key, quick = jax.random.key(k), jh.Exponential(2.0)
    two = jh.Hawkes([1.0, 0.5], [[0.2, 0.6], [0.0, 0.3]], quick)
    marked = jh.Hawkes(1.0, 0.5, quick, marks=jh.GutenbergRichter(2.3, 1.0, 3.0))
    model, horizon, n_paths = [
        (one_type(), 1000.0, 1),
        (one_type(), 120.0, 1),
        (two, 1000.0, 1),
        (two, 5.0, 200),
        (marked, 1000.0, 1),
    ][k % 5]
    options = {"marks": "gutenberg_richter"} if model is marked else {}
    return jh.simulate(key, model, horizon, n_paths, start=jh.Empty()), options


def accuracy(name: str, fits: Sequence[jh.Fit], truth: dict[str, float]) -> Iterator[str]:
    """A row for each parameter. An estimate without a standard error counts as an interval that missed."""
    for k, (label, value) in enumerate(truth.items()):
        rows = [next(row for row in fit.rows() if row[0] == label) for fit in fits]
        estimates, errors = np.array([row[1:] for row in rows]).T
        bias, held = estimates.mean() - value, (abs(estimates - value) < 1.96 * errors).mean()
        figures = f"{bias / value:+.1%}", f"{bias / np.nanmedian(errors):+.2f}", f"{held:.0%}"
        yield line(name * (k == 0), label, *figures)


ACCURACY = heading(["events", "parameter"], ["bias", "in standard errors", "95% intervals that held"])


def coverage(options: argparse.Namespace) -> Iterator[str]:
    yield ACCURACY
    for name, draw in list(FAULTY.items())[slice(*options.rows)]:
        fits = [jh.fit(draw(k)) for k in range(options.fits)]
        name = f"{name} ({sum(bool(fit.remedies) for fit in fits)} remedied)"
        yield from accuracy(name, fits, {"baseline": 1.0, "branching": 0.6, "decay": 1.0})


def false_alarms(options: argparse.Namespace) -> Iterator[str]:
    fits = [jh.fit(events, **needs) for events, needs in map(clean, range(2 * options.fits))]
    yield f"A remedy fired on {sum(bool(fit.remedies) for fit in fits)} of {len(fits)} clean sets."
    yield from (f"{n}: {remedy}" for remedy, n in Counter(r for fit in fits for r in fit.remedies).items())


def fitting(file: str, options: dict) -> Calls:
    events = jh.Events.load(file)
    return {"fit": lambda: jh.fit(events, **options)}


def time(options: argparse.Namespace) -> Iterator[str]:
    """On one core. The other fit takes the events as they come, or is the other release's default."""
    yield heading(["events", "beside"], ["from launch", "ratio", "warm", "ratio"])
    plain = {"initial": "exponential", "stationary": False, "resolution": 0}
    peaked = jh.simulate(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Gamma(3.0, 3.0)), 5000.0)
    other, beside = (options.against.resolve(), {}) if options.against else (ROOT, plain), "no remedies"
    beside = "the other release" if options.against else beside
    rows = [
        (f"clean, {len(e.times):,} events", e, {}, other, beside)
        for e in (clean(0)[0], clean(3)[0], jh.simulate(jax.random.key(0), one_type(), 4e4))
    ]
    rows += [(name, draw(0), {}, other, beside) for name, draw in FAULTY.items()]
    rows += [
        ("gamma, 10,000 events", peaked, {"initial": "gamma"}, (ROOT, {"initial": "power_law"}), "a power law")
    ]
    with tempfile.TemporaryDirectory() as folder:
        for name, events, ours, (checkout, theirs), beside in rows:
            events.save(file := str(Path(folder, "events.npz")))
            workers = [
                Worker(*own)
                for own in ((ROOT, fitting, (file, ours), ["fit"]), (checkout, fitting, (file, theirs), ["fit"]))
            ]
            with started(workers):
                warm = [best["fit"].seconds for best in race(workers, ["fit"], 3)]
            cold = [worker.first["fit"].age for worker in workers]
            yield line(
                name, beside, *(cell for a, b in (cold, warm) for cell in (shown(a, " s"), shown(a / b, "×")))
            )


def main() -> None:
    parts = {"coverage": coverage, "clean": false_alarms, "time": time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--fits", type=int, default=100, help="for each row; clean takes twice as many")
    parser.add_argument("--rows", type=int, nargs=2, default=(0, len(FAULTY)), metavar=("FROM", "TO"))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="of an earlier release, for time")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"):
        for row in parts[options.part](options):
            print(row, flush=True)


if __name__ == "__main__":
    from experiments.defaults import main  # Workers import a workload by the name of its module.

    main()
