"""A batch of padded paths against the sums over all pairs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh
from tests.likelihood import cases

HORIZONS = np.array([60.0, 60.0, 30.0, 60.0, 0.0, 60.0, 60.0, 60.0])


def rows_of(is_sorted):
    """With history, ties and events beyond the horizon. One path is empty, and one is full."""
    times, types = (np.resize(column, (8, 83)) for column in cases.awkward_events())
    times[1], times[2], types[2] = np.inf, np.floor(np.minimum(times[2], 40)), abs(types[2])
    order = np.argsort(times, 1) if is_sorted else np.tile(np.arange(83), (8, 1))
    return np.take_along_axis(times, order, 1), np.take_along_axis(types, order, 1)


@jax.jit
def scores(model, times, types):
    return jax.vmap(jax.value_and_grad(jh.log_likelihood), (None, 0, 0, 0))(model, times, types, HORIZONS)


@pytest.mark.parametrize("name", ["exponential", pytest.param("mixture", marks=pytest.mark.thorough)])
def test_values_and_gradients_whatever_the_order(x64, name):
    model = cases.model_of(name)
    for times, types in map(rows_of, (True, False)):
        expected = [cases.log_likelihood(name, *path) for path in zip(times, types, HORIZONS, strict=True)]
        values, gradients = scores(model, times, types)
        assert_allclose(values, expected, rtol=1e-12, atol=1e-12)

    def total(model):
        return scores(model, times, types)[0].sum()

    cases.assert_is_gradient(jax.tree.map(lambda x: np.sum(x, 0), gradients), total, model)


def test_a_large_batch_compiles_and_ignores_its_padding():
    """XLA would spread so large a result over threads, which the loop's machine function cannot start."""
    times = np.tile(np.append([1.0, 1.5], np.full(62, np.inf)), (2**15, 1))
    values = jax.vmap(jax.jit(jh.log_likelihood), (None, 0, None, None))(
        jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), times, 0, 20.0
    )
    assert_allclose(values, np.log1p(np.exp(-1)) - 21, rtol=1e-6)


def test_a_bad_path_fails_alone(x64):
    times, types = rows_of(True)
    times[0], times[3, 5], times[5, 0], types[6, 7] = np.nan, np.nan, -np.inf, 3
    values, gradients = scores(cases.model_of("exponential"), times, types)
    for result in (values, gradients.baseline[:, 0]):
        assert np.flatnonzero(np.isnan(result)).tolist() == [0, 3, 5, 6]


@pytest.mark.thorough
def test_models_by_paths_and_other_derivatives_are_those_of_single_paths(x64):
    def score(x, times):
        return jh.log_likelihood(jh.Hawkes(1.0, 0.5, jh.Exponential(x[0])), times, None, x[1])

    def summed(x, each):
        return each(lambda times: score(x, times), rows).sum()

    def together(function, rows):
        return jax.vmap(function)(rows)

    rows, points = rows_of(True)[0], np.array([[2.0, 50.0], [0.5, 20.0]])
    for function in (
        lambda each: jax.vmap(lambda x: summed(x, each))(points),
        lambda each: jax.grad(summed)(points[0], each),
        lambda each: jax.grad(jax.grad(lambda decay: summed([decay, 50.0], each)))(2.0),
    ):
        assert_allclose(function(together), function(jax.lax.map), rtol=1e-10)


@pytest.mark.thorough
def test_the_gradient_under_shard_map_is_the_same():
    def each(model, times, types):
        return jax.vmap(jh.log_likelihood, (None, 0, 0, None))(model, times, types, 60.0)

    mesh = jax.sharding.Mesh(jax.devices()[:1], "paths")
    sharded = jax.shard_map(each, mesh=mesh, in_specs=(jax.P(), *[jax.P("paths")] * 2), out_specs=jax.P("paths"))
    plain, spread = (
        jax.jit(jax.grad(lambda model, f=f: f(model, *rows_of(True)).sum()))(cases.model_of("exponential"))
        for f in (each, sharded)
    )
    assert_allclose(spread.branching, plain.branching, rtol=1e-5)
