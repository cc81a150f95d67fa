"""What the engine asks of a start: how many proposals it makes, and what lies behind each."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.engine.draws import Draws
from jaxhawkes.engine.tables import Payload, Window


class Seed(NamedTuple):
    """The first event that a proposal contributes."""

    time: Array
    type: Array
    exists: Array
    """False for a proposal that is thinned away at once."""
    parent_type: Array
    """-1 for an immigrant."""
    parent_time: Array
    climbs: Array
    """Whether its parent, and the line above it, are yet to be grown."""
    allowance: Array | None = None
    """For the start's own test."""
    observed: Payload | None = None
    """The parent's carried columns, if it was observed and they are needed."""

    @staticmethod
    def immigrant(time: Array, types: Array) -> "Seed":
        return Seed(time, types, jnp.asarray(True), jnp.int32(-1), time, climbs=jnp.asarray(False))


class Trial(NamedTuple):
    """What the test of a proposal has found."""

    hits: Array
    """Events in the window, to the left of a line; for a tilted cluster, its events after time 0."""
    birth_time: Array | None
    """The sum of a tilted cluster's delays."""
    allowance: Array | None


class Past:
    """The engine's side of a start."""

    proposes_once: ClassVar[bool] = False
    """Whether a path has exactly one proposal, and not a Poisson number."""
    one_immigrant: ClassVar[bool] = False
    """The same for the immigrants of a cell."""

    @staticmethod
    def draw_seed(tables: Any, window: Window, setting: Array | None, draws: Draws) -> Seed:
        """A block of proposals. It may use the draws of `CHOICE` and `KERNEL`."""
        raise NotImplementedError

    @staticmethod
    def accepts(trial: Trial) -> Array:
        return trial.hits == 0
