"""A mixture of exponential kernels."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.parameters import Rule, compiled, positive, positive_or_one
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import weights as mix
from jaxhawkes.kernels.base import BuiltInKernel
from jaxhawkes.kernels.exponential import Exponential


class ExponentialMixture(BuiltInKernel):
    """f(t) = Σ_k weights[k] · decays[k] · exp(-decays[k] · t), with the weights normalised.

    Both broadcast to `(d, d, K)`, indexed `[source, target, component]`.

    >>> float(ExponentialMixture([3.0, 1.0], [4.0, 8.0]).density(0.0))
    5.0
    """

    weights: Array
    decays: Array

    _vector_fields = ("weights", "decays")

    def __init__(self, weights: Any, decays: Any) -> None:
        self._set(weights=weights, decays=decays)

    def __post_init__(self) -> None:
        super().__post_init__()
        n_weights = mix.count_last_axis("weights", self.weights, "components")
        if n_weights != mix.count_last_axis("decays", self.decays, "components"):
            raise HawkesError(
                f"weights has shape {self.weights.shape} and decays has shape {self.decays.shape}; "
                "their last axes list the components and must be equally long."
            )

    @compiled
    def density(self, t: ArrayLike) -> Array:
        return mix.average(self.weights, self._components().density(jnp.expand_dims(t, -1)))

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        return mix.average(self.weights, self._components().cdf(jnp.expand_dims(t, -1)))

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        return mix.mixed_cgf(self.weights, self._components().cgf(jnp.expand_dims(eta, -1)))

    @compiled
    def tilt(self, eta: ArrayLike) -> Self:
        eta = jnp.expand_dims(eta, -1)
        weights = mix.tilted_weights(self.weights, self._components().cgf(eta))
        return self._replace(weights=weights, decays=self.decays - eta)

    def _components(self) -> Exponential:
        """The components along a last axis, with no NaN from one that is unused."""
        return Exponential(jnp.where(self.weights == 0, positive_or_one(self.decays), self.decays))

    def _choose(self, stream: Stream, weights: Array) -> Exponential:
        # An exponential kernel draws with the numbers 0 and 1.
        return Exponential(mix.pick(mix.choose(stream.uniform(2), weights), self.decays))

    def _draw(self, stream: Stream) -> Array:
        return self._choose(stream, self.weights)._draw(stream)

    def _mean(self) -> Array:
        return mix.average(self.weights, self._components()._mean())

    def _draw_straddling(self, stream: Stream) -> tuple[Array, Array]:
        return self._choose(stream, self.weights * self._components()._mean())._draw_straddling(stream)

    def _late_share(self, age: Array) -> Array:
        return mix.average(self.weights, self._components()._late_share(age[..., None]))

    def _draw_late(self, stream: Stream, age: Array) -> Array:
        shares = mix.weighted(self.weights, self._components()._late_share(age[..., None]))
        return jnp.where(shares.sum(-1) > 0, self._choose(stream, shares)._draw(stream), 0)

    def _tilt_limit(self) -> Array:
        return mix.least(self.weights, self.decays)

    def _rules(self) -> list[Rule]:
        fine = positive("decays", self.decays).holds | (self.weights == 0)
        shown = self.decays + np.zeros(fine.shape, self.decays.dtype)
        demand = "each must be positive and finite, unless its weight is 0."
        return [mix.weights_rule(self.weights), Rule("decays", shown, fine.all(-1), demand)]

    def _repaired(self) -> Self:
        return self._replace(weights=mix.repaired_weights(self.weights), decays=positive_or_one(self.decays))
