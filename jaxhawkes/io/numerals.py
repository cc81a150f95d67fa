"""Numbers as people write them: with a decimal point or comma, and with or without groups of thousands."""

import dataclasses
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.io.columns import Column

if TYPE_CHECKING:
    from jaxhawkes.io.arrow import Text

_SPACES = " \u00a0\u202f\u2009'’"


def _form(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{2,3}})*[{group}{_SPACES}][0-9]{{3}})"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_WIDE = dict(zip("０１２３４５６７８９．，－", "0123456789.,-", strict=True))
"""As East Asian keyboards type them."""
_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_RULE = "it must be a finite number. Mend it, or delete that row."


def is_number(cell: str) -> bool:
    cell = cell if cell.isascii() else "".join(_WIDE.get(sign, sign) for sign in cell)
    return any(form.fullmatch(cell) for form in _FORMS.values())


def whole_number(cell: str) -> int | None:
    """The number in a cell such as 3, 3.0 or 3.0e+00. With a leading zero, as in 007, it is a name."""
    if found := re.fullmatch(r"(-?(?:0|[1-9][0-9]{0,17}))(?:[.,]0+)?", cell):
        return int(found[1])
    if re.fullmatch(r"-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{1,2}", cell):
        value = float(cell.replace(",", "."))
        return int(value) if value.is_integer() and abs(value) < 2**53 else None
    return None


def decimal_sign(cells: Iterable[str]) -> str | None:
    """The decimal sign of those cells that can be read in only one way, if they agree."""
    signs = set()
    for cell in cells:
        fitting = [sign for sign, form in _FORMS.items() if form.fullmatch(cell)]
        if len(fitting) == 1:
            signs.add(fitting[0])
    return signs.pop() if len(signs) == 1 else None


def numbers(column: Column, rule: str = _RULE) -> np.ndarray:
    """The column as finite float64, or as int64 if it is whole, which keeps the digits of Unix nanoseconds."""
    values = column.cells if isinstance(column.cells, np.ndarray) else _parse(column, column.cells, rule)
    if values.dtype.kind not in "biuf":
        raise column.refusal(0, rule)
    if values.dtype.kind != "f" and values.max(initial=0) < 2**63:
        return values.astype(np.int64, copy=False)
    dataclasses.replace(column, cells=values).require(np.isfinite(values), rule)
    return values.astype(np.float64, copy=False)


def _parse(column: Column, text: "Text", rule: str) -> np.ndarray:
    if column.decimal != "," or not text.may_hold("."):
        values = _plain(text.translate(_COMMA_TO_POINT) if column.decimal == "," else text)
        if values is not None and np.isfinite(values).all():
            return values
    if text.may_hold("".join(_WIDE)):
        for wide, narrow in _WIDE.items():
            text = text.replace(wide, narrow)
    sign = _decimal_sign_of(column, text, rule)
    for group in _SPACES + "+" + ",."[sign == ","]:
        text = text.replace(group, "")
    values = _plain(text.replace("−", "-").translate(_COMMA_TO_POINT))
    if values is None:
        raise HawkesError(f"{column.label} has a number that cannot be read; {rule}")
    return values


def _plain(text: "Text") -> np.ndarray | None:
    whole = text.as_numbers(whole=True) if not text.may_hold(".") else None
    return text.as_numbers(whole=False) if whole is None else whole


def _decimal_sign_of(column: Column, text: "Text", rule: str) -> str:
    """The sign with which every cell is a number. Where both would do, as for 1,234, the file must support it."""
    fits = {sign: text.matches(f"^(?:{form.pattern})$") for sign, form in _FORMS.items()}
    column.require(fits["."] | fits[","], rule)
    signs = [sign for sign, good in fits.items() if good.all()]
    if not signs:
        first, second = sorted(int(np.argmin(good)) for good in fits.values())
        raise column.refusal(
            second, f"its decimal sign is not that of {column.where(first)}. Use a point in every row."
        )
    if len(signs) == 1 or not (signed := text.matches("[.,]")).any():
        return signs[0]
    cell = text[row := int(np.argmax(signed))]
    sign = "." if "." in cell else ","
    if sign != (column.decimal or "."):
        raise column.refusal(
            row,
            f"that could be {cell.replace(sign, '')} or {cell.replace(',', '.')}. "
            "Save the file with decimal points and without separators of thousands.",
        )
    return sign
