"""One pass over events and queries, which carries the level of every term.

All that the past of type i leaves behind is its level, Σ κ · exp(-decay · (t - s)) over its events s. From one entry
to the next, every level fades and one of them jumps. Only that recurrence is sequential; the exponentials and the
readings are taken for a whole block at once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.diagnostics.blocks import in_blocks, varying_like
from jaxhawkes.diagnostics.terms import Terms

_LEVELS_IN_A_BLOCK = 2**15
"""They stay in the processor's cache."""
_SERIES_BELOW = 0.125


class Entries(NamedTuple):
    """In order of time. Each reads its type's excitation by the strictly earlier ones, and then excites."""

    times: Array
    types: Array
    impacts: Array
    """0 for an entry that only reads."""
    spans: Array | None = None
    """If given, an entry reads the integral of that excitation over this much time to come."""
    paths: Array | None = None
    """If given, the entries are in order of path first, and excite only their own."""


def read(terms: Terms, entries: Entries) -> Array:
    """What each entry reads."""
    times, types, impacts, spans, paths = entries
    n, d = len(times), len(terms.masses)
    earlier = jnp.concatenate([times[:1], times[:-1]])
    known = jnp.isfinite(times) & jnp.isfinite(earlier)
    gaps = jnp.where(known, times, 0) - jnp.where(known, earlier, 0)
    if paths is not None:
        gaps = jnp.where(paths == jnp.concatenate([paths[:1], paths[:-1]]), gaps, -1)
    levels = jnp.zeros((d, *terms.decays.shape[1:]), times.dtype)
    # The gradient keeps the levels once for each block, and once for each entry of one block.
    size = min(n, max(_LEVELS_IN_A_BLOCK // levels.size, math.isqrt(n)))
    by_target = (terms.masses * terms.decays if spans is None else terms.masses).transpose(1, 0, 2)
    _, sums = jax.lax.scan(
        jax.checkpoint(
            lambda carried, block: _advance(by_target, terms.decays, carried, *block), prevent_cse=False
        ),
        varying_like((levels, levels), terms, entries),
        jax.tree.map(lambda field: in_blocks(field, size, 0), (gaps, types, impacts, spans)),
    )
    return sums.ravel()[:n]


def _advance(
    by_target: Array,
    decays: Array,
    carried: tuple[Array, Array],
    gaps: Array,
    types: Array,
    impacts: Array,
    spans: Array | None,
) -> tuple[tuple[Array, Array], Array]:
    """A block's readings. It carries the levels after its last entry, and those that this entry read."""
    size, d = len(gaps), len(by_target)
    column = gaps[:, None, None, None]
    fades = jnp.where(column < 0, 0, jnp.exp(-decays * jnp.maximum(column, 0)))
    jumps = jnp.where(types[:, None] == jnp.arange(d), impacts[:, None], 0)[..., None, None]
    left = jnp.concatenate([carried[0][None], jnp.broadcast_to(jumps[:-1], (size - 1, *carried[0].shape))])
    before = recurrence(fades, fades * left)
    # Entries at one time all read what the first of them does.
    first = jax.lax.cummax(jnp.where(gaps != 0, jnp.arange(1, size + 1, dtype=jnp.int32), 0))
    seen = jnp.concatenate([carried[1][None], before]).at[first].get(mode="promise_in_bounds")

    def own(values: Array) -> Array:
        """`[entry, source, term]`, for each entry's own target."""
        if values.shape[2] == 1:
            return values[:, :, 0]
        return jnp.take_along_axis(values, types[:, None, None, None], 2, mode="promise_in_bounds")[:, :, 0]

    parts = own(seen) * by_target.at[types].get(mode="promise_in_bounds")
    if spans is not None:
        parts *= spent(own(decays[None]) * spans[:, None, None])
    return (before[-1] + jumps[-1], seen[-1]), parts.sum((1, 2))


def recurrence(factors: Array, inputs: Array) -> Array:
    """x[e] = factors[e] · x[e - 1] + inputs[e], from 0.

    Stated as a linear system, its gradient is one more such recurrence, run backwards.
    """

    def system(x: Array) -> Array:
        return x - factors * jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])

    constant = jax.lax.stop_gradient(factors)
    return jax.lax.custom_linear_solve(
        system,
        inputs,
        solve=lambda _, b: _solve(constant, b, reverse=False),
        transpose_solve=lambda _, b: _solve(jnp.roll(constant, -1, 0), b, reverse=True),
    )


def _solve(factors: Array, inputs: Array, reverse: bool) -> Array:
    def in_turn() -> Array:
        def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] * x + row[1]
            return x, x

        start = varying_like(jnp.zeros_like(inputs[0]), factors, inputs)
        return jax.lax.scan(step, start, (factors, inputs), reverse=reverse)[1]

    return jax.lax.platform_dependent(cpu=in_turn, default=lambda: in_parallel(factors, inputs, reverse))


def in_parallel(factors: Array, inputs: Array, reverse: bool) -> Array:
    """The recurrence in log₂ n passes, for an accelerator."""

    def join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * second[0], second[0] * first[1] + second[1]

    return jax.lax.associative_scan(join, (factors, inputs), reverse=reverse)[1]


@jax.custom_jvp
def spent(y: Array) -> Array:
    """1 - exp(-y) for y ≥ 0. In float64, XLA's `expm1` calls the C library for each element."""
    near, series = jnp.minimum(y, _SERIES_BELOW), jnp.zeros_like(y)
    for power in range(10, 0, -1):
        series = 1 / math.factorial(power) - series * near
    return jnp.where(y < _SERIES_BELOW, series * near, 1 - jnp.exp(-y))


spent.defjvps(lambda tangent, _, y: tangent * jnp.exp(-y))
