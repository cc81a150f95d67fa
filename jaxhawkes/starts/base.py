"""What a start is to the sampler."""

from typing import Any, NamedTuple

from jax import Array

from jaxhawkes.core.pytrees import Record
from jaxhawkes.engine.forward import Batch, Tally
from jaxhawkes.engine.pool import Progress
from jaxhawkes.model import Hawkes


class Outlook(NamedTuple):
    """What is known of one path before it is drawn."""

    code: Array
    events: Array
    """The expected number of events in the window, or an estimate of it."""
    work: Array
    """The same for `work`."""
    cells: Array
    """The number of cells of the start's Poisson points."""


class Start(Record):
    """What came before time 0: one of `Ancestral`, `Tilted`, `Empty` and `History`."""

    def _check(self, model: Hawkes) -> None:
        """Raise for what is quick to see and would not even trace."""

    def _diagnose(self, model: Hawkes) -> None:
        """Raise for any other fault that concrete values show."""

    def _prepared(self, model: Hawkes) -> "Start":
        """The start with whatever it leaves to the model filled in."""
        return self

    def _plan(self, model: Hawkes, horizon: Array) -> tuple[Any, Outlook]:
        """The start's tables, and its outlook. Traceable."""
        raise NotImplementedError

    @staticmethod
    def _run(batch: Batch, tables: Any) -> tuple[Tally, Progress]:
        """Draw the batch. Every array in `tables` has gained a first axis of settings."""
        raise NotImplementedError
