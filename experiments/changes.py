"""Measures fits of what changes over time: `python -m experiments.changes [coverage|size]`.

`coverage` has the bias and the intervals for a change in the branching, two covariates and noisy daily counts.
`size` times a table of counts beside the same table with a thousand times the cases.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import jaxhawkes as jh
from experiments.benchmark.tables import heading, line, shown
from experiments.defaults import ACCURACY, accuracy

DAYS, LOCKDOWN = 150, 60
SERIAL_INTERVAL = 2.6, 0.55
"""A gamma shape and rate, for a mean of 4.7 days."""


def changed_branching(k: int) -> jh.Fit:
    profile = jh.Piecewise([0.0, 500.0, 1000.0], [1.4, 0.6], hold="both")
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), branching_profile=profile)
    events = jh.simulate(jax.random.key(1), model, 1000.0, start=jh.Empty(), first_path=k)
    return jh.fit(events, branching_profile=[500.0])


def two_covariates(k: int) -> jh.Fit:
    random, edges = np.random.default_rng(k), np.linspace(0, 1000, 101)
    values = np.column_stack([random.normal(10, 4, 100), random.random(100) < 0.3])
    model = jh.Hawkes(0.4, 0.5, jh.Exponential(2.0), profile=jh.Covariates(edges, values, [0.1, -0.5]))
    events = jh.simulate(jax.random.key(2), model, 1000.0, start=jh.Empty(), first_path=k)
    return jh.fit(events, covariates={"time": edges[:-1], "heat": values[:, 0], "rain": values[:, 1]})


def daily_counts(k: int, imports: float = 10.0) -> np.ndarray:
    """With R = 1.3 and then 0.8. Each day's mean has a gamma factor with a standard deviation of 0.2."""
    random, counts = np.random.default_rng(k), np.zeros(DAYS)
    ages = np.arange(DAYS + 1)[:, None] - (np.arange(50) + 0.5) / 50
    shares = np.diff(stats.gamma.cdf(ages * SERIAL_INTERVAL[1], SERIAL_INTERVAL[0]).mean(1))
    for day in range(DAYS):
        r = 1.3 if day < LOCKDOWN else 0.8
        mean = (imports + r * counts[:day] @ shares[day:0:-1]) / (1 - r * shares[0])
        counts[day] = random.poisson(mean * random.gamma(25, 1 / 25))
    return counts


def noisy_counts(k: int) -> jh.Fit:
    events = jh.as_events(np.arange(DAYS), counts=daily_counts(k))
    return jh.fit(events, jh.Gamma(*SERIAL_INTERVAL), fixed="kernel", branching_profile=[LOCKDOWN])


def coverage(n: int) -> Iterator[str]:
    factors = "branching_profile.factors[0]", "branching_profile.factors[1]"
    studies = [
        (changed_branching, {"baseline": 1, "branching": 0.5, "decay": 2, factors[0]: 1.4, factors[1]: 0.6}),
        (
            two_covariates,
            {
                "baseline": 0.4,
                "branching": 0.5,
                "profile.coefficients[heat]": 0.1,
                "profile.coefficients[rain]": -0.5,
            },
        ),
        (noisy_counts, {"baseline": 10, "branching": 1.0, factors[0]: 1.3, factors[1]: 0.8}),
    ]
    yield ACCURACY
    for study, truth in studies:
        yield from accuracy(study.__name__.replace("_", " "), [study(k) for k in range(n)], truth)


def size(n: int) -> Iterator[str]:
    """The least of n warm fits."""
    yield heading(["fit"], ["cases", "time", "1,000 times the cases", "ratio"])
    known = {"initial": jh.Gamma(*SERIAL_INTERVAL), "fixed": "kernel", "branching_profile": 14}
    counts = daily_counts(0)
    tables = [jh.as_events(np.arange(DAYS), counts=counts * factor) for factor in (1, 1000)]
    for name, options in (("R by the fortnight", known), ("default arguments", {})):
        seconds = np.zeros((n, 2))
        for run, k in np.ndindex(n, 2):
            began = time.perf_counter()
            jh.fit(tables[k], **options)
            seconds[run, k] = time.perf_counter() - began
        few, many = seconds.min(0)
        yield line(name, f"{counts.sum():,.0f}", shown(few, " s"), shown(many, " s"), shown(many / few, "×"))


def main() -> None:
    parts = {"coverage": (coverage, 100), "size": (size, 4)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?")
    parser.add_argument("--fits", type=int, help="for each row")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"):
        for part, n in [parts[options.part]] if options.part else parts.values():
            for row in part(options.fits or n):
                print(row, flush=True)


if __name__ == "__main__":
    main()
