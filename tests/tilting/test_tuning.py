"""The search for the cheapest η."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxhawkes as jh
from tests.tilting.reference import OneType, iterated_cost, padded, paper_2d, reducible


def test_the_optima_of_the_papers_models(x64):
    two, five = jax.device_get([jh.tune(paper_2d()), jh.tune(jh.load_model("paper_5d"))])
    assert two.converged and five.converged
    np.testing.assert_allclose(two.eta[:2], 0.0661723, atol=1e-7)
    np.testing.assert_allclose(five.eta, [0.123638, 0.130545, 0.140159, 0.123470, 0.137527], atol=1e-6)
    np.testing.assert_allclose([two.cost, five.cost], [257.152853, 56.823209], atol=1e-6)


@pytest.mark.parametrize("decay", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("ratio", [0.01, 0.1, 0.5, 0.9, 0.99])
def test_it_reaches_the_least_cost_at_any_branching_ratio_and_unit_of_time(precision, ratio, decay):
    model = padded(1.0, ratio, decay)
    exact = OneType.exponential(float(np.asarray(model.branching)[0, 0]), decay)
    best = jax.device_get(jh.tune(model))
    eta = float(best.eta[0])
    assert best.converged and best.eta.dtype == precision
    assert 0 < eta < exact.max_tilt
    assert exact.cost(eta) / exact.least_cost() == pytest.approx(1, abs=1e-5)
    # In float32 the cost is known less well than the place of its minimum: rounding grows like 1 / (1 - ρ).
    assert best.cost / exact.cost(eta) == pytest.approx(1, abs=1e-8 if precision == "float64" else 1e-4)


def test_each_type_of_a_reducible_model_gets_its_own_optimum(x64):
    model = reducible()
    best, limits = jax.device_get((jh.tune(model), jh.max_tilt(model)))
    optima = [
        optimize.minimize_scalar(lambda eta, i=i: iterated_cost(model, eta, i), bounds=(0, 0.9 * limits[i]))
        for i in (0, 1, 4)
    ]
    assert best.converged and ((best.eta > 0) & (best.eta < limits)).all()
    np.testing.assert_allclose(best.eta[[0, 1, 4]], [optimum.x for optimum in optima], rtol=1e-3)
    assert best.cost == pytest.approx(sum(optimum.fun for optimum in optima), rel=1e-7)


@pytest.mark.parametrize(("baseline", "ratio"), [(1.0, 0.0), (0.0, 0.5)], ids=["no offspring", "no immigrants"])
def test_a_model_that_proposes_nothing_costs_nothing(x64, baseline, ratio):
    best = jax.device_get(jh.tune(padded(baseline, ratio, 1.0)))
    assert best.converged and best.cost == 0 and ((best.eta > 0) & (best.eta < np.inf)).all()


def test_random_sparse_models_of_extreme_scales_are_tuned_to_a_minimum(x64):
    rng = np.random.default_rng(0)
    for _ in range(40):
        branching = rng.random((5, 5)) * (rng.random((5, 5)) < rng.uniform(0.1, 0.6))
        branching *= rng.uniform(0.01, 0.99) / max(np.abs(np.linalg.eigvals(branching)).max(), 0.3)
        decay = 10 ** (rng.uniform(-6, 6) + rng.uniform(-3, 3, (5, 5)))
        model = jh.Hawkes(rng.random(5) * (rng.random(5) < 0.7), branching, jh.Exponential(decay))
        best = jax.device_get(jh.tune(model))
        assert best.converged and (best.eta < np.asarray(jh.max_tilt(model))).all()
        assert float(jh.complexity(model, best.eta)) == pytest.approx(best.cost, rel=1e-9, abs=0)
        for factors in 1 + 0.01 * np.concatenate([np.eye(5), -np.eye(5)]):
            assert float(jh.complexity(model, best.eta * factors)) >= best.cost * (1 - 1e-9)


@pytest.mark.thorough
def test_an_optimiser_with_a_line_search_reaches_the_same_cost(x64):
    best = jh.tune(jh.Hawkes(1.0, 0.2, jh.Exponential(1e6)), optax.lbfgs())
    assert best.converged
    assert float(best.cost) / OneType.exponential(0.2, 1e6).least_cost() == pytest.approx(1, abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.lbfgs(), 1),
        optax.contrib.sam(optax.sgd(1.0), optax.sgd(0.01)),
        optax.contrib.sam(optax.sgd(1.0), optax.sgd(0.01), opaque_mode=True),
        optax.contrib.sophia(0.01),
    ],
    ids=["MultiSteps", "sam", "opaque sam", "sophia"],
)
def test_optimisers_with_keywords_of_their_own(x64, optimizer):
    best = jh.tune(jh.Hawkes(1.0, 0.2, jh.Exponential(1.0)), optimizer)
    assert best.converged
    assert float(best.cost) / OneType.exponential(0.2, 1).least_cost() == pytest.approx(1, abs=1e-6)


@pytest.mark.thorough
def test_a_diverging_optimiser_stays_in_the_domain_and_says_that_it_failed(x64):
    best, exact = jh.tune(jh.Hawkes(1.0, 0.2, jh.Exponential(1.0)), optax.sgd(1e12)), OneType.exponential(0.2, 1)
    eta = float(best.eta[0])
    assert not best.converged and 0 < eta < exact.max_tilt
    assert float(best.cost) == pytest.approx(exact.cost(eta))


@pytest.mark.thorough
def test_it_maps_over_models_under_grad_and_marks_the_bad_ones(x64):
    def tuned(ratio):
        best = jh.tune(jh.Hawkes(1.0, ratio, jh.Exponential(1.0)))
        return best.cost, best

    ratios = jnp.asarray([0.3, 0.9, 1.0, 1.5, -0.1, np.nan])
    slopes, best = jax.device_get(jax.jit(jax.vmap(jax.grad(tuned, has_aux=True)))(ratios))
    np.testing.assert_allclose(best.cost[:2], [OneType.exponential(ratio, 1).least_cost() for ratio in (0.3, 0.9)])
    np.testing.assert_array_equal(best.cost[2:], [np.inf, np.inf, np.nan, np.nan])
    assert best.converged.tolist() == [True, True, False, False, False, False]
    costs = [[OneType.exponential(ratio + step, 1).least_cost() for step in (-1e-6, 1e-6)] for ratio in (0.3, 0.9)]
    np.testing.assert_allclose(slopes[:2], np.diff(costs)[:, 0] / 2e-6, 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "build",
    [
        lambda x: jh.Hawkes(
            [x[0], 1.0, 0.5], jnp.array([[x[1], 0.2, 0.1], [0, 0.4, 0], [0, 0, 0]]), jh.Exponential(x[2])
        ),
        lambda x: jh.Hawkes(x[0], x[1], jh.PowerLaw(6.0, 0.1, 10 * x[2])),
    ],
    ids=["an inner minimum and a childless type", "a minimum at the kernel's limit"],
)
def test_its_derivatives_match_central_differences(build, x64):
    def tuned(x):
        best = jh.tune(build(x))
        return jnp.append(best.eta, best.cost)

    x = np.array([1.5, 0.3, 2.0])
    differences = [(tuned(x + step) - tuned(x - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(tuned))(x).T, differences, 1e-3, 1e-4)


def test_new_values_compile_nothing(x64, caplog, monkeypatch):
    def use(model, eta):
        jh.tune(model), jh.max_tilt(model), jh.birth_cgf(model, eta), jh.tilt(model, eta)
        jh.complexity(model, np.full(5, eta))

    use(jh.load_model("paper_5d"), 0.1)
    monkeypatch.setenv("JAXHAWKES_CACHE", "0")
    with jax.log_compiles():
        use(reducible()._replace(names=tuple("abcde"), unit="day"), np.float32(0.05))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x)(0.0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("n_types", [2, 20])
def test_it_exports_for_accelerators_without_a_host_callback(n_types):
    model = jh.Hawkes(1.0, np.full((n_types, n_types), 0.01), jh.Exponential(1.0))
    # Only flat arrays can be named in an exported signature.
    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda *leaves: tuple(jh.tune(structure.unflatten(leaves))))
    module = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|stablehlo\.(?:send|recv)", module)


def test_the_default_search_is_by_optax(monkeypatch):
    monkeypatch.setattr(optax, "rprop", lambda *_, **__: pytest.fail("It was asked for rprop."))
    with pytest.raises(pytest.fail.Exception, match="asked for rprop"):
        jax.eval_shape(jh.tune, jh.Hawkes(1.0, np.zeros((7, 7)), jh.Exponential(1.0)))
