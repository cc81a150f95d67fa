"""The choice between a loop, which only a CPU runs well, and the general form of the same function.

It is made when the program is compiled, so it follows the device. The general form also gives the derivatives.
The choice is a primitive of JAX, since a `custom_jvp` loses its rule when a `scan` is differentiated twice.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxhawkes.backend import unpromised
from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.settings import config
from jaxhawkes.backend.targets import Target, per_platform, target, tracing_for
from jaxhawkes.core.pytrees import standard_promotion

T = TypeVar("T")
OnLeaves = Callable[..., list[Array]]


def by_loop(loop: Callable[..., T], general: Callable[..., T], like: Any, *arguments: Any) -> T:
    """`loop(*arguments)`, run `natively`, or `general(*arguments)`. The result has the types of `like`."""
    anchor, x64 = anchor_of(arguments), config.jax_enable_x64
    (leaves, structure), types = jax.tree.flatten(varying_with(arguments, anchor)), jax.tree.leaves(like)

    def on_leaves(function: Callable[..., T], x64: bool) -> OnLeaves:
        def call(*leaves: Array) -> list[Array]:
            with jax.enable_x64(x64):
                results = jax.tree.leaves(standard_promotion(function)(*jax.tree.unflatten(structure, leaves)))
                return [x.astype(dtype) for x, dtype in zip(results, dtypes, strict=True)]

        return call

    shapes, dtypes = [x.shape for x in types], [x.dtype for x in types]
    forms = _Forms(on_leaves(loop, True), on_leaves(general, x64), shapes, dtypes)
    results = _choice.bind(anchor, *leaves, forms=forms) if _CAN_CHOOSE else forms.general(*leaves)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def natively(loop: Callable[[], T]) -> T:
    """`loop()` as one machine function in float64, for a CPU."""
    with jax.enable_x64(True), tracing_for(Target.HINTED_CPU):
        # On several cores, XLA fails to compile a costly call that returns a lone array.
        return as_one_kernel(lambda: (loop(), jnp.zeros(())))[0]


def with_gradient(
    value: Callable[..., Array], value_and_grad: Callable[..., tuple[Array, Any]], *arguments: Any
) -> Array:
    """`value(*arguments)`. Its derivative comes from `value_and_grad` if only the first argument moves."""

    def value_and_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[1:])):
            return _jvp(value, primals, tangents)
        result, gradient = value_and_grad(*primals)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
        changes = ((x * y).sum() for x, y in pairs if not isinstance(y, SymbolicZero))
        return result, sum(changes, jnp.zeros_like(result))

    call = jax.custom_jvp(value)
    call.defjvp(value_and_change, symbolic_zeros=True)
    return call(*varying_with(arguments, anchor_of(arguments)))


def _jvp(function: Callable[..., T], primals: Sequence, tangents: Sequence) -> tuple[T, T]:
    """Only in the leaves that move."""
    (leaves, structure), zeros = jax.tree.flatten(primals), (SymbolicZero, unpromised.Zero or SymbolicZero)
    changes = jax.tree.leaves(tangents, lambda x: isinstance(x, zeros))
    moves = {k: change for k, change in enumerate(changes) if not isinstance(change, zeros)}

    def of_moving(moving: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, [moving.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moves},), (moves,))


@dataclasses.dataclass(frozen=True, eq=False)
class _Forms:
    loop: OnLeaves
    general: OnLeaves
    shapes: list[tuple[int, ...]]
    dtypes: list[Any]


def _run(_: Array, *leaves: Array, forms: _Forms) -> list[Array]:
    def for_the_target(*leaves: Array) -> list[Array]:
        return natively(lambda: forms.loop(*leaves)) if target() is Target.HINTED_CPU else forms.general(*leaves)

    # The results may be float64 although that has been switched off again by now.
    with jax.enable_x64(config.jax_enable_x64 or "float64" in map(str, forms.dtypes)):
        like: Any = list(map(jax.ShapeDtypeStruct, forms.shapes, forms.dtypes))
        return per_platform(for_the_target, like, *leaves)


def _result_types(anchor: Any, *_: Any, forms: _Forms) -> list[Any]:
    return [anchor.update(shape=x, dtype=dtype) for x, dtype in zip(forms.shapes, forms.dtypes, strict=True)]


def _for_a_batch(arguments: Sequence[Array], axes: Sequence[Any], forms: _Forms) -> tuple[list[Array], list[int]]:
    """The members take turns within the machine function, so each ends where its padding begins."""
    anchor, *leaves = (
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes, strict=True)
    )
    mapped = [k for k, axis in enumerate(axes[1:]) if axis is not None]

    def in_turn(*leaves: Array) -> list[Array]:
        rows = {k: leaves[k] for k in mapped}
        return lax.map(lambda own: forms.loop(*(own.get(k, leaf) for k, leaf in enumerate(leaves))), rows)

    side_by_side = jax.vmap(forms.general, [None if axis is None else 0 for axis in axes[1:]])
    shapes = [(len(leaves[mapped[0]]), *shape) for shape in forms.shapes]
    return _choice.bind(anchor, *leaves, forms=_Forms(in_turn, side_by_side, shapes, forms.dtypes)), [0] * len(
        shapes
    )


_choice = core.Primitive("jaxhawkes_by_loop")
_choice.multiple_results = True
_choice.def_impl(_run)
_choice.def_abstract_eval(_result_types)
_CAN_CHOOSE = all(
    name is not None
    for name in (
        unpromised.register_lowering,
        unpromised.lower_fun,
        unpromised.Zero,
        unpromised.jvp_rules,
        unpromised.batch_rules,
    )
)
if _CAN_CHOOSE:
    unpromised.register_lowering(_choice, unpromised.lower_fun(_run))
    unpromised.jvp_rules[_choice] = lambda primals, tangents, forms: _jvp(forms.general, primals[1:], tangents[1:])
    unpromised.batch_rules[_choice] = _for_a_batch
