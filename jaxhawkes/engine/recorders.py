"""Where the events of the window go: into a log, or straight into counts."""

import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxhawkes.backend.lanes import lookup, pick
from jaxhawkes.backend.moves import append, append_mostly_all, places_of
from jaxhawkes.core.columns import BEFORE_WINDOW, IMMIGRANT
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.shapes import Lanes, Scalar
from jaxhawkes.engine.draws import Draws
from jaxhawkes.engine.step import Event, Item
from jaxhawkes.engine.tables import Payload

Records = TypeVar("Records")

_LEAST_SPARE = 256
"""Entries beyond the room, so that the last events can be read as a whole block."""


class Step(NamedTuple):
    """What a step has drawn for a block of lanes."""

    item: Item
    draws: Draws
    event: Event
    born: Lanes
    inside: Lanes
    so_far: Lanes
    """The events of each lane's path, if the recorder `reads_counts`."""


class Recorder(Generic[Records]):
    """By itself it keeps nothing but each path's number of events, which the loop counts in its ledger."""

    replays: ClassVar[bool] = False
    """Whether it also sees both sides of every accepted line, and each parent's mark."""

    @property
    def genealogy(self) -> bool:
        return False

    @property
    def most_events(self) -> int | None:
        """A path with more is grown no further. It needs `reads_counts`."""
        return None

    @property
    def reads_counts(self) -> bool:
        """Whether `record` needs each path's number of events so far."""
        return False

    @property
    def n_counts(self) -> int:
        """For each path."""
        return 1

    def count_of(self, item: Item, event: Event) -> tuple[Lanes | int, Lanes | bool]:
        """Which of its path's counts an event in the window adds to, and whether to any."""
        return 0, True

    def space(self, width: int) -> Records:
        """The shapes of its records."""
        raise NotImplementedError

    def record(self, records: Records, size: Scalar, step: Step) -> tuple[Records, Array, Array | None]:
        """The records and their number after a block of events; and with genealogy, each event as a parent."""
        return records, size, None

    def parent_of_seed(self, parent_type: Array) -> Array:
        """With genealogy, what a seed knows of its parent."""
        return jnp.where(parent_type < 0, IMMIGRANT, BEFORE_WINDOW).astype(jnp.int32)

    def has_room(self, size: Scalar) -> Scalar | bool:
        """Whether the loop may go on without `flush`."""
        return True

    def flush(self, records: Records, size: Scalar, finished: Array) -> tuple[Records, Array]:
        return records, size


class Log(NamedTuple):
    """Recorded events. A field that a run does not need is None."""

    time: Array
    tag: Array
    """The path, followed by the bits of the type."""
    payload: Payload
    tiebreak: Array | None
    """With parents, random bits that order equal events in the same way in every batch."""
    parent: Array | None

    @property
    def tie_keys(self) -> list[Array]:
        """What orders the events of one path, time and type, the foremost first."""
        return [
            x for x in (*(self.payload[name][0] for name in sorted(self.payload)), self.tiebreak) if x is not None
        ]


def type_bits(n_types: int) -> int:
    return (n_types - 1).bit_length()


@dataclasses.dataclass(frozen=True)
class Logger(Recorder[Log]):
    """Logs events in the order in which they are born. The log is meaningless if they outnumber its room."""

    room: int
    n_types: int
    with_parents: bool
    widths: dict[str, int]
    """Of the carried columns."""
    capacity: int | None = None
    """A path is logged no further once it has more events, so that it takes no other path's room."""
    cutoff: int | None = None

    @property
    def most_events(self) -> int | None:
        return self.cutoff

    @property
    def genealogy(self) -> bool:
        return self.with_parents

    @property
    def reads_counts(self) -> bool:
        return self.capacity is not None

    def space(self, width: int) -> Log:
        shape = (self.room + max(width, _LEAST_SPARE),)
        real, index = ShapeDtypeStruct(shape, float_dtype()), ShapeDtypeStruct(shape, np.int32)
        family = index if self.with_parents else None
        payload = {name: (real,) * width for name, width in self.widths.items()}
        return Log._make((real, index, payload, family, family))

    def record(self, records: Log, size: Scalar, step: Step) -> tuple[Log, Array, Array | None]:
        item, _, event, born, inside, count = step
        keep = born & inside
        if self.capacity is not None:
            keep &= count <= self.capacity

        tag = item.owner << type_bits(self.n_types) | event.type
        tiebreak = None if records.tiebreak is None else item.key[:, 1].astype(jnp.int32)
        block, end = Log(event.time, tag, event.payload, tiebreak, item.parent), jnp.minimum(size, self.room)
        if not self.genealogy:
            return *append_mostly_all(records, end, block, keep), None
        return *append(records, end, block, keep), jnp.where(inside, size + places_of(keep), BEFORE_WINDOW)


@dataclasses.dataclass(frozen=True)
class Counter(Recorder[None]):
    """Counts events by bin and type. As in NumPy, the last bin alone includes its right edge."""

    edges: Array
    n_types: int

    @property
    def n_counts(self) -> int:
        return (self.edges.shape[-1] - 1) * self.n_types

    def space(self, width: int) -> None:
        return None

    def count_of(self, item: Item, event: Event) -> tuple[Lanes | int, Lanes | bool]:
        # An event on an edge belongs to the later bin, so count the bins from the end.
        which = self.edges.shape[-1] - 2 - pick(-self.edges[:, -2::-1], (item.setting,), -event.time)
        first, last = (lookup(self.edges[:, end], item.setting) for end in (0, -1))
        return which * self.n_types + event.type, (event.time >= first) & (event.time <= last)
