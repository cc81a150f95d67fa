"""How quickly the influence of an event fades."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxhawkes.core.shapes import ByType, Scalar
from jaxhawkes.kernels import Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.kernels.histogram import TiltedHistogram
from jaxhawkes.likelihood.terms import Part, exponential_terms, is_exponential


class Fading(NamedTuple):
    """From the age `blind` on, an event of unit impact and any type changes the intensity of type j by at most
    exp(log_up[j] - rate · age) upwards, and by at most exp(log_down[j] - rate · age) downwards.
    """

    log_up: ByType
    log_down: ByType
    rate: Scalar
    """0 if a kernel is not known to fade exponentially or to end."""
    blind: Scalar

    @property
    def log_mass(self) -> Scalar:
        """Of the bounds' integrals from age 0, added up over all types."""
        return jnp.logaddexp.reduce(jnp.logaddexp(self.log_up, self.log_down)) - jnp.log(self.rate)

    def reach(self, mass: float) -> Scalar:
        """An age beyond which an event changes the compensators by less than this in all."""
        age = jnp.maximum(self.blind, (self.log_mass - math.log(mass)) / self.rate)
        return jnp.where(self.rate > 0, age, jnp.inf)


def fading_of(parts: list[Part]) -> Fading:
    """Of parts whose branchings have either sign. A pair's bound also holds with any slower rate."""
    log_up = log_down = jnp.full_like(parts[0].branching, -jnp.inf)
    rate, blind = jnp.full((), jnp.inf, log_up.dtype), jnp.zeros((), log_up.dtype)
    for branching, kernel in parts:
        log_height, own_rate, own_blind = _tail_of(kernel, jnp.ones_like(branching))
        log_height += jnp.log(abs(branching))
        log_up = jnp.logaddexp(log_up, jnp.where(branching > 0, log_height, -jnp.inf))
        log_down = jnp.logaddexp(log_down, jnp.where(branching < 0, log_height, -jnp.inf))
        rate = jnp.minimum(rate, jnp.where(branching != 0, own_rate, jnp.inf).min())
        blind = jnp.maximum(blind, jnp.where(branching != 0, own_blind, 0).max())
    # If all kernels end, any rate is true of them.
    rate = jnp.where(rate < jnp.inf, rate, 4 / jnp.where(blind > 0, blind, 4))
    return Fading(log_up.max(0), log_down.max(0), rate, blind)


def _tail_of(kernel: Kernel, ones: Array) -> tuple[Array, Array, Array]:
    """For each pair log C, γ and t0, such that f(t) ≤ C · exp(-γ t) for all t ≥ t0. A subclass gets γ = 0."""
    zeros = 0 * ones
    if is_exponential(kernel):
        masses, decays = exponential_terms(Part(ones, kernel))
        slowest = jnp.where(masses != 0, decays, jnp.inf).min(-1)
        return jnp.log((jnp.maximum(masses, 0) * decays).sum(-1)), slowest, zeros
    if type(kernel) is Histogram or type(kernel) is TiltedHistogram:
        return zeros - jnp.inf, zeros + jnp.inf, kernel.edges[..., -1]
    if type(kernel) is Gamma:
        # With x = rate · t and q = shape - 1: x^q ≤ 1 from x = 1 on if q ≤ 0, and otherwise x^q · exp(-x / 2)
        # is greatest at x = 2q.
        rises, power = kernel.shape > 1, jnp.maximum(kernel.shape - 1, 0)
        log_height = jnp.log(kernel.rate) - gammaln(kernel.shape) + xlogy(power, 2 * power) - power
        return log_height, kernel.rate / jnp.where(rises, 2, 1), jnp.where(kernel.shape < 1, 1 / kernel.rate, 0)
    if type(kernel) is PowerLaw and not kernel.is_untapered:
        # A power that falls is at most 1. One that rises spends half of the taper, as the gamma law's does.
        power, rate = jnp.maximum(-kernel.exponent, 0), jnp.where(kernel.exponent < 0, 0.5, 1) / kernel.taper
        peak = jnp.where(power > 0, jnp.maximum(power / rate - kernel.scale, 0), 0)
        return power * jnp.log1p(peak / kernel.scale) - rate * peak - kernel.find_log_area(), rate, zeros
    return zeros, zeros, zeros
