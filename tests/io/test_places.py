import io

import numpy as np
import pandas
import pytest

from jaxhawkes import HawkesError, as_events, load_events
from jaxhawkes.events import table_columns
from jaxhawkes.io.event_files import write_csv

pytestmark = pytest.mark.filterwarnings("error")
KM_IN_DEGREE = 111.195


def load(rows, header="time,lon,lat", place=("lon", "lat"), **options):
    text = "".join(f"{k}.5,{first},{second}\n" for k, (first, second) in enumerate(rows))
    return load_events(io.StringIO(f"{header}\n{text}"), place=place, **options)


@pytest.mark.parametrize(
    "degrees",
    [[(140, 35), (140, 36)], [(179.5, 0), (-179.5, 0)], [(359.5, 0), (0.5, 0)], [(10, 89.5), (-170, 89.5)]],
    ids=["plain", "date line", "from 0 to 360", "pole"],
)
@pytest.mark.parametrize("place", [("lon", "lat"), ("lat", "lon"), "lon,lat", True])
def test_degrees_become_km_and_are_given_back(degrees, place):
    events = load(degrees, place=place)
    assert np.linalg.norm(events.places[1] - events.places[0]) == pytest.approx(KM_IN_DEGREE, rel=1e-5)
    table = events.to_dict()
    np.testing.assert_allclose(table["latitude"], np.array(degrees)[:, 1], atol=1e-9)
    np.testing.assert_allclose((table["longitude"] - np.array(degrees)[:, 0] + 1) % 360, 1, atol=1e-9)


def test_other_columns_are_taken_as_they_are_and_only_if_asked_for():
    events = load([(3.5, -4), (500.5, 7)], "time,east,north", place=(2, 1))
    assert (events.places.tolist(), events.centre) == ([[-4, 3.5], [7, 500.5]], None)
    assert load([(3.5, 4.5), (5.5, 7.5)], place=None).places is None


def test_places_in_memory_follow_their_rows():
    frame = pandas.DataFrame({"a": [1.0, 3, 5], "b": [2.0, 4, 6]})
    for places in (
        frame,
        frame.to_numpy(),
        frame.to_numpy().tolist(),
        (frame["a"], frame["b"]),
        ([1, 3, 5], [2, 4, 6]),
    ):
        events = as_events([3, 1, 2], marks=[1, 1, 0], places=places, min_mark=1)
        assert events.places.tolist() == [[3, 4], [1, 2]]
    assert as_events([1, 2], places=[[1, 2], [3, 4]]).places.tolist() == [[1, 2], [3, 4]]
    assert as_events([3, 1, 2], places=frame.set_axis(["lat", "lon"], axis=1)).centre == pytest.approx(
        (4, 3), abs=0.02
    )


@pytest.mark.parametrize("names", [("x", "y"), ("longitude", "latitude")])
def test_csv_frames_and_npz_keep_places(names, tmp_path):
    places = dict(zip(names, np.random.default_rng(0).normal(-20, 1, (2, 50)), strict=True))
    events = as_events(np.arange(50) / 7, marks=np.ones(50), places=places, start=0)
    carried = table_columns(events.columns, events.centre)
    header = ",".join(["path", "time", "type", *carried]).encode() + b"\n"
    write_csv(rows := io.BytesIO(), [events.paths, events.times, events.types, *carried.values()])
    text = header + rows.getvalue()
    events.save(file := tmp_path / "events.npz")
    for found in (*map(load_events, (io.BytesIO(text), events.to_dict(), file)), load_events(file, unit=2)):
        np.testing.assert_allclose(found.places, events.places, rtol=0, atol=1e-9)
        assert found.centre == events.centre


def test_within():
    events = as_events([1, 2, 3], places=[(1, 1), (3, 3), (0, 2)])
    inside = events.within([(0, 0), (4, 0), (0, 4)])
    assert (inside.times.tolist(), inside.places.tolist()) == ([0, 2], [[1, 1], [0, 2]])
    with pytest.raises(HawkesError, match="no places"):
        as_events([1, 2]).within([(0, 0), (4, 0), (0, 4)])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(35, 140), (36, 141)], {}, "line 2, column 'lat' is '140'.*swapped"),
        ([(140, 35), (-999, 35)], {}, "line 3, column 'lon' is '-999'.*Mend it"),
        ([(140, 35), (140, "")], {}, "line 3, column 'lat' is empty; every event needs a place"),
        ([(140, 35)], {"place": "lon"}, "must name two columns"),
        ([(140, 35)], {"place": True, "header": "time,a,b"}, "no two columns are named"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(HawkesError, match=message):
        load(rows, **options)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(10, 45), (0, 0), (11, 46)], {}, "line 3.*stands for a missing place"),
        ([(-100, 10), (30, 10)], {}, "stretches distances"),
        ([(10, 45)], {"header": "time,lon,north", "place": (1, 2)}, "taken as they are"),
    ],
)
def test_warnings(rows, options, message):
    with pytest.warns(UserWarning, match=message):
        load(rows, **options)
