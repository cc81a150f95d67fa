from decimal import Decimal, localcontext

import numpy as np
import pytest

from jaxhawkes.io.text import cells, digits
from jaxhawkes.io.text.columns import factorized_bytes


def read(texts, point="."):
    blocks = cells.blocks("\n".join(texts).encode(), ";", 1, [0], lambda line: False)
    return np.concatenate([digits.numbers(column, point) for (column,) in blocks])


@pytest.mark.parametrize("point", ".,")
def test_numbers_are_those_of_float(point):
    random = np.random.default_rng(0)
    values = (10 ** random.uniform(-9, 19, 20_000) * random.choice([-1, 1], 20_000)).tolist()
    texts = [f"{value:.{random.integers(24)}f}" for value in values] + list(map(repr, values))
    with localcontext(prec=60):
        halfway = [(Decimal(value) + Decimal(np.nextafter(value, 0))) / 2 for value in values]
    texts += [f"{Decimal(f'{value:.17g}'):f}" for value in halfway]
    texts += ["9007199254740993.0", "4503599627370496.5", "4503599627370497.5", "5.", ".5", "-.5", "+1", "1E3"]
    assert read([text.replace(".", point) for text in texts], point).tolist() == list(map(float, texts))


def test_whole_numbers_keep_every_digit():
    wholes = [0, -7, 1_700_000_000_123_456_789, *(10**k - 1 for k in range(19))]
    assert read(list(map(str, wholes))).tolist() == wholes
    assert read([str(2**63), str(2**64 + 1)]).tolist() == [2.0**63, 2.0**64]


@pytest.mark.parametrize(
    "text", ["", "-", ".", "1.2.3", "1,5", "1 2", "1_0", "nan", "1e", "--1", "1-", "é", "1:5", "1/2"]
)
def test_other_cells_are_left_to_the_careful_reader(text):
    with pytest.raises(cells.Irregular):
        read(["1.5", text, "2"])


def test_labels_that_share_a_slot_stay_apart():
    labels = np.random.default_rng(0).integers(5000, size=20_000).astype("S16")
    labels = np.char.add(b"station ", labels).astype("S16")
    distinct, codes = factorized_bytes(labels)
    assert len(distinct) == len(set(labels.tolist()))
    assert [distinct[code] for code in codes] == labels.tolist()
