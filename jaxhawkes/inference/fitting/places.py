"""The arguments of `fit` that concern places, and what repeated places do to a spread."""

from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.codings import Lengths
from jaxhawkes.core.families import FITTED_BACKGROUNDS, FITTED_SPREADS
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.kernels import Exponential
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.places.smoothing import NEIGHBOUR, neighbour_distances, rounding_of
from jaxhawkes.likelihood.places.spatial import check_some_inside
from jaxhawkes.marks import GutenbergRichter, Marks
from jaxhawkes.model import Hawkes
from jaxhawkes.places import on_map_of, places_of
from jaxhawkes.space import Background, GaussianSpread, PowerLawSpread, Space, Spread
from jaxhawkes.space.regions import are_on_one_line, bounding_box, region_for

_N_WIDTHS = 4


class Placing(NamedTuple):
    """What is to be fitted of a space."""

    space: Space
    family: str | None
    """Of the spread, if the space's own is no start."""
    smoothed: bool
    lengths: Lengths
    notes: tuple[str, ...]

    def guesses(self, law: Marks | None) -> list[Space]:
        if self.family is None:
            return [self.space]
        (near, across, step), reference = (
            self.lengths,
            np.min(law.lower) if isinstance(law, GutenbergRichter) else 0,
        )
        spreads = (
            GaussianSpread(width, 0, reference)
            if self.family == "gaussian"
            else PowerLawSpread(width, 1, 0, reference)
            for width in np.maximum(np.geomspace(near / 2, across / 10, _N_WIDTHS), step)
        )
        return [self.space._replace(spread=jax.tree.map(np.float64, spread)) for spread in spreads]


def plan_places(
    events: Events, data: Data, initial: str | Hawkes, spread: object, region: object, background: object
) -> tuple[Placing, Data]:
    """Also the data with their places on the model's map, and with its region."""
    own = initial.space if isinstance(initial, Hawkes) else None
    _check_choice("spread", spread, FITTED_SPREADS, Spread, "a Spread to start from")
    _check_choice("background", background, FITTED_BACKGROUNDS, Background, "a Grid or Smoothed to keep")
    if own is not None and (spread is not None or region is not None):
        raise HawkesError("initial has a space already, whose spread is fitted; leave `spread` and `region` out.")
    places, notes = places_of(events if own is None else on_map_of(own, events)), []
    if not np.ptp(places, axis=0).any():
        raise HawkesError(
            f"All {len(places):,} events lie at one place, {places[0].tolist()}, so there is no spread to fit. "
            "Leave out `spread`, `region` and `background` to fit their times alone."
        )
    if own is not None:
        vertices = np.asarray(own.region, np.float64)
    elif region is not None:
        vertices = region_for(region, places, events.centre)
    elif are_on_one_line(places):
        raise HawkesError(
            "All places lie on one line, so they cover no area and no spread in the plane fits them. Check that "
            "the two columns of `place` are the right ones."
        )
    else:
        vertices = bounding_box(places)
        notes.append("The region is the events' bounding box.")
    check_some_inside(vertices, places)

    kept = own.background if own is not None and background is None else background
    start = spread if isinstance(spread, Spread) else GaussianSpread(1.0) if own is None else own.spread
    centre = events.centre if own is None else own.centre or events.centre
    space = Space(vertices, start, kept if isinstance(kept, Background) else None, centre)
    d = len(data.counts)
    # A model refuses a spread that does not suit its types.
    Hawkes(np.ones(d), getattr(initial, "branching", np.ones((d, d))), Exponential(1.0), space=space)
    data = data._replace(places=places).within(vertices)
    n_places = _count_places(places[data.targets], background == "smoothed")
    smoothed = background == "smoothed" or (background is None and own is None and n_places > NEIGHBOUR)
    if outside := int((data.counted & ~data.targets).sum()):
        notes.append(f"{outside:,} events lie outside the region, and only excite.")
    if smoothed:
        notes.append("The background is smoothed, and the log-likelihood leaves each event out of its own.")
    family = None if own is not None or isinstance(spread, Spread) else str(spread or "power_law")
    return Placing(
        jax.tree.map(np.float64, space), family, smoothed, _lengths(vertices, places), tuple(notes)
    ), data


def warnings_of_repeats(model: Hawkes, data: Data, step: float) -> list[str]:
    """Whether repeated places may have shaped the fitted spread."""
    if model.space is None or data.places is None or not step or not model.branching.any():
        return []
    near = np.asarray(jax.device_put(model.space.spread).share_within(step**2))
    if np.where(model.branching > 0, near, 0).max() < 0.1:
        return []
    n_places, n_distinct = len(data.places), len(np.unique(data.places, axis=0))
    return [
        f"{n_places - n_distinct:,} of {n_places:,} events repeat the place of an earlier one, as if places "
        f"were rounded to about {step:.2g}. The spread is held above that width, and means little at shorter "
        "distances. Children at a busy place are hard to tell from its background, so the branching may be low."
    ]


def _lengths(region: np.ndarray, places: np.ndarray) -> Lengths:
    near = float(np.median(neighbour_distances(np.unique(places, axis=0), 1)))
    return Lengths(near, float(np.hypot(*np.ptp(region, axis=0))), rounding_of(places))


def _check_choice(name: str, value: object, families: tuple[str, ...], kind: type, other: str) -> None:
    if not (value is None or isinstance(value, kind) or (isinstance(value, str) and value in families)):
        raise HawkesError(f"{name} is {quote(value)}; it must be one of {', '.join(families)}, or {other}.")


def _count_places(places: np.ndarray, smoothed: bool) -> int:
    n_places = len(np.unique(places, axis=0))
    if not n_places:
        raise HawkesError(
            "No event lies in the region from begin on; choose an earlier `begin` or a wider `region`."
        )
    if smoothed and n_places <= NEIGHBOUR:
        raise HawkesError(
            f"The region has events at {n_places} places, and a smoothed background needs more than {NEIGHBOUR}. "
            "Choose `background='uniform'`."
        )
    return n_places
