"""The derivative in a link or baseline at or near 0, where a score is nearly always 0 and now and then huge.

Raising such a parameter by ε adds to a path a Poisson process of further clusters, whose mean number is linear in
ε. So the derivative of E f is E Σ (f(path + cluster) - f(path)) / ε, summed over those further clusters.

Paths are drawn from the raised model, and an inherited column tells the further clusters from the path and from
each other. One is chosen at random and stands for all, so `f` is called twice for each path.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lane_numbers, lookup, read_block
from jaxhawkes.backend.moves import append, when
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.inherited import Inherited
from jaxhawkes.core.pytrees import float_dtype, standard_promotion
from jaxhawkes.core.shapes import ByPath, ByType, Lanes, Scalar
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.batch import array_type
from jaxhawkes.engine.batching import Chunk, ChunkSteps, draw_one, in_chunks
from jaxhawkes.engine.draws import folded_keys, key_words
from jaxhawkes.engine.recorders import Counter, Step
from jaxhawkes.engine.sizing import GUESSED_EVENTS, Sizes, shape_for
from jaxhawkes.engine.step import Event, Item
from jaxhawkes.model import Hawkes, at_greatest
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.sampling.branching import traced
from jaxhawkes.sampling.branching.plans import plans_of, run_plans
from jaxhawkes.sampling.request import Request
from jaxhawkes.sampling.results import pad_rows
from jaxhawkes.starts import Ancestral

_WEAK = 0.02
"""A link is weak below this over d, and a baseline below this share of the mean one. A score's variance grows as
1 / link, and is there 25 times that at a typical link of 0.5 / d."""
_MOST_ADDED = 0.3
"""Below 1, the raised model is stable: for the cluster sizes v = 1 + H v, it has (H + ε) v < v."""
_TAGS = 2**18
"""Sums of 32 tags are exact in float32, and two clusters of a path share a tag about once in 10⁵."""
_KEPT_TAGS = 4
_COLUMN = "provenance"


@jax.jit
@standard_promotion
def weak_entries(model: Hawkes) -> Array:
    """`[source, target]` for the links, with a last row for the baselines. An invalid kernel gives none."""
    links = (model.branching < _WEAK / model.n_types) & model.kernel.obeys_rules()
    return jnp.vstack([links, model.baseline <= _WEAK * model.baseline.mean()])


def amounts_of(model: Hawkes) -> Array:
    """Shaped like `weak_entries`."""
    return jnp.vstack([model.branching, model.baseline])


class Pairs(NamedTuple):
    """For each path, what `f` takes without and with one further cluster."""

    without: Any
    with_one: Any
    weight: ByPath
    """The number of further clusters, over the ε of the chosen one; NaN if the path failed."""
    entry: ByPath
    """Where in the flat `amounts_of` the chosen one belongs."""


class _Provenance(Inherited):
    """Four sums along an event's line: the tags and the entries of further births, the immigrant's uniform, and
    the changes of type, which lead back to the immigrant's.
    """

    chances: Array
    """Shaped like `weak_entries`: the share of such births, or immigrants, that are further ones."""

    width = 4

    def draw_for_immigrants(self, stream: Stream, setting: Lanes | None, wanted: Lanes) -> tuple[Lanes, ...]:
        uniform = stream.uniform(0)
        return 0 * uniform, 0 * uniform, uniform, 0 * uniform

    def draw_steps(
        self, stream: Stream, setting: Lanes | None, pair: tuple[Lanes, Lanes], parent_mark: Lanes | None
    ) -> tuple[Lanes, ...]:
        (source, target), uniform = pair, stream.uniform(0)
        tag = _TAGS + jnp.minimum(jnp.floor(_TAGS * stream.uniform(1)), _TAGS - 1)
        further = (uniform < lookup(self.chances, setting, source, target)).astype(tag.dtype)
        entry = source * self.chances.shape[-1] + target
        return further * tag, further * entry, 0 * tag, (target - source).astype(tag.dtype)

    def read(self, setting: Lanes | None, values: Any, types: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """Whether each event is the path's own; else its cluster's tag in (0, 1] and entry.

        The tag is `+inf` for the path's events, and for those that descend from two further ones.
        """
        (tags, entry, uniform, change), d = values, self.chances.shape[-1]
        root = jnp.clip(types - change.astype(jnp.int32), 0, d - 1)
        chance = lookup(self.chances[:, d], setting, root)
        by_root = (uniform > 0) & (uniform <= chance)  # The line of a history's event has no uniform.
        tag = jnp.where(by_root, uniform / jnp.where(by_root, chance, 1), (tags + 0.5) / _TAGS - 1)
        once = jnp.where(by_root, tags == 0, (tags > 0) & (tags < 2 * _TAGS))
        entry = jnp.where(by_root, d * d + root, entry.astype(jnp.int32))
        return ~by_root & (tags == 0), jnp.where(once, tag, jnp.inf), entry


class _Raised(Hawkes):
    provenance: _Provenance | None = None

    def inherited_columns(self) -> dict[str, Any]:
        return {_COLUMN: self.provenance}


def _raise_weak(request: Request, weak: Array, events: ByType) -> tuple[Request, Array]:
    """The request with the weak entries raised by ε, so that a path has about one further cluster; and ε."""
    model, d = request.model, request.model.n_types
    sizes = jnp.ones_like(events)
    constant, greatest = at_greatest(model, request.start.earliest, request.horizon)
    if isinstance(request.start, Ancestral):
        sizes = geometric_sum(constant.branching, sizes)[0]
    sizes = sizes if greatest is None else sizes * jnp.maximum(greatest, 1)
    time = request.horizon + getattr(request.start, "burn_in", 0)
    exposure = model.immigrants._replace(level=time * jnp.ones_like(events)).bound()
    links = jnp.minimum(1 / (weak.sum() * events), _MOST_ADDED / (weak[:d] * sizes).sum(1))
    baselines = 1 / jnp.where(exposure > 0, weak.sum() * exposure, 1)
    added = jnp.where(weak, jnp.vstack([jnp.broadcast_to(links[:, None], (d, d)), baselines]), 0)
    amounts, raised = amounts_of(model) + added, object.__new__(_Raised)
    provenance = _Provenance(added / jnp.where(weak, amounts, 1))
    raised._set(**vars(model) | {"branching": amounts[:d], "baseline": amounts[d], "provenance": provenance})
    return request._replace(model=raised), added


def _least_tags(least_above: Callable[[ByPath], ByPath], zeros: ByPath) -> Array:
    """`[rank, path]`: each path's least few different tags."""
    found = [zeros]
    for _ in range(_KEPT_TAGS):
        found.append(least_above(found[-1]))
    return jnp.stack(found[1:])


def _count_clusters(tags: Array) -> ByPath:
    """Exact for a few. For more, k / (the least tag but k) is unbiased, whichever cluster has the least."""
    return jnp.where(tags[-1] < jnp.inf, (_KEPT_TAGS - 1) / tags[-1], (tags < jnp.inf).sum(0))


@cached_jit(static_argnums=(5, 6, 7), compiler_options=for_the_engine)
@standard_promotion
def draw_pairs(
    key: Array,
    request: Request,
    weak: Array,
    events: ByType,
    edges: Array | None,
    n_paths: int,
    capacity: int | None,
    max_pending: int | None,
) -> Pairs:
    """`events` is roughly a path's number of each type. It only tunes the variance."""
    request, added = _raise_weak(request, weak, events)
    # No path of `expectation` has this number.
    keys = folded_keys(jax.random.fold_in(key, np.uint32(2**31)), jnp.arange(n_paths, dtype=jnp.uint32))
    draw, shape = (_pair_of_counts, edges) if capacity is None else (_pair_of_paths, capacity)
    pairs = jax.vmap(lambda key: draw(key, request, shape, max_pending))(keys)
    return pairs._replace(weight=pairs.weight / jnp.where(pairs.weight > 0, added.ravel()[pairs.entry], 1))


def _pair_of_paths(key: Array, request: Request, capacity: Any, max_pending: int | None) -> Pairs:
    path: Any = traced.path(key, request, type(request.start), 2 * capacity + 16, False, max_pending)
    provenance = jax.tree.map(lambda x: x[None], request.model.inherited_columns()[_COLUMN])
    own, tags, entries = provenance.read(None, getattr(path, _COLUMN).T, path.types)
    least = _least_tags(lambda floor: jnp.where(tags > floor, tags, jnp.inf).min(), jnp.zeros((), tags.dtype))
    own, chosen = own & (path.types >= 0), (tags == least[0]) & (tags < jnp.inf)

    def only(keep: Array) -> Any:
        places, size = jnp.where(keep, jnp.cumsum(keep) - 1, capacity), keep.sum(dtype=jnp.int32)
        columns = {name: getattr(path, name) for name in ("times", "types", "marks") if name in path._fields}
        rows = {name: jnp.zeros_like(x[:capacity]).at[places].set(x, mode="drop") for name, x in columns.items()}
        status = Status(first_failure(path.status.code, unless(size <= capacity, Code.CAPACITY)), size)
        return jax.tree.map(lambda x: x[0], pad_rows(*jax.tree.map(lambda x: x[None], (rows, status, path.work))))

    with_one = only(own | chosen)
    weight = jnp.where(with_one.ok, _count_clusters(least), jnp.nan)
    return Pairs(only(own), with_one, weight, jnp.where(chosen, entries, 0).max())


class _Further(NamedTuple):
    """Events of further clusters."""

    path: Array
    tag: Array
    entry: Array
    cell: Array


class _Choice(NamedTuple):
    """For each path, the least tags so far, and the entry and the counts of the cluster with the least."""

    tags: Array
    entry: ByPath
    counts: Array


@dataclasses.dataclass(frozen=True)
class _Chooser(Counter):
    """Counts a path's own events. Those of further clusters wait in a buffer, until one is chosen."""

    provenance: _Provenance
    n_paths: int
    room: int

    def count_of(self, item: Item, event: Event) -> tuple[Lanes | int, Lanes | bool]:
        cell, binned = super().count_of(item, event)
        return cell, binned & self.provenance.read(item.setting, event.payload[_COLUMN], event.type)[0]

    def space(self, width: int) -> Any:
        real, index = (ShapeDtypeStruct((self.room + width,), dtype) for dtype in (float_dtype(), np.int32))
        # The engine starts from zeros, so a tag is held as -1 / tag, which has the same order and is 0 for none.
        tags = array_type(real.dtype, _KEPT_TAGS, self.n_paths)
        by_path = array_type(np.int32, self.n_paths), array_type(np.int32, self.n_paths, self.n_counts)
        return _Further._make((index, real, index, index)), _Choice._make((tags, *by_path))

    def record(self, records: Any, size: Scalar, step: Step) -> tuple[Any, Array, None]:
        item, event = step.item, step.event
        _, tag, entry = self.provenance.read(item.setting, event.payload[_COLUMN], event.type)
        cell, binned = super().count_of(item, event)
        keep = step.born & step.inside & binned & (tag < jnp.inf)
        waiting, size = append(records[0], size, _Further(item.owner, -1 / tag, entry, jnp.asarray(cell)), keep)
        return (waiting, records[1]), size, None

    def has_room(self, size: Scalar) -> Scalar:
        return size <= self.room

    def flush(self, records: Any, size: Scalar, finished: Array) -> tuple[Any, Array]:
        def merge(state: tuple[_Choice, Array]) -> tuple[_Choice, Array]:
            (old, size), (path, tag, entry, cell) = state, records[0]
            filled = lane_numbers(len(path)) < size
            path, tag = jnp.where(filled, path, 0), jnp.where(filled, tag, 0)

            def least_above(floor: ByPath) -> ByPath:
                known = jnp.where(old.tags > floor, old.tags, 0).min(0)
                return known.at[path].min(jnp.where(tag > floor[path], tag, 0))

            tags = _least_tags(least_above, jnp.full(self.n_paths, -jnp.inf, tag.dtype))
            stays, chosen = tags[0] == old.tags[0], filled & (tag == tags[0, path])
            counts = (old.counts * stays[:, None]).at[path, cell].add(chosen.astype(jnp.int32))
            return _Choice(tags, (old.entry * stays).at[path].max(entry * chosen), counts), 0 * size

        choice, size = when(finished | ~self.has_room(size), merge, (records[1], size))
        return (records[0], choice), size


def _pair_of_counts(key: Array, request: Request, edges: Any, max_pending: int | None) -> Pairs:
    kind, counts = type(request.start), array_type(np.int32, len(edges) - 1, request.model.n_types)

    def steps_for(sizes: Sizes) -> ChunkSteps:
        def draw(keys: Array, setting: Array | None, tables: Any, n_paths: Array) -> Chunk:
            (plans, edges), n = tables, len(keys)
            shape = shape_for(sizes, n, GUESSED_EVENTS + 16 * n, max_pending)
            chooser = _Chooser(edges, counts.shape[1], plans.window.inherited[_COLUMN], n, 4 * max(n, shape.width))
            run, _, own, code = run_plans(kind, plans, keys, setting, n_paths, shape, chooser)
            tags, entry, further = run.space.records[1]
            weight = jnp.where(code == Code.OK, _count_clusters(1 / abs(tags)), jnp.nan)
            pairs = Pairs(own.reshape(n, *counts.shape), (own + further).reshape(n, *counts.shape), weight, entry)
            return Chunk(pairs, jnp.asarray(True), jnp.zeros(()))

        most = min(sizes.chunk_settings, max(sizes.chunk_events // counts.size, 1))
        return ChunkSteps(lambda tables: (plans_of(tables[0]), tables[1]), draw, read_block, most, most)

    row = Pairs(counts, counts, array_type(float_dtype()), array_type(np.int32))
    return draw_one(in_chunks(steps_for, row), key_words(key), (request, edges))
