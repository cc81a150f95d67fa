"""Impacts and log densities of marks for a score, with each type's normalisers worked out once."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import spread_lookup
from jaxhawkes.core.pytrees import Record
from jaxhawkes.kernels import Gamma
from jaxhawkes.kernels.weights import scored
from jaxhawkes.marks import EmpiricalMarks, GammaMarks, GutenbergRichter, Marks, ParetoMarks


class MarkTerms(Record):
    """It serves any law. Its subclasses are quicker. A logarithm may lack terms that have no gradient."""

    law: Marks

    def impact(self, types: Array, m: Array) -> Array:
        return self.law.impacts_of(types, m)

    def log_impact(self, types: Array, m: Array) -> Array:
        impact = self.impact(types, m)
        return jnp.log(jnp.where(impact > 0, impact, 1))

    def log_density(self, types: Array, m: Array) -> Array:
        return self.law.log_densities_of(types, m)


class _OfMagnitudes(MarkTerms):
    """Both logarithms are linear in the magnitude."""

    law: GutenbergRichter | ParetoMarks
    of_impact: tuple[Array, Array]
    of_density: tuple[Array, Array]

    def _line(self, line: tuple[Array, Array], types: Array, m: Array) -> Array:
        level, slope = (spread_lookup(x, types) for x in line)
        return level + slope * jax.lax.stop_gradient(self.law).for_types(types).magnitude_of(m)

    def impact(self, types: Array, m: Array) -> Array:
        return jnp.exp(self.log_impact(types, m))

    def log_impact(self, types: Array, m: Array) -> Array:
        return self._line(self.of_impact, types, m)

    def log_density(self, types: Array, m: Array) -> Array:
        return self._line(self.of_density, types, m)


class _OfGammas(MarkTerms):
    law: GammaMarks
    log_area: Array

    def log_density(self, types: Array, m: Array) -> Array:
        shape, rate, log_area = (spread_lookup(x, types) for x in (self.law.shape, self.law.rate, self.log_area))
        return Gamma(shape, rate).log_shape_at(m) - log_area


def terms_of(marks: Marks) -> MarkTerms:
    """A subclass of a built-in law may have changed any of its methods, and takes the general way."""
    law = marks.with_type_axis()
    if isinstance(law, GutenbergRichter | ParetoMarks) and type(law) in (GutenbergRichter, ParetoMarks):
        size = law.as_magnitudes()
        return _OfMagnitudes(law, (-size.log_moment(1), size.alpha), (law.log_density(law.lower), -size.rate))
    if type(law) is GammaMarks:
        return _OfGammas(law, Gamma(law.shape, law.rate).find_log_area())
    if isinstance(law, EmpiricalMarks):
        law = law._replace(impacts=scored(law.impacts), weights=scored(law.weights))
    return MarkTerms(law)
