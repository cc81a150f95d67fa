"""Rejection sampling of clusters, in rounds: propose many, test them all, then grow the accepted into the window.

A test records nothing but its outcome. What an accepted proposal contributes is drawn afterwards from its
stream, so memory does not depend on the size of a cluster.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers, read_block, take, write_block
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.moves import add_at
from jaxhawkes.engine.forward import Batch, Tally
from jaxhawkes.engine.points import Cells, Points, Walk
from jaxhawkes.engine.pool import Expansion, Pool, Progress, Source, drain


class Trials(NamedTuple):
    """The ledger of one round, with a slot for each proposal."""

    path: Array
    work: Array
    notes: Any
    """The start's own record of each proposal."""
    filled: Array

    def charge(self, slot: Array, live: Array) -> "Trials":
        return self._replace(work=add_at(self.work, slot, live))


class Procedure(NamedTuple):
    """A start's side of a round."""

    cells: Cells
    propose: Callable[[Points], Any]
    """The notes of a block of proposals."""
    begin: Callable[[Pool, Any, Array, Points], Pool]
    """Begins the tests, given the notes, the slots and the points."""
    tests: Sequence[Expansion]
    accepts: Callable[[Any], Array]
    release: Callable[[Pool, Any, Array, Array], Pool]
    """Begins to grow accepted proposals, given the notes, the paths and which lanes are live."""
    releases: Sequence[Expansion]


class _Round(NamedTuple):
    tally: Tally
    progress: Progress
    proposals: Walk
    immigrants: Walk


def run_trials(batch: Batch, procedure: Procedure) -> tuple[Tally, Progress]:
    """Grow the immigrants and every accepted proposal."""
    width = batch.shape.width
    slots = width * batch.shape.trial_blocks

    def propose(pool: Pool, points: Points) -> Pool:
        trials: Trials = pool.ledger
        notes = procedure.propose(points)
        block = points.path, points.live.astype(trials.work.dtype), notes
        path, work, all_notes = write_block((trials.path, trials.work, trials.notes), block, trials.filled)
        trials = Trials(path, work, all_notes, trials.filled + width)
        return procedure.begin(
            pool._replace(ledger=trials), notes, trials.filled - width + lane_numbers(width), points
        )

    proposals, immigrants = batch.start_source(procedure.cells, propose), batch.immigrants()

    def test(state: _Round) -> tuple[Trials, Progress, Walk]:
        def step(pool: Pool, cursor: tuple[Walk, Array]) -> tuple[Pool, tuple[Walk, Array]]:
            pool, walk = proposals.step(pool, cursor[0])
            return pool, (walk, pool.ledger.filled)

        source = Source((state.proposals, jnp.int32(0)), lambda c: proposals.has_more(c[0]) & (c[1] < slots), step)
        notes = jax.eval_shape(procedure.propose, state.proposals.points)
        path, work, notes = jax.tree.map(
            lambda x: jnp.zeros(slots, x.dtype), (state.proposals.points.path, state.tally.work, notes)
        )
        trials, progress, [(walk, _)] = drain(
            batch.shape, [source], procedure.tests, Trials(path, work, notes, jnp.int32(0)), state.progress
        )
        return trials, progress, walk

    def one_round(state: _Round) -> _Round:
        trials, progress, walk = test(state)

        def sift(pool: Pool, start: Array) -> tuple[Pool, Array]:
            path, work, notes = read_block(trials[:3], start, width)
            pool = pool._replace(ledger=pool.ledger._replace(work=add_at(pool.ledger.work, path, work)))
            return pool.push(
                "accepted", start + lane_numbers(width), (work > 0) & procedure.accepts(notes)
            ), start + width

        def release(pool: Pool, slot: Array, live: Array) -> Pool:
            notes, path = jax.tree.map(lambda x: take(x, slot), (trials.notes, trials.path))
            return procedure.release(pool, notes, path, live)

        sources = [
            immigrants._replace(cursor=state.immigrants),
            Source(jnp.int32(0), lambda k: k < trials.filled, sift),
        ]
        expansions = [
            Expansion("accepted", jnp.int32(0), release),
            *procedure.releases,
            batch.growth().expansion(),
        ]
        tally, progress, cursors = drain(batch.shape, sources, expansions, state.tally, progress)
        return _Round(tally, progress, walk, cursors[0])

    def unfinished(state: _Round) -> Array:
        return (state.progress.fault == 0) & (
            proposals.has_more(state.proposals) | immigrants.has_more(state.immigrants)
        )

    first = _Round(batch.empty_tally(), batch.progress, proposals.cursor, immigrants.cursor)
    last = while_loop(unfinished, one_round, first, like=batch.progress.fault)
    return last.tally, last.progress
