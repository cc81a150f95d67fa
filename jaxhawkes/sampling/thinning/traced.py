"""The programs of the pure samplers. A CPU draws a batch path by path, and an accelerator all together."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.across import map_settings
from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.backend.lockstep import in_lockstep
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.core.paths import AnyPath
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByPath, Keys
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.batching import Draw, draw_one, in_blocks, per_batch
from jaxhawkes.engine.draws import key_words
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.sampling.limits import cutoff_for
from jaxhawkes.sampling.request import Request, are_edges
from jaxhawkes.sampling.results import Counts, counts_of, pad_rows, row_of_counts, row_of_path
from jaxhawkes.sampling.thinning.loop import (
    ROOMS,
    BatchState,
    BinCounts,
    EventLog,
    PathState,
    Sink,
    run_paths,
    run_whole_path,
)
from jaxhawkes.sampling.thinning.tables import Tables, tables_of
from jaxhawkes.starts import Start

T = TypeVar("T")

_LEAST_ROOM = 64
_FIRST_ROOMS, _ROOM_IN_ALL = (2**5, 2**9), 2**25
"""On an accelerator: the events that a lane holds at its first attempts, and that all hold: 1 GB in float32."""


@cached_jit(static_argnums=(2, 3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def path(
    key: Array, given: Tables | Request, kind: type[Start], capacity: int, _: bool, room: int | None
) -> AnyPath:
    marked = (given.model if isinstance(given, Request) else given).marks is not None

    def draw(keys: Keys, settings: ByPath | None, given: Tables | Request) -> AnyPath:
        tables = _tables(given)
        if settings is not None:
            tables = tables._replace(limits=jnp.minimum(tables.limits, jnp.array([cutoff_for(capacity), np.inf])))

        def new_log(n: int) -> EventLog:
            return EventLog.blank(n * (capacity + 1), marked, capacity + 1)

        columns, sizes, work, code = _run(tables, keys, settings, new_log, capacity, room)
        was_cut_off = (code == Code.MAX_EVENTS) & (sizes > capacity) & (settings is not None)
        code = first_failure(jnp.where(was_cut_off, 0, code), unless(sizes <= capacity, Code.CAPACITY))
        return pad_rows({name: rows[:, :-1] for name, rows in columns.items()}, Status(code, sizes), work)

    row = row_of_path({"marks": 1} if marked else {}, False, capacity)
    return draw_one(_for_the_platform(draw, row, capacity + 1), key_words(key), given)


@cached_jit(static_argnums=(3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def counts(
    key: Array, given: Tables | Request, edges: Array, kind: type[Start], d: int, room: int | None
) -> Counts:
    bins = len(edges) - 1

    def draw(keys: Keys, settings: ByPath | None, given: tuple[Tables | Request, Array]) -> Counts:
        tables, edges = _tables(given[0]), given[1]
        tables = tables._replace(code=first_failure(tables.code, unless(are_edges(edges), Code.INVALID_WINDOW)))
        columns, _, work, code = _run(tables, keys, settings, lambda n: BinCounts.blank(n, edges, d), 0, room)
        return counts_of(columns["counts"].reshape(-1, bins, d), code, work)

    draw_all = _for_the_platform(draw, row_of_counts(bins, d), bins * d)
    return draw_one(draw_all, key_words(key), (given, lax.stop_gradient(edges)))


def _for_the_platform(draw: Draw[Any, T], row: T, entries: int) -> Draw[Any, T]:
    def draw_all(keys: Keys, settings: ByPath | None, given: Any) -> T:
        if (total := len(keys) * entries) >= 2**31:
            raise HawkesError(f"The batch has {total:,} entries, and with inhibition 2³¹ is the limit; split it.")
        return per_batch(standard_promotion(draw), row, keys, settings, given)

    return draw_all


def _tables(given: Tables | Request) -> Tables:
    """With one first axis, of settings. A plan's tables come with such an axis of their own."""
    return map_settings(tables_of, given) if isinstance(given, Request) else jax.tree.map(lambda x: x[:, 0], given)


def _run(
    tables: Tables,
    keys: Keys,
    settings: ByPath | None,
    new_sink: Callable[[int], Sink],
    capacity: int,
    room: int | None,
) -> tuple[dict[str, Array], ByPath, ByPath, ByPath]:
    """The sink's columns with a row for each path, the sizes, the work and the codes."""
    n, history = len(keys), 0 if tables.history is None or tables.terms is not None else tables.history.shape[1]
    if room is None:
        room = max(ROOMS[0], min(history + capacity + _LEAST_ROOM, ROOMS[-1]))
    room = power_of_two(max(room, _LEAST_ROOM))
    if on_cpu():
        batch = BatchState.of(n, jnp.int32(0), PathState.blank(tables, room), new_sink(n))
        batch = run_paths(batch, tables, keys, settings, jnp.int32(n), room)
        columns = {name: column.reshape(n, -1) for name, column in batch.sink.columns.items()}
        return columns, batch.sizes, _countable(batch.work), batch.codes

    def one_path(room: int, path: Array) -> tuple[dict[str, Array], Array, Array, Array]:
        setting = None if settings is None else settings[path]
        last, sink = run_whole_path(keys[path], tables, setting, new_sink(1).for_path(jnp.int32(0), setting), room)
        return sink.columns, last.size, _countable(last.work), last.code

    if tables.coupling is None and tables.terms is not None:  # Such a path holds no events.
        return in_lockstep(partial(one_path, room), lane_numbers(n))
    # Memory bounds the lanes, so most paths get little room. One that outgrows it is drawn again from its key.
    columns = {name: jnp.zeros((n, len(x)), x.dtype) for name, x in new_sink(1).columns.items()}
    zeros = jnp.zeros(n, jnp.int32)
    results = columns, zeros, _countable(zeros.astype(float)), zeros + int(Code.MAX_PENDING)
    for own in [*(less for less in _FIRST_ROOMS if less < room), room]:
        together = partial(in_lockstep, partial(one_path, own))
        results = in_blocks(results[-1] == Code.MAX_PENDING, together, results, max(_ROOM_IN_ALL // own, 1))
    return results


def _countable(work: ByPath) -> ByPath:
    dtype = jax.dtypes.canonicalize_dtype(int)
    return jnp.minimum(work, 0.99 * np.iinfo(dtype).max).astype(dtype)
