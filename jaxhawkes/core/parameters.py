"""What kernels, laws of marks and profiles share: named parameters, and the rules that they obey."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, NamedTuple, NoReturn, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.fields import Packed, unpacking
from jaxhawkes.core.frames import TypeOrder, check_same_order, labels_of
from jaxhawkes.core.pytrees import Record, as_real, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import HawkesError, quote

T = TypeVar("T")
P = ParamSpec("P")
Mapper = Callable[..., object]
"""Takes a parameter, on a device or on the host, and the shape of its axes after those of the types."""

_MOST_LISTED = 12


class Rule(NamedTuple):
    """A condition on one parameter, pair by pair or type by type."""

    name: str
    value: Numbers
    """Shown in the error: one number or one vector for each entry of `holds`."""
    holds: Numbers | np.bool_
    demand: str
    """Completes "decay[0, 1] is -2; ...", with the way out."""
    detail: Numbers | None = None
    """If given, a number for each entry of `holds`, which fills the `{}` in `demand`."""


def positive(name: str, value: Numbers) -> Rule:
    return Rule(name, value, (value > 0) & (value < np.inf), "it must be positive and finite.")


def not_negative(name: str, value: Numbers, remark: str = "") -> Rule:
    return Rule(name, value, (value >= 0) & (value < np.inf), f"it must be finite and not negative.{remark}")


def finite(name: str, value: Numbers) -> Rule:
    return Rule(name, value, (value > -np.inf) & (value < np.inf), "it must be finite.")


def joint(name: str, value: Numbers, holds: Numbers | np.bool_, demand: str) -> Rule:
    """A rule that depends on other parameters too, so that `holds` may have more axes than `value`."""
    return Rule(name, value + np.zeros(np.shape(holds), value.dtype), holds, demand)


def all_hold(rules: list[Rule]) -> Array:
    return functools.reduce(jnp.logical_and, (rule.holds for rule in rules), jnp.asarray(True))


def positive_or_one(value: Array) -> Array:
    return jnp.where(positive("", value).holds, value, 1)


def numpy_of(*values: object) -> ModuleType:
    """NumPy for arrays on the host, where it compiles nothing, and otherwise `jax.numpy`."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def enforce(rule: Rule, where: ArrayLike = True) -> None:
    """Raise at the first entry that breaks a rule on NumPy arrays."""
    broken = ~np.asarray(rule.holds) & np.asarray(where)
    if not broken.any():
        return
    index = tuple(int(i) for i in np.argwhere(broken)[0])
    n_axes = np.ndim(rule.holds)
    value = np.broadcast_to(rule.value, broken.shape + np.shape(rule.value)[n_axes:])[index]
    place = f"[{', '.join(map(str, index))}]" if n_axes else ""
    listed = np.array2string(np.asarray(value), 200, separator=", ", formatter={"float_kind": "{:g}".format})
    demand = rule.demand
    if rule.detail is not None:
        demand = demand.format(np.broadcast_to(rule.detail, broken.shape)[index])
    raise HawkesError(
        f"{rule.name}{place} is {listed if np.size(value) <= _MOST_LISTED else quote(value)}; {demand}"
    )


def flat(tree: object) -> np.ndarray:
    """The leaves laid end to end."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def shaped_like(tree: T, values: np.ndarray) -> T:
    """The inverse of `flat`."""
    leaves, structure = jax.tree.flatten(tree)
    pieces = np.split(values, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, leaves)))


def compiled(method: Callable[P, T]) -> Callable[P, T]:
    """Runs a method of numbers under one `jit`, with both them and its owner in the working precision."""
    jitted, name = jax.jit(standard_promotion(method)), method.__code__.co_varnames[1]

    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        numbers = [as_real(name, value) for value in args[1:]]
        named = {key: as_real(key, value) for key, value in kwargs.items()}
        return jitted(to_working_precision(args[0]), *numbers, **named)

    return call


class Parametric(Record):
    """A record whose fields are real parameters. A user may subclass it, with or without an `__init__`."""

    _vector_fields: ClassVar[tuple[str, ...]] = ()
    """The parameters that have a last axis of components, bins or values."""

    _support_fields: ClassVar[tuple[str, ...]] = ()
    """The parameters that move the edge of a support."""

    _parameter_names: ClassVar[tuple[str, ...]] = ()
    _shared_fields: ClassVar[tuple[str, ...]] = ()
    _own_axes: ClassVar[dict[str, int]] = {}
    """For each parameter that has some, the number of its axes after those of the types."""

    def __init_subclass__(cls) -> None:
        own_init = vars(cls).get("__init__")
        if own_init is None and not inspect.get_annotations(cls) and hasattr(cls.__init__, "__wrapped__"):
            own_init = cls.__init__  # With no new fields, it keeps a hand-written one and its defaults.
        super().__init_subclass__()
        fields = dataclasses.fields(cls)
        cls._parameter_names = tuple(field.name for field in fields if not field.metadata.get("static"))
        cls._shared_fields = tuple(field.name for field in fields if field.metadata.get("shared"))
        declared = {field.name: field.metadata["ndim"] for field in fields if "ndim" in field.metadata}
        cls._own_axes = dict.fromkeys(cls._vector_fields, 1) | declared
        for name in cls._shared_fields:
            setattr(cls, name, unpacking(name))
        # Without guards of its own, the class uses the ones below and can take `@dataclass(frozen=True)`.
        del cls.__setattr__, cls.__delattr__
        if own_init is not None:
            cls.__init__ = _completing(cls, own_init)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        parameters = self._parameters()
        self._set(**{name: Packed.of(name, parameters.pop(name)) for name in self._shared_fields})
        labels = {name: axes for name, value in parameters.items() if any(axes := labels_of(value))}
        check_same_order({name: axes[-1] for name, axes in labels.items() if name in self._vector_fields})
        self._set(**{name: as_real(name, value) for name, value in parameters.items()})
        for name, ndim in self._own_axes.items():
            if name not in self._vector_fields and vars(self)[name].ndim < ndim:
                raise HawkesError(
                    f"{name} has shape {vars(self)[name].shape}; per_pair gave it {ndim} axes of its own."
                )
        if labels:
            # They wait beside the fields, until a model puts the types in its own order.
            self._set(
                _labels={name: axes[: len(axes) - self._own_axes.get(name, 0)] for name, axes in labels.items()}
            )

    def arranged_by(self, place: str, order: TypeOrder) -> Self:
        """The parameters with their types in a model's order, if they were given with labels."""
        if "_labels" not in vars(self):
            return self
        arranged = self._replace()
        for name, axes in vars(arranged).pop("_labels").items():
            arranged._set(**{name: order.arrange(f"{place}.{name}", vars(self)[name], axes)})
        return arranged

    def raise_missing(self, method: str, purpose: str, alternative: str = "") -> NoReturn:
        raise HawkesError(
            f"{purpose} needs the method {method}, which {type(self).__name__} does not define.{alternative}"
        )

    def _parameters(self) -> dict[str, Array]:
        """Without those that default to None and were not given."""
        values = vars(self)
        return {
            name: values[name]
            for name in self._parameter_names
            if name in values and not (values[name] is None and getattr(type(self), name, 0) is None)
        }

    def _map_parameters(self, function: Mapper) -> Self:
        """Apply `function(parameter, shape of its axes after those of the types)` to every parameter."""

        def apply(name: str, value: Array | Packed) -> object:
            if isinstance(value, Packed):
                return value.map(function)
            return function(value, value.shape[max(value.ndim - self._own_axes.get(name, 0), 0) :])

        return self._replace(**{name: apply(name, value) for name, value in self._parameters().items()})

    def find_scoreless(self) -> Self:
        """A bool for each leaf: whether it moves the edge of a support, where a score misses the derivative."""
        moving = {name: True for name in self._parameters() if name in self._support_fields}
        return jax.tree.map(lambda _: False, self)._replace(**moving)

    def fit_spec(self, scales: Scales) -> Spec:
        """How `fit` holds each parameter. By default it may be any real number, unless it moves a support."""
        return {
            name: None if name in self._support_fields else Coding(np.where(value, abs(value), 1))
            for name, value in self._parameters().items()
            if name not in self._shared_fields
        }

    def _rules(self) -> list[Rule]:
        """What makes the parameters valid. It runs on NumPy arrays and on traced ones."""
        rules = []
        for name, value in self._parameters().items():
            for array in jax.tree.leaves(value):
                own = array.ndim if name in self._shared_fields else self._own_axes.get(name, 0)
                rule = finite(name, array)
                rules.append(
                    rule._replace(holds=numpy_of(array).all(rule.holds, tuple(range(-own, 0)))) if own else rule
                )
        return rules

    @standard_promotion
    def obeys_rules(self) -> Array:
        """Whether the parameters of each pair or type obey the rules."""
        return all_hold(self._rules())

    def enforce_rules(self, where: ArrayLike = True) -> None:
        """Raise if the parameters are known now, and break a rule."""
        if is_concrete(self):
            with np.errstate(all="ignore"):
                rules = jax.tree.map(np.asarray, self)._rules()
            for rule in rules:
                enforce(rule, where)


def _assign_once(owner: Parametric, name: str, value: object) -> None:
    """Lets a user's own `__init__` set each field, and nothing change it afterwards."""
    kind = type(owner).__name__
    if name not in {field.name for field in dataclasses.fields(owner)}:
        raise HawkesError(
            f"{kind} sets {name}, which is not one of its fields, so JAX would lose it. "
            f"Declare it in the class body as `{name}: jax.Array`."
        )
    if name in vars(owner):
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}; build a new {kind} instead.")
    owner._set(**{name: value})


# A frozen dataclass may not define this in its body.
Parametric.__setattr__ = _assign_once  # type: ignore[method-assign, assignment]


def _completing(cls: type[Parametric], init: Callable[..., None]) -> Callable[..., None]:
    """A hand-written `__init__`, followed by the defaults and checks that a generated one applies."""

    @functools.wraps(init)
    def complete(owner: Parametric, *args: object, **kwargs: object) -> None:
        init(owner, *args, **kwargs)
        if type(owner) is not cls:
            return  # A subclass called this, and has more to set.
        for field in dataclasses.fields(owner):
            if field.name in vars(owner):
                continue
            if field.default is dataclasses.MISSING:
                raise HawkesError(f"{cls.__name__}.__init__ leaves {field.name} unset; it must set every field.")
            owner._set(**{field.name: field.default})
        owner.__post_init__()

    return complete


def disinherit(cls: type, base: type, changed: str, methods: tuple[str, ...]) -> None:
    """Give `cls` the `methods` of `base`, unless they were written with its method `changed` or after it."""

    def distance(name: str) -> int:
        return next(k for k, parent in enumerate(cls.__mro__) if name in vars(parent))

    for name in methods:
        if distance(name) > distance(changed):
            setattr(cls, name, getattr(base, name))
