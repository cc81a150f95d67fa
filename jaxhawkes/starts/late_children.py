"""The children that the events of a history have yet to bear: the proposals of `History`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.choices import Choices, choose
from jaxhawkes.backend.lanes import lookup, take
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.core.shapes import ByEvent, ByType, Numbers, Scalar
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Payload, Window, in_lanes, shares_of
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.starts.transient import Earlier

T = TypeVar("T")

_PAIRS_AT_ONCE = 2**12
_MOST_TO_RANK = 32
_SHARED_EVENTS, _SHARED_PAIRS = 2**15, 2**17
"""Up to these sizes, a history fits the tables of the program that all untraced calls share."""
_OCTAVES = 32
"""Of ages, below that of the oldest event."""


class HistoryTables(NamedTuple):
    ages: Array
    types: Array
    events: Array | Choices
    """Running shares of the children that each event may still have."""
    targets: Array | None
    """`[event, target]`: the same by type. A sparse model has none, as the window's rows serve."""
    level: Array
    """Whether an event's children are proposed evenly over the window, at the density that they have at `now`."""
    payload: Payload | None
    bounds: Array | None = None
    """For a sparse model whose kernel goes by target: the share of each event's children that is proposed."""
    log_areas: Array | None = None
    """Of that kernel, by target, if it has a heavy tail."""


def make_tables(
    model: Hawkes, earlier: Earlier, payload: Payload, horizon: Scalar, shared: bool
) -> tuple[HistoryTables, Scalar, ByType]:
    """The tables; and the mean number of proposals, in all and by type. `shared` is that of `PlanOptions`."""
    if model.is_sparse:
        return _tables_of_network(model, earlier, payload, horizon)
    # Oldest first, their small masses are not lost in the running sums.
    leaves, structure = jax.tree.flatten((-earlier.ages, earlier.types, earlier.impacts, payload))
    times, types, impacts, payload = jax.tree.unflatten(structure, _sort(leaves))
    ages, kernel, d = -times, pair_kernel(model), model.n_types
    log_areas = _log_areas(kernel, (d, d if _goes_by_target(kernel) else 1))

    def of_block(ages: ByEvent, types: ByEvent) -> tuple[Array, Array]:
        used = model.branching[types] > 0
        shares, level = _late_shares(kernel, log_areas, ages, types, used, horizon)
        return jnp.where(used, model.branching[types] * shares, 0), level

    children, level = _in_blocks(of_block, ages, types, d)
    children *= impacts[:, None]
    by_event = children.sum(1)
    is_long = len(ages) > _SHARED_EVENTS
    events = Choices.of(by_event)[0] if is_long else shares_of(by_event)
    tables = HistoryTables(ages, types, events, shares_of(children), level, payload or None)
    if shared and not is_long:
        spare = max(_shared_events(d) - len(ages), 0)
        tables = jax.tree.map(
            lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), constant_values=1),
            tables if payload.keys() - {"marks"} else tables._replace(payload=None),
        )
    return tables, by_event.sum(), children.sum(0)


def _tables_of_network(
    model: Hawkes, earlier: Earlier, payload: Payload, horizon: Scalar
) -> tuple[HistoryTables, Scalar, ByType]:
    """An event proposes the same share of its children along all its links.

    If the kernel goes by target, that is the greatest share of any target, at the least age in the event's octave.
    """
    (ages, types, impacts), kernel, d = earlier, pair_kernel(model), model.n_types
    lengths, by_target = model.branching.sum(1), _goes_by_target(kernel)
    log_areas = _log_areas(kernel, (1, d) if by_target else (d, 1))
    is_target = model.branching.sum(0) > 0

    def of_block(ages: ByEvent, types: ByEvent) -> tuple[Array, Array]:
        used = is_target if by_target else lengths[types, None] > 0
        shares, level = _late_shares(kernel, log_areas, ages, types, used, horizon)
        return jnp.where(used, shares, 0).max(1), level

    if by_target:
        octave = jnp.clip(jnp.nan_to_num(jnp.log2(ages.max() / ages)), 0, _OCTAVES - 1).astype(jnp.int32)
        least = jnp.full(_OCTAVES, ages.max()).at[octave].min(ages)
        shares, level = (x[octave] for x in _in_blocks(of_block, least, jnp.zeros(_OCTAVES, jnp.int32), d))
    else:
        shares, level = _in_blocks(of_block, ages, types, 1)
    events, total = Choices.of(impacts * shares * lengths[types])
    tables = HistoryTables(ages, types, events, None, level, payload or None)
    if by_target:
        tables = tables._replace(bounds=shares, log_areas=None if log_areas is None else log_areas[0])
    by_source = jnp.zeros(d, ages.dtype).at[types].add(impacts * shares)
    return tables, total, (by_source[:, None] * model.branching).sum(0)


def _goes_by_target(kernel: Kernel) -> bool:
    return any(x.shape[1] > 1 for x in jax.tree.leaves(kernel))


def _log_areas(kernel: Kernel, pairs: tuple[int, int]) -> Array | None:
    return None if kernel.density_falls() is None else jnp.broadcast_to(kernel.find_log_area(), pairs)


def _late_shares(
    kernel: Kernel, log_areas: Array | None, ages: ByEvent, types: ByEvent, used: Array, horizon: Scalar
) -> tuple[Array, Array]:
    """`[event, target or 1]`: a bound on the share of an event's children that lie in the window; and `level`.

    Under a heavy tail nearly all that an old event has yet to bear would lie beyond the window.
    """
    targets = max((x.shape[1] for x in jax.tree.leaves(kernel)), default=1)
    source, target = (index.ravel() for index in jnp.broadcast_arrays(types[:, None], jnp.arange(targets)))
    lanes, ages = in_lanes(kernel, source, target), jnp.repeat(ages, targets)
    shares, falls = lanes.share_later_than(ages).reshape(-1, targets), lanes.density_falls()
    if log_areas is None or falls is None:
        return shares, jnp.zeros(len(types), bool)
    height = lanes.log_shape_at(ages)
    gentle = falls & (height - lanes.log_shape_at(ages + horizon) < 1)
    level = (gentle.reshape(-1, targets) | ~used).all(1)
    flat = horizon * jnp.exp(height.reshape(-1, targets) - log_areas[types])
    return jnp.where(level[:, None], flat, shares), level


def _in_blocks(function: Callable[[ByEvent, ByEvent], T], ages: ByEvent, types: ByEvent, targets: int) -> T:
    """A kernel may integrate in every lane, which for all events at once would take gigabytes."""
    size = np.gcd(len(ages), 1 << max(_PAIRS_AT_ONCE // targets, 1).bit_length() - 1)
    if size == len(ages):
        return function(ages, types)
    blocks = lax.map(lambda block: function(*block), (ages.reshape(-1, size), types.reshape(-1, size)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks)


def _sort(keys: list[Array]) -> Sequence[Array]:
    """The first key counts most. A short history is ranked by all pairs, as XLA's sort is slow to start."""
    if (n := len(keys[0])) > _MOST_TO_RANK:
        return lax.sort(keys, num_keys=len(keys))
    before: Numbers = np.arange(n)[:, None] < np.arange(n)
    for key in reversed(keys):
        before = (key[:, None] < key) | ((key[:, None] == key) & before)
    places = np.arange(n, dtype=np.int32)
    order = jnp.where(before.sum(0, dtype=jnp.int32)[:, None] == places, places[:, None], 0).sum(
        0, dtype=jnp.int32
    )
    return [take(key, order) for key in keys]


def _shared_events(n_types: int) -> int:
    return max(min(_SHARED_EVENTS, _SHARED_PAIRS // n_types), 16)


def blank_tables(n_types: int, observed: dict[str, int]) -> HistoryTables:
    n = _shared_events(n_types)
    real, pairs = np.zeros(n, float_dtype()), np.zeros((n, n_types), float_dtype())
    payload = {name: (real,) * width for name, width in observed.items()} or None
    return HistoryTables._make((real, np.zeros(n, np.int32), real, pairs, np.zeros(n, bool), payload, None, None))


def draw_seed(tables: HistoryTables, window: Window, setting: Array | None, draws: Draws) -> Seed:
    """The children that the history's events bear after `now`."""
    choices = draws(Purpose.CHOICE)
    parent = choose(tables.events, (setting,), choices.uniform(0), draws.further(0))
    source, age, payload = in_lanes((tables.types, tables.ages, tables.payload), setting, parent)
    targets, row = (window.shares, source) if tables.targets is None else (tables.targets, parent)
    target = choose(targets, (setting, row), choices.uniform(1), draws.further(1))
    kernel, stream = in_lanes(window.kernel, setting, source, target), draws(Purpose.KERNEL)
    time, horizon = kernel.draw_late_delays(stream, age), lookup(window.closes, setting)
    exists = (time > 0) & (time <= horizon)
    if kernel.density_falls() is not None:
        level, even = lookup(tables.level, setting, parent), horizon * stream.uniform(0)
        passes = choices.exponential(2) > kernel.log_shape_at(age) - kernel.log_shape_at(age + even)
        time, exists = jnp.where(level, even, time), jnp.where(level, passes, exists)
    if tables.bounds is not None:
        share = kernel.share_later_than(jnp.broadcast_to(age, target.shape))
        if tables.log_areas is not None:
            flat = horizon * jnp.exp(kernel.log_shape_at(age) - lookup(tables.log_areas, setting, target))
            share = jnp.where(level, flat, share)
        exists &= choices.uniform(3) * lookup(tables.bounds, setting, parent) < share
    return Seed(time, target, exists, source, -age, climbs=jnp.asarray(False), observed=payload)
