"""The spatial likelihood as a search sees it: each event's strongest parents, and a weighted sample of the others.

At its anchor, a pass over all pairs makes its value and its gradient exact. So a search that stays at the anchor
has found the maximum of the whole likelihood, and the sample only decides how quickly it gets there.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import Moving, Search
from jaxhawkes.likelihood.places.pairs import Excitation
from jaxhawkes.likelihood.places.smoothing import Smoother, neighbour_distances
from jaxhawkes.likelihood.places.spatial import N_PARENTS, Parents, Pass, SpatialLikelihood
from jaxhawkes.model import Hawkes
from jaxhawkes.space import PowerLawSpread

_STRONGEST = _SAMPLED = N_PARENTS // 2
_LEAST_BRANCHING = 0.01
"""Of the greatest. A pair at 0 must be in the sample too, or the search could not see what raising it does."""
_MOST_ROUNDS = 20
_MOST_SMOOTHINGS = 30
_SHORT_STEP, _WELL_FORETOLD = 0.1, 2e-3
"""The search ends when a round gains less log-likelihood than the first, and the sample missed by the second."""
_SETTLED = 2e-4
"""A background is that of its own immigrants when their chances change by less than this, on average."""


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
        self._parents: Parents | None = None
        self._correction: _Correction | None = None
        self._offset, self._smoother = 0.0, None
        if smooth:
            self._smoother = Smoother(data.region, data.places[self._targets])
            self._smooth(np.ones(len(self._targets)))

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        value, _, gradient = self._evaluate(model, moving, self._sample())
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
        before = np.full(1, np.inf)
        for _ in range(_MOST_SMOOTHINGS if self._smoother else 0):
            self._smooth(chances := self._evaluate(search.model, search.moving, self._sample())[1])
            search.finish(self)
            if abs(chances - before).mean() < _SETTLED:
                return True
            before = chances
        return self._smoother is None

    def _smooth(self, chances: np.ndarray) -> None:
        assert self._smoother is not None and self._shape.space is not None
        background, self._density = self._smoother.smoothed(chances)
        self._shape = self._shape._replace(space=self._shape.space._replace(background=background))

    def _sample(self) -> Parents:
        """The first has heavy tails in time and space, so that it serves whatever scales a search tries."""
        if self._parents is None:
            data = self.data
            assert data.places is not None
            near = np.median(neighbour_distances(np.unique(data.places, axis=0), 1))
            laws = PowerLaw(1.0, data.gaps[1], data.end), PowerLawSpread(near, 0.25)
            kernel, spread = jax.tree.map(lambda leaf: np.full((1, 1), leaf), laws)
            heights = jax.device_put(np.ones((len(data.counts),) * 2))
            self._draw(Excitation(heights, kernel, spread), np.ones(len(data.times)))
        assert self._parents is not None
        return self._parents

    def _draw(self, excitation: Excitation, impacts: np.ndarray) -> np.ndarray:
        """Choose the parents by their part in this excitation, and return its sums."""
        rows = self._tiles.map_rows(_choose, excitation, impacts)
        parents, weights, met = (np.concatenate(column) for column in zip(*rows, strict=True))
        self._parents = jax.device_put(Parents(self._by_event(parents), self._by_event(weights)))
        return met

    def _anchor_at(self, search: Search) -> Pass:
        """Draw a new sample for the search's model, and make the value exact there."""
        model = search.model
        least = _LEAST_BRANCHING * model.branching.max() or 1.0
        parts = self._parts(model._replace(branching=np.maximum(model.branching, least)))
        met = self._draw(parts.excitation, parts.impacts)
        if (model.branching >= least).all():
            self._latest = Pass(model, parts, met)
        anchor, self._correction = self._pass(model), None
        self._offset = self._total(anchor) - self._evaluate(model, search.moving, self._sample())[0]
        return anchor

    def _correct(self, search: Search) -> None:
        """Make the gradient exact at the latest anchor."""
        model, units = search.model, abs(flat(search.units()))
        exact, sampled = super().value_and_grad(model, search.moving), self.value_and_grad(model, search.moving)
        free = units > 0
        self._correction = _Correction(
            free, flat(model)[free], units[free], (flat(exact[1]) - flat(sampled[1]))[free]
        )


def _choose(row: int, first: int, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Parents and weights whose weighted terms add up to all terms, and that sum. It overwrites `terms`."""
    met, lines = terms.sum(1), np.arange(len(terms))[:, None]
    strongest = np.argpartition(terms, -_STRONGEST, 1)[:, -_STRONGEST:]
    present, terms[lines, strongest] = terms[lines, strongest] > 0, 0
    # Evenly spaced in the running sum, from a start that depends on nothing but the row.
    sums = np.cumsum(terms, 1)
    share = sums[:, -1:] / _SAMPLED
    marks = share * (np.arange(_SAMPLED) + np.random.default_rng(row).random(share.shape))
    sampled = np.minimum([np.searchsorted(*own) for own in zip(sums, marks, strict=True)], terms.shape[1] - 1)
    found = terms[lines, sampled]
    weights = np.append(present, np.divide(share, found, out=np.zeros(found.shape), where=found > 0), 1)
    return (first + np.append(strongest, sampled, 1)).astype(np.int32) * (weights > 0), weights, met
