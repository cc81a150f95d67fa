import dataclasses
import gzip
import io

import numpy as np
import pytest

from jaxhawkes import Events, HawkesError, as_events, load_events
from jaxhawkes.io.text import sources

pytestmark = pytest.mark.filterwarnings("error")


def load(text, **options):
    return load_events(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


@pytest.mark.parametrize(
    ("text", "options", "times", "types"),
    [
        ("1.5\n0.5\n4", {}, [0, 1, 3.5], [0, 0, 0]),
        ("time\n1,5\n0,5\n", {}, [0, 1], [0, 0]),
        ("1,30\n0,45\n1,45\n2,56\n", {}, [0, 15, 15, 26], [1, 0, 1, 2]),
        ("  0.5   1\n\t2.5 0 \n", {}, [0, 2], [1, 0]),
        ("# time type\n1.0e+00 0.0e+00\n2.5e+00 1.0e+00\n", {}, [0, 1.5], [0, 1]),
        ("time, type\n1, b\n 3 ,\ta \n", {}, [0, 2], [1, 0]),
        ('time, type\n1, "b, c"\n3, a\n', {}, [0, 2], [1, 0]),
        ("time,type,,\n1,b,,\n3,a,,\n,,,\n", {}, [0, 2], [1, 0]),
        ("time,type\n1,b\ntime,type\n# 2,b\n3,a\n", {}, [0, 2], [1, 0]),
        ('time,type,note\n1,b,"two\nlines"\n3,a\n', {}, [0, 2], [1, 0]),
        ("time,type,note\n1,b,5 km; N\n3,a,7 km; S\n", {}, [0, 2], [1, 0]),
        ('"time","type"\n"1",5.5,"b"\n"2",7.5,"a"\n', {}, [0, 2], [1, 0]),
        (",time,type\n0,5.5,node10\n1,7.5,node9\n", {}, [0, 2], [1, 0]),
        ("time;type\n1.000,5;a\n2.000,25;a\n", {}, [0, 999.75], [0, 0]),
        ('time,type\n"1,000.5",a\n"2,000.25",a\n', {}, [0, 999.75], [0, 0]),
        ("ts\n1700000000000000003\n1700000000000000001\n", {}, [0, 2], [0, 0]),
        ("ts\n1420070400000\n1420156800000\n", {"unit": "hour", "start": "2014-12-31"}, [24, 48], [0, 0]),
        ("time\n10\n40\n", {"start": 4, "end": 64, "unit": 6}, [1, 6], [0, 0]),
        ("a,b\n1.5,7.5\n2.5,9.5\n", {"time": -1}, [0, 2], [0, 0]),
        ("a,B c\n1.5,x\n2.5,y\n", {"time": "a", "type": "b_c"}, [0, 1], [0, 1]),
        ("time,type\n1,x\n2,y\n", {"type": False}, [0, 1], [0, 0]),
        ("2015-01-01T09:00+09:00\n2015-01-01T00:00:30Z\n", {}, [0, 30], [0, 0]),
        ("date\n20150131\n20150202\n", {"unit": "day"}, [0, 2], [0, 0]),
        ("date\n01/02/2015\n13/02/2015\n", {"unit": "day"}, [0, 12], [0, 0]),
        ("date\n01/02/2015\n02/02/2015\n", {"unit": "day", "day_first": False}, [0, 31], [0, 0]),
        ('date\n"Feb 28, 2016"\n1 March 2016\n', {"unit": "day"}, [0, 2], [0, 0]),
        ("date,time\n2015-01-01,23:00\n2015-01-02,1:30\n", {"unit": "hour"}, [0, 2.5], [0, 0]),
        ("year,month,day,hour,minute\n2015,1,1,23,0\n2015,1,2,1,5\n", {"unit": "minute"}, [0, 125], [0, 0]),
        ("time\n09:31:00.5\n09:30\n", {"start": "09:30"}, [0, 60.5], [0, 0]),
        ("date\n0869-07-13\n2011-03-11\n", {"unit": "day"}, [0, 416_982], [0, 0]),
    ],
)
def test_forms(text, options, times, types):
    events = load(text, **options)
    assert (events.times.tolist(), events.types.tolist()) == (times, types)


def test_a_catalogue_keeps_its_clock_and_marks(tmp_path):
    text = (
        "Year,Month,Day,Time,Depth,Mag,Region,Timestamp\n"
        '2015,01,03,12:00:00, 64.0,7.8,"9km N of Oshima, Japan",1420286400\n'
        '2015,01,02,06:00:00, 17.0,7,"Izu Islands, Japan",1420178400\n'
    )
    (file := tmp_path / "quakes.csv.gz").write_bytes(gzip.compress(text.encode()))
    for time in (None, "Time", ["Year", "Month", "Day", "Time"]):
        events = load_events(file, time=time, start="2015-01-01", end="2016-01-01", unit="days")
        assert (events.times.tolist(), events.marks.tolist(), events.n_types) == ([1.25, 2.5], [7, 7.8], 1)
        assert (events.horizon, events.origin, events.unit) == (365, np.datetime64("2015-01-01"), "day")


def test_our_own_csv_starts_at_0_and_keeps_empty_paths_and_types():
    events = load("path,time,type\n0,0.5,2\n2,0.25,0\n2,1.5,2\n", end=2)
    assert (events.times.tolist(), events.horizon, events.names) == ([0.5, 0.25, 1.5], 2, None)
    assert events.counts().tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 1]]
    assert len(load("path,time,type\n5000,0.5,0\n5001,0.25,0\n")) == 2


def test_types_that_count_from_1_are_names():
    assert load("time,type\n1,10\n2,1\n3,2\n").names == ("1", "2", "10")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "file is empty"),
        ("time,type\n", {}, "no events.*give start and end"),
        ("Title\n\ntime,type\n1,a\n\n,b\n", {}, "line 6, column 'time' is empty.*delete that row"),
        ('time\n1.5\n""\n2.5\n', {}, "line 3 is empty"),
        ("NaN\n1.5\n2.5\n", {}, "line 1, column 0 is 'NaN'"),
        ("time\n1\n1e999\n", {}, "line 3, column 'time' is inf"),
        ("time,type\n1,a\n2,\n", {}, "line 3, column 'type' is empty"),
        ("time,type\n1,0\n2,#DIV/0!\n", {}, "line 3, column 'type'.*needs a type"),
        ("time,mag\n1,3\n2,\n", {}, "line 3, column 'mag' is empty.*mark=False"),
        ("time,type\n1,a\n2,b,c\n3,a\n", {}, "line 3 has 3 cells"),
        ('time,type\n1,a\n2,"b\n3,a\n4,b"\n5,a\n', {}, "line 3 opens a quote"),
        (
            "sent time,read time\n1.5,2.5\n",
            {},
            "'sent time' and 'read time' could each be the time.*time='sent time'",
        ),
        ("1.5,2.5\n3.5,4.5\n", {}, "0 and 1 could each be the time.*time=0"),
        ("date\n01/02/2015\n03/02/2015\n", {}, "line 2.*day_first=True"),
        ("date\n13/02/2015\n02/13/2015\n", {}, "line 3.*no such day if the day comes first"),
        ("date\n01/02/15\n", {}, "four digits"),
        ("date\n2015-02-28\n2015-02-29\n", {}, "line 3.*no such day"),
        ("time\n2015-01-01 10:00Z\n2015-01-01 11:00\n", {}, "line 3.*lacks a time zone"),
        ('time,type\n"1,234",a\n"2,345",a\n', {}, "could be 1234 or 1.234"),
        ("time;type\n1,5;a\n2.5;a\n", {}, "line 3.*decimal sign"),
        ("time\n1\n", {"type": "side"}, "no column for type='side'. The columns are 'time'"),
        ("time\n1\n", {"time": 0, "mark": 0}, "given twice"),
        ("time\n1\n2\n", {"unit": "day"}, "plain numbers"),
        ("time\n1\n2\n", {"unit": "month"}, "unit is 'month'"),
        ("time\n1\n2\n", {"unit": -1}, "unit is -1"),
        ("time\n1\n2\n", {"start": float("nan")}, "start is nan"),
        ("time\n1\n2\n", {"start": 5, "end": 3}, "start must come before end"),
        ("time\n1\n2\n", {"start": 5, "end": 9}, "No event lies in the window.*2 before start"),
        ("date\n2015-01-01\n", {"start": 0}, "start is 0.*dates"),
        ("time,type\n" + "".join(f"{k}.5,x{k}\n" for k in range(1001)), {}, "1,001 different types.*type=False"),
        (b"PK\x03\x04 a workbook", {}, "spreadsheet.*CSV"),
        ('[{"time": 1}]', {}, "JSON"),
        (b"time\n1\n2\0\n3\n", {}, "line 3 has a zero byte"),
        (gzip.compress(b"time\n1\n", mtime=0)[:-9], {}, "cannot read it"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_refusals(text, options, message):
    with pytest.raises(HawkesError, match=message):
        load(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "time\n1\n2\n3\n9\n",
            {"start": 2, "end": 5},
            "2 of 4 events are left out: 1 before start and 1 after end",
        ),
        ("time,type\n1,Buy\n2,buy\n", {}, "'Buy' and 'buy' are two types"),
        ("time,type\n1,0\n2,1\n3,l\n4,0\n5,1\n", {}, "line 4, column 'type' is 'l'.*read as a name"),
        ("time,type\n1,café\n".encode("cp1252"), {}, "not UTF-8"),
        ("path,time,type\n0,1,0\n99,2,0\n", {}, "98 of the numbers.*empty paths"),
    ],
)
def test_warnings(text, options, message):
    with pytest.warns(UserWarning, match=message):
        load(text, **options)


def test_files_that_are_missing_or_too_large(tmp_path, monkeypatch):
    with pytest.raises(HawkesError, match=r"none\.csv: cannot read it"):
        load_events(tmp_path / "none.csv")
    with pytest.raises(HawkesError, match="use as_events"):
        load_events([1.0, 2.0])
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    (file := tmp_path / "large.csv").write_bytes(b"1\n" * 2**20)
    for source in (file, io.BytesIO(gzip.compress(file.read_bytes()))):
        with pytest.raises(HawkesError, match=r"larger than 1 MiB.*as_events"):
            load_events(source)


def test_an_npz_file_is_cut_on_the_clock_that_it_remembers(tmp_path):
    events = as_events(["2015-01-02", "2015-01-05"], ["a", "b"], [3, 4], start="2015-01-01", unit="day")
    events.save(file := tmp_path / "events")
    np.testing.assert_equal(vars(load_events(file)), vars(events))
    cut = load_events(file, start="2015-01-02", unit="hour", type=False, mark=False)
    assert (cut.times.tolist(), cut.n_types, cut.marks) == ([0, 72], 1, None)
    with pytest.raises(HawkesError, match="no columns to choose"):
        load_events(file, time=0)

    dataclasses.replace(Events.load(file), origin=None).save(file)
    cut = load_events(file, start=0.5, end=10, unit="hour")
    assert (cut.times.tolist(), cut.horizon, cut.unit) == ([12, 84], 228, "hour")
