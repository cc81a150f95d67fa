"""With default arguments, `fit` applies what it would otherwise have to advise."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest

import jaxhawkes as jh
from tests.inference.fitting.cases import drawn, events_of, exponential, quietly


def near(fit, label, value):
    (estimate, error), *_ = [row for own, *row in fit.rows() if own == label]
    return abs(estimate - value) < 4 * error < abs(value)


def test_an_outage_is_no_excitation():
    events = drawn(2.0, 0.0, exponential(1.0), 1000.0, factor=lambda t: abs(t - 500) > 100)
    fit = jh.fit(events)
    assert fit.spectral_radius < 0.1 and fit.exclude[:, 1:] == pytest.approx(np.array([[400, 600]]), abs=3)
    assert quietly(events, exclude=(), initial="exponential").spectral_radius > 0.8


def test_a_rhythm_is_no_excitation():
    fit = jh.fit(drawn(4.0, 0.0, exponential(1.0), 1000.0, factor=lambda t: 0.55 + 0.45 * np.sin(t / 4)))
    assert fit.spectral_radius < 0.1 and fit.model.profile.find_period() == pytest.approx(8 * np.pi, rel=0.01)


def test_a_step_in_the_baseline_stays_there():
    fit = jh.fit(drawn(3.0, 0.4, exponential(3.0), 1500.0, factor=lambda t: np.where(t < 600, 1, 0.3)))
    assert near(fit, "branching", 0.4) and fit.model.branching_profile is None
    assert fit.model.profile.edges[1:-1] == pytest.approx([600], abs=20)


def test_a_slow_kernel_does_not_imitate_named_steps():
    events = drawn(6.0, 0.0, exponential(1.0), 360.0, factor=lambda t: np.where(t < 180, 1, 0.4))
    assert jh.fit(events, profile=30.0).spectral_radius < 0.1


def test_a_step_in_the_branching_stays_there():
    fit = jh.fit(drawn(1.0, 0.8, exponential(3.0), 2000.0, born=lambda t: np.where(t < 1000, 1, 0.25)))
    assert near(fit, "baseline", 1.0) and fit.model.profile is None
    r = fit.model.branching[0, 0] * fit.model.branching_profile.value(np.array([500.0, 1500.0]))[:, 0]
    assert np.asarray(r) == pytest.approx([0.8, 0.2], abs=0.1)


def test_a_delayed_link_gets_a_peaked_kernel():
    fit = jh.fit(drawn(0.5, 0.5, lambda rng, n: rng.gamma(40, 0.25, n), 3000.0))
    assert near(fit, "branching", 0.5) and fit.model.kernel.find_mean_delay() == pytest.approx(10, rel=0.05)


def test_nothing_is_born_between_sessions():
    hours = np.sort((24 * np.arange(5) + np.random.default_rng(0).uniform(9.5, 16, (500, 5))).ravel())
    dates = np.datetime64("2024-01-01") + (hours * 3.6e9).astype("m8[us]")
    model = jh.fit(jh.as_events(dates, unit="hour", start="2024-01-01", end="2024-01-06"), profile="day").model
    rates = np.asarray(model.immigrants.rates(np.array([9.4, 9.6, 15.9, 16.1])))[:, 0]
    assert not model.branching.any() and (rates > 0).tolist() == [False, True, True, False]


def test_repeated_rows_do_not_narrow_the_errors():
    events = drawn(1.0, 0.5, exponential(2.0), 1000.0)
    with pytest.warns(UserWarning, match="batches of 2"):
        twice = jh.fit(events_of(events.times.repeat(2), horizon=1000.0))
    assert twice.stderr.branching == pytest.approx(jh.fit(events).stderr.branching, rel=0.02)


def test_links_that_a_penalty_removes_are_no_parameters():
    events = drawn([1.0, 1.0], np.eye(2) / 2, exponential(2.0), 1000.0)
    assert (jh.fit(events).n_parameters, jh.fit(events, l1=200.0).n_parameters) == (7, 5)


@pytest.mark.thorough
def test_missed_aftershocks_and_a_code_leave_the_b_value():
    def magnitudes(rng, n):
        return 3 + rng.exponential(1 / 2.3, n), np.ones(n)

    rng, calm = np.random.default_rng(1), drawn(1.0, 0.3, exponential(1.0), 1000.0, marks=magnitudes)
    times = np.concatenate([calm.times, [500], 500 + 10 ** rng.uniform(-3, 1, 3000)])
    marks = np.concatenate([calm.marks, [7.5], magnitudes(rng, 3000)[0]])
    marks[5] = 99
    seen = (times <= 500) | (marks > 3 - 0.75 * np.log10(abs(times - 500) + 1e-9))
    rows = np.flatnonzero(seen)[np.argsort(times[seen])]
    fit = quietly(
        events_of(times[rows], horizon=1000.0, marks=marks[rows]), "power_law", marks="gutenberg_richter"
    )
    assert near(fit, "marks.beta", 2.3) and any("near 99" in warning for warning in fit.warnings)
    assert ((fit.exclude[:, 1] < 500.01) & (fit.exclude[:, 2] > 500.1)).any()


@pytest.mark.thorough
def test_a_model_does_not_list_the_places_of_events():
    events = drawn(1.0, 0.4, exponential(2.0), 300.0, side=30)
    model = quietly(events, spread="gaussian").model
    assert isinstance(model.space.background, jh.Grid)
    assert not any(x.tobytes() in pickle.dumps(model) for x in events.places[:, 0])


@pytest.mark.thorough
def test_a_fit_reads_no_files(tmp_path):
    events = drawn(1.0, 0.5, exponential(2.0), 300.0)
    (tmp_path / "events").write_bytes(pickle.dumps(dataclasses.replace(events, times=np.floor(events.times))))
    program = (
        "import pickle, sys; from jaxhawkes.inference.fitting import fit; "
        "fit(pickle.load(open(sys.argv[1], 'rb'))); "
        "assert not [name for name in sys.modules if name.startswith('jaxhawkes.io')]"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "events"], check=True)
