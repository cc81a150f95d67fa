"""What `fit`, `check` and `backtest` ask of a likelihood, whatever the kind of model."""

import abc
import contextlib
from collections.abc import Iterator
from typing import Protocol, TypeAlias, TypeVar

import jax
import numpy as np

from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes

Tree = TypeVar("Tree")
Moving: TypeAlias = tuple[bool, ...]
"""For each leaf of a model, whether its derivative is needed."""


class Search(Protocol):
    """A search for the best model, which a likelihood leads through its approximations."""

    @property
    def model(self) -> Hawkes:
        """The latest."""

    @property
    def moving(self) -> Moving: ...

    def units(self) -> Hawkes:
        """For each parameter a change that counts as large, or 0 if it is held."""

    def move_to(self, model: Hawkes) -> None: ...

    def loss(self, likelihood: "Likelihood", model: Hawkes) -> float:
        """What the search minimises, with penalties and the marks' own law."""

    def approach(self, likelihood: "Likelihood") -> None:
        """Get near the best model."""

    def finish(self, likelihood: "Likelihood") -> None:
        """Find the best model, and its curvature."""


class Likelihood(abc.ABC):
    """Of the events in the data's windows, given their marks and all earlier events.

    It serves any model that is shaped like `model` and has its edges. Up to `length` events share one program.
    """

    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        self._shape, self.data, self._length = model, data, length

    @property
    def size(self) -> float:
        """About the greatest curvature in a parameter of order 1."""
        return float(self.data.counts.sum())

    @abc.abstractmethod
    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        """For a model `in_float64`, within `float64()`. An invalid model has no finite value."""

    @abc.abstractmethod
    def _value(self, model: Hawkes) -> float: ...

    @abc.abstractmethod
    def _residuals(self, model: Hawkes) -> np.ndarray: ...

    @abc.abstractmethod
    def _immigrant_chances(self, model: Hawkes) -> np.ndarray: ...

    def value(self, model: Hawkes) -> float:
        with float64():
            return self._value(self._plain(model))

    def residuals(self, model: Hawkes) -> np.ndarray:
        """For each row, its type's compensator since that type's last event; NaN if it is no target."""
        with float64():
            return self._residuals(self._plain(model))

    def immigrant_chances(self, model: Hawkes) -> np.ndarray:
        """For each row, its chance of having no parent; NaN before its window."""
        with float64():
            return np.where(self.data.counted, self._immigrant_chances(self._plain(model)), np.nan)

    def on(self, data: Data, length: int = 0) -> "Likelihood":
        """The same for other events."""
        return type(self)(self._shape, data, length)

    def rough(self) -> "Likelihood":
        """A cheaper or more forgiving one with nearly the same maximum, on which to compare guesses."""
        return self

    def refine(self, search: Search) -> bool:
        """Lead a search from near the maximum of `rough()` to the exact one. Whether that has settled."""
        search.finish(self)
        return True

    def complete(self, model: Hawkes) -> Hawkes:
        """The model with all that this likelihood has estimated beside the parameters."""
        return model

    def _plain(self, model: Hawkes) -> Hawkes:
        return in_float64(model if self.data.marks is not None else model._replace(marks=None))


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The settings for work on the host. A search may try an invalid model, whose likelihood is NaN."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def in_float64(model: Hawkes) -> Hawkes:
    """With NumPy's arrays, and without the labels, each of which would compile again."""
    model = model.without_labels()
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), model)


def only_moving(tree: Tree, moving: Moving) -> Tree:
    """`tree` with no derivative in its other leaves, which saves compiling and computing them."""
    leaves, structure = jax.tree.flatten(tree)
    held = [x if moves else jax.lax.stop_gradient(x) for x, moves in zip(leaves, moving, strict=True)]
    return jax.tree.unflatten(structure, held)


def join_paths(residuals: np.ndarray, left: np.ndarray, data: Data) -> np.ndarray:
    """The residuals of the paths laid end to end. `left[path, type]` is the compensator after the last event.

    A gap that fits into a path is shorter than most, so on their own short paths would reject the true model. So
    what is left of a path goes to the type's next event, in whichever path. The residuals are then independent
    and Exp(1), however short the paths are.
    """
    residuals, before = residuals.copy(), np.cumsum(left, 0) - left
    rows = rows_by_type(data)
    types = data.types[rows]
    totals = before[data.paths[rows], types]
    residuals[rows] += np.where(np.diff(types, prepend=-1) == 0, np.diff(totals, prepend=0), totals)
    return residuals


def rows_by_type(data: Data) -> np.ndarray:
    """Those in the windows, in order of type, path and time."""
    rows = np.flatnonzero(data.counted)
    return rows[np.argsort(data.types[rows], kind="stable")]
