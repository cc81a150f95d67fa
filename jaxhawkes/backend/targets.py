"""Code that depends on the platform for which it is compiled, which need not be the host's.

`lax.platform_dependent` traces every branch. `per_platform` waits until the platform is known, and traces one.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from enum import Enum
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core

from jaxhawkes.backend import unpromised
from jaxhawkes.backend.loops import anchor_of
from jaxhawkes.backend.options import hints_work
from jaxhawkes.backend.settings import config

T = TypeVar("T")
OnLeaves = Callable[..., list[Array]]
"""Takes the platform, an anchor and the leaves of the arguments."""
ResultTypes = tuple[tuple[tuple[int, ...], np.dtype], ...]


class Target(Enum):
    HINTED_CPU = "a CPU, with XLA's undocumented hints"
    PLAIN_CPU = "a CPU, by public means alone"
    ACCELERATOR = "anything else"


class NeedsPlainCpu(Exception):
    """The code holds an operation that XLA cannot compile under the hints."""


_target = ContextVar("target", default=Target.ACCELERATOR)


def target() -> Target:
    """What the code that is being traced is for. Outside `per_platform` it takes the form that runs anywhere."""
    return _target.get()


def on_cpu() -> bool:
    return target() is not Target.ACCELERATOR


@contextlib.contextmanager
def tracing_for(chosen: Target) -> Iterator[None]:
    token = _target.set(chosen)
    try:
        yield
    finally:
        _target.reset(token)


def target_of(platform: str | None) -> Target:
    if platform != "cpu":
        return Target.ACCELERATOR
    return Target.HINTED_CPU if hints_work() else Target.PLAIN_CPU


def trace_for(chosen: Target, function: Callable[..., T], *arguments: object) -> T:
    """`function(*arguments)` in the form for this target."""
    with contextlib.suppress(NeedsPlainCpu), tracing_for(chosen):
        return function(*arguments)
    with tracing_for(Target.PLAIN_CPU):
        return function(*arguments)


def per_platform(function: Callable[..., T], results: T, *arguments: object) -> T:
    """`function(*arguments)`, whose result has the shapes and dtypes of `results`. No `grad` or `vmap`."""
    if not _CAN_DEFER:
        return trace_for(target_of(jax.default_backend()), function, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    shapes, result_structure = jax.tree.flatten(results)
    x64 = config.jax_enable_x64

    def flat(platform: str | None, _: Array, *leaves: Array) -> list[Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(
                trace_for(target_of(platform), function, *jax.tree.unflatten(structure, leaves))
            )

    types = tuple((shape.shape, shape.dtype) for shape in shapes)
    return jax.tree.unflatten(result_structure, _deferred.bind(anchor_of(leaves), *leaves, flat=flat, types=types))


def _result_types(anchor: ShapedArray, *_: ShapedArray, flat: OnLeaves, types: ResultTypes) -> list[ShapedArray]:
    return [anchor.update(shape=shape, dtype=dtype) for shape, dtype in types]


def _lower(
    platform: str | None,
    context: Any,
    *operands: object,
    flat: OnLeaves,
    types: ResultTypes,
) -> Sequence[object]:
    # Under `shard_map` each device runs the code by itself, so inside it nothing needs a type that says so.
    arrays = [x for x in context.avals_in if isinstance(x, ShapedArray)]
    local = context.replace(avals_in=[ShapedArray(x.shape, x.dtype) for x in arrays])
    return unpromised.lower_fun(lambda *leaves: flat(platform, *leaves))(local, *operands)


_deferred = core.Primitive("jaxhawkes_per_platform")
_deferred.multiple_results = True
_deferred.def_impl(lambda *leaves, flat, types: flat(None, *leaves))
_deferred.def_abstract_eval(_result_types)
_CAN_DEFER = bool(unpromised.register_lowering and unpromised.lower_fun)
if _CAN_DEFER:
    unpromised.register_lowering(_deferred, functools.partial(_lower, None))
    unpromised.register_lowering(_deferred, functools.partial(_lower, "cpu"), platform="cpu")
