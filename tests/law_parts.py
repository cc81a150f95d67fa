"""A model's kernel, marks and profile for the solver in law.py, worked out afresh in NumPy and SciPy."""

import numpy as np
from scipy import integrate, interpolate, stats


def pair_cdf(kernel, pair, t):
    """P(delay ≤ t) for one pair (source, target) of a built-in kernel."""

    def number(name):
        return _of_pair(getattr(kernel, name), pair)

    def vector(name):
        return _of_pair(getattr(kernel, name), pair, vector=True)

    def mixed(component_cdf):
        weights = vector("weights")
        return sum(weights[k] * component_cdf(k) for k in np.flatnonzero(weights)) / weights.sum()

    match type(kernel).__name__:
        case "Exponential":
            return stats.expon.cdf(t * number("decay"))
        case "ExponentialMixture":
            weights, decays = np.broadcast_arrays(vector("weights"), vector("decays"))
            return stats.expon.cdf(t[:, None] * decays[weights != 0]) @ weights[weights != 0] / weights.sum()
        case "Gamma":
            return stats.gamma.cdf(t * number("rate"), number("shape"))
        case "PowerLaw" if number("taper") == np.inf:
            return stats.lomax.cdf(t / number("scale"), number("exponent") - 1)
        case "PowerLaw":
            return _tapered_cdf(t, number("exponent"), number("scale"), number("taper"))
        case "Histogram":
            edges = vector("edges")
            return mixed(lambda k: np.interp(t, edges[k : k + 2], [0, 1]))
        case "Mixture":
            return mixed(lambda k: pair_cdf(kernel.kernels[k], pair, t))
    raise TypeError(f"{type(kernel).__name__} is not built in; pass its distribution function as cdf=.")


def _tapered_cdf(t, exponent, scale, taper):
    """By quadrature in x = log(1 + t / scale)."""
    x = np.linspace(0, np.log1p((50 + 3 * max(-exponent, 0)) * taper / scale), 50_001)
    log_density = (1 - exponent) * x - np.expm1(x) * scale / taper
    mass = integrate.cumulative_simpson(np.exp(log_density - log_density.max()), x=x, initial=0)
    return np.interp(np.log1p(t / scale), x, mass / mass[-1])


def corners(kernel):
    """The times at which a density jumps."""
    if type(kernel).__name__ == "Mixture":
        return [corner for part in kernel.kernels for corner in corners(part)]
    edges = floats(kernel.edges).ravel() if type(kernel).__name__ == "Histogram" else []
    return [edge for edge in edges if 0 < edge < np.inf]


class Impacts:
    """Each type's impact as a discrete law of mean 1: `values` and `chances` are `[type, node]`."""

    def __init__(self, marks, d, nodes=None):
        self.laws = [None if marks is None or nodes else _OfType(marks, k) for k in range(d)]
        self.given = nodes is not None
        rules = [nodes or (_impact_nodes(law) if law else ([1], [1])) for law in self.laws]
        size = max(len(values) for values, _ in rules)
        values, chances = floats([[np.pad(x, (0, size - len(x))) for x in rule] for rule in rules]).swapaxes(0, 1)
        self.chances = chances / chances.sum(1, keepdims=True)
        self.means = (self.chances * values).sum(1)
        self.values = values / self.means[:, None]

    def of_mark(self, kind, mark):
        law = self.laws[kind]
        return (_raw_impact(law, mark) if law else mark if self.given else 1.0) / self.means[kind]

    def transform(self, w):
        """1 - E exp(-κw) and its derivative, for `w[type, z]`."""
        terms = np.expm1(-self.values[:, :, None] * w[:, None])
        plain, biased = (np.stack([self.chances, self.chances * self.values], 1) @ terms).swapaxes(0, 1)
        return np.stack([-plain, 1 + biased])


class _OfType:
    """The parameters that a law of marks has for one type."""

    def __init__(self, marks, kind):
        self.family = type(marks).__name__
        for name, value in vars(marks).items():
            rows = np.atleast_2d(floats(value)) if self.family == "EmpiricalMarks" else floats(value).ravel()
            setattr(self, name, rows[kind % len(rows)])


def _raw_impact(law, m):
    match law.family:
        case "GutenbergRichter":
            return np.exp(law.alpha * (m - law.lower))
        case "ParetoMarks":
            return (m / law.lower) ** law.power
        case "GammaMarks":
            return law.intercept + m
    return law.impacts[np.abs(law.values - m).argmin()]


def _impact_nodes(law):
    """Unscaled impacts and their weights."""
    match law.family:
        case "EmpiricalMarks":
            return law.impacts, law.weights
        case "GammaMarks":
            ends = stats.gamma.ppf(1e-9, law.shape), stats.gamma.isf(1e-12, law.shape)
            x, weights = _panels(*np.log(ends), steepness=2 * max(np.sqrt(law.shape), 1))
            return _raw_impact(law, np.exp(x) / law.rate), weights * np.exp(law.shape * x - np.exp(x))
        case "GutenbergRichter":
            rate, growth, span = law.beta, law.alpha, law.upper - law.lower
        case "ParetoMarks":
            rate, growth, span = law.tail, law.power, np.log(law.upper / law.lower)
        case _:
            raise TypeError(f"{law.family} is not built in; pass nodes and weights of its impact as impacts=.")
    end = span if span < np.inf else 17 / max(rate - max(growth, 0), growth)
    x, weights = _panels(0, end, steepness=max(abs(growth), abs(rate) / 4))
    # Greater impacts would magnify rounding errors, so one last node carries their share of the mean.
    rest = 0 if span < np.inf else np.exp(-rate * end) / (rate - growth)
    return np.exp(growth * np.r_[x, end]), np.r_[weights * np.exp(-rate * x), rest]


def _panels(low, high, steepness):
    ends, width = np.linspace(low, high, int((high - low) * steepness) + 1, endpoint=False, retstep=True)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return (ends[:, None] + width * (nodes + 1) / 2).ravel(), np.tile(weights, len(ends)) * width / 2


class Swing:
    """A profile as its long-run `mean` and a swing about it, of which the first two integrals are kept.

    They start from 0 in the far past, or are periodic with a mean of 0. Values are `[time, type or 1]`.
    """

    def __init__(self, profile):
        edges, factors = (floats(profile.edges), floats(profile.factors)) if profile else (np.arange(2.0), [1.0])
        factors, widths = np.atleast_2d(factors).T, np.diff(edges)[:, None]
        left, right = (factors[:-1], factors[1:]) if len(factors) == len(edges) else (factors, factors)
        self.repeats = type(profile).__name__ == "Periodic"
        self.mean = ((left + right) / 2 * widths).sum(0) / widths.sum() if self.repeats else np.ones(1)
        lines = np.stack([(right - left) / widths, left - self.mean])
        if not self.repeats:
            lines, edges = np.pad(lines, [(0, 0), (1, 1), (0, 0)]), np.r_[edges[0] - 1, edges, edges[-1] + 1]
        self.first = interpolate.PPoly(lines, edges).antiderivative()
        if self.repeats:
            self.first.c[-1] -= self.first.integrate(edges[0], edges[-1]) / widths.sum()
        self.second = self.first.antiderivative()
        self.first.extrapolate = self.second.extrapolate = "periodic" if self.repeats else True

    def against(self, times, u, endless):
        """∫ swing · u for `u[node, type, z]`, linear between the descending times; if `endless`, then level."""
        widths = -np.diff(times)[:, None]
        wide = widths > 1e-6 * (times[0] - times[1:, None])
        means = -np.diff(self.second(times), axis=0) / np.where(wide, widths, 1)
        means = np.where(wide, means, self.first((times[1:] + times[:-1]) / 2))
        first, last = self.first(times[[0, -1]])[..., None]
        return first * u[0] + (means[..., None] * np.diff(u, axis=0)).sum(0) - (not endless) * last * u[-1]


def _of_pair(value, pair, vector=False):
    value = floats(value)
    value = value.reshape((1,) * (2 + vector - value.ndim) + value.shape)
    return value[pair[0] % value.shape[0], pair[1] % value.shape[1]]


def floats(value):
    return np.asarray(value, np.float64)
