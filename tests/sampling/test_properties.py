"""What holds for every path, over random models."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import assert_same_paths, keys, paths_of

D = 6


def random_model(seed):
    """A model, its time unit and a horizon."""
    rng = np.random.default_rng(seed)
    pattern = [
        rng.random((D, D)) < 0.3,
        np.triu(np.ones((D, D))),
        np.roll(np.eye(D), 1, 1),
        np.ones((D, D)),
    ][seed % 4]
    branching = pattern * rng.exponential(size=(D, D)) + 1e-9 * np.eye(D) * (seed % 4 == 0)
    branching *= rng.uniform(0.1, 0.7) / max(
        np.abs(np.linalg.eigvals(branching)).max(), branching.sum(1).max() / 2
    )
    unit = 10.0 ** rng.choice([-6, 0, 6])
    baseline = rng.exponential(size=D) * (rng.random(D) < 0.7) / unit
    # Pairs without branching hold nonsense, which must have no effect.
    decays = np.where(branching > 0, 10 ** rng.uniform(-2, 7, (D, D)) / unit, np.nan)
    return jh.Hawkes(baseline, branching, jh.Exponential(decays)), unit * rng.uniform(0.1, 2)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.thorough
def test_random_models(seed, precision):
    model, horizon = random_model(seed)
    paths = jax.tree.map(np.asarray, paths_of(keys(200, seed), model, horizon, jh.Ancestral(), 512, True))
    assert paths.ok.all(), paths.status.message
    path, place = np.nonzero(np.arange(512) < paths.size[:, None])
    times, types, parents = (x[path, place] for x in (paths.times, paths.types, paths.parents))
    assert len(times) == (paths.times < np.inf).sum() > 0 and not np.isnan(paths.times).any()
    assert (times >= 0).all() and (times <= times.dtype.type(horizon)).all()
    np.testing.assert_array_equal(paths.times, np.sort(paths.times))

    born = parents >= 0
    assert np.isin(parents[~born], [-1, -2]).all()
    assert (paths.times[path, parents] < times)[born].all()
    assert (np.asarray(model.branching)[paths.types[path, parents], types] > 0)[born].all()
    assert (np.asarray(model.baseline)[types] > 0)[parents == -1].all()

    tight = jax.tree.map(np.asarray, paths_of(keys(200, seed), model, horizon, jh.Ancestral(), 12))
    fits = paths.size <= 12
    np.testing.assert_array_equal(tight.ok, fits)
    assert_same_paths(*jax.tree.map(lambda x: x[fits], (tight, paths)))
