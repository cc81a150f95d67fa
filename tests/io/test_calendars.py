"""Tables by week, month and day of the year, and other forms in which people hold events."""

import datetime
import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxhawkes as jh
from jaxhawkes.inference.matching import match

pytestmark = pytest.mark.filterwarnings("error")


def load(text, **options):
    return jh.load_events(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "dates"),
    [
        ("Year,Week\n2020,53\n2021,1\n", [datetime.date.fromisocalendar(2020, 53, 1), "2021-01-04"]),
        ("year,epiweek\n2014,53\n2015,1\n", ["2014-12-28", "2015-01-04"]),
        ("year,month\n2019,12\n2020,3\n", ["2019-12-01", "2020-03-01"]),
        ("year,quarter\n2019,4\n2020,2\n", ["2019-10-01", "2020-04-01"]),
        ("year,month,doy\n2020,3,61\n2020,12,366\n", ["2020-03-01", "2020-12-31"]),
        ("month,x\n2019-12,7.5\n2020-03,2.5\n", ["2019-12-01", "2020-03-01"]),
        ("date\nDec 2019\nMarch 2020\n", ["2019-12-01", "2020-03-01"]),
        ("Year\tMo\tDa\tHo\tMi\tSe\n2011.000\t3.000\t5.000\t7.000\t2.000\t3.500\n", ["2011-03-05T07:02:03.5"]),
        ("date,clock\n2011- 3- 5, 7: 2: 3\n2011-03-05,7:2:4\n", ["2011-03-05T07:02:03", "2011-03-05T07:02:04"]),
    ],
)
def test_dates_in_parts(text, dates):
    events = load(text, count=False)
    np.testing.assert_array_equal(events.clock.date_of(events.times), list(map(np.datetime64, dates)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("year,week\n2014,52\n2014,53\n", "line 3.*no such week.*epiweek"),
        ("year,month\n2014,13\n", "line 2.*no such month"),
        ("0.5 1.5 2.25\n0.1 0.7\n0.3 0.4 4.5 6.5\n0.2 0.9 1.1\n", "each line seems to hold the times of one path"),
        ('<?xml version="1.0"?>\n<q:quakeml/>', "XML.*QuakeML"),
        ("<!DOCTYPE html>\n<p>1,2</p>", "web page"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(jh.HawkesError, match=cause):
        load(text)


@pytest.mark.parametrize(
    ("counts", "total"),
    [
        ('769 "1,247"', 2016),
        ("769 1.247", 2016),
        ("5 2.000", 2005),
        ("5.000 2.000", 7),
        ("1.001.000 2", 1_001_002),
    ],
)
def test_counts_with_thousands(counts, total):
    text = "date,cases\n2020-03-06,{}\n2020-03-07,{}\n".format(*counts.split())
    assert len(load(text, count="cases").times) == total


@pytest.mark.parametrize(
    ("length", "zone", "step"),
    [("MS", None, 30.436875), ("QS", None, 91.310625), ("D", "Europe/Berlin", 1), ("W", "America/New_York", 7)],
)
@pytest.mark.parametrize("sparse", [False, True])
def test_counts_by_the_calendar_have_its_mean_step(length, zone, step, sparse):
    dates = pd.date_range("2021-01-01", periods=120, freq=length, tz=zone)
    frame = pd.DataFrame({"date": dates, "cases": np.arange(120) % 3 != 1}).astype({"cases": int})
    events = jh.load_events(frame[frame.cases >= sparse], count="cases", unit="day")
    assert events.resolution == step
    assert [len(events.before(date).times) for date in dates[1:]] == frame.cases.cumsum()[:-1].tolist()
    with pytest.warns(UserWarning, match="left out"):
        assert len(jh.load_events(frame, count="cases", end=dates[14]).times) == frame.cases[:14].sum()


def test_the_names_of_easytpp():
    events = jh.load_events({"seq_idx": [0, 0, 1], "time_since_start": [0.5, 2.5, 1.5], "type_event": [0, 2, 1]})
    assert events.counts().tolist() == [[1, 0, 1], [0, 1, 0]]


def test_events_know_whether_their_start_was_chosen(tmp_path):
    times, paths = [8.0, 9, 20, 30], [0, 0, 1, 1]
    chosen = jh.as_events(times, paths=paths, start=8)
    others = [
        jh.as_events(times, marks=[1, 3, 3, 3], min_mark=2),
        jh.as_events(times, paths=paths, start=[7, 19])[1:],
        jh.as_events(times, start="first"),
    ]
    for events in (chosen, *others):
        events.save(file := tmp_path / "events.npz")
        for found in (events, jh.Events.load(file), jh.load_events(file, unit=2)):
            assert found.has_chosen_start == (events is chosen)


def test_events_without_types_are_no_type_of_a_model(tmp_path):
    model = jh.Hawkes([1, 0.5], np.zeros((2, 2)), jh.Exponential(2.0))
    jh.as_events([1.0, 2.0]).save(file := tmp_path / "events.npz")
    for events in (jh.Events.load(file), jh.load_events({"time": [1, 2], "side": ["a", "b"]}, type=False)):
        with pytest.raises(jh.HawkesError, match="2 types, and the events have none"):
            match(model, events)
    assert match(model, jh.as_events([1.0, 2.0], [0, 0])).events.n_types == 2


def test_paths_from_sample_become_events():
    model = jh.Hawkes([1.0, 0.5], np.full((2, 2), 0.2), jh.Exponential(2.0), marks=jh.GutenbergRichter(2.3, 1.0))
    keys = jax.random.split(jax.random.key(0), 6)
    paths = jax.vmap(lambda key: jh.sample(key, model, 3.3, capacity=32, start=jh.Empty(), genealogy=True))(keys)
    events = jh.as_events(jax.tree.map(lambda x: x.reshape(2, 3, *x.shape[1:]), paths), end=3.3, names=["a", "b"])
    assert (len(events), events.horizon, events.origin, events.names) == (6, 3.3, None, ("a", "b"))
    for k, path in enumerate(events):
        for name in ("times", "types", "marks", "parents"):
            np.testing.assert_array_equal(getattr(path, name), getattr(paths, name)[k, : paths.size[k]])
    one = jax.tree.map(lambda x: x[0], paths)
    np.testing.assert_allclose(jh.as_events(one, end=4, unit=2).times, events[0].times / 2, rtol=1e-6)
    with pytest.warns(UserWarning, match="left out"):
        assert len(jh.as_events(paths, end=2).times) == (paths.times <= 2).sum()
    with pytest.raises(jh.HawkesError, match="has failed"):
        jh.as_events(paths._replace(ok=np.arange(6) > 0))


@pytest.mark.parametrize(("n", "code"), [(5, 99.9), (500, 99.9), (500, 9.9), (500, -9)])
def test_a_code_among_the_magnitudes_is_named_and_excites_like_any_mark(n, code):
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), marks=jh.GutenbergRichter(2.3, 1.1, 2.0))
    random = np.random.default_rng(0)
    times, marks = np.sort(random.uniform(0, n / 2, n + 1)), 2 + random.exponential(1 / 2.3, n)
    with pytest.warns(UserWarning, match=f"near {code}"):
        matched = match(model, jh.as_events(times, marks=np.append(marks, code)))
    assert matched.events.marks.tolist() == [*marks, np.sort(marks)[(n - 1) // 2]]
    assert match(model, jh.as_events(times, marks=np.append(marks, 8.8))).events.marks[-1] == 8.8
