"""Every family of kernel, marks and profile, fitted to events of known parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh
from tests.inference.fitting.cases import assert_finds, drawn, exponential, flat, quietly

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("error")]

HORIZON = 1700.0


def tapered(rng, n):
    delays = 0.01 * rng.pareto(0.2, 20 * n)
    return delays[rng.exponential(3.0, 20 * n) > delays][:n]


KERNELS = {
    "exponential_mixture": (
        lambda rng, n: rng.exponential(np.where(rng.uniform(size=n) < 0.4, 1 / 50, 1.0)),
        [0.4, 0.6, 50.0, 1.0],
    ),
    "power_law": (lambda rng, n: 0.05 * rng.pareto(0.8, n), [1.8, 0.05]),
    "tapered_power_law": (tapered, [1.2, 0.01, 3.0]),
    "gamma": (lambda rng, n: rng.gamma(3.0, 1 / 10, n), [3.0, 10.0]),
}


@pytest.mark.parametrize("family", KERNELS)
def test_a_family_of_kernel(family):
    delays, parameters = KERNELS[family]
    assert_finds(jh.fit(drawn(0.5, 0.5, delays, HORIZON), family), [0.5, 0.5, *parameters])


def test_a_power_law_in_another_unit():
    events = drawn(0.5, 0.5, KERNELS["power_law"][0], HORIZON)
    plain = jh.fit(events, "power_law")
    scaled = jh.fit(dataclasses.replace(events, times=events.times * 1e9, horizon=HORIZON * 1e9), "power_law")
    assert_allclose(flat(scaled.model) * [1e9, 1, 1, 1e-9], flat(plain.model), rtol=1e-5)


def test_a_histogram_chooses_its_edges_and_fits_its_weights():
    result = quietly(drawn(0.5, 0.5, exponential(2.0), HORIZON), "histogram")
    edges = result.model.kernel.edges
    truth = jh.Hawkes(0.5, 0.5, jh.Histogram(edges, -np.diff(np.exp(-2 * edges))))
    inside = np.isfinite(flat(result.stderr)) & (flat(result.stderr) > 0)
    assert result.converged and result.n_parameters == 9 and inside.sum() >= 7
    assert (abs(flat(result.model) - flat(truth))[inside] < 4 * flat(result.stderr)[inside]).all()
    assert_allclose(result.model.kernel.weights.sum(), 1, rtol=1e-5)


def test_a_decay_for_each_pair():
    branching = np.array([[0.3, 0.4], [0.0, 0.3]])
    events = drawn([0.3, 0.1], branching, exponential(2.0), HORIZON)
    result = jh.fit(events, jh.Hawkes([1.0, 1.0], 0.1 * (branching > 0), jh.Exponential(np.ones((2, 2)))))
    assert_finds(result, [0.3, 0.1, branching, np.full((2, 2), 2.0)])
    assert result.n_parameters == 8


def magnitudes(rng, n):
    m = rng.exponential(1 / 2.3, n)
    return 3 + m, np.exp(m) * 1.3 / 2.3


def sizes(rng, n):
    m, impacts = magnitudes(rng, n)
    return np.exp(m - 3), impacts


def volumes(rng, n):
    m = rng.gamma(2.0, 1.0, n)
    return m, (1 + m) / 3


@pytest.mark.parametrize(
    ("family", "marks", "parameters"),
    [
        ("gutenberg_richter", magnitudes, [2.3, 1.0, 3.0, np.inf]),
        ("pareto", sizes, [2.3, 1.0, 1.0, np.inf]),
        ("gamma", volumes, [2.0, 1.0, 1.0]),
    ],
)
def test_a_family_of_marks(x64, family, marks, parameters):
    events = drawn(0.5, 0.5, exponential(2.0), HORIZON, marks=marks)
    result = jh.fit(events, marks=family)
    assert_finds(result, [0.5, 0.5, 2.0, *parameters])
    assert result.n_parameters == 4
    ages = events.times[:, None] - events.times
    (baseline, branching, decay), impacts = (
        flat(result.model)[:3],
        np.asarray(result.model.marks.impact(events.marks)),
    )
    rates = baseline + branching * decay * ((ages > 0) * np.exp(-decay * abs(ages))) @ impacts
    mean = baseline * HORIZON - branching * np.expm1(-decay * (HORIZON - events.times)) @ impacts
    assert_allclose(result.log_likelihood, np.log(rates).sum() - mean, rtol=1e-10)


def test_marks_that_need_a_bound_keep_it():
    def steep(rng, n):
        m = rng.exponential(1.0, n) % 3
        return m, np.exp(1.5 * m) * 0.5 * -np.expm1(-3) / np.expm1(1.5)

    events = drawn(0.5, 0.5, exponential(2.0), HORIZON, marks=steep)
    with pytest.warns(UserWarning, match="upper is the largest mark seen"):
        result = jh.fit(events, marks="gutenberg_richter")
    assert_finds(result, [0.5, 0.5, 2.0, 1.0, 1.5, 0.0, 3.0])
    assert result.model.marks.upper == events.marks.max()


def test_a_profiles_factors_keep_their_mean():
    events = drawn(1.0, 0.5, exponential(2.0), HORIZON, factor=lambda t: np.where(t % 20 < 5, 1.0, 1 / 3))
    edges = [0.0, 5.0, 20.0]
    result = jh.fit(events, jh.Hawkes(1.0, 0.1, jh.Exponential(1.0), profile=jh.Periodic(edges, [1.0, 1.0])))
    assert_finds(result, [0.5, 0.5, 2.0, *edges, 2.0, 2 / 3])
    assert_allclose(result.model.profile.factors @ [0.25, 0.75], 1, rtol=1e-5)
    assert result.n_parameters == 4
    # With one free direction, both errors follow from the same one.
    assert_allclose(result.stderr.profile.factors[0], 3 * result.stderr.profile.factors[1], rtol=1e-2)


class Rayleigh(jh.Kernel):
    width: jax.Array

    def density(self, t):
        return t / self.width**2 * (1 - self.cdf(t))

    def cdf(self, t):
        return -jnp.expm1(-((t / self.width) ** 2) / 2)


def test_a_kernel_of_the_users_own():
    events = drawn(0.5, 0.5, lambda rng, n: rng.rayleigh(0.3, n), 400.0)
    assert_finds(jh.fit(events, jh.Hawkes(1.0, 0.2, Rayleigh(0.5))), [0.5, 0.5, 0.3])
