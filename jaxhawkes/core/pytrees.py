"""Immutable records that JAX can transform, and the handling of their leaves."""

import contextlib
import dataclasses
import datetime
import decimal
import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.errors import HawkesError, quote

T = TypeVar("T")
P = ParamSpec("P")

_MOST_TO_FILL = 2**28

STATIC = {"static": True}
"""Metadata of a field that belongs to a record's structure, not to its leaves."""


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Record:
    """Every subclass is a frozen dataclass and a pytree.

    JAX rebuilds pytrees around placeholders and batched leaves, so rebuilding skips `__init__` and its checks.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]
        keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]
        defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}

        def flatten(record: Record) -> tuple[list[object], tuple[object, ...]]:
            values = vars(record)
            if not values.keys() >= defaults.keys():  # It was pickled before the class had all its fields.
                values = defaults | values
            return [values[name] for name in dynamic], tuple(values[name] for name in static)

        def flatten_with_keys(
            record: Record,
        ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], tuple[object, ...]]:
            children, structure = flatten(record)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip(dynamic + static, (*children, *structure), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **values: object) -> None:
        """Set fields during construction."""
        vars(self).update(values)

    def _replace(self, **values: object) -> Self:
        """A copy with other values, unchecked."""
        record = object.__new__(type(self))
        vars(record).update(vars(self), **values)
        return record


def float_dtype() -> np.dtype:
    """float32, or float64 when the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with NumPy's broadcasting and JAX's usual promotion of types, whatever the user has set."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call


def is_concrete(*trees: object) -> bool:
    """Whether every leaf has a value now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def value_of(scalar: Array) -> float:
    """A concrete scalar as a Python number. `float` takes ten times as long, which shows in a short path."""
    return np.asarray(scalar).item()


def as_real(name: str, value: object) -> Array:
    """`value` as a JAX array of the working precision. Concrete input stays concrete, even under `jit`."""
    dtype = float_dtype()
    if isinstance(value, Array) and value.dtype == dtype and not value.weak_type:
        return value
    if not is_concrete(value):
        return jnp.asarray(value, dtype)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jax.device_put(_numbers(name, value).astype(dtype))


def _numbers(name: str, value: Any) -> np.ndarray:
    if np.ma.is_masked(value):
        raise HawkesError(f"{name} has masked entries; fill them first, as with .filled(0).")
    if hasattr(value, "todense") and math.prod(np.shape(value)) > _MOST_TO_FILL:
        raise HawkesError(
            f"{name} is a sparse matrix of shape {np.shape(value)}, too large to fill. Only a branching "
            "may be sparse; give other parameters as one number or one for each type."
        )
    try:
        array = np.asarray(value.todense() if hasattr(value, "todense") else value)
    except HawkesError as error:
        raise HawkesError(f"{name} must be dense. {error}") from None
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind in "biuf":
        return array
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if any(
        issubclass(kind, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64) for kind in kinds
    ):
        raise HawkesError(
            f"{name} holds dates or durations; it must hold numbers, in the model's unit of time. Subtract an "
            "origin from dates and divide by that unit, as in (dates - origin) / np.timedelta64(1, 'D'). "
            "For the times of events, as_events does that."
        )
    # pandas' nullable columns, fractions and decimals come as objects.
    if all(issubclass(kind, numbers.Real | decimal.Decimal) for kind in kinds):
        with contextlib.suppress(OverflowError, ValueError):
            return array.astype(np.float64)
    raise HawkesError(f"{name} is {quote(value)}; it must be a real number or a rectangular array of them.")


def to_working_precision(tree: T) -> T:
    """`tree` with every leaf a JAX array of the working precision."""
    return jax.tree.map(lambda leaf: as_real("a parameter", leaf), tree)


def as_duration(name: str, value: object) -> Array:
    """One length of time, checked as far as it is known now."""
    # A plain number stays on the host, as putting it on the device takes longer than a short path.
    plain = (
        isinstance(value, int | float | np.integer | np.floating)
        and type(value) is not np.timedelta64
        and -1e38 < value < 1e38
    )
    duration: Any = np.asarray(value, float_dtype()) if plain else as_real(name, value)
    if duration.ndim:
        batch = " For a batch, use jax.vmap." if duration.size > 1 else ""
        raise HawkesError(f"{name} has shape {duration.shape}; it must be one number.{batch}")
    if is_concrete(duration) and not 0 <= float(duration) < np.inf:
        raise HawkesError(f"{name} is {value}; it must be finite in {duration.dtype} and not negative.")
    return duration


def as_count(name: str, value: Any, least: int) -> int:
    """A whole number that is known now, such as a size."""
    if not is_concrete(value):
        raise HawkesError(
            f"{name} is traced; it sets a shape, so it must be a Python integer or a static argument."
        )
    try:
        if value == int(value) and value >= least and not isinstance(value, bool):
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise HawkesError(f"{name} is {quote(value)}; it must be a whole number of at least {least}.")


def evaluate_now(function: Callable[..., T], *arguments: object) -> T:
    """A jitted function of concrete arguments, computed now even while the caller is being traced."""
    if jax.sharding.get_abstract_mesh().empty:
        with jax.core.eval_context():
            return function(*arguments)
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return function(*arguments)
