"""Growing clusters: the paper's Algorithm 1, a block of births at a time.

An event's children are a Poisson process of rate 1 along its row of `branching`: the segment in which a point
falls is the child's type. So a birth yields at most two more, its first child and its next sibling, and each
has a stream derived from its own. A cluster thus depends on its root's stream and on nothing else.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import Indices, joined, lookup, pick, running_sums
from jaxhawkes.backend.native import unfused
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.streams import Purpose, Stream
from jaxhawkes.engine.pool import Expansion, Pool
from jaxhawkes.kernels import Kernel


class Offspring(NamedTuple):
    """The law of an event's children. Any axes before `[source, target]` select among several laws."""

    sums: Array
    """Running sums along the rows of `branching`."""
    totals: Array
    kernel: Kernel

    @staticmethod
    def of(branching: Array, kernel: Kernel) -> "Offspring":
        sums = running_sums(branching)
        return Offspring(sums, sums[..., -1], kernel)

    def delays(self, *indices: Array | None) -> Kernel:
        """The kernel whose pairs are the lanes."""
        return jax.tree.map(lambda x: lookup(x, *indices), self.kernel)


class Birth(NamedTuple):
    """A child that is known to exist, and is yet to be given a type and a time."""

    stream: Stream
    position: Array
    parent_time: Array
    parent_type: Array
    owner: Array
    """The path or the proposal that it belongs to."""
    law: Indices
    """Its cluster's leading indices into `Offspring`."""
    parent: Array | None
    """Where the parent was recorded, if genealogy is kept."""


class Event(NamedTuple):
    stream: Stream
    time: Array
    type: Array
    owner: Array
    law: Indices
    parent: Array | None


class Verdict(NamedTuple):
    """What becomes of a block of newborn events."""

    ledger: Any
    fertile: Array
    """Whether to grow its children."""
    followed: Array
    """Whether to go on to its next sibling."""
    place: Array | None = None
    """Where it was recorded, if genealogy is kept."""


class Growth(NamedTuple):
    """One stack of births, with the rules by which it grows."""

    name: str
    offspring: Offspring
    law: Indices
    """An example of a birth's `law`."""
    judge: Callable[[Any, Event, Array, Array], Verdict]
    """Takes the ledger, the newborn events, their delays and which lanes are live."""
    genealogy: bool = False
    backwards: bool = False
    """Whether rows are walked from their end."""

    def next_along_row(self, birth: Birth) -> tuple[Birth, Array]:
        """`birth` moved on by the gap that its stream gives, and whether that is still within the row."""
        if self.backwards:
            position = birth.position - birth.stream.own_gap()
            return birth._replace(position=position), position > 0
        position = birth.position + birth.stream.own_gap()
        return birth._replace(position=position), position <= self._row_length(birth.law, birth.parent_type)

    def _row_length(self, law: Indices, source: Array) -> Array:
        return _lookup_once(self.offspring.totals, law, source)

    def _row_start(self, event: Event, stream: Stream, place: Array | None) -> Birth:
        start = self._row_length(event.law, event.type) if self.backwards else jnp.zeros_like(event.time)
        return Birth(stream, start, event.time, event.type, event.owner, event.law, place)

    def plant(self, pool: Pool, event: Event, fertile: Array, place: Array | None = None) -> Pool:
        """Begin to grow the descendants of events that were made elsewhere."""
        birth, exists = self.next_along_row(self._row_start(event, event.stream.child(0, Purpose.CHILDREN), place))
        return pool.push(self.name, birth, fertile & exists)

    def expansion(self) -> Expansion:
        index, real = np.int32(0), np.zeros((), float_dtype())
        stream = Stream(jnp.uint32(0), jnp.uint32(0))
        example = Birth(stream, real, real, index, index, self.law, index if self.genealogy else None)  # type: ignore[arg-type]
        return Expansion(self.name, example, self._step, branches=True)

    def _bear(self, birth: Birth) -> tuple[Event, Array]:
        row = (*birth.law, birth.parent_type)
        target = pick(self.offspring.sums, row, birth.position)
        delay = self.offspring.delays(*row, target)._draw(birth.stream)
        time = strictly_after(birth.parent_time, delay)
        return Event(birth.stream, time, target, birth.owner, birth.law, birth.parent), delay

    def _step(self, pool: Pool, birth: Birth, live: Array) -> Pool:
        event, delay = self._bear(birth)
        verdict = self.judge(pool.ledger, event, delay, live)
        pool = pool._replace(ledger=verdict.ledger).check_delays(delay, live)
        # Siblings and children go through the hash and on to the stack as one block of twice the width.
        streams = birth.stream.children(Purpose.NEXT, Purpose.CHILDREN)
        child = self._row_start(event, birth.stream, verdict.place)
        successors, wanted = joined((birth, verdict.followed), (child, verdict.fertile))
        successors, exists = self.next_along_row(successors._replace(stream=streams))
        return pool.push(self.name, successors, wanted & exists)


@unfused
def _lookup_once(totals: Array, law: Indices, source: Array) -> Array:
    return jnp.broadcast_to(lookup(totals, *law, source), source.shape)


def strictly_after(time: Array, delay: Array) -> Array:
    """`time + delay`, but never `time` itself: rounding must not tie a child with its parent."""
    precision = np.finfo(time.dtype)
    return time + jnp.maximum(delay, jnp.maximum(jnp.abs(time) * precision.eps, precision.tiny))
