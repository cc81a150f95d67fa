"""Models with inhibition, each beside its description for the reference."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxhawkes as jh
from tests.inhibited.reference import Plain

THRESHOLD = 1e-3
"""A corrected p-value below this rejects."""

# Two scenarios of Bonnet, Martinez Herrera and Sangnier. Their laws were counted on five million windows each.
SCENARIOS = {
    "mixed": {
        "model": ([0.5, 1.0], [[-0.38, 0.15], [0.6, 0.1875]], [5.0, 8.0]),
        "horizon": 1.0,
        "rates": [1.00958, 1.416495],
        "empty_by_type": [0.3663082, 0.3293628],
        "pmf": [
            *(0.1991666, 0.2264954, 0.1873178, 0.1359156, 0.0924134, 0.0597896, 0.0380218, 0.0236934, 0.0145988),
            *(0.0089188, 0.005373, 0.0032924, 0.001978, 0.0012188, 0.0007276, 0.0004158, 0.00026, 0.000165),
        ],
    },
    "refractory": {
        "model": ([1.2, 1.0], [[-10 / 3, 0.0], [1 / 3, -1.6]], [0.3, 0.5]),
        "horizon": 4.0,
        "rates": [0.322809, 0.394534],
        "empty_by_type": [0.0842828, 0.063381],
        "pmf": [0.0064006, 0.0717422, 0.2733544, 0.3871324, 0.219167, 0.0403846, 0.0017962, 2.26e-05],
    },
}


def signed(baseline, weights, kernel, **others):
    weights = np.asarray(weights, float)
    kernel = kernel if isinstance(kernel, jh.Kernel) else jh.Exponential(kernel)
    return jh.Hawkes(
        baseline, np.maximum(weights, 0), kernel, inhibition=jh.Inhibition(np.maximum(-weights, 0)), **others
    )


def scenario(name):
    """The model, and the arguments of `p_of_law`."""
    law = dict(SCENARIOS[name])
    return signed(*law.pop("model")), law


class Case(NamedTuple):
    model: jh.Hawkes
    plain: Plain
    jumps: tuple = ()
    """The delays at which an effect jumps."""
    edges: tuple = ()
    """Times at which the baseline jumps or bends."""


class Shape(NamedTuple):
    """A kernel, its density by source and age, and the age of its greatest value."""

    kernel: jh.Kernel
    density: object
    mode: float = 0.0


def exponential(decay):
    by_pair = np.broadcast_to(decay, (2, 2))
    return Shape(jh.Exponential(decay), lambda i, t: by_pair[i] * np.exp(-by_pair[i] * t[..., None]))


def gamma(shape, rate):
    area = rate**shape / math.gamma(shape)
    return Shape(
        jh.Gamma(shape, rate),
        lambda i, t: (area * t ** (shape - 1) * np.exp(-rate * t))[..., None],
        max(shape - 1, 0) / rate,
    )


def histogram(edges, masses):
    law = stats.rv_histogram((masses, edges), density=False)
    return Shape(
        jh.Histogram(edges, masses),
        lambda i, t: law.pdf(t)[..., None],
        edges[np.argmax(masses / np.diff(edges))] + 1e-9,
    )


def power_law(exponent, scale, taper=np.inf):
    def height(t):
        return (1 + t / scale) ** -exponent * np.exp(-t / taper)

    area = integrate.quad(height, 0, np.inf)[0]
    return Shape(jh.PowerLaw(exponent, scale, taper), lambda i, t: height(t)[..., None] / area)


class Lomax(jh.Kernel):
    """A user's own."""

    scale: jax.Array

    def sample(self, key):
        return self.scale * jnp.expm1(jax.random.exponential(key) / 2)

    def density(self, t):
        return 2 / self.scale * (1 + t / self.scale) ** -3

    def cdf(self, t):
        return 1 - (1 + t / self.scale) ** -2


def built_case(baseline, branching, weights, up, down=None, marked=False, profile=None, jumps=()):
    """Of two types. The kernel `up` falls after its mode."""
    baseline, branching, weights = (np.asarray(x, float) for x in (baseline, branching, weights))
    marks = jh.GutenbergRichter(2.0, 0.9) if marked else None
    edges, factors = (None, None) if profile is None else map(np.array, profile)
    periodic = None if profile is None else jh.Periodic(edges, factors)
    inhibition = jh.Inhibition(weights, down and down.kernel)
    model = jh.Hawkes(baseline, branching, up.kernel, marks=marks, profile=periodic, inhibition=inhibition)

    def level(t):
        if profile is None:
            return baseline
        phase = t % edges[-1]
        lines = len(factors) == len(edges)
        return (
            baseline
            * (np.interp(phase, edges, factors) if lines else factors[np.searchsorted(edges, phase, "right") - 1])[
                :, None
            ]
        )

    plain = Plain(
        level,
        lambda i, t: branching[i] * up.density(i, t) - weights[i] * (down or up).density(i, t),
        lambda i, t: branching[i] * up.density(i, np.maximum(t, up.mode)),
        baseline * (1 if profile is None else factors.max()),
    )
    if marked:
        plain = plain._replace(draw_marks=lambda rng, n: (m := rng.exponential(0.5, n), impacts_of(m)))
    return Case(
        model,
        plain,
        jumps,
        () if profile is None else (edges[:-1] + edges[-1] * np.arange(-5, 20)[:, None]).ravel(),
    )


def impacts_of(marks):
    return 0.55 * np.exp(0.9 * marks)


def random_case(name, seed=0):
    """Weights are drawn at random, strong enough for the intensity to reach 0 often."""
    rng = np.random.default_rng([seed, *name.encode()])
    baseline, branching = rng.uniform(0.6, 1.2, 2), rng.uniform(0.1, 0.35, (2, 2))
    weights = rng.uniform(0.6, 1.2, (2, 2)) * np.array([[1, 0], [1, 0.5]])
    steps, lines = ([0.0, 0.7, 2.0], [1.8, 0.3]), ([0.0, 0.7, 2.0], [0.2, 1.8, 0.2])
    edges = np.array([0.0, 0.2, 0.5, 1.1])
    parts = {
        "one decay a target": lambda: {"up": exponential(rng.uniform(2, 5, 2))},
        "a decay for each pair": lambda: {"up": exponential(rng.uniform(2, 6, (2, 2)))},
        "inhibit, then excite": lambda: {"up": exponential(2.0), "down": exponential(7.0)},
        "marks and steps": lambda: {"up": exponential(3.0), "marked": True, "profile": steps},
        "lines": lambda: {"up": exponential(5.0), "down": exponential(2.5), "profile": lines},
        "gamma": lambda: {"up": gamma(3, 7.0), "down": exponential(4.0), "marked": True},
        "singular gamma": lambda: {"up": exponential(3.0), "down": gamma(0.5, 2.0)},
        "histogram": lambda: {"up": histogram(edges, np.array([0.1, 0.6, 0.3])), "profile": steps, "jumps": edges},
        "tapered": lambda: {"up": power_law(1.3, 0.2, 0.6)},
        "power law": lambda: {"up": power_law(1.8, 0.2)},
        "own": lambda: {"up": power_law(3.0, 0.5)._replace(kernel=Lomax(0.5))},
    }
    return built_case(baseline, branching, weights, **parts[name]())


FADING = ["a decay for each pair", "marks and steps", "lines", "gamma", "singular gamma", "histogram", "tapered"]
SLOW = ["power law", "own"]
