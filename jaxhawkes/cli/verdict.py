"""Whether a fit is any good: a test of its residuals, and a Poisson process beside it."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhawkes.events import Events

if TYPE_CHECKING:
    from jaxhawkes.inference.fitting import Fit

_LEVEL = 0.01
_GRADES = {0.02: ("close", "a little"), 0.05: ("rough", "clearly"), math.inf: ("poor", "widely")}
"""By the distance that the residuals stay below."""
_CORRELATION_SCALE = 2.5
_FEWEST_RESIDUALS = 30
_MANY_TIES = 0.01


def joined_residuals(found: "Fit", events: Events, begin: float) -> np.ndarray:
    """The residuals with the paths laid end to end, for a model whose pairs share a kernel.

    A gap that fits into a path is shorter than most, so on their own short paths would reject the true model. Here
    the compensator after a path's last event goes to the next event of that type, in whichever path.
    """
    model, residuals = found.model, found.residuals.copy()
    if len(events) == 1:
        return residuals
    times, paths = events.times.astype(np.float64), np.repeat(np.arange(len(events)), np.diff(events.offsets))
    by_end, by_begin = (np.asarray(model.kernel.cdf(np.maximum(t - times, 0))) for t in (events.horizon, begin))
    born = by_end - by_begin
    if model.marks is not None:
        born = born * np.asarray(model.marks.impacts_of(*jax.device_put((events.types, events.marks))))
    for j in range(events.n_types):
        rows = np.flatnonzero((events.types == j) & ~np.isnan(residuals))
        firsts = np.flatnonzero(np.diff(paths[rows], prepend=-1))
        their_paths = paths[rows[firsts]]
        excited = np.append(0, np.cumsum(born * model.branching[events.types, j]))[events.offsets[their_paths]]
        earlier = excited + their_paths * model.baseline[j] * (events.horizon - begin)
        unspent = earlier - np.append(0, np.cumsum(residuals[rows]))[firsts]
        residuals[rows[firsts]] += np.maximum(np.diff(unspent, prepend=0), 0)
    return residuals


def in_words(found: "Fit", events: Events, residuals: np.ndarray, begin: float, kernel: str) -> Iterator[str]:
    counted = ~np.isnan(residuals)
    residuals, types = residuals[counted], events.types[counted]
    gain = poisson_aic(np.bincount(types), len(events) * (events.horizon - begin)) - found.aic
    if gain > 2:
        yield f"The events cluster: the AIC is {gain:,.1f} below that of a Poisson process."
    else:
        yield f"There is no sign of clustering: a Poisson process has an AIC of {found.aic + gain:,.1f}."
    if len(residuals) < _FEWEST_RESIDUALS:
        yield f"The fit cannot be judged: a test of the residuals needs {_FEWEST_RESIDUALS} events."
        return
    distance, chance = kolmogorov_smirnov(residuals)
    correlation, serial_chance = serial_correlation(residuals, types)
    yield (
        f"Residuals: distance {distance:.3f} from Exp(1) ({_p(chance)}), "
        f"correlation {correlation:.3f} with the next ({_p(serial_chance)})."
    )
    if min(chance, serial_chance) >= _LEVEL:
        yield "The fit is good: these tests cannot tell the events from the model's."
    else:
        # With enough events a test rejects any model, so the words follow the size of the miss.
        misses = distance * (chance < _LEVEL), abs(correlation) / _CORRELATION_SCALE * (serial_chance < _LEVEL)
        word, size = next(words for limit, words in _GRADES.items() if max(misses) < limit)
        yield f"The fit is {word}: the events differ {size} from the model's."
        if (tied := np.mean(residuals == 0)) > _MANY_TIES:
            yield f"{tied:.0%} of the events share their time with another of their type, which no model allows."
        if word != "close":
            other = "power_law" if kernel.startswith("exponential") else "exponential_mixture"
            kernels = f"--kernel {other}, or " if misses[0] else ""
            yield f"Try {kernels}a window in which the rate is steadier."
    if not found.converged:
        yield "The search did not converge, so the estimates and their errors are not to be trusted."


def poisson_aic(counts: np.ndarray, exposure: float) -> float:
    """Of the best constant rate for each type that has events."""
    seen = counts[counts > 0]
    return float(2 * len(seen) - 2 * (seen * (np.log(seen / exposure) - 1)).sum())


def kolmogorov_smirnov(residuals: np.ndarray) -> tuple[float, float]:
    """The greatest distance from the distribution function of Exp(1), and its p-value in Stephens' form."""
    n = len(residuals)
    above = np.arange(1, n + 1) / n + np.expm1(-np.sort(residuals))
    distance = float(max(above.max(), 1 / n - above.min()))
    x, k = distance * (math.sqrt(n) + 0.12 + 0.11 / math.sqrt(n)), np.arange(1, 101)
    return distance, 1.0 if x < 0.2 else float(2 * ((-1.0) ** (k - 1) * np.exp(-2 * (k * x) ** 2)).sum())


def serial_correlation(residuals: np.ndarray, types: np.ndarray) -> tuple[float, float]:
    """Between neighbours of one type, on the uniform scale, and its p-value."""
    order = np.argsort(types, kind="stable")
    centred = np.exp(-residuals[order]) - np.exp(-residuals).mean()
    products = (centred[1:] * centred[:-1])[np.diff(types[order]) == 0]
    if not products.any():
        return 0.0, 1.0
    correlation = float(products.mean() / centred.var())
    return correlation, math.erfc(abs(correlation) * math.sqrt(len(products) / 2))


def _p(chance: float) -> str:
    return "p < 0.001" if chance < 0.001 else f"p = {chance:.2g}"
