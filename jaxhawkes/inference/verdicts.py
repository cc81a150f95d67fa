"""The tests of a model against events, and the word that sums them up."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

Verdict: TypeAlias = Literal["good", "close", "rough", "poor"]

LEVEL = 0.01
"""The chance that the tests together reject the true model."""
FEWEST_RESIDUALS = 30
_GRADES: dict[float, Verdict] = {0.02: "close", 0.05: "rough", math.inf: "poor"}
"""By the distance that the miss stays below."""
_CORRELATION_SCALE = 2.5


class Finding(NamedTuple):
    """One test: a distance between two laws or a correlation, and the chance of one as large under the model."""

    size: float
    p_value: float

    def __str__(self) -> str:
        return "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"


class Gaps(NamedTuple):
    """The residuals of the events that count, with their types."""

    residuals: np.ndarray
    types: np.ndarray


def p_value_of(findings: dict[str, Finding]) -> float:
    """Of the most unlikely finding, allowing for their number. They are nearly independent."""
    return 1 - (1 - min(finding.p_value for finding in findings.values())) ** len(findings)


def misses_of(findings: dict[str, Finding]) -> dict[str, float]:
    """The findings that reject the model, each as a distance."""
    return {
        name: abs(size) / (_CORRELATION_SCALE if name == "correlation" else 1)
        for name, (size, chance) in findings.items()
        if 1 - (1 - chance) ** len(findings) < LEVEL
    }


def verdict_of(findings: dict[str, Finding]) -> Verdict:
    """With enough events a test rejects any model, so the word follows the size of the miss."""
    if not (misses := misses_of(findings)):
        return "good"
    return next(word for limit, word in _GRADES.items() if max(misses.values()) < limit)


def exact_findings(gaps: Gaps) -> dict[str, Finding]:
    """For residuals that are independent and Exp(1) under the model."""
    return {
        "residuals": Finding(*kolmogorov_smirnov(gaps.residuals)),
        "correlation": Finding(*serial_correlation(*gaps)),
    }


def simulated_findings(gaps: Gaps, replicas: Sequence[Gaps]) -> tuple[dict[str, Finding], np.ndarray]:
    """The same tests where the residuals' law is known only from `replicas`; and the residuals made Exp(1) by it.

    Such residuals depend on each other, so the replicas give the spread of each statistic too. The logarithm of a
    distance is nearly normal, which lets a few replicas give a small p-value.
    """
    from scipy.special import stdtr

    pooled, n = np.sort(np.concatenate([replica.residuals for replica in replicas])), len(replicas)

    def exponential(residuals: np.ndarray) -> np.ndarray:
        return -np.log1p(-(np.searchsorted(pooled, residuals) + 0.5) / (len(pooled) + 1))

    def statistics(own: Gaps) -> list[float]:
        values = exponential(own.residuals)
        return [kolmogorov_smirnov(values)[0], math.sqrt(len(values)), serial_correlation(values, own.types)[0]]

    def score(value: float, others: np.ndarray) -> float:
        return float((value - others.mean()) / (others.std(ddof=1) * math.sqrt(1 + 1 / n)))

    distance, root, correlation = statistics(gaps)
    distances, roots, correlations = np.transpose([statistics(replica) for replica in replicas])
    # A replica is a part of the pool, and so nearer to it than the events are.
    far = score(math.log(distance * root), np.log(distances * roots * math.sqrt((n + 1) / (n - 1))))
    serial = abs(score(correlation, correlations))
    return {
        "residuals": Finding(distance, float(stdtr(n - 1, -far))),
        "correlation": Finding(correlation - float(correlations.mean()), float(2 * stdtr(n - 1, -serial))),
    }, exponential(gaps.residuals)


def poisson_log_likelihood(counts: np.ndarray, exposure: float) -> float:
    """Of the best constant rate for each type."""
    seen = counts[counts > 0]
    return float((seen * (np.log(seen / exposure) - 1)).sum())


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
