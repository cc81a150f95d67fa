"""The start from observed events."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lookup, pick_by_share, running_sums
from jaxhawkes.backend.moves import add_at
from jaxhawkes.core.pytrees import as_real, is_concrete
from jaxhawkes.core.status import Code, unless
from jaxhawkes.core.streams import Purpose
from jaxhawkes.engine.forward import BEFORE_WINDOW, Batch, Tally
from jaxhawkes.engine.points import Cells, Points
from jaxhawkes.engine.pool import Pool, Progress
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.starts.base import Outlook, Start
from jaxhawkes.starts.transient import expected_events


class _Tables(NamedTuple):
    cells: Cells
    ages: Array
    types: Array
    events: Array
    """Running sums of the children that each event may still have."""
    targets: Array
    """`[event, target]`: the same by type."""


class History(Start):
    """The future, given these events and no others up to `now`. Output times count from `now`.

    Given the past, the children that its events have yet to bear are a Poisson process, so this is exact. The
    events may be unsorted, tied or none, and a `Path`'s padding is ignored. The model may be unstable.

    `now` is subtracted in the precision of the input, so Unix times in NumPy arrays or lists lose nothing when
    JAX is in float32. The field `times` holds the differences, padded to a length that seldom compiles again.

    >>> History([1.7e9 + 0.25], [0], now=1.7e9 + 1).times[:1].tolist()
    [-0.75]
    """

    times: Array
    types: Array

    def __init__(self, times: Any, types: Any, now: Any = 0.0) -> None:
        times, types, now = _numbers("times", times), _numbers("types", types), _numbers("now", now)
        if times.ndim != 1 or types.shape != times.shape or now.ndim:
            raise HawkesError(
                f"times, types and now have shapes {times.shape}, {types.shape} and {now.shape}; "
                "a history needs (n,), (n,) and one number. For a batch of histories, use jax.vmap."
            )
        if is_concrete(types):
            _check_types(types)
        if is_concrete(times, types, now):
            _check_times(times, types, now)
        padding = (0, max(16, 1 << (len(times) - 1).bit_length()) - len(times))
        xp: Any = np if is_concrete(times, now) else jnp
        since = xp.pad(
            as_real("times", times - now) if xp is jnp else times - now, padding, constant_values=np.inf
        )
        xp = np if is_concrete(types) else jnp
        with jax.ensure_compile_time_eval():
            types = jax.device_put(xp.pad(types.astype(np.int32), padding, constant_values=-1))
        self._set(times=as_real("times", since), types=types)

    def _diagnose(self, model: Hawkes) -> None:
        if is_concrete(self.types) and (highest := np.asarray(self.types).max()) >= model.n_types:
            raise HawkesError(
                f"the history has an event of type {highest}; the model's types are 0 to {model.n_types - 1}."
            )

    def _plan(self, model: Hawkes, horizon: Array) -> tuple[_Tables, Outlook]:
        # Oldest first, their small masses are not lost in the running sums.
        times, types = lax.sort((self.times, self.types.astype(jnp.int32)), num_keys=2)
        observed = (times <= 0) & (times > -np.inf) & (types >= 0) & (types < model.n_types)
        code = unless((observed | ((times == np.inf) & (types == -1))).all(), Code.INVALID_START)
        ages, types = jnp.where(observed, -times, 0), jnp.where(observed, types, 0)

        shape = (len(ages), model.n_types)
        source, target = (index.ravel() for index in jnp.broadcast_arrays(types[:, None], jnp.arange(shape[1])))
        kernel = jax.tree.map(lambda x: lookup(x, source, target), pair_kernel(model))
        share = kernel._late_share(jnp.repeat(ages, shape[1])).reshape(shape)
        branching = model.branching[types]
        children = jnp.where(observed[:, None] & (branching > 0), branching * share, 0)
        targets = running_sums(children)
        events = running_sums(targets[:, -1])
        cells = Cells.covering(events[-1])
        outlook = Outlook(code, expected_events(model, horizon, children.sum(0)), events[-1], cells.number)
        return _Tables(cells, ages, types, events, targets), outlook

    @staticmethod
    def _run(batch: Batch, tables: _Tables) -> tuple[Tally, Progress]:
        def late_children(points: Points) -> tuple[Array, Array]:
            stream, setting = points.stream, batch.setting_of(points.path)
            parent = pick_by_share(tables.events, (setting,), stream.uniform(0, Purpose.CHOICE))
            target = pick_by_share(tables.targets, (setting, parent), stream.uniform(1, Purpose.CHOICE))
            kernel = batch.window.offspring.delays(setting, lookup(tables.types, setting, parent), target)
            return kernel._draw_late(stream, lookup(tables.ages, setting, parent)), target

        def arrive(pool: Pool, points: Points) -> Pool:
            time, types = late_children(points)
            event = batch.outsider(points.stream, time, types, points.path, BEFORE_WINDOW)
            tally = pool.ledger._replace(work=add_at(pool.ledger.work, points.path, points.live))
            pool = pool._replace(ledger=tally).check_delays(time, points.live)
            return batch.admit(batch.growth(), pool, event, points.live & (time > 0))

        return batch.grow([batch.start_source(tables.cells, arrive)])


def _numbers(name: str, value: Any) -> Any:
    """A traced array as it is, and anything else in NumPy's float64."""
    if not is_concrete(value):
        return jnp.asarray(value)
    as_real(name, value)
    return np.asarray(value, np.float64)


def _check_types(types: np.ndarray) -> None:
    for k in np.flatnonzero(~((types >= -1) & (types < 2**31) & (types == np.floor(types))))[:1]:
        raise HawkesError(f"types[{k}] is {types[k]:g}; a type is a whole number from 0.")


def _check_times(times: np.ndarray, types: np.ndarray, now: np.ndarray) -> None:
    if not np.isfinite(now):
        raise HawkesError(f"now is {now}; it must be finite.")
    padding = (times == np.inf) & (types == -1)
    for k in np.flatnonzero(~padding & ~(np.isfinite(times) & (types >= 0)))[:1]:
        raise HawkesError(
            f"event {k} has time {times[k]} and type {types[k]:g}; an event needs a finite time and a type "
            "from 0, and padding is +inf with type -1."
        )
    for k in np.flatnonzero(~padding & (times > now))[:1]:
        raise HawkesError(
            f"times[{k}] is {times[k]}, after now = {now}; a history ends at now. "
            "Pass the end of the observation as now, or drop the later events."
        )
