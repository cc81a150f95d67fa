"""The places of events: on a model's map, in degrees, and counted on a grid."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.core.numbers import are_edges, numbers_or_nan
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.space import Space
from jaxhawkes.space.projection import Centre, project, unproject
from jaxhawkes.space.regions import contains


def places_of(events: Events) -> np.ndarray:
    """In float64, and all finite."""
    if events.places is None:
        raise HawkesError(
            "The events have no places. Read them with load_events(..., place=(first, second)), or give "
            "as_events(..., places=)."
        )
    places = np.asarray(events.places, np.float64)
    if places.shape != (len(events.times), 2):
        raise HawkesError(f"events.places is {quote(places)}; it needs a row of x and y for each event.")
    if not np.isfinite(places).all():
        missing = np.flatnonzero(~np.isfinite(places).all(1))
        raise HawkesError(
            f"events.places[{missing[0]}] is {places[missing[0]].tolist()}, and {len(missing):,} in all are "
            "missing or infinite. Leave them out with events.where(np.isfinite(events.places).all(1))."
        )
    return places


def on_map_of(space: Space, events: Events) -> Events:
    """The events with their places in the projection of `space`. Without two centres, they stay as they are."""
    places = places_of(events)
    if space.centre is None or events.centre == space.centre:
        return events
    if events.centre is not None:
        places = project(unproject(places, events.centre), space.centre)
    elif _are_degrees(places, np.asarray(space.region), space.centre):
        raise HawkesError(
            f"The places seem to be longitudes and latitudes, but the model's are km from {space.centre}. Name "
            "their columns longitude and latitude, or give them as project(places, model.space.centre)."
        )
    return dataclasses.replace(events, places=places, centre=space.centre)


def inside(space: Space, events: Events) -> np.ndarray:
    """Whether each of the events, which are on the map of `space`, lies in its region."""
    return contains(np.asarray(space.region), places_of(events))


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
            raise HawkesError(f"min_mark is {quote(min_mark)}, but the events have no marks; leave it out.")
        events = events.where(events.marks >= min_mark)
    x, y = (degrees_of(events, "A grid in degrees") if degrees else places_of(events)).T
    if degrees:
        if abs(edges[1]).max() > 90 + 1e-6:
            raise HawkesError(
                f"y_edges reach {abs(edges[1]).max():g}; they are latitudes, and x_edges longitudes."
            )
        x = edges[0][0] + (x - edges[0][0]) % 360
    return np.histogram2d(x, y, edges)[0] / len(events)


def degrees_of(events: Events, purpose: str) -> np.ndarray:
    places = places_of(events)
    if events.centre is None:
        raise HawkesError(
            f"{purpose} needs longitudes and latitudes, and the places have no centre. Read the catalogue's "
            "longitude and latitude as its place, or give Space(..., centre=)."
        )
    return unproject(places, events.centre)


def _are_degrees(places: np.ndarray, region: np.ndarray, centre: Centre) -> bool:
    if not len(places) or (abs(places) > (360, 90)).any():
        return False
    return contains(region, project(places, centre)).mean() > 0.5


def _checked_edges(name: str, value: ArrayLike) -> np.ndarray:
    if not are_edges(edges := numbers_or_nan(value)):
        raise HawkesError(f"{name} is {quote(value)}; it must list at least two finite numbers that rise.")
    return edges
