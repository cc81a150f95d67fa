"""A function with a first derivative in reverse mode, and with errors of our own for every other.

`jax.custom_vjp` would take a second derivative in silence, and here that would be wrong.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.errors import HawkesError

Pullback = Callable[[list[Array], Any, Array], list[Array]]
"""From the parameters' differentiated leaves, the constants and a cotangent to the cotangents of those leaves."""


def zeros_with_gradient(
    length: int, dtype: Any, pullback_for: Callable[[Any], Pullback], parameters: Any, constants: Any
) -> Array:
    """Zeros. `pullback_for` gets a bool for each leaf of the parameters: whether it is differentiated."""

    @jax.custom_jvp
    def zeros(parameters: Any, constants: Any) -> Array:
        return varying_with(jnp.zeros(length, dtype), anchor_of(parameters, constants))

    @partial(zeros.defjvp, symbolic_zeros=True)
    def derivative(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        moved = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), tangents[0])
        pullback, (known, structure) = pullback_for(moved), jax.tree.flatten(primals)

        def select(tree: Any) -> list[Array]:
            return [x for x, wanted in zip(*map(jax.tree.leaves, (tree, moved)), strict=True) if wanted]

        def transposed(known: Sequence[Array], cotangent: Array) -> list[Array]:
            parameters, constants = jax.tree.unflatten(structure, known)
            return pullback(select(parameters), constants, _of_first_order(select(parameters), cotangent))

        result = zeros(*primals)
        if not select(tangents[0]):
            return result, jnp.zeros_like(result)
        return result, _linear.bind(
            result, *known, *select(tangents[0]), n_known=len(known), transposed=transposed
        )

    # Parameters that all devices of a `shard_map` share get the sum of their gradients.
    return zeros(varying_with(parameters, anchor_of(parameters, constants)), constants)


def _refuse_forward_mode(*_: Any, **__: Any) -> NoReturn:
    raise HawkesError(
        "expectation has no forward mode (jvp, jacfwd, linearize), since its gradient draws the paths again once "
        "their weights are known. Use jax.grad, jax.vjp or jax.jacrev."
    )


def _refuse_second_derivatives(*_: Any, **__: Any) -> NoReturn:
    raise HawkesError(
        "expectation has no second derivatives in the model, as its estimator is unbiased only for the first. "
        "Take differences of gradients, or use an optimiser of first order."
    )


@jax.custom_jvp
def _of_first_order(parameters: Any, cotangent: Array) -> Array:
    return cotangent


_of_first_order.defjvp(_refuse_second_derivatives)


def _transpose(cotangent: Any, _: Any, *operands: Any, n_known: int, transposed: Any) -> list[Any]:
    gradients = transposed(operands[:n_known], ad.instantiate_zeros(cotangent))
    linear = map(ad.is_undefined_primal, operands[n_known:])
    return [None] * (1 + n_known) + [x if wanted else None for x, wanted in zip(gradients, linear, strict=True)]


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, n_known: int, transposed: Any
) -> tuple[Any, int]:
    pairs = list(zip(operands, axes, strict=True))
    example, example_axis = next(pair for pair in pairs if pair[1] is not None)

    def in_front(x: Any, axis: int | None) -> Array:
        return jax.vmap(lambda _, x: x, (example_axis, axis))(example, x)

    result, *tangents = (in_front(*pair) for pair in pairs[:1] + pairs[1 + n_known :])
    batched = jax.vmap(transposed, (tuple(axes[1 : 1 + n_known]), 0))
    return _linear.bind(result, *operands[1 : 1 + n_known], *tangents, n_known=n_known, transposed=batched), 0


_linear = core.Primitive("jaxhawkes_score")
_linear.def_impl(_refuse_forward_mode)
_linear.def_abstract_eval(lambda result, *_, **__: result)
mlir.register_lowering(_linear, _refuse_forward_mode)
ad.primitive_jvps[_linear] = _refuse_second_derivatives
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
