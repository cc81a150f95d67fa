"""The loop: one stack of items for a whole batch, and a step for each block that is popped from it.

A *round* notes proposals until its slots are full, tests them all, and grows the accepted ones. A test records
nothing but its outcome. What an accepted proposal contributes is drawn afterwards from its key, so memory does
not depend on the size of a cluster.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, read_block, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.moves import add_at, append, when
from jaxhawkes.backend.native import as_one_kernel, unfused
from jaxhawkes.backend.packing import Packed, packed, unpacked
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine import roots
from jaxhawkes.engine.batch import BACKLOG, Batch, Notes, Phase, Run, Workspace, first_slot, stack_height
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.step import (
    PROPOSAL,
    Item,
    draw_event,
    draws_for,
    splits,
    successors,
)
from jaxhawkes.engine.tally import BORN, FERTILE, INSIDE, count_events, outcome_of

_LEAST_STEPS = 2**20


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
        records, recorded = batch.recorder.relieved(run.space.records, run.recorded, now[0] == Phase.DONE)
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
    stack, size = append(run.space.stack, run.size, packed(items), keep)
    run = run.require(run.size + len(keep) <= stack_height(batch.shape), Code.MAX_PENDING)
    return run._replace(space=run.space._replace(stack=stack), size=size)


def _prepare_tests(batch: Batch, run: Run, due: Array) -> Run:
    """Draw each proposal's seed, and clear its counts."""
    width = batch.shape.width

    def prepare(first: Array, space: Workspace) -> Workspace:
        first = first.astype(jnp.int32)
        seeds, inherited = roots.draw_seeds(batch, unpacked(read_block(space.notes, first, width)))
        counts = jnp.zeros(2 * width, space.ledger.dtype)
        return space._replace(
            seeds=write_block(space.seeds, packed(seeds), first),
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
        return (cursor < count) & (run.size - now.floor < BACKLOG * width)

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
        run, item = state[0], unpacked(state[1])
        live = lane_numbers(width) < run.size - now.floor
        run = _step(batch, run._replace(size=bottom(run), steps_left=run.steps_left - 1), now.phase, item, live)
        # Popping here, after the push, lets XLA update the stack in place.
        return run, read_block(run.space.stack, bottom(run), width)

    with jax.named_scope("steps"):
        return lax.while_loop(wanted, step, (run, read_block(run.space.stack, bottom(run), width)))[0]


def _step(batch: Batch, run: Run, phase: Array, item: Item, live: Array) -> Run:
    draws = draws_for(batch.window, item)
    event = draw_event(batch.window, item, draws)
    outcome = outcome_of(batch, phase, item, event, live)
    run = _note_proposals(run.failing(outcome.fault()), phase, item, draws, live)
    run, counted = count_events(batch, run, phase, item, draws, event, outcome)
    if batch.window.with_parent is not None:
        # A hit rejects the proposal, and ends the growth of its other branches.
        live &= (phase != Phase.TEST) | (counted == 0)

    born = outcome.has(BORN) & (phase > Phase.TEST)
    records, recorded, place = batch.recorder.record(
        run.space.records, run.recorded, item, draws, event, born, outcome.has(INSIDE), counted
    )
    run = run._replace(space=run.space._replace(records=records), recorded=recorded)
    return _push(batch, run, *successors(batch.window, item, draws, event, live, outcome.has(FERTILE), place))


def _note_proposals(run: Run, phase: Array, item: Item, draws: Draws, live: Array) -> Run:
    def note(state: tuple[Notes | Packed[Notes], Array]) -> tuple[Notes | Packed[Notes], Array]:
        # A proposal has no child, so that key is free.
        notes = Notes(draws(Purpose.CHILDREN).words(0), item.owner)
        return append(*state, packed(notes), live & item.has(PROPOSAL) & ~splits(item))

    notes, filled = when(phase == Phase.PROPOSE, note, (run.space.notes, run.filled))
    return run._replace(space=run.space._replace(notes=notes), filled=filled)
