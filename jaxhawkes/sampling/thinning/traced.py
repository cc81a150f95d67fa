"""The programs of the pure samplers. Nested `vmap`s make one tour of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import ByPath, Keys
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.batching import draw_one, map_settings
from jaxhawkes.engine.draws import key_words
from jaxhawkes.errors import HawkesError
from jaxhawkes.sampling.results import AnyPath, Counts, padding_of, path_of
from jaxhawkes.sampling.run.traced import are_edges
from jaxhawkes.sampling.thinning.sinks import BinCounts, EventLog
from jaxhawkes.sampling.thinning.tables import Tables, ThinningRequest, tables_of
from jaxhawkes.sampling.thinning.walk import AnySink, Tour, Walker, walked


@cached_jit(static_argnums=(2, 3), compiler_options=for_the_engine)
@lenient
def path(key: Array, request: ThinningRequest, capacity: int, room: int) -> AnyPath:
    @lenient
    def draw(keys: Keys, settings: ByPath | None, requests: ThinningRequest) -> AnyPath:
        n, tables = len(keys), map_settings(tables_of, requests)
        _check_size(n * (capacity + 1))
        tour = _whole(
            tables,
            keys,
            settings,
            EventLog.blank(n * (capacity + 1), tables.marks is not None, capacity + 1),
            room,
        )
        code = first_failure(tour.codes, unless(tour.sizes <= capacity, Code.CAPACITY))
        ok = code == Code.OK
        filled = ok[:, None] & (np.arange(capacity, dtype=np.int32) < tour.sizes[:, None])

        columns = {
            name: jnp.where(
                filled, column.reshape(n, capacity + 1)[:, :-1], jnp.where(ok, *padding_of(name))[:, None]
            )
            for name, column in tour.sink.columns.items()
        }
        return path_of(columns, Status(code, tour.sizes), ok, _countable(tour.work))

    return draw_one(draw, key_words(key), request)


@cached_jit(static_argnums=3, compiler_options=for_the_engine)
@lenient
def counts(key: Array, request: ThinningRequest, edges: Array, room: int) -> Counts:
    d, bins = request.model.n_types, len(edges) - 1

    @lenient
    def draw(keys: Keys, settings: ByPath | None, given: tuple[ThinningRequest, Array]) -> Counts:
        n, tables = len(keys), map_settings(tables_of, given[0])
        _check_size(n * bins * d)
        tables = tables._replace(code=first_failure(tables.code, unless(are_edges(given[1]), Code.INVALID_WINDOW)))
        tour = _whole(tables, keys, settings, BinCounts.blank(n, given[1], d), room)
        ok = tour.codes == Code.OK
        values = jnp.where(ok[:, None, None], tour.sink.counts.reshape(n, bins, d), -1)
        return Counts(values, ok, Status(tour.codes, jnp.zeros_like(tour.codes)), _countable(tour.work))

    return draw_one(draw, key_words(key), (request, lax.stop_gradient(edges)))


def _whole(tables: Tables, keys: Keys, settings: ByPath | None, sink: AnySink, room: int) -> Tour[AnySink]:
    tour = Tour.of(len(keys), jnp.int32(0), Walker.blank(tables, room), sink)
    return walked(tour, tables, keys, settings, jnp.int32(len(keys)), room) if len(keys) else tour


def _countable(work: ByPath) -> ByPath:
    dtype = jax.dtypes.canonicalize_dtype(int)
    return jnp.minimum(work, 0.99 * np.iinfo(dtype).max).astype(dtype)


def _check_size(entries: int) -> None:
    if entries >= 2**31:
        raise HawkesError(f"The batch has {entries:,} entries, and with inhibition 2³¹ is the limit; split it.")
