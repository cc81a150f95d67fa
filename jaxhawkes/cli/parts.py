"""A model's marks, profile and unit in words."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxhawkes.core.text import counted, printable
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic

_MOST_LISTED = 6


def unit_in_words(unit: float | str) -> str:
    if not isinstance(unit, str):
        return f"{unit:.15g} on the file's clock"
    return printable(f"{unit}s" if unit[0].isdigit() and not unit.endswith("s") else unit)


def in_words(model: Hawkes) -> Iterator[str]:
    if model.unit not in (None, 1):
        yield f"Unit of time: {unit_in_words(model.unit)}"
    if (marks := model.marks) is not None:
        names = inspect.signature(type(marks)).parameters
        listed = ", ".join(f"{name} {_values(getattr(marks, name))}" for name in names)
        yield f"Marks: {type(marks).__name__}, with {listed}"
    if (profile := model.profile) is not None:
        edges, factors = np.asarray(profile.edges), np.asarray(profile.factors)
        pieces = counted(len(edges) - 1, "line" if profile.has_lines else "step")
        if isinstance(profile, Periodic):
            where = f"that repeat every {edges[-1] - edges[0]:g}"
        else:
            where = f"from time {edges[0]:g} to {edges[-1]:g}"
        yield f"Profile: {pieces} {where}, with factors from {factors.min():g} to {factors.max():g}"


def _values(parameter: Any) -> str:
    values = np.asarray(parameter).ravel()
    if (values == values[0]).all():
        return f"{values[0]:.6g}"
    if len(values) > _MOST_LISTED:
        return f"from {values.min():.6g} to {values.max():.6g}"
    return f"[{', '.join(map('{:.6g}'.format, values))}]"
