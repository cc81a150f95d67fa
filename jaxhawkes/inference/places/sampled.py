"""The likelihood that a search sees: each event's strongest parents, and a weighted sample of the others.

At its anchor, a pass over all pairs makes its value and its gradient exact. So a search that stays at the anchor
has found the maximum of the whole likelihood, and the sample only decides how quickly it gets there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import Numbers, Scalar
from jaxhawkes.inference.fitting.likelihoods import only_moving
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.inference.places.scoring import Catalogue, Padded, Parts
from jaxhawkes.likelihood.places import region
from jaxhawkes.likelihood.places.pairs import Excitation
from jaxhawkes.model import Hawkes, is_valid

_STRONGEST = 24
_SAMPLED = 24
_EVENTS_AT_ONCE = 256
_LEAST_BRANCHING = 0.01
"""Of the greatest. A pair at 0 must be in the sample too, or the search could not see what raising it does."""


class _Sample(NamedTuple):
    """A row for each event; those of events that are no targets are idle."""

    parents: Numbers
    weights: Numbers
    rest: Numbers
    """What is added to the intensity: 1 in an idle row, whose logarithm is then 0."""
    density: Numbers


class _Correction(NamedTuple):
    """Σ slopes · units · tanh((value - anchor) / units), over the free parameters.

    It is bounded, so that it cannot lead a search away along a direction in which the likelihood is flat.
    """

    parameters: Parameters
    anchor: np.ndarray
    units: np.ndarray
    slopes: np.ndarray


class Anchor(NamedTuple):
    model: Hawkes
    parts: Parts
    met: np.ndarray
    """Each target's excitation by all earlier events."""


class SampledLikelihood:
    """`density` is the background's at the catalogue's targets, and may be changed between searches."""

    def __init__(self, catalogue: Catalogue, density: np.ndarray) -> None:
        self.catalogue, self.density = catalogue, density
        self._length = len(catalogue.padded.events.times)
        self._idle = 1 - self._by_event(np.ones(len(density)))
        self._correction: _Correction | None = None
        self._offset = 0.0

    def __call__(self, model: Hawkes, moving: tuple[bool, ...]) -> tuple[float, Hawkes]:
        value, _, slopes = self._evaluate(model, moving)
        if self._correction is None:
            return value + self._offset, slopes
        parameters, anchor, units, missing = self._correction
        bent = np.tanh((parameters.gather(model) - anchor) / units)
        slopes = parameters.spread(parameters.gather(slopes) + missing * (1 - bent**2), 0)
        return value + self._offset + missing @ (units * bent), slopes

    def chances(self, model: Hawkes, moving: tuple[bool, ...]) -> np.ndarray:
        """Each target's chance of being an immigrant, by the sample."""
        return self._evaluate(model, moving)[1][self.catalogue.targets]

    def exact(self, anchor: Anchor) -> float:
        return self.catalogue.log_likelihood(anchor.parts, self.density, anchor.met)

    def draw(self, excitation: Excitation, impacts: np.ndarray) -> np.ndarray:
        """Choose the parents by their part in this excitation, and return its sums."""
        rows = self.catalogue.tiles.map_rows(_chosen, excitation, impacts)
        parents, weights, met = (np.concatenate(column) for column in zip(*rows, strict=True))
        self._parents, self._weights = jax.device_put((self._by_event(parents), self._by_event(weights)))
        self._correction, self._offset = None, 0.0
        return met

    def anchor_at(self, model: Hawkes, moving: tuple[bool, ...]) -> Anchor:
        """Draw a new sample for this model, and make the value exact there."""
        parts, least = self.catalogue.parts(model), _LEAST_BRANCHING * model.branching.max() or 1.0
        if (model.branching >= least).all():
            met = self.draw(parts.excitation, parts.impacts)
        else:
            raised = self.catalogue.parts(model._replace(branching=np.maximum(model.branching, least)))
            self.draw(raised.excitation, parts.impacts)
            met = self.catalogue.tiles.sums(parts.excitation, parts.impacts)
        anchor = Anchor(model, parts, met)
        self._offset = self.exact(anchor) - self._evaluate(model, moving)[0]
        return anchor

    def correct(self, anchor: Anchor, parameters: Parameters) -> None:
        """Make the gradient exact at the latest anchor."""
        model, parts, met = anchor
        rates = parts.rates[self.catalogue.targets] * self.density + met
        pull = self.catalogue.tiles.slopes(parts.excitation, parts.impacts, 1 / rates)
        parents, weights = self._parents, self._weights
        whole = _Sample(
            parents, np.zeros(weights.shape), self._idle + self._by_event(met), self._by_event(self.density)
        )
        exact = _value_and_gradient(model, self.catalogue.padded, whole, pull, parameters.moving)[1]
        missing = parameters.gather(exact) - parameters.gather(self._evaluate(model, parameters.moving)[2])
        units = abs(parameters.slopes(parameters.vector(model)))
        self._correction = _Correction(parameters, parameters.gather(model), units, missing)

    def _evaluate(self, model: Hawkes, moving: tuple[bool, ...]) -> tuple[float, np.ndarray, Hawkes]:
        sample = _Sample(self._parents, self._weights, self._idle, self._by_event(self.density))
        no_pull = (
            jax.tree.map(lambda leaf: np.zeros(leaf.shape), _excitation_of.eval_shape(model)),
            np.zeros(self._length),
        )
        (value, chances), slopes = jax.device_get(
            _value_and_gradient(model, self.catalogue.padded, sample, no_pull, moving)
        )
        return float(value), chances, slopes

    def _by_event(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((self._length, *values.shape[1:]), values.dtype)
        spread[self.catalogue.targets] = values
        return spread


_excitation_of = jax.jit(lenient(Excitation.of))


def _chosen(row: int, first: int, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


@kept(static_argnums=(4,))
@lenient
def _value_and_gradient(
    model: Hawkes, padded: Padded, sample: _Sample, pull: tuple[Excitation, Numbers], moving: tuple[bool, ...]
) -> tuple[tuple[Scalar, Array], Hawkes]:
    """`pull` is a gradient in the excitation and the impacts, which is carried back to the model and added."""
    events, windows, _ = padded

    def value(model: Hawkes) -> tuple[Scalar, tuple[Scalar, Array]]:
        model = only_moving(model, moving)
        excitation, impacts = Excitation.of(model), padded.impacts(model)

        def met_by(rows: tuple[Array, Array, Array]) -> Array:
            own, parents, weights = rows
            return (
                weights * excitation.between(events.rows(parents), impacts[parents], events.rows(own[:, None]))
            ).sum(1)

        rows = jnp.arange(len(impacts)), sample.parents, sample.weights
        blocks = jax.tree.map(lambda x: x.reshape(-1, _EVENTS_AT_ONCE, *x.shape[1:]), rows)
        met = jax.lax.map(jax.checkpoint(met_by, prevent_cse=False), blocks).ravel()
        immigrants = region.immigrant_rates(model, events, windows.phases) * sample.density
        rates, shares = immigrants + met + sample.rest, region.shares_in_region(model, events)
        total = jnp.log(rates).sum() - region.expected_count(model, events, impacts, windows, shares)
        pulled = sum(jax.tree.leaves(jax.tree.map(lambda x, y: (x * y).sum(), (excitation, impacts), pull)))
        return total + pulled, (jnp.where(is_valid(model), total, jnp.nan), immigrants / rates)

    slopes, results = jax.grad(value, has_aux=True)(model)
    return results, slopes
