"""Readings for many types whose pairs each have their own decays.

A sweep would fade all d² K levels at every entry. Here an event updates only the levels of its own type, and a
query reads one target from each type's levels, so that an entry costs d K. An entry is an event or a query, never
both, and a query precedes the events at its own time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.likelihood.blocks import in_blocks, varying_like
from jaxhawkes.likelihood.sweep import Entries, spent
from jaxhawkes.likelihood.terms import Terms, for_pairs

_LEVELS_IN_A_BLOCK = 2**15
_BLOCK_FOR_EACH_TYPE = 4
"""The gradient keeps d² K numbers for each block, so blocks grow with d."""


class _Levels(NamedTuple):
    """Levels, each `[target, component]`, and the times of the events that they were taken just after."""

    times: Array
    values: Array


def read(terms: Terms, entries: Entries, is_event: Array) -> Array:
    """What each entry reads as a query."""
    d, (_, *level_shape), dtype = len(terms.masses), terms.decays.shape, entries.times.dtype
    size = min(len(is_event), max(_LEVELS_IN_A_BLOCK // terms.decays[0].size, _BLOCK_FOR_EACH_TYPE * d))
    nothing = _Levels(jnp.full(d, -jnp.inf, dtype), jnp.zeros((d, *level_shape), dtype))
    _, sums = jax.lax.scan(
        jax.checkpoint(lambda levels, block: _advance(terms, levels, *block)),
        varying_like(nothing, terms, entries),
        jax.tree.map(lambda field: in_blocks(field, size, 0), (entries, is_event)),
    )
    return sums.ravel()[: len(is_event)]


def _advance(terms: Terms, levels: _Levels, block: Entries, is_event: Array) -> tuple[_Levels, Array]:
    """Each type's level after the block, and what every entry of the block reads as a query."""
    d, size = len(terms.masses), len(block.times)
    sources, targets = jnp.arange(d), block.types[:, None]

    # Rows 0 to d - 1 of the table are the levels carried in; row d + b belongs to entry b.
    own_rows = jnp.where(is_event[:, None] & (targets == sources), d + jnp.arange(size)[:, None], sources)
    latest = jax.lax.cummax(jnp.concatenate([sources[None], own_rows]))
    table = _levels_after_each(terms, levels, block, previous=latest[jnp.arange(size), block.types])

    rows, decays = latest[:-1], for_pairs(terms.decays, sources, targets)
    faded = for_pairs(table.values, rows, targets) * _fade(decays, block.times[:, None] - table.times[rows])
    yields = decays if block.spans is None else spent(decays * block.spans[:, None, None])
    sums = (terms.masses[sources, targets] * faded * yields).sum((1, 2))
    return _Levels(table.times[latest[-1]], table.values[latest[-1]]), sums


def _levels_after_each(terms: Terms, levels: _Levels, block: Entries, previous: Array) -> _Levels:
    """Solves level = impact + faded level of the `previous` row, in passes that each double the reach."""
    d, size = len(levels.times), len(block.times)
    times = jnp.concatenate([levels.times, block.times])
    sources = jnp.concatenate([jnp.arange(d), block.types])
    decays = terms.decays[sources] if len(terms.decays) > 1 else terms.decays

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, beyond = state  # `beyond` is the latest row that a value leaves out, or -1
        older = values[beyond] * _fade(decays, (times - times[beyond])[:, None])
        more = beyond >= 0
        return values + jnp.where(more[:, None, None], older, 0), jnp.where(more, beyond[beyond], -1)

    values = jnp.concatenate([levels.values, block.impacts[:, None, None] * jnp.ones_like(levels.values[:1])])
    beyond = jnp.pad(previous, (d, 0), constant_values=-1)
    return _Levels(times, jax.lax.fori_loop(0, size.bit_length(), double, (values, beyond))[0])


def _fade(decays: Array, ages: Array) -> Array:
    """exp(-decay · age). An age that is negative or not finite belongs to a level that is 0 or is not read."""
    return jnp.exp(-decays * jnp.where((ages >= 0) & (ages < jnp.inf), ages, 0)[..., None])
