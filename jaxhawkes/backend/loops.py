"""Loops that also work under `shard_map`."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


def while_loop(condition: Callable[[T], ArrayLike], body: Callable[[T], T], initial: T) -> T:
    """`lax.while_loop`, for a state that may start from constants.

    Under `shard_map` a loop's state must vary over the same mesh axes before and after a step. Here all of it
    varies over every axis that the condition or the body reads.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.while_loop(condition, body, initial)
    read = jax.make_jaxpr(lambda: (condition(initial), body(initial)))().consts
    anchor = anchor_of(initial, read)
    return jax.lax.while_loop(condition, lambda s: varying_with(body(s), anchor), varying_with(initial, anchor))


def for_range(stop: Array | int, step: int, body: Callable[[Array, T], T], initial: T) -> T:
    """`state = body(k, state)` for k in `range(0, stop, step)`. An unsigned k is cheaper to hold in bounds."""
    # XLA (jaxlib 0.10.2) drops a loop whose stop is the constant 1 and whose step is larger, so round it up.
    end: Array | np.uint32
    if isinstance(stop, int):
        end = np.uint32(-(-stop // step) * step)
    else:
        end = jax.lax.div(stop.astype(jnp.uint32) + (step - 1), np.uint32(step)) * step
    first = jnp.asarray(np.uint32(0)), initial
    return jax.lax.while_loop(lambda s: s[0] < end, lambda s: (s[0] + step, body(*s)), first)[1]


def varying_with(tree: T, other: ArrayLike) -> T:
    """`tree`, typed under `shard_map` as varying over every mesh axis that `other` does."""

    def widen(leaf: ArrayLike) -> ArrayLike:
        missing = varying_axes(other) - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(widen, tree)


def anchor_of(*trees: object) -> Array:
    """A zero that, under `shard_map`, varies over every mesh axis that any of the leaves does."""
    return functools.reduce(varying_with, jax.tree.leaves(trees), jnp.int32(0))


def varying_axes(value: ArrayLike) -> frozenset[Hashable]:
    """The mesh axes over which a value differs from device to device, under `shard_map`."""
    return jax.typeof(value).manual_axis_type.varying
