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
from jaxhawkes.engine.draws import Purpose
from jaxhawkes.engine.recorders import Recorder, Step
from jaxhawkes.engine.step import ANCESTOR, ARRIVAL, GIVEN, LEFT, parent_share
from jaxhawkes.engine.tables import Window

Total = TypeVar("Total")

BIRTH, ROOT, MARK, CHILDREN, UPWARDS = 1, 2, 4, 8, 16
"""The factors of a cluster's density that an event brings. `UPWARDS`, it is the source of its birth."""
_FLAG_BITS, _TYPE_BITS = 5, 13


class Factors(NamedTuple):
    """A row for each lane of some steps. A field that a model does not need is None."""

    path: Array
    code: Array
    delay: Array
    time: Array | None
    mark: Array | None
    parent_mark: Array | None
    """NaN where the parent's impact is no factor, or is another row's."""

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
        return Factors._make(columns), self.total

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
        block = Factors(item.owner, jnp.where(keep, code, 0), delay, time, event.mark, parent_mark)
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
