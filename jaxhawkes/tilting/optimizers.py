"""A step of any optax optimiser. They share an interface, but each family wants other keywords."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.errors import HawkesError, shown

# Some refuse a keyword that they do not know. The first set serves line searches, and all that ignore the rest.
_KEYWORDS = (("value", "grad", "value_fn"), ("obj_fn",), ("grad_fn",), ("value",), ())


class Optimizer(NamedTuple):
    """The two functions of an optax optimiser, which make a static argument whatever held them."""

    init: Callable[..., Any]
    update: Callable[..., Any]

    @classmethod
    def of(cls, optimizer: Any) -> "Optimizer":
        functions = [getattr(optimizer, name, None) for name in cls._fields]
        if isinstance(optimizer, type) or not all(map(callable, functions)):
            raise HawkesError(f"optimizer is {shown(optimizer)}; it must be None or one such as optax.adam(0.1).")
        return cls(optimizer.init, optimizer.update)

    def first_state(self, position: Array) -> Any:
        try:
            return jax.tree.map(jnp.asarray, self.init(position))
        except Exception as error:
            raise _unusable(error) from error

    def step(
        self, gradient: Array, state: Any, position: Array, value: Array, objective: Callable[[Array], Array]
    ) -> tuple[Array, Any]:
        """The move and the next state, in the types of `position` and `state`."""
        offered = {"value": value, "grad": gradient, "value_fn": objective, "obj_fn": objective}
        offered["grad_fn"] = lambda position, _: jax.grad(objective)(position)
        errors = []
        for names in _KEYWORDS:
            try:
                moved = self.update(gradient, state, position, **{name: offered[name] for name in names})
                return jax.tree.map(_shaped_like, (position, state), tuple(moved))
            except Exception as error:
                errors.append(error)
        reason = next((error for error in errors if "unexpected keyword" not in str(error)), errors[-1])
        raise _unusable(reason) from reason


def _shaped_like(old: Array, new: Any) -> Array:
    return jnp.broadcast_to(new, old.shape).astype(old.dtype)


def _unusable(error: Exception) -> HawkesError:
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    return HawkesError(
        f"optimizer cannot search a plain array of parameters under jit; it raised {type(error).__name__}: "
        f"{reason}. Leave it out, as the default needs no learning rate, or use one such as optax.adam(0.1)."
    )
