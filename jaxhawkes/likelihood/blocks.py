"""Ordering long arrays and walking through them a block at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.host import default_devices
from jaxhawkes.core.shapes import Numbers

T = TypeVar("T")

_NUMBERS_IN_A_BLOCK = 2**11
"""XLA (jaxlib 0.10.2) hands larger sums to a library, which takes several times as long over them."""
_NUMBERS_ON_AN_ACCELERATOR = 2**22


def runs_on_cpu() -> bool:
    """Whether the device on which programs run by default is one, `jax.default_device` included."""
    return default_devices()[0].platform == "cpu"


def in_blocks(values: Numbers, size: int, fill: float) -> Array:
    """`values` as one or more rows of `size`, the last completed with `fill`."""
    rows = max(1, -(-len(values) // size))
    return jnp.pad(values, (0, rows * size - len(values)), constant_values=fill).reshape(rows, size)


def map_in_blocks(function: Callable[..., Array], width: int, *columns: Numbers | None) -> Array:
    """`function(*columns)`, which needs `width` numbers for each entry, in bounded memory, gradient included."""
    n = len(jax.tree.leaves(columns)[0])
    size = max(1, min(n, (_NUMBERS_IN_A_BLOCK if runs_on_cpu() else _NUMBERS_ON_AN_ACCELERATOR) // width))
    blocks = jax.tree.map(lambda column: in_blocks(column, size, 0), columns)
    return jax.lax.map(jax.checkpoint(lambda block: function(*block), prevent_cse=False), blocks).ravel()[:n]


def ascending_order(values: Array) -> Array:
    """A stable `argsort` that costs nothing for sorted values, as sorting is dearer than the sums that follow."""
    values = jax.lax.stop_gradient(values)
    return jax.lax.cond(
        anywhere_in_batch((values[:-1] > values[1:]).any()),
        lambda: varying_like(jnp.argsort(values).astype(jnp.int32), values),
        lambda: varying_like(jnp.arange(len(values), dtype=jnp.int32), values),
    )


@jax.custom_batching.custom_vmap
def anywhere_in_batch(needed: Array) -> Array:
    """`needed`; under `vmap`, whether any member needs it. A `cond` on this still skips work in a batch."""
    return needed


@anywhere_in_batch.def_vmap
def _any_member(size: int, batched: list[bool], needed: Array) -> tuple[Array, bool]:
    return anywhere_in_batch(needed.any()), False


def varying_like(constants: T, *inputs: object) -> T:
    """`constants`, typed under `shard_map` as varying with `inputs`, which loops and branches demand."""
    either = sum((leaf.ravel()[:1] == 0).sum() for leaf in jax.tree.leaves(inputs)) == 0
    return jax.tree.map(lambda x: jnp.where(either, x, x), constants)
