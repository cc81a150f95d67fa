"""The exponential kernel."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Scales, Spec
from jaxhawkes.core.parameters import Rule, compiled, positive
from jaxhawkes.core.shapes import ByPair, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels.base import BuiltInKernel
from jaxhawkes.kernels.numerics import short_of_infinity


class Exponential(BuiltInKernel):
    """f(t) = decay · exp(-decay · t).

    `decay` broadcasts to `(d, d)`, indexed `[source, target]`.

    >>> float(Exponential(2.0).density(0.0))
    2.0
    """

    decay: ByPair

    def __init__(self, decay: Nested) -> None:
        self._set(decay=decay)

    @compiled
    def density(self, t: ArrayLike) -> Array:
        return self.decay * jnp.exp(-self.decay * t)

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        return -jnp.expm1(-self.decay * t)

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        exists = eta < self.decay
        return jnp.where(exists, -jnp.log1p(-jnp.where(exists, eta, 0) / self.decay), jnp.inf)

    @compiled
    def tilt(self, eta: ArrayLike) -> "Exponential":
        return self._replace(decay=self.decay - eta)

    def draw_delays(self, stream: Stream) -> Array:
        return stream.exponential(0) / self.decay

    def find_mean_delay(self) -> Array:
        return 1 / self.decay

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        return self.draw_delays(stream), stream.exponential(1) / self.decay

    def share_later_than(self, age: Array) -> Array:
        return jnp.exp(-self.decay * age)

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        return self.draw_delays(stream)

    def log_shape_at(self, t: Array) -> Array:
        return -self.decay * short_of_infinity(t)

    def find_log_area(self) -> Array:
        return -jnp.log(self.decay)

    def find_tilt_limit(self) -> Array:
        return self.decay

    def fit_spec(self, scales: Scales) -> Spec:
        return {"decay": scales.rate}

    def _rules(self) -> list[Rule]:
        return [positive("decay", self.decay)]
