"""The step from a parent's place to its child's: what a spread is, and the two that are built in."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import expm1
from jaxhawkes.backend.native import unfused
from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Parametric, Rule, disinherit, finite, positive
from jaxhawkes.core.pytrees import as_real, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Lanes, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels.numerics import by_precision


class Spread(Parametric):
    """The density g_ij(x, y; m) of the step from an event of type i and mark m to a child of type j.

    To write your own, list its parameters as annotated fields and define `sample`. Each parameter broadcasts to
    `(d, d)`, indexed `[source, target]`. In a model without marks, m is None.

    | define | to use |
    |---|---|
    | `sample` | `Ancestral`, `Empty`, `History` |
    | `density` | `intensity`, `log_likelihood` |
    | `share_within`, if all directions are alike | `check`, `fit` |

    >>> class Disc(Spread):
    ...     radius: jax.Array
    ...
    ...     def sample(self, key, m=None):
    ...         return self.radius * jax.random.ball(key, 2)
    """

    def sample(self, key: Array, m: ArrayLike | None = None) -> Array:
        """One step, of shape `(2,)`, for a spread that holds the parameters of one pair."""
        self.raise_missing("sample(key, m)", "Drawing places")

    def density(self, x: ArrayLike, y: ArrayLike, m: ArrayLike | None = None) -> Array:
        """g(x, y; m), elementwise in its arguments and the pairs."""
        self.raise_missing("density(x, y, m)", "The intensity at a place")

    def share_within(self, r2: ArrayLike, m: ArrayLike | None = None) -> Array:
        """P(x² + y² ≤ r2), elementwise in its arguments and the pairs."""
        self.raise_missing("share_within(r2, m)", "The likelihood in a region")

    def find_width(self, m: Array | None) -> Array:
        """A typical length of a step, which sets the scale of a quadrature. This one is the median."""
        power = jnp.zeros_like(self.share_within(jnp.ones(()), m))
        for bit in 0.5 ** np.arange(-4, 3):
            power += jnp.where(self.share_within(4**power, m) < 0.5, 1, -1) * float(bit)
        return 2**power

    def draw_steps(self, stream: Stream, m: Lanes | None) -> tuple[Lanes, Lanes]:
        """A step in every lane, for a spread whose pairs are lanes."""
        lanes = self.map_pairs(lambda x, tail: jnp.broadcast_to(x, stream.shape + tail))
        marks = None if m is None else jnp.broadcast_to(m, stream.shape)
        steps = jnp.asarray(jax.vmap(type(self).sample)(lanes, stream.child(0).keys(), marks))
        if steps.shape != (*stream.shape, 2):
            raise HawkesError(
                f"{type(self).__name__}.sample returned shape {steps.shape[1:]}; it must return one step, of "
                "shape (2,)."
            )
        steps = as_real("a step", steps)
        return _short_of_overflow(steps[:, 0]), _short_of_overflow(steps[:, 1])

    def map_pairs(self, function: Callable[[Array, tuple[int, ...]], object]) -> Self:
        """Apply `function(parameter, shape of its axes after the pair axes)` to every parameter."""
        return self._map_parameters(function)

    @standard_promotion
    def with_pair_axes(self) -> Self:
        """Ready to compute with: two pair axes of length d or 1, and ones for every pair that is invalid."""
        spread = to_working_precision(self)
        valid = spread.obeys_rules()

        def with_axes(x: Array, tail: tuple[int, ...]) -> Array:
            x = jnp.where(valid.reshape(valid.shape + (1,) * len(tail)), x, 1)
            return x.reshape((1,) * (2 + len(tail) - x.ndim) + x.shape)

        return spread.map_pairs(with_axes)


def _short_of_overflow(length: Array) -> Array:
    """Steps are added up, and this far out no region can tell one length from another."""
    longest = float(jnp.finfo(length.dtype).max) ** 0.5 / 4
    return jnp.clip(length, -longest, longest)


class RoundSpread(Spread):
    """A spread that is alike in all directions, with the squared width D = size² exp(growth (m - reference))."""

    def __init_subclass__(cls) -> None:
        """A subclass with its own `sample` has another law, and inherits no method of the old one."""
        super().__init_subclass__()
        disinherit(cls, Spread, "sample", ("density", "share_within", "find_width", "draw_steps"))

    def _scaling(self) -> tuple[Array, Array, Array]:
        """The size, the growth and the reference."""
        raise NotImplementedError

    def _standard_distance(self, exponential: Array) -> Array:
        """The r / √D beyond which the share exp(-exponential) lies."""
        raise NotImplementedError

    @standard_promotion
    def sample(self, key: Array, m: ArrayLike | None = None) -> Array:
        """One step, on a last axis, for each pair and mark."""
        marks = None if m is None else as_real("m", m)
        spread = to_working_precision(self)
        shape = np.broadcast_shapes(*(x.shape for x in jax.tree.leaves((spread, marks))))
        stream = Stream(*jax.random.bits(key, (2, *shape), jnp.uint32))
        return jnp.stack(RoundSpread.draw_steps(spread, stream, marks), -1)

    def draw_steps(self, stream: Stream, m: Lanes | None) -> tuple[Lanes, Lanes]:
        width, growth, reference = self._scaling()
        if m is not None:
            width = _short_of_overflow(width * _exp(growth * (m - reference) / 2))
        distance = unfused(lambda x, y: _short_of_overflow(x * _short_of_overflow(y)))(
            width, self._standard_distance(stream.exponential(0))
        )
        return in_any_direction(distance, stream.uniform(1))

    def fit_spec(self, scales: Scales) -> Spec:
        steepest = 5 / scales.marks_spread
        growth = None if scales.marks is None else Coding(1 / scales.marks_spread, -steepest, steepest)
        tail = Coding(low=0.01, high=100, logarithmic=True)
        return {"sigma": scales.width, "scale": scales.width, "tail": tail, "growth": growth, "reference": None}

    def find_width(self, m: Array | None) -> Array:
        return jnp.sqrt(self.squared_width(m))

    @standard_promotion
    def squared_width(self, m: ArrayLike | None = None) -> Array:
        """D, elementwise in m and the pairs. Without a mark, it is that of the reference."""
        size, growth, reference = self._scaling()
        return size**2 if m is None else size**2 * jnp.exp(growth * (as_real("m", m) - reference))


def _squared_length(x: ArrayLike, y: ArrayLike) -> Array:
    return as_real("x", x) ** 2 + as_real("y", y) ** 2


class GaussianSpread(RoundSpread):
    """Normal in each direction, with the variance D = sigma² exp(growth (m - reference)).

    Each parameter broadcasts to `(d, d)`, indexed `[source, target]`.

    >>> round(float(GaussianSpread(1.0).share_within(4.0)), 3)
    0.865
    """

    sigma: Array
    growth: Array
    reference: Array

    def __init__(self, sigma: Nested, growth: Nested = 0.0, reference: Nested = 0.0) -> None:
        self._set(sigma=sigma, growth=growth, reference=reference)

    @standard_promotion
    def density(self, x: ArrayLike, y: ArrayLike, m: ArrayLike | None = None) -> Array:
        inverse = 0.5 / self.squared_width(m)
        return inverse / np.pi * jnp.exp(-_squared_length(x, y) * inverse)

    @standard_promotion
    def share_within(self, r2: ArrayLike, m: ArrayLike | None = None) -> Array:
        return -jnp.expm1(-as_real("r2", r2) / (2 * self.squared_width(m)))

    def _scaling(self) -> tuple[Array, Array, Array]:
        return self.sigma, self.growth, self.reference

    def _standard_distance(self, exponential: Array) -> Array:
        return jnp.sqrt(2 * exponential)

    def _rules(self) -> list[Rule]:
        return [positive("sigma", self.sigma), finite("growth", self.growth), finite("reference", self.reference)]


class PowerLawSpread(RoundSpread):
    """g = tail / π · D^tail (r² + D)^(-1 - tail) at the distance r, with D = scale² exp(growth (m - reference)).

    This is the spread of ETAS. Each parameter broadcasts to `(d, d)`, indexed `[source, target]`.

    >>> round(float(PowerLawSpread(2.0, 1.0).share_within(4.0)), 3)
    0.5
    """

    scale: Array
    tail: Array
    growth: Array
    reference: Array

    def __init__(self, scale: Nested, tail: Nested, growth: Nested = 0.0, reference: Nested = 0.0) -> None:
        self._set(scale=scale, tail=tail, growth=growth, reference=reference)

    @standard_promotion
    def density(self, x: ArrayLike, y: ArrayLike, m: ArrayLike | None = None) -> Array:
        inverse = 1 / self.squared_width(m)
        return self.tail / np.pi * inverse * jnp.exp(-(1 + self.tail) * jnp.log1p(_squared_length(x, y) * inverse))

    @standard_promotion
    def share_within(self, r2: ArrayLike, m: ArrayLike | None = None) -> Array:
        return -jnp.expm1(-self.tail * jnp.log1p(as_real("r2", r2) / self.squared_width(m)))

    def _scaling(self) -> tuple[Array, Array, Array]:
        return self.scale, self.growth, self.reference

    def _standard_distance(self, exponential: Array) -> Array:
        return jnp.sqrt(expm1(exponential / self.tail))

    def _rules(self) -> list[Rule]:
        return [
            positive("scale", self.scale),
            positive("tail", self.tail),
            finite("growth", self.growth),
            finite("reference", self.reference),
        ]


# XLA vectorises these two, whereas it would call the C library for a sine or a float64 power.


def _exp(x: Lanes) -> Lanes:
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    grown = unfused(expm1)(abs(x)) + 1
    return jnp.where(x < 0, 1 / grown, grown)


def in_any_direction(distance: Lanes, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """A step of this length, at the angle 2π (uniform - 1/2): a quarter of it by its series, doubled twice."""
    angle = (uniform - 0.5) * (math.pi / 2)
    sine = cosine = jnp.zeros_like(angle)
    for k in reversed(range(by_precision(5, 9))):
        sine = 1 / math.factorial(2 * k + 1) - angle * angle * sine
        cosine = 1 / math.factorial(2 * k) - angle * angle * cosine
    sine *= angle
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return distance * cosine, distance * sine
