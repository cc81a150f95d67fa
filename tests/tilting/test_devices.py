"""Tilting under `shard_map`, where the state of each loop has to vary as its inputs do."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.tilting.reference import OneType


@pytest.mark.thorough
def test_every_function_runs_on_a_shard_of_models(x64):
    @jax.jit
    @jax.shard_map(
        mesh=jax.sharding.Mesh(jax.devices()[:1], "models"), in_specs=jax.P("models"), out_specs=jax.P("models")
    )
    @jax.vmap
    def theory(ratio):
        model = jh.Hawkes(1.0, ratio, jh.Exponential(1.0))
        results = jh.tune(model).cost, jh.complexity(model, 0.1), jh.max_tilt(model), jh.birth_cgf(model, 0.1)
        return [result.reshape(()) for result in (*results, jh.tilt(model, 0.1).branching)]

    ratios = np.array([0.2, 0.5])
    for ratio, found in zip(ratios, np.transpose(theory(ratios)), strict=True):
        one = OneType.exponential(ratio, 1.0)
        expected = one.least_cost(), one.cost(0.1), one.max_tilt, one.cgf(0.1), ratio / 0.9 * np.exp(one.cgf(0.1))
        np.testing.assert_allclose(found, expected, rtol=1e-6)
