"""Estimates from two paths each, through one program that takes the model as an argument."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import keys
from tests.law import no_event_gradient
from tests.sampling.gradients.estimates import HORIZON, assert_unbiased, flat, two_types

pytestmark = pytest.mark.thorough

CAPACITY = 32
USUAL = two_types([[0.1, 0.4], [0.3, 0.1]])
GROUPS = {
    "usual": (USUAL, 16_000),
    "crowded": (two_types(baseline=[4.0, 4.0]), 200),
    "unstable": (two_types(np.full((2, 2), 0.6)), 1),
    "invalid": (USUAL._replace(baseline=np.float32([0.3, np.nan])), 1),
}


def chance_of_no_event(model, factor, key):
    def f(path):
        return {"empty": factor * (path.size == 0).astype(float), "size": path.size.astype(float)}

    estimate = jh.expectation(f, key, model, HORIZON, 2, capacity=CAPACITY)
    return estimate.value["empty"], estimate


@pytest.fixture(scope="module")
def batches():
    """For each group: the gradients `[batch, parameter]` in the model, those in the factor, and the estimates."""
    models, sizes = zip(*GROUPS.values(), strict=True)
    arguments = jax.tree.map(lambda *x: np.repeat(np.stack(x), sizes, 0), *models), 1.0, keys(sum(sizes))
    program = jax.jit(jax.vmap(jax.grad(chance_of_no_event, (0, 1), has_aux=True), (0, None, 0)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        (in_model, in_factor), estimates = jax.device_get(program(*arguments))
    gradients = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(in_model)]).astype(np.float64)
    groups = np.repeat(list(GROUPS), sizes)
    return lambda name: jax.tree.map(lambda x: x[groups == name], (gradients, in_factor, estimates))


def test_the_mean_over_many_batches_is_unbiased(batches):
    gradients, in_factor, estimates = batches("usual")
    assert_unbiased(gradients, no_event_gradient(USUAL, HORIZON), USUAL)
    np.testing.assert_array_equal(in_factor, estimates.value["empty"])


def test_one_event_beside_an_empty_path_scores_one_cluster(batches):
    gradients, _, estimates = batches("usual")
    chosen = estimates.value["size"] == 0.5
    assert chosen.sum() > 1000
    np.testing.assert_allclose(gradients[chosen, :2] @ flat(USUAL.baseline), -0.5, 1e-5)
    np.testing.assert_allclose(estimates.stderr["size"][chosen], 0.5)


def test_a_path_that_does_not_fit_spoils_its_batch_and_no_other(batches):
    gradients, in_factor, estimates = batches("crowded")
    failed = ~estimates.ok
    assert 0 < failed.sum() < len(failed)
    np.testing.assert_array_equal(estimates.status.needed > CAPACITY, failed)
    for values in (*gradients.T, in_factor, *jax.tree.leaves((estimates.value, estimates.stderr))):
        np.testing.assert_array_equal(np.isnan(values), failed)
    assert f"raise capacity to at least {estimates.status.needed.max()}" in estimates.status.message


@pytest.mark.parametrize("cause", ["unstable", "invalid"])
def test_a_traced_model_that_cannot_be_drawn(batches, cause):
    gradients, in_factor, estimates = batches(cause)
    assert np.isnan(flat((gradients, in_factor, estimates.value))).all() and not estimates.ok.any()
    assert cause in estimates.status.message
