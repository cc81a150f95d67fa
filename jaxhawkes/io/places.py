"""Two columns as places. Those that are named as a longitude and a latitude are projected to km."""

from collections.abc import Sequence

import numpy as np

from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.io import numerals
from jaxhawkes.io.columns import Column, FrameTable, as_column, named_columns
from jaxhawkes.io.layout import words
from jaxhawkes.space.projection import Centre, centre_of, project, stretch_warning

LONGITUDE = frozenset(["longitude", "longitudes", "lon", "lons", "long", "lng", "evlo"])
LATITUDE = frozenset(["latitude", "latitudes", "lat", "lats", "evla"])
_RULE = "every event needs a place, as two finite numbers. Mend it, or delete that row."


def as_columns(places: object) -> list[Column]:
    """Rows of two numbers, a pair of columns, or a frame of two."""
    if (named := named_columns(places)) is not None:
        if len(named) < 2 or len(named) > 2 + hasattr(places, "iloc") or getattr(places, "shape", (0, 2))[1] != 2:
            raise HawkesError(f"places has {len(named)} columns; it must have two, as in frame[['lon', 'lat']].")
        table = FrameTable(named[:2])
        return [table.column(0), table.column(1)]
    # Two lists of two are rows, as they are in a longer list.
    if isinstance(places, list | tuple) and len(places) == 2:
        labelled = all(hasattr(column, "name") for column in places)
        arrays = isinstance(places, tuple) and hasattr(places[0], "shape")
        if labelled or arrays or not hasattr(places[0], "__len__") or len(places[0]) != 2:
            return [as_column(column, f"places[{k}]") for k, column in enumerate(places)]
    try:
        rows = np.asanyarray(places)
    except (TypeError, ValueError):
        rows = np.zeros(())
    if rows.shape[1:] != (2,) and rows.shape != (0,):
        raise HawkesError(
            f"places is {quote(places)}; it must have the shape (n, 2), or be a pair of columns or a frame of two."
        )
    return [as_column(rows.reshape(-1, 2)[:, k], f"places[:, {k}]") for k in (0, 1)]


def read(columns: Sequence[Column]) -> tuple[np.ndarray, Centre | None]:
    """The places, and the centre if they were projected."""
    east, north = (
        [column for column in columns if known & set(words(column.name))] for known in (LONGITUDE, LATITUDE)
    )
    if len(east) == len(north) == 1 and east[0] is not north[0]:
        return _project(east[0], north[0])
    if east or north:
        warn_caller(
            f"The places are taken as they are, though {(east or north)[0].label} is named as if it held degrees. "
            "To have them projected to km, name one column longitude and the other latitude."
        )
    return _stack(columns), None


def _stack(columns: Sequence[Column]) -> np.ndarray:
    return np.stack([numerals.numbers(column, _RULE) for column in columns], 1, dtype=np.float64)


def _project(longitude: Column, latitude: Column) -> tuple[np.ndarray, Centre | None]:
    degrees = _stack([longitude, latitude])
    swapped = (np.abs(degrees) <= (90, 360)).all()
    way_out = (
        "The two columns seem to be swapped: exchange their names." if swapped else "Mend it, or delete that row."
    )
    latitude.require(np.abs(degrees[:, 1]) <= 90, f"a latitude lies between -90 and 90 degrees. {way_out}")
    longitude.require(np.abs(degrees[:, 0]) <= 360, f"a longitude lies between -360 and 360 degrees. {way_out}")
    centre = centre_of(degrees)
    places, unknown = project(degrees, centre), (degrees == 0).all(1)
    if unknown.any() and not unknown.all() and np.abs(degrees[~unknown]).max(1).min() > 5:
        fault = latitude.refusal(np.argmax(unknown), "so is its longitude, and no other event lies near there.")
        warn_caller(f"{fault} If that stands for a missing place, delete such rows; there are {unknown.sum():,}.")
    else:
        warn_caller(stretch_warning(places))
    return places, centre
