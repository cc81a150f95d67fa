"""The stationary start, by coupling from the past.

Each event of the dominating process has a uniform height, and is real if that lies below the real intensity over
the dominating one. A sweep from a floor in the past knows nothing of the events before the floor, and knows the
clusters that ended before it only by a bound. It finds the events that are real whatever those were, and those
that are not. If none in the window is left open, they are the stationary path's. Otherwise the floor moves twice
as far back, and all that was drawn is kept: drawing anything anew would favour the paths that settle quickly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.native import stored
from jaxhawkes.core.shapes import Lanes, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.sampling.thinning.clusters import Backlog, extended
from jaxhawkes.sampling.thinning.decaying import by_target, in_row, work_of
from jaxhawkes.sampling.thinning.effects import effects_on, summed_over
from jaxhawkes.sampling.thinning.scalars import entry, read, write
from jaxhawkes.sampling.thinning.tables import Field, Tables, Verdict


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


def settled_past(tables: Tables, key: Array, rows: Array) -> tuple[Backlog, Array]:
    """The dominating events up to `top`, with a sure verdict on all from time 0 on; and a code."""
    assert tables.coupling is not None

    def look_back(state: tuple[Backlog, Scalar, Array, Array]) -> tuple[Backlog, Scalar, Array, Array]:
        backlog, floor, _, _ = state
        backlog = extended(backlog, tables, floor)
        code = first_failure(
            unless(backlog.work <= tables.limits[1], Code.MAX_WORK), unless(backlog.has_room, Code.MAX_PENDING)
        )
        sweep = _swept(backlog._replace(size=jnp.where(code == 0, backlog.size, 0)), tables, floor)
        code = first_failure(code, unless(sweep.valid, Code.INVALID_MARK))
        return backlog._replace(rows=sweep.rows, work=sweep.work), 2 * floor, sweep.settled, code

    first = Backlog.empty(tables, key, rows), tables.coupling.first_floor, jnp.asarray(False), tables.code
    backlog, _, _, code = while_loop(lambda s: ~s[2] & (s[3] == 0), look_back, first)
    return backlog, code


def _bounds(up: Array, down: Array, verdict: Array) -> Array:
    """What an event adds to the dominating intensity, and the most and the least that it adds to the real one."""
    maybe, surely = verdict >= Verdict.OPEN, verdict == Verdict.REAL
    most = jnp.where(maybe, up, 0) - jnp.where(surely, down, 0)
    return jnp.stack([up, most, jnp.where(surely, up, 0) - jnp.where(maybe, down, 0)])


def _swept(backlog: Backlog, tables: Tables, floor: Scalar) -> _Sweep:
    def judge(sweep: _Sweep) -> _Sweep:
        row = read(sweep.rows, sweep.place)
        time, own_type, impact = row[Field.TIME], row[Field.TYPE].astype(jnp.int32), row[Field.IMPACT]
        if tables.terms is None or sweep.sums is None:
            sums, (met, work) = None, _met_among_rows(sweep, backlog.size, tables, time, own_type)
        else:
            sums = stored(sweep.sums * stored(jnp.exp(tables.terms.decays * (sweep.time - time))))
            met, work = entry(by_target(sums).T, own_type), jnp.int32(work_of(sums))
        verdict = stored(_verdict(tables, floor, row, met))
        if tables.terms is not None and sums is not None:
            up, down = (impact * entry(jumps, own_type) for jumps in tables.terms[:2])
            sums = in_row(sums, own_type, _bounds(up, down, verdict))
        rows = write(sweep.rows, sweep.place, jnp.where(np.arange(len(Field)) == Field.VERDICT, verdict, row))
        settled = (time < 0) | (verdict != Verdict.OPEN)
        return _Sweep(rows, sweep.place - 1, sums, time, sweep.work + work, settled, impact >= 0)

    sums = (
        None
        if tables.terms is None or tables.history is None
        else jnp.zeros((3, *tables.history.shape), floor.dtype)
    )
    place, yes = backlog.size - 1, jnp.asarray(True)
    first = _Sweep(backlog.rows, place, sums, read(backlog.rows, place)[Field.TIME], backlog.work, yes, yes)
    return while_loop(lambda s: (s.place >= 0) & s.settled & s.valid, judge, first)


def _verdict(tables: Tables, floor: Scalar, row: Array, met: Array) -> Array:
    """The far past adds up to `more` to both intensities, and takes up to `less` from the real one."""
    assert tables.coupling is not None
    remote, own_type = tables.coupling.fading, row[Field.TYPE].astype(jnp.int32)
    since, height = row[Field.TIME] - floor, row[Field.HEIGHT]
    logs = jnp.stack([entry(remote.log_up, own_type), entry(remote.log_down, own_type)])
    more, less = stored(jnp.exp(logs - remote.rate * jnp.maximum(since, 0)))
    baseline = tables.baseline_at(own_type[None], row[Field.TIME], row[Field.PHASE]).reshape(())
    dominating = entry(tables.baseline, own_type) + met[0]
    surely = height * (dominating + more) < baseline + met[2] - less
    maybe = height * dominating < baseline + met[1] + more
    return jnp.where(since > remote.blind, jnp.where(surely, int(Verdict.REAL), maybe), int(Verdict.OPEN)).astype(
        jnp.int32
    )


def _met_among_rows(
    sweep: _Sweep, size: Array, tables: Tables, time: Scalar, own_type: Array
) -> tuple[Array, Array]:
    """The sums of `_bounds` over the earlier events within reach, and the work."""

    def terms(block: Array, numbers: Lanes) -> Array:
        assert tables.effects is not None
        up, down = effects_on(tables.effects, own_type, block[Field.TYPE], time - block[Field.TIME])
        bounds = block[Field.IMPACT] * _bounds(up, down, block[Field.VERDICT])
        return jnp.where((numbers > sweep.place) & (numbers < size), bounds, 0)

    def more(block: Array, number: Array) -> Array:
        return (number < size) & (time - block[Field.TIME, -1] <= tables.reach)

    met, pairs = summed_over(sweep.rows, sweep.place + 1, more, terms)
    return met, 1 + pairs // 4
