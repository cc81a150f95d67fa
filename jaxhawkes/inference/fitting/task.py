"""What every kind of fit is given, and what its search hands back."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.codings import Coding
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.likelihoods import Likelihood
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.inference.fitting.search import Minimum
from jaxhawkes.inference.fitting.seasons import Origin
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Profile


class Task(NamedTuple):
    """The checked arguments of `fit`."""

    events: Events
    data: Data
    """It has marks only if the model will."""
    initial: str | Hawkes
    marks: str | None = None
    fixed: tuple[str, ...] = ()
    l1: float = 0.0
    profile: Profile | None = None
    """To start from, if `initial` has none."""
    origin: Origin = None
    """Of the profile. The phases of `data` count from it."""
    on_call: Callable[[], object] = tuple

    def objective(
        self,
        model: Hawkes,
        likelihood: Likelihood | None = None,
        codings: Mapping[str, Coding | None] | None = None,
    ) -> Objective:
        """Over models that are shaped like this one, whose leaves are float64 arrays."""
        parameters = Parameters(model, self.data, self.fixed, codings)
        return Objective(parameters, self.data, self.l1, self.on_call, likelihood)

    def labelled(self, model: Hawkes) -> Hawkes:
        """With the names, unit and origin that the result has."""
        return model._replace(
            names=self.events.names or getattr(self.initial, "names", None),
            unit=getattr(self.initial, "unit", None) or self.events.unit,
            origin=self.origin,
        )


class Found(NamedTuple):
    """The end of a search. `notes` go into the fit's message, and `doubts` are warned of too."""

    objective: Objective
    minimum: Minimum
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def model(self) -> Hawkes:
        return self.objective.parameters.model(self.minimum.x)
