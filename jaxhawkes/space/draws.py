"""Arithmetic for places that XLA vectorises. It would call the C library for a sine or a float64 power."""

import math

import jax.numpy as jnp

from jaxhawkes.backend.bits import expm1
from jaxhawkes.backend.native import unfused
from jaxhawkes.core.shapes import Lanes
from jaxhawkes.kernels.numerics import by_precision


def exp(x: Lanes) -> Lanes:
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    grown = unfused(expm1)(abs(x)) + 1
    return jnp.where(x < 0, 1 / grown, grown)


def in_any_direction(distance: Lanes, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """A step of this length, at the angle 2π (uniform - 1/2): a quarter of it by its series, doubled twice."""
    angle = (uniform - 0.5) * (math.pi / 2)
    sine = cosine = jnp.zeros_like(angle)
    for k in reversed(range(by_precision(5, 9))):
        sine = 1 / math.factorial(2 * k + 1) - angle * angle * sine
        cosine = 1 / math.factorial(2 * k) - angle * angle * cosine
    sine *= angle
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return distance * cosine, distance * sine
