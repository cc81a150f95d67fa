"""The steady state against exact laws and plain simulation, and errors that these tests must find."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.queues import sampling, walks
from tests.drawing import LEVEL, REJECTED, mean_p_value
from tests.queues import laws
from tests.queues.laws import CASES

KEY, DRAWS = jax.random.key(29), 300_000
SIGMAS = stats.norm.isf(LEVEL / 2)
thorough = pytest.mark.thorough
exact_law = functools.cache(lambda name: laws.customers_at_one_server(CASES[name]))


class OwnGamma(jh.Kernel):
    """Of shape 2, as a user would write it."""

    rate: jax.Array

    def sample(self, key):
        return jax.random.exponential(key, (2,)).sum() / self.rate

    def cgf(self, eta):
        return jnp.where(eta < self.rate, -2 * jnp.log1p(-eta / self.rate), jnp.inf)

    def tilt(self, eta):
        return OwnGamma(self.rate - eta)


def model_of(case):
    return jh.Hawkes(case.baseline, case.branching, jh.Exponential(case.decay))


def draws_of(name, horizon=0.0, n=DRAWS):
    return jh.simulate_queue(KEY, model_of(CASES[name]), jh.Exponential(CASES[name].service_rate), horizon, n)


def p_value_of(queues, name):
    """Of the customers' law, and that each of them is still owed a whole service."""
    customers = queues.customers.sum(1)
    excess = queues.workload - customers / CASES[name].service_rate
    return 2 * min(laws.p_value(customers, exact_law(name)), mean_p_value(excess, 0))


def assert_mean(values, expected):
    assert mean_p_value(values, expected) > LEVEL


@pytest.mark.parametrize(
    "name", ["bursts", *(pytest.param(name, marks=thorough) for name in ("slow kernel", "two types"))]
)
def test_one_server_has_the_law_of_the_markov_chain(name, precision):
    queues, law, rate = draws_of(name, 1.0), exact_law(name), CASES[name].service_rate
    assert queues.workload.dtype == precision
    assert queues.load == pytest.approx(1 - law[0], rel=1e-4)
    assert p_value_of(queues, name) > LEVEL

    customers = law @ np.arange(len(law))
    levels = customers / rate * np.array([0, 0.3, 1, 2, 4])
    shares = -np.diff([1, *laws.workload_beyond(law, rate, levels), 0])
    assert stats.chisquare(np.bincount(np.searchsorted(levels, queues.workload)), shares * DRAWS).pvalue > LEVEL
    wait, error = queues.mean_wait()
    assert abs(wait - (customers - queues.load) / (queues.load * rate)) < SIGMAS * error  # Little's law.


@pytest.mark.parametrize(
    ("name", "precision"),
    [("bursts", "float32"), pytest.param("two types", "float64", marks=thorough)],
    indirect=["precision"],
)
def test_infinitely_many_servers_have_the_exact_law(name, precision):
    case = CASES[name]
    rates = np.array([0.7, 0.3])[: len(case.baseline)]
    queues = jh.simulate_queue(KEY, model_of(case), jh.Exponential(rates), 0.5, DRAWS, servers=math.inf)
    law = laws.customers_at_many_servers(case, lambda age: np.exp(-rates * age))
    assert laws.p_value(queues.customers.sum(1), law) > LEVEL
    means = np.asarray(jh.stationary_rates(model_of(case))) / rates
    assert_mean(queues.customers[:, -1], means[-1])
    assert_mean(queues.workload, (means / rates).sum())
    assert not queues.waits.any()


def without_clusters_that_outlast_zero(plan):
    return plan._replace(present=plan.present._replace(proposals=0 * plan.present.proposals))


def without_the_tilt(plan):
    return plan._replace(laws=jax.tree.map(lambda x: x[[0, 0]], plan.laws))


def with_plain_services(plan):
    return plan._replace(laws=plan.laws._replace(service=without_the_tilt(plan).laws.service))


def with_a_wrong_ratio(plan):
    return plan._replace(theta=plan.theta * np.float32(1.1))


@pytest.mark.parametrize(
    "plant",
    [
        without_clusters_that_outlast_zero,
        with_plain_services,
        with_a_wrong_ratio,
        pytest.param(without_the_tilt, marks=thorough),
    ],
)
def test_an_error_in_the_plan_is_rejected(plant, monkeypatch):
    plan_now = sampling._plan_now
    monkeypatch.setattr(sampling, "_plan_now", lambda *arguments: plant(plan_now(*arguments)))
    assert p_value_of(draws_of("bursts"), "bursts") < REJECTED


@thorough
def test_a_walk_that_returns_without_paying_for_its_overshoot_is_rejected(monkeypatch):
    step = walks.step_for_one

    def wrong_step(walk, *given):
        after, _ = step(walk, *given)
        overshoot = jnp.where(walk.stage == walks.TILTED, jnp.maximum(after.level - walk.floor, 0), 0)
        return step(walk._replace(allowance=walk.allowance + given[-1].theta * overshoot), *given)

    monkeypatch.setattr(walks, "step_for_one", wrong_step)
    jax.clear_caches()
    try:
        assert p_value_of(draws_of("bursts"), "bursts") < REJECTED
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(
    ("service", "mean", "square"),
    [
        (jh.Exponential(2.5), 0.4, 0.32),
        pytest.param(0.4, 0.4, 0.16, marks=thorough),
        pytest.param(jh.Histogram([0.0, 0.2, 1.0], [1, 1]), 0.35, (0.04 + 1.24) / 6, marks=thorough),
    ],
)
def test_poisson_arrivals_wait_as_pollaczek_and_khinchine_say(service, mean, square):
    queues = jh.simulate_queue(KEY, jh.Hawkes(2.0, 0.0, jh.Exponential(1.0)), service, 2.0, 100_000)
    load = 2 * mean
    expected, (wait, error) = square / (1 - load), queues.mean_wait()
    assert abs(wait - expected) < SIGMAS * error
    assert_mean(queues.workload, expected)
    assert_mean(queues.workload == 0, 1 - load)
    # The busy period B at 0 began E B² / (2 E B) ago.
    firsts = queues.times[queues.offsets[:-1][queues.workload > 0]]
    assert_mean(-firsts, square / (2 * mean * (1 - load) ** 2))


def test_the_errors_of_the_waits_are_honest():
    """With Poisson arrivals and exponential services, P(wait > t) = load · exp(-(rate - arrivals) t)."""
    model, service = jh.Hawkes(1.0, 0.0, jh.Exponential(1.0)), jh.Exponential(2.0)
    runs = [jh.simulate_queue(key, model, service, 10.0, 1000) for key in jax.random.split(KEY, 100)]
    for estimate, truth in [(jh.Queues.mean_wait, 0.5), (lambda run: run.wait_quantile(0.9), math.log(5))]:
        values, errors = np.transpose([estimate(run) for run in runs])
        assert stats.kstest((values - truth) / errors, "norm").pvalue > LEVEL
        assert LEVEL < stats.chi2.cdf((((values - truth) / errors) ** 2).sum(), len(runs)) < 1 - LEVEL


def after_a_long_run(model, draw_services, single, n=20_000, length=250.0):
    """At the end of runs from an empty start: the customers, the workload, and the first arrival that counts."""
    rng, rows = np.random.default_rng(0), []
    for path in jh.simulate(KEY, model, length, n):
        times, services = path.times.astype(float) - length, draw_services(rng, path.types)
        waits = laws.lindley(times, services) if single else np.zeros(len(times))
        left = np.clip(times + waits + services, 0, services)
        first = np.flatnonzero(waits == 0)[-1] if single else np.argmax(left > 0)
        rows.append(((left > 0).sum(), left.sum(), len(times) - first, times[first]) if left.any() else (0,) * 4)
    return np.transpose(rows)


@thorough
@pytest.mark.parametrize(
    ("kernel", "service", "servers"),
    [
        (jh.PowerLaw(2.5, 0.5), jh.Gamma(2.0, [10.0, 4.0]), 1),
        (jh.Gamma([[2.0, 0.5], [1.0, 3.0]], 2.0), jh.Gamma(2.0, [2.0, 0.8]), math.inf),
        (OwnGamma(3.0), OwnGamma([10.0, 4.0]), 1),
    ],
)
def test_any_laws_give_the_state_and_the_past_of_a_long_run(kernel, service, servers):
    model, rate = jh.Hawkes([0.6, 0.2], [[0.2, 0.3], [0.1, 0.25]], kernel), np.asarray(service.rate)
    queues = jh.simulate_queue(KEY, model, service, 0.0, 100_000, servers=servers)
    assert queues.load == pytest.approx(float((jh.stationary_rates(model) * 2 / rate).sum()), rel=1e-5)
    if servers == 1:
        assert_mean(queues.workload == 0, 1 - queues.load)
    sizes = np.diff(queues.offsets)
    firsts = np.where(sizes > 0, np.append(queues.times, 0)[queues.offsets[:-1]], 0)
    plain = after_a_long_run(model, lambda rng, types: rng.gamma(2.0, 1 / rate[types]), servers == 1)
    for ours, theirs in zip([queues.customers.sum(1), queues.workload, sizes, firsts], plain, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > LEVEL
