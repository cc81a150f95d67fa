"""The choice between a loop, which only a CPU runs well, and the general form of the same function.

It is made when the program is compiled, so it follows the device. The general form also gives the derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.targets import Target, per_platform, target, tracing_for
from jaxhawkes.core.pytrees import standard_promotion

T = TypeVar("T")
Batch = tuple[int, tuple[bool, ...]]
"""The size of one `vmap`, and whether it maps each leaf of the arguments."""


def by_loop(loop: Callable[..., T], general: Callable[..., T], like: T, *arguments: Any) -> T:
    """`loop(*arguments)` as one machine function in float64, or `general(*arguments)`. Both resemble `like`."""
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    leaves, structure = jax.tree.flatten(varying_with(arguments, anchor_of(arguments)))

    def of_leaves(function: Callable[..., T]) -> Callable[..., T]:
        def call(*leaves: Array) -> T:
            results = standard_promotion(function)(*jax.tree.unflatten(structure, leaves))
            return jax.tree.map(lambda x, wanted: x.astype(wanted.dtype), results, like)

        return call

    call = jax.custom_jvp(_in_batches(of_leaves(loop), of_leaves(general), like, ()))
    call.defjvp(functools.partial(_jvp, of_leaves(general)), symbolic_zeros=True)
    return call(*leaves)


def natively(loop: Callable[[], T]) -> T:
    """`loop()` as one machine function in float64, for a CPU."""
    with jax.enable_x64(True), tracing_for(Target.HINTED_CPU):
        # On several cores, XLA fails to compile a costly call that returns a lone array.
        return as_one_kernel(lambda: (loop(), jnp.zeros(())))[0]


def with_gradient(
    value: Callable[..., Array],
    value_and_grad: Callable[..., tuple[Array, T]],
    general: Callable[..., Array],
    *arguments: Any,
) -> Array:
    """`value(*arguments)`. Its derivative comes from `value_and_grad` if only the first argument moves."""

    def value_and_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[1:])):
            return _jvp(general, primals, tangents)
        result, gradient = value_and_grad(*primals)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
        changes = ((x * y).sum() for x, y in pairs if not isinstance(y, SymbolicZero))
        return result, sum(changes, jnp.zeros_like(result))

    call = jax.custom_jvp(lambda *arguments: value(*arguments))
    call.defjvp(value_and_change, symbolic_zeros=True)
    return call(*varying_with(arguments, anchor_of(arguments)))


def _jvp(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """Only in the leaves that move."""
    leaves, structure = jax.tree.flatten(primals)
    moves = {k: x for k, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> T:
        return standard_promotion(function)(*structure.unflatten([moving.get(k, x) for k, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moves},), (moves,))


def _in_batches(
    loop: Callable[..., T], general: Callable[..., T], like: T, batches: tuple[Batch, ...]
) -> Callable[..., T]:
    """Under `vmap`, the members of a batch take turns in the machine function. Each ends at its padding."""

    def run(*leaves: Array) -> T:
        if target() is not Target.HINTED_CPU:
            axes = (tuple(0 if is_mapped else None for is_mapped in mapped) for _, mapped in batches)
            return functools.reduce(jax.vmap, axes, general)(*leaves)
        return natively(lambda: functools.reduce(_in_turn, batches, loop)(*leaves))

    @jax.custom_batching.custom_vmap
    def call(*leaves: Array) -> T:
        return per_platform(run, like, *leaves)

    @call.def_vmap
    def for_a_batch(size: int, mapped: list[bool], *leaves: Array) -> tuple[T, Any]:
        rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), like)
        results = _in_batches(loop, general, rows, (*batches, (size, tuple(mapped))))(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *leaves: call(*leaves)


def _in_turn(function: Callable[..., T], batch: Batch) -> Callable[..., T]:
    def call(*leaves: Array) -> T:
        rows = {k: leaves[k] for k, is_mapped in enumerate(batch[1]) if is_mapped}
        return lax.map(lambda own: function(*(own.get(k, x) for k, x in enumerate(leaves))), rows)

    return call
