"""The CPU's own ways to sum and to order, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhawkes.backend.moves import exclusive_sums
from jaxhawkes.engine.ordering import order
from jaxhawkes.engine.recorders import Entries, Log

ROOM, PATHS = 4096, 5

TIMES = {
    "uniform": lambda rng, n: rng.random(n),
    "bursts that span blocks": lambda rng, n: rng.choice([0.1, 0.55, 0.9], n) + 1e-5 * rng.random(n),
    "ties": lambda rng, n: rng.integers(0, 7, n) / 6,
    "outside the expected stretch": lambda rng, n: rng.normal(0.5, 1, n),
    "one burst too large for a bucket": lambda rng, n: 0.5 + 1e-5 * rng.random(n),
}


@pytest.mark.parametrize("length", [1, 2, 8, 9])
def test_exclusive_sums(length):
    values = np.arange(1, length + 1)
    sums, total = exclusive_sums(values)
    np.testing.assert_array_equal(sums, np.cumsum(values) - values)
    assert total == values.sum()


@pytest.mark.parametrize("name", TIMES)
def test_order(name):
    rng, size = np.random.default_rng(0), 3500
    path = rng.choice(PATHS, ROOM, p=[0.6, 0, 0.2, 0.19, 0.01]).astype(np.int32)
    time, types = TIMES[name](rng, ROOM).astype(np.float32), rng.choice([0, 1, 4095], ROOM).astype(np.int32)
    sizes = np.bincount(path[:size], minlength=PATHS).astype(np.int32)
    log = Log(Entries(path, time, types, None, None), np.int32(size), sizes)
    ordered = jax.jit(order)(log, sizes * (np.arange(PATHS) != 2), jnp.zeros(1), jnp.ones(1))

    kept = np.flatnonzero(path[:size] != 2)
    expected = kept[np.lexsort((types[kept], time[kept], path[kept]))]
    np.testing.assert_array_equal(ordered.times[: len(kept)], time[expected])
    np.testing.assert_array_equal(ordered.types[: len(kept)], types[expected])
