"""The built-in profiles: steps or lines, which repeat or do not."""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Mapper, Rule, finite, not_negative, numpy_of
from jaxhawkes.core.pytrees import STATIC, as_real, float_dtype, is_concrete, standard_promotion
from jaxhawkes.core.shapes import Nested, Numbers
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.profiles.base import Profile
from jaxhawkes.profiles.tables import (
    ProfileTables,
    Stretches,
    area,
    height,
    stretches_between,
    tabulate,
    within_period,
)

_COARSEST_EDGE = 1e-4
"""Rounding may move an edge by this share of the profile's length without a warning."""


class Tabulated(Profile):
    """K steps or lines between K + 1 `edges`. A subclass says what lies outside the edges."""

    edges: Array
    if TYPE_CHECKING:  # A field of some, and derived in others.

        @property
        def factors(self) -> Array: ...

    _vector_fields = ("edges", "factors")
    _support_fields = ("edges",)
    _repeats: ClassVar[bool]
    has_integral = has_mean = True

    def __post_init__(self) -> None:
        given = self.edges
        super().__post_init__()
        if self.edges.ndim != 1 or len(self.edges) < 2:
            raise HawkesError(
                f"edges has shape {self.edges.shape}; it must list two or more times, which all types share."
            )
        n = len(self.edges)
        if self.factors.ndim not in (1, 2) or self.factors.shape[-1] not in (n - 1, n):
            raise HawkesError(
                f"factors has shape {self.factors.shape}; with {n} edges it must list {n - 1} for steps or {n} "
                "for lines, in one row or in a row for each type."
            )
        if is_concrete(given):
            _check_rounding(np.asarray(given, np.float64), np.asarray(self.edges))
        self.enforce_rules()

    @property
    def has_lines(self) -> bool:
        return self.factors.shape[-1] == self.edges.shape[-1]

    @property
    def has_steps(self) -> bool:
        return not self.has_lines

    def _rows(self) -> Array:
        return jnp.atleast_2d(as_real("factors", self.factors))

    @property
    def _holds(self) -> tuple[bool, bool]:
        """Whether the first factor goes on before the edges, and the last one after them."""
        return False, False

    def _outer_factors(self) -> list[Array]:
        ends = self._rows()[:, :1], self._rows()[:, -1:]
        return [end if holds else jnp.ones_like(end) for end, holds in zip(ends, self._holds, strict=True)]

    def _ends(self) -> tuple[Array, Array, Array]:
        """The edges of stretches that enclose 0, and each type's factors at their left and right ends."""
        edges, rows = as_real("edges", self.edges), self._rows()
        left, right = (rows[:, :-1], rows[:, 1:]) if self.has_lines else (rows, rows)
        if self._repeats:
            period = edges[-1] - edges[0]
            edges -= period * jnp.ceil(edges[0] / period)
            return edges.at[0].min(0).at[-1].max(0), left, right
        before, after = self._outer_factors()
        # The two outer stretches go on for ever. They end here only to reach 0.
        edges = jnp.concatenate([jnp.minimum(edges[:1], 0), edges, jnp.maximum(edges[-1:], 0)])
        left, right = (jnp.concatenate([before, x, after], 1) for x in (left, right))
        return edges, left, right

    def _locate(self, t: Array) -> tuple[Stretches, Array, Array, Array]:
        """The stretches, and for each time its whole periods, its stretch and its offset from the anchor."""
        stretches = stretches_between(*self._ends())
        edges, cycles = stretches.edges, jnp.zeros_like(t)
        if self._repeats:
            cycles, t = within_period(t, edges[0], edges[-1] - edges[0])
        index = jnp.searchsorted(edges[1:-1], t, side="right")
        return stretches, cycles, index, t - stretches.anchor[index]

    @standard_promotion
    def factors_at(self, types: Array, t: Array) -> Array:
        (_, level, slope), _, index, offset = self._locate(t)
        row = types if len(level) > 1 else 0
        if not self.has_lines:
            return jnp.where(jnp.isnan(offset), jnp.nan, level[row, index])
        return height(level[row, index], slope[row, index], jnp.where(jnp.isinf(offset), 0, offset))

    @standard_promotion
    def integrals_at(self, types: Array, t: Array) -> Array:
        stretches, cycles, index, offset = self._locate(t)
        at_edges, at_anchors = stretches.masses(lambda x: jnp.cumsum(x, -1))
        row = types if len(at_edges) > 1 else 0
        within = at_anchors[row, index] + area(stretches.level[row, index], stretches.slope[row, index], offset)
        return within + cycles * (at_edges[:, -1] - at_edges[:, 0])[row] if self._repeats else within

    def greatest_factors(self) -> Array:
        return jnp.maximum(self._rows().max(-1), 0 if self._repeats or all(self._holds) else 1)

    def mean_factors(self) -> Array:
        if not self._repeats:
            return self._outer_factors()[1][:, 0]
        edges, left, right = self._ends()
        return ((left + right) / 2 * jnp.diff(edges)[None]).sum(-1) / (edges[-1] - edges[0])

    def find_period(self) -> Numbers | None:
        edges = np.asarray(self.edges) if is_concrete(self.edges) else self.edges
        return edges[-1] - edges[0] if self._repeats else None

    def corners(self) -> Numbers:
        return self.edges

    def is_one_before(self, time: float) -> bool:
        return not (self._repeats or any(self._holds)) and bool(time <= np.asarray(self.edges)[0])

    def scale_shares(self, first: float, last: float) -> np.ndarray | None:
        edges = np.asarray(self.edges)
        before, after = self._holds
        if not (self._repeats or ((before or edges[0] <= first) and (after or last <= edges[-1]))):
            return None
        return np.convolve(np.diff(edges), [0.5, 0.5]) if self.has_lines else np.diff(edges)

    def describe(self) -> str:
        edges, factors = np.asarray(self.edges), np.asarray(self.factors)
        pieces = f"{len(edges) - 1:,} {'line' if self.has_lines else 'step'}{'s' * (len(edges) > 2)}"
        span = f"from time {edges[0]:g} to {edges[-1]:g}{', the last of which goes on' * self._holds[1]}"
        where = f"that repeat every {edges[-1] - edges[0]:g}" if self._repeats else span
        return f"{pieces} {where}, with factors from {factors.min():g} to {factors.max():g}"

    def shifted_to(self, origin: ArrayLike) -> Self:
        """The profile on a clock whose 0 is `origin`."""
        known = is_concrete(self.edges, origin)
        numpy: ModuleType = np if known else jnp
        edges, origin = (numpy.asarray(x, np.float64 if known else float_dtype()) for x in (self.edges, origin))
        if self._repeats:
            edges, origin = edges - edges[0], numpy.mod(origin - edges[0], edges[-1] - edges[0])
        edges = (edges - origin).astype(float_dtype())
        if known and (np.diff(edges) <= 0).any():
            # Far from the new origin, rounding has joined some edges.
            for k in range(1, len(edges)):
                edges[k] = max(edges[k], np.nextafter(edges[k - 1], edges.dtype.type(np.inf)))
        return self._replace(edges=as_real("edges", edges) if isinstance(self.edges, Array) else edges)

    def map_types(self, function: Mapper) -> Self:
        return self._replace(factors=function(self.factors, self.factors.shape[-1:]))

    def map_shared(self, function: Mapper) -> Self:
        return self._replace(edges=function(self.edges, self.edges.shape))

    def fit_spec(self, scales: Scales) -> Spec:
        factors = Coding(self.factors.max(), low=0, is_amount=True, shares=self.scale_shares(*scales.span))
        return {"edges": None, "factors": factors}

    def _rules(self) -> list[Rule]:
        numpy, edges = numpy_of(self.edges), self.edges
        rising = numpy.concatenate([numpy.ones(1, bool), edges[1:] > edges[:-1]])
        rules = [
            finite("edges", edges),
            Rule("edges", edges, rising, "each edge must be above the one before it."),
            not_negative("factors", self.factors),
        ]
        if self._repeats:
            demand = "they must not all be 0. For a type without immigrants, set its baseline to 0."
            rules.append(Rule("factors", self.factors, (self.factors > 0).any(-1), demand))
        return rules

    def _trial(self) -> list[Rule]:
        return []

    @standard_promotion
    def make_tables(self, baseline: Array) -> ProfileTables:
        return tabulate(as_real("baseline", baseline), *self._ends(), repeats=self._repeats, lines=self.has_lines)


def _check_rounding(given: np.ndarray, rounded: np.ndarray) -> None:
    """Edges far from 0, such as Unix times, may lose their meaning in float32."""
    if not (np.isfinite(rounded).all() and (np.diff(given) > 0).all()):
        return
    way_out = 'Count time from a nearer origin, or call jax.config.update("jax_enable_x64", True).'
    for k in np.flatnonzero(np.diff(rounded) <= 0)[:1]:
        raise HawkesError(
            f"edges[{k}] is {given[k]} and the next is {given[k + 1]}, which float32 cannot tell apart. {way_out}"
        )
    moved = abs(rounded - given)
    if moved.max() > _COARSEST_EDGE * (given[-1] - given[0]):
        warn_caller(f"Rounding to float32 moves edges[{moved.argmax()}] by {moved.max():.3g}. {way_out}")


class Periodic(Tabulated):
    """profile(t + period) = profile(t) for all t, where period = edges[-1] - edges[0].

    With K + 1 edges, K `factors` are steps and K + 1 are joined by lines. They are one row for all types or a
    row for each, and are not rescaled.

    >>> Periodic([0.0, 8.0, 24.0], [2.0, 0.5]).value([1.0, 12.0, 25.0])[:, 0].tolist()
    [2.0, 0.5, 2.0]
    """

    factors: Array

    _repeats = True

    def __init__(self, edges: Nested, factors: Nested) -> None:
        self._set(edges=edges, factors=factors)


class Piecewise(Tabulated):
    """profile(t) = 1 outside the `edges`, which may lie before 0, and follows `factors` between them.

    With K + 1 edges, K `factors` are steps and K + 1 are joined by lines. They are one row for all types or a
    row for each. With `hold="last"` the last factor goes on after the edges, with `"first"` the first one applies
    before them, and `"both"` does both.

    >>> Piecewise([0.0, 4.0], [5.0, 1.0]).value([-1.0, 1.0, 9.0])[:, 0].tolist()
    [1.0, 4.0, 1.0]
    """

    factors: Array
    hold: str | None = dataclasses.field(default=None, metadata=STATIC)

    _repeats = False

    def __init__(self, edges: Nested, factors: Nested, hold: str | None = None) -> None:
        if not isinstance(hold, str | None) or hold not in (None, "first", "last", "both"):
            raise HawkesError(f'hold is {quote(hold)}; it must be "first", "last", "both" or None.')
        self._set(edges=edges, factors=factors, hold=hold)

    @property
    def _holds(self) -> tuple[bool, bool]:
        return self.hold in ("first", "both"), self.hold in ("last", "both")
