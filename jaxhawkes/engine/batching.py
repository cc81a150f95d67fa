"""Sending `vmap` to the pooled engine, so that a batch shares one loop instead of padding each path's own.

A large batch is drawn in chunks, so that the engine's memory is bounded and in cache.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import for_range, while_loop
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.engine.batch import zeros_of
from jaxhawkes.engine.sizing import FILL, Sizes, most_settings, sizes

T = TypeVar("T")
Tables = TypeVar("Tables")

Draw = Callable[[Array, Array | None, Tables], T]
"""Takes the words of a key and a setting for each path, and tables; returns arrays with a first axis of paths.

Each table has a first axis of settings, or of length 1. The settings are None if all tables are of length 1.
"""
Given = TypeVar("Given")
Raw = TypeVar("Raw")
Result = TypeVar("Result")


def draw_one(draw: Draw[Tables, T], key: Array, tables: Tables) -> T:
    """`draw` for a single path, in a form that any number of `vmap`s turn into one call of `draw`."""
    keys, tables = jax.tree.map(lambda x: x[None], (key, tables))
    return jax.tree.map(lambda x: x[0], _pool(draw)(keys, None, tables))


def _pool(draw: Draw[Tables, T]) -> Draw[Tables, T]:
    pooled = jax.custom_batching.custom_vmap(draw)

    @pooled.def_vmap
    def batch(n: int, batched: list[object], *arguments: object) -> tuple[T, object]:
        result = _on_each_device(partial(_merge_axis, pooled, batched), n, tuple(batched), arguments)
        return result, jax.tree.map(lambda _: True, result)

    return pooled


def _merge_axis(
    draw: Draw[Tables, T], batched: list[object], n: int, keys: Array, setting: Array | None, tables: Tables
) -> T:
    """`n` batches as one call of `draw`."""
    keys, setting = jax.tree.map(partial(_widen, n), (keys, setting), (batched[0], batched[1]))
    paths = keys.shape[1]
    if any(jax.tree.leaves(batched[2])):
        settings = max(jax.tree.leaves(jax.tree.map(lambda x, b: x.shape[int(b)], tables, batched[2])))

        def merge(x: Array, is_batched: bool) -> Array:
            if not is_batched and len(x) == 1:
                return x
            x = _widen(n, x, is_batched)
            return _merge_first_axes(jnp.broadcast_to(x, (n, settings, *x.shape[2:])))

        tables = jax.tree.map(merge, tables, batched[2])
        within = jnp.zeros((n, paths), jnp.int32) if setting is None else setting
        setting = within + settings * lane_numbers(n)[:, None]
    result = draw(jax.tree.map(_merge_first_axes, keys), jax.tree.map(_merge_first_axes, setting), tables)
    return jax.tree.map(lambda x: x.reshape(n, paths, *x.shape[1:]), result)


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, for which `vmap` is a loop on each device."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def batch(n: int, batched: list[object], *arguments: object) -> tuple[T, object]:
        def loop(n: int, *arguments: object) -> T:
            def at(k: Array) -> T:
                return looped(*jax.tree.map(lambda x, own: x[k] if own else x, arguments, tuple(batched)))

            return jax.lax.map(at, lane_numbers(n))

        result = _on_each_device(loop, n, tuple(batched), arguments)
        return result, jax.tree.map(lambda _: True, result)

    return looped


def only_where(needed: Array, function: Callable[..., T], otherwise: T, *arguments: object) -> T:
    """`function(*arguments)` if it is `needed`. Under `vmap` it costs only for the members that need it."""

    @jax.custom_batching.custom_vmap
    def single(needed: Array, otherwise: T, arguments: tuple[object, ...]) -> T:
        return while_loop(lambda s: s[0], lambda s: (~s[0], function(*arguments)), (needed, otherwise))[1]

    @single.def_vmap
    def batch(n: int, batched: list[Any], needed: Array, otherwise: T, arguments: object) -> tuple[T, object]:
        axes = jax.tree.map(lambda own: 0 if own else None, batched[2])

        def of_members(members: Array) -> T:
            given = jax.tree.map(lambda x, own: x[members] if own else x, arguments, batched[2])
            return jax.vmap(function, axes, axis_size=len(members))(*given)

        needed, otherwise = jax.tree.map(partial(_widen, n), (needed, otherwise), tuple(batched[:2]))
        results = in_blocks(needed, of_members, otherwise, max(n // 128, 8))
        return results, jax.tree.map(lambda _: True, results)

    return single(needed, otherwise, arguments)


def in_blocks(needed: Array, function: Callable[[Array], T], results: T, block: int) -> T:
    """`results`, with `function(indices)` in the rows that are `needed`. It is called for so many at a time."""

    def next_block(state: tuple[Array, T]) -> tuple[Array, T]:
        left, results = state
        (rows,) = jnp.nonzero(left, size=min(block, len(left)), fill_value=left.argmax())
        new = function(rows.astype(jnp.int32))
        return left.at[rows].set(False), jax.tree.map(lambda x, y: x.at[rows].set(y), results, new)

    return while_loop(lambda s: s[0].any(), next_block, (needed, results))[1]


def _widen(n: int, x: Array, is_batched: bool) -> Array:
    return x if is_batched else jnp.broadcast_to(x, (n, *x.shape))


def _merge_first_axes(x: Array) -> Array:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _on_each_device(
    function: Callable[..., T], n: int, batched: tuple[object, ...], arguments: tuple[object, ...]
) -> T:
    """`function(n, *arguments)`. If the batch lies on a mesh, each device runs a pool of its own on its share.

    Left to the compiler, one pool would be spread over the devices, which would then talk at every step.
    """
    leaves = zip(jax.tree.leaves(arguments), jax.tree.leaves(batched), strict=True)
    shardings = [jax.typeof(x).sharding for x, is_batched in leaves if is_batched]
    mesh = max((sharding.mesh for sharding in shardings), key=lambda mesh: mesh.size)
    explicit = next((sharding.spec[0] for sharding in shardings if sharding.spec[0] is not None), ())
    axes = [explicit] if isinstance(explicit, str) else list(explicit)
    devices = math.prod(mesh.shape[axis] for axis in axes)
    for axis in () if mesh.explicit_axes else mesh.auto_axes:
        if n % (devices * mesh.shape[axis]) == 0:
            axes, devices = [*axes, axis], devices * mesh.shape[axis]
    if not axes:
        return function(n, *arguments)
    split = PartitionSpec(tuple(axes))
    specs = jax.tree.map(lambda is_batched: split if is_batched else PartitionSpec(), batched)
    if mesh.explicit_axes:
        arguments = jax.tree.map(lambda x, spec: jax.reshard(x, NamedSharding(mesh, spec)), arguments, specs)
    local = partial(function, n // devices)
    free = set(mesh.axis_names) - set(mesh.manual_axes)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, axis_names=free)(*arguments)


class Chunk(NamedTuple, Generic[Raw]):
    drawn: Raw
    fits: Array
    load: Array
    """The share of the room that its paths need."""


class ChunkSteps(NamedTuple, Generic[Given, Tables, Raw, Result]):
    """One kind of result, in the steps that a chunk takes."""

    prepare: Callable[[Given], Tables]
    """Makes the tables of settings."""
    draw: Callable[[Array, Array | None, Tables, Array], Chunk[Raw]]
    """Like a `Draw`, for only as many of the paths as its last argument says."""
    rows: Callable[[Raw, Array, int], Result]
    """The results of some of the paths that were drawn, given the first and their number."""
    sure_paths: int
    """So many paths always fit."""
    most_paths: int


class _Progress(NamedTuple, Generic[Result]):
    done: Array
    next_paths: Array
    results: Result


def in_chunks(
    steps_for: Callable[[Sizes], ChunkSteps[Given, Tables, Raw, Result]], row: Result
) -> Draw[Given, Result]:
    """The draw of a sampler that gives each path arrays like those of `row`.

    Each chunk takes as many paths as the one before suggests will fit. If they do not, it is drawn again with
    fewer, from the same keys. So time goes by the events, and not by the room that each path may need.
    """

    return partial(per_batch, lambda *batch: _draw_chunks(steps_for(sizes()), row, *batch), row)


def per_batch(draw: Draw[Given, Result], row: Result, keys: Array, setting: Array | None, tables: Given) -> Result:
    """`draw`, traced once the platform is known. It gives each path arrays like those of `row`."""
    shapes = _rows_like(row, len(keys))
    return per_platform(draw, shapes, keys, setting, tables) if len(keys) else zeros_of(shapes)


def _rows_like(row: Result, n: int) -> Result:
    return jax.tree.map(lambda x: ShapeDtypeStruct((n, *x.shape), x.dtype), row)


@standard_promotion
def _draw_chunks(
    steps: ChunkSteps[Given, Tables, Raw, Result],
    row: Result,
    keys: Array,
    setting: Array | None,
    tables: Given,
) -> Result:
    paths, zero = len(keys), jnp.int32(0)
    # If each path has a setting of its own, they are in the same order and are prepared chunk by chunk.
    own = paths != 1 and any(len(x) == paths for x in jax.tree.leaves(tables))
    sure = min(steps.sure_paths, most_settings(tables)) if own else steps.sure_paths
    if paths <= sure:
        return steps.rows(steps.draw(keys, setting, steps.prepare(tables), jnp.int32(paths)).drawn, zero, paths)
    sure = -(-paths // -(-paths // sure))
    fixed = own or steps.most_paths == steps.sure_paths
    most, block = (sure, sure) if fixed else (min(steps.most_paths, paths), -(-sure // 8))
    shared = None if own else steps.prepare(tables)

    def chunk_at(start: Array, count: Array) -> Chunk:
        def cut(x: Array) -> Array:
            return read_block(x, start, most) if fixed else take(x, start + lane_numbers(most))

        if shared is not None:
            return steps.draw(cut(keys), jax.tree.map(cut, setting), shared, count)
        settings = jax.tree.map(lambda x: x if len(x) == 1 else cut(x), tables)
        return steps.draw(cut(keys), lane_numbers(most), steps.prepare(settings), count)

    def next_chunk(progress: _Progress) -> _Progress:
        # Blocks of rows have a fixed size, so the last of a chunk, and the last chunk, may overlap another.
        start = jnp.minimum(progress.done, paths - block)
        count = jnp.minimum(progress.next_paths, paths - start)
        chunk = chunk_at(start, count)

        def write(k: Array, results: Result) -> Result:
            first = jnp.minimum(k.astype(jnp.int32), count - block)
            return write_block(results, steps.rows(chunk.drawn, first, block), start + first)

        if fixed:
            return _Progress(start + count, progress.next_paths, write(zero, progress.results))
        results = for_range(chunk.fits * count, block, write, progress.results)
        fitting = jnp.clip(count * FILL / chunk.load, sure, most).astype(jnp.int32)
        return _Progress(start + chunk.fits * count, fitting, results)

    return lax.while_loop(
        lambda p: p.done < paths, next_chunk, _Progress(zero, zero + sure, zeros_of(_rows_like(row, paths)))
    ).results
