"""What marks, a profile, a taper and places cost, and the jobs of an earthquake model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxhawkes as jh
from experiments.benchmark.models import Model
from experiments.benchmark.processes import ROOT, Calls, Settings, Worker, race, started
from experiments.benchmark.tables import heading, line, shown, titled

PATHS, EVENTS, ROUNDS = 100_000, 1_000_000, 7
CHILDREN, YEARS, FORECASTS, CATALOGUE = 100_000, 1_000, 10_000, 21_000
VARIANTS = {
    "marks": "with `GutenbergRichter(2.3, 1)` marks",
    "profile": "with a `Periodic` profile of 24 steps, from 0.5 to 1.5",
    "taper": "with `PowerLaw(1.5, 0.1, taper=2)` for its `Exponential`",
    "places": "with places: a square, and `PowerLawSpread(0.01, 0.7)`",
}


def report(settings: Settings) -> Iterator[str]:
    yield from titled(
        "Marks, profiles, tapers and places",
        "`simulate` of `shared_decay` with one change, over the same without it. One core, float64, the median of "
        f"{ROUNDS} rounds, with {PATHS:,} paths of horizon 1 or one path of {EVENTS:,} events. Compiling is "
        "measured once.",
    )
    sizes, kinds = (settings.size(PATHS), settings.size(EVENTS)), ["long", "short"]
    workers = [Worker(ROOT, varied, (variant, *sizes), kinds) for variant in ("plain", *VARIANTS)]
    # The earlier release may have no places.
    shared = [variant for variant in VARIANTS if variant != "places"]
    earlier = [Worker(each, varied, (name, *sizes), kinds) for each in settings.checkouts[1:] for name in shared]
    with started(workers, together=False), started(earlier):
        medians = race(workers + earlier, kinds, settings.rounds(ROUNDS))
    compiling = [w.first["long"].seconds - own["long"].seconds for w, own in zip(workers, medians, strict=False)]
    then = dict(zip(shared, medians[len(workers) :], strict=False))
    changes = ["time over the earlier release's: long, short"] if then else []
    yield heading(["model"], ["time for each event: long path", "short paths", "compiling", *changes])
    for k, (variant, text) in enumerate(VARIANTS.items(), 1):
        ratios = *(medians[k][kind].each / medians[0][kind].each for kind in kinds), compiling[k] / compiling[0]
        change = [
            shown(medians[k][kind].each / then[variant][kind].each, "×") for kind in kinds if variant in then
        ]
        yield line(text, *(shown(ratio, "×") for ratio in ratios), *([", ".join(change)] if then else []))


def varied(variant: str, n_paths: int, n_events: int) -> Calls:
    key, plain = jax.random.key(0), Model.named("shared_decay")
    factors = 1 + 0.5 * np.cos(np.arange(24) * np.pi / 12)
    changes = {
        "plain": dict,
        "marks": lambda: {"marks": jh.GutenbergRichter(2.3, 1.0)},
        "profile": lambda: {"profile": jh.Periodic(np.linspace(0, 1, 25), factors)},
        "taper": lambda: {"kernel": jh.PowerLaw(1.5, 0.1, 2.0)},
        "places": lambda: {"space": jh.Space([(0, 0), (1, 0), (1, 1), (0, 1)], jh.PowerLawSpread(0.01, 0.7))},
    }
    model = jh.Hawkes(plain.baseline, plain.branching, **{"kernel": plain.ours().kernel} | changes[variant]())
    return {
        "long": lambda: len(jh.simulate(key, model, n_events / plain.rate).times),
        "short": lambda: len(jh.simulate(key, model, 1.0, n_paths).times),
    }


def report_earthquakes(settings: Settings) -> Iterator[str]:
    source = f"`{settings.catalogue.name}`" if settings.catalogue else "a simulated catalogue"
    yield from titled(
        "Earthquakes",
        "`simulate` on one core, once compiled. The great event is in a `History`, and the ordinary events are "
        "as many in one path of the same model from `Empty`. The forecasts are those of `comcat_etas` after "
        f"{source}.",
    )
    yield heading(["measure"], ["figure"])
    kinds, children = ["great", "ordinary"], settings.size(CHILDREN)
    great = Worker(ROOT, after_a_great_event, (children,), kinds, x64=True)
    years = Worker(ROOT, california, (settings.size(YEARS),), ["years"])
    arguments = settings.catalogue, settings.size(CATALOGUE), settings.size(FORECASTS)
    forecasts = Worker(ROOT, forecasting, arguments, ["catalogue", "forecasts"])
    with started([forecasts, years, great]):
        (each,) = race([great], kinds, settings.rounds(ROUNDS))
        measure = f"time for each event after one with {children:,} children, over an ordinary event's"
        yield line(measure, shown(each["great"].each / each["ordinary"].each, "×"))
        for worker, name, measure in (
            (years, "years", f"{settings.size(YEARS):,} stationary years of `comcat_etas`"),
            (
                forecasts,
                "forecasts",
                f"{arguments[2]:,} one-day forecasts after {forecasts.first['catalogue'].units:,} events",
            ),
        ):
            medians = race([worker], [name], settings.rounds(3))[0][name]
            yield line(f"{measure}, which have {medians.units:,} events", shown(medians.seconds, " s"))
            yield line("its peak of memory", shown(worker.run(name).peak, " MB"))


def after_a_great_event(children: int) -> Calls:
    key, horizon, ratio, beta = jax.random.key(0), 20.0, 0.5, 2.3

    def model(baseline: float) -> Any:
        return jh.Hawkes(baseline, ratio, jh.Exponential(1.0), marks=jh.GutenbergRichter(beta, 1.0))

    quiet, busy = model(1.0), model(children / horizon)
    magnitude = np.log(children / ratio * beta / (beta - 1))
    history = jh.History([0.0], [0], marks=[magnitude])
    return {
        "great": lambda: len(jh.simulate(key, quiet, horizon, start=history).times),
        "ordinary": lambda: len(jh.simulate(key, busy, horizon, start=jh.Empty()).times),
    }


def california(years: int) -> Calls:
    key, model = jax.random.key(0), jh.load_model("comcat_etas")
    return {"years": lambda: len(jh.simulate(key, model, 365.25 * years).times)}


def forecasting(file: Path | None, n_events: int, n_paths: int) -> Calls:
    key, model = jax.random.key(0), jh.load_model("comcat_etas")
    if file is None:
        # The count of a fixed span has a heavy tail, so the catalogue is cut from a longer one.
        past = jh.simulate(jax.random.key(1), model, 4 * n_events / float(jh.stationary_rates(model)[0]))
        times, marks = past.times[:n_events], past.marks[:n_events]
    else:
        past = jh.load_events(file, type=False, path=False, unit="day")
        if past.marks is None:
            raise SystemExit(f"{file} has no column of magnitudes.")
        times, marks, law = past.times, past.marks, model.marks
        law = jh.GutenbergRichter(law.beta, law.alpha, marks.min(), max(marks.max(), float(law.upper.max())))
        model = jh.Hawkes(model.baseline, model.branching, model.kernel, marks=law)

    def forecasts() -> int:
        return len(
            jh.simulate(key, model, 1.0, n_paths, start=jh.History(times, now=times[-1], marks=marks)).times
        )

    return {"catalogue": lambda: len(times), "forecasts": forecasts}
