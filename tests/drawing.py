"""Batches of paths for the samplers' tests, from as few compilations as possible."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxhawkes as jh

LEVEL = 1e-4
"""A right sampler fails a statistical test with this probability. There are about a hundred such tests."""
REJECTED = 1e-12
"""A planted error must give a p-value below this."""

quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
"""Compiles in less than half the time. Comparisons with `simulate` check the optimised code against it."""


def keys(n, seed=0):
    """The keys of the first n paths of `simulate(jax.random.key(seed), ...)`."""
    return _fold(jax.random.key(seed), jnp.arange(n))


_fold = quick_jit(jax.vmap(jax.random.fold_in, (None, 0)))


@quick_jit
def counts_of(keys, model, edges, start):
    return jax.vmap(lambda key: jh.sample_counts(key, model, edges, start=start))(keys)


@partial(quick_jit, static_argnames=("capacity", "genealogy"))
def paths_of(keys, model, horizon, start, capacity, genealogy=False):
    return jax.vmap(partial(jh.sample, start=start, capacity=capacity, genealogy=genealogy), (0, None, None))(
        keys, model, horizon
    )


def window_counts(model, start, horizon=1.0, seed=0):
    """The counts `[path, type]` of 50,000 paths, and their work."""
    events = jh.simulate(jax.random.key(seed), model, horizon, 50_000, start=start)
    return events.counts(), events.work


def asymmetric(kernel=None):
    """Three types whose matrices, if transposed, give another law."""
    decay = [[1.0, 3.0, 2.0], [6.0, 2.0, 1.5], [0.8, 4.0, 5.0]]
    branching = [[0.1, 0.5, 0.05], [0.0, 0.2, 0.4], [0.15, 0.0, 0.1]]
    return jh.Hawkes([0.9, 0.2, 0.4], branching, kernel or jh.Exponential(decay))


def mean_p_value(values, expected):
    """The p-value that the columns of `values` have these means, by the normal law and Bonferroni."""
    from scipy import stats

    values = np.asarray(values, np.float64).reshape(len(values), -1)
    errors = np.abs(values.mean(0) - np.ravel(expected))
    scores = errors / np.maximum(values.std(0, ddof=1) / np.sqrt(len(values)), 1e-9)
    return min(2 * stats.norm.sf(scores.max()) * len(scores), 1)


def assert_same_paths(first, second):
    """Times may differ by rounding, and `work` with the batch."""
    assert first.ok.all() and second.ok.all()
    length = min(first.times.shape[-1], second.times.shape[-1])
    np.testing.assert_array_equal(first.size, second.size)
    np.testing.assert_array_equal(first.types[..., :length], second.types[..., :length])
    tolerance = 1000 * np.finfo(first.times.dtype).eps
    np.testing.assert_allclose(first.times[..., :length], second.times[..., :length], tolerance, tolerance)
