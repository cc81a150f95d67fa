"""`vmap` for code on tiny arrays, such as the tables of one model.

JAX moves a batch's axis to the front, and XLA vectorises along the last axis, which then has a few entries. Here
each operation is batched by itself, so that every array between two of them has the batch last.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxhawkes.backend.native import stored
from jaxhawkes.backend.targets import Target, tracing_for

T = TypeVar("T")
Tables = TypeVar("Tables")
Value = tuple[Array, bool]
"""An array, and whether its last axis is the batch's."""

_ELEMENTWISE = (
    "add",
    "and",
    "div",
    "eq",
    "ge",
    "gt",
    "le",
    "lt",
    "max",
    "min",
    "mul",
    "ne",
    "or",
    "select_n",
    "sub",
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_MOST_TO_UNROLL = 32


def map_settings(function: Callable[[Tables], T], tables: Tables) -> T:
    """`function` along the first axis. A table of length 1 is shared, and so is a result that needs no other."""
    example = jax.tree.map(lambda x: x[0], tables)
    # Such code is plain array code, which gains nothing from the forms for a CPU.
    with tracing_for(Target.ACCELERATOR):
        if all(len(x) == 1 for x in jax.tree.leaves(tables)):
            return jax.tree.map(lambda x: x[None], function(example))
        program, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    leaves = jax.tree.leaves(tables)
    given = [(x[0], False) if len(x) == 1 else (stored(jnp.moveaxis(x, 0, -1)), True) for x in leaves]
    results = [
        jnp.moveaxis(stored(x), -1, 0) if own else jnp.asarray(x)[None] for x, own in _evaluate(program, given)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(program: Any, given: list[Value]) -> list[Value]:
    jaxpr, constants = program.jaxpr, [(x, False) for x in program.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + given, strict=True))

    def read(atom: Any) -> Value:
        return (atom.val, False) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], list(map(read, equation.invars)))
        else:
            results = _apply(jaxpr, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(jaxpr: core.Jaxpr, equation: Any, given: list[Value]) -> list[Value]:
    places = [k for k, atom in enumerate(equation.invars) if not isinstance(atom, core.Literal)]
    n = next((x.shape[-1] for x, own in given if own), None)
    if n is not None and (result := _with_last_axis(equation, n, given)) is not None:
        return [(result, True)]
    # Any other operation is left to JAX.
    inputs = {equation.invars[k]: given[k] for k in places}
    alone = jaxpr.replace(constvars=[], invars=list(inputs), outvars=equation.outvars, eqns=[equation])
    run = partial(jax.core.eval_jaxpr, alone, [])
    if n is not None:
        run = jax.vmap(run, [-1 if own else None for _, own in inputs.values()], -1)
    return [(x, n is not None) for x in run(*(x for x, _ in inputs.values()))]


def _with_last_axis(equation: Any, n: int, given: list[Value]) -> Array | None:
    """The operations for which JAX's own rules would move the batch's axis, or XLA's would not vectorise."""
    name, options, x = equation.primitive.name, equation.params, given[0][0]
    shape = (*equation.outvars[0].aval.shape, n)

    def widen(value: Value, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(value[0] if value[1] else jnp.asarray(value[0])[..., None], shape)

    if name in _ELEMENTWISE:
        return equation.primitive.bind(*(widen(value, shape) for value in given), **options)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, shape, (*options["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return x.reshape(shape)
    if name == "transpose":
        return stored(stored(x).transpose(*options["permutation"], x.ndim - 1))
    if name == "concatenate":
        parts = [widen(value, (*atom.aval.shape, n)) for value, atom in zip(given, equation.invars, strict=True)]
        return lax.concatenate(parts, options["dimension"])
    if name in _REDUCTIONS and all(0 < x.shape[axis] <= _MOST_TO_UNROLL for axis in options["axes"]):
        x = stored(x)
        for axis in sorted(options["axes"], reverse=True):
            x = reduce(_REDUCTIONS[name], jnp.unstack(x, axis=axis))
        return x
    return None
