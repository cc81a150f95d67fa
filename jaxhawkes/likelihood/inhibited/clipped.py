"""The likelihood of a model with inhibition, whose intensity is clipped at 0.

An event at an intensity of 0 has no likelihood, and a step of a search can land there from anywhere. So a search
begins on a likelihood with a floor, lowers the floor, and ends on the exact one.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByType
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inhibited import areas
from jaxhawkes.likelihood.inhibited.areas import Method
from jaxhawkes.likelihood.inhibited.schedule import Schedule, Stops, baseline_stops, schedule_of
from jaxhawkes.likelihood.inhibited.signed import signed_models
from jaxhawkes.likelihood.inputs import Given, Observed, Windows, observe
from jaxhawkes.likelihood.interface import Likelihood, Moving, Search, join_paths, only_moving
from jaxhawkes.likelihood.linear import LinearLikelihood
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.model import Hawkes

_FLOORS = (3e-2, 1e-3, 1e-5, 1e-8)
"""As shares of each type's mean rate. An event that met less costs a parabola, and not the logarithm."""


class _Arranged(NamedTuple):
    """All that stays the same during a search."""

    given: Given
    windows: Windows
    bins: Bins | None
    schedule: Schedule
    """Its instants are the events, the windows' ends, and then all others."""


class ClippedLikelihood(Likelihood):
    """Negative branching counts as inhibition."""

    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length)
        given, windows, bins = data.padded(model.marks, length)
        self._events = Stops(given.times, 0 * given.types if given.paths is None else given.paths)
        paths = np.arange(len(windows.ends), dtype=np.int32)
        others = [Stops(windows.ends, paths), Stops(windows.begins, paths), *baseline_stops(model, data.windows)]
        schedule = _schedule(model, self._events, given.types, others)
        self._arranged = jax.device_put(_Arranged(given, windows, bins, schedule))
        self._floor, self._finest = 0.0, [Method()]  # All floors share the list.

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        floors = self._floor * self.data.rates
        value, gradient = _value_and_grad(model, self._arranged, floors, moving, self._method(model))
        return float(value), gradient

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

    def _value(self, model: Hawkes) -> float:
        return float(self._scores(model)[0])

    def _residuals(self, model: Hawkes) -> np.ndarray:
        data, (_, gaps, left) = self.data, map(np.asarray, self._scores(model))
        return join_paths(np.where(data.counted, gaps[: len(data.times)], np.nan), left[: data.n_paths], data)

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        """Inhibition removes events whatever their cause, so the chances are those without it."""
        net = signed_models(model)[0]
        dominating = net._replace(branching=np.maximum(net.branching, 0))
        return LinearLikelihood(dominating, self.data).immigrant_chances(dominating)

    def _method(self, model: Hawkes) -> Method:
        """It never gets coarser, so that a search compiles few programs."""
        method, finest = areas.method_for(model, self._events, self.data.end), self._finest[0]
        if method.cells:
            if method.lags > finest.lags:
                # A lag that is not needed is skipped, whereas one too few costs another compilation.
                method = method._replace(lags=min(2 * method.lags, len(self._events.times)))
            method = self._finest[0] = Method(*map(max, method, finest))
        return method

    def _scores(self, model: Hawkes) -> tuple[Array, Array, Array]:
        """With as many cells as this model needs, which later calls then keep."""
        scores, method = areas.refined(lambda method: _scores(model, self._arranged, method), self._method(model))
        if method.cells:
            self._finest[0] = method
        return scores


_schedule = cached_jit(standard_promotion(schedule_of), compiler_options=for_the_engine)


def _sweep(
    model: Hawkes, arranged: _Arranged, floors: ByType, method: Method
) -> tuple[Array, areas.Along, Observed]:
    """The log-likelihood, and what it was worked out from."""
    given, windows, bins, schedule = arranged
    events, valid = observe(model._replace(branching=abs(model.branching)), with_impacts(model.marks, given, bins))
    swept = areas.along(model, events, schedule, windows, method)
    logs = areas.log_sum(areas.own_rates(swept, events, schedule, windows), floors[events.types])
    return jnp.where(valid, logs - swept.areas.sum(), jnp.nan), swept, events


@cached_jit(static_argnums=(3, 4), compiler_options=for_the_engine)
@standard_promotion
def _value_and_grad(
    model: Hawkes, arranged: _Arranged, floors: ByType, moving: Moving, method: Method
) -> tuple[Array, Hawkes]:
    return jax.value_and_grad(lambda x: _sweep(only_moving(x, moving), arranged, floors, method)[0])(model)


@cached_jit(static_argnums=2, compiler_options=for_the_engine)
@standard_promotion
def _scores(model: Hawkes, arranged: _Arranged, method: Method) -> tuple[tuple[Array, Array, Array], Array]:
    """The log-likelihood, each event's residual, and `[path, type]` what is left of the compensators."""
    value, swept, events = _sweep(model, arranged, jnp.zeros_like(model.baseline), method)
    n, places = len(events.times), arranged.schedule.places
    gaps = areas.gaps_of(swept.areas, events, arranged.schedule)
    return (value, gaps[places[:n], events.types], gaps[places[n : n + len(arranged.windows.ends)]]), swept.error
