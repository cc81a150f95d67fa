"""What a kernel is, and the little that a user's own has to define."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.pytrees import Record, as_real, to_working_precision
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError

Method = TypeVar("Method", bound=Callable[..., Any])

_METHODS_OF_THE_LAW = (
    *("density", "cdf", "cgf", "tilt", "_tilt_limit"),
    *("_draw", "_mean", "_draw_straddling", "_late_share", "_draw_late"),
)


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


def finite(name: str, value: Any) -> Rule:
    return Rule(name, value, abs(value) < np.inf, "it must be finite.")


def positive_or_one(value: Array) -> Array:
    return jnp.where(positive("", value).holds, value, 1)


def compiled(method: Method) -> Method:
    """Runs a method of t or η under one `jit`, with both it and the kernel in the working precision."""
    jitted, name = jax.jit(method), method.__code__.co_varnames[1]

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        numbers = [as_real(name, value) for value in args]
        named = {key: as_real(key, value) for key, value in kwargs.items()}
        return jitted(to_working_precision(self), *numbers, **named)

    return cast(Method, call)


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

    _parameter_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        own_init = vars(cls).get("__init__")
        super().__init_subclass__()
        fields = dataclasses.fields(cls)
        cls._parameter_names = tuple(field.name for field in fields if not field.metadata.get("static"))
        # Without guards of its own, the class uses the ones below and can take `@dataclass(frozen=True)`.
        del cls.__setattr__, cls.__delattr__
        if own_init is not None:
            cls.__init__ = _completing(cls, own_init)  # type: ignore[method-assign]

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
        """For each pair, a bound on the η for which `cgf` is finite; `+inf` if none is known."""
        return jnp.full((), jnp.inf)

    # Parameters.

    def _parameters(self) -> dict[str, Any]:
        values = vars(self)
        return {name: values[name] for name in self._parameter_names if name in values}

    def _rules(self) -> list[Rule]:
        """What makes the parameters valid. It runs on NumPy arrays and on traced ones."""
        return [finite(name, value) for name, value in self._parameters().items()]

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
        """The kernel with harmless parameters for every invalid pair, so that an unused one leaks no NaN."""
        return self._kept_where(self._valid())

    def _kept_where(self, keep: Array) -> Self:
        """The kernel with harmless parameters for every other pair."""
        masks = self._map_pairs(lambda _, tail: keep.reshape(keep.shape + (1,) * len(tail)))
        return jax.tree.map(jnp.where, masks, self, self._harmless())


def _assign_once(kernel: Kernel, name: str, value: Any) -> None:
    """Lets a user's own `__init__` set each field, and nothing change it afterwards."""
    if name not in {field.name for field in dataclasses.fields(kernel)}:
        raise HawkesError(
            f"{type(kernel).__name__} sets {name}, which is not one of its fields, so JAX would lose it. "
            f"Declare it in the class body as `{name}: jax.Array`."
        )
    if name in vars(kernel):
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}; build a new kernel instead.")
    kernel._set(**{name: value})


# A frozen dataclass may not define this in its body.
Kernel.__setattr__ = _assign_once  # type: ignore[method-assign, assignment]


def _completing(cls: type[Kernel], init: Callable[..., None]) -> Callable[..., None]:
    """A hand-written `__init__`, followed by the defaults and checks that a generated one applies."""

    @functools.wraps(init)
    def complete(kernel: Kernel, *args: Any, **kwargs: Any) -> None:
        init(kernel, *args, **kwargs)
        if type(kernel) is not cls:
            return  # A subclass called this, and has more to set.
        for field in dataclasses.fields(kernel):
            if field.name in vars(kernel):
                continue
            if field.default is dataclasses.MISSING:
                raise HawkesError(f"{cls.__name__}.__init__ leaves {field.name} unset; it must set every field.")
            kernel._set(**{field.name: field.default})
        kernel.__post_init__()

    return complete


class BuiltInKernel(Kernel):
    """A kernel that draws from streams, and serves `sample` through them."""

    def __init_subclass__(cls) -> None:
        """A subclass with its own `sample` has another law, and inherits no method of the old one."""
        super().__init_subclass__()

        def distance(name: str) -> int:
            return next(k for k, base in enumerate(cls.__mro__) if name in vars(base))

        for name in _METHODS_OF_THE_LAW:
            if distance(name) > distance("sample"):
                setattr(cls, name, getattr(Kernel, name))

    def sample(self, key: Array) -> Array:
        """One delay for each pair that the parameters describe."""
        return to_working_precision(self)._sample(key)

    @jax.jit
    def _sample(self, key: Array) -> Array:
        # A subclass's `sample` may call this one, and its own `_draw` would lead back there.
        draws = (vars(base).get("_draw", Kernel._draw) for base in type(self).__mro__)
        draw = next(method for method in draws if method is not Kernel._draw)
        shapes: list[tuple[int, ...]] = []
        self._map_pairs(lambda x, tail: shapes.append(x.shape[: x.ndim - len(tail)]))
        shape = np.broadcast_shapes(*shapes)
        words = jax.random.bits(key, (2, int(np.prod(shape))), jnp.uint32)
        lanes = self._map_pairs(lambda x, tail: jnp.broadcast_to(x, shape + tail).reshape(-1, *tail))
        return draw(lanes, Stream(words[0], words[1])).reshape(shape)
