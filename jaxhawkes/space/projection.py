"""Longitudes and latitudes as km east and north of a centre: the azimuthal equidistant projection of a sphere.

It goes through unit vectors, so the date line and the poles are places like any other.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.core.numbers import numbers_or_nan
from jaxhawkes.errors import HawkesError, quote

Centre = tuple[float, float]

EARTH_RADIUS = 6371.0
"""In km."""
_MOST_STRETCH = 0.05
_MOST_CORNERS = 256
"""A region with more has edges that are too short to bend."""
_MOST_SAG = 1e-4
"""As a share of a region's size: how far the straight pieces of its outline may lie from a curved edge."""


def project(degrees: ArrayLike, centre: Centre) -> np.ndarray:
    """Rows of longitude and latitude as km east and north of `centre`.

    >>> project([[-179.5, 0.0]], (179.5, 0.0)).round(1).tolist()
    [[111.2, 0.0]]
    """
    local = _unit_vectors(checked_degrees(degrees)) @ _axes(centre).T
    across = np.hypot(local[..., 0], local[..., 1])
    distance = EARTH_RADIUS * np.arctan2(across, local[..., 2])
    bearing = np.arctan2(local[..., 1], local[..., 0])
    return np.stack([distance * np.cos(bearing), distance * np.sin(bearing)], -1)


def unproject(places: ArrayLike, centre: Centre) -> np.ndarray:
    """Rows of km east and north of `centre` as longitude, from -180 to 180, and latitude.

    >>> unproject([[111.195, 0.0]], (179.5, 0.0)).round(3).tolist()
    [[-179.5, 0.0]]
    """
    radians = _pairs("places", places, "km east and north") / EARTH_RADIUS
    angle = np.hypot(radians[..., :1], radians[..., 1:])
    return _degrees(np.concatenate([radians * np.sinc(angle / np.pi), np.cos(angle)], -1) @ _axes(centre))


def project_outline(degrees: ArrayLike, centre: Centre) -> np.ndarray:
    """A polygon whose edges are straight in degrees, as one in km that holds all of it.

    Such an edge is curved in km, so it is cut into pieces, which are tangents where it bulges outwards. It may
    cross the date line.
    """
    corners = checked_degrees(degrees, "region")
    steps = np.roll(corners, -1, 0) - corners
    steps[:, 0] = (steps[:, 0] + 180) % 360 - 180
    flat = project(corners, centre)
    turn = np.sign(np.sum(flat[:, 0] * np.roll(flat[:, 1], -1) - flat[:, 1] * np.roll(flat[:, 0], -1)))

    def cut(edge: int, n_pieces: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each piece's start, the point where its two tangents meet, and how far it bulges outwards."""
        along = corners[edge] + np.linspace(0, 1, 2 * n_pieces + 1)[:, None] * steps[edge]
        points = project(np.column_stack([along[:, 0] % 360, along[:, 1]]), centre)
        chords = np.diff(points[::2], axis=0)
        normals = turn * chords[:, ::-1] * (1, -1) / np.maximum(np.hypot(*chords.T), 1e-300)[:, None]
        sags = ((points[1::2] - points[:-1:2]) * normals).sum(1)
        return points[:-1:2], points[1::2] + 1.1 * sags[:, None] * normals, sags

    outline, most = [], _MOST_SAG * np.hypot(*np.ptp(flat, axis=0))
    for edge in range(len(corners)):
        sag = 4 * abs(cut(edge, 2)[2]).max()
        starts, tangents, sags = cut(edge, max(math.ceil(math.sqrt(sag / (most or 1))), 1))
        bulges = sags > 1e-6 * most
        # Between two tangents, the start of a piece lies on their line.
        needed = np.column_stack([~(bulges & np.append(False, bulges[:-1])), bulges])
        outline.append(np.stack([starts, tangents], 1)[needed])
    return np.concatenate(outline)


def follow_degrees(region: np.ndarray, centre: Centre | None) -> np.ndarray:
    """`project_outline` of a region in km that is the projected corners of one in degrees; any other as it is.

    Such corners are round in degrees, or all their edges follow meridians and parallels.
    """
    if centre is None or len(region) > _MOST_CORNERS or np.hypot(*region.T).max() > np.pi * EARTH_RADIUS:
        return region
    degrees = unproject(region, centre)
    steps = abs((np.roll(degrees, -1, 0) - degrees + 180) % 360 - 180)
    in_degrees = (steps.min(1) < 1e-10).all() or (abs(degrees - degrees.round(5)) < 1e-10).all()
    return project_outline(degrees, centre) if in_degrees else region


def centre_of(degrees: ArrayLike) -> Centre:
    """The mean direction of rows of longitude and latitude, to a hundredth of a degree."""
    longitude, latitude = _degrees(_unit_vectors(checked_degrees(degrees)).reshape(-1, 3).sum(0)).round(2) + 0.0
    return float(longitude), float(latitude)


def stretch_warning(places: np.ndarray) -> str | None:
    """A message if projected places lie so far from their centre that the distances between them are off."""
    farthest = float(np.hypot(places[:, 0], places[:, 1]).max(initial=0))
    stretch = 1 / max(np.sinc(farthest / EARTH_RADIUS / np.pi), 1e-6) - 1
    if stretch <= _MOST_STRETCH:
        return None
    return (
        f"The places lie up to {farthest:,.0f} km from their centre, where a flat map stretches distances by "
        f"{stretch:,.0%}. Treat each part of the globe on its own, within about 3,000 km of a centre."
    )


def checked_centre(centre: object) -> Centre | None:
    if centre is None:
        return None
    degrees = checked_degrees(centre, "centre")
    if degrees.shape != (2,):
        raise HawkesError(f"centre is {quote(centre)}; it must be one longitude and latitude, or None.")
    return float(degrees[0]), float(degrees[1])


def checked_degrees(degrees: object, name: str = "degrees") -> np.ndarray:
    """Rows of a longitude, from -360 to 360, and a latitude."""
    rows = _pairs(name, degrees, "a longitude and a latitude")
    flat = rows.reshape(-1, 2)
    wrong = np.flatnonzero(~(abs(flat) <= (360, 90)).all(1))
    if len(wrong):
        hint = " The two seem to be swapped: give the longitude first." * bool((abs(flat) <= (90, 360)).all())
        raise HawkesError(
            f"{name}{f'[{wrong[0]}]' * (rows.ndim > 1)} has the longitude {flat[wrong[0], 0]:g} and the latitude "
            f"{flat[wrong[0], 1]:g}; a longitude lies between -360 and 360, and a latitude between -90 and 90."
            + hint
        )
    return rows


def _pairs(name: str, value: object, meaning: str) -> np.ndarray:
    rows = numbers_or_nan(value)
    if rows.shape[-1:] != (2,):
        raise HawkesError(f"{name} is {quote(value)}; its last axis must hold two numbers, {meaning}.")
    return rows


def _axes(centre: Centre) -> np.ndarray:
    """East, north and up at the centre, as rows."""
    longitude, latitude = checked_degrees(centre, "centre")
    return _unit_vectors(np.array([[longitude + 90, 0], [longitude, latitude + 90], [longitude, latitude]]))


def _unit_vectors(degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees[..., 0]), np.radians(degrees[..., 1])
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def _degrees(vectors: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))
