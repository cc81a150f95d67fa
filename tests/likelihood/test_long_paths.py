"""Sampled paths: their residuals, tick's values on them, and the cost of long ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhawkes as jh
from tests.likelihood import cases
from tests.likelihood.cases import quick

HORIZON = 20_000.0
LEVEL = 1e-3
"""Of each KS test, over all five types together."""


@pytest.fixture(scope="module")
def sampled():
    with jax.enable_x64(True):
        model = jh.load_model("paper_5d")
        return model, jh.simulate(jax.random.key(0), model, HORIZON)


def least_p_value(model, path):
    # The first events serve as history, in place of the stationary path's unknown past.
    values = np.asarray(quick(jh.residuals)(model, path.times - 50, path.types))
    return 5 * min(stats.kstest(values[(path.types == j) & (path.times >= 50)], "expon").pvalue for j in range(5))


@pytest.mark.thorough
def test_residuals_of_a_sampled_path_are_exponential(x64, sampled):
    model, events = sampled
    assert least_p_value(model, events[0]) > LEVEL


@pytest.mark.thorough
@pytest.mark.parametrize("error", ["transposed", "slower", "poisson"])
def test_residuals_reject_a_wrong_model(x64, sampled, error):
    model, events = sampled
    baseline, branching, decay = map(np.asarray, jax.tree.leaves(model))
    wrong = {
        "transposed": jh.Hawkes(baseline, branching.T, jh.Exponential(decay.T)),
        "slower": jh.Hawkes(baseline, branching, jh.Exponential(decay / 2)),
        "poisson": jh.Hawkes(np.linalg.solve(np.eye(5) - branching.T, baseline), 0 * branching, model.kernel),
    }
    assert least_p_value(wrong[error], events[0]) < LEVEL


@pytest.mark.thorough
def test_agrees_with_tick(x64):
    hawkes = pytest.importorskip("tick.hawkes")
    decays, horizon = np.array([0.5, 6.0]), 300.0
    masses = cases.BRANCHING[..., None] * cases.WEIGHTS / cases.WEIGHTS.sum(-1, keepdims=True)
    adjacency = masses.transpose(1, 0, 2).copy()
    simulator = hawkes.SimuHawkesSumExpKernels(
        adjacency, decays, baseline=cases.BASELINE, end_time=horizon, seed=1, verbose=False
    )
    simulator.track_intensity(0.5)
    simulator.simulate()
    simulator.store_compensator_values()
    stamps = simulator.timestamps
    times, types = np.concatenate(stamps), np.repeat(np.arange(3), list(map(len, stamps)))
    # At an event tick records the intensity after the jump, so only its grid is comparable.
    on_grid = ~np.isin(simulator.intensity_tracked_times, times)

    def ours(model, times, types, grid):
        return (
            jh.intensity(model, times, types, grid),
            jh.compensator(model, times, types, times),
            jh.log_likelihood(model, times, types, horizon),
        )

    model = jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.ExponentialMixture(cases.WEIGHTS, decays))
    rates, integrals, value = quick(ours)(model, times, types, simulator.intensity_tracked_times[on_grid])
    assert_allclose(rates, np.transpose(simulator.tracked_intensity)[on_grid], rtol=1e-9)
    own_integrals = np.asarray(integrals)[np.arange(len(times)), types]
    assert_allclose(own_integrals, np.concatenate(simulator.tracked_compensator), rtol=1e-9)
    pytest.importorskip("numpydoc", reason="tick's models need it, and tick does not declare it")
    likelihood = hawkes.ModelHawkesSumExpKernLogLik(decays).fit(stamps, horizon)
    loss = likelihood.loss(np.concatenate([cases.BASELINE, adjacency.ravel()]))
    # tick's loss is for each event, and relative to a Poisson process of rate 1 for each type.
    assert_allclose(value, -loss * len(times) - 3 * horizon, rtol=1e-9)


@pytest.mark.thorough
def test_a_million_events_keep_their_digits_in_float32():
    """Evenly spaced events make a geometric series. A quadratic sum would not finish."""
    n, gap, mass, decay = 10**6, 0.25, 0.5, 0.125
    model = jh.Hawkes(1.0, mass, jh.Exponential(decay))
    values = quick(jh.residuals)(model, gap * np.arange(1, n + 1), np.zeros(n, int))
    assert_allclose(values, gap - mass * np.expm1(-decay * gap * np.arange(n)), rtol=1e-5)


@pytest.mark.thorough
def test_a_power_laws_gradient_needs_memory_for_events_and_not_for_pairs():
    n, model = 10**6, jh.Hawkes(1.0, 0.5, jh.PowerLaw(2.5, 1.0))
    events = jax.ShapeDtypeStruct((n,), np.float32), jax.ShapeDtypeStruct((n,), np.int32)
    compiled = quick(jax.grad(jh.log_likelihood)).lower(model, *events, 1e6).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * n


@pytest.mark.parametrize("gap", [0.25, 0.0])
def test_the_likelihood_carries_levels_and_ties_from_block_to_block(x64, gap):
    """Bursts of 999 tied events make a geometric series. Without gaps, no event excites another."""
    n, size, mass, decay, horizon = 300, 999, 0.5, 0.125, 80.0
    times = 1 + gap * np.arange(n)
    levels = size * np.append(0, np.cumsum(np.exp(-decay * gap * np.arange(1, n)))) * (gap > 0)
    expected = (
        size * (np.log1p(mass * decay * levels) + mass * np.expm1(-decay * (horizon - times))).sum() - horizon
    )
    value = jh.log_likelihood(jh.Hawkes(1.0, mass, jh.Exponential(decay)), np.repeat(times, size), None, horizon)
    assert_allclose(value, expected, rtol=1e-12)
