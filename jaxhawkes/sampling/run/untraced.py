"""`sample` and `sample_counts` of concrete arguments, from the program of `simulate`."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import quick_to_compile
from jaxhawkes.core.pytrees import evaluate_now, float_dtype
from jaxhawkes.core.status import Code, Failed, Status, failure
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.sampling.plan.planning import Checked, spend
from jaxhawkes.sampling.plan.plans import MOST_ENTRIES
from jaxhawkes.sampling.results import Counts, MarkedPath, Path
from jaxhawkes.sampling.run.jobs import Simulation
from jaxhawkes.sampling.run.pieces import pieces_of
from jaxhawkes.sampling.run.sorting import Columns

T = TypeVar("T")

LEAST_CAPACITY = 256
MOST_EVENTS_TO_COUNT = 2**24
"""For more, a program that counts them without storing any repays its compiling, and holds less."""


def path(key: Array, checked: Checked, capacity: int | None, genealogy: bool) -> Path | MarkedPath:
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

    reals = ("times",) if checked.plan.window.marks is None else ("times", "marks")
    indices = ("types", "parents") if genealogy else ("types",)
    floats = np.full((len(reals), capacity), np.nan if code else np.inf, float_dtype())
    integers = np.full(len(indices) * capacity + 3, -1, jax.dtypes.canonicalize_dtype(int))
    integers[-3:] = code, min(size, 2**31 - 1), _countable(work, integers.dtype)
    if not code:
        floats[1:] = 0
        for name, row in zip(reals + indices, (*floats, *integers[:-3].reshape(len(indices), -1)), strict=True):
            np.concatenate([getattr(part, name) for part in parts], out=row[:size])
    return _on_device(key, _unpack_path, floats, integers, genealogy)


@kept(static_argnums=2, compiler_options=quick_to_compile)
def _unpack_path(floats: Array, integers: Array, genealogy: bool) -> Path | MarkedPath:
    """Moving each array to the device by itself would take longer than drawing a short path."""
    types, *parents = integers[:-3].astype(np.int32).reshape(1 + genealogy, floats.shape[1])
    status = Status(*integers[-3:-1].astype(np.int32))
    path = Path(floats[0], types, status.needed, status.code == 0, status, integers[-1], *parents)
    return path if len(floats) == 1 else MarkedPath(*path, floats[1])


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
    first = np.searchsorted(events.times, edges[0])
    if first < len(events.times):
        yield np.searchsorted(edges[1:-1], events.times[first:], side="right") * n_types + events.types[first:]


def _countable(work: int, dtype: Any) -> int:
    return min(work, 2 ** (8 * dtype.itemsize - 1) - 1)


def _on_device(key: Array, move: Callable[..., T], *arguments: Any) -> T:
    spend(key)
    result = evaluate_now(move, *arguments)
    return evaluate_now(jax.device_put, result, key.sharding) if key.committed else result
