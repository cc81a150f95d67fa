"""A column that events inherit: an immigrant draws its value, and a child has its parent's plus a step.

Such a column decorates the genealogy and changes nothing else, so times, types and marks keep their law.
"""

from jaxhawkes.core.pytrees import Record
from jaxhawkes.core.shapes import Lanes
from jaxhawkes.core.streams import Stream


class Inherited(Record):
    """The tables that draw one. In the engine each leaf has one more first axis, of settings or of length 1.

    A value is a tuple of floats, each an array of lanes. A column of one float has the shape `(n,)`, and one of k
    has `(n, k)`. A lane's result never depends on another lane. A step may be huge, but it must be finite.
    """

    @property
    def width(self) -> int:
        """The floats in a value."""
        raise NotImplementedError

    def draw_for_immigrants(self, stream: Stream, setting: Lanes | None, wanted: Lanes) -> tuple[Lanes, ...]:
        """An immigrant's value in each lane that is `wanted`. The others are not read."""
        raise NotImplementedError

    def draw_steps(
        self, stream: Stream, setting: Lanes | None, pair: tuple[Lanes, Lanes], parent_mark: Lanes | None
    ) -> tuple[Lanes, ...]:
        """What a child adds to its parent's value. The stream's draws 0 and 1 are the cheap ones."""
        raise NotImplementedError
