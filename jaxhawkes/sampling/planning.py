"""From the arguments of a draw to the engine's tables, with every check on the way."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lookup
from jaxhawkes.backend.loops import anchor_of
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, to_working_precision, value_of
from jaxhawkes.core.status import LONGEST_ROW_IN_FLOAT32, Code, explain, first_failure, unless
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.batching import map_settings
from jaxhawkes.engine.forward import Batch, Immigration, Part, Tally, Window
from jaxhawkes.engine.growth import Offspring
from jaxhawkes.engine.points import MOST_CELLS
from jaxhawkes.engine.pool import Progress, Shape
from jaxhawkes.engine.recorders import Counter, Logger
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.model import Hawkes, check_model, is_valid, pair_kernel
from jaxhawkes.sampling.fingerprints import fingerprint
from jaxhawkes.sampling.limits import as_limit, check_limits, resolution_warning
from jaxhawkes.starts import Ancestral, Start

MOST_TYPES = 4096
"""The tables hold several d-by-d matrices, and the stationary rates cost d³."""

_LEAST_STEPS = 2**20


class Plan(NamedTuple):
    """All that the engine needs to draw paths of one setting: one model, horizon and start."""

    window: Window
    start: Any
    code: Array
    cells: Array
    """How many cells a path walks at most, for its immigrants or for its start."""
    events: Array
    work: Array
    budget: Array
    """The limits on one path, added up."""


class Request(NamedTuple):
    """What a plan is made from."""

    model: Hawkes
    horizon: Array
    start: Start
    opens: Array
    closes: Array
    """Events between these two times are recorded."""
    max_events: Array
    max_work: Array


class _Checked(NamedTuple):
    """A valid plan, and what has to be said of it at every call."""

    plan: Plan
    events: float
    work: float
    limits: tuple[float, float]
    warning: str | None

    def for_paths(self, n_paths: int) -> Plan:
        check_limits(self.events * n_paths, self.work * n_paths, *self.limits)
        warn_caller(self.warning)
        return self.plan


_latest: tuple[Hashable, _Checked] | None = None


def as_key(key: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif dtype == np.uint32 and key.ndim == 1:
        try:
            return jax.random.wrap_key_data(key)
        except TypeError:
            pass
    raise HawkesError(
        f"key is {key!r:.80}; it must be one JAX key, such as jax.random.key(0). For many keys, use jax.vmap."
    )


def as_start(start: Start | None) -> Start:
    if start is not None and not isinstance(start, Start):
        raise HawkesError(f"start is {start!r:.80}; it must be Ancestral(), Tilted(), Empty() or a History.")
    return Ancestral() if start is None else start


def make_plan(
    model: Hawkes, horizon: Array, start: Start, max_events: Any, max_work: Any, n_paths: int = 1
) -> Plan:
    """The plan of concrete arguments. Any fault raises an error.

    The last one is kept, since checking and planning take longer than a short path.
    """
    global _latest
    mark, known = fingerprint((model, horizon, start, max_events, max_work)), _latest
    if mark is None or known is None or mark != known[0]:
        known = mark, _checked(evaluate_now(make_request, model, horizon, start, max_events, max_work), n_paths)
        _latest = None if mark is None else known
    return known[1].for_paths(n_paths)


def plan_or_request(model: Hawkes, horizon: Array, start: Start, max_events: Any, max_work: Any) -> Plan | Request:
    """`plan_if_known` of the request that these arguments make."""
    if is_concrete(model, horizon, start):
        return make_plan(model, horizon, start, max_events, max_work)
    return plan_if_known(make_request(model, horizon, start, max_events, max_work))


def make_request(model: Hawkes, horizon: Array, start: Start, max_events: Any, max_work: Any) -> Request:
    check_model(model)
    if model.n_types > MOST_TYPES:
        raise HawkesError(f"The model has {model.n_types} types; sampling takes at most {MOST_TYPES}.")
    max_events, max_work = as_limit("max_events", max_events), as_limit("max_work", max_work)
    model = to_working_precision(model)
    if not is_concrete(model, horizon, start):
        # Samples are not differentiable, and the pooled loop has no reverse mode.
        model, horizon, start = jax.tree.map(_without_gradient, (model, horizon, start))
    start._check(model)
    zero: Any = np.zeros((), horizon.dtype)
    return Request(model, horizon, start._prepared(model), zero, horizon, max_events, max_work)


def plan_if_known(request: Request) -> Plan | Request:
    """Raise for any fault that is known now. Traced values are planned later, and fail through a `code`."""
    if is_concrete(request):
        return _checked(request, 1).for_paths(1)
    request.start._diagnose(request.model)
    warn_caller(resolution_warning(request.model, request.horizon))
    return request


def plans_of(settings: Plan | Request) -> Plan:
    """The plans of settings that have a first axis."""
    return settings if isinstance(settings, Plan) else map_settings(_plan, settings)


def _checked(request: Request, n_paths: int) -> _Checked:
    plan = evaluate_now(_plan, request)
    code, limits = value_of(plan.code), (float(request.max_events), float(request.max_work))
    events, work = value_of(plan.events), value_of(plan.work)
    if code not in (Code.OK, Code.MAX_EVENTS, Code.MAX_WORK, Code.TOO_LONG):
        request.start._diagnose(request.model)
    else:
        check_limits(events * n_paths, work * n_paths, *limits)
    if code != Code.OK:
        raise HawkesError(explain(code))
    return _Checked(plan, events, work, limits, resolution_warning(request.model, request.horizon))


def _without_gradient(leaf: Any) -> Any:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


@jax.jit
def _plan(request: Request) -> Plan:
    model, horizon, start, opens, closes, max_events, max_work = request
    offspring = Offspring.of(model.branching, pair_kernel(model))
    window = Window(offspring, Immigration.of(model.baseline, horizon), opens, closes)
    tables, outlook = start._plan(model, horizon)
    cells = jnp.maximum(outlook.cells, window.immigration.cells.number)
    countable = (offspring.totals <= LONGEST_ROW_IN_FLOAT32).all() | (horizon.dtype == np.float64)
    events, work = (jnp.where(jnp.isnan(x), jnp.inf, x) for x in (outlook.events, outlook.work))
    code = first_failure(
        unless(is_valid(model), Code.INVALID_MODEL),
        unless((horizon >= 0) & (horizon < np.inf), Code.INVALID_WINDOW),
        outlook.code,
        unless(events <= max_events, Code.MAX_EVENTS),
        unless(work <= max_work, Code.MAX_WORK),
        unless(cells < MOST_CELLS, Code.TOO_LONG),
        unless(countable, Code.NEEDS_FLOAT64),
    )
    return Plan(window, tables, code, cells, events, work, jnp.asarray(max_events + max_work, horizon.dtype))


def run_plan(
    kind: type[Start],
    plans: Plan,
    streams: Stream,
    setting: Array | None,
    shape: Shape,
    recorder: Logger | Counter,
    part: Part | Array,
) -> tuple[Tally, Array]:
    """Draw a batch from plans that have a first axis of settings; return the tally and each path's code.

    The limits hold for a `Part` as a whole, and otherwise for each of the first `part` paths.
    """
    budget = plans.budget.max()
    if not isinstance(part, Part):
        budget, part = budget * part, Part(part, jnp.int32(0), jnp.int32(MOST_CELLS))
    valid = plans.code == Code.OK
    zero = anchor_of(plans, streams, setting, part, getattr(recorder, "edges", None))
    # Limits are enforced on estimates. This ends the loops if one of those was far too low.
    steps = jnp.clip(4 * budget / shape.width, _LEAST_STEPS, 2**31 - 2**8).astype(jnp.int32)
    cells = lookup(jnp.where(valid, plans.cells, 0), setting).astype(float)
    cells = cells.sum() if cells.ndim else cells * part.n_paths
    progress = Progress(zero + unless(cells < MOST_CELLS, Code.TOO_LONG), zero + steps)
    batch = Batch(shape, streams, setting, valid, plans.window, part, recorder, progress)
    tally, progress = kind._run(batch, plans.start)
    counts = tally.recorded.path_sizes if isinstance(recorder, Logger) else tally.recorded
    unwrapped = unless((counts.min() >= 0) & (tally.work.min() >= 0), Code.TOO_LONG)
    code = first_failure(lookup(plans.code, setting), progress.fault, unwrapped)
    return tally, jnp.broadcast_to(code, streams.shape)
