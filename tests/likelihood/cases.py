"""Models and events that the tests share, and the definitions written out in NumPy and SciPy."""

import contextlib
import functools

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Mixture, PowerLaw
from jaxhawkes.model import Hawkes

BASELINE = np.array([0.7, 0.2, 0.4])
BRANCHING = np.array([[0.3, 0.5, 0.0], [0.1, 0.0, 0.4], [0.0, 0.2, 0.25]])
DECAY = np.array([[1.0, 3.0, 0.6], [8.0, 2.0, 0.1], [0.7, 20.0, 1.5]])
WEIGHTS = np.stack([DECAY, DECAY.T + 1], -1)


def exponential(decay):
    return stats.expon(scale=1 / decay)


def mixture_parts(i, j):
    first = WEIGHTS[i, j] / WEIGHTS[i, j].sum()
    return [
        (first[0], exponential(DECAY[i, 0])),
        (first[1] * 0.25, exponential(0.05)),
        (first[1] * 0.75, exponential(40.0)),
    ]


def other_parts(i, j):
    histogram = stats.rv_histogram(([1.0, 3.0], [0.0, 0.3, 2.1]), density=False)
    return [
        (0.25, stats.gamma(0.6, scale=1 / DECAY[i, j])),
        (0.5, stats.lomax(0.5, scale=DECAY[0, j])),
        (0.25, histogram),
    ]


# Each kernel, and for a pair its weighted SciPy distributions.
KERNELS = {
    "exponential": (lambda: Exponential(DECAY), lambda i, j: [(1.0, exponential(DECAY[i, j]))]),
    "mixture": (
        lambda: Mixture(WEIGHTS, [Exponential(DECAY[:, :1]), ExponentialMixture([1.0, 3.0], [0.05, 40.0])]),
        mixture_parts,
    ),
    "other": (
        lambda: Mixture(
            [1.0, 2.0, 1.0],
            [Gamma(0.6, DECAY), PowerLaw(1.5, DECAY[0]), Histogram([0, 0.3, 2.1], [1.0, 3.0])],
        ),
        other_parts,
    ),
}


def model_of(name):
    return Hawkes(BASELINE, BRANCHING, KERNELS[name][0]())


def awkward_events(n=700, horizon=60.0):
    """Unsorted, with history, ties, padding and events at 0, at the horizon and beyond. Exact in float32."""
    rng = np.random.default_rng(0)
    times = rng.integers(-5 * 32, int(horizon + 5) * 32, n) / 32
    types = rng.integers(0, 3, n)
    times[:4], types[:4] = [0, 0, horizon, horizon], [1, 1, 2, 0]
    padding = rng.choice(np.arange(4, n), 20, replace=False)
    times[padding], types[padding] = np.inf, -1
    return times, types


def summed(name, method, times, types, at, impacts=1.0):
    """Σ branching · impact · pdf or cdf over the strictly earlier events, as `[at, target]`."""
    total, impacts = np.zeros((len(at), 3)), np.broadcast_to(impacts, times.shape)
    for i, j in np.ndindex(3, 3):
        ages = at[:, None] - times[types == i]
        for weight, law in KERNELS[name][1](i, j):
            values = np.where(ages > 0, getattr(law, method)(np.where(ages > 0, ages, 1)), 0)
            total[:, j] += BRANCHING[i, j] * weight * values @ impacts[types == i]
    return total


CONSTANT = (lambda t: np.ones((len(t), 1)), lambda t: t[:, None])
"""A profile, as its value and its integral from 0."""


def intensity(name, times, types, at, impacts=1.0, profile=CONSTANT):
    return BASELINE * profile[0](at) + summed(name, "pdf", times, types, at, impacts)


def compensator(name, times, types, at, impacts=1.0, profile=CONSTANT):
    excited = summed(name, "cdf", times, types, np.append(0, at), impacts)
    return BASELINE * profile[1](at) + excited[1:] - excited[0]


def log_likelihood(name, times, types, horizon, *richer):
    inside = (times >= 0) & (times <= horizon)
    rates = intensity(name, times, types, times[inside], *richer)[np.arange(inside.sum()), types[inside]]
    return np.log(rates).sum() - compensator(name, times, types, np.array([horizon]), *richer).sum()


def residuals(name, times, types, *richer):
    values = np.full(len(times), np.nan)
    for j in range(3):
        own = np.flatnonzero((types == j) & (times >= 0))
        own = own[np.argsort(times[own], kind="stable")]
        values[own] = np.diff(compensator(name, times, types, times[own], *richer)[:, j], prepend=0)
    return values


@functools.cache
def _quick_options():
    """Those of the options that this version of XLA has."""
    options = {}
    for name, value in [("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False)]:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value})()
            options[name] = value
    return options


@functools.cache
def quick(function):
    """`jit` without the optimisations, which take most of the time of a test on a few hundred events."""
    return jax.jit(function, compiler_options=_quick_options())


def assert_is_gradient(gradient, function, model):
    """Against central differences, along one random relative change of each parameter array.

    The edge of a support only has to have a number, as moving it would cross events.
    """
    rng = np.random.default_rng(1)
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, model))
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    for k, slope in enumerate(jax.tree.leaves(gradient)):
        if not np.isfinite(leaves[k]).all() or "edges" in str(paths[k]) or "lower" in str(paths[k]):
            assert not np.isnan(slope).any()
            continue
        step = 1e-6 * leaves[k] * rng.uniform(0.5, 1, leaves[k].shape)
        up, down = (structure.unflatten([*leaves[:k], leaves[k] + s, *leaves[k + 1 :]]) for s in (step, -step))
        assert_allclose(
            (np.asarray(slope) * step).sum(), (function(up) - function(down)) / 2, rtol=1e-5, atol=1e-11
        )
