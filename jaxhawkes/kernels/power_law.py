"""The power-law kernel, with or without a taper."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import expm1
from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Rule, compiled, positive, positive_or_one
from jaxhawkes.core.pytrees import as_real, is_concrete, standard_promotion
from jaxhawkes.core.shapes import ByPair, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels import tapered
from jaxhawkes.kernels.base import BuiltInKernel, Envelope
from jaxhawkes.kernels.draws import split
from jaxhawkes.kernels.numerics import short_of_infinity
from jaxhawkes.kernels.tapered import Hump

_FLATTEST = 1.001
"""The least exponent that `fit` tries without a taper."""
_LONGEST_TAPER = 10
"""In windows. For earthquakes, Omori's exponent is often below 1. A longer taper then changes nothing in the
window, and only adds to the branching without end."""


class _Taper:
    """A field that reads as `+inf` while it holds `None`, which to JAX is structure and not a leaf.

    Compiled code thus knows that there is no taper, and an optimiser meets no infinite parameter.
    """

    def __get__(self, kernel: object, owner: type | None = None) -> Array | float:
        if kernel is None:
            return math.inf
        return as_real("taper", math.inf) if vars(kernel)["taper"] is None else vars(kernel)["taper"]

    def __set__(self, kernel: object, value: Array | None) -> None:
        vars(kernel)["taper"] = value


class PowerLaw(BuiltInKernel):
    """f(t) ∝ (1 + t / scale)^(-exponent) · exp(-t / taper), never truncated.

    All three broadcast to `(d, d)`, indexed `[source, target]`. Without a taper the exponent must be above 1,
    and there is no exponential moment; with one, any exponent is allowed. A single `taper=inf` is part of
    the pytree's structure, not a leaf.

    >>> float(PowerLaw(2.0, 1.0).cdf(3.0))
    0.75
    """

    exponent: ByPair
    scale: ByPair
    taper: ByPair = _Taper()  # type: ignore[assignment]

    def __init__(self, exponent: Nested, scale: Nested, taper: Nested = math.inf) -> None:
        self._set(exponent=exponent, scale=scale, taper=taper)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.taper.ndim == 0 and is_concrete(self.taper) and np.asarray(self.taper) == np.inf:
            self._set(taper=None)

    @property
    def is_untapered(self) -> bool:
        """Whether it is known, even while tracing, that no pair has a taper."""
        return vars(self)["taper"] is None

    @compiled
    def density(self, t: ArrayLike) -> Array:
        u = self._log_time(t)
        pure = (self.exponent - 1) * jnp.exp(-jnp.where(self.exponent > 1, self.exponent, 1) * u)
        if self.is_untapered:
            return pure / self.scale
        hump = Hump.of(1 - self.exponent, self._cutoff())
        return self._by_taper(jnp.exp(-hump.fall(u) - u) / hump.area(), pure) / self.scale

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        u = self._log_time(t)
        pure = -jnp.expm1(jnp.minimum(1 - self.exponent, 0) * u)
        if self.is_untapered:
            return pure
        hump = Hump.of(1 - self.exponent, self._cutoff())
        return self._by_taper(jnp.minimum(hump.area(u) / hump.area(), 1), pure)

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        eta = jnp.asarray(eta)
        limit = 1 / self.taper
        exists = (eta < limit) | ((eta == limit) & (self.exponent > 1))
        # With no taper and no tilt there is nothing to integrate, and only the derivative is not 0.
        untouched = (eta == 0) & (limit == 0)
        regular = exists & ~untouched
        sign = jnp.where(eta > 0, 1, -1)
        low = self.scale * jnp.where(regular, limit - jnp.where(eta > 0, eta, 0), 1)
        gap = self.scale * jnp.where(regular, sign * eta, 0)
        cgf = sign * tapered.log_mass_ratio(1 - self.exponent, low, gap) + 0.0
        mean = self._pure_mean()
        cgf = jnp.where(untouched, jnp.where(untouched, eta, 0) * jnp.where(mean < jnp.inf, mean, 0), cgf)
        return jnp.where(exists, cgf, jnp.inf)

    @compiled
    def tilt(self, eta: ArrayLike) -> Self:
        rate = 1 / self.taper - eta
        return self._replace(taper=jnp.where(rate == 0, jnp.inf, 1 / jnp.where(rate == 0, 1, rate)))

    def _log_time(self, t: ArrayLike) -> Array:
        """u = log(1 + t / scale), also where the ratio or its derivative would overflow."""
        far, never = t > 1e9 * self.scale, t == jnp.inf
        near = jnp.log1p(jnp.where(far, 0, t) / self.scale)
        distant = jnp.log(jnp.where(far & ~never, t, 1) + self.scale) - jnp.log(self.scale)
        # Unlike infinity, this stand-in makes no NaN, and it is past the mass of any exponent above 1.
        return jnp.where(never, 1 / jnp.finfo(near.dtype).eps ** 2, jnp.where(far, distant, near))

    def _cutoff(self) -> Array:
        """scale / taper, or a harmless 1 for the pairs that `_by_taper` gives their closed form."""
        return self.scale / jnp.where(self.taper == jnp.inf, self.scale, self.taper)

    def _by_taper(self, with_taper: Array, without: Array) -> Array:
        return jnp.where(self.taper == jnp.inf, without, with_taper)

    def _pure_mean(self) -> Array:
        finite = self.exponent > 2
        return jnp.where(finite, self.scale / jnp.where(finite, self.exponent - 2, 1), jnp.inf)

    def draw_delays(self, stream: Stream) -> Array:
        return self._draw_at_scale(stream, self.scale)

    def _draw_at_scale(self, stream: Stream, scale: Array) -> Array:
        if self.is_untapered:
            return scale * expm1(stream.exponential(0) / (self.exponent - 1))
        return scale * jnp.expm1(tapered.draw(stream, 1 - self.exponent, scale / self.taper))

    @standard_promotion
    def make_envelope(self) -> Envelope | None:
        if self.is_untapered:
            return None
        return tapered.TaperedEnvelope.of(1 - self.exponent, self.scale / self.taper, self.scale)

    def find_mean_delay(self) -> Array:
        if self.is_untapered:
            return self._pure_mean()
        return self._by_taper(self.scale * tapered.mean(1 - self.exponent, self._cutoff()), self._pure_mean())

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        if self.is_untapered:
            # The later part has a density ∝ the survival function, a power law with an exponent less by 1.
            after = self.scale * expm1(stream.exponential(1) / (self.exponent - 2))
            return self.draw_late_delays(stream, after), after
        u = tapered.draw_by_length(stream, 1 - self.exponent, self.scale / self.taper)
        return split(self.scale * jnp.expm1(u), stream.uniform(0))

    # What is left of a delay after `age` follows the same law, with `age` added to the scale.

    def share_later_than(self, age: Array) -> Array:
        growth = 1 - self.exponent
        log_share = growth * self._log_time(age)
        if self.is_untapered:
            return jnp.exp(log_share)
        # No mass is left after so many tapers, and an infinite age would make a NaN.
        tapers = jnp.minimum(age / self.taper, 1e9)
        whole, rest = Hump.of(growth, self._cutoff()), Hump.of(growth, self._cutoff() + tapers)
        share = jnp.exp(log_share - tapers + rest.peak - whole.peak) * rest.area() / whole.area()
        return jnp.where(age == jnp.inf, 0, self._by_taper(jnp.minimum(share, 1), jnp.exp(log_share)))

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        return self._draw_at_scale(stream, self.scale + age)

    def density_falls(self) -> Array:
        return self.exponent >= 0

    def log_shape_at(self, t: Array) -> Array:
        # A draw overflows beyond this. The score of such a draw is that of the chance of the overflow.
        largest = jnp.finfo(t.dtype).max * lax.stop_gradient(jnp.minimum(self.scale, 1))
        u = self._log_time(jnp.where(t == jnp.inf, largest, t))
        pure = -self.exponent * u + jnp.where(t == jnp.inf, u + self._pure_log_area(), 0)
        return pure if self.is_untapered else pure - short_of_infinity(t) / self.taper

    def _pure_log_area(self) -> Array:
        return jnp.log(self.scale / jnp.where(self.exponent > 1, self.exponent - 1, 1))

    def find_log_area(self) -> Array:
        if self.is_untapered:
            return self._pure_log_area()
        hump = Hump.of(1 - self.exponent, self._cutoff())
        return self._by_taper(jnp.log(self.scale * hump.area()) + hump.peak, self._pure_log_area())

    def find_tilt_limit(self) -> Array:
        return 1 / self.taper

    def _parameters(self) -> dict[str, Array]:
        parameters = super()._parameters()
        if self.is_untapered:
            del parameters["taper"]
        return parameters

    def fit_spec(self, scales: Scales) -> Spec:
        # Pairs share one sum of exponentials, which cannot serve a steep law beside a flat one.
        steepest, falls = 100 if self.exponent.size == 1 else 10, self.exponent > 0
        exponent = Coding(low=np.where(falls, 0.01, -steepest), high=steepest, logarithmic=falls)
        if np.isinf(self.taper).any():
            exponent = Coding(low=_FLATTEST, high=steepest, logarithmic=True, offset=1)
        taper = (
            scales.duration._replace(high=_LONGEST_TAPER * scales.window)
            if scales.lengths or scales.marks is not None
            else scales.duration
        )
        return {"exponent": exponent, "scale": scales.duration, "taper": taper}

    def _rules(self) -> list[Rule]:
        taper = np.array(np.inf, np.float32) if self.is_untapered else self.taper
        holds = (abs(self.exponent) < np.inf) & ((self.exponent > 1) | (taper != np.inf))
        demand = "it must be finite, and above 1 unless the pair has a finite taper."
        return [
            Rule("exponent", self.exponent + np.zeros(np.shape(holds), self.exponent.dtype), holds, demand),
            positive("scale", self.scale),
            Rule("taper", taper, taper > 0, "it must be positive; inf means no taper."),
        ]

    def _harmless(self) -> Self:
        ones = super()._harmless()
        return ones._replace(exponent=3 * ones.exponent)

    def with_valid_pairs(self) -> Self:
        exponent_rule, _, taper_rule = self._rules()
        return self._replace(
            exponent=jnp.where(exponent_rule.holds, self.exponent, 3),
            scale=positive_or_one(self.scale),
            taper=None if self.is_untapered else jnp.where(taper_rule.holds, self.taper, 1),
        )
