"""Starting values, taken from the events so that they suit any unit of time."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.scoring import in_float64
from jaxhawkes.inference.fitting.search import Point, approach
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Profile

_EDGES = np.array([0, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16])

KERNELS: dict[str, Callable[[float, float], Kernel]] = {
    "exponential": lambda delay, window: Exponential(1 / delay),
    "exponential_mixture": lambda delay, window: ExponentialMixture([0.5, 0.5], [1 / delay, 0.05 / delay]),
    "power_law": lambda delay, window: PowerLaw(1.5, delay),
    "tapered_power_law": lambda delay, window: PowerLaw(1.2, delay, min(1000 * delay, window)),
    "gamma": lambda delay, window: Gamma(1.0, 1 / delay),
    "histogram": lambda delay, window: Histogram(delay * _EDGES, -np.diff(np.exp(-_EDGES / 2))),
}
"""Each family's kernel for a typical delay and a length of window."""

AFTER_AN_EXPONENTIAL = ("gamma", "histogram")
"""These take their delay from an exponential fit: long delays are dear for the one, and the other's edges stay."""

_MOST_DELAYS = 20
_MANY_EVENTS = 2**18
"""With so many, the likelihood tells delays apart on a coarser grid and after fewer steps."""
_FIRST_EVENTS = 2**14
_MOST_PEAKS = 3


def first_model(data: Data, kernel: Kernel, marks: Marks | None, profile: Profile | None = None) -> Hawkes:
    """Half of each type's events are immigrants, and every event has the same children."""
    branching = np.outer(data.sources > 0, data.counts / data.sources.sum()) / 2
    return in_float64(Hawkes(data.rates / 2, branching, kernel, marks=marks, profile=profile))


def best_start(objective: Objective, family: str) -> Point:
    """The best of the rough fits that start from the peaks of the likelihood over a grid of typical delays.

    Of many events, the first few stand in for all at the delays that are short beside their window.
    """
    data = objective.data
    shortest, quick = min(data.gaps[1], data.end / 100), _from_first_events(objective, family)
    if quick is not None:
        point, reach = quick
        values, _ = _on_a_grid(objective, family, max(shortest, reach))
        if max(values) < -point.value:
            return point
    values, candidates = _on_a_grid(objective, family, shortest)
    return min((approach(objective, candidates[k]) for k in _peaks(values)), key=lambda point: point.value)


def _from_first_events(objective: Objective, family: str) -> tuple[Point, float] | None:
    """A start from the first of many events, and the longest delay that they can judge."""
    data = objective.data
    if len(data.times) < _MANY_EVENTS:
        return None
    part = data.first(_FIRST_EVENTS)
    if part.end <= part.begin or ((part.counts == 0) & (data.counts > 0)).any():
        return None
    x = best_start(objective.on(part, len(data.times)).rough(), family).x
    return Point(x, *objective(x)), part.end / 20


def _on_a_grid(objective: Objective, family: str, shortest: float) -> tuple[list[float], list[np.ndarray]]:
    """The log-likelihood and x for typical delays from `shortest` up."""
    data, parameters, longest = objective.data, objective.parameters, objective.data.end / 4
    spacing, n_steps = (4, 3) if len(data.times) < _MANY_EVENTS else (10, 1)
    n_delays = min(_MOST_DELAYS, 2 + int(np.log(longest / shortest) / np.log(spacing)))
    values, candidates = [], []
    for delay in np.geomspace(shortest, longest, n_delays):
        model = parameters.model(parameters.start)._replace(
            kernel=jax.tree.map(np.asarray, KERNELS[family](delay, data.end))
        )
        value, x = shared_out(objective, parameters.vector(model), n_steps)
        values.append(value)
        candidates.append(x)
    return values, candidates


def shared_out(objective: Objective, x: np.ndarray, n_steps: int) -> tuple[float, np.ndarray]:
    """The log-likelihood after steps of EM, which share events out among their causes, and x after one more."""
    data, parameters = objective.data, objective.parameters
    for _step in range(n_steps + 1):
        model = parameters.model(x)
        value, _, slopes = objective.evaluate(model)
        if not np.isfinite(value):
            return -np.inf, x
        baseline = model.baseline * (1 + slopes.baseline / data.exposure)
        branching = model.branching * np.maximum(1 + slopes.branching / np.maximum(data.sources, 1)[:, None], 0.01)
        x = parameters.vector(model._replace(baseline=baseline, branching=branching))
    return value, x


def _peaks(values: Sequence[float]) -> list[int]:
    """The places of the highest local maxima."""
    walled = [-np.inf, *values, -np.inf]
    peaks = [k for k, value in enumerate(values) if walled[k] <= value >= walled[k + 2]]
    return sorted(peaks, key=lambda k: -values[k])[:_MOST_PEAKS]
