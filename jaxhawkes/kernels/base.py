"""What a kernel is, and the little that a user's own has to define."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.errors import HawkesError
from jaxhawkes.pytrees import Record, as_real
from jaxhawkes.streams import Stream


class Rule(NamedTuple):
    """A condition on one parameter, pair by pair."""

    name: str
    value: Any
    """Shown in the error: one number or one vector for each pair."""
    holds: Any
    """True or false for each pair."""
    demand: str
    """Completes "decay[0, 1] is -2; ...", with the way out."""


def positive(name: str, value: Any) -> Rule:
    return Rule(name, value, (value > 0) & (value < np.inf), "it must be positive and finite.")


class Kernel(Record):
    """The density f_ij of the delay from an event of type i to a child of type j.

    To write your own, list its parameters as annotated fields and define `sample`. Each parameter
    broadcasts to `(d, d)`, indexed `[source, target]`.

    | define | to use |
    |---|---|
    | `sample` | `Ancestral`, `Empty`, `History` |
    | `cgf` and `tilt` | `Tilted`, `tune` |
    | `density` and `cdf` | `intensity`, `compensator`, `log_likelihood`, `residuals` |

    >>> class LogNormal(Kernel):
    ...     mu: jax.Array
    ...     sigma: jax.Array
    ...
    ...     def sample(self, key):
    ...         return jnp.exp(self.mu + self.sigma * jax.random.normal(key))
    """

    _vector_fields: ClassVar[tuple[str, ...]] = ()
    """The parameters that have a last axis of components or bins."""

    def __post_init__(self) -> None:
        self._set(**{name: as_real(name, value) for name, value in self._parameters().items()})

    def sample(self, key: Array) -> Array:
        """One delay, for a kernel that holds the parameters of one pair."""
        self._missing("sample(key)", "Drawing paths")

    def cgf(self, eta: ArrayLike) -> Array:
        """ψ_f(η) = log E exp(η delay), elementwise in η and the pairs; `+inf` where it does not exist."""
        self._missing("cgf(eta)", "Tilting", " Ancestral() needs only sample(key).")

    def tilt(self, eta: ArrayLike) -> "Kernel":
        """The kernel with density f(t) exp(η t - ψ_f(η)), elementwise in η and the pairs."""
        self._missing("tilt(eta)", "Tilting", " Ancestral() needs only sample(key).")

    def density(self, t: ArrayLike) -> Array:
        """f(t) for t ≥ 0, elementwise in t and the pairs."""
        self._missing("density(t)", "The intensity")

    def cdf(self, t: ArrayLike) -> Array:
        """P(delay ≤ t) for t ≥ 0, elementwise in t and the pairs."""
        self._missing("cdf(t)", "The compensator")

    def _missing(self, method: str, purpose: str, alternative: str = "") -> NoReturn:
        raise HawkesError(
            f"{purpose} needs the method {method}, which {type(self).__name__} does not define.{alternative}"
        )

    # The engine's side. It hands these methods a kernel whose pairs are lanes, shaped like the stream. The
    # defaults need only `sample`; the built-in kernels override them with cheaper draws of the same law.

    def _draw(self, stream: Stream) -> Array:
        """A delay in every lane; NaN marks a draw that is no delay."""
        lanes = self._map_pairs(lambda x, tail: jnp.broadcast_to(x, stream.shape + tail))
        delay = jax.vmap(type(self).sample)(lanes, stream.child(0).keys())
        if delay.shape != stream.shape:
            raise HawkesError(
                f"{type(self).__name__}.sample returned shape {delay.shape[1:]}; it must return one delay."
            )
        return jnp.where(delay >= 0, as_real("a delay", delay), jnp.nan)

    def _mean(self) -> Array:
        """The mean delay of each pair; `+inf` if it is infinite or unknown."""
        return jnp.full((), jnp.inf)

    def _draw_straddling(self, stream: Stream) -> tuple[Array, Array]:
        """The parts (a, t) of a delay before and after an instant that it covers: density f(a + t) / mean.

        Only lanes whose `_mean` is finite are read.
        """
        return jnp.zeros(stream.shape), jnp.zeros(stream.shape)

    def _late_share(self, age: Array) -> Array:
        """The mass p of an envelope of the delays beyond `age`: P(delay > age), or a bound of it."""
        return jnp.ones_like(age)

    def _draw_late(self, stream: Stream, age: Array) -> Array:
        """A time t with density f(age + t) / `_late_share(age)` on t > 0. Any t ≤ 0 stands for no child."""
        return self._draw(stream) - age

    def _tilt_limit(self) -> Array:
        """A bound on the η for which `cgf` is finite, for each pair; `+inf` if there is none or it is unknown."""
        return jnp.full((), jnp.inf)

    # Parameters.

    def _parameters(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if not field.metadata.get("static")}

    def _rules(self) -> list[Rule]:
        """What makes the parameters valid. Written with operators alone, it runs on NumPy and traced arrays."""
        return [
            Rule(name, value, abs(value) < np.inf, "it must be finite.")
            for name, value in self._parameters().items()
        ]

    def _map_pairs(self, function: Callable[[Any, tuple[int, ...]], Any]) -> Self:
        """Apply `function(parameter, shape of its axes after the pair axes)` to every parameter."""
        return self._replace(
            **{
                name: function(value, value.shape[-1:] if name in self._vector_fields else ())
                for name, value in self._parameters().items()
            }
        )

    def _valid(self) -> Array:
        """Whether each pair's parameters obey the rules."""
        valid = jnp.asarray(True)
        for rule in self._rules():
            valid &= rule.holds
        return valid

    def _harmless(self) -> Self:
        """Valid parameters of the same shapes, to stand in for those that have no effect."""
        return self._map_pairs(lambda x, tail: jnp.ones(tail, x.dtype))

    def _repaired(self) -> Self:
        """The kernel with harmless parameters for every invalid pair, so that no NaN leaks from an unused one."""
        valid = self._valid()
        masks = self._map_pairs(lambda _, tail: valid.reshape(valid.shape + (1,) * len(tail)))
        return jax.tree.map(jnp.where, masks, self, self._harmless())


class BuiltInKernel(Kernel):
    """A kernel that draws from streams, and serves `sample` through them."""

    def sample(self, key: Array) -> Array:
        """One delay for each pair that the parameters describe."""
        shapes: list[tuple[int, ...]] = []
        self._map_pairs(lambda x, tail: shapes.append(x.shape[: x.ndim - len(tail)]))
        shape = np.broadcast_shapes(*shapes)
        words = jax.random.bits(key, (2, int(np.prod(shape))), jnp.uint32)
        lanes = self._map_pairs(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))
        return lanes._draw(Stream.of_words(words[0], words[1])).reshape(shape)
