"""The programs of the pure samplers. Any number of `vmap`s make one batch of them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lookup, read_block
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.columns import blank_columns
from jaxhawkes.core.pytrees import float_dtype, standard_promotion
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.batch import array_type
from jaxhawkes.engine.batching import Chunk, ChunkSteps, draw_one, in_chunks
from jaxhawkes.engine.draws import key_words
from jaxhawkes.engine.ordering import Ordered, order
from jaxhawkes.engine.recorders import Counter, Logger, type_bits
from jaxhawkes.engine.sizing import GUESSED_EVENTS, Sizes, most_paths, shape_for
from jaxhawkes.engine.tables import carried_widths
from jaxhawkes.sampling.branching.plans import Plan, plans_of, run_plans, with_fault
from jaxhawkes.sampling.limits import MOST_ENTRIES
from jaxhawkes.sampling.request import Request, are_edges
from jaxhawkes.sampling.results import AnyPath, Counts, counts_of, pad_rows, path_of
from jaxhawkes.starts import Start

_LOOSEST = 16
"""A chunk gains from paths that are shorter than their capacity up to this factor."""


@cached_jit(static_argnums=(2, 3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def path(
    key: Array, plan: Plan | Request, kind: type[Start], capacity: int, genealogy: bool, max_pending: int | None
) -> AnyPath:
    n_types = (plan.model if isinstance(plan, Request) else plan.window).n_types
    widths = carried_widths(plan.model) if isinstance(plan, Request) else plan.window.widths

    def steps_for(sizes: Sizes) -> ChunkSteps:
        sure_paths = most_paths(n_types, max(sizes.chunk_events // max(capacity, 16), 1))

        def draw(keys: Array, setting: Array | None, plans: Plan, n_paths: Array) -> Chunk:
            room = min(len(keys), sure_paths) * capacity
            # The spare room lets the last path be read as a whole row, like the others.
            logger = Logger(room + capacity, n_types, genealogy, widths, capacity)
            shape = shape_for(sizes, len(keys), logger.room, max_pending)
            run, work, counts, code = run_plans(kind, plans, keys, setting, n_paths, shape, logger)
            size = counts[:, 0]
            needed = jnp.clip(size, 0, capacity).sum(dtype=jnp.int32)
            fits, horizon = needed <= room, jnp.atleast_1d(lookup(plans.window.closes, setting))
            listed = jnp.where(fits & (size <= capacity), size, 0)
            events = order(run.space.records, fits * run.recorded, type_bits(n_types), listed, horizon)
            status = Status(first_failure(code, unless(size <= capacity, Code.CAPACITY)), size)
            return Chunk((events, status, work), fits, needed / max(room, 1))

        most = most_paths(n_types, min(_LOOSEST * sizes.chunk_events // max(capacity, 1), sizes.chunk_paths))
        return ChunkSteps(plans_of, draw, partial(_paths_of, capacity), sure_paths, max(most, sure_paths))

    number, columns = array_type(np.int32), blank_columns(widths, genealogy, float_dtype())
    shapes = {name: array_type(x.dtype, capacity, *x.shape[1:]) for name, x in columns.items()}
    row = path_of(shapes, Status(number, number), array_type(bool), array_type(int))
    return draw_one(in_chunks(steps_for, row), key_words(key), plan)


def _paths_of(capacity: int, drawn: tuple[Ordered, Status, Array], first: Array, count: int) -> AnyPath:
    starts, status, work = read_block((drawn[0].starts, *drawn[1:]), first, count)

    def rows(column: Array) -> Array:
        return jax.vmap(lambda start: lax.dynamic_slice_in_dim(column, start, capacity))(starts)

    return pad_rows(jax.tree.map(rows, drawn[0].columns), status, work)


@cached_jit(static_argnums=(3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def counts(
    key: Array, plan: Plan | Request, edges: Array, kind: type[Start], n_types: int, max_pending: int | None
) -> Counts:
    def prepare(tables: tuple[Plan | Request, Array]) -> tuple[Plan, Array]:
        plans, edges = plans_of(tables[0]), tables[1]
        within = are_edges(edges) & (edges[:, -1] <= plans.window.closes)
        return with_fault(plans, unless(within, Code.INVALID_WINDOW)), edges

    def steps_for(sizes: Sizes) -> ChunkSteps:
        def draw(keys: Array, setting: Array | None, tables: tuple[Plan, Array], n_paths: Array) -> Chunk:
            shape = shape_for(sizes, len(keys), GUESSED_EVENTS + 16 * len(keys), max_pending)
            _, work, values, code = run_plans(
                kind, tables[0], keys, setting, n_paths, shape, Counter(tables[1], n_types)
            )
            counts = counts_of(values.reshape(len(keys), -1, n_types), code, work)
            return Chunk(counts, jnp.asarray(True), jnp.zeros(()))

        most = min(sizes.chunk_paths, max(min(MOST_ENTRIES, 16 * sizes.chunk_events) // (len(edges) * n_types), 1))
        return ChunkSteps(prepare, draw, read_block, most, most)

    number = array_type(np.int32)
    row = Counts(
        array_type(np.int32, len(edges) - 1, n_types), array_type(bool), Status(number, number), array_type(int)
    )
    return draw_one(in_chunks(steps_for, row), key_words(key), (plan, lax.stop_gradient(edges)))
