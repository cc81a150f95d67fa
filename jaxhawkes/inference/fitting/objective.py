"""The function that the search minimises."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.inference.fitting.bins import Bins, bins_of
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.likelihood.compiling import by_size
from jaxhawkes.likelihood.functions import window_likelihood
from jaxhawkes.likelihood.inputs import Given, Windows
from jaxhawkes.likelihood.power_terms import is_known_covered
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes

Tree = TypeVar("Tree")


class Likelihood(Protocol):
    def __call__(self, model: Hawkes, moving: tuple[bool, ...]) -> tuple[float, Hawkes]:
        """The log-likelihood given the marks, which is not finite for an invalid model, and its gradient.

        `moving` says for each leaf whether its derivative is needed.
        """


class TemporalLikelihood:
    """Of the times and types under a linear model. The events are padded to at least `length`."""

    def __init__(self, data: Data, law: Marks | None, length: int = 0) -> None:
        self._span, (given, windows) = data.end, data.padded(length)
        self._arguments = jax.device_put((given, windows, coarse_bins(law, data, length)))

    def __call__(self, model: Hawkes, moving: tuple[bool, ...]) -> tuple[float, Hawkes]:
        covered = is_known_covered(model.kernel, self._span)
        return _value_and_gradient(model, *self._arguments, moving, covered)


class Objective:
    """-log-likelihood of times, types and marks + l1 · Σ |branching|, as a function of the vector x.

    A spring holds each gauge. It is slack at the minimum, which it therefore does not move.
    """

    def __init__(
        self,
        parameters: Parameters,
        data: Data,
        l1: float,
        on_call: Callable[[], object],
        likelihood: Likelihood | None = None,
        length: int = 0,
    ) -> None:
        self.parameters, self.data, self._l1, self._on_call = parameters, data, l1, on_call
        self.stiffness = float(data.counts.sum())
        law, self._bins = parameters.model(parameters.start).marks, None
        self.likelihood = likelihood or TemporalLikelihood(data, law, length)
        if law is not None and data.marks is not None and law.defines_method("log_density"):
            self._bins = jax.device_put(bins_of(law, data.types, data.marks, data.mark_step, length))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient. An invalid or impossible model has the value `inf`."""
        parameters = self.parameters
        model = parameters.model(x)
        joint, _, slopes = self.evaluate(model)
        slopes = slopes._replace(branching=slopes.branching - np.where(model.branching < 0, -self._l1, self._l1))
        with np.errstate(all="ignore"):
            value = self._l1 * float(abs(model.branching).sum()) - joint
            gradient = -parameters.gather(slopes) * parameters.slopes(x)
        for members, shares, _ in parameters.gauges:
            stretch = shares @ x[members] - 1
            value += self.stiffness * stretch**2 / 2
            gradient[members] += self.stiffness * stretch * shares
        return (
            (value, gradient) if np.isfinite(value) and np.isfinite(gradient).all() else (np.inf, np.zeros_like(x))
        )

    def on(self, data: Data, length: int = 0) -> "Objective":
        """The temporal objective of other events, in the same x. Up to `length` events share one program."""
        other = Objective(self.parameters, data, self._l1, self._on_call, length=length)
        other.stiffness = self.stiffness
        return other

    def evaluate(self, model: Hawkes) -> tuple[float, float, Hawkes]:
        """The log-likelihood with the marks' own, the same given the marks, and the first one's gradient."""
        given_marks, slopes = self.likelihood(model, self.parameters.moving)
        own, slopes = 0.0, jax.tree.map(np.asarray, slopes)
        if self._bins is not None:
            own, own_slopes = _of_the_marks(model.marks, self._bins)
            slopes = slopes._replace(marks=jax.tree.map(np.add, slopes.marks, jax.device_get(own_slopes)))
        self._on_call()
        return float(given_marks) + float(own), float(given_marks), slopes


def only_moving(tree: Tree, moving: tuple[bool, ...]) -> Tree:
    """`tree` with no derivative in its other leaves, which saves compiling and computing them."""
    leaves, structure = jax.tree.flatten(tree)
    held = [x if moves else jax.lax.stop_gradient(x) for x, moves in zip(leaves, moving, strict=True)]
    return jax.tree.unflatten(structure, held)


def coarse_bins(law: Marks | None, data: Data, length: int = 0) -> Bins | None:
    """The marks' bins, if an event's impact is the mean over its bin."""
    if law is None or data.marks is None or not data.mark_step:
        return None
    bins = bins_of(law, data.types, data.marks, data.mark_step, length)
    return None if bins.rows is None else bins


def temporal_value(model: Hawkes, given: Given, windows: Windows, bins: Bins | None, covered: bool) -> Array:
    """The log-likelihood given the marks, or NaN if they or the model are not valid."""
    if model.marks is not None and given.marks is not None:
        # Outside the loops over blocks, the law is compiled and differentiated once.
        law = model.marks
        impacts = law.impacts_of(given.types, given.marks) if bins is None else bins.mean_impacts(law)
        given = given._replace(marks=None, impacts=impacts)
    value, valid = window_likelihood(model, given, windows, covered)
    return jnp.where(valid, value, jnp.nan)


@by_size(4, 5)
def _value_and_gradient(
    model: Hawkes, given: Given, windows: Windows, bins: Bins | None, moving: tuple[bool, ...], covered: bool
) -> tuple[Array, Hawkes]:
    def value(model: Hawkes) -> Array:
        return temporal_value(only_moving(model, moving), given, windows, bins, covered)

    return jax.value_and_grad(value)(model)


@kept(compiler_options=for_the_engine)
@lenient
def _of_the_marks(law: Marks, bins: Bins) -> tuple[Array, Marks]:
    held = jax.tree.leaves(law.find_scoreless())
    return jax.value_and_grad(lambda law: bins.log_likelihood(only_moving(law, tuple(not h for h in held))))(law)
