"""What a start is to the sampler."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.core.pytrees import Record
from jaxhawkes.engine.past import Past
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes


class StartPlan(NamedTuple):
    """What is known of one path before it is drawn."""

    tables: object
    """For the start's `draw_seed`."""
    proposals: Array
    """Their mean number."""
    code: Array
    events: Array
    """The expected number of events in the window, or an estimate of it."""
    work: Array
    """The same for `work`."""
    loose: Array | bool = False
    """Whether those two are bounds that may be far too high, and that `tight` would replace."""
    parents: Array | None = None
    """`[target, source]`, if lines are climbed: the rate of events by the type of their parent."""
    tilted: tuple[Array, Kernel] | None = None
    """`[root, source, target]`, if proposals grow under a law of their own: its branching and kernel."""


class PlanOptions(NamedTuple):
    """How to plan."""

    tight: bool
    """Whether to spend the time that a close estimate of the events needs."""
    most_events: Array
    """An estimate above this is always made close."""
    shared: bool
    """Whether the tables must have the shapes of `blank_tables`, where they can."""


class Start(Record, Past):
    """What came before time 0: one of `Ancestral`, `Tilted`, `Empty` and `History`."""

    def check_against(self, model: Hawkes) -> None:
        """Raise for what is quick to see and would not even trace."""

    def diagnose(self, model: Hawkes) -> None:
        """Raise for any other fault that concrete values show."""

    def prepared_for(self, model: Hawkes) -> tuple["Start", Hawkes]:
        """The start with whatever it leaves to the model filled in, and the model on the window's clock."""
        return self, model

    def padded_to(self, n_types: int) -> "Start":
        """The prepared start for the model with more types that never occur."""
        return self

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        """Traceable."""
        raise NotImplementedError

    @staticmethod
    def blank_tables(n_types: int, observed: dict[str, int]) -> object:
        """Tables of zeros in NumPy, for a program that serves this start while another is meant.

        `observed` has the widths of the carried columns that the engine asks of an observed parent.
        """
        raise NotImplementedError


def greatest_baseline(model: Hawkes) -> Array:
    """The rates at which a start proposes immigrants. The engine thins them by the profile."""
    return model.baseline if model.profile is None else model.baseline * model.profile.greatest_factors()


def immigrants_between(model: Hawkes, begin: Array, end: Array) -> Array:
    """Their expected number, by type."""
    if model.profile is None:
        return model.baseline * (end - begin)
    return model.baseline * jnp.diff(model.profile.integral(jnp.stack([begin, end])), axis=0)[0]


def stationary_immigrants(model: Hawkes, horizon: Array) -> Array:
    """As many as have the window's events in their clusters; under a profile, an estimate on the high side."""
    within = immigrants_between(model, jnp.zeros_like(horizon), horizon)
    if model.profile is None:
        return within
    return jnp.maximum(within, model.baseline * model.profile.mean_factors() * horizon)
