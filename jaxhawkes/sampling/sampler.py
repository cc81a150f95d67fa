"""What a method of sampling must offer, and what all methods share: the limits, the warnings and the progress."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from jaxhawkes.core.columns import Columns, blank_columns
from jaxhawkes.core.paths import AnyPath
from jaxhawkes.core.progress import progress_bar
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.status import Code, failure
from jaxhawkes.errors import warn_caller
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.limits import check_limits, limit_passed, rounding_warning, waste_warning
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.sampling.request import Request
from jaxhawkes.sampling.results import Counts
from jaxhawkes.starts import Start

PATHS_THAT_SHOW_THE_PACE = 16


class Expected(NamedTuple):
    """What is known of one path before it is drawn."""

    events: float
    work: float
    unresolved: float
    """The greatest share of a pair's delays that rounding loses."""
    children: float = 0.0
    """The least mean number that a type has, if the start lets it exceed 1."""
    is_bound: bool = False
    """Whether the events and the work are on the high side."""
    is_loose: bool = False
    """Whether a plan for more paths, which these figures would refuse, may have lower ones."""


class Members(NamedTuple):
    """Consecutive paths that have a model each. The arrays may be longer, so that their program is one for all."""

    tables: Any
    """With a first axis of paths, or of length 1."""
    keys: Array
    """`[path, word]`."""
    events: np.ndarray
    """Expected of each path, without padding."""


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """A method of drawing paths, by clusters or by thinning. An instance is its plan for one concrete request."""

    tables: Any
    """A pytree on the device, with a `code`."""
    kind: type[Start]
    horizon: float
    limits: tuple[float, float]
    """`max_events` and `max_work`."""
    widths: dict[str, int]
    """Of the carried columns."""
    expected: Expected

    knows_size: ClassVar[bool]
    """Whether a formula gives the expected events and work. Otherwise a run's pace holds it to its limits."""

    @staticmethod
    @abc.abstractmethod
    def stationary_refusal(model: Hawkes) -> str | None:
        """Why the default start cannot draw this model, and the way out; or None if it can."""

    @staticmethod
    @abc.abstractmethod
    def stability_radius(model: Hawkes) -> float:
        """A spectral radius that proves a concrete model stable if it is below 1."""

    @staticmethod
    @abc.abstractmethod
    def check(request: Request) -> None:
        """Raise for any fault that shows in the values that are known."""

    @classmethod
    @abc.abstractmethod
    def plan(cls, request: Request, n_paths: int, key: Array | None, genealogy: bool) -> Self:
        """For `pieces` from a key of this kind, or without one for `path` and `counts`. It raises for a fault."""

    @abc.abstractmethod
    def pieces(self, key: Array, paths: range, folded: bool, genealogy: bool) -> Iterator[Piece]:
        """All events in order. If `folded`, path i has the key `fold_in(key, i)`; otherwise there is one path."""

    @staticmethod
    @abc.abstractmethod
    def path(
        key: Array, given: Any, kind: type[Start], capacity: int, genealogy: bool, room: int | None
    ) -> AnyPath:
        """Traceable, with one loop for any `vmap`. It is `given` tables or a request. `room` is `max_pending`."""

    @staticmethod
    @abc.abstractmethod
    def counts(
        key: Array, given: Any, edges: Numbers, kind: type[Start], n_types: int, room: int | None
    ) -> Counts:
        """The histogram of `path`."""

    @staticmethod
    @abc.abstractmethod
    def plan_member(request: Request) -> tuple[Any, Array]:
        """Traceable: the tables of one of a batch of models, and its expected events or else 0."""

    @staticmethod
    @abc.abstractmethod
    def draw_members(members: Members, first: int, kind: type[Start], genealogy: bool) -> tuple[Piece, np.ndarray]:
        """The paths from `first` on that one program can hold, which may be none; and their codes."""

    def advice(self, code: Code) -> str:
        """What the method can add to the message of a failure."""
        return ""

    @property
    def known_events(self) -> float:
        """Of a path, for the sizes of arrays; 0 if no formula gives them."""
        return self.expected.events if self.knows_size else 0.0

    def blanks(self, genealogy: bool) -> Columns:
        """The columns of no events."""
        return blank_columns(self.widths, genealogy, float_dtype())

    def passes_limits(self, n_paths: int) -> bool:
        return self.expected.events * n_paths > self.limits[0] or self.expected.work * n_paths > self.limits[1]

    def rounding_warning(self, edges: np.ndarray | None = None) -> str | None:
        return rounding_warning(self.horizon, self.expected.events, self.expected.unresolved, edges)

    def admit(self, n_paths: int, edges: np.ndarray | None = None) -> Self:
        """Raise if the run is expected to pass a limit, and warn. Unlike planning, this is done at every call."""
        events, work, _, children, is_bound, _ = self.expected
        check_limits(events * n_paths, work * n_paths, *self.limits, is_bound)
        warn_caller(self.rounding_warning(edges))
        warn_caller(waste_warning(events * n_paths, children))
        return self

    def run(
        self, key: Array, paths: range, folded: bool, genealogy: bool, progress: bool | None
    ) -> Iterator[Piece]:
        """`pieces`, within the limits and with a progress bar."""
        pieces = self.pieces(key, paths, folded, genealogy)
        if not self.knows_size:
            pieces = self._within_limits(pieces, paths)
        return pieces if progress is False else self._with_progress(pieces, paths, progress)

    def _within_limits(self, pieces: Iterator[Piece], paths: range) -> Iterator[Piece]:
        totals, limits = np.zeros(2), np.array(self.limits)
        for piece in pieces:
            totals += len(piece.times), piece.work.sum()
            done = piece.first_path + len(piece.sizes) - paths.start
            foreseen = totals * (len(paths) / done if piece.complete and done >= PATHS_THAT_SHOW_THE_PACE else 1)
            # A first few paths may be unusual, so what is only foreseen must be far beyond the limit.
            for beyond in np.flatnonzero((totals > limits) | (foreseen > 2 * limits))[:1]:
                code = (Code.MAX_EVENTS, Code.MAX_WORK)[beyond]
                raise failure(code, limit_passed(code, self.limits, foreseen[beyond]) + self.advice(code))
            yield piece

    def _with_progress(self, pieces: Iterator[Piece], paths: range, progress: bool | None) -> Iterator[Piece]:
        reported = float(paths.start)
        with progress_bar("sampling", len(paths), progress) as advance:
            for piece in pieces:
                done = float(piece.first_path + len(piece.sizes))
                if not piece.complete:
                    done = (
                        piece.first_path + float(piece.times[-1]) / self.horizon if len(piece.times) else reported
                    )
                advance(done - reported)
                reported = done
                yield piece
