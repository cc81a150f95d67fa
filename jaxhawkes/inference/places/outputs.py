"""Simulated paths with places as a seismologist takes them: catalogues for pyCSEP, and counts on a grid."""

from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.inference.places.matching import places_of
from jaxhawkes.interop import csep
from jaxhawkes.io import timeline
from jaxhawkes.space.projection import unproject

_LAST_SECOND = 253_402_300_799
"""Of the year 9999, the last that pyCSEP reads."""


def write_csep(file: BinaryIO, events: Events, first_path: int = 0) -> None:
    """Each path as a catalogue, in UTC. Paths may come in several calls; those from 0 on bring the header."""
    degrees = _degrees_of(events, "A catalogue for pyCSEP")
    if events.marks is None:
        raise HawkesError("A catalogue for pyCSEP needs magnitudes, and the events have none. Fit with marks=.")
    try:
        epoch, second = timeline.time_of(events, "1970-01-01", utc=True), timeline.span_of(events, "1 second")
    except HawkesError:
        raise HawkesError(
            "A catalogue for pyCSEP needs dates, and the events' times are plain numbers. Forecast from events "
            "that were read with their dates."
        ) from None
    seconds = (events.times.astype(np.float64) - np.broadcast_to(epoch, len(events))[events.paths]) / second
    if seconds.max(initial=0) > _LAST_SECOND:
        raise HawkesError("Some events fall after the year 9999, which pyCSEP cannot read. Shorten the horizon.")
    if first_path == 0:
        file.write(csep.HEADER)
    dates = np.round(seconds * 1e6).astype(np.int64).astype("M8[us]")
    file.writelines(csep.catalogue_rows(events.offsets, degrees, events.marks, dates, first_path))


def expected_counts(
    events: Events, x_edges: ArrayLike, y_edges: ArrayLike, *, min_mark: float | None = None, degrees: bool = False
) -> np.ndarray:
    """`[x, y]`: the mean number of events of a path in each cell, from `min_mark` up.

    The edges are in the places' coordinates or, with `degrees`, longitudes and latitudes. Across the date line,
    let the longitudes rise past 180.
    """
    edges = [_checked_edges(name, value) for name, value in (("x_edges", x_edges), ("y_edges", y_edges))]
    if not len(events):
        raise HawkesError("There are no paths, so there is no mean count.")
    if min_mark is not None:
        if events.marks is None:
            raise HawkesError(f"min_mark is {shown(min_mark)}, but the events have no marks; leave it out.")
        events = events.where(events.marks >= min_mark)
    x, y = (_degrees_of(events, "A grid in degrees") if degrees else places_of(events)).T
    if degrees:
        if abs(edges[1]).max() > 90 + 1e-6:
            raise HawkesError(
                f"y_edges reach {abs(edges[1]).max():g}; they are latitudes, and x_edges longitudes."
            )
        x = edges[0][0] + (x - edges[0][0]) % 360
    return np.histogram2d(x, y, edges)[0] / len(events)


def _degrees_of(events: Events, purpose: str) -> np.ndarray:
    places = places_of(events)
    if events.centre is None:
        raise HawkesError(
            f"{purpose} needs longitudes and latitudes, and the places have no centre. Read the catalogue's "
            "longitude and latitude as its place, or give Space(..., centre=)."
        )
    return unproject(places, events.centre)


def _checked_edges(name: str, value: ArrayLike) -> np.ndarray:
    try:
        edges = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise HawkesError(f"{name} is {shown(value)}; it must list at least two finite numbers that rise.")
    return edges
