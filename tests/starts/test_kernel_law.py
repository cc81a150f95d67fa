"""Every other kernel against the solver of the law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from tests.drawing import LEVEL, REJECTED, mean_p_value, window_counts
from tests.law import count_law, law_p_value


class LogNormal(jh.Kernel):
    mu: jax.Array
    sigma: jax.Array

    def sample(self, key):
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key))


class Earlier(jh.Kernel):
    """The earlier of two exponential delays. Its sort keeps the engine from becoming one machine function."""

    rate: jax.Array

    def sample(self, key):
        return jnp.sort(jax.random.exponential(key, (2,)))[0] * 2 / self.rate

    def cgf(self, eta):
        return jh.Exponential(self.rate).cgf(eta)

    def tilt(self, eta):
        return Earlier(self.rate - eta)


def two_types(kernel):
    return jh.Hawkes([1.0, 0.3], [[0.2, 0.6], [0.1, 0.3]], kernel)


LIGHT_TAILED = {
    "exponential mixture": lambda: jh.ExponentialMixture([[[1, 1], [3, 1]], [[0, 1], [1, 4]]], [0.7, 40.0]),
    "gamma": lambda: jh.Gamma([[0.3, 4.0], [1.0, 2.5]], [[1.0, 3.0], [2.0, 6.0]]),
    "tapered power law": lambda: jh.PowerLaw([[0.6, 1.5], [2.5, 1.0]], 0.1, taper=1.5),
    "histogram": lambda: jh.Histogram([0.1, 0.5, 1.0, 3.0], [[[1, 0, 2], [5, 1, 0]], [[1, 1, 1], [0, 3, 1]]]),
    "mixture": lambda: jh.Mixture(
        [[[1, 0], [1, 2]], [[0, 1], [1, 1]]], [jh.Exponential(3.0), jh.Histogram([0.5, 2.0], [1.0])]
    ),
}


def assert_stationary(model, start, cdf=None):
    counts, work = window_counts(model, start)
    assert law_p_value(counts, count_law(model, 1.0, cdf)) > LEVEL
    return work


@pytest.mark.parametrize("name", LIGHT_TAILED)
@pytest.mark.thorough
def test_ancestral(name, precision):
    assert_stationary(two_types(LIGHT_TAILED[name]()), jh.Ancestral())


@pytest.mark.parametrize("name", LIGHT_TAILED)
@pytest.mark.thorough
def test_tilted(name, precision):
    model = two_types(LIGHT_TAILED[name]())
    tuned = jh.tune(model)
    assert mean_p_value(assert_stationary(model, jh.Tilted(tuned.eta)), tuned.cost) > LEVEL


@pytest.mark.parametrize(("exponent", "branching"), [(4.0, 0.6), (2.5, 0.7), (1.5, 0.7), (1.02, 0.7), (1.5, 0.95)])
def test_power_laws(exponent, branching, precision):
    assert_stationary(jh.Hawkes(2 * (1 - branching), branching, jh.PowerLaw(exponent, 0.2)), jh.Ancestral())


def test_a_cut_tail_is_rejected(precision):
    model = jh.Hawkes(0.6, 0.7, jh.PowerLaw(1.5, 0.2))
    within = 1 - (1 + 20 / 0.2) ** -0.5
    counts, _ = window_counts(jh.Hawkes(0.6, 0.7 * within, model.kernel), jh.Ancestral())
    assert law_p_value(counts, count_law(model, 1.0)) < REJECTED


@pytest.mark.thorough
def test_a_mixture_with_a_heavy_tail(x64):
    weights = [[[1, 0], [1, 2]], [[0, 1], [1, 1]]]
    assert_stationary(two_types(jh.Mixture(weights, [jh.Exponential(3.0), jh.PowerLaw(1.7, 0.3)])), jh.Ancestral())


@pytest.mark.thorough
def test_a_kernel_that_can_only_draw(precision):
    mu = np.array([[-1.0, 0.5], [0.0, -0.3]])
    cdf = stats.lognorm(1.2, scale=np.exp(mu)).cdf
    assert_stationary(two_types(LogNormal(mu, 1.2)), jh.Ancestral(), cdf)


@pytest.mark.thorough
def test_own_kernel_with_its_tilted_form():
    model = jh.Hawkes(1.0, 0.5, Earlier(2.0))
    assert_stationary(model, jh.Tilted(), stats.expon(scale=0.5).cdf)
