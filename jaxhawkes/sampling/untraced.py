"""`sample` and `sample_counts` of concrete arguments, from the program of `simulate`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import evaluate_now, float_dtype
from jaxhawkes.core.status import Code, Failed, Status, failure
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.sampling.jobs import Run
from jaxhawkes.sampling.pieces import pieces_of
from jaxhawkes.sampling.planning import Checked, spend
from jaxhawkes.sampling.plans import MOST_ENTRIES
from jaxhawkes.sampling.results import Counts, MarkedPath, Path
from jaxhawkes.sampling.sorting import Columns

LEAST_CAPACITY = 256
MOST_EVENTS_TO_COUNT = 2**24
"""For more, a program that counts them without storing any repays its compiling, and holds less."""


def path(key: Array, checked: Checked, capacity: int | None, genealogy: bool) -> Path | MarkedPath:
    code, size, work, parts = Code.OK, 0, 0, []
    try:
        if checked.events > MOST_ENTRIES:
            raise failure(Code.TOO_LONG)
        for piece in pieces_of(Run(key, checked, genealogy, folded=False), 0, 1, progress=False):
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

    def column(name: str, padding: float, dtype: Any) -> np.ndarray:
        values = np.full(capacity, np.nan if code and dtype != np.int32 else padding, dtype)
        if not code:
            np.concatenate([getattr(part, name) for part in parts], out=values[:size])
        return values

    fields: Any = (
        *(column("times", np.inf, float_dtype()), column("types", -1, np.int32), np.int32(size)),
        *(
            np.bool_(not code),
            _status(code, size),
            _as_work(work),
            column("parents", -1, np.int32) if genealogy else None,
        ),
    )
    marked = checked.plan.window.marks is not None
    return _on_device(key, MarkedPath(*fields, column("marks", 0, float_dtype())) if marked else Path(*fields))


def counts(key: Array, checked: Checked, edges: np.ndarray, n_types: int) -> Counts:
    code, work, values = Code.OK, 0, np.zeros((len(edges) - 1, n_types), np.int32)
    try:
        for done in Run(key, checked, genealogy=False, folded=False).results(0, 1):
            work += int(done.work[0])
            for cells in _cells(done.events, edges, n_types):
                values.ravel()[cells.min() : cells.max() + 1] += np.bincount(cells - cells.min()).astype(np.int32)
    except Failed as error:
        code, values[:] = Code(error.code), -1
    fields: Any = values, np.bool_(not code), _status(code, 0), _as_work(work)
    return _on_device(key, Counts(*fields))


def _cells(events: Columns, edges: np.ndarray, n_types: int) -> Iterator[np.ndarray]:
    """The flat `[bin, type]` of the events that lie in a bin, if any do."""
    first = np.searchsorted(events.times, edges[0])
    if first < len(events.times):
        yield np.searchsorted(edges[1:-1], events.times[first:], side="right") * n_types + events.types[first:]


def _status(code: Code, needed: int) -> Status:
    return Status(np.int32(code), np.int32(needed))  # type: ignore[arg-type]


def _as_work(work: int) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(int)
    return np.array(min(work, np.iinfo(dtype).max), dtype)


def _on_device(key: Array, result: Any) -> Any:
    spend(key)
    return evaluate_now(jax.device_put, result, key.sharding if key.committed else None)
