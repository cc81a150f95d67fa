"""Measures how `fit` finds a network's links: `python -m experiments.networks PART`.

`sizes` has the links found and the time at 50, 200 and 1,000 types, and `tick` sets that time against tick's.
`situations` has events as people have them, `independent` has types without links, and `tied` counts how often the
intervals of tied parameters hold the truth. All fits have default arguments unless a row says otherwise.
"""

import argparse
import dataclasses
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.tables import heading, line, shown

HORIZON = 4000.0
"""With five links a type, a type then has about 1,100 events."""
FIGURES = ["events", "links found", "false", "radius", "its truth", "CPU time"]


def random_links(seed: int, d: int) -> np.ndarray:
    """Five for each source, with weights from 0.05 to 0.2."""
    rng, branching = np.random.default_rng(seed), np.zeros((d, d))
    for row in branching:
        row[rng.choice(d, 5, replace=False)] = rng.uniform(0.05, 0.2, 5)
    return branching


def draw(seed: int, branching: np.ndarray, horizon: float = HORIZON, n_paths: int = 1, **parts: Any) -> jh.Events:
    """Stationary paths."""
    model = jh.Hawkes(**{"baseline": 0.1, "branching": branching, "kernel": jh.Exponential(2.0)} | parts)
    return jh.simulate(jax.random.key(seed), model, horizon, n_paths)


def measure(events: jh.Events, truth: np.ndarray, **options: Any) -> tuple[list[str], jh.Fit]:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit = jh.fit(events, **options)
    seconds, found = time.process_time() - began, fit.model.branching > 0
    shares = (
        (found & (truth > 0)).sum() / max((truth > 0).sum(), 1),
        (found & (truth == 0)).sum() / max(found.sum(), 1),
    )
    radii = fit.spectral_radius, jh.spectral_radius(jh.Hawkes(1.0, truth, jh.Exponential(1.0)))
    cells = [f"{len(events.times):,}", *(f"{x:.1%}" for x in shares), *(f"{x:.3f}" for x in radii)]
    return [*cells, shown(seconds, " s")], fit


def sizes(options: argparse.Namespace) -> Iterator[str]:
    """A small fit goes first, so that the times hold no imports. The peak of memory includes the sampler's."""
    yield heading(["types"], [*FIGURES, "peak memory"])
    jh.fit(draw(0, random_links(0, 10), 500.0))
    for d in options.types:
        for seed in range(1, options.seeds + 1):
            cells, _ = measure(draw(seed, truth := random_links(seed, d)), truth)
            yield line(f"{d:,}", *cells, f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def tick(options: argparse.Namespace) -> Iterator[str]:
    """tick is given the decay, and selects nothing."""
    from tick.hawkes import HawkesADM4, HawkesExpKern

    events = draw(1, random_links(1, 50))
    fitters: dict[str, Callable[[], object]] = {
        "jaxhawkes, first": lambda: jh.fit(events),
        "jaxhawkes, again": lambda: jh.fit(events),
        "tick's HawkesExpKern": lambda: HawkesExpKern(2.0).fit(events.timestamps(0)),
        "tick's HawkesADM4": lambda: HawkesADM4(2.0, lasso_nuclear_ratio=1.0).fit(events.timestamps(0)),
    }
    yield heading([f"50 types, {len(events.times):,} events"], ["CPU time"])
    for name, run in fitters.items():
        began = time.process_time()
        run()
        yield line(name, shown(time.process_time() - began, " s"))


class Situation(NamedTuple):
    events: jh.Events
    truth: np.ndarray
    options: dict[str, Any]


def _situations(seed: int, d: int) -> dict[str, Callable[[], Situation]]:
    links, rng = random_links(seed, d), np.random.default_rng(seed)
    hubs = links / 2
    hubs[0], hubs[:, 1], hubs[1] = 0.15, 0.1, 0
    hours = np.arange(25.0)
    day = jh.Periodic(hours, 1 + 0.9 * np.sin(2 * np.pi * hours[1:] / 24))
    magnitudes = jh.GutenbergRichter(2.3, 1.2, 0.0)

    def drawn(truth: np.ndarray = links, fit: dict | None = None, **parts: Any) -> Callable[[], Situation]:
        return lambda: Situation(draw(seed, truth, **parts), truth, fit or {})

    def changed(change: Callable[[jh.Events], jh.Events]) -> Callable[[], Situation]:
        return lambda: Situation(change(draw(seed, links)), links, {})

    def rounded(step: float) -> Callable[[], Situation]:
        return changed(lambda events: dataclasses.replace(events, times=np.floor(events.times / step) * step))

    def among_silent_types() -> Situation:
        return Situation(dataclasses.replace(draw(seed, links), n_types=3000), np.pad(links, (0, 3000 - d)), {})

    return {
        "one path": drawn(),
        "400 windows of 20 delays": drawn(horizon=10.0, n_paths=400),
        "2,000 windows of 4 delays": drawn(horizon=2.0, n_paths=2000),
        "rounded to a fifth of a delay": rounded(0.1),
        "rounded to a delay": rounded(0.5),
        "rounded to 4 delays": rounded(2.0),
        "a daily rhythm": drawn(profile=day),
        "a daily rhythm, no links": drawn(0 * links, profile=day, baseline=0.3),
        "a daily rhythm, kernel named": drawn(profile=day, fit={"initial": "exponential"}),
        "a threefold rise": drawn(profile=jh.Piecewise([0, HORIZON], [0.5, 1.5])),
        "an outage": changed(lambda events: events.where(abs(events.times - 1000) > 200)),
        "marks, not fitted": drawn(marks=magnitudes),
        "marks, fitted": drawn(marks=magnitudes, fit={"marks": "gutenberg_richter"}),
        "all pairs, weakly": drawn(np.full((d, d), 0.5 / d)),
        "two hubs": drawn(hubs),
        "baselines from 0.001 to 1": drawn(baseline=10 ** rng.uniform(-3, 0, d)),
        "a unit of a millionth": drawn(baseline=1e-7, kernel=jh.Exponential(2e-6), horizon=1e6 * HORIZON),
        "delays a hundredth as long": drawn(kernel=jh.Exponential(200.0), horizon=HORIZON / 10),
        "a power law": drawn(kernel=jh.PowerLaw(2.0, 0.2)),
        "a power law, named": drawn(kernel=jh.PowerLaw(2.0, 0.2), fit={"initial": "power_law"}),
        "delays of 2 ± 0.5": drawn(kernel=jh.Gamma(16.0, 8.0)),
        "3,000 types, most without events": among_silent_types,
    }


def situations(options: argparse.Namespace) -> Iterator[str]:
    yield heading([f"{options.types[0]} types"], [*FIGURES, "kernel", "remedies beside the selection"])
    for seed in range(1, options.seeds + 1):
        for name, make in _situations(seed, options.types[0]).items():
            if any(word in name for word in options.only):
                events, truth, arguments = make()
                cells, fit = measure(events, truth, **arguments)
                remedies = (remedy.partition(";")[0] for remedy in (*fit.remedies[:-1], *fit.warnings))
                yield line(name, *cells, type(fit.model.kernel).__name__, "; ".join(x[:70] for x in remedies))


def independent(options: argparse.Namespace) -> Iterator[str]:
    yield heading(["types"], ["events", "fits", "with a link", "with a radius above 0.05"])
    for d, horizon in ((10, 100.0), (20, 500.0), (50, 500.0)):
        events = draw(d, np.zeros((d, d)), horizon, options.fits, baseline=0.3)
        fits = [jh.fit(events[k : k + 1]) for k in range(options.fits)]
        counts = sum(len(fit.links) > 0 for fit in fits), sum(fit.spectral_radius > 0.05 for fit in fits)
        yield line(str(d), f"{len(events.times) // options.fits:,}", str(options.fits), *map(str, counts))


def tied(options: argparse.Namespace) -> Iterator[str]:
    ring = np.roll(np.eye(20), 1, 1) + np.roll(np.eye(20), -1, 1)
    book = np.array([[0.3, 0.15], [0.15, 0.3]])
    cases = {
        "a ring of 20": (jh.Hawkes(0.05, 0.3 * ring, jh.Exponential(1.0)), ring > 0, ("baseline", "branching")),
        "two symmetric sides": (
            jh.Hawkes(0.5, book, jh.Exponential(2.0)),
            None,
            {"baseline": 0, "branching": book},
        ),
    }
    yield heading(["model"], ["fits", "95% intervals that held: baseline", "first link", "decay"])
    for name, (truth, links, ties) in cases.items():
        events = jh.simulate(jax.random.key(0), truth, 300.0, options.fits, start=jh.Empty())
        fits = [jh.fit(events[k : k + 1], "exponential", links=links, tied=ties) for k in range(options.fits)]

        def read(model: jh.Hawkes) -> np.ndarray:
            return np.array([model.baseline[0], model.branching[0, 1], model.kernel.decay])

        held = np.mean([abs(read(fit.model) - read(truth)) < 1.96 * read(fit.stderr) for fit in fits], 0)
        yield line(name, str(options.fits), *(f"{share:.1%}" for share in held))


def main() -> None:
    parts = {part.__name__: part for part in (sizes, tick, situations, independent, tied)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--types", type=int, nargs="+", default=[50, 200, 1000], help="situations take the first")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the situations to run")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for row in parts[options.part](options):
        print(row, flush=True)


if __name__ == "__main__":
    main()
