"""Simulated catalogues in the CSV format of pyCSEP (github.com/SCECcode/pycsep)."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.places import degrees_of
from jaxhawkes.space.projection import unproject

_HEADER = b"lon,lat,mag,time_string,depth,catalog_id,event_id\n"
_ROWS_AT_ONCE = 2**14
_LAST_SECOND = 253_402_300_799
"""Of the year 9999, the last that pyCSEP reads."""


def write_csep(file: BinaryIO, events: Events, first_path: int = 0, *, region: np.ndarray | None = None) -> None:
    """Each path as a catalogue, in UTC. Paths may come in several calls; those from 0 on bring the header.

    If the `region`, or else the events, lie across the date line, longitudes rise past 180, as pyCSEP's grids do.
    """
    degrees = degrees_of(events, "A catalogue for pyCSEP")
    assert events.centre is not None
    outline = degrees if region is None else unproject(region, events.centre)
    if (abs(outline[:, 0] - (events.centre[0] + 180) % 360 + 180) > 180).any():
        degrees[:, 0], outline[:, 0] = degrees[:, 0] % 360, outline[:, 0] % 360
    if region is not None:
        degrees = _into_box(degrees, outline)
    if events.marks is None:
        raise HawkesError("A catalogue for pyCSEP needs magnitudes, and the events have none. Fit with `marks`.")
    try:
        epoch, second = events.clock.time_of("1970-01-01", utc=True), events.clock.span_of("1 second")
    except HawkesError:
        raise HawkesError(
            "A catalogue for pyCSEP needs dates, and the events' times are plain numbers. Forecast from events "
            "that were read with their dates."
        ) from None
    seconds = (events.times.astype(np.float64) - np.broadcast_to(epoch, len(events))[events.paths]) / second
    if seconds.max(initial=0) > _LAST_SECOND:
        raise HawkesError("Some events fall after the year 9999, which pyCSEP cannot read. Shorten the horizon.")
    if first_path == 0:
        file.write(_HEADER)
    dates = np.round(seconds * 1e6).astype(np.int64).astype("M8[us]")
    file.writelines(catalogue_rows(events.offsets, degrees, events.marks, dates, first_path))


def _into_box(degrees: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """A box in degrees has a slightly wider outline in km, and pyCSEP would drop the events in between."""
    low, high, margin = outline.min(0).round(2), outline.max(0).round(2), 2e-4 * np.hypot(*np.ptp(outline, axis=0))
    moved = np.clip(degrees, low, high - 1e-6)
    return np.where(abs(moved - degrees) < margin, moved, degrees)


def catalogue_rows(
    offsets: np.ndarray, degrees: np.ndarray, magnitudes: np.ndarray, dates: np.ndarray, first: int = 0
) -> Iterator[bytes]:
    """The text of the catalogues from number `first` on. Catalogue k has the events from `offsets[k]` on.

    An empty one has a row with only its number, as pyCSEP would otherwise not count the last ones. The model has
    no depths, and pyCSEP's filters drop an event without one, so each gets the customary 10 km.

    >>> dates = np.array(["2020-01-01"], "M8[us]")
    >>> print(*catalogue_rows(np.array([0, 1, 1]), np.array([[-116.5, 33.5]]), np.array([2.5]), dates))
    b'-116.500000,33.500000,2.5,2020-01-01T00:00:00.000000,10,0,\\n,,,,,1,\\n'
    """
    sizes = np.diff(offsets)
    catalogues = np.repeat(np.arange(len(sizes)), np.maximum(sizes, 1))
    is_event = sizes[catalogues] > 0
    before = np.concatenate([[0], np.cumsum(is_event)])
    for start in range(0, len(catalogues), _ROWS_AT_ONCE):
        rows = slice(start, min(start + _ROWS_AT_ONCE, len(catalogues)))
        own = slice(before[rows.start], before[rows.stop])
        columns = *degrees[own].T, magnitudes[own], np.datetime_as_string(dates[own], "us")
        events = map("%.6f,%.6f,%.7g,%s,10,".__mod__, zip(*(column.tolist() for column in columns), strict=True))
        numbered = zip(is_event[rows].tolist(), (first + catalogues[rows]).tolist(), strict=True)
        yield "".join(f"{next(events) if real else ',,,,,'}{number},\n" for real, number in numbered).encode()
