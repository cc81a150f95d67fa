"""The numbers in a column of cells, eight digits at a time, and rounded as Python's `float` rounds them."""

import numpy as np

from jaxhawkes.io.csv_rows import EXACT_POWERS, exact_product
from jaxhawkes.io.text.cells import Cells, Irregular

_EACH_BYTE = 0x0101010101010101
_KEEP_LAST = np.array([2**64 - 2 ** (64 - 8 * n) for n in range(9)], np.uint64)
_WHOLE_POWERS = np.array([10**k for k in range(20)], np.uint64)
_LONGEST = 24


def numbers(cells: Cells, point: str) -> np.ndarray:
    """int64 if every cell is written as a whole number, and otherwise float64."""
    text, starts, ends = cells
    first = text.take(starts)
    if ((ends - starts == 1) & (first - ord("0") < 10)).all():
        return first.astype(np.int64) - ord("0")
    negative = first == ord("-")
    digits, places, read = _digits(cells, ends - starts - negative, ord(point))
    if read.all() and not places.any():
        values = digits.view(np.int64)
    else:
        decimals = np.maximum(places - 1, 0)
        whole = digits // _WHOLE_POWERS.take(places, mode="clip") * (places > 0)
        # The point stood among the digits as a 0.
        values, certain = _quotient(digits - 9 * whole * _WHOLE_POWERS.take(decimals, mode="clip"), decimals)
        read &= certain
    np.negative(values, out=values, where=negative)
    if not read.all():
        values[~read] = _one_by_one(Cells(text, starts[~read], ends[~read]), point)
    return values


def _digits(cells: Cells, lengths: np.ndarray, point: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last `lengths` bytes as a number, the point's place from the right or 0, and whether both hold."""
    total, read = np.zeros(len(lengths), np.uint64), lengths <= _LONGEST
    places, points = np.zeros((2, len(lengths)), np.uint8)
    for done in range(0, min(lengths.max(), _LONGEST), 8):
        word = cells.words(cells.ends - (done + 8)) ^ (ord("0") * _EACH_BYTE)
        word &= _KEEP_LAST.take(lengths - done, mode="clip")
        others = ((word + 0x76 * _EACH_BYTE) | word) >> 7 & _EACH_BYTE  # 1 in each byte above 9.
        if others.any():
            word ^= others * (point ^ ord("0"))
            read &= word & (others * 0xFF) == 0
            found = np.bitwise_count(others)
            places += found * (done + 8 - (np.bitwise_count(others - 1) >> 3))
            points += found
        # Neighbouring digits are joined to twos, those to fours, and those to eight.
        word = (word * (10 * 2**8 + 1) >> 8) & 0x00FF00FF00FF00FF
        word = (word * (100 * 2**16 + 1) >> 16) & 0x0000FFFF0000FFFF
        word = word * (10_000 * 2**32 + 1) >> 32
        if done == 16:
            read &= word < 2**63 // 10**16
        total += word * _WHOLE_POWERS[done]
    read &= (points <= 1) & (lengths > points) & (places <= len(EXACT_POWERS))
    return total * read, (places * read).astype(np.intp), read


def _quotient(digits: np.ndarray, decimals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """digits / 10^decimals, and whether that is certain to be the nearest float64."""
    digits, power = digits.view(np.int64), EXACT_POWERS.take(decimals)
    high = digits.astype(np.float64)
    quotient = high / power
    if digits.max() <= 2**53:
        return quotient, np.ones(len(digits), bool)
    product, error = exact_product(quotient, power)
    rest = (high - product - error + (digits - high.astype(np.int64))) / power
    values = quotient + rest * (1 - 1e-9)
    return values, values == quotient + rest * (1 + 1e-9)


def _one_by_one(cells: Cells, point: str) -> list[float]:
    """Numbers with an exponent or very many digits."""
    joined = b"\n".join(cells.as_bytes().tolist())
    if joined.translate(None, b"\n0123456789eE+-" + point.encode()):
        raise Irregular
    try:
        return list(map(float, joined.replace(b",", b".").split(b"\n")))
    except ValueError:
        raise Irregular from None
