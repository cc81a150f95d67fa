"""The log-likelihood of a batch of short paths on a CPU, for a few exponentials without marks or profiles.

The paths take one event each at a time, and stop where the padding of all has begun. The gradient in the
parameters is added up on the way, since a backward pass would cost what the capacity costs.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.backend.native import as_one_kernel, stored
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.likelihood.inputs import nan_unless
from jaxhawkes.likelihood.terms import exponential_terms, is_exponential, parts_of
from jaxhawkes.model import Hawkes, is_valid

_MOST_TERMS = 32
"""Over all pairs of types, each of which a step visits."""
_LONGEST = 2**14
"""The totals grow event by event, which in float32 keeps five digits up to here."""
_COLUMNS = 16
"""A cache line of each path is copied at once, as rows that lie far apart would evict each other."""


class _Parameters(NamedTuple):
    baseline: Array
    masses: Array
    decays: Array


class _Totals(NamedTuple):
    """Each has a last axis of paths."""

    time: Array
    pending: Array
    """`[source]`: the events at that very time, which excite only once time has moved on."""
    levels: Array
    """`[2, source, target or 1, term]`: Σ exp(-decay · age) over earlier events, and the same times the age."""
    at_zero: Array
    """The same, with each event's age at time 0, or 0 if it came later."""
    seen: Array
    """The same, summed over the events of each target and divided by their intensities."""
    inverses: Array
    """`[target]`: Σ 1 / intensity."""
    logs: Array
    """NaN after an invalid event."""
    in_order: Array


def serves(model: Hawkes, capacity: int) -> bool:
    is_plain = not model.features and is_exponential(model.kernel) and capacity <= _LONGEST
    return is_plain and jax.eval_shape(_parameters_of, model).masses.size <= _MOST_TERMS


def log_likelihood(general: Callable[..., Array], model: Hawkes, *path: Array) -> Array:
    """Of `path`, the times, types and horizon. `general(model, *path)` gives all other derivatives."""

    @jax.custom_jvp
    def value_and_grad(model: Hawkes, *path: Array) -> tuple[Array, Hawkes]:
        parameters, backwards = jax.vjp(_parameters_of, model)
        rows = _side_by_side(*jax.tree.map(lambda x: x[None], (parameters, *path)))
        value, slopes = jax.tree.map(lambda x: x[0], rows)
        valid = is_valid(model) & (path[2] >= 0) & (path[2] < jnp.inf)
        return jax.tree.map(lambda x: nan_unless(valid & ~jnp.isnan(value), x), (value, *backwards(slopes)))

    @jax.custom_jvp
    def value(model: Hawkes, *path: Array) -> Array:
        return value_and_grad(model, *path)[0]

    def value_and_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[1:]):
            return jax.jvp(general, primals, jax.tree.map(_as_array, tangents))
        result, gradient = value_and_grad(*primals)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
        changes = ((x * y).sum() for x, y in pairs if not isinstance(y, SymbolicZero))
        return result, sum(changes, jnp.zeros_like(result))

    value_and_grad.defjvp(lambda primals, tangents: jax.jvp(jax.value_and_grad(general), primals, tangents))
    value.defjvp(value_and_change, symbolic_zeros=True)
    return value(*varying_with((model, *path), anchor_of(model, path)))


@standard_promotion
def _parameters_of(model: Hawkes) -> _Parameters:
    return _Parameters(model.baseline, *exponential_terms(*parts_of(model)))


def _as_array(tangent: Array | SymbolicZero) -> Array | np.ndarray:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


@jax.custom_batching.custom_vmap
@standard_promotion
def _side_by_side(
    parameters: _Parameters, times: Array, types: Array, horizon: Array
) -> tuple[Array, _Parameters]:
    """The value and its gradient. Every array has a first axis of paths, of length 1 if they share it."""
    width = max(map(len, (*parameters, times, types, horizon)))
    baseline, masses, decays = lanes = _Parameters(*(jnp.moveaxis(x, 0, -1) for x in parameters))
    d, levels = len(baseline), (2, len(baseline), *decays.shape[1:3])
    shapes = [(), (d,), levels, levels, (2, *masses.shape[:3]), (d,), ()]
    zeros = [jnp.zeros((*shape, width), times.dtype) for shape in shapes]
    start = _Totals._make([*zeros, jnp.ones(width, bool)])

    def add_up(times: Array, types: Array) -> _Totals:
        stop = jnp.where((times != jnp.inf).any(0), jnp.arange(1, times.shape[1] + 1), 0).max()
        first = start._replace(time=start.time + jnp.minimum(times[:, 0], horizon))
        return per_platform(_add_up, start, first, lanes, times, types, horizon, stop)

    def sort_and_add_up() -> _Totals:
        return add_up(*lax.sort(jnp.broadcast_arrays(times, types), num_keys=1))

    totals = add_up(times, types)
    totals = lax.cond(totals.in_order.all(), lambda: totals, sort_and_add_up)
    born, aged = totals.at_zero - _after(totals, decays, horizon - totals.time, totals.pending)
    by_decays = masses * (totals.seen[0] - decays * totals.seen[1] + aged)
    shared = tuple(axis for axis in (0, 1) if decays.shape[axis] == 1)
    slopes = totals.inverses - horizon, decays * totals.seen[0] - born, by_decays.sum(shared, keepdims=True)
    value = totals.logs - baseline.sum(0) * horizon - (masses * born).sum((0, 1, 2))
    return value, _Parameters(*(jnp.moveaxis(x, -1, 0) for x in slopes))


@_side_by_side.def_vmap
def _more_side_by_side(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
    flags, (leaves, structure) = jax.tree.leaves(batched), jax.tree.flatten(arguments)
    leaves = [x if flag else x[None] for x, flag in zip(leaves, flags, strict=True)]
    width = max(x.shape[1] for x in leaves)

    def as_paths(x: Array) -> Array:
        paths = (1, 1) if x.shape[:2] == (1, 1) else (size, width)
        return jnp.broadcast_to(x, paths + x.shape[2:]).reshape(math.prod(paths), *x.shape[2:])

    results = _side_by_side(*jax.tree.unflatten(structure, map(as_paths, leaves)))
    results = jax.tree.map(lambda x: x.reshape(size, width, *x.shape[1:]), results)
    return results, jax.tree.map(lambda _: True, results)


@standard_promotion
def _add_up(
    first: _Totals, parameters: _Parameters, times: Array, types: Array, horizon: Array, stop: Array
) -> _Totals:
    """The short sums are spelled out, as XLA makes one kernel only of a loop that reduces nothing."""
    baseline, masses, decays = parameters

    def steps(block: Array, totals: _Totals) -> _Totals:
        begin, size = block * _COLUMNS, min(_COLUMNS, times.shape[1])
        corner = jnp.minimum(begin, times.shape[1] - size)
        columns = stored(*(lax.dynamic_slice_in_dim(x, corner, size, 1) for x in (times, types)))
        return lax.fori_loop(
            begin - corner, jnp.minimum(stop - corner, size), functools.partial(step, columns), totals
        )

    def step(columns: tuple[Array, ...], k: Array, totals: _Totals) -> _Totals:
        time, kind = stored(*(lax.dynamic_index_in_dim(x, k, 1, keepdims=False) for x in columns))
        is_type, acts = kind == np.arange(len(baseline))[:, None], time <= horizon
        valid = (time == jnp.inf) | ((time > -jnp.inf) & functools.reduce(operator.or_, is_type))
        own, counted = jnp.where(is_type & acts, 1, 0 * totals.pending), acts & (time >= 0)
        # An event beyond the horizon takes the path there, so that any later one within is out of order.
        gap, age = jnp.minimum(time, horizon) - totals.time, jnp.maximum(-time, 0)
        joining = jnp.where(gap > 0, totals.pending, 0)
        levels, left = stored(_after(totals, decays, gap, joining), own[:, None, None] * jnp.exp(-decays * age))
        rates = baseline + sum(sum(jnp.unstack(source, axis=1)) for source in masses * decays * levels[0])
        rate = stored(jnp.where(counted, sum(own * rates), 1))
        inverses = jnp.where(counted, own, 0) / rate
        return _Totals(
            jnp.minimum(time, horizon) + jnp.zeros_like(gap),
            totals.pending - joining + own,
            levels,
            totals.at_zero + jnp.stack([left, left * age]),
            totals.seen + levels * inverses[:, None],
            totals.inverses + inverses,
            totals.logs + jnp.where(valid, jnp.log(rate), jnp.nan),
            totals.in_order & ~(gap < 0),
        )

    return as_one_kernel(lambda: lax.fori_loop(0, (stop + _COLUMNS - 1) // _COLUMNS, steps, first))


def _after(totals: _Totals, decays: Array, gap: Array, joining: Array) -> Array:
    levels = totals.levels[0] + joining[:, None, None]
    return jnp.stack([levels, totals.levels[1] + gap * levels]) * jnp.exp(-decays * gap)
