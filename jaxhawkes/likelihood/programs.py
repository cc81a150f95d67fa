"""The four functions of a linear model without a branching profile, for checked and padded arguments."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.dispatch import by_loop
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.likelihood import loops, sums
from jaxhawkes.likelihood.blocks import anywhere_in_batch, ascending_order, varying_like
from jaxhawkes.likelihood.inhibited.signed import signed_parts, signed_terms
from jaxhawkes.likelihood.inputs import (
    Given,
    Observed,
    Windows,
    nan_unless,
    observe,
    rows_at,
)
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes

T = TypeVar("T")
Listed = TypeVar("Listed", Given, Observed)

_MANY_FOR_EXPONENTIALS = 2**18
_MANY_FOR_OTHER_KERNELS = 2**15


def by_size(*static_argnums: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`cached_jit`, for a `function(model, given, ...)`.

    With the engine's options these functions compile in half the time and run half as long again, so only a call
    on many events does without them.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        for_few = cached_jit(
            standard_promotion(function), static_argnums=static_argnums, compiler_options=for_the_engine
        )
        for_many = cached_jit(standard_promotion(function), static_argnums=static_argnums)

        def call(model: Hawkes, given: Given, *others: object) -> T:
            many = _MANY_FOR_EXPONENTIALS if is_exponential(model.kernel) else _MANY_FOR_OTHER_KERNELS
            return (for_few if len(given.times) < many else for_many)(model, given, *others)

        return call

    return decorate


@by_size(3)
def intensity(model: Hawkes, given: Given, at: Array, covered: bool) -> Array:
    events, valid = observe(model, given)
    if not len(at):
        return jnp.zeros((0, model.n_types), at.dtype)
    queries = _finite(at)
    excitation = sums.excitation(model, _sorted(events), queries, covered) * model.branching_factors.rates(queries)
    return rows_at(at, valid, model.immigrants.rates(queries) + excitation)


@by_size(3)
def compensator(model: Hawkes, given: Given, at: Array, covered: bool) -> Array:
    events, valid = observe(model, given)
    if not len(at):
        return jnp.zeros((0, model.n_types), at.dtype)
    ends = _finite(at)
    immigrants = model.immigrants.integral(jnp.arange(model.n_types), 0 * ends[:, None], ends[:, None])
    return rows_at(at, valid, immigrants + sums.integral_from_zero(model, _sorted(events), ends, covered))


@by_size(3)
def log_likelihood(model: Hawkes, given: Given, horizon: Array, covered: bool, left: Array | None) -> Array:
    zero = jnp.zeros_like(horizon)[None]
    value, valid = window_likelihood(model, _sorted(given), Windows(zero, horizon[None], zero), covered, left)
    return nan_unless(valid & (horizon >= 0) & (horizon < jnp.inf), value)


def window_likelihood(
    model: Hawkes, given: Given, windows: Windows, covered: bool, left: Array | None = None
) -> tuple[Array, Array]:
    """The log-likelihood of ordered events in their paths' windows, and whether all is valid.

    `left` are the sums of a `State` at time 0, for a single window from there.
    """
    events, valid = observe(model, given)
    expected, backgrounds = model.immigrants.total(*windows).sum(), None
    if left is not None or not model.immigrants.is_constant:
        backgrounds = windows.rates_at(model, events._replace(times=(at := windows.clip(events)[0])))
        if left is not None:
            decays = jnp.broadcast_to(signed_terms(signed_parts(model)).decays, left.shape)
            backgrounds += (left[:, events.types] * jnp.exp(-decays[:, events.types] * at[:, None])).sum((0, 2))
            expected -= (left / decays * jnp.expm1(-decays * windows.ends[0])).sum()
    return sums.over_windows(model, given, events, backgrounds, windows, covered) - expected, valid


def path_residuals(model: Hawkes, given: Given, covered: bool) -> Array:
    """`residuals`, for arguments that have been checked."""
    events, valid = observe(model, given)
    order = ascending_order(events.times)
    events = jax.tree.map(lambda field: field[order], events)
    counted = (events.times >= 0) & (events.times < jnp.inf)
    ends = jnp.where(counted, events.times, 0)
    previous = _previous_of_same_type(jnp.where(counted, events.types, model.n_types), model.n_types)
    starts = jnp.where(previous >= 0, ends[previous], 0)
    excited = sums.integral_between_events(model, events, previous, starts, ends, covered)
    values = jnp.where(counted, model.immigrants.integral(events.types, starts, ends) + excited, jnp.nan)
    return nan_unless(valid, jnp.zeros_like(values).at[order].set(values, unique_indices=True))


residuals = by_size(2)(path_residuals)


def _sorted(events: Listed) -> Listed:
    def sort() -> Listed:
        order = jnp.argsort(jax.lax.stop_gradient(events.times))
        return jax.tree.map(lambda field: field[order], events)

    events = varying_like(events, events)
    return jax.lax.cond(anywhere_in_batch((events.times[:-1] > events.times[1:]).any()), sort, lambda: events)


def _finite(at: Array) -> Array:
    """With padding replaced so that ascending times stay ascending."""
    return jnp.where(jnp.isfinite(at), at, at.max(initial=0, where=jnp.isfinite(at)))


def _previous_of_same_type(types: Array, n_types: int) -> Array:
    """For each event, the index of the last event of its type before it, or -1. Type `n_types` has none."""

    def by_sorting(types: Array) -> Array:
        order = jnp.argsort(types)
        same = jnp.diff(types[order], prepend=-1) == 0
        return jnp.zeros_like(order).at[order].set(jnp.where(same, jnp.roll(order, 1), -1), unique_indices=True)

    previous = by_loop(lambda types: loops.previous_of_same_type(types, n_types + 1), by_sorting, types, types)
    return jnp.where(types < n_types, previous, -1)
