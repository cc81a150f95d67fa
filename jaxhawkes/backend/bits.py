"""Threefry, the logarithm and the exponential, written out so that XLA vectorises them across lanes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend.native import stored
from jaxhawkes.backend.options import KNOWN_RELEASE
from jaxhawkes.backend.targets import Target, on_cpu, target
from jaxhawkes.core.pytrees import evaluate_now

_STAGED = range(256, 768)
"""So many hashes, as a step has, take three passes: a CPU overlaps the rounds of different lanes only in a short
loop. The others are too seldom made to repay the compiling."""
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ARTANH = (
    *(2.0, 0.6666666666666735, 0.3999999999940942, 0.2857142874366239),
    *(0.22222198432149784, 0.1818357216161805, 0.15313837699209373, 0.14798198605116586),
)
"""2 artanh(s) / s in powers of s², within 2⁻⁵⁸ for |s| < 0.1716: the coefficients of Sun's fdlibm."""
_EXP = (
    *(0.5000000000000001, 0.1666666666666667, 0.04166666666662413, 0.008333333333326136, 0.001388888891721154),
    *(1.9841269874817515e-4, 2.4801521299750923e-5, 2.75572554044176e-6, 2.7620086491464514e-7, 2.510521516565e-8),
)
"""(eʳ - 1 - r) / r² in powers of r, within 1.1e-16 for |r| < 0.3466: its series, economised by Chebyshev's."""
_LOG_2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
"""In two parts, the first of which has exact multiples."""


def threefry(key0: Array, key1: Array, count0: ArrayLike, count1: ArrayLike) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), with its two words on a last axis.

    XLA hashes anew for each array that it writes, and for one 64-bit word on half as many lanes at a time.
    """
    counts = (jnp.asarray(count).astype(jnp.uint32) for count in (count0, count1))
    key0, key1, count0, count1 = jnp.broadcast_arrays(key0, key1, *counts)
    words = jnp.stack([count0 + key0, count1 + key1], -1)
    if key0.size not in _STAGED or target() is not Target.HINTED_CPU:
        return _rounds(words, key0, key1, (1, 2, 3, 4, 5))
    for groups in (1, 2), (3, 4):
        words = stored(_rounds(words, key0, key1, groups))
    return _rounds(words, key0, key1, (5,))


@partial(jax.jit, static_argnums=3)
def _rounds(words: Array, key0: Array, key1: Array, groups: tuple[int, ...]) -> Array:
    # `lax` traces several times as quickly as the operators do.
    schedule = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = words[..., 0], words[..., 1]
    for group in groups:
        for by in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left, right = lax.shift_left(x1, np.uint32(by)), lax.shift_right_logical(x1, np.uint32(32 - by))
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(left, right))
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return jnp.stack([x0, x1], -1)


def words_on_host(key: Array) -> np.ndarray:
    """`jax.random.key_data` of a concrete key. That takes as long as a tenth of a short path (JAX 0.10)."""
    data = getattr(key, "_base_array", None) if KNOWN_RELEASE else None
    return np.asarray(evaluate_now(jax.random.key_data, key) if data is None else data)


def minus_log(x: Array) -> Array:
    """-log x for a normal x > 0. For float64 on a CPU, XLA would call the C library for each element."""
    return _minus_log_by_bits(x) if x.dtype == np.float64 and on_cpu() else -jnp.log(x)


@jax.jit
def _minus_log_by_bits(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(np.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    s = (mantissa - 1) / (mantissa + 1)  # log m = 2 artanh s, for m between √½ and √2.
    return exponent.astype(jnp.int32).astype(x.dtype) * -np.log(2).item() - s * _polynomial(_ARTANH, s * s)


def expm1(x: Array) -> Array:
    """eˣ - 1. For float64 on a CPU, XLA would call the C library for each element."""
    return _expm1_by_bits(x) if x.dtype == np.float64 and on_cpu() else jnp.expm1(x)


@jax.jit
def _expm1_by_bits(x: Array) -> Array:
    half, rest = exp_in_parts(jnp.where(x > 710, 710, jnp.where(x < -700, -700, x)), -1)
    return 2 * (half * rest + (half - 0.5))


def exp_in_parts(x: Array, shift: int = 0) -> tuple[Array, Array]:
    """A power of two p and a small q, with p · (1 + q) = eˣ · 2^shift. For float64, from -709 on, where p is 0."""
    # Added to 2⁵², a whole number is the last bits of the sum.
    doublings = jnp.floor(x * (1 / np.log(2).item()) + 0.5)
    bits = lax.bitcast_convert_type(doublings + (2.0**52 + 1023 + shift), jnp.int64) << 52
    r = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    return lax.bitcast_convert_type(bits, x.dtype), r + r * r * _polynomial(_EXP, r)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """By Estrin's scheme, which keeps the chain of products short."""
    terms: list[Array | float] = list(coefficients)
    while len(terms) > 1:
        terms, x = (
            [a + x * b for a, b in zip(terms[::2], terms[1::2], strict=False)] + terms[len(terms) & ~1 :],
            x * x,
        )
    return jnp.asarray(terms[0])
