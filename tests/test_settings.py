"""The samplers under JAX's settings, with its kinds of key, and where float32 is too coarse."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import asymmetric, keys

KEY = jax.random.key(0)


def rich():
    plain, profile = asymmetric(), jh.Periodic([0, 1, 2], [1, 3, 1])
    marks = jh.GutenbergRichter(2.3, [0.9, 0.5, 0.1])
    return jh.Hawkes(plain.baseline, plain.branching, jh.PowerLaw(1.5, 0.3, 9.0), marks=marks, profile=profile)


def history(model):
    return jh.History([-1.0, -0.5], [0, 2], marks=None if model.marks is None else [1.0, 0.3])


@pytest.fixture
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        yield


@pytest.mark.thorough
@pytest.mark.parametrize("make", [asymmetric, rich])
def test_untraced_calls_under_strict_promotion_and_debug_nans(make, strictly):
    model = make()
    for start in (jh.Ancestral(), jh.Empty(1.0), history(model), *[jh.Tilted()] * (model.marks is None)):
        size = len(jh.simulate(KEY, model, 20.0, start=start).times)
        key = jax.random.fold_in(KEY, 0)
        assert jh.sample(key, model, 20.0, start=start).size == size > 0
        assert np.sum(np.asarray(jh.sample_counts(key, model, [0, 1, 20], start=start).values)) == size
    assert jh.sample_cluster(KEY, model, 0).ok
    assert model.marks is not None or jh.sample_surviving_clusters(KEY, model).ok


@pytest.mark.parametrize("make", [asymmetric, pytest.param(rich, marks=pytest.mark.thorough)])
def test_traced_calls_under_strict_promotion(make, strictly, x64):
    def draw(key, model, times):
        start = jh.History(times, [0, 2], 0.0, marks=None if model.marks is None else -times)
        return jh.sample(key, model, 2.0, capacity=8), jh.sample_counts(key, model, [0, 1, 2], start=start)

    lowered = jax.jit(jax.vmap(draw, (0, None, None))).lower(keys(4), make(), np.array([-1.0, -0.5]))
    assert lowered.out_info[1].values.shape == (4, 2, 3)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda key: jh.simulate(key, asymmetric(), 1.0),
        lambda key: jh.sample(key, asymmetric(), 1.0),
        lambda key: jh.sample_counts(key, asymmetric(), [0, 1]),
        lambda key: jh.sample_cluster(key, asymmetric(), 0),
    ],
)
@pytest.mark.thorough
def test_a_key_that_is_used_twice_is_noticed(sampler):
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        sampler(key)
        with pytest.raises(jax.errors.KeyReuseError):
            sampler(key)


def test_a_key_that_is_used_twice_in_traced_code_is_noticed():
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: [jh.sample_counts(key, asymmetric(), [0, 1]) for _ in "12"])(jax.random.key(0))


def test_a_key_of_32_bits_is_refused_where_paths_are_folded_from_it():
    key = jax.random.key(0, impl="philox2x32")
    with pytest.raises(jh.HawkesError, match=r"only 32 bits.*threefry2x32"):
        jh.simulate(key, asymmetric(), 1.0, 10)
    assert jh.sample(key, asymmetric(), 1.0).ok


@pytest.mark.parametrize("kind", ["rbg", pytest.param("unsafe_rbg", marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_other_kinds_of_key_fold_as_in_jax(kind):
    key = jax.random.key(0, impl=kind)
    events = jh.simulate(key, asymmetric(), 5.0, 3, first_path=7)
    for i, path in enumerate(events):
        single = jh.sample(jax.random.fold_in(key, 7 + i), asymmetric(), 5.0)
        np.testing.assert_array_equal(path.times, single.times[: single.size])


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(call, KEY)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("baseline", "decay", "window", "harm"),
    [
        (10, 0.01, np.linspace(990_000, 1e6, 100_001), "a bin there is only"),
        (10, 0.01, np.linspace(990_000, 1e6, 101), None),
        (10, 0.01, 1e6, "the mean gap between events is only 0.05"),
        (10, 0.01, 1e3, None),
        (1e-3, 0.01, 1e6, None),
        (1e-3, 1.0, 1e6, "11% of one pair's delays"),
    ],
)
def test_float32_warns_exactly_when_rounding_matters(baseline, decay, window, harm):
    def call(key):
        model = jh.Hawkes(baseline, 0.5, jh.Exponential(decay))
        return (
            jh.sample_counts(key, model, window) if np.ndim(window) else jh.sample(key, model, window, capacity=1)
        )

    found = warnings_of(call)
    assert [harm in text and "jax_enable_x64" in text for text in found] == [True] * (harm is not None)
    with jax.enable_x64(True):
        assert not warnings_of(call)


def test_untraced_calls_warn_too():
    model = asymmetric()
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        jh.sample(KEY, model, 1e5)
    with pytest.warns(UserWarning, match="a bin there"):
        jh.sample_counts(KEY, model, [99.9999, 100])


def test_edges_that_float32_cannot_tell_apart():
    with pytest.raises(jh.HawkesError, match=r"float32 cannot tell apart.*jax_enable_x64"):
        jh.sample_counts(KEY, asymmetric(), [1e6, 1e6 + 0.01])


@pytest.mark.thorough
def test_a_start_that_was_built_in_float32_serves_in_float64():
    model, key = asymmetric(), jax.random.key(0)
    starts = jh.History([-1.0, -0.5], [0, 2]), jh.Empty(2.0)
    with jax.enable_x64(True):
        for old, new in zip(starts, (jh.History([-1.0, -0.5], [0, 2]), jh.Empty(2.0)), strict=True):
            found, expected = (jh.simulate(key, model, 3.0, 20, start=start) for start in (old, new))
            np.testing.assert_array_equal(found.times, expected.times, strict=True)


@pytest.mark.thorough
def test_sampling_goes_on_after_every_array_was_deleted():
    code = """
import jax, numpy as np, jaxhawkes as jh
draw = lambda: jh.simulate(jax.random.key(0), jh.load_model("paper_2d"), 3.0, 20).times
before = draw()
for array in jax.live_arrays():
    array.delete()
assert len(before) and np.array_equal(draw(), before)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
