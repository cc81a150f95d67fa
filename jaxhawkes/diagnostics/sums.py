"""The sums over past events that the diagnostics need, each by the quickest way for each part of the kernel.

The events must ascend. `covered` says that power laws are known to have their sums of exponentials; otherwise the
program also holds the pairwise sum, and takes it if they have none.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.diagnostics import binned, pairwise, recursive
from jaxhawkes.diagnostics.blocks import anywhere_in_batch, varying_like
from jaxhawkes.diagnostics.inputs import Observed
from jaxhawkes.diagnostics.power_terms import power_terms
from jaxhawkes.diagnostics.terms import Part, Terms, exponential_terms, is_exponential, parts_of
from jaxhawkes.kernels import Histogram, PowerLaw
from jaxhawkes.model import Hawkes


def excitation(model: Hawkes, events: Observed, at: Array, targets: Array, covered: bool) -> Array:
    """λ less the baseline, for each query."""
    return _over_parts(
        lambda terms: recursive.excitation(terms, events, at, targets),
        lambda way, part: way.excitation(part, events, at, targets),
        *(model, events, at, covered),
    )


def integral_from_zero(model: Hawkes, events: Observed, at: Array, targets: Array, covered: bool) -> Array:
    """The integral of `excitation` from 0, for queries that list every target at each time."""
    return _over_parts(
        lambda terms: recursive.integral_from_zero(terms, events, at[:: model.n_types]).ravel(),
        lambda way, part: way.integral(part, events, jnp.zeros_like(at), at, targets),
        *(model, events, at, covered),
    )


def integral_between_events(
    model: Hawkes, events: Observed, previous: Array, starts: Array, ends: Array, covered: bool
) -> Array:
    """The integral of each event's own excitation since the event `previous`, or since 0 where that is -1."""
    return _over_parts(
        lambda terms: recursive.integral_between_events(terms, events, previous, starts, ends),
        lambda way, part: way.integral(part, events, starts, ends, events.types),
        *(model, events, ends, covered),
    )


def in_window(model: Hawkes, events: Observed, begin: Array, end: Array, covered: bool) -> tuple[Array, Array]:
    """The excitation that each event in `[begin, end]` met, and the integral of all excitation over that window."""
    # Clipping keeps the queries finite and ascending.
    at = jnp.where(events.times < begin, begin, jnp.where(events.times > end, end, events.times))
    age, length = jnp.where(events.times < begin, begin - events.times, 0), end - at

    def by_terms(terms: Terms) -> tuple[Array, Array]:
        return recursive.at_events(terms, events, at), recursive.children(terms, events.types, age, length)

    def directly(way: ModuleType, part: Part) -> tuple[Array, Array]:
        met = way.excitation(part, events, at, events.types, events.paths)
        return met, pairwise.children(part, events.types, age, length)

    met, children = _over_parts(by_terms, directly, model, events, end, covered)
    return met, (events.impacts * children).sum()


def _over_parts(
    by_terms: Callable[[Terms], Any],
    directly: Callable[[ModuleType, Part], Any],
    model: Hawkes,
    events: Observed,
    at: Array,
    covered: bool,
) -> Any:
    def of_part(part: Part) -> Any:
        if is_exponential(part.kernel):
            return by_terms(exponential_terms(part))
        if type(part.kernel) is not PowerLaw:
            return directly(binned if type(part.kernel) is Histogram else pairwise, part)
        terms, covers = power_terms(part, jnp.maximum(at.max(), 0) - jnp.minimum(events.times.min(), 0))
        if covered:
            return by_terms(terms)
        return jax.lax.cond(
            anywhere_in_batch(~covers),
            lambda: varying_like(directly(pairwise, part), terms, events, at),
            lambda: varying_like(by_terms(terms), terms, events, at),
        )

    return functools.reduce(functools.partial(jax.tree.map, operator.add), map(of_part, parts_of(model)))
