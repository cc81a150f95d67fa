"""Tables of covariates, and the tally of a table of counts."""

import dataclasses
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxhawkes as jh
from jaxhawkes.clock import Clock
from jaxhawkes.io.covariates import read_covariates

pytestmark = pytest.mark.filterwarnings("error")
BERLIN = Clock(np.datetime64("2024-03-29T23:00"), "hour", "Europe/Berlin")
TABLE = {"time": np.arange(6), "x": [0.5, 2, 1, 3, 0, 1], "y": [1, 0, 0, 1, 1, 0]}


def test_dates_are_on_the_local_clock_and_later_rows_are_kept_while_they_are_whole():
    text = "Date;rain;day\n31.03.2024;2,5;off\n29.03.2024;;on\n30.03.2024;1;on\n01.04.2024;0;on\n02.04.2024;;on\n"
    dates = pd.to_datetime(["2024-03-30", "2024-03-31", "2024-04-01", "2024-04-02"]).tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"rain": [1, 2.5, 0, np.nan], "day": ["on", "off", "on", "on"]}, index=dates)
    for source in (io.StringIO(text), frame, frame.assign(time=dates.as_unit("s").asi8).reset_index(drop=True)):
        edges, values, names = read_covariates(source, BERLIN, 1, 60)
        assert (edges.tolist(), names) == ([0, 24, 47, 71], ("rain", "day=on"))
        assert values.tolist() == [[1, 1], [2.5, 0], [0, 1]]
    assert read_covariates(frame, BERLIN, 25, 30, ["day=on", "rain"]).values.tolist() == [[0, 2.5], [1, 0]]


def test_the_last_of_a_list_of_changes_lasts_and_a_long_gap_is_named():
    edges, values, names = read_covariates({"time": [100, 160], "ban": [False, True]}, Clock(100.0, 2.0), 0, 99)
    assert (edges.tolist(), values.tolist(), names) == ([0, 30, 99], [[0], [1]], ("ban=True",))
    with pytest.warns(UserWarning, match="no row between time 3 and time 20"):
        assert read_covariates(TABLE | {"time": [0, 1, 2, 3, 20, 21]}, Clock(), 0, 22).edges[3:5].tolist() == [
            3,
            20,
        ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": [0, 1, np.nan, 3, 0, 1]}, "row 2, column 'x' is nan"),
        ({"x": [0, 1, np.inf, 3, 0, 1]}, "row 2, column 'x' is inf"),
        ({"x": [2] * 6}, "'x' is constant"),
        ({"x": ["a"] * 6}, "'x=a' is constant"),
        ({"z": 2 * np.array(TABLE["x"]) - TABLE["y"] + 7}, "'z' is collinear with 'x' and 'y'"),
        ({"time": [0, 1, 2, 2, 4, 5]}, "row 3.*that time too"),
        ({"time": np.arange(6) + 0.5}, "first row is at time 0.5"),
        ({"time": np.arange(6) / 2}, "rows end at time 3, and values are needed until time 6"),
        ({"time": pd.date_range("2024-01-01", periods=6)}, "the events have no dates"),
    ],
)
def test_bad_covariates_are_refused(change, cause):
    with pytest.raises(jh.HawkesError, match=f"^The table of covariates: .*{cause}"):
        read_covariates(TABLE | change, Clock(), 0, 6)


def test_a_forecast_needs_the_columns_of_the_model():
    with pytest.raises(jh.HawkesError, match="lacks the model's 'z'"):
        read_covariates(TABLE, Clock(), 0, 6, ["x", "z"])
    with pytest.raises(jh.HawkesError, match=r"row 5, column 'x' is 'c'; the fit has not seen"):
        read_covariates(TABLE | {"x": list("ababac")}, Clock(), 0, 6, ["x=b"])
    with pytest.raises(jh.HawkesError, match="covariates is an array"):
        read_covariates(np.zeros((3, 2)), Clock(), 0, 6)


def test_a_table_of_counts_keeps_its_tally_while_its_events_stay():
    table = {"path": [1, 0, 0, 0, 0], "time": [0, 1, 0, 1, 2], "type": [0, 1, 1, 1, 0], "n": [4, 2, 3, 1, 0]}
    events = jh.load_events(table, count="n")
    expected = [[0, 0, 1], [0, 1, 0], [1, 1, 0], [3, 3, 4]]
    assert dataclasses.replace(events, unit=2.0).tally is events.tally
    for same in (events, pickle.loads(pickle.dumps(events)), events[:]):
        assert [column.tolist() for column in same.tally] == expected
    assert events.before(1).tally.counts.tolist() == [3, 4]
