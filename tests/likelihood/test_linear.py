"""The fit's likelihood on the host, against every pair of events and against the compiled sweep."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.likelihood import linear
from jaxhawkes.likelihood.data import checked_data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.scoring import likelihood_for
from tests.inference.fitting.cases import drawn, events_of, exponential, flat

BEGIN, BRANCHING = 1.25, np.array([[0.3, 0.4], [0.2, 0.1]])


def awkward_events():
    """Ties, events at `BEGIN` and at an end, an empty path, one that ends before `BEGIN`, and a phase for each."""
    rng, ends, sizes = np.random.default_rng(0), np.array([9.0, 4.0, 1.0, 6.0]), [60, 0, 4, 40]
    times = [np.sort(rng.integers(0, 4 * end + 1, n)) / 4 for end, n in zip(ends, sizes, strict=True)]
    others = {"ends": ends, "marks": rng.exponential(0.4, 104), "origin": np.array([0.0, 1.0, 0.5, 7.3])}
    return events_of(np.concatenate(times), rng.integers(0, 2, 104), 9.0, 2, sizes, **others)


EVENTS = awkward_events()
KERNELS = {
    "exponential": lambda: jh.Exponential(2.0),
    "by pair": lambda: jh.Exponential([[2.0, 0.5], [7.0, 1.0]]),
    "mixture": lambda: jh.ExponentialMixture([[[0.3, 0.7]], [[0.5, 0.5]]], [0.5, 800.0]),
    "power law": lambda: jh.PowerLaw([[1.3, 2.0], [2.5, 1.1]], 0.05),
    "tapered": lambda: jh.PowerLaw(0.8, 0.01, 3.0),
}


def model_of(kernel):
    marks, profile = jh.GutenbergRichter(2.5, 1.0), jh.Periodic([0.0, 1.0, 3.0], [2.0, 0.5])
    return in_float64(jh.Hawkes([0.5, 0.2], BRANCHING, KERNELS[kernel](), marks=marks, profile=profile))


def by_pairs(model):
    """For one exponential: the log-likelihood, and the residuals of the paths laid end to end."""
    total, spent, readings = 0.0, np.zeros(2), []
    decay, alpha, beta = model.kernel.decay, model.marks.alpha, model.marks.beta
    for path, end, phase in zip(EVENTS, EVENTS.ends, EVENTS.origin, strict=True):
        masses = model.branching[path.types] * (np.exp(alpha * path.marks) * (1 - alpha / beta))[:, None]

        def compensator(t, path=path, phase=phase, masses=masses):
            cycles, rest = divmod(t + phase, 3)
            area = np.interp(rest, [0, 1, 3], np.cumsum([0, *model.profile.factors * [1, 2]]))
            area += cycles * (model.profile.factors @ [1, 2])
            return model.baseline * area - np.expm1(-decay * np.maximum(t - path.times, 0)) @ masses

        for t, j in zip(path.times, path.types, strict=True):
            readings.append((spent + compensator(t) - compensator(BEGIN))[j] if t >= BEGIN else np.nan)
            excited = ((path.times < t) * decay * np.exp(-decay * abs(t - path.times))) @ masses[:, j]
            factor = model.profile.factors[int((t + phase) % 3 >= 1)]
            total += np.log(model.baseline[j] * factor + excited) * (t >= BEGIN)
        spent = spent + compensator(max(end, BEGIN)) - compensator(BEGIN)
    residuals = np.array(readings)
    for j in range(2):
        own = (EVENTS.types == j) & (EVENTS.times >= BEGIN)
        residuals[own] = np.diff(residuals[own], prepend=0)
    return total - spent.sum(), residuals


def test_value_gradient_and_residuals_are_those_of_all_pairs(x64):
    model, data = model_of("exponential"), checked_data(EVENTS, BEGIN, EVENTS.origin)
    expected, residuals = by_pairs(model)
    assert_allclose(likelihood_for(model, data).value(model), expected, rtol=1e-12)
    assert_allclose(likelihood_for(model, data).residuals(model), residuals, atol=1e-12)

    slopes = likelihood_for(model, data).value_and_grad(model, (True,) * 9)[1]
    rng = np.random.default_rng(1)
    for number in (0, 1, 2, 3, 4, 8):  # The others are bounds and edges.
        step = [1e-6 * rng.uniform(size=x.shape) * (k == number) for k, x in enumerate(jax.tree.leaves(model))]
        step = jax.tree.unflatten(jax.tree.structure(model), step)
        up, down = (by_pairs(jax.tree.map(move, model, step))[0] for move in (np.add, np.subtract))
        assert_allclose(flat(slopes) @ flat(step), (up - down) / 2, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("kernel", ["by pair", "mixture", "power law", "tapered"])
def test_the_compiled_sweep_agrees(x64, monkeypatch, kernel):
    model, data = model_of(kernel), checked_data(EVENTS, BEGIN, EVENTS.origin)
    moving = (True,) * len(jax.tree.leaves(model))

    def results():
        value, slopes = likelihood_for(model, data).value_and_grad(model, moving)
        own = likelihood_for(model, data)
        return value, flat(slopes), own.residuals(model), own.immigrant_chances(model)

    rough = likelihood_for(model, data).rough().value_and_grad(model, moving)[0]
    ours = results()
    monkeypatch.setattr(linear, "_cpu_for", lambda _: None)
    for one, other in zip(ours, results(), strict=True):
        assert_allclose(one, other, rtol=1e-7, atol=1e-7)
    assert_allclose(rough, ours[0], rtol=1e-3)


def test_residuals_of_many_short_paths_are_exponential():
    """The threshold is passed by chance once in 1,000."""
    data = checked_data(drawn(0.5, 0.5, exponential(2.0), 3.0, n_paths=5000))

    def chance(branching):
        model = jh.Hawkes(0.5, branching, jh.Exponential(2.0))
        return stats.kstest(likelihood_for(model, data).residuals(model), "expon").pvalue

    assert chance(0.5) > 1e-3 > chance(0.4)


def test_a_mark_beyond_the_range_is_scored_by_its_impact(x64):
    law = jh.GutenbergRichter(2.0, 1.0, 3.0, 5.0)
    model, marks = jh.Hawkes(0.5, 0.5, jh.Exponential(2.0), marks=law), np.array([6.0, 2.9])
    impacts = np.exp(marks - 3) * -np.expm1(-4) / (-2 * np.expm1(-2))
    expected = np.log(0.5 * (0.5 + impacts[0] * np.exp(-2))) - 5 + 0.5 * impacts @ np.expm1([-18, -16])
    data = checked_data(events_of([1.0, 2.0], marks=marks), to_fit=False)
    assert_allclose(likelihood_for(model, data).value(model), expected, rtol=1e-12)


def test_no_events_can_be_scored():
    data = checked_data(dataclasses.replace(events_of([]), marks=np.zeros(0)), 4.0, to_fit=False)
    model = jh.Hawkes(0.5, 0.5, jh.Exponential(2.0), marks=jh.GammaMarks(1.0, 1.0))
    assert likelihood_for(model, data).value(model) == -3 and not likelihood_for(model, data).residuals(model).size
