"""A step of any optax optimiser. They share an interface, but each family wants other keywords."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.errors import HawkesError, shown

# Some refuse a keyword that they do not know. The first set serves line searches, and all that ignore the rest.
_KEYWORDS = (("value", "grad", "value_fn"), ("obj_fn",), ("grad_fn",), ("value",), ())
_FIRST_STEP, _SHRINKING, _LEAST_STEP = 0.3, 0.3, 1e-9


class Optimizer(NamedTuple):
    """The two functions of an optax optimiser, which make a static argument whatever held them."""

    init: Callable[[Array], object]
    update: Callable[..., tuple[Array, object]]

    @classmethod
    def of(cls, optimizer: object) -> "Optimizer":
        init, update = (getattr(optimizer, name, None) for name in cls._fields)
        if isinstance(optimizer, type) or not (callable(init) and callable(update)):
            raise HawkesError(f"optimizer is {shown(optimizer)}; it must be None or one such as optax.adam(0.1).")
        return cls(init, update)

    @classmethod
    def default(cls) -> "Optimizer":
        """Rprop reads only the gradient's signs and finds each coordinate's own step, so it suits every scale."""
        # Only a search that has to be traced pays for the import, which must not become part of the trace.
        with jax.core.eval_context():
            import optax
        return cls.of(optax.rprop(_FIRST_STEP, eta_minus=_SHRINKING, min_step_size=_LEAST_STEP))

    def first_state(self, position: Array) -> object:
        try:
            return jax.tree.map(jnp.asarray, self.init(position))
        except Exception as error:
            raise _unusable(error) from error

    def step(
        self, gradient: Array, state: object, position: Array, value: Array, objective: Callable[[Array], Array]
    ) -> tuple[Array, object]:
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


def _shaped_like(old: Array, new: Array) -> Array:
    return jnp.broadcast_to(new, old.shape).astype(old.dtype)


def _unusable(error: Exception) -> HawkesError:
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    return HawkesError(
        f"optimizer cannot search a plain array of parameters under jit; it raised {type(error).__name__}: "
        f"{reason}. Leave it out, as the default needs no learning rate, or use one such as optax.adam(0.1)."
    )
