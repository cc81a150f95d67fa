"""Whether forecasts, checks and the intervals of `sample` hold their levels, and the tutorial's pictures."""

import argparse
import contextlib
import dataclasses
import re
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxhawkes as jh
from experiments import networks
from experiments.benchmark.tables import heading, line
from jaxhawkes.inference.correction.steps import rounded_down
from jaxhawkes.inference.summary import Summary, rate_intervals, theory_of

DOCS = Path(__file__).parents[1] / "docs"
PLAIN = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
MARKED = dataclasses.replace(PLAIN, marks=jh.GutenbergRichter(2.3, 1.0, 3.0))


def share(hits: list[bool]) -> str:
    """With its standard error."""
    mean = float(np.mean(hits))
    return f"{mean:.1%} ± {100 * np.sqrt(mean * (1 - mean) / len(hits)):.1f}"


def coverage(runs: int) -> None:
    """About 400 events are fitted from the family's own start, and the next 200 units of time are forecast."""
    held: dict[str, list[bool]] = {
        "the fit, with its error": [],
        "the fit, taken as exact": [],
        "the true model": [],
    }
    for run, whole in enumerate(jh.simulate(jax.random.key(0), PLAIN, 400.0, runs)):
        past = jh.as_events(whole.times[whole.times <= 200], start=0, end=200)
        fit, seen = jh.fit(past), (whole.times > 200).sum()
        for hits, source in zip(held.values(), (fit, fit.model, PLAIN), strict=True):
            low, high = jh.forecast(jax.random.key(run + 1), source, past, 200, 500).quantiles([0.05, 0.95])[:, 0]
            hits.append(low <= seen <= high)
    print(heading(["forecast from"], [f"90% intervals that held, of {runs}"]))
    print(*(line(name, share(hits)) for name, hits in held.items()), sep="\n")


def checks(runs: int) -> None:
    """Each data set has 6,000 to 10,000 events. The last two rows are slower, and get a quarter of the runs."""
    wrong = {
        "branching 0.4 for 0.5, same rate": dataclasses.replace(MARKED, baseline=1.2, branching=0.4),
        "decay 4 for 2": dataclasses.replace(MARKED, kernel=jh.Exponential(4.0)),
        "beta 2.1 for 2.3": dataclasses.replace(MARKED, marks=jh.GutenbergRichter(2.1, 1.0, 3.0)),
    }
    print(heading(["events"], ["runs", "true model rejected", *wrong]))
    for name, horizon, n_paths, start, step, n in [
        ("one long path", 5000.0, 1, jh.Empty(), None, runs),
        ("5,000 short paths", 1.0, 5000, jh.Empty(), None, runs),
        ("5,000 short windows on a running process", 1.0, 5000, jh.Ancestral(), None, runs // 4),
        ("one long path, rounded to two mean delays", 5000.0, 1, jh.Empty(), 1.0, runs // 4),
    ]:
        rejected: dict[jh.Hawkes, list[bool]] = {model: [] for model in (MARKED, *wrong.values())}
        for run in range(n):
            events = jh.simulate(jax.random.key(run), MARKED, horizon, n_paths, start=start)
            events = events if step is None else rounded_down(events, step)
            for model, hits in list(rejected.items())[: None if run < 10 else 1]:
                hits.append(jh.check(model, events).verdict != "good")
        cells = (f"{sum(hits)} of {len(hits)}" for hits in rejected.values())
        print(line(name, str(n), *cells), flush=True)


def earthquakes(file: str, min_mark: float, begin: str, figure: str | None) -> None:
    """Each model is fitted to the events before `begin`, and forecasts every later week from that week's past."""
    events = jh.load_events(file, unit="day", min_mark=min_mark)
    fit = jh.fit(events.before(begin), "tapered_power_law", marks="gutenberg_richter")
    found = jh.backtest(jax.random.key(0), fit, events, "7 days", begin=begin)
    assert found.poisson is not None
    gain = jh.check(fit, events, begin=begin).gain
    print(f"{len(found.starts)} weeks, with {found.seen.mean():.1f} each; gain {gain:.3f}\n")
    print(heading(["model"], ["mean forecast", "50% held", "95% held", "CRPS"]))
    for name, own in [("ETAS", found), ("Poisson", found.poisson)]:
        held = (f"{own.coverage(level)[0]:.0%}" for level in (0.5, 0.95))
        print(line(name, f"{own.counts.mean():.1f}", *held, f"{own.crps()[0]:.2f}"))
    if figure is not None:
        found.plot().savefig(figure, dpi=80)


def intervals() -> None:
    """The 95% intervals of `jaxhawkes sample`, over all types, from cutting one `simulate` into runs."""
    print(heading(["model"], ["horizon", "paths in a run", "runs", "coverage"]))
    for name, horizon, n_paths, sizes in [
        ("paper_5d", 1, 10**6, (1, 100, 1000)),
        ("intel_quotes", 19_800, 2000, (1,)),
    ]:
        model, key = jh.load_model(name), jax.random.key(0)
        part = n_paths // 20
        counts = np.concatenate(
            [jh.simulate(key, model, horizon, part, first_path=k).counts() for k in range(0, n_paths, part)]
        )
        rates, long_run = theory_of(model, horizon)
        for size in sizes:
            held = []
            for j, column in enumerate(counts.T):
                # Each run stands as one type of a summary.
                runs, summary = column.reshape(-1, size), Summary(n_paths // size)
                summary.add_paths(runs.T)
                half_widths = rate_intervals(summary, horizon, long_run[j]).half_widths[:-1]
                held.append(abs(runs.mean(1) / horizon - rates[j]) <= half_widths)
            print(line(f"`{name}`", f"{horizon:,}", f"{size:,}", f"{n_paths // size:,}", f"{np.mean(held):.0%}"))


def pictures() -> None:
    """Runs the tutorial's code, and keeps its pictures in few colours."""
    from PIL import Image

    blocks = re.findall(r"(?ms)^```python$(.*?)^```$", (DOCS / "tutorial.md").read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), jax.enable_x64(False):
        exec("".join(blocks), {})
        for file in Path().glob("*.png"):
            with Image.open(file) as picture:
                picture.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
                    DOCS / f"tutorial-{file.name}", optimize=True
                )


def network(types: int) -> None:
    """The CPU time of a first check and forecast of a fit with five links a type, and Linux's peak of memory."""
    events = networks.draw(1, networks.random_links(1, types))
    fit, key = jh.fit(events), jax.random.key(0)
    calls = {
        "check": lambda: jh.check(fit, events).verdict,
        "10,000 forecasts of 10 mean delays": lambda: (
            f"{jh.forecast(key, fit, events, 5.0).counts().sum():,} events"
        ),
    }
    print(heading([f"{types:,} types, {len(events.times):,} events", "result"], ["time (s)", "peak (MB)"]))
    for name, call in calls.items():
        Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
        began, result = time.process_time(), call()
        seconds, peak = (
            time.process_time() - began,
            re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()),
        )
        print(line(name, str(result), f"{seconds:.1f}", f"{int(peak[0]) / 1024:,.0f}"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.forecasts", description=__doc__)
    parts = parser.add_subparsers(required=True)
    for run in (coverage, checks, earthquakes, intervals, network, pictures):
        part = parts.add_parser(run.__name__, help=(run.__doc__ or "").replace("%", "%%"))
        part.set_defaults(run=run)
        if run in (coverage, checks):
            part.add_argument("--runs", type=int, default=300 if run is coverage else 200)
        if run is network:
            part.add_argument("--types", type=int, default=1000)
        if run is earthquakes:
            part.add_argument("file")
            part.add_argument("--min-mark", type=float, required=True)
            part.add_argument("--begin", required=True, help="a date")
            part.add_argument("--figure")
    arguments = vars(parser.parse_args())
    with jax.enable_x64(True), warnings.catch_warnings(action="once"):
        arguments.pop("run")(**arguments)


if __name__ == "__main__":
    main()
