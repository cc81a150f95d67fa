"""The intensity and its integrals, against sums and quadrature in NumPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxhawkes as jh
from jaxhawkes.likelihood.data import checked_data
from jaxhawkes.likelihood.scheduled.crossings import area_of_terms
from jaxhawkes.likelihood.scoring import likelihood_for
from tests.inhibited import reference
from tests.inhibited.cases import THRESHOLD, impacts_of, random_case, scenario, signed

HORIZON = 8.0


def error_for(name):
    """Where the compensator is exact, this is the error of the reference."""
    return 1e-4 if name in ("singular gamma", "own") else 2e-7


def events_for(case):
    """Unsorted, with history and a tie, and none where the intensity is 0."""
    rng, times, types, marks = np.random.default_rng(3), [-1.0, -0.2], [0, 1], [0.4, 0.1]
    impacts = impacts_of if case.model.marks is not None else np.ones_like
    for time in np.sort(rng.uniform(0, HORIZON, 25)):
        rates = reference.intensity(
            case.plain, np.array(times), np.array(types), impacts(np.array(marks)), [time]
        )[0]
        possible = np.flatnonzero(rates > 0.05)
        for own in possible if len(times) < 5 else rng.permutation(possible)[:1]:
            times, types, marks = [*times, time], [*types, own], [*marks, rng.exponential(0.5)]
    order = rng.permutation(len(times))
    times, types, marks = (np.array(x)[order] for x in (times, types, marks))
    return times, types, impacts(marks), {} if case.model.marks is None else {"marks": marks}


def reference_compensator(case, times, types, impacts, at):
    jumps = np.append((times[:, None] + np.array(case.jumps)).ravel(), case.edges)
    return reference.compensator(case.plain, times, types, impacts, at, jumps)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["a decay for each pair", "lines", "singular gamma", "histogram", "tapered"])
def test_the_compensator(name, x64):
    case = random_case(name)
    times, types, impacts, marks = events_for(case)
    at = np.array([HORIZON, -0.5, 3.3, 0.0, times.max()])
    expected, found = (
        reference_compensator(case, times, types, impacts, at),
        jh.compensator(case.model, times, types, at, **marks),
    )
    assert (
        reference.intensity(case.plain, times, types, impacts, np.linspace(0, HORIZON, 200)) == 0
    ).mean() > 0.02
    np.testing.assert_allclose(found, expected, atol=error_for(name) * expected[0].sum())


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["marks and steps", "own"])
def test_the_likelihood(name, x64):
    case = random_case(name)
    times, types, impacts, marks = events_for(case)
    total = reference_compensator(case, times, types, impacts, [HORIZON]).sum()
    rates = reference.intensity(case.plain, times, types, impacts, times)[np.arange(len(times)), types]
    found = jh.log_likelihood(case.model, times, types, HORIZON, **marks)
    np.testing.assert_allclose(found, np.log(rates[times >= 0]).sum() - total, atol=error_for(name) * total)


def test_the_intensity_and_the_residuals():
    case = random_case("one decay a target")
    times, types, impacts, marks = events_for(case)
    at = np.append(times, np.linspace(-0.5, HORIZON, 50)).astype(np.float32).astype(float)
    times = at[: len(times)]
    expected = reference.intensity(case.plain, times, types, impacts, at)
    np.testing.assert_allclose(jh.intensity(case.model, times, types, at, **marks), expected, atol=1e-4)
    totals, gaps = reference_compensator(case, times, types, impacts, times), np.full(len(times), np.nan)
    for own in range(2):
        rows = [k for k in np.argsort(times) if types[k] == own and times[k] >= 0]
        gaps[rows] = np.diff(totals[rows, own], prepend=0)
    np.testing.assert_allclose(jh.residuals(case.model, times, types, **marks), gaps, atol=3e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["inhibit, then excite", "own"])
def test_the_gradient_under_jit(name, x64):
    case = random_case(name)
    times, types, _, marks = events_for(case)
    both = jax.jit(jax.value_and_grad(lambda model, t: jh.log_likelihood(model, t, types, HORIZON, **marks)))
    rng = np.random.default_rng(0)
    model = jax.tree.map(lambda x: np.asarray(x, float), case.model)
    direction = jax.tree.map(lambda x: np.where(np.isfinite(x), x, 0) * rng.normal(size=x.shape), model)
    up, down = (both(jax.tree.map(lambda x, v, h=h: x + h * v, model, direction), times)[0] for h in (1e-6, -1e-6))
    slope = sum(
        np.sum(a * b) for a, b in zip(*map(jax.tree.leaves, (both(model, times)[1], direction)), strict=True)
    )
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.thorough
def test_no_crossing_is_missed(x64):
    """Four close crossings, a shallow dip, a level of 0, and terms that cancel."""
    decays, roots = np.arange(1.0, 5.0), np.array([0.2, 0.21, 0.6, 0.605])
    wiggly = np.poly(roots)[::-1]
    rows = [wiggly, -wiggly, [0.25 - 1e-6, -1, 1, 0, 0], [0, 1, -3, 0, 0]]
    level, sums = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    areas = area_of_terms(level, np.zeros(4), sums, decays, np.full(4, 50.0))
    points = -np.log([*roots, 0.499, 0.501, 1 / 3])
    for area, row in zip(areas, rows, strict=True):
        exact = integrate.quad(
            lambda u, row=row: max(np.polyval(row[::-1], np.exp(-u)), 0), 0, 50, points=points, epsabs=1e-14
        )
        np.testing.assert_allclose(area, exact[0], rtol=1e-11, atol=1e-13)
    assert (
        abs(area_of_terms(np.zeros(1), np.zeros(1), np.array([[1.0, -1.0]]), np.ones(2), np.full(1, 50.0))) < 1e-12
    )


def test_an_event_without_intensity_is_impossible():
    model = scenario("refractory")[0]
    with pytest.warns(UserWarning, match=r"intensity is 0 at times\[2\] = 1\.25"):
        assert jh.log_likelihood(model, [1.0, 1.125, 1.25], [0, 0, 0], 2.0) == -np.inf


@pytest.mark.thorough
def test_many_paths_score_as_each_does(x64):
    model = random_case("histogram").model
    events = jh.simulate(jax.random.key(0), model, 4.0, 400, start=jh.Empty())
    each = [
        jh.log_likelihood(model, one.times, one.types, 4.0, marks=one.marks)
        for one in (events[k : k + 1] for k in range(400))
    ]
    data = checked_data(events)
    np.testing.assert_allclose(likelihood_for(model, data).value(model), np.sum(each), rtol=1e-10)
    weaker = signed(model.baseline, model.branching, model.kernel, marks=model.marks, profile=model.profile)
    right, wrong = (
        stats.kstest(likelihood_for(own, data).residuals(own), "expon").pvalue for own in (model, weaker)
    )
    assert wrong < THRESHOLD < right


@pytest.mark.thorough
def test_the_residuals_of_many_types_are_exponential():
    rng = np.random.default_rng(0)
    model = signed(rng.uniform(0.5, 1, 11), rng.uniform(-0.3, 0.15, (11, 11)), rng.uniform(2, 5, 11))
    events = jh.simulate(jax.random.key(0), model, 1500.0, start=jh.Empty())
    assert stats.kstest(jh.residuals(model, events.times, events.types), "expon").pvalue > THRESHOLD
