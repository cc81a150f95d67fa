"""The pure samplers: one key in, one path or its counts out."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.pytrees import as_count, as_duration, as_real, evaluate_now, is_concrete, value_of
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.status import Code
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, inhibits
from jaxhawkes.sampling.plan.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.plan.planning import as_key, as_start, make_plan, plan_or_request, spend
from jaxhawkes.sampling.plan.plans import MOST_ENTRIES, Plan, Request
from jaxhawkes.sampling.results import AnyPath, Counts
from jaxhawkes.sampling.run import traced, untraced
from jaxhawkes.sampling.run.jobs import MOST_PENDING, look_ahead
from jaxhawkes.starts import Start

Result = TypeVar("Result", AnyPath, Counts)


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
    if inhibits(model):
        import jaxhawkes.sampling.thinning as thinning

        limits = max_events, max_work, max_pending
        return thinning.sample(key, model, horizon, start, as_capacity(capacity), bool(genealogy), *limits)
    if max_pending is None and is_concrete(key, model, horizon, start):
        ahead = partial(look_ahead, key, start, bool(genealogy))
        checked = make_plan(model, horizon, start, max_events, max_work, meanwhile=ahead).admit(1)
        return untraced.path(key, checked, as_capacity(capacity), bool(genealogy))
    plan = plan_or_request(model, horizon, start, max_events, max_work)
    return draw_path(key, type(start), plan, capacity, bool(genealogy), max_pending)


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
    if inhibits(model):
        import jaxhawkes.sampling.thinning as thinning

        return thinning.sample_counts(key, model, edges, horizon, start, max_events, max_work, max_pending)
    known = edges if isinstance(edges, np.ndarray) else np.zeros(0)
    if max_pending is None and is_concrete(key, model, edges, start):
        ahead = partial(look_ahead, key, start, False)
        checked = make_plan(model, horizon, start, max_events, max_work, meanwhile=ahead)
        if checked.events <= untraced.MOST_EVENTS_TO_COUNT:
            return untraced.counts(key, checked.admit(1, known), known, model.n_types)
    plan = plan_or_request(model, horizon, start, max_events, max_work, known)
    counts = _with_enough_pending(
        partial(traced.counts, key, plan, edges, type(start), model.n_types), max_pending
    )
    spend(key)
    return counts


def draw_path(
    key: Array,
    kind: type[Start],
    plan: Plan | Request,
    capacity: int | None,
    genealogy: bool,
    max_pending: int | None,
) -> AnyPath:
    """The path of a plan, in the given capacity or else in one that it fits, by a program for that capacity."""

    def draw(capacity: int | None) -> AnyPath:
        return _with_enough_pending(
            partial(traced.path, key, plan, kind, as_capacity(capacity), genealogy), max_pending
        )

    if capacity is None and (isinstance(plan, Request) or not is_concrete(key)):
        raise HawkesError(
            "Under jit, vmap or scan the shape of a path must be known: pass capacity=, the most events that it "
            "may have. sample_counts and simulate need none."
        )
    if capacity is not None:
        path = draw(capacity)
    else:
        path = evaluate_now(draw, untraced.LEAST_CAPACITY)
        while value_of(path.status.code) == Code.CAPACITY:
            path = evaluate_now(draw, power_of_two(int(path.size)))
        if not value_of(path.ok):
            raise HawkesError(path.status.message)
    spend(key)
    return path


def _with_enough_pending(draw: Callable[[int | None], Result], max_pending: int | None) -> Result:
    if max_pending is not None:
        return draw(as_count("max_pending", max_pending, least=0))
    result, room = draw(None), 2**20
    while is_concrete(result) and value_of(result.status.code) == Code.MAX_PENDING and room <= MOST_PENDING:
        result, room = draw(room), 8 * room
    return result


def as_capacity(value: object) -> int | None:
    capacity = None if value is None else as_count("capacity", value, least=0)
    if capacity is not None and capacity > MOST_ENTRIES:
        raise HawkesError(f"capacity is {capacity}; it can be at most 2³⁰. simulate takes longer paths.")
    return capacity


def as_edges(value: ArrayLike) -> Numbers:
    """Known edges in NumPy, and traced ones as they are; both in the working precision."""
    edges: Numbers = as_real("edges", value)
    if edges.ndim != 1 or len(edges) < 2:
        raise HawkesError(f"edges has shape {edges.shape}; it must list two or more times, such as [0, horizon].")
    if not is_concrete(edges):
        return edges
    if not traced.are_edges(edges := np.asarray(edges)):
        if traced.are_edges(given := np.asarray(value, np.float64)) and edges[-1] < np.inf:
            k = np.flatnonzero(np.diff(edges) <= 0)[0]
            raise HawkesError(
                f"edges[{k}] is {given[k]} and the next is {given[k + 1]}, which float32 cannot tell apart. "
                'Call jax.config.update("jax_enable_x64", True).'
            )
        raise HawkesError(f"edges is {edges}; they must be finite, not negative, and increase.")
    return edges
