"""The empty start: the paper's naive method."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.moves import add_at
from jaxhawkes.core.pytrees import as_duration
from jaxhawkes.core.status import Code, unless
from jaxhawkes.engine.forward import IMMIGRANT, Batch, Immigration, Tally
from jaxhawkes.engine.points import Points
from jaxhawkes.engine.pool import Pool, Progress
from jaxhawkes.model import Hawkes
from jaxhawkes.starts.base import Outlook, Start
from jaxhawkes.starts.transient import expected_events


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

    def _check(self, model: Hawkes) -> None:
        as_duration("burn_in", self.burn_in)

    def _plan(self, model: Hawkes, horizon: Array) -> tuple[Immigration, Outlook]:
        earlier = Immigration.of(model.baseline, self.burn_in)
        length = self.burn_in + horizon
        events = expected_events(model, length, jnp.zeros_like(model.baseline))
        before = jnp.where(self.burn_in > 0, events * (self.burn_in / length), 0)
        within = jnp.where(horizon > 0, events * (horizon / length), 0)
        code = unless((self.burn_in >= 0) & (self.burn_in < np.inf), Code.INVALID_START)
        return earlier, Outlook(code, within, before + model.baseline.sum() * self.burn_in, earlier.cells.number)

    @staticmethod
    def _run(batch: Batch, tables: Immigration) -> tuple[Tally, Progress]:
        def arrive(pool: Pool, points: Points) -> Pool:
            age, types = tables.arrivals(batch.setting_of(points.path), points)
            event = batch.outsider(points.stream, -age, types, points.path, IMMIGRANT)
            tally = pool.ledger._replace(work=add_at(pool.ledger.work, points.path, points.live))
            return batch.admit(batch.growth(), pool._replace(ledger=tally), event, points.live)

        return batch.grow([batch.start_source(tables.cells, arrive)])
