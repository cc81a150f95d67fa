"""What a profile is, and the little that a user's own has to define."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.parameters import Mapper, Rule, all_hold, compiled, enforce, not_negative
from jaxhawkes.core.pytrees import (
    as_real,
    evaluate_now,
    float_dtype,
    is_concrete,
    standard_promotion,
    to_working_precision,
)
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.typewise import Typewise
from jaxhawkes.profiles.tables import ProfileTables, Setting, flat_tables

_LINES_IN_A_PERIOD = 128
"""A sine is then within 2 · 10⁻⁴ of its lines, whose integrals are within 10⁻⁸ of its own."""
_TRIAL_TIMES = 256
_SLACK = 1 + 1e-5
"""Rounding may lift a factor this far above its bound."""


class Profile(Typewise):
    """profile_j(t), a factor on the baseline of type j, or on its excitation.

    To write your own, list its parameters as annotated fields, each of which broadcasts to `(d,)`. Every method
    sees one type's parameters, returns one number and must be traceable.

    | define | to use |
    |---|---|
    | `factor` and `bound` | `Ancestral`, `Tilted`, `Empty`, `History`, `intensity`, `expectation` |
    | `antiderivative` | `compensator`, `log_likelihood`, `residuals`, `fit`, `check` |
    | `period` or `mean` | `stationary_rates` |

    >>> class Wave(Profile):
    ...     height: jax.Array
    ...
    ...     def factor(self, t):
    ...         return 1 + self.height * jnp.cos(t)
    ...
    ...     def bound(self):
    ...         return 1 + abs(self.height)
    >>> Wave(0.5).value(0.0).tolist()
    [1.5]
    """

    def factor(self, t: Array) -> Array:
        """The factor at one time, which may lie before 0."""
        self.raise_missing("factor(t)", "A model with a profile")

    def bound(self) -> Array:
        """A number that the factor never exceeds. Sampling is quickest with the least one."""
        self.raise_missing("bound()", "A model with a profile")

    def antiderivative(self, t: Array) -> Array:
        """Any function whose derivative is `factor`."""
        self.raise_missing("antiderivative(t)", "The compensator")

    def period(self) -> ArrayLike | None:
        """The time after which the factor repeats, which all types share; None if it does not."""
        return None

    def mean(self) -> ArrayLike:
        """The factor's mean over all time; NaN if it is unknown."""
        if (period := self.period()) is None or not self.has_integral:
            return np.nan
        period = jnp.asarray(period, float_dtype())
        return (self.antiderivative(period) - self.antiderivative(0 * period)) / period

    @compiled
    def value(self, t: ArrayLike) -> Array:
        """The factor at each time, with a last axis of d types, or of length 1 if they share their factors."""
        return self.factors_at(*self._against_types(t))

    @compiled
    def integral(self, t: ArrayLike) -> Array:
        """∫ value from 0 to t, shaped like `value(t)`. It is negative before 0."""
        return self.integrals_at(*self._against_types(t))

    # The library's side, which `Baseline` calls. The defaults need only the methods above.

    @property
    def has_steps(self) -> bool:
        """Whether the factor is constant between the `corners`."""
        return False

    @property
    def has_integral(self) -> bool:
        return type(self).antiderivative is not Profile.antiderivative

    @property
    def has_mean(self) -> bool:
        return type(self).mean is not Profile.mean or (self.has_integral and self.find_period() is not None)

    def factors_at(self, types: Array, t: Array) -> Array:
        """The factor of each type at its time. The two have one shape."""
        return self.for_types(types).call_each("factor", t.shape, t)

    def integrals_at(self, types: Array, t: Array) -> Array:
        """The same for the integral from 0."""
        own = self.for_types(types)
        return own.call_each("antiderivative", t.shape, t) - own.call_each(
            "antiderivative", t.shape, jnp.zeros_like(t)
        )

    def greatest_factors(self) -> Array:
        """Each type's `bound`; shape `(d,)` or `(1,)`."""
        return self._of_each_type("bound")

    def mean_factors(self) -> Array:
        """Each type's `mean`; shape `(d,)` or `(1,)`."""
        return self._of_each_type("mean")

    def find_period(self) -> Numbers | None:
        """`period` as one number, which is known now if the parameters are."""
        with jax.ensure_compile_time_eval():
            period = self.map_types(lambda x, tail: x.reshape(-1, *tail)[0]).period()
        return None if period is None else as_real("the period", period)

    def corners(self) -> Numbers | None:
        """Times between which the factor is, or is as good as, a line: those of one period, with both its ends,
        or else all. None if they are unknown.
        """
        if (period := self.find_period()) is None or not is_concrete(period):
            return None
        return np.linspace(0, float(period), _LINES_IN_A_PERIOD + 1)

    def is_one_before(self, time: float) -> bool:
        """Whether the factor is known to be 1 at all earlier times."""
        return False

    def scale_shares(self, first: float, last: float) -> np.ndarray | None:
        """If the baseline can make up for the scale of the `factors` between two times, each one's share in it."""
        return None

    def describe(self) -> str:
        return type(self).__name__

    def map_shared(self, function: Mapper) -> Self:
        """Apply `function(leaf, its shape)` to the other leaves, which are times and are not fitted."""
        return self

    @standard_promotion
    def make_tables(self, baseline: Array) -> ProfileTables:
        flat = flat_tables(baseline, bounds := self.greatest_factors(), self.find_period())
        return _ThinnedTables(**vars(flat), profile=self.with_type_axis(), bounds=bounds)

    def obeys_rules(self) -> Array:
        return all_hold([rule._replace(holds=rule.holds.all()) for rule in (*self._rules(), *self._trial())])

    def enforce_rules(self, where: ArrayLike = True) -> None:
        super().enforce_rules(where)
        if is_concrete(self):
            for rule in evaluate_now(self._trial):
                enforce(rule)

    def _trial(self) -> list[Rule]:
        """What a user's methods must obey, as far as some fixed times can show it."""
        bound, factor, time, agrees = _try_out(to_working_precision(self))
        name, is_within = type(self).__name__, (factor >= 0) & (factor <= bound * _SLACK)
        return [
            Rule(f"{name}.factor", factor, is_within, "at t = {:g} it must lie between 0 and bound().", time),
            not_negative(f"{name}.bound()", bound),
            Rule(f"{name}.factor", factor, agrees, "antiderivative(t) must have the derivative factor(t)."),
        ]

    def count_rows(self) -> int:
        return max(self.type_shape(), default=1)

    def _against_types(self, t: ArrayLike) -> list[Array]:
        return jnp.broadcast_arrays(jnp.arange(self.count_rows()), jnp.expand_dims(t, -1))

    def _of_each_type(self, method: str) -> Array:
        return self.with_type_axis().call_each(method, (self.count_rows(),))


@jax.jit
@standard_promotion
def _try_out(profile: Profile) -> tuple[Array, Array, Array, Array]:
    """By type: the bound, the trial's factor that is farthest from half of it, its time, and whether the integral
    agrees with the factor.
    """
    profile = jax.lax.stop_gradient(profile)
    bound, period = profile.greatest_factors(), profile.find_period()
    if period is None:
        t = jnp.asarray(np.geomspace([-1e-3, 1e-3], [-1e6, 1e6], _TRIAL_TIMES // 2).ravel(), bound.dtype)
    else:
        t = period * (jnp.arange(_TRIAL_TIMES, dtype=bound.dtype) + 0.5) / _TRIAL_TIMES
    factors = profile.value(t)
    slopes = jax.jvp(profile.integral, (t,), (jnp.ones_like(t),))[1] if profile.has_integral else factors
    # Far times are coarse, so a right integral may seem wrong at some of them.
    agrees = (abs(slopes - factors) <= 1e-3 * bound).mean(0) > 2 / 3
    worst = abs(factors - bound / 2).argmax(0)
    return bound, factors[worst, jnp.arange(len(bound))], t[worst], agrees


class _ThinnedTables(ProfileTables):
    """The tables of a flat profile at the `bounds`, whose immigrants are kept by the factor of a user's own."""

    profile: Profile
    bounds: Array

    thins: ClassVar[bool] = True

    def greatest_share(self, begin: Array | float, end: Array | float) -> Array:
        return jnp.ones_like(self.bounds)

    @standard_promotion
    def share_in_window(self, setting: Setting, types: Array, time: Array) -> Array:
        own = self.profile.map_types(lambda x, _: lookup(x, setting, types))
        bound = lookup(self.bounds, setting, types)
        share = own.call_each("factor", time.shape, time) / jnp.where(bound > 0, bound, 1)
        return jnp.where((share >= 0) & (share <= _SLACK), share, jnp.nan)
