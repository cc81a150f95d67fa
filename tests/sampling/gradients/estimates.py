"""Gradients from independent batches, and their comparison with exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxhawkes as jh
from tests.drawing import LEVEL

PATHS, BATCHES, HORIZON = 2**15, 30, 1.0


def two_types(branching=((0.2, 0.5), (0.3, 0.1)), baseline=(0.3, 0.2), kernel=None, **parts):
    """Its matrices, if transposed, give another law."""
    return jh.Hawkes(baseline, branching, kernel or jh.Exponential([[1.0, 3.0], [0.5, 2.0]]), **parts)


def is_empty(counts):
    return (counts.sum() == 0).astype(float)


def total(counts):
    return counts.sum(dtype=float)


def estimate(f, model, seed=0, start=None):
    """Outside `jit`, all functions of counts share the programs of a kind of model."""
    return jh.expectation(f, jax.random.key(seed), model, HORIZON, PATHS, start=start, edges=[0, HORIZON])


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(np.float64)


def names_of(model):
    leaves = jax.tree.leaves_with_path(model)
    return np.array([jax.tree_util.keystr(path) for path, leaf in leaves for _ in range(np.size(leaf))])


def gradients_of(f, model, start=None, batches=BATCHES):
    """`[batch, parameter]`."""
    gradient = jax.grad(lambda model, seed: estimate(f, model, seed, start).value)
    return np.array([flat(gradient(model, seed)) for seed in range(batches)])


def errors_of(gradients):
    return gradients.std(0, ddof=1) / np.sqrt(len(gradients))


def p_value(gradients, exact):
    """That the batches have these means, by Student's law and Bonferroni."""
    scores = np.abs(gradients.mean(0) - exact) / np.maximum(errors_of(gradients), 1e-12)
    return min(2 * stats.t.sf(scores.max(), len(gradients) - 1) * len(scores), 1)


def assert_unbiased(gradients, exact, model, without_score=(), faint=()):
    """The fields `without_score` are NaN, and the others agree. Each, unless `faint`, can be told from 0."""
    names, exact = names_of(model), flat(exact)
    lost = np.array([name.endswith(tuple(without_score)) for name in names])
    assert np.isnan(gradients[:, lost]).all()
    gradients, exact, names = gradients[:, ~lost], exact[~lost], names[~lost]
    errors = errors_of(gradients)
    table = "\n".join(map("{}: {:.5f} ± {:.5f}, exactly {:.5f}".format, names, gradients.mean(0), errors, exact))
    assert p_value(gradients, exact) > LEVEL, table
    sharp = (np.abs(exact) > 5 * errors) | (exact == 0)
    assert all(name.endswith(faint) for name in set(names) - set(names[sharp])), table


class Weibull(jh.Kernel):
    shape: jax.Array
    scale: jax.Array

    def sample(self, key):
        return self.scale * jax.random.exponential(key) ** (1 / self.shape)

    def density(self, t):
        x = t / self.scale
        return self.shape / self.scale * x ** (self.shape - 1) * jnp.exp(-(x**self.shape))


class Coin(jh.Marks):
    """Only the events with the mark 1 have children."""

    chance: jax.Array

    def sample(self, key):
        return jax.random.bernoulli(key, self.chance).astype(float)

    def sample_weighted(self, key):
        return jnp.ones(())

    def impact(self, m):
        return m / self.chance

    def log_density(self, m):
        return jnp.log(jnp.where(m == 1, self.chance, 1 - self.chance))
