"""Paths of a model that are observed just as given events were: in the same windows, and rounded alike."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.rounding.copies import Copies
from jaxhawkes.inference.rounding.steps import Steps
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.simulate import simulate

N_REPLICAS = 20
_MOST_GROWTH, _MOST_WORK_FOR_AN_EVENT = 10, 300


def replicas_of(model: Hawkes, data: Data, steps: Steps | None, *, running: bool) -> Iterator[Data]:
    """They follow the events before the windows or, if the process is `running`, a past of their own.

    A model that cannot be sampled so, or that expects far more events than were seen, raises a HawkesError.
    """
    random = np.random.default_rng(1)
    for copy in _running(model, data) if running else Copies(data, model, 0).drawn(model, N_REPLICAS):
        if steps is not None:
            times = steps.time_at(
                steps.holding(copy.times, copy.paths), random.random(len(copy.times)), copy.paths
            )
            order = np.lexsort((times := np.maximum(times, 0), copy.paths))
            marks = None if copy.marks is None else copy.marks[order]
            copy = copy.with_events(times[order], copy.types[order], marks, copy.paths)
        yield copy


def _running(model: Hawkes, data: Data) -> Iterator[Data]:
    """The paths share the profile's phase."""
    _, ends, phases = data.windows
    model, size = model._replace(profile=model.profile and model.profile.shifted_to(phases[0])), len(data.times)
    most = _MOST_GROWTH * size * data.end / float(ends.mean())
    for replica in range(N_REPLICAS):
        events = simulate(
            jax.random.key(0),
            model,
            data.end,
            data.n_paths,
            first_path=replica * data.n_paths,
            max_events=most,
            max_work=_MOST_WORK_FOR_AN_EVENT * size,
            progress=False,
        )
        events = events.where(events.times < ends[events.paths])
        yield data._replace(mark_step=0.0).with_events(events.times, events.types, events.marks, events.paths)
