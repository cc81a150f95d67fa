"""The sums over past events that the diagnostics need, each by the quickest way for each part of the kernel.

The events must ascend. `covered` says that power laws are known to have their sums of exponentials; otherwise the
program also holds the pairwise sum, and takes it if they have none.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.kernels import Histogram, PowerLaw
from jaxhawkes.likelihood import binned, pairwise, recursive
from jaxhawkes.likelihood.blocks import anywhere_in_batch, varying_like
from jaxhawkes.likelihood.inputs import Given, Observed, Windows
from jaxhawkes.likelihood.loops import Ingredients
from jaxhawkes.likelihood.power_terms import power_terms
from jaxhawkes.likelihood.terms import Part, Terms, exponential_terms, is_exponential, parts_of
from jaxhawkes.model import Hawkes

T = TypeVar("T")


def excitation(model: Hawkes, events: Observed, at: Array, covered: bool) -> Array:
    """`[query, target]`: λ less the baseline."""
    return _over_parts(
        lambda terms: recursive.excitation(terms, events, at),
        lambda way, part: way.excitation(part, events, *_for_every_target(model, at)).reshape(len(at), -1),
        *(model, events, at, covered),
    )


def integral_from_zero(model: Hawkes, events: Observed, at: Array, covered: bool) -> Array:
    """The integral of `excitation` from 0."""
    ends, targets = _for_every_target(model, at)
    return _over_parts(
        lambda terms: recursive.integral_from_zero(terms, events, at),
        lambda way, part: way.integral(part, events, jnp.zeros_like(ends), ends, targets).reshape(len(at), -1),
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


def over_windows(
    model: Hawkes, given: Given, events: Observed, backgrounds: Array | None, windows: Windows, covered: bool
) -> Array:
    """The log-likelihood less the immigrants' compensator. Without `backgrounds`, each event met the baseline."""
    rates = model.baseline[events.types] if backgrounds is None else backgrounds
    if events.paths is not None or len(parts_of(model)) > 1:
        return windows.score(events, rates, *met_and_children(model, events, windows, covered))

    def by_terms(terms: Terms) -> Array:
        # As far as it can, the loop reads the events as they were given: to fill arrays takes as long as it does.
        impacts = None if model.marks is None else events.impacts
        parts = Ingredients(*terms, impacts, backgrounds, baseline=model.baseline if backgrounds is None else None)
        return recursive.log_likelihood(parts, jnp.asarray(given.times), jnp.asarray(given.types), windows)

    def directly(way: ModuleType, part: Part) -> Array:
        return windows.score(events, rates, *_met_and_children(way, part, events, windows))

    return _over_parts(by_terms, directly, model, events, windows.ends, covered)


def met_and_children(model: Hawkes, events: Observed, windows: Windows, covered: bool) -> tuple[Array, Array]:
    """The excitation that each event in its window met, and the children that it has there at an impact of 1."""
    return _over_parts(
        lambda terms: recursive.met_and_children(terms, events, windows),
        lambda way, part: _met_and_children(way, part, events, windows),
        *(model, events, windows.ends, covered),
    )


def _met_and_children(way: ModuleType, part: Part, events: Observed, windows: Windows) -> tuple[Array, Array]:
    at, age, length = windows.clip(events)
    met = way.excitation(part, events, at, events.types, events.paths)
    return met, pairwise.children(part, events.types, age, length)


def _for_every_target(model: Hawkes, at: Array) -> tuple[Array, Array]:
    return jnp.repeat(at, model.n_types), jnp.tile(jnp.arange(model.n_types), len(at))


def _over_parts(
    by_terms: Callable[[Terms], T],
    directly: Callable[[ModuleType, Part], T],
    model: Hawkes,
    events: Observed,
    at: Numbers,
    covered: bool,
) -> T:
    def of_part(part: Part) -> T:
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
