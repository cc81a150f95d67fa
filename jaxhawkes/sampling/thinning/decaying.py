"""The memory of exponential kernels, which is one sum for each decay. Thinning is Ogata's."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.backend.native import stored
from jaxhawkes.core.shapes import ByType, Scalar
from jaxhawkes.core.status import Code
from jaxhawkes.kernels.weights import added_up
from jaxhawkes.sampling.thinning.dice import Dice, Roll
from jaxhawkes.sampling.thinning.memory import Candidate
from jaxhawkes.sampling.thinning.scalars import Clock, covering, entry
from jaxhawkes.sampling.thinning.tables import Tables

_SUMS_FOR_A_UNIT_OF_WORK = 32


def by_target(sums: Array) -> ByType:
    """Sums `[..., source or 1, target, term]`, added up for each target."""
    return added_up(jnp.moveaxis(added_up(sums), -2, -1))


def in_row(sums: Array, source: Array, jumps: Array) -> Array:
    """`sums` with one event's `jumps[..., target, term]` added. Sources that share their decays share a row."""
    rows, jumps = sums.shape[-3], jumps[..., None, :, :]
    return sums + (jumps if rows == 1 else jnp.where(np.arange(rows)[:, None, None] == source, jumps, 0))


def work_of(sums: Array) -> int:
    return 1 + sums.size // _SUMS_FOR_A_UNIT_OF_WORK


class Decaying(NamedTuple):
    sums: Array
    """`[source or 1, target, term]`: what each adds to the intensity now, of either sign."""

    @staticmethod
    def dice_width(tables: Tables) -> int:
        return 1 if tables.profile is None else 2

    @classmethod
    def blank(cls, tables: Tables, room: int) -> Self:
        assert tables.history is not None
        return cls(jnp.zeros_like(tables.history))

    @property
    def code(self) -> Array:
        return jnp.int32(Code.OK)

    def at_start(self, tables: Tables, dice: Dice) -> tuple[Self, Dice]:
        assert tables.history is not None
        return self._replace(sums=tables.history), dice

    def propose(self, tables: Tables, clock: Clock, roll: Roll) -> tuple[Self, Candidate]:
        assert tables.terms is not None
        d = len(tables.baseline)
        # Until the next event each sum only moves towards 0.
        ceiling = added_up(tables.baseline + by_target(jnp.maximum(self.sums, 0)))
        gap = stored(jnp.where(ceiling < np.inf, roll.exponentials[0] / ceiling, np.nan))
        clock, sums = clock.later_by(gap), stored(self.sums * jnp.exp(-tables.terms.decays * gap))
        baseline = tables.baseline_at(lane_numbers(d), clock.time, roll.uniforms[-1])
        own_type = stored(covering(jnp.maximum(baseline + by_target(sums), 0), roll.uniforms[0] * ceiling))
        return self._replace(sums=sums), Candidate(
            clock, jnp.minimum(own_type, d - 1), own_type < d, jnp.int32(work_of(sums))
        )

    def remember(
        self, tables: Tables, event: Candidate, impact: Scalar, now: Scalar | None, dice: Dice
    ) -> tuple[Self, Dice]:
        assert tables.terms is not None
        up, down, decays = tables.terms
        jumps = jnp.where(event.real, impact, 0) * (entry(up, event.type) - entry(down, event.type))
        if now is not None:
            jumps *= jnp.exp(entry(decays, event.type) * (event.clock.time - now))
        return self._replace(sums=in_row(self.sums, event.type, jumps)), dice
