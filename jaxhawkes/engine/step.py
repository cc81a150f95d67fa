"""The rules of the process, lane by lane: an item yields one event and at most two more items.

An event's children are the points of a Poisson process of rate 1 along its *row*, whose length is their mean
number. An item is one such point, and its successors are the next point and the first of its own row. An
ancestor is an item too, whose next item is its parent. Each has a key hashed from its predecessor's, so a
cluster depends on its root's key and on nothing else.

What is left of a row, of length x, is held as the odds eˣ - 1 that it has another point. The next point then
needs a uniform and no logarithm, and a very short row keeps its small chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.bits import expm1
from jaxhawkes.backend.choices import choose
from jaxhawkes.backend.lanes import join_blocks, leading_rows, lookup
from jaxhawkes.backend.moves import never_skips, when
from jaxhawkes.backend.native import stored
from jaxhawkes.core.shapes import Keys, Lanes
from jaxhawkes.engine import inheritance
from jaxhawkes.engine.draws import Draws, Purpose, draw_ahead
from jaxhawkes.engine.tables import Payload, Window, in_lanes

_LONG = 32
"""A longer row is halved before it is walked, so that one event's children can fill many lanes."""
_BEYOND_ALL_ODDS = 2.0**48
"""A long row is held as its length times this."""
_ENDLESS = 2.0**64
"""No run gets to the end of such a row: a hit or the limit on work stops it. Infinity could not be halved."""
GIVEN = 1
"""Its time is known, and its row names its type."""
ANCESTOR = 2
LEFT = 4
"""An ancestor whose children are those to the left of the line; otherwise they are those to the right."""
ARRIVAL = 8
"""An immigrant, somewhere in the cell that begins at its time."""
PROPOSAL = 16
"""A point of the start's Poisson process. It is noted, and is no event."""
TYPED = 32
"""It keeps a type that was drawn before, and its row is row · d + type, which a sparse model has no room for.
So does one whose delay was rejected."""
_FLAG_BITS = 6


def whole_row(length: Array) -> Array:
    return jnp.where(length > _LONG, jnp.minimum(length, _ENDLESS) * _BEYOND_ALL_ODDS, expm1(length))


def is_long(rest: Array) -> Array:
    return rest > _BEYOND_ALL_ODDS


def beyond_next_point(rest: Array, uniform: Array) -> Array:
    """What is left after a gap of -log(1 - uniform): positive if the point exists. A long row stays whole."""
    return jnp.where(is_long(rest), rest, rest - uniform * (1 + rest))


class Item(NamedTuple):
    """Something that is known to exist and is yet to be drawn. A field that a run does not need is None."""

    key: Keys
    rest: Lanes
    """What is left of the row beyond it, as odds. Seeds and ancestors have no row, and keep their `delay` and
    `left_share` here."""
    time: Lanes
    """That of its parent; for an ancestor, that of its child on the line."""
    code: Lanes
    """Its row and flags."""
    owner: Lanes
    """The path that it belongs to; during a test, the proposal."""
    setting: Lanes | None = None
    parent: Lanes | None = None
    """Where its parent was recorded."""
    parent_mark: Lanes | None = None
    inherited: Payload | None = None
    """Its parent's values; for an ancestor, its child's; for a seed, its own."""

    def has(self, flags: int) -> Lanes:
        return self.code & flags != 0

    @property
    def delay(self) -> Lanes:
        """A seed's, from its parent."""
        return -self.rest

    @property
    def left_share(self) -> Lanes:
        """The share of an ancestor's own row that lies to the left of the line."""
        return self.rest


def code_of(row: Lanes, flags: Lanes | int = 0) -> Lanes:
    return row << _FLAG_BITS | flags


def typed_code_of(window: Window, row: Lanes, types: Lanes, flags: Lanes) -> Lanes:
    return code_of(row * window.n_types + types, flags | TYPED)


class Event(NamedTuple):
    born: Lanes
    """False where the item only split its row, has to be retried, or is a proposal."""
    time: Lanes
    type: Lanes
    row: Lanes
    """That of its children."""
    delay: Lanes
    pair: tuple[Lanes, Lanes]
    """The source and target of the delay."""
    retry: Lanes | None
    """This and the rest are None for a model that has no use for them."""
    mark: Lanes | None
    impact: Lanes | None
    inherited: Payload | None = None
    steps: Payload | None = None
    """From its parent's values to its own; for an ancestor, from its own to its child's."""

    @property
    def payload(self) -> Payload:
        return (self.inherited or {}) | ({} if self.mark is None else {"marks": (self.mark,)})


def draws_for(window: Window, item: Item) -> Draws:
    counts: dict[int, int] = {
        Purpose.NEXT: 1,
        Purpose.CHILDREN: 1,
        Purpose.KERNEL: 1 if window.envelope is None else window.envelope.n_draws,
        Purpose.MARK: int(window.marks is not None),
        Purpose.THINNING: int(window.profile is not None and window.with_parent is not None and never_skips()),
        **inheritance.purposes(window),
    }
    return draw_ahead(item.key, counts, None if window.with_parent is None else item.code >> 2 & 1)


def splits(item: Item) -> Lanes:
    return is_long(item.rest)


def draw_event(window: Window, item: Item, draws: Draws) -> Event:
    """Give each item its type, its time, its mark and what it inherits."""
    d, setting = window.n_types, item.setting
    row = _row_of(window, item)
    choice = draws.spare_uniform(Purpose.NEXT, Purpose.KERNEL)
    types = choose(window.shares, (setting, row), choice, draws.further())
    if _has_typed_items(window):
        types = jnp.where(item.has(TYPED), lax.rem(item.code >> _FLAG_BITS, np.int32(d)), types)

    pair = jnp.where(item.has(ANCESTOR), types, row), jnp.where(item.has(ANCESTOR), row - d, types)
    delay, accepted = _delay(window, item, draws, row, pair)
    time = jnp.where(item.has(ANCESTOR), item.time - delay, strictly_after(item.time, delay))

    arrival, types = _arrive(window, item, draws, choice, types)
    time = jnp.where(item.has(GIVEN | PROPOSAL), item.time, jnp.where(item.has(ARRIVAL), arrival, time))

    own_row = types
    if window.tilted is not None:
        own_row += jnp.where(item.has(ARRIVAL), 0, row - lax.rem(row, np.int32(d)))
    named_by_row = item.code & (GIVEN | TYPED) == GIVEN if window.inherited else item.has(GIVEN)
    time, own_row = stored(time, jnp.where(named_by_row, row, own_row))
    types = own_row if window.tilted is None else lax.rem(own_row, np.int32(d))

    born, retry = ~splits(item) & ~item.has(PROPOSAL), None
    if accepted is not None:
        retry = born & ~accepted & ~item.has(GIVEN | ARRIVAL)
        born &= ~retry
    if window.profile is not None and window.profile.thins:
        # A user's profile arrives at its bound. Its share of that is NaN if the bound does not hold.
        share = window.profile.share_in_window(setting, types, time)
        born &= ~(item.has(ARRIVAL) & (draws(Purpose.THINNING).uniform(0) >= share))
    mark = impact = None
    if window.marks is not None:
        # An ancestor is known to have a child, so its mark is size-biased.
        weighted = None if window.with_parent is None else item.has(ANCESTOR)
        mark, impact = stored(*window.marks.draw(draws(Purpose.MARK), (setting, types), weighted))
    event = Event(born, time, types, own_row, delay, pair, retry, mark, impact)
    return _add_inherited(window, item, draws, event) if window.inherited else event


def _add_inherited(window: Window, item: Item, draws: Draws, event: Event) -> Event:
    upwards, parent_mark = item.has(ANCESTOR), None
    if event.mark is not None and item.parent_mark is not None:
        parent_mark = jnp.where(upwards, event.mark, item.parent_mark)
    # The row of a seed or an immigrant is no source.
    source, target = (jnp.clip(x, 0, window.n_types - 1) for x in event.pair)
    if window.tilted is not None:
        source = lax.rem(event.pair[0], np.int32(window.n_types))
    steps = inheritance.draw_steps(window, draws, item.setting, (source, target), parent_mark)

    def add_step(value: Lanes, step: Lanes) -> Lanes:
        return jnp.where(upwards, value - step, jnp.where(item.has(GIVEN), value, value + step))

    values = jax.tree.map(add_step, item.inherited, steps)
    values = inheritance.with_immigrants(window, draws, item.setting, item.has(ARRIVAL), values)
    return event._replace(inherited=values, steps=steps)


def _has_typed_items(window: Window) -> bool:
    return window.envelope is not None or bool(window.inherited)


def _row_of(window: Window, item: Item) -> Lanes:
    row = item.code >> _FLAG_BITS
    return (
        jnp.where(item.has(TYPED), lax.div(row, np.int32(window.n_types)), row)
        if _has_typed_items(window)
        else row
    )


def _delay(
    window: Window, item: Item, draws: Draws, row: Lanes, pair: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes | None]:
    """A delay, and whether it is accepted; None if it always is."""
    stream, d = draws(Purpose.KERNEL), np.int32(window.n_types)
    if window.envelope is not None:
        return stored(*in_lanes(window.envelope, item.setting, *pair).attempt(stream))
    delay = in_lanes(window.kernel, item.setting, *pair).draw_delays(stream)
    if window.tilted is not None:
        tilted = in_lanes(window.tilted, item.setting, lax.div(row, d) - 1, lax.rem(row, d), pair[1])
        delay = jnp.where(row < d, delay, tilted.draw_delays(stream))
    return delay, None


def _arrive(window: Window, item: Item, draws: Draws, choice: Lanes, types: Lanes) -> tuple[Lanes, Lanes]:
    """The times of the lanes that are immigrants of the window, and all types."""
    setting, arrives = item.setting, item.has(ARRIVAL)
    place = item.time + draws(Purpose.KERNEL).uniform(0) * lookup(window.immigration.width, setting)
    if (profile := window.profile) is None:
        return window.time_at(setting, place), types

    def by_profile(state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        time = stored(window.time_at(setting, jnp.where(arrives, state[0], 0)))
        return time, jnp.where(arrives, profile.type_at(setting, time, choice, draws.further()), state[1])

    return when(arrives.any(), by_profile, (place, types))


def parent_share(window: Window, item: Item, draws: Draws, event: Event) -> Lanes:
    """Below 1, and then uniform, if the event as an ancestor has a parent."""
    assert window.with_parent is not None
    chance = lookup(window.with_parent, item.setting, event.type)
    return jnp.where(chance > 0, draws(Purpose.NEXT).uniform(0) / jnp.where(chance > 0, chance, 1), 1)


def row_length(window: Window, item: Item, event: Event) -> Lanes:
    """The event's mean number of children."""
    length = lookup(window.children, item.setting, event.row)
    return length if event.impact is None else length * event.impact


def successors(
    window: Window, item: Item, draws: Draws, event: Event, live: Lanes, fertile: Lanes, place: Lanes | None
) -> tuple[Item, Lanes]:
    """The next sibling or the parent, and the first child, as one block of twice the width; and which exist."""
    split, flags = splits(item), item.code & (TYPED - 1)
    # A delay that overflowed puts an ancestor infinitely far back, from where nothing reaches the window.
    length = jnp.where(fertile & (event.time > -np.inf), row_length(window, item, event), 0)
    if window.with_parent is not None:
        length *= jnp.where(item.has(ANCESTOR), jnp.where(item.has(LEFT), item.left_share, 1 - item.left_share), 1)
    # The two halves of a long row take the places of the sibling and the child.
    row = stored(whole_row(stored(jnp.where(split, item.rest * (0.5 / _BEYOND_ALL_ODDS), length))))
    as_parent = item._replace(
        time=event.time,
        code=code_of(event.row),
        parent=place,
        parent_mark=None if item.parent_mark is None else event.mark,
        inherited=event.inherited,
    )
    child = _either(split, item, as_parent)
    child = child._replace(rest=beyond_next_point(row, draws(Purpose.CHILDREN).uniform(0)))

    rest = beyond_next_point(jnp.where(split, row, item.rest), draws(Purpose.NEXT).uniform(0))
    sibling = item._replace(rest=jnp.where(item.has(GIVEN), 0, rest), code=code_of(_row_of(window, item), flags))
    if window.with_parent is not None:
        share, parent_code = parent_share(window, item, draws, event), flags & (ANCESTOR | LEFT)
        parent = sibling._replace(
            rest=jnp.where(share < 1, share, 0),
            time=event.time,
            code=code_of(window.n_types + event.type, parent_code),
            inherited=event.inherited,
        )
        sibling = _either(item.has(ANCESTOR), parent, sibling)
    if event.retry is not None:
        again = typed_code_of(window, _row_of(window, item), event.type, flags)
        sibling = _either(event.retry, item._replace(code=again), sibling)

    both = join_blocks(*(x._replace(rest=jnp.where(live, x.rest, 0))[1:] for x in (sibling, child)))
    items = Item(leading_rows(draws.hashes, 2), *both)
    return items, items.rest > 0


def _either(condition: Lanes, first: Item, second: Item) -> Item:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), first, second)


def strictly_after(time: Lanes, delay: Lanes) -> Lanes:
    """`time + delay`, but never `time` itself: rounding must not tie a child with its parent."""
    precision = np.finfo(time.dtype)
    return time + jnp.maximum(delay, jnp.maximum(jnp.abs(time) * precision.eps, precision.tiny))
