"""Where a search starts. The guesses come from the events, so that they suit any unit of time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.inference.fitting import marks
from jaxhawkes.inference.fitting.labels import check_names, leaves_of
from jaxhawkes.inference.fitting.minimise import approach, go_on_from, quasi_newton
from jaxhawkes.inference.fitting.objective import Objective, Point
from jaxhawkes.inference.fitting.task import Task, even_branching
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.places.spatial import without_background
from jaxhawkes.model import Hawkes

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

_AFTER_AN_EXPONENTIAL = ("gamma", "histogram")
"""These take their delay from an exponential fit: long delays are dear for the one, and the other's edges stay."""
_MANY_EVENTS = 2**18
"""With so many, the likelihood tells delays apart on a coarser grid and after fewer steps."""
_FIRST_EVENTS = 2**14
_PEAKED, _N_PEAKS, _LATEST_PEAK = 8.0, 8, 16
"""A gamma shape whose peaks may lie an octave apart; their number; and the latest of them, in mean gaps."""
_PARTS = ("baseline", "branching", "kernel", "marks", "profile", "branching_profile")
_HAVE_VALUES = ("upper", "profile", "growth")
"""What `fixed` may hold beside a family."""


class _Effort(NamedTuple):
    """Of the search over a grid of delays."""

    spacing: float
    most_delays: int
    n_steps: int
    """In the baselines and the links, at each delay."""
    most_peaks: int


_USUAL, _FOR_MANY = _Effort(4, 20, 3, 3), _Effort(10, 20, 1, 3)
_WITH_INHIBITION, _WITH_PLACES, _BY_STEPS = _Effort(4, 14, 8, 2), _Effort(2, 6, 1, 1), _Effort(3, 8, 12, 2)


def guess(task: Task) -> tuple[Objective, np.ndarray]:
    """The objective, and a vector near its minimum."""
    initial, data = task.initial, task.data
    if task.start is not None and (near := _from_the_start(task, task.start)) is not None:
        return near
    if isinstance(initial, Hawkes):
        shape, model = _from_a_model(task, initial)
        objective = task.objective(shape)
        return objective, _best_start(task, objective, model).x
    shape = _first_model(task, initial, min(data.gaps[2], task.longest))
    is_dear = initial in _AFTER_AN_EXPONENTIAL or (task.inhibits and initial != "exponential")
    if not is_dear or (task.by_steps and initial == "gamma"):
        objective = task.objective(shape)
        return objective, _best_start(task, objective, shape).x
    simpler, x = guess(task._replace(initial="exponential"))
    model = simpler.parameters.model(x)
    shape = _first_model(task, initial, typical_delay(model) or data.gaps[2])
    objective = task.objective(shape)
    x = objective.parameters.vector(
        model._replace(kernel=shape.kernel) if model.branching.any() else without_background(shape)
    )
    if initial == "gamma" and not (task.inhibits or task.placing):
        # An exponential, which is the gamma law of shape 1, may have seen nothing of a link that comes late.
        latest = _LATEST_PEAK / data.rates.sum()
        latest = latest if task.links is None else max(latest, 2 * (typical_delay(model) or 0))
        rated = [(simpler(simpler.parameters.vector(model)).value, x), *_peaked_guesses(objective, latest)]
        x = min(rated, key=lambda pair: pair[0])[1]
    return objective, approach(objective.using(objective.likelihood.rough()), x).x


def typical_delay(model: Hawkes) -> float | None:
    """The longest among the pairs that interact, or None if it is unknown."""
    kernel = model.kernel
    delays: Numbers
    if isinstance(
        kernel, PowerLaw
    ):  # Its mean may be infinite. Without a taper, 63% of the delays are below this.
        delays = kernel.scale * np.expm1(1 / np.maximum(kernel.exponent - 1, 0.05))
        delays = delays if kernel.is_untapered else np.minimum(delays, kernel.taper / 10)
    else:
        delays = np.asarray(kernel.find_mean_delay())
    longest = float(np.where(model.branching != 0, delays, 0).max())
    return longest if 0 < longest < np.inf else None


def _complete(task: Task, model: Hawkes) -> Hawkes:
    """With the parts that `fit` was given beside `initial`."""
    law = model.marks if task.marks is None else marks.first_marks(task.marks, task.data)
    space = task.placing and task.placing.guesses(law)[0]
    model = model if task.clock.zone is None else model.with_clock(task.clock)
    model = in_float64(model._replace(marks=law, space=space, **task.profiles))
    leaves = leaves_of(model)
    check_names(leaves, task.fixed)
    for word in (word for word in task.fixed if word.rpartition(".")[2] not in _HAVE_VALUES):
        if all(leaf.is_of_a_profile for leaf in leaves if leaf.answers_to(word)):
            continue
        in_space = all(leaf.name.startswith("space") for leaf in leaves if leaf.answers_to(word))
        if in_space and task.placing and task.placing.family:
            raise HawkesError(
                f"fixed holds {quote(word)}, but a family gives it no value. "
                "Give a Spread with that value as `spread`."
            )
        if not in_space and isinstance(task.initial, str):
            raise HawkesError(
                f"fixed holds {quote(word)}, but initial is a family, which gives it no value. "
                "Give a Hawkes with that value as initial."
            )
    return model


def _first_model(task: Task, family: str, delay: float) -> Hawkes:
    """Every event has the same children: half of all events, or with inhibition hardly any."""
    data, share = task.data, 0.005 if task.inhibits else 0.5
    baseline, branching = (1 - share) * data.rates, share * _first_links(task)
    baseline = np.where(baseline > 0, baseline, baseline.mean() * ("baseline" in task.ties))
    return _complete(task, Hawkes(baseline, branching, KERNELS[family](delay, data.end)))


def _first_links(task: Task) -> np.ndarray:
    """Each type's events are all children, of the sources that it may have. A tied link needs no events."""
    data = task.data
    if task.links is None and "branching" not in task.ties:
        return even_branching(data)
    sources, counts = (np.maximum(x, "branching" in task.ties) for x in (data.sources, data.counts))
    links = (sources > 0)[:, None] & (True if task.links is None else task.links)
    return links * np.minimum(counts / np.maximum(sources @ links, 1), 1)


def _from_the_start(task: Task, start: Hawkes) -> tuple[Objective, np.ndarray] | None:
    """With each part of `start` that is shaped as the task needs it; None if that leaves the kernel to guess."""
    initial = task.initial
    if isinstance(initial, Hawkes):
        shape = _from_a_model(task, initial)[0]
    else:
        shape = _first_model(task, initial, min(typical_delay(start) or task.data.gaps[2], task.longest))

    def layout(part: object) -> object:
        return jax.tree.structure(part), [np.shape(leaf) for leaf in jax.tree.leaves(part)]

    parts = {name: own for name in _PARTS if layout(own := getattr(start, name)) == layout(getattr(shape, name))}
    if task.placing or (initial in _AFTER_AN_EXPONENTIAL and "kernel" not in parts):
        return None
    objective = task.objective(shape)
    x = objective.parameters.vector(shape._replace(**parts))
    if len(parts) < len(_PARTS) or task.steps or objective(x).value == np.inf:
        options = x, objective.parameters.start
        x = approach(
            objective.using(objective.likelihood.rough()), min(options, key=lambda x: objective(x).value)
        ).x
    return objective, x


def _from_a_model(task: Task, initial: Hawkes) -> tuple[Hawkes, Hawkes]:
    """A model whose zeros are to stay, and the start.

    A type without events has no immigrants and no parents, and its children cannot be known.
    """
    data, model = task.data, _complete(task, initial)
    if initial.marks is not None:
        marks.check_in_range(initial.marks, data)
    held = {leaf.name for leaf in leaves_of(model) if any(map(leaf.answers_to, task.fixed))}
    known, inhibition = np.outer(data.sources > 0, data.counts > 0) | ("branching" in task.ties), model.inhibition
    if task.links is not None:
        known &= task.links
        has_link = (model.branching if inhibition is None else model.branching + inhibition.weights) > 0
        model = model._replace(branching=np.where(has_link, model.branching, _first_links(task) / 10))
    if "baseline" not in {*held, *task.ties}:
        model = model._replace(baseline=model.baseline * (data.counts > 0))
    if "branching" not in held:
        model = model._replace(branching=model.branching * known)
    if inhibition is None or "inhibition.weights" in held:
        return model, model
    weights = inhibition.weights * known
    if not task.signed:
        return (model := model._replace(inhibition=inhibition._replace(weights=weights))), model
    shape, start = (model._replace(branching=model.branching + s * weights, inhibition=None) for s in (1, -1))
    return shape, start


def _best_start(task: Task, objective: Objective, model: Hawkes) -> Point:
    """The best of the rough fits that start from the peaks of the likelihood over a grid of delays and widths.

    Of many events, the first few stand in for all at the delays that are short beside their window.
    """
    data, objective = objective.data, objective.using(objective.likelihood.rough())
    if isinstance(task.initial, Hawkes) and not (task.placing and task.placing.family):
        return approach(objective, objective.parameters.vector(without_background(model)))
    shortest, is_long = min(data.gaps[1], data.end / 100), len(data.times) >= _MANY_EVENTS
    effort = (
        _WITH_PLACES if task.placing else _WITH_INHIBITION if task.inhibits else _FOR_MANY if is_long else _USUAL
    )
    if task.by_steps:
        shortest, effort, is_long = data.step, _BY_STEPS, False
    part = data.first(_FIRST_EVENTS) if is_long and not task.placing else None
    if part is not None and part.end > part.begin and (part.counts[data.counts > 0] > 0).all():
        of_part = objective.on(part, len(data.times))
        point = go_on_from(of_part, _best_start(task, of_part, model), objective)
        slow = max(shortest, part.end / 20)
        if -point.value > _most_if_slow(task, slow) or point.value < min(
            loss for loss, _ in _on_a_grid(task, objective, slow, effort)
        ):
            return point
    losses, candidates = zip(*_on_a_grid(task, objective, shortest, effort), strict=True)
    points = (approach(objective, candidates[k]) for k in _troughs(losses)[: effort.most_peaks])
    return min(points, key=lambda point: point.value)


def _most_if_slow(task: Task, delay: float) -> float:
    """A generous bound on the log-likelihood under delays this long, or infinity beside marks and profiles.

    Such a kernel gains less over a Poisson process than a rate does that is free in each span of that length.
    """
    from scipy.special import xlogy

    data, d = task.data, len(task.data.counts)
    if data.marks is not None or task.inhibits or any(task.profiles.values()):
        return np.inf
    (begins, ends, _), rows = map(np.asarray, data.windows), data.counted
    n_spans, laid = math.ceil(data.exposure / delay), data.times + (np.cumsum(ends - begins) - ends)[data.paths]
    if data.n_paths > n_spans:  # A kernel starts afresh in each path.
        return np.inf
    counts = np.bincount(((laid * (n_spans / data.exposure)).astype(int) * d + data.types)[rows])
    even, free = xlogy(data.counts, data.rates).sum(), xlogy(counts, counts * n_spans / data.exposure).sum()
    return float(even - data.counts.sum() + 2 * (free - even))


def _on_a_grid(
    task: Task, objective: Objective, shortest: float, effort: _Effort
) -> list[tuple[float, np.ndarray]]:
    """The loss and x for typical delays from `shortest` up, each at its best width."""
    parameters, end = objective.parameters, objective.data.end
    model = parameters.model(parameters.start)
    kernels, spaces = [model.kernel], [model.space]
    if isinstance(task.initial, str):
        n_delays = min(effort.most_delays, 2 + int(np.log(end / 4 / shortest) / np.log(effort.spacing)))
        delays = np.geomspace(shortest, min(end / (10 if task.placing else 4), task.longest), n_delays)
        kernels = [jax.tree.map(np.asarray, KERNELS[task.initial](delay, end)) for delay in delays]
    if task.placing and model.space:
        spaces = [model.space._replace(spread=space.spread) for space in task.placing.guesses(model.marks)]
    improve = _gradient_steps if task.inhibits or task.by_steps else _em_steps

    def at(kernel: Kernel) -> tuple[float, np.ndarray]:
        trials = (parameters.vector(model._replace(kernel=kernel, space=space)) for space in spaces)
        return min((improve(objective, x, effort.n_steps) for x in trials), key=lambda pair: pair[0])

    return list(map(at, kernels))


def _peaked_guesses(objective: Objective, latest: float) -> Iterator[tuple[float, np.ndarray]]:
    parameters, data = objective.parameters, objective.data
    model, longest = parameters.model(parameters.start), min(latest, data.end / 4)
    for delay in longest / 2.0 ** np.arange(_N_PEAKS):
        kernel = jax.tree.map(np.asarray, Gamma(_PEAKED, _PEAKED / delay))
        yield _em_steps(objective, parameters.vector(model._replace(kernel=kernel)), _USUAL.n_steps)


def _em_steps(objective: Objective, x: np.ndarray, n_steps: int) -> tuple[float, np.ndarray]:
    """The loss after steps of EM, which share the events out among their causes, and x after one more."""
    data, parameters = objective.data, objective.parameters
    for _ in range(n_steps + 1):
        value, slopes = objective.evaluate(model := parameters.model(x))
        if not np.isfinite(value):
            return np.inf, x
        baseline = model.baseline * (1 + slopes.baseline / data.exposure)
        branching = model.branching * np.maximum(1 + slopes.branching / np.maximum(data.sources, 1)[:, None], 0.01)
        x = parameters.vector(model._replace(baseline=baseline, branching=branching))
    return -value, x


def _gradient_steps(objective: Objective, x: np.ndarray, n_steps: int) -> tuple[float, np.ndarray]:
    """The same with inhibition or for counts by step, where EM does not hold."""
    moves = np.isin(objective.parameters.names, ["baseline", "branching", "branching_profile.factors"])
    start, diagonal = objective.choose_sides(objective(x)), np.full(moves.sum(), objective.stiffness)
    x, value, _ = quasi_newton(objective, start, diagonal, moves, n_steps, 0.1)
    return value, x


def _troughs(values: Sequence[float]) -> list[int]:
    """The places of the local minima, from the lowest up."""
    walled = [np.inf, *values, np.inf]
    return sorted(
        (k for k, value in enumerate(values) if walled[k] >= value <= walled[k + 2]), key=values.__getitem__
    )
