"""Places have their stationary law: its Fourier transform exactly, and a statistic of pairs as after a burn-in."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxhawkes as jh
from jaxhawkes.engine import loop
from tests.drawing import LEVEL, REJECTED, keys, mean_p_value, paths_of

pytestmark = pytest.mark.thorough

PATHS, WIDTH, HEIGHT = 100_000, 2.0, 1.0
REGION = [(0, 0), (WIDTH, 0), (WIDTH, HEIGHT), (0, HEIGHT)]
BASELINE, BRANCHING = np.array([0.6, 0.3]), np.array([[0.3, 0.5], [0.1, 0.4]])
SIZES, GROWTH, TAIL = np.array([[0.1, 0.5], [0.9, 0.25]]), 1.0, 0.7
BETA, ALPHA, UPPER = 2.3, 1.4, 3.0
FREQUENCIES = np.array([[0.4, 0.0], [0.0, 1.5], [1.0, -1.0], [2.0, 0.7]])


def model_of(spread, kernel):
    steps = jh.GaussianSpread(SIZES, GROWTH) if spread == "gaussian" else jh.PowerLawSpread(SIZES, TAIL, GROWTH)
    marks = jh.GutenbergRichter(BETA, ALPHA, 0.0, UPPER)
    return jh.Hawkes(BASELINE, BRANCHING, kernel, marks=marks, space=jh.Space(REGION, steps))


def step_transform(spread, frequency, marks):
    """The characteristic function of a step, `[mark, source, target]`."""
    s = np.hypot(*frequency) * SIZES * np.exp(GROWTH * marks / 2)[:, None, None]
    if spread == "gaussian":
        return np.exp(-(s**2) / 2)
    return 2 ** (1 - TAIL) / special.gamma(TAIL) * s**TAIL * special.kv(TAIL, s)


def offspring_transform(spread, frequency):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    marks = (nodes + 1) * UPPER / 2
    size_biased = weights * np.exp((ALPHA - BETA) * marks)
    return BRANCHING * np.average(step_transform(spread, frequency, marks), 0, size_biased)


def stationary_transform(spread, frequency):
    """The mean of Σ exp(iω·x) for each type, in a unit of time."""
    halves = frequency * [WIDTH, HEIGHT] / 2
    uniform = np.prod(np.exp(1j * halves) * np.sinc(halves / np.pi))
    return BASELINE * uniform @ np.linalg.inv(np.eye(2) - offspring_transform(spread, frequency))


def transform_p_value(events, expected):
    sums = np.zeros((len(events), 2, len(FREQUENCIES)), complex)
    np.add.at(sums, (events.paths, events.types), np.exp(1j * events.places.astype(float) @ FREQUENCIES.T))
    means = np.stack([expected(frequency) for frequency in FREQUENCIES], 1)
    return mean_p_value(np.stack([sums.real, sums.imag], 1), np.stack([means.real, means.imag]))


def stationary_p_value(spread, kernel):
    events = jh.simulate(jax.random.key(0), model_of(spread, kernel), 1.0, PATHS)
    return transform_p_value(events, lambda frequency: stationary_transform(spread, frequency))


@pytest.mark.parametrize(
    ("spread", "kernel"),
    [
        ("gaussian", lambda: jh.Exponential(1.0)),
        ("power_law", lambda: jh.PowerLaw(1.5, 1.0)),
        ("power_law", lambda: jh.PowerLaw(0.9, 0.05, 30.0)),
    ],
    ids=["gaussian", "an infinite mean delay", "etas"],
)
def test_the_stationary_transform(spread, kernel):
    assert stationary_p_value(spread, kernel()) > LEVEL


def test_a_seed_that_forgets_its_ancestors_steps_is_rejected(monkeypatch):
    monkeypatch.setattr(
        loop, "add_at", lambda sums, *lanes, add=loop.add_at: sums if sums.dtype.kind == "f" else add(sums, *lanes)
    )
    jax.clear_caches()
    try:
        assert stationary_p_value("gaussian", jh.Exponential(1.0)) < REJECTED
    finally:
        jax.clear_caches()


def test_a_history_s_children_begin_at_their_parents():
    """With fast delays the window holds whole clusters: those of the two events at time 0."""
    model = dataclasses.replace(model_of("gaussian", jh.Exponential(50.0)), baseline=np.zeros(2))
    marks, places = np.array([2.0, 0.5]), np.array([[3.0, -1.0], [0.5, 0.25]])
    impacts = np.asarray(model.marks.impact(marks), float)

    def expected(frequency, places=places):
        steps = step_transform("gaussian", frequency, marks)[[0, 1], [0, 1]]
        children = (impacts * np.exp(1j * places @ frequency)) @ (BRANCHING * steps)
        return children @ np.linalg.inv(np.eye(2) - offspring_transform("gaussian", frequency))

    start = jh.History([0.0, 0.0], [0, 1], marks=marks, places=places)
    events = jh.simulate(jax.random.key(0), model, 5.0, PATHS, start=start)
    assert transform_p_value(events, expected) > LEVEL
    assert transform_p_value(events, lambda frequency: expected(frequency, places[::-1])) < REJECTED


def after_a_burn_in(rng, n_paths, burn_in):
    """The paths and places in [0, 1] of the Gaussian model with a decay of 1, grown by generations in NumPy."""
    paths = np.repeat(np.arange(n_paths), rng.poisson(BASELINE.sum() * (burn_in + 1), n_paths))
    times, places = rng.uniform(-burn_in, 1, len(paths)), rng.random((len(paths), 2)) * [WIDTH, HEIGHT]
    types, found = rng.choice(2, len(paths), p=BASELINE / BASELINE.sum()), []
    law = stats.truncexpon(BETA * UPPER, scale=1 / BETA)
    mean_of_exp = law.expect(lambda m: np.exp(ALPHA * m))
    while len(paths):
        found.append((paths[times >= 0], places[times >= 0]))
        marks = law.rvs(len(paths), random_state=rng)
        children = rng.poisson(BRANCHING[types] * np.exp(ALPHA * marks)[:, None] / mean_of_exp)
        parents, targets = np.divmod(np.repeat(np.arange(children.size), children.ravel()), 2)
        sigmas = SIZES[types[parents], targets] * np.exp(GROWTH * marks[parents] / 2)
        places = places[parents] + sigmas[:, None] * rng.normal(size=(len(parents), 2))
        times = times[parents] + rng.exponential(1, len(parents))
        paths, times, types, places = (x[times <= 1] for x in (paths[parents], times, targets, places))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def pair_statistics(paths, places):
    """For each path and frequency, the mean of cos(ω·(x - y)) over its pairs."""
    sums, sizes = np.zeros((PATHS, len(FREQUENCIES)), complex), np.bincount(paths, minlength=PATHS)[:, None]
    np.add.at(sums, paths, np.exp(1j * places.astype(float) @ FREQUENCIES.T))
    return (abs(sums) ** 2 - sizes) / np.maximum(sizes * (sizes - 1), 1)


def test_cousins_lie_together_as_after_a_burn_in():
    rng = np.random.default_rng(0)
    # The rate falls short by about exp(-(1 - ρ) · 35), with ρ = 0.58.
    reference = pair_statistics(*after_a_burn_in(rng, PATHS, 35.0))
    events = jh.simulate(jax.random.key(0), model_of("gaussian", jh.Exponential(1.0)), 1.0, PATHS, genealogy=True)

    def p_value(places):
        found = stats.ttest_ind(pair_statistics(events.paths, places), reference, equal_var=False).pvalue
        return found.min() * len(found)

    assert p_value(events.places) > LEVEL
    # Seeds of one type swap places, and take their descendants along. No transform would notice.
    roots = np.where(
        events.parents < 0, np.arange(len(events.times)), events.offsets[events.paths] + events.parents
    )
    for _ in range(10):
        roots = roots[roots]
    shifts = np.zeros_like(events.places)
    for j in range(2):
        seeds = np.flatnonzero((events.parents == -2) & (events.types == j))
        shifts[seeds] = events.places[rng.permutation(seeds)] - events.places[seeds]
    assert p_value(events.places + shifts[roots]) < REJECTED


@pytest.mark.parametrize("start", [jh.Ancestral, lambda: jh.Empty(3.0)], ids=["ancestral", "empty"])
def test_places_change_nothing_else_traced_or_not(start, x64):
    background = jh.Smoothed([[0.2, 0.5], [1.9, 0.1]], [0.3, 0.5])
    model = dataclasses.replace(
        model_of("power_law", jh.Gamma(2.0, 3.0)),
        profile=jh.Periodic([0, 1, 3], [2.0, 0.5]),
        space=jh.Space(REGION, jh.PowerLawSpread(SIZES, TAIL, GROWTH), background, centre=(140.0, 36.0)),
    )
    events, plain = (
        jh.simulate(jax.random.key(0), each, 2.0, 200, start=start())
        for each in (model, dataclasses.replace(model, space=None))
    )
    assert events.centre == (140.0, 36.0) and plain.places is None
    np.testing.assert_array_equal(events.offsets, plain.offsets)
    for name, column in plain.columns.items():
        np.testing.assert_allclose(events.columns[name], column, 1e-12, 1e-12)
    paths = paths_of(keys(200), model, 2.0, start(), 256)
    assert isinstance(paths, jh.PlacedPath) and paths.ok.all() and not paths.places[paths.types < 0].any()
    np.testing.assert_allclose(np.asarray(paths.places)[np.asarray(paths.types) >= 0], events.places, 1e-9, 1e-9)


def test_each_path_of_a_batch_may_have_its_own_spread():
    def spread_of(key, sigma):
        space = jh.Space(np.array(REGION) * 1e-6, jh.GaussianSpread(sigma))
        path = jh.sample(key, jh.Hawkes(3.0, 0.5, jh.Exponential(1.0), space=space), 2.0, capacity=128)
        return path.ok & (path.marks is None), (path.places**2).sum() / sigma**2

    ok, squares = jax.jit(jax.vmap(spread_of))(keys(5000), jnp.tile(jnp.array([0.1, 10.0]), 2500))
    # Twelve events, with one ancestor on average, and two directions.
    assert ok.all() and mean_p_value(np.asarray(squares).reshape(-1, 2), [24, 24]) > LEVEL


def test_a_tail_too_heavy_for_the_precision_is_warned_of():
    def draw(tail, sampler):
        model = dataclasses.replace(
            model_of("power_law", jh.PowerLaw(1.5, 1.0)),
            space=jh.Space(REGION, jh.PowerLawSpread(SIZES, tail, GROWTH)),
        )
        return sampler(jax.random.key(0), model, 1.0)

    with pytest.warns(UserWarning, match="tail of 0.1, 4.1% of the steps.*jax_enable_x64"):
        assert np.isfinite(draw(0.1, jh.sample).places).all()
    with warnings.catch_warnings(action="error"):
        assert draw(0.3, jh.simulate).places.dtype == np.float32
        assert draw(0.11, jh.simulate).places.dtype == np.float64


class Lost(jh.Spread):
    size: jax.Array

    def sample(self, key, m=None):
        return jnp.log(self.size * jax.random.normal(key, (2,)))


def test_a_place_that_is_no_number_fails_the_run():
    with pytest.raises(jh.HawkesError, match="a place was NaN"):
        jh.simulate(
            jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), space=jh.Space(REGION, Lost(1.0))), 50.0
        )
