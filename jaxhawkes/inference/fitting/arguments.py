"""The arguments of `fit`, and the checks that need no more than the events' types."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.core.families import FITTED_KERNELS, FITTED_MARKS
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.links import FEWEST_TO_SELECT
from jaxhawkes.kernels import Kernel
from jaxhawkes.likelihood.data import Data, When
from jaxhawkes.model import Hawkes, check_model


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


def selects_links(arguments: Arguments, data: Data, ties: Mapping[str, np.ndarray], holds_a_link: bool) -> bool:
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
    if holds_a_link and "branching" in fixed_names(arguments.fixed):
        raise HawkesError("links is given, but fixed holds the branching as it is. Leave one of them out.")
    return selects


def fixed_names(fixed: object) -> tuple[str, ...]:
    words = (fixed,) if isinstance(fixed, str) else tuple(fixed) if isinstance(fixed, Iterable) else (None,)
    if isinstance(fixed, dict) or not all(isinstance(word, str) for word in words):
        raise HawkesError(
            f'fixed is {quote(fixed)}; it must list names of parameters, such as ["decay"]. Their values are '
            "those of a Hawkes given as initial."
        )
    return words


def check_choices(events: Events, arguments: Arguments) -> None:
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
