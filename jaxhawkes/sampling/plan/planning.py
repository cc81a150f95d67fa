"""From the arguments of a draw to its plan, with every check that can be made before drawing."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import Meanwhile, cached_jit
from jaxhawkes.backend.host import is_alive
from jaxhawkes.backend.options import for_the_engine, quick_to_compile
from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import as_real, evaluate_now, float_dtype, is_concrete, lenient, to_working_precision
from jaxhawkes.core.status import Code, explain
from jaxhawkes.engine.draws import is_threefry
from jaxhawkes.engine.sizing import size_class
from jaxhawkes.engine.step import MOST_TYPES
from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.model import Hawkes, check_linear
from jaxhawkes.sampling.plan.fingerprints import fingerprint
from jaxhawkes.sampling.plan.limits import as_limit, check_limits, waste_warning
from jaxhawkes.sampling.plan.padding import padded_to
from jaxhawkes.sampling.plan.plans import MOST_ENTRIES, Plan, Request, failing, plan_of
from jaxhawkes.sampling.plan.rounding import rounding_warning, share_of_unresolved_delays, spread_warning
from jaxhawkes.starts import Ancestral, Empty, History, Start

_MOST_UNOPTIMISED = 2**10
"""With larger tables than this, optimising the machine code that plans is worth its time."""


class Checked(NamedTuple):
    """The valid plan of concrete arguments, and what the host needs to know of it."""

    plan: Plan
    kind: type[Start]
    n_types: int
    """With those that pad the model."""
    horizon: float
    cells: int
    events: float
    work: float
    limits: tuple[float, float]
    unresolved: float
    """The greatest share of a pair's delays that rounding loses."""
    tight: bool
    children: float
    """The least mean number that a type has, if the start lets it exceed 1."""

    def admit(self, n_paths: int, edges: np.ndarray | None = None) -> "Checked":
        """Say what has to be said at every call."""
        check_limits(self.events * n_paths, self.work * n_paths, *self.limits, _is_transient(self.kind))
        warn_caller(rounding_warning(self.horizon, self.events, self.unresolved, edges))
        warn_caller(waste_warning(self.events * n_paths, self.children))
        return self


_latest: tuple[Hashable, Checked] | None = None


def as_key(key: Array) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = isinstance(key, Array) and (is_threefry(key) or jnp.issubdtype(key.dtype, jax.dtypes.prng_key))
    if typed and shape == ():
        return key
    if not typed and dtype == np.uint32 and len(shape) == 1:
        try:
            return (
                evaluate_now(jax.random.wrap_key_data, key) if is_concrete(key) else jax.random.wrap_key_data(key)
            )
        except TypeError:
            pass
    many = " For many keys, use jax.vmap." if typed or (dtype == np.uint32 and len(shape) > 1) else ""
    raise HawkesError(f"key is {shown(key)}; it must be one JAX key, such as jax.random.key(0).{many}")


def check_foldable(key: Array) -> None:
    """Raise if the paths that are folded from this key would repeat each other."""
    if not is_threefry(key) and jax.eval_shape(jax.random.key_data, key).size < 2:
        raise HawkesError(
            f"key is of the kind {jax.random.key_impl(key)}, which has only 32 bits, so some paths of a large run "
            'would be the same. Use jax.random.key(seed, impl="threefry2x32").'
        )


def spend(key: Array) -> None:
    """Let `jax_debug_key_reuse` know that the key is used. Reading its bits does not."""
    if config.jax_debug_key_reuse:
        jax.random.bits(key)


def as_start(start: Start | None) -> Start:
    if start is not None and not isinstance(start, Start):
        raise HawkesError(f"start is {shown(start)}; it must be Ancestral(), Tilted(), Empty() or a History.")
    return Ancestral() if start is None else start


def make_plan(
    model: Hawkes,
    horizon: Array,
    start: Start,
    max_events: float,
    max_work: float,
    n_paths: int = 1,
    shared: bool = True,
    meanwhile: Meanwhile = None,
) -> Checked:
    """The plan of concrete arguments, which is yet to `admit` the run. Any other fault raises an error.

    If `shared`, it is for the program that untraced calls share. The last one is kept, since checking and
    planning take longer than a short path. If planning has to be compiled, `meanwhile` gets the plan's shapes.
    """
    global _latest
    seen, known = fingerprint((model, start), horizon, max_events, max_work, shared), _latest
    fresh = seen is None or known is None or seen != known[0] or not is_alive(known[1].plan.budget)
    if known is None or fresh or _needs_tightening(known[1], n_paths):
        request = evaluate_now(make_request, model, horizon, start, max_events, max_work)
        known = seen, _checked(request, n_paths, shared, meanwhile)
        _latest = None if seen is None else known
    return known[1]


def plan_or_request(
    model: Hawkes,
    horizon: Array,
    start: Start,
    max_events: float,
    max_work: float,
    edges: np.ndarray | None = None,
) -> Plan | Request:
    """For traced code: `plan_if_known` of the request that these arguments make."""
    if is_concrete(model, horizon, start):
        return _countable(make_plan(model, horizon, start, max_events, max_work, shared=False).admit(1, edges))
    return plan_if_known(make_request(model, horizon, start, max_events, max_work), edges)


def make_request(model: Hawkes, horizon: Array, start: Start, max_events: float, max_work: float) -> Request:
    check_linear(model, "Sampling by clusters")
    if model.n_types > MOST_TYPES:
        raise HawkesError(f"The model has {model.n_types} types; sampling takes at most {MOST_TYPES}.")
    limits = as_limit("max_events", max_events), as_limit("max_work", max_work)
    model, start = to_working_precision(model), jax.tree.map(_in_working_precision, start)
    if not is_concrete(model, horizon, start):
        model, horizon, start = jax.tree.map(as_constant, (model, horizon, start))
    start.check_against(model)
    if isinstance(start, Ancestral):
        warn_caller(spread_warning(model))
    start, model = start.prepared_for(model)
    return Request._make((model, horizon, start, np.zeros((), horizon.dtype), horizon, *limits))


def plan_if_known(request: Request, edges: np.ndarray | None = None) -> Plan | Request:
    """Raise for any fault that is known now. Traced values are planned later, and fail through a `code`."""
    if is_concrete(request):
        return _countable(_checked(request, 1, shared=False).admit(1, edges))
    request.start.diagnose(request.model)
    if is_concrete(request.horizon):
        known = is_concrete(request.model) and request.horizon.dtype == np.float32
        unresolved = evaluate_now(_unresolved, request.model, request.horizon) if known else 0
        warn_caller(rounding_warning(float(request.horizon), 0, float(unresolved), edges))
    return request


def _countable(checked: Checked) -> Plan:
    if checked.events <= MOST_ENTRIES:
        return checked.plan
    return evaluate_now(failing, checked.plan, np.int32(Code.TOO_LONG))


def _is_transient(kind: type[Start]) -> bool:
    return issubclass(kind, Empty | History)


def _needs_tightening(checked: Checked, n_paths: int) -> bool:
    """Whether a bound would refuse a run that a closer estimate might admit."""
    beyond = checked.events * n_paths > checked.limits[0] or checked.work * n_paths > checked.limits[1]
    return beyond and _is_transient(checked.kind) and not checked.tight


def _checked(request: Request, n_paths: int, shared: bool, meanwhile: Meanwhile = None) -> Checked:
    given, kind, limits = request, type(request.start), (float(request.max_events), float(request.max_work))
    d = size_class(request.model.n_types) if shared else request.model.n_types
    if shared:
        start = jax.tree.map(np.asarray, request.start.padded_to(d))
        request = request._replace(model=padded_to(request.model, d), start=start)
    is_small = max(d * d, d * max(map(np.size, jax.tree.leaves(request.start)), default=0)) <= _MOST_UNOPTIMISED
    planner = partial(
        _plan_small if is_small else _plan_large, meanwhile=meanwhile and (lambda shapes: meanwhile(shapes[0]))
    )
    children = float(np.asarray(given.model.branching).sum(1).min()) if _is_transient(kind) else 0.0
    for tight in (False, True):
        # A close estimate is as costly to compile as all the rest, and is seldom needed.
        plan, codes, estimates = evaluate_now(planner, request, np.float32(max(n_paths, 1)), tight, shared)
        (code, cells, loose), (events, work, unresolved) = (
            np.asarray(codes).tolist(),
            np.asarray(estimates).tolist(),
        )
        checked = Checked(
            plan, kind, d, float(request.horizon), cells, events, work, limits, unresolved, tight, children
        )
        if not loose:
            break
    if code not in (Code.OK, Code.MAX_EVENTS, Code.MAX_WORK, Code.TOO_LONG):
        given.start.diagnose(given.model)
    elif code != Code.OK:
        check_limits(events * n_paths, work * n_paths, *limits, _is_transient(kind))
    if code != Code.OK:
        raise HawkesError(explain(code))
    return checked


@lenient
def _plan(request: Request, n_paths: Array, tight: bool, shared: bool) -> tuple[Plan, Array, Array]:
    plan, start_plan = plan_of(request, tight, shared, n_paths)
    codes = jnp.stack([plan.code, plan.window.immigration.cells, jnp.asarray(start_plan.loose, jnp.int32)])
    unresolved = share_of_unresolved_delays(request.model, request.horizon)
    return plan, codes, jnp.stack([start_plan.events, start_plan.work, unresolved])


_plan_small = cached_jit(_plan, static_argnums=(2, 3), compiler_options=quick_to_compile)
_plan_large = cached_jit(_plan, static_argnums=(2, 3), compiler_options=for_the_engine)
_unresolved = cached_jit(share_of_unresolved_delays, compiler_options=quick_to_compile)


def _in_working_precision(leaf: Array) -> Array:
    return as_real("a start", leaf) if leaf.dtype.kind == "f" and leaf.dtype != float_dtype() else leaf


def as_constant(leaf: Array) -> Array:
    return (
        leaf
        if is_concrete(leaf) or not jnp.issubdtype(leaf.dtype, np.floating)
        else jax.lax.stop_gradient(_watched(leaf))
    )


@jax.custom_jvp
def _watched(value: Array) -> Array:
    return value


@partial(_watched.defjvp, symbolic_zeros=True)
def _warn_of_lost_gradient(primals: tuple[Array], tangents: tuple[object]) -> tuple[Array, Array]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        warn_caller(
            "A sample is a constant to JAX, so this gradient leaves out how its law depends on the model, the "
            "window and the start. For the gradient of a mean over paths, use jaxhawkes.expectation. If a "
            "constant is what you want, pass jax.lax.stop_gradient(model)."
        )
    return primals[0], jnp.zeros_like(primals[0])
