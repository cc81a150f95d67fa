import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxhawkes.core.streams import Purpose, Stream, _minus_log
from tests.drawing import LEVEL, keys


def test_the_hash_is_that_of_jax(precision):
    children = Stream.of_keys(jax.random.key(0)).child(jnp.arange(100))
    np.testing.assert_array_equal(jax.random.key_data(children.keys()), jax.random.key_data(keys(100)))


def test_the_extreme_bits_give_neither_0_nor_1(precision):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    stream = Stream(words, words)
    assert 0 < stream.own_uniform()[0] < 1e-18 and stream.own_uniform()[1] < 1
    assert (stream.own_gap() > 0).all() and np.isfinite(stream.own_gap()).all()


def test_the_logarithm_is_right_to_rounding(x64):
    x = np.concatenate([np.geomspace(1e-20, 1, 10_000, endpoint=False), 1 - np.geomspace(1e-16, 0.5, 10_000)])
    np.testing.assert_allclose(_minus_log(jnp.asarray(x)), -np.log(x), rtol=1e-15)


def test_draws_are_uniform_and_independent(precision):
    stream = Stream.of_keys(keys(100_000))
    draws = [stream.own_uniform(), stream.uniform(0), stream.uniform(1), stream.uniform(0, Purpose.NEXT)]
    cells = np.ravel_multi_index((np.array(draws) * 4).astype(int), (4,) * 4)
    assert stats.chisquare(np.bincount(cells, minlength=256)).pvalue > LEVEL
