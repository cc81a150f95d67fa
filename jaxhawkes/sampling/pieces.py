"""A run's events in order, in pieces of bounded size; and the results that the host makes of them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.settings import config
from jaxhawkes.backend.transfers import mover_for
from jaxhawkes.core.columns import Columns
from jaxhawkes.core.paths import AnyPath, padding_of, path_of
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.status import Code, Failed, Status
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.sampling.limits import MOST_ENTRIES
from jaxhawkes.sampling.request import spend
from jaxhawkes.sampling.results import Counts

T = TypeVar("T")

MOST_THREADS = 16
"""Each holds some 20 MB, and one thread cannot collect the results of more."""
LEAST_CAPACITY = 256


class Piece(NamedTuple):
    """The next events of a run, for the consecutive paths from `first_path`."""

    first_path: int
    sizes: np.ndarray
    work: np.ndarray
    columns: Columns
    complete: bool
    """False for a stretch of one long path, which the next piece continues."""

    @property
    def times(self) -> np.ndarray:
        return self.columns["times"]

    @property
    def types(self) -> np.ndarray:
        return self.columns["types"]

    @property
    def marks(self) -> np.ndarray | None:
        return self.columns.get("marks")


def in_parallel(tasks: Iterable[Callable[[], list[T]]], n_threads: int) -> Iterator[T]:
    """The results of one task after another. A bounded number are made ahead."""
    x64, device = config.jax_enable_x64, config.jax_default_device

    def work(task: Callable[[], list[T]]) -> list[T]:
        with jax.enable_x64(x64), jax.default_device(device):  # The caller's settings may be local to its thread.
            return task()

    ahead: deque[Future[list[T]]] = deque()
    threads = ThreadPoolExecutor(n_threads, thread_name_prefix="jaxhawkes")
    try:
        for task in tasks:
            ahead.append(threads.submit(work, task))
            if len(ahead) > 2 * n_threads:
                yield from ahead.popleft().result()
        while ahead:
            yield from ahead.popleft().result()
    finally:
        threads.shutdown(cancel_futures=True)


def padded_path(
    key: Array, pieces: Iterable[Piece], blanks: Columns, capacity: int | None, expected: float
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
