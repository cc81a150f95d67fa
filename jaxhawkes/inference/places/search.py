"""The search for a model with places: a start on a grid, and then rounds that each end with all pairs."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting import marks, starts, temporal
from jaxhawkes.inference.fitting.codings import Coding, built_in_coding
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.scoring import in_float64
from jaxhawkes.inference.fitting.search import Minimum, Point, approach, minimise
from jaxhawkes.inference.fitting.task import Found, Task
from jaxhawkes.inference.places.sampled import Anchor, SampledLikelihood
from jaxhawkes.inference.places.scales import Scales
from jaxhawkes.inference.places.scoring import Catalogue, without_background
from jaxhawkes.inference.places.smoothing import Smoother, density_from_others
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.places.pairs import Excitation
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes
from jaxhawkes.space import Background, PowerLawSpread, Space

_DELAYS, _WIDTHS = 6, 4
_LONGEST_TAPER = 10
"""In windows. With places, Omori's exponent is often below 1. A longer taper then changes nothing in the window,
and only adds to the branching without end."""
_MOST_ROUNDS = 20
_MOST_SMOOTHINGS = 30
_SHORT_STEP, _WELL_FORETOLD = 0.1, 2e-3
"""The search ends when a round gains less log-likelihood than the first, and the sample missed by the second."""
_SETTLED = 2e-4
"""A background is that of its own immigrants when their chances change by less than this, on average."""


class SpaceTask(NamedTuple):
    """What is to be fitted of a space."""

    space: Space
    places: np.ndarray
    scales: Scales
    family: str | None
    """Of the spread, if the space's own is no start."""
    smoothed: bool


class SpaceFound(NamedTuple):
    found: Found
    """Its model has no background and no centre."""
    catalogue: Catalogue
    anchor: Anchor
    background: Background | None
    chances: np.ndarray
    """For each of the catalogue's targets, of being an immigrant."""


def search(task: Task, plan: SpaceTask) -> SpaceFound:
    law = None if task.marks is None else marks.first_marks(task.marks, task.data)
    model = _first_model(task, plan, law, task.initial)
    catalogue = Catalogue(model, task.data, plan.places)
    places = plan.places[catalogue.targets]
    likelihood = SampledLikelihood(catalogue, density_from_others(plan.space, places))
    likelihood.draw(_any_parents(task, plan), np.ones(len(plan.places)))
    smoother = Smoother(np.asarray(plan.space.region), places) if plan.smoothed else None
    if smoother is not None:
        likelihood.density = smoother.smoothed(np.ones(len(places)))[1]

    if task.initial in starts.AFTER_AN_EXPONENTIAL:
        simpler = _first_model(task, plan, law, "exponential")
        rough = _rough(task, plan, likelihood, simpler, "exponential").model
        model = _first_model(task, plan, law, task.initial, float(rough.kernel.find_mean_delay()))
        found = _rough(task, plan._replace(family=None), likelihood, model._replace(space=rough.space), None)
    else:
        found = _rough(task, plan, likelihood, model, task.initial if isinstance(task.initial, str) else None)
    likelihood.anchor_at(found.model, found.objective.parameters.moving)
    found = found._replace(minimum=_again(found.objective, found.minimum.x))
    if smoother is not None:
        found = _with_own_background(found, likelihood, smoother)[0]
    found = temporal.unbounded(task, found, likelihood, _codings(task, plan, model))
    return _finished(found, likelihood, smoother, plan.space.background)


def _first_model(
    task: Task, plan: SpaceTask, law: Marks | None, initial: str | Hawkes, delay: float = 0.0
) -> Hawkes:
    if isinstance(initial, Hawkes):
        model = temporal.starting_model(task, initial, law)
    else:
        model = temporal.first_of_family(task, initial, law, delay or task.data.gaps[2])
    space = plan.space
    if plan.family is not None:
        space = space._replace(spread=plan.scales.spread(plan.family, plan.scales.near, model.marks))
    return in_float64(without_background(model._replace(space=space)))


def _codings(task: Task, plan: SpaceTask, model: Hawkes) -> Mapping[str, Coding | None]:
    assert model.space is not None
    codings = plan.scales.codings(model.space.spread, model.marks)
    if isinstance(model.kernel, PowerLaw):
        taper = built_in_coding("kernel.taper", model.kernel, np.asarray(model.kernel.taper), task.data)
        codings["kernel.taper"] = taper._replace(high=_LONGEST_TAPER * task.data.end)
    return codings


def _any_parents(task: Task, plan: SpaceTask) -> Excitation:
    """Heavy tails in time and space, so that the first sample serves whatever scales the search tries."""
    laws = PowerLaw(1.0, task.data.gaps[1], task.data.end), PowerLawSpread(plan.scales.near, 0.25)
    kernel, spread = jax.tree.map(lambda leaf: np.full((1, 1), leaf), laws)
    return Excitation(jax.device_put(np.ones((len(task.data.counts),) * 2)), kernel, spread)


def _rough(task: Task, plan: SpaceTask, likelihood: SampledLikelihood, model: Hawkes, family: str | None) -> Found:
    """From the best of a grid of delays, for a `family` of kernel, and of widths, for a family of spread."""
    data, objective = task.data, task.objective(model, likelihood, _codings(task, plan, model))
    kernels, spaces = [model.kernel], [model.space]
    if family is not None:
        delays = np.geomspace(min(data.gaps[1], data.end / 100), data.end / 10, _DELAYS)
        kernels = [starts.KERNELS[family](delay, data.end) for delay in delays]
    if plan.family is not None and model.space is not None:
        widths = np.geomspace(plan.scales.near / 2, plan.scales.across / 10, _WIDTHS)
        spaces = [model.space._replace(spread=plan.scales.spread(plan.family, w, model.marks)) for w in widths]
    x = objective.parameters.start
    if len(kernels) * len(spaces) > 1:
        trials = (model._replace(kernel=kernel, space=space) for kernel in kernels for space in spaces)
        rated = (starts.shared_out(objective, objective.parameters.vector(in_float64(m)), 1) for m in trials)
        x = max(rated, key=lambda pair: pair[0])[1]
    point = approach(objective, x)
    if point.value == np.inf:
        raise HawkesError(
            "At the start of the search, some event has an intensity of 0. Give its type a positive baseline and "
            "the background some mass at its place, or choose a later begin."
        )
    return Found(objective, minimise(objective, point))


def _again(objective: Objective, x: np.ndarray) -> Minimum:
    return minimise(objective, Point(x, *objective(x)))


def _with_own_background(
    found: Found, likelihood: SampledLikelihood, smoother: Smoother
) -> tuple[Found, Background, bool]:
    """Smooth and search in turn, on the sample. The last result says whether the two have settled."""
    objective, before, settled = found.objective, np.full(1, np.inf), False
    for _ in range(_MOST_SMOOTHINGS):
        chances = likelihood.chances(found.model, objective.parameters.moving)
        settled = bool(abs(chances - before).mean() < _SETTLED)
        (background, likelihood.density), before = smoother.smoothed(chances), chances
        found = found._replace(minimum=_again(objective, found.minimum.x))
        if settled:
            break
    return found, background, settled


def _finished(
    found: Found, likelihood: SampledLikelihood, smoother: Smoother | None, background: Background | None
) -> SpaceFound:
    objective, parameters = found.objective, found.objective.parameters
    anchor, done, settled = likelihood.anchor_at(found.model, parameters.moving), False, True
    for _ in range(_MOST_ROUNDS):
        likelihood.correct(anchor, parameters)
        start, before = found.minimum.x, anchor
        found = found._replace(minimum=_again(objective, start))
        if smoother is not None:
            found, background, settled = _with_own_background(found, likelihood, smoother)
        at_start, at_end = (objective(x)[0] for x in (start, found.minimum.x))
        foretold = likelihood(found.model, parameters.moving)[0] - likelihood(before.model, parameters.moving)[0]
        anchor = likelihood.anchor_at(found.model, parameters.moving)
        missed = foretold - (likelihood.exact(anchor) - likelihood.exact(before))
        if done := settled and at_start - at_end < _SHORT_STEP and abs(missed) < _WELL_FORETOLD:
            break
        if not missed < at_start - at_end:
            # The sample misled the search. Near the last anchor it cannot.
            found = found._replace(minimum=found.minimum._replace(x=start + (found.minimum.x - start) / 4))
            anchor = likelihood.anchor_at(found.model, parameters.moving)
    found = found._replace(minimum=found.minimum._replace(converged=bool(found.minimum.converged and done)))
    immigrants = anchor.parts.rates[likelihood.catalogue.targets] * likelihood.density
    return SpaceFound(found, likelihood.catalogue, anchor, background, immigrants / (immigrants + anchor.met))
