"""The four functions on given events, against their definitions and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxhawkes as jh
from tests.likelihood import cases
from tests.likelihood.cases import assert_is_gradient, quick

HORIZON = 60.0
TIMES, TYPES = cases.awkward_events()
AT = np.concatenate([TIMES[np.inf > TIMES][:150], [-9.0, 0.0, 200.0, 7.015625, 7.015625]])


def everything(model, times=TIMES, types=TYPES, at=AT, horizon=HORIZON):
    return (
        jh.intensity(model, times, types, at),
        jh.compensator(model, times, types, at),
        jh.log_likelihood(model, times, types, horizon),
        jh.residuals(model, times, types),
    )


def evaluate(model, times=TIMES, types=TYPES, at=AT, horizon=HORIZON):
    """`everything` with every argument traced, so that equal shapes share one compilation."""
    return [np.asarray(result) for result in quick(everything)(model, times, types, at, horizon)]


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        ("exponential", 64),
        *(pytest.param(*case, marks=pytest.mark.thorough) for case in [("mixture", 32), ("other", 64)]),
    ],
)
def test_agrees_with_the_definitions(name, bits):
    with jax.enable_x64(bits == 64):
        results = evaluate(cases.model_of(name))
    expected = (
        cases.intensity(name, TIMES, TYPES, AT),
        cases.compensator(name, TIMES, TYPES, AT),
        cases.log_likelihood(name, TIMES, TYPES, HORIZON),
        cases.residuals(name, TIMES, TYPES),
    )
    for result, reference in zip(results, expected, strict=True):
        assert result.dtype == f"float{bits}"
        assert_allclose(result, reference, rtol=1e-9 if bits == 64 else 5e-6, atol=1e-11)


def test_without_events_the_process_is_poisson(x64):
    model = cases.model_of("exponential")
    rates, integrals, value, residuals = evaluate(model, np.full_like(TIMES, np.inf), np.full_like(TYPES, -1))
    assert_allclose(rates, np.tile(cases.BASELINE, (len(AT), 1)))
    assert_allclose(integrals, np.outer(AT, cases.BASELINE))
    assert_allclose(value, -HORIZON * cases.BASELINE.sum())
    assert np.isnan(residuals).all()


def test_padding_in_at_gets_nan_and_changes_no_other_row(x64):
    model, padding = cases.model_of("exponential"), np.arange(len(AT)) % 7 == 0
    padded, plain = evaluate(model, at=np.where(padding, np.inf, AT)), evaluate(model)
    for result, reference in zip(padded[:2], plain[:2], strict=True):
        assert_allclose(result, np.where(padding[:, None], np.nan, reference), atol=1e-11)


def test_an_impossible_event_has_no_likelihood(x64):
    model = jh.Hawkes([0.0, 1.0, 1.0], cases.BRANCHING * [0, 1, 1], jh.Exponential(cases.DECAY))
    assert evaluate(model)[2] == -np.inf


def test_parameters_of_an_unused_pair_have_no_effect(x64):
    kernel = jh.Exponential(np.where(cases.BRANCHING > 0, cases.DECAY, np.nan))
    results = evaluate(jh.Hawkes(cases.BASELINE, cases.BRANCHING, kernel))
    for result, reference in zip(results, evaluate(cases.model_of("exponential")), strict=True):
        assert_allclose(result, reference)


@pytest.mark.parametrize("fault", ["failed path", "missing time", "type", "baseline", "decay"])
def test_bad_traced_input_gives_nan(x64, fault):
    model, first = cases.model_of("exponential"), np.arange(len(TIMES)) == 0
    changes = {
        "failed path": {"times": np.full_like(TIMES, np.nan), "types": np.full_like(TYPES, -1)},
        "missing time": {"times": np.where(first, np.nan, TIMES)},
        "type": {"types": np.where(first, 3, TYPES)},
        "baseline": {"model": model._replace(baseline=jnp.asarray(-cases.BASELINE))},
        "decay": {"model": model._replace(kernel=jh.Exponential(-cases.DECAY))},
    }
    assert all(np.isnan(result).all() for result in evaluate(**{"model": model} | changes[fault]))


def test_a_bad_traced_horizon_gives_nan(x64):
    assert np.isnan(evaluate(cases.model_of("exponential"), horizon=-1.0)[2])


def totals(model, times, types, at, horizon):
    return jnp.stack([jnp.nansum(result) for result in everything(model, times, types, at, horizon)])


def gradient_of_totals(model, weights, *arguments):
    return jax.grad(lambda model: totals(model, *arguments) @ weights)(model)


@pytest.mark.thorough
@pytest.mark.parametrize("which", range(4), ids=["intensity", "compensator", "log_likelihood", "residuals"])
def test_gradients_agree_with_differences(x64, which):
    model = cases.model_of("exponential")
    gradient = quick(gradient_of_totals)(model, np.eye(4)[which], TIMES, TYPES, AT, HORIZON)
    assert_is_gradient(gradient, lambda model: np.nansum(evaluate(model)[which]), model)


@pytest.mark.thorough
def test_a_fit_can_leave_zero_branching(x64):
    model = cases.model_of("exponential")
    gradient = quick(gradient_of_totals)(model, np.eye(4)[2], TIMES, TYPES, AT, HORIZON)
    raised = jh.Hawkes(cases.BASELINE, cases.BRANCHING + np.diag([0, 1e-7, 0]), model.kernel)
    difference = (evaluate(raised)[2] - evaluate(model)[2]) / 1e-7
    assert_allclose(np.asarray(gradient.branching)[1, 1], difference, rtol=1e-4)


@pytest.mark.thorough
def test_gradient_of_a_power_law_survives_ties_and_padding(x64):
    model = jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.PowerLaw(1.5, cases.DECAY))
    run = quick(jax.value_and_grad(jh.log_likelihood))
    gradient = run(model, TIMES, TYPES, HORIZON)[1]
    assert_is_gradient(gradient, lambda model: float(run(model, TIMES, TYPES, HORIZON)[0]), model)


def test_vmap_over_models_and_paths(x64):
    model, ascending = cases.model_of("exponential"), np.sort(TIMES)
    other = jax.tree.map(lambda x: 0.7 * np.asarray(x), model)
    types = np.maximum(TYPES, 0)
    batch = jax.tree.map(lambda *x: np.stack(x), (model, TIMES), (other, ascending))
    values = quick(jax.vmap(jh.log_likelihood, (0, 0, None, None)))(*batch, types, HORIZON)
    assert_allclose(values, [evaluate(model)[2], evaluate(other, ascending, types)[2]])


@pytest.mark.thorough
def test_a_batch_has_derivatives_of_second_order():
    def total(decay):
        model = jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.Exponential(decay))
        return jax.vmap(lambda times: jh.log_likelihood(model, times, TYPES, HORIZON))(np.stack([TIMES] * 2)).sum()

    assert jax.eval_shape(jax.hessian(total), cases.DECAY).shape == (3, 3, 3, 3)


def traced_under_shard_map(function, *arguments):
    rows = PartitionSpec("rows")
    sharded = jax.shard_map(function, mesh=Mesh(jax.devices()[:1], ("rows",)), in_specs=rows, out_specs=rows)
    return jax.eval_shape(sharded, *arguments)


@pytest.mark.thorough
def test_paths_can_be_sharded():
    model = cases.model_of("exponential")
    each = jax.vmap(lambda times, types: totals(model, times, types, times, HORIZON))
    assert traced_under_shard_map(each, np.stack([TIMES, TIMES]), np.stack([TYPES, TYPES])).shape == (2, 4)


def test_models_can_be_sharded():
    def slope(decay):
        model = jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.Exponential(decay))
        return jax.grad(jh.log_likelihood)(model, TIMES, TYPES, HORIZON).kernel.decay + jh.count_covariance(
            model, 1
        )

    assert traced_under_shard_map(slope, cases.DECAY).shape == (3, 3)


class Uniform(jh.Kernel):
    width: jax.Array

    def density(self, t):
        return (t < self.width) / self.width

    def cdf(self, t):
        return jnp.minimum(t / self.width, 1)


def test_a_kernel_of_the_users_own():
    model = jh.Hawkes(1.0, 0.5, Uniform(2.0))
    value = quick(jh.log_likelihood)(model, np.array([-1.5, 1.0, 2.0]), np.zeros(3, int), 3.0)
    assert_allclose(value, np.log(1.25) - 3 - 0.5 * (0.25 + 1 + 0.5), rtol=1e-6)


def test_a_cascade_has_a_likelihood_given_its_root(x64):
    """The manual's remedy: a root just before 0 is history."""
    model, cascade = (
        jh.Hawkes(np.zeros(3), cases.BRANCHING, jh.Exponential(cases.DECAY)),
        np.arange(len(TIMES)) < 2,
    )
    times, types = np.where(cascade, np.arange(len(TIMES)), np.inf), np.where(cascade, 0, -1)
    assert evaluate(model, times, types)[2] == -np.inf
    times[0] = -1e-12
    assert_allclose(evaluate(model, times, types)[2], np.log(0.3) - 1 - 2 * 0.8)
