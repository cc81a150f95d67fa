"""Arrays between the host and a device. The plain calls can take longer than drawing what they hold."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend import unpromised
from jaxhawkes.backend.options import hints_work
from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import evaluate_now

T = TypeVar("T")


def fetch(tree: T) -> T:
    """An accelerator's arrays in NumPy. Through pinned memory, that is twenty times as quick on an H100."""

    def start(x: Array) -> Array:
        kinds = {memory.kind for device in x.devices() for memory in device.addressable_memories()}
        return jax.device_put(x, x.sharding.with_memory_kind("pinned_host")) if "pinned_host" in kinds else x

    return jax.tree.map(np.asarray, evaluate_now(lambda: jax.tree.map(start, tree)))


def mover_for(like: Array) -> Callable[[np.ndarray], Array]:
    """`jax.device_put` of fresh arrays in the working precision, to where `like` is committed, if it is."""
    put, place = unpromised.batched_device_put, like.sharding if like.committed else None
    if put is None or place is not None or not hints_work() or config.jax_transfer_guard_host_to_device:
        return lambda values: evaluate_now(jax.device_put, values, place)
    sharding, devices = _home(config.jax_default_device)
    x64 = config.jax_enable_x64
    return lambda values: put(
        _type_of(values.shape, values.dtype), sharding, [values], devices, False, enable_x64=x64
    )


@functools.lru_cache(8)
def _home(default_device: object) -> tuple[jax.sharding.Sharding, list[object]]:
    sharding = evaluate_now(jax.device_put, np.zeros(0, np.int32)).sharding
    return sharding, list(sharding.device_set)


unpromised.clear_with_jax(_home, "jaxhawkes' default device")


@functools.lru_cache(64)
def _type_of(shape: tuple[int, ...], dtype: np.dtype) -> object:
    return jax.core.ShapedArray(shape, dtype)
