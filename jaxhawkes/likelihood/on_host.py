"""The loops over sums of exponentials, for events that are known now and are scored many times."""

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.dispatch import natively
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.likelihood import loops
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded, padded_length
from jaxhawkes.likelihood.loops import Ingredients, Segments
from jaxhawkes.likelihood.stretches import Stretches


class HostSweep:
    """Its ingredients are padded to `length` events. A path has a segment for its history and each stretch."""

    def __init__(self, data: Data, stretches: Stretches, length: int, device: jax.Device) -> None:
        self._data, self._stretches = data, stretches
        openings, every = stretches.firsts, np.arange(data.n_paths)
        stops = data.search(stretches.paths, stretches.ends, "left")
        stops[stretches.lasts] = data.search(every, stretches.ends[stretches.lasts], "right")
        firsts = data.search(stretches.paths, stretches.begins, "left")
        histories: tuple = np.searchsorted(data.paths, every), firsts[openings], stretches.begins[openings], True
        windows = firsts.astype(np.uint32), stops.astype(np.uint32), stretches.ends, np.zeros(len(stops), bool)
        columns = tuple(np.insert(x, openings, history) for x, history in zip(windows, histories, strict=True))
        self._rows = np.flatnonzero(~columns[3])
        """The segment of each stretch."""
        self._n_segments = 2 if len(stops) == 1 else padded_length(len(columns[0]))
        fills = len(data.times), len(data.times), 0, True
        segments = Segments._make(
            padded(x, self._n_segments, fill) for x, fill in zip(columns, fills, strict=True)
        )
        events = padded(data.times, length, np.inf), padded(data.types, length, 0)
        self._events = jax.device_put((*events, segments), device)

    def log_likelihood(self, parts: Ingredients, in_decays: bool) -> tuple[float, Ingredients]:
        """Less the immigrants' compensator, and its derivatives."""
        if parts.steps is None:
            return jax.device_get(_value_and_grad(parts, *self._events))
        steps = np.zeros((self._n_segments, len(parts.masses)))
        steps[self._rows] = parts.steps[: len(self._rows)]
        value, slopes = jax.device_get(_value_and_grad(parts._replace(steps=steps), *self._events))
        return value, slopes._replace(steps=slopes.steps[self._rows])

    def compensators(self, parts: Ingredients) -> tuple[np.ndarray, np.ndarray]:
        """The excitation's integral from `begin`: of each event's type up to it, and by `[stretch, type]`.

        It leaves out the branching profile.
        """
        _, (within,), areas = jax.device_get(_integrals(Ingredients(*parts[:3]), *self._events))
        data, stretches, areas = self._data, self._stretches, areas[self._rows]
        before = stretches.totals_before(areas)[stretches.holding(data.times, data.paths), data.types]
        return before + within[: len(before)], areas


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _value_and_grad(
    parts: Ingredients, times: Array, types: Array, segments: Segments
) -> tuple[Array, Ingredients]:
    return natively(lambda: loops.value_and_grad(parts, times, types, segments))


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _integrals(parts: Ingredients, times: Array, types: Array, segments: Segments) -> loops.Forward:
    return natively(lambda: loops.forward(parts, times, types, segments, "integrals"))
