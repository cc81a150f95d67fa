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
from jaxhawkes.core.shapes import ByEvent, Numbers, Scalar
from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import Given, Windows
from jaxhawkes.likelihood.interface import Likelihood, Moving, only_moving
from jaxhawkes.likelihood.linear import LinearLikelihood
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.likelihood.places import region
from jaxhawkes.likelihood.places.pairs import Excitation, Located
from jaxhawkes.likelihood.places.smoothing import density_from_others
from jaxhawkes.likelihood.places.tiles import Tiles, padded_rows
from jaxhawkes.likelihood.places.varying import expected_count, known_cuts
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.space.regions import contains

N_PARENTS = 48
"""In a row of `Parents`."""
_EVENTS_AT_ONCE = 256


class _Padded(NamedTuple):
    """What a program reads of the events."""

    events: Located
    windows: Windows
    bins: Bins | None
    rings: region.Rings | None
    cuts: Numbers | None
    """Of the windows, where a branching profile steps."""

    def impacts(self, model: Hawkes) -> ByEvent:
        events = self.events
        known = with_impacts(model.marks, Given(events.times, events.types, events.marks), self.bins).impacts
        return jnp.where(events.times < jnp.inf, 1.0 if known is None else known, 0)


class Parts(NamedTuple):
    """Of the likelihood under one model: all that takes no look at pairs, or at the background."""

    excitation: Excitation
    impacts: np.ndarray
    rates: np.ndarray
    """Of immigrants, at each event."""
    gains: np.ndarray
    """The branching profile at each event."""
    shares: np.ndarray
    """`[target or 1, event]`: of the children, those in the region."""
    expected: np.ndarray


class Pass(NamedTuple):
    """The result of a pass over all pairs."""

    model: Hawkes
    parts: Parts
    met: np.ndarray
    """Each target's excitation by all earlier events, without the branching profile."""


class Parents(NamedTuple):
    """`[event, parent]`: the earlier events that a program adds up itself, and their weights."""

    rows: Numbers
    weights: Numbers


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
        rings = region.rings_of(model.space.region, events.x, events.y)
        self._padded = jax.device_put(_Padded(events, windows, bins, rings, known_cuts(model, windows)))

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        _, parts, met = self._pass(model)
        pull = self._tiles.gradient(
            parts.excitation, parts.impacts, parts.gains[self._targets] / self._intensities(parts, met)
        )
        shape = self._length, N_PARENTS
        value, _, gradient = self._evaluate(
            model, moving, Parents(np.zeros(shape, np.int32), np.zeros(shape)), met, pull
        )
        return value, gradient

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
        _, parts, met = self._pass(model)
        return self._by_event(self._immigrants(parts) / self._intensities(parts, met))[: len(self.data.times)]

    def _residuals(self, model: Hawkes) -> np.ndarray:
        """An event outside the region ends no gap, so its residual goes to the next of its type inside."""
        data, values = self.data, np.full(len(self.data.times), np.nan)
        all_shares, counted, targets = self._parts(model).shares[:, : len(values)], data.counted, data.targets
        in_time = LinearLikelihood(model := model._replace(space=None), data)
        for target, shares in enumerate(all_shares):
            whole = in_time._residuals(model, shares)
            for j in range(model.n_types) if len(all_shares) == 1 else (target,):
                rows = np.flatnonzero(counted & (data.types == j))
                values[rows[targets[rows]]] = np.diff(np.cumsum(whole[rows])[targets[rows]], prepend=0)
        return values

    def _parts(self, model: Hawkes) -> Parts:
        return Parts(*jax.device_get(_parts(model, self._padded)))

    def _pass(self, model: Hawkes) -> Pass:
        """The latest is kept, since a pass is dear."""
        if self._latest is None or not _are_equal(model, self._latest.model):
            parts = self._parts(model)
            self._latest = Pass(model, parts, self._tiles.sums(parts.excitation, parts.impacts))
        return self._latest

    def _immigrants(self, parts: Parts) -> np.ndarray:
        return parts.rates[self._targets] * self._density

    def _intensities(self, parts: Parts, met: np.ndarray) -> np.ndarray:
        return self._immigrants(parts) + parts.gains[self._targets] * met

    def _total(self, done: Pass) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.log(self._intensities(done.parts, done.met)).sum() - done.parts.expected)

    def _evaluate(
        self,
        model: Hawkes,
        moving: Moving,
        parents: Parents,
        met: np.ndarray | float = 0.0,
        pull: tuple[Excitation, np.ndarray] | None = None,
    ) -> tuple[float, np.ndarray, Hawkes]:
        """The value, the targets' chances of being immigrants, and the gradient. `met` adds to the parents."""
        if pull is None:
            shapes = _excitation_of.eval_shape(model)
            pull = jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes), np.zeros(self._length)
        columns = tuple(self._by_event(np.broadcast_to(x, len(self._targets))) for x in (True, met, self._density))
        (value, chances), gradient = jax.device_get(
            _value_and_grad(model, self._padded, parents, columns, pull, moving)
        )
        return float(value), chances[self._targets], gradient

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


def _are_equal(first: Hawkes, second: Hawkes) -> bool:
    return np.array_equal(flat(first), flat(second))


_excitation_of = jax.jit(standard_promotion(Excitation.of))


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _parts(model: Hawkes, padded: _Padded) -> tuple[Excitation, Array, Array, Array, Array, Array]:
    events, windows = padded.events, padded.windows
    impacts, shares = padded.impacts(model), region.shares_in_region(model, events, padded.rings)
    expected = expected_count(model, events, impacts, windows, padded.cuts, shares)
    return (
        Excitation.of(model),
        impacts,
        windows.rates_at(model, events),
        windows.gains_at(model, events),
        shares,
        expected,
    )


@cached_jit(static_argnums=(5,))
@standard_promotion
def _value_and_grad(
    model: Hawkes,
    padded: _Padded,
    parents: Parents,
    by_event: tuple[Array, Array, Array],
    pull: tuple[Excitation, Numbers],
    moving: Moving,
) -> tuple[tuple[Scalar, Array], Hawkes]:
    """`pull` is a gradient in the excitation and the impacts, which is carried back to the model and added."""
    events, windows, (is_target, rest, density) = padded.events, padded.windows, by_event

    def value(model: Hawkes) -> tuple[Scalar, tuple[Scalar, Array]]:
        model = only_moving(model, moving)
        excitation, impacts = Excitation.of(model), padded.impacts(model)

        def met_by(block: tuple[Array, Array, Array]) -> Array:
            own, rows, weights = block
            return (weights * excitation.between(events.rows(rows), impacts[rows], events.rows(own[:, None]))).sum(
                1
            )

        columns = jnp.arange(len(impacts)), *parents
        blocks = jax.tree.map(lambda x: x.reshape(-1, _EVENTS_AT_ONCE, *x.shape[1:]), columns)
        met = jax.lax.map(jax.checkpoint(met_by, prevent_cse=False), blocks).ravel()
        immigrants = windows.rates_at(model, events) * density
        rates = jnp.where(is_target, immigrants + windows.gains_at(model, events) * (met + rest), 1)
        shares = region.shares_in_region(model, events, padded.rings)
        total = jnp.log(rates).sum() - expected_count(model, events, impacts, windows, padded.cuts, shares)
        pulled = sum(jax.tree.leaves(jax.tree.map(lambda x, y: (x * y).sum(), (excitation, impacts), pull)))
        return total + pulled, (jnp.where(is_valid(model), total, jnp.nan), immigrants / rates)

    gradient, results = jax.grad(value, has_aux=True)(model)
    return results, gradient
