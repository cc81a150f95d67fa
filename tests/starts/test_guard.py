"""The estimate behind `max_events`, against the renewal equation for the mean count of one type."""

import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh

pytestmark = pytest.mark.usefixtures("x64")


def renewal_mean(immigrants, branching, cdf, ages, horizon, steps=2000):
    """`immigrants(t)` is their mean number up to t. An event lies anywhere in its step."""
    edges = np.linspace(0, horizon, steps + 1)
    within = edges[1] * (np.arange(200) + 0.5) / 200
    children = branching * np.diff(cdf(np.maximum(edges[:, None] - within, 0)).mean(1))
    counts = np.diff(immigrants(edges) + branching * cdf(edges[:, None] + ages).sum(1))
    for k in range(steps):
        counts[k] = (counts[k] + counts[:k] @ children[k:0:-1]) / (1 - children[0])
    return counts.sum()


def estimate(model, horizon, start):
    with pytest.raises(jh.HawkesError, match="up to about") as error:
        jh.simulate(jax.random.key(0), model, horizon, start=start, max_events=1e-9)
    return float(re.search(r"about (\S+) events", str(error.value))[1])


def check(baseline, branching, kernel, cdf, ages, horizon):
    found = estimate(jh.Hawkes(baseline, branching, kernel), horizon, jh.History(-np.asarray(ages)))
    assert 0.9 < found / renewal_mean(lambda t: baseline * t, branching, cdf, ages, horizon) < 2


OLD = np.linspace(300, 3000, 200)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("baseline", "branching", "exponent", "scale", "ages", "horizon"),
    [
        (0.011, 119.0, 1.001, 0.0167, [1.0], 730.0),
        (0.011, 119.0, 1.001, 0.0167, [1e-3, 1.0], 7.0),
        (0.0, 119.0, 1.001, 0.0167, [1.0], 2000.0),
        (0.0, 119.0, 1.001, 0.0167, OLD, 730.0),
        (1e-3, 10.0, 1.01, 0.01, np.geomspace(1e-4, 1e4, 200), 30.0),
        (1e-3, 0.999, 1.05, 0.1, [0.0, 0.5, 2.0], 100.0),
        (0.0, 0.999, 1.5, 1.0, OLD, 1000.0),
        (0.0, 1.5, 2.5, 1.0, OLD, 40.0),
    ],
)
def test_heavy_tails(baseline, branching, exponent, scale, ages, horizon):
    law = stats.lomax(exponent - 1, scale=scale)
    check(baseline, branching, jh.PowerLaw(exponent, scale), law.cdf, ages, horizon)


@pytest.mark.thorough
@pytest.mark.parametrize(("branching", "shape", "rate"), [(0.99, 0.1, 1e-3), (2.0, 3.0, 1.0), (0.9, 20.0, 0.5)])
def test_old_events_and_late_children_under_a_gamma_kernel(branching, shape, rate):
    law = stats.gamma(shape, scale=1 / rate)
    check(1e-3, branching, jh.Gamma(shape, rate), law.cdf, np.r_[OLD, 1.0, 5.0], 30.0)


@pytest.mark.thorough
def test_a_kernel_that_only_samples():
    class Own(jh.Kernel):
        decay: jax.Array

        def sample(self, key):
            return jax.random.exponential(key) / self.decay

    check(0.1, 0.99, Own(0.5), stats.expon(scale=2).cdf, np.r_[OLD, 1.0], 30.0)


@pytest.mark.thorough
@pytest.mark.parametrize("burst", [0.0, 18.0])
def test_an_unstable_model_whose_immigrants_come_in_a_burst(burst):
    model = jh.Hawkes(1e-6, 1.5, jh.Exponential(1.0), profile=jh.Piecewise([burst - 5, burst - 4], [1e7]))
    mean = renewal_mean(lambda t: 1e-6 * t + 10 * np.clip(t - burst, 0, 1), 1.5, stats.expon.cdf, [], 20.0)
    assert 0.9 < estimate(model, 15.0, jh.Empty(5.0)) / (0.75 * mean) < 2
