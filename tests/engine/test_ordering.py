"""Every way to sum and to order, against NumPy's plainest."""

import itertools
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

from jaxhawkes.backend.moves import exclusive_sums
from jaxhawkes.backend.targets import Target, target_of, trace_for
from jaxhawkes.engine import ordering
from jaxhawkes.engine.ordering import order, order_on_host
from jaxhawkes.engine.recorders import Log
from tests.drawing import quick_jit

ROOM, PATHS = 4096, 5

TIMES = {
    "uniform": lambda rng, n: rng.random(n),
    "bursts that span blocks": lambda rng, n: rng.choice([0.1, 0.55, 0.9], n) + 1e-5 * rng.random(n),
    "ties": lambda rng, n: rng.integers(0, 7, n) / 6,
    "outside the expected stretch": lambda rng, n: rng.normal(0.5, 1, n),
    "one burst too large for a bucket": lambda rng, n: 0.5 + 1e-5 * rng.random(n),
}


@pytest.mark.parametrize("target", [Target.PLAIN_CPU, Target.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize(("length", "dtype"), [(1, int), (9, int), (9, bool), (2**11, bool), (2**14 + 1, int)])
def test_exclusive_sums(length, dtype, target):
    values = np.random.default_rng(0).integers(0, 3, length).astype(dtype)
    sums, total = quick_jit(partial(trace_for, target, exclusive_sums))(values)
    np.testing.assert_array_equal(sums, np.cumsum(values) - values)
    assert total == values.sum()


@partial(quick_jit, static_argnums=0)
def ordered_for(target, log, size, sizes):
    return trace_for(target, order, log, size, 12, sizes, jnp.ones(1))


@pytest.mark.parametrize("target", [target_of("cpu"), Target.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("name", TIMES)
def test_order(name, target):
    rng, size = np.random.default_rng(0), 3500
    path = rng.choice(PATHS, ROOM, p=[0.6, 0, 0.2, 0.19, 0.01]).astype(np.int32)
    time, types = TIMES[name](rng, ROOM).astype(np.float32), rng.choice([0, 1, 4095], ROOM).astype(np.int32)
    sizes = np.bincount(path[:size], minlength=PATHS).astype(np.int32) * (np.arange(PATHS) != 2)
    ordered = ordered_for(target, Log(time, path << 12 | types, {}, None, None), np.int32(size), sizes)

    kept = np.flatnonzero(path[:size] != 2)
    expected = kept[np.lexsort((types[kept], time[kept], path[kept]))]
    np.testing.assert_array_equal(ordered.columns["times"][: len(kept)], time[expected])
    np.testing.assert_array_equal(ordered.columns["types"][: len(kept)], types[expected])


@pytest.mark.parametrize("size", [0, 272, 273, 1089, 4352])
@pytest.mark.parametrize("marked", [False, True])
def test_an_accelerator_sorts_a_head_that_holds_the_events(size, marked, monkeypatch):
    rng, room = np.random.default_rng(0), 4352
    path, types, tiebreak = (rng.integers(*span, room, np.int32) for span in ((0, PATHS), (0, 2), (-9, 9)))
    time, mark = rng.integers(-3, 4, (2, room)).astype(np.float32)
    log = Log(time, path << 12 | types, *(({"marks": (mark,)}, tiebreak) if marked else ({}, None)), None)
    monkeypatch.setattr(ordering, "_LEAST_HEAD", 1)
    sizes = np.bincount(path[:size], minlength=PATHS).astype(np.int32)
    columns = ordered_for(Target.ACCELERATOR, log, np.int32(size), sizes).columns

    expected = np.lexsort([x[:size] for x in (tiebreak, mark, types, time, path)])
    for name, column in ({"times": time, "types": types} | ({"marks": mark} if marked else {})).items():
        np.testing.assert_array_equal(columns[name][:size], column[expected])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", [*TIMES, "from 0 over many decades", "neighbouring floats"])
def test_the_host_orders_a_log(name, dtype):
    rng = np.random.default_rng(0)
    more = {
        "from 0 over many decades": lambda rng, n: rng.random(n).round(2) ** 15,
        "neighbouring floats": lambda rng, n: 0.5 + np.finfo(dtype).eps * rng.integers(0, 50, n),
    }
    for n, n_paths, bits, marked in itertools.product((0, 9, 3000), (1, 3, 2**16), (0, 2, 12), (False, True)):
        time = np.abs((TIMES | more)[name](rng, n)).astype(dtype)
        path, types = (rng.integers(0, length, n, np.int32) for length in (n_paths, 2**bits))
        mark = rng.random(n) if marked else np.zeros(n)
        log = Log(time, path << bits | types, {"marks": (mark,)} if marked else {}, None, None)
        found, expected = (
            order_on_host(log, bits, np.bincount(path, minlength=n_paths), 0.0, time.max(initial=0)),
            np.lexsort((mark, types, time, path)),
        )
        np.testing.assert_array_equal(found["times"], time[expected], strict=True)
        np.testing.assert_array_equal(found["types"], types[expected], strict=True)
        assert not marked or np.array_equal(found["marks"], mark[expected])
