import datetime

import jax
import numpy as np
import pandas
import polars
import pyarrow
import pytest

import jaxhawkes as jh
from jaxhawkes import HawkesError, as_events

pytestmark = pytest.mark.filterwarnings("error")
DATES = [datetime.datetime(2015, 1, 2, 12), datetime.datetime(2015, 1, 1, 6)]


@pytest.mark.parametrize("wrap", [list, tuple, np.array, pandas.Series, polars.Series, pyarrow.array])
def test_columns(wrap):
    events = as_events(*map(wrap, ([7.0, 3, 5], ["b", "a", "b"], [1, 2, 3])), paths=wrap(["x", "y", "x"]), start=1)
    assert {name: column.tolist() for name, column in events.to_dict().items()} == {
        "path": [0, 0, 1],
        "time": [4, 6, 2],
        "type": [1, 1, 0],
        "mark": [3, 1, 2],
    }
    assert (events.names, events.horizon, events.origin) == (("a", "b"), 6, 1)


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        np.array(DATES, "M8[m]"),
        np.array(list(map(str, DATES))),
        pandas.Series(DATES),
        pandas.Series(DATES).dt.tz_localize("Asia/Tokyo"),
        pandas.DatetimeIndex(DATES),
        polars.Series(DATES),
        polars.Series(DATES).dt.replace_time_zone("Asia/Tokyo"),
        pyarrow.chunked_array([DATES[:1], DATES[1:]]),
        pyarrow.array(pandas.Series(DATES).dt.tz_localize("+05:30")),
        [date.replace(tzinfo=datetime.timezone(datetime.timedelta(hours=-8))) for date in DATES],
        [1420200000, 1420092000],
    ],
)
def test_dates(times):
    events = as_events(times, start=datetime.date(2015, 1, 1), end=pandas.Timestamp("2015-01-03"), unit="day")
    assert (events.times.tolist(), events.horizon) == ([0.25, 1.5], 2)


def test_a_start_with_a_zone_is_that_instant_and_one_without_follows_the_rules_of_the_times():
    times = pandas.Series(pandas.to_datetime(["2024-07-01 12:00", "2024-07-02 12:00"])).dt.tz_localize(
        "Europe/Berlin"
    )
    for given in (times, polars.from_pandas(times), pyarrow.array(times)):
        winter = as_events(given, start="2024-01-01")
        assert (winter.origin, winter.utc_offset) == (np.datetime64("2023-12-31T23:00"), 7200)
        assert as_events(given, start="2024-07-01T00:00Z", unit="hour").times.tolist() == [10, 34]


def test_categories_of_other_columns_of_polars_are_no_types():
    frame = polars.DataFrame({"venue": ["x", "y", "z"], "side": ["sell", "buy", "buy"]}).cast(polars.Categorical)
    events = as_events([1, 2, 3], frame["side"])
    assert (events.names, events.types.tolist()) == (("buy", "sell"), [1, 0, 0])


def test_as_many_types_as_the_engine_takes():
    assert as_events(np.arange(4096), np.arange(4096)).names is None
    assert as_events(np.arange(4096), [f"n{k}" for k in range(4096)]).n_types == 4096
    assert as_events([1, 2], [2019, 2020]).names == ("2019", "2020")


def test_durations():
    spans = [datetime.timedelta(minutes=90), datetime.timedelta(minutes=30)]
    for times in (spans, pandas.Series(spans), polars.Series(spans)):
        assert as_events(times, start=0, unit=datetime.timedelta(hours=1)).times.tolist() == [0.5, 1.5]


def test_names_and_categories_give_the_order_of_types():
    names = ["sell", "cancel", "buy"]
    for types, given in [
        (["buy", "sell"], names),
        ([2, 0], names),
        (pandas.Categorical(["buy", "sell"], names), None),
        (polars.Series(["buy", "sell"], dtype=polars.Enum(names)), None),
    ]:
        events = as_events([1, 2], types, names=given)
        assert (events.types.tolist(), events.names) == ([2, 0], tuple(names))


def test_the_lists_of_tick_go_there_and_back():
    lists = [[np.array([0.5, 2.0]), np.array([1.0])], [np.zeros(0), np.zeros(0)], [np.zeros(0), np.array([0.25])]]
    events = as_events(lists, start=0, end=3)
    np.testing.assert_equal([events.timestamps(i) for i in range(3)], lists)
    assert as_events(lists[0], marks=[[7, 8], [9]]).marks.tolist() == [7, 9, 8]


def test_ties_and_near_ties_are_in_a_stable_order():
    times = 1 + np.random.default_rng(0).integers(300, size=5000) * 2.0**-45
    events = as_events(times, marks=np.arange(5000), start=0)
    np.testing.assert_array_equal(events.marks, np.argsort(times, kind="stable"))


def test_windows_with_few_events():
    assert as_events([], start=0, end=5).counts().tolist() == [[0]]
    assert (as_events([7]).horizon, as_events([7, 7]).times.tolist()) == (0, [0, 0])


def test_jax_arrays_under_strict_settings():
    times, types = jax.device_put((np.array([2.0, 1.0], np.float32), np.array([0, 1], np.int32)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        events = as_events(times, types)
        assert events[jax.device_put(np.array([True]))].types.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[]], {}, "no events"),
        ([[1, np.nan]], {}, r"times\[1\] is nan"),
        ([[1, None]], {}, r"times\[1\] is empty"),
        ([pandas.Series([DATES[0], None])], {}, r"times\[1\] is NaT"),
        ([np.ma.array([1, 2], mask=[0, 1])], {}, r"times\[1\] is masked"),
        ([[True, False]], {}, r"times\[0\] is True"),
        ([pandas.DataFrame({"a": [1], "b": [2]})], {}, r"DataFrame with shape \(1, 2\).*one column"),
        ([[1, 2], [0]], {}, "2 times and 1 types"),
        ([[1, 2], ["a", None]], {}, r"types\[1\] is empty"),
        (
            [[1, 2], pyarrow.chunked_array([["a"], [None]], "string").dictionary_encode()],
            {},
            r"types\[1\] is empty",
        ),
        ([[1, 2], pyarrow.chunked_array([[0], [None]], "int8")], {}, r"types\[1\] is empty"),
        ([pyarrow.chunked_array([DATES, [None]], pyarrow.timestamp("us"))], {}, r"times\[2\] is empty"),
        ([[1, 2], None, pyarrow.chunked_array([[0.5], [None]], "double")], {}, r"marks\[1\] is empty"),
        ([[1, 2], [0, 0.5]], {}, r"types\[1\] is 0.5"),
        ([[1, 2], ["a", "c"]], {"names": ["a", "b"]}, r"types\[1\] is 'c'"),
        ([[1, 2]], {"names": ["a", "b"]}, "types must say"),
        ([[1, 2], None, [1, np.inf]], {}, r"marks\[1\] is inf"),
        ([[[1], [2]], [0, 1]], {}, "as in tick"),
        ([[[[1], [2]], [[3]]]], {}, "every path"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(HawkesError, match=message):
        as_events(*arguments, **options)


def test_dates_elsewhere_point_here():
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0))
    for times in (DATES, pandas.Series(DATES), np.array(DATES, "M8[s]")):
        with pytest.raises(HawkesError, match=r"dates"):
            jh.residuals(model, times, 0)
