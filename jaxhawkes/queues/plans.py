"""From a model and its services to the tables of a queue, or to the reason why it has none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.tables import shares_and_totals
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.queues.service import choose_theta, mean_of, tilt_by_work
from jaxhawkes.sampling.branching.plans import Plan, plan_of, with_fault
from jaxhawkes.sampling.limits import MAX_WORK
from jaxhawkes.sampling.request import Request
from jaxhawkes.starts import Ancestral
from jaxhawkes.starts.base import PlanOptions, StartPlan
from jaxhawkes.tilting.pairs import reachable, tilted_kernel

MOST_IN_FLOAT32 = 2**18
"""A draw may reach back over 16 times its expected events. From here on, float32 would then lose their gaps."""
MOST_EVENTS = 2**25
"""Expected of one draw, whose search holds them all in memory."""


class Outlasting(Ancestral):
    """The ancestral start of a window that has no end. It keeps every cluster that outlasts time 0."""

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        mean_delay = jnp.where(model.branching > 0, pair_kernel(model).find_mean_delay(), 0)
        # For any window that is longer than the mean delays, the proposals are all delays that cover 0.
        long = 1 + 2 * jnp.where(mean_delay < np.inf, mean_delay, 0).max()
        plan = super().plan(model, long, options)
        is_light = ((mean_delay < np.inf) | ~_occurs(model)[:, None]).all()
        code = first_failure(plan.code, unless(is_light, Code.HEAVY_KERNEL))
        return plan._replace(code=code, events=plan.events / long * horizon)


class Laws(NamedTuple):
    """Of the clusters that end before 0. The first axis of each field has the plain law and the tilted one."""

    rate: Array
    """Of clusters."""
    shares: Array
    children: Array
    """These two are the engine's."""
    service: Kernel


class QueuePlan(NamedTuple):
    present: Plan
    """For the window, and the clusters that outlast 0. Its code is the queue's."""
    horizon: Array
    laws: Laws
    theta: Array
    kappa: Array
    load: Array
    events: Array
    """Expected in the window."""
    search: Array
    """A rough number of the events that are drawn before 0."""


@standard_promotion
def plan_queue(request: Request, service: Kernel, single: bool) -> QueuePlan:
    """It never raises on values, and draws nothing unless its code is OK."""
    model, occurs = request.model, _occurs(request.model)
    present, start = plan_of(request._replace(closes=jnp.full_like(request.horizon, np.inf)), True, False)
    is_service = (service.obeys_rules() & ((service.find_tilt_limit() > 0) | ~occurs)).all()
    rates = geometric_sum(model.branching.T, model.baseline)[0]
    rate, load = rates.sum(), jnp.where(occurs, rates * mean_of(service, model.n_types), 0).sum()
    theta = choose_theta(model, service, occurs, rate, load, single)

    def law_at(theta: Array) -> tuple[Laws, Array]:
        tilt = tilt_by_work(model, service, occurs, theta)
        shares, totals = shares_and_totals(jnp.concatenate([tilt.branching, tilt.baseline[None]]))
        tilted = tilted_kernel(model._replace(kernel=service), occurs[None], theta)[0]
        return Laws(totals[-1], shares, totals[:-1], tilted), tilt.kappa

    laws, kappas = jax.vmap(law_at)(jnp.stack([0 * theta, theta]))
    # One server's walk falls at the pace 1 - load, by about 2 / θ in all. The other search looks 6 / θ back.
    search = start.work + rate / theta * (2 / (1 - load) if single else 6)
    most_events = MOST_IN_FLOAT32 if theta.dtype == np.float32 else MOST_EVENTS
    code = first_failure(
        unless(is_service, Code.INVALID_SERVICE),
        unless(~(single & (load >= 1)), Code.OVERLOADED),
        # Just below a load of 1 it is rounding that leaves no θ, and the search is then endless.
        unless((theta > 0) | (single & (load > 0.999)), Code.INVALID_SERVICE),
        unless(search + start.events <= most_events, Code.LONG_QUEUE),
    )
    present = with_fault(present, code)._replace(budget=jnp.full_like(theta, MAX_WORK))
    return QueuePlan(present, request.horizon, laws, theta, kappas[1], load, start.events, search)


def _occurs(model: Hawkes) -> Array:
    return (reachable(model) & (model.baseline > 0)[:, None]).any(0)
