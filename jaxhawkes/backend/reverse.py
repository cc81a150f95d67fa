"""A function with a first derivative in reverse mode, and with errors of our own for every other.

`jax.custom_vjp` would take a second derivative in silence, and here that would be wrong.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.typing import DTypeLike

from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.errors import HawkesError

Parameters = TypeVar("Parameters")
Constants = TypeVar("Constants")
Transposed = Callable[[Sequence[Array], Array], list[Array]]
Pullback = Callable[[list[Array], Constants, Array], list[Array]]
"""From the parameters' differentiated leaves, the constants and a cotangent to the cotangents of those leaves."""


def zeros_with_gradient(
    length: int,
    dtype: DTypeLike,
    pullback_for: Callable[[Parameters], Pullback[Constants]],
    parameters: Parameters,
    constants: Constants,
) -> Array:
    """Zeros. `pullback_for` gets a bool for each leaf of the parameters: whether it is differentiated."""

    @jax.custom_jvp
    def zeros(parameters: Parameters, constants: Constants) -> Array:
        result = varying_with(jnp.zeros(length, dtype), anchor_of(parameters, constants))
        traced = [leaf for leaf in jax.tree.leaves((parameters, constants)) if not is_concrete(leaf)]
        return _batched_with(result, traced) if traced else result

    @partial(zeros.defjvp, symbolic_zeros=True)
    def derivative(
        primals: tuple[Parameters, Constants], tangents: tuple[Parameters, Constants]
    ) -> tuple[Array, Array]:
        moved = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), tangents[0])
        pullback, (known, structure) = pullback_for(moved), jax.tree.flatten(primals)

        def select(tree: Parameters) -> list[Array]:
            return [x for x, wanted in zip(*map(jax.tree.leaves, (tree, moved)), strict=True) if wanted]

        def transposed(known: Sequence[Array], cotangent: Array) -> list[Array]:
            parameters, constants = jax.tree.unflatten(structure, known)
            return pullback(select(parameters), constants, _of_first_order(select(parameters), cotangent))

        result = zeros(*primals)
        if not select(tangents[0]):
            return result, jnp.zeros_like(result)
        return result, _linear().bind(
            result, *known, *select(tangents[0]), n_known=len(known), transposed=transposed
        )

    # Parameters that all devices of a `shard_map` share get the sum of their gradients.
    return zeros(varying_with(parameters, anchor_of(parameters, constants)), constants)


@jax.jit
def _batched_with(value: Array, others: list[Array]) -> Array:
    """`value`, which `vmap` now batches along with any of the others. An empty sum reads none of their numbers.

    Across `jit`, `scan` and `checkpoint`, a rule of differentiation must be batched just as its function was.
    """
    return sum((other[None][:0].astype(value.dtype).sum() for other in others), value)


def _refuse_forward_mode(*_: object, **__: object) -> NoReturn:
    raise HawkesError(
        "expectation has no forward mode (jvp, jacfwd, linearize), since its gradient draws the paths again once "
        "their weights are known. Use jax.grad, jax.vjp or jax.jacrev."
    )


def _refuse_second_derivatives(*_: object, **__: object) -> NoReturn:
    raise HawkesError(
        "expectation has no second derivatives in the model, as its estimator is unbiased only for the first. "
        "Take differences of gradients, or use an optimiser of first order."
    )


@jax.custom_jvp
def _of_first_order(parameters: list[Array], cotangent: Array) -> Array:
    return cotangent


_of_first_order.defjvp(_refuse_second_derivatives)


def _transpose(
    cotangent: object, _: object, *operands: Array, n_known: int, transposed: Transposed
) -> list[Array | None]:
    from jax.interpreters import ad

    gradients = transposed(operands[:n_known], ad.instantiate_zeros(cotangent))
    linear = map(ad.is_undefined_primal, operands[n_known:])
    return [*[None] * (1 + n_known), *(x if wanted else None for x, wanted in zip(gradients, linear, strict=True))]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, n_known: int, transposed: Transposed
) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    example, example_axis = next(pair for pair in pairs if pair[1] is not None)

    def in_front(x: Array, axis: int | None) -> Array:
        return jax.vmap(lambda _, x: x, (example_axis, axis))(example, x)

    result, *tangents = (in_front(*pair) for pair in pairs[:1] + pairs[1 + n_known :])
    batched = jax.vmap(transposed, (tuple(axes[1 : 1 + n_known]), 0))
    return _linear().bind(result, *operands[1 : 1 + n_known], *tangents, n_known=n_known, transposed=batched), 0


@cache
def _linear() -> core.Primitive:
    """It is made at the first gradient, so that nothing else depends on JAX's tables of rules."""
    from jax.interpreters import ad, batching, mlir

    linear = core.Primitive("jaxhawkes_score")
    linear.def_impl(_refuse_forward_mode)
    linear.def_abstract_eval(lambda result, *_, **__: result)
    mlir.register_lowering(linear, _refuse_forward_mode)
    ad.primitive_jvps[linear] = _refuse_second_derivatives
    ad.primitive_transposes[linear] = _transpose
    batching.primitive_batchers[linear] = _batch
    return linear
