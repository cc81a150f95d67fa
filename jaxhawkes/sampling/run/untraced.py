"""`sample` and `sample_counts` of concrete arguments, from the pieces of a run on the host."""

from collections.abc import Callable, Iterable, Iterator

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
from jaxhawkes.sampling.run.pieces import Piece, pieces_of

LEAST_CAPACITY = 256
MOST_EVENTS_TO_COUNT = 2**24
"""For more, a program that counts them without storing any repays its compiling, and holds less."""


def path(key: Array, checked: Checked, capacity: int | None, genealogy: bool) -> AnyPath:
    blanks = blank_columns(checked.plan.window.widths, genealogy, float_dtype())
    return padded_path(key, _pieces(key, checked, genealogy), blanks, capacity, checked.events)


def counts(key: Array, checked: Checked, edges: np.ndarray, n_types: int) -> Counts:
    return binned_counts(key, _pieces(key, checked, False), edges, n_types)


def _pieces(key: Array, checked: Checked, genealogy: bool) -> Iterator[Piece]:
    if checked.events > MOST_ENTRIES:
        raise failure(Code.TOO_LONG)
    yield from pieces_of(Simulation(key, checked, genealogy, folded=False), 0, 1, progress=False)


def padded_path(
    key: Array, pieces: Iterable[Piece], blanks: Columns, capacity: int | None, expected: float = 0
) -> AnyPath:
    """One path's pieces on the device of its key, which is spent. With a capacity, a failure is a status."""
    code, size, work, parts = Code.OK, 0, 0, []
    try:
        for piece in pieces:
            size, work = size + len(piece.times), work + int(piece.work[0])
            if capacity is None or size <= capacity:
                parts.append(piece)
    except Failed as error:
        if capacity is None:
            raise
        code = Code(error.code)
    if capacity is None:
        capacity = power_of_two(max(LEAST_CAPACITY, min(1.5 * expected, MOST_ENTRIES), size))
    code = code or (Code.CAPACITY if size > capacity else Code.OK)

    spend(key)
    move, columns = mover_for(key), {}
    for name, blank in blanks.items():
        column, filled = np.empty((capacity, *blank.shape[1:]), blank.dtype), 0
        for part in () if code else parts:
            column[filled : (filled := filled + len(part.times))] = part.columns[name]
        column[filled:] = padding_of(name)[bool(code)]
        columns[name] = move(column)
    ok, status, cost = _outcome(move, code, size, work)
    return path_of(columns, status, ok, cost)


def binned_counts(key: Array, pieces: Iterable[Piece], edges: np.ndarray, n_types: int) -> Counts:
    """The counts of one path's pieces on the device of its key, which is spent."""
    code, work, values = Code.OK, 0, np.zeros((len(edges) - 1, n_types), np.int32)
    try:
        for piece in pieces:
            work, first = work + int(piece.work[0]), np.searchsorted(piece.times, edges[0])
            cells = np.searchsorted(edges[1:-1], piece.times[first:], side="right") * n_types + piece.types[first:]
            if len(cells):
                values.ravel()[cells.min() : cells.max() + 1] += np.bincount(cells - cells.min()).astype(np.int32)
    except Failed as error:
        code, values[:] = Code(error.code), -1
    spend(key)
    move = mover_for(key)
    return Counts(move(values), *_outcome(move, code, 0, work))


def _outcome(move: Callable[[np.ndarray], Array], code: int, size: int, work: int) -> tuple[Array, Status, Array]:
    """`ok`, `status` and `work`."""
    bits = 8 * float_dtype().itemsize
    status = Status(move(np.array(code, np.int32)), move(np.array(min(size, 2**31 - 1), np.int32)))
    return move(np.array(not code)), status, move(np.array(min(work, 2 ** (bits - 1) - 1), f"int{bits}"))
