"""Bad input, derivatives that would be wrong, and the warning of the plain samplers. Tracing shows them all."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from tests.sampling.gradients.estimates import Coin, total, two_types

KEY = jax.random.key(0)


def mean(model, f=total, n_paths=4, horizon=1.0, **options):
    return jh.expectation(f, KEY, model, horizon, n_paths, **({"edges": [0, 1]} | options)).value


def of_baseline(baseline, **options):
    return mean(jh.Hawkes(baseline, 0.5, jh.Exponential(1.0)), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_paths": 1}, "n_paths is 1; .* at least 2"),
        ({"n_paths": 2.5}, "n_paths is 2.5"),
        ({"n_paths": 2**32}, "n_paths is 4294967296; .* at most"),
        ({"edges": None}, "neither of capacity and edges"),
        ({"capacity": 8}, "both of capacity and edges"),
        ({"edges": [0, 2]}, "beyond the horizon"),
        ({"edges": [1, 0]}, "edges is"),
        ({"f": 3.0}, "f is 3.0; it must be a function"),
        ({"f": lambda counts: counts.sum()}, "f returned an array of int32; it must return floats"),
        ({"f": lambda counts: (total(counts), counts.sum() > 0)}, "f returned an array of bool"),
        ({"f": lambda counts: None}, "f returned None"),
        ({"f": lambda counts: {}}, "f returned {}"),
        ({"f": lambda counts: "one"}, "f returned 'one'"),
        ({"start": jh.Tilted()}, r"Use Ancestral\(\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jh.HawkesError, match=message):
        jax.eval_shape(lambda baseline: of_baseline(baseline, **options), 1.0)


class Bare(jh.Kernel):
    scale: jax.Array

    def sample(self, key):
        return self.scale * jax.random.exponential(key)


class BareCoin(Coin):
    log_density = jh.Marks.log_density


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"kernel": Bare(1.0)}, r"density\(t\), which Bare does not define"),
        ({"kernel": jh.Mixture([1.0, 1.0], [jh.Exponential(1.0), Bare(1.0)])}, r"density\(t\), which Bare"),
        ({"marks": BareCoin(0.5)}, r"log_density\(m\), which BareCoin does not define"),
    ],
)
def test_a_part_without_a_density_has_to_be_held_fixed(parts, message):
    def held(model):
        return mean(model._replace(**{name: jax.lax.stop_gradient(getattr(model, name)) for name in parts}))

    model = two_types(**parts)
    with pytest.raises(jh.HawkesError, match=message):
        jax.eval_shape(jax.grad(mean), model)
    assert jax.eval_shape(jax.grad(jax.jit(held)), model).baseline.shape == (2,)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda f: lambda x: jax.jvp(f, (x,), (x,)), "no forward mode"),
        (jax.jacfwd, "no forward mode"),
        (lambda f: lambda x: jax.linearize(f, x)[1](x), "no forward mode"),
        (lambda f: jax.grad(jax.grad(f)), "no second derivatives"),
        (lambda f: jax.grad(jax.jit(jax.grad(f))), "no second derivatives"),
        (jax.hessian, "no second derivatives"),
        (lambda f: jax.grad(jax.jacfwd(f)), "no second derivatives"),
    ],
)
def test_derivatives_that_it_does_not_have(transform, message):
    with pytest.raises(jh.HawkesError, match=message):
        jax.jit(transform(of_baseline)).lower(1.0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda x: jh.sample(KEY, jh.Hawkes(x, 0.5, jh.Exponential(1.0)), 1.0, capacity=8).times[0],
        lambda x: total(jh.sample_counts(KEY, jh.Hawkes(1.0, 0.5, jh.Exponential(x)), [0, 1]).values),
        lambda x: total(jh.sample_counts(KEY, two_types(), x * jnp.arange(2.0)).values),
        lambda x: total(jh.sample_counts(KEY, two_types(), [0, 1], start=jh.Empty(x)).values),
    ],
    ids=["sample", "sample_counts", "edges", "start"],
)
def test_the_plain_samplers_warn_only_if_they_lose_a_gradient(draw):
    for function in (draw, jax.jit(draw)):
        with pytest.warns(UserWarning, match="expectation.*stop_gradient"):
            jax.eval_shape(jax.grad(function), 1.0)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(jax.vmap(draw), np.ones(2, np.float32))
        jax.eval_shape(jax.grad(jax.jit(lambda x: x * draw(jax.lax.stop_gradient(x)))), 1.0)


def test_expectation_does_not_warn():
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(jax.grad(of_baseline), 1.0)
        jax.eval_shape(jax.grad(jax.jit(of_baseline)), 1.0)
