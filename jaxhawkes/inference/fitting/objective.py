"""The function that the search minimises."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.parameters import Parameters
from jaxhawkes.likelihood.compiling import by_size
from jaxhawkes.likelihood.functions import window_likelihood
from jaxhawkes.likelihood.inputs import Given, padded, padded_length
from jaxhawkes.likelihood.power_terms import is_known_covered
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes


class Objective:
    """-log-likelihood of times, types and marks + l1 · Σ branching, as a function of the vector x.

    A spring holds each gauge. It is slack at the minimum, which it therefore does not move.
    """

    def __init__(
        self, parameters: Parameters, data: Data, l1: float, on_call: Callable[[], object], length: int = 0
    ) -> None:
        """The events are padded to at least `length`."""
        self.parameters, self.data, self._l1, self._on_call = parameters, data, l1, on_call
        self.stiffness = float(data.counts.sum())
        length = padded_length(max(len(data.times), length))
        marks = None if data.marks is None else padded(data.marks, length, 0)
        paths = padded(data.paths, length, data.n_paths) if data.n_paths > 1 else None
        given = Given(padded(data.times, length, np.inf), padded(data.types, length, 0), marks, paths)
        window = np.array([data.begin, data.end, data.n_paths], np.float64)
        self._arguments = jax.device_put((given, window))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient. An invalid or impossible model has the value `inf`."""
        parameters = self.parameters
        model = parameters.model(x)
        joint, _, slopes = self.evaluate(model)
        slopes = slopes._replace(branching=slopes.branching - self._l1)
        with np.errstate(all="ignore"):
            value = self._l1 * float(model.branching.sum()) - joint
            gradient = -parameters.gather(slopes) * parameters.slopes(x)
        for members, shares, _ in parameters.gauges:
            stretch = shares @ x[members] - 1
            value += self.stiffness * stretch**2 / 2
            gradient[members] += self.stiffness * stretch * shares
        return (
            (value, gradient) if np.isfinite(value) and np.isfinite(gradient).all() else (np.inf, np.zeros_like(x))
        )

    def on_part(self, model: Hawkes, part: Data) -> "Objective":
        """The objective of fewer events. Exponentials skip padding, so they need no second compiled program."""
        length = len(self.data.times) if is_exponential(model.kernel) else 0
        return Objective(Parameters(model, part, ()), part, 0.0, self._on_call, length)

    def evaluate(self, model: Hawkes) -> tuple[float, float, Hawkes]:
        """The log-likelihood with the marks' own, the same given the marks, and the first one's gradient."""
        covered = is_known_covered(model.kernel, self.data.end)
        (joint, given_marks), slopes = _value_and_gradient(
            model, *self._arguments, self.parameters.moving, covered
        )
        self._on_call()
        return float(joint), float(given_marks), jax.tree.map(np.asarray, slopes)


@by_size(3, 4)
def _value_and_gradient(
    model: Hawkes, given: Given, window: Array, moving: tuple[bool, ...], covered: bool
) -> tuple[tuple[Array, Array], Hawkes]:
    def joint(model: Hawkes) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(model)
        model = jax.tree.unflatten(
            structure, [x if moves else jax.lax.stop_gradient(x) for x, moves in zip(leaves, moving, strict=True)]
        )
        value, valid = window_likelihood(model, given, window[0], window[1], window[2], covered)
        total = value = jnp.where(valid, value, jnp.nan)
        if model.marks is not None and model.marks.defines_method("log_density"):
            present = given.times < jnp.inf
            types, marks = (jnp.where(present, field, field[0]) for field in (given.types, given.marks))
            total += jnp.where(present, model.marks.log_densities_of(types, marks), 0).sum()
        return total, value

    return jax.value_and_grad(joint, has_aux=True)(model)
