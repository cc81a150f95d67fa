"""A mixture of any kernels."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Scales, Spec, weights_coding
from jaxhawkes.core.frames import TypeOrder
from jaxhawkes.core.parameters import Mapper, Rule, compiled
from jaxhawkes.core.shapes import ByPairAndPart, Nested
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.kernels import weights as mix
from jaxhawkes.kernels.base import BuiltInKernel, Kernel


class Mixture(BuiltInKernel):
    """f(t) = Σ_k weights[k] · kernels[k].density(t), with the weights normalised.

    `weights` broadcasts to `(d, d, K)`, indexed `[source, target, component]`. Weights of 0 and 1 give each
    pair its own family; where its weight is 0, a component's parameters have no effect.

    >>> from jaxhawkes.kernels import Exponential, PowerLaw
    >>> float(Mixture([1.0, 1.0], [Exponential(4.0), PowerLaw(3.0, 1.0)]).density(0.0))
    3.0
    """

    weights: ByPairAndPart
    kernels: tuple[Kernel, ...]

    _vector_fields = ("weights",)

    def __init__(self, weights: Nested, kernels: Sequence[Kernel]) -> None:
        self._set(weights=weights, kernels=kernels)

    def __post_init__(self) -> None:
        super().__post_init__()
        kernels = tuple(self.kernels) if isinstance(self.kernels, Iterable) else ()
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise HawkesError(
                f"kernels is {quote(self.kernels)}; it must list one or more kernels, "
                "such as [Exponential(2.0), PowerLaw(2.5, 1.0)]."
            )
        if mix.count_last_axis("weights", self.weights, "components") != len(kernels):
            raise HawkesError(
                f"weights has shape {self.weights.shape} and kernels has length {len(kernels)}; "
                "the last axis of weights must have one entry for each kernel."
            )
        self._set(kernels=kernels)

    @compiled
    def density(self, t: ArrayLike) -> Array:
        return mix.average(self.weights, self._each(lambda kernel: kernel.density(t)))

    @compiled
    def cdf(self, t: ArrayLike) -> Array:
        return mix.average(self.weights, self._each(lambda kernel: kernel.cdf(t)))

    @compiled
    def cgf(self, eta: ArrayLike) -> Array:
        return mix.mixed_cgf(self.weights, self._each(lambda kernel: kernel.cgf(eta)))

    @compiled
    def tilt(self, eta: ArrayLike) -> Self:
        weights = mix.tilted_weights(self.weights, self._each(lambda kernel: kernel.cgf(eta)))
        return self._replace(weights=weights, kernels=tuple(kernel.tilt(eta) for kernel in self.list_components()))

    def list_components(self) -> list[Kernel]:
        """The kernels, with no NaN from one that is unused."""
        return [
            kernel._kept_where(kernel._computable() | (self.weights[..., k] != 0))
            for k, kernel in enumerate(self.kernels)
        ]

    def _each(self, function: Callable[[Kernel], Array]) -> Array:
        """A value for each component, along a last axis."""
        return _stacked(map(function, self.list_components()))

    # Every component draws in every lane, and one draw is kept. They can therefore share one stream.

    def draw_delays(self, stream: Stream) -> Array:
        index, shared = mix.choose(stream.uniform(0), self.weights), stream.child(1)
        return mix.select(index, [kernel.draw_delays(shared) for kernel in self.kernels])

    def find_mean_delay(self) -> Array:
        return mix.average(self.weights, self._each(lambda kernel: kernel.find_mean_delay()))

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        lengths = mix.weighted(self.weights, _stacked(kernel.find_mean_delay() for kernel in self.kernels))
        index, shared = mix.choose(stream.uniform(0), lengths), stream.child(1)
        before, after = zip(*(kernel.draw_straddling_delays(shared) for kernel in self.kernels), strict=True)
        return mix.select(index, list(before)), mix.select(index, list(after))

    def _late_shares(self, age: Array) -> Array:
        return mix.weighted(self.weights, _stacked(kernel.share_later_than(age) for kernel in self.kernels))

    def share_later_than(self, age: Array) -> Array:
        return mix.added_up(self._late_shares(age))

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        shares = self._late_shares(age)
        index, shared = mix.choose(stream.uniform(0), shares), stream.child(1)
        time = mix.select(index, [kernel.draw_late_delays(shared, age) for kernel in self.kernels])
        return jnp.where((shares == 0).all(-1), 0, time)

    def log_shape_at(self, t: Array) -> Array:
        logs = self._each(lambda kernel: kernel.log_shape_at(t) - kernel.find_log_area())
        used = self.weights > 0
        terms = jnp.where(used, logs + jnp.log(jnp.where(used, self.weights, 1)), -jnp.inf)
        return jax.nn.logsumexp(terms, -1)

    def find_log_area(self) -> Array:
        return jnp.log(mix.scored(self.weights).sum(-1))

    def find_tilt_limit(self) -> Array:
        return mix.least(self.weights, _stacked(kernel.find_tilt_limit() for kernel in self.kernels))

    def _parameters(self) -> dict[str, Array]:
        return {name: value for name, value in super()._parameters().items() if name != "kernels"}

    def fit_spec(self, scales: Scales) -> Spec:
        return {"weights": weights_coding(self.weights)}

    def _rules(self) -> list[Rule]:
        rules = [mix.weights_rule(self.weights)]
        for k, kernel in enumerate(self.kernels):
            for rule in kernel._rules():
                holds = rule.holds | (self.weights[..., k] == 0)
                tail = np.shape(rule.value)[np.ndim(rule.holds) :]
                values = rule.value + np.zeros(np.shape(holds) + tail, rule.value.dtype)
                rules.append(rule._replace(name=f"kernels[{k}].{rule.name}", value=values, holds=holds))
        return rules

    def map_pairs(self, function: Mapper) -> Self:
        mapped = super().map_pairs(function)
        return mapped._replace(kernels=tuple(kernel.map_pairs(function) for kernel in self.kernels))

    def _computable(self) -> Array:
        parts = _stacked(kernel._computable() for kernel in self.kernels)
        return (parts | (self.weights == 0)).all(-1) & mix.weights_rule(self.weights).holds

    def arranged_by(self, place: str, order: TypeOrder) -> Self:
        arranged = super().arranged_by(place, order)
        kernels = tuple(
            kernel.arranged_by(f"{place}.kernels[{k}]", order) for k, kernel in enumerate(self.kernels)
        )
        return arranged if kernels == self.kernels else arranged._replace(kernels=kernels)

    def find_scoreless(self) -> Self:
        return super().find_scoreless()._replace(kernels=tuple(kernel.find_scoreless() for kernel in self.kernels))

    def _harmless(self) -> Self:
        return super()._harmless()._replace(kernels=tuple(kernel._harmless() for kernel in self.kernels))

    def with_valid_pairs(self) -> Self:
        kernels = tuple(kernel.with_valid_pairs() for kernel in self.kernels)
        return self._replace(weights=mix.repaired_weights(self.weights), kernels=kernels)


def _stacked(values: Iterable[Array]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values), -1)
