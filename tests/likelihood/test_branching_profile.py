"""Every likelihood under a branching profile, against a sum over all pairs and Gauss's rule for its integral."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.likelihood.data import checked_data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.scoring import likelihood_for
from tests.inference.fitting.cases import events_of
from tests.likelihood import cases

pytestmark = pytest.mark.filterwarnings("error")
thorough = pytest.mark.thorough

# All times and edges are multiples of 1/4, so the intensity is smooth within each quarter.
RNG, ENDS, SIZES, BEGIN = np.random.default_rng(0), np.array([9.0, 4.0, 1.0, 6.0]), [30, 0, 4, 20], 1.25
TIMES = np.concatenate([np.sort(RNG.integers(0, 4 * end + 1, n)) / 4 for end, n in zip(ENDS, SIZES, strict=True)])
TYPES, MARKS, PLACES = RNG.integers(0, 2, 54), RNG.exponential(0.4, 54), RNG.uniform(-1, 1, (54, 2))
PHASES, EDGES, SIDE = np.array([0.0, 1.0, 0.5, 7.25]), np.array([0.0, 1.0, 1.5, 3.0]), 40.0
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)

KERNELS = {
    "exponential": (lambda: jh.Exponential(2.0), lambda k, t: k.decay * np.exp(-k.decay * t)),
    "by source": (lambda: jh.Exponential([[2.0], [0.5]]), lambda k, t: k.decay * np.exp(-k.decay * t)),
    "gamma": (lambda: jh.Gamma(9.0, 8.0), lambda k, t: stats.gamma.pdf(t, k.shape, scale=1 / k.rate)),
    "power law": (lambda: jh.PowerLaw(1.5, 0.5), lambda k, t: stats.lomax.pdf(t, k.exponent - 1, scale=k.scale)),
}
PROFILES = {
    "periodic": lambda: jh.Periodic(EDGES, [[2.0, 0.0, 0.5], [0.3, 1.2, 1.0]]),
    "steps": lambda: jh.Piecewise(2 * EDGES + 0.5, [1.8, 0.1, 0.7]),
    "lines": lambda: jh.Piecewise(2 * EDGES + 0.5, [1.8, 0.1, 0.7, 1.5]),
}


def model_of(kernel, profile, **parts):
    own = {"marks": jh.GutenbergRichter(2.5, 1.0), "branching_profile": PROFILES[profile]()}
    return in_float64(jh.Hawkes([0.5, 0.2], [[0.3, 0.4], [0.2, 0.1]], KERNELS[kernel][0](), **own, **parts))


def factors(profile, t):
    edges, rows = profile.edges, np.atleast_2d(profile.factors)
    if isinstance(profile, jh.Periodic):
        return rows[:, np.searchsorted(edges, t % 3, "right") - 1].T
    steps = rows[0, np.searchsorted(edges[1:-1], t, "right")]
    inside = np.interp(t, edges, rows[0]) if profile.has_lines else steps
    return np.where((t >= edges[0]) & (t < edges[-1]), inside, 1)[:, None]


def by_pairs(model, kernel, paths=range(4), begin=BEGIN):
    """The log-likelihood, the residuals of the paths laid end to end, and each event's intensity."""
    total, spent, readings, rates = 0.0, np.zeros(2), [], []
    net = model.branching - (0 if model.inhibition is None else model.inhibition.weights)
    for path in paths:
        own = np.repeat(np.arange(4), SIZES) == path
        times, types, law = TIMES[own], TYPES[own], model.marks
        impacts = np.exp(law.alpha * MARKS[own]) * (1 - law.alpha / law.beta)

        def intensity(t, spread=1.0, share=1.0, times=times, types=types, impacts=impacts, path=path):
            ages = (t[:, None] - times)[..., None, None]
            heights = (ages > 0) * KERNELS[kernel][1](model.kernel, abs(ages)) * net
            met = ((impacts * spread)[..., None] * heights[:, np.arange(len(times)), types]).sum(1)
            return np.maximum(model.baseline * share + factors(model.branching_profile, t + PHASES[path]) * met, 0)

        spatial = ()
        if model.space is not None:
            scale = jax.tree.leaves(model.space.spread)[0]
            spatial = stats.norm.pdf(PLACES[own, None] - PLACES[own], scale=scale).prod(-1), 1 / SIDE**2
        rates.extend(met := intensity(times, *spatial)[np.arange(len(times)), types])
        quarters = np.arange(begin, ENDS[path], 0.25)
        areas = intensity((quarters[:, None] + (NODES + 1) / 8).ravel()).reshape(-1, len(NODES), 2)
        totals = spent + np.cumsum(np.concatenate([[[0, 0]], WEIGHTS / 8 @ areas]), 0)
        readings.extend(np.where(times >= begin, totals[(4 * (times - begin)).astype(int).clip(0), types], np.nan))
        total, spent = total + np.log(met[times >= begin]).sum(), totals[-1]
    residuals = np.array(readings)
    for j in range(2):
        own = (TYPES[: len(residuals)] == j) & ~np.isnan(residuals)
        residuals[own] = np.diff(residuals[own], prepend=0)
    return total - spent.sum(), residuals, np.array(rates)


def space():
    return jh.Space(SIDE / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), jh.GaussianSpread(0.7))


def assert_is_gradient(gradient, function, model):
    def movable(tree):
        return [tree.baseline, tree.branching, tree.kernel, tree.marks.alpha, tree.branching_profile.factors]

    def moved(parts):
        others = {"marks": model.marks._replace(alpha=parts[3])}
        others["branching_profile"] = model.branching_profile._replace(factors=parts[4])
        return model._replace(baseline=parts[0], branching=parts[1], kernel=parts[2], **others)

    cases.assert_is_gradient(movable(gradient), lambda parts: function(moved(parts)), movable(model))


@pytest.mark.parametrize(
    ("kernel", "profile", "parts"),
    [
        ("exponential", "periodic", dict),
        ("gamma", "periodic", dict),
        pytest.param("power law", "steps", dict, marks=thorough),
        pytest.param("by source", "lines", dict, marks=thorough),
        pytest.param("exponential", "periodic", lambda: {"space": space()}, marks=thorough),
    ],
)
def test_the_likelihood_of_a_fit(x64, kernel, profile, parts):
    model = model_of(kernel, profile, **parts())
    events = events_of(TIMES, TYPES, 9.0, 2, SIZES, ends=ENDS, marks=MARKS, origin=PHASES, places=PLACES)
    likelihood = likelihood_for(model, checked_data(events, BEGIN, PHASES))
    likelihood = likelihood.on(likelihood.data)  # With places, this one takes all pairs.
    expected, residuals, rates = by_pairs(model, kernel)
    value, gradient = likelihood.value_and_grad(model, (True,) * len(jax.tree.leaves(model)))
    assert_allclose([value, likelihood.value(model)], expected, rtol=1e-9)
    assert_is_gradient(gradient, lambda model: by_pairs(model, kernel)[0], model)
    assert_allclose(likelihood.residuals(model), residuals, atol=1e-7)
    chances = model.baseline[TYPES] / rates / (1 if model.space is None else SIDE**2)
    assert_allclose(likelihood.immigrant_chances(model), np.where(TIMES >= BEGIN, chances, np.nan), rtol=1e-8)


@thorough
@pytest.mark.parametrize(
    ("kernel", "profile", "error"),
    [("by source", "periodic", 1e-9), ("gamma", "steps", 1e-9), ("gamma", "lines", 1e-4)],
)
def test_the_public_functions(x64, kernel, profile, error):
    model, given, marks = model_of(kernel, profile), (TIMES[:30], TYPES[:30]), MARKS[:30]
    expected, residuals, rates = by_pairs(model, kernel, [0], 0.0)
    assert_allclose(jh.log_likelihood(model, *given, 9.0, marks=marks), expected, rtol=error)
    assert_allclose(jh.residuals(model, *given, marks=marks), residuals, atol=10 * error)
    assert_allclose(jh.intensity(model, *given, given[0], marks=marks)[np.arange(30), given[1]], rates)
    assert_allclose(
        jh.compensator(model, *given, 9.0, marks=marks).sum(), np.log(rates).sum() - expected, rtol=error
    )


@thorough
def test_a_baseline_of_the_users_own_keeps_its_exact_integral(x64):
    class Quick(jh.Profile):
        def factor(self, t):
            return 1 + jax.numpy.cos(5000 * t)

        def bound(self):
            return jax.numpy.full((), 2.0)

        def antiderivative(self, t):
            return t + jax.numpy.sin(5000 * t) / 5000

    model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), profile=Quick(), branching_profile=PROFILES["steps"]())
    assert_allclose(jh.compensator(model, [], [], 9.0), 9 + np.sin(45_000) / 5000, rtol=1e-11)


@thorough
def test_a_state_stands_for_the_events_before_it(x64):
    model, early = model_of("exponential", "lines"), np.flatnonzero(TIMES[:30] < BEGIN)
    state = jh.initial_state(jax.random.key(0), model, start=jh.Empty())
    state = jh.observe(model, state, TIMES[early], TYPES[early], BEGIN, marks=MARKS[early])
    rest = slice(len(early), 30)
    value = jh.log_likelihood(model, TIMES[rest] - BEGIN, TYPES[rest], 9.0 - BEGIN, marks=MARKS[rest], state=state)
    assert_allclose(value, by_pairs(model, "exponential", [0])[0], rtol=1e-9)


@thorough
@pytest.mark.parametrize(("kernel", "profile"), [("exponential", "periodic"), ("power law", "steps")])
def test_everything_may_be_traced(x64, kernel, profile):
    model, function = model_of(kernel, profile), jax.value_and_grad(jh.log_likelihood)
    value, gradient = cases.quick(function)(model, TIMES[:30], TYPES[:30], 9.0, marks=MARKS[:30])
    assert_allclose(value, by_pairs(model, kernel, [0], 0.0)[0], rtol=1e-9)
    assert_is_gradient(gradient, lambda model: by_pairs(model, kernel, [0], 0.0)[0], model)
    if profile == "periodic":  # There is no room for so many traced edges.
        assert np.isnan(cases.quick(function)(model, TIMES[:30], TYPES[:30], 1e6, marks=MARKS[:30])[0])


@thorough
@pytest.mark.parametrize(
    "parts", [lambda: {"space": space()}, lambda: {"inhibition": jh.Inhibition([[0, 0], [0, 0.13]])}]
)
def test_with_places_or_inhibition(x64, parts):
    model = model_of("exponential", "steps", **parts())
    given = {"marks": MARKS[:30], "places": None if model.space is None else PLACES[:30]}
    value = jh.log_likelihood(model, TIMES[:30], TYPES[:30], 9.0, **given)
    assert_allclose(value, by_pairs(model, "exponential", [0], 0.0)[0], rtol=1e-9)
