"""The likelihood of a model with inhibition on all paths of some events. It expects float64."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import ByType
from jaxhawkes.inference.fitting.bins import Bins
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.likelihoods import coarse_bins, only_moving
from jaxhawkes.likelihood.inhibited.areas import (
    Along,
    Method,
    along,
    gaps_of,
    log_sum,
    method_for,
    own_rates,
    refined,
)
from jaxhawkes.likelihood.inhibited.functions import check_without_space
from jaxhawkes.likelihood.inhibited.schedule import Schedule, Stops, profile_edges, schedule_of
from jaxhawkes.likelihood.inputs import Given, Observed, Windows, observe
from jaxhawkes.model import Hawkes


class _Arranged(NamedTuple):
    """All that stays the same during a search."""

    given: Given
    windows: Windows
    bins: Bins | None
    schedule: Schedule
    """Its instants are the events, the windows' ends, and then all others."""


class InhibitedLikelihood:
    """For models that are shaped like this one, and have its edges. Negative branching counts as inhibition."""

    def __init__(self, model: Hawkes, data: Data) -> None:
        check_without_space(model)
        given, windows = data.padded()
        self._data, self._events = (
            data,
            Stops(given.times, 0 * given.types if given.paths is None else given.paths),
        )
        paths = np.arange(len(windows.ends), dtype=np.int32)
        others = [
            Stops(windows.ends, paths),
            Stops(windows.begins, paths),
            *profile_edges(model.profile, data.windows),
        ]
        schedule = _schedule(model, self._events, given.types, others)
        self._arranged = jax.device_put(_Arranged(given, windows, coarse_bins(model.marks, data), schedule))
        self._most = Method()

    def _method(self, model: Hawkes) -> Method:
        """It never gets coarser, so that a search compiles few programs."""
        method = method_for(model, self._events, self._data.end)
        if method.cells:
            if method.lags > self._most.lags:
                # A lag that is not needed is skipped, whereas one too few costs another compilation.
                method = method._replace(lags=min(2 * method.lags, len(self._events.times)))
            method = self._most = Method(*map(max, method, self._most))
        return method

    def floored(self, model: Hawkes, moving: tuple[bool, ...], share: float = 0.0) -> tuple[float, Hawkes]:
        """The log-likelihood and its gradient, with a floor at this share of each type's mean rate.

        An event that met less than the floor costs a parabola, and not the logarithm, so the value is finite.
        """
        floors = share * self._data.rates
        value, slopes = _value_and_gradient(model, self._arranged, floors, moving, self._method(model))
        return float(value), slopes

    def refine(self, model: Hawkes) -> bool:
        """Take as many cells as this model needs. Whether that is more than before."""
        method = self._method(model)
        if not method.cells:
            return False
        self._most = refined(lambda method: _scores(model, self._arranged, method), method)[1]
        return self._most != method

    def scores(self, model: Hawkes) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, each event's residual, and `[path, type]` what is left of the compensators."""
        (value, gaps, left), _ = refined(
            lambda method: _scores(model, self._arranged, method), self._method(model)
        )
        data = self._data
        return (
            float(value),
            np.where(data.counted, np.asarray(gaps)[: len(data.times)], np.nan),
            np.asarray(left)[: data.n_paths],
        )


_schedule = kept(lenient(schedule_of), compiler_options=for_the_engine)


def _swept(model: Hawkes, arranged: _Arranged, method: Method) -> tuple[Along, Observed, Array]:
    given, windows, bins, schedule = arranged
    if model.marks is not None and given.marks is not None:
        law = model.marks
        given = given._replace(
            marks=None,
            impacts=law.impacts_of(given.types, given.marks) if bins is None else bins.mean_impacts(law),
        )
    events, valid = observe(model._replace(branching=abs(model.branching)), given)
    return along(model, events, schedule, windows, method), events, valid


def _value(swept: Along, events: Observed, arranged: _Arranged, floors: ByType) -> Array:
    return (
        log_sum(own_rates(swept, events, arranged.schedule, arranged.windows), floors[events.types])
        - swept.areas.sum()
    )


@kept(static_argnums=(3, 4), compiler_options=for_the_engine)
@lenient
def _value_and_gradient(
    model: Hawkes, arranged: _Arranged, floors: ByType, moving: tuple[bool, ...], method: Method
) -> tuple[Array, Hawkes]:
    def value(model: Hawkes) -> Array:
        swept, events, valid = _swept(only_moving(model, moving), arranged, method)
        return jnp.where(valid, _value(swept, events, arranged, floors), jnp.nan)

    return jax.value_and_grad(value)(model)


@kept(static_argnums=2, compiler_options=for_the_engine)
@lenient
def _scores(model: Hawkes, arranged: _Arranged, method: Method) -> tuple[tuple[Array, Array, Array], Array]:
    swept, events, valid = _swept(model, arranged, method)
    value = jnp.where(valid, _value(swept, events, arranged, jnp.zeros_like(model.baseline)), jnp.nan)
    n, places, gaps = len(events.times), arranged.schedule.places, gaps_of(swept.areas, events, arranged.schedule)
    return (value, gaps[places[:n], events.types], gaps[places[n : n + len(arranged.windows.ends)]]), swept.error
