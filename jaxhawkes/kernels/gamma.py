"""The gamma kernel."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Rule, compiled, positive, positive_or_one
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByPair, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.base import BuiltInKernel, Envelope
from jaxhawkes.kernels.draws import first_accepted, split
from jaxhawkes.kernels.exponential import Exponential
from jaxhawkes.kernels.numerics import by_precision, exp_excess, gauss_legendre, short_of_infinity
from jaxhawkes.kernels.tangents import Proposal, Tangents

_SERIES_TERMS = 16
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


class Gamma(BuiltInKernel):
    """f(t) = rate^shape · t^(shape - 1) · exp(-rate · t) / Γ(shape).

    Both broadcast to `(d, d)`, indexed `[source, target]`. Every positive shape is allowed.

    >>> round(float(Gamma(2.0, 1.0).density(1.0)), 4)
    0.3679
    """

    shape: ByPair
    rate: ByPair

    def __init__(self, shape: Nested, rate: Nested) -> None:
        self._set(shape=shape, rate=rate)

    @compiled
    def density(self, t: ArrayLike) -> Array:
        later = _positive_and_finite(t)
        log_density = _log_peak(self.shape) - _fall(self.shape, self.rate * later) - jnp.log(later)
        at_zero = jnp.where(self.shape < 1, jnp.inf, jnp.where(self.shape == 1, self.rate, 0))
        return jnp.where(t == 0, at_zero, jnp.exp(log_density))

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        return jnp.where(t == 0, 0, _standard_cdf(self.shape, self.rate * _positive_and_finite(t)))

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        unit = Exponential(self.rate).cgf(eta)
        return jnp.where(unit == jnp.inf, jnp.inf, self.shape * jnp.where(unit == jnp.inf, 0, unit))

    @compiled
    def tilt(self, eta: ArrayLike) -> Self:
        return self._replace(rate=self.rate - eta)

    def draw_delays(self, stream: Stream) -> Array:
        return _draw_gamma(stream, self.shape, self.rate)

    @standard_promotion
    def make_envelope(self) -> Envelope:
        return GammaEnvelope.of(self.shape, self.rate)

    def find_mean_delay(self) -> Array:
        return self.shape / self.rate

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        return split(_draw_gamma(stream, self.shape + 1, self.rate), stream.uniform(0))

    # Beyond the mean, the envelope is the gamma law whose mean is `age`. Its mass is Chernoff's bound.

    def share_later_than(self, age: Array) -> Array:
        return jnp.exp(-_fall(self.shape, jnp.maximum(self.rate * age, self.shape)))

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        rate = jnp.where(self.rate * age > self.shape, self.shape / age, self.rate)
        time = _draw_gamma(stream, self.shape, rate) - age
        return jnp.where(stream.exponential(1) > (self.rate - rate) * time, time, 0)

    def log_shape_at(self, t: Array) -> Array:
        tiny = jnp.finfo(t.dtype).tiny
        log_t, log_mean = jnp.log(jnp.maximum(short_of_infinity(t), tiny)), jnp.log(self.shape / self.rate)
        near = abs(log_t - log_mean) < 2
        v = jnp.where(near, jnp.log(jnp.where(near, t, 1) * self.rate / self.shape), log_t - log_mean)
        # A draw that underflowed has the mean density up to t, which is density / shape.
        return -self.shape * exp_excess(v) - log_t - jnp.where(t > tiny, 0, jnp.log(self.shape))

    def find_log_area(self) -> Array:
        return -_log_peak(self.shape)

    def find_tilt_limit(self) -> Array:
        return self.rate

    def fit_spec(self, scales: Scales) -> Spec:
        return {"shape": Coding(low=0.01, high=1000, logarithmic=True), "rate": scales.rate}

    def _rules(self) -> list[Rule]:
        return [positive("shape", self.shape), positive("rate", self.rate)]

    def with_valid_pairs(self) -> Self:
        return self._replace(shape=positive_or_one(self.shape), rate=positive_or_one(self.rate))


def _positive_and_finite(t: ArrayLike) -> Array:
    """A stand-in for 0 and infinity, where a derivative would be NaN."""
    t = jnp.asarray(t)
    return jnp.where(t == 0, 1, jnp.minimum(t, jnp.finfo(t.dtype).max))


class GammaEnvelope(Envelope):
    """The log of a delay over its mean has the density exp(-shape · (exp(v) - 1 - v)), up to a factor."""

    tangents: Tangents
    mean: Array
    """NaN for an invalid pair."""

    @classmethod
    def of(cls, shape: Array, rate: Array) -> "GammaEnvelope":
        tangents = Tangents.of(jnp.full_like(shape, jnp.inf), jnp.zeros_like(shape), shape)
        return cls(tangents, jnp.where(positive("", shape).holds & (rate > 0), shape / rate, jnp.nan))

    def _propose(self, stream: Stream, number: ArrayLike) -> tuple[Array, Proposal]:
        # These two leaves are the same for every pair, which spares the engine their look-up.
        tangents = self.tangents._replace(room=jnp.finfo(self.mean.dtype).max ** 0.9, slope=0.0)  # type: ignore[arg-type]
        proposal = tangents.propose(stream, number)
        # With a tiny shape most delays underflow, yet the child of an event at time 0 still comes after 0.
        root = jnp.exp(proposal.v / 2)
        return jnp.maximum(self.mean * root * root, jnp.finfo(self.mean.dtype).tiny), proposal

    @standard_promotion
    def attempt(self, stream: Stream) -> tuple[Array, Array]:
        delay, proposal = self._propose(stream, 0)
        return delay, proposal.accepted() | jnp.isnan(delay)

    def draw(self, stream: Stream) -> Array:
        def propose(number: Array) -> tuple[Array, Array]:
            delay, proposal = self._propose(stream, number)
            return delay, proposal.penalty

        return first_accepted(stream, propose, ~jnp.isnan(self.mean))


def _draw_gamma(stream: Stream, shape: Array, rate: Array) -> Array:
    return GammaEnvelope.of(shape, rate).draw(stream)


# For x ~ Gamma(shape, 1), log x has the density exp(_log_peak - _fall). Each of the two stays small for large
# shapes, whereas the terms of the usual formula cancel: in float32 they leave no digit at a shape of 10⁶.


def _log_peak(shape: Array) -> Array:
    """shape · log(shape) - shape - log Γ(shape)."""
    large = shape > by_precision(4, 15)
    high, low = jnp.where(large, shape, 1), jnp.where(large, 1, shape)
    correction = sum(c * (1 / high) ** (2 * k + 1) for k, c in enumerate(_STIRLING))
    stirling = jnp.log(high / (2 * jnp.pi)) / 2 - correction
    return jnp.where(large, stirling, (low + 1) * jnp.log(low) - low - gammaln(low + 1))


def _fall(shape: Array, x: Array) -> Array:
    return shape * exp_excess(_log_ratio(x, shape))


def _log_ratio(x: Array, shape: Array) -> Array:
    """log(x / shape), finite even if x has overflowed or underflowed."""
    limits = jnp.finfo(x.dtype)
    x = jnp.clip(x, limits.tiny, limits.max**0.5)
    near = (x > shape / 16) & (x < shape * 16)
    return jnp.where(near, jnp.log(jnp.where(near, x, shape) / shape), jnp.log(x) - jnp.log(shape))


def _standard_cdf(shape: Array, x: Array) -> Array:
    """P(shape, x): the first terms of its series, plus P(shape + that many, x) by quadrature.

    Unlike `gammainc`, it is accurate for large shapes and has derivatives of every order.
    """
    x = jnp.minimum(x, 2 * shape + 120)  # The rest of the law is far below one rounding error.
    series = jnp.ones_like(x)
    for k in range(_SERIES_TERMS - 1, 0, -1):
        series = 1 + series * x / (shape + k)
    series *= jnp.exp(_log_peak(shape) - _fall(shape, x)) / shape

    raised = shape + _SERIES_TERMS
    position = _log_ratio(x, raised)
    below = position < 0
    far = position + jnp.where(below, -13, 8) / jnp.sqrt(raised)
    tail = gauss_legendre(lambda s: jnp.exp(-raised * exp_excess(s)), far, position, by_precision(16, 32))
    return jnp.minimum(series + jnp.where(below, 0, 1) + jnp.exp(_log_peak(raised)) * tail, 1)
