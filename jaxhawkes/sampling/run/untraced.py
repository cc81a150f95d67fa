"""`sample` and `sample_counts` of concrete arguments, from the program of `simulate`."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import quick_to_compile
from jaxhawkes.core.columns import Columns, blank_columns
from jaxhawkes.core.pytrees import evaluate_now, float_dtype
from jaxhawkes.core.status import Code, Failed, Status, failure
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.sampling.plan.planning import Checked, spend
from jaxhawkes.sampling.plan.plans import MOST_ENTRIES
from jaxhawkes.sampling.results import AnyPath, Counts, padding_of, path_of
from jaxhawkes.sampling.run.jobs import Simulation
from jaxhawkes.sampling.run.pieces import pieces_of

T = TypeVar("T")
Held = TypeVar("Held", Array, np.ndarray)

LEAST_CAPACITY = 256
MOST_EVENTS_TO_COUNT = 2**24
"""For more, a program that counts them without storing any repays its compiling, and holds less."""


def path(key: Array, checked: Checked, capacity: int | None, genealogy: bool) -> AnyPath:
    code, size, work, parts = Code.OK, 0, 0, []
    try:
        if checked.events > MOST_ENTRIES:
            raise failure(Code.TOO_LONG)
        for piece in pieces_of(Simulation(key, checked, genealogy, folded=False), 0, 1, progress=False):
            size, work = size + len(piece.times), work + int(piece.work[0])
            if capacity is None or size <= capacity:
                parts.append(piece)
    except Failed as error:
        if capacity is None:
            raise
        code = Code(error.code)
    if capacity is None:
        capacity = power_of_two(max(LEAST_CAPACITY, min(1.5 * checked.events, MOST_ENTRIES), size))
    code = code or (Code.CAPACITY if size > capacity else Code.OK)

    widths, real = checked.plan.window.widths, float_dtype()
    blanks = blank_columns(widths, genealogy, real)
    # Moving each array to the device by itself would take longer than drawing a short path.
    floats = np.empty((1 + sum(widths.values())) * capacity, real)
    integers = np.empty((1 + genealogy) * capacity + 3, jax.dtypes.canonicalize_dtype(int))
    integers[-3:] = code, min(size, 2**31 - 1), _countable(work, integers.dtype)
    for name, column in _side_by_side(blanks, capacity, floats, integers).items():
        column[:] = padding_of(name)[bool(code)]
        if not code:
            np.concatenate([part.columns[name] for part in parts], out=column[:size])
    return _on_device(key, _unpack_path, floats, integers, tuple(widths.items()), genealogy)


def _side_by_side(blanks: Columns, capacity: int, floats: Held, integers: Held) -> dict[str, Held]:
    """Columns like `blanks`, as they lie one after another in two arrays."""
    columns: dict[str, Held] = {}
    used = [0, 0]
    for name, blank in blanks.items():
        group, shape = int(blank.dtype.kind != "f"), (capacity, *blank.shape[1:])
        first, used[group] = used[group], used[group] + math.prod(shape)
        columns[name] = (floats, integers)[group][first : used[group]].reshape(shape)
    return columns


@kept(static_argnums=(2, 3), compiler_options=quick_to_compile)
def _unpack_path(floats: Array, integers: Array, widths: tuple[tuple[str, int], ...], genealogy: bool) -> AnyPath:
    blanks, indices = blank_columns(dict(widths), genealogy, floats.dtype), integers[:-1].astype(np.int32)
    columns = _side_by_side(blanks, (len(integers) - 3) // (1 + genealogy), floats, indices)
    return path_of(columns, Status(indices[-2], indices[-1]), indices[-2] == 0, integers[-1])


def counts(key: Array, checked: Checked, edges: np.ndarray, n_types: int) -> Counts:
    code, work, values = Code.OK, 0, np.zeros((len(edges) - 1, n_types), np.int32)
    try:
        for done in Simulation(key, checked, genealogy=False, folded=False).results(0, 1):
            work += int(done.work[0])
            for cells in _cells(done.events, edges, n_types):
                values.ravel()[cells.min() : cells.max() + 1] += np.bincount(cells - cells.min()).astype(np.int32)
    except Failed as error:
        code, values[:] = Code(error.code), -1
    dtype, status = jax.dtypes.canonicalize_dtype(int), Status(np.int32(code), np.int32(0))  # type: ignore[arg-type]
    fields: Any = values, np.bool_(not code), status, np.array(_countable(work, dtype), dtype)
    return _on_device(key, jax.device_put, Counts(*fields))


def _cells(events: Columns, edges: np.ndarray, n_types: int) -> Iterator[np.ndarray]:
    """The flat `[bin, type]` of the events that lie in a bin, if any do."""
    times, types = events["times"], events["types"]
    if (first := np.searchsorted(times, edges[0])) < len(times):
        yield np.searchsorted(edges[1:-1], times[first:], side="right") * n_types + types[first:]


def _countable(work: int, dtype: np.dtype) -> int:
    return min(work, 2 ** (8 * dtype.itemsize - 1) - 1)


def _on_device(key: Array, move: Callable[..., T], *arguments: object) -> T:
    spend(key)
    result = evaluate_now(move, *arguments)
    return evaluate_now(jax.device_put, result, key.sharding) if key.committed else result
