"""Which tests a model is put to, and the word that sums them up."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxhawkes.inference import findings as tests
from jaxhawkes.inference.delay_findings import find_delay, find_delay_of_links
from jaxhawkes.inference.findings import Finding, Gaps
from jaxhawkes.inference.slow_findings import find_change, find_rhythm
from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of

Verdict: TypeAlias = Literal["good", "close", "rough", "poor"]

LEVEL = 0.01
"""The chance that the tests together reject the true model."""
FEWEST_RESIDUALS = 30
_GRADES: dict[float, Verdict] = {0.02: "close", 0.05: "rough", math.inf: "poor"}
"""By the distance that the miss stays below."""
_SCALES = dict.fromkeys(("correlation", "change", "rhythm", "delay", "memory", "rates"), 2.5) | {
    "tail": 5,
    "noise": 40,
}
"""The size that counts as a distance of 1. A rate that is off by a small share x gives a distance of x / 2.7."""
_CAUSES = (
    "roots",
    "silence",
    "delay",
    "rhythm",
    "noise",
    "change",
    "refractory",
    "tail",
    "marks",
    "rates",
    "memory",
)
"""From the test that only one cause fails to those that many do."""
FEW_TYPES = 8
"""Up to so many are tested one by one."""
_MOST_TYPES_IN_PAIRS = 32
"""The test of delays takes 5 ms for each source. Of more types than this, it takes only the busiest few."""
_LAST_GAPS = 4
"""A gap outlasts so many of its type's size-biased mean with a chance of about e⁻⁸."""
_LEAST_MEAN = 1.0
"""Below this mean, a step's residual is too skewed to be tested as a normal one."""
_SPREAD_MARGIN = 1.1
"""A step's variance rests on events that lie evenly in their steps, which is not quite so."""


def examine(
    model: Hawkes,
    data: Data,
    residuals: np.ndarray,
    *,
    step: float | None = None,
    day: float | None = None,
    fitted: bool = True,
) -> dict[str, Finding]:
    """Every test of the times, by name; none for few events. `residuals` are NaN for rows that do not count.

    `step` is the width of the steps within which the times are random, and `day` is a day's length. Under a `step`
    the law of the residuals is not known, so "residuals" and "correlation" are left out. `fitted` says that the
    model was fitted to these events.
    """
    gaps, step = gaps_of(data, residuals), step or 0.0
    if len(gaps.types) < FEWEST_RESIDUALS:
        return {}
    is_plain = not model.varies and model.inhibition is None
    sizes = np.unique(gaps.closes // step, return_counts=True)[1] if step else np.ones(1)
    is_network = model.n_types > FEW_TYPES
    # A row of the test of change holds as many events as share a step with a usual one.
    of_change = partial(_in_any_type, partial(find_change, size=int(sizes @ sizes / sizes.sum())))
    of_rhythm = partial(find_rhythm, steady=is_plain and data.n_paths == 1, step=step, day=day)
    in_time: dict[str, Callable[[Gaps], Finding]] = {
        "change": partial(_in_some, _clear_of_the_end, of_change) if is_network else of_change,
        "rhythm": partial(_in_any_type, of_rhythm),
        "delay": partial(_delay_in_network, model, step) if is_network else partial(find_delay, step=step),
    }
    if step:
        in_time["noise"] = partial(tests.find_noise, step=step)
    found = {name: test(gaps) for name, test in in_time.items()}
    for name in [name for name in found if found[name].p_value < LEVEL]:
        # The test of change takes an unseen past into its regression, so it can keep more of the events.
        later = _after_run_in(model, data, gaps, 3 if name == "change" else 0.5)
        chance = in_time[name](later).p_value if len(later.types) >= FEWEST_RESIDUALS else 1.0
        found[name] = found[name]._replace(p_value=chance)
    if fitted and is_plain and (plain := _without_trend(gaps)) is not None:
        found["change"] = min(found["change"], in_time["change"](plain), key=lambda finding: finding.p_value)
    if found["delay"].lag is None and found["delay"].p_value < LEVEL:
        found["memory"] = found.pop("delay")
    least_rate = is_plain * float(np.asarray(model.baseline).sum()) if is_network else None
    found["silence"] = tests.find_silence(gaps, np.stack(data.windows), step, least_rate)
    found["refractory"] = _in_some(
        lambda gaps: gaps.sizes >= is_network * FEWEST_RESIDUALS, tests.find_refractory, gaps
    )
    return found if step else found | exact_findings(gaps)


class StepTable(NamedTuple):
    """The steps that count, in order of path and time."""

    counts: np.ndarray
    means: np.ndarray
    """Both `[row, type]`. A mean is given the earlier steps."""
    times: np.ndarray
    """At which each step opens, in its path's own time."""
    paths: np.ndarray


def examine_steps(
    table: StepTable, variances: np.ndarray, phases: np.ndarray, *, step: float, day: float | None = None
) -> dict[str, Finding]:
    """`examine` for counts by step, in a time that does not depend on the events. `phases` are the paths'."""
    from scipy.special import chdtrc

    types, rows = np.nonzero(table.means.T >= _LEAST_MEAN)
    if len(rows) < FEWEST_RESIDUALS:
        return {}
    means, own = table.means[rows, types], variances[rows, types]
    z = (table.counts[rows, types] - means) / np.sqrt(own)
    # Noise in reporting is mostly a share of the count, so the variance of z may grow with the mean.
    growth = max(np.cov(z**2, means)[0, 1] / max(means.var(), 1e-9), 0) if np.ptp(means) else 0.0
    growth = min(growth, 0.9 * np.mean(z**2) / means.mean())
    errors = np.sqrt(np.maximum(np.mean(z**2) + growth * (means - means.mean()), 1))
    starts, opens = (table.times + phases[table.paths])[rows], step * rows
    # A gap's residual and 1 - z / error share their mean and variance, which is all that these tests use.
    gaps = Gaps(1 - z / errors, types, table.paths[rows], starts, starts + step, opens, opens + step, 0 * z)
    share = float(np.median(errors * np.sqrt(own) / means))
    found = {
        "change": _in_any_type(partial(find_change, are_events=False), gaps),
        "rhythm": _in_any_type(partial(find_rhythm, steady=False, step=step, day=day), gaps),
    }
    found = {name: finding._replace(size=share * finding.size) for name, finding in found.items()}
    spread, freedom = float(np.mean(z**2)), len(z) ** 2 / np.sum(1 + 3 * own / means**2)
    found["noise"] = Finding(spread, float(chdtrc(freedom, freedom * spread / _SPREAD_MARGIN)))
    ranks = (np.argsort(np.argsort(z / errors)) + 0.5) / len(z)
    found["correlation"] = tests.find_correlation(-np.log(ranks), types)
    return found | {"silence": _find_empty_steps(table, variances * np.median(errors) ** 2, step)}


def _find_empty_steps(table: StepTable, variances: np.ndarray, step: float) -> Finding:
    """Runs of steps without events. Under noise, each expected event says less."""
    empty = table.counts.sum(1) == 0
    runs = np.cumsum(~empty | (np.diff(table.paths, prepend=-1) != 0))[empty]
    means = np.maximum(table.means[empty], 1e-300)
    excess = np.maximum(variances[empty] / means - 1, 1e-9)  # Of a negative binomial law.
    chances = len(empty) * np.exp(-np.bincount(runs, (means * np.log1p(excess) / excess).sum(1)))
    own = [table.times[empty][runs == run] for run in np.flatnonzero(chances < LEVEL)]
    spans = tuple((float(times[0]), float(times[-1] + step)) for times in own)
    return Finding(sum(map(len, own)) / len(empty), float(chances.min(initial=1)), spans=spans)


def tested_rows(data: Data, residuals: np.ndarray) -> np.ndarray:
    """The row of each of `gaps_of`."""
    rows = np.flatnonzero(~np.isnan(residuals))
    return rows[np.argsort(data.types[rows], kind="stable")]


def gaps_of(data: Data, residuals: np.ndarray) -> Gaps:
    (begins, ends, phases), rows = map(np.asarray, data.windows), tested_rows(data, residuals)
    types, paths, times = data.types[rows], data.paths[rows], data.times[rows]
    on_clock, laid = times + phases[paths], np.maximum(times + (np.cumsum(ends - begins) - ends)[paths], 0)
    first = np.diff(types, prepend=-1) != 0
    starts = np.where(first, begins[0] + phases[0], np.roll(on_clock, 1))
    opens = np.where(first, 0, np.roll(laid, 1))
    return Gaps(residuals[rows], types, paths, starts, on_clock, opens, laid, unseen=np.zeros(len(rows)))


def _in_any_type(test: Callable[[Gaps], Finding], gaps: Gaps) -> Finding:
    """Of all types together and, if they are few, of each. Together they have half the level."""
    types = np.flatnonzero(np.bincount(gaps.types) >= FEWEST_RESIDUALS)
    if not 1 < len(types) <= FEW_TYPES:
        return test(gaps)
    tried = [(test(gaps), 2), *((test(gaps.where(gaps.types == j)), 2 * len(types)) for j in types)]
    finding, trials = min(tried, key=lambda one: one[0].p_value * one[1])
    return finding._replace(p_value=min(finding.p_value * trials, 1.0))


def _in_some(choose: Callable[[Gaps], np.ndarray], test: Callable[[Gaps], Finding], gaps: Gaps) -> Finding:
    chosen = choose(gaps)
    return test(gaps.where(chosen)) if chosen.sum() >= FEWEST_RESIDUALS else Finding(0.0, 1.0)


def _clear_of_the_end(gaps: Gaps) -> np.ndarray:
    """A gap that opens late is seen only if it is short, and over many types that would look like a rise."""
    lengths = gaps.closes - gaps.opens
    usual = np.bincount(gaps.types, lengths**2) / np.maximum(np.bincount(gaps.types, lengths), 1e-300)
    return (gaps.sizes >= FEWEST_RESIDUALS) & (gaps.opens < gaps.closes.max() - _LAST_GAPS * usual[gaps.types])


def _delay_in_network(model: Hawkes, step: float, gaps: Gaps) -> Finding:
    """Of the pairs of the busiest types, and of the model's links together. Each has half the level."""
    counts = np.bincount(gaps.types)
    if not (n_busy := (counts >= FEWEST_RESIDUALS).sum()):
        return Finding(0.0, 1.0)
    busiest = np.argsort(-counts, kind="stable")[: n_busy if n_busy <= _MOST_TYPES_IN_PAIRS else FEW_TYPES]
    finding = min(
        find_delay(gaps.where(np.isin(gaps.types, busiest)), step),
        find_delay_of_links(gaps.where(gaps.sizes >= FEWEST_RESIDUALS), np.asarray(model.branching), step),
        key=lambda finding: finding.p_value,
    )
    return finding._replace(p_value=min(2 * finding.p_value, 1.0))


def _after_run_in(model: Hawkes, data: Data, gaps: Gaps, errors: float) -> Gaps:
    """The paths may be windows on a running process, whose unseen past is no fault of the model.

    This leaves out their first gaps, as long as the children of a stationary past stand out by so many `errors`.
    """
    branching = np.asarray(model.branching)
    if radius_of(branching) >= 1:
        return gaps
    if model.inhibition is not None:
        branching = branching + np.asarray(model.inhibition.weights)
    times, rates = np.geomspace(1e-6, 1, 64) * data.end, data.rates
    waiting = 1 - np.asarray(model.kernel.cdf(times[:, None, None]))
    shares = np.einsum("tij,ij->t", waiting - waiting[-1], rates[:, None] * branching) / rates.sum()
    ages = np.roll(gaps.ends - data.windows.phases[gaps.paths], 1) * (gaps.opens > 0)
    stands_out = shares * np.sqrt(np.searchsorted(np.sort(ages), times)) > errors
    unseen = 2 * np.interp(ages, times, shares / np.maximum(1 - shares, 0.3))
    return gaps._replace(unseen=unseen).where(ages >= times[1:][stands_out[:-1]].max(initial=0))


def _without_trend(gaps: Gaps) -> Gaps | None:
    """The gaps of a Poisson process, if the fitted intensity is a smooth curve that only imitates a trend.

    An event then moves it so little that its memory must be a tenth of all events or more.
    """
    lengths, n = gaps.closes - gaps.opens, len(gaps.types)
    sure = (lengths > 0) & (gaps.residuals > 0)
    moves = np.diff(np.log(gaps.residuals[sure] / lengths[sure]))
    if not len(moves) or np.quantile(abs(moves), 0.9) > 10 * len(np.unique(gaps.types)) / n:
        return None
    return gaps._replace(residuals=lengths * gaps.sizes / gaps.closes.max())


def p_value_of(findings: dict[str, Finding]) -> float:
    """Of the most unlikely finding, allowing for their number. They are nearly independent."""
    return 1 - (1 - min(finding.p_value for finding in findings.values())) ** len(findings)


def misses_of(findings: dict[str, Finding]) -> dict[str, float]:
    """The findings that reject the model, each as a distance. The one that says most about the cause is first."""
    return {
        name: abs(findings[name].size) / _SCALES.get(name, 1)
        for name in (*_CAUSES, "residuals", "correlation")
        if name in findings and 1 - (1 - findings[name].p_value) ** len(findings) < LEVEL
    }


def verdict_of(findings: dict[str, Finding]) -> Verdict:
    """With enough events a test rejects any model, so the word follows the size of the miss."""
    if not (misses := misses_of(findings)):
        return "good"
    return next(word for limit, word in _GRADES.items() if max(misses.values()) < limit)


def exact_findings(gaps: Gaps) -> dict[str, Finding]:
    """For residuals that are independent and Exp(1) under the model."""
    return {
        "residuals": tests.find_distance(gaps.residuals, tests.edge_share(gaps.types)),
        "correlation": tests.find_correlation(gaps.residuals, gaps.types),
    }


def poisson_log_likelihood(counts: np.ndarray, exposure: float) -> float:
    """Of the best constant rate for each type."""
    seen = counts[counts > 0]
    return float((seen * (np.log(seen / exposure) - 1)).sum())
