"""`sample` and `sample_counts` of concrete arguments, from the program of `simulate`."""

from collections.abc import Callable, Iterator

import numpy as np
from jax import Array

from jaxhawkes.backend.transfers import mover_for
from jaxhawkes.core.columns import Columns, blank_columns
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.status import Code, Failed, Status, failure
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.sampling.plan.planning import Checked, spend
from jaxhawkes.sampling.plan.plans import MOST_ENTRIES
from jaxhawkes.sampling.results import AnyPath, Counts, padding_of, path_of
from jaxhawkes.sampling.run.jobs import Simulation
from jaxhawkes.sampling.run.pieces import pieces_of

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

    columns = blank_columns(checked.plan.window.widths, genealogy, float_dtype())
    for name, blank in columns.items():
        columns[name] = np.full((capacity, *blank.shape[1:]), padding_of(name)[bool(code)], blank.dtype)
        if not code:
            np.concatenate([part.columns[name] for part in parts], out=columns[name][:size])
    spend(key)
    move = mover_for(key)
    ok, status, cost = _outcome(move, code, size, work)
    return path_of({name: move(column) for name, column in columns.items()}, status, ok, cost)


def counts(key: Array, checked: Checked, edges: np.ndarray, n_types: int) -> Counts:
    code, work, values = Code.OK, 0, np.zeros((len(edges) - 1, n_types), np.int32)
    try:
        for done in Simulation(key, checked, genealogy=False, folded=False).results(0, 1):
            work += int(done.work[0])
            for cells in _cells(done.events, edges, n_types):
                values.ravel()[cells.min() : cells.max() + 1] += np.bincount(cells - cells.min()).astype(np.int32)
    except Failed as error:
        code, values[:] = Code(error.code), -1
    spend(key)
    move = mover_for(key)
    return Counts(move(values), *_outcome(move, code, 0, work))


def _cells(events: Columns, edges: np.ndarray, n_types: int) -> Iterator[np.ndarray]:
    """The flat `[bin, type]` of the events that lie in a bin, if any do."""
    times, types = events["times"], events["types"]
    if (first := np.searchsorted(times, edges[0])) < len(times):
        yield np.searchsorted(edges[1:-1], times[first:], side="right") * n_types + types[first:]


def _outcome(move: Callable[[np.ndarray], Array], code: int, size: int, work: int) -> tuple[Array, Status, Array]:
    """`ok`, `status` and `work`."""
    bits = 8 * float_dtype().itemsize
    status = Status(move(np.array(code, np.int32)), move(np.array(min(size, 2**31 - 1), np.int32)))
    return move(np.array(not code)), status, move(np.array(min(work, 2 ** (bits - 1) - 1), f"int{bits}"))
