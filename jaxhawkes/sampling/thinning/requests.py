"""The checks that can be made before a path with inhibition is drawn."""

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_real, float_dtype, is_concrete, to_working_precision
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Gamma, Histogram, Kernel, Mixture, PowerLaw
from jaxhawkes.kernels.histogram import TiltedHistogram
from jaxhawkes.likelihood.inhibited.signed import signed_models
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.moments.rates import spectral_radius
from jaxhawkes.sampling.plan.limits import as_limit
from jaxhawkes.sampling.plan.planning import as_constant
from jaxhawkes.sampling.thinning.tables import ThinningRequest, dominating
from jaxhawkes.starts import Ancestral, Empty, History, Start

BURN_IN = (
    "Use start=Empty(burn_in), with a burn-in of many times the longest delays; it is not exactly stationary."
)


def make_request(
    model: Hawkes, horizon: Array, start: Start, genealogy: bool, max_events: float, max_work: float
) -> ThinningRequest:
    """Raise for any fault that is known now. Traced values fail later, through a code."""
    check_model(model)
    if getattr(model, "space", None) is not None:
        raise HawkesError("A model with both inhibition and a space cannot be sampled. Leave one of them out.")
    if genealogy:
        raise HawkesError(
            "genealogy holds only for a linear model: with inhibition an event has no single parent. Leave it out."
        )
    if not isinstance(start, Ancestral | Empty | History):
        raise HawkesError(
            f"{type(start).__name__} holds only for a linear model, and this one has inhibition. Leave start out "
            "for the stationary start, or give Empty() or a History."
        )
    limits = np.array([as_limit("max_events", max_events), as_limit("max_work", max_work)])
    limits = np.where(limits < 1e38, limits, np.inf).astype(float_dtype())
    model = to_working_precision(model)
    if not is_concrete(model, horizon, start):
        model, horizon, start = jax.tree.map(as_constant, (model, horizon, start))
    start.check_against(model)
    start, model = start.prepared_for(model)
    if isinstance(start, History):
        start.diagnose(model)
    if isinstance(start, Ancestral) and (refusal := stationary_refusal(model)):
        raise HawkesError(refusal)
    return ThinningRequest(
        model._replace(names=None, unit=None, origin=None), horizon, start, as_real("limits", limits)
    )


def stationary_refusal(model: Hawkes) -> str | None:
    """Why this model with inhibition has no exactly stationary start, and the way out; or None if it has one.

    Of a traced model it sees only the kinds of kernel.
    """
    known = is_concrete(model)
    model = jax.tree.map(np.asarray, model) if known else model
    for signed in signed_models(model):
        if slow := _slow_kernel(signed.kernel, np.asarray(signed.branching != 0) if known else None):
            return (
                f"With inhibition, a stationary start needs kernels that fade exponentially or end, and {slow}. "
                f"{BURN_IN}"
            )
    if known and (radius := spectral_radius(dominating(model))) >= 1:
        return (
            f"Without its inhibition the model has spectral radius {radius:.7g}, and a stationary start needs "
            f"less than 1. The inhibition may still hold it down. {BURN_IN}"
        )
    return None


def _slow_kernel(kernel: Kernel, used: np.ndarray | None) -> str | None:
    """What is wrong with a kernel, at the pairs that are `used` if those are known."""
    if is_exponential(kernel) or type(kernel) in (Gamma, Histogram, TiltedHistogram):
        return None
    if type(kernel) is Mixture:
        for k, part in enumerate(kernel.kernels):
            # A traced weight may be 0. If it is not, the draw fails through its code.
            if used is not None and (slow := _slow_kernel(part, used & (np.asarray(kernel.weights)[..., k] != 0))):
                return slow
        return None
    if used is not None and not used.any():
        return None
    if type(kernel) is not PowerLaw:
        return f"nothing is known of the tail of {type(kernel).__name__}"
    if kernel.is_untapered or (used is not None and (used & np.isinf(np.asarray(kernel.taper))).any()):
        return "a PowerLaw does so only with a finite taper"
    return None
