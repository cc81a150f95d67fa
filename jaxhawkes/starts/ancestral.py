"""The ancestral start: propose the window's first links to the past, and walk up their lines.

A *seed* is an event in the window whose parent lies before 0. Proposing every seed with its whole cluster draws
each cluster once for each of its seeds (the Mecke formula), so exactly one of those copies has to be kept.

Siblings are ordered by their position along the parent's row of `branching`, which orders a cluster's seeds from
left to right. A proposal is kept if its seed is the leftmost. So only the branches to the left of its line are
grown for the test, and only those to the right can reach the window afterwards: no branch is grown twice.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import (
    Indices,
    lookup,
    pick,
    pick_by_share,
    running_sums,
    take,
    total_of,
)
from jaxhawkes.backend.moves import add_at
from jaxhawkes.core.status import Code, unless
from jaxhawkes.core.streams import Purpose, Stream
from jaxhawkes.engine.forward import BEFORE_WINDOW, Batch, Tally
from jaxhawkes.engine.growth import Birth, Event, Growth, Verdict
from jaxhawkes.engine.points import Cells, Points
from jaxhawkes.engine.pool import Expansion, Pool, Progress
from jaxhawkes.engine.trials import Procedure, Trials, run_trials
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.moments import check_stable, geometric_sum
from jaxhawkes.starts.base import Outlook, Start


class _Tables(NamedTuple):
    cells: Cells
    seed_types: Array
    """Running sums of the proposals of each type."""
    seed_parents: Array
    """`[target, source]`: running sums of the proposals by the type of their parent."""
    mean_delay: Array
    parents: Array
    """`[target, source]`: running sums of r_source · h̄[source, target]."""
    rates: Array
    branching: Array


class _Seed(NamedTuple):
    stream: Stream
    time: Array
    type: Array
    parent_time: Array
    parent_type: Array
    objections: Array
    """Positive once the proposal is rejected."""

    def parent(self, owner: Array, law: Indices) -> "_Ancestor":
        stream = self.stream.child(0, Purpose.ANCESTORS)
        return _Ancestor(stream, self.parent_time, self.parent_type, self.type, owner, law)


class _Ancestor(NamedTuple):
    stream: Stream
    time: Array
    type: Array
    heir_type: Array
    """The type of its child on the line to the seed."""
    owner: Array
    law: Indices


class Ancestral(Start):
    """The exactly stationary start that takes any stable model and needs no tuning. It is the default.

    Its `work` grows like (1 - ρ)⁻², and a kernel has only to draw delays, however heavy their tail.

    >>> import jax, jaxhawkes as jh
    >>> model = jh.load_model("infinite_mean_delay")
    >>> bool(jh.sample(jax.random.key(0), model, 1.0, start=Ancestral()).ok)
    True
    """

    def _diagnose(self, model: Hawkes) -> None:
        check_stable(model)

    def _plan(self, model: Hawkes, horizon: Array) -> tuple[_Tables, Outlook]:
        rates, stable = geometric_sum(model.branching.T, model.baseline)
        rates = jnp.maximum(rates, 0)
        births = rates[:, None] * model.branching
        mean_delay = jnp.atleast_2d(pair_kernel(model)._mean())
        # A pair thins the smaller of two Poisson processes: its births in the window, or its delays that cover 0.
        proposals = births * jnp.where(mean_delay < horizon, mean_delay, horizon)
        seed_parents, parents = running_sums(proposals.T), running_sums(births.T)
        seed_types = running_sums(seed_parents[:, -1])
        cells = Cells.covering(seed_types[-1])
        # A test ends, on average, after a small multiple of the number of ancestors.
        ancestors = geometric_sum(model.branching.T, rates)[0] / jnp.where(rates > 0, rates, 1)
        work = (proposals.sum(1) * (1 + 2 * ancestors)).sum()
        tables = _Tables(
            cells,
            seed_types,
            seed_parents,
            mean_delay,
            parents,
            parents[:, -1] + model.baseline,
            model.branching,
        )
        return tables, Outlook(unless(stable, Code.UNSTABLE), rates.sum() * horizon, work, cells.number)

    @staticmethod
    def _run(batch: Batch, tables: _Tables) -> tuple[Tally, Progress]:
        return run_trials(batch, _Lines(batch, tables).procedure())


class _Lines(NamedTuple):
    """The stages of the start, for one batch."""

    batch: Batch
    tables: _Tables

    def procedure(self) -> Procedure:
        law = (self.batch.setting,)
        left = Growth("left", self.batch.window.offspring, law, self._judge_left, backwards=True)
        birth = left.expansion().example
        example = _Ancestor(
            birth.stream, birth.parent_time, birth.parent_type, birth.parent_type, birth.owner, law
        )

        def test(pool: Pool, ancestor: _Ancestor, live: Array) -> Pool:
            trials: Trials = pool.ledger.charge(ancestor.owner, live)
            undecided = live & (take(trials.notes.objections, ancestor.owner) == 0)
            return self._climb(pool._replace(ledger=trials), ancestor, undecided, left)

        def retrace(pool: Pool, ancestor: _Ancestor, live: Array) -> Pool:
            tally = pool.ledger._replace(work=add_at(pool.ledger.work, ancestor.owner, live))
            return self._climb(pool._replace(ledger=tally), ancestor, live, self.batch.growth())

        return Procedure(
            self.tables.cells,
            self._propose,
            self._begin,
            [Expansion("line", example, test), left.expansion()],
            lambda seed: seed.objections == 0,
            self._release,
            [Expansion("line", example, retrace)],
        )

    def _propose(self, points: Points) -> _Seed:
        """Seeds with intensity r_i h̄_ij f_ij(b) dt db, for t in the window and a delay b > t."""
        tables, stream, setting = self.tables, points.stream, self.batch.setting_of(points.path)
        target = pick_by_share(tables.seed_types, (setting,), stream.uniform(0, Purpose.CHOICE))
        source = pick_by_share(tables.seed_parents, (setting, target), stream.uniform(1, Purpose.CHOICE))
        kernel = self.batch.window.offspring.delays(setting, source, target)
        horizon = lookup(self.batch.window.closes, setting)
        uniform_time = horizon * stream.uniform(2, Purpose.CHOICE)
        short = lookup(tables.mean_delay, setting, source, target) < horizon
        before, after = kernel._draw_straddling(stream)
        age, time = (
            jnp.where(short, before, kernel._draw(stream) - uniform_time),
            jnp.where(short, after, uniform_time),
        )
        is_seed = jnp.where(short, time <= horizon, age > 0)
        return _Seed(stream, time, target, -age, source, (~is_seed).astype(jnp.int32))

    def _begin(self, pool: Pool, seed: _Seed, slot: Array, points: Points) -> Pool:
        law = (self.batch.setting_of(points.path),)
        parent = seed.parent(slot, law)
        return pool.check_delays(seed.parent_time, points.live).push(
            "line", parent, points.live & (seed.objections == 0)
        )

    def _climb(self, pool: Pool, ancestor: _Ancestor, live: Array, side: Growth) -> Pool:
        """Give each ancestor its other children on one side of the line, and go on to its parent."""
        # A delay that overflowed puts an ancestor infinitely far back, from where nothing reaches the window.
        live &= ancestor.time > -jnp.inf
        birth, exists = side.next_along_row(self._beside_heir(ancestor, side))
        parent, has_parent, delay = self._parent_of(ancestor)
        pool = pool.check_delays(delay, live & has_parent).push(side.name, birth, live & exists)
        return pool.push("line", parent, live & has_parent)

    def _beside_heir(self, ancestor: _Ancestor, side: Growth) -> Birth:
        """The heir's place in its parent's row, uniform in its type's segment, with the stream of one side."""
        pair = (*ancestor.law, ancestor.type, ancestor.heir_type)
        end, length = lookup(self.batch.window.offspring.sums, *pair), lookup(self.tables.branching, *pair)
        position = jnp.maximum(end - length * ancestor.stream.uniform(0, Purpose.CHOICE), 0)
        stream = ancestor.stream.child(int(side.backwards), Purpose.CHILDREN)
        parent = jnp.full_like(ancestor.owner, BEFORE_WINDOW) if side.genealogy else None
        return Birth(stream, position, ancestor.time, ancestor.type, ancestor.owner, ancestor.law, parent)

    def _parent_of(self, ancestor: _Ancestor) -> tuple[_Ancestor, Array, Array]:
        """Its parent, of type l with probability r_l h̄_li / r_i; whether it has one; and the delay."""
        row, stream = (*ancestor.law, ancestor.type), ancestor.stream.child(0, Purpose.ANCESTORS)
        cause = stream.own_uniform() * lookup(self.tables.rates, *row)
        source = pick(self.tables.parents, row, cause)
        delay = self.batch.window.offspring.delays(*ancestor.law, source, ancestor.type)._draw(ancestor.stream)
        parent = ancestor._replace(stream=stream, time=ancestor.time - delay, type=source, heir_type=ancestor.type)
        return parent, cause <= total_of(self.tables.parents, *row), delay

    def _judge_left(self, trials: Trials, event: Event, delay: Array, live: Array) -> Verdict:
        """A seed on the left rejects the proposal, and ends the growth of its other branches."""
        is_seed = live & (event.time >= 0) & (event.time <= lookup(self.batch.window.closes, *event.law))
        objections = add_at(trials.notes.objections, event.owner, is_seed)
        trials = trials.charge(event.owner, live)._replace(notes=trials.notes._replace(objections=objections))
        undecided = live & (take(objections, event.owner) == 0)
        return Verdict(trials, undecided & (event.time < 0), undecided)

    def _release(self, pool: Pool, seed: _Seed, path: Array, live: Array) -> Pool:
        event = self.batch.outsider(seed.stream, seed.time, seed.type, path, BEFORE_WINDOW)
        parent = seed.parent(path, event.law)
        return self.batch.admit(self.batch.growth(count_work=False), pool, event, live).push("line", parent, live)
