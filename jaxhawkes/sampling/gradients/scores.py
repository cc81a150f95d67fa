"""The gradient of Σ weight · log density over the clusters of some paths.

The clusters that reach the window are a Poisson process, in which a cluster has the density

    baseline(root) · Π over births h̄_ij κ(parent) f_ij(delay) · Π over events g(mark) exp(-κ Σ_j h̄_ij)

A branching profile multiplies each birth by its factor, and h̄_ij in the exponent by its mean under f_ij.
"""

from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lane_numbers, read_block, spread_lookup, take
from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.backend.native import stored
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.status import Code
from jaxhawkes.engine.batch import zeros_of
from jaxhawkes.engine.replay import BIRTH, CHILDREN, MARK, ROOT, UPWARDS, Factors, Scorer, Varying
from jaxhawkes.engine.sizing import GUESSED_EVENTS, shape_for, sizes
from jaxhawkes.engine.tables import MOST_CELLS
from jaxhawkes.kernels import Kernel, Mixture
from jaxhawkes.kernels.weights import scored as unless_zero
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.profiles import Profile
from jaxhawkes.sampling.branching.plans import Plan, run_plans
from jaxhawkes.sampling.gradients.mark_terms import MarkTerms, terms_of
from jaxhawkes.sampling.gradients.supports import scoreless
from jaxhawkes.starts import Start

_BLOCKS_AT_ONCE = 31


class Scored(NamedTuple):
    """The parts of a model that are differentiated, besides the baseline and the branching."""

    kernel: bool
    marks: bool
    profile: bool
    branching_profile: bool

    @classmethod
    def of(cls, moved: Hawkes) -> "Scored":
        return cls(*(any(jax.tree.leaves(getattr(moved, part))) for part in cls._fields))


class _Law(NamedTuple):
    """A model, with all that is the same for every event of a type or pair worked out."""

    log_baseline: Array
    births: list[tuple[Array, Kernel | None]]
    """h̄_ij f_ij is a sum of terms, each the exponential of a table's entry plus a kernel's `log_shape_at`."""
    children: Array
    marks: MarkTerms | None
    profile: Profile | None
    branching_profile: Profile | None
    """If there is one, `children` is by pair."""


def _law_of(model: Hawkes, scored: Scored) -> _Law:
    log_branching = _log(model.branching)
    return _Law(
        _log(model.baseline),
        _terms(log_branching, pair_kernel(model)) if scored.kernel else [(log_branching, None)],
        unless_zero(model.branching).sum(1) if model.branching_profile is None else unless_zero(model.branching),
        None if model.marks is None else terms_of(model.marks),
        model.immigrants.profile if scored.profile else None,
        model.branching_factors.profile,
    )


def _terms(log_mass: Array, kernel: Kernel) -> list[tuple[Array, Kernel | None]]:
    """A mixture is taken apart, since a component's normaliser may be an integral, too costly for every birth."""
    log_mass -= kernel.find_log_area()
    if not isinstance(kernel, Mixture) or type(kernel).log_shape_at is not Mixture.log_shape_at:
        return [(log_mass, kernel)]
    weights = jnp.moveaxis(kernel.weights, -1, 0)
    masses = jnp.where(weights > 0, log_mass + _log(weights), -jnp.inf)
    return [term for terms in map(_terms, masses, kernel.list_components()) for term in terms]


def _log(x: Array) -> Array:
    """What is 0 never occurs, and gets the derivative 0."""
    return jnp.log(jnp.where(x > 0, x, 1))


class _Rows(NamedTuple):
    """Factors, unpacked. Every mark is one that its type can have, so that no NaN meets a weight of 0."""

    weights: dict[int, Array]
    """For each flag; 0 where a row lacks that factor."""
    is_birth: Array
    pair: tuple[Array, Array]
    types: Array
    delay: Array
    time: Array | None
    varying: Varying | None
    mark: Array | None = None
    parent: tuple[Array, Array, Array] | None = None
    """The weight of its impact, its type and its mark."""


def _rows_of(factors: Factors, weights: Array) -> _Rows:
    source, target = factors.pair
    types = jnp.where(factors.has(UPWARDS), source, target)
    by_flag = {flag: jnp.where(factors.has(flag), weights, 0) for flag in (BIRTH, ROOT, MARK, CHILDREN)}
    time = None if factors.time is None else jnp.where(factors.has(ROOT), factors.time, 0)
    rows = _Rows(by_flag, factors.has(BIRTH), (source, target), types, factors.delay, time, factors.varying)
    if factors.mark is None or factors.parent_mark is None:
        return rows
    used = factors.code != 0
    spare = stored(*(x[jnp.where(used, lane_numbers(len(used)), 0).max()] for x in (types, factors.mark)))
    types, mark = jnp.where(used, types, spare[0]), jnp.where(used, factors.mark, spare[1])
    bears = used & ~jnp.isnan(factors.parent_mark)
    parent = (
        jnp.where(bears, weights, 0),
        jnp.where(bears, source, types),
        jnp.where(bears, factors.parent_mark, mark),
    )
    types, mark, parent = stored(types, mark, parent)
    return rows._replace(types=types, mark=mark, parent=parent)


def _log_density(law: _Law, scored: Scored, rows: _Rows) -> Array:
    root, birth = (
        spread_lookup(law.log_baseline, rows.types),
        _log_birth(law, rows.is_birth, rows.pair, rows.delay),
    )
    if law.branching_profile is None or rows.varying is None:
        children = spread_lookup(law.children, rows.types)
    else:
        birth += _log(law.branching_profile.factors_at(rows.pair[1], rows.varying.born_at))
        children = _trial_children(
            law, law.branching_profile, rows.types, rows.varying, rows.weights[CHILDREN] != 0
        )
    total = rows.weights[BIRTH] * birth
    if law.profile is not None and rows.time is not None:
        root += _log(law.profile.factors_at(rows.types, rows.time))
    if law.marks is not None:
        assert rows.mark is not None and rows.parent is not None
        children *= law.marks.impact(rows.types, rows.mark)
        if scored.marks:
            total += rows.parent[0] * law.marks.log_impact(*rows.parent[1:])
            total += rows.weights[MARK] * law.marks.log_density(rows.types, rows.mark)
    return (total + rows.weights[ROOT] * root - rows.weights[CHILDREN] * children).sum()


def _log_birth(law: _Law, present: Array, pair: tuple[Array, Array], delay: Array) -> Array:
    births = jax.tree.map(partial(_in_lanes, present, *pair), law.births)
    terms = [x if kernel is None else x + kernel.log_shape_at(delay) for x, kernel in births]
    return terms[0] if len(terms) == 1 else jax.nn.logsumexp(jnp.stack(terms), 0)


def _trial_children(law: _Law, profile: Profile, types: Array, trial: Varying, wanted: Array) -> Array:
    """Its gradient is unbiased for that of Σ_j h̄_ij ∫ f_ij · factor. The kernel's part is the delay's score."""
    present, pair = wanted & (trial.target >= 0), (types, jnp.maximum(trial.target, 0))
    mean = _in_lanes(present, *pair, law.children)
    score = jnp.where(
        present & (mean > 0), _log_birth(law, present & (mean > 0), pair, trial.delay) - _log(mean), 0
    )
    weight = len(law.children) * mean * (1 + score - jax.lax.stop_gradient(score))
    return jnp.where(present, weight * profile.factors_at(pair[1], trial.time), 0)


def _in_lanes(present: Array, source: Array, target: Array, parameter: Array) -> Array:
    """A pair's parameter, through which no gradient of the other lanes passes, not even a NaN."""
    lanes = jnp.broadcast_to(spread_lookup(parameter, source, target), present.shape + parameter.shape[2:])
    return jnp.where(present.reshape(-1, *(1,) * (lanes.ndim - 1)), lanes, jax.lax.stop_gradient(lanes))


@cached_jit(static_argnums=(4, 5, 6), compiler_options=for_the_engine)
@standard_promotion
def weighted_score(
    model: Hawkes,
    plan: Plan,
    keys: Array,
    weights: Array,
    kind: type[Start],
    moved: tuple[bool, ...],
    max_pending: int | None,
) -> list[Array]:
    """The gradient in the `moved` leaves, for the paths of these key words, which `plan` draws from `model`.

    All of it is NaN if a path fails.
    """
    scored = Scored.of(jax.tree.unflatten(jax.tree.structure(model), moved))
    # Under `shard_map`, the pullback of a shared model would add up the gradients of all devices.
    model = varying_with(model, anchor_of(model, plan, keys, weights))
    law, pull_back = jax.vjp(partial(_law_of, scored=scored), model)
    shapes = jax.eval_shape(lambda: (law, plan.code == 0))
    replay = partial(_replayed, kind, scored, max_pending)
    total, ok = per_platform(replay, shapes, law, plan, keys, weights)
    leaves = map(jax.tree.leaves, (pull_back(total)[0], scoreless(model, plan.window.closes, *scored)))
    return [jnp.where(lost | ~ok, jnp.nan, x) for x, lost in compress(zip(*leaves, strict=True), moved)]


@standard_promotion
def _replayed(
    kind: type[Start], scored: Scored, max_pending: int | None, law: _Law, plan: Plan, keys: Array, weights: Array
) -> tuple[_Law, Array]:
    n_paths, plans = len(keys), jax.tree.map(lambda x: x[None], plan)
    n_chunks = -(-n_paths // sizes().chunk_paths)
    chunk = -(-n_paths // n_chunks)
    shape = shape_for(sizes(), chunk, GUESSED_EVENTS + 16 * chunk, None)
    # Both sides of the lines share the stack here, and the blocks may be wider than those of the first draw.
    shape = shape._replace(pending=shape.pending + 2 * (max_pending or 0))
    # Each gradient costs as much as the tables are large, so there must be enough events to pay for it.
    room = max(_BLOCKS_AT_ONCE * shape.width, sum(x.size for x in jax.tree.leaves(law)))
    keys, weights = (jnp.resize(x, (n_paths + chunk, *x.shape[1:])) for x in (keys, weights))
    # The engine numbers a run's cells of immigrants in 32 bits, so fewer long paths go into a chunk.
    most = jnp.clip(MOST_CELLS // jnp.maximum(plan.window.immigration.cells, 1), 1, chunk)

    def add_chunk(state: tuple[Array, _Law, Array]) -> tuple[Array, _Law, Array]:
        first, total, ok = state

        def gradient(factors: Factors) -> _Law:
            found = jax.grad(_log_density)(law, scored, _rows_of(factors, take(weights, first + factors.path)))
            return jax.tree.map(lambda x: jnp.where(factors.code.any(), x, 0), found)

        scorer, count = Scorer(plans.window, room, gradient, law), jnp.minimum(most, n_paths - first)
        run, _, _, code = run_plans(kind, plans, read_block(keys, first, chunk), None, count, shape, scorer)
        return first + count, jax.tree.map(jnp.add, total, run.space.records[1]), ok & (code == Code.OK).all()

    start = jnp.int32(0), zeros_of(law), jnp.isfinite(weights).all()
    return jax.lax.while_loop(lambda state: state[0] < n_paths, add_chunk, start)[1:]
