"""The values that options take."""

import argparse
import math
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import PurePath
from typing import NamedTuple

from jaxhawkes.core.families import FITTED_KERNELS
from jaxhawkes.core.text import listing
from jaxhawkes.errors import quote


class Box(NamedTuple):
    west: float
    east: float
    south: float
    north: float


def _refusal(text: str, rule: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"got {quote(text)}; it must be {rule}")


def _real(rule: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if holds(value := float(text)):
                return value
        except ValueError:
            pass
        raise _refusal(text, rule)

    return convert


not_negative = _real("a finite number from 0, such as 2.5 or 1e3", lambda x: 0 <= x < math.inf)
finite = _real("a finite number, such as 4.5", math.isfinite)
limit = _real("a positive number such as 1e10, or inf", lambda x: x > 0)
servers = _real("1 or inf", lambda x: x in (1, math.inf))
variation = _real("0, or a number from 0.001 to 100", lambda x: x == 0 or 0.001 <= x <= 100)


def span(text: str) -> float | str:
    """A number, or words such as "7 days", which the library reads once it knows the unit."""
    if re.fullmatch(r"([\d.]+(e[-+]?\d+)?)? *(?!e\d|nan|inf)[a-z]+", text.strip().lower()):
        return text
    return _real("a positive, finite number such as 2.5, or words such as '7 days'", lambda x: 0 < x < math.inf)(
        text
    )


def moment(text: str) -> float | str:
    """A time since the window's start, or a date."""
    try:
        float(text)
    except ValueError:
        return text
    return not_negative(text)


def step(text: str) -> float | str:
    """A span, or 0 for none."""
    return 0.0 if re.fullmatch(r"0+\.?0*|none", text.strip().lower()) else span(text)


def spans(text: str) -> list[tuple[float | str, ...]]:
    """A start and an end, perhaps after a path's number; or no span at all."""
    if text.lower() == "none":
        return []
    if len(edges := text.split(",")) not in (2, 3):
        raise _refusal(text, "a start and an end, such as 40,52.5 or 2020-03-01,2020-03-09; or none")
    return [(*map(whole(0), edges[:-2]), *map(moment, edges[-2:]))]


def kernel(text: str) -> str | dict[str, object]:
    """A family, or a model file's table for a kernel such as gamma:shape=2,rate=0.5."""
    name, _, parameters = text.partition(":")
    rule = f"one of {', '.join(FITTED_KERNELS)} or auto, or a whole kernel such as gamma:mean=4.7,sd=2.9"
    if not parameters:
        if family(name) not in (*FITTED_KERNELS, "auto"):
            raise _refusal(text, rule)
        return family(name)
    pairs = [pair.partition("=")[::2] for pair in parameters.lower().replace(" ", "").split(",")]
    table = {key: _real(rule, lambda x: x > 0)(value) for key, value in pairs}
    if len(table) < len(pairs):
        raise _refusal(text, rule)
    if family(name) == "gamma" and table.keys() == {"mean", "sd"}:
        table = {"shape": (table["mean"] / table["sd"]) ** 2, "rate": table["mean"] / table["sd"] ** 2}
    return {"family": name, **table}


def profile(text: str) -> float | str | list[float | str]:
    """Words, a number, or times of change with commas between."""
    if "," in text or re.match(r"\d{4}-\d", text):
        return [moment(part.strip()) for part in text.split(",") if part.strip()]
    return moment(text.strip().lower())


def region(text: str) -> Box | list[tuple[float, float]]:
    """A box, or the vertices of a polygon."""
    rule = "a box WEST,EAST,SOUTH,NORTH, or three or more vertices 'X,Y X,Y X,Y'"
    parts = [_real(rule, math.isfinite)(part) for part in re.split(r"[,;\s]+", text.strip())]
    if len(parts) == 4 and text.count(",") == 3:
        return Box(*parts)
    if len(parts) < 6 or len(parts) % 2:
        raise _refusal(text, rule)
    return list(zip(parts[::2], parts[1::2], strict=True))


def etas(text: str) -> list[float]:
    return [_real("a number, such as 0.05", math.isfinite)(part) for part in text.split(",")]


def lengths(text: str) -> list[float | str]:
    return [span(part) for part in text.split(",")]


def whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            # A float would take 1e6 too, but round a long seed.
            if least <= (value := Decimal(text)) < 2**63 and value == int(value):
                return int(value)
        except InvalidOperation:
            pass
        raise _refusal(text, f"a whole number from {least} and below 2^63, such as 1000 or 1e3")

    return convert


def file_name(*suffixes: str, or_stdout: bool = False) -> Callable[[str], str]:
    def convert(text: str) -> str:
        if PurePath(text).suffix.lower() in suffixes or (or_stdout and text == "-"):
            return text
        listed = listing(suffixes, last=" or ")
        raise _refusal(text, f"a name that ends in {listed}{', or - for standard output' if or_stdout else ''}")

    return convert


def column(text: str) -> str | bool:
    return False if text.lower() == "none" else text


def family(text: str) -> str:
    return text.lower().replace("-", "_")
