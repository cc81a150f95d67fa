"""Kernels that a user writes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes import Hawkes, HawkesError
from jaxhawkes.kernels import Exponential, Kernel, Mixture
from tests.kernels.compiling import quick_jit
from tests.kernels.test_draws import N_DRAWS, distance, draw_everything, streams


class LogNormal(Kernel):
    mu: jax.Array
    sigma: jax.Array

    def sample(self, key):
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key))


class Delayed(Exponential):
    lag: jax.Array

    def sample(self, key):
        return self.lag + super().sample(key)


def late_distance(drawn, cdf, age):
    share = drawn["share"]
    return distance(drawn["late"], lambda t: (cdf(age + t) - cdf(age)) / share, (1 - cdf(age)) / share)


def test_a_log_normal_kernel_takes_its_parameters_lane_by_lane(precision):
    mu = np.resize([0.5, -14.0], N_DRAWS)
    delays = np.asarray(quick_jit(LogNormal.draw_delays)(LogNormal(mu, 0.75), streams(0)))
    assert delays.dtype == precision
    assert distance(delays / np.exp(mu), stats.lognorm(0.75).cdf) < 1
    assert distance(delays / np.exp(mu), stats.lognorm(0.9).cdf) > 1


def test_a_negative_delay_is_marked_as_no_delay():
    class Backwards(Kernel):
        lag: jax.Array

        def sample(self, key):
            return self.lag

    delays = quick_jit(Backwards.draw_delays)(Backwards([1.0, 0.0, -1.0]), streams(0, 3))
    np.testing.assert_array_equal(delays, [1, 0, np.nan])


def test_sample_is_enough_to_draw_even_inside_a_mixture():
    kernel = Mixture([1.0, 3.0], [Exponential(2.0), LogNormal(0.5, 0.25)])
    drawn = jax.device_get(draw_everything(streams(0), kernel, 1.0))

    def cdf(t):
        return 0.25 * stats.expon.cdf(t, scale=0.5) + 0.75 * stats.lognorm.cdf(t, 0.25, scale=np.exp(0.5))

    assert distance(drawn["plain"], cdf) < 1
    assert late_distance(drawn, cdf, 1.0) < 1
    assert distance(drawn["plain"] * 1.15, cdf) > 1
    assert drawn["mean"] == np.inf


def test_a_subclass_of_a_built_in_kernel_is_drawn_by_its_own_sample():
    kernel = Delayed(2.0, 1.0)
    drawn = jax.device_get(draw_everything(streams(0), kernel, 1.5))
    law = stats.expon(1.0, 0.5)
    assert distance(drawn["plain"], law.cdf) < 1
    assert late_distance(drawn, law.cdf, 1.5) < 1
    assert drawn["mean"] == np.inf
    with pytest.raises(HawkesError, match=r"cgf\(eta\), which Delayed does not define"):
        kernel.cgf(0.1)


def test_a_subclass_that_keeps_sample_keeps_the_rest():
    class Renamed(Exponential):
        pass

    assert Renamed(2.0).density(0.0) == 2


def test_sample_of_a_built_in_kernel_draws_each_pair():
    delays = np.asarray(Exponential(np.full((256, 128), 2.0)).sample(jax.random.key(0)))
    assert delays.shape == (256, 128)
    assert distance(delays.ravel(), stats.expon(scale=0.5).cdf) < 1


@pytest.mark.parametrize("method", ["cgf", "tilt", "density", "cdf"])
def test_a_missing_method_is_named(method):
    for kernel in (LogNormal(0.0, 1.0), Mixture([1.0], [LogNormal(0.0, 1.0)])):
        with pytest.raises(HawkesError, match="which LogNormal does not define"):
            getattr(kernel, method)(0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (jh.tune, r"cgf\(eta\), which LogNormal does not define. Ancestral"),
        (lambda model: jh.sample(jax.random.key(0), model, 1.0, start=jh.Tilted(0.1)), r"cgf\(eta\).*Ancestral"),
        (lambda model: jh.intensity(model, [0.5], [0], [1.0]), r"density\(t\), which LogNormal"),
        (lambda model: jh.compensator(model, [0.5], [0], [1.0]), r"cdf\(t\), which LogNormal"),
    ],
    ids=["tune", "Tilted", "intensity", "compensator"],
)
def test_whatever_needs_more_than_sample_names_the_method(call, message):
    with pytest.raises(HawkesError, match=message):
        call(Hawkes(1.0, 0.5, LogNormal(0.0, 1.0)))


def test_a_missing_or_misshapen_sample_is_named():
    class Silent(Kernel):
        mu: jax.Array

    class Wide(Silent):
        def sample(self, key):
            return jnp.ones(3)

    with pytest.raises(HawkesError, match=r"sample\(key\), which Silent does not define"):
        draw_everything(streams(0), Silent(1.0), 0.0)
    with pytest.raises(HawkesError, match="it must return one delay"):
        draw_everything(streams(0), Wide(1.0), 0.0)


def test_a_hand_written_init():
    class ByMedian(Kernel):
        mu: jax.Array
        sigma: jax.Array = 0.5

        def __init__(self, median):
            self.mu = np.log(median)

    class ByMean(Exponential):
        lag: jax.Array

        def __init__(self, mean, lag):
            super().__init__(1 / mean)
            self.lag = lag

    for kernel, leaves in [(ByMedian(1.0), [0, 0.5]), (ByMean(0.25, 3), [4, 3])]:
        assert jax.tree.leaves(Hawkes(1.0, 0.5, kernel).kernel) == leaves
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(kernel))
    with pytest.raises(dataclasses.FrozenInstanceError):
        kernel.lag = 2.0


def test_a_hand_written_init_must_match_the_fields():
    class Undeclared(Kernel):
        def __init__(self, mu):
            self.mu = mu

    class Forgetful(Kernel):
        mu: jax.Array

        def __init__(self):
            pass

    with pytest.raises(HawkesError, match="Declare it in the class body as `mu"):
        Undeclared(1.0)
    with pytest.raises(HawkesError, match="leaves mu unset"):
        Forgetful()


def test_the_dataclass_decorator():
    @dataclasses.dataclass(frozen=True)
    class Frozen(Kernel):
        mu: jax.Array

    assert jax.jit(lambda model: model.kernel.mu)(Hawkes(1.0, 0.5, Frozen(2))) == 2
    with pytest.raises(TypeError, match="frozen"):

        @dataclasses.dataclass
        class Thawed(Kernel):
            mu: jax.Array
