"""The laws inside a histogram's bins, and the search for a time's bin."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.draws import first_accepted, truncated_exponential
from jaxhawkes.kernels.numerics import by_precision, decay_integral, exp_excess, gauss_legendre
from jaxhawkes.kernels.weights import pick


class FlatBins(NamedTuple):
    """Uniform laws on [low, high), elementwise."""

    low: Array
    high: Array

    def density(self, t: Array) -> Array:
        return 1 / (self.high - self.low)

    def mass(self, start: Array, end: Array) -> Array:
        return (end - start) / (self.high - self.low)

    def mean(self) -> Array:
        return (self.low + self.high) / 2

    def cgf(self, eta: Array) -> Array:
        return SlopedBins(self.low, self.high, jnp.zeros_like(eta)).cgf(eta)

    def draw(self, stream: Stream) -> Array:
        return self.low + (self.high - self.low) * stream.uniform(1)

    def draw_by_length(self, stream: Stream) -> Array:
        floor = (self.low / self.high) ** 2
        return self.high * jnp.sqrt(floor + (1 - floor) * stream.uniform(1))


class SlopedBins(NamedTuple):
    """Laws with a density ∝ exp(slope · t) on [low, high), elementwise."""

    low: Array
    high: Array
    slope: Array

    def _rate(self) -> Array:
        """How fast the density falls from its higher end. Unlike `abs`, it keeps to one side at 0."""
        return jnp.where(self.slope > 0, self.slope, -self.slope)

    def density(self, t: Array) -> Array:
        distance = jnp.where(self.slope > 0, self.high - t, t - self.low)
        return jnp.exp(-self._rate() * distance) / decay_integral(self._rate(), self.high - self.low)

    def mass(self, start: Array, end: Array) -> Array:
        return self.density(jnp.where(self.slope > 0, end, start)) * decay_integral(self._rate(), end - start)

    def mean(self) -> Array:
        width = self.high - self.low
        return self.low + width * _unit_mean(self.slope * width)

    def cgf(self, eta: Array) -> Array:
        width = self.high - self.low
        slope, step = jnp.broadcast_arrays(self.slope * width, eta * width)
        # For a short step the difference cancels. The c.g.f. is also the integral of the tilted mean.
        integral = gauss_legendre(lambda x: _unit_mean(slope + x), jnp.zeros_like(step), step, by_precision(4, 8))
        short = jnp.abs(step) < 1 + jnp.abs(slope) / 4
        return eta * self.low + jnp.where(short, integral, _unit_cgf(slope + step) - _unit_cgf(slope))

    def draw(self, stream: Stream, number: ArrayLike = 1) -> Array:
        distance = truncated_exponential(stream.uniform(number), self._rate(), self.high - self.low)
        return jnp.where(self.slope > 0, self.high - distance, self.low + distance)

    def draw_by_length(self, stream: Stream) -> Array:
        """By rejection, from t ≤ typical · exp(t / typical - 1)."""
        typical = self._replace(slope=self.slope / 2).mean()
        envelope = self._replace(slope=self.slope + 1 / typical)

        def propose(number: Array) -> tuple[Array, Array]:
            t = envelope.draw(stream, number)
            return t, t / typical - 1 - jnp.log(t / typical)

        valid = (self.low >= 0) & (self.low < self.high) & jnp.isfinite(envelope.slope * self.high)
        return first_accepted(stream, propose, valid)


def _unit_cgf(y: Array) -> Array:
    """log ∫ exp(y x) dx over [0, 1]."""
    rate = jnp.where(y > 0, y, -y)
    return jnp.where(y > 0, y, 0) + jnp.log(decay_integral(rate, jnp.ones_like(y)))


def _unit_mean(y: Array) -> Array:
    """The mean of the density ∝ exp(y x) on [0, 1]."""
    tiny = jnp.abs(y) < jnp.finfo(y.dtype).eps ** 0.25
    rate = jnp.where(tiny, 1, jnp.abs(y))
    # Beyond 40 the bin's far end no longer matters, and exp would overflow.
    bounded = jnp.minimum(rate, 40)
    falling = exp_excess(bounded) / jnp.expm1(bounded) / rate
    near = jnp.where(tiny, y, 0)
    return jnp.where(tiny, 0.5 + near / 12 - near**3 / 720, jnp.where(y > 0, 1 - falling, falling))


class FoundBin(NamedTuple):
    """For each time, the bin that holds it or else the nearest, with its mass and the masses on both sides."""

    low: Array
    high: Array
    mass: Array
    before: Array
    after: Array

    def share_before(self, t: Array) -> Array:
        within = jnp.where(t < self.low, self.low, jnp.where(t >= self.high, self.high, t))
        return (within - self.low) / (self.high - self.low)


def find_bin(edges: Array, masses: Array, t: Array) -> FoundBin:
    """By bisection, so that neither time nor memory is in proportion to the bins. `t` has all the pair axes."""
    index, left = jnp.zeros(t.shape, jnp.int32), masses.shape[-1]
    while left > 1:
        index += left // 2 * (pick(index + left // 2, edges) <= t)
        left -= left // 2
    padded, last = jnp.pad(masses, [(0, 0)] * (masses.ndim - 1) + [(1, 1)]), masses.ndim - 1
    before, after = lax.cumsum(padded[..., :-2], last), lax.cumsum(padded[..., 2:], last, reverse=True)
    return FoundBin(*(pick(index, x) for x in (edges[..., :-1], edges[..., 1:], masses, before, after)))
