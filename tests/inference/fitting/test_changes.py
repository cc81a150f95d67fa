"""Counts by step, a changing branching and covariates."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.inference.fitting.tallies import step_data
from jaxhawkes.likelihood.interface import float64, in_float64
from jaxhawkes.likelihood.scoring import likelihood_for
from tests.inference.fitting.cases import drawn, exponential, quietly

MONDAY = np.datetime64("2024-01-01")


def daily(counts):
    return jh.as_events(MONDAY + np.arange(len(counts)).astype("m8[D]"), counts=np.asarray(counts), unit="day")


def epidemic(seed=0):
    """R is 1.5 and from day 70 0.75, delays are gamma with a mean of 8, and reports have noise of 20%."""
    events = drawn(3.0, 1.5, lambda rng, n: rng.gamma(4, 2, n), 140.0, born=lambda t: 1 - (t > 70) / 2, seed=seed)
    counts = np.bincount(events.times.astype(int), minlength=140)
    return (counts * np.random.default_rng(seed).gamma(25, 1 / 25, 140)).round()


def r_at(fit, *times):
    return np.asarray(fit.model.branching[0, 0] * fit.model.branching_profile.value(np.array(times, float)))[:, 0]


@pytest.fixture(scope="module")
def two_types():
    events = drawn([2.0, 1.0], [[0.3, 0.2], [0.1, 0.4]], exponential(0.5), 30.0, n_paths=2)
    data, _ = step_data(dataclasses.replace(events, times=np.floor(events.times), resolution=1.0), 2.0)
    with float64():
        steps = jh.Piecewise([0, 12, 30], [[1.2, 0.5], [0.7, 1.0]])
        kernel = jh.Exponential([[0.5, 0.9], [0.4, 0.7]])
        model = jh.Hawkes([2, 1], [[0.3, 0.2], [0.1, 0.4]], kernel, profile=steps, branching_profile=steps)
        return in_float64(model), data._replace(running=True).without(np.array([[1, 10.0, 13.0]])), events


def test_the_means_of_steps_are_their_sums_over_earlier_steps(two_types):
    model, data, events = two_types
    counts = np.histogram2d(events[0].times, events[0].types, [np.arange(31), [0, 1, 2]])[0]
    ages = np.arange(200)[:, None, None, None] - (np.arange(2000) + 0.5) / 2000
    shares = np.diff(stats.expon.cdf(ages * model.kernel.decay[..., None]).mean(-1), axis=0) * model.branching
    opening = np.mean([np.bincount(path.types[path.times < 7]) / 7 for path in events], 0)
    likelihood = likelihood_for(model, data)
    _, means, times, paths = likelihood.table(model)
    assert times[paths == 1].tolist() == [*range(2, 10), *range(13, 30)]
    for step in (2, 11, 12, 29):
        factors, mean = model.profile.factors[:, int(step >= 12)], means[step - 2]
        parents = np.concatenate([[mean], counts[:step][::-1], np.tile(opening, (198 - step, 1))])
        assert mean == pytest.approx(
            factors * (model.baseline + np.einsum("li,lij->j", parents, shares)), rel=1e-5
        )


def test_the_gradient_is_that_of_the_value(two_types):
    model, data, _ = two_types
    likelihood, moving, x = likelihood_for(model, data), (True,) * len(jax.tree.leaves(model)), flat(model)
    direction = np.random.default_rng(0).normal(size=len(x)) * (x < 3) * (x > 0) * 1e-6
    with float64():
        up, down = (likelihood.value_and_grad(shaped_like(model, x + s * direction), moving)[0] for s in (1, -1))
        slopes = flat(likelihood.value_and_grad(model, moving)[1])
    assert slopes @ direction == pytest.approx((up - down) / 2, rel=1e-5)


def test_a_known_serial_interval_gives_r_at_any_size():
    fits = [
        jh.fit(daily(factor * epidemic()), jh.Gamma(4.0, 0.5), fixed="kernel", branching_profile=["2024-03-11"])
        for factor in (1, 1000)
    ]
    for fit in fits:
        assert r_at(fit, 30, 100) == pytest.approx([1.5, 0.75], rel=0.1)
        assert fit.warnings == () and "R from 2024-03-11 to 2024-05-20" in str(fit)
    assert 0.15 < fits[0].noise < 0.3
    again = pickle.loads(pickle.dumps(fits[0]))
    assert again.rows() == fits[0].rows() and np.nanmean(again.residuals) == pytest.approx(1, abs=0.1)


@pytest.mark.thorough
def test_a_change_of_r_is_found_by_default():
    fit = jh.fit(daily(epidemic()))
    assert fit.model.branching_profile.edges[1:-1] == pytest.approx([70], abs=1)
    assert r_at(fit, 30, 100) == pytest.approx([1.5, 0.75], rel=0.15)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"profile": "week"}])
def test_weekends_scale_the_whole_rate(options):
    days = np.arange(98)
    means = 80 * np.exp(-(((days - 70) / 35) ** 2)) * np.where(days % 7 > 4, 0.4, 1)
    r = r_at(jh.fit(daily(np.random.default_rng(0).poisson(means)), **options), *np.arange(7) + 0.5)
    assert r[5:].mean() / r[1:5].mean() == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_steady_counts_have_no_links(noise):
    rng = np.random.default_rng(9)
    fit = jh.fit(daily(rng.poisson(50 * (rng.gamma(noise**-2, noise**2, 300) if noise else np.ones(300)))))
    assert fit.spectral_radius == 0 and fit.noise == pytest.approx(noise, abs=0.05)
    assert fit.stderr.baseline[0] == pytest.approx(np.sqrt((50 + (50 * noise) ** 2) / 300), rel=0.15)


def test_a_day_without_a_report_is_no_noise():
    counts = np.random.default_rng(0).poisson(200, 60)
    counts[30] = 0
    fit = jh.fit(daily(counts))
    assert fit.exclude.tolist() == [[0, 30, 31]] and fit.noise == 0


def test_two_profiles_share_one_clock():
    events = jh.as_events(MONDAY + np.arange(3, 143).astype("m8[D]"), counts=epidemic(), unit="day")
    fit = quietly(events, jh.Gamma(4.0, 0.5), fixed="kernel", profile="week", branching_profile=["2024-03-14"])
    assert fit.model.origin == MONDAY and fit.model.branching_profile.edges[1] == 73
    assert r_at(fit, 72.5, 73.5) == pytest.approx([1.5, 0.75], rel=0.1)


@pytest.mark.parametrize("d", [1, 2])
def test_covariates_far_from_0_are_fitted(d):
    heat = np.random.default_rng(0).normal(290, 5, 100)
    events = drawn(
        np.full(d, 4.0),
        np.eye(d) * 0.4,
        exponential(3.0),
        1000.0,
        factor=lambda t: np.exp(0.1 * (heat - heat.max()))[(t // 10).astype(int)],
    )
    fit, centred = (jh.fit(events, covariates={"time": 10.0 * np.arange(100), "heat": heat - x}) for x in (0, 290))
    coefficients, errors = fit.model.profile.coefficients, fit.stderr.profile.coefficients
    assert (
        (abs(coefficients - 0.1) < 4 * errors).all() and (errors < 0.02).all() and "coefficients[heat" in str(fit)
    )
    assert fit.model.baseline * np.exp(290 * coefficients[0]) == pytest.approx(centred.model.baseline, rel=1e-4)
    assert fit.stderr.baseline / fit.model.baseline == pytest.approx(290 * errors[0], rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"time": MONDAY + np.arange(140).astype("m8[D]"), "x": np.ones(140)}}, "x"),
        (
            {
                "covariates": {"time": MONDAY + np.arange(140).astype("m8[D]"), "x": np.arange(140)},
                "profile": "week",
            },
            "has one",
        ),
        ({"branching_profile": "1 hour"}, "branching_profile is"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.fit(daily(epidemic()), **options)
