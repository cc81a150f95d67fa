"""What a law of marks is, and the little that a user's own has to define."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.parameters import disinherit, numpy_of
from jaxhawkes.core.pytrees import Record, float_dtype, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.streams import Stream
from jaxhawkes.core.typewise import Typewise
from jaxhawkes.errors import HawkesError

At = tuple[Array | None, Array]
"""Each lane's setting, or None if there is only one, and its type."""

SLACK = float(np.finfo(np.float32).eps)
"""A given mark may miss its law's range by this share, since either of them may have been a float32."""


def can_excite(marks: Numbers, impacts: Numbers) -> Array:
    """Whether each mark is finite and has an impact that a rate can be multiplied by."""
    return numpy_of(marks, impacts).isfinite(marks) & (impacts >= 0) & (impacts < np.inf)


class MarkTables(Record):
    """What drawing needs. Every leaf has a first axis of d types or 1, before which the engine puts settings."""

    def draw(self, stream: Stream, at: At, weighted: Array | None) -> tuple[Array, Array]:
        """A mark and its impact in every lane, size-biased where `weighted`. A NaN impact marks a bad draw."""
        raise NotImplementedError


class Marks(Typewise):
    """The law G_i of the mark m of an event of type i, and its impact κ_i(m), which has mean 1.

    An event has κ_i(m) times the usual number of children. To write your own law, list its parameters as
    annotated fields, each of which broadcasts to `(d,)`.

    | define | to use |
    |---|---|
    | `sample` and `impact` | `Empty`, `History`, `intensity`, `compensator`, `log_likelihood`, `residuals` |
    | `sample_weighted` | `Ancestral` |
    | `log_density` | gradients of `expectation` |

    >>> class LogNormal(Marks):
    ...     sigma: jax.Array
    ...
    ...     def sample(self, key):
    ...         return self.sigma * jax.random.normal(key)
    ...
    ...     def impact(self, m):
    ...         return jnp.exp(m - self.sigma**2 / 2)
    ...
    ...     def sample_weighted(self, key):
    ...         return self.sigma**2 + self.sample(key)
    """

    def sample(self, key: Array) -> Array:
        """One mark, for a law that holds the parameters of one type."""
        self.raise_missing("sample(key)", "Drawing marks")

    def sample_weighted(self, key: Array) -> Array:
        """One mark from the size-biased law κ(m) G(dm): that of an event which is known to have a child."""
        self.raise_missing("sample_weighted(key)", "A stationary start", " Empty() and History do without it.")

    def impact(self, m: ArrayLike) -> Array:
        """κ(m), scaled to mean 1, elementwise in m and the types."""
        self.raise_missing("impact(m)", "A model with marks")

    def log_density(self, m: ArrayLike) -> Array:
        """log g(m), elementwise in m and the types."""
        self.raise_missing("log_density(m)", "A gradient with marks")

    def cdf(self, m: ArrayLike) -> Array:
        """P(mark ≤ m), elementwise in m and the types."""
        self.raise_missing("cdf(m)", "A test of the marks' law")

    def defines_method(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Marks, method)

    def require_weighted(self) -> None:
        """Raise unless the law can serve a stationary start."""
        if not self.defines_method("sample_weighted"):
            Marks.sample_weighted(self, None)  # type: ignore[arg-type]

    def impacts_of(self, types: Numbers, m: Numbers) -> Array:
        return self.for_types(types).call_each("impact", m.shape, m)

    def log_densities_of(self, types: Numbers, m: Numbers) -> Array:
        return self.for_types(types).call_each("log_density", m.shape, m)

    def are_in_range(self, types: Array, m: Array) -> Array:
        """Whether the law can give each mark, as far as that is known."""
        possible = can_excite(m, self.impacts_of(types, m))
        return (
            possible & (self.log_densities_of(types, m) > -jnp.inf)
            if self.defines_method("log_density")
            else possible
        )

    def mean_square_impact(self) -> Array:
        """E κ², with shape `(d,)` or `(1,)`. It may be `+inf`, as it is where it is unknown."""
        return jnp.full(1, jnp.inf, float_dtype())

    def make_tables(self) -> MarkTables:
        return _OwnLaw(self.with_type_axis())


class _OwnLaw(MarkTables):
    """Draws through the public methods."""

    law: Marks

    @standard_promotion
    def draw(self, stream: Stream, at: At, weighted: Array | None) -> tuple[Array, Array]:
        laws = jax.tree.map(lambda x: lookup(x, *at), self.law)
        keys, shape = stream.child(0).keys(), stream.shape
        mark = laws.call_each("sample", shape, keys)
        if weighted is not None:
            biased = (
                laws.call_each("sample_weighted", shape, keys)
                if laws.defines_method("sample_weighted")
                else jnp.nan
            )
            mark = jnp.where(weighted, biased, mark)
        impact = laws.call_each("impact", shape, mark)
        return mark, jnp.where((impact >= 0) & ~jnp.isnan(mark), impact, jnp.nan)


class BuiltInMarks(Marks):
    """A law that draws from tables, and serves `sample` through them."""

    def __init_subclass__(cls) -> None:
        """A subclass with its own `sample` or `impact` inherits nothing that rests on the old one."""
        super().__init_subclass__()
        if BuiltInMarks not in cls.__bases__:
            derived = (
                "sample_weighted",
                "make_tables",
                "mean_square_impact",
                "impacts_of",
                "log_densities_of",
                "are_in_range",
            )
            if cls.sample is not BuiltInMarks.sample:
                disinherit(cls, Marks, "sample", (*derived, "log_density", "cdf"))
            if cls.impact.__module__.rpartition(".")[0] != __package__:
                disinherit(cls, Marks, "impact", derived)

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            n_axes = len(self.type_shape())
        except ValueError:
            n_axes = 2
        if n_axes > 1:
            shapes = ", ".join(f"{name} has shape {value.shape}" for name, value in self._parameters().items())
            lists = ", and each list to (d, K)" if self._vector_fields else ""
            raise HawkesError(f"{shapes}; for d types, each number must broadcast to (d,){lists}.")
        self.enforce_rules()

    def sample(self, key: Array) -> Array:
        """One mark for each type that the parameters describe."""
        return _sample(to_working_precision(self), key, False)

    def sample_weighted(self, key: Array) -> Array:
        """One mark from the size-biased law κ(m) G(dm) for each type that the parameters describe."""
        return _sample(to_working_precision(self), key, True)

    @standard_promotion
    def make_tables(self) -> MarkTables:
        return self.with_type_axis()._tabulate()

    def _tabulate(self) -> MarkTables:
        """The tables of a law whose parameters all have a type axis."""
        raise NotImplementedError


@jax.jit
@standard_promotion
def _sample(law: BuiltInMarks, key: Array, weighted: Array) -> Array:
    shape = law.type_shape()
    types = jnp.arange(int(np.prod(shape)), dtype=jnp.int32)
    tables = jax.tree.map(lambda x: x[None], law.with_type_axis()._tabulate())
    stream = Stream(*jax.random.bits(key, (2, len(types)), jnp.uint32))
    return tables.draw(stream, (None, types), jnp.broadcast_to(weighted, types.shape))[0].reshape(shape)
