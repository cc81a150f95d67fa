"""The tilted start: Algorithm 2 of Chen and Wang (2020)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup, pick_by_share, running_sums
from jaxhawkes.backend.moves import add_at
from jaxhawkes.core.pytrees import as_real
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.core.streams import Purpose, Stream
from jaxhawkes.engine.forward import IMMIGRANT, Batch, Tally
from jaxhawkes.engine.growth import Event, Growth, Offspring, Verdict
from jaxhawkes.engine.points import Cells, Points
from jaxhawkes.engine.pool import Pool, Progress
from jaxhawkes.engine.trials import Procedure, Trials, run_trials
from jaxhawkes.model import Hawkes
from jaxhawkes.moments import check_stable, geometric_sum
from jaxhawkes.starts.base import Outlook, Start
from jaxhawkes.tilting import tune
from jaxhawkes.tilting.checks import as_eta
from jaxhawkes.tilting.proposals import check_eta, check_tiltable, tilted_proposals


class _Tables(NamedTuple):
    cells: Cells
    roots: Array
    """Running sums of the proposals of each type."""
    eta: Array
    offspring: Offspring
    """The tilted law for each type of root."""


class _Proposal(NamedTuple):
    stream: Stream
    arrival: Array
    """τ."""
    type: Array
    survivors: Array
    """Its events after time 0. There is one exactly when L > -τ."""
    total_birth_time: Array
    """B."""
    allowance: Array
    """-τ - log(U) / η, so that B ≤ allowance exactly when U ≤ exp(-η (B + τ))."""


def _is_accepted(proposal: _Proposal) -> Array:
    return (proposal.survivors > 0) & (proposal.total_birth_time <= proposal.allowance)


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

    def _check(self, model: Hawkes) -> None:
        check_tiltable(model)
        if self.eta is not None:
            as_eta(self.eta, model.n_types)

    def _diagnose(self, model: Hawkes) -> None:
        check_stable(model)
        if self.eta is not None:
            check_eta(model, self.eta)

    def _prepared(self, model: Hawkes) -> "Tilted":
        return self._replace(eta=tune(model).eta) if self.eta is None else self

    def _plan(self, model: Hawkes, horizon: Array) -> tuple[_Tables, Outlook]:
        eta = jnp.broadcast_to(jnp.asarray(self.eta), model.baseline.shape)
        proposals = tilted_proposals(model, eta)
        rates, stable = geometric_sum(model.branching.T, model.baseline)
        roots = running_sums(proposals.mean)
        cells = Cells.covering(roots[-1])
        offspring = Offspring.of(proposals.branching, proposals.kernel)
        code = first_failure(unless(stable, Code.UNSTABLE), unless(proposals.ok, Code.INVALID_ETA))
        return _Tables(cells, roots, eta, offspring), Outlook(
            code, rates.sum() * horizon, proposals.cost, cells.number
        )

    @staticmethod
    def _run(batch: Batch, tables: _Tables) -> tuple[Tally, Progress]:
        def propose(points: Points) -> _Proposal:
            stream, setting = points.stream, batch.setting_of(points.path)
            root = pick_by_share(tables.roots, (setting,), stream.uniform(0, Purpose.CHOICE))
            age, slack = (
                stream.exponential(k, Purpose.CHOICE) / lookup(tables.eta, setting, root) for k in (1, 2)
            )
            return _Proposal(stream, -age, root, jnp.zeros_like(root), jnp.zeros_like(age), age + slack)

        def immigrant(proposal: _Proposal, path: Array) -> Event:
            event = batch.outsider(proposal.stream, proposal.arrival, proposal.type, path, IMMIGRANT)
            return event._replace(law=(*event.law, proposal.type))

        def measure(trials: Trials, event: Event, delay: Array, live: Array) -> Verdict:
            """L and B belong to the whole cluster, so nothing is dropped and nothing ends early."""
            notes: _Proposal = trials.notes
            notes = notes._replace(
                survivors=add_at(notes.survivors, event.owner, live & (event.time >= 0)),
                total_birth_time=add_at(notes.total_birth_time, event.owner, jnp.where(live, delay, 0)),
            )
            return Verdict(trials.charge(event.owner, live)._replace(notes=notes), live, live)

        law = (batch.setting, jnp.int32(0))
        measuring = Growth("proposed", tables.offspring, law, measure)
        # An accepted cluster is grown again from its stream. That replaces storing it, so it is no further work.
        regrowing = batch.growth(count_work=False)._replace(
            name="accepted births", offspring=tables.offspring, law=law
        )

        def begin(pool: Pool, proposal: _Proposal, slot: Array, points: Points) -> Pool:
            pool = pool._replace(ledger=pool.ledger.charge(slot, points.live))
            return measuring.plant(pool, immigrant(proposal, points.path)._replace(owner=slot), points.live)

        def release(pool: Pool, proposal: _Proposal, path: Array, live: Array) -> Pool:
            return batch.admit(regrowing, pool, immigrant(proposal, path), live)

        stages = begin, [measuring.expansion()], _is_accepted, release, [regrowing.expansion()]
        return run_trials(batch, Procedure(tables.cells, propose, *stages))
