"""Rejection under three tangents of the log density -slope · v - bend · (exp(v) - 1 - v), on v ≥ -room.

That is the law of the log of a gamma variable, and of log(1 + t / scale) for a tapered power law, about their
modes. One tangent lies left of the mode, one at it and one right of it. Each piece is an exponential.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import expm1, minus_log
from jaxhawkes.backend.native import stored
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.numerics import decay_integral, exp_excess

_GENTLE = 1 / 8
"""A piece whose log falls by less than this is raised to a level one, in which a uniform point is drawn."""


def right_contact(bend: Array) -> Array:
    """A v > 0 at which bend · (exp(v) - 1 - v) is near 1, which is the best place for a tangent."""
    root = lax.rsqrt(bend)
    return jnp.log1p(root * (2**0.5 + root))


def _unless_gentle(rate: Array, length: Array) -> Array:
    return jnp.where(rate * length < _GENTLE, 0, rate)


class Proposal(NamedTuple):
    v: Array
    penalty: Array
    """Minus the log of the chance of acceptance."""
    spare: Array
    """A uniform that is independent of `v`."""

    def accepted(self) -> Array:
        """A NaN is accepted too, so that an invalid lane ends."""
        return ~(self.spare > jnp.exp(-self.penalty))


class Tangents(NamedTuple):
    room: Array
    slope: Array
    bend: Array
    left: Array
    right: Array
    """Where the middle piece begins and ends."""
    left_rate: Array
    right_rate: Array
    """How much steeper than `slope` the outer pieces are."""
    right_share: Array
    outer_share: Array
    """The envelope's mass in its right piece, and in both outer ones."""

    @classmethod
    def of(cls, room: Array, slope: Array, bend: Array) -> "Tangents":
        """One of `room` and `slope` is 0. The bend may be 0 if the slope is not, and `room` may be infinite."""

        def tangent(v: Array) -> tuple[Array, Array]:
            """Where the tangent of bend · (exp(v) - 1 - v) crosses 0, and its steepness."""
            return v - exp_excess(v) / jnp.expm1(v), bend * jnp.abs(jnp.expm1(v))

        endless = jnp.finfo(bend.dtype).max ** 0.9
        room, safe_bend = jnp.minimum(room, endless), jnp.where(bend > 0, bend, 1)
        # Further left the tangent is the asymptote, and finding where it crosses 0 would only lose digits.
        left, left_rate = tangent(jnp.maximum(-(2**0.5) * lax.rsqrt(safe_bend) - 0.5 / safe_bend, -40))
        right, right_rate = tangent(right_contact(safe_bend))
        left, right = jnp.clip(left, -room, 0), jnp.where(bend > 0, right, endless)
        left_rate = _unless_gentle(left_rate, room + left)
        right_mass = jnp.exp(-slope * right) / (slope + right_rate)
        outer_mass = right_mass + decay_integral(left_rate, room + left)
        mass = outer_mass + decay_integral(_unless_gentle(slope, right - left), right - left)
        return cls(room, slope, bend, left, right, left_rate, right_rate, right_mass / mass, outer_mass / mass)

    def propose(self, stream: Stream, number: ArrayLike) -> Proposal:
        """It uses the stream's numbers `number` and `number + 1`."""
        uniform, second = stream.uniform(number), stream.uniform(number + 1)
        exponential = stored(minus_log(second))
        is_right, is_outer = uniform <= self.right_share, uniform <= self.outer_share

        def by_piece(right: ArrayLike, left: ArrayLike, middle: ArrayLike) -> Array:
            return jnp.where(is_right, right, jnp.where(is_outer, left, middle))

        width = self.right - self.left
        rate = by_piece(self.slope + self.right_rate, self.left_rate, _unless_gentle(self.slope, width))
        length = by_piece(jnp.finfo(uniform.dtype).max ** 0.9, self.room + self.left, width)
        # An exponential, taken modulo a length, is a truncated one.
        free = exponential / jnp.where(rate > 0, rate, 1)
        wrapped = jnp.clip(free - length * jnp.floor(free / length), 0, length)
        step = stored(jnp.where(rate > 0, wrapped, length * second))
        v = stored(by_piece(self.right + step, self.left - step, self.left + step))

        # In float64 the plain difference leaves an error of √bend roundings, which no penalty can show.
        excess = stored(expm1(v) - v if v.dtype == jnp.float64 else exp_excess(v))
        curve = jnp.where(self.bend == 0, 0, self.bend * excess)
        line = by_piece(self.right_rate, self.left_rate, rate - self.slope) * step
        low, high = (
            by_piece(0, self.right_share, self.outer_share),
            by_piece(self.right_share, self.outer_share, 1),
        )
        return Proposal(v, stored(curve - line), (uniform - low) / (high - low))
