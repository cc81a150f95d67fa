"""Stacks of pending items shared by a whole batch, and the loop that drains them.

A *source* makes new items; an *expansion* pops a block of one stack and pushes what the block yields. A stage
runs only on a full block, until everything before it has run dry, so nearly every lane does useful work.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, read_block
from jaxhawkes.backend.loops import while_loop
from jaxhawkes.backend.moves import append
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.core.status import Code, first_failure, unless

_BACKLOG = 8
"""A stage runs until a later one has this many blocks waiting, since changing stage costs as much as a step."""


class Shape(NamedTuple):
    """The static sizes of a run. None of them has any effect on a path."""

    width: int
    """Lanes in a block."""
    pending: int
    """Items that a branching stack holds beyond its working blocks."""
    trial_blocks: int
    """Blocks of proposals that are tested in one round."""


class Stack(NamedTuple):
    items: Any
    size: Array


class Progress(NamedTuple):
    """What outlasts one drain. Any `fault` stops every loop and fails the whole batch."""

    fault: Array
    steps_left: Array

    def require(self, condition: Array, code: Code) -> "Progress":
        return self._replace(fault=first_failure(self.fault, unless(condition, code)))


class Pool(NamedTuple):
    stacks: dict[str, Stack]
    ledger: Any
    """Whatever the stages keep account of."""
    progress: Progress

    def push(self, name: str, items: Any, keep: Array) -> "Pool":
        stack = self.stacks[name]
        room = len(jax.tree.leaves(stack.items)[0])
        return self._replace(
            stacks={
                **self.stacks,
                name: Stack(*append(stack.items, stack.size, items, keep)),
            },
            progress=self.progress.require(stack.size + len(keep) <= room, Code.MAX_PENDING),
        )

    def check_delays(self, delay: Array, live: Array) -> "Pool":
        return self._replace(progress=self.progress.require(~(live & jnp.isnan(delay)).any(), Code.INVALID_DELAY))


class Source(NamedTuple):
    cursor: Any
    has_more: Callable[[Any], Array]
    step: Callable[[Pool, Any], tuple[Pool, Any]]


class Expansion(NamedTuple):
    name: str
    example: Any
    """Arrays with the structure and dtypes of this stack's items."""
    step: Callable[[Pool, Any, Array], Pool]
    """Takes the pool, a popped block and which of its lanes are live."""
    branches: bool = False
    """Whether an item can yield more than one for its own stack."""


def drain(
    shape: Shape, sources: Sequence[Source], expansions: Sequence[Expansion], ledger: Any, progress: Progress
) -> tuple[Any, Progress, list[Any]]:
    """Run the stages until all are dry; return the ledger, the progress and each source's cursor.

    An expansion may push to its own stack and to later ones. Later stages go first, which keeps the stacks low.
    """
    width = shape.width

    def advance(state: tuple[Pool, list[Any]]) -> tuple[Pool, list[Any]]:
        pool, cursors = state[0], list(state[1])
        dry = jnp.asarray(True)
        for k, source in enumerate(sources):
            pool, cursors[k] = as_one_kernel(partial(_feed, width, source, expansions, pool, cursors[k]))
            dry &= ~source.has_more(cursors[k])
        for k, expansion in enumerate(expansions):
            least = jnp.where(dry, 1, width)
            pool = as_one_kernel(partial(_expand, width, expansion, expansions[k + 1 :], pool, least))
            dry &= pool.stacks[expansion.name].size == 0
        return pool, cursors

    def unfinished(state: tuple[Pool, list[Any]]) -> Array:
        pool, cursors = state
        waiting = [source.has_more(cursor) for source, cursor in zip(sources, cursors, strict=True)]
        waiting += [stack.size > 0 for stack in pool.stacks.values()]
        return _may_step(width, (), pool) & jnp.stack(waiting).any()

    stacks = {expansion.name: _empty_stack(shape, expansion) for expansion in expansions}
    initial = Pool(stacks, ledger, progress), [source.cursor for source in sources]
    pool, cursors = while_loop(unfinished, advance, initial, like=progress.fault)
    return pool.ledger, pool.progress.require(pool.progress.steps_left > 0, Code.MAX_WORK), cursors


def _empty_stack(shape: Shape, expansion: Expansion) -> Stack:
    room = (_BACKLOG + 3) * shape.width + (shape.pending if expansion.branches else 0)
    return Stack(jax.tree.map(lambda x: jnp.zeros(room, x.dtype), expansion.example), jnp.int32(0))


def _may_step(width: int, later: Sequence[Expansion], pool: Pool) -> Array:
    allowed = (pool.progress.fault == Code.OK) & (pool.progress.steps_left > 0)
    for expansion in later:
        allowed &= pool.stacks[expansion.name].size < _BACKLOG * width
    return allowed


def _spend_step(pool: Pool) -> Pool:
    return pool._replace(progress=pool.progress._replace(steps_left=pool.progress.steps_left - 1))


def _feed(width: int, source: Source, later: Sequence[Expansion], pool: Pool, cursor: Any) -> tuple[Pool, Any]:
    return lax.while_loop(
        lambda state: _may_step(width, later, state[0]) & source.has_more(state[1]),
        lambda state: source.step(_spend_step(state[0]), state[1]),
        (pool, cursor),
    )


def _expand(width: int, expansion: Expansion, later: Sequence[Expansion], pool: Pool, least: Array) -> Pool:
    name = expansion.name

    def top_block(pool: Pool) -> Any:
        stack = pool.stacks[name]
        return read_block(stack.items, jnp.maximum(stack.size - width, 0), width)

    def step(state: tuple[Pool, Any]) -> tuple[Pool, Any]:
        pool, block = state
        stack = pool.stacks[name]
        popped = {**pool.stacks, name: stack._replace(size=jnp.maximum(stack.size - width, 0))}
        pool = expansion.step(_spend_step(pool._replace(stacks=popped)), block, lane_numbers(width) < stack.size)
        # Reading the next block here, after the pushes, lets XLA update the stack in place.
        return pool, top_block(pool)

    def ready(state: tuple[Pool, Any]) -> Array:
        return _may_step(width, later, state[0]) & (state[0].stacks[name].size >= least)

    return lax.while_loop(ready, step, (pool, top_block(pool)))[0]
