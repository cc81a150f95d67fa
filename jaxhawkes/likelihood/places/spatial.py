"""The likelihood of the times, types and places of the events in a model's region, over all pairs of events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.parameters import flat
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Numbers, Points, Scalar
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import Given, Windows
from jaxhawkes.likelihood.interface import Likelihood, Moving
from jaxhawkes.likelihood.linear import LinearLikelihood
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.likelihood.places.pairs import Excitation, Located, for_pairs_of_events
from jaxhawkes.likelihood.places.region import Rings, children, known_cuts, rings_of, shares_in_region
from jaxhawkes.likelihood.places.smoothing import density_from_others
from jaxhawkes.likelihood.places.tiles import Sources, Tiles, padded_rows
from jaxhawkes.likelihood.scheduled.cells import reach_of
from jaxhawkes.likelihood.terms import parts_of
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.space import Spread
from jaxhawkes.space.regions import contains

EVENTS_AT_ONCE = 256
_UNDERFLOW = 1e-300


class _Padded(NamedTuple):
    """What a program reads of the events."""

    events: Located
    windows: Windows
    bins: Bins | None
    cuts: Numbers | None
    """Of the windows, where a branching profile steps."""


class Parts(NamedTuple):
    """Of the likelihood under one model: all that takes no look at pairs, the outline or the background."""

    sources: Sources
    rates: np.ndarray
    """Of immigrants, at each event."""
    gains: np.ndarray
    """The branching profile at each event."""
    children: np.ndarray
    """`[target, event]`: in its window, over the whole plane."""
    immigrants: np.ndarray
    """Their mean number; NaN for an invalid model."""


class Pass(NamedTuple):
    """The result of a pass over the pairs."""

    model: Hawkes
    parts: Parts
    met: np.ndarray
    """Each target's excitation by earlier events, without the branching profile."""
    shares: np.ndarray
    """`[target or 1, event]`: of the children, those in the region."""
    by_spread: Spread
    """The gradient of the number of those children."""


class SpatialLikelihood(Likelihood):
    """The background is that of the first `model`. An event on which it rests is left out of its own density."""

    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length)
        assert model.space is not None and data.places is not None
        check_some_inside(model.space.region, data.places)
        self._targets = np.flatnonzero(data.targets)
        self._latest: Pass | None = None
        self._density = density_from_others(model.space, data.places[self._targets])
        # A window without events still has a likelihood. Padding stands in for them.
        count, paths = max(len(data.times), 1), data.paths if data.n_paths > 1 else None
        events = Located(data.times, data.types, data.places[:, 0], data.places[:, 1], data.marks, paths)
        events = jax.tree.map(lambda column: np.resize(column, count), events)
        events = events if len(data.times) else events._replace(times=np.full(1, np.inf))
        given, windows, bins = data.padded(model.marks, length)
        self._length, self._tiles = len(given.times), Tiles(events, self._targets)
        events = padded_rows(events, np.arange(count), self._length)
        self._padded = jax.device_put(_Padded(events, windows, bins, known_cuts(model, windows)))
        self._rings = jax.device_put(rings_of(model.space.region, events.x, events.y))

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        done = self._pass(model)
        weights = done.parts.gains[self._targets] / self._intensities(done)
        return self._total(done), self._gradient(done, self._tiles.gradient(done.parts.sources, weights))

    def on(self, data: Data, length: int = 0) -> Likelihood:
        return SpatialLikelihood(self._shape, data, length)

    def complete(self, model: Hawkes) -> Hawkes:
        assert model.space is not None and self._shape.space is not None
        own = self._shape.space
        return model._replace(space=model.space._replace(background=own.background, centre=own.centre))

    def _plain(self, model: Hawkes) -> Hawkes:
        return super()._plain(without_background(model))

    def _value(self, model: Hawkes) -> float:
        return self._total(self._pass(model))

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        return self._by_event(self._chances(self._pass(model)))[: len(self.data.times)]

    def _residuals(self, model: Hawkes) -> np.ndarray:
        """An event outside the region ends no gap, so its residual goes to the next of its type inside."""
        data, values = self.data, np.full(len(self.data.times), np.nan)
        all_shares = self._in_region(self._parts(model), self._rings)[0][:, : len(values)]
        counted, targets = data.counted, data.targets
        in_time = LinearLikelihood(model := model._replace(space=None), data)
        for target, shares in enumerate(all_shares):
            whole = in_time._residuals(model, shares)
            for j in range(model.n_types) if len(all_shares) == 1 else (target,):
                rows = np.flatnonzero(counted & (data.types == j))
                values[rows[targets[rows]]] = np.diff(np.cumsum(whole[rows])[targets[rows]], prepend=0)
        return values

    def _parts(self, model: Hawkes) -> Parts:
        zeros, excitation = np.zeros(self._length), _excitation_of.eval_shape(model)
        sources = Sources(jax.tree.map(lambda leaf: np.zeros(leaf.shape), excitation), zeros, np.zeros(()))
        nothing = Parts(sources, zeros, zeros, np.zeros((model.n_types, self._length)), np.zeros(()))
        return jax.device_get(_of_the_model(model, self._padded, nothing)[0])

    def _in_region(self, parts: Parts, rings: Rings | None) -> tuple[np.ndarray, Spread]:
        assert self._shape.space is not None
        spread, region = parts.sources.excitation.spread, self._shape.space.region
        return jax.device_get(_of_the_outline(spread, region, self._padded.events, rings, parts.children))

    def _pass(self, model: Hawkes, met: np.ndarray | None = None) -> Pass:
        """Over all pairs, unless their sums are given. The latest is kept, since a pass is dear."""
        if self._latest is None or not np.array_equal(flat(model), flat(self._latest.model)):
            parts = self._parts(model)
            met = self._tiles.sums(parts.sources) if met is None else met
            self._latest = Pass(model, parts, met, *self._in_region(parts, self._rings))
        return self._latest

    def _immigrants(self, parts: Parts) -> np.ndarray:
        return parts.rates[self._targets] * self._density

    def _intensities(self, done: Pass) -> np.ndarray:
        return self._immigrants(done.parts) + done.parts.gains[self._targets] * done.met

    def _chances(self, done: Pass) -> np.ndarray:
        return self._immigrants(done.parts) / self._intensities(done)

    @np.errstate(all="ignore")
    def _total(self, done: Pass) -> float:
        expected = done.parts.immigrants + (done.parts.children * done.shares).sum()
        return float(np.log(self._intensities(done)).sum() - expected)

    @np.errstate(all="ignore")
    def _gradient(self, done: Pass, by_sources: Sources) -> Hawkes:
        """Of `_total`, given that of its logarithms in the sources."""
        inverses, (excitation, by_impacts, _) = 1 / self._intensities(done), by_sources
        excitation = excitation._replace(spread=jax.tree.map(np.subtract, excitation.spread, done.by_spread))
        weights = Parts(
            Sources(excitation, by_impacts, np.zeros(())),
            self._by_event(inverses * self._density),
            self._by_event(inverses * done.met),
            -np.broadcast_to(done.shares, done.parts.children.shape),
            -np.ones(()),
        )
        return jax.device_get(_of_the_model(done.model, self._padded, jax.tree.map(np.asarray, weights))[1])

    def _by_event(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((self._length, *values.shape[1:]), values.dtype)
        spread[self._targets] = values
        return spread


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


_excitation_of = jax.jit(standard_promotion(Excitation.of))


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _of_the_model(model: Hawkes, padded: _Padded, weights: Parts) -> tuple[Parts, Hawkes]:
    """The parts, and the gradient of their sum with these weights. One program serves both."""
    events, windows, bins, cuts = padded

    def parts(model: Hawkes) -> Parts:
        known = with_impacts(model.marks, Given(events.times, events.types, events.marks), bins).impacts
        impacts = jnp.where(events.times < jnp.inf, 1.0 if known is None else known, 0)
        reach = jnp.array(jnp.inf) if type(model.kernel) is PowerLaw else reach_of(parts_of(model), _UNDERFLOW)
        return Parts._make(
            (
                Sources._make((Excitation.of(model), impacts, reach)),
                windows.rates_at(model, events),
                windows.gains_at(model, events),
                impacts * children(model, events, windows, cuts),
                jnp.where(is_valid(model), model.immigrants.total(*windows).sum(), jnp.nan),
            )
        )

    values, backwards = jax.vjp(parts, model)
    return values, backwards(weights)[0]


@cached_jit(compiler_options=for_pairs_of_events)
@standard_promotion
def _of_the_outline(
    spread: Spread, region: Points, events: Located, rings: Rings | None, children: Array
) -> tuple[Array, Spread]:
    """A `Pass`'s `shares` and `by_spread`, a block of events at a time."""

    def in_region(spread: Spread, rows: Array) -> tuple[Scalar, Array]:
        shares = shares_in_region(spread, region, events.rows(rows), jax.tree.map(lambda x: x[..., rows], rings))
        return (children[:, rows] * shares).sum(), shares

    rows = jnp.arange(len(events.times)).reshape(-1, EVENTS_AT_ONCE)
    slopes, shares = jax.lax.map(lambda rows: jax.grad(in_region, has_aux=True)(spread, rows), rows)
    return shares.swapaxes(0, 1).reshape(shares.shape[1], -1), jax.tree.map(lambda x: x.sum(0), slopes)
