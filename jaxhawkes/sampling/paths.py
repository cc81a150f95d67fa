"""The pure samplers: one key in, one path or its counts out."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.paths import AnyPath
from jaxhawkes.core.pytrees import as_count, as_duration, evaluate_now, is_concrete, value_of
from jaxhawkes.core.status import Code, failure
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.branching.jobs import MOST_PENDING
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK, MOST_ENTRIES
from jaxhawkes.sampling.pieces import LEAST_CAPACITY, Piece, binned_counts, padded_path
from jaxhawkes.sampling.planning import make_plan, sampler_for, tables_or_request
from jaxhawkes.sampling.request import Request, as_capacity, as_edges, as_key, as_start, make_request, spend
from jaxhawkes.sampling.results import Counts
from jaxhawkes.sampling.sampler import Sampler
from jaxhawkes.starts import Start
from jaxhawkes.starts.state import State

Result = TypeVar("Result", AnyPath, Counts, State)

_MOST_EVENTS_TO_COUNT = 2**24
"""For more, a program that counts them without storing any repays its compiling, and holds less."""


def sample(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    *,
    start: Start | None = None,
    capacity: int | None = None,
    genealogy: bool = False,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    max_pending: int | None = None,
) -> Any:
    """One path on `[0, horizon]`; exactly stationary under the default start, `Ancestral()`.

    The result is a `Path`, a `MarkedPath` if the model has marks, or a `PlacedPath` if it has a space. It is pure,
    and under `vmap` the whole batch shares one loop. The path depends on the key, the model, the horizon and the
    start alone.

    `capacity` is the length of the result's arrays, and traced code needs it. A path that does not fit has
    `ok=False`; draw it again with the same key and more room. Without `capacity` that happens by itself.
    `max_events` and `max_work` limit what may be expected of the path. `max_pending` is the engine's room for
    events that wait to be grown; set it if a status asks for that.

    >>> import jax, jaxhawkes as jh
    >>> path = sample(jax.random.key(0), jh.load_model("paper_2d"), 1.0, capacity=128)
    >>> bool(path.ok), path.times.shape
    (True, (128,))
    """
    key, start, horizon = as_key(key), as_start(start), as_duration("horizon", horizon)
    capacity, genealogy = as_capacity(capacity), bool(genealogy)
    if max_pending is None and is_concrete(key, model, horizon, start):
        plan = make_plan(model, horizon, start, max_events, max_work, 1, key, genealogy).admit(1)
        return padded_path(key, _pieces(key, plan, genealogy), plan.blanks(genealogy), capacity, plan.known_events)
    request = make_request(model, horizon, start, max_events, max_work, genealogy)
    return draw_path(key, request, capacity, genealogy, max_pending)


def sample_counts(
    key: Array,
    model: Hawkes,
    edges: ArrayLike,
    *,
    start: Start | None = None,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    max_pending: int | None = None,
) -> Counts:
    """The histogram, by bin and type, of the path that `sample` draws from this key with horizon `edges[-1]`.

    It needs no capacity, and in traced code it stores and sorts no events. The keywords are those of `sample`.

    >>> import jax, jaxhawkes as jh
    >>> sample_counts(jax.random.key(0), jh.load_model("paper_5d"), [0.0, 1.0, 2.0]).values.shape
    (2, 5)
    """
    key, start, edges = as_key(key), as_start(start), as_edges(edges)
    horizon = as_duration("horizon", edges[-1])
    known = edges if isinstance(edges, np.ndarray) else np.zeros(0)
    if max_pending is None and is_concrete(key, model, edges, start):
        plan = make_plan(model, horizon, start, max_events, max_work, 1, key)
        if plan.known_events <= _MOST_EVENTS_TO_COUNT:
            return binned_counts(key, _pieces(key, plan.admit(1, known), False), known, model.n_types)
    given = tables_or_request(make_request(model, horizon, start, max_events, max_work), known)
    draw = partial(sampler_for(model).counts, key, given, edges, type(start), model.n_types)
    counts = with_enough_pending(draw, max_pending)
    spend(key)
    return counts


def _pieces(key: Array, plan: Sampler, genealogy: bool) -> Iterator[Piece]:
    if plan.known_events > MOST_ENTRIES:
        raise failure(Code.TOO_LONG)
    yield from plan.run(key, range(1), False, genealogy, progress=False)


def draw_path(
    key: Array, request: Request, capacity: int | None, genealogy: bool, max_pending: int | None
) -> AnyPath:
    """The path in the given capacity or else in one that it fits, by a program for that capacity."""
    path_in = partial(sampler_for(request.model).path, key, tables_or_request(request), type(request.start))

    def draw(capacity: int) -> AnyPath:
        return with_enough_pending(partial(path_in, as_capacity(capacity), genealogy), max_pending)

    if capacity is None and not is_concrete(key, request):
        raise HawkesError(
            "Under jit, vmap or scan the shape of a path must be known: pass capacity=, the most events that it "
            "may have. sample_counts and simulate need none."
        )
    if capacity is not None:
        path = draw(capacity)
    else:
        path = evaluate_now(draw, LEAST_CAPACITY)
        while value_of(path.status.code) == Code.CAPACITY:
            path = evaluate_now(draw, power_of_two(int(path.size)))
        if not value_of(path.ok):
            raise HawkesError(path.status.message)
    spend(key)
    return path


def with_enough_pending(draw: Callable[[int | None], Result], max_pending: int | None) -> Result:
    if max_pending is not None:
        return draw(as_count("max_pending", max_pending, least=0))
    result, room = draw(None), 2**20
    while is_concrete(result) and value_of(result.status.code) == Code.MAX_PENDING and room <= MOST_PENDING:
        result, room = draw(room), 8 * room
    return result
