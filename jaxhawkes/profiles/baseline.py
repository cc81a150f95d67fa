"""Baseline times profile: what a model's immigrants do over time."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.pytrees import is_concrete, standard_promotion
from jaxhawkes.core.shapes import ByType, Numbers
from jaxhawkes.errors import HawkesError
from jaxhawkes.profiles.base import Profile
from jaxhawkes.profiles.shapes import Tabulated
from jaxhawkes.profiles.shifted import Shifted, ranges_of
from jaxhawkes.profiles.tables import ProfileTables

_MOST_BREAKPOINTS = 2**24
_LINES_IN_A_WINDOW = 4096
"""For a profile whose corners are unknown."""
_GAUSS_POINT = (1 - 3**-0.5) / 2


class Baseline(NamedTuple):
    """λ0_j(t) = level[j] · profile_j(t), as `Hawkes.immigrants` gives it.

    Times are on the profile's clock, and broadcast against `types`. Without a profile, NumPy arrays stay such.
    """

    level: ByType
    profile: Profile | None

    @property
    def is_constant(self) -> bool:
        return self.profile is None

    @property
    def has_steps(self) -> bool:
        """Whether the rate is constant between the `breakpoints`."""
        return self.profile is None or self.profile.has_steps

    @standard_promotion
    def rate(self, types: Numbers, times: Numbers) -> Array:
        """The rate of each type at its time. If it is constant, the result has the shape of `types`."""
        if self.profile is None:
            return self.level[types]
        return self.level[types] * self.profile.factors_at(*jnp.broadcast_arrays(types, times))

    @standard_promotion
    def rates(self, times: Numbers) -> Array:
        """`[..., type]`: the rate of every type at each time."""
        if self.profile is None:
            return numpy_of(self.level, times).broadcast_to(self.level, np.shape(times) + self.level.shape)
        return self.level * self.profile.value(times)

    @standard_promotion
    def integral(self, types: Numbers, starts: Numbers, ends: Numbers) -> Array:
        """The expected immigrants of each type between its two times."""
        if self.profile is not None:
            starts, ends = (self.profile.integrals_at(*jnp.broadcast_arrays(types, t)) for t in (starts, ends))
        return self.level[types] * (ends - starts)

    @standard_promotion
    def total(self, begins: Numbers, ends: Numbers, phases: Numbers) -> ByType:
        """The expected immigrants of some windows together. A window's time 0 is the profile's time `phase`."""
        if self.profile is None:
            return self.level * (ends - begins).sum()
        return self.level * (self.profile.integral(ends + phases) - self.profile.integral(begins + phases)).sum(0)

    @standard_promotion
    def in_bins(self, edges: Numbers) -> Array:
        """`[bin, type]`: the expected immigrants, or a bound if a user's profile has no integral."""
        if self.profile is None or not self.profile.has_integral:
            return self.bound() * (edges[1:] - edges[:-1])[:, None]
        return self.level * jnp.diff(self.profile.integral(edges), axis=0)

    @standard_promotion
    def bound(self) -> ByType:
        """The greatest rates. A start proposes immigrants at these, and thins them by the profile."""
        return self.level if self.profile is None else self.level * self.profile.greatest_factors()

    @standard_promotion
    def mean(self) -> ByType:
        """The mean rates over all time; NaN if a user's profile does not tell."""
        return self.level if self.profile is None else self.level * self.profile.mean_factors()

    def has_mean_over(self, horizon: float) -> bool:
        """Whether `mean` also holds on a window from 0 to `horizon`, with what its past leaves there."""
        if self.profile is None or (period := self.profile.find_period()) is None:
            return self.profile is None or self.profile.is_one_before(horizon)
        return math.isclose(periods := horizon / float(period), round(periods), rel_tol=1e-9)

    def phases(self, times: np.ndarray) -> np.ndarray:
        """For each time, an early one from which the rate goes on in the same way. Alike times get equal ones."""
        if self.profile is None:
            return np.zeros_like(times)
        period = self.profile.find_period()
        return times if period is None else np.round(times / float(period), 9) % 1 * float(period)

    def shifted_to(self, origin: ArrayLike) -> "Baseline":
        """On a clock whose 0 is `origin`."""
        if self.profile is None:
            return self
        movable = self.profile if isinstance(self.profile, Tabulated | Shifted) else Shifted.of(self.profile)
        return self._replace(profile=movable.shifted_to(origin))

    def make_tables(self) -> ProfileTables | None:
        """What the samplers read lane by lane, unless the rate is constant."""
        return None if self.profile is None else self.profile.make_tables(self.level)

    def breakpoints(self, begins: Numbers, ends: Numbers, phases: Numbers) -> tuple[Numbers, Numbers]:
        """Times on the clocks of the windows of `total`, between which the rate is a line; and their windows."""
        if self.profile is None:
            return np.zeros(0), np.zeros(0, np.int32)
        own = self.profile.profile if isinstance(self.profile, Shifted) else self.profile
        if isinstance(self.profile, Shifted) and is_concrete(self.profile.shifts, begins, ends, phases):
            windows, *pieces = self.profile.split(begins, ends, phases)
            times, within = self._replace(profile=own).breakpoints(*pieces)
            return numpy_of(times).concatenate([times, pieces[0]]), np.concatenate([windows[within], windows])
        corners, period = self.profile.corners(), self.profile.find_period()
        if corners is not None and is_concrete(corners, begins, ends, phases):
            corners, begins, ends, phases = (np.asarray(x, np.float64) for x in (corners, begins, ends, phases))
            times, windows = _corners_within(corners, period is not None, begins + phases, ends + phases)
            return times - phases[windows], windows
        if not isinstance(own, Tabulated):
            times = begins[:, None] + (ends - begins)[:, None] * np.linspace(0, 1, _LINES_IN_A_WINDOW + 1)
        elif period is None and corners is not None:
            times = corners - phases[:, None]
        else:
            raise HawkesError(
                "With inhibition and a Periodic profile, the compensator has a term for each edge in the window, "
                "so the edges and the window cannot be traced. Close over them, or use a Piecewise profile."
            )
        return times.ravel(), np.arange(len(times), dtype=np.int32).repeat(times.shape[1])

    @standard_promotion
    def lines(self, starts: Array, lengths: Array) -> tuple[Array, Array, Array]:
        """`[stretch, type]`, for stretches with no breakpoint inside: the rate at the start, and the level and the
        slope of the line that follows.
        """
        if self.profile is None:
            return (rates := self.rates(starts)), rates, jnp.zeros_like(rates)
        # Rounding may put a start on the wrong side of its edge, so a stretch is read well inside. Through Gauss's
        # two points, a line has nearly the integral of a smooth curve.
        shares = np.array([0, _GAUSS_POINT, 1 - _GAUSS_POINT], starts.dtype)[:, None]
        at_start, early, late = self.rates(starts + shares * lengths)
        if self.has_steps:
            return at_start, early, jnp.zeros_like(early)
        rise = (late - early) / (1 - 2 * _GAUSS_POINT)
        return at_start, early - _GAUSS_POINT * rise, rise / jnp.where(lengths > 0, lengths, 1)[:, None]


def _corners_within(
    corners: np.ndarray, repeats: bool, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    period, each = corners[-1] - corners[0], len(corners) - repeats

    def count_before(times: np.ndarray) -> np.ndarray:
        cycles = np.floor((times - corners[0]) / period) * repeats
        return cycles * each + np.searchsorted(corners[:each], times - cycles * period)

    first = count_before(starts)
    counts = count_before(ends) - first
    if not counts.sum() <= _MOST_BREAKPOINTS:
        raise HawkesError(
            f"The profile has {counts.sum():.3g} edges in the window, and with inhibition the compensator takes "
            f"at most {_MOST_BREAKPOINTS:,}. Check that the profile and the times have one unit."
        )
    windows, numbers = ranges_of(first, counts.astype(np.int64))
    cycles, within = np.divmod(numbers, each)
    return cycles * period + corners[within.astype(int)], windows
