"""Parameters that have no score get NaN, and no others do."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxhawkes as jh
from jaxhawkes.sampling.gradients.supports import scoreless
from tests.drawing import quick_jit
from tests.sampling.gradients.estimates import Coin, Weibull, estimate, total, two_types

_scoreless = quick_jit(
    partial(scoreless, horizon=np.float32(1), try_kernel=True, try_marks=True, try_profile=True, try_factors=True)
)


def lost_fields(**parts):
    verdicts = jax.tree.leaves_with_path(_scoreless(two_types(**parts)))
    return {path[-1].name for path, lost in verdicts if lost}


class Box(jh.Kernel):
    lag: jax.Array
    width: jax.Array

    def sample(self, key):
        return self.lag + self.width * jax.random.uniform(key)

    def density(self, t):
        return stats.uniform.pdf(t, self.lag, self.width)


class Delayed(jh.Kernel):
    lag: jax.Array
    mean: jax.Array

    def sample(self, key):
        return self.lag + self.mean * jax.random.exponential(key)

    def density(self, t):
        return stats.expon.pdf(t, self.lag, self.mean)


class TwoPeaks(jh.Kernel):
    """Its log is normal or Laplace. The density has a kink, and a share above 1 makes it negative."""

    share: jax.Array
    centre: jax.Array
    spread: jax.Array

    def sample(self, key):
        a, b, c = jax.random.split(key, 3)
        z = jnp.where(jax.random.bernoulli(a, self.share), jax.random.normal(b), jax.random.laplace(c))
        return jnp.exp(self.centre + self.spread * z)

    def density(self, t):
        z = (jnp.log(t) - self.centre) / self.spread
        return (self.share * stats.norm.pdf(z) + (1 - self.share) * stats.laplace.pdf(z)) / self.spread / t


class Unnormalised(Weibull):
    def density(self, t):
        return super().density(t) * self.scale


class Threshold(jh.Marks):
    """Exponential marks, of which those above the threshold have children."""

    mean: jax.Array
    threshold: jax.Array

    def sample(self, key):
        return self.mean * jax.random.exponential(key)

    def impact(self, m):
        return jnp.where(m > self.threshold, jnp.exp(self.threshold / self.mean), 0)

    def log_density(self, m):
        return stats.expon.logpdf(m, scale=self.mean)


@pytest.mark.parametrize("lag", [0.0, 0.001, 1.0, 1000.0])
def test_the_edges_of_a_box(lag):
    assert lost_fields(kernel=Box(lag, 1.0)) == {"lag", "width"}


@pytest.mark.thorough
@pytest.mark.parametrize("lag", [0.0, 1e-6, 2.0])
def test_a_lag_in_a_rare_component_of_one_pair(lag):
    kernel = jh.Mixture([1.0, 1e-6], [jh.Exponential(1.0), Delayed([[lag, 0], [0, 0]], 2.0)])
    assert lost_fields(kernel=kernel) == {"lag"}


@pytest.mark.thorough
def test_smooth_laws_keep_their_scores(precision):
    for parameters in [(0.9, 0.0, 1.0), (0.5, 12.0, 0.05), (0.999, -15.0, 2.0), (1e-4, 1.0, 0.3)]:
        assert lost_fields(kernel=TwoPeaks(*parameters)) == set()
    for shape, scale, chance in [(0.3, 1e-6, 0.001), (1.0, 1.0, 0.5), (30.0, 1e6, 0.95)]:
        assert lost_fields(kernel=Weibull(shape, scale), marks=Coin(chance)) == set()


@pytest.mark.thorough
def test_a_missing_normaliser_and_a_jump_of_an_impact():
    assert lost_fields(kernel=Unnormalised(1.5, 2.0), marks=Threshold(1.0, 0.5)) == {"scale", "threshold"}


@pytest.mark.thorough
def test_the_gradient_is_nan_in_just_those_fields():
    model = jh.Hawkes(1.0, 0.5, Delayed(0.2, 1.0))
    gradient = jax.grad(lambda model: estimate(total, model).value)(model)
    assert np.isnan(gradient.kernel.lag) and np.isfinite(gradient.kernel.mean)
    np.testing.assert_allclose(gradient.baseline, 2, 0.1)
