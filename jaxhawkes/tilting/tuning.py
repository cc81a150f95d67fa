"""The η that minimises X(η), by gradients and optax."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion
from jaxhawkes.core.shapes import ByType, Scalar
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.model import Hawkes
from jaxhawkes.tilting.birth_time import bracket_domain, tilt_cluster
from jaxhawkes.tilting.checks import check_tiltable, for_tilting, no_moment_error
from jaxhawkes.tilting.pairs import kernel_limit, pairs_from, proposing, reachable
from jaxhawkes.tilting.proposals import draws_for_each_proposal, total_cost

if TYPE_CHECKING:
    import optax

_CONVERGED_GAP = 1e-6
_CEILING_TOLERANCE = 1e-7
_MOST_DEFAULT_STEPS = 300
_MOST_STEPS = 2000
_FIRST_LOGIT = 0.7
"""Two thirds of the ceiling, where the minimum lies as ρ approaches 1."""
_LOGIT_RANGE = 36.0
_MOST_TYPES_UNOPTIMISED = 8
# Some refuse a keyword that they do not know. The first set serves line searches, and all that ignore the rest.
_KEYWORDS = (("value", "grad", "value_fn"), ("obj_fn",), ("grad_fn",), ("value",), ())
_FIRST_STEP, _SHRINKING, _LEAST_STEP = 0.3, 0.3, 1e-9


class Tuning(NamedTuple):
    """The result of `tune`."""

    eta: ByType
    """The best η found, one for each type of root."""
    cost: Scalar
    """X(η), the mean `work` of `Tilted(eta)`."""
    converged: Scalar
    """Whether convexity shows that no η is cheaper by more than a millionth."""


def tune(model: Hawkes, optimizer: "optax.GradientTransformation | None" = None) -> Tuning:
    """η* = argmin X(η), the cheapest η for `Tilted`, with its `cost` and whether the search `converged`.

    `eta[i]` is for clusters whose root has type i. `optimizer` is an optax optimiser; its parameters
    have no unit and cannot leave the domain. The default is `optax.rprop`. It is traceable, and `eta` and `cost`
    are differentiable in the model. A model that cannot be tilted raises an error or, if traced, gets a cost that
    is not finite.

    >>> from jaxhawkes import Exponential
    >>> best = tune(Hawkes(1.0, 0.5, Exponential(1.0)))
    >>> round(float(best.eta[0]), 2), round(float(best.cost), 1), bool(best.converged)
    (0.12, 41.3, True)
    """
    check_tiltable(model, "tune")
    model = for_tilting(model)
    if optimizer is None and is_concrete(model) and model.n_types <= _MOST_TYPES_UNOPTIMISED:
        tuning, tunable, untiltable = evaluate_now(_tune_without_optimising, model)
    else:
        search = None if optimizer is None else Optimizer.of(optimizer)
        tuning, tunable, untiltable = _tune(model if is_concrete(model) else jax.lax.stop_gradient(model), search)
    # Only the search can tell that a kernel of the user's own has no moment.
    if is_concrete(untiltable) and untiltable:
        raise no_moment_error(model, "a pair that has branching")
    if is_concrete(model):
        return tuning
    eta, cost = _with_derivatives(model, tuning.eta, tuning.cost, tunable)
    return Tuning(eta, cost, tuning.converged)


@jax.custom_jvp
def _with_derivatives(model: Hawkes, eta: ByType, cost: Scalar, tunable: ByType) -> tuple[ByType, Scalar]:
    """The minimum that was found, as a function of the model."""
    return eta, cost


@_with_derivatives.defjvp
@standard_promotion
def _tangents(primals: tuple, tangents: tuple) -> tuple[tuple[ByType, Scalar], tuple[ByType, Scalar]]:
    """By the implicit function theorem, η moves so that the slope of the cost stays 0.

    The cost then changes as if η stood still. If it falls right up to the kernel's limit, η moves with that.
    """
    (model, _, _, tunable), d_model = primals, tangents[0]
    eta, cost = _with_derivatives(*primals)
    sources, roots = reachable(model) & tunable[:, None], jnp.arange(model.n_types)

    def log_costs(model: Hawkes, eta: Array) -> Array:
        return jax.vmap(_log_cost, (None, 0, 0, 0))(model, sources, roots, eta)

    def slopes(model: Hawkes, eta: Array) -> Array:
        return jax.jvp(functools.partial(log_costs, model), (eta,), (jnp.ones_like(eta),))[1]

    def limits(model: Hawkes) -> Array:
        return jax.vmap(lambda sources: kernel_limit(model, pairs_from(model, sources)))(sources)

    def total(model: Hawkes, eta: Array) -> Array:
        return (model.immigrants.bound() * jnp.where(tunable, jnp.exp(log_costs(model, eta)), 0)).sum()

    slope, curvature = jax.jvp(functools.partial(slopes, model), (eta,), (jnp.ones_like(eta),))
    d_slope = jax.jvp(lambda model: slopes(model, eta), (model,), (d_model,))[1]
    limit, d_limit = jax.jvp(limits, (model,), (d_model,))
    at_limit = eta - slope / curvature > limit
    d_eta = jnp.where(at_limit, d_limit, -d_slope / jnp.where(at_limit | ~tunable, 1, curvature))
    d_spare = jnp.where(tunable.any(), d_eta[jnp.where(tunable, eta, jnp.inf).argmin()], 0)
    d_cost = jax.jvp(total, (model, eta), (d_model, jnp.where(tunable, d_eta, 0)))[1]
    return (eta, cost), (jnp.where(tunable, d_eta, d_spare), d_cost)


class Optimizer(NamedTuple):
    """The two functions of an optax optimiser, which make a static argument whatever held them.

    Optimisers share an interface, but each family wants other keywords.
    """

    init: Callable[[Array], object]
    update: Callable[..., tuple[Array, object]]

    @classmethod
    def of(cls, optimizer: object) -> "Optimizer":
        init, update = (getattr(optimizer, name, None) for name in cls._fields)
        if isinstance(optimizer, type) or not (callable(init) and callable(update)):
            raise HawkesError(f"optimizer is {quote(optimizer)}; it must be None or one such as optax.adam(0.1).")
        return cls(init, update)

    @classmethod
    def default(cls) -> "Optimizer":
        """Rprop reads only the gradient's signs and finds each coordinate's own step, so it suits every scale."""
        # Only a search that has to be traced pays for the import, which must not become part of the trace.
        with jax.core.eval_context():
            import optax
        return cls.of(optax.rprop(_FIRST_STEP, eta_minus=_SHRINKING, min_step_size=_LEAST_STEP))

    def first_state(self, position: Array) -> object:
        try:
            return jax.tree.map(jnp.asarray, self.init(position))
        except Exception as error:
            raise _unusable(error) from error

    def step(
        self, gradient: Array, state: object, position: Array, value: Array, objective: Callable[[Array], Array]
    ) -> tuple[Array, object]:
        """The move and the next state, in the types of `position` and `state`."""
        offered = {"value": value, "grad": gradient, "value_fn": objective, "obj_fn": objective}
        offered["grad_fn"] = lambda position, _: jax.grad(objective)(position)
        errors = []
        for names in _KEYWORDS:
            try:
                moved = self.update(gradient, state, position, **{name: offered[name] for name in names})
                return jax.tree.map(_shaped_like, (position, state), tuple(moved))
            except Exception as error:
                errors.append(error)
        reason = next((error for error in errors if "unexpected keyword" not in str(error)), errors[-1])
        raise _unusable(reason) from reason


def _shaped_like(old: Array, new: Array) -> Array:
    return jnp.broadcast_to(new, old.shape).astype(old.dtype)


def _unusable(error: Exception) -> HawkesError:
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    return HawkesError(
        f"optimizer cannot search a plain array of parameters under jit; it raised {type(error).__name__}: "
        f"{reason}. Leave it out, as the default needs no learning rate, or use one such as optax.adam(0.1)."
    )


class _Best(NamedTuple):
    """For each type, the iterate that is known to be nearest to the minimum."""

    eta: Array
    log_cost: Array
    gap: Array


class _Descent(NamedTuple):
    logits: Array
    optimizer_state: object
    best: _Best
    steps: Array


@standard_promotion
def _search(model: Hawkes, optimizer: Optimizer | None = None) -> tuple[Tuning, Array, Array]:
    """Also which types have an η to find, and whether one that proposes has none."""
    reach, roots = reachable(model), jnp.arange(model.n_types)
    ceiling = jax.vmap(_ceiling, (None, 0, 0))(model, reach, roots)
    tunable = (model.branching > 0).any(1) & (ceiling > 0)
    sources = reach & tunable[:, None]

    def log_costs(eta: Array) -> Array:
        return jax.vmap(_log_cost, (None, 0, 0, 0))(model, sources, roots, eta)

    best = _minimise(log_costs, jnp.where(tunable, ceiling, 1), tunable, optimizer)

    # Every η serves a type that proposes nothing. One on the scale of the others keeps `eta.min()` useful.
    spare = jnp.where(tunable.any(), jnp.where(tunable, best.eta, jnp.inf).min(), 1)
    cost = total_cost(model, jnp.where(tunable, model.immigrants.bound() * jnp.exp(best.log_cost), jnp.inf))
    converged = jnp.isfinite(cost) & ((best.gap <= _CONVERGED_GAP) | ~proposing(model)).all()
    tuning = Tuning(jnp.where(tunable, best.eta, spare), cost, converged)
    return tuning, tunable, (proposing(model) & ~tunable).any()


_tune = cached_jit(_search, static_argnums=1)
# A small model takes milliseconds to tune, and optimising the machine code would take a second more.
_tune_without_optimising = cached_jit(_search, compiler_options={"xla_backend_optimization_level": 0})


def _ceiling(model: Hawkes, sources: Array, root: Array) -> Array:
    """An η in the domain with the minimum below it: θ0, or where ψ_root reaches 1 if that comes first.

    Where the cost falls, η ψ' < 1, and ψ ≤ η ψ' by convexity. So this is finite even if θ0 is not.
    """
    pairs = pairs_from(model, sources)
    most_psi = jnp.where(jnp.arange(model.n_types) == root, 1, jnp.inf)
    branching = jnp.where(pairs, model.branching, 0)
    return bracket_domain(model, pairs, branching, most_psi, _CEILING_TOLERANCE).inside


def _log_cost(model: Hawkes, sources: Array, root: Array, eta: Array) -> Array:
    """The logarithm of one type's term of X, for a baseline of 1."""
    cluster = tilt_cluster(model, sources, eta)
    log_cost = cluster.psi[root] - jnp.log(eta) + jnp.log(draws_for_each_proposal(cluster, root))
    return jnp.where(cluster.exists, log_cost, jnp.inf)


def _minimise(
    log_costs: Callable[[ByType], ByType], ceiling: ByType, tunable: ByType, optimizer: Optimizer | None
) -> _Best:
    """Minimise each `log_costs(eta)[i]`, a function of `eta[i]` alone, over η = ceiling · sigmoid(logits)."""
    most_steps = _MOST_DEFAULT_STEPS if optimizer is None else _MOST_STEPS
    optimizer = optimizer or Optimizer.default()
    smallest_gap = max(float(jnp.finfo(ceiling.dtype).eps), 1e-13)

    def objective(logits: Array) -> Array:
        return jnp.where(tunable, log_costs(ceiling * jax.nn.sigmoid(logits)), 0).sum()

    def descend(state: _Descent) -> _Descent:
        eta = ceiling * jax.nn.sigmoid(state.logits)
        log_cost, elasticity = jax.jvp(log_costs, (eta,), (eta,))
        finite = jnp.isfinite(log_cost) & jnp.isfinite(elasticity)
        gap = jnp.where(finite, _gap(elasticity, jnp.exp(-state.logits)), jnp.inf)
        better = (gap < state.best.gap) | (state.steps == 0)
        best = jax.tree.map(functools.partial(jnp.where, better), _Best(eta, log_cost, gap), state.best)

        # Within rounding of θ0 the root may be missed, and the way back is down.
        gradient = jnp.where(tunable, jnp.where(finite, elasticity * jax.nn.sigmoid(-state.logits), 1), 0)
        value = jnp.where(tunable, log_cost, 0).sum()
        move, optimizer_state = optimizer.step(gradient, state.optimizer_state, state.logits, value, objective)
        logits = jnp.clip(state.logits + move, -_LOGIT_RANGE, _LOGIT_RANGE)
        return _Descent(logits, optimizer_state, best, state.steps + 1)

    def unfinished(state: _Descent) -> Array:
        return (tunable & (state.best.gap > smallest_gap)).any() & (state.steps < most_steps)

    logits, unknown = jnp.full_like(ceiling, _FIRST_LOGIT), jnp.full_like(ceiling, jnp.inf)
    first = _Descent(logits, optimizer.first_state(logits), _Best(ceiling, unknown, unknown), jnp.array(0))
    return while_loop(unfinished, descend, first).best


def _gap(elasticity: Array, headroom: Array) -> Array:
    """A bound on log cost(η) - min log cost, from d log cost / d log η and from ceiling / η - 1.

    log cost = K(η) - log η with K convex. Putting K's tangent in its place gives a lower bound, whose minimum
    lies at η (1 + move). The bound is of second order at an inner minimum, and also closes at the ceiling.
    """
    slope = jnp.maximum(1 + elasticity, 0)
    move = jnp.minimum(-elasticity / slope, headroom)
    return jnp.log1p(move) - slope * move
