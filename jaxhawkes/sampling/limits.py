"""The limits on a run, and the warning about float32."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import evaluate_now, is_concrete, value_of
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.starts.transient import sample_delays

MAX_EVENTS = 5e8
"""Expected events: 6 GB of results in float64."""
MAX_WORK = 2e9
"""Expected `work`: about a minute of one core."""

_UNRESOLVED_SHARE = 0.01


def as_limit(name: str, value: Any) -> float:
    if not (is_concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and value > 0):
        raise HawkesError(f"{name} is {value!r:.80}; it must be a positive Python number, or inf for no limit.")
    return float(value)


def check_limits(events: float, work: float, max_events: float, max_work: float) -> None:
    """Raise if a run that is expected to have this many events and this much work passes a limit."""
    if work > max_work and not events > max_events:
        raise HawkesError(
            f"The start is expected to need {_about(work)} draws, above the limit of {max_work:g}. Ask for fewer "
            f"paths, or lift the limit with max_work={_above(work)}. Work grows quickly as the spectral radius "
            "nears 1, and under Tilted also as eta leaves its optimum."
        )
    if events > max_events:
        also = f" and max_work={_above(work)}" if work > max_work else ""
        raise HawkesError(
            f"The run is expected to have {_about(events)} events, above the limit of {max_events:g}. Ask for "
            f"a shorter horizon or fewer paths, or lift the limit with max_events={_above(events)}{also}."
        )


def _about(estimate: float) -> str:
    return f"about {estimate:.3g}" if np.isfinite(estimate) else "more than 1e+25"


def _above(estimate: float) -> str:
    return f"{2 * estimate:.0e}"


def resolution_warning(model: Hawkes, horizon: Array) -> str | None:
    """A warning if float32 times near the horizon are too coarse for a noticeable share of some pair's delays."""
    if horizon.dtype != np.float32 or not is_concrete(model, horizon):
        return None
    spacing = np.finfo(np.float32).eps * np.asarray(horizon)
    share = value_of(evaluate_now(_share_of_delays_below, model, spacing))
    if not share > _UNRESOLVED_SHARE:
        return None
    return (
        f"float32 times near the horizon {float(horizon):g} are up to {spacing:.2g} apart, and {share:.0%} "
        'of one pair\'s delays are shorter. Call jax.config.update("jax_enable_x64", True) to resolve them.'
    )


@jax.jit
def _share_of_delays_below(model: Hawkes, time: Array) -> Array:
    try:
        return jnp.where(model.branching > 0, pair_kernel(model).cdf(time), 0).max()
    except HawkesError:  # A kernel without `cdf`.
        below = (sample_delays(model) < time).mean(0)
        return (below * model.branching).sum() / jnp.maximum(model.branching.sum(), 1e-30)
