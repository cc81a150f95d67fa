"""Drawing a large batch of traced paths in chunks, so that the engine's memory is bounded and in cache."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.engine.batch import zeros_of
from jaxhawkes.engine.batching import Draw
from jaxhawkes.engine.sizing import FILL, Sizes, sizes

Given = TypeVar("Given")
Tables = TypeVar("Tables")
Raw = TypeVar("Raw")
Result = TypeVar("Result")


class Chunk(NamedTuple, Generic[Raw]):
    drawn: Raw
    fits: Array
    load: Array
    """The share of the room that its paths need."""


class Sampler(NamedTuple, Generic[Given, Tables, Raw, Result]):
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
    sampler_for: Callable[[Sizes], Sampler[Given, Tables, Raw, Result]], row: Result
) -> Draw[Given, Result]:
    """The draw of a sampler that gives each path arrays like those of `row`.

    Each chunk takes as many paths as the one before suggests will fit. If they do not, it is drawn again with
    fewer, from the same keys. So time goes by the events, and not by the room that each path may need.
    """

    def draw(keys: Array, setting: Array | None, tables: Given) -> Result:
        shapes = jax.tree.map(lambda x: ShapeDtypeStruct((len(keys), *x.shape), x.dtype), row)
        if not len(keys):
            return zeros_of(shapes)
        return per_platform(
            lambda *batch: _chunked(sampler_for(sizes()), shapes, *batch), shapes, keys, setting, tables
        )

    return draw


@lenient
def _chunked(
    sampler: Sampler[Given, Tables, Raw, Result], shapes: Result, keys: Array, setting: Array | None, tables: Given
) -> Result:
    paths, zero = len(keys), jnp.int32(0)
    # If each path has a setting of its own, they are in the same order and are prepared chunk by chunk.
    own = paths != 1 and any(len(x) == paths for x in jax.tree.leaves(tables))
    sure = min(sampler.sure_paths, sizes().chunk_settings) if own else sampler.sure_paths
    if paths <= sure:
        return sampler.rows(
            sampler.draw(keys, setting, sampler.prepare(tables), jnp.int32(paths)).drawn, zero, paths
        )
    sure = -(-paths // -(-paths // sure))
    fixed = own or sampler.most_paths == sampler.sure_paths
    most, block = (sure, sure) if fixed else (min(sampler.most_paths, paths), -(-sure // 8))
    shared = None if own else sampler.prepare(tables)

    def chunk_at(start: Array, count: Array) -> Chunk:
        def cut(x: Array) -> Array:
            return read_block(x, start, most) if fixed else take(x, start + lane_numbers(most))

        if shared is not None:
            return sampler.draw(cut(keys), jax.tree.map(cut, setting), shared, count)
        settings = jax.tree.map(lambda x: x if len(x) == 1 else cut(x), tables)
        return sampler.draw(cut(keys), lane_numbers(most), sampler.prepare(settings), count)

    def next_chunk(progress: _Progress) -> _Progress:
        # Blocks of rows have a fixed size, so the last of a chunk, and the last chunk, may overlap another.
        start = jnp.minimum(progress.done, paths - block)
        count = jnp.minimum(progress.next_paths, paths - start)
        chunk = chunk_at(start, count)

        def write(k: Array, results: Result) -> Result:
            first = jnp.minimum(k.astype(jnp.int32), count - block)
            return write_block(results, sampler.rows(chunk.drawn, first, block), start + first)

        if fixed:
            return _Progress(start + count, progress.next_paths, write(zero, progress.results))
        results = for_range(chunk.fits * count, block, write, progress.results)
        fitting = jnp.clip(count * FILL / chunk.load, sure, most).astype(jnp.int32)
        return _Progress(start + chunk.fits * count, fitting, results)

    return lax.while_loop(
        lambda p: p.done < paths, next_chunk, _Progress(zero, zero + sure, zeros_of(shapes))
    ).results
