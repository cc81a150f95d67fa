"""`links` and `tied`. The events come from a sampler that shares nothing with the fit.

With 60 true links, 3% false ones pass 6 about once in 400.
"""

import dataclasses
import functools
import pickle

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxhawkes as jh
from jaxhawkes.inference.fitting.screening import screen
from jaxhawkes.inference.fitting.selection import select
from jaxhawkes.io.model_files import read_model_file
from jaxhawkes.likelihood.data import checked_data
from jaxhawkes.likelihood.links import Sources
from tests.inference.fitting.cases import drawn, events_of, exponential, log_likelihood, quietly

D = 20
RING = np.roll(np.eye(D), 1, 1)
LINKS = 0.25 * RING + 0.2 * RING @ RING @ RING + 0.15 * np.roll(np.eye(D), 8, 1)
NAMES = tuple(f"user {k}" for k in range(D))


def network(horizon=2000.0, baseline=0.1, branching=LINKS, delays=None, **options):
    return drawn(baseline * np.ones(len(branching)), branching, delays or exponential(2.0), horizon, **options)


@functools.cache
def plain():
    return jh.fit(dataclasses.replace(network(), names=NAMES))


def assert_selects(fit, truth=LINKS, share=0.9):
    found = fit.model.branching > 0
    assert (found & (truth > 0)).sum() >= share * (truth > 0).sum() and (found & (truth == 0)).sum() <= 6, (
        fit.links
    )


def rounded(events, step):
    return dataclasses.replace(events, times=np.floor(events.times / step) * step)


def test_many_types_get_the_links_that_they_have():
    assert_selects(fit := plain())
    assert abs(fit.spectral_radius - 0.6) < 0.03 and fit.converged and "links='all'" in fit.remedies[-1]
    misses = (fit.model.branching - LINKS)[LINKS > 0] / fit.stderr.branching[LINKS > 0]
    assert 0.7 < misses.std() < 1.3  # Three standard errors of the spread of 60.
    assert fit.n_parameters == D + len(fit.links) + 1


def test_the_links_print_and_go_to_a_table():
    fit = pickle.loads(pickle.dumps(plain()))
    columns = fit.links.to_dict()
    assert list(columns) == ["source", "target", "weight", "error"] and (np.diff(columns["weight"]) <= 0).all()
    pairs = tuple(np.array([NAMES.index(name) for name in columns[key]]) for key in ("source", "target"))
    np.testing.assert_equal(
        [columns["weight"], columns["error"]], [fit.model.branching[pairs], fit.stderr.branching[pairs]]
    )
    assert f"{columns['source'][0]} -> {columns['target'][0]}" in str(fit.links)
    assert max(len(str(one).splitlines()) for one in (fit, fit.links)) < 30
    assert len(fit.links.table().splitlines()) == len(fit.links) + 1 == fit.table().count("branching[") + 1


@pytest.mark.parametrize("name", ["fit.json", "fit.toml"])
def test_a_large_error_is_saved_in_blocks(tmp_path, monkeypatch, name):
    monkeypatch.setattr("jaxhawkes.core.covariance._MOST_IN_A_SQUARE", 10)
    jh.save_model(plain(), file := tmp_path / name)
    np.testing.assert_allclose(read_model_file(file).covariance.matrix, plain().compact_covariance.matrix)
    file.write_text((text := file.read_text()).replace("corner", "edge"))
    assert len(text) < 30_000
    with pytest.raises(jh.HawkesError, match="rows, blocks, border and corner"):
        jh.load_model(file)


def test_the_screening_sums_over_all_pairs_of_events():
    data = checked_data(rounded(network(10.0, n_paths=3), 0.1))
    rng, n = np.random.default_rng(0), len(data.times)
    rows, (rates, impacts) = np.flatnonzero(data.types % 2), rng.uniform(0.5, 2, (2, n))
    ages = np.where(data.paths[rows, None] == data.paths, data.times[rows, None] - data.times, 0)
    shares = ((ages > 0) * 3 * np.exp(-3 * abs(ages)) * impacts / rates[rows, None]) @ np.eye(D)[data.types]
    expected = [own.T @ np.eye(D)[data.types[rows]] for own in (shares, shares**2)]
    np.testing.assert_allclose(
        screen(Sources(data), rows, np.ones(len(rows)), rates[rows], 3.0, impacts), expected, atol=1e-12
    )


def magnitudes(rng, n):
    excess = rng.exponential(1 / 2.3, n)
    return excess, np.exp(1.2 * excess) * (1 - 1.2 / 2.3)


def wave(times):
    return 0.5 + 0.45 * np.sin(2 * np.pi * times / 24)


SITUATIONS = {
    "a rhythm": lambda: network(baseline=0.2, factor=wave),
    "marks": lambda: network(marks=magnitudes),
    "another unit": lambda: network(2e9, 1e-7, delays=exponential(2e-6)),
    "unequal rates": lambda: network(baseline=np.geomspace(0.02, 1, D)),
    "a power law": lambda: network(delays=lambda rng, n: 0.2 * rng.pareto(1.0, n)),
    "repeated rows": lambda: events_of((one := network()).times.repeat(2), one.types.repeat(2), 2000.0, D),
}


@pytest.mark.parametrize("name", SITUATIONS)
def test_the_selection_needs_no_right_model(name):
    assert_selects(fit := quietly(SITUATIONS[name](), "exponential"))
    assert fit.converged


@pytest.mark.thorough
@pytest.mark.parametrize(
    "events",
    [lambda: network(4.0, n_paths=600, run_in=20), lambda: rounded(network(3000.0), 0.5)],
    ids=["past", "steps"],
)
def test_a_large_fit_is_corrected_by_simulation(events):
    assert_selects(fit := jh.fit(events()))
    assert (
        abs(fit.spectral_radius - 0.6) < 0.03
        and abs(fit.model.kernel.decay - 2) < 4 * fit.stderr.kernel.decay < 0.5
    )
    assert fit.converged and (fit.stationary or fit.resolution == 0.5)


@pytest.mark.thorough
def test_late_links_get_a_gamma_kernel():
    assert_selects(fit := jh.fit(network(delays=lambda rng, n: rng.gamma(16, 1 / 8, n))))
    assert abs(fit.model.kernel.shape - 16) < 4 * fit.stderr.kernel.shape


def test_the_children_of_a_hub_are_not_linked_to_each_other():
    truth = np.zeros((60, 60))
    truth[0, 2:], truth[30:, 1] = 0.3, 0.2
    # A link into the busy type 1 then lies 5 standard errors from 0, and the rule asks for about 3.3.
    assert_selects(quietly(network(4000.0, branching=truth), "exponential"), truth)


@pytest.mark.parametrize("habit", ["none", "hours", "lifetimes", "a few do most"])
def test_independent_types_get_no_link(habit):
    rng, d, hours = np.random.default_rng(0), 60, 24 * 30
    rates = 4 / np.arange(1, d + 1) ** 1.5 if habit == "a few do most" else np.full(d, 0.5)
    types = np.repeat(np.arange(d), rng.poisson(rates * hours))
    times, joins = rng.uniform(0, hours, len(types)), rng.uniform(-0.3, 0.9, d)[types] * hours
    kept = {"hours": (times + 8 * types) % 24 < 9, "lifetimes": abs(times - joins - 180) < 180}.get(
        habit, times > 0
    )
    dates = np.datetime64("2024-03-04") + (times[kept] * 3.6e9).astype("m8[us]")
    fit = quietly(jh.as_events(dates, types[kept], unit="hour"), "exponential")
    assert fit.spectral_radius == len(fit.links) == 0 and "None of the" in fit.remedies[-1]


def test_links_that_show_only_together_are_all_fitted():
    """Each lies about 1.5 standard errors from 0. The radius has an error of about 0.025."""
    fit = quietly(network(800.0, branching=np.full((12, 12), 0.04)), "exponential")
    assert "too weak to show" in fit.remedies[0] and abs(fit.spectral_radius - 0.48) < 0.1


def test_short_records_seldom_get_a_link():
    """At a level of 3%, more than 5 of 40 do so once in 900."""
    records = (checked_data(network(100.0, 0.3, np.zeros((10, 10)), seed=seed)) for seed in range(40))
    results = list(map(select, records))
    assert sum(one.branching.any() for one in results) <= 5 and not any(one.unseen for one in results)


def test_types_without_events_change_nothing():
    fit = quietly(dataclasses.replace(network(), n_types=600), "exponential")
    np.testing.assert_allclose(fit.model.branching[:D, :D], plain().model.branching, atol=1e-6)
    assert len(str(fit).splitlines()) < 30 and len(fit.links) == len(plain().links)
    with pytest.raises(jh.HawkesError, match="compact_covariance"):
        _ = fit.covariance


def test_links_overrule_the_default_and_the_zeros_of_a_model():
    events, ring = network(500.0), jh.Hawkes(0.1, 0.2 * RING, jh.Exponential(1.0))

    def fitted(*initial, **options):
        return quietly(events, *initial, **options).stderr.branching != 0

    assert fitted("exponential", links="all").all() and fitted("exponential", l1=1.0).all()
    assert (fitted(ring) == (RING > 0)).all() and (fitted(ring, links=LINKS > 0) == (LINKS > 0)).all()
    assert (fitted("exponential", links=jh.Sparse(LINKS)) == (LINKS > 0)).all()
    named = quietly(dataclasses.replace(events, names=NAMES), "exponential", links=plain().links)
    assert ((named.stderr.branching != 0) == (plain().model.branching > 0)).all()
    assert (fitted(ring, links="select") > RING).any()


def test_tied_parameters_have_the_maximum_and_its_curvature():
    labels = np.array([["own", "other"], ["other", "own"]])
    events = drawn([0.5, 0.5], [[0.3, 0.15], [0.15, 0.3]], exponential(2.0), 200.0)
    fit = jh.fit(events, "exponential", tied={"baseline": 0, "branching": labels})

    def loss(x):
        return -log_likelihood(np.full(2, x[0]), np.where(labels == "own", x[1], x[2]), x[3], events)

    x, errors = (np.array([y.baseline[1], *y.branching[1, ::-1], y.kernel.decay]) for y in (fit.model, fit.stderr))
    curvature = optimize.approx_fprime(x, lambda y: optimize.approx_fprime(y, loss, 1e-5), 1e-4)
    assert (
        fit.log_likelihood == pytest.approx(-loss(x))
        and abs(optimize.approx_fprime(x, loss) * errors).max() < 0.01
    )
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(curvature))), rtol=0.01)
    assert fit.n_parameters == 4 and fit.covariance[0, 1] == pytest.approx(errors[0] ** 2)
    drawn_error = fit.compact_covariance.deviation(np.ones(fit.compact_covariance.n_directions))
    assert drawn_error[0] == pytest.approx(drawn_error[1])


def test_a_tied_type_needs_no_events():
    events = dataclasses.replace(network(300.0, branching=0.4 * RING), n_types=D + 1)
    fit = jh.fit(events, "exponential", tied=("baseline", "branching"))
    assert np.ptp(fit.model.baseline) == np.ptp(fit.links.weight) == 0 and fit.n_parameters == 3
    assert f"baseline[0] and {D} more" in str(fit) and str(fit).count("baseline[") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": "some"}, 'must be "select", "all", a fit'),
        ({"links": LINKS * np.nan}, "True, or not 0, at"),
        ({"links": [[1, 0], [1]]}, "mask of shape"),
        ({"links": "select", "inhibition": True}, "only links that excite"),
        (
            {"links": "all", "initial": jh.Hawkes(1.0, LINKS, jh.Exponential(1.0)), "fixed": "branching"},
            "fixed holds",
        ),
        ({"tied": 3}, "must list names"),
        ({"tied": "weight"}, "tied holds 'weight'"),
        ({"tied": {"branching": np.eye(3)}}, "label for each of the 20 types"),
        ({"tied": {"baseline": RING}}, "labels of shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.fit(network(20.0), **options)


def test_too_many_types_are_refused_at_once():
    with pytest.raises(jh.HawkesError, match="10,000 types, and a fit takes 8,192"):
        jh.fit(events_of(np.arange(10_000) / 1000, np.arange(10_000), n_types=10_000))


@pytest.mark.thorough
def test_a_network_is_checked_and_forecast():
    events = dataclasses.replace(network(), names=NAMES)
    assert jh.check(plain(), events).verdict == "good"
    counts = jh.forecast(jax.random.key(0), plain(), events, 100.0, 200).counts()
    assert counts.sum() / 200 == pytest.approx(100 * D * 0.1 / 0.4, rel=0.06)
