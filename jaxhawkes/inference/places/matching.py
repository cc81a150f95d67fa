"""Bringing the places of events onto a model's map."""

import dataclasses

import numpy as np

from jaxhawkes.errors import HawkesError, shown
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
        raise HawkesError(f"events.places is {shown(places)}; it needs a row of x and y for each event.")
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


def _are_degrees(places: np.ndarray, region: np.ndarray, centre: Centre) -> bool:
    if not len(places) or (abs(places) > (360, 90)).any():
        return False
    return contains(region, project(places, centre)).mean() > 0.5


def inside(space: Space, events: Events) -> np.ndarray:
    """Whether each of the events, which are on the map of `space`, lies in its region."""
    return contains(np.asarray(space.region), places_of(events))
