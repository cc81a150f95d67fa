"""The empty start: the paper's naive method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.choices import Choices, choices_and_totals, choose
from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.pytrees import as_duration, float_dtype
from jaxhawkes.core.status import Code, unless
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Window
from jaxhawkes.model import Hawkes
from jaxhawkes.starts.base import PlanOptions, Start, StartPlan
from jaxhawkes.starts.transient import expected_events


class _EmptyTables(NamedTuple):
    types: Array | Choices
    """Running shares of the immigrants of each type."""
    burn_in: Array


class Empty(Start):
    """No events before `-burn_in`. It is not stationary: rates fall short by a bias that fades with the burn-in.

    The model may be unstable. `work` is one for each immigrant before 0 and one for each event before 0.

    >>> import jax, jaxhawkes as jh
    >>> int(jh.sample(jax.random.key(0), jh.load_model("paper_2d"), 1.0, start=Empty()).work)
    0
    """

    burn_in: Array

    def __init__(self, burn_in: ArrayLike = 0.0) -> None:
        self._set(burn_in=as_duration("burn_in", burn_in))

    @property
    def earliest(self) -> Array:
        return -self.burn_in

    def check_against(self, model: Hawkes) -> None:
        as_duration("burn_in", self.burn_in)

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        baseline, length = model.immigrants.bound(), self.burn_in + horizon
        immigrants = model.immigrants.in_bins(jnp.stack([-self.burn_in, horizon]))[0]
        events, loose = expected_events(
            model, length, immigrants, jnp.zeros_like(immigrants), options, begin=-self.burn_in
        )
        before = jnp.where(self.burn_in > 0, events * (self.burn_in / jnp.where(length > 0, length, 1)), 0)
        within = jnp.where(horizon > 0, events * (horizon / jnp.where(length > 0, length, 1)), 0)
        code = unless((self.burn_in >= 0) & (self.burn_in < np.inf), Code.INVALID_START)
        types, proposals = choices_and_totals(baseline)[0], baseline.sum() * self.burn_in
        return StartPlan(_EmptyTables(types, self.burn_in), proposals, code, within, before + proposals, loose)

    @staticmethod
    def blank_tables(n_types: int, observed: dict[str, int]) -> _EmptyTables:
        return _EmptyTables._make((np.zeros(n_types, float_dtype()), np.zeros((), float_dtype())))

    @staticmethod
    def draw_seed(tables: _EmptyTables, window: Window, setting: Array | None, draws: Draws) -> Seed:
        """The immigrants of the burn-in."""
        choices = draws(Purpose.CHOICE)
        time = -lookup(tables.burn_in, setting) * choices.uniform(1)
        return Seed.immigrant(time, choose(tables.types, (setting,), choices.uniform(0), draws.further()))
