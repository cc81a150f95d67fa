"""The law of the service times, and the tilt of a cluster by exp(θ · its work)."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.frames import TypeOrder
from jaxhawkes.core.parameters import Rule, not_negative
from jaxhawkes.core.pytrees import to_working_precision
from jaxhawkes.core.shapes import Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels.base import BuiltInKernel, Kernel
from jaxhawkes.model import Hawkes
from jaxhawkes.tilting.fixed_point import least_root, tilted_branching
from jaxhawkes.tilting.pairs import delay_cgf, own_kernels

_MOST_GAIN = 3.0
"""Tilting may multiply the rate of events by this. Infinitely many servers cost that rate over θ, which without
branching is least at a gain of 2 for exponential services and of e for fixed ones."""
_HALVINGS = 40


class Fixed(BuiltInKernel):
    """Service times without chance."""

    service: Array

    def cgf(self, eta: ArrayLike) -> Array:
        return self.service * eta

    def tilt(self, eta: ArrayLike) -> Self:
        return self

    def draw_delays(self, stream: Stream) -> Array:
        return jnp.broadcast_to(self.service, stream.shape)

    def find_mean_delay(self) -> Array:
        return self.service

    def _rules(self) -> list[Rule]:
        return [not_negative("service", self.service)]


def as_service(service: Kernel | Nested, model: Hawkes) -> Kernel:
    """A kernel whose parameters go by the target type, checked as far as they are known."""
    law = service if isinstance(service, Kernel) else Fixed(service)  # type: ignore[arg-type]

    def check_shape(parameter: Array, tail: tuple[int, ...]) -> None:
        if parameter.shape[: parameter.ndim - len(tail)] not in ((), (1,), (model.n_types,)):
            raise HawkesError(
                f"service is given with shape {parameter.shape}; it must broadcast to {(model.n_types, *tail)}, "
                "which is one law for each type."
            )

    law.map_pairs(check_shape)
    law = to_working_precision(law.arranged_by("service", TypeOrder(model.names)))
    law.enforce_rules()
    require_tilt(law, "service")
    return law


def require_tilt(kernel: Kernel, name: str) -> None:
    for part in own_kernels(kernel):
        if type(part).cgf is Kernel.cgf or type(part).tilt is Kernel.tilt:
            raise HawkesError(
                f"A queue needs the methods cgf(eta) and tilt(eta) of its {name}, and {type(part).__name__} does "
                "not define both. A law with a heavy tail has neither; a Histogram can stand in for it."
            )


def mean_of(service: Kernel, n_types: int) -> Array:
    if own_kernels(service):
        zeros = jnp.zeros(n_types)
        return jnp.broadcast_to(jax.jvp(service.cgf, (zeros,), (zeros + 1,))[1], n_types)
    return jnp.broadcast_to(service.find_mean_delay(), n_types)


class WorkTilt(NamedTuple):
    """Clusters whose intensity is weighted by exp(θ · work) are those of another Hawkes process."""

    baseline: Array
    branching: Array
    rate: Array
    """Of its events; `+inf` if there is no such process."""
    kappa: Array
    """κ(θ) = Σ_i baseline_i (exp ψ_i - 1) - θ, the c.g.f. of the work in a unit of time, less that time."""


def tilt_by_work(model: Hawkes, service: Kernel, occurs: Array, theta: Array) -> WorkTilt:
    """The work of a cluster with root i has the c.g.f. ψ_i = ψ_service,i + Σ_j h̄_ij (exp ψ_j - 1).

    So ψ - ψ_service solves the paper's equation, with each child's service in the place of its delay.
    """
    cgf, has_cgf = delay_cgf(model._replace(kernel=service), occurs[None], theta)
    branching = jnp.where(occurs[:, None], model.branching, 0)
    root = least_root(branching, cgf)
    psi = cgf[0] + root.psi
    baseline = model.baseline * jnp.exp(psi)
    rate = jnp.where(has_cgf & root.exists, (baseline * root.progeny.sum(1)).sum(), np.inf)
    kappa = (model.baseline * jnp.expm1(psi)).sum() - theta
    return WorkTilt(baseline, tilted_branching(branching, cgf, root.psi), rate, kappa)


def choose_theta(model: Hawkes, service: Kernel, occurs: Array, rate: Array, load: Array, single: bool) -> Array:
    """The greatest θ within `_MOST_GAIN`, and for a `single` server with κ(θ) ≤ 0; or 0 if there is none.

    Any such θ gives the same law. Both conditions hold on an interval from 0, since κ is convex.
    """

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, steps = state
        middle = (low + high) / 2
        tilt = tilt_by_work(model, service, occurs, middle)
        suits = (tilt.rate <= _MOST_GAIN * rate) & ((tilt.kappa <= 0) | (not single))
        return jnp.where(suits, middle, low), jnp.where(suits, high, middle), steps + 1

    def is_wide(state: tuple[Array, Array, Array]) -> Array:
        low, high, steps = state
        return (low < 0.98 * high) & (steps < _HALVINGS)

    # By Jensen's inequality the gain is at least exp(θ · the mean service).
    high = math.log(_MOST_GAIN) * jnp.where(rate > 0, rate, 1) / jnp.where(load > 0, load, 1)
    return while_loop(is_wide, halve, (jnp.zeros_like(high), high, jnp.int32(0)))[0]
