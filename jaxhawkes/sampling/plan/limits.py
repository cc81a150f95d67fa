"""The limits on a run."""

import numpy as np

from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.errors import HawkesError, shown

MAX_EVENTS = 5e8
"""Expected events: 6 GB of results in float64."""
MAX_WORK = 2e9
"""Expected `work`: about a minute of one core."""
_MANY_CHILDREN = 10


def as_limit(name: str, value: float) -> float:
    is_number = type(value) is float or (
        is_concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    )
    if not (is_number and value > 0):
        raise HawkesError(f"{name} is {shown(value)}; it must be a positive Python number, or inf for no limit.")
    return float(value)


def check_limits(events: float, work: float, max_events: float, max_work: float, bounded: bool) -> None:
    """Raise if a run that is expected to have this many events and this much work passes a limit.

    `bounded` says that the two figures are on the high side.
    """
    if work > max_work and not events > max_events:
        raise HawkesError(
            f"The start is expected to need {_about(work, bounded)} draws, above the limit of {max_work:g}. "
            f"Ask for fewer paths, or lift the limit with max_work={_above(work)}. Work grows quickly as the "
            "spectral radius nears 1, and under Tilted also as eta leaves its optimum."
        )
    if events > max_events:
        also = f" and max_work={_above(work)}" if work > max_work else ""
        raise HawkesError(
            f"The run is expected to have {_about(events, bounded)} events, above the limit of {max_events:g}. "
            f"Ask for a shorter horizon or fewer paths, or lift the limit with max_events={_above(events)}{also}."
        )


def waste_warning(events: float, children: float) -> str | None:
    """A warning if so many events, each with so many children, take far longer than their number suggests."""
    if children < _MANY_CHILDREN or events * children < MAX_WORK:
        return None
    return (
        f"This run is slow: each of about {events:.2g} events draws {children:.3g} children, nearly all "
        "beyond the horizon. A kernel with a taper has the same delays within it, and a smaller branching."
    )


def _about(estimate: float, bounded: bool) -> str:
    return f"{'up to ' * bounded}about {estimate:.3g}" if np.isfinite(estimate) else "more than 1e+25"


def _above(estimate: float) -> str:
    return f"{2 * estimate:.0e}"
