"""What `sample`, `sample_counts` and `simulate` do for a model with inhibition."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.columns import joined
from jaxhawkes.core.pytrees import as_count, evaluate_now, is_concrete
from jaxhawkes.core.status import Code, Failed, Status, explain
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.plan.planning import spend
from jaxhawkes.sampling.results import AnyPath, Counts, padding_of, path_of
from jaxhawkes.sampling.thinning import traced
from jaxhawkes.sampling.thinning.host import ROOMS, Thinning, planned
from jaxhawkes.sampling.thinning.requests import make_request
from jaxhawkes.sampling.thinning.tables import Request
from jaxhawkes.starts import History, Start

T = TypeVar("T")

_LEAST_CAPACITY = 256
_LEAST_ROOM = 64


def prepare(
    key: Array, model: Hawkes, horizon: Array, start: Start, genealogy: bool, max_events: float, max_work: float
) -> Thinning:
    """The run of concrete arguments. Any fault that shows before drawing raises an error."""
    return _run(key, make_request(model, horizon, start, genealogy, max_events, max_work))


def _run(key: Array, request: Request) -> Thinning:
    tables = evaluate_now(planned, request)
    if code := int(np.asarray(tables.code)[0]):
        raise HawkesError(explain(code))
    return Thinning(key, request, tables)


def _one_path(key: Array, request: Request, max_pending: int | None) -> Thinning:
    rooms = ROOMS if max_pending is None else (_room(request, 0, max_pending),)
    return _run(key, request)._replace(folded=False, rooms=rooms)


def _room(request: Request, capacity: int, max_pending: int | None) -> int:
    if max_pending is not None:
        return power_of_two(max(as_count("max_pending", max_pending, least=0), _LEAST_ROOM))
    history = len(request.start.times) if isinstance(request.start, History) else 0
    return power_of_two(max(ROOMS[0], min(history + capacity + _LEAST_ROOM, ROOMS[-1])))


def sample(
    key: Array,
    model: Hawkes,
    horizon: Array,
    start: Start,
    capacity: int | None,
    genealogy: bool,
    max_events: float,
    max_work: float,
    max_pending: int | None,
) -> AnyPath:
    request = make_request(model, horizon, start, genealogy, max_events, max_work)
    if not is_concrete(key, request):
        if capacity is None:
            raise HawkesError(
                "Under jit, vmap or scan the shape of a path must be known: pass capacity=, the most events "
                "that it may have. sample_counts and simulate need none."
            )
        return _spent(key, traced.path(key, request, capacity, _room(request, capacity, max_pending)))
    run = _one_path(key, request, max_pending)
    code, size, work, parts = Code.OK, 0, 0, [run.blanks()]
    try:
        for piece in run.pieces(0, 1, progress=False):
            size, work = size + len(piece.times), work + int(piece.work[0])
            if capacity is None or size <= capacity:
                parts.append(piece.columns)
    except Failed as error:
        if capacity is None:
            raise
        code = Code(error.code)
    capacity = power_of_two(max(_LEAST_CAPACITY, size)) if capacity is None else capacity
    code, columns = code or (Code.CAPACITY if size > capacity else Code.OK), joined(parts)

    def padded(name: str) -> np.ndarray:
        padding, failed = padding_of(name)
        if code:
            return np.full(capacity, failed, columns[name].dtype)
        return np.pad(columns[name], (0, capacity - size), constant_values=padding)

    on_device = {name: _on_device(key, padded(name)) for name in columns}
    return _spent(key, path_of(on_device, *_outcome(key, code, size, work)))


def sample_counts(
    key: Array,
    model: Hawkes,
    edges: Array,
    horizon: Array,
    start: Start,
    max_events: float,
    max_work: float,
    max_pending: int | None,
) -> Counts:
    request = make_request(model, horizon, start, False, max_events, max_work)
    if not is_concrete(key, request, edges):
        return _spent(key, traced.counts(key, request, edges, _room(request, 0, max_pending)))
    run, known = _one_path(key, request, max_pending), np.asarray(edges)
    code, work, values = Code.OK, 0, np.zeros((len(known) - 1, model.n_types), np.int32)
    try:
        for piece in run.pieces(0, 1, progress=False):
            work, first = work + int(piece.work[0]), np.searchsorted(piece.times, known[0])
            np.add.at(
                values,
                (np.searchsorted(known[1:-1], piece.times[first:], side="right"), piece.types[first:]),
                np.int32(1),
            )
    except Failed as error:
        code, values[:] = Code(error.code), -1
    status, ok, counted = _outcome(key, code, 0, work)
    return _spent(key, Counts(_on_device(key, values), ok, status, counted))


def _outcome(key: Array, code: int, needed: int, work: int) -> tuple[Status, Array, Array]:
    dtype = jax.dtypes.canonicalize_dtype(int)
    numbers = np.int32(code), np.int32(needed), np.bool_(not code), np.array(min(work, np.iinfo(dtype).max), dtype)
    *status, ok, counted = (_on_device(key, number) for number in numbers)
    return Status(*status), ok, counted


def _on_device(key: Array, array: np.ndarray | np.generic) -> Array:
    return evaluate_now(jax.device_put, array, key.sharding if key.committed else None)


def _spent(key: Array, result: T) -> T:
    spend(key)
    return result
