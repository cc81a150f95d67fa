"""The rules of the process, lane by lane: an item yields one event and at most two more items.

An event's children are the points of a Poisson process of rate 1 along its *row*, whose length is their mean
number. An item is one such point, and its successors are the next point and the first of its own row. An
ancestor is an item too, whose next item is its parent. Each has a key hashed from its predecessor's, so a
cluster depends on its root's key and on nothing else.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import joined, lookup, pick
from jaxhawkes.backend.moves import never_skips, when
from jaxhawkes.backend.native import stored
from jaxhawkes.engine import rows
from jaxhawkes.engine.draws import Draws, Purpose, draw_ahead
from jaxhawkes.engine.tables import Window, in_lanes

GIVEN = 1
"""Its time is known, and its row names its type."""
ANCESTOR = 2
LEFT = 4
"""An ancestor whose children are those to the left of the line; otherwise they are those to the right."""
ARRIVAL = 8
"""An immigrant, somewhere in the cell that begins at its time."""
PROPOSAL = 16
"""A point of the start's Poisson process. It is noted, and is no event."""
RETRY = 32
"""Its delay was rejected. It keeps its type, and its row is row · d + type."""
_FLAG_BITS = 6

IMMIGRANT = -1
BEFORE_WINDOW = -2


class Item(NamedTuple):
    """Something that is known to exist and is yet to be drawn. A field that a run does not need is None."""

    key: Any
    rest: Array
    """What is left of the row beyond it, as in `rows`. For a seed, minus its delay; for an ancestor, the share of
    its own row that lies left of the line."""
    time: Array
    """That of its parent; for an ancestor, that of its child on the line."""
    code: Array
    """Its row and flags."""
    owner: Array
    """The path that it belongs to; during a test, the proposal."""
    setting: Array | None = None
    parent: Any = None
    """Where its parent was recorded."""
    parent_mark: Any = None

    def has(self, flags: int) -> Array:
        return self.code & flags != 0


def code_of(row: Any, flags: Any = 0) -> Array:
    return row << _FLAG_BITS | flags


class Event(NamedTuple):
    born: Array
    """False where the item only split its row, has to be retried, or is a proposal."""
    time: Array
    type: Array
    row: Array
    """That of its children."""
    delay: Array
    pair: tuple[Array, Array]
    """The source and target of the delay."""
    retry: Array | None
    """This and the next two are None for a model that has no use for them."""
    mark: Any
    impact: Array | None


def draws_for(window: Window, item: Item) -> Draws:
    counts = {
        Purpose.NEXT: 1,
        Purpose.CHILDREN: 1,
        Purpose.KERNEL: 1 if window.envelope is None else window.envelope.n_draws,
        Purpose.MARK: int(window.marks is not None),
        Purpose.THINNING: int(window.profile is not None and window.with_parent is not None and never_skips()),
    }
    return draw_ahead(item.key, counts, None if window.with_parent is None else item.code >> 2 & 1)


def splits(item: Item) -> Array:
    return rows.is_long(item.rest)


def draw_event(window: Window, item: Item, draws: Draws) -> Event:
    """Give each item its type, its time and its mark."""
    d, setting = window.n_types, item.setting
    row = _row_of(window, item)
    choice = draws.spare_uniform(Purpose.NEXT, Purpose.KERNEL)
    types = pick(window.shares, (setting, row), choice)
    if window.envelope is not None:
        types = jnp.where(item.has(RETRY), lax.rem(item.code >> _FLAG_BITS, np.int32(d)), types)

    pair = jnp.where(item.has(ANCESTOR), types, row), jnp.where(item.has(ANCESTOR), row - d, types)
    delay, accepted = _delay(window, item, draws, row, pair)
    time = jnp.where(item.has(ANCESTOR), item.time - delay, strictly_after(item.time, delay))

    arrival, types = _arrive(window, item, draws, choice, types)
    time = jnp.where(item.has(GIVEN | PROPOSAL), item.time, jnp.where(item.has(ARRIVAL), arrival, time))

    own_row = types
    if window.tilted is not None:
        own_row += jnp.where(item.has(ARRIVAL), 0, row - lax.rem(row, np.int32(d)))
    time, own_row = stored(time, jnp.where(item.has(GIVEN), row, own_row))
    types = own_row if window.tilted is None else lax.rem(own_row, np.int32(d))

    born, retry = ~splits(item) & ~item.has(PROPOSAL), None
    if accepted is not None:
        retry = born & ~accepted & ~item.has(GIVEN | ARRIVAL)
        born &= ~retry
    mark = impact = None
    if window.marks is not None:
        # An ancestor is known to have a child, so its mark is size-biased.
        mark, impact = stored(*_mark(window, item, draws, types))
    return Event(born, time, types, own_row, delay, pair, retry, mark, impact)


def _row_of(window: Window, item: Item) -> Array:
    row = item.code >> _FLAG_BITS
    return (
        row if window.envelope is None else jnp.where(item.has(RETRY), lax.div(row, np.int32(window.n_types)), row)
    )


def _delay(window: Window, item: Item, draws: Draws, row: Array, pair: tuple[Array, Array]) -> tuple[Array, Any]:
    """A delay, and whether it is accepted; None if it always is."""
    stream, d = draws(Purpose.KERNEL), np.int32(window.n_types)
    if window.envelope is not None:
        return stored(*in_lanes(window.envelope, item.setting, *pair).attempt(stream))
    delay = in_lanes(window.kernel, item.setting, *pair).draw_delays(stream)
    if window.tilted is not None:
        tilted = in_lanes(window.tilted, item.setting, lax.div(row, d) - 1, lax.rem(row, d), pair[1])
        delay = jnp.where(row < d, delay, tilted.draw_delays(stream))
    return delay, None


def _arrive(window: Window, item: Item, draws: Draws, choice: Array, types: Array) -> tuple[Array, Array]:
    """The times of the lanes that are immigrants of the window, and all types."""
    setting, arrives = item.setting, item.has(ARRIVAL)
    place = item.time + draws(Purpose.KERNEL).uniform(0) * lookup(window.immigration.width, setting)
    if window.profile is None:
        return window.time_at(setting, place), types

    def by_profile(state: tuple[Array, Array]) -> tuple[Array, Array]:
        time = stored(window.time_at(setting, jnp.where(arrives, state[0], 0)))
        return time, jnp.where(arrives, window.profile.type_at(setting, time, choice), state[1])

    return when(arrives.any(), by_profile, (place, types))


def _mark(window: Window, item: Item, draws: Draws, types: Array) -> tuple[Array, Array]:
    weighted = None if window.with_parent is None else item.has(ANCESTOR)
    return window.marks.draw(draws(Purpose.MARK), (item.setting, types), weighted)


def parent_share(window: Window, item: Item, draws: Draws, event: Event) -> Array:
    """Below 1, and then uniform, if the event as an ancestor has a parent."""
    assert window.with_parent is not None
    chance = lookup(window.with_parent, item.setting, event.type)
    return jnp.where(chance > 0, draws(Purpose.NEXT).uniform(0) / jnp.where(chance > 0, chance, 1), 1)


def row_length(window: Window, item: Item, event: Event) -> Array:
    """The event's mean number of children."""
    length = lookup(window.children, item.setting, event.row)
    return length if event.impact is None else length * event.impact


def successors(
    window: Window, item: Item, draws: Draws, event: Event, live: Array, fertile: Array, place: Array | None
) -> tuple[Item, Array]:
    """The next sibling or the parent, and the first child, as one block of twice the width; and which exist."""
    split, flags = splits(item), item.code & (RETRY - 1)
    # A delay that overflowed puts an ancestor infinitely far back, from where nothing reaches the window.
    length = jnp.where(fertile & (event.time > -np.inf), row_length(window, item, event), 0)
    if window.with_parent is not None:
        length *= jnp.where(item.has(ANCESTOR), jnp.where(item.has(LEFT), item.rest, 1 - item.rest), 1)
    # The two halves of a long row take the places of the sibling and the child.
    row = stored(rows.whole_row(stored(jnp.where(split, rows.half_length(item.rest), length))))
    child = item._replace(
        key=None,
        rest=rows.beyond_next_point(row, draws(Purpose.CHILDREN).uniform(0)),
        time=jnp.where(split, item.time, event.time),
        code=jnp.where(split, item.code, code_of(event.row)),
        parent=None if place is None else jnp.where(split, item.parent, place),
        parent_mark=None if item.parent_mark is None else jnp.where(split, item.parent_mark, event.mark),
    )

    rest = rows.beyond_next_point(jnp.where(split, row, item.rest), draws(Purpose.NEXT).uniform(0))
    sibling = item._replace(
        key=None, rest=jnp.where(item.has(GIVEN), 0, rest), code=code_of(_row_of(window, item), flags)
    )
    if window.with_parent is not None:
        share, parent_code = parent_share(window, item, draws, event), flags & (ANCESTOR | LEFT)
        parent = sibling._replace(
            rest=jnp.where(share < 1, share, 0),
            time=event.time,
            code=code_of(window.n_types + event.type, parent_code),
        )
        sibling = _either(item.has(ANCESTOR), parent, sibling)
    if event.retry is not None:
        again = code_of(_row_of(window, item) * window.n_types + event.type, flags | RETRY)
        sibling = _either(event.retry, item._replace(key=None, code=again), sibling)

    both = joined(*(x._replace(rest=jnp.where(live, x.rest, 0)) for x in (sibling, child)))
    return both._replace(key=draws.hashes[:2].reshape(-1, 2)), both.rest > 0


def _either(condition: Array, first: Item, second: Item) -> Item:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), first, second)


def strictly_after(time: Array, delay: Array) -> Array:
    """`time + delay`, but never `time` itself: rounding must not tie a child with its parent."""
    precision = np.finfo(time.dtype)
    return time + jnp.maximum(delay, jnp.maximum(jnp.abs(time) * precision.eps, precision.tiny))
