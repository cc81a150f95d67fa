"""Every vector gives a valid model, and the first one gives back the model."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.model import is_valid
from jaxhawkes.moments.rates import radius_of
from tests.profiles.wave import Wave


class BoundedWave(Wave):
    def fit_spec(self, scales):
        return {"height": jh.Coding(low=-1, high=1), "length": None, "phase": jh.Coding()}


def two_types(kernel=None, **parts):
    return jh.Hawkes([1.0, 0.0], [[0.2, 3.0], [0.0, 0.3]], kernel or jh.Exponential([1.0, 2.0]), **parts)


MODELS = {
    **{name: lambda name=name: jh.load_model(name) for name in ("comcat_etas", "intel_quotes", "trading_day")},
    "power law": lambda: two_types(jh.PowerLaw(1.5, 0.1), marks=jh.GutenbergRichter([2.3, 2.0], 1.0)),
    "mixture": lambda: two_types(
        jh.Mixture([1.0, 2.0], [jh.Gamma(2.0, 3.0), jh.Histogram([0, 1, 3], [1.0, 0.0])]),
        marks=jh.ParetoMarks(2.5, 0.5),
    ),
    "inhibition": lambda: two_types(
        inhibition=jh.Inhibition(np.eye(2), jh.Exponential(3.0)), marks=jh.GammaMarks(2, 1)
    ),
    "places": lambda: two_types(space=jh.Space([[0, 0], [1, 0], [1, 1]], jh.GaussianSpread(1.0))),
    "own profile": lambda: two_types(profile=BoundedWave(0.5, 3.0, 0.0)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x != "power law")) for x in MODELS]
)
def test_every_vector_gives_a_valid_and_stable_model(name):
    x, to_model = jh.unconstrain(model := MODELS[name]())
    steps = np.random.default_rng(0).normal(size=(200, len(x))) * np.geomspace(0.1, 100, 200)[:, None]
    steps[0] = 0
    models, valid = jax.jit(jax.vmap(lambda x: (found := to_model(x), is_valid(found))))(x + steps)
    for found, given in zip(*map(jax.tree.leaves, (models, model)), strict=True):
        np.testing.assert_allclose(found[0], np.broadcast_to(given, found[0].shape), 2e-5)
    assert valid.all() and max(map(radius_of, np.asarray(models.branching))) < 1
    assert np.ptp(models.baseline[:, 0]) > 10


def test_zeros_and_fixed_parameters_stay_and_an_unstable_model_may_grow():
    x, to_model = jh.unconstrain(two_types(), fixed=["kernel"])
    moved = to_model(x + 1)
    assert (
        len(x) == 4 and moved.baseline[1] == moved.branching[1, 0] == 0 and moved.kernel.decay.tolist() == [1, 2]
    )
    x, to_model = jh.unconstrain(jh.Hawkes(1.0, 1.5, jh.Exponential(1.0)))
    assert to_model(x + 1).branching.item() == pytest.approx(1.5 * np.e)
    with pytest.raises(jh.HawkesError, match=r"must have shape \(3,\)"):
        to_model(x[:2])
    with pytest.raises(jh.HawkesError, match="negative entry"):
        jh.unconstrain(two_types(jh.ExponentialMixture([1.0, 1.0, -0.24], [1.0, 0.2, 5.0])))
