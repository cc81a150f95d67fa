"""Backgrounds and spreads draw from their laws. Each test rejects a planted error at the same threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.core.streams import Stream
from tests.space.test_geometry import BOX, U

N = 100_000
THRESHOLD = 1e-4
SPREAD = jh.GaussianSpread(1.0)
EDGES = np.linspace(0, 4, 9), np.linspace(0, 3, 7)
IN_THE_U = ~np.outer(abs(EDGES[0][:-1] - 1.75) < 1, EDGES[1][:-1] >= 1)


def draw_immigrants(spaces):
    """`spaces` has a first axis of settings, which the lanes take in turn."""
    stream = Stream(*jax.random.bits(jax.random.key(0), (2, N), jnp.uint32))
    setting = jnp.arange(N, dtype=jnp.int32) % len(spaces.region)
    return jnp.stack(jax.vmap(jh.Space.make_tables)(spaces).draw_for_immigrants(stream, setting, setting >= 0), 1)


def stacked(*spaces):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *spaces)


def p_value(places, masses):
    counts = np.histogram2d(*np.asarray(places).T, EDGES)[0]
    assert counts[IN_THE_U].sum() == len(places)
    return stats.chisquare(counts[IN_THE_U], len(places) * masses[IN_THE_U] / masses[IN_THE_U].sum()).pvalue


def uniform(tilt):
    return None, np.ones((8, 6)) + (tilt - 1) * np.arange(6) / 5


def grid(tilt):
    weights = np.array([[1.0, 2], [3 * tilt, 4]])
    heights = weights / np.outer([1.5, 4.5], [2, 1])
    return jh.Grid([-1, 0.5, 5], [0, 2, 3], weights), heights.repeat([1, 7], 0).repeat([4, 2], 1)


def smoothed(tilt):
    points, widths, weights = np.array([(0.0, 0), (2, 2), (5, 1)]), np.array([1, 0.7, 2]), [1, 2 * tilt, 1]
    x, y = (np.diff(stats.norm.cdf(e[:, None], p, widths), axis=0) for e, p in zip(EDGES, points.T, strict=True))
    return jh.Smoothed(points, widths, weights), x * weights @ y.T


@pytest.mark.thorough
@pytest.mark.parametrize("case", [uniform, grid, smoothed])
def test_immigrants_follow_the_background_cut_to_the_region(case, precision):
    (background, masses), (other, other_masses) = case(1.0), case(1.3)
    places = jax.jit(draw_immigrants)(stacked(jh.Space(U, SPREAD, background), jh.Space(U[::-1], SPREAD, other)))
    assert p_value(places[::2], masses) > THRESHOLD
    assert p_value(places[1::2], masses if other is None else other_masses) > THRESHOLD
    assert p_value(places[::2], other_masses) < THRESHOLD

    fine = np.stack(np.meshgrid(np.arange(0.01, 4, 0.02), np.arange(0.01, 3, 0.02), indexing="ij"), -1)
    integrals = np.asarray(jh.Space(U, SPREAD, background).density(fine)).reshape(8, 25, 6, 25).sum((1, 3)) * 4e-4
    np.testing.assert_allclose(integrals, masses * IN_THE_U / masses[IN_THE_U].sum(), rtol=1e-3)


@pytest.mark.thorough
def test_a_traced_space_that_is_invalid_gives_no_place_and_does_not_hang():
    good = jh.Space(BOX, SPREAD, jh.Smoothed([(1.0, 1.0)], 1.0))
    far = good._replace(background=jh.Smoothed([(100.0, 1.0)], 1.0))
    crossed = good._replace(region=good.region[np.array([0, 2, 1, 3])])
    spaces = stacked(good, far, crossed)
    assert jax.jit(jax.vmap(jh.Space.has_immigrants))(spaces).tolist() == [True, False, False]
    np.testing.assert_array_equal(np.isfinite(jax.jit(draw_immigrants)(spaces)).all(1), np.arange(N) % 3 == 0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("spread", "law"),
    [
        (jh.GaussianSpread(0.5, 0.8, 2.0), stats.expon(scale=2)),
        (jh.PowerLawSpread(0.5, 0.6, 0.8, 2.0), stats.lomax(0.6)),
    ],
)
def test_steps_follow_the_spread(spread, law, precision):
    x, y = np.asarray(spread.sample(jax.random.key(0), np.ones(N)), np.float64).T
    squared_width = 0.25 * np.exp(-0.8)
    ratio = (x**2 + y**2) / squared_width
    assert stats.kstest(ratio, law.cdf).pvalue > THRESHOLD > stats.kstest(1.06 * ratio, law.cdf).pvalue
    assert stats.kstest(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > THRESHOLD
    np.testing.assert_allclose(spread.share_within(x[:9] ** 2 + y[:9] ** 2, 1.0), law.cdf(ratio[:9]), rtol=1e-5)
    np.testing.assert_allclose(
        spread.density(x[:9], y[:9], 1.0), law.pdf(ratio[:9]) / np.pi / squared_width, rtol=1e-5
    )
    median = jh.Spread.find_width(spread, 1.0) ** 2 / squared_width
    assert median == pytest.approx(law.median(), rel=0.5)


def test_the_steps_of_a_very_heavy_tail_can_be_added_up():
    assert np.isfinite(jh.PowerLawSpread(1.0, 0.01, 50.0).sample(jax.random.key(0), np.arange(100.0)).sum())


class Eastward(jh.Spread):
    length: jax.Array

    def sample(self, key, m=None):
        return self.length * jnp.array([1.0, 0.0])


@pytest.mark.thorough
def test_a_spread_of_ones_own_moves_each_pair_by_its_own_step():
    lengths = np.array([[1.0, 2], [3, 4]])
    model = jh.Hawkes([1, 1], np.full((2, 2), 0.3), jh.Exponential(1.0), space=jh.Space(BOX, Eastward(lengths)))
    path = jh.simulate(jax.random.key(0), model, 50.0, genealogy=True)[0]
    children = np.flatnonzero(path.parents >= 0)
    parents = path.parents[children]
    expected = lengths[path.types[parents], path.types[children]][:, None] * [1, 0]
    assert len(children) > 50
    np.testing.assert_allclose(path.places[children] - path.places[parents], expected, atol=1e-4)
    with pytest.raises(jh.HawkesError, match=r"needs the method density\(x, y, m\), which Eastward"):
        jh.log_likelihood(model, path.times, path.types, 50.0, places=path.places)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jh.Space(BOX, "gaussian"), "must be a Spread"),
        (lambda: jh.Space(BOX, SPREAD, "smoothed"), "must be a Grid, a Smoothed"),
        (lambda: jh.Space(BOX, SPREAD, centre=(33.5, -116.5)), "swapped"),
        (lambda: jh.Space(BOX, SPREAD, jh.Grid([5, 6], [0, 1], [[1]])), "0 of its mass in the region"),
        (
            lambda: jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), space=jh.Space(BOX, jh.PowerLawSpread(1, 0))),
            "tail is 0",
        ),
        (lambda: jh.Grid([0, 1, 2], [0, 1], [[1, 1]]), r"\(a, b\)"),
        (lambda: jh.Grid([0, 2, 1], [0, 1], [[1], [1]]), r"x_edges\[1\] is 2; the next edge"),
        (lambda: jh.Grid([0, 1], [0, 1], [[0]]), "sum of weights is 0"),
        (lambda: jh.Smoothed([(0, 0), (1, 1)], [1, 0]), r"bandwidths\[1\] is 0"),
        (lambda: jh.Smoothed([0, 0], 1), r"need \(k, 2\)"),
    ],
)
def test_a_bad_space_is_refused(build, cause):
    with pytest.raises(jh.HawkesError, match=cause):
        build()
