"""The start of `sample_cluster`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lookup
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.draws import Draws
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Window
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.moments.rates import check_stable
from jaxhawkes.starts.base import PlanOptions, Start, StartPlan


class OneEvent(Start):
    """One event at time 0."""

    type: Array

    proposes_once = True

    def _is_known(self, model: Hawkes) -> Numbers:
        root = np.asarray(self.type) if is_concrete(self.type) else self.type
        return (root >= 0) & (root < model.n_types) & (root % 1 == 0)

    def check_against(self, model: Hawkes) -> None:
        if self.type.ndim or (is_concrete(self.type) and not self._is_known(model)):
            raise HawkesError(f"root_type is {self.type}; it must be one of the types 0 to {model.n_types - 1}.")

    def diagnose(self, model: Hawkes) -> None:
        check_stable(model)

    def prepared_for(self, model: Hawkes) -> tuple["OneEvent", Hawkes]:
        # A profile says when immigrants come, and nothing of their clusters.
        return self, model._replace(profile=None)

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        sizes, stable = geometric_sum(model.branching, jnp.ones_like(model.baseline))
        code = first_failure(unless(stable, Code.UNSTABLE), unless(self._is_known(model), Code.INVALID_START))
        root = jnp.clip(self.type.astype(jnp.int32), 0, model.n_types - 1)
        return StartPlan(root, jnp.ones_like(horizon), code, sizes[root], jnp.zeros_like(horizon))

    @staticmethod
    def draw_seed(tables: Array, window: Window, setting: Array | None, draws: Draws) -> Seed:
        return Seed.immigrant(jnp.zeros(()), lookup(tables, setting))
