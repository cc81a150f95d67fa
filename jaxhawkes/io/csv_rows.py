"""The text of `path,time,type,...` rows, made by array operations, several times faster than by f-strings.

A field is a matrix of bytes, with a row for each event and zero bytes for padding.
"""

from collections.abc import Iterator

import numpy as np

_ROWS_IN_CACHE = 8192
_WIDEST = 24
_FOUR_DIGITS = np.frombuffer("".join(f"{n:04}" for n in range(10_000)).encode(), np.uint32)
_KEEP_LAST = np.uint8(255) * (np.arange(_WIDEST, 0, -1) <= np.arange(_WIDEST + 1)[:, None])
_WHOLE_POWERS = 10 ** np.arange(1, 19, dtype=np.int64)
EXACT_POWERS = np.array([float(10**k) for k in range(23)])


def blocks(
    paths: np.ndarray, times: np.ndarray, types: np.ndarray, *carried: np.ndarray | None
) -> Iterator[bytes]:
    """The rows, some thousands at a time. Times and `carried` columns have 17 digits, so they read back exactly.

    >>> b"".join(blocks(np.array([0, 12]), np.array([0.1, 2e-9]), np.array([3, 0])))
    b'0,0.10000000000000001,3\\n12,2e-09,0\\n'
    """
    for start in range(0, len(times), _ROWS_IN_CACHE):
        rows = slice(start, start + _ROWS_IN_CACHE)
        comma, newline = (np.full((len(times[rows]), 1), ord(mark), np.uint8) for mark in ",\n")
        time = _real(times[rows].astype(np.float64))
        fields = [_whole(paths[rows]), comma, *time, comma, _whole(types[rows])]
        for column in carried:
            if column is not None:
                fields += [comma, *_real(column[rows].astype(np.float64))]
        yield np.concatenate([*fields, newline], axis=1).tobytes().translate(None, b"\0")


def _whole(values: np.ndarray) -> np.ndarray:
    widths = np.ones(len(values), np.intp)
    for power in _WHOLE_POWERS[values.max() >= _WHOLE_POWERS]:
        widths += values >= power
    return _digits(values, widths)


def _digits(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The last `widths` decimal digits of each value."""
    groups = np.empty((len(values), -(-widths.max() // 4)), np.uint32)
    for k in reversed(range(groups.shape[1])):
        higher = values // 10_000
        groups[:, k] = _FOUR_DIGITS.take(values - 10_000 * higher)
        values = higher
    text = groups.view(np.uint8)
    return text & _KEEP_LAST[:, -text.shape[1] :].take(widths, axis=0)


def _real(values: np.ndarray) -> list[np.ndarray]:
    """The sign, the whole part, the point and the fraction."""
    # In this range the number of decimals is at least 1, and its power of ten is a float64.
    sizes = np.abs(values)
    plain = (sizes >= 2e-6) & (sizes < 1e15)
    safe = np.where(plain, sizes, 1.0)
    whole = np.floor(safe)
    decimals = 16 - np.floor(np.log10(safe)).astype(np.intp)
    fraction = _rounded_product(safe - whole, EXACT_POWERS.take(decimals))
    point = np.full((len(values), 1), ord("."), np.uint8)
    fields = [_whole(whole.astype(np.int64)), point, _digits(fraction, decimals)]
    if (negative := values < 0).any():
        fields.insert(0, negative[:, None] * np.uint8(ord("-")))
    if plain.all():
        return fields
    others = np.zeros(len(values), f"S{_WIDEST}")
    others[~plain] = [repr(value) for value in values[~plain].tolist()]
    return [*(field * plain[:, None] for field in fields), others.view(np.uint8).reshape(-1, _WIDEST)]


def exact_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a · b and what its rounding lost, by Dekker's method."""
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    product = a * b
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _rounded_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The integer nearest to a · b, which may pass 2⁵³."""
    product, error = exact_product(a, b)
    whole = np.floor(product)
    return whole.astype(np.int64) + np.rint(product - whole + error).astype(np.int64)


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two numbers of 26 bits whose sum is x, so that their products are exact."""
    scaled = x * (2**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high
