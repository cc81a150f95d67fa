"""Threefry and the logarithm, written out so that XLA vectorises them across lanes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.targets import on_cpu

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ARTANH = (
    *(2.0, 0.6666666666666735, 0.3999999999940942, 0.2857142874366239),
    *(0.22222198432149784, 0.1818357216161805, 0.15313837699209373, 0.14798198605116586),
)
"""2 artanh(s) / s in powers of s², within 2⁻⁵⁸ for |s| < 0.1716: the coefficients of Sun's fdlibm."""


def hashed(key0: Array, key1: Array, count0: Any, count1: Any) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), with its two words on a last axis.

    XLA hashes anew for each array that it writes, and for one 64-bit word on half as many lanes at a time.
    """
    counts = (jnp.asarray(count).astype(jnp.uint32) for count in (count0, count1))
    return _threefry(*jnp.broadcast_arrays(key0, key1, *counts))


@jax.jit
def _threefry(key0: Array, key1: Array, count0: Array, count1: Array) -> Array:
    # `lax` traces several times as quickly as the operators do.
    schedule = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = count0 + key0, count1 + key1
    for group in range(1, 6):
        for by in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left, right = lax.shift_left(x1, np.uint32(by)), lax.shift_right_logical(x1, np.uint32(32 - by))
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(left, right))
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return jnp.stack([x0, x1], -1)


def minus_log(x: Array) -> Array:
    """-log x for a normal x > 0. For float64 on a CPU, XLA would call the C library for each element."""
    return _minus_log_by_bits(x) if x.dtype == np.float64 and on_cpu() else -jnp.log(x)


@jax.jit
def _minus_log_by_bits(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(np.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    # log m = 2 artanh s, for m between √½ and √2. Estrin's scheme keeps the chain of products short.
    s = (mantissa - 1) / (mantissa + 1)
    terms: list[Any] = list(_ARTANH)
    power = s * s
    while len(terms) > 1:
        terms, power = [a + power * b for a, b in zip(terms[::2], terms[1::2], strict=True)], power * power
    return exponent.astype(jnp.int32).astype(x.dtype) * -np.log(2).item() - s * terms[0]
