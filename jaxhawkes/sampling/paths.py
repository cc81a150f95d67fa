"""The pure samplers: one key in, one path or its counts out."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lane_numbers, lookup, read_block
from jaxhawkes.core.pytrees import as_count, as_duration, as_real, evaluate_now, is_concrete, value_of
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.batching import draw_one
from jaxhawkes.engine.chunks import Chunk, Sampler, in_chunks
from jaxhawkes.engine.ordering import Ordered, order
from jaxhawkes.engine.recorders import Counter, Logger
from jaxhawkes.engine.sizing import backend, power_of_two, shape_for
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.planning import Plan, Request, as_key, as_start, plan_or_request, plans_of, run_plan
from jaxhawkes.starts import Start

MOST_ENTRIES = 2**30
"""Events are indexed in 32 bits."""
MOST_PENDING = 2**27
_GUESSED_EVENTS = 4096
_LOOSEST = 16
"""A chunk gains from paths that are shorter than their capacity up to this factor."""


class Path(NamedTuple):
    """One path, in arrays of length `capacity`. Unless `ok`, all times are NaN and all types -1."""

    times: Array
    """Ascending, padded with `+inf`."""
    types: Array
    """Padded with -1."""
    size: Array
    """The number of events, whether or not they fit."""
    ok: Array
    status: Status
    work: Array
    """What the start cost: one for each proposed cluster and one for each event drawn for it."""
    parents: Array | None = None
    """With `genealogy`: an index into the path, -1 for an immigrant or padding, -2 for a parent before 0."""


class Counts(NamedTuple):
    """The counts of one path. Unless `ok`, all values are -1."""

    values: Array
    """`[bin, type]`."""
    ok: Array
    status: Status
    work: Array


Result = TypeVar("Result", Path, Counts)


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
) -> Path:
    """One path on `[0, horizon]`; exactly stationary under the default start, `Ancestral()`.

    It is pure, and under `vmap` the whole batch shares one loop. The path depends on the key, the model, the
    horizon and the start alone.

    `capacity` is the length of the result's arrays, and traced code needs it. A path that does not fit has
    `ok=False`; draw it again with the same key and more room. Without `capacity` that happens by itself.
    `max_events` and `max_work` limit what may be expected of the path. `max_pending` is the engine's room for
    events that wait to be grown; set it if a status asks for that.

    >>> import jaxhawkes as jh
    >>> path = sample(jax.random.key(0), jh.load_model("paper_2d"), 1.0, capacity=128)
    >>> bool(path.ok), path.times.shape
    (True, (128,))
    """
    key, start = as_key(key), as_start(start)
    plan = plan_or_request(model, as_duration("horizon", horizon), start, max_events, max_work)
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

    It stores and sorts no events, so it needs no capacity. The other arguments are those of `sample`.

    >>> import jaxhawkes as jh
    >>> sample_counts(jax.random.key(0), jh.load_model("paper_5d"), [0.0, 1.0, 2.0]).values.shape
    (2, 5)
    """
    key, start, edges = as_key(key), as_start(start), _as_edges(edges)
    horizon = as_duration("horizon", np.asarray(edges)[-1] if is_concrete(edges) else edges[-1])
    plan = plan_or_request(model, horizon, start, max_events, max_work)
    return _with_enough_pending(partial(_draw_counts, key, plan, edges, type(start), model.n_types), max_pending)


def draw_path(
    key: Array,
    kind: type[Start],
    plan: Plan | Request,
    capacity: int | None,
    genealogy: bool,
    max_pending: int | None,
) -> Path:
    """The path of a plan, in the given capacity or else in one that it fits."""

    def draw(capacity: int) -> Path:
        if capacity > MOST_ENTRIES:
            raise HawkesError(f"capacity is {capacity}; it can be at most 2³⁰. simulate takes longer paths.")
        return _with_enough_pending(partial(_draw_path, key, plan, kind, capacity, genealogy), max_pending)

    if capacity is not None:
        return draw(as_count("capacity", capacity, least=0))
    if isinstance(plan, Request) or not is_concrete(key):
        raise HawkesError(
            "Under jit, vmap or scan the shape of a path must be known: pass capacity=, the most events that it "
            "may have. sample_counts and simulate need none."
        )
    path = evaluate_now(draw, power_of_two(max(256, 1.5 * value_of(plan.events))))
    while value_of(path.status.code) == Code.CAPACITY:
        path = evaluate_now(draw, power_of_two(int(path.size)))
    if not value_of(path.ok):
        raise HawkesError(path.status.message)
    return path


def _with_enough_pending(draw: Callable[[int | None], Result], max_pending: int | None) -> Result:
    if max_pending is not None:
        return draw(as_count("max_pending", max_pending, least=0))
    result, room = draw(None), 2**20
    while is_concrete(result) and value_of(result.status.code) == Code.MAX_PENDING and room <= MOST_PENDING:
        result, room = draw(room), 8 * room
    return result


def _as_edges(value: Any) -> Array:
    edges = as_real("edges", value)
    if edges.ndim != 1 or len(edges) < 2:
        raise HawkesError(f"edges has shape {edges.shape}; it must list two or more times, such as [0, horizon].")
    if is_concrete(edges) and not _are_edges(np.asarray(edges)):
        raise HawkesError(f"edges is {np.asarray(edges)}; they must be finite, not negative, and increase.")
    return edges


def _are_edges(edges: Any) -> Any:
    return (edges[..., 0] >= 0) & (edges[..., 1:] > edges[..., :-1]).all(-1) & (edges[..., -1] < np.inf)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _draw_path(
    key: Array, plan: Plan | Request, kind: type[Start], capacity: int, genealogy: bool, max_pending: int | None
) -> Path:
    sure_paths = max(backend().chunk_events // max(capacity, 16), 1)

    def draw(streams: Stream, setting: Array | None, plans: Plan, n_paths: Array) -> Chunk:
        room = min(streams.shape[0], sure_paths) * capacity
        # The spare room lets the last path be read as a whole row, like the others.
        logger = Logger(streams.shape[0], room + capacity, genealogy, capacity)
        shape = shape_for(logger.room, max_pending)
        tally, code = run_plan(kind, plans, streams, setting, shape, logger, n_paths)
        log, size = tally.recorded, tally.recorded.path_sizes
        needed = jnp.clip(size, 0, capacity).sum(dtype=jnp.int32)
        fits, horizon = needed <= room, jnp.atleast_1d(lookup(plans.window.closes, setting))
        sizes = jnp.where(fits & (size <= capacity), size, 0)
        events = order(log._replace(size=fits * log.size), sizes, jnp.zeros(1), horizon)
        status = Status(first_failure(code, unless(size <= capacity, Code.CAPACITY)), size)
        return Chunk((events, status, tally.work), fits, needed / max(room, 1))

    most_paths = max(min(_LOOSEST * backend().chunk_events // max(capacity, 1), backend().chunk_paths), sure_paths)
    sampler = Sampler(_countable_plans, draw, partial(_padded, capacity), sure_paths, most_paths)
    return draw_one(in_chunks(sampler), Stream.of_keys(key), plan)


def _countable_plans(settings: Plan | Request) -> Plan:
    plan = plans_of(settings)
    return plan._replace(code=first_failure(plan.code, unless(plan.events <= MOST_ENTRIES, Code.TOO_LONG)))


def _padded(capacity: int, drawn: tuple[Ordered, Status, Array], first: Array, count: int) -> Path:
    events = drawn[0]
    starts, status, work = read_block((events.starts, *drawn[1:]), first, count)
    ok = status.code == Code.OK
    filled = ok[:, None] & (lane_numbers(capacity) < status.needed[:, None])

    def rows(column: Array) -> Array:
        return jax.vmap(lambda start: lax.dynamic_slice_in_dim(column, start, capacity))(starts)

    times = jnp.where(filled, rows(events.times), jnp.where(ok, jnp.inf, jnp.nan)[:, None])
    parents = None
    if events.parents is not None:
        parents = jnp.where(filled, rows(events.parents), -1)
        parents = jnp.where(parents < 0, parents, parents - starts[:, None])
    return Path(times, jnp.where(filled, rows(events.types), -1), status.needed, ok, status, work, parents)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _draw_counts(
    key: Array, plan: Plan | Request, edges: Array, kind: type[Start], n_types: int, max_pending: int | None
) -> Counts:
    def prepare(tables: tuple[Plan | Request, Array]) -> tuple[Plan, Array]:
        plans, edges = _countable_plans(tables[0]), tables[1]
        return plans._replace(
            code=first_failure(plans.code, unless(_are_edges(edges), Code.INVALID_WINDOW))
        ), edges

    def draw(streams: Stream, setting: Array | None, tables: tuple[Plan, Array], n_paths: Array) -> Chunk:
        counter = Counter(streams.shape[0], tables[1], n_types)
        shape = shape_for(_GUESSED_EVENTS + 16 * counter.n_paths, max_pending)
        tally, code = run_plan(kind, tables[0], streams, setting, shape, counter, n_paths)
        ok = code == Code.OK
        values = jnp.where(ok[:, None, None], tally.recorded.reshape(counter.shape), -1)
        counts = Counts(values, ok, Status(code, jnp.zeros_like(code)), tally.work)
        return Chunk(counts, jnp.asarray(True), jnp.zeros(()))

    most_paths = min(backend().chunk_paths, max(MOST_ENTRIES // (len(edges) * n_types), 1))
    sampler = Sampler(prepare, draw, read_block, most_paths, most_paths)
    return draw_one(in_chunks(sampler), Stream.of_keys(key), (plan, lax.stop_gradient(edges)))
