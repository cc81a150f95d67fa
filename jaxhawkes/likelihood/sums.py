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
from jaxhawkes.likelihood import binned, pairwise, recursive, sweep
from jaxhawkes.likelihood.blocks import anywhere_in_batch, in_blocks, varying_like
from jaxhawkes.likelihood.inputs import Given, Observed, Windows, observe
from jaxhawkes.likelihood.power_terms import power_terms
from jaxhawkes.likelihood.terms import Part, Terms, exponential_terms, is_exponential, parts_of
from jaxhawkes.model import Hawkes, is_valid

T = TypeVar("T")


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


def over_window(
    total: Callable[[Observed, Array, Array], Array],
    model: Hawkes,
    given: Given,
    windows: Windows,
    covered: bool,
    in_batch: bool,
) -> tuple[Array, Array]:
    """A sum over the events, and whether they and the model are valid.

    `total(events, met, children)` sums over any run of events. `met` is the excitation that an event in its
    window met, and `children` the mean number of children that an event of unit impact has in that window.
    A path `in_batch` takes small blocks, so that the work ends near where the padding begins.
    """
    if is_exponential(model.kernel):
        terms = exponential_terms(*parts_of(model))
        if not recursive.is_wide(terms) or given.paths is not None:
            return _block_by_block(total, model, terms, given, windows, in_batch)
    events, valid = observe(model, given)
    return total(events, *met_and_children(model, events, windows, covered)), valid


def met_and_children(model: Hawkes, events: Observed, windows: Windows, covered: bool) -> tuple[Array, Array]:
    at, age, length = _against_window(events, windows)

    def by_terms(terms: Terms) -> tuple[Array, Array]:
        return recursive.at_events(terms, events, at), recursive.children(terms, events.types, age, length)

    def directly(way: ModuleType, part: Part) -> tuple[Array, Array]:
        met = way.excitation(part, events, at, events.types, events.paths)
        return met, pairwise.children(part, events.types, age, length)

    return _over_parts(by_terms, directly, model, events, windows.ends, covered)


def _block_by_block(
    total: Callable[[Observed, Array, Array], Array],
    model: Hawkes,
    terms: Terms,
    given: Given,
    windows: Windows,
    in_batch: bool,
) -> tuple[Array, Array]:
    """`over_window` with no array as long as the events, as filling those would take most of the time."""

    @sweep.recomputed
    def visit(state: sweep.State, block: Given) -> tuple[sweep.State, tuple[Array, Array]]:
        events, valid = observe(model, block)
        state, met = sweep.advance(terms, state, sweep.Entries(*events[:3], paths=events.paths))
        children = recursive.children(terms, events.types, *_against_window(events, windows)[1:])
        return state, varying_like((total(events, met, children), valid), state)

    def visit_unless_padding(state: sweep.State, block: Given) -> tuple[sweep.State, tuple[Array, Array]]:
        nothing = varying_like((jnp.zeros((), state.time.dtype), jnp.array(True)), state)
        needed = anywhere_in_batch((block.times != jnp.inf).any())
        return jax.lax.cond(needed, visit, lambda state, _: (state, nothing), state, block)

    size = sweep.block_size(terms, len(given.times), in_batch)
    blocks = jax.tree.map(lambda field: in_blocks(field, size, 0), given)
    blocks = blocks._replace(times=in_blocks(given.times, size, jnp.inf))
    values, valid = sweep.scan(visit_unless_padding, terms, blocks, model, windows)
    return values.sum(), valid.all() & is_valid(model)


def _against_window(events: Observed, windows: Windows) -> tuple[Array, Array, Array]:
    """The times clipped to the window, each event's age at its start, and how much of it is still to come."""
    times, (begin, end, _) = events.times, windows.of(events.paths)
    at = jnp.where(times < begin, begin, jnp.where(times > end, end, times))
    return at, jnp.where(times < begin, begin - times, 0), jnp.subtract(end, at)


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
