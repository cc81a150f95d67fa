"""Means over paths, with unbiased gradients."""

from collections.abc import Callable
from functools import partial
from itertools import filterfalse
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lockstep import only_if
from jaxhawkes.backend.loops import anchor_of, varying_with
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.reverse import Pullback, zeros_with_gradient
from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.core.paths import MarkedPath, Path, PlacedPath
from jaxhawkes.core.pytrees import (
    as_count,
    as_duration,
    float_dtype,
    is_concrete,
    standard_promotion,
    to_working_precision,
)
from jaxhawkes.core.shapes import ByPath, Keys, Numbers, Scalar
from jaxhawkes.core.status import Status
from jaxhawkes.engine.batch import zeros_of
from jaxhawkes.engine.batching import one_by_one
from jaxhawkes.engine.draws import folded_keys, key_words
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.profiles.shifted import Shifted
from jaxhawkes.sampling.branching import traced
from jaxhawkes.sampling.branching.plans import Plan, plans_of
from jaxhawkes.sampling.gradients.scores import Scored, weighted_score
from jaxhawkes.sampling.gradients.supports import require_densities
from jaxhawkes.sampling.gradients.weak_links import Pairs, amounts_of, draw_pairs, weak_entries
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK, MOST_ENTRIES
from jaxhawkes.sampling.planning import tables_or_request
from jaxhawkes.sampling.request import (
    Request,
    as_capacity,
    as_edges,
    as_key,
    as_start,
    check_foldable,
    make_request,
    spend,
)
from jaxhawkes.sampling.results import Counts
from jaxhawkes.starts import Start

T = TypeVar("T")
Replayed = tuple[Hawkes, Plan, Keys]
"""What drawing the same paths again needs."""
_PATHS_FOR_A_PAIR, _FEWEST_PAIRS = 4, 256
"""A pair of paths for the weak links costs about as much as two paths with their scores, and varies less."""


class Estimate(NamedTuple):
    """A mean over paths. Unless `ok`, it is NaN, and so is its gradient."""

    value: Any
    stderr: Any
    """The standard error of `value`, shaped like it."""
    ok: Array
    status: Status


def expectation(
    f: Callable[[Any], object],
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    n_paths: int,
    *,
    start: Start | None = None,
    capacity: int | None = None,
    edges: ArrayLike | None = None,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    max_pending: int | None = None,
) -> Estimate:
    """E f, estimated over the paths of `simulate(key, model, horizon, n_paths, start=start)`.

    Its reverse-mode gradient is unbiased for ∇E f, in the model and in whatever `f` closes over. In the model it
    is Σ (f_p - mean f) S_p / (n - 1), where S_p is the score of all that path p has drawn, its past included. A
    link or baseline at or near 0 gets its one-sided derivative from paths with and without one more cluster.

    `f` takes one `Path` (give `capacity`) or one array of counts `[bin, type]` (give `edges`), and returns any
    pytree of floats. It need not be smooth. A parameter that moves the edge of a support gets the gradient NaN, as
    do the horizon, the edges and the start. The other keywords are those of `sample`.

    >>> import jax, jaxhawkes as jh
    >>> def mean_count(baseline):
    ...     model = jh.Hawkes(baseline, 0.5, jh.Exponential(1.0))
    ...     count = lambda counts: counts.sum(dtype=float)
    ...     return expectation(count, jax.random.key(0), model, 10.0, 100_000, edges=[0, 10]).value
    >>> round(float(jax.grad(mean_count)(1.0)))
    20
    """
    key, start, horizon = as_key(key), as_start(start), as_duration("horizon", horizon)
    n_paths, capacity = as_count("n_paths", n_paths, least=2), as_capacity(capacity)
    max_pending = None if max_pending is None else as_count("max_pending", max_pending, least=0)
    _check(f, key, model, n_paths, start, capacity, edges)
    edges = None if edges is None else _edges_within(edges, horizon)
    parameters = (given := to_working_precision(model)), horizon, start, edges

    model, horizon, start, edges = jax.tree.map(_constant, parameters)
    request = make_request(model, horizon, start, max_events, max_work)
    plan = tables_or_request(request, edges if isinstance(edges, np.ndarray | None) else np.zeros(0))
    drawn, status, plan, words = _draw(key, plan, edges, type(start), n_paths, capacity, max_pending)
    spend(key)

    values, closed_over = _apply_to_paths(f, drawn)
    changes = None
    if not is_concrete(given.baseline, given.branching):
        weak = weak_entries(model)
        if not is_concrete(weak) or np.asarray(weak).any():
            n_pairs = min(n_paths, max(n_paths // _PATHS_FOR_A_PAIR, _FEWEST_PAIRS))
            limits: Any = {name: np.float32(getattr(request, name)) for name in ("max_events", "max_work")}
            arguments = key, request._replace(**limits), weak, _mean_events(drawn, request, edges), edges
            sizes = n_pairs, capacity, max_pending
            changes = _weak_changes(f, jax.tree.map(lambda x: x[0], drawn), values, given, arguments, sizes)
            given = _without_scores(given, weak)

    pullback_for = partial(_pullback_for, request.model, type(start), max_pending)
    constants = request.model, plan, words
    scores = zeros_with_gradient(n_paths, float_dtype(), pullback_for, (given, *parameters[1:]), constants)
    value, stderr = _summary(values, closed_over, scores, changes, status.code == 0)
    return Estimate(value, stderr, status.code == 0, status)


def _constant(leaf: Array) -> Array:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def _check(
    f: object, key: Array, model: Hawkes, n_paths: int, start: Start, capacity: int | None, edges: object
) -> None:
    if not callable(f):
        raise HawkesError(f"f is {quote(f)}; it must be a function of one path, or of one path's counts.")
    if n_paths > MOST_ENTRIES:
        raise HawkesError(f"n_paths is {n_paths}; it can be at most 2³⁰. Average the estimates of several keys.")
    check_foldable(key)
    check_model(model, "expectation")
    refuse_conflicts(type(start).__name__, "expectation")
    if (capacity is None) == (edges is None):
        raise HawkesError(
            f"expectation has {'neither' if edges is None else 'both'} of capacity and edges; it needs one. "
            "With capacity= f takes a Path, and with edges= it takes counts [bin, type]."
        )


def _edges_within(edges: ArrayLike, horizon: Array) -> Numbers:
    edges = as_edges(edges)
    if is_concrete(edges, horizon) and edges[-1] > horizon:
        raise HawkesError(
            f"edges[-1] is {edges[-1]:g}, beyond the horizon {float(horizon):g}; lengthen the horizon."
        )
    return edges


@cached_jit(static_argnums=(3, 4, 5, 6), compiler_options=for_the_engine)
@standard_promotion
def _draw(
    key: Array,
    plan: Plan | Request,
    edges: Array | None,
    kind: type[Start],
    n_paths: int,
    capacity: int | None,
    max_pending: int | None,
) -> tuple[object, Status, Plan, Array]:
    """What `f` takes, the first failure, and what drawing the same paths again needs."""
    keys = folded_keys(key, jnp.arange(n_paths, dtype=jnp.uint32))
    n_types = plan.model.n_types if isinstance(plan, Request) else plan.window.n_types
    plan = jax.tree.map(lambda x: x[0], plans_of(jax.tree.map(lambda x: jnp.asarray(x)[None], plan)))
    drawn: Counts | Path | MarkedPath | PlacedPath
    if capacity is None:
        drawn = jax.vmap(lambda key: traced.counts(key, plan, edges, kind, n_types, max_pending))(keys)
    else:
        drawn = jax.vmap(lambda key: traced.path(key, plan, kind, capacity, False, max_pending))(keys)
    status = Status(drawn.status.code[jnp.argmin(drawn.ok)], drawn.status.needed.max())
    return drawn.values if isinstance(drawn, Counts) else drawn, status, plan, key_words(keys)


def _apply_to_paths(f: Callable[..., T], drawn: object) -> tuple[T, list[Array]]:
    """`f` of each path, and the traced floats that it closes over."""
    program, shapes = jax.make_jaxpr(jax.vmap(partial(_floats_of, f)), return_shape=True)(drawn)
    values = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(drawn))
    closed_over = [x for x in program.consts if not is_concrete(x) and _is_float(x)]
    return jax.tree.unflatten(jax.tree.structure(shapes), values), closed_over


@jax.jit
@standard_promotion
def _mean_events(drawn: Any, request: Request, edges: Array | None) -> Array:
    """Roughly those of each type in a path's whole window."""
    if edges is not None:
        return drawn.sum(1).mean(0).clip(0) * request.horizon / (edges[-1] - edges[0])
    types = drawn.types[:_FEWEST_PAIRS]
    return jnp.zeros_like(request.model.baseline).at[types].add((types >= 0) / len(types))


def _without_scores(model: Hawkes, weak: Array) -> Hawkes:
    def hold(amounts: Array, weak: Array) -> Array:
        return amounts if is_concrete(amounts) else jnp.where(weak, jax.lax.stop_gradient(amounts), amounts)

    return model._replace(branching=hold(model.branching, weak[:-1]), baseline=hold(model.baseline, weak[-1]))


def _weak_changes(
    f: Callable[..., T], example: object, values: T, model: Hawkes, arguments: tuple, sizes: tuple
) -> tuple[T, T]:
    """Zeros, whose derivatives in the weak entries are those of the mean of `f` and of its variance.

    Nothing is drawn for them until they are differentiated.
    """
    program = jax.make_jaxpr(partial(_floats_of, f))(example)
    means, structure = jax.tree.flatten(jax.tree.map(lambda x: x.mean(0), values))

    def pairs_if_needed(*arguments: Array) -> Pairs:
        draw = partial(draw_pairs, *arguments, *sizes)
        return only_if(arguments[2].any(), lambda _: draw(), zeros_of(jax.eval_shape(draw)))

    def terms_of(constants: list, means: list[Array], arguments: tuple) -> tuple[list[Array], Array]:
        pairs = (
            draw_pairs(*arguments, *sizes) if is_concrete(arguments) else one_by_one(pairs_if_needed)(*arguments)
        )
        apply = jax.vmap(lambda drawn: jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(drawn)))

        def terms() -> list[Array]:
            return _weighted_changes(apply(pairs.without), apply(pairs.with_one), means, pairs.weight)

        if is_concrete(arguments):
            return terms(), pairs.entry
        none = varying_with(zeros_of(jax.eval_shape(terms)), anchor_of(pairs, constants, means))
        return jax.lax.cond(arguments[2].any(), terms, lambda: none), pairs.entry

    @jax.custom_jvp
    def zeros(amounts: Array, constants: list, means: list[Array], arguments: tuple) -> list[Array]:
        return [0 * jnp.nan_to_num(mean) for mean in means] * 2

    @zeros.defjvp
    def with_tangents(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        known, weak = jax.lax.stop_gradient(primals[1:]), primals[3][2]
        terms, entries = terms_of(*known)
        # Under `vmap` on a mesh, a gather needs its operand laid out like its indices.
        moves = jnp.where(weak & (entries[0] >= 0), tangents[0], 0).ravel()

        def change(term: Array) -> Array:
            # A failure belongs to no one entry, so its NaN is sent to them all.
            return ((term.T * moves[entries]).T.mean(0) + (0 * term).sum(0) * moves.sum()).astype(term.dtype)

        return zeros(*primals), list(map(standard_promotion(change), terms))

    found = zeros(amounts_of(model), *jax.lax.stop_gradient((program.consts, means)), arguments)
    return jax.tree.unflatten(structure, found[: len(means)]), jax.tree.unflatten(structure, found[len(means) :])


@jax.jit
@standard_promotion
def _weighted_changes(
    without: list[Array], with_one: list[Array], means: list[Array], weight: ByPath
) -> list[Array]:
    """For each pair of paths, the changes in the values of `f`, and then those in their squared deviations."""
    triples = list(zip(without, with_one, means, strict=True))
    changes = [y - x for x, y, _ in triples] + [(y - x) * (y + x - 2 * mean) for x, y, mean in triples]
    return [(change.T * weight).T.astype(change.dtype) for change in changes]


def _floats_of(f: Callable[..., T], drawn: object) -> T:
    result = f(drawn)
    for leaf in filterfalse(_is_float, jax.tree.leaves(result) or [result]):
        found = f"an array of {leaf.dtype}" if hasattr(leaf, "dtype") else quote(leaf)
        raise HawkesError(f"f returned {found}; it must return floats. Convert with .astype(float).")
    return result


def _is_float(x: object) -> bool:
    return isinstance(x, float) or (hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating))


@jax.jit
@standard_promotion
def _summary(
    values: T, closed_over: list[Array], scores: ByPath, changes: tuple[T, T] | None, ok: Scalar
) -> tuple[T, T]:
    """The means and their standard errors. `scores` and `changes` are zeros that carry the gradients."""
    n = len(scores)
    # A mask in `f` could stop the NaN of a failure on its way back, so it is also sent there directly.
    reached = sum((x.sum(dtype=scores.dtype) for x in closed_over), jnp.zeros((), scores.dtype))
    factor = jnp.where(ok, 1, reached * jnp.where(ok, 0, jnp.nan))

    def mean(values: Array, change: Array | float = 0.0) -> Array:
        plain = values.mean(0)
        covariance = ((values - plain) * scores.reshape(n, *(1,) * plain.ndim)).sum(0) / (n - 1)
        return jnp.where(jnp.isfinite(plain), plain + covariance + change * factor, plain)

    def error(values: Array, change: Array | float = 0.0) -> Array:
        variance = mean((values - values.mean(0)) ** 2, change) / (n - 1)
        return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    values = jax.tree.map(lambda x: x * factor, values)
    if changes is None:
        return jax.tree.map(mean, values), jax.tree.map(error, values)
    return jax.tree.map(mean, values, changes[0]), jax.tree.map(error, values, changes[1])


def _pullback_for(
    model: Hawkes, kind: type[Start], max_pending: int | None, moved: tuple[Hawkes, Array, Start, Array | None]
) -> Pullback[Replayed]:
    moves = moved[0]
    for name in ("profile", "branching_profile"):
        profile, flags = getattr(model, name), getattr(moves, name)
        if isinstance(profile, Shifted) and flags and not isinstance(flags, Shifted):
            moves = moves._replace(**{name: profile.around(flags)})  # A history has moved its clock.
    scored, in_model = Scored.of(moves), tuple(jax.tree.leaves(moves))
    require_densities(model, scored.kernel, scored.marks)

    def score(constants: Replayed, weights: Array) -> list[Array]:
        return weighted_score(*constants, weights, kind, in_model, max_pending)

    def pullback(leaves: list[Array], constants: Replayed, weights: Array) -> list[Array]:
        # The rule for `vmap` traces its function, and so would not find the program that is kept.
        replay = score if is_concrete(constants, weights) else one_by_one(score)
        gradient = replay(constants, weights) if any(in_model) else []
        return gradient + [leaf * jnp.nan for leaf in leaves[len(gradient) :]]

    return pullback
