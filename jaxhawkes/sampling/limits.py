"""The limits on a run, and the warnings that its precision is too coarse."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import float_dtype, is_concrete, standard_promotion
from jaxhawkes.core.sparse import beside_weights, weights_of
from jaxhawkes.core.status import Code, failure
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.space import PowerLawSpread
from jaxhawkes.starts.transient import sample_delays

MAX_EVENTS = 5e8
"""Expected events: 6 GB of results in float64."""
MAX_WORK = 2e9
"""Expected `work`: about a minute of one core."""
MOST_ENTRIES = 2**30
"""Events are indexed in 32 bits."""
_MANY_CHILDREN = 10
_NOTICEABLE = 0.01
_EPS = float(np.finfo(np.float32).eps)


def cutoff_for(capacity: int) -> int:
    """In a batch of settings, a path with more events is not finished, as it would only hold up the others."""
    return min(max(16 * capacity, 2**14), MOST_ENTRIES)


def as_limit(name: str, value: float) -> float:
    is_number = type(value) is float or (
        is_concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    )
    if not (is_number and value > 0):
        raise HawkesError(f"{name} is {quote(value)}; it must be a positive Python number, or inf for no limit.")
    return float(value)


def check_limits(events: float, work: float, max_events: float, max_work: float, bounded: bool) -> None:
    """Raise if a run that is expected to have this many events and this much work passes a limit.

    `bounded` says that the two figures are on the high side.
    """
    if work > max_work and not events > max_events:
        raise failure(
            Code.MAX_WORK,
            f"The start is expected to need {_about(work, bounded)} draws, above the limit of {max_work:g}. "
            f"Ask for fewer paths, or lift the limit with `max_work={_above(work)}`. Work grows quickly as "
            "the spectral radius nears 1, and under `start=Tilted()` as `eta` leaves its optimum.",
        )
    if events > max_events:
        also = f" and `max_work={_above(work)}`" if work > max_work else ""
        raise failure(
            Code.MAX_EVENTS,
            f"The run is expected to have {_about(events, bounded)} events, above the limit of {max_events:g}. "
            f"Ask for a shorter horizon or fewer paths, or lift the limit with "
            f"`max_events={_above(events)}`{also}.",
        )


def waste_warning(events: float, children: float) -> str | None:
    """A warning if so many events, each with so many children, take far longer than their number suggests."""
    if children < _MANY_CHILDREN or events * children < MAX_WORK:
        return None
    return (
        f"This run is slow: each of about {events:.2g} events draws {children:.3g} children, nearly all "
        "beyond the horizon. A kernel with a taper has the same delays within it, and a smaller branching."
    )


def limit_passed(code: Code, limits: tuple[float, float], foreseen: float | None = None) -> str:
    """The message for a run that has passed a limit, or whose pace shows that it would come to `foreseen`."""
    what, limit = ("events", limits[0]) if code == Code.MAX_EVENTS else ("work", limits[1])
    amount = "more" if foreseen is None else f"about {foreseen:.3g}, which is more"
    return (
        f"The run's {what} would come to {amount} than the limit of {limit:g}. "
        f"Ask for a shorter horizon or fewer paths, or raise `max_{what}`."
    )


def _about(estimate: float, bounded: bool) -> str:
    return f"{'up to ' * bounded}about {estimate:.3g}" if np.isfinite(estimate) else "more than 1e+25"


def _above(estimate: float) -> str:
    return f"{2 * estimate:.0e}"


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
        "scale beside them, which misplaces the relatives of such an event under the default start. "
        + (
            'Call jax.config.update("jax_enable_x64", True).'
            if float_dtype() == np.float32
            else "Use `start=Empty()`."
        )
    )


@standard_promotion
def share_of_unresolved_delays(model: Hawkes, horizon: Array) -> Array:
    """The greatest share of a pair's delays that are shorter than float32's steps near the horizon."""
    if horizon.dtype != np.float32:
        return jnp.zeros_like(horizon)
    weights = weights_of(model.branching)
    try:
        below = beside_weights(model.branching, pair_kernel(model).cdf(_EPS * horizon))
        return jnp.where(weights > 0, below, 0).max()
    except HawkesError:  # A kernel without `cdf`.
        below = beside_weights(model.branching, (sample_delays(model) < _EPS * horizon).mean(0))
        return (below * weights).sum() / jnp.maximum(weights.sum(), 1e-30)
