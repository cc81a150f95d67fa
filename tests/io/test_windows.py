"""A window for each path, tables of counts, a least mark, and the clock that events remember."""

import io

import numpy as np
import pandas
import pytest

from jaxhawkes import Events, HawkesError, as_events, load_events

pytestmark = pytest.mark.filterwarnings("error")
RUNS = "sequence id,time,from,to\nb,12,10,20\na,1,0,5\nb,19,10,20\na,3,0,5\n"
DAYS = "date,cases\n2020-03-01,3\n2020-03-02,0\n2020-03-03,2\n"


def load(text, **options):
    return load_events(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("from", "to"),
        ([0, 10], np.array([5, 20])),
        ({"b": 10, "a": 0}, pandas.Series({"b": 20, "a": 5})),
        ([10, 0, 10, 0], ["5", "20"]),
    ],
)
def test_each_path_has_its_window(start, end, tmp_path):
    events = load(RUNS, start=start, end=end)
    assert (events.times.tolist(), events.ends.tolist(), events.horizon) == ([1, 3, 2, 9], [5, 10], 10)
    assert events.origin.tolist() == [0, 10]
    events.save(file := tmp_path / "runs.npz")
    np.testing.assert_equal(vars(load_events(file)), vars(events))
    cut = load_events(file, end=[4, 30], unit=2)
    assert (cut.times.tolist(), cut.ends.tolist()) == ([0.5, 1.5, 1, 4.5], [2, 10])


def test_paths_may_run_from_their_first_event_to_their_last():
    times = ["2020-01-05", "2020-01-01", "2020-01-02", "2020-01-08"]
    events = as_events(times, paths=[1, 0, 0, 1], start="first", end="last", unit="day")
    assert (events.times.tolist(), events.ends.tolist()) == ([0, 1, 0, 3], [1, 3])
    assert events.clock.time_of("2020-01-06").tolist() == [5, 1]


def test_a_path_with_a_window_and_no_events_is_kept():
    assert load(RUNS, start=0, end={"a": 5, "b": 20, "c": 7}).counts().tolist() == [[2], [2], [0]]
    assert as_events([1, 2], paths=[0, 0], start=0, end=[3, 4, 5]).ends.tolist() == [3, 4, 5]


def test_windows_show_that_paths_count_from_1():
    for end in ([3, 4], {1: 3, 2: 4}, [3, 3, 3, 4], "last"):
        assert as_events([1, 2, 3, 4], paths=[1, 1, 1, 2], start=0, end=end).ends.tolist() == [3, 4]


def test_events_after_their_own_end_are_counted():
    with pytest.warns(UserWarning, match="1 of 4 events are left out: 0 before start and 1 after end"):
        assert load(RUNS, start=0, end=[2, 20]).times.tolist() == [1, 12, 19]


def test_a_table_of_counts(tmp_path):
    events = load(DAYS, count="cases", unit="day")
    assert (events.times.tolist(), events.resolution, events.horizon) == ([0, 0, 0, 2, 2], 1, 3)
    events.save(file := tmp_path / "days.npz")
    assert (load_events(file, unit="hour").resolution, load_events(file, unit="hour").horizon) == (24, 72)
    assert len(load(DAYS, count=False).times) == 3
    with pytest.warns(UserWarning, match="2 of 5 events are left out"):
        assert load(DAYS, count="cases", end="2020-03-03", unit="day").horizon == 2


def test_counts_with_a_column_for_each_type_or_without_their_empty_rows():
    wide = load("week,north,south\n1,2,0\n2,0,1\n", time="week", count=["north", "south"])
    assert (wide.names, wide.types.tolist(), wide.times.tolist()) == (("north", "south"), [0, 0, 1], [0, 0, 1])
    sparse = as_events([0.0, 0.2, 0.5], counts=[1, 2, 1])
    assert (sparse.resolution, sparse.horizon) == (0.1, 0.6)
    assert load("day,cases\n1,30\n2,7\n3,12\n", count="cases").counts().sum() == 49


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,count\n2020-03-01,3\n2020-03-02,1\n2020-03-03,2\n", {}, "count='count'"),
        ("date,flu\n2020-03-01,3\n2020-03-08,0\n2020-03-15,2\n", {}, "count='flu'"),
        ("2020-03-01,3\n2020-03-02,0\n2020-03-03,3\n2020-03-04,3\n", {}, "count=1"),
        ("time,n\n1,3\n2,0\n5,2\n", {"count": "n"}, "2 steps have no row"),
        ("time,n\n0,3\n1,1\n3.14159,2\n", {"count": "n"}, "not evenly spaced"),
        ("time,n\n" + "".join(f"{k},{k * k}\n" for k in range(20)), {"count": "n"}, "running totals"),
    ],
)
def test_doubtful_counts_get_a_warning(text, options, message):
    with pytest.warns(UserWarning, match=message):
        load(text, **options)


def test_the_events_before_a_time():
    early = load(RUNS, start="from", end="to").before(6)
    assert (early.times.tolist(), early.ends.tolist(), early.horizon) == ([1, 3, 2], [5, 6], 6)
    days = load(DAYS, count="cases", unit="day")
    for time in ("2020-03-03", 2.5):
        assert (days.before(time).times.tolist(), days.before(time).horizon) == ([0, 0, 0], 2)
    with pytest.raises(HawkesError, match="must lie in the events' window"):
        days.before("2019-01-01")


def test_min_mark_keeps_the_window_and_the_marks_at_the_threshold():
    for marks in ([3.0, 4.1, 5.0, 4.0], np.float32([3.0, 4.1, 5.0, 4.0])):
        events = as_events([0, 1, 2, 9], marks=marks, min_mark=4.1)
        assert (events.times.tolist(), events.horizon) == ([1, 2], 9)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RUNS, {"end": [5, 20, 30]}, "3 values for 2 paths"),
        (RUNS, {"end": {"a": 5}}, "no value for the path 'b'"),
        (RUNS, {"end": [5, np.nan]}, r"end\[1\] is nan"),
        (RUNS, {"end": "until"}, "end is 'until'.*a column's name"),
        (RUNS, {"start": "to", "end": "from"}, "window of path 0 would run from 5 back to 0"),
        (RUNS + "a,4,0,6\n", {"end": "to"}, "line 6, column 'to' is '6'; a path has one end, and line 3"),
        (DAYS, {}, "'cases' looks like a count.*count='cases'.*count=False"),
        (DAYS + "2020-03-04,-1\n", {"count": "cases"}, "line 5, column 'cases' is '-1'; a count"),
        (DAYS + "2020-03-04,0.5\n", {"count": "cases"}, "line 5, column 'cases' is '0.5'; a count"),
        (DAYS + "2020-03-04,1e12\n", {"count": "cases"}, "add up to 1,000,000,000,005"),
        (DAYS, {"count": "cases", "end": "2020-03-03 12:00"}, "end lies 0.5 of the way through a step"),
        ("time,n\n1,3\n", {"count": "n"}, "length of their step is not known"),
        ("time,mag\n1,3\n", {"min_mark": 4}, "the greatest mark is 3"),
        ("time,mag\n1,3\n", {"min_mark": "big"}, "min_mark is 'big'"),
        ("time,mag\n1,3\n", {"min_mark": 2, "mark": False}, "have no marks"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(HawkesError, match=message):
        load(text, **options)


def test_a_zoned_clock_is_remembered(tmp_path):
    load("time\n2024-03-01T09:30+09:00\n2024-03-02T09:30+09:00\n", unit="hour").save(
        file := tmp_path / "events.npz"
    )
    events = Events.load(file)
    assert (events.origin, events.utc_offset) == (np.datetime64("2024-03-01T00:30"), 32_400)
    assert events.clock.time_of("2024-03-01 12:00") == events.clock.time_of("2024-03-01T03:00Z") == 2.5
    assert events.clock.time_of("2024-03-01 03:00", utc=True) == 2.5
    assert events.clock.date_of(2.5) == np.datetime64("2024-03-01T03:00")
    assert events.clock.in_words(2.5) == "2024-03-01T12:00:00+09:00"
    assert events.clock.monday() == np.datetime64("2024-02-25T15:00")  # Monday's midnight in Tokyo.
    assert events.clock.span_of("7 days") == 168
    assert load_events(file, start="2024-03-01").times.tolist() == [9.5, 33.5]


def test_plain_numbers_have_no_calendar():
    events = as_events([1.5, 2.5])
    assert (events.clock.monday(), events.clock.time_of(3), events.clock.date_of(1)) == (
        None,
        3,
        2.5,
    )
    with pytest.raises(HawkesError, match="have no dates"):
        events.clock.time_of("2024-03-01")
    with pytest.raises(HawkesError, match="no known length"):
        events.clock.span_of("7 days")
