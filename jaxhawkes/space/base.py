"""The spatial part of a model."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.frames import TypeOrder
from jaxhawkes.core.pytrees import (
    STATIC,
    Record,
    as_real,
    evaluate_now,
    is_concrete,
    standard_promotion,
    to_working_precision,
)
from jaxhawkes.core.shapes import Nested, Points, Scalar
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.space.backgrounds import Background, Grid, Smoothed
from jaxhawkes.space.polygons import encloses, is_simple, triangles_of
from jaxhawkes.space.projection import Centre, checked_centre, follow_degrees
from jaxhawkes.space.regions import checked_region, cross, signed_area
from jaxhawkes.space.spreads import Spread
from jaxhawkes.space.tables import Outline, Patches, PlaceTables

_LEAST_SHARE_INSIDE = 1e-4
"""Of a background's proposals. Those outside are drawn again, which below this would seem never to end."""


class Space(Record):
    """Immigrants fall in the `region` with the density u of the `background`, and children a `spread` away.

    `region` holds the vertices of a simple polygon, with the shape `(k, 2)`. Without a background, u is uniform.
    Children may fall outside, and trigger from there. With `centre`, a longitude and latitude, places are km east
    and north of it; `project` gives a region in those, whose edges then stay straight in degrees.

    >>> from jaxhawkes import GaussianSpread
    >>> Space([(0, 0), (4, 0), (4, 2), (0, 2)], GaussianSpread(0.1)).density([[1, 1], [5, 1]]).tolist()
    [0.125, 0.0]
    """

    region: Points
    spread: Spread
    background: Background | None = None
    centre: Centre | None = dataclasses.field(default=None, metadata=STATIC)

    def __init__(
        self, region: Nested, spread: Spread, background: Background | None = None, centre: Centre | None = None
    ) -> None:
        centre = checked_centre(centre)
        vertices = follow_degrees(checked_region(region), centre) if is_concrete(region) else region
        self._set(region=as_real("region", vertices), spread=spread, background=background, centre=centre)
        # Only a model knows which pairs of the spread are used.
        self.enforce_rules(where=False)

    def density(self, places: Nested) -> Array:
        """The immigrants' density u at places of shape `(..., 2)`. It is 0 outside the region."""
        points = as_real("places", places)
        if points.shape[-1:] != (2,):
            raise HawkesError(f"places has shape {points.shape}; its last axis must hold x and y.")
        return _density(to_working_precision(self._replace(spread=None)), points)

    def map_pairs(self, function: Callable[[Array, tuple[int, ...]], object]) -> Self:
        """Apply `function(parameter, shape of its axes after the pair axes)` to every parameter of the spread."""
        return self._replace(spread=self.spread.map_pairs(function))

    def arranged_by(self, place: str, order: TypeOrder) -> Self:
        """The space with its types in a model's order, if the spread was given with labels."""
        return self._replace(spread=self.spread.arranged_by(f"{place}.spread", order))

    @standard_promotion
    def obeys_rules(self) -> Array:
        """For each pair, whether its spread, the region and the background are valid."""
        return self.spread.obeys_rules() & self.has_immigrants()

    @standard_promotion
    def has_immigrants(self) -> Scalar:
        """Whether the region and the background are valid, which a model needs even if no pair is used."""
        region = as_real("region", self.region)
        if self.background is None:
            return is_simple(region)
        reaches = _share_inside(self.background, region) >= _LEAST_SHARE_INSIDE
        return is_simple(region) & self.background.obeys_rules() & reaches

    def enforce_rules(self, where: ArrayLike = True) -> None:
        """Raise if what is known now breaks a rule. The spread counts only for the pairs in `where`."""
        if not isinstance(self.spread, Spread):
            raise HawkesError(
                f"spread is {quote(self.spread)}; it must be a Spread, such as GaussianSpread(sigma)."
            )
        if not isinstance(self.background, Grid | Smoothed | None):
            raise HawkesError(
                f"background is {quote(self.background)}; it must be a Grid, a Smoothed, or None (uniform)."
            )
        if self.region.shape[1:] != (2,) or len(self.region) < 3:
            raise HawkesError(f"region has shape {self.region.shape}; a polygon of k ≥ 3 vertices needs (k, 2).")
        self.spread.enforce_rules(where)
        if is_concrete(self.region):
            checked_region(self.region)
        if self.background is not None and is_concrete(self.region, self.background):
            self.background.enforce_rules()
            share = float(np.nan_to_num(evaluate_now(_share_inside, self.background, self.region)))
            if share < _LEAST_SHARE_INSIDE:
                raise HawkesError(
                    f"The background has {share:.1g} of its mass in the region; it needs at least "
                    f"{_LEAST_SHARE_INSIDE:g}. Give both in the same coordinates, and leave out what lies far off."
                )

    @standard_promotion
    def make_tables(self) -> PlaceTables:
        """What the engine draws from."""
        space = to_working_precision(self)
        region, spread = space.region, space.spread.with_pair_axes()
        if space.background is None:
            return PlaceTables(_tiles(region), None, spread)
        patches, share = space.background.make_patches(region)
        return PlaceTables(
            patches, Outline.of(region, (share >= _LEAST_SHARE_INSIDE) & space.has_immigrants()), spread
        )


def _tiles(region: Points) -> Patches:
    corners = triangles_of(region)
    origin, first, second = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    areas = abs(cross(first, second)) / 2
    # Triangles that overlap add up to more than the region. Then no place is better than a wrong one.
    tiled = abs(areas.sum() / abs(signed_area(region)) - 1) < 1e-4
    return Patches.of("triangle", areas, *jnp.where(tiled, origin, jnp.nan).T, *first.T, *second.T)


@cached_jit
@standard_promotion
def _share_inside(background: Background, region: Points) -> Scalar:
    return to_working_precision(background).make_patches(as_real("region", region))[1]


@cached_jit
@standard_promotion
def _density(space: Space, places: Array) -> Array:
    flat, region, background = places.reshape(-1, 2), space.region, space.background
    if background is None:
        density = 1 / abs(signed_area(region))
    else:
        density = background.height_at(flat) / background.mass_in(region)
    return jnp.where(encloses(region, flat), density, 0).reshape(places.shape[:-1])
