"""How many events to expect from a process that starts at a finite time, and may be unstable."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.streams import Stream
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments import geometric_sum

_DISCOUNTS = np.geomspace(1, 64, 19)
_DRAWS_IN_ALL, _MOST_DRAWS_FOR_A_PAIR = 2**14, 512
_MODEST_CLUSTER = 30


def expected_events(model: Hawkes, length: Array, seeds: Array) -> Array:
    """An estimate of the events within `length`, given `seeds` of each type at its beginning.

    Whole clusters bound the number. If they are large or infinite, most of each lies beyond `length`, and the
    estimate inverts the Laplace transform F of the rate: the least of exp(θ length) F(θ) / (θ length). For
    exponential growth that is about three times the truth. It serves limits and buffer sizes, never the law.
    """
    roots = model.baseline * length + seeds
    whole, stable = geometric_sum(model.branching.T, roots)
    bound = jnp.where(stable, whole.sum(), jnp.where(roots.sum() > 0, jnp.inf, 0))
    needed = ~(bound <= _MODEST_CLUSTER * roots.sum())

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        delays, branching = (
            sample_delays(model),
            jnp.where(_occurs(model, roots)[:, None], model.branching, 0),
        )

        def at(discount: Array) -> Array:
            transform = jnp.where(branching > 0, jnp.exp(-discount * (delays / length)).mean(0), 0)
            sources = model.baseline * length / discount + seeds
            events, stable = geometric_sum((branching * transform).T, sources)
            return jnp.where(stable, events.sum() * jnp.exp(discount) / discount, jnp.inf)

        estimates = jax.lax.map(at, jnp.asarray(_DISCOUNTS, length.dtype))
        return jnp.asarray(False), jnp.minimum(state[1], estimates.min())

    # A loop rather than a conditional, so that `vmap` skips it too when no model needs it.
    refined = while_loop(lambda state: state[0], refine, (needed & (length > 0), bound), like=bound)[1]
    return jnp.where(length > 0, refined, 0)


def sample_delays(model: Hawkes) -> Array:
    """Fixed draws of every pair's delay; shape `(draws, d, d)`. An invalid draw counts as no child."""
    d = model.n_types
    shape = (int(np.clip(_DRAWS_IN_ALL // d**2, 1, _MOST_DRAWS_FOR_A_PAIR)), d, d)
    lanes = pair_kernel(model)._map_pairs(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))
    number = jnp.arange(np.prod(shape), dtype=jnp.uint32)
    either = model.baseline[0] == 0
    delays = lanes._draw(Stream(jnp.where(either, number, number), number)).reshape(shape)
    return jnp.where(delays >= 0, delays, jnp.inf)


def _occurs(model: Hawkes, roots: Array) -> Array:
    """Whether each type can be reached from the roots."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[1] | (state[1][:, None] & (model.branching > 0)).any(0)
        return (reached != state[1]).any(), reached

    return while_loop(lambda s: s[0], spread, (jnp.asarray(True), roots > 0), like=model.branching + roots)[1]
