"""Weights on a last axis of components or bins. One of weight zero has no effect, whatever it holds."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.parameters import Rule, numpy_of
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import HawkesError

_MOST_TO_UNROLL = 8
"""Up to here, a chain of selections is quicker than a cumulative sum and a gather."""

_LARGEST_EXPONENT = 30.0


def count_last_axis(name: str, value: Array, entries: str) -> int:
    if value.ndim == 0 or value.shape[-1] == 0:
        raise HawkesError(f"{name} has shape {value.shape}; it needs a last axis that lists the {entries}.")
    return value.shape[-1]


def weights_rule(weights: Numbers, signed: bool = False) -> Rule:
    # Taking out the infinite weights first keeps NumPy from warning about inf - inf.
    usable = (weights > -np.inf) & (weights < np.inf) & (signed | (weights >= 0))
    total = numpy_of(weights).where(usable, weights, 0).sum(-1)
    holds = usable.all(-1) & (total > 0) & (total < np.inf)
    demand = "they must be finite, " + ("with a positive sum" if signed else "not negative and not all zero")
    return Rule("weights", weights, holds, demand + ". To turn a pair off, set its branching to 0.")


def repaired_weights(weights: Array, signed: bool = False) -> Array:
    return jnp.where(jnp.expand_dims(weights_rule(weights, signed).holds, -1), weights, 1)


def scored(weights: Array) -> Array:
    """The weights, with no derivative in those that are 0: no draw says what raising them would do."""
    return jnp.where(weights == 0, 0, weights)


def added_up(values: Array) -> Array:
    """`values.sum(-1)` for code that draws. A reduction of floats would keep the step from being one function."""
    while values.shape[-1] > _MOST_TO_UNROLL:
        values = functools.reduce(jnp.add, _columns(values))
    return functools.reduce(jnp.add, (values[..., k] for k in range(values.shape[-1])))


def _columns(values: Array) -> list[Array]:
    """The last axis in blocks, filled up with zeros: the first entry of each, the second, and so on."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _MOST_TO_UNROLL)])
    return [padded[..., k::_MOST_TO_UNROLL] for k in range(_MOST_TO_UNROLL)]


def normalised(weights: Array) -> Array:
    return weights / added_up(weights)[..., None]


def weighted(weights: Array, values: Array) -> Array:
    """Each component's part of the mean of `values`."""
    return normalised(weights) * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)


def average(weights: Array, values: Array) -> Array:
    """The mean of `values`, which may hold `+inf`."""
    infinite = (values == jnp.inf) & (weights != 0)
    return jnp.where(infinite.any(-1), jnp.inf, added_up(weighted(weights, jnp.where(infinite, 0, values))))


def least(weights: Array, values: Array) -> Array:
    return jnp.where(weights != 0, values, jnp.inf).min(-1)


def mixed_cgf(weights: Array, cgfs: Array) -> Array:
    """log Σ weights · exp(cgfs), with normalised weights."""
    infinite = ((cgfs == jnp.inf) & (weights != 0)).any(-1)
    cgfs = _finite_cgfs(weights, cgfs)
    parts, shift = _shifted_parts(weights, cgfs)
    # Near η = 0 the sum is close to 1, and only its distance from 1 keeps the digits.
    excess = (normalised(weights) * jnp.expm1(jnp.minimum(cgfs, _LARGEST_EXPONENT))).sum(-1)
    near = (shift < _LARGEST_EXPONENT) & (excess > -0.5)
    cgf = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), shift + jnp.log(parts.sum(-1)))
    return jnp.where(infinite, jnp.inf, cgf)


def tilted_weights(weights: Array, cgfs: Array) -> Array:
    """Weights ∝ weights · exp(cgfs). Beyond a component's limit, it is the component that becomes invalid."""
    return normalised(_shifted_parts(weights, _finite_cgfs(weights, cgfs))[0])


def _finite_cgfs(weights: Array, cgfs: Array) -> Array:
    return jnp.where((cgfs == jnp.inf) | (jnp.isnan(cgfs) & (weights == 0)), 0, cgfs)


def _shifted_parts(weights: Array, cgfs: Array) -> tuple[Array, Array]:
    """weights · exp(cgfs - shift), and the shift that keeps them from overflowing."""
    shift = jax.lax.stop_gradient(-least(weights, -cgfs))
    return normalised(weights) * jnp.exp(jnp.minimum(cgfs - shift[..., None], _LARGEST_EXPONENT)), shift


def choose(uniform: Array, weights: Array) -> Array:
    """In each lane, an index drawn in proportion to `weights`. One of weight zero is never drawn."""
    return _locate(uniform, weights)[0]


def _locate(share: Array, weights: Array) -> tuple[Array, Array]:
    """The entry in which `share` of the total weight is reached, and the share of that entry that it takes."""
    size = weights.shape[-1]
    if size > _MOST_TO_UNROLL:
        # First the block, then the entry in it. XLA's cumulative sum over every entry is several times slower.
        columns = _columns(weights)
        block, share = _locate(share, functools.reduce(jnp.add, columns))
        entry, share = _locate(share, jnp.stack([pick(block, column) for column in columns], -1))
        return block * _MOST_TO_UNROLL + entry, share
    *sums, total = itertools.accumulate(weights[..., k] for k in range(size))
    target = jnp.maximum(share * total, jnp.finfo(share.dtype).tiny)
    index = sum((partial < target for partial in sums), jnp.zeros(share.shape, jnp.int32))
    return index, jnp.minimum((target - select(index, [0, *sums])) / pick(index, weights), 1)


def pick(index: Array, values: Array) -> Array:
    """`values[..., index]` in each lane; the lanes may share their values."""
    size = values.shape[-1]
    if size <= _MOST_TO_UNROLL:
        return select(index, [values[..., k] for k in range(size)])
    values = values.reshape((1,) * (index.ndim + 1 - values.ndim) + values.shape)
    return jnp.take_along_axis(values, index[..., None], -1, mode="clip")[..., 0]


def select(index: Array, options: Sequence[Array | int]) -> Array:
    """`options[index]` in each lane."""
    chosen = jnp.broadcast_to(options[0], index.shape)
    for k, option in enumerate(options[1:], 1):
        chosen = jnp.where(index == k, option, chosen)
    return chosen
