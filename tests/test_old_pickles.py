"""Models, kernels and starts that the first release pickled open whole, and draw what new ones draw."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.io.test_model_files import VERSION_1, assert_same_model
from tests.kernels.compiling import quick_jit


def as_they_were_built():
    """What objects.pickle holds."""
    histogram = jh.Histogram([0.0, 1.0, 3.0], [2.0, 1.0])
    kernels = [
        jh.Exponential([[1.5, 2.5], [3.5, 4.5]]),
        jh.ExponentialMixture([0.75, 0.25], [8.0, 0.5]),
        jh.Gamma(0.5, 3.0),
        jh.PowerLaw(2.5, 0.25),
        jh.PowerLaw(2.5, 0.25, [[10.0, np.inf], [np.inf, 20.0]]),
        histogram,
    ]
    mixture = jh.Mixture([1, 2, 3, 4, 5, 6], kernels)
    baseline, branching = [1.0, 0.5], [[0.25, 0.5], [0.0, 0.125]]
    return {
        "kernels": [*kernels, mixture],
        "tilted histogram": histogram.tilt(0.5),
        "named": jh.Hawkes(baseline, branching, kernels[0], ["buy", "sell"]),
        "mixed": jh.Hawkes(baseline, branching, mixture),
        "starts": [jh.Ancestral(), jh.Empty(2.0), jh.History([9.5, 9.75], [0, 1], now=10.0)],
        "tilted": [jh.Tilted([0.125, 0.25]), jh.Tilted()],
    }


@pytest.fixture
def old():
    return pickle.loads((VERSION_1 / "objects.pickle").read_bytes())


def test_models_and_kernels_open_whole(old):
    new = as_they_were_built()
    assert_same_model(
        [old[name] for name in ("kernels", "named", "mixed")], [new["kernels"], new["named"], new["mixed"]]
    )
    assert jax.tree.all(jax.tree.map(np.allclose, old["tilted histogram"], new["tilted histogram"]))
    model = old["named"]
    assert (model.marks, model.profile, model.unit, old["kernels"][3].taper) == (None, None, None, np.inf)
    assert repr(model) == repr(new["named"])
    assert_same_model(dataclasses.replace(model, unit="day"), dataclasses.replace(new["named"], unit="day"))


def test_starts_open_whole(old):
    new = as_they_were_built()
    for group in ("starts", "tilted"):
        assert list(map(repr, old[group])) == list(map(repr, new[group]))


@pytest.mark.thorough
def test_kernels_draw_the_delays_of_new_ones(old):
    draw = quick_jit(lambda kernels: [kernel.sample(jax.random.key(0)) for kernel in kernels])
    assert_same_model(draw(old["kernels"]), draw(as_they_were_built()["kernels"]))


@pytest.mark.parametrize("group", ["starts", "tilted"])
@pytest.mark.thorough
def test_models_and_starts_draw_the_paths_of_new_ones(old, group):
    new = as_they_were_built()
    for old_start, new_start in zip(old[group], new[group], strict=True):
        events = jh.simulate(jax.random.key(0), old["named"], 2.0, 50, start=old_start)
        expected = jh.simulate(jax.random.key(0), new["named"], 2.0, 50, start=new_start)
        assert len(events.times) > 100 and events.names == expected.names
        np.testing.assert_equal(events.to_dict(), expected.to_dict())
