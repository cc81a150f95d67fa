"""Sorting by several keys on an accelerator, where only one unsigned key and one value get a radix sort."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, take


def sort_rows(keys: Sequence[Array], widths: Sequence[int], with_origin: bool) -> tuple[list[Array], Array | None]:
    """The keys in order, of which the first counts most; and, if it is asked for, where each row came from.

    Each key fits into its width of bits, and has a sign only if that is all of its bits. Keys share a word of 64
    bits where they can.
    """
    groups: list[list[int]] = [[]]
    for k, width in enumerate(widths):
        if sum(widths[other] for other in groups[-1]) + width > 64:
            groups.append([])
        groups[-1].append(k)
    with jax.enable_x64():
        words = [_join([keys[k] for k in group], [widths[k] for k in group]) for group in groups]
        words, origin = _sort_words(words, with_origin)
        ordered = []
        for word, group in zip(words, groups, strict=True):
            for k in group:
                field = word >> sum(widths[later] for later in group if later > k) & np.uint64(2 ** widths[k] - 1)
                ordered.append(_from_unsigned(field, keys[k].dtype, widths[k]))
    return ordered, origin


def _sort_words(words: list[Array], with_origin: bool) -> tuple[list[Array], Array | None]:
    if len(words) == 1 and not with_origin:
        return [lax.sort(words[0], is_stable=False)], None
    # A stable sort needs each entry's place, and would add it as a third array unless it is the second.
    places, origin = lane_numbers(len(words[0])), None
    for word in words[::-1]:
        foremost, moved = lax.sort((word if origin is None else take(word, origin), places), num_keys=1)
        origin = moved if origin is None else take(origin, moved)
    assert origin is not None
    return [foremost, *(take(word, origin) for word in words[1:])], origin if with_origin else None


def _join(keys: list[Array], widths: list[int]) -> Array:
    word = _as_unsigned(keys[0], widths[0]).astype(np.uint64)
    for key, width in zip(keys[1:], widths[1:], strict=True):
        word = word << width | _as_unsigned(key, width)
    return word.astype(np.uint32) if sum(widths) <= 32 else word


def _as_unsigned(key: Array, width: int) -> Array:
    """Integers in the order of the key."""
    bits = lax.bitcast_convert_type(key, f"u{key.itemsize}")
    sign = _sign_bit(bits, width)
    return jnp.where(bits < sign, bits | sign, ~bits) if key.dtype.kind == "f" else bits ^ sign


def _from_unsigned(field: Array, dtype: np.dtype, width: int) -> Array:
    bits = field.astype(f"u{dtype.itemsize}")
    sign = _sign_bit(bits, width)
    bits = jnp.where(bits < sign, ~bits, bits ^ sign) if dtype.kind == "f" else bits ^ sign
    return lax.bitcast_convert_type(bits, dtype)


def _sign_bit(bits: Array, width: int) -> np.ndarray:
    return np.array(2 ** (width - 1) if width == 8 * bits.itemsize else 0, bits.dtype)
