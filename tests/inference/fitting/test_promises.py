"""Each promise of `fit`, put to each kind of model. Estimates must lie within 4 of their standard errors."""

import dataclasses
import pickle
from typing import NamedTuple

import numpy as np
import pytest

import jaxhawkes as jh
from tests.inference.fitting.cases import drawn, exponential, quietly


class Kind(NamedTuple):
    """All have a branching of 0.5 and a decay of 2."""

    drawing: dict
    options: dict
    step: float = 0.0

    def events(self, horizon=1000.0, baseline=1.0, branching=0.5, step=0.0, **options):
        events = drawn(baseline, branching, exponential(2.0), horizon, **self.drawing | options)
        step = max(step, self.step)
        return dataclasses.replace(events, times=np.floor(events.times / step) * step) if step else events

    def fit(self, events, *initial, **options):
        return quietly(events, *initial, **self.options | options)


def magnitudes(rng, n):
    excess = rng.exponential(1 / 2.3, n)
    return 3 + excess, np.exp(0.5 * excess) * (1 - 0.5 / 2.3)


SQUARE = [(0, 0), (30, 0), (30, 30), (0, 30)]
HALVES = jh.Periodic([0.0, 2.0, 4.0], [1.0, 1.0])
KINDS = {
    "plain": Kind({}, {}),
    "counts by step": Kind({}, {"resolution": 0.25}, 0.25),
    "selected links": Kind({}, {"links": "select", "tied": "branching"}),
    "changing branching": Kind({}, {"branching_profile": HALVES}),
    "marks": Kind({"marks": magnitudes}, {"marks": "gutenberg_richter"}),
    "inhibition": Kind({}, {"inhibition": True}),
    "places": Kind({"side": 30}, {"spread": "gaussian", "region": SQUARE, "background": "uniform"}),
}


def assert_right(fit, **truth):
    rows = {label: row for label, *row in fit.rows()}
    assert fit.converged, fit.message
    for label, value in ({"branching": 0.5, "decay": 2.0} | truth).items():
        assert abs(rows[label][0] - value) < 4 * rows[label][1] < abs(value), fit.table()


def clean_events_need_no_remedy(kind):
    fit = kind.fit(events := kind.events())
    assert_right(fit, baseline=1.0)
    assert fit.remedies == fit.warnings == () and fit.covariance.shape == (len(fit.rows()),) * 2
    chances = (fit := pickle.loads(pickle.dumps(fit))).immigrant_chances
    assert chances.shape == fit.residuals.shape == events.times.shape
    assert np.nansum(chances) == pytest.approx(1000 * fit.model.baseline[0], rel=0.06)


def stationary_windows_are_noticed(kind):
    fit = kind.fit(kind.events(4.0, n_paths=500, run_in=20))
    assert fit.stationary and len(fit.remedies) == 1
    assert_right(fit, baseline=1.0)


def rounded_times_are_noticed(kind):
    fit = kind.fit(kind.events(step=0.5), resolution=None)
    assert fit.resolution == 0.5
    assert_right(fit)


def what_is_fixed_stays(kind):
    fit = kind.fit(kind.events(), jh.Exponential(2.5), fixed="decay")
    assert fit.model.kernel.decay == 2.5 and fit.stderr.kernel.decay == 0 < fit.stderr.branching[0, 0]


def events_before_begin_or_in_a_span_only_excite(kind):
    events = kind.events(factor=lambda t: (t > 100) & (abs(t - 500) > 100))
    assert_right(fit := kind.fit(events, begin=100.0, exclude=[(400.0, 600.0)]), baseline=1.0)
    assert (np.isnan(fit.immigrant_chances) == ((events.times >= 400) & (events.times < 600))).all()


def a_penalty_removes_false_links(kind):
    fit = kind.fit(kind.events(baseline=[1.0, 1.0], branching=np.eye(2) / 2), "exponential", l1=200.0)
    links = fit.model.branching + (fit.model.inhibition.weights if fit.model.inhibition else 0)
    assert fit.converged and ((links > 0) == np.eye(2)).all()


def a_profile_is_found(kind):
    fit = kind.fit(kind.events(baseline=1.6, factor=lambda t: np.where(t % 4 < 2, 1, 0.25)), profile=HALVES)
    assert_right(fit, baseline=1.0, **{"profile.factors[0]": 1.6})


def auto_keeps_the_lowest_aic(kind):
    fit = kind.fit(kind.events(1200.0), "auto")
    assert len(fit.compared) > 4
    assert fit.aic == pytest.approx(min(row.aic for row in fit.compared if row.converged))


def a_type_without_events_is_named(kind):
    fit = kind.fit(dataclasses.replace(kind.events(), n_types=2, names=("some", "none")), "exponential")
    assert fit.model.baseline[1] == 0 and any("are 0: none" in warning for warning in fit.warnings)


PROMISES = [
    clean_events_need_no_remedy,
    stationary_windows_are_noticed,
    rounded_times_are_noticed,
    what_is_fixed_stays,
    events_before_begin_or_in_a_span_only_excite,
    a_penalty_removes_false_links,
    a_profile_is_found,
    pytest.param(auto_keeps_the_lowest_aic, marks=pytest.mark.thorough),
    a_type_without_events_is_named,
]


@pytest.mark.parametrize("promise", PROMISES)
@pytest.mark.parametrize(
    "kind", [pytest.param(name, marks=[pytest.mark.thorough] * (k > 2)) for k, name in enumerate(KINDS)]
)
def test_fit_keeps_its_promise(kind, promise):
    promise(KINDS[kind])
