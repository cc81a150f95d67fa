"""What `sample`, `sample_counts` and `simulate` do for a model with inhibition."""

from typing import TypeVar

import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_count, evaluate_now, is_concrete
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.status import explain
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.plan.planning import spend
from jaxhawkes.sampling.results import AnyPath, Counts
from jaxhawkes.sampling.run.untraced import binned_counts, padded_path
from jaxhawkes.sampling.thinning import traced
from jaxhawkes.sampling.thinning.host import ROOMS, Thinning, planned
from jaxhawkes.sampling.thinning.requests import BURN_IN, make_request
from jaxhawkes.sampling.thinning.tables import ThinningRequest
from jaxhawkes.starts import History, Start

T = TypeVar("T")

_LEAST_ROOM = 64


def prepare(
    key: Array, model: Hawkes, horizon: Array, start: Start, genealogy: bool, max_events: float, max_work: float
) -> Thinning:
    """The run of concrete arguments. A fault that shows before drawing raises an error."""
    return _run(key, make_request(model, horizon, start, genealogy, max_events, max_work))


def _run(key: Array, request: ThinningRequest) -> Thinning:
    tables = evaluate_now(planned, request)
    if code := int(np.asarray(tables.code)[0]):
        raise HawkesError(explain(code))
    if tables.coupling is not None:
        back, rate = -np.asarray(tables.coupling.first_floor)[0], np.asarray(tables.immigrants)[0]
        if not back * rate < ROOMS[-1]:
            raise HawkesError(
                f"The kernels fade so slowly beside the gaps between events that the stationary start has to look "
                f"back a time of {back:.3g}, over {back * rate:.3g} events or more; it can hold "
                f"{ROOMS[-1]:,}. {BURN_IN}"
            )
    return Thinning(key, request, tables)


def _one_path(key: Array, request: ThinningRequest, max_pending: int | None) -> Thinning:
    rooms = ROOMS if max_pending is None else (_room(request, 0, max_pending),)
    return _run(key, request)._replace(folded=False, rooms=rooms)


def _room(request: ThinningRequest, capacity: int, max_pending: int | None) -> int:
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
    return padded_path(key, run.pieces(0, 1, progress=False), run.blanks(), capacity)


def sample_counts(
    key: Array,
    model: Hawkes,
    edges: Numbers,
    horizon: Array,
    start: Start,
    max_events: float,
    max_work: float,
    max_pending: int | None,
) -> Counts:
    request = make_request(model, horizon, start, False, max_events, max_work)
    if not is_concrete(key, request, edges):
        return _spent(key, traced.counts(key, request, edges, _room(request, 0, max_pending)))
    pieces = _one_path(key, request, max_pending).pieces(0, 1, progress=False)
    return binned_counts(key, pieces, np.asarray(edges), model.n_types)


def _spent(key: Array, result: T) -> T:
    spend(key)
    return result
