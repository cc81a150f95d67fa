"""`count_covariance` against a closed form, the spectrum of the process, and sampled paths."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxhawkes as jh
from tests.likelihood import cases
from tests.likelihood.cases import quick

covariance = quick(jh.count_covariance)


def from_spectrum(parts, horizon):
    """∫ S(ω) · (1 - cos ωT) / (π ω²) dω, with Bartlett's spectrum S = (I - Hᵀ)⁻¹ diag(r) (I - H*)⁻¹."""
    rates = np.linalg.solve(np.eye(3) - cases.BRANCHING.T, cases.BASELINE)
    # Panels of one period each; beyond the last, the cosine averages to 0 and ω = end / u maps the rest to (0, 1).
    edges = np.concatenate([[0], np.geomspace(1e-4, 1, 40), np.arange(2, 4000)]) * 2 * np.pi / horizon
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes, weights = (nodes + 1) / 2, weights / 2
    near = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    near_weights = np.outer(np.diff(edges), weights).ravel() * 2 * np.sin(near * horizon / 2) ** 2 / near**2
    omega, weights = np.append(near, edges[-1] / nodes), np.append(near_weights, weights / edges[-1])

    transform = np.zeros((len(omega), 3, 3), complex)
    for i, j in np.ndindex(3, 3):
        transform[:, i, j] = cases.BRANCHING[i, j] * sum(w / (1 + 1j * omega * mean) for w, mean in parts(i, j))
    response = np.linalg.inv(np.eye(3) - transform)
    return 2 / np.pi * np.einsum("w,wki,k,wkj->ij", weights, response, rates, response.conj()).real


@pytest.mark.parametrize("horizon", [0.3, 50.0])
@pytest.mark.parametrize("decay", [cases.DECAY, cases.DECAY[:1], cases.DECAY[:, :1]], ids=["pair", "to", "from"])
def test_agrees_with_the_spectrum(x64, decay, horizon):
    model = jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.Exponential(decay))
    expected = from_spectrum(lambda i, j: [(1, 1 / np.broadcast_to(decay, (3, 3))[i, j])], horizon)
    assert_allclose(covariance(model, horizon), expected, rtol=1e-8)


def test_a_mixture_agrees_with_the_spectrum_in_float32():
    expected = from_spectrum(lambda i, j: [(w, law.mean()) for w, law in cases.mixture_parts(i, j)], 5.0)
    assert_allclose(covariance(cases.model_of("mixture"), 5.0), expected, rtol=2e-5)


@pytest.mark.parametrize("horizon", [0.0, 1e-6, 1.0, 1e9])
@pytest.mark.parametrize(("rho", "decay"), [(0.0, 1.0), (0.5, 1e-6), (0.5, 1e6), (0.999, 2.0)])
def test_one_type_agrees_with_the_closed_form(x64, rho, decay, horizon):
    relaxation = decay * (1 - rho)
    # The integral stands for T - (1 - exp(-κT)) / κ, which cancels in a short window.
    short = min(horizon, 40 / relaxation)
    lagged = horizon - short + integrate.quad(lambda t: -np.expm1(-relaxation * t), 0, short, epsrel=1e-12)[0]
    expected = (horizon + ((1 - rho) ** -2 - 1) * lagged) / (1 - rho)
    assert_allclose(covariance(jh.Hawkes(1.0, rho, jh.Exponential(decay)), horizon), [[expected]], rtol=1e-9)


@pytest.mark.thorough
def test_agrees_with_sampled_paths(x64):
    """Each of the 15 entries is within 4 standard errors, which chance breaks once in a thousand."""
    model = jh.load_model("paper_5d")
    counts = jh.simulate(jax.random.key(0), model, 1.0, 40_000).counts()
    centred = counts - counts.mean(0)
    products = centred[:, :, None] * centred[:, None, :]

    def distance(model):
        errors = products.mean(0) - np.asarray(covariance(model, 1.0))
        return abs(errors / products.std(0)).max() * len(counts) ** 0.5

    transposed_decays = jh.Hawkes(model.baseline, model.branching, jh.Exponential(model.kernel.decay.T))
    assert distance(model) < 4 < distance(transposed_decays)


@pytest.mark.thorough
def test_gradient_agrees_with_differences(x64):
    model = cases.model_of("exponential")
    gradient = quick(jax.grad(lambda model: jh.count_covariance(model, 5.0)[0, 2]))(model)
    cases.assert_is_gradient(gradient, lambda model: np.asarray(covariance(model, 5.0))[0, 2], model)


def test_an_unstable_model_raises_or_if_traced_gives_nan(x64):
    model = jh.Hawkes(1.0, 1.25, jh.Exponential(1.0))
    with pytest.raises(jh.HawkesError, match=r"spectral radius 1\.25"):
        jh.count_covariance(model, 1.0)
    assert np.isnan(covariance(model, 1.0)).all()


@pytest.mark.parametrize("horizon", [-1.0, np.inf, np.nan])
def test_a_bad_horizon_raises_or_if_traced_gives_nan(x64, horizon):
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0))
    with pytest.raises(jh.HawkesError, match=f"horizon is {horizon}"):
        jh.count_covariance(model, horizon)
    assert np.isnan(covariance(model, horizon)).all()


def test_other_kernels_are_pointed_to_sampling():
    with pytest.raises(jh.HawkesError, match=r"kernel is a Mixture.*simulate"):
        jh.count_covariance(cases.model_of("other"), 1.0)


def test_marks_agree_with_the_variance_of_a_cluster(x64):
    """In a long window, Var N / T is the baseline times the mean square of a cluster's size."""
    rho, square = 0.5, 1 + 2 / 9
    model = jh.Hawkes(1.0, rho, jh.Exponential(1.0), marks=jh.GammaMarks(2.0, 1.0, 1.0))
    children = rho + rho**2 * (square - 1)
    assert_allclose(covariance(model, 1e12) / 1e12, [[children / (1 - rho) ** 3 + (1 - rho) ** -2]], rtol=1e-9)


def test_marks_agree_with_a_type_for_each_mark(x64):
    """Two values of the mark are two types without marks, which checks a short window too."""
    impacts, shares = np.array([0.25, 3.25]), np.array([0.75, 0.25])
    marked = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), marks=jh.EmpiricalMarks([0.0, 1.0], impacts, shares))
    split = jh.Hawkes(shares, 0.5 * np.outer(impacts, shares), jh.Exponential(2.0))
    assert_allclose(covariance(marked, 0.7), [[np.sum(covariance(split, 0.7))]], rtol=1e-9)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda: {"marks": jh.GutenbergRichter(2.0, 1.0)}, "GutenbergRichter marks has an infinite.*finite upper"),
        (
            lambda: {"profile": jh.Periodic([0.0, 1.0, 2.0], [1.0, 2.0])},
            "with count_covariance.*simulate",
        ),
    ],
)
def test_what_has_no_one_covariance_is_refused(part, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.count_covariance(jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), **part()), 1.0)
