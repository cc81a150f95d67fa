"""The likelihood of a model with inhibition, whose intensity is clipped at 0.

An event at an intensity of 0 has no likelihood, and a step of a search can land there from anywhere. So a search
begins on a likelihood with a floor, lowers the floor, and ends on the exact one.
"""

import copy

import numpy as np

from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inhibited.signed import signed_models
from jaxhawkes.likelihood.interface import Likelihood, Search
from jaxhawkes.likelihood.linear import LinearLikelihood
from jaxhawkes.likelihood.scheduled.likelihood import ScheduledLikelihood
from jaxhawkes.model import Hawkes

_FLOORS = (3e-2, 1e-3, 1e-5, 1e-8)
"""As shares of each type's mean rate. An event that met less costs a parabola, and not the logarithm."""


class ClippedLikelihood(ScheduledLikelihood):
    """Negative branching counts as inhibition."""

    _clips = True

    def on(self, data: Data, length: int = 0) -> Likelihood:
        other = ClippedLikelihood(self._shape, data, length)
        other._floor, other._finest = self._floor, self._finest
        return other

    def rough(self, floor: float = _FLOORS[0]) -> Likelihood:
        other = copy.copy(self)
        other._floor = floor
        return other

    def refine(self, search: Search) -> bool:
        for floor in _FLOORS[1:]:
            search.approach(self.rough(floor))
            if search.loss(self, search.model) < np.inf:
                break
        search.finish(self)
        if (method := self._method(search.model)).cells:
            self._scores(search.model)
            if self._finest[0] != method:
                search.finish(self)
        return True

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        """Inhibition removes events whatever their cause, so the chances are those without it."""
        net = signed_models(model)[0]
        dominating = net._replace(branching=np.maximum(net.branching, 0))
        return LinearLikelihood(dominating, self.data).immigrant_chances(dominating)
