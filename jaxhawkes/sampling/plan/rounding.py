"""The warning that float32 is too coarse for a window."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import float_dtype, is_concrete, lenient
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.space import PowerLawSpread
from jaxhawkes.starts.transient import sample_delays

_NOTICEABLE = 0.01
_EPS = float(np.finfo(np.float32).eps)


def rounding_warning(horizon: float, events: float, unresolved: float, edges: np.ndarray | None) -> str | None:
    """A warning if rounding matters beside the delays, the bins, or without bins the gaps between events."""
    if float_dtype() != np.float32:
        return None
    place, spacing = horizon, float(np.spacing(np.float32(horizon)))
    if unresolved > _NOTICEABLE:
        spacing, harm = _EPS * horizon, f"{unresolved:.0%} of one pair's delays are shorter"
    elif edges is not None:
        if not len(edges):  # They are traced.
            return None
        spacings = np.spacing(edges[1:].astype(np.float32))
        worst = int(np.argmax(spacings / np.diff(edges)))
        place, spacing, width = edges[worst + 1], spacings[worst], edges[worst + 1] - edges[worst]
        if spacing <= _NOTICEABLE * width:
            return None
        harm = f"a bin there is only {width:.2g} wide"
    elif spacing * events > _NOTICEABLE * horizon > 0:
        harm = f"the mean gap between events is only {horizon / events:.2g}, so many will tie"
    else:
        return None
    return (
        f"float32 times near {place:g} are up to {spacing:.2g} apart, and {harm}. "
        'Call jax.config.update("jax_enable_x64", True) to resolve them.'
    )


def spread_warning(model: Hawkes) -> str | None:
    """A warning if steps are so unequal that the way back from a seed to its ancestors loses their places."""
    spread = model.space and model.space.spread
    if not (isinstance(spread, PowerLawSpread) and is_concrete(spread.tail, model.branching)):
        return None
    tail = np.where(np.asarray(model.branching) > 0, np.asarray(spread.tail), np.inf).min()
    share = float(np.finfo(float_dtype()).eps) ** (2 * float(tail))
    if share < _NOTICEABLE / 10:
        return None
    return (
        f"With a tail of {tail:.2g}, {share:.1%} of the steps are so long that {float_dtype()} loses the spread's "
        "scale beside them, which misplaces the relatives of such an event under Ancestral(). "
        + (
            'Call jax.config.update("jax_enable_x64", True).'
            if float_dtype() == np.float32
            else "Start from Empty."
        )
    )


@lenient
def share_of_unresolved_delays(model: Hawkes, horizon: Array) -> Array:
    """The greatest share of a pair's delays that are shorter than float32's steps near the horizon."""
    if horizon.dtype != np.float32:
        return jnp.zeros_like(horizon)
    try:
        return jnp.where(model.branching > 0, pair_kernel(model).cdf(_EPS * horizon), 0).max()
    except HawkesError:  # A kernel without `cdf`.
        below = (sample_delays(model) < _EPS * horizon).mean(0)
        return (below * model.branching).sum() / jnp.maximum(model.branching.sum(), 1e-30)
