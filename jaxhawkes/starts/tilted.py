"""The tilted start: Algorithm 2 of Chen and Wang (2020)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup, pick
from jaxhawkes.core.pytrees import as_real
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.past import Seed, Trial
from jaxhawkes.engine.tables import Window, shares_of
from jaxhawkes.model import Hawkes, at_greatest
from jaxhawkes.starts.base import (
    PlanOptions,
    Start,
    StartPlan,
    check_stable_past,
    stationary_events,
    stationary_immigrants,
    whole_clusters,
)
from jaxhawkes.tilting import tune
from jaxhawkes.tilting.checks import as_eta, check_tiltable
from jaxhawkes.tilting.proposals import check_eta, tilted_proposals


class _TiltedTables(NamedTuple):
    roots: Array
    """Running shares of the proposals of each type."""
    eta: Array


class Tilted(Start):
    """The paper's exactly stationary start: clusters from the past, tilted by exp(η B) and then thinned.

    `eta` is a number or one for each type of immigrant, inside (0, `max_tilt(model)`); `None` tunes it at every
    call. The law does not depend on it, and the mean `work` is `complexity(model, eta)`. The kernel needs an
    exponential moment.

    >>> import jax, jaxhawkes as jh
    >>> bool(jh.sample(jax.random.key(0), jh.load_model("paper_2d"), 1.0, start=Tilted(0.066)).ok)
    True
    """

    eta: Array | None

    def __init__(self, eta: ArrayLike | None = None) -> None:
        self._set(eta=None if eta is None else as_real("eta", eta))

    def check_against(self, model: Hawkes) -> None:
        check_tiltable(model._replace(branching_profile=None))
        if self.eta is not None:
            as_eta(self.eta, model.n_types)

    def diagnose(self, model: Hawkes) -> None:
        check_stable_past(model)
        if self.eta is not None:
            check_eta(at_greatest(model, -np.inf, 0.0)[0], self.eta)

    def prepare_for(self, model: Hawkes) -> tuple["Tilted", Hawkes]:
        if self.eta is None and model.branching_profile is not None:
            check_stable_past(model)
        return self._replace(eta=tune(at_greatest(model)[0]).eta) if self.eta is None else self, model

    def pad_types(self, n_types: int) -> "Tilted":
        eta = np.asarray(self.eta).ravel()
        return self._replace(eta=np.append(eta, np.repeat(eta[0], n_types - len(eta))))

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        eta = jnp.broadcast_to(jnp.asarray(self.eta), model.baseline.shape)
        proposals = tilted_proposals(model, eta)
        events, stable = whole_clusters(model, stationary_immigrants(model, horizon), options)
        if options.factors is not None:
            events = stationary_events(model, horizon, options)
        code = first_failure(unless(stable, Code.UNSTABLE), unless(proposals.ok, Code.INVALID_ETA))
        tables, law = _TiltedTables(shares_of(proposals.mean), eta), (proposals.branching, proposals.kernel)
        return StartPlan(tables, proposals.mean.sum(), code, events, proposals.cost, tilted=law)

    @staticmethod
    def draw_seed(tables: _TiltedTables, window: Window, setting: Array | None, draws: Draws) -> Seed:
        """An immigrant at τ, allowed -τ - log(U) / η: B is within that exactly when U ≤ exp(-η (B + τ))."""
        choices = draws(Purpose.CHOICE)
        root = pick(tables.roots, (setting,), choices.uniform(0))
        age, slack = (choices.exponential(k) / lookup(tables.eta, setting, root) for k in (1, 2))
        return Seed.immigrant(-age, root)._replace(allowance=age + slack)

    @staticmethod
    def accepts(trial: Trial) -> Array:
        """A cluster has an event after time 0 exactly when L > -τ."""
        assert trial.birth_time is not None and trial.allowance is not None
        return (trial.hits > 0) & (trial.birth_time <= trial.allowance)
