"""How many events to expect from a process that starts at a finite time, and may be unstable."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments.rates import geometric_sum
from jaxhawkes.starts.base import PlanOptions

_DRAWS_IN_ALL, _MOST_DRAWS_FOR_A_PAIR = 2**14, 512
_MOST_PAIRS_TO_INTEGRATE = 2**12
_MODEST_CLUSTER = 30
_LEAST_DISCOUNT, _GREATEST_DISCOUNT, _HALVINGS, _STEP = 0.75, 80.0, 10, 0.125


def expected_events(
    model: Hawkes, length: Array, immigrants: Array, seeds: Array, options: PlanOptions
) -> tuple[Array, Array]:
    """The events within `length`, given `seeds` at its beginning, on the high side; and whether by far.

    Whole clusters bound the number. If they are large or infinite, most of each lies beyond `length`, and only
    the estimate of a `tight` plan is close. Both serve limits and buffer sizes, never the law.
    """
    roots = immigrants + seeds
    whole, stable = geometric_sum(model.branching.T, roots)
    bound = jnp.where(length > 0, jnp.where(stable, whole.sum(), jnp.where(roots.sum() > 0, jnp.inf, 0)), 0)
    loose = ~(bound <= jnp.minimum(_MODEST_CLUSTER * roots.sum(), options.most_events))
    if not options.tight:
        return bound, loose

    def tighten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.asarray(False), jnp.fmin(state[1], _by_saddle_point(model, length, immigrants, seeds))

    # A loop rather than a conditional, so that `vmap` skips it too when no model needs it.
    return while_loop(lambda state: state[0], tighten, (loose, bound))[1], jnp.asarray(False)


def _by_saddle_point(model: Hawkes, length: Array, immigrants: Array, seeds: Array) -> Array:
    """Inverts the count's Laplace transform L as exp(x) L(x) / √(2π (log L)''(x)) where exp(x) L(x) is least.

    Time is in units of `length`. For exponential growth the result is 8% too high, and for linear growth 4%.
    """
    branching = jnp.where(_occurs(model, immigrants + seeds)[:, None], model.branching, 0)

    def log_height(x: Array) -> Array:
        discounted = jnp.where(branching > 0, branching * _transform(model, x / length), 0)
        events, stable = geometric_sum(discounted.T, immigrants / x + seeds)
        return jnp.where(stable, x + jnp.log(events.sum() / x), jnp.inf)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, estimate = state
        x = (low + high) / 2
        before, at, after = jax.lax.map(log_height, x + _STEP * jnp.arange(-1, 2, dtype=x.dtype))
        rising = (before < jnp.inf) & (after > before)
        curvature = jnp.where(rising, before, 0) + jnp.where(rising, after - 2 * jnp.where(rising, at, 0), 1)
        here = jnp.exp(at) * _STEP / jnp.sqrt(2 * np.pi * jnp.maximum(curvature, (_STEP / x) ** 2 / 2))
        return count + 1, jnp.where(rising, low, x), jnp.where(rising, x, high), jnp.where(rising, here, estimate)

    ends = (jnp.asarray(x, length.dtype) for x in (_LEAST_DISCOUNT, _GREATEST_DISCOUNT, np.inf))
    return while_loop(lambda state: state[0] < _HALVINGS, halve, (jnp.int32(0), *ends))[-1]


def _transform(model: Hawkes, rate: Array) -> Array:
    """E exp(-rate · delay) for every pair."""
    kernel = pair_kernel(model)
    if max(x.size for x in jax.tree.leaves((kernel, rate))) <= _MOST_PAIRS_TO_INTEGRATE:
        try:
            return jnp.exp(kernel.cgf(-rate))
        except HawkesError:  # A kernel without `cgf`.
            pass
    return jnp.exp(-rate * sample_delays(model)).mean(0)


def sample_delays(model: Hawkes) -> Array:
    """Fixed draws of every pair's delay; shape `(draws, d, d)`. An invalid draw counts as no child."""
    d = model.n_types
    shape = (int(np.clip(_DRAWS_IN_ALL // d**2, 1, _MOST_DRAWS_FOR_A_PAIR)), d, d)
    lanes = pair_kernel(model).map_pairs(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))
    number = jnp.arange(np.prod(shape), dtype=jnp.uint32)
    delays = lanes.draw_delays(Stream(number, number)).reshape(shape)
    return jnp.where(delays >= 0, delays, jnp.inf)


def _occurs(model: Hawkes, roots: Array) -> Array:
    """Whether each type can be reached from the roots."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[1] | (state[1][:, None] & (model.branching > 0)).any(0)
        return (reached != state[1]).any(), reached

    return while_loop(lambda s: s[0], spread, (jnp.asarray(True), roots > 0))[1]
