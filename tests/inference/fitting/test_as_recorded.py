"""Events as people record them: unequal windows, cascades, dates, and marks in bins or with gaps."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxhawkes as jh
from jaxhawkes.inference.fitting import completeness
from jaxhawkes.inference.marks import examine_marks
from jaxhawkes.likelihood import mark_bins as bins
from jaxhawkes.likelihood.data import checked_data
from tests.inference.fitting import cases
from tests.inference.fitting.cases import assert_finds, drawn, events_of, exponential, flat, quietly

pytestmark = pytest.mark.filterwarnings("error")

ENDS = 30.0 * np.arange(1, 7)
PATHS = [drawn(1.0, 0.4, exponential(2.0), end, seed=k) for k, end in enumerate(ENDS)]


def test_each_path_has_its_own_end():
    def loss(logs):
        return -sum(cases.log_likelihood(*np.exp(logs), path) for path in PATHS)

    result = jh.fit(jh.as_events([[path.times] for path in PATHS], start=0, end=ENDS))
    assert_allclose(result.log_likelihood, -loss(np.log(flat(result.model))), rtol=1e-12)
    assert_allclose(optimize.approx_fprime(np.log(flat(result.model)), loss, 1e-7), 0, atol=0.01)
    assert_finds(result, [1.0, 0.4, 2.0])


def test_paths_that_stop_early_are_warned_of():
    with pytest.warns(UserWarning, match="5 of 6 paths fall silent.*an end for each path"):
        jh.fit(jh.as_events([[path.times] for path in PATHS], start=0))


@pytest.mark.parametrize(("baseline", "horizon", "n_paths"), [(1.0, 50.0, 6), (0.02, 50.0, 200), (0.5, 3.0, 300)])
def test_paths_of_one_length_are_not(baseline, horizon, n_paths):
    events = drawn(baseline, 0.7, exponential(2.0), horizon, n_paths=n_paths)
    assert not jh.fit(dataclasses.replace(events, horizon=events.times.max())).warnings


def cascades():
    rng, paths = np.random.default_rng(0), []
    for _ in range(100):
        generations = [np.zeros(1)]
        while generations[-1].size:
            parents = np.repeat(generations[-1], rng.poisson(0.9, generations[-1].size))
            children = parents + rng.exponential(1, parents.size)
            generations.append(children[children < 5])
        paths.append([np.concatenate(generations)])
    return jh.as_events(paths, start=0, end=5)


def test_the_roots_of_cascades_are_given():
    result = jh.fit(cascades())
    assert abs(result.model.branching - 0.9) < 4 * result.stderr.branching and result.model.baseline < 0.05
    assert "opens each of 100 paths" in result.remedies[0] and result.remedies[0] in str(result)
    assert_allclose(flat(result.model), flat(jh.fit(cascades(), begin=1e-9).model), rtol=1e-5)
    assert quietly(cascades(), "exponential", begin=0).model.baseline > 0.2


def calls(first, zone=""):
    """They come from 09:00 to 17:00."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 30, 600) * 86400 + rng.integers(9 * 3600, 17 * 3600, 600))
    return [f"{date}{zone}" for date in np.datetime64(first, "s") + seconds.astype("m8[s]")]


@pytest.mark.parametrize(("zone", "origin"), [("", "2024-02-26T00"), ("+09:00", "2024-02-25T15")])
def test_a_day_follows_the_calendar(zone, origin):
    result = quietly(jh.as_events(calls("2024-03-01", zone), unit="day"), profile="day")
    assert np.flatnonzero(result.model.profile.factors).tolist() == list(range(9, 17))
    assert result.model.origin == np.datetime64(origin) and "factors[9] from 09:00 to 10:00" in str(result)


def test_a_models_origin_serves_other_events():
    initial = jh.Hawkes(1.0, 0.2, jh.Exponential(2.0), profile=jh.Periodic([0, 9, 17, 24], np.ones(3)))
    later = jh.as_events(calls("2025-07-10"), unit="hour")
    for origin, expected in ((None, [0, 3, 0]), ("2020-01-01T09:00", [24 / 9, 0, 0])):
        result = quietly(later, dataclasses.replace(initial, origin=origin))
        assert_allclose(result.model.profile.factors, expected, atol=1e-4)


def test_begin_may_be_a_date():
    events = jh.as_events(calls("2024-03-01"), unit="day", start="2024-03-01")
    result = quietly(events, begin="2024-03-11")
    assert result.begin == 10 and result.n_events == (events.times >= 10).sum()


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (PATHS[0], {"profile": "day"}, "plain numbers"),
        (PATHS[0], {"profile": "month"}, 'it must be "day", "week"'),
        (PATHS[0], {"begin": "2024-03-01"}, "the events have no dates"),
        (PATHS[0], {"inhibition": "yes"}, "it must be True or False"),
        (PATHS[0], {"inhibition": True, "spread": "gaussian"}, "Cannot combine inhibition with places"),
        (jh.as_events(calls("2024-03-01")[:30], unit="day"), {"profile": "week"}, "span only"),
    ],
)
def test_what_cannot_be_had_is_refused(events, options, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.fit(events, **options)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (np.float32([4.5, 4.5, 4.6, 7.1]), 0.1),
        ([0, 0, 3, 7], 1),
        ([2.25, 2.25, 2.5, 3.0], 0.25),
        ([*np.repeat([1.1, 1.2, 1.3], 20), 1.25], 0.1),
        ([1.1, 1.2, 1.3], 0),
        ([*[1.0] * 100, np.pi, np.e, 2.0], 0),
    ],
)
def test_the_grid_of_marks_is_found(values, step):
    assert bins.grid_step(np.asarray(values, float)) == step


def marks_p_value(law, data):
    with jax.enable_x64(True):
        return examine_marks(law, data)["marks"].p_value


def magnitudes(rng, n):
    m = rng.exponential(1 / 2.303, n)
    return 2.45 + m, np.exp(1.2 * m) * 1.103 / 2.303


CATALOGUE = drawn(0.5, 0.7, exponential(2.0), 10_000.0, marks=magnitudes)
BINNED = dataclasses.replace(CATALOGUE, marks=CATALOGUE.marks.round(1))


def test_binned_magnitudes_are_fitted_as_bins():
    result = jh.fit(BINNED, marks="gutenberg_richter")
    assert_finds(result, [0.5, 0.7, 2.0, 2.303, 1.2, 2.45, np.inf])
    assert result.model.marks.lower == 2.45
    assert_allclose(result.model.marks.beta, np.log1p(0.1 / (BINNED.marks.mean() - 2.5)) / 0.1, rtol=1e-5)

    initial = jh.Hawkes(0.5, 0.5, jh.Exponential(2.0), marks=jh.GutenbergRichter(2.0, 1.0, 2.5))
    assert_allclose(flat(jh.fit(BINNED, initial).model), flat(result.model), rtol=1e-3)
    biased = jh.fit(BINNED, initial, fixed="lower")
    assert biased.model.marks.beta > 2.303 + 4 * biased.stderr.marks.beta


def sizes(least, shift=0):
    def draw(rng, n):
        ratios = 1 + rng.pareto(2.0, n)
        return np.round((least - 0.5 + shift) * ratios - shift), ratios**0.8 * 0.6

    return draw


def volumes(rng, n):
    m = rng.gamma(0.8, 2.0, n)
    return m.round(), (1 + m) / 2.6


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "draw", "parameters"),
    [
        ("pareto", sizes(1), [2.0, 0.8, 0.5, np.inf]),
        ("pareto", sizes(0, shift=1), [2.0, 0.8, -0.5, np.inf, 1.0]),
        ("gamma", volumes, [0.8, 0.5, 1.0]),
    ],
)
def test_whole_numbers_are_fitted_as_bins(family, draw, parameters):
    events = drawn(0.5, 0.5, exponential(2.0), 20_000.0, marks=draw)
    result = jh.fit(events, marks=family)
    assert_finds(result, [0.5, 0.5, 2.0, *parameters])
    assert marks_p_value(result.model.marks, checked_data(events)) > 1e-3


@pytest.mark.parametrize("events", [CATALOGUE, BINNED], ids=["exact", "binned"])
def test_an_incomplete_catalogue_is_fitted_from_its_threshold(events):
    """All events from magnitude 3.25 are seen, and below it ever fewer."""
    rng = np.random.default_rng(1)
    seen = events.where(rng.uniform(size=len(events.marks)) < np.exp(5 * (CATALOGUE.marks - 3.25)))
    assert not jh.fit(events, marks="gutenberg_richter").remedies
    result = jh.fit(seen, marks="gutenberg_richter")
    law, error = result.model.marks, result.stderr.marks.beta
    assert 3.1 <= law.lower <= 3.35 and abs(law.beta - 2.303) < 4 * error
    assert (np.isnan(result.residuals) == (seen.marks < law.lower)).all()
    assert quietly(seen, marks="gutenberg_richter", exclude=()).model.marks.beta < 2.303 - 8 * error
    named = quietly(seen, jh.Hawkes(0.5, 0.5, jh.Exponential(2.0), marks=jh.GutenbergRichter(2.0, 0.5, 2.45, 9.0)))
    assert named.model.marks.lower == np.float32(2.45) and "`min_mark=3" in " ".join(named.warnings)


def test_marks_of_another_law_get_no_threshold():
    uniform = np.random.default_rng(0).integers(0, 500, 477) * 1.0
    assert completeness.complete_from(jh.ParetoMarks(1.0, 0.0, -0.5, shift=1.0), uniform, 1.0) is None
    assert completeness.complete_from(jh.GutenbergRichter(1.0, 0.0), uniform, 1.0) is None


def test_the_law_of_marks_is_tested():
    """A right law falls below the threshold once in 1,000."""
    for data in map(checked_data, (CATALOGUE, BINNED)):
        right, wrong = (marks_p_value(jh.GutenbergRichter(beta, 1.2, 2.45), data) for beta in (2.303, 2.5))
        assert right > 1e-3 > wrong


@pytest.mark.thorough
def test_a_law_without_a_continuous_cdf_is_tested_by_its_draws():
    data = checked_data(events_of(np.arange(400) / 40, marks=np.tile([1.0, 1.0, 1.0, 5.0], 100)))
    right, wrong = (marks_p_value(jh.EmpiricalMarks([1, 5], [1, 1], [w, 1]), data) for w in (3, 1))
    assert right > 1e-3 > wrong


@pytest.mark.thorough
def test_omoris_law_below_one_is_sent_to_the_taper():
    def delays(rng, n):
        return 0.01 * ((1 + rng.uniform(size=n) * (1e5**0.2 - 1)) ** 5 - 1)

    result = quietly(drawn(0.2, 0.9, delays, 1000.0), "power_law")
    assert any('fit "tapered_power_law"' in warning for warning in result.warnings)


@pytest.mark.thorough
def test_the_start_method_stays_open():
    program = (
        "import multiprocessing, jaxhawkes as jh; jh.fit(jh.as_events([1.0, 2.0, 2.1, 7.0]));"
        "multiprocessing.set_start_method('spawn')"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True, timeout=300)
