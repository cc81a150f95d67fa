"""A model's excitation as a sum of parts, and sums of exponentials written as such."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.kernels import Exponential, ExponentialMixture, Kernel, Mixture
from jaxhawkes.kernels.weights import normalised
from jaxhawkes.model import Hawkes, pair_kernel


class Terms(NamedTuple):
    """h_ij(t) = Σ_k masses[i, j, k] · decays[i, j, k] · exp(-decays[i, j, k] · t)."""

    masses: Array
    """Shape `(d, d, K)`."""
    decays: Array
    """A pair axis has length 1 where the types share their decays."""


class Part(NamedTuple):
    """h_ij(t) = branching[i, j] · f_ij(t), for a kernel whose parameters have both pair axes."""

    branching: Array
    kernel: Kernel


def is_exponential(kernel: Kernel) -> bool:
    """Whether the kernel is a sum of exponentials. A subclass may have changed the density, so it is not."""
    if type(kernel) is Mixture:
        return all(map(is_exponential, kernel.kernels))
    return type(kernel) in (Exponential, ExponentialMixture)


def parts_of(model: Hawkes) -> list[Part]:
    """Parts that add up to the model's excitation. A mixture is taken apart, so that each has its quickest sum."""

    def split(branching: Array, kernel: Kernel) -> list[Part]:
        if type(kernel) is not Mixture or is_exponential(kernel):
            return [Part(branching, kernel)]
        shares = normalised(kernel.weights)
        return [part for k, own in enumerate(kernel.kernels) for part in split(branching * shares[..., k], own)]

    return split(model.branching, pair_kernel(model))


def exponential_terms(part: Part) -> Terms:
    weights, decays = _unit_terms(part.kernel)
    return Terms(part.branching[..., None] * weights, decays)


def _unit_terms(kernel: Kernel) -> Terms:
    if isinstance(kernel, Exponential):
        return Terms(jnp.ones((1, 1, 1), kernel.decay.dtype), kernel.decay[..., None])
    if isinstance(kernel, ExponentialMixture):
        return Terms(normalised(kernel.weights), kernel.decays)
    assert isinstance(kernel, Mixture)
    parts, shares = [_unit_terms(part) for part in kernel.kernels], normalised(kernel.weights)
    masses = [shares[..., k, None] * part.masses for k, part in enumerate(parts)]
    return Terms(_joined(masses), _joined([part.decays for part in parts]))


def _joined(parts: list[Array]) -> Array:
    pairs = jnp.broadcast_shapes(*(part.shape[:2] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, pairs + part.shape[2:]) for part in parts], -1)


def for_pairs(parameter: Array, sources: Array, targets: Array) -> Array:
    """`parameter[sources, targets]`. An axis of length 1 is shared by all types, and is not spread out."""
    n_sources, n_targets = parameter.shape[:2]
    return parameter[sources if n_sources > 1 else 0, targets if n_targets > 1 else 0]
