import dataclasses
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas
import polars
import pytest

from jaxhawkes import HawkesError, as_events, load_events
from jaxhawkes.events import Events

EVENTS = Events(
    times=np.array([0.1, 0.25, 0.7, 1.5, 0.4, 1.9]),
    types=np.array([1, 0, 1, 1, 0, 0], np.int32),
    offsets=np.array([0, 0, 3, 4, 4, 6, 6]),
    work=np.array([5, 6, 7, 8, 9, 2**40]),
    n_types=3,
    horizon=2.0,
    parents=np.array([-2, -1, 1, -1, -1, 0], np.int32),
    names=("café", "$x, =y", "=1+1"),
)
MARKED = dataclasses.replace(
    EVENTS,
    marks=np.array([3.0, 4.5, -1.0, 2.0, 7.0, 0.0]),
    origin=np.datetime64("2015-01-01T00:00:00"),
    unit="day",
)
PATHS = [[], [0.1, 0.25, 0.7], [1.5], [], [0.4, 1.9], []]


def assert_same_events(actual, expected):
    for field in dataclasses.fields(Events):
        a, b = getattr(actual, field.name), getattr(expected, field.name)
        assert type(a) is type(b), field.name
        np.testing.assert_array_equal(a, b, strict=True, err_msg=field.name)


def test_paths():
    assert len(EVENTS) == 6
    assert [path.times.tolist() for path in EVENTS] == PATHS
    path = EVENTS[np.int64(-2)]
    assert (path.types.tolist(), path.parents.tolist(), path.size, path.work) == ([0, 0], [-1, 0], 2, 9)
    assert repr(EVENTS[2:3]) == "Events(1 path, 1 event, 3 types, horizon 2)"


def test_bad_indices():
    for index in (6, -7):
        with pytest.raises(IndexError, match=f"no path {index} among 6"):
            EVENTS[index]
    with pytest.raises(HawkesError, match="number of a path"):
        EVENTS["times"]


@pytest.mark.parametrize("paths", np.s_[:, 2:5, -2:, ::2, ::-1, 4:1:-3, 3:3, 5:2, 9:])
def test_slices_are_those_of_a_list(paths):
    part = EVENTS[paths]
    assert [path.times.tolist() for path in part] == PATHS[paths]
    assert [path.parents.tolist() for path in part] == [path.parents.tolist() for path in EVENTS][paths]
    np.testing.assert_array_equal(part.counts(), EVENTS.counts()[paths], strict=True)
    assert part.work.tolist() == EVENTS.work.tolist()[paths]
    assert (part.offsets.dtype, part.names) == (np.int64, EVENTS.names)


@pytest.mark.parametrize("wrap", [list, np.array, pandas.Series, polars.Series])
def test_masks_and_arrays_of_indices(wrap):
    assert_same_events(MARKED[wrap([False, True, False, False, True, False])], MARKED[1::3])
    part = MARKED[wrap([-2, 1, 0, 4])]
    assert [path.marks.tolist() for path in part] == [[7.0, 0.0], [3.0, 4.5, -1.0], [], [7.0, 0.0]]
    assert (part.work.tolist(), part.unit) == ([9, 6, 5, 9], "day")
    assert_same_events(MARKED[[]], MARKED[:0])
    with pytest.raises(IndexError, match="no path 6 among 6"):
        MARKED[wrap([0, 6])]
    with pytest.raises(HawkesError, match="2 entries for 6 paths"):
        MARKED[wrap([True, False])]
    with pytest.raises(HawkesError, match="flat array of numbers"):
        MARKED[wrap([0.5])]


def test_marks_are_shown():
    assert repr(MARKED[1:3]).endswith("3 types, with marks, horizon 2, unit day, origin 2015-01-01T00:00:00)")
    assert list(MARKED.to_dict()) == ["path", "time", "type", "mark", "parent"]
    assert MARKED[2:].to_dict()["mark"].tolist() == [2.0, 7.0, 0.0]


def test_counts_and_timestamps():
    single = dataclasses.replace(EVENTS, times=EVENTS.times.astype(np.float32))
    assert {times.dtype for times in single.timestamps(1)} == {np.dtype(np.float64)}
    assert EVENTS.counts().tolist() == [[0, 0, 0], [1, 2, 0], [0, 1, 0], [0, 0, 0], [2, 0, 0], [0, 0, 0]]
    assert [times.tolist() for times in EVENTS.timestamps(1)] == [[0.25], [0.1, 0.7], []]
    assert [times.tolist() for times in EVENTS.timestamps(0)] == [[], [], []]


@pytest.mark.parametrize("library", [pandas, polars])
def test_data_frames(library):
    frame = library.DataFrame(EVENTS.to_dict())
    assert list(frame.columns) == ["path", "time", "type", "parent"]
    assert list(frame["path"]) == [1, 1, 1, 2, 4, 4]
    assert list(frame["time"]) == EVENTS.times.tolist()


@pytest.mark.parametrize(
    "events",
    [
        EVENTS,
        EVENTS[:1],
        EVENTS[:0],
        dataclasses.replace(EVENTS, times=EVENTS.times.astype(np.float32), parents=None, names=None),
        MARKED,
        dataclasses.replace(EVENTS, origin=1.5e9, unit=3600.0),
    ],
    ids=["full", "one empty path", "no path", "bare float32", "marks and dates", "a clock of numbers"],
)
def test_round_trip(tmp_path, events):
    events.save(tmp_path / "run")
    assert [file.name for file in tmp_path.iterdir()] == ["run"]
    assert_same_events(Events.load(tmp_path / "run"), events)


def test_version_1_stays_readable():
    assert_same_events(Events.load(Path(__file__).parent / "io/version_1/events.npz"), EVENTS)


def test_pickles_of_the_first_release_open():
    events, path = pickle.loads((Path(__file__).parent / "io/version_1/events.pickle").read_bytes())
    assert_same_events(events, EVENTS)
    assert_same_events(events[1:3], EVENTS[1:3])
    assert (path.times.tolist(), path.work, path.marks) == (PATHS[1], 6, None)


@pytest.mark.parametrize(("field", "version"), [("names", 1), ("marks", 2), ("origin", 2), ("unit", 2)])
def test_the_lowest_version_that_holds_the_content_is_written(tmp_path, field, version):
    dataclasses.replace(EVENTS, **{field: getattr(MARKED, field)}).save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["version"] == version


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4, "times": np.array([None])}, "format version 4.*Upgrade"),
        ({"version": 0}, "version is 0"),
        ({"times": None}, "no array 'times'"),
        ({"names": np.array(["a", "b", None])}, "allow_pickle"),
        ({"names": np.array(["a"])}, "names does not list 3"),
        ({"times": np.zeros((6, 1))}, r"shape \(6, 1\)"),
        ({"times": np.full(6, np.nan)}, "not finite"),
        ({"types": np.zeros(5, int)}, "6 times and 5 types"),
        ({"types": np.full(6, 2**32)}, "outside 0 to 2"),
        ({"offsets": np.array([0, 4, 3, 4, 4, 6, 6])}, "offsets do not rise"),
        ({"work": np.zeros(2, int)}, "7 offsets for 2 paths"),
        ({"parents": np.full(6, 2)}, "parent is outside"),
        ({"marks": np.zeros(2)}, "6 times and 2 marks"),
        ({"marks": np.full(6, np.nan)}, "mark is NaN"),
        ({"origin": np.datetime64("NaT", "s")}, "origin is NaT"),
        ({"unit": 0.0}, "unit is 0"),
        ({"horizon": -1.0}, "horizon is -1"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, change, message):
    EVENTS.save(file := tmp_path / "run.npz")
    with np.load(file) as saved:
        arrays = dict(saved) | change
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(HawkesError, match=rf"run\.npz: .*{message}"):
        Events.load(file)


def test_bad_files_are_refused(tmp_path):
    with pytest.raises(HawkesError, match="cannot read"):
        Events.load(file := tmp_path / "run.npz")
    EVENTS.save(file)
    whole = file.read_bytes()
    flipped = whole.replace(EVENTS.times.tobytes(), EVENTS.times[::-1].tobytes())
    for content in (b"", b"path,time,type\n", whole[:-100], flipped):
        file.write_bytes(content)
        with pytest.raises(HawkesError, match="damaged, or is not an NPZ"):
            Events.load(file)
    with zipfile.ZipFile(file, "w") as archive, archive.open("times.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (2**55,)})
    with pytest.raises(HawkesError, match="do not fit in memory"):
        Events.load(file)


def test_events_remember_that_they_were_counts(tmp_path):
    events = as_events([0, 1, 2], counts=[2, 0, 3])
    events.save(file := tmp_path / "counts.npz")
    copies = [events[:1], events.before(2), Events.load(file), load_events(file, unit=2)]
    assert all(copy.from_counts for copy in copies)
    assert not as_events([0, 1, 2]).from_counts
