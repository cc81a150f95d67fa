"""The arguments of `fit`, checked and in the form that its steps share."""

import dataclasses
import datetime
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.clock import Clock
from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.core.families import FITTED_KERNELS, FITTED_MARKS
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.inference.correction.steps import Steps, jitter, steps_of
from jaxhawkes.inference.fitting.links import FEWEST_TO_SELECT, checked_links, checked_ties
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import LINKS, Parameters
from jaxhawkes.inference.fitting.places import Placing, plan_places
from jaxhawkes.inference.fitting.profiles import centred, first_profiles
from jaxhawkes.inference.fitting.seasons import phases_of
from jaxhawkes.inference.fitting.tallies import is_table, step_data
from jaxhawkes.kernels import Kernel
from jaxhawkes.likelihood.data import Data, When, check_is_events, checked_data, excluded_spans
from jaxhawkes.likelihood.interface import Likelihood
from jaxhawkes.likelihood.mark_bins import grid_step, middles
from jaxhawkes.likelihood.places.spatial import without_background
from jaxhawkes.likelihood.scoring import choose_likelihood
from jaxhawkes.marks import GutenbergRichter
from jaxhawkes.model import Hawkes, check_model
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


class Arguments(NamedTuple):
    """Those of `fit` after the events. None leaves a choice to the remedies, which alone set the last seven."""

    initial: str | Kernel | Hawkes | None = None
    marks: str | None = None
    fixed: object = ()
    begin: When | None = None
    l1: float = 0.0
    profile: Any = None
    resolution: Any = None
    spread: object = None
    region: object = None
    background: object = None
    inhibition: object = False
    stationary: bool | None = None
    exclude: object = None
    branching_profile: Any = None
    covariates: object = None
    links: Any = None
    tied: Any = ()
    selected: np.ndarray | None = None
    """The links that the events show."""
    jitters: bool = False
    """Whether a table of counts is taken event by event, as for delays that are shorter than its steps."""
    is_grid_a_guess: bool = False
    floor: float = -np.inf
    """Events with lower marks are left out."""
    known_marks: tuple[float, float] = (-np.inf, np.inf)
    """A mark outside these stands for one that is missing."""
    longest: float = np.inf
    """A bound on the kernel's delays."""
    codings: Mapping[str, Mapping[str, Any]] | None = None
    """Priors and bounds, by the names of leaves."""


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
        return task._replace(given=self.given, remedies=(*kept, *[remedy] * bool(remedy)), start=self.start)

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
    initial, fixed = "exponential" if arguments.initial is None else arguments.initial, _words(arguments.fixed)
    _check_choices(events, arguments._replace(initial=initial))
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
        selects=_selects(arguments, data, ties, holds_a_link),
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


def _selects(arguments: Arguments, data: Data, ties: Mapping[str, np.ndarray], holds_a_link: bool) -> bool:
    """By default, not where another argument speaks of the links. Nor with places, which show more than times."""
    inhibits = arguments.inhibition or getattr(arguments.initial, "inhibition", None) is not None
    if arguments.links is None:
        has_labels = np.ndim(ties.get("branching", 0)) > 0
        is_open = not (
            isinstance(arguments.initial, Hawkes) or arguments.l1 or has_labels or holds_a_link or inhibits
        )
        is_many = len(data.counts) >= FEWEST_TO_SELECT
        return arguments.selected is not None or (is_open and is_many and data.places is None)
    if (selects := isinstance(arguments.links, str) and arguments.links == "select") and inhibits:
        raise HawkesError(
            'links is "select", which finds only links that excite. With `inhibition`, give a mask, or `l1`.'
        )
    if holds_a_link and "branching" in _words(arguments.fixed):
        raise HawkesError("links is given, but fixed holds the branching as it is. Leave one of them out.")
    return selects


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


def _words(fixed: object) -> tuple[str, ...]:
    words = (fixed,) if isinstance(fixed, str) else tuple(fixed) if isinstance(fixed, Iterable) else (None,)
    if isinstance(fixed, dict) or not all(isinstance(word, str) for word in words):
        raise HawkesError(
            f'fixed is {quote(fixed)}; it must list names of parameters, such as ["decay"]. Their values are '
            "those of a Hawkes given as initial."
        )
    return words


def _check_choices(events: Events, arguments: Arguments) -> None:
    initial, marks = arguments.initial, arguments.marks
    if not isinstance(arguments.inhibition, bool | np.bool_):
        raise HawkesError(
            f"inhibition is {quote(arguments.inhibition)}; it must be True or False. To start from an Inhibition, "
            "give a Hawkes that has it as initial."
        )
    if not isinstance(arguments.stationary, bool | np.bool_ | None):
        raise HawkesError(f"stationary is {quote(arguments.stationary)}; it must be True, False or None.")
    if marks is not None and not (isinstance(marks, str) and marks in FITTED_MARKS):
        raise HawkesError(
            f"marks is {quote(marks)}; it must be one of {', '.join(FITTED_MARKS)}. The marks "
            "themselves belong to the events, and any other law to a Hawkes given as initial."
        )
    if not isinstance(initial, Hawkes):
        if not (
            isinstance(initial, Kernel) or (isinstance(initial, str) and initial in (*FITTED_KERNELS, "auto"))
        ):
            raise HawkesError(
                f"initial is {quote(initial)}; it must be one of {', '.join(FITTED_KERNELS)}, auto, a kernel, "
                "or a Hawkes to start from."
            )
        return
    check_model(initial)
    if initial.n_types != events.n_types:
        raise HawkesError(
            f"initial has {initial.n_types} types and the events have {events.n_types}; they must agree."
        )
    for name in ("names", "unit"):
        ours, theirs = getattr(initial, name), getattr(events, name)
        # Events whose unit is 1 were read as plain numbers, which may be in any unit.
        if ours is not None and theirs not in (None, 1, ours):
            raise HawkesError(
                f"initial.{name} is {quote(ours)} and events.{name} is {quote(theirs)}; they must be the same. "
                f"Build one of them again with the other's {name}."
            )
    if initial.marks is not None and marks is not None:
        raise HawkesError(
            f"initial has {type(initial.marks).__name__} marks already, which are fitted; leave `marks` out."
        )
    if initial.marks is not None and events.marks is None:
        raise HawkesError(
            f"initial has {type(initial.marks).__name__} marks, but the events have none. Load them with `mark`."
        )
