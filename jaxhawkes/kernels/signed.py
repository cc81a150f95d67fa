"""Sums of exponentials with weights of both signs: whether one is a density, and draws from it."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.shapes import Numbers

_ROUNDING = 8 * float(np.finfo(np.float32).eps)
"""A density may be below 0 by this share of its terms, as one that starts at 0 is after rounding."""

_N_CELLS = 256
_FIRST, _LAST = 1e-3, 1e7
"""The cells are even in log t, from this multiple of the shortest mean to this one of the longest."""

_NEWTON_STEPS_IN_CELL = 3
_NEWTON_STEPS_ALONE = 12


def lowest_dip(weights: Numbers, decays: Numbers) -> Numbers:
    """The delay at which Σ weights · decays · exp(-decays · t) is furthest below 0, or -1 if it never is.

    Newton's method looks for a minimum in every cell of a fine grid. It runs on NumPy arrays and on traced ones,
    and costs nothing if no weight is negative.
    """
    numpy = numpy_of(weights, decays)
    weights, decays = numpy.broadcast_arrays(weights, decays)
    none = numpy.full(weights.shape[:-1], -1, weights.dtype)
    if numpy is np:
        signed = (weights < 0).any(-1)
        rows = weights[signed].astype(np.float64), decays[signed].astype(np.float64)
        found = []
        for start in range(0, len(rows[0]), 64):
            depths, delays = _search_cells(np.arange(_N_CELLS)[:, None], *(x[start : start + 64] for x in rows))
            found.extend(np.take_along_axis(delays, np.argmax(depths, 0)[None], 0)[0])
        none[signed] = found
        return none

    weights, decays = lax.stop_gradient((weights, decays))

    def search_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cell, deepest, found = state
        depth, delay = _search_cells(cell, weights, decays)
        return cell + 1, jnp.maximum(depth, deepest), jnp.where(depth > deepest, delay, found)

    first = jnp.where((weights < 0).any(), 0, _N_CELLS).astype(weights.dtype)
    initial = first, jnp.full_like(none, -jnp.inf), none
    return while_loop(lambda state: state[0] < _N_CELLS, search_next, initial)[2]


def _search_cells(cell: Numbers, weights: Numbers, decays: Numbers) -> tuple[Numbers, Numbers]:
    """In each cell, the log of the depth of a dip and its delay; or -inf and -1."""
    numpy, used = numpy_of(weights), weights != 0
    slowest, fastest = numpy.where(used, decays, np.inf).min(-1), numpy.where(used, decays, 0).max(-1)
    # Time is in units of the longest mean, whose own decay is taken out, so that nothing underflows.
    ratios = numpy.where(used, decays / slowest[..., None], 1)
    heights, rates = weights * ratios, ratios - 1
    first = numpy.log(_FIRST * slowest / fastest)
    step = (float(np.log(_LAST)) - first) / (_N_CELLS - 1)
    low, high = numpy.where(cell > 0, numpy.exp(first + (cell - 1) * step), 0), numpy.exp(first + cell * step)

    t = low
    for _ in range(_NEWTON_STEPS_IN_CELL):
        falls = heights * rates * numpy.exp(-rates * t[..., None])
        fall, curvature = falls.sum(-1), (falls * rates).sum(-1)
        t = numpy.clip(
            t + numpy.where(curvature > 0, fall / numpy.where(curvature > 0, curvature, 1), 0), low, high
        )
    terms = heights * numpy.exp(-rates * t[..., None])
    dips = terms.sum(-1) < -_ROUNDING * abs(terms).sum(-1)
    depth = numpy.log(numpy.where(dips, -terms.sum(-1), 1)) - t
    return numpy.where(dips, depth, -np.inf), numpy.where(dips, t / slowest, -1)


class _SignSearch(NamedTuple):
    round: Array
    pending: Array
    t: Array
    low: Array
    high: Array


def inverted(exponential: Array, weights: Array, decays: Array, otherwise: Array) -> Array:
    """The t with survival exp(-exponential) in the lanes that have a negative weight, and `otherwise` elsewhere.

    Inversion takes a few steps however much the terms cancel, whereas rejection would take ever more.
    """
    columns = [(weights[..., k], decays[..., k]) for k in range(weights.shape[-1])]
    eps = jnp.finfo(exponential.dtype).eps

    def improve(search: _SignSearch) -> _SignSearch:
        total = sum(w for w, _ in columns)
        parts = [(w / total, jnp.where(w == 0, 1, decay)) for w, decay in columns]
        # The first bracket is found inside the loop, which a block without negative weights never enters.
        steepest = sum(abs(w) * decay for w, decay in parts)
        slowest = reduce(jnp.minimum, (jnp.where(w == 0, jnp.inf, decay) for w, decay in parts))
        low = jnp.maximum(search.low, exponential / (1 + exponential) / steepest)
        high = jnp.minimum(search.high, (exponential + jnp.log(sum(abs(w) for w, _ in parts))) / slowest)
        t = jnp.clip(search.t, low, high)

        terms = [(w * jnp.exp(-decay * t), decay) for w, decay in parts]
        survival = jnp.maximum(sum(term for term, _ in terms), jnp.finfo(t.dtype).tiny)
        miss = jnp.log(survival) + exponential
        low, high = jnp.where(miss > 0, t, low), jnp.where(miss > 0, high, t)
        newton = t + miss * survival / sum(term * decay for term, decay in terms)
        trusted = (
            (newton > low) & (newton < high) & ((search.round < _NEWTON_STEPS_ALONE) | (search.round % 2 == 0))
        )
        noise = 2 * eps * (exponential + sum(abs(term) for term, _ in terms) * jnp.exp(exponential))
        # A NaN compares as false, so it ends the lane.
        pending = search.pending & (abs(miss) > noise) & (high - low > 8 * eps * high)
        following = jnp.where(trusted, newton, jnp.sqrt(low) * jnp.sqrt(high))
        t = jnp.where(pending, following, jnp.where(search.pending, t, search.t))
        return _SignSearch(search.round + 1, pending, t, low, high)

    signed = jnp.broadcast_to(sum(w < 0 for w, _ in columns) > 0, exponential.shape)
    initial = _SignSearch(
        jnp.int32(0), signed, otherwise, jnp.zeros_like(otherwise), jnp.full_like(otherwise, jnp.inf)
    )
    return while_loop(lambda search: search.pending.any(), improve, initial).t
