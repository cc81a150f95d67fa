"""The likelihood and the residuals of a model on the events in its region, in float64."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import ByEvent, Numbers
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting.bins import Bins
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.likelihoods import coarse_bins
from jaxhawkes.inference.fitting.scoring import checked_for_scoring, residuals_of
from jaxhawkes.inference.places.smoothing import density_from_others
from jaxhawkes.likelihood.inputs import Windows
from jaxhawkes.likelihood.places import region
from jaxhawkes.likelihood.places.pairs import Excitation, Located
from jaxhawkes.likelihood.places.tiles import Tiles, padded_rows
from jaxhawkes.model import Hawkes
from jaxhawkes.space.regions import contains


class Padded(NamedTuple):
    """What a program reads of the events."""

    events: Located
    windows: Windows
    bins: Bins | None

    def impacts(self, model: Hawkes) -> ByEvent:
        if self.bins is None or model.marks is None:
            return region.impacts_of(model, self.events)
        return self.bins.mean_impacts(model.marks) * (self.events.times < np.inf)


class Parts(NamedTuple):
    """Of the likelihood under one model: all that takes no look at pairs, or at the background."""

    excitation: Excitation
    impacts: np.ndarray
    rates: np.ndarray
    """baseline · profile, at each event."""
    shares: np.ndarray
    """`[target or 1, event]`: of the children, those in the region."""
    expected: np.ndarray


class Catalogue:
    """Events against a model's region. The `targets` are those in the region and in their windows."""

    def __init__(self, model: Hawkes, data: Data, places: np.ndarray) -> None:
        assert model.space is not None
        self.data, self.places, self.inside = data, places, contains(np.asarray(model.space.region), places)
        self.targets = np.flatnonzero(self.inside & data.counted)
        # A window without events still has a likelihood. Padding stands in for them.
        count = max(len(data.times), 1)
        paths = data.paths if data.n_paths > 1 else None
        events = Located(data.times, data.types, places[:, 0], places[:, 1], data.marks, paths)
        events = jax.tree.map(lambda column: np.resize(column, count), events)
        events = events if len(data.times) else events._replace(times=np.full(1, np.inf))
        given, windows = data.padded()
        padded = padded_rows(events, np.arange(count), len(given.times))
        self.padded = jax.device_put(Padded(padded, windows, coarse_bins(model.marks, data)))
        self.tiles = Tiles(events, self.targets)

    def parts(self, model: Hawkes) -> Parts:
        return Parts(*jax.device_get(_parts(without_background(model), self.padded)))

    def log_likelihood(self, parts: Parts, density: np.ndarray, met: np.ndarray) -> float:
        """`density` is the background's at the targets, and `met` their excitation."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.log(parts.rates[self.targets] * density + met).sum() - parts.expected)

    def residuals(self, model: Hawkes, parts: Parts) -> np.ndarray:
        """An event outside the region ends no gap, so its residual goes to the next of its type inside."""
        data, values = self.data, np.full(len(self.data.times), np.nan)
        counted = data.counted
        for target, shares in enumerate(parts.shares[:, : len(values)]):
            whole = residuals_of(model._replace(space=None), data, shares=shares)
            for j in range(model.n_types) if len(parts.shares) == 1 else (target,):
                rows = np.flatnonzero(counted & (data.types == j))
                kept_rows = self.inside[rows]
                values[rows[kept_rows]] = np.diff(np.cumsum(whole[rows])[kept_rows], prepend=0)
        return values


def log_likelihood_in_region(model: Hawkes, data: Data, places: np.ndarray) -> float:
    """Of the times, types and places in the region and the windows, given the marks and all earlier events.

    An event on which a smoothed background rests is left out of its own density, as it is in the fit.
    """
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        model, catalogue = _prepared(model, data, places)
        assert model.space is not None
        parts, density = catalogue.parts(model), density_from_others(model.space, places[catalogue.targets])
        return catalogue.log_likelihood(parts, density, catalogue.tiles.sums(parts.excitation, parts.impacts))


def residuals_in_region(model: Hawkes, data: Data, places: np.ndarray) -> np.ndarray:
    """The region's compensator since the last event of the same type there; NaN outside and before `begin`."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        model, catalogue = _prepared(model, data, places)
        return catalogue.residuals(model, catalogue.parts(model))


def check_some_inside(vertices: Numbers, places: np.ndarray) -> None:
    vertices = np.asarray(vertices)
    if len(places) and not contains(vertices, places).any():
        extents = (
            "x from {:.6g} to {:.6g} and y from {:.6g} to {:.6g}".format(*np.quantile(rows, [0, 1], 0).T.ravel())
            for rows in (vertices, places)
        )
        swapped = contains(vertices, places[:, ::-1]).any()
        raise HawkesError(
            "No event lies in the region: it has {}, and the events have {}. ".format(*extents)
            + ("Their x and y seem to be swapped." if swapped else "Give both in the same coordinates.")
        )


def without_background(model: Hawkes) -> Hawkes:
    return model._replace(space=model.space and model.space._replace(background=None, centre=None))


def _prepared(model: Hawkes, data: Data, places: np.ndarray) -> tuple[Hawkes, Catalogue]:
    model, data = checked_for_scoring(model, data)
    assert model.space is not None
    check_some_inside(model.space.region, places)
    return model, Catalogue(model, data, places)


@kept(compiler_options=for_the_engine)
@lenient
def _parts(model: Hawkes, padded: Padded) -> tuple[Excitation, Array, Array, Array, Array]:
    events, windows, _ = padded
    impacts, shares = padded.impacts(model), region.shares_in_region(model, events)
    expected = region.expected_count(model, events, impacts, windows, shares)
    return Excitation.of(model), impacts, region.immigrant_rates(model, events, windows.phases), shares, expected
