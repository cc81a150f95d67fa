"""The paper's two algorithms by themselves."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import LEVEL, REJECTED, asymmetric, keys, mean_p_value, paths_of, quick_jit

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.thorough
def test_clusters_of_each_root_type():
    model, n = asymmetric(), 30_000
    draw = quick_jit(jax.vmap(lambda key, root: jh.sample_cluster(key, model, root, capacity=128)))
    roots = np.arange(n) % 3
    clusters = jax.tree.map(np.asarray, draw(keys(n), roots))
    assert clusters.ok.all() and not clusters.times[:, 0].any() and (clusters.parents[:, 0] == -1).all()
    np.testing.assert_array_equal(clusters.types[:, 0], roots)
    np.testing.assert_array_equal(clusters.length, clusters.times[np.arange(n), clusters.size - 1])

    progeny = np.linalg.inv(np.eye(3) - model.branching)
    mean_birth_times = progeny @ np.sum(model.branching / model.kernel.decay, 1)
    counts = (clusters.types[:, :, None] == np.arange(3)).sum(1)
    for root in range(3):
        birth_times = clusters.total_birth_time[roots == root]
        assert mean_p_value(counts[roots == root], progeny[root]) > LEVEL
        assert mean_p_value(counts[roots == root], progeny[:, root]) < REJECTED
        assert mean_p_value(birth_times, mean_birth_times[root]) > LEVEL
        assert mean_p_value(np.exp(0.05 * birth_times), np.exp(jh.birth_cgf(model, 0.05)[root])) > LEVEL


@pytest.mark.thorough
def test_surviving_clusters_are_what_the_tilted_start_adds():
    model, n = asymmetric(), 2000
    draw = quick_jit(jax.vmap(lambda key: jh.sample_surviving_clusters(key, model, 0.1, capacity=256)))
    found = jax.tree.map(np.asarray, draw(keys(n)))
    assert found.ok.all() and found.n_clusters.max() > 2
    paths, fresh = (paths_of(keys(n), model, 2.0, start, 64) for start in (jh.Tilted(0.1), jh.Empty()))
    np.testing.assert_array_equal(found.work, paths.work)
    added = np.where((found.times >= 0) & (found.times <= 2), found.times, np.inf)
    np.testing.assert_allclose(np.sort(np.hstack([added, fresh.times]))[:, :64], paths.times, 1e-10)

    for times, parents, clusters, size, count in zip(
        found.times, found.parents, found.clusters, found.size, found.n_clusters, strict=True
    ):
        roots, born = parents[:size] == -1, np.flatnonzero(parents >= 0)
        assert list(clusters[:size][roots]) == list(range(count)) and (times[:size][roots] < 0).all()
        assert (clusters[parents[born]] == clusters[born]).all() and (clusters[size:] == -1).all()
        assert set(clusters[:size][times[:size] > 0]) == set(range(count))


def test_bad_arguments():
    key = jax.random.key(0)
    for root in (3, -1, 0.5):
        with pytest.raises(jh.HawkesError, match="root_type is"):
            jh.sample_cluster(key, asymmetric(), root)
    with pytest.raises(jh.HawkesError, match="spectral radius 2"):
        jh.sample_cluster(key, jh.Hawkes(1.0, 2.0, jh.Exponential(1.0)), 0)
