"""Loops that also work under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], initial: T, like: Array) -> T:
    """`lax.while_loop` for a state that starts from constants and comes to depend on `like`.

    Under `shard_map` a loop's state must vary over the same mesh axes before and after a step.
    """
    axes = varying_axes(anchor_of(like, initial))

    def widen(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.lax.while_loop(condition, lambda s: jax.tree.map(widen, body(s)), jax.tree.map(widen, initial))


def anchor_of(*trees: Any) -> Array:
    """A zero that, under `shard_map`, varies over every mesh axis that any of the leaves does."""
    zero = jnp.int32(0)
    for leaf in jax.tree.leaves(trees):
        if varying_axes(leaf) - varying_axes(zero):
            zero = jax.lax.pcast(zero, tuple(varying_axes(leaf) - varying_axes(zero)), to="varying")
    return zero


def varying_axes(value: Any) -> frozenset[Any]:
    """The mesh axes over which a value differs from device to device, under `shard_map`."""
    return jax.typeof(value).manual_axis_type.varying
