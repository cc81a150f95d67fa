"""∫ max(0, f) from 0 to a length, to rounding, for f(u) = level + slope · u + Σ_k sums[k] · exp(-decays[k] · u).

The sums and decays have a last axis of terms, and the arguments broadcast against each other before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.likelihood.scheduled.schedule import in_runs

_PATIENT_STEPS = 300
"""Only an f whose terms cancel to rounding takes more. The tolerance then grows, so that the steps end."""
_ENTRIES_AT_ONCE = 2**12


def area_of_one_term(level: Array, start: Array, decay: Array, length: Array) -> Array:
    """For a level ≥ 0 and no slope, f crosses 0 at most once, and upwards."""
    silent = level + start < 0
    recovers = silent & (level + start * jnp.exp(-decay * length) > 0)
    root = jnp.log(jnp.where(recovers, -start, 1) / jnp.where(recovers, level, 1)) / decay
    rest, start = jnp.where(silent & ~recovers, 0, length - root), jnp.where(recovers, -level, start)
    return level * rest - start * jnp.expm1(-decay * rest) / decay


def area_under_line(factor: Array, rise: Array, sums: Array, decays: Array, length: Array) -> Array:
    """`[row, type]`: ∫ (factor + rise · u) · Σ sums · exp(-decays · u), for `sums[row, source, type, term]`."""
    x = decays * length[..., None, None]
    mean, late = ((sums * part).sum((1, 3)) for part in _mean_and_moment(x, -jnp.expm1(-x)))
    return length * (factor * mean + rise * length * late)


class _Moments(NamedTuple):
    """Integrals over the set where f is positive: of 1 and u, and of each exponential and u times it."""

    length: Array
    moment: Array
    terms: Array
    term_moments: Array


@jax.custom_jvp
def area_of_terms(level: Array, slope: Array, sums: Array, decays: Array, length: Array) -> Array:
    """All arguments but `decays` have a first axis of rows, which it lacks."""
    return _against(_moments(level, slope, sums, decays, length), level, slope, sums)


@area_of_terms.defjvp
def _area_and_change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # f is 0 at a crossing, so moving one changes nothing to first order.
    (level, slope, sums, decays, length), moments = primals, _moments(*primals)
    last = level + slope * length + (sums * jnp.exp(-decays * length[..., None])).sum(-1)
    change = _against(moments, *tangents[:3]) - (sums * moments.term_moments * tangents[3]).sum(-1)
    return _against(moments, level, slope, sums), change + jnp.maximum(last, 0) * tangents[4]


def _against(moments: _Moments, level: Array, slope: Array, sums: Array) -> Array:
    return level * moments.length + slope * moments.moment + (sums * moments.terms).sum(-1)


def _moments(level: Array, slope: Array, sums: Array, decays: Array, length: Array) -> _Moments:
    """In blocks of rows, each of which takes only the steps that its own rows need."""
    n, size = len(sums), max(min(_ENTRIES_AT_ONCE // sums[0].size, len(sums)), 1)
    level, slope, length = (jnp.broadcast_to(x, sums.shape[:-1]) for x in (level, slope, length))
    found = lax.map(
        lambda block: _stepped(decays, *block), [in_runs(x, size) for x in (level, slope, sums, length)]
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], found)


class _Step(NamedTuple):
    number: Array
    left: Array
    faded: Array
    moments: _Moments


def _stepped(decays: Array, level: Array, slope: Array, sums: Array, length: Array) -> _Moments:
    """Each step is as long as f is sure to keep its sign, so no crossing is missed.

    From any u on, f bends towards 0 by no more than the terms that do so bend at u. So a parabola lies between f
    and 0, and the step goes to its root. Near a crossing that converges as Newton's method does.
    """
    eps = np.finfo(sums.dtype).eps
    negligible = eps**2 * abs(sums).sum(-1)

    def step(state: _Step) -> _Step:
        u, terms = length - state.left, sums * state.faded
        line, size = level + slope * u, abs(terms).sum(-1)
        value = line + terms.sum(-1)
        sign = jnp.where(value > 0, 1, -1)
        rise, against = sign * (slope - (decays * terms).sum(-1)), jnp.maximum(-sign[..., None] * terms, 0)
        # The margin takes the step across the crossing.
        impatience = 1.1 ** jnp.maximum(state.number - _PATIENT_STEPS, 0)
        room, bend = abs(value) + 8 * eps * impatience * (abs(line) + size), (decays**2 * against).sum(-1)
        root = jnp.sqrt(rise**2 + 2 * bend * room)
        top, bottom = jnp.where(rise < 0, 2 * room, rise + root), jnp.where(rise < 0, root - rise, bend)
        keeps_sign = jnp.minimum(sign * line, sign * (level + slope * length)) >= against.sum(-1)
        to_the_end = keeps_sign | ~(top < bottom * state.left) | ((size <= negligible) & (slope == 0)) | (top == 0)
        stride = jnp.where(to_the_end, state.left, top / jnp.where(to_the_end, 1, bottom))

        x, counted = decays * stride[..., None], jnp.where(value > 0, stride, 0)
        fall = -jnp.expm1(-x)
        mean, late = _mean_and_moment(x, fall)
        weight = counted[..., None] * state.faded
        more = (
            counted,
            counted * (u + stride / 2),
            weight * mean,
            weight * (u[..., None] * mean + stride[..., None] * late),
        )
        moments = _Moments(*map(jnp.add, state.moments, more))
        return _Step(state.number + 1, state.left - stride, state.faded * (1 - fall), moments)

    zeros = jnp.zeros_like(length), jnp.zeros_like(sums)
    first = _Step(
        jnp.zeros((), sums.dtype), length, jnp.ones_like(sums), _Moments(zeros[0], zeros[0], zeros[1], zeros[1])
    )
    return lax.while_loop(lambda state: (state.left > 0).any(), step, first).moments


def _mean_and_moment(x: Array, fall: Array) -> tuple[Array, Array]:
    """∫ exp(-x v) and ∫ v exp(-x v) over v in [0, 1], given 1 - exp(-x)."""
    small = x < np.finfo(x.dtype).eps ** 0.25
    mean = jnp.where(small, 1 - x * (1 / 2 - x * (1 / 6 - x / 24)), fall / jnp.where(small, 1, x))
    return mean, jnp.where(small, 1 / 2 - x * (1 / 3 - x / 8), (mean - 1 + fall) / jnp.where(small, 1, x))
