"""Steering XLA's CPU compiler. For any other target these functions change nothing.

XLA runs each fused operation as a kernel of its own, and a step of the engine has dozens. It compiles a call
that is marked as small into one machine function instead, loops included. Without the mark the
results are the same, and take longer.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, TypeVarTuple, overload

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxhawkes.backend import unpromised
from jaxhawkes.backend.targets import NeedsPlainCpu, Target, target

T = TypeVar("T")
U = TypeVar("U")
Rest = TypeVarTuple("Rest")
P = ParamSpec("P")

# What the emitter of small calls is known to compile. A user's kernel may use anything, such as a sort.
_PLAIN_PRIMITIVES = frozenset(
    """abs add and argmax argmin axis_index bitcast_convert_type broadcast_in_dim ceil clamp clz concatenate cond
    convert_element_type copy cos cummax cumsum div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp
    exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne
    neg nextafter not or pad platform_index population_count pow pvary random_bits random_fold_in random_split
    random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while xla_metadata_call xor custom_jvp_call""".split()  # noqa: SIM905
)
_REDUCING = ("reduce", "cum", "arg")


def as_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, as one machine function."""
    if target() is not Target.HINTED_CPU:
        return function()
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    if not _is_plain(jaxpr.jaxpr, set()):
        raise NeedsPlainCpu
    run = functools.partial(jax.core.eval_jaxpr, jaxpr.jaxpr)
    # XLA aborts on a small call that leaves an argument unused. So it only passes them all to an inner
    # call, and gets them from another, which hides the constants that XLA would copy in and then not use.
    inputs = _call(lambda inputs: inputs)(jaxpr.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), _call(_call(run), xla_cpu_small_call="true")(inputs))


def unfused(function: Callable[P, T]) -> Callable[P, T]:
    """`function` of arrays, with its results written to memory.

    Left alone, XLA fuses a hash or a logarithm into each of its readers and computes it again there.
    """

    @functools.wraps(function)
    def apart(*args: P.args, **kwargs: P.kwargs) -> T:
        run = functools.partial(function, *args, **kwargs)
        if target() is Target.HINTED_CPU:
            # On several cores, XLA would spread a costly call that returns a lone array over threads, which a
            # small call cannot start, and fail to compile. It leaves a call that returns a pair alone.
            return _call(lambda: (run(),) * 2)()[0]
        return _behind_a_conditional(run) if target() is Target.PLAIN_CPU else run()

    return apart


@overload
def stored(value: T, /) -> T: ...
@overload
def stored(first: T, second: U, /, *rest: *Rest) -> tuple[T, U, *Rest]: ...
def stored(*values: object) -> object:
    """Values that have several readers, each computed once. Of one value, the result is no tuple."""
    kept = unfused(lambda *values: values)(*values)
    return kept if len(values) > 1 else kept[0]


def _behind_a_conditional(function: Callable[[], T]) -> T:
    """The barrier hides that the condition is true. By itself it does not stop fusion on a CPU."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves = lax.cond(
        lax.optimization_barrier(True),
        lambda: jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts),
        lambda: [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)],
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _call(function: Callable[P, T], **hints: str) -> Callable[P, T]:
    """`function` as a call that XLA does not inline."""
    return unpromised.metadata_call(function, inlineable="false", **hints)


def _is_plain(jaxpr: core.Jaxpr, seen: set[int]) -> bool:
    if id(jaxpr) in seen:
        return True
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # XLA may hand a reduction of floats to a library.
        if name not in _PLAIN_PRIMITIVES or (name.startswith(_REDUCING) and _reads_floats(equation)):
            return False
        if not all(_is_plain(inner, seen) for inner in unpromised.jaxprs_in_params(equation.params)):
            return False
    return True


def _reads_floats(equation: core.JaxprEqn) -> bool:
    return isinstance(aval := equation.invars[0].aval, jax.core.ShapedArray) and aval.dtype.kind == "f"
