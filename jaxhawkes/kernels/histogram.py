"""The histogram kernel, and what tilting makes of it."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Scales, Spec, weights_coding
from jaxhawkes.core.parameters import Rule, compiled, finite
from jaxhawkes.core.shapes import Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import weights as mix
from jaxhawkes.kernels.base import BuiltInKernel
from jaxhawkes.kernels.bins import FlatBins, FoundBin, SlopedBins, find_bin
from jaxhawkes.kernels.draws import split

_FEW = 8


class _Binned(BuiltInKernel):
    """A mixture of laws on adjacent bins."""

    edges: Array
    weights: Array

    _vector_fields = ("edges", "weights")
    _support_fields = ("edges",)

    def __post_init__(self) -> None:
        super().__post_init__()
        n_edges = mix.count_last_axis("edges", self.edges, "bins' edges")
        if n_edges != mix.count_last_axis("weights", self.weights, "bins' masses") + 1:
            raise HawkesError(
                f"edges has shape {self.edges.shape} and weights has shape {self.weights.shape}; "
                "along the last axis, K bins need K + 1 edges and K weights."
            )

    def _bins(self) -> FlatBins | SlopedBins:
        """The bins, along a last axis."""
        return FlatBins(self.edges[..., :-1], self.edges[..., 1:])

    def _choose(self, stream: Stream, weights: Array) -> FlatBins | SlopedBins:
        """One bin in each lane."""
        index, bins = mix.choose(stream.uniform(0), weights), self._bins()
        return type(bins)(*(mix.pick(index, field) for field in bins))

    def _within_bins(self, t: ArrayLike) -> Array:
        """The point of each bin that is nearest to t. Unlike `clip`, at an edge it moves in one bin only."""
        bins, t = self._bins(), jnp.expand_dims(t, -1)
        return jnp.where(t < bins.low, bins.low, jnp.where(t >= bins.high, bins.high, t))

    @compiled
    def density(self, t: ArrayLike) -> Array:
        bins, point = self._bins(), jnp.expand_dims(t, -1)
        outside = (point < bins.low) | (point >= bins.high)
        return mix.weighted(self.weights, jnp.where(outside, 0, bins.density(self._within_bins(t)))).sum(-1)

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        bins = self._bins()
        return mix.weighted(self.weights, bins.mass(bins.low, self._within_bins(t))).sum(-1)

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        return mix.mixed_cgf(self.weights, self._bins().cgf(jnp.expand_dims(eta, -1)))

    @compiled
    def tilt(self, eta: ArrayLike) -> "TiltedHistogram":
        weights = mix.tilted_weights(self.weights, self._bins().cgf(jnp.expand_dims(eta, -1)))
        return TiltedHistogram(self.edges, weights, self._slope() + eta)

    def _slope(self) -> Array:
        return jnp.zeros((), self.edges.dtype)

    def draw_delays(self, stream: Stream) -> Array:
        return self._choose(stream, self.weights).draw(stream)

    def find_mean_delay(self) -> Array:
        return mix.average(self.weights, self._bins().mean())

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        chosen = self._choose(stream, mix.weighted(self.weights, self._bins().mean()))
        return split(chosen.draw_by_length(stream), stream.uniform(2))

    def _late_masses(self, age: Array) -> Array:
        bins = self._bins()
        return mix.weighted(self.weights, bins.mass(self._within_bins(age), bins.high))

    def share_later_than(self, age: Array) -> Array:
        return mix.added_up(self._late_masses(age))

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        masses = self._late_masses(age)
        chosen = self._choose(stream, masses)
        rest = chosen._replace(low=jnp.maximum(chosen.low - age, 0), high=chosen.high - age)
        return jnp.where((masses > 0).any(-1), rest.draw(stream), 0)

    def fit_spec(self, scales: Scales) -> Spec:
        return {"edges": None, "weights": weights_coding(self.weights)}

    def _rules(self) -> list[Rule]:
        edges = self.edges
        holds = (edges[..., 0] >= 0) & (edges[..., 1:] > edges[..., :-1]).all(-1) & (edges[..., -1] < np.inf)
        demand = "they must be finite, start at 0 or above, and increase strictly."
        return [Rule("edges", edges, holds, demand), mix.weights_rule(self.weights)]

    def _harmless(self) -> Self:
        return super()._harmless()._replace(edges=jnp.arange(self.edges.shape[-1], dtype=self.edges.dtype))

    def with_valid_pairs(self) -> Self:
        edges = jnp.where(jnp.expand_dims(self._rules()[0].holds, -1), self.edges, self._harmless().edges)
        return self._replace(edges=edges, weights=mix.repaired_weights(self.weights))


class Histogram(_Binned):
    """f(t) = weights[k] / (edges[k + 1] - edges[k]) on [edges[k], edges[k + 1]), with the weights normalised.

    `weights` holds the bins' masses, not their heights, and broadcasts to `(d, d, K)`, indexed
    `[source, target, bin]`. `edges` broadcasts to `(d, d, K + 1)` and may start above 0.

    >>> Histogram([0.0, 1.0, 3.0], [1.0, 1.0]).density([0.5, 2.0, 4.0]).tolist()
    [0.5, 0.25, 0.0]
    """

    def __init__(self, edges: Nested, weights: Nested) -> None:
        self._set(edges=edges, weights=weights)

    @compiled
    def density(self, t: ArrayLike) -> Array:
        if (found := _search(self, t := jnp.asarray(t))) is None:
            return super().density(t)
        return jnp.where((t < found.low) | (t >= found.high), 0, found.mass / (found.high - found.low))

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        if (found := _search(self, t := jnp.asarray(t))) is None:
            return super().cdf(t)
        return found.before + found.mass * found.share_before(t)

    def share_later_than(self, age: Array) -> Array:
        if (found := _search(self, age)) is None:
            return super().share_later_than(age)
        return found.after + found.mass * (1 - found.share_before(age))

    def log_shape_at(self, t: Array) -> Array:
        low, high, point = self.edges[..., :-1], self.edges[..., 1:], t[..., None]
        heights = mix.scored(self.weights) / (high - low)
        height = jnp.where((point >= low) & (point < high), heights, 0).sum(-1)
        # Rounding can put a draw on its bin's upper edge.
        height = jnp.where(height > 0, height, jnp.where(point == high, heights, 0).sum(-1))
        # Far below any density, yet finite: a mixture asks every component about every delay.
        nothing = -(jnp.finfo(t.dtype).max ** 0.75)
        return jnp.where(height > 0, jnp.log(jnp.where(height > 0, height, 1)), nothing)

    def find_log_area(self) -> Array:
        return jnp.log(mix.scored(self.weights).sum(-1))


def _search(kernel: Histogram, t: Array) -> FoundBin | None:
    """None if there are few bins, or few times for each pair: a sum over all bins is then the cheaper way."""
    size = kernel.weights.shape[-1]
    pairs = np.broadcast_shapes(kernel.edges.shape[:-1], kernel.weights.shape[:-1])
    t = jnp.broadcast_to(t, np.broadcast_shapes(t.shape, pairs))
    worthwhile = size > _FEW and t.size > _FEW * np.prod(pairs)
    return find_bin(kernel.edges, mix.normalised(kernel.weights), t) if worthwhile else None


class TiltedHistogram(_Binned):
    """Bins with the masses `weights`, in each of which the density is ∝ exp(slope · t)."""

    slope: Array

    def _slope(self) -> Array:
        return self.slope

    def _bins(self) -> SlopedBins:
        return SlopedBins(self.edges[..., :-1], self.edges[..., 1:], self.slope[..., None])

    def _rules(self) -> list[Rule]:
        return [*super()._rules(), finite("slope", self.slope)]

    def with_valid_pairs(self) -> Self:
        return super().with_valid_pairs()._replace(slope=jnp.where(jnp.isfinite(self.slope), self.slope, 0))
