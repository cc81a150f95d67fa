"""The spatial likelihood as a search sees it: each event's strongest parents, and a weighted sample of the others.

It also sees the outline only coarsely. At its anchor, a pass over all pairs makes its value and its gradient
exact. So a search that stays at the anchor has found the maximum of the whole likelihood, and the sample only
decides how quickly it gets there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Numbers, Scalar
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded_length
from jaxhawkes.likelihood.interface import Moving, Search
from jaxhawkes.likelihood.places.pairs import Excitation, Located, for_pairs_of_events
from jaxhawkes.likelihood.places.region import Rings, rings_of
from jaxhawkes.likelihood.places.smoothing import Smoother, neighbour_distances
from jaxhawkes.likelihood.places.spatial import EVENTS_AT_ONCE, Pass, SpatialLikelihood
from jaxhawkes.likelihood.places.tiles import Sources
from jaxhawkes.model import Hawkes
from jaxhawkes.space import PowerLawSpread

_STRONGEST = _SAMPLED = 24
_GROUP = 16
"""Parents are chosen by groups of so many events first, and then within their groups."""
_COARSE_RINGS = 16
_LEAST_BRANCHING = 0.01
"""Of the greatest. A pair at 0 must be in the sample too, or the search could not see what raising it does."""
_MOST_ROUNDS = 20
_MOST_SMOOTHINGS = 30
_SHORT_STEP, _WELL_FORETOLD = 0.1, 2e-3
"""The search ends when a round gains less log-likelihood than the first, and the sample missed by the second."""
_SETTLED = 2e-4
"""A background is that of its own immigrants when their chances change by less than this, on average."""


class _Parents(NamedTuple):
    """`[block, parent, target]`: the earlier events that stand for all, and their weights."""

    rows: Numbers
    weights: Numbers


class _Correction(NamedTuple):
    """Σ slopes · units · tanh((value - anchor) / units), over the `free` entries of a model's leaves.

    It is bounded, so that it cannot lead a search away along a direction in which the likelihood is flat.
    """

    free: np.ndarray
    anchor: np.ndarray
    units: np.ndarray
    slopes: np.ndarray


class SampledLikelihood(SpatialLikelihood):
    """Only `value_and_grad` uses the sample. With `smooth`, `refine` also estimates the background."""

    def __init__(self, model: Hawkes, data: Data, *, smooth: bool = False) -> None:
        super().__init__(model, data)
        assert data.places is not None and data.region is not None
        self._parents: _Parents | None = None
        self._correction: _Correction | None = None
        self._offset, self._smoother, self._smoothed_with = 0.0, None, np.ones(len(self._targets))
        if smooth:
            self._smoother = Smoother(data.region, data.places[self._targets])
            self._smooth(self._smoothed_with)

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        done, by_sources = self._sampled_pass(model)
        value, gradient = self._total(done), self._gradient(done, by_sources)
        if self._correction is None:
            return value + self._offset, gradient
        free, anchor, units, missing = self._correction
        bent, slopes = np.tanh((flat(model)[free] - anchor) / units), flat(gradient)
        slopes[free] += missing * (1 - bent**2)
        return value + self._offset + missing @ (units * bent), shaped_like(gradient, slopes)

    def refine(self, search: Search) -> bool:
        self._correction = None  # An earlier search may have left one.
        search.finish(self)
        self._anchor_at(search)
        self._settle(search)
        anchor = self._anchor_at(search)
        for _ in range(_MOST_ROUNDS):
            self._correct(search)
            before, settled = anchor, self._settle(search)
            models = before.model, search.model
            gain = -np.diff([search.loss(self, model) for model in models])[0]
            foretold = np.diff([self.value_and_grad(model, search.moving)[0] for model in models])[0]
            anchor = self._anchor_at(search)
            missed = foretold - (self._total(anchor) - self._total(before))
            if settled and gain < _SHORT_STEP and abs(missed) < _WELL_FORETOLD:
                return True
            if not missed < gain:
                # The sample misled the search. Near the last anchor it cannot.
                search.move_to(jax.tree.map(lambda old, new: 0.75 * old + 0.25 * new, *models))
                anchor = self._anchor_at(search)
        return False

    def _settle(self, search: Search) -> bool:
        """Search and smooth in turn, on the sample. Whether the two have come to agree."""
        search.finish(self)
        for _ in range(_MOST_SMOOTHINGS if self._smoother else 0):
            first = change = self._smooth(self._sampled_chances(search.model))
            # A search costs as much as several smoothings, which get most of the way by themselves.
            for _ in range(_MOST_SMOOTHINGS):
                if change < max(first / 4, _SETTLED / 2):
                    break
                change = self._smooth(self._sampled_chances(search.model))
            search.finish(self)
            if first < _SETTLED:
                return True
        return self._smoother is None

    def _sampled_chances(self, model: Hawkes) -> np.ndarray:
        return self._chances(self._sampled_pass(model)[0])

    def _smooth(self, chances: np.ndarray) -> float:
        """Rest the background on these chances, and return by how much they differ from the last on average."""
        assert self._smoother is not None and self._shape.space is not None
        background, self._density = self._smoother.smoothed(chances)
        self._shape = self._shape._replace(space=self._shape.space._replace(background=background))
        before, self._smoothed_with = self._smoothed_with, chances
        return float(abs(chances - before).mean())

    def _sample(self) -> _Parents:
        """The first has heavy tails in time and space, so that it serves whatever scales a search tries."""
        if self._parents is None:
            data = self.data
            assert data.places is not None
            near = np.median(neighbour_distances(np.unique(data.places, axis=0), 1))
            laws = PowerLaw(1.0, data.gaps[1], data.end), PowerLawSpread(near, 0.25)
            kernel, spread = jax.tree.map(lambda leaf: np.full((1, 1), leaf), laws)
            heights = jax.device_put(np.ones((len(data.counts),) * 2))
            self._draw(Sources(Excitation(heights, kernel, spread), np.ones(len(data.times))))
        assert self._parents is not None
        return self._parents

    def _draw(self, sources: Sources) -> np.ndarray:
        """Choose the parents by their part in this excitation, and return its sums."""
        rows = self._tiles.map_rows(_choose, sources)
        parents, weights, met = (np.concatenate(column) for column in zip(*rows, strict=True))
        self._parents = jax.device_put(_Parents(_in_blocks(parents), _in_blocks(weights)))
        return met

    @functools.cached_property
    def _coarse_rings(self) -> Rings | None:
        assert self.data.region is not None
        events = self._padded.events
        return jax.device_put(rings_of(self.data.region, events.x, events.y, _COARSE_RINGS))

    def _sampled_pass(self, model: Hawkes) -> tuple[Pass, Sources]:
        """And the gradient of its logarithms in the sources."""
        parts, targets = self._parts(model), self._targets
        columns = targets, np.ones(len(targets), bool), self._immigrants(parts), parts.gains[targets]
        met, by_sources = jax.device_get(
            _of_the_sample(*parts.sources[:2], self._padded.events, self._sample(), *map(_in_blocks, columns))
        )
        done = Pass(model, parts, met.ravel()[: len(targets)], *self._in_region(parts, self._coarse_rings))
        return done, Sources(*by_sources)

    def _anchor_at(self, search: Search) -> Pass:
        """Draw a new sample for the search's model, and make the value exact there."""
        model = search.model
        least = _LEAST_BRANCHING * model.branching.max() or 1.0
        met = self._draw(self._parts(model._replace(branching=np.maximum(model.branching, least))).sources)
        anchor, self._correction = self._pass(model, met if (model.branching >= least).all() else None), None
        self._offset = self._total(anchor) - self._total(self._sampled_pass(model)[0])
        return anchor

    def _correct(self, search: Search) -> None:
        """Make the gradient exact at the latest anchor."""
        model, units = search.model, abs(flat(search.units()))
        exact, sampled = super().value_and_grad(model, search.moving), self.value_and_grad(model, search.moving)
        free = units > 0
        self._correction = _Correction(
            free, flat(model)[free], units[free], (flat(exact[1]) - flat(sampled[1]))[free]
        )


def _in_blocks(values: np.ndarray) -> np.ndarray:
    """From a first axis of targets to `[block, ..., target]`, with zeros for padding."""
    values = np.pad(values, [(0, padded_length(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1))
    return values.reshape(-1, EVENTS_AT_ONCE, *values.shape[1:]).swapaxes(1, -1)


@cached_jit(compiler_options=for_pairs_of_events)
@standard_promotion
def _of_the_sample(
    excitation: Excitation, impacts: Array, events: Located, parents: _Parents, *by_target: Array
) -> tuple[Array, tuple[Excitation, Array]]:
    """What each target met, and the gradient of Σ log intensity in the first two arguments."""

    def add(slopes: tuple[Excitation, Array], block: tuple) -> tuple[tuple[Excitation, Array], Array]:
        (rows, weights), (own, is_target, immigrants, gains) = block

        def logs(excitation: Excitation, impacts: Array) -> tuple[Scalar, Array]:
            met = (weights * excitation.between(events.rows(rows), impacts, events.rows(own))).sum(0)
            return jnp.log(jnp.where(is_target, immigrants + gains * met, 1)).sum(), met

        (by_excitation, by_impacts), met = jax.grad(logs, (0, 1), has_aux=True)(excitation, impacts[rows])
        return (jax.tree.map(jnp.add, slopes[0], by_excitation), slopes[1].at[rows].add(by_impacts)), met

    slopes, met = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, (excitation, impacts)), (parents, by_target))
    return met, slopes


def _choose(row: int, first: int, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parents and weights whose weighted terms add up to all terms, and that sum. It overwrites `terms`."""
    lines, groups = np.arange(len(terms))[:, None], terms.reshape(len(terms), -1, _GROUP)
    sums = (terms.reshape(-1, _GROUP) @ np.ones(_GROUP)).reshape(len(terms), -1)
    met, heaviest = sums.sum(1), np.argpartition(sums, -_STRONGEST, 1)[:, -_STRONGEST:]
    best = np.argpartition(groups[lines, heaviest].reshape(len(terms), -1), -_STRONGEST, 1)[:, -_STRONGEST:]
    strongest = heaviest[lines, best // _GROUP] * _GROUP + best % _GROUP
    present, terms[lines, strongest] = terms[lines, strongest] > 0, 0
    sums[lines, heaviest] = groups[lines, heaviest].sum(2)

    # The others are evenly spaced in the running sum, from a start that depends on nothing but the row.
    running = np.cumsum(sums, 1)
    share = running[:, -1:] / _SAMPLED
    marks = share * (np.arange(_SAMPLED) + np.random.default_rng(row).random(share.shape))
    hit = np.minimum([np.searchsorted(*own) for own in zip(running, marks, strict=True)], sums.shape[1] - 1)
    rest = marks - (running - sums)[lines, hit]
    sampled = hit * _GROUP + (np.cumsum(groups[lines, hit], 2)[..., :-1] < rest[..., None]).sum(2)
    found = terms[lines, sampled]
    weights = np.append(present, np.divide(share, found, out=np.zeros(found.shape), where=found > 0), 1)
    return (first + np.append(strongest, sampled, 1)).astype(np.int32) * (weights > 0), weights, met
