"""A mixture of exponential kernels."""

from functools import reduce
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Scales, Spec, weights_coding
from jaxhawkes.core.parameters import Rule, all_hold, compiled, positive, positive_or_one
from jaxhawkes.core.shapes import ByPairAndPart, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import signed
from jaxhawkes.kernels import weights as mix
from jaxhawkes.kernels.base import BuiltInKernel
from jaxhawkes.kernels.exponential import Exponential
from jaxhawkes.kernels.numerics import short_of_infinity


class ExponentialMixture(BuiltInKernel):
    """f(t) = Σ_k weights[k] · decays[k] · exp(-decays[k] · t), with the weights normalised.

    Both broadcast to `(d, d, K)`, indexed `[source, target, component]`. Weights may be negative, as in a
    kernel that rises from 0, if their sum is positive and f is nowhere negative.

    >>> float(ExponentialMixture([3.0, 1.0], [4.0, 8.0]).density(0.0))
    5.0
    """

    weights: ByPairAndPart
    decays: ByPairAndPart

    _vector_fields = ("weights", "decays")

    def __init__(self, weights: Nested, decays: Nested) -> None:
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
        return _not_below_zero(mix.average(self.weights, self.list_components().density(jnp.expand_dims(t, -1))))

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        return _not_below_zero(mix.average(self.weights, self.list_components().cdf(jnp.expand_dims(t, -1))))

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        return mix.mixed_cgf(self.weights, self.list_components().cgf(jnp.expand_dims(eta, -1)))

    @compiled
    def tilt(self, eta: ArrayLike) -> Self:
        eta = jnp.expand_dims(eta, -1)
        weights = mix.tilted_weights(self.weights, self.list_components().cgf(eta))
        return self._replace(weights=weights, decays=self.decays - eta)

    def list_components(self) -> Exponential:
        """The components along a last axis, with no NaN from one that is unused."""
        return Exponential(jnp.where(self.weights == 0, positive_or_one(self.decays), self.decays))

    def _draw_with(self, stream: Stream, weights: Array, first: int = 0) -> Array:
        """A delay from the mixture with other weights, by the stream's numbers `first` and `first + 1`."""
        exponential = stream.exponential(first)
        decay = mix.pick(mix.choose(stream.uniform(first + 1), jnp.maximum(weights, 0)), self.decays)
        return signed.inverted(exponential, weights, self.decays, otherwise=exponential / decay)

    def draw_delays(self, stream: Stream) -> Array:
        return self._draw_with(stream, self.weights)

    def find_mean_delay(self) -> Array:
        return mix.average(self.weights, self.list_components().find_mean_delay())

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        # The later part has a density ∝ the survival function, and the earlier is what is left at that age.
        after = self._draw_with(stream, self.weights * self.list_components().find_mean_delay(), first=2)
        return self._draw_with(stream, self._weights_at(after)), after

    def _weights_at(self, age: Array) -> Array:
        """Weights ∝ weights · exp(-decays · age), of which that of the slowest decay never underflows."""
        excess = jnp.where(
            self.weights == 0, 0, self.decays - lax.stop_gradient(self.find_tilt_limit())[..., None]
        )
        return self.weights * jnp.exp(-excess * short_of_infinity(age)[..., None])

    def share_later_than(self, age: Array) -> Array:
        return _not_below_zero(mix.average(self.weights, self.list_components().share_later_than(age[..., None])))

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        return self._draw_with(stream, self._weights_at(age))

    def log_shape_at(self, t: Array) -> Array:
        height = (mix.scored(self._weights_at(t)) * self.list_components().decay).sum(-1)
        slowest = lax.stop_gradient(self.find_tilt_limit())
        return jnp.log(jnp.where(height > 0, height, jnp.finfo(t.dtype).tiny)) - slowest * short_of_infinity(t)

    def find_log_area(self) -> Array:
        return jnp.log(mix.scored(self.weights).sum(-1))

    def find_tilt_limit(self) -> Array:
        # A chain of minima, unlike a reduction, can be part of the engine's step.
        used = jnp.where(self.weights != 0, self.decays, jnp.inf)
        return reduce(jnp.minimum, (used[..., k] for k in range(used.shape[-1])))

    def fit_spec(self, scales: Scales) -> Spec:
        return {"weights": weights_coding(self.weights), "decays": scales.rate}

    def _plain_rules(self) -> list[Rule]:
        fine = positive("decays", self.decays).holds | (self.weights == 0)
        values = self.decays + np.zeros(fine.shape, self.decays.dtype)
        demand = "each must be positive and finite, unless its weight is 0."
        return [mix.weights_rule(self.weights, signed=True), Rule("decays", values, fine.all(-1), demand)]

    def _rules(self) -> list[Rule]:
        dip = signed.lowest_dip(self.weights, self.decays)
        values = self.weights + np.zeros((*dip.shape, 1), self.weights.dtype)
        demand = (
            "with these decays the density is negative at the delay {:.4g}, so make the negative weights "
            "smaller. For inhibition give Hawkes(..., inhibition=Inhibition(weights, kernel))."
        )
        return [*self._plain_rules(), Rule("weights", values, dip < 0, demand, dip)]

    def _computable(self) -> Array:
        return all_hold(self._plain_rules())

    def with_valid_pairs(self) -> Self:
        weights = mix.repaired_weights(self.weights, signed=True)
        return self._replace(weights=weights, decays=positive_or_one(self.decays))


def _not_below_zero(value: Array) -> Array:
    """Terms of both signs can round to less than 0."""
    return jnp.where(value < 0, 0, value)
