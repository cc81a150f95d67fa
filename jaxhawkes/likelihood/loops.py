"""Sums of exponentials on a CPU: a loop over the events and one back, which XLA makes one machine function.

The level of a target and a term is Σ κ · mass · exp(-decay · (t - s)) over the earlier events. From one event to
the next it fades, and what it loses is the compensator. The loop back carries what a unit of each level is worth
to the log-likelihood, and so gives the gradient with one number of memory for each event.

Both work in float64 whatever JAX's precision is, since their totals grow event by event.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.bits import exp_in_parts, minus_log
from jaxhawkes.backend.lanes import IN_BOUNDS
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.native import stored
from jaxhawkes.core.shapes import Numbers

T = TypeVar("T")
Reading = Literal["value", "inverses", "excitation", "integrals", "residuals"]

_BLOCK = 64
"""So many exponentials and logarithms are taken side by side, if the decays are too few to fill the vectors."""
_MANY_TERMS = 8
_MOST_SOURCES = 16
_UNDERFLOW = -709.0


class Ingredients(NamedTuple):
    """All that the likelihood needs of a model, or its derivatives in those."""

    masses: Any
    """`[source, target, term]`."""
    decays: Any
    impacts: Any = None
    """None if all are 1."""
    backgrounds: Any = None
    """The rate of immigrants at each event."""
    gains: Any = None
    """The branching profile at each event, if there is one."""
    steps: Any = None
    """The same by `[stretch, target]`."""
    baseline: Any = None
    """By type, in place of `backgrounds` if neither profile is there."""


class Segments(NamedTuple):
    """Runs of ascending events, each up to an instant. Each goes on from the one before it, or opens a path."""

    firsts: Array
    stops: Array
    ends: Array
    opens: Array
    """Such a segment is a history: its events only excite."""


class Forward(NamedTuple):
    """
    | reading | `by_event` | `by_segment[segment, type]` |
    |---|---|---|
    | value | | |
    | inverses | 1 / intensity, and that times the excitation | the excitation's integral, if there are `steps` |
    | excitation | | the excitation just before the end |
    | integrals | the integral of its own excitation since the segment began | the excitation's integral |
    | residuals | the same since the last event of its type | what is left of that |
    """

    value: Array
    """The log-likelihood less the immigrants' compensator, for the first two readings."""
    by_event: tuple[Array, ...]
    """Padded. 0 for an event that does not count."""
    by_segment: Array | None


class _Tables:
    """Masses and decays in the layout of the levels: `[source or 1, target, term]`, or with few terms the last two
    swapped. The sources have rows of their own only if they have their own decays.
    """

    def __init__(self, parts: Ingredients) -> None:
        self.axis = 1 if parts.masses.shape[2] >= _MANY_TERMS else 2
        """Of the targets."""
        self.masses = _double(parts.masses).swapaxes(1, self.axis)
        self.decays = _double(parts.decays).swapaxes(1, self.axis)
        self.zeros = jnp.zeros((len(self.decays), *self.masses.shape[1:]))
        self.block = _BLOCK if self.decays.size < _MANY_TERMS else 1

    def by_target(self, values: Array) -> Array:
        return jnp.expand_dims(values, 2 - self.axis)

    def is_target(self, own: Array) -> Array:
        return own == np.expand_dims(np.arange(self.masses.shape[self.axis], dtype=np.uint32), 2 - self.axis)

    def jumps(self, own: Array) -> Array:
        """What an event of unit impact adds to the levels."""
        if len(self.zeros) == 1:
            return _at(self.masses, own)[None]
        return jnp.where(own == np.arange(len(self.zeros), dtype=np.uint32)[:, None, None], self.masses, 0)

    def through_block(self, n_steps: Array, step: Callable[[Array, T], T], state: T) -> T:
        """A step beyond `n_steps` must change nothing."""
        if self.block == 1:
            return step(jnp.uint32(0), state)
        # A turn of a loop costs XLA about as much as a step does.
        return for_range(jnp.minimum(n_steps, self.block), 2, lambda k, x: step(k + 1, step(k, x)), state)

    def fading(self, gaps: Array) -> tuple[Array, Array]:
        """The shares of a level that are left and lost, with the gaps on a last axis."""
        power, rest = stored(*exp_in_parts(jnp.maximum(-self.decays[..., None] * gaps, _UNDERFLOW)))
        return power + power * rest, (1 - power) - power * rest


class _Levels(NamedTuple):
    now: Array
    earlier: Array
    """Without the events at that very time, which excite only once time has moved on."""
    spent: Array


def serves(decays: Numbers) -> bool:
    """Where the sources have their own decays, an event costs d² here and d in the general form."""
    return decays.shape[0] <= _MOST_SOURCES


def forward(parts: Ingredients, times: Array, types: Array, segments: Segments, reading: Reading) -> Forward:
    tables, d, is_score = _Tables(parts), len(parts.masses), reading in ("value", "inverses")

    def segment(s: Array, state: tuple[_Levels, Forward]) -> tuple[_Levels, Forward]:
        (levels, results), run = state, _Run(segments, s)
        # One step beyond the last event takes the levels to the segment's end, unless there are none.
        n_steps = run.stop - run.first + (~run.opens | (run.stop > run.first))

        def block(done: Array, state: tuple) -> tuple:
            (levels, logs, by_event), first = state, run.first + done
            rows = first + np.arange(tables.block, dtype=np.uint32)
            gaps, kinds = stored(run.gaps_before(times, rows), _take(types, rows).astype(jnp.uint32))
            impacts, (fades, losses) = run.impacts(parts, rows), tables.fading(gaps)

            def step(k: Array, state: tuple[_Levels, Array]) -> tuple[_Levels, Array]:
                (levels, found), own = state, _at(kinds, k)
                faded, spent = levels.now * _at(fades, k, 3), levels.spent + levels.now * _at(losses, k, 3)
                earlier = jnp.where(_at(gaps, k) > 0, faded, levels.earlier)
                if is_score:
                    heights = _at(earlier := stored(earlier), own, tables.axis) * _at(
                        tables.decays, own, tables.axis
                    )
                    found = _put(found, _total(heights), k)
                elif reading != "excitation":
                    found = _put(found, _total(_at(spent := stored(spent), own, tables.axis)), k)
                if reading == "residuals":
                    spent = jnp.where(tables.is_target(own) & (first + k < run.stop), 0, spent)
                return _Levels(faded + _at(impacts, k) * tables.jumps(own), earlier, spent), found

            levels, found = tables.through_block(n_steps - done, step, (levels, jnp.zeros(tables.block)))
            counts, news = (rows < run.stop) & ~run.opens, [found]
            if is_score:
                rates = _take(parts.backgrounds, rows) if parts.baseline is None else _take(parts.baseline, kinds)
                rates += found if parts.gains is None else found * _take(parts.gains, rows)
                rates = stored(jnp.where(counts, rates, 1))
                logs, news = logs + _log(rates), [1 / rates, found / rates]
            news = [jnp.where(counts, new, 0) for new in news]
            return levels, logs, tuple(map(functools.partial(_put, index=first), by_event, news))

        levels = jax.tree.map(lambda x: jnp.where(run.opens, 0, x), levels)._replace(spent=tables.zeros)
        start = levels, jnp.zeros(tables.block), results.by_event
        levels, logs, by_event = for_range(n_steps, tables.block, block, start)
        table = levels.earlier * tables.decays if reading == "excitation" else levels.spent
        row = stored(_sum(_sum(table, 0), 2 - tables.axis))
        value = results.value + _total(logs) - _total(run.prices(parts) * row)
        return levels, Forward(
            value, by_event, None if results.by_segment is None else _put(results.by_segment, row, s)
        )

    n_columns = {"value": 0, "excitation": 0, "inverses": 1 + (parts.gains is not None)}.get(reading, 1)
    by_event = (jnp.zeros(len(times) + tables.block),) * n_columns
    by_segment = None if is_score and parts.steps is None else jnp.zeros((len(segments.ends), d))
    start = _Levels(*[tables.zeros] * 3), Forward(jnp.zeros(()), by_event, by_segment)
    return for_range(len(segments.ends), 1, segment, start)[1]


class _Worth(NamedTuple):
    """What the events and the compensator after a time make of a unit of each level."""

    level: Array
    by_decay: Array
    pending: Array
    """By target: Σ 1 / intensity at that very time."""


def value_and_grad(
    parts: Ingredients, times: Array, types: Array, segments: Segments
) -> tuple[Array, Ingredients]:
    """Of `Forward.value`."""
    tables, n = _Tables(parts), len(times)
    value, (inverses, *by_gains), areas = forward(parts, times, types, segments, "inverses")

    def segment(number: Array, state: tuple[_Worth, Ingredients]) -> tuple[_Worth, Ingredients]:
        run = _Run(segments, len(segments.ends) - 1 - number)
        prices = stored(tables.by_target(run.prices(parts)))
        # One step beyond the first event goes back to the end of the segment before.
        n_steps = run.stop - run.first + ~run.opens

        def block(done: Array, state: tuple[_Worth, Ingredients]) -> tuple[_Worth, Ingredients]:
            rows = run.stop - 1 - done - np.arange(tables.block, dtype=np.uint32)
            gaps, kinds = stored(run.gaps_before(times, rows + 1), _take(types, rows).astype(jnp.uint32))
            impacts, (fades, losses) = run.impacts(parts, rows), tables.fading(gaps)
            weights = _take(inverses, rows) * (1 if parts.gains is None else _take(parts.gains, rows))
            weights = stored(jnp.where(run.holds(rows), weights, 0))

            def step(k: Array, state: tuple[_Worth, Ingredients]) -> tuple[_Worth, Ingredients]:
                (worth, slopes), (own, gap, impact) = state, (_at(x, k) for x in (kinds, gaps, impacts))
                joining, fade = jnp.where(gap > 0, worth.pending, 0), _at(fades, k, 3)
                level = worth.level + joining * tables.decays
                by_decay = (worth.by_decay + joining - gap * (level + prices)) * fade
                level, by_decay = stored(level * fade - prices * _at(losses, k, 3), by_decay)
                jumps, arriving = tables.jumps(own), jnp.where(tables.is_target(own), _at(weights, k), 0)
                slopes = slopes._replace(
                    masses=_put(slopes.masses, _at(slopes.masses, own) + impact * _at(level, own), own),
                    decays=slopes.decays + impact * jumps * by_decay,
                    baseline=slopes.baseline + arriving,
                )
                if parts.impacts is not None:
                    row = jnp.where(run.holds(_at(rows, k)), _at(rows, k), n)
                    slopes = slopes._replace(impacts=_put(slopes.impacts, _total(jumps * level), row))
                return _Worth(level, by_decay, worth.pending - joining + arriving), slopes

            return tables.through_block(n_steps - done, step, state)

        worth, slopes = for_range(n_steps, tables.block, block, state)
        return jax.tree.map(lambda x: jnp.where(run.opens, 0, x), worth), slopes

    by_target = jnp.zeros(tables.is_target(jnp.uint32(0)).shape)
    by_impacts = None if parts.impacts is None else jnp.zeros(n + 1)
    nothing = Ingredients(jnp.zeros_like(tables.masses), tables.zeros, by_impacts, baseline=by_target)
    start = _Worth(tables.zeros, tables.zeros, by_target), nothing
    slopes = for_range(len(segments.ends), 1, segment, start)[1]
    by_decays = slopes.decays.swapaxes(1, tables.axis)
    return value, Ingredients(
        slopes.masses.swapaxes(1, tables.axis),
        by_decays if parts.decays.shape[1] > 1 else _sum(by_decays, 1)[:, None],
        None if by_impacts is None else slopes.impacts[:n],
        None if parts.backgrounds is None else inverses[:n],
        by_gains[0][:n] if by_gains else None,
        None if areas is None else -areas,
        None if parts.baseline is None else slopes.baseline.ravel(),
    )


def previous_of_same_type(types: Array, n_types: int) -> Array:
    """For each event, the index of the last event of its type before it, or -1."""

    def step(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        latest, previous, found = state
        latest = _put(latest, n.astype(jnp.int32), _at(types, n))
        # Reading for the next event here, after the write, lets XLA update in place.
        return latest, _put(previous, found, n), _at(latest, _at(types, n + 1))

    start = jnp.full(n_types, -1, jnp.int32), jnp.zeros(len(types), jnp.int32), jnp.int32(-1)
    return for_range(len(types), 1, step, start)[1]


class _Run:
    """One of the segments. Rows are unsigned, so that the one before row 0 lies beyond all others."""

    def __init__(self, segments: Segments, number: Array) -> None:
        self.first, self.stop, self._end, self.opens = (_at(x, number) for x in segments)
        self._number, self._begin = number, jnp.where(self.opens, jnp.inf, _at(segments.ends, number - 1))

    def holds(self, rows: Array) -> Array:
        return rows - self.first < self.stop - self.first

    def gaps_before(self, times: Array, rows: Array) -> Array:
        later = jnp.where(self.holds(rows), _take(times, rows), self._end)
        earlier = jnp.where(self.holds(rows - 1), _take(times, rows - 1), self._begin)
        gaps = _double(later) - _double(earlier)
        return jnp.where((gaps > 0) & (rows - self.first <= self.stop - self.first), gaps, 0)

    def impacts(self, parts: Ingredients, rows: Array) -> Array:
        return stored(
            _double(jnp.where(self.holds(rows), 1 if parts.impacts is None else _take(parts.impacts, rows), 0))
        )

    def prices(self, parts: Ingredients) -> Array:
        """By target: what a unit of the excitation's integral costs."""
        steps = jnp.ones(len(parts.masses)) if parts.steps is None else _double(_at(parts.steps, self._number))
        return jnp.where(self.opens, 0, steps)


def _double(values: Numbers) -> Array:
    return jnp.asarray(values).astype(jnp.float64)


def _at(values: Any, index: Array, axis: int = 0) -> Array:
    """An index beyond the end reads the last entry, and so any index serves for an axis that is shared."""
    return lax.dynamic_index_in_dim(values, index, axis, keepdims=False, allow_negative_indices=False)


def _take(values: Array, rows: Array) -> Array:
    return values.at[jnp.minimum(rows, len(values) - 1)].get(**IN_BOUNDS)


def _put(values: Any, new: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)


def _log(x: Array) -> Array:
    return jnp.where((x > 0) & (x < jnp.inf), -minus_log(x), jnp.where(x == 0, -jnp.inf, x * jnp.nan))


def _sum(values: Array, axis: int) -> Array:
    """Spelled out, as XLA makes one machine function only of a loop that reduces nothing."""
    width, rest = divmod(values.shape[axis], _MANY_TERMS)
    if width < 2:
        return functools.reduce(operator.add, jnp.unstack(values, axis=axis))
    *rows, last = jnp.split(values, width * np.arange(1, _MANY_TERMS + 1), axis)
    total = _sum(stored(functools.reduce(operator.add, rows)), axis)
    return total + _sum(last, axis) if rest else total


def _total(values: Array) -> Array:
    while values.ndim:
        values = _sum(values, 0)
    return values
