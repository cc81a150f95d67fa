"""The ancestral start: propose the window's first links to the past, and walk up their lines.

A *seed* is an event in the window whose parent lies before 0. Proposing every seed with its whole cluster draws
each cluster once for each of its seeds (the Mecke formula), so exactly one of those copies has to be kept.

Siblings lie in a random order along their parent's row, which orders a cluster's seeds from left to right. A
proposal is kept if its seed is the leftmost. So only the branches to the left of its line are grown for the
test, and only those to the right can reach the window afterwards: no branch is grown twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.choices import Choices, choices_and_totals, choose
from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.status import Code, unless
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Window, in_lanes
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.starts.base import PlanOptions, Start, StartPlan, check_stable_past, stationary_events


class _AncestralTables(NamedTuple):
    targets: Array | Choices
    """Running shares of the proposals of each type."""
    sources: Array | Choices
    """`[target, source]`: the same by the type of their parent."""
    short: Array
    """`[source, target]`: whether the mean delay is below the horizon."""


class Ancestral(Start):
    """The exactly stationary start that takes any stable model and needs no tuning. It is the default.

    Its `work` grows like (1 - ρ)⁻², and a kernel has only to draw delays, however heavy their tail.

    >>> import jax, jaxhawkes as jh
    >>> model = jh.load_model("infinite_mean_delay")
    >>> bool(jh.sample(jax.random.key(0), model, 1.0, start=Ancestral()).ok)
    True
    """

    needs_rates = True

    def check_against(self, model: Hawkes) -> None:
        if model.marks is not None:
            model.marks.require_weighted()

    def diagnose(self, model: Hawkes) -> None:
        check_stable_past(model)

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        rates, stable, ancestors = _rates_and_ancestors(model, options)
        births = rates[:, None] * model.branching
        mean_delay = jnp.atleast_2d(pair_kernel(model).find_mean_delay())
        mean_delay = mean_delay if model.is_sparse else jnp.broadcast_to(mean_delay, births.shape)
        # A pair thins the smaller of two Poisson processes: its births in the window, or its delays that cover 0.
        short = mean_delay < horizon
        proposals = births * jnp.where(short, mean_delay, horizon)
        # A test ends, on average, after a small multiple of the number of ancestors.
        work = (proposals.sum(1) * (1 + 2 * ancestors)).sum()
        events = rates * horizon
        if not model.immigrants.is_constant or options.factors is not None:
            events = stationary_events(model, horizon, options)
        sources, by_target = choices_and_totals(proposals.T)
        targets, total = choices_and_totals(by_target)
        code = unless(stable, Code.UNSTABLE)
        return StartPlan(
            _AncestralTables(targets, sources, short), total, code, events.sum(), work, parents=births.T
        )

    @staticmethod
    def blank_tables(n_types: int, observed: dict[str, int]) -> _AncestralTables:
        pairs = (n_types, n_types)
        zeros = np.zeros(n_types, float_dtype()), np.zeros(pairs, float_dtype()), np.zeros(pairs, bool)
        return _AncestralTables._make(zeros)

    @staticmethod
    def draw_seed(tables: _AncestralTables, window: Window, setting: Array | None, draws: Draws) -> Seed:
        """Seeds with intensity r_i h̄_ij f_ij(b) dt db, for t in the window and a delay b > t."""
        choices, stream = draws(Purpose.CHOICE), draws(Purpose.KERNEL)
        target = choose(tables.targets, (setting,), choices.uniform(0), draws.further(0))
        source = choose(tables.sources, (setting, target), choices.uniform(1), draws.further(1))
        kernel, short = in_lanes((window.kernel, tables.short), setting, source, target)
        horizon = lookup(window.closes, setting)
        uniform_time = horizon * choices.uniform(2)
        before, after = kernel.draw_straddling_delays(stream)
        age, time = (
            jnp.where(short, before, kernel.draw_delays(stream) - uniform_time),
            jnp.where(short, after, uniform_time),
        )
        return Seed(
            time, target, jnp.where(short, time <= horizon, age > 0), source, -age, climbs=jnp.asarray(True)
        )


def _rates_and_ancestors(model: Hawkes, options: PlanOptions) -> tuple[Array, Array, Array]:
    """The rates under the greatest baseline, whether they exist, and the mean length of a line.

    That is by the type of its last event, or for a sparse model over all events.
    """
    if (sums := options.sums) is not None:
        rates, total = jnp.asarray(sums.rates), jnp.sum(jnp.asarray(sums.rates))
        return rates, jnp.asarray(sums.stable), (rates / jnp.where(total > 0, total, 1) * sums.sizes).sum()
    rates, stable = geometric_sum(model.branching.T, model.immigrants.bound())
    rates = jnp.maximum(rates, 0)
    return rates, stable, geometric_sum(model.branching.T, rates)[0] / jnp.where(rates > 0, rates, 1)
