"""What a kernel is, and the little that a user's own has to define."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.fields import elementwise
from jaxhawkes.core.parameters import Mapper, Parametric, disinherit
from jaxhawkes.core.pytrees import Record, as_real, float_dtype, standard_promotion, to_working_precision
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError

_METHODS_OF_THE_LAW = (
    *("density", "cdf", "cgf", "tilt", "find_tilt_limit", "log_shape_at", "find_log_area"),
    *(
        "draw_delays",
        "find_mean_delay",
        "draw_straddling_delays",
        "share_later_than",
        "draw_late_delays",
        "density_falls",
        "make_envelope",
    ),
)


class Envelope(Record):
    """A rejection sampler that leaves the retrying to the engine. Its leaves have two pair axes, or are lanes."""

    n_draws: ClassVar[int] = 2
    """An attempt uses the stream's numbers below this."""

    def attempt(self, stream: Stream) -> tuple[Array, Array]:
        """A delay in every lane, and whether it is accepted. An invalid pair gives an accepted NaN."""
        raise NotImplementedError


class Kernel(Parametric):
    """The density f_ij of the delay from an event of type i to a child of type j.

    To write your own, list its parameters as annotated fields and define `sample`. Each parameter
    broadcasts to `(d, d)`, indexed `[source, target]`. A field may instead be `shared()` or `per_pair(ndim)`, and
    then every method sees one pair and one number.

    | define | to use |
    |---|---|
    | `sample` | `Ancestral`, `Empty`, `History` |
    | `cgf` and `tilt` | `Tilted`, `tune` |
    | `density` and `cdf` | `intensity`, `compensator`, `log_likelihood`, `residuals` |
    | `density` | gradients of `expectation` |

    >>> class LogNormal(Kernel):
    ...     mu: jax.Array
    ...     sigma: jax.Array
    ...
    ...     def sample(self, key):
    ...         return jnp.exp(self.mu + self.sigma * jax.random.normal(key))
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls._shared_fields or cls._own_axes.keys() - set(cls._vector_fields):
            for name in {"density", "cdf", "cgf", "tilt"} & vars(cls).keys():
                setattr(cls, name, elementwise(vars(cls)[name]))

    def sample(self, key: Array) -> Array:
        """One delay, for a kernel that holds the parameters of one pair."""
        self.raise_missing("sample(key)", "Drawing paths")

    def cgf(self, eta: ArrayLike) -> Array:
        """ψ_f(η) = log E exp(η delay), elementwise in η and the pairs; `+inf` where it does not exist."""
        self.raise_missing("cgf(eta)", "Tilting", " Ancestral() needs only sample(key).")

    def tilt(self, eta: ArrayLike) -> "Kernel":
        """The kernel with density f(t) exp(η t - ψ_f(η)), elementwise in η and the pairs."""
        self.raise_missing("tilt(eta)", "Tilting", " Ancestral() needs only sample(key).")

    def density(self, t: ArrayLike) -> Array:
        """f(t) for t ≥ 0, elementwise in t and the pairs."""
        self.raise_missing("density(t)", "The intensity")

    def cdf(self, t: ArrayLike) -> Array:
        """P(delay ≤ t) for t ≥ 0, elementwise in t and the pairs."""
        self.raise_missing("cdf(t)", "The compensator")

    # The engine's side. It hands these methods a kernel whose pairs are lanes, shaped like the stream. The
    # defaults need only `sample`; the built-in kernels override them with cheaper draws of the same law.

    def draw_delays(self, stream: Stream) -> Array:
        """A delay in every lane; NaN marks a draw that is no delay."""
        lanes = self.map_pairs(lambda x, tail: jnp.broadcast_to(x, stream.shape + tail))
        try:
            delay = jax.vmap(type(self).sample)(lanes, stream.child(0).keys())
        except (IndexError, ValueError) as error:
            if isinstance(error, HawkesError):
                raise
            raise HawkesError(
                f"A field of {type(self).__name__} is one number in sample, unless it is declared with "
                f"jh.per_pair or jh.shared. sample raised {type(error).__name__}: {error}"
            ) from error
        if delay.shape != stream.shape:
            raise HawkesError(
                f"{type(self).__name__}.sample returned shape {delay.shape[1:]}; it must return one delay."
            )
        return jnp.where(delay >= 0, as_real("a delay", delay), jnp.nan)

    def make_envelope(self) -> Envelope | None:
        """For a kernel with two pair axes, a way to draw with no loop; or None if `draw_delays` is as good."""
        return None

    def find_mean_delay(self) -> Array:
        """The mean delay of each pair; `+inf` if it is infinite or unknown."""
        return jnp.full((), jnp.inf)

    def draw_straddling_delays(self, stream: Stream) -> tuple[Array, Array]:
        """The parts (a, t) of a delay before and after an instant that it covers: density f(a + t) / mean.

        Only lanes whose `find_mean_delay` is finite are read.
        """
        return jnp.zeros(stream.shape), jnp.zeros(stream.shape)

    def share_later_than(self, age: Array) -> Array:
        """The mass p of an envelope of the delays beyond `age`: P(delay > age), or a bound that never rises."""
        return jnp.ones_like(age)

    def draw_late_delays(self, stream: Stream, age: Array) -> Array:
        """A time t with density f(age + t) / `share_later_than(age)` on t > 0. A t ≤ 0 stands for no child."""
        return self.draw_delays(stream) - age

    def density_falls(self) -> Array | None:
        """For a heavy tail, whether each pair's density never rises. `History` then proposes within its window."""
        return None

    def find_tilt_limit(self) -> Array:
        """For each pair, a bound on the η for which `cgf` is finite; `+inf` if none is known."""
        return jnp.full((), jnp.inf)

    # The log density in two parts, for scores: the first is taken for each delay, the second once for each pair.

    def log_shape_at(self, t: Array) -> Array:
        """log f(t) + `find_log_area()`, elementwise in t and the pairs.

        For a delay that overflowed, a built-in kernel gives the chance of that in place of f. A weight of exactly
        0 has no score, and gets the derivative 0.
        """
        density = self.density(jnp.minimum(t, jnp.finfo(t.dtype).max))
        return jnp.log(jnp.where(density == 0, jnp.finfo(t.dtype).tiny, density))

    def find_log_area(self) -> Array:
        """The log of each pair's normaliser; it broadcasts against the pairs."""
        return jnp.zeros((), float_dtype())

    # Parameters.

    def map_pairs(self, function: Mapper) -> Self:
        """Apply `function(parameter, shape of its axes after the pair axes)` to every parameter."""
        return self._map_parameters(function)

    def _computable(self) -> Array:
        """`obeys_rules`, without any costly rule whose breach makes no NaN."""
        return self.obeys_rules()

    def _harmless(self) -> Self:
        """Valid parameters of the same shapes, to stand in for those that have no effect."""
        return self.map_pairs(lambda x, tail: jnp.ones(tail, x.dtype))

    def with_valid_pairs(self) -> Self:
        """The kernel with harmless parameters for every invalid pair, so that an unused one leaks no NaN."""
        return self._kept_where(self.obeys_rules())

    def _kept_where(self, keep: Array) -> Self:
        """The kernel with harmless parameters for every other pair."""
        masks = self.map_pairs(lambda _, tail: keep.reshape(keep.shape + (1,) * len(tail)))
        kept = jax.tree.map(jnp.where, masks, self, self._harmless())
        return kept._replace(**{name: vars(self)[name] for name in self._shared_fields})


class BuiltInKernel(Kernel):
    """A kernel that draws from streams, and serves `sample` through them."""

    def __init_subclass__(cls) -> None:
        """A subclass with its own `sample` has another law, and inherits no method of the old one."""
        super().__init_subclass__()
        disinherit(cls, Kernel, "sample", _METHODS_OF_THE_LAW)

    def sample(self, key: Array) -> Array:
        """One delay for each pair that the parameters describe."""
        return to_working_precision(self)._sample(key)

    @jax.jit
    @standard_promotion
    def _sample(self, key: Array) -> Array:
        # A subclass's `sample` may call this one, and its own `draw_delays` would lead back there.
        draws = (vars(base).get("draw_delays", Kernel.draw_delays) for base in type(self).__mro__)
        draw = next(method for method in draws if method is not Kernel.draw_delays)
        shapes: list[tuple[int, ...]] = []
        self.map_pairs(lambda x, tail: shapes.append(x.shape[: x.ndim - len(tail)]))
        shape = np.broadcast_shapes(*shapes)
        words = jax.random.bits(key, (2, int(np.prod(shape))), jnp.uint32)
        lanes = self.map_pairs(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))
        return draw(lanes, Stream(words[0], words[1])).reshape(shape)
