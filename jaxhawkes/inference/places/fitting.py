"""`fit` for events with places, from its own arguments to the result."""

import dataclasses

import jax
import numpy as np

from jaxhawkes.core.families import FITTED_BACKGROUNDS, FITTED_SPREADS
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.inference.fitting.comparing import compare
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.task import Found, Task
from jaxhawkes.inference.fitting.verdict import judged
from jaxhawkes.inference.places.matching import on_map_of, places_of
from jaxhawkes.inference.places.scales import Scales
from jaxhawkes.inference.places.scoring import check_some_inside
from jaxhawkes.inference.places.search import SpaceFound, SpaceTask, search
from jaxhawkes.inference.places.smoothing import NEIGHBOUR
from jaxhawkes.kernels import Exponential
from jaxhawkes.model import Hawkes
from jaxhawkes.space import Background, GaussianSpread, Space, Spread
from jaxhawkes.space.regions import bounding_box, contains, cross, region_for


def fit_places(task: Task, spread: object, region: object, background: object) -> Fit:
    plan = _checked_plan(task, spread, region, background)
    counted = task.data.counted & contains(np.asarray(plan.space.region), plan.places)
    _check_enough(plan, counted)
    counts = np.bincount(task.data.types[counted], minlength=len(task.data.counts))
    task = task._replace(data=task.data._replace(counts=counts))
    outcomes: dict[object, SpaceFound] = {}

    def of_family(task: Task) -> Found:
        outcomes[task.initial] = search(task, plan)
        return outcomes[task.initial].found

    if task.initial != "auto":
        return _result(task, plan, of_family(task), outcomes[task.initial], region is None)
    family, found, rows = compare(task, of_family)
    return dataclasses.replace(_result(task, plan, found, outcomes[family], region is None), compared=rows)


def _checked_plan(task: Task, spread: object, region: object, background: object) -> SpaceTask:
    own, events = task.initial.space if isinstance(task.initial, Hawkes) else None, task.events
    _check_choice("spread", spread, FITTED_SPREADS, Spread, "a Spread to start from")
    _check_choice("background", background, FITTED_BACKGROUNDS, Background, "a Grid or Smoothed to keep")
    if own is not None and (spread is not None or region is not None):
        raise HawkesError("initial has a space already, whose spread is fitted; leave spread and region out.")
    places = places_of(events if own is None else on_map_of(own, events))
    if not np.ptp(places, axis=0).any():
        raise HawkesError(
            f"All {len(places):,} events lie at one place, {places[0].tolist()}, so there is no spread to fit. "
            "Leave out spread, region and background to fit their times alone."
        )
    if own is not None:
        vertices = np.asarray(own.region, np.float64)
    else:
        vertices = _default_region(places) if region is None else region_for(region, places, events.centre)
    check_some_inside(vertices, places)

    kept = own.background if own is not None and background is None else background
    start = spread if isinstance(spread, Spread) else GaussianSpread(1.0) if own is None else own.spread
    centre = events.centre if own is None else own.centre or events.centre
    space = Space(vertices, start, kept if isinstance(kept, Background) else None, centre)
    family = None if own is not None or isinstance(spread, Spread) else str(spread or "power_law")
    _check_start(task, space, family)
    scales = Scales.of(vertices, places, task.data.marks)
    return SpaceTask(jax.tree.map(np.float64, space), places, scales, family, background == "smoothed")


def _check_choice(name: str, value: object, families: tuple[str, ...], kind: type, other: str) -> None:
    if not (value is None or isinstance(value, kind) or (isinstance(value, str) and value in families)):
        raise HawkesError(f"{name} is {shown(value)}; it must be one of {', '.join(families)}, or {other}.")


def _check_start(task: Task, space: Space, family: str | None) -> None:
    d = len(task.data.counts)
    branching = task.initial.branching if isinstance(task.initial, Hawkes) else np.ones((d, d))
    Hawkes(
        np.ones(d), branching, Exponential(1.0), space=space
    )  # It refuses a spread that does not suit the types.
    for word in task.fixed:
        is_spatial = word.startswith(("space", "spread", "sigma")) or (word == "tail" and task.marks != "pareto")
        has_value = family is None if is_spatial else isinstance(task.initial, Hawkes)
        if not has_value and word.rpartition(".")[2] not in ("upper", "profile", "growth"):
            way_out = "a Spread with that value as spread" if is_spatial else "a Hawkes with that value as initial"
            raise HawkesError(f"fixed holds {shown(word)}, but a family gives it no value. Give {way_out}.")


def _default_region(places: np.ndarray) -> np.ndarray:
    offsets = places - places[0]
    farthest = offsets[abs(offsets).sum(1).argmax()]
    if abs(cross(offsets, farthest)).max() <= 1e-7 * farthest @ farthest:
        raise HawkesError(
            "All places lie on one line, so they cover no area and no spread in the plane fits them. Check that "
            "the two columns of place are the right ones."
        )
    return bounding_box(places)


def _check_enough(plan: SpaceTask, counted: np.ndarray) -> None:
    n_places = len(np.unique(plan.places[counted], axis=0))
    if not n_places:
        raise HawkesError("No event lies in the region from begin on; choose an earlier begin or a wider region.")
    if plan.smoothed and n_places <= NEIGHBOUR:
        raise HawkesError(
            f"The region has events at {n_places} places, and a smoothed background needs more than {NEIGHBOUR}. "
            'Choose background="uniform".'
        )


def _result(task: Task, plan: SpaceTask, found: Found, outcome: SpaceFound, by_default: bool) -> Fit:
    catalogue, model, notes = outcome.catalogue, found.model, []
    assert model.space is not None
    if by_default and getattr(task.initial, "space", None) is None:
        notes.append("The region is the events' bounding box.")
    if outside := int((~catalogue.inside).sum()):
        notes.append(f"{outside:,} events lie outside the region, and only excite.")
    if plan.smoothed:
        notes.append("The log-likelihood leaves each event out of its own background.")
    doubts = plan.scales.doubts_about(model.space.spread, np.asarray(model.branching))
    if task.events.resolution:
        doubts += (
            f"The times are rounded to {task.events.resolution:g}, and a fit with places takes them as exact, "
            "which biases it unless delays are much longer.",
        )
    chances = np.where(task.data.counted, 0.0, np.nan)
    chances[catalogue.targets] = outcome.chances
    found = found._replace(notes=(*found.notes, *notes), doubts=(*found.doubts, *doubts))
    residuals = catalogue.residuals(model, outcome.anchor.parts)
    fit = judged(task, found, residuals=residuals, immigrant_chances=chances)

    def completed(tree: Hawkes, background: Background | None) -> Hawkes:
        return tree._replace(
            space=tree.space and tree.space._replace(background=background, centre=plan.space.centre)
        )

    zeros = jax.tree.map(np.zeros_like, outcome.background)
    return dataclasses.replace(
        fit, model=completed(fit.model, outcome.background), stderr=completed(fit.stderr, zeros)
    )
