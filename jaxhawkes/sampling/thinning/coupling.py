"""The stationary start, by coupling from the past.

Each event of the dominating process has a uniform height, and is real if that lies below the real intensity over
the dominating one. A sweep from a floor in the past knows nothing of the events before the floor, and knows the
clusters that ended before it only by a bound. It finds the events that are real whatever those were, and those
that are not. If none in the window is left open, they are the stationary path's. Otherwise the floor moves twice
as far back, and all that was drawn is kept: drawing anything anew would favour the paths that settle quickly.

The dominating process is drawn backwards from a time `top`, cluster by cluster.
A cluster either covers `top`, or has ended before it. Moving each cluster by its own length keeps their times a
Poisson process, so those that have ended are ordinary clusters, with Poisson ends. One that covers `top` has n ≥ 1
*links*: delays from a parent before `top` to a child after it. Proposing every link with its whole cluster draws
that cluster n times (the Mecke formula), so a proposal is kept with the chance 1 / n.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.backend.lockstep import is_lockstep, only_if, while_loop, write
from jaxhawkes.backend.native import stored
from jaxhawkes.core.shapes import Lanes, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.step import strictly_after
from jaxhawkes.engine.tables import in_lanes
from jaxhawkes.sampling.thinning.effects import Netting, effects_on, sum_over
from jaxhawkes.sampling.thinning.memory import by_target, in_row, work_of
from jaxhawkes.sampling.thinning.scalars import Draws, RandomBuffer, Use, choose, entry, insert, read
from jaxhawkes.sampling.thinning.tables import Field, Tables, Verdict

_MOVES_FOR_A_UNIT_OF_WORK = 8
_MOST_ATTEMPTS = 2**24
"""At a parent. Only a type whose whole rate is a rounding error could need more."""


class DominatingEvents(NamedTuple):
    """The clusters that have been drawn, which are all that end after `frontier`."""

    rows: Array
    """`[event, Field]`, from the latest event to the earliest."""
    size: Array
    randoms: RandomBuffer
    links: Scalar
    """While it is positive, there is one more link to propose."""
    frontier: Scalar
    work: Scalar

    @staticmethod
    def empty(tables: Tables, key: Array, rows: Array) -> "DominatingEvents":
        assert tables.coupling is not None
        randoms, draws = RandomBuffer.of(key, 2 + tables.varies).take()
        links = tables.coupling.links - draws.exponentials[0]
        frontier = tables.coupling.top - draws.exponentials[1] / tables.immigrants
        return DominatingEvents(rows, jnp.int32(0), randoms, links, frontier, jnp.zeros_like(links))

    @property
    def has_room(self) -> Array:
        return self.size < len(self.rows) - 1


def extend_back(past: DominatingEvents, tables: Tables, floor: Scalar) -> DominatingEvents:
    """With every cluster that ends after `floor`, as far as the room and `max_work` allow."""

    def is_needed(past: DominatingEvents) -> Array:
        allowed = past.has_room & (past.work <= tables.limits[1])
        return ((past.links > 0) | (past.frontier > floor)) & allowed

    return _in_order(while_loop(is_needed, lambda past: _with_next_cluster(past, tables), past), past.size)


def _with_next_cluster(past: DominatingEvents, tables: Tables) -> DominatingEvents:
    assert tables.coupling is not None
    coupling, d = tables.coupling, np.int32(len(tables.baseline))
    first, covers = past.size, past.links > 0
    randoms, draws = past.randoms.take()

    def parent_of_link(_: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        pair = choose(coupling.link_shares, draws.uniforms[0])
        source, target = lax.div(pair, d), lax.rem(pair, d)
        kernel = in_lanes(tables.offspring.kernel, source[None], target[None])
        before, after = (part[0] for part in kernel.draw_straddling_delays(draws.stream(Use.DELAY)))
        return coupling.top - before, source, jnp.asarray(_is_kept(tables, source, target, before + after, draws))

    root = jnp.zeros_like(coupling.top), choose(tables.immigrant_shares, draws.uniforms[0]), jnp.asarray(True)
    time, own_type, kept = only_if(covers, parent_of_link, root)
    past = _with_line(past._replace(randoms=randoms), tables, time, own_type, covers & kept)
    top, most_links = jnp.where(covers, coupling.top, np.inf), jnp.where(kept, 1 / draws.uniforms[1], 0)
    past, latest, links = _with_descendants(past, tables, first, top, most_links)

    # A list that is full stays so, and fails the path.
    size = jnp.where((links > most_links) & past.has_room, first, past.size)
    # The cluster's first row has no more use for two fields, which now mark it and tell `_in_order` its move.
    head = _with_field(read(past.rows, first), Field.VERDICT, jnp.where(covers, 0, past.frontier - latest))
    return past._replace(
        rows=write(past.rows, first, _with_field(head, Field.ROW, -np.inf)),
        size=size,
        links=past.links - jnp.where(covers, draws.exponentials[0], 0),
        frontier=past.frontier - jnp.where(covers, 0, draws.exponentials[0] / tables.immigrants),
    )


def _is_kept(tables: Tables, source: Array, target: Array, delay: Scalar, draws: Draws) -> Array | np.bool_:
    """Whether a child of the whole excitation is one of the dominating process."""
    assert tables.coupling is not None
    netting = tables.coupling.netting
    return (
        np.True_
        if netting is None
        else netting.keeps(source, target, delay, draws.stream(Use.NETTING).uniform(0)[0])
    )


def _with_event(
    past: DominatingEvents, tables: Tables, time: Scalar, own_type: Array, draws: Draws, weighted: Array | None
) -> DominatingEvents:
    """It uses the draws' first exponential, and all uniforms but the first."""
    mark, impact = tables.mark(own_type, draws, weighted)
    row = impact * entry(tables.offspring.means, own_type) - draws.exponentials[0]
    fields = time, own_type.astype(time.dtype), impact, mark, draws.uniforms[1], draws.uniforms[-1], row, 0 * mark
    rows = write(past.rows, past.size, jnp.stack(fields))
    return past._replace(rows=rows, size=past.size + 1, work=past.work + 1)


def _with_line(
    past: DominatingEvents, tables: Tables, time: Scalar, own_type: Array, climbs: Array
) -> DominatingEvents:
    """An immigrant or, if it `climbs`, an event that is known to have a child, with all its ancestors."""
    assert tables.coupling is not None
    parents, netting, d = tables.coupling.parents, tables.coupling.netting, len(tables.baseline)

    def climb(state: tuple[DominatingEvents, Scalar, Array]) -> tuple[DominatingEvents, Scalar, Array]:
        past, time, own_type = state
        randoms, draws = past.randoms.take()
        past = _with_event(past._replace(randoms=randoms), tables, time, own_type, draws, climbs)

        def with_delay(parent: Array, draws: Draws) -> tuple[Array, Scalar, Array]:
            delay = only_if(
                parent < d, lambda _: tables.offspring.delay(parent, own_type, draws), jnp.zeros_like(time)
            )
            return (
                parent,
                delay,
                (parent >= d) | _is_kept(tables, jnp.minimum(parent, d - 1), own_type, delay, draws),
            )

        def try_again(state: tuple[Array, Array, Scalar, Array]) -> tuple[Array, Array, Scalar, Array]:
            other = draws.again(state[0])
            parent = choose(parents, other.stream(Use.NETTING).uniform(1)[0], own_type)
            return state[0] + 1, *with_delay(jnp.where(state[0] < _MOST_ATTEMPTS, parent, d), other)

        found = (
            jnp.int32(1),
            *with_delay(jnp.where(climbs, choose(parents, draws.uniforms[0], own_type), d), draws),
        )
        _, parent, delay, _ = found if netting is None else while_loop(lambda s: ~s[3], try_again, found)
        return past, -strictly_after(-time, delay), parent

    return while_loop(lambda s: (s[2] < d) & s[0].has_room, climb, (past, time, own_type))[0]


class _Growth(NamedTuple):
    past: DominatingEvents
    latest: Scalar
    links: Scalar


def _with_descendants(
    past: DominatingEvents, tables: Tables, first: Array, top: Scalar, most_links: Scalar
) -> _Growth:
    """All that the events from row `first` on bear up to `top`. It stops early if there are too many links."""

    def goes_on(growth: _Growth) -> Array:
        return growth.past.has_room & (growth.links <= most_links)

    def of_parent(state: tuple[_Growth, Array]) -> tuple[_Growth, Array]:
        growth, place = state
        parent = read(growth.past.rows, place)
        source = parent[Field.TYPE].astype(jnp.int32)

        def draw_child(state: tuple[_Growth, Scalar]) -> tuple[_Growth, Scalar]:
            (past, latest, links), row = state
            randoms, draws = past.randoms.take()
            target = choose(tables.offspring.shares, draws.uniforms[0], source)
            delay = tables.offspring.delay(source, target, draws)
            time, kept = strictly_after(parent[Field.TIME], delay), _is_kept(tables, source, target, delay, draws)
            past = _with_event(past._replace(randoms=randoms), tables, time, target, draws, None)
            past = past._replace(size=past.size - ((time > top) | ~kept))
            latest, links = jnp.where(kept, jnp.maximum(latest, time), latest), links + ((time > top) & kept)
            return _Growth(past, latest, links), row - draws.exponentials[1]

        growth, _ = while_loop(lambda s: (s[1] > 0) & goes_on(s[0]), draw_child, (growth, parent[Field.ROW]))
        return growth, place + 1

    growth = _Growth(past, jnp.zeros_like(top), jnp.ones_like(top))
    return while_loop(lambda s: (s[1] < s[0].past.size) & goes_on(s[0]), of_parent, (growth, first))[0]


def _in_order(past: DominatingEvents, first: Array) -> DominatingEvents:
    """The clusters from row `first` on, moved in time and sorted in. They come nearly in order, so few rows move.

    If rounding ties a child with its parent, the child still counts as the later.
    """
    needed = jnp.where(past.has_room, past.size, 0)
    if is_lockstep():  # There every lane would wait for each move of any other.
        rows, place = past.rows, lane_numbers(len(past.rows))
        heads = lax.cummax(jnp.where(rows[:, Field.ROW] == -np.inf, place, 0))
        times = rows[:, Field.TIME] + jnp.where(place >= first, rows[heads, Field.VERDICT], 0)
        ages = jnp.where((place < needed) & ~jnp.isnan(times), -times, np.inf)
        order = abs(lax.sort((ages, jnp.where(place < needed, -place, place)), is_stable=False, num_keys=2)[1])
        return past._replace(rows=_with_field(rows, Field.TIME, times[:, None])[order])

    def sort_in(state: tuple[Array, Array, Scalar, Scalar]) -> tuple[Array, Array, Scalar, Scalar]:
        rows, place, shift, work = state
        row = read(rows, place)
        shift = jnp.where(row[Field.ROW] == -np.inf, row[Field.VERDICT], shift)
        row = _with_field(row, Field.TIME, row[Field.TIME] + shift)
        rows, moves = insert(rows, place, row, lambda other: row[Field.TIME] >= other[Field.TIME])
        return rows, place + 1, shift, work + moves.astype(work.dtype) / _MOVES_FOR_A_UNIT_OF_WORK

    rows, _, _, work = while_loop(lambda s: s[1] < needed, sort_in, (past.rows, first, 0 * past.work, past.work))
    return past._replace(rows=rows, work=work)


def _with_field(row: Array, field: Field, value: Array | float) -> Array:
    return jnp.where(np.arange(len(Field)) == field, value, row)


class _Sweep(NamedTuple):
    rows: Array
    place: Array
    """Of the next event. The sweep runs from the last row to the first."""
    sums: Array | None
    """For exponential kernels, `_bounds` for each source, target and term, at the time of the last event."""
    time: Scalar
    work: Scalar
    settled: Array
    valid: Array


def settle_past(tables: Tables, key: Array, rows: Array) -> tuple[DominatingEvents, Array]:
    """The dominating events up to `top`, with a sure verdict on all from time 0 on; and a code."""
    assert tables.coupling is not None

    def look_back(
        state: tuple[DominatingEvents, Scalar, Array, Array],
    ) -> tuple[DominatingEvents, Scalar, Array, Array]:
        past, floor, _, _ = state
        past = extend_back(past, tables, floor)
        code = first_failure(
            unless(past.work <= tables.limits[1], Code.MAX_WORK), unless(past.has_room, Code.MAX_PENDING)
        )
        sweep = _sweep(past._replace(size=jnp.where(code == 0, past.size, 0)), tables, floor)
        code = first_failure(code, unless(sweep.valid, tables.cause_of_nan))
        return past._replace(rows=sweep.rows, work=sweep.work), 2 * floor, sweep.settled, code

    first = DominatingEvents.empty(tables, key, rows), tables.coupling.first_floor, jnp.asarray(False), tables.code
    past, _, _, code = while_loop(lambda s: ~s[2] & (s[3] == 0), look_back, first)
    return past, code


def _bounds(up: Array, down: Array, verdict: Array) -> Array:
    """What an event adds to the dominating intensity, and the most and the least that it adds to the real one."""
    maybe, surely = verdict >= Verdict.OPEN, verdict == Verdict.REAL
    most = jnp.where(maybe, up, 0) - jnp.where(surely, down, 0)
    return jnp.stack([up, most, jnp.where(surely, up, 0) - jnp.where(maybe, down, 0)])


def _sweep(past: DominatingEvents, tables: Tables, floor: Scalar) -> _Sweep:
    def decide(sweep: _Sweep) -> _Sweep:
        row = read(sweep.rows, sweep.place)
        time, own_type, impact = row[Field.TIME], row[Field.TYPE].astype(jnp.int32), row[Field.IMPACT]
        if tables.terms is None or sweep.sums is None:
            sums, (met, work) = None, _met_among_rows(sweep, past.size, tables, time, own_type, None)
        else:
            sums = stored(sweep.sums * stored(jnp.exp(tables.terms.decays * (sweep.time - time))))
            met, work = entry(by_target(sums).T, own_type), jnp.int32(work_of(sums))
        if tables.coupling is not None and (netting := tables.coupling.netting) is not None:
            netted = partial(_met_among_rows, sweep, past.size, tables, time, own_type, netting)
            met, work = only_if(netting.on, lambda _: netted(), (met, work))
        verdict = stored(_verdict(tables, floor, row, met))
        if tables.terms is not None and sums is not None:
            up, down = (impact * entry(jumps, own_type) for jumps in tables.terms[:2])
            sums = in_row(sums, own_type, _bounds(up, down, verdict))
        rows = write(sweep.rows, sweep.place, _with_field(row, Field.VERDICT, verdict))
        settled = (time < 0) | (verdict != Verdict.OPEN)
        valid = (impact >= 0) & tables.is_within_bound(time) if tables.checks_profile else impact >= 0
        return _Sweep(rows, sweep.place - 1, sums, time, sweep.work + work, settled, valid)

    sums = (
        None
        if tables.terms is None or tables.history is None
        else jnp.zeros((3, *tables.history.shape), floor.dtype)
    )
    place, yes = past.size - 1, jnp.asarray(True)
    first = _Sweep(past.rows, place, sums, read(past.rows, place)[Field.TIME], past.work, yes, yes)
    return while_loop(lambda s: (s.place >= 0) & s.settled & s.valid, decide, first)


def _verdict(tables: Tables, floor: Scalar, row: Array, met: Array) -> Array:
    """The far past adds up to `more` to both intensities, and takes up to `less` from the real one."""
    assert tables.coupling is not None
    remote, own_type = tables.coupling.fading, row[Field.TYPE].astype(jnp.int32)
    since, height = row[Field.TIME] - floor, row[Field.HEIGHT]
    logs = jnp.stack([entry(remote.log_up, own_type), entry(remote.log_down, own_type)])
    more, less = stored(jnp.exp(logs - remote.rate * jnp.maximum(since, 0)))
    baseline = tables.baseline_at(own_type[None], row[Field.TIME], row[Field.PHASE]).reshape(())
    dominating = entry(tables.baseline, own_type) + tables.at_most(met[0], own_type)
    more, less = tables.at_most(more, own_type), tables.at_most(less, own_type)
    met = tables.excitation(met, own_type, row[Field.TIME], row[Field.PHASE])
    surely = height * (dominating + more) < baseline + met[2] - less
    maybe = height * dominating < baseline + met[1] + more
    return jnp.where(since > remote.blind, jnp.where(surely, int(Verdict.REAL), maybe), int(Verdict.OPEN)).astype(
        jnp.int32
    )


def _met_among_rows(
    sweep: _Sweep, size: Array, tables: Tables, time: Scalar, own_type: Array, netting: Netting | None
) -> tuple[Array, Array]:
    """The sums of `_bounds` over the earlier events within reach, and the work."""

    def terms(block: Array, numbers: Lanes) -> Array:
        effects, ages = tables.effects if netting is None else netting.effects, time - block[Field.TIME]
        assert effects is not None
        up, down = effects_on(effects, own_type, block[Field.TYPE], ages)
        if netting is not None:
            pair = block[Field.TYPE].astype(jnp.int32), jnp.broadcast_to(own_type, ages.shape)
            cancelled = (1 - netting.share_kept(*pair, jnp.maximum(ages, 0))) * up
            up, down = up - cancelled, down - cancelled
        bounds = block[Field.IMPACT] * _bounds(up, down, block[Field.VERDICT])
        return jnp.where((numbers > sweep.place) & (numbers < size), bounds, 0)

    def more(block: Array, number: Array) -> Array:
        return (number < size) & (time - block[Field.TIME, -1] <= tables.reach)

    met, pairs = sum_over(sweep.rows, sweep.place + 1, more, terms)
    return met, 1 + pairs // 4
