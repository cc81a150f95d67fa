"""A rate that is a line on each of some stretches, and what the samplers ask of it lane by lane."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.backend.choices import Choices, Uniforms, choices_and_totals, choose
from jaxhawkes.backend.lanes import lookup, pick, running_sums
from jaxhawkes.backend.native import stored
from jaxhawkes.core.pytrees import STATIC, Record, standard_promotion
from jaxhawkes.core.shapes import Numbers

Setting = Array | None

_COARSEST_PHASE = 2.0**-10
"""A time whose rounding error is a greater share of the period than this has lost its phase."""


class Stretches(NamedTuple):
    """Lines between `edges`, which enclose 0. Each is given at its point nearest to 0, where time is finest."""

    edges: Array
    level: Array
    slope: Array

    @property
    def anchor(self) -> Array:
        return jnp.clip(0, self.edges[:-1], self.edges[1:])

    def masses(self, add_up: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The integrals from 0 to each edge and to each anchor."""
        ahead, behind = self.edges[1:] - self.anchor, self.anchor - self.edges[:-1]
        forward = add_up(area(self.level, self.slope, ahead))
        backward = add_up(area(self.level, -self.slope, behind)[..., ::-1])[..., ::-1]
        zero = jnp.zeros_like(forward[..., :1])
        forward, backward = jnp.concatenate([zero, forward], -1), jnp.concatenate([backward, zero], -1)
        return forward - backward, forward[..., :-1] - backward[..., 1:]


def height(level: Array, slope: Array, offset: Array) -> Array:
    height = level + slope * offset
    # Unlike `maximum`, this keeps the whole derivative at a factor of 0.
    return jnp.where(height < 0, 0, height)


def area(level: Array, slope: Array, offset: Array) -> Array:
    return offset * height(level, slope, offset / 2)


def within_period(value: Array, first: Array, period: Array) -> tuple[Array, Array]:
    """The whole periods by which `value` is past `first`, and `value` without them."""
    cycles = jnp.floor((value - first) / period)
    # The quotient may round up to a whole number, or fall just short of one.
    rest = value - cycles * period
    cycles += jnp.where(rest < first, -1, jnp.where(rest >= first + period, 1, 0))
    return cycles, jnp.clip(value - cycles * period, first, first + period)


def stretches_between(edges: Array, left: Array, right: Array) -> Stretches:
    widths = jnp.diff(edges)
    slope = (right - left) / jnp.where(widths > 0, widths, 1)
    level = jnp.where(edges[1:] <= 0, right, height(left, slope, jnp.maximum(-edges[:-1], 0)))
    return Stretches(edges, level, slope)


class ProfileTables(Record):
    """The immigrants' rate Σ_j baseline_j · profile_j(t), stretch by stretch.

    The engine gives every leaf a first axis of settings. The shapes below come after it.
    """

    low: Array
    high: Array
    """The ends of each stretch, which are infinite for the outer ones of a profile that does not repeat."""
    level: Array
    slope: Array
    mass: Array
    """The rate, its slope and its integral from 0, at the point of each stretch that is nearest to 0."""
    mass_ends: Array
    """The integral up to the end of each stretch, set so that a search never stops in one without mass."""
    time_cycle: Array
    mass_cycle: Array
    """The first value and the period of the time, and of the integral."""
    share: Array
    share_slope: Array
    """`[type, stretch]`: the factor over the type's greatest, and its slope."""
    type_sums: Array | Choices
    """`[stretch, end, type]`: running sums of the types' chances at each stretch's left and right end."""
    end_rates: Array
    """`[stretch, end]`: the rate at those ends."""
    repeats: bool = dataclasses.field(metadata=STATIC)
    lines: bool = dataclasses.field(metadata=STATIC)

    thins: ClassVar[bool] = False
    """Whether the rate is only a bound, so that `share_in_window` has to thin the immigrants of the window."""

    @standard_promotion
    def mass_at(self, setting: Setting, time: Array) -> Array:
        """The signed integral of the rate from 0 to `time`."""
        cycles, index, offset = self._locate(setting, time)
        level, mass = lookup(self.level, setting, index), lookup(self.mass, setting, index)
        mass += area(level, lookup(self.slope, setting, index), offset) if self.lines else level * offset
        return mass + cycles * _pair(self.mass_cycle, setting)[1] if self.repeats else mass

    @standard_promotion
    def time_at(self, setting: Setting, mass: Array) -> Array:
        """The inverse of `mass_at`. It lies strictly inside a stretch whose rate is not 0 throughout."""
        start = jnp.zeros((), mass.dtype)
        if self.repeats:
            cycles, mass = stored(*within_period(mass, *_pair(self.mass_cycle, setting)))
            start = cycles * _pair(self.time_cycle, setting)[1]
        index = pick(self.mass_ends, (setting,), mass)
        low, high, level = (lookup(x, setting, index) for x in (self.low, self.high, self.level))
        rest, limits = mass - lookup(self.mass, setting, index), jnp.finfo(mass.dtype)
        offset = rest / jnp.maximum(level, limits.tiny)
        if self.lines:
            # In units of the greater end's rate, no square overflows or underflows.
            unit = jnp.maximum(jnp.maximum(*_pair(self.end_rates, setting, index)), limits.tiny)
            level, slope, rest = level / unit, lookup(self.slope, setting, index) / unit, rest / unit
            arrival = jnp.sqrt(jnp.maximum(level**2 + 2 * slope * rest, 0))
            offset = 2 * rest / jnp.maximum(level + arrival, limits.tiny)

        def margin(end: Array) -> Array:
            """What rounding could move a time by, so that it would count as part of the next stretch."""
            size = abs(start) + jnp.where(jnp.isinf(end), 0, abs(end))
            return jnp.minimum(limits.eps * size + limits.tiny, (high - low) / 2)

        return start + jnp.clip(jnp.clip(0, low, high) + offset, low + margin(low), high - margin(high))

    @standard_promotion
    def type_at(self, setting: Setting, time: Array, uniform: Array, further: Uniforms | None = None) -> Array:
        """A type, in proportion to baseline_j · profile_j(time)."""
        if self.type_sums.shape[1:3] == (1, 1):
            return choose(self.type_sums, (setting, None, None), uniform, further)
        _, index, offset = self._locate(setting, time)
        low, high = lookup(self.low, setting, index), lookup(self.high, setting, index)
        along = jnp.where(high - low < jnp.inf, (offset + jnp.clip(0, low, high) - low) / (high - low), 0.5)
        is_right = along > 0.5
        if self.lines:
            # A point of a line is a mixture of its two ends.
            left, right = _pair(self.end_rates, setting, index)
            left, right = left * jnp.maximum(1 - along, 0), right * jnp.maximum(along, 0)
            mixed, position = left + right > 0, uniform * (left + right)
            is_right = jnp.where(mixed, position > left, is_right)
            within = jnp.where(is_right, position - left, position) / jnp.where(is_right, right, left)
            uniform = jnp.where(mixed & (within > 0), jnp.minimum(within, 1), uniform)
        return choose(self.type_sums, (setting, index, is_right.astype(jnp.int32)), uniform, further)

    @standard_promotion
    def with_phase(self, setting: Setting, time: Array, uniform: Array) -> Array:
        """A finite time at which to read the profile. Where rounding has lost the phase, `uniform` gives one."""
        limits = jnp.finfo(time.dtype)
        if self.repeats:
            first, period = _pair(self.time_cycle, setting)
            time = jnp.where(abs(time) * limits.eps < _COARSEST_PHASE * period, time, first + uniform * period)
        return jnp.maximum(time, -(limits.max**0.75))

    @standard_promotion
    def share_at(self, setting: Setting, types: Array, time: Array, uniform: Array) -> Array:
        """profile / greatest, at the time that `with_phase` gives."""
        return self.share_in_window(setting, types, self.with_phase(setting, time, uniform))

    @standard_promotion
    def share_in_window(self, setting: Setting, types: Array, time: Array) -> Array:
        """profile / greatest at this very time; NaN where a user's factor has left its bounds."""
        _, index, offset = self._locate(setting, time)
        share = jnp.broadcast_to(lookup(self.share, setting, types, index), time.shape)
        return height(share, lookup(self.share_slope, setting, types, index), offset) if self.lines else share

    @standard_promotion
    def greatest_share(self, begin: Array | float, end: Array | float) -> Array:
        """By type or for all, a bound on the share between two times. The tables have no axis of settings."""
        if self.repeats:
            return jnp.ones(len(self.share), self.share.dtype)
        anchor, meets = jnp.clip(0, self.low, self.high), (self.low <= end) & (self.high > begin)
        offsets = (jnp.clip(time, self.low, self.high) - anchor for time in (begin, end))
        ends = [height(self.share, self.share_slope, jnp.where(jnp.isinf(x), 0, x)) for x in offsets]
        return jnp.where(meets, jnp.maximum(*ends), 0).max(-1)

    def _locate(self, setting: Setting, time: Array) -> tuple[Array, Array, Array]:
        """Each time's whole periods, its stretch, and its offset from that stretch's point nearest to 0."""
        cycles = jnp.zeros_like(time)
        if self.repeats:
            cycles, time = within_period(time, *_pair(self.time_cycle, setting))
        index = pick(self.high, (setting,), time)
        return (
            cycles,
            index,
            time - jnp.clip(0, lookup(self.low, setting, index), lookup(self.high, setting, index)),
        )


def _pair(table: Array, *indices: Array | None) -> tuple[Array, Array]:
    return lookup(table[..., 0], *indices), lookup(table[..., 1], *indices)


def tabulate(
    baseline: Array, edges: Array, left: Array, right: Array, repeats: bool, lines: bool
) -> ProfileTables:
    """The tables for factors `[type or 1, stretch]` at the left and right ends of stretches that enclose 0."""
    rates = baseline * jnp.stack([left.T, right.T], 1)
    end_rates = rates.sum(-1)
    total = stretches_between(edges, end_rates[:, 0], end_rates[:, 1])
    at_edges, at_anchors = total.masses(running_sums)
    greatest = jnp.maximum(jnp.maximum(left, right).max(-1, keepdims=True), jnp.finfo(left.dtype).tiny)
    shares = stretches_between(edges, left / greatest, right / greatest)

    places, live = jnp.arange(len(end_rates)), end_rates.max(-1) > 0
    mass_ends = jnp.where(places < live.argmax(), -jnp.inf, at_edges[1:])
    mass_ends = jnp.where(places >= places[-1] - live[::-1].argmax(), jnp.inf, mass_ends)
    period_mass = jnp.maximum(at_edges[-1] - at_edges[0], jnp.finfo(left.dtype).tiny)
    return ProfileTables(
        low=edges[:-1] if repeats else edges[:-1].at[0].set(-jnp.inf),
        high=edges[1:] if repeats else edges[1:].at[-1].set(jnp.inf),
        level=total.level,
        slope=total.slope,
        mass=at_anchors,
        mass_ends=mass_ends,
        time_cycle=jnp.stack([edges[0], edges[-1] - edges[0]]),
        mass_cycle=jnp.stack([at_edges[0], period_mass]),
        share=shares.level,
        share_slope=shares.slope,
        type_sums=choices_and_totals(baseline[None, None] if len(left) == 1 else _without_empty_ends(rates))[0],
        end_rates=end_rates,
        repeats=repeats,
        lines=lines,
    )


def flat_tables(baseline: Array, bounds: Array, period: Numbers | None) -> ProfileTables:
    """The tables for factors that stay at their `bounds`. The period serves a time that has lost its phase."""
    edges = jnp.asarray([0, 0 if period is None else period], bounds.dtype)
    return tabulate(baseline, edges, bounds[:, None], bounds[:, None], repeats=period is not None, lines=False)


def _without_empty_ends(rates: Array) -> Array:
    """`rates[stretch, end, type]`, where an end with no rate at all has those of the next end outwards.

    An immigrant's time gets there only by rounding, and it still needs a type that has immigrants.
    """
    flat = rates.reshape(-1, rates.shape[-1])
    places, live = jnp.arange(len(flat)), flat.max(-1) > 0
    before = lax.cummax(jnp.where(live, places, -1))
    after = lax.cummin(jnp.where(live, places, len(flat)), reverse=True)
    before, after = jnp.where(before < 0, before[-1], before), jnp.where(after == len(flat), after[0], after)
    nearest = jnp.where(live[places ^ 1] & ~live, places ^ 1, jnp.where(places % 2 == 0, before, after))
    return flat[jnp.minimum(nearest, len(flat) - 1)].reshape(rates.shape)
