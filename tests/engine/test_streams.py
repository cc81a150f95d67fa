"""The engine's random numbers and arithmetic, against JAX and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxhawkes.backend import bits
from jaxhawkes.backend.targets import Target, tracing_for
from jaxhawkes.core.streams import uniform_of
from jaxhawkes.engine import step
from jaxhawkes.engine.draws import Purpose, child_keys, draw_ahead, key_words
from tests.drawing import LEVEL, keys, quick_jit


def test_the_hash_is_that_of_jax(precision):
    children = child_keys(key_words(jax.random.key(0)), 0, np.arange(100))
    np.testing.assert_array_equal(children, jax.random.key_data(keys(100)))
    np.testing.assert_array_equal(bits.words_on_host(keys(100)[7]), children[7])


def test_the_extreme_bits_give_neither_0_nor_1(precision):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    least, greatest = uniform_of(words, words)
    assert 0 < least < 1e-18 and greatest < 1


def test_the_logarithm_and_the_exponential_are_right_to_rounding(x64):
    x = np.concatenate([np.geomspace(1e-20, 1, 10_000, endpoint=False), 1 - np.geomspace(1e-16, 0.5, 10_000)])
    y = np.concatenate([np.geomspace(1e-300, 709.7, 10_000), np.linspace(0, 40, 10_000)])
    with tracing_for(Target.PLAIN_CPU):
        np.testing.assert_allclose(bits.minus_log(jnp.asarray(x)), -np.log(x), rtol=1e-15)
        np.testing.assert_allclose(bits.expm1(jnp.asarray(y)), np.expm1(y), rtol=1e-15)
        np.testing.assert_array_equal(bits.expm1(jnp.array([709.9, np.inf, np.nan])), [np.inf, np.inf, np.nan])


def test_draws_are_uniform_and_independent(precision):
    @quick_jit
    def draws(words):
        counts = dict.fromkeys((Purpose.NEXT, Purpose.CHILDREN, Purpose.KERNEL), 1)
        draws, left = draw_ahead(words, counts), draw_ahead(words, counts, jnp.ones(len(words), bool))
        spare, undealt = draws.spare_uniform(Purpose.NEXT, Purpose.KERNEL), draws(Purpose.KERNEL).uniform(1)
        return jnp.stack([*draws.uniforms, spare, undealt, left(Purpose.CHILDREN).uniform(0)])

    cells = np.ravel_multi_index((np.asarray(draws(key_words(keys(100_000)))) * 3).astype(int), (3,) * 6)
    assert stats.chisquare(np.bincount(cells, minlength=3**6)).pvalue > LEVEL


@pytest.mark.parametrize("length", [0.3, 12.0, 32.0])
def test_a_row_has_a_poisson_number_of_points(length, precision):
    rng, n = np.random.default_rng(0), 200_000
    rest, points = np.full(n, step.whole_row(jnp.asarray(length))), np.zeros(n, int)
    while (rest > 0).any():
        rest = np.asarray(step.beyond_next_point(np.maximum(rest, 0), rng.random(n, rest.dtype) + 1e-30))
        points += rest > 0
    low, high = stats.poisson(length).ppf([1e-3, 1 - 1e-3]).astype(int)
    expected = np.diff([0, *stats.poisson(length).cdf(np.arange(low, high)), 1])
    assert stats.chisquare(np.bincount(np.clip(points, low, high) - low), n * expected).pvalue > LEVEL


def test_a_very_short_row_keeps_its_chance(precision):
    row = step.whole_row(jnp.asarray(1e-15))
    assert step.beyond_next_point(row, 0.999e-15) > 0 > step.beyond_next_point(row, 1.001e-15)
