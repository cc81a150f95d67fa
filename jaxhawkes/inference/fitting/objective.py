"""The function that the search minimises."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.inference.fitting.parameters import LINKS, Parameters
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import Likelihood, only_moving
from jaxhawkes.likelihood.mark_bins import Bins, bins_of
from jaxhawkes.likelihood.network import NetworkLikelihood
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes


class Point(NamedTuple):
    x: np.ndarray
    value: float
    """`inf` for a model that is invalid, or that cannot have the events."""
    gradient: np.ndarray


class Objective:
    """-log-likelihood of times, types and marks + l1 · Σ |links|, as a function of the vector x.

    A quadratic penalty fixes each scale that the likelihood leaves free. It is 0 at the optimum.
    """

    def __init__(
        self,
        parameters: Parameters,
        likelihood: Likelihood,
        l1: float = 0.0,
        on_call: Callable[[], object] = tuple,
    ) -> None:
        self.parameters, self._on_call = parameters, on_call
        self.stiffness, self.low, self.high = likelihood.size, parameters.low, parameters.high
        self._prices = l1 * np.isin(parameters.names, LINKS) * parameters.slopes(parameters.start)
        self._sides, self.is_penalised = np.ones(len(parameters.start)), l1 > 0
        self._use(likelihood)

    def _use(self, likelihood: Likelihood, length: int = 0) -> None:
        self.likelihood, self.data, self._bins = likelihood, likelihood.data, None
        data, law = self.data, self.parameters.model(self.parameters.start).marks
        if law is not None and data.marks is not None and law.defines_method("log_density"):
            rows = data.counted
            self._bins = jax.device_put(bins_of(law, data.types[rows], data.marks[rows], data.mark_step, length))

    def __call__(self, x: np.ndarray) -> Point:
        joint, slopes = self.evaluate(self.parameters.model(x))
        with np.errstate(all="ignore"):
            _, value, gradient = self.penalty(x)
            value, gradient = value - joint, gradient - self.parameters.gather(slopes) * self.parameters.slopes(x)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return Point(x, value, gradient)
        return Point(x, np.inf, np.zeros_like(x))

    def penalty(self, x: np.ndarray) -> Point:
        value, gradient = float(self._prices @ abs(x)), self._prices * np.where(x == 0, self._sides, np.sign(x))
        pull = self.parameters.precisions * (x - self.parameters.usual)
        value, gradient = value + pull @ (x - self.parameters.usual) / 2, gradient + pull
        for members, shares, _ in self.parameters.gauges:
            stretch = shares @ x[members] - 1
            value += self.stiffness * stretch**2 / 2
            gradient[members] += self.stiffness * stretch * shares
        return Point(x, value, gradient)

    def loose_scales(self, x: np.ndarray) -> np.ndarray:
        """`[scale, entry]`: the standard error that the penalty leaves to each scale. It is no real one."""
        errors = np.zeros((len(self.parameters.gauges), len(x)))
        for row, (members, _, opposite) in zip(errors, self.parameters.gauges, strict=True):
            row[members], row[opposite] = x[members], -x[opposite]
        return errors / np.sqrt(self.stiffness)

    def choose_sides(self, point: Point) -> Point:
        """|x| has a kink at 0, so the bounds keep each signed link that has a price on one side of it.

        A link that lies at 0 changes sides if the other one leads downhill.
        """
        kinked = (self._prices > 0) & (self.parameters.low < 0)
        if not kinked.any():
            return point
        turns = point.gradient * self._sides > 2 * self._prices
        self._sides = np.where(point.x != 0, np.sign(point.x), np.where(kinked & turns, -1, 1) * self._sides)
        self.low = np.where(kinked & (self._sides > 0), 0, self.parameters.low)
        self.high = np.where(kinked & (self._sides < 0), 0, self.parameters.high)
        return self(point.x)

    def curvatures(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For a `NetworkLikelihood`: the entries that act on one target alone, and their Hessian."""
        assert isinstance(self.likelihood, NetworkLikelihood)
        parameters, slopes, d = self.parameters, self.parameters.slopes(x), len(self.data.counts)
        for j, sources, matrix in self.likelihood.informations(parameters.model(x), parameters.moving):
            # The baseline is the model's first leaf, and the branching its second.
            positions = np.append(j, d + sources * d + j)
            rows = parameters.positions.searchsorted(positions).clip(max=len(x) - 1)
            own = np.flatnonzero((parameters.positions[rows] == positions) & (parameters.targets[rows] == j))
            yield (rows := rows[own]), matrix[own[:, None], own] * slopes[rows] * slopes[rows, None]

    def using(self, likelihood: Likelihood) -> "Objective":
        """With another likelihood of the same events."""
        other = copy.copy(self)
        other.likelihood = likelihood
        return other

    def on(self, data: Data, length: int = 0) -> "Objective":
        """For other events, in the same x. Up to `length` events share one program."""
        other = copy.copy(self)
        other._use(self.likelihood.on(data, length), length)
        return other

    def evaluate(self, model: Hawkes) -> tuple[float, Hawkes]:
        """The log-likelihood with the marks' own, and its gradient."""
        value, slopes = self.likelihood.value_and_grad(model, self.parameters.moving)
        slopes = jax.tree.map(np.asarray, slopes)
        if self._bins is not None:
            own, own_slopes = jax.device_get(_of_the_marks(model.marks, self._bins))
            value, slopes = value + own, slopes._replace(marks=jax.tree.map(np.add, slopes.marks, own_slopes))
        self._on_call()
        return float(value), slopes


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _of_the_marks(law: Marks, bins: Bins) -> tuple[Array, Marks]:
    held = jax.tree.leaves(law.find_scoreless())
    return jax.value_and_grad(lambda law: bins.log_likelihood(only_moving(law, tuple(not h for h in held))))(law)
