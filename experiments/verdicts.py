"""How often `check` rejects true models and wrong ones: `python -m experiments.verdicts PART [--runs N]`.

`level` checks true models, given and fitted. `power` checks a fit of the exponential family to events that no such
model gives; they are drawn here in NumPy. Each row also counts the first test that failed.
"""

import argparse
import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable, Iterable

import jax
import numpy as np
from numpy.random import Generator

import jaxhawkes as jh
from experiments.benchmark.tables import heading, line
from jaxhawkes.inference.verdicts import misses_of

QUICK = jh.Exponential(2.0)
PLAIN = jh.Hawkes(1.0, 0.5, QUICK)
TWO = jh.Hawkes([1.0, 0.5], [[0.2, 0.6], [0.0, 0.3]], QUICK)
ETAS = jh.Hawkes(0.6, 0.7, jh.PowerLaw(1.1, 0.01, 50.0), marks=jh.GutenbergRichter(2.3, 1.2, 3.95))
OFFICE = dataclasses.replace(PLAIN, profile=jh.Periodic([0, 8, 18, 24], [0.0, 2.0, 0.5]))


def network(n_types: int, spread: float = 0.0, kernel: jh.Kernel = QUICK) -> jh.Hawkes:
    """Five links from each type. The logarithms of the baselines have this `spread`."""
    random, branching = np.random.default_rng(0), np.zeros((n_types, n_types))
    for links in branching:
        links[random.choice(n_types, 5, replace=False)] = random.uniform(0.05, 0.2, 5)
    return jh.Hawkes(0.1 * random.lognormal(0, spread, n_types), branching, kernel)


@dataclasses.dataclass
class Truth:
    model: jh.Hawkes
    horizon: float
    n_paths: int = 1
    step: float | None = None
    start: object = None
    fitted: bool = False

    def check(self, seed: int) -> jh.Check:
        with jax.enable_x64(True):
            events = jh.simulate(jax.random.key(seed), self.model, self.horizon, self.n_paths, start=self.start)
        if self.step:
            times = np.floor(events.times / self.step) * self.step
            events = dataclasses.replace(events, times=times, resolution=self.step)
        if events.marks is not None:
            events = dataclasses.replace(events, marks=events.marks.round(1))
        return jh.check(jh.fit(events, self.model) if self.fitted else self.model, events)


TRUTHS = {
    "one type": Truth(PLAIN, 1000),
    "one type, fitted": Truth(PLAIN, 1000, fitted=True),
    "60 events": Truth(PLAIN, 30),
    "two types, fitted": Truth(TWO, 600, fitted=True),
    "ten types": Truth(jh.Hawkes(np.full(10, 0.2), np.full((10, 10), 0.06), QUICK), 600),
    "200 types of 40 events": Truth(network(200), 150),
    "200 types, most of them rare": Truth(network(200, 2.0), 10),
    "branching 0.9, fitted": Truth(jh.Hawkes(0.5, 0.9, jh.Exponential(1.0)), 400, fitted=True),
    "100 events in a delay": Truth(jh.Hawkes(20.0, 0.8, jh.Exponential(1.0)), 50),
    "a peaked kernel": Truth(jh.Hawkes(0.5, 0.7, jh.Gamma(50.0, 25.0)), 1000),
    "ETAS, magnitudes to 0.1": Truth(ETAS, 1000),
    "a daily profile": Truth(OFFICE, 1200),
    "inhibition": Truth(jh.Hawkes(2.0, 0.0, QUICK, inhibition=jh.Inhibition(1.5)), 1000),
    "500 short paths": Truth(TWO, 2, 500, start=jh.Empty()),
    "500 stationary windows": Truth(TWO, 2, 500),
    "times rounded to 2 delays": Truth(PLAIN, 1000, step=1.0),
    "times rounded too finely to matter": Truth(TWO, 600, step=0.01),
    "a long path of rounded times": Truth(PLAIN, 30_000, step=1.0),
    "counts of 50 in a step": Truth(jh.Hawkes(15.0, 0.7, jh.Exponential(0.7)), 150, step=1.0),
    "rounded stationary windows": Truth(PLAIN, 5, 200, step=0.5),
}


def grow(random: Generator, rate: Callable, top: float, end: float, branching: float, delay: float) -> jh.Events:
    """Immigrants at a `rate` that stays below `top`, and their descendants."""
    proposed = random.uniform(0, end, random.poisson(top * end))
    born = [proposed[random.uniform(0, top, len(proposed)) < rate(proposed)]]
    while len(born[-1]):
        parents = born[-1].repeat(random.poisson(branching, len(born[-1])))
        born.append(parents + random.exponential(delay, len(parents)))
    times = np.concatenate(born)
    return jh.as_events(times[times < end], start=0, end=end)


def noisy_counts(random: Generator) -> jh.Events:
    true = np.histogram(grow(random, lambda t: 3, 3, 300, 0.9, 3).times, 300, (0, 300))[0]
    reported = random.poisson(true * random.gamma(8, 1 / 8, 300))
    return jh.load_events({"time": np.arange(300), "cases": reported}, count="cases")


def delayed_link(random: Generator) -> jh.Events:
    stimuli = random.uniform(0, 3000, 1500)
    causes = stimuli.repeat(random.poisson(0.8, 1500))
    responses = np.append(random.uniform(0, 3000, 3000), random.normal(causes + 2, 0.1))
    return jh.as_events([np.sort(stimuli), np.sort(responses[responses < 3000])], start=0, end=3000)


def heavy_tail(random: Generator) -> jh.Events:
    excess = random.exponential(0.3, 3200)
    marks = 4.45 + np.maximum(excess, 0.9 + 1.75 * (excess - 0.9))
    return jh.as_events(np.sort(random.uniform(0, 1800, 3200)), marks=marks.round(1), start=0, end=1800)


WRONG: dict[str, Callable[[Generator], jh.Events]] = {
    "a rhythm": lambda random: grow(random, lambda t: 2 + np.sin(2 * np.pi * t / 24), 3, 720, 0.2, 0.5),
    "a slow wave": lambda random: grow(random, lambda t: 5 + 4.5 * np.cos(np.pi * t / 100), 10, 200, 0.2, 0.2),
    "a baseline that doubles": lambda random: grow(random, lambda t: 1 + (t > 400), 2, 1000, 0.4, 0.5),
    "a steady rise": lambda random: grow(random, lambda t: 0.6 + t / 400, 3.1, 1000, 0.2, 0.5),
    "an outage": lambda random: grow(random, lambda t: 2 * (abs(t - 450) > 50), 2, 1000, 0, 1),
    "nights": lambda random: grow(random, lambda t: 50 * (abs(t % 24 - 13) < 3), 50, 120, 0, 1),
    "noise in reporting": noisy_counts,
    "a delayed link": delayed_link,
    "a refractory period": lambda random: jh.as_events(np.cumsum(0.003 + random.gamma(2, 0.004, 900))),
    "a heavier tail of marks": heavy_tail,
}


def check_wrong(name: str, seed: int) -> jh.Check:
    events = WRONG[name](np.random.default_rng(seed))
    fit = jh.fit(events, "exponential", marks=None if events.marks is None else "gutenberg_richter")
    return jh.check(fit.model if fit.noise else fit, events)  # A fit allows for noise, and its model does not.


def row(name: str, checks: Iterable[jh.Check]) -> str:
    firsts = Counter(next(iter(misses_of(found.findings)), None) for found in checks)
    failed = ", ".join(f"{test} {n}" for test, n in firsts.most_common() if test)
    return line(name, f"{firsts.total()}", f"{1 - firsts[None] / firsts.total():.1%}", failed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["level", "power"])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="the rows whose name holds this")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(heading(["events"], ["runs", "rejected", "by the test"]))
    for name in TRUTHS if options.part == "level" else WRONG:
        if options.only in name:
            check = (
                TRUTHS[name].check if options.part == "level" else lambda seed, name=name: check_wrong(name, seed)
            )
            print(row(name, map(check, range(1000, 1000 + options.runs))), flush=True)


if __name__ == "__main__":
    main()
