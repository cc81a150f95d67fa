"""`fit` with inhibition."""

import importlib.util
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from tests.inhibited.cases import THRESHOLD, scenario, signed

KEY = jax.random.key(20)


def signed_weights(fit):
    """The estimates and their standard errors."""
    return fit.model.branching - fit.model.inhibition.weights, fit.stderr.branching + fit.stderr.inhibition.weights


def assert_recovers(fit, model):
    weights, errors = signed_weights(fit)
    assert fit.converged and not (fit.model.branching * fit.model.inhibition.weights).any()
    assert (abs(weights - (model.branching - model.inhibition.weights)) < 4 * errors).all()
    assert (abs(fit.model.baseline - model.baseline) < 4 * fit.stderr.baseline).all()


@pytest.mark.thorough
def test_signed_weights_are_recovered_and_their_intervals_hold():
    model = signed([0.5, 1.0], [[-0.38, 0.15], [0.6, -0.2]], 5.0)
    events, scores = jh.simulate(KEY, model, 1500.0, 60), []
    first = jh.fit(events[:1], inhibition=True)
    assert_recovers(first, model)
    assert first.aic < jh.fit(events[:1]).aic - 50 and stats.kstest(first.residuals, "expon").pvalue > THRESHOLD
    with jax.enable_x64(True):
        own = events[:1]
        assert first.log_likelihood == pytest.approx(
            float(jh.log_likelihood(first.model, own.times, own.types, 1500.0))
        )
    for k in range(len(events)):
        weights, errors = signed_weights(jh.fit(events[k : k + 1], model))
        scores.append((weights - (model.branching - model.inhibition.weights)) / errors)
    assert 0.9 <= (abs(np.array(scores)) < 1.96).mean() <= 0.99


@pytest.mark.thorough
def test_strong_inhibition_on_many_paths_with_a_decay_for_each_target():
    model, _ = scenario("refractory")
    model = signed(
        model.baseline, model.branching - model.inhibition.weights + np.array([[0, 0.2], [0, 0]]), [0.3, 0.5]
    )
    events = jh.simulate(KEY, model, 100.0, 40, start=jh.Empty())
    assert_recovers(
        jh.fit(events, jh.Hawkes([1.0, 1.0], np.full((2, 2), 0.1), jh.Exponential([1.0, 1.0])), inhibition=True),
        model,
    )


@pytest.mark.thorough
def test_an_inhibition_with_its_own_kernel_and_marks():
    marks = jh.GutenbergRichter(2.0, 0.6)
    model = jh.Hawkes(
        1.0, 0.8, jh.Exponential(2.0), marks=marks, inhibition=jh.Inhibition(0.5, jh.Exponential(10.0))
    )
    start = jh.Hawkes(0.5, 0.5, jh.Exponential(1.0), inhibition=jh.Inhibition(0.1, jh.Exponential(20.0)))
    fit = jh.fit(jh.simulate(KEY, model, 2000.0, start=jh.Empty()), start, marks="gutenberg_richter")
    assert fit.converged and fit.model.marks.upper == np.inf
    for estimate, error, truth in zip(*map(jax.tree.leaves, (fit.model, fit.stderr, model)), strict=True):
        assert (error == 0).all() or (abs(estimate - truth) < 4 * error).all()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The events do not determine")
def test_a_grasshoppers_receptor_has_a_refractory_period():
    """The spike train is that of the nitime package."""
    if (package := importlib.util.find_spec("nitime")) is None:
        pytest.skip("nitime is not installed")
    milliseconds = np.loadtxt(Path(package.origin).parent / "data" / "grasshopper_spike_times1.txt") / 1000
    early = jh.as_events(milliseconds[milliseconds < 5000], start=0.0, end=5000.0)
    linear = jh.fit(early)
    assert not linear.model.branching.any()
    fit = jh.fit(early, "exponential", inhibition=True)  # By default it would also follow the falling rate.
    model, shortest = fit.model, np.diff(milliseconds).min()
    silence = np.log(model.inhibition.weights * model.kernel.decay / model.baseline) / model.kernel.decay
    assert fit.converged and shortest / 2 < silence.item() < shortest
    whole = jh.as_events(milliseconds, start=0.0, end=10_000.0)
    gain = jh.check(fit, whole, begin=5000.0).log_likelihood - jh.check(linear, whole, begin=5000.0).log_likelihood
    assert gain > 50


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("initial", ["gamma", jh.Hawkes(1.0, 0.5, jh.Gamma(2.0, 1.0))])
def test_a_slow_gamma_fit_says_so_before_it_searches(initial):
    events = jh.as_events(np.cumsum(np.random.default_rng(0).exponential(size=3000)))
    with pytest.raises(UserWarning, match="3,000 events will take minutes"):
        jh.fit(events, initial, inhibition=True)
