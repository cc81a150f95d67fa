"""The programs of the pure samplers. Nested `vmap`s make one batch of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.across import map_settings
from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByPath, Keys
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.batching import draw_one
from jaxhawkes.engine.draws import key_words
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.sampling.request import Request, are_edges
from jaxhawkes.sampling.results import AnyPath, Counts, counts_of, pad_rows
from jaxhawkes.sampling.thinning.loop import ROOMS, AnySink, BatchState, BinCounts, EventLog, PathState, run_paths
from jaxhawkes.sampling.thinning.tables import Tables, tables_of
from jaxhawkes.starts import Start

_LEAST_ROOM = 64


@cached_jit(static_argnums=(2, 3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def path(
    key: Array, given: Tables | Request, kind: type[Start], capacity: int, _: bool, room: int | None
) -> AnyPath:
    @standard_promotion
    def draw(keys: Keys, settings: ByPath | None, given: Tables | Request) -> AnyPath:
        n, tables = len(keys), _tables(given)
        _check_size(n * (capacity + 1))
        log = EventLog.blank(n * (capacity + 1), tables.marks is not None, capacity + 1)
        batch = _run(tables, keys, settings, log, capacity, room)
        code = first_failure(batch.codes, unless(batch.sizes <= capacity, Code.CAPACITY))
        rows = {name: column.reshape(n, capacity + 1)[:, :-1] for name, column in batch.sink.columns.items()}
        return pad_rows(rows, Status(code, batch.sizes), _countable(batch.work))

    return draw_one(draw, key_words(key), given)


@cached_jit(static_argnums=(3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def counts(
    key: Array, given: Tables | Request, edges: Array, kind: type[Start], d: int, room: int | None
) -> Counts:
    bins = len(edges) - 1

    @standard_promotion
    def draw(keys: Keys, settings: ByPath | None, given: tuple[Tables | Request, Array]) -> Counts:
        n, tables, edges = len(keys), _tables(given[0]), given[1]
        _check_size(n * bins * d)
        tables = tables._replace(code=first_failure(tables.code, unless(are_edges(edges), Code.INVALID_WINDOW)))
        batch = _run(tables, keys, settings, BinCounts.blank(n, edges, d), 0, room)
        return counts_of(batch.sink.counts.reshape(n, bins, d), batch.codes, _countable(batch.work))

    return draw_one(draw, key_words(key), (given, lax.stop_gradient(edges)))


def _tables(given: Tables | Request) -> Tables:
    """With one first axis, of settings. A plan's tables come with such an axis of their own."""
    return map_settings(tables_of, given) if isinstance(given, Request) else jax.tree.map(lambda x: x[:, 0], given)


def _run(
    tables: Tables, keys: Keys, settings: ByPath | None, sink: AnySink, capacity: int, room: int | None
) -> BatchState[AnySink]:
    if room is None:
        history = 0 if tables.history is None or tables.terms is not None else tables.history.shape[1]
        room = max(ROOMS[0], min(history + capacity + _LEAST_ROOM, ROOMS[-1]))
    room = power_of_two(max(room, _LEAST_ROOM))
    batch = BatchState.of(len(keys), jnp.int32(0), PathState.blank(tables, room), sink)
    return run_paths(batch, tables, keys, settings, jnp.int32(len(keys)), room) if len(keys) else batch


def _countable(work: ByPath) -> ByPath:
    dtype = jax.dtypes.canonicalize_dtype(int)
    return jnp.minimum(work, 0.99 * np.iinfo(dtype).max).astype(dtype)


def _check_size(entries: int) -> None:
    if entries >= 2**31:
        raise HawkesError(f"The batch has {entries:,} entries, and with inhibition 2³¹ is the limit; split it.")
