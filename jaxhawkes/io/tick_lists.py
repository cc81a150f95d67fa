"""Events in tick's layout: an array of times for each type, or a list of those for each path."""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.io.rows import Rows
from jaxhawkes.io.text import numbering, numerals
from jaxhawkes.io.text.columns import Column, as_column


def is_nested(times: object) -> TypeGuard[Sequence[object]]:
    if not isinstance(times, list | tuple) and not (isinstance(times, np.ndarray) and times.dtype == object):
        return False
    first = times[0] if getattr(times, "ndim", 1) and len(times) else None
    return isinstance(first, list | tuple) or getattr(first, "shape", ()) != ()


def from_lists(times: Sequence[object], marks: object, names: numbering.Names) -> Rows:
    """`times[type]` or `times[path][type]` is an array."""
    deep = any(map(is_nested, times))

    def columns(lists: object, name: str) -> list[list[Column]]:
        given = lists if deep and is_nested(lists) else [lists]
        paths = [path for path in given if is_nested(path)]
        if len(paths) < len(given):
            raise HawkesError(f"{name} must have an array for each type{' in every path' if deep else ''}.")
        return [
            [as_column(array, f"{name}{f'[{i}]' if deep else ''}[{j}]") for j, array in enumerate(path)]
            for i, path in enumerate(paths)
        ]

    def flat(table: list[list[Column]]) -> np.ndarray:
        arrays = [numerals.numbers(column) for path in table for column in path if len(column)]
        return np.concatenate(arrays) if arrays else np.zeros(0)

    table = columns(times, "times")
    sizes, d = [[len(column) for column in path] for path in table], len(table[0])
    if any(len(path) != d for path in table) or (names is not None and len(names) != d):
        raise HawkesError(f"The first path has {d} types; every path, and names if given, must have as many.")
    if d > numbering.MOST_TYPES:
        raise HawkesError(
            f"times has {d:,} arrays, one for each type, and the limit is {numbering.MOST_TYPES:,}. "
            "If they are rows, give times and types as two columns."
        )
    marked = None if marks is None else columns(marks, "marks")
    if marked is not None and [[len(column) for column in path] for path in marked] != sizes:
        raise HawkesError("marks must be laid out like times, with one for each event.")
    paths, types = np.divmod(np.repeat(np.arange(len(table) * d), np.ravel(sizes)), d)
    carried = {} if marked is None else {"marks": flat(marked).astype(np.float64)}
    return Rows(flat(table), types.astype(np.int32), d, names, paths, range(len(table)), carried)
