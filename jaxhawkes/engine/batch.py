"""What stays fixed during a run of the engine, and the arrays that it works in."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.typing import DTypeLike

from jaxhawkes.backend.lanes import take
from jaxhawkes.backend.moves import Packed, shapes_when_packed
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.shapes import ByPath, Keys, Lanes, Scalar
from jaxhawkes.core.status import Code, unless
from jaxhawkes.engine.past import Past
from jaxhawkes.engine.recorders import Recorder
from jaxhawkes.engine.sizing import Shape
from jaxhawkes.engine.step import Item
from jaxhawkes.engine.tables import Payload, Window

T = TypeVar("T")

WAITING_BLOCKS = 16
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

    keys: Keys
    """`[path, word]`, or one key for all."""
    n_paths: Scalar
    first_cell: Scalar
    end_cell: Scalar
    first: Array | None = None
    folded: Array | bool = False
    """Whether path i has the key `fold_in(key, first + i)`."""


class Batch(NamedTuple):
    shape: Shape
    paths: Paths
    setting: ByPath | None
    """For each path, its place on the first axis of the tables; None if all paths share one setting."""
    window: Window
    proposals: Array
    """Their mean number."""
    starts: tuple[type[Past], ...]
    tables: tuple[object, ...]
    which: Array | None
    """The start that is meant, if the program serves several."""
    recorder: Recorder
    budget: Scalar
    """How many draws the whole run may take."""

    @property
    def passes_marks(self) -> bool:
        return _passes_marks(self.window, self.recorder)

    def setting_of(self, path: Lanes) -> Lanes | None:
        return None if self.setting is None else take(self.setting, path)


class Notes(NamedTuple):
    """A slot for each proposal of a round."""

    key: Keys
    path: Lanes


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

    stack: Item | Packed[Item]
    notes: Notes | Packed[Notes]
    seeds: Seeds | Packed[Seeds]
    ledger: Array
    """For each path its work and the recorder's counts; then for each slot its events outside and inside."""
    birth_times: Array | None
    inherited: Payload | None
    """For each slot, its seed's values."""
    records: Any
    """The recorder's own."""
    faults: Array | None
    """If paths have settings of their own, a code for each; and a last entry that is not read."""


class Run(NamedTuple):
    space: Workspace
    size: Scalar
    """Of the stack."""
    filled: Scalar
    """Slots in use."""
    recorded: Scalar
    fault: Scalar
    """A fault that ends the loop, and so fails the whole batch."""
    steps_left: Scalar

    def with_fault(self, code: Array) -> "Run":
        """With this fault too, if it is one."""
        return self._replace(fault=jnp.where(self.fault != 0, self.fault, code))

    def require(self, condition: Array, code: Code) -> "Run":
        return self.with_fault(unless(condition, code))


def _passes_marks(window: Window, recorder: Recorder) -> bool:
    """Whether an item knows its parent's mark."""
    return window.marks is not None and (recorder.replays or bool(window.inherited))


def space_for(shape: Shape, window: Window, recorder: Recorder, settings: int | None) -> Workspace:
    """The shapes and dtypes of a run's arrays. `settings` is their number, unless all paths share one."""
    height = stack_height(shape)
    slots, real, index = shape.slots + shape.width, float_dtype(), np.dtype(np.int32)

    def column(length: int, dtype: DTypeLike) -> Array:
        return array_type(dtype, length)

    def inherited(length: int) -> Payload | None:
        return {name: (column(length, real),) * own.width for name, own in window.inherited.items()} or None

    tilted, marked = window.tilted is not None, window.marks is not None
    stack = Item(
        array_type(np.uint32, height, 2),
        rest=column(height, real),
        time=column(height, real),
        code=column(height, index),
        owner=column(height, index),
        setting=None if settings is None else column(height, index),
        parent=column(height, index) if recorder.genealogy else None,
        parent_mark=column(height, real) if _passes_marks(window, recorder) else None,
        inherited=inherited(height),
    )
    seeds = Seeds(
        time=column(slots, real),
        type=column(slots, index),
        parent_type=column(slots, index),
        parent_time=column(slots, real),
        parent_key=array_type(np.uint32, slots, 2),
        left_share=column(slots, real),
        allowance=column(slots, real) if tilted else None,
        parent_mark=column(slots, real) if recorder.replays and marked else None,
    )
    ledger = column(first_slot(shape, recorder) + 2 * slots, int)
    notes = Notes(array_type(np.uint32, slots, 2), column(slots, index))
    held = shapes_when_packed(stack), shapes_when_packed(notes), shapes_when_packed(seeds)
    birth_times = column(slots, real) if tilted else None
    faults = None if settings is None else column(settings + 1, index)
    return Workspace(*held, ledger, birth_times, inherited(slots), recorder.space(shape.width), faults)


def array_type(dtype: DTypeLike, *shape: int) -> Any:
    """Stands in for an array, in a record that only gives shapes."""
    return ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def stack_height(shape: Shape) -> int:
    return shape.pending + (2 * WAITING_BLOCKS + 8) * shape.width


def first_slot(shape: Shape, recorder: Recorder) -> int:
    """Where the slots begin in the ledger."""
    return shape.paths * (1 + recorder.n_counts)


def zeros_of(shapes: T) -> T:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
