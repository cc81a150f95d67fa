"""What a start is to the sampler."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import Record, is_concrete
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.engine.past import Past
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Kernel
from jaxhawkes.model import Hawkes, at_greatest
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.moments.rates import ClusterSums, check_stable, cluster_sums, radius_of
from jaxhawkes.profiles import Baseline

_BINS = 16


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
    only_guards: bool = False
    """Whether the estimate sizes no array, so that any bound below `most_events` will do."""
    factors: Baseline | None = None
    greatest: Array | None = None
    """Of a branching profile: its factors over their greatest, and those. The model's branching includes them."""
    sums: ClusterSums | None = None
    """Of a sparse model."""


class Start(Record, Past):
    """What came before time 0: one of `Ancestral`, `Tilted`, `Empty` and `History`."""

    needs_rates: ClassVar[bool] = False

    @property
    def earliest(self) -> Array | float:
        """No event before this time is drawn."""
        return -np.inf

    def check_against(self, model: Hawkes) -> None:
        """Raise for what is quick to see and would not even trace."""

    def diagnose(self, model: Hawkes) -> None:
        """Raise for any other fault that concrete values show."""

    def prepare_for(self, model: Hawkes) -> tuple["Start", Hawkes]:
        """The start with whatever it leaves to the model filled in, and the model on the window's clock."""
        return self, model

    def pad_types(self, n_types: int) -> "Start":
        """The prepared start for the model with more types that never occur."""
        return self

    def sums_for(self, model: Hawkes) -> ClusterSums:
        """What its plan needs of a sparse model with a constant branching."""
        assert isinstance(model.branching, Sparse)
        return cluster_sums(model.branching, model.immigrants.bound() if self.needs_rates else None)

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        """Traceable."""
        raise NotImplementedError

    @staticmethod
    def blank_tables(n_types: int, observed: dict[str, int]) -> object:
        """Tables of zeros in NumPy, for a program that serves this start while another is meant.

        `observed` has the widths of the carried columns that the engine asks of an observed parent.
        """
        raise NotImplementedError


def shift_model(model: Hawkes, origin: Array) -> Hawkes:
    """The model on a clock whose 0 is the sum of the two numbers of `origin`, to which both add their digits."""
    known = is_concrete(origin, model.profile, model.branching_profile)
    for part in [np.asarray(origin, np.float64).sum()] if known else origin:
        model = model.shifted_to(part)
    return model


def stationary_immigrants(model: Hawkes, horizon: Array) -> Array:
    """As many as have the window's events in their clusters; under a profile, an estimate on the high side."""
    within = model.immigrants.in_bins(jnp.stack([0 * horizon, horizon]))[0]
    return jnp.fmax(within, model.immigrants.mean() * horizon)


def whole_clusters(model: Hawkes, roots: Array, options: PlanOptions) -> tuple[Array, Array]:
    """The mean number of events in the clusters of so many roots of each type, and whether the model is stable."""
    if options.sums is not None:
        return (roots * options.sums.sizes).sum(), jnp.asarray(options.sums.stable)
    events, stable = geometric_sum(model.branching.T, roots)
    return events.sum(), stable


def stationary_events(model: Hawkes, horizon: Array, options: PlanOptions) -> Array:
    """Under a branching profile, each of some bins counts as stationary at its mean factors."""
    immigrants = stationary_immigrants(model, horizon)
    if (factors := options.factors) is None:
        return whole_clusters(model, immigrants, options)[0]
    edges = jnp.linspace(0, horizon, _BINS + 1)
    shares = jnp.fmin(factors.in_bins(edges) * (_BINS / jnp.where(horizon > 0, horizon, 1)), 1)
    return jax.vmap(lambda share: geometric_sum((model.branching * share).T, immigrants)[0])(shares).sum(1).mean()


def check_stable_past(model: Hawkes, end: Array | float = 0.0) -> None:
    """Raise if the model is known to be unstable, at any branching profile's greatest factors up to `end`."""
    constant, greatest = at_greatest(model, -np.inf, end)
    try:
        check_stable(constant)
    except HawkesError:
        if greatest is None:
            raise
        raise HawkesError(
            f"At the greatest factor of its branching profile the model has spectral radius "
            f"{radius_of(constant.branching):.7g}, and a stationary start needs less than 1. `start=Empty()` "
            "and a History take such a model."
        ) from None
