"""The quick sums for power laws, histograms and many types, against the sum over every pair."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxhawkes as jh
from jaxhawkes.likelihood.inputs import Given, Windows
from jaxhawkes.likelihood.known import known_events
from jaxhawkes.likelihood.power_terms import is_known_covered, power_terms
from jaxhawkes.likelihood.programs import window_likelihood
from jaxhawkes.likelihood.terms import parts_of
from tests.likelihood import cases
from tests.likelihood.cases import quick


def terms_of(model, span):
    return power_terms(*parts_of(model), span)


@pytest.mark.parametrize("span", [1e-3, 1.0, 1e6, 1e12])
@pytest.mark.parametrize(
    ("exponent", "taper"),
    [*((p, np.inf) for p in (1.001, 1.5, 3.0, 10.0, 100.0)), (0.01, 1e3), (0.8, 1e6), (1.0, 0.1), (2.5, 1e9)],
)
def test_a_power_law_meets_its_stated_error(x64, exponent, taper, span):
    kernel = jh.PowerLaw(exponent, 1.0, taper)
    (masses, decays), covers = jax.device_get(quick(terms_of)(jh.Hawkes(1.0, 1.0, kernel), span))
    delays = np.append(0, span * np.geomspace(1e-16, 1, 2000))
    shape = (1 + delays) ** -exponent * np.exp(-delays / taper)
    values = np.exp(-delays[:, None] * decays.ravel()) @ (masses * decays).ravel()
    assert covers and is_known_covered(kernel, span)
    relevant = shape > 1e-30
    assert_allclose(values[relevant], shape[relevant] * float(kernel.density(0.0)), rtol=1e-9)


@pytest.mark.parametrize("kernel", [(-1.0, 1.0, 5.0), ([[1.1, 90.0]], [[1e-9, 1e3]])])
def test_a_power_law_without_such_a_sum_is_known(kernel):
    assert not is_known_covered(jh.PowerLaw(*kernel), 1e6)


@pytest.mark.thorough
@pytest.mark.parametrize("exponent", [0.8, -1.0])
def test_residuals_of_a_tapered_power_law(x64, exponent):
    def area(t):
        return integrate.quad(
            lambda u: np.exp((1 - exponent) * u - 0.01 * np.expm1(u) / 3), 0, np.log1p(t / 0.01)
        )[0]

    times = np.sort(np.random.default_rng(0).uniform(0, 30, 40))
    totals = [t + 0.5 * sum(area(t - s) for s in times[times < t]) / area(300.0) for t in times]
    values = jh.residuals(jh.Hawkes(1.0, 0.5, jh.PowerLaw(exponent, 0.01, 3.0)), times, None)
    assert_allclose(values, np.diff(totals, prepend=0), rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(37, 37), (37,)], ids=["by pair", "by target"])
def test_many_types_with_their_own_decays(x64, shape):
    rng, d, n = np.random.default_rng(0), 37, 1000
    branching, decay = rng.uniform(0, 1 / d, (d, d)), np.broadcast_to(own := rng.uniform(0.1, 5, shape), (d, d))
    times, types = rng.integers(0, 800, n) / 8, rng.integers(0, d, n)
    ages, pairs = times[:, None] - times, (types, types[:, None])
    rates = 1 + ((ages > 0) * branching[pairs] * decay[pairs] * np.exp(-decay[pairs] * abs(ages))).sum(1)
    mean = 100 * d - (branching[types] * np.expm1(-decay[types] * (100 - times[:, None]))).sum()
    value = jh.log_likelihood(jh.Hawkes(np.ones(d), branching, jh.Exponential(own)), times, types, 100.0)
    assert_allclose(value, np.log(rates).sum() - mean, rtol=1e-12)


@pytest.mark.parametrize(
    ("d", "kernel", "law"),
    [
        (2, lambda: jh.Gamma(2.5, 8.0), stats.gamma(2.5, scale=1 / 8)),
        (
            300,
            lambda: jh.Histogram([0, 0.3, 2.1], [1, 3]),
            stats.rv_histogram(([1, 3], [0, 0.3, 2.1]), density=False),
        ),
    ],
)
def test_known_events_take_the_likelihood_of_a_fit(x64, d, kernel, law):
    """A gamma kernel, and a network with few links."""
    times, types = cases.awkward_events(300)
    types = np.where(times < np.inf, (types + np.arange(300) % 2 * 3) % d, -1)
    branching = 0.3 * np.eye(d) + 0.2 * np.eye(d, k=1)
    model, own = jh.Hawkes(np.full(d, 0.5), branching, kernel()), times < np.inf
    assert known_events(model, times, types, None, 60.0)

    def excited(function, at):
        ages = at[:, None] - times[own]
        return np.where(ages > 0, function(abs(ages)), 0) @ branching[types[own]]

    rows = np.flatnonzero(own & (times >= 0))
    rows, zero = rows[np.argsort(times[rows], kind="stable")], excited(law.cdf, np.zeros(1))
    cells, expected = (np.arange(len(rows)), types[rows]), np.full(300, np.nan)
    logs = np.log(0.5 + excited(law.pdf, times[rows])[cells])[times[rows] <= 60].sum()
    total = logs - 30 * d - (excited(law.cdf, np.full(1, 60.0)) - zero).sum()
    assert_allclose(jh.log_likelihood(model, times, types, 60.0), total, rtol=1e-11)
    so_far = times[rows] / 2 + (excited(law.cdf, times[rows]) - zero)[cells]
    for j in set(types[rows]):
        expected[rows[types[rows] == j]] = np.diff(so_far[types[rows] == j], prepend=0)
    assert_allclose(jax.jit(lambda: jh.residuals(model, times, types))(), expected, atol=1e-10)


@pytest.mark.thorough
def test_no_kernel_lets_one_path_excite_another(x64):
    def total(model, given):
        return window_likelihood(model, given, Windows(np.zeros(3), np.full(3, 60.0), np.zeros(3)), True)[0]

    times, types = cases.awkward_events()
    paths = np.where(times < np.inf, np.arange(len(times)) % 3, 3)
    order = np.lexsort((times, paths))
    value = quick(total)(cases.model_of("other"), Given(times[order], types[order], None, paths[order]))
    expected = sum(cases.log_likelihood("other", times[paths == k], types[paths == k], 60.0) for k in range(3))
    assert_allclose(value, expected, rtol=1e-9)
