"""Marks whose magnitude x is exponential on [0, span], with the impact exp(alpha · x).

Size-biasing only lowers the rate by alpha, after which it may have either sign.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import expm1
from jaxhawkes.backend.lanes import lookup
from jaxhawkes.backend.native import stored
from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Rule, compiled, finite, joint, positive
from jaxhawkes.core.pytrees import STATIC, standard_promotion
from jaxhawkes.core.shapes import ByType, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.numerics import by_precision, exp_excess
from jaxhawkes.marks.base import SLACK, At, BuiltInMarks, MarkTables

_GENTLE = 1 / 32
"""Below this rate · span, the law is so nearly flat that a series inverts its distribution function."""


class _Magnitude(NamedTuple):
    rate: Array
    alpha: Array
    span: Array

    def log_moment(self, order: int) -> Array:
        """log E exp(order · alpha · x)."""
        return _log_mass(self.rate - order * self.alpha, self.span) - _log_mass(self.rate, self.span)


def _log_mass(rate: Array, span: Array) -> Array:
    """log ∫ exp(-rate · x) dx over [0, span], with derivatives that hold at a rate of 0 and an infinite span."""
    bounded = span < jnp.inf
    span = jnp.where(bounded, span, 1)
    y = rate * span
    flat, tiny = abs(y) < 0.5, abs(y) < jnp.finfo(y.dtype).eps ** 0.25
    size, middle, least = jnp.where(flat, 1, abs(y)), jnp.where(flat & ~tiny, y, 0.25), jnp.where(tiny, y, 0)
    steep = jnp.maximum(-y, 0) + jnp.log(-jnp.expm1(-size) / size)
    gentle = jnp.where(tiny, least * (least / 24 - 0.5), jnp.log1p(-exp_excess(-middle) / middle))
    unbounded = jnp.where(rate > 0, -jnp.log(jnp.where(rate > 0, rate, 1)), jnp.inf)
    return jnp.where(bounded, jnp.log(span) + jnp.where(flat, gentle, steep), unbounded)


class _Slope(NamedTuple):
    """The law ∝ exp(-rate · x) on [0, span], ready to draw from."""

    unit: Array
    """The length that multiplies a draw; negative if the density rises, so that draws start from the far end."""
    share: Array
    """1 - exp(-|rate| · span) if the law is gentle, and otherwise 0."""

    @classmethod
    def of(cls, rate: Array, span: Array) -> "_Slope":
        fall = abs(rate) * span
        gentle = fall < _GENTLE
        unit = jnp.where(gentle, jnp.exp(_log_mass(abs(rate), span)), 1 / jnp.where(gentle, 1, abs(rate)))
        share = jnp.where(gentle, jnp.maximum(-jnp.expm1(-fall), jnp.finfo(fall.dtype).eps ** 2), 0)
        return cls(jnp.where(rate < 0, -unit, unit), share)

    def draw(self, uniform: Array, exponential: Array, span: Array) -> Array:
        """`exponential` is minus the log of `uniform`."""
        # An exponential, taken modulo the span, is a truncated one. That needs no second logarithm.
        free = exponential * abs(self.unit)
        wrapped = free - span * jnp.floor(free / span)
        series = jnp.zeros_like(uniform)
        for power in range(by_precision(5, 11), 0, -1):
            series = series * (uniform * self.share) + 1 / power
        distance = jnp.clip(jnp.where(self.share > 0, abs(self.unit) * uniform * series, wrapped), 0, span)
        return jnp.where(self.unit < 0, span - distance, distance)


class _MagnitudeTables(MarkTables):
    plain: _Slope
    biased: _Slope
    span: Array
    alpha: Array
    log_mean: Array
    lower: Array
    upper: Array
    shift: Array | None
    logarithmic: bool = dataclasses.field(metadata=STATIC)

    @standard_promotion
    def draw(self, stream: Stream, at: At, weighted: Array | None) -> tuple[Array, Array]:
        slope = _Slope(*(lookup(leaf, *at) for leaf in self.plain))
        if weighted is not None:
            slope = _Slope(
                *(jnp.where(weighted, lookup(b, *at), p) for b, p in zip(self.biased, slope, strict=True))
            )
        x = stored(slope.draw(stream.uniform(0), stream.exponential(0), lookup(self.span, *at)))
        lower = lookup(self.lower, *at)
        if self.shift is None:
            mark = lower * jnp.exp(x) if self.logarithmic else lower + x
        else:
            mark = lower + (lower + lookup(self.shift, *at)) * expm1(x)
        mark = jnp.minimum(mark, lookup(self.upper, *at))
        return mark, jnp.exp(lookup(self.alpha, *at) * x - lookup(self.log_mean, *at))


class MagnitudeMarks(BuiltInMarks):
    """The subclasses have the fields `lower` and `upper`, and those that they name for the rate and for alpha."""

    rate_name: ClassVar[str]
    growth_name: ClassVar[str]
    _support_fields = ("lower", "upper", "shift")

    def on_host(self, m: ArrayLike) -> np.ndarray:
        """The magnitudes of known marks, up to a constant."""
        return np.asarray(m)

    def as_magnitudes(self) -> _Magnitude:
        raise NotImplementedError

    def magnitude_of(self, m: ArrayLike) -> Array:
        """The magnitude x of a mark."""
        raise NotImplementedError

    def _bounds(self) -> tuple[Array, Array]:
        return vars(self)["lower"], vars(self)["upper"]

    def _covers(self, m: ArrayLike) -> Array:
        (lower, upper), m = self._bounds(), jnp.asarray(m)
        return (m >= lower - SLACK * abs(lower)) & (m <= upper + SLACK * abs(upper)) & (m < jnp.inf)

    @compiled
    def impact(self, m: ArrayLike) -> Array:
        magnitude = self.as_magnitudes()
        return jnp.exp(magnitude.alpha * self.magnitude_of(m) - magnitude.log_moment(1))

    @compiled
    def log_density(self, m: ArrayLike) -> Array:
        (rate, _, span), covered = self.as_magnitudes(), self._covers(m)
        m = jnp.where(covered, m, self._bounds()[0])
        stretch = jnp.log(self.shifted(m)) if isinstance(self, ParetoMarks) else 0
        return jnp.where(covered, -rate * self.magnitude_of(m) - stretch - _log_mass(rate, span), -jnp.inf)

    @compiled
    def cdf(self, m: ArrayLike) -> Array:
        rate, _, span = self.as_magnitudes()
        x = jnp.maximum(self.magnitude_of(jnp.clip(m, *self._bounds())), 0)
        return jnp.minimum(jnp.exp(_log_mass(rate, x) - _log_mass(rate, span)), 1)

    def are_in_range(self, types: Array, m: Array) -> Array:
        return self.for_types(types)._covers(m)

    @standard_promotion
    def mean_square_impact(self) -> Array:
        magnitude = self.with_type_axis().as_magnitudes()
        return jnp.exp(magnitude.log_moment(2) - 2 * magnitude.log_moment(1))

    def _tabulate(self) -> MarkTables:
        rate, alpha, span = magnitude = self.as_magnitudes()
        # Infinity would make a NaN when no whole span is taken off a draw.
        finite_span = jnp.minimum(span, jnp.finfo(span.dtype).max / 8)
        laws = _Slope.of(rate, span), _Slope.of(rate - alpha, span)
        shift, logarithmic = vars(self).get("shift"), isinstance(self, ParetoMarks)
        return _MagnitudeTables(
            *laws, finite_span, alpha, magnitude.log_moment(1), *self._bounds(), shift, logarithmic
        )

    def fit_spec(self, scales: Scales) -> Spec:
        assert scales.marks is not None
        coding = Coding(1 / (np.std(self.on_host(scales.marks)) or 1))
        return {self.rate_name: coding._replace(only_in_marks=True), self.growth_name: coding} | dict.fromkeys(
            self._support_fields
        )

    def _tail_rules(self) -> list[Rule]:
        rate_name, alpha_name = self.rate_name, self.growth_name
        (lower, upper), rate, alpha = self._bounds(), vars(self)[rate_name], vars(self)[alpha_name]
        bounded = upper < np.inf
        infinite_mean = (
            f"it must be below {rate_name}, or the impact has an infinite mean. A finite upper mends that."
        )
        return [
            finite(rate_name, rate),
            finite(alpha_name, alpha),
            joint("upper", upper, upper > lower, "it must be above lower; inf means no bound."),
            joint(rate_name, rate, bounded | (rate > 0), "it must be positive, unless upper is finite."),
            joint(alpha_name, alpha, bounded | (alpha < rate), infinite_mean),
        ]


class GutenbergRichter(MagnitudeMarks):
    """g(m) ∝ exp(-beta · m) on [lower, upper], with the impact κ(m) ∝ exp(alpha · m), scaled to mean 1.

    All four broadcast to `(d,)`. `beta` is the b-value times log 10. Unless `upper` is finite, `alpha` must be
    below `beta`.

    >>> float(GutenbergRichter(2.0, 1.0, lower=3.0).impact(3.0))
    0.5
    """

    beta: ByType
    alpha: ByType
    lower: ByType
    upper: ByType

    rate_name, growth_name = "beta", "alpha"

    def __init__(self, beta: Nested, alpha: Nested, lower: Nested = 0.0, upper: Nested = math.inf) -> None:
        self._set(beta=beta, alpha=alpha, lower=lower, upper=upper)

    def as_magnitudes(self) -> _Magnitude:
        return _Magnitude(self.beta, self.alpha, self.upper - self.lower)

    def magnitude_of(self, m: ArrayLike) -> Array:
        return jnp.subtract(m, self.lower)

    def _rules(self) -> list[Rule]:
        return [finite("lower", self.lower), *self._tail_rules()]


class ParetoMarks(MagnitudeMarks):
    """g(m) ∝ m^(-tail - 1) on [lower, upper], with the impact κ(m) ∝ m^power, scaled to mean 1.

    All parameters broadcast to `(d,)`. Unless `upper` is finite, `power` must be below `tail`. With `shift`, both
    powers are those of m + shift, so that sizes may be 0. The bounds stay those of m.

    >>> round(float(ParetoMarks(2.0, 1.0).impact(4.0)), 4)
    2.0
    """

    tail: ByType
    power: ByType
    lower: ByType
    upper: ByType
    shift: ByType | None = None

    rate_name, growth_name = "tail", "power"

    def __init__(
        self,
        tail: Nested,
        power: Nested,
        lower: Nested = 1.0,
        upper: Nested = math.inf,
        shift: Nested | None = None,
    ) -> None:
        self._set(tail=tail, power=power, lower=lower, upper=upper, shift=shift)

    def on_host(self, m: ArrayLike) -> np.ndarray:
        return np.log(np.asarray(m) + (0 if self.shift is None else np.max(self.shift)))

    def shifted(self, m: ArrayLike) -> ArrayLike:
        return m if self.shift is None else self.shift + m

    def as_magnitudes(self) -> _Magnitude:
        bounded = self.upper < jnp.inf
        span = jnp.where(bounded, self.magnitude_of(jnp.where(bounded, self.upper, self.lower)), jnp.inf)
        return _Magnitude(self.tail, self.power, span)

    def magnitude_of(self, m: ArrayLike) -> Array:
        return jnp.log(self.shifted(m)) - jnp.log(self.shifted(self.lower))

    def _rules(self) -> list[Rule]:
        if self.shift is None:
            least = positive("lower", self.lower)._replace(
                demand="it must be positive and finite. For 0, give a shift."
            )
        else:
            least = positive("lower + shift", self.lower + self.shift)
        return [least, *self._tail_rules()]
