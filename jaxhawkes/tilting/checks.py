"""Checks on the arguments of tilting that need no ψ_B. Each skips what is traced."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.pytrees import as_real, evaluate_now, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, check_model, pair_kernel
from jaxhawkes.moments.rates import check_stable
from jaxhawkes.tilting.pairs import own_kernels, pairs_from, reachable

MOST_TYPES = 128
"""Each of the d types has its own η and so its own d-by-d system: memory grows like d³, and time like d⁴."""


def check_tiltable(model: Hawkes, caller: str = "Tilted") -> None:
    """Raise unless some η lets Algorithm 2 run on this model."""
    check_theory(model, caller, methods=("cgf", "tilt"))
    if not is_concrete(model):
        return
    model = for_tilting(model)
    # Most models end here, and are spared compiling the search for the pairs that occur.
    if np.asarray(evaluate_now(_tilt_limits, model.kernel)).all():
        return
    heavy = np.argwhere(np.asarray(evaluate_now(_heavy_pairs, model)))
    if len(heavy):
        raise no_moment_error(model, f"the pair [{heavy[0, 0]}, {heavy[0, 1]}]")


def check_theory(model: Hawkes, caller: str, methods: tuple[str, ...] = ("cgf",), each_type: bool = True) -> None:
    """Raise for inhibition, marks, instability, a lack of `methods`, or too many types for `each_type`."""
    check_model(model, caller)
    for kernel in own_kernels(model.kernel):
        for method in methods:
            if getattr(type(kernel), method) is getattr(Kernel, method):
                getattr(kernel, method)(0.0)  # The base class raises the error that names the method.
    if each_type and model.n_types > MOST_TYPES:
        raise HawkesError(
            f"The model has {model.n_types} types; tilting takes at most {MOST_TYPES}, as its memory grows "
            "like d³. `start=Ancestral()` is also exact and takes more."
        )
    check_stable(model)


def for_tilting(model: Hawkes) -> Hawkes:
    """The model in the working precision, without what has no bearing on tilting and would compile a program."""
    return to_working_precision(model.without_labels()._replace(space=None))


def as_eta(eta: Nested, n_types: int | None = None) -> Array:
    """η as an array: a number or, if `n_types` is given, also one number for each type."""
    eta = as_real("eta", eta)
    if eta.shape not in ((), (n_types,)):
        vector = "" if n_types is None else f" or have shape ({n_types},), one for each type"
        raise HawkesError(f"eta has shape {eta.shape}; it must be a number{vector}. For many, use jax.vmap.")
    if is_concrete(eta) and np.isnan(np.asarray(eta)).any():
        raise HawkesError(f"eta is {np.asarray(eta)}; it must not be NaN. tune(model).eta is the cheapest.")
    return eta


def no_moment_error(model: Hawkes, place: str) -> HawkesError:
    return HawkesError(
        f"The {type(model.kernel).__name__} kernel has no exponential moment on {place}, so no eta > 0 can "
        "tilt it. Use `start=Ancestral()`, which is also exact and needs none."
    )


@cached_jit
@standard_promotion
def _tilt_limits(kernel: Kernel) -> Array:
    return kernel.find_tilt_limit()


@cached_jit
@standard_promotion
def _heavy_pairs(model: Hawkes) -> Array:
    occurs = (reachable(model) & (model.immigrants.bound() > 0)[:, None]).any(0)
    return jnp.logical_and(pairs_from(model, occurs), pair_kernel(model).find_tilt_limit() == 0)
