"""Known times that float32 would blur are taken in float64, whatever JAX's precision is. Results keep JAX's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxhawkes.core.pytrees import float_dtype, is_concrete
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import warn_caller

_BLURRED = 1e-3
"""The mean share of a gap that a step of float32 may take. About 2,500 events of a Poisson process reach it."""
_FIRST_LOOK = 2**15
_FEWEST_STEPS_IN_A_GAP = 4
_TOLERATED_SHARE = 0.01
_MOST_TRACED = 256
"""A result of many numbers is differentiated forwards, once for each number that is traced."""


def in_needed_precision(
    function: Callable[..., Array], arguments: tuple, times: Numbers, at: Numbers | None, any_origin: bool = False
) -> Array:
    """`function(*arguments)` of events at `times`.

    `at` are other times that it reads, or None if its result is one number.
    """
    if float_dtype() != np.float32 or not is_concrete(times):
        return function(*arguments)
    asked = np.asarray(at if at is not None and is_concrete(at) else [], np.float64).ravel()
    known = np.asarray(times, np.float64).ravel()
    origin = near_origin(known, asked) if any_origin else 0
    if not _is_blurred(known, asked, origin):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = {k: leaf for k, leaf in enumerate(leaves) if not is_concrete(leaf)}
    is_lost = times.dtype == np.float32 and not _is_rounded(asked).any()
    if is_lost or not is_concrete(at) or (at is not None and sum(x.size for x in traced.values()) > _MOST_TRACED):
        _warn_if_unresolved(*_steps_in_gaps(known - origin, asked - origin))
        return function(*arguments)
    if not traced:
        with jax.enable_x64(True):
            result = function(*arguments)
            # On the device, each new length would compile.
            return jax.device_put((np.asarray(result) if is_concrete(result) else result).astype(np.float32))

    def of_traced(traced: dict[int, Array]) -> Array:
        return function(*jax.tree.unflatten(structure, [traced.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return _traced_in_float64(of_traced, jax.jacrev if at is None else jax.jacfwd)(traced)


def _traced_in_float64(function: Callable[[dict], Array], jacobian: Callable) -> Callable[[dict], Array]:
    """JAX would run a backward pass after float64 is switched off again, so the whole Jacobian is taken before."""

    def value(traced: dict) -> Array:
        with jax.enable_x64(True):
            return function(traced).astype(np.float32)

    def value_and_change(primals: tuple[dict], tangents: tuple[dict]) -> tuple[Array, Array]:
        moves = {k: tangent for k, tangent in tangents[0].items() if not isinstance(tangent, SymbolicZero)}
        with jax.enable_x64(True):
            slopes, result = jacobian(lambda moving: (value(primals[0] | moving),) * 2, has_aux=True)(
                {k: primals[0][k] for k in moves}
            )
        # The rows of padding are NaN, and must not spoil the derivatives of the others.
        unknown = jnp.isnan(result) & (result.ndim > 0)
        slopes = {k: jnp.where(unknown[(..., *[None] * moves[k].ndim)], 0, slopes[k]) for k in moves}
        changes = (jnp.tensordot(slopes[k], move, move.ndim, precision="highest") for k, move in moves.items())
        return result, sum(changes, jnp.zeros_like(result)).astype(np.float32)

    wrapped = jax.custom_jvp(value)
    wrapped.defjvp(value_and_change, symbolic_zeros=True)
    return wrapped


def near_origin(times: np.ndarray, at: np.ndarray) -> float:
    """The first of `at`, as counting from it saves Unix times from float32; or 0 if they are exact as they are."""
    origin = at.min(initial=np.inf)
    return origin if 0 < origin < np.inf and (_is_rounded(times).any() or _is_rounded(at).any()) else 0


def _is_blurred(times: np.ndarray, at: np.ndarray, origin: float) -> bool:
    """The last of many times often settle that alone."""
    for count in sorted({min(_FIRST_LOOK, len(times)), len(times)}):
        shares = _steps_in_gaps(times[len(times) - count :] - origin, at - origin)[1]
        if shares.sum() > _BLURRED * (len(shares) + len(times) - count):
            return True
    return False


def _warn_if_unresolved(points: np.ndarray, shares: np.ndarray) -> None:
    """For times that stay in float32: they were rounded before the call, or meet much that is traced."""
    if (unresolved := shares > 1 / _FEWEST_STEPS_IN_A_GAP).sum() > _TOLERATED_SHARE * len(shares):
        warn_caller(
            f"float32 rounds times near {points[-1]:g} to steps of {np.spacing(np.float32(points[-1])):.2g}, too "
            f"coarse for {unresolved.mean():.0%} of the gaps between these times. Keep them in float64, and call "
            'jax.config.update("jax_enable_x64", True) first.'
        )


def _is_rounded(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32) != values


def _steps_in_gaps(times: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different instants in order, and the share of each gap between them that a step of float32 takes."""
    points = np.concatenate([times, at[_is_rounded(at)]])
    # History is left out: its rounding is small beside its age, which is all that it acts through.
    points = np.unique(points[(points >= at.min(initial=0)) & np.isfinite(points)])
    with np.errstate(over="ignore", invalid="ignore"):
        return points, np.fmin(abs(np.spacing(points[1:].astype(np.float32))) / np.diff(points), 1)
