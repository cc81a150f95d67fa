"""A model's excitation and inhibition as one sum, whose parts have signs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.kernels import Kernel, Mixture
from jaxhawkes.likelihood.power_terms import power_terms
from jaxhawkes.likelihood.terms import Part, exponential_terms, is_exponential, parts_of
from jaxhawkes.model import Hawkes


class SignedTerms(NamedTuple):
    """An event of type i adds Σ_k (up - down)[i, j, k] · exp(-decays[i, j, k] · t) to type j's intensity."""

    up: Array
    down: Array
    """`[source, target, term]`. Over the terms each adds up to a function that is nowhere negative."""
    decays: Array
    """A pair axis has length 1 where the types share their decays."""


def signed_models(model: Hawkes) -> list[Hawkes]:
    """Linear models, with branchings of either sign, whose excitations add up to this model's.

    Under one kernel a pair's two weights cancel, and only their difference is left.
    """
    inhibition, linear = model.inhibition, model._replace(inhibition=None)
    if inhibition is None:
        return [linear]
    if inhibition.kernel is None:
        return [linear._replace(branching=model.branching - inhibition.weights)]
    return [linear, linear._replace(branching=-inhibition.weights, kernel=inhibition.kernel)]


def signed_parts(model: Hawkes) -> list[Part]:
    return [part for signed in signed_models(model) for part in parts_of(signed)]


def kernels_of(model: Hawkes) -> list[Kernel]:
    """The kernels of `signed_parts`, without any computing."""

    def split(kernel: Kernel) -> list[Kernel]:
        if type(kernel) is not Mixture or is_exponential(kernel):
            return [kernel]
        return [part for own in kernel.kernels for part in split(own)]

    own = None if model.inhibition is None else model.inhibition.kernel
    return split(model.kernel) + ([] if own is None else split(own))


def has_exponentials_only(model: Hawkes) -> bool:
    return all(map(is_exponential, kernels_of(model)))


def signed_terms(parts: list[Part], span: Array | None = None) -> SignedTerms:
    """Of exponential parts; and given a `span` of delays, of power laws that have their sums for it."""
    each = []
    for part in parts:
        masses, decays = (
            exponential_terms(part) if span is None or is_exponential(part.kernel) else power_terms(part, span)[0]
        )
        jumps, excites = masses * decays, (part.branching >= 0)[..., None]
        decays = jnp.broadcast_to(decays, decays.shape[:2] + jumps.shape[2:])
        each.append((jnp.where(excites, jumps, 0), jnp.where(excites, 0, -jumps), decays))
    return SignedTerms(*(_side_by_side(tables) for tables in zip(*each, strict=True)))


def _side_by_side(tables: tuple[Array, ...]) -> Array:
    pairs = jnp.broadcast_shapes(*(table.shape[:2] for table in tables))
    return jnp.concatenate([jnp.broadcast_to(table, pairs + table.shape[2:]) for table in tables], -1)
