"""Columns that events inherit, such as places: a child has its parent's value plus a step.

A seed's value is its immigrant's plus the steps along its line. The immigrant's is drawn with the proposal, since
it depends on nothing else, and the test adds each ancestor's step as it climbs. When an accepted line is climbed
again for its right sides, the same keys give the same steps, which lead back from the seed to each ancestor.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp

from jaxhawkes.backend.moves import when
from jaxhawkes.backend.native import stored
from jaxhawkes.core.inherited import Inherited
from jaxhawkes.core.shapes import Lanes
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.tables import Payload, Window

_DRAWS_AHEAD = 2


def purposes(window: Window) -> dict[int, int]:
    """For `draw_ahead`."""
    return {purpose: _DRAWS_AHEAD for _, _, purpose in _columns(window)}


def draw_steps(
    window: Window, draws: Draws, setting: Lanes | None, pair: tuple[Lanes, Lanes], parent_mark: Lanes | None
) -> Payload:
    steps = {
        name: column.draw_steps(draws(purpose), setting, pair, parent_mark)
        for name, column, purpose in _columns(window)
    }
    return stored(steps)


def with_immigrants(
    window: Window, draws: Draws, setting: Lanes | None, wanted: Lanes, values: Payload
) -> Payload:
    """`values`, with an immigrant's in the lanes that are `wanted`. Those lanes have used no step."""

    def draw(values: Payload) -> Payload:
        own = {
            name: column.draw_for_immigrants(draws(purpose), setting, wanted)
            for name, column, purpose in _columns(window)
        }
        return jax.tree.map(partial(jnp.where, wanted), own, values)

    return when(wanted.any(), draw, values)


def _columns(window: Window) -> Iterator[tuple[str, Inherited, int]]:
    for k, name in enumerate(sorted(window.inherited)):
        yield name, window.inherited[name], Purpose.INHERITED + k
