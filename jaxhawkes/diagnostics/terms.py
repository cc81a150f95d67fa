"""A model whose kernel is a sum of exponentials, written as one."""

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


def is_exponential(kernel: Kernel) -> bool:
    """Whether the kernel is a sum of exponentials. A subclass may have changed the density, so it is not."""
    if type(kernel) is Mixture:
        return all(map(is_exponential, kernel.kernels))
    return type(kernel) in (Exponential, ExponentialMixture)


def exponential_terms(model: Hawkes) -> Terms:
    weights, decays = _unit_terms(pair_kernel(model))
    return Terms(model.branching[..., None] * weights, decays)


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
