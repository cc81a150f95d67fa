"""Sending `vmap` to the pooled engine, so that a batch shares one loop instead of padding each path's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.engine.lanes import lane_numbers, read_block, write_block
from jaxhawkes.pytrees import while_loop
from jaxhawkes.streams import Stream

Draw = Callable[[Stream, Array | None, Any], Any]
"""Takes a stream and a setting for each path, and tables; returns arrays with a first axis of paths.

Each table has a first axis of settings, or of length 1. The settings are None if all tables are of length 1.
"""


def draw_one(draw: Draw, stream: Stream, tables: Any) -> Any:
    """`draw` for a single path, in a form that any number of `vmap`s turn into one call of `draw`."""
    streams, tables = jax.tree.map(lambda x: x[None], (stream, tables))
    return jax.tree.map(lambda x: x[0], _pooled(draw)(streams, None, tables))


def _pooled(draw: Draw) -> Draw:
    pooled = jax.custom_batching.custom_vmap(draw)

    @pooled.def_vmap
    def merge_axis(
        n: int, batched: list[Any], streams: Stream, setting: Array | None, tables: Any
    ) -> tuple[Any, Any]:
        def widen(x: Array, is_batched: bool) -> Array:
            return x if is_batched else jnp.broadcast_to(x, (n, *x.shape))

        streams, setting = jax.tree.map(widen, (streams, setting), (batched[0], batched[1]))
        paths = streams.shape[1]
        if any(jax.tree.leaves(batched[2])):
            settings = max(
                x.shape[int(b)] for x, b in zip(*map(jax.tree.leaves, (tables, batched[2])), strict=True)
            )

            def merge(x: Array, is_batched: bool) -> Array:
                if not is_batched and len(x) == 1:
                    return x
                x = widen(x, is_batched)
                return _merged(jnp.broadcast_to(x, (n, settings, *x.shape[2:])))

            tables = jax.tree.map(merge, tables, batched[2])
            within = jnp.zeros((n, paths), jnp.int32) if setting is None else setting
            setting = within + settings * lane_numbers(n)[:, None]
        streams, setting = jax.tree.map(_merged, (streams, setting))
        result = _on_each_device(pooled, streams, setting, tables)
        result = jax.tree.map(lambda x: x.reshape(n, paths, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return pooled


def _merged(x: Array) -> Array:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _on_each_device(draw: Draw, streams: Stream, setting: Array | None, tables: Any) -> Any:
    return draw(streams, setting, tables)


def in_chunks(draw: Draw, most_paths: int) -> Draw:
    """`draw`, taking a large batch in equal chunks, so that its working memory is bounded and stays in cache."""

    def chunked(streams: Stream, setting: Array | None, tables: Any) -> Any:
        (paths,) = streams.shape
        if 0 < paths <= most_paths:
            return draw(streams, setting, tables)
        chunks = -(-paths // most_paths)
        size = -(-paths // chunks) if paths else 1
        example = jax.tree.map(lambda x: jnp.zeros(size, x.dtype), (streams, setting))
        compiled_once = jax.jit(draw)
        shapes = jax.eval_shape(compiled_once, *example, tables)
        results = jax.tree.map(lambda x: jnp.zeros((paths, *x.shape[1:]), x.dtype), shapes)
        if not paths:
            return results

        def next_chunk(state: tuple[Array, Any]) -> tuple[Array, Any]:
            done, results = state
            start = jnp.minimum(done, paths - size)
            chunk = compiled_once(*read_block((streams, setting), start, size), tables)
            return done + size, write_block(results, chunk, start)

        like = anchor_of(streams, setting, tables)
        return while_loop(lambda state: state[0] < paths, next_chunk, (jnp.int32(0), results), like)[1]

    return chunked


def anchor_of(*trees: Any) -> Array:
    """A zero that, under `shard_map`, varies over every mesh axis that any of the leaves does."""
    zero = jnp.int32(0)
    for leaf in jax.tree.leaves(trees):
        zero = jnp.where(leaf[(0,) * leaf.ndim] == 0, zero, zero)
    return zero
