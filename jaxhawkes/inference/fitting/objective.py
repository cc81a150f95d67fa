"""The function that the search minimises."""

import copy
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.inference.fitting.bins import Bins, bins_of
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.likelihoods import Likelihood, TemporalLikelihood, only_moving
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes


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
        model, self._bins = parameters.model(parameters.start), None
        self.likelihood, law = likelihood or TemporalLikelihood(data, model, length), model.marks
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

    def rough(self) -> "Objective":
        """A cheaper one with nearly the same minimum, if there is any."""
        other = copy.copy(self)
        if isinstance(self.likelihood, TemporalLikelihood):
            other.likelihood = self.likelihood.rough()
        return other

    def evaluate(self, model: Hawkes) -> tuple[float, float, Hawkes]:
        """The log-likelihood with the marks' own, the same given the marks, and the first one's gradient."""
        given_marks, slopes = self.likelihood(model, self.parameters.moving)
        own, slopes = 0.0, jax.tree.map(np.asarray, slopes)
        if self._bins is not None:
            value, own_slopes = _of_the_marks(model.marks, self._bins)
            own = float(value)
            slopes = slopes._replace(marks=jax.tree.map(np.add, slopes.marks, jax.device_get(own_slopes)))
        self._on_call()
        return float(given_marks) + own, float(given_marks), slopes


@kept(compiler_options=for_the_engine)
@lenient
def _of_the_marks(law: Marks, bins: Bins) -> tuple[Array, Marks]:
    held = jax.tree.leaves(law.find_scoreless())
    return jax.value_and_grad(lambda law: bins.log_likelihood(only_moving(law, tuple(not h for h in held))))(law)
