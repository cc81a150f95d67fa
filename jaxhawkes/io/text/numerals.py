"""Numbers as people write them: with a decimal point or comma, and with or without groups of thousands."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np

from jaxhawkes.io.text.columns import Column

_SPACES = " \u00a0\u202f\u2009'’"


def _form(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{2,3}})*[{group}{_SPACES}][0-9]{{3}})"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_RULE = "it must be a finite number. Mend it, or delete that row."


def is_number(cell: str) -> bool:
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
    values = _parsed(column, rule) if column.is_text else column.values
    if values.dtype.kind not in "biuf":
        raise column.refusal(0, rule)
    if values.dtype.kind != "f" and values.max(initial=0) < 2**63:
        return values.astype(np.int64, copy=False)
    column.require(np.isfinite(values), rule)
    return values.astype(np.float64, copy=False)


def _parsed(column: Column, rule: str) -> np.ndarray:
    cells = [cell.strip() for cell in column.values]
    fits = {sign: np.array([bool(form.fullmatch(cell)) for cell in cells], bool) for sign, form in _FORMS.items()}
    column.require(fits["."] | fits[","], rule)
    signs = [sign for sign, good in fits.items() if good.all()]
    if not signs:
        first, second = sorted(int(np.argmin(good)) for good in fits.values())
        raise column.refusal(
            second, f"its decimal sign is not that of {column.place(first)}. Use a point in every row."
        )
    if len(signs) == 2:
        signs = [_likelier_sign(column, cells)]
    plain = [cell.translate(_TO_PYTHON[signs[0]]) for cell in cells]
    with contextlib.suppress(ValueError, OverflowError):
        return np.array(list(map(int, plain)), np.int64)
    return np.array(list(map(float, plain)))


def _likelier_sign(column: Column, cells: list[str]) -> str:
    """The decimal sign of cells such as 1,234, where the rest of the file supports it."""
    for row, cell in enumerate(cells):
        for sign in ".,":
            if sign in cell:
                if sign == (column.decimal or "."):
                    return sign
                raise column.refusal(
                    row,
                    f"that could be {cell.replace(sign, '')} or {cell.replace(',', '.')}. "
                    "Save the file with decimal points and without separators of thousands.",
                )
    return "."
