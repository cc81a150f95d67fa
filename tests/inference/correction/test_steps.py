"""Finding and checking the grid of rounded times, and placing events within its steps."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

from jaxhawkes import Events, HawkesError
from jaxhawkes.inference.correction.steps import Runs, grid_step, jittered_in, rounded_down, steps_of

NUMBERS = np.sort(np.random.default_rng(0).integers(0, 3000, 2000)).astype(float)


def jittered(events, resolution=None):
    return jittered_in(steps_of(events, resolution), events)[0]


def events_of(*paths, horizon=None, **fields):
    times = np.concatenate(paths)
    return Events(
        times=times,
        types=np.arange(len(times)) % 2,
        offsets=np.cumsum([0, *map(len, paths)]),
        work=np.zeros(len(paths), int),
        n_types=2,
        horizon=float(times.max()) if horizon is None else horizon,
        **fields,
    )


GRIDS = {
    "whole numbers": (NUMBERS, 1.0),
    "tenths": (NUMBERS * 0.1, 0.1),
    "seconds in days": (NUMBERS / 86400, 1 / 86400),
    "another origin": (NUMBERS * 60 + 17.3, 60.0),
    "Unix milliseconds": ((1.7e9 + NUMBERS / 1000) - 1.7e9, 0.001),
    "float32": (((NUMBERS + 50_000) / 3600).astype(np.float32), 1 / 3600),
    "six printed digits": (np.round(NUMBERS / 86400, 6), 1 / 86400),
    "days across summer time": (NUMBERS + (NUMBERS % 365 > 180) / 24, 1.0),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_is_found_and_serves_as_a_resolution(name):
    times, step = GRIDS[name]
    events = events_of(times)
    found = grid_step(times.astype(float), events.paths)
    assert found == pytest.approx(step, rel=1e-4)
    for width in (step, float(f"{found:.12g}")):
        numbers = steps_of(events, width).recorded_in(times, events.paths)
        np.testing.assert_array_equal(numbers - numbers[0], NUMBERS - NUMBERS[0])


def test_a_round_step_is_named_without_noise():
    times = (NUMBERS * 0.1).astype(np.float32).astype(float)
    assert grid_step(times, np.zeros(len(times), int)) == 0.1


@pytest.mark.parametrize("n", [5, 21, 100, 100_000])
def test_exact_times_show_no_grid(n):
    for seed in range(20):
        assert grid_step(np.sort(np.random.default_rng(seed).random(n)), np.zeros(n, int)) is None


def test_each_path_may_have_its_own_origin():
    events = events_of(NUMBERS, NUMBERS[:0], NUMBERS + 0.25, NUMBERS + 0.75, horizon=4000.0)
    np.testing.assert_allclose(steps_of(events, 1).starts, [0, 0, 0.25, 0.75])


def test_a_window_that_closes_at_an_event_gains_that_step():
    events = events_of(np.array([0.0, 4.0]), np.array([1.0]), np.array([2.0]), ends=np.array([4.0, 3.0, 2.5]))
    assert steps_of(events, 1).ends.tolist() == [5, 3, 2.5]
    assert 2 < jittered(events, 1).times[-1] < 2.5


@pytest.mark.parametrize(("begin", "first"), [(0, 0), (1e-9, 0.1), (0.3, 0.3), (0.1 + 0.2, 0.3), (0.31, 0.4)])
def test_begin_moves_up_to_a_step(begin, first):
    assert steps_of(events_of(NUMBERS * 0.1), 0.1).first_from(np.array([begin])) == pytest.approx(first)


def test_jittered_events_are_uniform_in_their_steps_and_keep_their_columns():
    events = events_of(NUMBERS * 2, NUMBERS * 2, marks=np.arange(4000.0), resolution=2.0, unit="day")
    moved = jittered(events)
    rows = moved.marks.astype(int)
    shares = (moved.times - events.times[rows]) / 2
    assert stats.kstest(shares, "uniform").pvalue > 1e-3 > stats.kstest(shares**1.2, "uniform").pvalue
    assert sorted(rows) == list(range(4000)) != rows.tolist()
    np.testing.assert_array_equal((moved.types, moved.paths), (events.types[rows], events.paths[rows]))
    assert all((np.diff(path.times) > 0).all() for path in moved)
    assert (moved.resolution, moved.unit) == (None, "day")
    np.testing.assert_array_equal(jittered(events).times, moved.times)
    np.testing.assert_array_equal(rounded_down(moved, 2).times, events.times)


def test_runs():
    runs = Runs(np.array([0, 0, 0, 2, 2, 2]), np.array([0, 0, 0, 0, 1, 1]))
    assert runs.backwards().tolist() == [2, 1, 0, 3, 5, 4]
    np.testing.assert_allclose(runs.even_shares(), [1 / 4, 2 / 4, 3 / 4, 1 / 2, 1 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("times", "resolution", "message"),
    [
        *((NUMBERS, bad, "must be the positive length") for bad in (0, -1, np.nan, np.inf, True, [1, 2], "x")),
        (NUMBERS, 86400, "must hold from 2"),
        (NUMBERS, 1e-300, "must hold from 2"),
        (NUMBERS, 2, "They lie on a grid of 1; give resolution=1"),
        (NUMBERS, 1.001, "They lie on a grid of 1; give resolution=1"),
        (NUMBERS * 60, 1, "rounded more coarsely than that. Give resolution=60"),
        (np.sort(NUMBERS + np.random.default_rng(1).random(2000)), 1, "Leave resolution out"),
        (np.append(NUMBERS, 3000 + np.pi / 7), 1, r"times\[2000\] is 3000.44"),
        (((NUMBERS + 1e7) / 10).astype(np.float32), 0.1, "float32 cannot hold such steps"),
    ],
)
def test_a_resolution_that_the_times_contradict(times, resolution, message):
    with pytest.raises(HawkesError, match=message):
        steps_of(events_of(times), resolution)


def test_the_argument_comes_before_the_events_own_resolution():
    events = dataclasses.replace(events_of(NUMBERS * 2), resolution=1.0)
    assert steps_of(events, 2).width == 2
