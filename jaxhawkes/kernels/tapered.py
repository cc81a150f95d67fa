"""Integrals of the tapered power law, and draws from it.

In the variable u = log(1 + t / scale), the law has a density ∝ exp(growth · u - cutoff · (exp(u) - 1)) on
u ≥ 0, where growth = 1 - exponent and cutoff = scale / taper. That is log-concave for every exponent, so a
few panels integrate it and three tangents enclose it, however many decades it spans.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxhawkes.backend.bits import expm1
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.base import Envelope
from jaxhawkes.kernels.draws import first_accepted
from jaxhawkes.kernels.numerics import by_precision, exp_excess, gauss_legendre
from jaxhawkes.kernels.tangents import Tangents, right_contact


class Hump(NamedTuple):
    """The density about its mode: exp(peak - slope · v - bend · (exp(v) - 1 - v)) at u = mode + v."""

    mode: Array
    peak: Array
    slope: Array
    bend: Array

    @classmethod
    def of(cls, growth: Array, cutoff: Array) -> "Hump":
        # The formula holds about any point, so the mode needs no derivative.
        mode = stop_gradient(jnp.log(jnp.where(growth > cutoff, growth / cutoff, 1)))
        bend = cutoff * jnp.exp(mode)
        return cls(mode, growth * mode - cutoff * jnp.expm1(mode), bend - growth, bend)

    def fall(self, u: Array) -> Array:
        """How far the log density is below its peak."""
        v = u - self.mode
        return self.slope * v + self.bend * exp_excess(_short_of_overflow(v))

    def breaks(self) -> Array:
        """The ends of panels, along a first axis, outside which the density is below one rounding error."""
        mode, _, slope, bend = stop_gradient(self)
        depth = _depth()
        reach = depth / bend + jnp.sqrt(2 * depth / bend)
        first = jnp.maximum(mode - reach, 0)
        last = mode + jnp.minimum(jnp.log1p(reach), jnp.where(slope > 0, depth / slope, jnp.inf))
        # The density is nearly exponential in u up to the knee, where the taper sets in.
        knee = mode + jnp.maximum(-jnp.log(bend), 0)
        return jnp.stack([first, *(jnp.clip(knee - back, first, last) for back in (12, 3, 0)), last])

    def area(self, upto: Array | None = None) -> Array:
        """∫ exp(-fall) from 0 to `upto`, or to infinity."""
        if upto is None:
            return _integrate(lambda u: jnp.exp(-self.fall(u)), self.breaks())
        *fields, upto = jnp.broadcast_arrays(*self, upto)
        breaks = Hump(*fields).breaks()
        cut = jnp.where(breaks < upto, breaks, upto)
        return _integrate(lambda u: jnp.exp(-self.fall(u)), cut.at[0].set(stop_gradient(cut[0])))


def _depth() -> int:
    return by_precision(19, 39)


def _short_of_overflow(u: Array) -> Array:
    """Without a taper u has no bound, and a cutoff of 0 times exp(u) must stay 0."""
    return jnp.minimum(u, 0.8 * float(np.log(jnp.finfo(u.dtype).max)))


def _integrate(function: Callable[[Array], Array], breaks: Array) -> Array:
    return gauss_legendre(function, breaks[:-1], breaks[1:], by_precision(14, 26)).sum(0)


def mean(growth: Array, cutoff: Array) -> Array:
    """E(t / scale), for a positive cutoff."""
    plain, biased = Hump.of(growth, cutoff), Hump.of(growth + 1, cutoff)
    moment = _integrate(lambda u: -jnp.expm1(-u) * jnp.exp(-biased.fall(u)), biased.breaks())
    return jnp.exp(biased.peak - plain.peak) * moment / plain.area()


def log_mass_ratio(growth: Array, low: Array, gap: Array) -> Array:
    """The log of the mass at the cutoff `low` ≥ 0 over the mass at the cutoff `low + gap` > 0.

    It integrates the difference of the two densities, as the difference of two integrals would cancel.
    """
    growth, low, gap = jnp.broadcast_arrays(growth, low, gap)
    wide, narrow = Hump.of(growth, low), Hump.of(growth, low + gap)
    # The difference has two knees, and up to the first of them one more power of t than either density.
    early, late = (Hump.of(growth + 1, cutoff).breaks() for cutoff in (low + gap, low))
    end = stop_gradient(jnp.where(growth < 0, early[-1] - _depth() / growth, jnp.inf))
    breaks = jnp.sort(jnp.concatenate([jnp.zeros_like(end)[None], early, jnp.fmin(late, end)]), 0)

    def difference(u: Array) -> Array:
        return -jnp.expm1(-gap * jnp.expm1(_short_of_overflow(u))) * jnp.exp(-wide.fall(u))

    ratio, shift = _integrate(difference, breaks) / narrow.area(), wide.peak - narrow.peak
    huge = shift > 40
    return jnp.where(
        huge, shift + jnp.log(jnp.where(huge, ratio, 1)), jnp.log1p(ratio * jnp.exp(jnp.minimum(shift, 40)))
    )


def draw(stream: Stream, growth: Array, cutoff: Array) -> Array:
    """u, in every lane. The cutoff may be 0."""
    return first_accepted(stream, _proposal(stream, growth, cutoff), _has_mass(growth, cutoff))


def draw_by_length(stream: Stream, growth: Array, cutoff: Array) -> Array:
    """u for a delay that is drawn in proportion to its length, exp(u) · (1 - exp(-u)).

    The log of the second factor is concave. Its tangent at a typical u only adds to the growth.
    """
    hump = Hump.of(growth + 1, cutoff)
    typical = hump.mode + 2 / (hump.slope + 2 / right_contact(hump.bend))
    tangent = 1 / jnp.expm1(typical)
    envelope = _proposal(stream, growth + 1 + tangent, cutoff)

    def propose(number: Array) -> tuple[Array, Array]:
        u, penalty = envelope(number)
        return u, penalty + tangent * (u - typical) - jnp.log(jnp.expm1(-u) / jnp.expm1(-typical))

    return first_accepted(stream, propose, _has_mass(growth + 1, cutoff))


def _has_mass(growth: Array, cutoff: Array) -> Array:
    return jnp.isfinite(growth) & (cutoff < jnp.inf) & ((cutoff > 0) | ((cutoff == 0) & (growth < 0)))


def _tangents(growth: Array, cutoff: Array) -> Tangents:
    return Tangents.of(Hump.of(growth, cutoff).mode, jnp.maximum(cutoff - growth, 0), jnp.maximum(cutoff, growth))


def _proposal(stream: Stream, growth: Array, cutoff: Array) -> Callable[[Array], tuple[Array, Array]]:
    tangents = _tangents(growth, cutoff)

    def propose(number: Array) -> tuple[Array, Array]:
        proposal = tangents.propose(stream, number)
        return jnp.maximum(tangents.room + proposal.v, 0), proposal.penalty

    return propose


class TaperedEnvelope(Envelope):
    tangents: Tangents
    scale: Array
    """NaN for an invalid pair."""

    @classmethod
    def of(cls, growth: Array, cutoff: Array, scale: Array) -> "TaperedEnvelope":
        valid = _has_mass(growth, cutoff) & (scale > 0)
        return cls(_tangents(growth, cutoff), jnp.where(valid, scale, jnp.nan))

    @standard_promotion
    def attempt(self, stream: Stream) -> tuple[Array, Array]:
        proposal = self.tangents.propose(stream, 0)
        delay = self.scale * expm1(jnp.maximum(self.tangents.room + proposal.v, 0))
        return delay, proposal.accepted() | jnp.isnan(delay)
