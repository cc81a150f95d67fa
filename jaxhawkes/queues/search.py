"""The arrivals of a batch of queues, back to the age that decides each.

In a round the engine grows the next few clusters of every walk that has not ended, each in a slot of its own. A
walk takes them in turn until its stage changes. The n-th cluster of a path always has the same key, so a path does
not depend on the rounds or on the batch.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, lookup, read_block, take, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.moves import add_at, append, max_at
from jaxhawkes.backend.native import as_one_kernel, stored, unfused
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.batch import Batch, Paths, Workspace, space_for, zeros_of
from jaxhawkes.engine.draws import Draws, Purpose, child_keys
from jaxhawkes.engine.loop import run_batch
from jaxhawkes.engine.ordering import Ordered, order
from jaxhawkes.engine.past import Past, Seed
from jaxhawkes.engine.recorders import Log, Logger, Step, type_bits
from jaxhawkes.engine.sizing import shape_for, sizes
from jaxhawkes.engine.step import LEFT
from jaxhawkes.engine.tables import Immigration, Window, in_lanes
from jaxhawkes.kernels import Kernel
from jaxhawkes.queues import walks
from jaxhawkes.queues.plans import QueuePlan
from jaxhawkes.queues.walks import DONE, Constants, Tally, Walk
from jaxhawkes.sampling.branching.plans import run_plans
from jaxhawkes.starts import Start

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ServiceLogger(Logger):
    """Logs whole clusters up to the horizon, with each event's service as its mark."""

    service: Kernel
    horizon: Array
    replays: ClassVar[bool] = True

    def record(self, records: Log, size: Array, step: Step) -> tuple[Log, Array, Array | None]:
        item, event = step.item, step.event
        # Services go by the target type, so the axis of sources has length 1.
        service = in_lanes(self.service, item.setting, None, event.type).draw_delays(step.draws(Purpose.MARK))
        # An ancestor comes by twice, once for each side of its line.
        inside = ~item.has(LEFT) & (event.time <= lookup(self.horizon, item.setting))
        return super().record(
            records, size, step._replace(event=event._replace(mark=stored(service)), inside=inside)
        )


class _OneCluster(Past):
    """Makes each of the engine's paths a single cluster."""

    one_immigrant = True

    @staticmethod
    def draw_seed(tables: None, window: Window, setting: Array | None, draws: Draws) -> Seed:
        return Seed.immigrant(jnp.zeros(()), jnp.int32(0))


class Arrivals(NamedTuple):
    events: Ordered
    """The services are its marks."""
    sizes: Array
    code: Array
    """For each path. `CAPACITY` means that the batch outgrew its room."""
    used: Array
    """Entries of the room."""


class _Rounds(NamedTuple):
    walks: Walk
    active: Array
    """So many walks have not ended, and they come first."""
    turns: Array
    """The clusters that each has been offered."""
    reach: Array
    """For each path whose walk has ended."""
    log: Log
    used: Array
    space: Workspace
    fault: Array


class Search:
    """For paths with these keys and settings, whose events have `room` entries together."""

    def __init__(self, plans: QueuePlan, keys: Array, setting: Array | None, single: bool, room: int) -> None:
        self.plans, self.keys, self.setting, self.single, self.room = plans, keys, setting, single, room
        self.n_types, self.settings = plans.present.window.n_types, max(map(len, jax.tree.leaves(plans)))
        self.bits = type_bits(self.n_types)
        self.shape = shape_for(sizes(), len(keys), room, None)
        self.width, self.slots = self.shape.width, max(2 * len(keys), room // 64)

    def run(self, kind: type[Start], n_paths: Array) -> Arrivals:
        """Draw the first `n_paths`."""
        plans = self.plans
        logger = self._logger(jax.tree.map(lambda x: x[:, 0], plans.laws.service), plans.horizon)
        run, _, _, code = run_plans(kind, plans.present, self.keys, self.setting, n_paths, self.shape, logger)
        log, used = run.space.records, run.recorded
        first, active = self._first_walks(log, used, (lane_numbers(len(code)) < n_paths) & (code == 0))
        batch = self._batch_of_clusters()
        space = zeros_of(space_for(batch.shape, batch.window, batch.recorder, 2 * self.settings))
        # A log that overflows stays full.
        fault = unless(used < self.room, Code.CAPACITY)
        last = lax.while_loop(
            lambda rounds: (rounds.active > 0) & (rounds.fault == 0),
            partial(self._round, batch),
            _Rounds(first, active, jnp.int32(0), jnp.zeros(len(code)), log, used, space, fault),
        )
        assert last.space.faults is not None
        own = lookup(last.space.faults[:-1].reshape(-1, 2).max(1), self.setting)
        events, counts, has_nan = self._in_order(last)
        code = first_failure(code, own, unless(~has_nan, Code.INVALID_SERVICE), last.fault)
        return Arrivals(events, counts, code, last.used)

    def _logger(self, service: Kernel, horizon: Array) -> Logger:
        return _ServiceLogger(self.room, self.n_types, False, {"marks": 1}, service=service, horizon=horizon)

    def _batch_of_clusters(self) -> Batch:
        """The engine's setting 2 s is the plain law of the queue's setting s, and 2 s + 1 the tilted one."""
        plans, settings = self.plans, self.settings
        laws = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (settings, *x.shape[1:])).reshape(-1, *x.shape[2:]), plans.laws
        )
        window = jax.tree.map(lambda x: x if len(x) == 1 else x.repeat(2, 0), plans.present.window)
        # Cell 1 is drawn, since only cell 0 asks the start for proposals.
        cell = Immigration(jnp.full(1, 2, jnp.int32), jnp.ones(1), jnp.zeros(1))
        window = window._replace(
            shares=laws.shares, children=laws.children, with_parent=None, tilted=None, immigration=cell
        )
        paths = Paths(self.keys, jnp.int32(0), jnp.int32(1), jnp.int32(2))
        shape = self.shape._replace(paths=self.slots, slots=self.width)
        logger, budget = self._logger(laws.service, jnp.full(1, np.inf)), plans.present.budget.max()
        return Batch(shape, paths, None, window, jnp.zeros(1), (_OneCluster,), (None,), None, logger, budget)

    def _first_walks(self, log: Log, size: Array, wanted: Array) -> tuple[Walk, Array]:
        def add(sums: tuple[Array, Array], block: Log, path: Array, live: Array) -> tuple[Array, Array]:
            service = block.payload["marks"][0]
            counts = live & (block.time < 0) & ((block.time + service > 0) | self.single)
            work = add_at(sums[0], path, jnp.where(counts, service, 0))
            return work, max_at(sums[1], path, jnp.where(counts, -block.time, 0))

        sums = self._fold(log, size, add, (jnp.zeros(len(wanted)),) * 2)
        first = walks.first_walk(self.keys, lane_numbers(len(wanted)), *sums, self.single)
        wanted &= lookup(self.plans.laws.rate[:, 0], self.setting) > 0
        (paths,) = jnp.nonzero(wanted, size=len(wanted) + 2 * self.width)
        return jax.tree.map(lambda x: x[paths], first), wanted.sum(dtype=jnp.int32)

    def _round(self, batch: Batch, rounds: _Rounds) -> _Rounds:
        # A walk wastes what is left of a round when its stage changes, so rounds grow with the way behind it.
        turns = jnp.minimum(2 + rounds.turns // 6, self.slots // rounds.active)
        keys, gaps, setting, paths = as_one_kernel(lambda: self._fill_slots(rounds, turns))
        batch = batch._replace(
            setting=setting, paths=batch.paths._replace(keys=keys, n_paths=turns * rounds.active)
        )
        run = run_batch(batch, rounds.space)
        tally = self._tally(run.space.records, run.recorded)
        following, active, reach, ages = as_one_kernel(lambda: self._advance(rounds, turns, (tally, keys, gaps)))

        def place(state: tuple[Log, Array], block: Log, slot: Array, live: Array) -> tuple[Log, Array]:
            age = take(ages, slot)
            tag = take(paths, slot) << self.bits | block.tag & (2**self.bits - 1)
            block = block._replace(time=block.time - take(tally.length, slot) - age, tag=tag)
            # A service that is no number is kept, to be reported.
            keep = live & ((age < np.inf) | jnp.isnan(block.payload["marks"][0]))
            return append(state[0], jnp.minimum(state[1], self.room), *stored(block, keep))

        log, used = self._fold(run.space.records, run.recorded, place, (rounds.log, rounds.used))
        fault = first_failure(run.fault, unless(jnp.maximum(run.recorded, used) < self.room, Code.CAPACITY))
        return _Rounds(following, active, rounds.turns + turns, reach, log, used, run.space, fault)

    def _setting_of(self, walk: Walk) -> Array:
        return jnp.zeros_like(walk.path) if self.setting is None else take(self.setting, walk.path)

    def _fill_slots(self, rounds: _Rounds, turns: Array) -> tuple[Array, Array, Array, Array]:
        """Each slot's key, its exponential, its setting and its path. Turn k of walk i has slot k · active + i."""

        def fill(first: Array, slots: tuple) -> tuple:
            slot = first.astype(jnp.int32) + lane_numbers(self.width)
            turn = stored(lax.div(slot, rounds.active))
            walk = jax.tree.map(lambda x: take(x, slot - turn * rounds.active), rounds.walks)
            keys = unfused(child_keys)(stored(take(self.keys, walk.path)), Purpose.NEXT, stored(walk.met + turn))
            setting = 2 * self._setting_of(walk) + (walk.stage & 1)
            return write_block(slots, (keys, walks.exponential(keys), setting, walk.path), first)

        blank = jnp.zeros(self.slots + self.width, jnp.int32)
        slots = jnp.zeros((len(blank), 2), jnp.uint32), jnp.zeros(len(blank)), blank, blank
        return for_range(turns * rounds.active, self.width, fill, slots)

    def _tally(self, log: Log, size: Array) -> Tally:
        def add(tally: Tally, block: Log, slot: Array, live: Array) -> Tally:
            time, service = stored(jnp.where(live, block.time, 0), jnp.where(live, block.payload["marks"][0], 0))
            last = None if tally.last_departure is None else max_at(tally.last_departure, slot, time + service)
            return Tally(add_at(tally.work, slot, service), max_at(tally.length, slot, time), last)

        blank = jnp.zeros(self.slots + self.width)
        return self._fold(log, size, add, Tally(blank, blank, None if self.single else blank))

    def _advance(
        self, rounds: _Rounds, turns: Array, by_slot: tuple[Tally, Array, Array]
    ) -> tuple[Walk, Array, Array, Array]:
        """The walks that go on, their number, the reaches, and each cluster's age or `+inf` if it is not kept."""
        plans, step = self.plans, walks.step_for_one if self.single else walks.step_for_many

        def visit(done: Array, state: tuple) -> tuple:
            # The last block comes first, since its spare lanes write into the slots of the others.
            first = (rounds.active - 1) // self.width * self.width - done.astype(jnp.int32)
            before = read_block(rounds.walks, first, self.width)
            stage = jnp.where(first + lane_numbers(self.width) < rounds.active, before.stage, DONE)
            before = stored(before._replace(stage=stage))
            (following, active, reach, ages), setting = state, self._setting_of(before)
            rate = lookup(plans.laws.rate, setting, before.stage & 1)
            constants = stored(Constants(rate, lookup(plans.theta, setting), lookup(plans.kappa, setting)))

            def take_turn(turn: Array, state: tuple[Walk, Array]) -> tuple[Walk, Array]:
                (walk, ages), slot = state, first + turn.astype(jnp.int32) * rounds.active
                after, keep = stored(step(walk, *read_block(by_slot, slot, self.width), constants))
                live = (walk.stage == before.stage) & (walk.stage != DONE)
                ages = write_block(ages, jnp.where(live & keep, after.age, np.inf), slot)
                return jax.tree.map(partial(jnp.where, live), after, walk), ages

            walk, ages = for_range(turns, 1, take_turn, (before, ages))
            reach = max_at(
                reach, walk.path, jnp.where((walk.stage == DONE) & (before.stage != DONE), walk.reach, 0)
            )
            return *append(following, active, walk, walk.stage != DONE), reach, ages

        blank = jax.tree.map(jnp.zeros_like, rounds.walks)
        initial = blank, jnp.int32(0), rounds.reach, jnp.zeros_like(by_slot[0].work)
        return for_range(rounds.active, self.width, visit, initial)

    def _in_order(self, last: _Rounds) -> tuple[Ordered, Array, Array]:
        """The arrivals within each path's reach, their numbers, and whether any service is NaN."""

        def select(state: tuple, block: Log, path: Array, live: Array) -> tuple:
            log, size, counts, has_nan = state
            keep = stored(live & (last.fault == 0) & (block.time >= -take(last.reach, path)))
            has_nan |= live & jnp.isnan(block.payload["marks"][0])
            return *append(log, size, block, keep), add_at(counts, path, keep), has_nan

        blank = (
            last.space.records,
            jnp.int32(0),
            jnp.zeros(len(last.reach), jnp.int32),
            jnp.zeros(self.width, bool),
        )
        log, size, counts, has_nan = self._fold(last.log, last.used, select, blank)
        latest = jnp.atleast_1d(lookup(self.plans.horizon, self.setting))
        return order(log, size, self.bits, counts, latest, -last.reach), counts, has_nan.any()

    def _fold(self, log: Log, size: Array, visit: Callable[[T, Log, Array, Array], T], initial: T) -> T:
        """Visit each block of a log, with its events' owners and the lanes that hold one."""

        def visit_block(first: Array, state: T) -> T:
            block = stored(read_block(log, first, self.width))
            live = first.astype(jnp.int32) + lane_numbers(self.width) < size
            return visit(state, block, stored(jnp.where(live, block.tag >> self.bits, 0)), live)

        return as_one_kernel(lambda: for_range(jnp.minimum(size, self.room), self.width, visit_block, initial))
