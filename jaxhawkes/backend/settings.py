"""JAX's settings as this thread sees them. A context manager such as `jax.enable_x64` reaches no other thread."""

import contextlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxhawkes.backend import unpromised

config: Any = jax.config
"""Its settings are attributes that no type checker knows."""

_CARRIED = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)


def _all_values() -> Hashable:
    return tuple(map(str, jax.config.values.values()))


current: Callable[[], Hashable] = unpromised.trace_context or _all_values
"""The settings on which `jax.jit` keys its own programs. The public way to read them takes 100 times as long."""


def as_text() -> str:
    """`current()`, for another process."""
    return re.sub(r" at 0x\w+", "", repr(current()))


def need_plain_jit() -> bool:
    """Whether a setting is on that an executable compiled ahead of time would ignore."""
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return debugging or config.jax_debug_key_reuse or _may_have_mesh()


def _may_have_mesh() -> bool:
    try:
        return not jax.sharding.get_mesh().empty
    except ValueError:  # JAX does not say under a named axis, as of `shard_map`, `pmap` or `vmap`.
        return True


def under_these_settings(function: Callable[[], object]) -> Callable[[], None]:
    """`function`, for another thread to run under this one's settings. It is skipped if they cannot be had."""
    values, expected = jax.config.values, current()

    def run() -> None:
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.core.eval_context())
            for name in _CARRIED:
                if hasattr(jax, name):
                    stack.enter_context(getattr(jax, name)(values[f"jax_{name}"]))
            if current() == expected:
                function()

    return run
