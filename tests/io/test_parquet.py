"""Parquet files and Arrow's columns, as pandas, polars and Spark write them."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxhawkes import HawkesError, load_events
from jaxhawkes.io import parquet

pytestmark = pytest.mark.filterwarnings("error")
SIDES, ORDER = ["buy", "sell", "buy", "buy"], ("sell", "hold", "buy")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "events.parquet"


def test_categories_keep_their_order(file):
    frame = pd.DataFrame({"time": [1.0, 2, 3, 4], "type": pd.Categorical(SIDES, ORDER)})
    frame.to_parquet(file, row_group_size=1)
    enum = pl.DataFrame({"time": [1.0, 2, 3, 4], "type": pl.Series(SIDES, dtype=pl.Enum(ORDER))})
    enum.write_parquet(stream := io.BytesIO())
    for source in (frame, file, pa.table(frame), pa.table(enum), io.BytesIO(stream.getvalue())):
        events = load_events(source)
        assert (events.names, events.types.tolist()) == (ORDER, [2, 0, 2, 2])


def test_text_in_any_of_arrows_forms_gives_sorted_names(file):
    shared = pl.DataFrame({"time": [1.0, 2], "type": pl.Series(["b", "a"], dtype=pl.Categorical)})
    shared.write_parquet(file)
    views = pa.table({"time": [1.0, 2], "type": pa.array(["b", "a"], pa.string_view())})
    for source in (file, pa.table(shared), views, views.to_pandas(types_mapper=pd.ArrowDtype)):
        assert load_events(source).names == ("a", "b")


@pytest.mark.parametrize("length", ["D", "h", "M", "Q", "Y", "W", "W-MON", "W-SAT"])
def test_a_period_is_its_first_date(file, length):
    periods = pd.period_range("2020-02-05", periods=3, freq=length)
    (frame := pd.DataFrame({"time": periods})).to_parquet(file)
    for events in map(load_events, (file, frame)):
        np.testing.assert_array_equal(events.clock.date_of(events.times), periods.start_time)


def test_old_dates_of_spark_and_zones_in_a_dictionary(file):
    dates = [datetime.datetime(1356, 10, 18), datetime.datetime(1755, 11, 1)]
    pq.write_table(pa.table({"time": dates}), file, use_deprecated_int96_timestamps=True)
    assert load_events(file).origin == np.datetime64("1356-10-18")
    zoned = pa.array([datetime.datetime(2024, 3, 1, 9)], pa.timestamp("us", "Asia/Tokyo")).dictionary_encode()
    assert load_events(pa.table({"time": zoned}), start="2024-03-01 17:00").times.tolist() == [3600]


def test_a_folder_of_parts_is_one_table(file):
    frame = pd.DataFrame({"time": [1.0, 2, 3, 4], "type": SIDES, "mag": [5, 6, 7, 8.5]})
    frame.to_parquet(file, partition_cols=["type"])
    frame[:0].drop(columns="type").to_parquet(file / "empty.parquet")
    (file / "_SUCCESS").touch()
    events = load_events(file)
    assert ([events.names[k] for k in events.types], events.marks.tolist()) == (SIDES, [5, 6, 7, 8.5])
    frame[["time"]].to_parquet(file / "type=sell" / "z.parquet")
    with pytest.raises(HawkesError, match=r"z\.parquet has no column 'mag'"):
        load_events(file, mark="mag")
    (file / "notes.txt").write_text("no table")
    with pytest.raises(HawkesError, match=r"notes\.txt is a damaged Parquet file, or none"):
        load_events(file)
    (folder := file.with_name("texts")).mkdir()
    with pytest.raises(HawkesError, match=r"folder, and holds no \.parquet"):
        load_events(folder)


def test_only_used_columns_are_read_and_too_many_rows_are_not(file, monkeypatch):
    pq.write_table(
        pa.table({"time": np.arange(3000.0), "note": ["x" * 999] * 3000, "run": np.arange(3000) // 2000}), file
    )
    read, asked = pq.ParquetFile.read, []
    monkeypatch.setattr(pq.ParquetFile, "read", lambda *args, **more: asked.extend(args[1]) or read(*args, **more))
    with pytest.warns(UserWarning, match="'run' may tell paths apart"):
        assert len(load_events(file, count=False).times) == 3000
    monkeypatch.setattr(parquet, "MAX_ROWS", 2999)
    with pytest.raises(HawkesError, match="declares 3,000 rows, and the limit is 2,999"):
        load_events(file)
    assert asked == ["time"]


def test_the_row_numbers_of_a_filtered_frame_are_no_times(file):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"week": np.arange(3000) // 60, "type": ["a", "b"] * 1500})[random.random(3000) < 0.6]
    frame.to_parquet(file)
    assert load_events(file).horizon == load_events(io.StringIO(frame.to_csv())).horizon == 49
    with pytest.raises(HawkesError, match="could each be the time"):
        load_events(io.StringIO(frame.sample(frac=1, random_state=0).to_csv()))
