"""What a block of events means for the run: where each lies, whether it is valid, and whose count it adds to."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import any_bits, lookup, take
from jaxhawkes.backend.moves import add_at, count_at, when
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.batch import Batch, Phase, Run, first_slot
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.step import ANCESTOR, GIVEN, Event, Item, parent_share, row_length
from jaxhawkes.engine.tables import Carried

BORN, FERTILE, INSIDE = 1, 2, 4
"""An event exists; may have children that matter; lies where events are recorded."""
_FAULTS = {Code.INVALID_MARK: 8, Code.INVALID_DELAY: 16, Code.MAX_WORK: 32, Code.INVALID_PLACE: 64}


class Outcome(NamedTuple):
    """A word for each lane: the flags above."""

    words: Array
    faults: tuple[Code, ...]
    """Those that the model can have."""

    def has(self, flag: int) -> Array:
        return self.words & flag != 0

    def fault(self) -> Array:
        found = any_bits(self.words)
        return first_failure(*(unless(found & _FAULTS[code] == 0, code) for code in self.faults))


def outcome_of(batch: Batch, phase: Array, item: Item, event: Event, live: Array) -> Outcome:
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
        too_many = row_length(window, item, event) > 4 * batch.budget
        flags[_FAULTS[Code.MAX_WORK]] = (phase > Phase.TEST) & fertile & too_many
    if event.inherited is not None:
        flags[_FAULTS[Code.INVALID_PLACE]] = reduce(
            jnp.logical_or, map(jnp.isnan, jax.tree.leaves(event.inherited))
        )
    words = sum(holds * np.int32(flag) for flag, holds in flags.items()) + BORN
    return Outcome(
        stored(jnp.where(live & event.born, words, 0)),
        tuple(code for code, flag in _FAULTS.items() if flag in flags),
    )


def count_events(
    batch: Batch, run: Run, phase: Array, item: Item, draws: Draws, event: Event, outcome: Outcome
) -> tuple[Run, Array]:
    """Count each event for its owner. Also return the owner's hits during a test, and otherwise, if the
    recorder reads it, its count.
    """
    window, recorder, space, testing = batch.window, batch.recorder, run.space, phase == Phase.TEST
    born, hit = outcome.has(BORN), (inside := outcome.has(INSIDE))
    if window.profile is not None and window.with_parent is not None:
        hit |= _is_thinned(batch, testing, item, draws, event)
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

        def add_steps(sums: Carried) -> Carried:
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
