"""Scalar loops that can also step a whole batch together, so that an accelerator waits once a turn for all.

`vmap` alone would select between the old and the new state at every turn, and so copy every array. Here a lane
that has left a loop only stops writing, and an array that changes through `write` alone is not selected.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxhawkes.backend import loops

T = TypeVar("T")

_AXIS = "jaxhawkes_lanes"


class _Scope(NamedTuple):
    active: Array
    written: list[Array]
    """The arrays that a lane which is not active has left as they were."""


_scope: ContextVar[_Scope | None] = ContextVar("scope", default=None)


def in_lockstep(function: Callable[[Array], T], lanes: Array) -> T:
    """`jax.vmap(function)(lanes)`, for a function whose loops and writes are those of this module."""
    everyone = jnp.asarray(True)
    return jax.vmap(lambda lane: _within(_Scope(everyone, []), function, lane), axis_name=_AXIS)(lanes)


def is_lockstep() -> bool:
    return _scope.get() is not None


def write(rows: Array, index: Array, row: Array) -> Array:
    """`rows` with this row at an index that is held in bounds. `rows` must be part of the loop's state."""
    row, scope = row.astype(rows.dtype), _scope.get()
    if scope is None:
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
    place = jnp.where(scope.active, jnp.clip(index, 0, len(rows) - 1), len(rows))
    scope.written.append(rows.at[place].set(row, mode="drop", wrap_negative_indices=False))
    return scope.written[-1]


def only_if(needed: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` or `state`, by a loop of one turn or none. A conditional would copy the state."""
    if (scope := _scope.get()) is None:
        return loops.while_loop(lambda s: s[0], lambda s: (jnp.asarray(False), change(s[1])), (needed, state))[1]
    new, written = _step(scope.active & needed, change, state)
    scope.written.extend(x for x, own in zip(jax.tree.leaves(new), written, strict=True) if own)
    return new


def while_loop(condition: Callable[[T], ArrayLike], body: Callable[[T], T], initial: T) -> T:
    if (scope := _scope.get()) is None:
        return loops.while_loop(condition, body, initial)
    written: list[bool] = []
    unchanged: list[bool] = []

    def turn(state: tuple[Array, T]) -> tuple[Array, T]:
        new, written[:] = _step(state[0], body, state[1])
        unchanged[:] = [x is y for x, y in zip(*map(jax.tree.leaves, (new, state[1])), strict=True)]
        return state[0] & condition(new), new

    first = scope.active & condition(initial), initial
    last = lax.while_loop(lambda state: lax.pmax(state[0].astype(jnp.int32), _AXIS) > 0, turn, first)[1]
    before, (after, structure) = jax.tree.leaves(initial), jax.tree.flatten(last)
    scope.written.extend(x for x, own in zip(after, written, strict=True) if own)
    return jax.tree.unflatten(
        structure, [x if same else y for x, y, same in zip(before, after, unchanged, strict=True)]
    )


def _step(active: Array, change: Callable[[T], T], state: T) -> tuple[T, list[bool]]:
    """`change(state)` in the active lanes; and which leaves were written, and so needed no selection."""
    scope = _Scope(active, [])
    new = _within(scope, change, state)
    written = {id(x) for x in scope.written}

    def select(new: Any, old: Any) -> Any:
        return new if new is old or id(new) in written else jnp.where(active, new, old)

    return jax.tree.map(select, new, state), [id(x) in written for x in jax.tree.leaves(new)]


def _within(scope: _Scope, function: Callable[[Any], T], argument: object) -> T:
    token = _scope.set(scope)
    try:
        return function(argument)
    finally:
        _scope.reset(token)
