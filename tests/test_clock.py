"""The clock, against the standard library's zones."""

import datetime
import io
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import jaxhawkes as jh
from jaxhawkes.clock import Clock, checked_zone, zones

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["America/New_York", "Australia/Lord_Howe", "Africa/Casablanca", "Asia/Tokyo"])
def test_offsets_are_those_of_the_standard_library(name):
    zone, (changes, _) = zoneinfo.ZoneInfo(name), zones.changes(name, 1.5e9, 1.6e9)
    near = (changes[:, None] + np.arange(-9, 9) * 1800 + [0, -1] * 9).ravel()
    seconds = np.r_[np.random.default_rng(0).integers(-(10**9), 2 * 10**9, 300), near]
    dates = [datetime.datetime.fromtimestamp(s, datetime.UTC) for s in seconds.tolist()]
    assert zones.offsets_at(name, seconds).tolist() == [
        d.astimezone(zone).utcoffset().total_seconds() for d in dates
    ]
    local = [date.replace(tzinfo=zone).utcoffset().total_seconds() for date in dates]
    assert zones.offsets_at(name, seconds, local=True).tolist() == local


def test_the_local_clock_follows_summer_time():
    clock = Clock(np.datetime64("2024-03-29T23:00"), "hour", "Europe/Berlin")
    assert [x.tolist() for x in clock.offset_changes(0, 100)] == [[26], [3600, 7200]]
    assert clock.local_times(np.array([25.0, 26.0])).tolist() == [25, 27]
    assert clock.shifted(72).monday() == np.datetime64("2024-03-31T22:00")
    assert clock.time_of("13.4.2024 0:00 +02:00") == clock.time_of("13 April 2024") == 335
    assert clock.time_of(datetime.date(2024, 3, 31)) == clock.time_of(pd.Timestamp("2024-03-30T23:00Z")) == 24
    assert hash(clock) == hash(Clock(**vars(clock)))


@pytest.mark.parametrize("name", ["Europe/Paris", "America/St_Johns", "dateutil/America/Chicago"])
def test_events_keep_a_zone_with_the_summer_time_of_their_dates(name, tmp_path):
    frame = pd.DataFrame({"time": pd.date_range("2023-01-01 09:00", periods=400, tz=name)})
    jh.load_events(frame, unit="day").save(file := tmp_path / "events.npz")
    for events in (jh.Events.load(file), jh.load_events(io.StringIO(frame.to_csv(index=False)), unit="day")):
        np.testing.assert_allclose(events.clock.local_times(events.times), np.arange(400), atol=1e-9)
        assert len(events.before("2023-07-01 09:30").times) == 182
    assert jh.load_events(file, unit="hour").zone == jh.Events.load(file).zone


def test_offsets_of_several_places_have_no_zone():
    events = jh.as_events(["2024-01-01T10:00+01:00", "2024-01-01T12:00+02:00", "2024-01-01T13:00+01:00"])
    assert (events.zone, events.clock.zone) == (None, 3600)


@pytest.mark.parametrize("zone", ["Berlin", "../passwd", "", 1.5, True, 10**6])
def test_a_bad_zone_is_refused(zone):
    with pytest.raises(jh.HawkesError, match="Europe/Berlin"):
        checked_zone(zone)


@pytest.mark.parametrize("when", ["soon", "2024-02-30", "01/02/2024", [1], np.datetime64("NaT"), pd.NaT, None])
def test_a_bad_date_is_refused(when):
    with pytest.raises(jh.HawkesError, match=r"^begin is"):
        Clock(np.datetime64("2024-01-01"), "day").time_of(when)
