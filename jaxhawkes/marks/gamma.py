"""Gamma marks, with a linear impact."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Rule, compiled, not_negative, positive
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByType, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.gamma import Gamma, GammaEnvelope
from jaxhawkes.marks.base import At, BuiltInMarks, MarkTables


class _GammaTables(MarkTables):
    plain: GammaEnvelope
    raised: GammaEnvelope
    """Weighting by m raises the shape by 1, and weighting by the intercept leaves it."""
    intercept: Array
    mean: Array
    """Of the impact before scaling."""

    @standard_promotion
    def draw(self, stream: Stream, at: At, weighted: Array | None) -> tuple[Array, Array]:
        lanes = jax.tree.map(lambda leaf: lookup(leaf, *at), self)
        envelope = lanes.plain
        if weighted is not None:
            raised = weighted & (stream.uniform(0) * lanes.mean >= lanes.intercept)
            envelope = jax.tree.map(lambda a, b: jnp.where(raised, a, b), lanes.raised, envelope)
        mark = envelope.draw(stream)
        return mark, (lanes.intercept + mark) / lanes.mean


class GammaMarks(BuiltInMarks):
    """g(m) ∝ m^(shape - 1) · exp(-rate · m), with the impact κ(m) ∝ intercept + m, scaled to mean 1.

    All three broadcast to `(d,)`.

    >>> float(GammaMarks(2.0, 1.0, intercept=2.0).impact(6.0))
    2.0
    """

    shape: ByType
    rate: ByType
    intercept: ByType

    def __init__(self, shape: Nested, rate: Nested, intercept: Nested = 0.0) -> None:
        self._set(shape=shape, rate=rate, intercept=intercept)

    def _mean_mark(self) -> Array:
        return self.intercept + self.shape / self.rate

    @compiled
    def impact(self, m: ArrayLike) -> Array:
        return (self.intercept + m) / self._mean_mark()

    @compiled
    def log_density(self, m: ArrayLike) -> Array:
        law, m = Gamma(self.shape, self.rate), jnp.asarray(m)
        inside = (m > 0) & (m < jnp.inf)
        at_zero = jnp.where(self.shape == 1, jnp.log(self.rate), jnp.where(self.shape < 1, jnp.inf, -jnp.inf))
        log_density = law.log_shape_at(jnp.where(inside, m, 1)) - law.find_log_area()
        return jnp.where(inside, log_density, jnp.where(m == 0, at_zero, -jnp.inf))

    @compiled
    def cdf(self, m: ArrayLike) -> Array:
        return Gamma(self.shape, self.rate).cdf(jnp.maximum(m, 0))

    def are_in_range(self, types: Array, m: Array) -> Array:
        return (m >= 0) & (m < jnp.inf)

    @standard_promotion
    def mean_square_impact(self) -> Array:
        law = self.with_type_axis()
        return 1 + law.shape / (law.rate * law._mean_mark()) ** 2

    def _tabulate(self) -> MarkTables:
        plain, raised = (GammaEnvelope.of(self.shape + k, self.rate) for k in (0, 1))
        return _GammaTables(plain, raised, self.intercept, self._mean_mark())

    def fit_spec(self, scales: Scales) -> Spec:
        coding, spread = Coding(low=0, logarithmic=True, only_in_marks=True), scales.marks_spread
        return {"shape": coding, "rate": coding, "intercept": Coding(spread, low=0, high=1e4 * spread)}

    def _rules(self) -> list[Rule]:
        return [
            positive("shape", self.shape),
            positive("rate", self.rate),
            not_negative("intercept", self.intercept),
        ]
