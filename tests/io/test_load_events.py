import dataclasses
import gzip
import io
import subprocess
import sys
import warnings
from decimal import Decimal, localcontext

import numpy as np
import pandas
import polars
import pytest

from jaxhawkes import Events, HawkesError, as_events, load_events
from jaxhawkes.io import tables
from jaxhawkes.io.event_files import write_csv
from jaxhawkes.io.tables import read_file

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
        (
            "tag,time,note\nplain,1.0,x\n#jax,2.5,\nplain,3.0,y\n# a remark\n#,4,\n",
            {"type": "tag"},
            [0, 1.5, 2, 3],
            [2, 1, 2, 0],
        ),
        ("time\n１．５\n２\n", {}, [0, 0.5], [0, 0]),
        ("id,time,type,x\n1,1.5,a,k\n#2,2.5,b,\n3,3.5,a,k\n", {}, [0, 1, 2], [0, 1, 0]),
        ("date,time\n20240301,134500\n20240302,093000\n", {}, [0, 71_100], [0, 0]),
        ("time\n20150131235959.25\n20150201000001.5\n", {}, [0, 2.25], [0, 0]),
        ("#jax,1.5\n#numpy,2.5\n", {}, [0, 1], [0, 1]),
        ("a,2.5\nb,3.5,x\nc,4.5,y\n", {"type": 0}, [0, 1, 2], [0, 1, 2]),
        ("date,time\n2024-03-01,13:45:00Z\n2024-03-02,14:45:00+01:00\n", {}, [0, 86_400], [0, 0]),
        ("date,time\n2024-03-01 00:00:00,13:45\n2024-03-02 00:00:00,13:46\n", {}, [0, 86_460], [0, 0]),
        ("year,month,day,hour,min,sec\n2020,1,1,0,0,0\n2020,1,1,6,30,5.5\n", {}, [0, 23_405.5], [0, 0]),
        ("yyyy,mm,dd,hh,mm,ss,ms\n2020,1,1,0,0,0,0\n2020,1,1,0,1,10,5\n", {"unit": "ms"}, [0, 70_005], [0, 0]),
        ("yr,mo,dy,hr,M\n2020,1,1,0,4.5\n2020,1,1,6,5.0\n", {"unit": "hour"}, [0, 6], [0, 0]),
        ("date,hour\n2020-01-01,23\n2020-01-02,1\n", {"unit": "hour"}, [0, 2], [0, 0]),
        ("time\n2024-03-01T09\n2024-03-01T11\n", {}, [0, 7200], [0, 0]),
        ("date\n20150131\n20150202\n", {"unit": "day", "start": 20150130}, [1, 3], [0, 0]),
        ("time\n2024-03-01T09:30+09:00\n", {"start": "2024-03-01 00:00", "unit": "hour"}, [9.5], [0]),
        ("time\n1.3.2024 09:30 -0330\n", {"start": "2024-03-01", "unit": "hour", "day_first": True}, [9.5], [0]),
        (
            "time\n2016-12-31T23:59:60\n2016-12-31T24:00\n2017-01-01T00:00:00.000000001\n",
            {},
            [0, 0, 1e-9],
            [0, 0, 0],
        ),
        ('time,type,note\n1,a,"one\ntwo, three, four, five"\n2,b,four\n', {}, [0, 1], [0, 1]),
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


def test_seventeen_digits_come_back_exactly():
    random = np.random.default_rng(0)
    values = np.sort(10 ** random.uniform(-9, 19, 5000)).tolist()
    with localcontext(prec=60):
        halfway = [
            f"{Decimal(f'{(Decimal(value) + Decimal(np.nextafter(value, 0))) / 2:.17g}'):f}" for value in values
        ]
    for cells in (list(map(repr, values)), halfway, [f"{value:,.20f}" for value in values]):
        expected = [float(cell.replace(",", "")) for cell in cells]
        for signs in ({}, str.maketrans(",.", ".,")):
            text = "time;type\n" + "".join(f"{cell.translate(signs)};a\n" for cell in cells)
            assert load(text, start=0).times.tolist() == expected


@pytest.mark.parametrize(
    ("cells", "unit", "times"),
    [
        ("20150130 20150131 20150201", "day", [0, 1, 2]),
        ("201501312358 201501312359 201502010001", "minute", [0, 1, 3]),
    ],
)
def test_a_few_compact_dates_are_read_as_dates_with_a_warning(cells, unit, times):
    with pytest.warns(UserWarning, match="read as dates.*decimal point"):
        assert load("\n".join(["time", *cells.split()]), unit=unit).times.tolist() == times
    assert load("time\n20150130.0\n20150201.0\n").times.tolist() == [0, 71]


def test_paths_may_have_names_but_those_of_files_are_none():
    assert load("path,time\nrun_a,0.5\nrun_a,1.5\nrun_b,0.7\n").counts().tolist() == [[2], [1]]
    assert len(load("path,time\n/index,0.5\n/about,1.5\n")) == 1


@pytest.mark.parametrize(
    "header", ["time,region,mag", "time,region,size", "when,region,mag", "time,region,size,depth"]
)
def test_asking_for_marks_never_changes_the_types(header):
    rows = ["1.5,north,2.5,7.5", "2.5,south,3.5,8.5", "4.5,north,2.25,9.5"]
    text = "\n".join([header, *(",".join(row.split(",")[: header.count(",") + 1]) for row in rows)])
    with warnings.catch_warnings(action="ignore"):
        assert len({load(text, mark=mark).names for mark in (None, False, 2)}) == 1


def test_the_columns_that_were_read_and_left_are_on_record():
    text = "Date,Clock,Depth,Mag,Lat,Lon\n2015-01-01,09:30,7.5,3.5,1.5,2.5\n"
    rows = read_file(io.StringIO(text), {"place": True})
    assert rows.columns == (
        "time from columns 'Date' and 'Clock', mark from column 'Mag', place from columns 'Lon' and 'Lat'; "
        "unused: 'Depth'"
    )


def test_frames_and_parquet_read_as_their_text_does(tmp_path):
    text = "date,clock,side,mag\n2015-01-02,12:00:00,sell,2.5\n2015-01-01,06:00:00,buy,1.0\n"
    typed = polars.read_csv(io.StringIO(text), try_parse_dates=True)
    frame = pandas.read_csv(io.StringIO(text), parse_dates=["date"])
    indexed = frame.set_index(frame["date"] + pandas.to_timedelta(frame["clock"]))[["side", "mag"]]
    typed.write_parquet(file := tmp_path / "events")
    spans = frame.assign(clock=pandas.to_timedelta(frame["clock"]))
    sources = [typed, typed.lazy(), typed.to_arrow(), typed.to_dict(), frame, indexed, spans, file]
    for source in [*sources, io.BytesIO(file.read_bytes())]:
        np.testing.assert_equal(vars(load_events(source, unit="day")), vars(load(text, unit="day")))
    with pytest.raises(HawkesError, match="The frame: row 1, column 'time' is nan"):
        load_events(pandas.DataFrame({"time": [1, None], "lists": [[1], [2, 3]]}))


@pytest.mark.thorough
def test_pyarrow_is_imported_only_to_read_and_pandas_never(tmp_path):
    polars.DataFrame({"time": [1.5, 2.5], "type": ["a", "b"]}).write_parquet(tmp_path / "events.parquet")
    (tmp_path / "events.csv").write_text('date,clock,mag\n31.1.2015,9:30,"1,000.5"\n,,\n1.2.2015,9:45,2\n')
    code = """import sys, jaxhawkes as jh
jh.as_events([1.0, 2.0], [0, 1]); assert "pyarrow" not in sys.modules
jh.load_events(sys.argv[1]), jh.load_events(sys.argv[2]); assert "pandas" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code, *tmp_path.iterdir()], check=True)


def test_types_that_count_from_1_are_names():
    assert load("time,type\n1,10\n2,1\n3,2\n").names == ("1", "2", "10")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "file is empty"),
        ("time,type\n", {}, "no events.*give `start` and `end`"),
        ("Title\n\ntime,type\n1,a\n\n,b\n", {}, "line 6, column 'time' is empty.*delete that row"),
        ('time\n1.5\n""\n2.5\n', {}, "line 3 is empty"),
        ("NaN\n1.5\n2.5\n", {}, "line 1, column 0 is 'NaN'"),
        ("time\n1\n1e999\n", {}, "line 3, column 'time' is inf"),
        ("time,type\n1,a\n2,\n", {}, "line 3, column 'type' is empty"),
        ("time,type\n1,0\n2,#DIV/0!\n", {}, "line 3, column 'type'.*needs a type"),
        ("time,mag\n1,3\n2,\n", {"mark": "mag"}, "line 3, column 'mag' is empty.*mark=False"),
        ("time,mag\n1,3\n2,\n", {"min_mark": 2}, "line 3, column 'mag' is empty"),
        ("time,size\n1,3\n", {"mark": True}, "no column is named as the mark.*mark='size'"),
        ("type,time\n#jax,1\n#jax,\nb,2\n", {}, "line 3, column 'time' is empty"),
        ("time\n1\n0x10\n", {}, "line 3, column 'time' is '0x10'"),
        ('time,type,note\n1,a,"5 inch\n2,b\n3,a\n', {}, "line 2 opens a quote"),
        ('time,type\n1,a\n# so,"far\n2,b\n3,a\n', {}, "line 3 opens a quote"),
        ("date,hour\n2020-01-01,6\n2020-01-01,25\n", {}, "line 3.*no such time of day"),
        (b"PAR1\x15\x04 cut off", {}, "damaged Parquet"),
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
        ("time\n1\n", {"type": "side"}, "no column for `type='side'`. The columns are 'time'"),
        ("time\n1\n", {"time": 0, "mark": 0}, "given twice"),
        ("time\n1\n2\n", {"unit": "day"}, "plain numbers"),
        ("time\n1\n2\n", {"unit": "month"}, "unit is 'month'"),
        ("time\n1\n2\n", {"unit": -1}, "unit is -1"),
        ("time\n1\n2\n", {"start": float("nan")}, "start is nan"),
        ("time\n1\n2\n", {"start": 5, "end": 3}, "start must come before end"),
        ("time\n1\n2\n", {"start": 5, "end": 9}, "No event lies in the window.*2 before start"),
        ("date\n2015-01-01\n", {"start": 0}, "start is 0.*dates"),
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
        ("time,mag\n1,2.5\n2,\n3,2.7\n", {}, "No marks are read, since line 3, column 'mag' is empty"),
        ("time,region,remarks\n1,north,ok\n2,south,ok\n3,north,ok\n", {}, "one type.*type='region'"),
        ("time,neuron\n0.1,0\n0.25,1\n0.7,0\n", {}, "one type.*type='neuron'"),
        ("time,region,size\n1,north,2.5\n2,south,1.5\n", {}, "'region' is read as the type"),
        ("path,time\nrun_a,1\nRun_A,2\n", {}, "are two paths"),
        ("time\n2024-03-01T09:30\n", {"start": "2024-03-01T00:00+09:00"}, "taken to be in UTC"),
        ("trial,time\n1,0.5\n2,0.25\n", {}, "one path.*path='trial'"),
        ("date,time\n2020-01-01,9h30\n2020-01-01,11h45\n", {}, "'date' alone, but 'time' may hold a part"),
        ("day,time\n1,23:00\n2,01:00\n", {}, "'time' alone, but 'day' may hold a part"),
        ("date,time,ampm\n2020-01-01,9:30,AM\n2020-01-01,1:30,PM\n", {}, "'ampm' may hold a part"),
        ("year,month,day,time\n2020,1,1,930\n2020,1,2,815\n", {}, "'day' may hold a part"),
        (
            "time\n2024-03-31T01:00+01:00\n2024-03-31T02:00+03:00\n",
            {"end": "2024-03-31 01:10"},
            "end has no time zone",
        ),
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
    monkeypatch.setattr(tables, "MAX_BYTES", 2**20)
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


def test_written_numbers_read_back_exactly():
    random = np.random.default_rng(0)
    times = np.r_[random.random(40_000), 10 ** random.uniform(-8, 17, 9000), 0, 5e-324, 1.7976931348623157e308]
    short = random.random(len(times)).astype(np.float32)
    write_csv(file := io.BytesIO(), [np.arange(len(times)) * 10**14, times, -short])
    rows = [line.split(b",") for line in file.getvalue().splitlines()]
    assert [int(row[0]) for row in rows] == [k * 10**14 for k in range(len(times))]
    assert [(float(row[1]), -float(row[2])) for row in rows] == list(zip(times, short.tolist(), strict=True))


def test_a_log_with_thousands_of_names(monkeypatch):
    nodes = np.random.default_rng(0).integers(6000, size=30_000)
    text = "time,user\n" + "".join(f"{k}.5,u{node}\n" for k, node in enumerate(nodes))
    events = load(text, type="user")
    assert [events.names[j] for j in events.types] == [f"u{node}" for node in nodes]
    with pytest.warns(UserWarning, match="one type.*type='user'"):
        load(text)
    monkeypatch.setattr("jaxhawkes.io.numbering.MOST_TYPES", 5000)
    with pytest.raises(HawkesError, match=r"different types, and the limit is 5,000.*type=False"):
        load(text, type="user")


def test_a_sample_of_a_large_network_keeps_its_numbers():
    assert load("path,time,type\n0,0.5,99999\n0,0.7,1203\n").types.tolist() == [99_999, 1203]
    assert load("path,time,type\n0,0.5,2016\n0,0.7,2015\n").names == ("2015", "2016")


@pytest.mark.parametrize("name", ["café", "Ærø", "naïve", "É", "ÄÖÜß", "l’eau", "€"])
@pytest.mark.parametrize("end", ["", "\r\n"])
def test_a_name_reads_alike_in_every_encoding(name, end):
    text = f"time,type\r\n1,{name}{end}"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert load(text.encode(encoding)).names == (name,)
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert load(text.encode("cp1252")).names == (name,)
