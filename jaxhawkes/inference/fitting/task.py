"""What the steps of `fit` share: its events and its arguments, ready for a search."""

import dataclasses
import datetime
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.clock import Clock
from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.correction.steps import Steps, jitter, steps_of
from jaxhawkes.inference.fitting.arguments import Arguments, check_choices, fixed_names, selects_links
from jaxhawkes.inference.fitting.links import FEWEST_TO_SELECT, checked_links, checked_ties
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import LINKS, Parameters
from jaxhawkes.inference.fitting.places import Placing, plan_places
from jaxhawkes.inference.fitting.profiles import centred, first_profiles
from jaxhawkes.inference.fitting.seasons import phases_of
from jaxhawkes.inference.fitting.tallies import is_table, step_data
from jaxhawkes.kernels import Kernel
from jaxhawkes.likelihood.data import Data, check_is_events, checked_data, excluded_spans
from jaxhawkes.likelihood.interface import Likelihood
from jaxhawkes.likelihood.mark_bins import grid_step, middles
from jaxhawkes.likelihood.places.spatial import without_background
from jaxhawkes.likelihood.scoring import choose_likelihood
from jaxhawkes.marks import GutenbergRichter
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Piecewise, Profile

_EVENTS_IN_A_NETWORKS_STEP = 5
"""Of one type."""
_OF_THE_MODEL = {
    "initial",
    "fixed",
    "profile",
    "branching_profile",
    "longest",
    "codings",
    "exclude",
    "links",
    "selected",
}
"""The arguments that the remedies change without a change to the `whole` data, but for its phases."""


class Task(NamedTuple):
    events: Events
    given: Arguments
    arguments: Arguments
    """Those that were `given`, and what the `remedies` have added."""
    remedies: tuple[str, ...]
    whole: Data
    """It has marks and places only if the model will. Rounded times are jittered, or counted by step."""
    exclude: np.ndarray
    """Rows of path, start and end."""
    data: Data
    """The `whole` without those spans."""
    initial: str | Hawkes
    marks: str | None
    fixed: tuple[str, ...]
    l1: float
    profiles: dict[str, Profile | None]
    """The model's two, to start from, whether or not they came with `initial`."""
    covariates: Profile | None
    """As they were read, if `profiles` has them centred."""
    clock: Clock
    """Of the profiles. The phases of `data` count from its origin."""
    steps: Steps | None
    placing: Placing | None
    signed: bool
    """Whether the search holds each pair's branching and inhibition as one number of either sign."""
    links: np.ndarray | None
    """The pairs that may have a link, unless those are all, or those of `initial`."""
    selects: bool
    ties: dict[str, np.ndarray]
    on_call: Callable[[], object]
    start: Hawkes | None = None
    """A model near the best one, which spares a network the search from afar."""

    @property
    def inhibits(self) -> bool:
        return self.signed or getattr(self.initial, "inhibition", None) is not None

    @property
    def by_steps(self) -> bool:
        return self.data.weights is not None

    @property
    def longest(self) -> float:
        """A bound on the delays. A slower kernel would only imitate a chance trend, or the baseline's steps."""
        longest, profile = self.arguments.longest, self.profiles["profile"]
        is_named = self.given.initial is None and not isinstance(self.arguments.profile, Profile)
        if is_named and isinstance(profile, Piecewise):
            longest = min(longest, float(np.diff(profile.edges).max()))
        return min(longest, self.data.end / 4) if self.by_steps else longest

    def amend(self, remedy: str, **changes: Any) -> "Task":
        """With other arguments. The events are read again only if those concern them."""
        earlier = self if changes.keys() <= _OF_THE_MODEL else None
        task = checked_task(self.events, self.arguments._replace(**changes), self.on_call, earlier)
        # A profile with other figures outdates the last one, while excluded spans add up.
        words = None if "exclude" in changes else _without_figures(remedy)
        kept = (own for own in self.remedies if _without_figures(own) != words)
        start = None if "links" in changes else self.start
        return task._replace(given=self.given, remedies=(*kept, *[remedy] * bool(remedy)), start=start)

    def with_selected(self, start: Hawkes) -> "Task":
        """With the links of this model, and all that are tied to one of them by labels."""
        links, labels = np.asarray(start.branching) > 0, self.ties.get("branching", np.zeros((), int))
        if labels.ndim:
            labels = np.broadcast_to(labels, links.shape)
            links = np.isin(labels, labels[links])
        return self._replace(arguments=self.arguments._replace(selected=links), links=links, start=start)

    def objective(self, model: Hawkes, likelihood: Likelihood | None = None) -> Objective:
        """Over models that are shaped like this one, whose leaves are float64 arrays, and keep its zeros."""
        placing, fixed = self.placing, self.fixed
        if likelihood is None:
            smooth = placing is not None and placing.smoothed
            likelihood = choose_likelihood(model, self.data, signed=self.signed, smooth=smooth)
        growth = getattr(model.space and model.space.spread, "growth", None)
        # A spread's width is exponential in the mark, which suits a magnitude and not a size.
        if growth is not None and not (isinstance(model.marks, GutenbergRichter) or np.any(growth)):
            fixed += ("space.spread.growth",)
        lengths, longest = placing and placing.lengths, self.longest
        parameters = Parameters(
            without_background(model),
            self.data,
            fixed,
            lengths,
            self.signed,
            longest,
            self.arguments.codings,
            self.ties,
        )
        return Objective(parameters, likelihood, self.l1, self.on_call)

    def label(self, model: Hawkes) -> Hawkes:
        """With the names, unit and origin that the result has."""
        return model._replace(
            names=self.events.names or getattr(self.initial, "names", None),
            unit=getattr(self.initial, "unit", None) or self.events.unit,
            origin=self.clock.origin,
            zone=self.clock.zone,
        )


def checked_task(
    events: Events, arguments: Arguments, on_call: Callable[[], object], earlier: Task | None = None
) -> Task:
    """An `earlier` task lends its data."""
    check_is_events(events)
    initial, fixed = (
        "exponential" if arguments.initial is None else arguments.initial,
        fixed_names(arguments.fixed),
    )
    check_choices(events, arguments._replace(initial=initial))
    links, ties = checked_links(arguments.links, events), checked_ties(arguments.tied, events)
    events = _with_resolution(events, arguments.resolution)

    profiles, clock = first_profiles(events, initial, arguments._asdict(), fixed)
    if covariates := profiles["profile"] if arguments.covariates is not None and "baseline" not in fixed else None:
        profiles["profile"] = centred(covariates)
    assert not isinstance(clock.origin, np.ndarray)  # A model has one origin.
    phases = phases_of(events, clock.origin if any(profiles.values()) else None)
    data, steps, placing = (
        (earlier.whole, earlier.steps, earlier.placing) if earlier else _read(events, initial, arguments)
    )
    data = data._replace(by_path=np.stack([*data.windows[:2], phases]))
    if isinstance(initial, Kernel):
        initial = _with_kernel(initial, data)
    spans = excluded_spans(events, () if arguments.exclude is None else arguments.exclude)
    spans = spans if steps is None else steps.around(spans)
    if not (pieces := data.without(spans)).counts.any():
        raise HawkesError("No event is left to fit outside the spans of `exclude`, from `begin` on.")

    # Under one kernel only the difference of a pair's two weights shows, unless one of them is fixed.
    holds_a_link = any(word in (name, *name.split(".")) for word in fixed for name in LINKS)
    inhibition = getattr(initial, "inhibition", None)
    return Task(
        events=events,
        given=arguments,
        arguments=arguments,
        remedies=(),
        whole=data,
        exclude=spans,
        data=pieces,
        initial=initial,
        marks=arguments.marks,
        fixed=fixed,
        l1=float(as_duration("l1", arguments.l1)),
        profiles=profiles,
        covariates=covariates,
        clock=clock,
        steps=steps,
        placing=placing,
        signed=bool(arguments.inhibition)
        if inhibition is None
        else inhibition.kernel is None and not holds_a_link,
        links=links if arguments.selected is None else arguments.selected,
        selects=selects_links(arguments, data, ties, holds_a_link),
        ties=ties,
        on_call=on_call,
    )


def _read(
    events: Events, initial: str | Kernel | Hawkes, arguments: Arguments
) -> tuple[Data, Steps | None, Placing | None]:
    begin, placing = 0.0 if arguments.begin is None else arguments.begin, None
    if _is_by_steps(events, initial, arguments):
        data, steps = step_data(events, begin)
        return data._replace(running=bool(arguments.stationary), mark_step=0.0), steps, None
    data, choices = checked_data(events, begin), (arguments.spread, arguments.region, arguments.background)
    if any(part is not None for part in (*choices, getattr(initial, "space", None))):
        refuse_conflicts(
            "places", "inhibition" * bool(arguments.inhibition or getattr(initial, "inhibition", None))
        )
        start = _with_kernel(initial, data) if isinstance(initial, Kernel) else initial
        placing, data = plan_places(events, data, start, *choices)
    data = _with_marks(data if placing else data._replace(places=None), arguments)
    if events.resolution is None:
        return data, None, placing
    return jitter(data, steps := steps_of(events)), steps, placing


def _without_figures(text: str) -> str:
    return re.sub(r"[\d.,]", "", text)


def _with_kernel(kernel: Kernel, data: Data) -> Hawkes:
    return Hawkes(data.rates / 2, even_branching(data) / 2, kernel)


def even_branching(data: Data) -> np.ndarray:
    """Every event has one child on average, of any type in proportion to its events."""
    return np.outer(data.sources > 0, data.counts / data.sources.sum())


def _is_by_steps(events: Events, initial: object, arguments: Arguments) -> bool:
    """Marks, places and inhibition need each event. Steps cost the square of the types, and events their links."""
    parts = [getattr(initial, name, None) for name in ("marks", "space", "inhibition")]
    parts += [arguments.marks, arguments.spread, arguments.region, arguments.background]
    is_plain = all(part is None for part in parts) and not arguments.inhibition
    is_network = events.n_types >= FEWEST_TO_SELECT
    return is_plain and not arguments.jitters and is_table(events, _EVENTS_IN_A_NETWORKS_STEP if is_network else 0)


def _with_resolution(events: Events, resolution: Any) -> Events:
    if isinstance(resolution, str | datetime.timedelta | np.timedelta64):
        resolution = events.clock.span_of(resolution, "resolution")
    resolution = events.resolution if resolution is None else resolution
    is_exact = isinstance(resolution, numbers.Real) and resolution == 0
    resolution = None if is_exact else resolution
    return events if resolution is events.resolution else dataclasses.replace(events, resolution=resolution)


def _with_marks(data: Data, arguments: Arguments) -> Data:
    if data.marks is None or (arguments.marks is None and getattr(arguments.initial, "marks", None) is None):
        return data._replace(marks=None, mark_step=0.0)
    (low, high), marks = arguments.known_marks, data.marks
    if (unknown := (marks < low) | (marks > high)).any():
        marks = np.where(unknown, np.quantile(marks[~unknown], 0.5, method="lower"), marks)
        data = data._replace(marks=marks, mark_step=grid_step(marks))
    small = middles(marks, data.mark_step) < arguments.floor
    return data.take(np.flatnonzero(~small)) if small.any() else data
