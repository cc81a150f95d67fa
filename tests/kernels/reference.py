"""Delay laws in float64 SciPy, which share no code with the package."""

import functools
import itertools

import numpy as np
from scipy import integrate, special, stats


def quad(function, points):
    pieces = itertools.pairwise(points)
    return sum(integrate.quad(function, a, b, epsabs=1e-200, epsrel=1e-12, full_output=1)[0] for a, b in pieces)


class Law:
    """Subclasses give `pdf`, and `moment`: ∫ t^power exp(eta t) f(t) dt over [low, high]."""

    def cgf(self, eta):
        return np.log(self.moment(0, np.inf, eta))

    def mean(self):
        return self.moment(0, np.inf, power=1)

    def cumulative(self, points, start=0.0, power=0):
        """The moment from `start` to each of the ascending points."""
        return np.cumsum([self.moment(a, b, power=power) for a, b in itertools.pairwise([start, *points])])


class Gamma(Law):
    def __init__(self, shape, rate):
        self.shape, self.rate = shape, rate

    def pdf(self, t):
        return stats.gamma.pdf(t, self.shape, scale=1 / self.rate)

    def moment(self, low, high, eta=0.0, power=0):
        if eta >= self.rate:
            return np.inf
        shape, rate = self.shape + power, self.rate - eta
        mass = special.gammaincc(shape, rate * low) - special.gammaincc(shape, rate * high)
        return mass * np.exp(-self.shape * np.log1p(-eta / self.rate)) * (self.shape / rate) ** power


class PowerLaw(Law):
    def __init__(self, exponent, scale, taper=np.inf):
        self.exponent, self.scale, self.taper = exponent, scale, taper
        self.total = self._integral(0, np.inf, 0.0, 0)

    def pdf(self, t):
        return (1 + t / self.scale) ** -self.exponent * np.exp(-t / self.taper) / self.total

    def moment(self, low, high, eta=0.0, power=0):
        return self._integral(low, high, eta, power) / self.total

    def _integral(self, low, high, eta, power):
        p, scale, rate = self.exponent, self.scale, 1 / self.taper - eta
        if rate < 0 or (rate == 0 and high == np.inf and p <= 1 + power):
            return np.inf
        if rate == 0 and power == 0:
            return (
                scale
                / (p - 1)
                * (stats.lomax.sf(low, p - 1, scale=scale) - stats.lomax.sf(high, p - 1, scale=scale))
            )
        top = min(high, low + (200 + 3 * abs(p)) / rate if rate else 1e100 * scale)
        ends = np.log1p(np.array([low, top]) / scale)

        def integrand(u):
            t = scale * np.expm1(u)
            return scale * t**power * np.exp((1 - p) * u - rate * t)

        return quad(integrand, np.linspace(*ends, 2 + int((ends[1] - ends[0]) / 4)))


class Uniform(Law):
    def __init__(self, low, high):
        self.low, self.high = low, high

    def pdf(self, t):
        return ((self.low <= t) & (t < self.high)) / (self.high - self.low)

    def moment(self, low, high, eta=0.0, power=0):
        ends = np.clip([low, high], self.low, self.high)
        return quad(lambda t: t**power * np.exp(eta * t), ends) / (self.high - self.low)


class Mixture(Law):
    def __init__(self, weights, laws):
        self.parts = [(w / sum(weights), law) for w, law in zip(weights, laws, strict=True) if w != 0]

    def pdf(self, t):
        return sum(w * law.pdf(t) for w, law in self.parts)

    def moment(self, low, high, eta=0.0, power=0):
        return sum(w * law.moment(low, high, eta, power) for w, law in self.parts)


class Tilted(Law):
    def __init__(self, law, eta):
        self.law, self.eta = law, eta

    @functools.cached_property
    def total(self):
        return self.law.moment(0, np.inf, self.eta)

    def pdf(self, t):
        return self.law.pdf(t) * np.exp(self.eta * t) / self.total

    def moment(self, low, high, eta=0.0, power=0):
        return self.law.moment(low, high, self.eta + eta, power) / self.total


def exponential_mixture(weights, decays):
    return Mixture(weights, [Gamma(1, decay) for decay in decays])


def histogram(edges, weights):
    return Mixture(weights, [Uniform(*ends) for ends in itertools.pairwise(edges)])
