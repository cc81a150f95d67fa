"""The loop: one stack of items for a whole batch, and a step for each block that is popped from it.

A *round* notes proposals until its slots are full, tests them all, and grows the accepted ones. A test records
nothing but its outcome. What an accepted proposal contributes is drawn afterwards from its key, so memory does
not depend on the size of a cluster.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import any_bits, lane_numbers, lookup, read_block, take, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.moves import Packed, add_at, append, count_at, pack, set_at, unpack, when
from jaxhawkes.backend.native import as_one_kernel, stored, unfused
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine import roots
from jaxhawkes.engine.batch import WAITING_BLOCKS, Batch, Notes, Phase, Run, Workspace, first_slot, stack_height
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.recorders import Step
from jaxhawkes.engine.step import (
    ANCESTOR,
    ARRIVAL,
    GIVEN,
    PROPOSAL,
    Event,
    Item,
    draw_event,
    draws_for,
    parent_share,
    row_length,
    splits,
    successors,
)
from jaxhawkes.engine.tables import Payload, Window

_LEAST_STEPS = 2**20
BORN, FERTILE, INSIDE = 1, 2, 4
"""An event exists; may have children that matter; lies where events are recorded."""
_FAULTS = {
    Code.INVALID_MARK: 8,
    Code.INVALID_DELAY: 16,
    Code.MAX_WORK: 32,
    Code.INVALID_PLACE: 64,
    Code.INVALID_PROFILE: 128,
}


class _Round(NamedTuple):
    phase: Array
    cursor: Array
    """How many of the phase's roots have been made."""
    floor: Array
    """Below it, the stack holds proposals for which this round had no slot."""
    proposed: Array
    """How many paths have begun their proposals."""
    cells: Array
    """Of immigrants; the first round grows them all."""


def run_batch(batch: Batch, space: Workspace) -> Run:
    """Draw the batch into `space`, whose ledger must hold zeros for its paths."""
    cells, locate = roots.number_cells(batch)
    proposing = jnp.where(batch.paths.first_cell == 0, batch.paths.n_paths, 0)
    retraces = batch.window.with_parent is not None

    def roots_of(run: Run, now: _Round) -> Array:
        lines = run.filled * retraces
        counts = [proposing, run.filled, run.filled, lines, lines * batch.recorder.replays, now.cells]
        return lax.select_n(now.phase, *counts)

    def feed(run: Run, now: _Round) -> tuple[Run, Array]:
        run = _prepare_tests(batch, run, (now.phase == Phase.TEST) & (now.cursor == 0))
        return _add_roots(batch, locate, run, now, roots_of(run, now))

    def advance(run: Run, now: _Round) -> tuple[Run, Array]:
        fed = now.cursor >= roots_of(run, now)
        # A phase that the next one does not wait for leaves its last items to it.
        drains = fed & ((now.phase <= Phase.TEST) | (now.phase == Phase.IMMIGRANTS))
        run = _take_steps(batch, run, now, jnp.where(drains, 1, batch.shape.width))
        ended = (fed & (~drains | (run.size == now.floor))) | _slots_are_full(batch, run, now.phase)
        proposed = jnp.where(now.phase == Phase.PROPOSE, now.cursor, now.proposed)
        last = now.phase == Phase.IMMIGRANTS
        again = last & ((now.floor > 0) | (proposed < proposing))
        following = _Round(
            phase=jnp.where(again, np.int32(Phase.PROPOSE), now.phase + 1),
            cursor=jnp.where(again, proposed, 0),
            floor=jnp.where(now.phase == Phase.PROPOSE, run.size, jnp.where(last, 0, now.floor)),
            proposed=proposed,
            cells=jnp.where(last, 0, now.cells),
        )
        run = run._replace(filled=jnp.where(ended & last, 0, run.filled))
        return run, jnp.where(ended, jnp.stack(following), jnp.stack(now))

    # Held as one array, the round costs one kernel to update.
    def turn(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run, cursor = as_one_kernel(lambda: feed(state[0], _Round(*state[1])))
        run, now = as_one_kernel(lambda: advance(run, _Round(*state[1])._replace(cursor=cursor)))
        records, recorded = batch.recorder.flush(run.space.records, run.recorded, now[0] == Phase.DONE)
        return run._replace(space=run.space._replace(records=records), recorded=recorded), now

    zero = jnp.int32(0)
    # Limits are enforced on estimates. This ends the loop if one of those was far too low.
    steps = jnp.clip(4 * batch.budget / batch.shape.width, _LEAST_STEPS, 2**31 - 2**8).astype(jnp.int32)
    first = Run(space, zero, zero, zero, zero, steps), jnp.stack(_Round(zero, zero, zero, zero, cells))
    run, _ = lax.while_loop(lambda state: _may_go_on(state[0]) & (state[1][0] != Phase.DONE), turn, first)
    return run._replace(fault=first_failure(run.fault, unless(run.steps_left > 0, Code.MAX_WORK)))


def _may_go_on(run: Run) -> Array:
    return (run.fault == 0) & (run.steps_left > 0)


def _slots_are_full(batch: Batch, run: Run, phase: Array) -> Array:
    return (phase == Phase.PROPOSE) & (run.filled > batch.shape.slots - batch.shape.width)


def _push(batch: Batch, run: Run, items: Item, keep: Array) -> Run:
    stack, size = append(run.space.stack, run.size, pack(items), keep)
    run = run.require(run.size + len(keep) <= stack_height(batch.shape), Code.MAX_PENDING)
    return run._replace(space=run.space._replace(stack=stack), size=size)


def _prepare_tests(batch: Batch, run: Run, due: Array) -> Run:
    """Draw each proposal's seed, and clear its counts."""
    width = batch.shape.width

    def prepare(first: Array, space: Workspace) -> Workspace:
        first = first.astype(jnp.int32)
        seeds, inherited = roots.draw_seeds(batch, unpack(read_block(space.notes, first, width)))
        counts = jnp.zeros(2 * width, space.ledger.dtype)
        return space._replace(
            seeds=write_block(space.seeds, pack(seeds), first),
            ledger=write_block(space.ledger, counts, first_slot(batch.shape, batch.recorder) + 2 * first),
            inherited=write_block(space.inherited, inherited, first),
            birth_times=jax.tree.map(
                lambda x: write_block(x, jnp.zeros(width, x.dtype), first), space.birth_times
            ),
        )

    return run._replace(space=for_range(jnp.where(due, run.filled, 0), width, prepare, run.space))


def _add_roots(batch: Batch, locate: roots.Locate, run: Run, now: _Round, count: Array) -> tuple[Run, Array]:
    width, phase = batch.shape.width, now.phase

    def wanted(state: tuple[Run, Array]) -> Array:
        run, cursor = state
        return (cursor < count) & (run.size - now.floor < WAITING_BLOCKS * width)

    def add(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run, first = state
        space, live = run.space, first + lane_numbers(width) < count
        items, exist = lax.cond(
            (phase == Phase.PROPOSE) | (phase == Phase.IMMIGRANTS),
            lambda: roots.first_points(batch, locate, phase, first),
            lambda: roots.from_slots(batch, space, phase, first),
        )
        releasing = phase == Phase.SEEDS
        work = unfused(lambda space: jnp.where(live & releasing, roots.tests_of(batch, space, first)[1], 0))(space)
        ledger = when(
            releasing, lambda x: add_at(x, items.owner * (1 + batch.recorder.n_counts), work), space.ledger
        )
        run = run._replace(space=space._replace(ledger=ledger))
        return _push(batch, run, items, live & exist), first + width

    return lax.while_loop(wanted, add, (run, now.cursor))


def _take_steps(batch: Batch, run: Run, now: _Round, least: Array) -> Run:
    width = batch.shape.width

    def bottom(run: Run) -> Array:
        return jnp.maximum(run.size - width, now.floor)

    def wanted(state: tuple[Run, Item | Packed[Item]]) -> Array:
        run = state[0]
        has_room = ~_slots_are_full(batch, run, now.phase) & batch.recorder.has_room(run.recorded)
        return _may_go_on(run) & (run.size - now.floor >= least) & has_room

    def step(state: tuple[Run, Item | Packed[Item]]) -> tuple[Run, Item | Packed[Item]]:
        run, item = state[0], unpack(state[1])
        live = lane_numbers(width) < run.size - now.floor
        run = _step(batch, run._replace(size=bottom(run), steps_left=run.steps_left - 1), now.phase, item, live)
        # Popping here, after the push, lets XLA update the stack in place.
        return run, read_block(run.space.stack, bottom(run), width)

    with jax.named_scope("steps"):
        return lax.while_loop(wanted, step, (run, read_block(run.space.stack, bottom(run), width)))[0]


def _step(batch: Batch, run: Run, phase: Array, item: Item, live: Array) -> Run:
    draws = draws_for(batch.window, item)
    event = draw_event(batch.window, item, draws)
    unborn = None
    if batch.window.births is not None:
        event, unborn = _thin_births(batch.window, phase, item, draws, event)
    outcome = _outcome_of(batch, phase, item, event, live)
    run, outcome = _note_faults(run, item, outcome)
    run = _note_proposals(run, phase, item, draws, live)
    run, counted = _count_events(batch, run, phase, item, draws, event, outcome, unborn)
    if batch.window.with_parent is not None:
        # A hit rejects the proposal, and ends the growth of its other branches.
        live &= (phase != Phase.TEST) | (counted == 0)
    if (most := batch.recorder.most_events) is not None:
        live &= counted <= most

    born = outcome.has(BORN) & (phase > Phase.TEST)
    step = Step(item, draws, event, born, outcome.has(INSIDE), counted)
    records, recorded, place = batch.recorder.record(run.space.records, run.recorded, step)
    run = run._replace(space=run.space._replace(records=records), recorded=recorded)
    return _push(batch, run, *successors(batch.window, item, draws, event, live, outcome.has(FERTILE), place))


def _thin_births(
    window: Window, phase: Array, item: Item, draws: Draws, event: Event
) -> tuple[Event, Array | None]:
    """The events without the children that a branching profile thins; and the ancestors that it thins in a test.

    A line with such an ancestor does not exist, which counts as a hit. A seed was thinned when it was proposed.
    """
    assert window.births is not None
    chance = window.births.chance(item.setting, event.type, event.time, draws.turned_uniform(Purpose.KERNEL))
    thinned, testing = draws.spare_uniform(Purpose.CHILDREN, Purpose.KERNEL) >= chance, phase == Phase.TEST
    # A tilted cluster is tested whole, and thinned when it is grown again.
    is_child = ~item.has(GIVEN | ANCESTOR | ARRIVAL) & ~(testing & (window.tilted is not None))
    event = event._replace(born=stored(event.born & ~(is_child & thinned)))
    if window.with_parent is None:
        return event, None
    return event, testing & thinned & item.has(ANCESTOR) & (parent_share(window, item, draws, event) < 1)


def _note_faults(run: Run, item: Item, outcome: "Outcome") -> tuple[Run, "Outcome"]:
    """If paths have settings of their own, a fault fails only that setting, and its event is dropped."""
    found = any_bits(outcome.words)
    if run.space.faults is None:
        return run.with_fault(outcome.fault_in(found)), outcome
    bad = outcome.words > BORN | FERTILE | INSIDE

    def note(faults: Array) -> Array:
        assert item.setting is not None
        return set_at(faults, jnp.where(bad, item.setting, len(faults) - 1), outcome.fault_in(outcome.words))

    space = run.space._replace(faults=when(found > BORN | FERTILE | INSIDE, note, run.space.faults))
    return run._replace(space=space), outcome._replace(words=jnp.where(bad, 0, outcome.words))


def _note_proposals(run: Run, phase: Array, item: Item, draws: Draws, live: Array) -> Run:
    def note(state: tuple[Notes | Packed[Notes], Array]) -> tuple[Notes | Packed[Notes], Array]:
        # A proposal has no child, so that key is free.
        notes = Notes(draws(Purpose.CHILDREN).words(0), item.owner)
        return append(*state, pack(notes), live & item.has(PROPOSAL) & ~splits(item))

    notes, filled = when(phase == Phase.PROPOSE, note, (run.space.notes, run.filled))
    return run._replace(space=run.space._replace(notes=notes), filled=filled)


class Outcome(NamedTuple):
    """A word for each lane: the flags above."""

    words: Array
    faults: tuple[Code, ...]
    """Those that the model can have."""

    def has(self, flag: int) -> Array:
        return self.words & flag != 0

    def fault_in(self, found: Array) -> Array:
        return first_failure(*(unless(found & _FAULTS[code] == 0, code) for code in self.faults))


def _outcome_of(batch: Batch, phase: Array, item: Item, event: Event, live: Array) -> Outcome:
    window, testing = batch.window, phase == Phase.TEST
    # A tilted cluster's length and birth time belong to the whole of it, so its test drops nothing.
    fertile = (event.time <= lookup(window.closes, item.setting)) | (testing & (window.tilted is not None))
    inside = (
        fertile & (event.time >= jnp.where(testing, 0, lookup(window.opens, item.setting))) & ~item.has(ANCESTOR)
    )
    flags = {FERTILE: fertile, INSIDE: inside, _FAULTS[Code.INVALID_DELAY]: jnp.isnan(event.time)}
    if event.impact is not None:
        flags[_FAULTS[Code.INVALID_MARK]] = ~(event.impact >= 0)
        # One mark can ask for more children than the limits allow, and then there is no need to wait for them.
        budget = batch.budget if batch.setting is None else batch.budget / batch.paths.n_paths
        too_many = row_length(window, item, event) > 4 * budget
        flags[_FAULTS[Code.MAX_WORK]] = (phase > Phase.TEST) & fertile & too_many
    profiles = window.profile, window.births and window.births.profile
    for profile in (own for own in profiles if own is not None and own.thins):
        share = profile.share_at(item.setting, event.type, event.time, jnp.zeros_like(event.time))
        flag = _FAULTS[Code.INVALID_PROFILE]
        flags[flag] = flags.get(flag, False) | (fertile & jnp.isfinite(event.time) & jnp.isnan(share))
    if event.inherited is not None:
        flags[_FAULTS[Code.INVALID_PLACE]] = reduce(
            jnp.logical_or, map(jnp.isnan, jax.tree.leaves(event.inherited))
        )
    words = sum(holds * np.int32(flag) for flag, holds in flags.items()) + BORN
    return Outcome(
        stored(jnp.where(live & event.born, words, 0)),
        tuple(code for code, flag in _FAULTS.items() if flag in flags),
    )


def _count_events(
    batch: Batch,
    run: Run,
    phase: Array,
    item: Item,
    draws: Draws,
    event: Event,
    outcome: Outcome,
    unborn: Array | None,
) -> tuple[Run, Array]:
    """Count each event for its owner. Also return the owner's hits during a test, and otherwise, if the
    recorder reads it, its count.
    """
    window, recorder, space, testing = batch.window, batch.recorder, run.space, phase == Phase.TEST
    born, hit = outcome.has(BORN), (inside := outcome.has(INSIDE))
    if window.profile is not None and window.with_parent is not None:
        hit |= _is_thinned(batch, testing, item, draws, event)
    if unborn is not None:
        hit |= unborn
    which, binned = recorder.count_of(item, event)
    # An accepted tilted cluster is grown again from its key. That replaces storing it, so it is no further work.
    counts = jnp.where(testing, born, outcome.has(FERTILE) & jnp.where(inside, binned, window.tilted is None))
    first = jnp.where(testing, first_slot(batch.shape, recorder), 0)
    first += item.owner * jnp.where(testing, np.int32(2), 1 + recorder.n_counts)
    index = first + jnp.where(testing, hit, jnp.where(inside, 1 + which, 0))
    space = space._replace(ledger=count_at(space.ledger, *stored(index, counts.astype(jnp.int32))))
    if space.birth_times is not None:
        delays = jnp.where(born & testing & ~item.has(GIVEN), event.delay, 0)
        space = space._replace(
            birth_times=when(testing, lambda x: add_at(x, item.owner, delays), space.birth_times)
        )
    if space.inherited is not None and window.with_parent is not None:
        climbs = born & testing & item.has(ANCESTOR)

        def add_steps(sums: Payload) -> Payload:
            return jax.tree.map(
                lambda x, step: add_at(x, item.owner, jnp.where(climbs, step, 0)), sums, event.steps
            )

        space = space._replace(inherited=when(climbs.any(), add_steps, space.inherited))
    if recorder.reads_counts:
        return run._replace(space=space), unfused(take)(space.ledger, first + 1)
    hits = when(testing, lambda _: take(space.ledger, first + 1), jnp.zeros(len(first), space.ledger.dtype))
    return run._replace(space=space), hits


def _is_thinned(batch: Batch, testing: Array, item: Item, draws: Draws, event: Event) -> Array:
    """Lines are proposed under the profile's greatest value, and kept by its value at their immigrant's time."""

    def thin(_: Array) -> Array:
        window, uniform = batch.window, draws(Purpose.NEXT).uniform(0)
        assert window.with_parent is not None and window.profile is not None
        share = window.profile.share_at(item.setting, event.type, event.time, draws(Purpose.THINNING).uniform(0))
        # An ancestor is an immigrant if its uniform is not below this chance, and is then uniform above it.
        chance = lookup(window.with_parent, item.setting, event.type)
        is_immigrant = item.has(ANCESTOR) & (parent_share(window, item, draws, event) >= 1)
        return testing & is_immigrant & (uniform - chance >= share * (1 - chance))

    return when(testing, thin, jnp.zeros_like(event.born))
