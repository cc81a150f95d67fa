"""Where the events of the window go: into a log, or straight into counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import lookup, pick, take
from jaxhawkes.backend.moves import add_at, append, count_at, places_of
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.engine.growth import Event

_LEAST_SPARE = 256
"""Entries beyond the room, so that the last events can be read as a whole block."""


class Entries(NamedTuple):
    """Recorded events. The last two fields are kept only with genealogy."""

    path: Array
    time: Array
    type: Array
    parent: Array | None
    tiebreak: Array | None
    """Random bits that order equal events in the same way in every batch."""


class Log(NamedTuple):
    entries: Entries
    size: Array
    """Meaningless if the paths have more events than there is room for."""
    path_sizes: Array
    """Counts every event, logged or not."""


class Logger(NamedTuple):
    """Logs events in the order in which they are born."""

    n_paths: int
    room: int
    genealogy: bool
    capacity: int | None = None
    """A path is logged no further once it has more events, so that it takes no other path's room."""

    def empty(self, width: int) -> Log:
        index = jnp.zeros(self.room + max(width, _LEAST_SPARE), jnp.int32)
        family = (index, index) if self.genealogy else (None, None)
        entries = Entries(index, index.astype(float_dtype()), index, *family)
        return Log(entries, jnp.int32(0), jnp.zeros(self.n_paths, jnp.int32))

    def record(self, log: Log, event: Event, keep: Array) -> tuple[Log, Array | None]:
        """The new log and, with genealogy, each event's place in it."""
        path_sizes = count_at(log.path_sizes, event.owner, keep)
        if self.capacity is not None:
            keep &= take(path_sizes, event.owner) <= self.capacity
        tiebreak = event.stream.low.astype(jnp.int32) if self.genealogy else None
        block = Entries(event.owner, event.time, event.type, event.parent, tiebreak)
        entries, size = append(log.entries, jnp.minimum(log.size, self.room), block, keep)
        place = log.size + places_of(keep) if self.genealogy else None
        return Log(entries, size, path_sizes), place


class Counter(NamedTuple):
    """Counts events by path, bin and type. As in NumPy, the last bin alone includes its right edge."""

    n_paths: int
    edges: Array
    n_types: int
    genealogy: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_paths, self.edges.shape[-1] - 1, self.n_types

    def empty(self, width: int) -> Array:
        return jnp.zeros(self.shape, jnp.int32).ravel()

    def record(self, counts: Array, event: Event, keep: Array) -> tuple[Array, None]:
        setting = event.law[0]
        keep &= event.time >= lookup(self.edges[:, 0], setting)
        # An event on an edge belongs to the later bin, so count the bins from the end.
        bins = self.shape[1]
        which = bins - 1 - pick(-self.edges[:, -2::-1], (setting,), -event.time)
        return add_at(counts, (event.owner * bins + which) * self.n_types + event.type, keep), None
