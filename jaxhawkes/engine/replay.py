"""Drawing paths again, to add up a gradient over everything that was drawn for them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxhawkes.backend.lanes import lane_numbers, write_block
from jaxhawkes.backend.moves import when
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.recorders import Recorder, Step
from jaxhawkes.engine.step import ANCESTOR, ARRIVAL, GIVEN, LEFT, Event, Item, parent_share
from jaxhawkes.engine.tables import Window, in_lanes

Total = TypeVar("Total")

BIRTH, ROOT, MARK, CHILDREN, UPWARDS = 1, 2, 4, 8, 16
"""The factors of a cluster's density that an event brings. `UPWARDS`, it is the source of its birth."""
_FLAG_BITS, _TYPE_BITS = 5, 13


class Varying(NamedTuple):
    """Under a branching profile, the mean number of children is an integral, which one trial child estimates."""

    born_at: Array
    """The time of the row's birth."""
    target: Array
    """Uniform over the types; -1 if the trial child lies beyond the horizon."""
    delay: Array
    time: Array


class Factors(NamedTuple):
    """A row for each lane of some steps. A field that a model does not need is None."""

    path: Array
    code: Array
    delay: Array
    time: Array | None
    mark: Array | None
    parent_mark: Array | None
    """NaN where the parent's impact is no factor, or is another row's."""
    varying: Varying | None

    def has(self, flag: int) -> Array:
        return self.code & flag != 0

    @property
    def pair(self) -> tuple[Array, Array]:
        return self.code >> (_FLAG_BITS + _TYPE_BITS), self.code >> _FLAG_BITS & (2**_TYPE_BITS - 1)


@dataclasses.dataclass(frozen=True)
class Scorer(Recorder[tuple[Factors, Total]]):
    """Writes down factors until its room is full, and then adds their gradient to a total.

    An item's `parent` is its parent's type here.
    """

    window: Window
    room: int
    gradient: Callable[[Factors], Total]
    total: Total
    """Arrays like those of the gradient."""

    replays = True

    @property
    def genealogy(self) -> bool:
        return True

    def parent_of_seed(self, parent_type: Array) -> Array:
        return parent_type

    def space(self, width: int) -> tuple[Factors, Total]:
        real, index = (ShapeDtypeStruct((self.room + width,), dtype) for dtype in (float_dtype(), np.int32))
        mark = None if self.window.marks is None else real
        columns = index, index, real, None if self.window.profile is None else real, mark, mark
        varying = None if self.window.births is None else Varying._make((real, index, real, real))
        return Factors._make((*columns, varying)), self.total

    def record(
        self, records: tuple[Factors, Total], size: Array, step: Step
    ) -> tuple[tuple[Factors, Total], Array, Array | None]:
        item, draws, event, born, _, _ = step
        window, given, upwards = self.window, item.has(GIVEN), item.has(ANCESTOR)
        assert item.parent is not None
        is_root = item.parent < 0
        if window.with_parent is not None:
            is_root = jnp.where(upwards, parent_share(window, item, draws, event) >= 1, is_root)
        # A child beyond the horizon is a birth and no event. An infinitely old one's children are not drawn.
        is_event = event.time <= window.closes[0]
        flags = {
            BIRTH: jnp.where(upwards, ~given, ~is_root),
            ROOT: is_root,
            MARK: is_event,
            CHILDREN: is_event & (event.time > -np.inf),
            UPWARDS: upwards,
        }
        varying = None
        if window.births is not None:
            flags[BIRTH] &= is_event  # The process is cut off at the horizon.
            varying = _draw_trial_child(window, item, draws, event)
        source = jnp.where(upwards, event.type, jnp.maximum(item.parent, 0))
        target = jnp.where(upwards & ~given, event.pair[1], event.type)
        code = (source << _TYPE_BITS | target) << _FLAG_BITS | sum(x * np.int32(flag) for flag, x in flags.items())
        # A line is climbed once for each of its sides.
        keep = born & ~item.has(LEFT)
        time = parent_mark = None
        if window.profile is not None:
            as_thinned = window.profile.with_phase(None, event.time, draws(Purpose.THINNING).uniform(0))
            time = jnp.where(item.has(ARRIVAL), event.time, as_thinned)
        if event.mark is not None:
            assert item.parent_mark is not None
            parent_mark = jnp.where(upwards, event.mark, item.parent_mark)
        delay = jnp.where(given, item.delay, event.delay)
        block = Factors(item.owner, jnp.where(keep, code, 0), delay, time, event.mark, parent_mark, varying)
        return (
            (write_block(records[0], block, size), records[1]),
            size + keep.any() * np.int32(len(keep)),
            event.type,
        )

    def has_room(self, size: Array) -> Array:
        return size <= self.room

    def flush(
        self, records: tuple[Factors, Total], size: Array, finished: Array
    ) -> tuple[tuple[Factors, Total], Array]:
        factors, total = records

        def add(state: tuple[Total, Array]) -> tuple[Total, Array]:
            total, size = state
            written = factors._replace(code=jnp.where(lane_numbers(len(factors.code)) < size, factors.code, 0))
            return jax.tree.map(jnp.add, total, self.gradient(written)), jnp.zeros_like(size)

        total, size = when(finished | ~self.has_room(size), add, (total, size))
        return (factors, total), size


def _draw_trial_child(window: Window, item: Item, draws: Draws, event: Event) -> Varying:
    assert window.births is not None
    stream, d = draws(Purpose.TRIAL_CHILD), window.n_types
    target = jnp.minimum((d * stream.uniform(0)).astype(jnp.int32), d - 1)
    delay = in_lanes(window.kernel, None, event.type, target).draw_delays(stream.child(1))
    times = jnp.where(item.has(ANCESTOR), item.time, event.time), event.time + delay
    born_at, time = (
        window.births.profile.with_phase(None, x, draws.turned_uniform(Purpose.KERNEL)) for x in times
    )
    inside = (times[1] <= window.closes[0]) & (times[1] > -np.inf)
    born_at = jnp.where(times[0] <= window.closes[0], born_at, 0)
    return Varying(born_at, jnp.where(inside, target, -1), delay, jnp.where(inside, time, 0))
