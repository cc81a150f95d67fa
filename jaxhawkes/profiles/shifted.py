"""A profile that is read on another clock: one with a later 0, or one that summer time moves."""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup, pick
from jaxhawkes.clock import Clock
from jaxhawkes.core.parameters import Mapper, Rule
from jaxhawkes.core.pytrees import as_real, is_concrete, standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.profiles.base import Profile
from jaxhawkes.profiles.tables import ProfileTables, Setting, flat_tables

_DAYS_OF_SUMMER_TIME = 150 * 365
"""Changes of the clocks are followed this far on either side of the origin."""


class Shifted(Profile):
    """`profile` at t + shifts[k], from changes[k - 1] to changes[k].

    Known shifts stay in float64 on the host, so that further ones add up exactly.
    """

    profile: Profile
    changes: Numbers
    shifts: Numbers
    periods: Numbers
    """The whole periods that were taken off the shifts."""

    def __post_init__(self) -> None:
        pass

    @classmethod
    def of(cls, profile: Profile, clock: Clock | None = None) -> Self:
        """The profile on the local time of `clock`, or with no shift as yet."""
        changes, shifts = (np.zeros(0), np.zeros(1)) if clock is None else _summer_times(clock)
        return cls(profile, changes, shifts, np.zeros(()))

    @property
    def has_steps(self) -> bool:
        return self.profile.has_steps

    @property
    def has_integral(self) -> bool:
        return self.profile.has_integral

    @property
    def has_mean(self) -> bool:
        return self.profile.has_mean

    def own_times(self, t: Array, stretch: Array | None = None) -> Array:
        """The times on the profile's clock, by default with the shift of the stretch that holds each."""
        period, shifts = self.profile.find_period(), as_real("shifts", self.shifts)
        if period is not None and not is_concrete(period):
            # Whole periods change no value, but they count in a derivative in the period.
            shifts += as_real("periods", self.periods) * (jax.lax.stop_gradient(period) - period)
        return t + shifts[self._stretches(t) if stretch is None else stretch]

    def _stretches(self, t: Array) -> Array:
        return jnp.searchsorted(as_real("changes", self.changes), t, side="right")

    def factors_at(self, types: Array, t: Array) -> Array:
        return self.profile.factors_at(types, self.own_times(t))

    @standard_promotion
    def integrals_at(self, types: Array, t: Array) -> Array:
        changes, stretches = as_real("changes", self.changes), jnp.arange(len(self.changes))
        before, after = (self.profile.integral(self.own_times(changes, stretches + k)) for k in (0, 1))
        joints = jnp.pad(jnp.cumsum(before - after, 0), ((1, 0), (0, 0)))
        zero = jnp.zeros((), t.dtype)
        joints -= joints[self._stretches(zero)] + self.profile.integral(self.own_times(zero))
        own = self.profile.integrals_at(types, self.own_times(t))
        return own + joints[self._stretches(t), types if joints.shape[1] > 1 else 0]

    def greatest_factors(self) -> Array:
        return self.profile.greatest_factors()

    def mean_factors(self) -> Array:
        return self.profile.mean_factors()

    def find_period(self) -> Numbers | None:
        return None if len(self.changes) else self.profile.find_period()

    def shifted_to(self, origin: Any) -> Self:
        """The profile on a clock whose 0 is `origin`."""
        period = self.profile.find_period()
        convert: Any = _in_float64 if is_concrete(self.shifts, origin) else functools.partial(as_real, "origin")
        changes, shifts, periods, origin = map(convert, (self.changes, self.shifts, self.periods, origin))
        whole, rest = 0, origin
        if period is not None:
            whole, rest = divmod(origin, convert(period) if is_concrete(period) else jax.lax.stop_gradient(period))
        return self._replace(changes=changes - origin, shifts=shifts + rest, periods=periods + whole)

    def split(self, begins: Numbers, ends: Numbers, phases: Numbers) -> tuple[np.ndarray, ...]:
        """Known windows, cut at the changes: each piece's window, begin, end, and phase on the profile's clock."""
        begins, ends, phases, changes, shifts = map(_in_float64, (begins, ends, phases, self.changes, self.shifts))
        first, last = np.searchsorted(changes, begins + phases, "right"), np.searchsorted(changes, ends + phases)
        windows, stretches = ranges_of(first, np.maximum(last - first, 0) + 1)
        edges, phases = np.concatenate([[-np.inf], changes, [np.inf]]), phases[windows]
        begins = np.maximum(begins[windows], edges[stretches] - phases)
        return (
            windows,
            begins,
            np.minimum(ends[windows], edges[stretches + 1] - phases),
            phases + shifts[stretches],
        )

    def map_types(self, function: Mapper) -> Self:
        return self._replace(profile=self.profile.map_types(function))

    def map_shared(self, function: Mapper) -> Self:
        own = {name: function(x, np.shape(x)) for name, x in self._parameters().items() if name != "profile"}
        return self._replace(profile=self.profile.map_shared(function), **own)

    def find_scoreless(self) -> Self:
        return self.around(self.profile.find_scoreless())

    def around(self, flags: Profile) -> Self:
        """A truth value for each leaf, from those of the profile. The clock's are False."""
        return self._replace(profile=flags, changes=False, shifts=False, periods=False)

    def make_tables(self, baseline: Array) -> ProfileTables:
        flat = flat_tables(baseline, self.greatest_factors(), self.profile.find_period())
        ends = jnp.append(as_real("changes", self.changes), jnp.inf)
        own, shifts = self.profile.make_tables(baseline), as_real("shifts", self.shifts)
        return _ShiftedTables(**vars(flat), own=own, ends=ends, shifts=shifts)

    def _rules(self) -> list[Rule]:
        return self.profile._rules()

    def _trial(self) -> list[Rule]:
        return self.profile._trial()


def _in_float64(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, np.float64)


def ranges_of(firsts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs of `counts[k]` whole numbers from `firsts[k]`, end to end: the k of each number, and the number."""
    runs = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return runs, firsts[runs] + np.arange(len(runs)) - (np.cumsum(counts) - counts)[runs]


@functools.lru_cache(16)
def _summer_times(clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    assert clock.day and clock.seconds
    changes, offsets = clock.offset_changes(-_DAYS_OF_SUMMER_TIME * clock.day, _DAYS_OF_SUMMER_TIME * clock.day)
    return changes, (offsets - clock.offset_at(0.0)) / clock.seconds


class _ShiftedTables(ProfileTables):
    """The tables of a flat profile at the bounds, whose immigrants are kept by the profile's `own` tables."""

    own: ProfileTables
    ends: Array
    shifts: Array

    thins: ClassVar[bool] = True

    @standard_promotion
    def share_in_window(self, setting: Setting, types: Array, time: Array) -> Array:
        shift = lookup(self.shifts, setting, pick(self.ends, (setting,), time))
        return self.own.share_in_window(setting, types, time + shift)

    def greatest_share(self, begin: Array | float, end: Array | float) -> Array:
        return self.own.greatest_share(begin + self.shifts.min(), end + self.shifts.max())
