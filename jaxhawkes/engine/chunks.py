"""Drawing a large batch of traced paths in chunks, so that the engine's memory is bounded and in cache."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import anchor_of, while_loop
from jaxhawkes.backend.moves import for_range
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.batching import Draw
from jaxhawkes.engine.sizing import FILL, backend


class Chunk(NamedTuple):
    drawn: Any
    fits: Array
    load: Array
    """The share of the room that its paths need."""


class Sampler(NamedTuple):
    """One kind of result, in the steps that a chunk takes."""

    prepare: Callable[[Any], Any]
    """Makes the tables of settings."""
    draw: Callable[[Stream, Array | None, Any, Array], Chunk]
    """Like a `Draw`, for only as many of the paths as its last argument says."""
    rows: Callable[[Any, Array, int], Any]
    """The results of some of the paths that were drawn, given the first and their number."""
    sure_paths: int
    """So many paths always fit."""
    most_paths: int


class _Progress(NamedTuple):
    done: Array
    next_paths: Array
    results: Any


def in_chunks(sampler: Sampler) -> Draw:
    """Each chunk takes as many paths as the one before suggests will fit. If they do not, it is drawn again
    with fewer, from the same streams. So time goes by the events, and not by the room that each path may need.
    """

    def chunked(streams: Stream, setting: Array | None, tables: Any) -> Any:
        (paths,) = streams.shape
        # If each path has a setting of its own, they are in the same order and are prepared chunk by chunk.
        own = paths != 1 and any(len(x) == paths for x in jax.tree.leaves(tables))
        sure = min(sampler.sure_paths, backend().chunk_settings) if own else sampler.sure_paths
        zero = anchor_of(streams, setting, tables)
        if 0 < paths <= sure:
            chunk = sampler.draw(streams, setting, sampler.prepare(tables), jnp.int32(paths))
            return sampler.rows(chunk.drawn, zero, paths)
        sure = -(-paths // -(-paths // sure)) if paths else 1
        fixed = own or not paths or sampler.most_paths == sampler.sure_paths
        most, block = (sure, sure) if fixed else (min(sampler.most_paths, paths), -(-sure // 8))
        shared = None if own else sampler.prepare(tables)

        def cut(x: Array, start: Array) -> Array:
            if not paths:
                return jnp.zeros((most, *x.shape[1:]), x.dtype)
            return read_block(x, start, most) if fixed else take(x, start + lane_numbers(most))

        @jax.jit
        def chunk_at(start: Array, count: Array) -> Chunk:
            part = jax.tree.map(lambda x: cut(x, start), (streams, setting))
            if not own:
                return sampler.draw(part[0], part[1], shared, count)
            settings = jax.tree.map(lambda x: x if len(x) == 1 else cut(x, start), tables)
            return sampler.draw(part[0], lane_numbers(most), sampler.prepare(settings), count)

        def next_chunk(progress: _Progress) -> _Progress:
            # Blocks of rows have a fixed size, so the last of a chunk, and the last chunk, may overlap another.
            start = jnp.minimum(progress.done, paths - block)
            count = jnp.minimum(progress.next_paths, paths - start)
            chunk = chunk_at(start, count)

            def write(k: Array, results: Any) -> Any:
                first = jnp.minimum(k.astype(jnp.int32), count - block)
                return write_block(results, sampler.rows(chunk.drawn, first, block), start + first)

            results = for_range(chunk.fits * count, block, write, progress.results, like=zero)
            fitting = jnp.clip(count * FILL / chunk.load, sure, most).astype(jnp.int32)
            return _Progress(start + chunk.fits * count, fitting, results)

        rows = jax.eval_shape(
            lambda chunk: sampler.rows(chunk.drawn, zero, block), chunk_at.eval_shape(zero, zero)
        )
        results = jax.tree.map(lambda x: jnp.zeros((paths, *x.shape[1:]), x.dtype), rows)
        if not paths:
            return results
        return while_loop(
            lambda p: p.done < paths, next_chunk, _Progress(zero, zero + sure, results), zero
        ).results

    return chunked
