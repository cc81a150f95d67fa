"""A pass over events and queries, which carries the level of every term.

All that the past of type i leaves behind is its level, Σ κ · exp(-decay · (t - s)) over its events s. From one
entry to the next, every level fades and one of them jumps. To work on many entries at once, a block of them is cut
into lanes:

1. Each lane sums what its own events leave at its end.
2. Passes that each double their reach join those sums into the levels at which each lane starts.
3. All lanes run side by side, and read.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.likelihood.blocks import in_blocks, runs_on_cpu, varying_like
from jaxhawkes.likelihood.terms import Terms

_LEVELS_IN_A_CACHE = 2**17
_LEVELS_ON_AN_ACCELERATOR = 2**24
_SMALLEST_BLOCK = 256
_ROWS = 32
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


class _Row(NamedTuple):
    """One entry of each lane."""

    gaps: Array
    types: Array
    impacts: Array
    spans: Array | None


class _Past(NamedTuple):
    levels: Array
    """`[source, target, term, lane]`, of the events before the latest entry's time."""
    pending: Array
    """`[source, lane]`: the impacts at that very time, which excite only once time has moved on."""


class _Stretch(NamedTuple):
    """Neighbouring entries: what they leave at their end, and the sum of their gaps."""

    left: _Past
    length: Array


class _State(NamedTuple):
    """What a block hands to the next: one lane's past, and the time and path of its last entry."""

    past: _Past
    time: Array
    path: Array | None


def read(terms: Terms, entries: Entries) -> Array:
    """What each entry reads. The gradient keeps the levels once for each block, and once for each entry of one."""
    n, room = len(entries.times), _LEVELS_IN_A_CACHE if runs_on_cpu() else _LEVELS_ON_AN_ACCELERATOR
    size = max(room // (len(terms.masses) * terms.decays[0].size), math.isqrt(n), _SMALLEST_BLOCK)
    size = 1 << min(size.bit_length() - 1, (n - 1).bit_length())
    blocks = jax.tree.map(lambda field: in_blocks(field, size, 0), entries)
    levels = jnp.zeros((len(terms.masses), *terms.decays.shape[1:], 1), terms.masses.dtype)
    path = None if entries.paths is None else entries.paths[0]
    start = _State(_Past(levels, levels[:, 0, 0]), jnp.full((), jnp.inf, levels.dtype), path)
    visit = jax.checkpoint(functools.partial(_advance, terms), prevent_cse=False)
    return jax.lax.scan(visit, varying_like(start, terms, blocks), blocks)[1].ravel()[:n]


def _advance(terms: Terms, state: _State, block: Entries) -> tuple[_State, Array]:
    """The state after a block, and what each of its entries reads."""
    d, decays = len(terms.masses), terms.decays[..., None]
    n_lanes = max(1, len(block.times) // _ROWS)
    rows = _Row(_gaps(state, block), block.types, block.impacts, block.spans)
    rows = jax.tree.map(lambda field: field.reshape(n_lanes, -1).T, rows)
    heights = terms.masses * terms.decays if block.spans is None else terms.masses

    def step(past: _Past, row: _Row) -> tuple[_Past, Array]:
        levels, pending = _after(past, decays, row.gaps)
        seen = levels if row.spans is None else levels * spent(decays * row.spans)
        return _Past(levels, pending + _jumps(row, d)), _reading(heights, seen, row.types)

    ends, readings = jax.lax.scan(step, _starts_of_lanes(decays, state.past, rows), rows)
    past = jax.tree.map(lambda x: x[..., -1:], ends)
    return _State(
        past, varying_like(block.times[-1], state), None if block.paths is None else block.paths[-1]
    ), readings.T.ravel()


def _gaps(state: _State, block: Entries) -> Array:
    """The time since the previous entry. Padding takes none, and a new path so much that nothing is left."""
    earlier = jnp.append(state.time, block.times[:-1])
    known = (earlier <= block.times) & jnp.isfinite(block.times)
    gaps = jnp.where(known, block.times, 0) - jnp.where(known, earlier, 0)
    if block.paths is None or state.path is None:
        return gaps
    return jnp.where(
        block.paths == jnp.append(state.path, block.paths[:-1]), gaps, jnp.finfo(gaps.dtype).max ** 0.5
    )


def _jumps(row: _Row, n_types: int) -> Array:
    return jnp.where(row.types == jnp.arange(n_types)[:, None], row.impacts, 0)


def _after(past: _Past, decays: Array, gaps: Array) -> _Past:
    joining = jnp.where(gaps > 0, past.pending, 0)
    return _Past((past.levels + joining[:, None, None]) * jnp.exp(-decays * gaps), past.pending - joining)


def _starts_of_lanes(decays: Array, past: _Past, rows: _Row) -> _Past:
    """The past before each lane, given that before the first."""
    n_lanes = rows.gaps.shape[1]

    def look_back(later: _Stretch, row: _Row) -> tuple[_Stretch, None]:
        return _joined(
            _Stretch(_Past(jnp.zeros(()), _jumps(row, len(past.pending))), row.gaps), later, decays
        ), None

    def double(lanes: _Stretch, reach: Array) -> tuple[_Stretch, None]:
        def earlier(x: Array) -> Array:
            padded = jnp.concatenate([jnp.zeros_like(x), x], -1)
            return jax.lax.dynamic_slice_in_dim(padded, n_lanes - reach, n_lanes, -1)

        return _joined(jax.tree.map(earlier, lanes), lanes, decays), None

    before = _Stretch(past, jnp.zeros_like(past.pending[0]))
    nothing = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], n_lanes), x.dtype), before)
    lanes = jax.lax.scan(look_back, varying_like(nothing, past), rows, reverse=True)[0]
    lanes = jax.tree.map(lambda first, x: jnp.concatenate([first, x[..., :-1]], -1), before, lanes)
    reaches = jnp.asarray(1 << np.arange(n_lanes.bit_length() - 1, dtype=np.int32))
    return jax.lax.scan(double, lanes, reaches)[0].left


def _joined(first: _Stretch, second: _Stretch, decays: Array) -> _Stretch:
    left = jax.tree.map(jnp.add, _after(first.left, decays, second.length), second.left)
    return _Stretch(left, first.length + second.length)


def _reading(heights: Array, levels: Array, targets: Array) -> Array:
    """Σ heights · levels over sources and terms, for each lane's own target."""
    d, by_target = len(heights), heights.transpose(0, 2, 1)
    if levels.shape[1] > 1:
        levels = jnp.where(targets == jnp.arange(d)[:, None, None], levels, 0).sum(1, keepdims=True)
    return ((by_target[..., targets] if d > 1 else by_target) * levels[:, 0]).sum((0, 1))


@jax.custom_jvp
def spent(y: Array) -> Array:
    """1 - exp(-y) for y ≥ 0. In float64, XLA's `expm1` calls the C library for each element."""
    near, series = jnp.minimum(y, _SERIES_BELOW), jnp.zeros_like(y)
    for power in range(10, 0, -1):
        series = 1 / math.factorial(power) - series * near
    return jnp.where(y < _SERIES_BELOW, series * near, 1 - jnp.exp(-y))


spent.defjvps(lambda tangent, _, y: tangent * jnp.exp(-y))
