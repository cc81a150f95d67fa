"""Choosing a type from rows of any lengths, which lie end to end in flat arrays.

Running shares would not do for a long row: in float32, those of 100,000 equal masses give chances that are wrong
by up to half a percent. Here a lane walks down a binary tree over its row, whose nodes hold conditional chances,
and takes a fresh uniform before the last one has spent its bits.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import Indices, lookup, pick, running_sums
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.core.links import Links, add_in_pairs
from jaxhawkes.core.pytrees import STATIC, Record
from jaxhawkes.core.shapes import Lanes

_MOST_SHARES = 4096
"""Up to this length, a row of running shares serves."""
_LEVELS_FOR_A_UNIFORM = 8
"""They leave a float32 two thirds of its bits."""

Uniforms = Callable[[int], Lanes]
"""Further independent uniforms, by their number from 0 to 3."""


class Choices(Record):
    """It stands for running shares of the given `shape`. The engine gives every leaf a first axis of settings."""

    left_shares: Array
    """For each entry, the chance of the left side of the node whose right side begins there."""
    columns: Array
    firsts: Array
    lengths: Array
    """Of the rows, with their axes."""
    n_columns: int = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.firsts.shape, self.n_columns)

    @staticmethod
    def of(masses: Array | Links) -> tuple["Choices", Array]:
        """The choices along the last axis, and the sums along it."""
        *axes, d = masses.shape
        if isinstance(masses, Links):
            weights, (rows, columns, firsts, _) = masses.weights, masses.own
        else:
            weights, (rows, columns) = masses.ravel(), jnp.divmod(lax.iota(np.int32, masses.size), d)
            firsts = d * lax.iota(np.int32, masses.size // d + 1)
        totals, shares = add_in_pairs(weights, rows, firsts)
        spans = jnp.reshape(firsts[:-1], axes), jnp.diff(firsts).reshape(axes)
        return Choices(shares, jnp.asarray(columns), *spans, d), totals.reshape(axes)

    @staticmethod
    def stack(parts: Sequence["Choices"]) -> "Choices":
        """The rows of one after those of another."""
        offsets = np.cumsum([0, *(len(part.columns) for part in parts[:-1])]).tolist()
        return Choices(
            jnp.concatenate([part.left_shares for part in parts]),
            jnp.concatenate([part.columns for part in parts]),
            jnp.concatenate([part.firsts + offset for part, offset in zip(parts, offsets, strict=True)]),
            jnp.concatenate([part.lengths for part in parts]),
            parts[0].n_columns,
        )

    def draw(self, indices: Indices, uniform: Lanes, further: Uniforms) -> Lanes:
        """A column of each lane's row. The first index is the setting. One of mass 0 is never drawn.

        Levels count from the leaves, and a node without a right side changes nothing. So padding changes no draw.
        """
        setting, levels = indices[0], (self.n_columns - 1).bit_length()
        groups = range(max(-(-levels // _LEVELS_FOR_A_UNIFORM), 1))
        uniforms = [further(group - 1) if group else uniform for group in groups]
        first, length = (jnp.broadcast_to(lookup(x, *indices), uniform.shape) for x in (self.firsts, self.lengths))
        found, end = stored(first, first + length)

        def descend(step: Array | int, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
            (found, position), level = state, levels - 1 - jnp.asarray(step).astype(jnp.int32)
            for group in groups[:-1]:
                position = jnp.where(level == (group + 1) * _LEVELS_FOR_A_UNIFORM - 1, uniforms[group], position)
            middle = found + (1 << level)
            # A lane beyond its row reads what is in cache already.
            share = unfused(lookup)(self.left_shares, setting, stored(jnp.where(middle < end, middle, 0)))
            share = jnp.where(middle < end, share, 1)
            right = position > share
            position = jnp.where(right, position - share, position) / jnp.where(right, 1 - share, share)
            return jnp.where(right, middle, found), jnp.minimum(position, 1)

        state = found, uniforms[-1]
        if on_cpu():  # A loop compiles one step for all.
            state = for_range(levels, 1, descend, state)
        for step in () if on_cpu() else range(levels):
            state = descend(step, state)
        return stored(lookup(self.columns, setting, state[0]))


def shares_and_totals(masses: Array) -> tuple[Array, Array]:
    sums = running_sums(masses)
    totals = sums[..., -1:]
    return jnp.where(sums < totals, sums / jnp.where(totals > 0, totals, 1), 1), totals[..., 0]


def choices_and_totals(masses: Array | Links) -> tuple[Array | Choices, Array]:
    """A table for `choose` along the last axis, and the sums along it."""
    is_short = not isinstance(masses, Links) and masses.shape[-1] <= _MOST_SHARES
    return shares_and_totals(jnp.asarray(masses)) if is_short else Choices.of(masses)


def choose(table: Array | Choices, indices: Indices, uniform: Lanes, further: Uniforms | None) -> Lanes:
    """A column of each lane's row, from running shares or from `Choices`."""
    if not isinstance(table, Choices):
        return pick(table, indices, uniform)
    assert further is not None
    return table.draw(indices, uniform, further)
