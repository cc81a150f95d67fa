"""A model and a window, as the tables that the step reads.

In a batch every array has one more first axis: that of settings, or of length 1 if all paths share one.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.choices import Choices
from jaxhawkes.backend.choices import shares_and_totals as shares_and_totals
from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.inherited import Inherited
from jaxhawkes.core.shapes import Lanes, Scalar
from jaxhawkes.kernels import Kernel
from jaxhawkes.kernels.base import Envelope
from jaxhawkes.marks.base import MarkTables
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles.tables import ProfileTables

T = TypeVar("T")
Payload = dict[str, tuple[Array, ...]]
"""The carried columns, with an array for each of their floats."""

_MEAN_OF_A_CELL = 12
"""A cell costs a root. Its immigrants are walked one after another, so long cells leave lanes idle."""
MOST_CELLS = 2**29


class Immigration(NamedTuple):
    """The window, cut into cells that expect equally many immigrants."""

    cells: Scalar
    """Their number; `MOST_CELLS` means too many."""
    mean: Scalar
    width: Scalar
    """In time; under a profile, in expected immigrants."""

    @staticmethod
    def of(mean: Array, length: Array) -> "Immigration":
        cells = jnp.clip(jnp.nan_to_num(jnp.ceil(mean / _MEAN_OF_A_CELL)), 1, MOST_CELLS)
        return Immigration(cells.astype(jnp.int32), mean / cells, length / cells)


class Births(NamedTuple):
    """A branching profile. Children are drawn at its greatest factors, and each is kept by that of its time."""

    profile: ProfileTables
    scale: Array
    """For each type, its greatest factor of all over its greatest for this window."""

    def chance(self, setting: Lanes | None, types: Lanes, time: Lanes, phase: Lanes) -> Lanes:
        """NaN where a user's factor has left its bounds."""
        return self.profile.share_at(setting, types, time, phase) * lookup(self.scale, setting, types)


class Window(NamedTuple):
    shares: Array | Choices
    """`[row, type]`, running up to 1. The rows are d of children, then the start's, and last the immigrants'."""
    children: Array
    """The mean number of children, for each row of children."""
    with_parent: Array | None
    """For each type, the chance that an ancestor is no immigrant. If given, the start's rows are of parents."""
    kernel: Kernel
    envelope: Envelope | None
    """If the kernel has one, the step draws from it and retries what it rejects."""
    tilted: Kernel | None
    """`[root, source, target]`. If given, the start's rows are those of children under each root's tilt."""
    marks: MarkTables | None
    inherited: dict[str, Inherited]
    profile: ProfileTables | None
    immigration: Immigration
    opens: Scalar
    closes: Scalar
    """Events between these two times are recorded."""
    births: Births | None = None

    @property
    def n_types(self) -> int:
        return self.shares.shape[-1]

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.shares, Choices)

    @property
    def immigrants_row(self) -> int:
        return self.shares.shape[-2] - 1

    @property
    def widths(self) -> dict[str, int]:
        """The carried columns that the step draws, and the floats in each."""
        return _widths(self.marks is not None, self.inherited)

    def time_at(self, setting: Lanes | None, place: Lanes) -> Lanes:
        """The time of a place among the cells."""
        time = place if self.profile is None else self.profile.time_at(setting, place)
        return jnp.clip(time, 0, lookup(self.closes, setting))


def payload_widths(model: Hawkes) -> dict[str, int]:
    """`Window.widths` of the model's window, with nothing computed."""
    return _widths(model.marks is not None, jax.eval_shape(type(model).inherited_columns, model))


def _widths(marked: bool, inherited: dict[str, Inherited]) -> dict[str, int]:
    widths = {name: column.width for name, column in inherited.items()} | ({"marks": 1} if marked else {})
    return dict(sorted(widths.items()))


def shares_of(masses: Array) -> Array:
    """Running shares along the last axis. They reach exactly 1 at the last positive mass."""
    return shares_and_totals(masses)[0]


def in_lanes(table: T, *indices: Lanes | None) -> T:
    """A kernel or an envelope whose pairs are the lanes."""
    return jax.tree.map(lambda x: lookup(x, *indices), table)
