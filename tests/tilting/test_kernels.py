"""Tilting with every family of delays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxhawkes as jh
from tests.tilting.reference import OneType

pytestmark = pytest.mark.usefixtures("x64")


def tapered_mgf(exponent, scale, taper):
    def mass(rate):
        def integrand(u):
            return np.exp((1 - exponent) * u - rate * scale * np.expm1(u))

        return integrate.quad(integrand, 0, 40, points=[1, 3, 6, 12], epsrel=1e-12)[0]

    return lambda eta: mass(1 / taper - eta) / mass(1 / taper)


def exponentials_mgf(eta):
    return 0.75 * 100 / (100 - eta) + 0.25 * 0.1 / (0.1 - eta)


def gamma_mgf(eta):
    return (2 / (2 - eta)) ** 0.3


def histogram_mgf(eta):
    low, width = np.array([0.2, 0.5]), np.array([0.3, 1.0])
    return [2 / 3, 1 / 3] @ (np.exp(eta * low) * np.expm1(eta * width) / (eta * width)) if eta else 1.0


def mixture_mgf(eta):
    return (exponentials_mgf(eta) + gamma_mgf(eta) + histogram_mgf(eta) + tapered_mgf(0.5, 0.1, 3)(eta)) / 4


def mixture(weights, power_law=(0.5, 0.1, 3.0)):
    """Weights pick the family, so that one compilation serves them all."""
    families = [
        jh.ExponentialMixture([3.0, 1.0], [100.0, 0.1]),
        jh.Gamma(0.3, 2.0),
        jh.Histogram([0.2, 0.5, 1.5], [2.0, 1.0]),
        jh.PowerLaw(*power_law),
    ]
    return jh.Mixture(weights, families)


@pytest.mark.thorough
@pytest.mark.parametrize("ratio", [0.01, 0.6, 0.99])
@pytest.mark.parametrize(
    ("build", "mgf", "limit"),
    [
        (lambda: mixture([1, 0, 0, 0]), exponentials_mgf, 0.1),
        (lambda: mixture([0, 1, 0, 0]), gamma_mgf, 2.0),
        (lambda: mixture([0, 0, 1, 0]), histogram_mgf, 50.0),
        (lambda: mixture([0, 0, 0, 1]), tapered_mgf(0.5, 0.1, 3.0), 1 / 3),
        (lambda: mixture([0, 0, 0, 1], (4.0, 0.1, 3.0)), tapered_mgf(4.0, 0.1, 3.0), 1 / 3),
        (lambda: mixture([1, 1, 1, 1]), mixture_mgf, 0.1),
    ],
    ids=["exponentials", "gamma", "histogram", "tapered", "cheapest at the taper", "mixture"],
)
def test_every_kernel_with_an_exponential_moment_is_tuned(build, mgf, limit, ratio):
    best, exact = jax.device_get(jh.tune(jh.Hawkes(1.0, ratio, build()))), OneType(ratio, mgf, limit)
    assert best.converged and 0 < best.eta[0] < exact.max_tilt
    np.testing.assert_allclose([best.cost, exact.cost(best.eta[0])], exact.least_cost(), rtol=1e-5)


class Erlang(jh.Kernel):
    """Its c.g.f. is careless: the formula goes on past the pole."""

    rate: jax.Array

    def cgf(self, eta):
        return jnp.log((self.rate / (self.rate - eta)) ** 2)

    def tilt(self, eta):
        return Erlang(self.rate - eta)


def test_a_kernel_of_the_users_own_is_tuned():
    best = jh.tune(jh.Hawkes(1.0, 0.3, Erlang(5.0)))
    exact = OneType(0.3, lambda eta: (5 / (5 - eta)) ** 2, 5.0)
    assert best.converged and float(best.cost) == pytest.approx(exact.least_cost())


@pytest.mark.parametrize(
    "build", [lambda: jh.PowerLaw(2.5, 1.0), lambda: mixture([1, 0, 0, 1e-9], (9.0, 1.0))], ids=["alone", "mixed"]
)
def test_a_kernel_without_an_exponential_moment_points_to_ancestral(build):
    with pytest.raises(jh.HawkesError, match=r"no exponential moment on the pair \[0, 0\].*Ancestral\(\)"):
        jh.tune(jh.Hawkes(1.0, 0.5, build()))


def test_a_missing_method_is_named():
    class SampleOnly(jh.Kernel):
        rate: jax.Array

    class WithoutTilt(SampleOnly):
        cgf = Erlang.cgf

    with pytest.raises(jh.HawkesError, match=r"cgf\(eta\), which SampleOnly does not define.*Ancestral"):
        jh.complexity(jh.Hawkes(1.0, 0.5, SampleOnly(1.0)), 0.1)
    with pytest.raises(jh.HawkesError, match=r"tilt\(eta\), which WithoutTilt does not define.*Ancestral"):
        jh.tune(jh.Hawkes(1.0, 0.5, jh.Mixture([1, 1], [jh.Exponential(1.0), WithoutTilt(1.0)])))
