"""The likelihood from the intensity along a schedule, which inhibition and a branching profile both need."""

from functools import partial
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
from jaxhawkes.likelihood.inputs import Given, Observed, Windows, observe, padded
from jaxhawkes.likelihood.interface import Likelihood, Moving, join_paths, only_moving
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.likelihood.scheduled import areas
from jaxhawkes.likelihood.scheduled.areas import Method
from jaxhawkes.likelihood.scheduled.schedule import Schedule, Stops, profile_stops, schedule_of
from jaxhawkes.model import Hawkes


class _Arranged(NamedTuple):
    """All that stays the same during a search."""

    given: Given
    windows: Windows
    bins: Bins | None
    schedule: Schedule
    """Its instants are the events, the windows' ends, and then all others."""


class ScheduledLikelihood(Likelihood):
    """Of a linear model, unless a subclass `_clips`."""

    _clips = False

    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length)
        given, windows, bins = data.padded(model.marks, length)
        self._events = Stops(given.times, 0 * given.types if given.paths is None else given.paths)
        paths = np.arange(len(windows.ends), dtype=np.int32)
        others = [Stops(windows.ends, paths), Stops(windows.begins, paths), *profile_stops(model, data.windows)]
        schedule = _schedule(model, self._events, given.types, others)
        self._arranged = jax.device_put(_Arranged(given, windows, bins, schedule))
        self._floor, self._finest = 0.0, [Method(clips=False)]  # All floors share the list.

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        floors = self._floor * self.data.rates
        value, gradient = _value_and_grad(model, self._arranged, floors, moving, self._method(model))
        return float(value), gradient

    def _value(self, model: Hawkes) -> float:
        return float(self._scores(model)[0])

    def _residuals(self, model: Hawkes) -> np.ndarray:
        return self.residuals_with(model, 1.0)

    def residuals_with(self, model: Hawkes, shares: np.ndarray | float) -> np.ndarray:
        """`shares` are the parts of each event's children that can be seen."""
        data, shares = self.data, padded(np.broadcast_to(shares, len(self.data.times)), len(self._events.times), 0)
        _, gaps, left, _ = map(np.asarray, self._scores(model, shares))
        return join_paths(np.where(data.counted, gaps[: len(data.times)], np.nan), left[: data.n_paths], data)

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        return np.asarray(self._scores(model)[3])[: len(self.data.times)]

    def _method(self, model: Hawkes) -> Method:
        """It never gets coarser, so that a search compiles few programs."""
        method, finest = areas.method_for(model, self._events, self.data.end, self._clips), self._finest[0]
        if method.cells:
            if method.lags > finest.lags:
                # A lag that is not needed is skipped, whereas one too few costs another compilation.
                method = method._replace(lags=min(2 * method.lags, len(self._events.times)))
            method = self._finest[0] = Method._make(map(max, method, finest))
        return method

    def _scores(self, model: Hawkes, shares: np.ndarray | None = None) -> tuple[Array, ...]:
        """With as many cells as this model needs, which later calls then keep."""
        shares = np.ones(len(self._events.times)) if shares is None else shares
        scores, method = areas.refined(partial(_scores, model, self._arranged, shares), self._method(model))
        if method.cells:
            self._finest[0] = method
        return scores


_schedule = cached_jit(standard_promotion(schedule_of), compiler_options=for_the_engine)


def _sweep(
    model: Hawkes, arranged: _Arranged, floors: ByType, method: Method, shares: Array | float = 1.0
) -> tuple[Array, areas.Along, Observed]:
    """The log-likelihood, and what it was worked out from."""
    given, windows, bins, schedule = arranged
    checked = model._replace(branching=abs(model.branching)) if method.clips else model
    events, valid = observe(checked, with_impacts(model.marks, given, bins))
    swept = areas.along(model, events._replace(impacts=events.impacts * shares), schedule, windows, method)
    logs = areas.log_sum(areas.own_rates(swept, events, schedule, windows), floors[events.types])
    return jnp.where(valid, logs - swept.areas.sum(), jnp.nan), swept, events


@cached_jit(static_argnums=(3, 4), compiler_options=for_the_engine)
@standard_promotion
def _value_and_grad(
    model: Hawkes, arranged: _Arranged, floors: ByType, moving: Moving, method: Method
) -> tuple[Array, Hawkes]:
    return jax.value_and_grad(lambda x: _sweep(only_moving(x, moving), arranged, floors, method)[0])(model)


@cached_jit(static_argnums=3, compiler_options=for_the_engine)
@standard_promotion
def _scores(model: Hawkes, arranged: _Arranged, shares: Array, method: Method) -> tuple[tuple[Array, ...], Array]:
    """The log-likelihood, each event's residual, `[path, type]` what is left of the compensators, and the
    immigrants' share of the intensity at each event.
    """
    value, swept, events = _sweep(model, arranged, jnp.zeros_like(model.baseline), method, shares)
    (_, windows, _, schedule), n = arranged, len(events.times)
    gaps, cells = areas.gaps_of(swept.areas, events, schedule), (schedule.places[:n], events.types)
    chances = windows.rates_at(model, events) / swept.unclipped[cells]
    return (value, gaps[cells], gaps[schedule.places[n : n + len(windows.ends)]], chances), swept.error
