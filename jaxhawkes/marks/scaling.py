"""A check, by a fixed draw, that a user's own impact has mean 1."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion
from jaxhawkes.errors import HawkesError
from jaxhawkes.marks.base import Marks

_N_DRAWS = 2**14
_STANDARD_ERRORS = 6
_ROUNDING = 1e-4

_PASSED: "weakref.WeakSet[Marks]" = weakref.WeakSet()


def check_scaling(law: Marks) -> None:
    """Raise if a law of a user's own, whose parameters are known now, clearly has another mean impact than 1."""
    if type(law).make_tables is not Marks.make_tables or law in _PASSED or not is_concrete(law):
        return
    drawn = np.asarray(evaluate_now(_draw_impacts, law), np.float64)
    for k, impacts in enumerate(drawn):
        name = f"{type(law).__name__}.impact" + (f" for type {k}" if len(drawn) > 1 else "")
        if not (impacts >= 0).all():
            raise HawkesError(f"{name} gave {impacts.min():g} for a drawn mark; it must be 0 or more.")
        if len(impacts) == 2:
            _check_both_laws(name, *impacts)
        else:
            _check_mean(name, impacts[0])
    _PASSED.add(law)


@jax.jit
@standard_promotion
def _draw_impacts(law: Marks) -> Array:
    """Impacts `[type, method, draw]`."""
    shape = law.type_shape() or (1,)
    methods = ["sample", "sample_weighted"] if law.defines_method("sample_weighted") else ["sample"]
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), (len(methods), _N_DRAWS))

    def of_type(k: Array) -> Array:
        laws = law.map_types(lambda x, tail: jnp.broadcast_to(x, shape + tail)[jnp.full(_N_DRAWS, k)])
        marks = [laws.call_each(method, (_N_DRAWS,), keys[n]) for n, method in enumerate(methods)]
        return jnp.stack([laws.call_each("impact", mark.shape, mark) for mark in marks])

    return jax.lax.map(of_type, jnp.arange(shape[0]))


def _check_both_laws(name: str, plain: np.ndarray, weighted: np.ndarray) -> None:
    """E κ = E[κ / (1 + κ)] / E_weighted[1 / (1 + κ)]. Both are bounded, so a heavy tail does not mislead."""
    above, below = 1 - 1 / (1 + plain), 1 / (1 + weighted)
    error = np.sqrt((above.var() + below.var() + _STANDARD_ERRORS / _N_DRAWS) / _N_DRAWS)
    if abs(above.mean() - below.mean()) > _STANDARD_ERRORS * error + _ROUNDING:
        _check_mean(name, plain)
        raise HawkesError(
            f"{name} disagrees with sample_weighted. The impact must have mean 1 (it had {plain.mean():.3g} in "
            f"{_N_DRAWS:,} draws), and sample_weighted must draw marks in proportion to density times impact."
        )


def _check_mean(name: str, impacts: np.ndarray) -> None:
    impacts = np.minimum(impacts, 1e100)
    miss, squares = impacts.mean() - 1, (impacts - impacts.mean()) ** 2
    # With a heavy tail most samples fall short of the mean, and a few draws then hold much of the variance.
    heavy = squares.max() > 0.02 * squares.sum() or not impacts.any()
    if abs(miss) > _STANDARD_ERRORS * np.sqrt(squares.mean() / _N_DRAWS) + _ROUNDING and (miss > 0 or not heavy):
        raise HawkesError(
            f"{name} has a mean of about {miss + 1:.3g}; it must have mean 1, as branching carries the mean "
            "number of children. Divide the impact by its exact mean, and multiply branching by it."
        )
