"""How many events to expect from a process that starts at a finite time, and may be unstable."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.links import Links, times
from jaxhawkes.core.shapes import ByEvent, ByPair, ByType, Scalar
from jaxhawkes.core.sparse import weights_of
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.batching import only_where
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.moments.series import chain_of_generations
from jaxhawkes.profiles import Baseline
from jaxhawkes.starts.base import PlanOptions, whole_clusters

_DRAWS_IN_ALL, _MOST_DRAWS_FOR_A_PAIR, _FEWEST_DRAWS_FOR_A_TYPE = 2**14, 512, 8
_MOST_PAIRS_TO_INTEGRATE = 2**12
_MODEST_CLUSTER = 30
_MOST_BINS, _MOST_LAGS, _RENEWAL_MARGIN = 1024, 2**20, 1.05
_LEAST_DISCOUNT, _GREATEST_DISCOUNT, _HALVINGS, _STEP = 0.75, 80.0, 10, 0.125
_EDGES = np.linspace(0, 1, 17) ** 2
"""Of the bins in which roots arrive, as shares of the length. Early ones have the most descendants."""
_FIRST_BINS = np.array([0, 11, 14])
"""Each run of bins has a saddle point of its own, since a few early roots would hide many late ones."""
_CUT_OFF = 1.125
"""The saddle point falls short by this factor when the roots stop arriving at the end."""
_AGE_GROUPS, _GROUPS_IN_AN_OCTAVE, _OCTAVES_BELOW_LENGTH = 256, 4, 40


class Earlier(NamedTuple):
    """The events of a history."""

    ages: ByEvent
    types: ByEvent
    impacts: ByEvent
    """0 for padding."""


class _Arrivals(NamedTuple):
    """The numbers of roots that arrive at a steady rate, at once, and evenly within each bin."""

    steady: ByType
    at_once: ByType
    binned: Array

    def in_runs(self) -> tuple["_Arrivals", Array]:
        """With a first axis of runs of bins; and where each run begins."""
        runs = np.searchsorted(_FIRST_BINS, np.arange(len(self.binned)), "right") - 1
        own = runs == np.arange(len(_FIRST_BINS))[:, None]
        steady, at_once = (jnp.where(own[:, :1], x, 0) for x in (self.steady, self.at_once))
        binned = jnp.where(own[..., None], _CUT_OFF * jnp.maximum(self.binned, 0), 0)
        return _Arrivals(steady, at_once, binned), jnp.asarray(_EDGES[_FIRST_BINS], binned.dtype)


def expected_events(
    model: Hawkes,
    length: Scalar,
    immigrants: ByType,
    seeds: ByType,
    options: PlanOptions,
    earlier: Earlier | None = None,
    begin: Scalar | float = 0.0,
) -> tuple[Scalar, Scalar]:
    """The events within `length` from `begin`, on the high side; and whether by far.

    `seeds` bounds the children that the `earlier` events have there. Whole clusters bound the number. If they are
    large or infinite, most of each lies beyond `length`, as most seeds do under a heavy tail, and only the
    estimate of a `tight` plan is close. Both serve limits and buffer sizes, never the law.
    """
    roots = immigrants + seeds
    whole, stable = whole_clusters(model, roots, options)
    bound = jnp.where(length > 0, jnp.where(stable, whole, jnp.where(roots.sum() > 0, jnp.inf, 0)), 0)
    most = options.most_events
    if not options.only_guards:
        most = jnp.minimum(_MODEST_CLUSTER * roots.sum(), most)
    if not options.tight:
        return bound, ~(bound <= most)
    if model.is_sparse:  # To follow each link of each earlier event would take long, so seeds arrive at once.
        earlier = None
    if options.factors is not None:
        given = model, options.factors, length, seeds, earlier, begin
        bound = jnp.fmin(bound, only_where(~(bound <= most), _by_renewal, bound, *given))
    if options.only_guards:
        bound = jnp.fmin(bound, only_where(~(bound <= most), _discounted_bound, bound, model, length, roots, most))
    estimate = only_where(
        ~(bound <= most), _close_estimate, bound, model, length, immigrants, seeds, earlier, begin
    )
    return jnp.fmin(bound, estimate), jnp.asarray(False)


def _discounted_bound(model: Hawkes, length: Scalar, roots: ByType, most: Scalar) -> Scalar:
    """An event at t ≤ `length` counts as exp(x - x t / length) ≥ 1, which holds an unstable model down too.

    Any x will do. This one is the greatest that leaves modest discounted clusters below `most`.
    """
    x = jnp.maximum(jnp.log(most / (_MODEST_CLUSTER * roots.sum())), 0)
    discounted = times(model.branching, _transform(model, x / length))
    events, stable = geometric_sum(discounted.T, roots)
    return jnp.where(stable, jnp.exp(x) * events.sum(), jnp.inf)


def _by_renewal(
    model: Hawkes, factors: Baseline, length: Scalar, seeds: ByType, earlier: Earlier | None, begin: Scalar | float
) -> Scalar:
    """Under a branching profile, the mean events bin by bin. The other estimates take it at its greatest."""
    d = model.n_types
    n = int(np.clip(_MOST_LAGS // weights_of(model.branching).size, 16, _MOST_BINS))
    edges = length * np.linspace(0, 1, n + 1).astype(length.dtype)
    shares = factors.in_bins(begin + edges) * (n / length)
    # A parent lies in the middle of its bin.
    lags = jnp.diff(_shares_before(model, edges[1:] - edges[1] / 2), axis=0, prepend=0)
    due = (
        jnp.zeros((n, d), length.dtype).at[0].set(seeds)
        if earlier is None
        else _children_by_bin(model, earlier, edges, seeds)
    )

    def next_bin(due: Array, own: tuple[Array, Array]) -> tuple[Array, Scalar]:
        immigrants, share = own
        events, stable = geometric_sum((times(model.branching, lags[0]) * share).T, immigrants + share * due[0])
        due = jnp.roll(due + _children_by_lag(model, events, lags), -1, 0)
        return due, jnp.where(stable, events.sum(), jnp.inf)

    return (
        _RENEWAL_MARGIN * jax.lax.scan(next_bin, due, (model.immigrants.in_bins(begin + edges), shares))[1].sum()
    )


def _children_by_lag(model: Hawkes, events: ByType, lags: Array) -> Array:
    """`[lag, target]`, given the shares `[lag, source, target]` of the delays."""
    if not model.is_sparse:
        return (events[:, None] * times(model.branching, lags)).sum(1)
    if lags.shape[1] == 1:
        return lags[:, 0] * (events[:, None] * model.branching).sum(0)
    return jax.lax.map(lambda shares: (events[:, None] * shares * model.branching).sum(0), lags)


def _close_estimate(
    model: Hawkes,
    length: Scalar,
    immigrants: ByType,
    seeds: ByType,
    earlier: Earlier | None,
    begin: Scalar | float,
) -> Scalar:
    edges = length * _EDGES.astype(length.dtype)
    roots = _Arrivals(immigrants, seeds, jnp.zeros((len(edges) - 1, model.n_types), length.dtype))
    if not model.immigrants.is_constant:
        roots = roots._replace(steady=0 * immigrants, binned=model.immigrants.in_bins(begin + edges))
    if earlier is not None:
        binned = roots.binned + _children_by_bin(model, earlier, edges, seeds)
        roots = roots._replace(at_once=0 * seeds, binned=binned)
    return jax.lax.map(lambda run: _by_saddle_point(model, length, *run), roots.in_runs()).sum()


def _children_by_bin(model: Hawkes, earlier: Earlier, edges: Array, most: ByType) -> Array:
    """`[bin, target]`. Events whose ages differ by less than a fifth count as the youngest of them."""
    octaves = jnp.log2(earlier.ages / edges[-1]) + _OCTAVES_BELOW_LENGTH
    group = jnp.clip(jnp.nan_to_num(_GROUPS_IN_AN_OCTAVE * octaves), 0, _AGE_GROUPS - 1).astype(jnp.int32)
    ages = jnp.full(_AGE_GROUPS, jnp.inf, edges.dtype).at[group].min(earlier.ages)
    impacts = jnp.zeros((_AGE_GROUPS, model.n_types), edges.dtype).at[group, earlier.types].add(earlier.impacts)

    def add_youngest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ages, children = state
        k = ages.argmin()
        shares = jnp.diff(_shares_before(model, ages[k] + edges), axis=0)
        return ages.at[k].set(jnp.inf), children + _children_by_lag(model, impacts[k], shares)

    none = jnp.zeros((len(edges) - 1, model.n_types), edges.dtype)
    children = jnp.maximum(while_loop(lambda state: state[0].min() < jnp.inf, add_youngest, (ages, none))[1], 0)
    return children * jnp.fmin(most / children.sum(0), 1)


def _shares_before(model: Hawkes, delays: Array) -> Array:
    """The distribution function `[delay, source, target]`."""
    kernel, delays = pair_kernel(model), delays[:, None, None]
    if max(map(jnp.size, jax.tree.leaves(kernel)), default=1) <= _MOST_PAIRS_TO_INTEGRATE:
        with contextlib.suppress(HawkesError):  # A kernel without `cdf`.
            return kernel.cdf(delays).astype(delays.dtype)
    return (sample_delays(model)[:, None] <= delays).mean(0, dtype=delays.dtype)


def _by_saddle_point(model: Hawkes, length: Scalar, roots: _Arrivals, first: Scalar) -> Scalar:
    """Inverts the count's Laplace transform L as exp(x) L(x) / √(2π (log L)''(x)) where exp(x) L(x) is least.

    No root arrives before the share `first` of `length`, and time is in units of what is left then. For
    exponential growth the result is 8% too high, and for linear growth 4%.
    """
    steady, at_once, binned = roots
    total, length = steady + at_once + binned.sum(0), length * (1 - first)
    branching = model.branching
    if not isinstance(branching, Links):
        # A class that no root leads to may be unstable. The series of a sparse model never gets there.
        branching = jnp.where(_occurs(model, total)[:, None], branching, 0)
    elif _pairs_of(pair_kernel(model)) == (1, 1):
        # With one kernel only the generations' sizes matter, and the links need be followed only once.
        branching = chain_of_generations(branching.T, total)
        steady, at_once, binned = (x.sum(-1, keepdims=True) * (np.arange(len(branching)) == 0) for x in roots)
    opens = jnp.maximum(_EDGES[:-1, None].astype(length.dtype) - first, 0) / (1 - first)
    widths = np.diff(_EDGES)[:, None].astype(length.dtype) / (1 - first)

    def log_height(x: Array) -> Array:
        discounted = times(branching, _transform(model, x / length))
        in_bins = (binned * jnp.exp(-x * opens) * -jnp.expm1(-x * widths) / widths).sum(0)
        events, stable = geometric_sum(discounted.T, (steady + in_bins) / x + at_once)
        return jnp.where(stable, x + jnp.log(events.sum() / x), jnp.inf)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, estimate = state
        x = (low + high) / 2
        before, at, after = jax.lax.map(log_height, x + _STEP * jnp.arange(-1, 2, dtype=x.dtype))
        rising = (before < jnp.inf) & (after > before)
        curvature = jnp.where(rising, before, 0) + jnp.where(rising, after - 2 * jnp.where(rising, at, 0), 1)
        here = jnp.exp(at) * _STEP / jnp.sqrt(2 * np.pi * jnp.maximum(curvature, (_STEP / x) ** 2 / 2))
        return count + 1, jnp.where(rising, low, x), jnp.where(rising, x, high), jnp.where(rising, here, estimate)

    none = total.sum() == 0
    ends = (
        jnp.asarray(x, length.dtype) for x in (_LEAST_DISCOUNT, _GREATEST_DISCOUNT, jnp.where(none, 0, np.inf))
    )
    return while_loop(lambda state: state[0] < _HALVINGS, halve, (jnp.where(none, _HALVINGS, 0), *ends))[-1]


def _transform(model: Hawkes, rate: Scalar) -> ByPair:
    """E exp(-rate · delay) for every pair."""
    kernel = pair_kernel(model)
    if max(x.size for x in jax.tree.leaves((kernel, rate))) <= _MOST_PAIRS_TO_INTEGRATE:
        with contextlib.suppress(HawkesError):  # A kernel without `cgf`.
            return jnp.exp(kernel.cgf(-rate))
    return jnp.exp(-rate * sample_delays(model)).mean(0)


def sample_delays(model: Hawkes) -> Array:
    """Fixed draws of every pair's delay; `[draw, source, target]`. An invalid draw counts as no child."""
    kernel, pairs, fewest = pair_kernel(model), model.branching.shape, 1
    if model.is_sparse:
        pairs, fewest = _pairs_of(kernel), _FEWEST_DRAWS_FOR_A_TYPE
    shape = (int(np.clip(_DRAWS_IN_ALL // np.prod(pairs), fewest, _MOST_DRAWS_FOR_A_PAIR)), *pairs)
    lanes = kernel.map_pairs(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))
    number = jnp.arange(np.prod(shape), dtype=jnp.uint32)
    delays = lanes.draw_delays(Stream(number, number)).reshape(shape)
    return jnp.where(delays >= 0, delays, jnp.inf)


def _pairs_of(kernel: Kernel) -> tuple[int, ...]:
    """The lengths of the pair axes that its parameters have between them."""
    return np.broadcast_shapes((1, 1), *(x.shape[:2] for x in jax.tree.leaves(kernel)))


def _occurs(model: Hawkes, roots: Array) -> Array:
    """Whether each type can be reached from the roots."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[1] | (state[1][:, None] & (model.branching > 0)).any(0)
        return (reached != state[1]).any(), reached

    return while_loop(lambda s: s[0], spread, (jnp.asarray(True), roots > 0))[1]
