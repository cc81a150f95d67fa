"""The part of the likelihood in a region that takes one look at each event.

A catalogue holds only the events in its region, so each event counts with its share of children there. Events
outside, and those before a window begins, only excite.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.core.shapes import ByEvent, Numbers, Scalar
from jaxhawkes.likelihood.places.pairs import Located, share_within
from jaxhawkes.likelihood.terms import for_pairs
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.space.polygons import shares_inside

T = TypeVar("T")

EVENTS_AT_ONCE = 128


class Spans(NamedTuple):
    """For each path, the window that counts, and the profile's time at the path's 0."""

    begins: Numbers
    ends: Numbers
    phases: Numbers


def impacts_of(model: Hawkes, events: Located) -> ByEvent:
    present = jnp.asarray(events.times) < jnp.inf
    if model.marks is None:
        return present.astype(events.times.dtype)
    return jnp.where(present, model.marks.impacts_of(jnp.asarray(events.types), jnp.asarray(events.marks)), 0)


def immigrant_rates(model: Hawkes, events: Located, phases: Numbers) -> ByEvent:
    """baseline · profile, at each event's time and type."""
    rates = model.baseline[events.types]
    if model.profile is None:
        return rates
    times = (
        jnp.where(events.times < jnp.inf, events.times, 0) + phases[0 if events.paths is None else events.paths]
    )
    return rates * model.profile.factors_at(jnp.asarray(events.types), times)


def shares_in_region(model: Hawkes, events: Located) -> Array:
    """`[target or 1, event]`: the share of each event's children that lie in the region."""
    assert model.space is not None
    region, spread = model.space.region, model.space.spread.with_pair_axes()

    def of_block(target: Scalar, block: Located) -> ByEvent:
        lanes = jax.tree.map(lambda x: for_pairs(x, jnp.asarray(block.types), target), spread)
        width = jax.lax.stop_gradient(lanes).find_width(None if block.marks is None else jnp.asarray(block.marks))
        places = jnp.stack([block.x, block.y], 1)
        return shares_inside(region, places, lambda r2: share_within(lanes, r2, block.marks), width)

    targets = jnp.arange(max((x.shape[1] for x in jax.tree.leaves(spread)), default=1))
    return jax.lax.map(lambda target: _by_blocks(lambda block: of_block(target, block), events), targets)


def expected_count(
    model: Hawkes, events: Located, impacts: ByEvent, spans: Spans, shares: Array | float = 1.0
) -> Scalar:
    """The intensity's integral over the windows and the plane or, given `shares_in_region`, the region."""
    kernel, types = pair_kernel(model), jnp.arange(model.n_types)
    targets = types[: max((x.shape[1] for x in jax.tree.leaves(kernel)), default=1)]
    begins, ends, _ = (field[0 if events.paths is None else events.paths] for field in spans)
    ages = jnp.stack([begins - events.times, ends - events.times], 1)

    def in_time(target: Scalar, sources: Array, ages: Array) -> ByEvent:
        lanes = jax.tree.map(lambda x: for_pairs(x, sources, target), kernel)
        reached = jnp.where(ages.T > 0, lanes.cdf(jnp.where(ages.T > 0, ages.T, 1)), 0)
        return reached[1] - reached[0]

    in_window = jax.lax.map(lambda j: _by_blocks(lambda block: in_time(j, *block), (events.types, ages)), targets)
    children = model.branching[events.types].T * in_window * shares

    lengths = (spans.ends - spans.begins)[:, None]
    if model.profile is not None:
        first, last = (
            model.profile.integrals_at(*jnp.broadcast_arrays(types, (edge + spans.phases)[:, None]))
            for edge in (spans.begins, spans.ends)
        )
        lengths = last - first
    return (model.baseline * lengths).sum() + (impacts * children.sum(0)).sum()


def _by_blocks(function: Callable[[T], ByEvent], columns: T) -> ByEvent:
    """`function(columns)` in bounded memory, gradient included. Their length must be a multiple of the block's."""
    blocks = jax.tree.map(lambda column: column.reshape(-1, EVENTS_AT_ONCE, *column.shape[1:]), columns)
    return jax.lax.map(jax.checkpoint(function, prevent_cse=False), blocks).ravel()
