"""ψ_B, θ0, the tilted model and X(η)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.moments.progeny import mean_progeny
from jaxhawkes.tilting.proposals import tilted_proposals
from tests.tilting.reference import OneType, iterated_cgf, iterated_cost, padded, paper_2d, reducible

pytestmark = pytest.mark.usefixtures("x64")


def cost(model, eta):
    return float(jh.complexity(model, np.broadcast_to(eta, 5)))


def test_the_costs_of_table_1():
    costs = [cost(paper_2d(), eta) for eta in (0.03, 0.05, 0.06, 0.07, 0.08, 0.09)]
    assert np.round(costs, 4).tolist() == [395.3016, 279.6228, 260.4849, 258.5722, 280.3890, 372.1390]


def test_the_cost_of_table_2():
    assert round(cost(jh.load_model("paper_5d"), [0.1234, 0.1306, 0.1405, 0.1234, 0.1378]), 6) == 56.823434


def test_the_domains_of_the_papers_models():
    np.testing.assert_allclose(jh.max_tilt(paper_2d())[:2], 0.0977988067, rtol=1e-9)
    np.testing.assert_allclose(jh.max_tilt(jh.load_model("paper_5d")), 0.1879762176, rtol=1e-9)


@pytest.mark.parametrize("decay", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("ratio", [0.01, 0.5, 0.99])
def test_one_type_follows_its_closed_form_to_the_end_of_the_domain(ratio, decay):
    model, exact = padded(1.0, ratio, decay), OneType.exponential(ratio, decay)
    assert jh.max_tilt(model)[0] == pytest.approx(exact.max_tilt, rel=1e-9, abs=0)
    for eta in exact.max_tilt * np.array([0.01, 0.5, 1 - 1e-4]):
        assert jh.birth_cgf(model, eta)[0] == pytest.approx(exact.cgf(eta), rel=1e-7, abs=0)
        assert cost(model, eta) == pytest.approx(exact.cost(eta), rel=1e-6, abs=0)
    beyond = exact.max_tilt * (1 + 1e-7)
    assert jh.birth_cgf(model, beyond)[0] == cost(model, beyond) == np.inf


@pytest.mark.parametrize("eta", [-2.0, 0.0, 0.1])
def test_birth_cgf_is_the_limit_over_generations(eta):
    for model in (jh.load_model("paper_5d"), reducible()):
        np.testing.assert_allclose(jh.birth_cgf(model, eta), iterated_cgf(model, eta), rtol=1e-10, atol=1e-14)


def test_only_the_pairs_that_a_type_reaches_limit_it():
    model = reducible()
    limits = np.asarray(jh.max_tilt(model))
    assert limits[0] == limits[1] == limits[2] < 1
    assert limits[3] == np.inf
    assert limits[4] == pytest.approx(OneType.exponential(0.2, 40).max_tilt, rel=1e-9)
    assert np.isfinite(jh.birth_cgf(model, limits[0] * (1 - 1e-9))).all()
    assert np.isfinite(jh.birth_cgf(model, limits[0] * (1 + 1e-9))).tolist() == [False] * 3 + [True] * 2
    np.testing.assert_allclose(jh.birth_cgf(model, 10.0)[3:], [0, OneType.exponential(0.2, 40).cgf(10.0)])


def test_without_a_cycle_only_the_kernel_limits_eta():
    model = padded([1.0, 1.0, 1.0], [[0, 2.0, 0], [0, 0, 3.0], [0, 0, 0]], [[1, 7.0, 1], [1, 1, 4.0], [1, 1, 1]])
    assert jh.max_tilt(model)[:3].tolist() == [4.0, 4.0, np.inf]


@pytest.mark.parametrize("idle", [0.1, 1e9, 0.0, -1.0, np.inf])
def test_a_type_without_offspring_or_immigrants_adds_nothing_whatever_its_eta(idle):
    model, eta = reducible(), [0.08, 0.12, idle, idle, 10.0]
    assert cost(model, eta) == pytest.approx(sum(iterated_cost(model, eta[i], i) for i in (0, 1, 4)), rel=1e-10)


@pytest.mark.parametrize("eta", [0.0, -0.01, 0.1, 2.0, 5.0, 1e300, np.inf])
def test_the_cost_is_infinite_outside_the_domain(eta):
    assert cost(paper_2d(), [0.05, eta, 1, 1, 1]) == np.inf


def test_the_tilted_model_is_that_of_proposition_1():
    model, eta = jh.load_model("paper_5d"), 0.15
    tilted, decay = jh.tilt(model, eta), np.asarray(model.kernel.decay)
    branching = np.asarray(model.branching) * decay / (decay - eta) * np.exp(iterated_cgf(model, eta))
    np.testing.assert_allclose(tilted.branching, branching, rtol=1e-10)
    np.testing.assert_allclose(tilted.kernel.decay, decay - eta)
    np.testing.assert_array_equal(tilted.baseline, model.baseline)
    shifted = iterated_cgf(model, eta + 0.02) - iterated_cgf(model, eta)
    np.testing.assert_allclose(jh.birth_cgf(tilted, 0.02), shifted, rtol=1e-9)


def test_a_tilted_row_sum_may_pass_1_though_no_row_sum_of_the_model_does():
    model = jh.load_model("paper_5d")
    tilted = jh.tilt(model, 0.123638)
    assert np.sum(np.asarray(model.branching), 1).max() < 1 < np.sum(np.asarray(tilted.branching), 1).max()
    assert jh.spectral_radius(tilted) < 1


def test_each_root_proposes_at_its_own_eta():
    model, eta = reducible(), np.array([0.08, 0.12, 1.0, 1.0, 10.0])
    proposals = jax.device_get(tilted_proposals(model, jnp.asarray(eta)))
    assert proposals.ok and proposals.cost == pytest.approx(cost(model, eta))
    for root, pair in [(0, (0, 1)), (0, (2, 3)), (1, (2, 3)), (4, (4, 4))]:
        psi, decay = np.asarray(jh.birth_cgf(model, eta[root])), np.asarray(model.kernel.decay)[pair]
        branching = np.asarray(model.branching)[pair] * decay / (decay - eta[root]) * np.exp(psi[pair[1]])
        assert proposals.mean[root] == pytest.approx(float(model.baseline[root]) * np.exp(psi[root]) / eta[root])
        assert proposals.branching[root][pair] == pytest.approx(branching)
        assert proposals.kernel.decay[root][pair] == pytest.approx(decay - eta[root])
    assert not proposals.mean[2:4].any() and not proposals.branching[2:4].any()

    refused = jax.device_get(tilted_proposals(model, jnp.asarray(10 * eta)))
    assert not refused.ok and refused.cost == np.inf and not refused.mean.any() and not refused.branching.any()


@pytest.mark.parametrize("n_types", [3, 20])
def test_the_progeny_is_the_inverse_if_the_spectral_radius_is_below_1(n_types):
    matrix = np.random.default_rng(0).random((n_types, n_types)) ** 4
    matrix /= np.abs(np.linalg.eigvals(matrix)).max()
    progeny, stable = jax.jit(jax.vmap(mean_progeny))(np.multiply.outer([0.999, 1.001, 30.0], matrix))
    np.testing.assert_allclose(progeny[0], np.linalg.inv(np.eye(n_types) - 0.999 * matrix), rtol=1e-9)
    assert stable.tolist() == [True, False, False]


def _all_three(model, eta):
    tilted = jh.tilt(model, eta[0])
    weights = np.arange(1.0, 6.0)
    return jnp.stack(
        [
            jh.complexity(model, eta),
            weights @ jh.birth_cgf(model, eta[0]),
            weights @ (tilted.branching * tilted.kernel.decay) @ weights**2,
        ]
    )


_gradients = jax.jit(jax.jacrev(_all_three, (0, 1)))


@pytest.mark.thorough
@pytest.mark.parametrize("build", [lambda: jh.load_model("paper_5d"), reducible], ids=["paper_5d", "reducible"])
def test_gradients_in_eta_and_in_the_model_agree_with_finite_differences(build):
    """Along one random direction for each parameter. Steps are relative, so zeros stay zeros."""
    arguments = build(), jnp.asarray([0.08, 0.12, 0.1, 0.05, 0.15])
    leaves, structure = jax.tree.flatten(jax.device_get(arguments))
    rng, step = np.random.default_rng(0), 1e-6
    for k, gradient in enumerate(jax.tree.leaves(jax.device_get(_gradients(*arguments)))):
        direction = leaves[k] * rng.normal(size=leaves[k].shape)
        above, below = (
            _all_three(*structure.unflatten([*leaves[:k], leaves[k] + h * direction, *leaves[k + 1 :]]))
            for h in (step, -step)
        )
        differences = (np.asarray(above) - np.asarray(below)) / (2 * step)
        np.testing.assert_allclose(np.tensordot(gradient, direction, direction.ndim), differences, rtol=1e-6)


@pytest.mark.thorough
def test_the_second_derivative_of_the_cgf_is_the_variance_of_the_total_birth_time():
    """B is a sum of N - 1 delays, where the size N has Borel's law."""
    ratio, decay = 0.6, 2.0
    model = jh.Hawkes(1.0, ratio, jh.Exponential(decay))
    curvature = jax.jit(jax.hessian(lambda eta: jh.birth_cgf(model, eta)[0]))(0.0)
    assert curvature == pytest.approx((ratio / (1 - ratio) + ratio / (1 - ratio) ** 3) / decay**2)
