"""Measures models with places: `python -m experiments.places PART [FILE]`.

`held_out` and `speed` need the San Jacinto catalogue of EarthquakeNPP, `Datasets/QTM/SanJac_catalog.csv`.
The first scores 2016 and 2017 under a fit to the years before, and the second times a small fit and its
forecast. `cost` is that of places in the sampler, and `coverage` counts how often intervals hold the truth.
"""

import argparse
import dataclasses
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.tables import heading, line, shown
from experiments.benchmark.worker import megabytes

T = TypeVar("T")

CENTRE = (-116.5, 33.5)
CORNERS = [(-117.002, 32.998), (-115.998, 32.998), (-115.998, 34.002), (-117.002, 34.002)]
"""The benchmark's square degree, widened so that its straight sides in km leave no event out."""
ELL = [(0, 0), (100, 0), (100, 50), (50, 50), (50, 100), (0, 100)]
ETAS = {"initial": "tapered_power_law", "marks": "gutenberg_richter", "spread": "power_law"}


def in_a_new_process(function: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def san_jacinto(file: str, min_mark: float) -> jh.Events:
    columns = {"time": "time", "mark": "magnitude", "place": ("longitude", "latitude")}
    events = jh.load_events(file, **columns, unit="day", start="2008-01-01", end="2018-01-01", min_mark=min_mark)
    # The reader's own centre would depend on the last two years.
    places = jh.project(jh.unproject(events.places, events.centre), CENTRE)
    return dataclasses.replace(events, places=places, centre=CENTRE)


def fit_to_2015(events: jh.Events, background: str) -> jh.Fit:
    region = jh.project(CORNERS, CENTRE)
    with warnings.catch_warnings(action="ignore"):
        return jh.fit(
            events.before("2016-01-01"), **ETAS, region=region, background=background, begin="2009-01-01"
        )


def scored(file: str, background: str) -> tuple[str, jh.Fit]:
    events, began = san_jacinto(file, 1.0), (time.perf_counter(), time.process_time())
    fit = fit_to_2015(events, background)
    seconds = shown(time.perf_counter() - began[0], " s"), shown(time.process_time() - began[1], " s")
    peak = shown(megabytes(resource.getrusage(resource.RUSAGE_SELF)), " MB")
    split = events.before("2016-01-01").horizon
    n = int((events.times >= split).sum())
    with jax.enable_x64(True), tempfile.TemporaryDirectory() as folder:
        jh.save_model(fit, saved := os.path.join(folder, "model.json"))
        inside = jh.check(fit, events, begin=split).log_likelihood
        later = events.times - split, events.types, events.horizon - split
        plane = float(jh.log_likelihood(jh.load_model(saved), *later, marks=events.marks, places=events.places))
    figures = f"{n:,}", f"{inside / n:.3f}", f"{plane / n:.3f}", f"{fit.spectral_radius:.2f}"
    return line(background, *figures, *seconds, peak), fit


def held_out(options: argparse.Namespace) -> Iterator[str]:
    figures = ["events scored", "in the region", "over the plane", "branching", "time", "CPU time", "peak memory"]
    yield heading(["background"], figures)
    fits = []
    for background in options.backgrounds:
        row, fit = in_a_new_process(scored, options.file, background)
        fits.append(fit)
        yield row
    yield from (f"\n```\n{fit}\n```" for fit in fits)


def fit_and_forecast(file: str) -> tuple[int, float, float]:
    """The first time is that of the whole process, with its imports and the reading."""
    events = san_jacinto(file, 1.95)  # Those that round to magnitude 2 or more.
    fit, fitted = fit_to_2015(events, "uniform"), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        jh.forecast(jax.random.key(0), fit, events.before("2016-01-01"), "30 days", 10_000).counts()
    return len(events.before("2016-01-01").times), fitted, time.process_time() - fitted


def speed(options: argparse.Namespace) -> Iterator[str]:
    yield heading(["programs"], ["events", "CPU time to the fit", "CPU time of 10,000 forecasts"])
    with tempfile.TemporaryDirectory() as os.environ["JAXHAWKES_CACHE_DIR"]:
        for programs in ("compiled", "on disk"):
            n, *seconds = in_a_new_process(fit_and_forecast, options.file)
            yield line(programs, f"{n:,}", *(shown(x, " s") for x in seconds))


def cost(options: argparse.Namespace) -> Iterator[str]:
    """CPU time for each event, in the best of six runs of two million."""
    points = np.random.default_rng(0).uniform(0, 50, (10_000, 2))
    backgrounds = {
        "uniform": None,
        "grid of 50 by 50": jh.Grid(*[np.linspace(0, 100, 51)] * 2, np.random.default_rng(0).random((50, 50))),
        "10,000 normals": jh.Smoothed(points, 2.0),
    }
    plain = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0)), jh.GaussianSpread(1.0)
    marked = jh.Hawkes(1.0, 0.5, jh.PowerLaw(1.1, 0.01, 100.0), marks=jh.GutenbergRichter(2.3, 1.0))
    yield heading(["model", "background"], ["without places", "with places", "ratio"])
    for name, (model, spread) in {
        "exponential": plain,
        "ETAS": (marked, jh.PowerLawSpread(0.5, 0.6, 1.0)),
    }.items():
        placed = [dataclasses.replace(model, space=jh.Space(ELL, spread, b)) for b in backgrounds.values()]
        base, *others = np.min([[seconds_for_each(m) for m in (model, *placed)] for _ in range(6)], 0)
        for background, own in zip(backgrounds, others, strict=True):
            yield line(name, background, shown(1e9 * base, " ns"), shown(1e9 * own, " ns"), f"{own / base:.2f}×")


def seconds_for_each(model: jh.Hawkes) -> float:
    began = time.process_time()
    n = len(jh.simulate(jax.random.key(0), model, 1000.0, 1000, progress=False).times)
    return (time.process_time() - began) / n


def coverage(options: argparse.Namespace) -> Iterator[str]:
    """Stationary catalogues of about 850 events, cut to an L-shaped region, whose first tenth only excites."""
    gaussian = jh.Hawkes(0.4, 0.55, jh.Exponential(0.5), space=jh.Space(ELL, jh.GaussianSpread(2.0)))
    space, law = jh.Space(ELL, jh.PowerLawSpread(0.5, 0.8, 0.8, 3.0)), jh.GutenbergRichter(2.3, 1.0, 3.0)
    etas = jh.Hawkes(0.35, 0.6, jh.PowerLaw(1.1, 0.01, 20.0), marks=law, space=space)
    yield heading(["model", "parameter"], ["truth", "mean estimate", "95% intervals that held"])
    for name, model, choices in (("Gaussian", gaussian, {"spread": "gaussian"}), ("ETAS", etas, ETAS)):
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            catalogues = jh.simulate(jax.random.key(0), model, 1000.0, options.fits).within(ELL)
            fits = [jh.fit(catalogues[k : k + 1], **choices, region=ELL, begin=100.0) for k in range(options.fits)]
        truths = dataclasses.replace(fits[0], model=model).rows()
        estimates, errors = np.array([[row[1:] for row in fit.rows()] for fit in fits]).T
        for (label, truth, _), own, error in zip(truths, estimates, errors, strict=True):
            if error.any():
                held = np.mean(abs(own - truth) <= 1.96 * error)
                yield line(name, label, f"{truth:.3g}", f"{own.mean():.3g}", f"{held:.1%}")
        yield line(name, "searches that converged", "", "", f"{np.mean([fit.converged for fit in fits]):.1%}")


def main() -> None:
    parts = {part.__name__: part for part in (held_out, speed, cost, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--backgrounds", nargs="+", default=["uniform", "smoothed"])
    options = parser.parse_args()
    if options.part in ("held_out", "speed") and options.file is None:
        parser.error(f"{options.part} needs the file of the catalogue.")
    for row in parts[options.part](options):
        print(row, flush=True)


if __name__ == "__main__":
    main()
