"""The two samplers of a queue, and the checks on their arguments."""

import math
from numbers import Real

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import quick_to_compile
from jaxhawkes.core.progress import progress_bar
from jaxhawkes.core.pytrees import as_count, as_duration, evaluate_now, float_dtype, is_concrete
from jaxhawkes.core.shapes import Nested
from jaxhawkes.core.status import Code
from jaxhawkes.engine.sizing import power_of_two
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.queues import chunks
from jaxhawkes.queues.plans import MOST_IN_FLOAT32, Outlasting, QueuePlan, plan_queue
from jaxhawkes.queues.results import Queue, Queues
from jaxhawkes.queues.service import as_service, require_tilt
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK, as_limit, check_limits
from jaxhawkes.sampling.request import (
    Request,
    _as_constant,
    as_capacity,
    as_key,
    check_foldable,
    make_request,
    spend,
)
from jaxhawkes.starts import Tilted
from jaxhawkes.tilting.pairs import own_kernels


def sample_queue(
    key: Array,
    model: Hawkes,
    service: Kernel | Nested,
    horizon: ArrayLike,
    *,
    servers: float = 1,
    capacity: int | None = None,
) -> Queue:
    """One exact draw on `[0, horizon]` of the steady state of a queue whose arrivals are the model's events.

    `service` is a kernel with one set of parameters for each type, or numbers for fixed times. `servers` is 1 or
    `inf`. The arrivals reach back to the beginning of the busy period at 0, or with `servers=inf` to the oldest
    customer present. It is pure, and under `vmap` the whole batch shares one loop.

    `capacity` is the length of the result's arrays, and traced code needs it. A draw that does not fit has
    `ok=False`; draw it again with the same key and more room. Without `capacity` that happens by itself.

    >>> import jax, jaxhawkes as jh
    >>> queue = sample_queue(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 0.3, 10.0)
    >>> bool(queue.ok), queue.customers.shape
    (True, (1,))
    """
    key, capacity = as_key(key), as_capacity(capacity)
    request, law, single = _check(model, service, horizon, servers)
    plan = _plan_now(request, law, single) if is_concrete(request, law) else None
    kind = type(request.start)
    if plan is not None and is_concrete(key):
        ((served, _),) = chunks.on_host(key, None, plan, kind, single)
        capacity = power_of_two(max(int(served.sizes[0]), 64)) if capacity is None else capacity
        queue = evaluate_now(chunks.first_row, served, capacity)
    elif capacity is None:
        raise HawkesError(
            "Under jit, vmap or scan the shape of a queue must be known: pass capacity=, the most arrivals that "
            "it may have. simulate_queue needs none."
        )
    else:
        # A search draws more than it returns. Its room is shared by a chunk, so it has only to hold the mean.
        room = 4 * capacity + (1024 if plan is None else power_of_two(4 * float(plan.search)))
        given = (request, law) if plan is None else plan
        queue = chunks.traced(key, given, kind, single, model.n_types, capacity, room)
    spend(key)
    return queue


def simulate_queue(
    key: Array,
    model: Hawkes,
    service: Kernel | Nested,
    horizon: ArrayLike,
    n_paths: int = 1,
    *,
    servers: float = 1,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
) -> Queues:
    """Independent exact draws of a queue's steady state, in NumPy. The result prints its load and its waits.

    Draw i is `sample_queue(jax.random.fold_in(key, i), ...)`. It finds the room that the draws need, takes float64
    if they are too long for float32, and cannot be traced. `max_events` limits the arrivals that may be expected
    of the whole run, and `max_work` the events that are drawn before time 0.

    >>> import jax, jaxhawkes as jh
    >>> round(simulate_queue(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 0.3, 10.0, 100).load, 3)
    0.6
    """
    key, n_paths = as_key(key), as_count("n_paths", n_paths, least=0)
    request, law, single = _check(model, service, horizon, servers)
    if not is_concrete(key, request, law):
        raise HawkesError("simulate_queue cannot be traced; under jit or vmap, use sample_queue.")
    check_foldable(key)
    rough = evaluate_now(_plan, request, law, single)
    # This is the span of a draw, in mean gaps or in mean services, whichever are shorter.
    is_long = float(rough.events) + float(rough.search) > MOST_IN_FLOAT32 * min(float(rough.load), 1)
    if is_long and float_dtype() == np.float32 and int(rough.present.code) in (Code.OK, Code.LONG_QUEUE):
        with jax.enable_x64(True):
            return simulate_queue(
                key, model, service, horizon, n_paths, servers=servers, max_events=max_events, max_work=max_work
            )
    plan = _plan_now(request, law, single)
    # About a quarter of a search belongs to the busy period.
    events, work = n_paths * float(plan.events + plan.search / 4), n_paths * float(plan.search)
    check_limits(events, work, as_limit("max_events", max_events), as_limit("max_work", max_work), False)
    spend(key)

    parts = []
    with progress_bar("drawing", n_paths) as advance:
        for served, count in chunks.on_host(key, n_paths, plan, type(request.start), single):
            sizes = served.sizes[:count]
            edges = np.column_stack([served.starts[:count], served.starts[:count] + sizes]).ravel()
            rows = np.repeat(np.arange(2 * count) % 2 == 1, np.diff(edges, prepend=0))
            states = {"workload": served.workload[:count], "customers": served.customers[:count], "sizes": sizes}
            parts.append({name: column[: len(rows)][rows] for name, column in served.columns.items()} | states)
            advance(count)
    fields = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    return Queues(
        offsets=np.append(0, np.cumsum(fields.pop("sizes"))),
        load=float(plan.load),
        servers=1 if single else math.inf,
        horizon=float(plan.horizon),
        names=model.names,
        unit=model.unit,
        **fields,
    )


def _check(
    model: Hawkes, service: Kernel | Nested, horizon: ArrayLike, servers: float
) -> tuple[Request, Kernel, bool]:
    """The request for the clusters that outlast 0, the law of the services, and whether there is one server."""
    if not isinstance(servers, Real) or servers not in (1, math.inf):
        raise HawkesError(f"servers is {quote(servers)}; it must be 1 or inf, since the method covers no other.")
    check_model(model, "a queue")
    law = jax.tree.map(_as_constant, as_service(service, model))
    require_tilt(model.kernel, "model's kernel")
    if is_concrete(model.branching) and (radius := radius_of(model.branching)) >= 1:
        raise HawkesError(f"branching has spectral radius {radius:.7g}; a queue's steady state needs less than 1.")
    # The ancestral start draws the delays that cover 0, which a user's kernel does not offer.
    start = Tilted() if own_kernels(model.kernel) else Outlasting()
    request = make_request(model.without_labels(), as_duration("horizon", horizon), start, math.inf, math.inf)
    return request, law, servers == 1


_plan = cached_jit(plan_queue, static_argnums=(2,), compiler_options=quick_to_compile)


def _plan_now(request: Request, law: Kernel, single: bool) -> QueuePlan:
    """In NumPy. It raises the cause if the queue cannot be drawn."""
    plan = jax.device_get(evaluate_now(_plan, request, law, single))
    code = int(plan.present.code)
    if code == Code.OVERLOADED:
        raise HawkesError(
            f"The load is {plan.load:.6g}, the sum of each type's rate times its mean service. One server has a "
            "steady state only below 1. Shorten the services."
        )
    if code != Code.OK:
        raise chunks.queue_error(code)
    return plan
