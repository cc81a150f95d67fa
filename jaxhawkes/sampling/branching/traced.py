"""The programs of the pure samplers. Any number of `vmap`s make one batch of them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lane_numbers, lookup, read_block
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.paths import AnyPath
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.batching import Chunk, ChunkSteps, draw_one, in_chunks
from jaxhawkes.engine.draws import key_words
from jaxhawkes.engine.ordering import Ordered, order
from jaxhawkes.engine.recorders import Counter, Logger, type_bits
from jaxhawkes.engine.sizing import GUESSED_EVENTS, Sizes, most_paths, shape_for
from jaxhawkes.engine.tables import MOST_CELLS, payload_widths
from jaxhawkes.sampling.branching.plans import Plan, plans_of, run_plans, with_fault
from jaxhawkes.sampling.limits import MOST_ENTRIES, cutoff_for
from jaxhawkes.sampling.request import Request, are_edges
from jaxhawkes.sampling.results import Counts, counts_of, pad_rows, row_of_counts, row_of_path
from jaxhawkes.starts import Start

_LOOSEST = 16
"""A chunk gains from paths that are shorter than their capacity up to this factor."""


@cached_jit(static_argnums=(2, 3, 4, 5), compiler_options=for_the_engine)
@standard_promotion
def path(
    key: Array, plan: Plan | Request, kind: type[Start], capacity: int, genealogy: bool, max_pending: int | None
) -> AnyPath:
    n_types = (plan.model if isinstance(plan, Request) else plan.window).n_types
    widths = payload_widths(plan.model) if isinstance(plan, Request) else plan.window.widths

    def steps_for(sizes: Sizes) -> ChunkSteps:
        sure_paths = most_paths(n_types, min(max(sizes.padded_events // max(capacity, 16), 1), sizes.chunk_paths))

        def draw(keys: Array, setting: Array | None, plans: Plan, n_paths: Array) -> Chunk:
            room = min(len(keys), sure_paths) * capacity
            cutoff = None if setting is None else cutoff_for(capacity)
            plans = plans if cutoff is None else _without_hopeless(plans, cutoff)
            # The spare room lets the last path be read as a whole row, like the others.
            logger = Logger(room + capacity, n_types, genealogy, widths, capacity, cutoff)
            shape = shape_for(sizes, len(keys), logger.room, max_pending)
            run, work, counts, code = run_plans(kind, plans, keys, setting, n_paths, shape, logger)
            size = counts[:, 0] if cutoff is None else jnp.where(code == Code.CAPACITY, cutoff, counts[:, 0])
            needed = jnp.clip(counts[:, 0], 0, capacity).sum(dtype=jnp.int32)
            fits, horizon = needed <= room, jnp.atleast_1d(lookup(plans.window.closes, setting))
            listed = jnp.where(fits & (size <= capacity), size, 0)
            events = order(run.space.records, fits * run.recorded, type_bits(n_types), listed, horizon)
            status = Status(first_failure(code, unless(size <= capacity, Code.CAPACITY)), size)
            return Chunk((events, status, work), fits, needed / max(room, 1))

        entries = min(_LOOSEST * sizes.padded_events, MOST_ENTRIES)
        most = most_paths(n_types, min(entries // max(capacity, 1), sizes.chunk_paths))
        return ChunkSteps(plans_of, draw, partial(_paths_of, capacity), sure_paths, max(most, sure_paths))

    row = row_of_path(widths, genealogy, capacity)
    return draw_one(in_chunks(steps_for, row), key_words(key), plan)


def _without_hopeless(plans: Plan, cutoff: int) -> Plan:
    """A Poisson number of immigrants with twice this mean is below `cutoff` with a chance under exp(-5000)."""
    if plans.window.profile is not None and plans.window.profile.thins:
        return plans
    cells, mean, _ = plans.window.immigration
    return with_fault(plans, unless(cells * mean <= 2.0 * cutoff, Code.CAPACITY))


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
            plans, counter, place = tables[0], Counter(tables[1], n_types), lane_numbers(len(keys))

            def count(keys: Array, setting: Array | None, n_paths: Array) -> Counts:
                _, work, values, code = run_plans(kind, plans, keys, setting, n_paths, shape, counter)
                return counts_of(values.reshape(len(keys), -1, n_types), code, work)

            def count_more(state: tuple[Array, Counts]) -> tuple[Array, Counts]:
                """The engine numbers cells in 32 bits, so a chunk of long paths takes several runs."""
                done, counts = state
                own_keys, own_setting = jax.tree.map(lambda x: jnp.roll(x, -done, 0), (keys, setting))
                cells = jnp.broadcast_to(lookup(plans.window.immigration.cells, own_setting), place.shape)
                more = jnp.clip(
                    (jnp.cumsum(cells, dtype=float) <= MOST_CELLS).sum(dtype=jnp.int32), 1, n_paths - done
                )

                def merge(old: Array, new: Array) -> Array:
                    return jnp.where(
                        (place < done).reshape(-1, *[1] * (old.ndim - 1)), old, jnp.roll(new, done, 0)
                    )

                return done + more, jax.tree.map(merge, counts, count(own_keys, own_setting, more))

            if len(keys) == 1:
                counts = count(keys, setting, n_paths)
            else:
                blank = jax.tree.map(lambda x: jnp.zeros((len(keys), *x.shape), x.dtype), row)
                counts = lax.while_loop(lambda s: s[0] < n_paths, count_more, (jnp.int32(0), blank))[1]
            return Chunk(counts, jnp.asarray(True), jnp.zeros(()))

        most = min(sizes.chunk_paths, max(min(MOST_ENTRIES, 16 * sizes.chunk_events) // (len(edges) * n_types), 1))
        return ChunkSteps(prepare, draw, read_block, most, most)

    row = row_of_counts(len(edges) - 1, n_types)
    return draw_one(in_chunks(steps_for, row), key_words(key), (plan, lax.stop_gradient(edges)))
