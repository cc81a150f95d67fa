"""Kernels and marks that hold a network, or a vector for each pair."""

import dataclasses
import pickle
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxhawkes as jh
from tests.drawing import LEVEL
from tests.law import count_law, law_p_value

KEY, thorough = jax.random.key(0), pytest.mark.thorough
BASELINE, BRANCHING = [1.0, 0.5], [[0.2, 0.5], [0.1, 0.3]]
CODES = np.random.default_rng(0).normal(size=(2, 2, 3))


class Learned(jh.Kernel):
    """Exponential, with a decay that the network reads from the pair's code."""

    net: Any = jh.shared()
    code: jax.Array = jh.per_pair(ndim=1)

    def decay(self):
        return jnp.exp(3 * self.net(self.code))

    def sample(self, key):
        return jax.random.exponential(key) / self.decay()

    def density(self, t):
        return self.decay() * jnp.exp(-self.decay() * t)

    def cdf(self, t):
        return -jnp.expm1(-self.decay() * t)


def learned():
    return jh.Hawkes(BASELINE, BRANCHING, Learned(eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=KEY), CODES))


def built_in(model):
    decays = jnp.exp(3 * jax.vmap(jax.vmap(model.kernel.net))(model.kernel.code))
    return dataclasses.replace(model, kernel=jh.Exponential(decays))


def test_the_likelihood_and_its_gradient_are_those_of_the_same_kernel_built_in():
    def value(model):
        return jh.log_likelihood(model, [0.2, 0.5, 0.9, 1.7], [0, 1, 1, 0], 3.0)

    found, expected = (jax.jit(jax.value_and_grad(f))(learned()) for f in (value, lambda m: value(built_in(m))))
    assert isinstance(found[1].kernel.net, eqx.nn.MLP) and abs(found[1].kernel.net.layers[0].weight).max() > 0.01
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-4, 1e-5)


@thorough
def test_its_paths_and_the_gradient_of_their_mean_are_right():
    model = learned()
    assert law_p_value(jh.simulate(KEY, model, 1.0, 40_000).counts(), count_law(built_in(model), 1.0)) > LEVEL

    def second_moment(model):
        return jh.expectation(lambda x: x.sum(dtype=float) ** 2, KEY, model, 1.0, 400_000, edges=[0, 1]).value

    found = jax.grad(lambda kernel: second_moment(dataclasses.replace(model, kernel=kernel)))(model.kernel)
    exact = jax.grad(lambda model: jh.count_covariance(built_in(model), 1.0).sum())(model).kernel
    found, exact = (np.concatenate([x.ravel() for x in jax.tree.leaves(tree)]) for tree in (found, exact))
    assert np.linalg.norm(found - exact) < 0.1 * np.linalg.norm(exact)


class Sizes(jh.Marks):
    layer: dict = jh.shared()
    code: jax.Array = jh.per_pair()

    def centre(self):
        return self.layer["activation"](self.layer["weights"] @ self.code)

    def sample(self, key):
        return self.centre() + jax.random.normal(key)

    def sample_weighted(self, key):
        return self.sample(key) + 0.5

    def impact(self, m):
        return jnp.exp((m - self.centre()) / 2 - 1 / 8)

    def log_density(self, m):
        return stats.norm.logpdf(m, self.centre())


@thorough
def test_marks_may_hold_them_too():
    law = Sizes({"weights": np.array([1.0, 2.0, 3.0]), "activation": abs}, CODES[0])
    model = pickle.loads(pickle.dumps(jh.Hawkes(BASELINE, BRANCHING, jh.Exponential(2.0), marks=law)))
    events = jh.simulate(KEY, model, 10.0, 4000)
    means = [events.marks[events.types == k].mean() for k in range(2)]
    np.testing.assert_allclose(means, abs(CODES[0] @ [1, 2, 3]), atol=0.02)


@thorough
def test_fit_and_unconstrain_move_the_network():
    model = learned()
    x, to_model = jh.unconstrain(model, fixed=("baseline", "branching", "code"))
    assert x.shape == (21,)
    np.testing.assert_allclose(to_model(x + 1).kernel.net.layers[1].bias, model.kernel.net.layers[1].bias + 1)
    events = jh.simulate(KEY, dataclasses.replace(model, kernel=jh.Exponential(5.0)), 150.0, start=jh.Empty())
    with pytest.warns(UserWarning):  # Four decays do not determine 21 weights.
        fit = jh.fit(events, model, fixed="code")
    assert 3 < built_in(fit.model).kernel.decay[0, 1] < 8


class Undeclared(jh.Kernel):
    centres: jax.Array

    def sample(self, key):
        return self.centres[jax.random.randint(key, (), 0, 2)]


def test_a_field_that_is_declared_wrongly_is_named():
    for length in (2, 3):
        with pytest.raises(jh.HawkesError, match=r"jh\.per_pair"):
            jh.sample(KEY, jh.Hawkes(BASELINE, BRANCHING, Undeclared(np.ones(length))), 1.0)
    with pytest.raises(jh.HawkesError, match=r"code has shape \(\)"):
        Learned({}, 1.0)
    with pytest.raises(jh.HawkesError, match=r"net\['order'\] is neither"):
        Learned({"order": np.arange(3)}, CODES)
