"""What stays fixed during a run of the engine, and the arrays that it works in."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.typing import DTypeLike

from jaxhawkes.backend.lanes import take
from jaxhawkes.backend.packing import packed_shapes
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.status import Code, unless
from jaxhawkes.engine.past import Past
from jaxhawkes.engine.recorders import Recorder
from jaxhawkes.engine.sizing import Shape
from jaxhawkes.engine.step import Item
from jaxhawkes.engine.tables import Carried, Window

T = TypeVar("T")

BACKLOG = 16
"""Roots are added until this many blocks wait, since changing between the two loops costs as much as a step."""


class Phase(IntEnum):
    """The phases of a round. They differ in the roots that they put on the stack, and in what is counted."""

    PROPOSE = 0
    TEST = 1
    SEEDS = 2
    LINES = 3
    LEFT_SIDES = 4
    IMMIGRANTS = 5
    DONE = 6


class Paths(NamedTuple):
    """Which paths to draw. A long one is drawn in stretches of cells, the first with the start."""

    keys: Array
    """`[path, word]`, or one key for all."""
    n_paths: Array
    first_cell: Array
    end_cell: Array
    first: Array | None = None
    folded: Array | bool = False
    """Whether path i has the key `fold_in(key, first + i)`."""


class Batch(NamedTuple):
    shape: Shape
    paths: Paths
    setting: Array | None
    """For each path, its place on the first axis of the tables; None if all paths share one setting."""
    window: Window
    proposals: Array
    """Their mean number."""
    starts: tuple[type[Past], ...]
    tables: tuple[Any, ...]
    which: Array | None
    """The start that is meant, if the program serves several."""
    recorder: Recorder
    budget: Array
    """How many draws the whole run may take."""

    @property
    def passes_marks(self) -> bool:
        return _passes_marks(self.window, self.recorder)

    def setting_of(self, path: Array) -> Array | None:
        return None if self.setting is None else take(self.setting, path)


class Notes(NamedTuple):
    """A slot for each proposal of a round."""

    key: Array
    path: Array


class Seeds(NamedTuple):
    """What is drawn for each slot before its test."""

    time: Array
    type: Array
    """-1 if it does not exist."""
    parent_type: Array
    parent_time: Array
    parent_key: Array
    left_share: Array
    """-1 unless its line is to be climbed."""
    allowance: Array | None
    parent_mark: Array | None


class Workspace(NamedTuple):
    """No run reads what an earlier one left here, so nothing has to be cleared."""

    stack: Any
    notes: Any
    seeds: Any
    """Columns of `Item`, `Notes` and `Seeds`, as `packed` holds them."""
    ledger: Array
    """For each path its work and the recorder's counts; then for each slot its events outside and inside."""
    birth_times: Array | None
    inherited: Carried | None
    """For each slot, its seed's values."""
    records: Any


class Run(NamedTuple):
    space: Workspace
    size: Array
    """Of the stack."""
    filled: Array
    """Slots in use."""
    recorded: Array
    fault: Array
    """Any fault ends the loop and fails the whole batch."""
    steps_left: Array

    def failing(self, code: Array) -> "Run":
        """With this fault too, if it is one."""
        return self._replace(fault=jnp.where(self.fault != 0, self.fault, code))

    def require(self, condition: Array, code: Code) -> "Run":
        return self.failing(unless(condition, code))


def _passes_marks(window: Window, recorder: Recorder) -> bool:
    """Whether an item knows its parent's mark."""
    return window.marks is not None and (recorder.replays or bool(window.inherited))


def space_for(shape: Shape, window: Window, recorder: Recorder, own_settings: bool) -> Workspace:
    """The shapes and dtypes of a run's arrays."""
    height = stack_height(shape)
    slots, real, index = shape.slots + shape.width, float_dtype(), np.dtype(np.int32)

    def column(length: int, dtype: DTypeLike, needed: bool = True) -> Any:
        return ShapeDtypeStruct((length,), dtype) if needed else None

    def keys(length: int) -> Any:
        return ShapeDtypeStruct((length, 2), np.uint32)

    def inherited(length: int) -> Carried | None:
        return {name: (column(length, real),) * own.width for name, own in window.inherited.items()} or None

    tilted, marked = window.tilted is not None, window.marks is not None
    stack = Item(
        keys(height),
        rest=column(height, real),
        time=column(height, real),
        code=column(height, index),
        owner=column(height, index),
        setting=column(height, index, own_settings),
        parent=column(height, index, recorder.genealogy),
        parent_mark=column(height, real, _passes_marks(window, recorder)),
        inherited=inherited(height),
    )
    seeds = Seeds(
        time=column(slots, real),
        type=column(slots, index),
        parent_type=column(slots, index),
        parent_time=column(slots, real),
        parent_key=keys(slots),
        left_share=column(slots, real),
        allowance=column(slots, real, tilted),
        parent_mark=column(slots, real, recorder.replays and marked),
    )
    ledger = column(first_slot(shape, recorder) + 2 * slots, jax.dtypes.canonicalize_dtype(int))
    notes = Notes(keys(slots), column(slots, index))
    stack, notes, seeds = map(packed_shapes, (stack, notes, seeds))
    return Workspace(
        stack, notes, seeds, ledger, column(slots, real, tilted), inherited(slots), recorder.space(shape.width)
    )


def stack_height(shape: Shape) -> int:
    return shape.pending + (2 * BACKLOG + 8) * shape.width


def first_slot(shape: Shape, recorder: Recorder) -> int:
    """Where the slots begin in the ledger."""
    return shape.paths * (1 + recorder.n_counts)


def zeros_of(shapes: T) -> T:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
