"""The stationary dominating process up to a time `top`, drawn backwards, cluster by cluster.

A cluster either covers `top`, or has ended before it. Moving each cluster by its own length keeps their times a
Poisson process, so those that have ended are ordinary clusters, with Poisson ends. One that covers `top` has n ≥ 1
*links*: delays from a parent before `top` to a child after it. Proposing every link with its whole cluster draws
that cluster n times (the Mecke formula), so a proposal is kept with the chance 1 / n.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.core.shapes import Scalar
from jaxhawkes.engine.step import strictly_after
from jaxhawkes.engine.tables import in_lanes
from jaxhawkes.sampling.thinning.dice import Dice, Roll, Use
from jaxhawkes.sampling.thinning.scalars import chosen, entry, inserted, only_if, read, write
from jaxhawkes.sampling.thinning.tables import Field, Tables

_MOVES_FOR_A_UNIT_OF_WORK = 8


class Backlog(NamedTuple):
    """The clusters that have been drawn, which are all that end after `frontier`."""

    rows: Array
    """`[event, Field]`, from the latest event to the earliest."""
    size: Array
    dice: Dice
    links: Scalar
    """While it is positive, there is one more link to propose."""
    frontier: Scalar
    work: Scalar

    @staticmethod
    def empty(tables: Tables, key: Array, rows: Array) -> "Backlog":
        assert tables.coupling is not None
        dice, roll = Dice.of(key, 2 if tables.profile is None else 3).rolled()
        links = tables.coupling.links - roll.exponentials[0]
        frontier = tables.coupling.top - roll.exponentials[1] / tables.immigrants
        return Backlog(rows, jnp.int32(0), dice, links, frontier, jnp.zeros_like(links))

    @property
    def has_room(self) -> Array:
        return self.size < len(self.rows) - 1


def extended(backlog: Backlog, tables: Tables, floor: Scalar) -> Backlog:
    """With every cluster that ends after `floor`, as far as the room and `max_work` allow."""

    def is_needed(backlog: Backlog) -> Array:
        allowed = backlog.has_room & (backlog.work <= tables.limits[1])
        return ((backlog.links > 0) | (backlog.frontier > floor)) & allowed

    return while_loop(is_needed, lambda backlog: _with_next_cluster(backlog, tables), backlog)


def _with_next_cluster(backlog: Backlog, tables: Tables) -> Backlog:
    assert tables.coupling is not None
    coupling, d = tables.coupling, np.int32(len(tables.baseline))
    first, covers = backlog.size, backlog.links > 0
    dice, roll = backlog.dice.rolled()

    def parent_of_link(_: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        pair = chosen(coupling.link_shares, roll.uniforms[0])
        kernel = in_lanes(tables.offspring.kernel, lax.div(pair, d)[None], lax.rem(pair, d)[None])
        return coupling.top - kernel.draw_straddling_delays(roll.stream(Use.DELAY))[0][0], lax.div(pair, d)

    root = jnp.zeros_like(coupling.top), chosen(tables.immigrant_shares, roll.uniforms[0])
    backlog = _with_line(backlog._replace(dice=dice), tables, *only_if(covers, parent_of_link, root), covers)
    top, most_links = jnp.where(covers, coupling.top, np.inf), 1 / roll.uniforms[1]
    backlog, latest, links = _with_descendants(backlog, tables, first, top, most_links)

    # A list that is full stays so, and fails the path.
    size = jnp.where((links > most_links) & backlog.has_room, first, backlog.size)
    backlog = _in_order(backlog._replace(size=size), first, jnp.where(covers, 0, backlog.frontier - latest))
    return backlog._replace(
        links=backlog.links - jnp.where(covers, roll.exponentials[0], 0),
        frontier=backlog.frontier - jnp.where(covers, 0, roll.exponentials[0] / tables.immigrants),
    )


def _with_event(
    backlog: Backlog, tables: Tables, time: Scalar, own_type: Array, roll: Roll, weighted: Array | None
) -> Backlog:
    """It uses the roll's first exponential, and all uniforms but the first."""
    mark, impact = tables.mark(own_type, roll, weighted)
    row = impact * entry(tables.offspring.means, own_type) - roll.exponentials[0]
    fields = time, own_type.astype(time.dtype), impact, mark, roll.uniforms[1], roll.uniforms[-1], row, 0 * mark
    rows = write(backlog.rows, backlog.size, jnp.stack(fields))
    return backlog._replace(rows=rows, size=backlog.size + 1, work=backlog.work + 1)


def _with_line(backlog: Backlog, tables: Tables, time: Scalar, own_type: Array, climbs: Array) -> Backlog:
    """An immigrant or, if it `climbs`, an event that is known to have a child, with all its ancestors."""
    assert tables.coupling is not None
    parents, d = tables.coupling.parents, len(tables.baseline)

    def climb(state: tuple[Backlog, Scalar, Array]) -> tuple[Backlog, Scalar, Array]:
        backlog, time, own_type = state
        dice, roll = backlog.dice.rolled()
        backlog = _with_event(backlog._replace(dice=dice), tables, time, own_type, roll, climbs)
        parent = jnp.where(climbs, chosen(parents, roll.uniforms[0], own_type), d)
        time = only_if(
            parent < d, lambda time: -strictly_after(-time, tables.offspring.delay(parent, own_type, roll)), time
        )
        return backlog, time, parent

    return while_loop(lambda s: (s[2] < d) & s[0].has_room, climb, (backlog, time, own_type))[0]


class _Growth(NamedTuple):
    backlog: Backlog
    latest: Scalar
    links: Scalar


def _with_descendants(backlog: Backlog, tables: Tables, first: Array, top: Scalar, most_links: Scalar) -> _Growth:
    """All that the events from row `first` on bear up to `top`. It stops early if there are too many links."""

    def goes_on(growth: _Growth) -> Array:
        return growth.backlog.has_room & (growth.links <= most_links)

    def of_parent(state: tuple[_Growth, Array]) -> tuple[_Growth, Array]:
        growth, place = state
        parent = read(growth.backlog.rows, place)
        source = parent[Field.TYPE].astype(jnp.int32)

        def bear(state: tuple[_Growth, Scalar]) -> tuple[_Growth, Scalar]:
            (backlog, latest, links), row = state
            dice, roll = backlog.dice.rolled()
            target = chosen(tables.offspring.shares, roll.uniforms[0], source)
            time = strictly_after(parent[Field.TIME], tables.offspring.delay(source, target, roll))
            backlog = _with_event(backlog._replace(dice=dice), tables, time, target, roll, None)
            backlog = backlog._replace(size=backlog.size - (time > top))
            return _Growth(backlog, jnp.maximum(latest, time), links + (time > top)), row - roll.exponentials[1]

        return while_loop(lambda s: (s[1] > 0) & goes_on(s[0]), bear, (growth, parent[Field.ROW]))[0], place + 1

    growth = _Growth(backlog, jnp.zeros_like(top), jnp.ones_like(top))
    return while_loop(lambda s: (s[1] < s[0].backlog.size) & goes_on(s[0]), of_parent, (growth, first))[0]


def _in_order(backlog: Backlog, first: Array, shift: Scalar) -> Backlog:
    """The rows from `first` on, moved in time and sorted in. Clusters come nearly in order, so few rows move."""

    def sort_in(state: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        rows, place, work = state
        row = read(rows, place) + jnp.where(np.arange(len(Field)) == Field.TIME, shift, 0)
        # If rounding ties a child with its parent, the child still counts as the later.
        rows, moves = inserted(rows, place, row, lambda other: row[Field.TIME] >= other[Field.TIME])
        return rows, place + 1, work + moves.astype(work.dtype) / _MOVES_FOR_A_UNIT_OF_WORK

    needed = jnp.where(backlog.has_room, backlog.size, 0)
    rows, _, work = while_loop(lambda s: s[1] < needed, sort_in, (backlog.rows, first, backlog.work))
    return backlog._replace(rows=rows, work=work)
