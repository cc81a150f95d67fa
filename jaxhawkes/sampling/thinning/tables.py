"""From a model, a window and a start to the tables that thinning reads. All is traceable."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.backend.lockstep import while_loop
from jaxhawkes.backend.native import stored
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import ByPair, ByType, Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.engine.batching import only_where
from jaxhawkes.engine.tables import in_lanes, shares_and_totals, shares_of
from jaxhawkes.kernels import Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.kernels.base import Envelope
from jaxhawkes.kernels.weights import added_up
from jaxhawkes.likelihood.inhibited.fading import Fading, fading_of
from jaxhawkes.likelihood.inhibited.signed import (
    SignedTerms,
    has_exponentials_only,
    kernels_of,
    signed_models,
    signed_parts,
    signed_terms,
)
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.marks.base import MarkTables
from jaxhawkes.model import Hawkes, at_greatest, is_valid, pair_kernel
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.profiles.tables import ProfileTables
from jaxhawkes.sampling.request import Request
from jaxhawkes.sampling.thinning.effects import Effect, Netting
from jaxhawkes.sampling.thinning.remote import log_remote_bound
from jaxhawkes.sampling.thinning.scalars import Draws, Use
from jaxhawkes.starts import Ancestral, Empty, History
from jaxhawkes.starts.state import State, shape_of, sums_of

_FORGOTTEN = 2.0**-96
"""An event is forgotten when its chance of ever changing anything is below this. A path has under 2³¹ events."""
NETTED_FROM = 0.98
"""From this spectral radius on, two kernels are netted. That sums over pairs of events, and so is slower."""
_MOST_TYPES_TO_NET = 128
_SPARE_DECAY_TIMES = 4
"""The first floor lies so far before the one from which the far past could just change one event."""


class Field(IntEnum):
    """The columns of a list of past events, which runs from the latest to the earliest."""

    TIME = 0
    TYPE = 1
    IMPACT = 2
    MARK = 3
    HEIGHT = 4
    """Uniform. The event is real if this lies below the real intensity over the dominating one."""
    PHASE = 5
    """Uniform, for a profile whose phase rounding has lost."""
    ROW = 6
    """What is left of the event's mean number of children, beyond its first."""
    VERDICT = 7


class Verdict(IntEnum):
    UNREAL = 0
    OPEN = 1
    REAL = 2


class Offspring(NamedTuple):
    """How the events of the dominating process bear children."""

    means: ByType
    shares: Array
    """`[source, target]`, running up to 1."""
    kernel: Kernel
    envelope: Envelope | None

    def delay(self, source: Array, target: Array, draws: Draws) -> Scalar:
        stream, pair = draws.stream(Use.DELAY), (source[None], target[None])
        if self.envelope is None:
            return stored(in_lanes(self.kernel, *pair).draw_delays(stream))[0]
        envelope = in_lanes(self.envelope, *pair)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return state[0] + 1, *envelope.attempt(stream.child(state[0]))

        first = jnp.int32(0), jnp.zeros(1, self.means.dtype), jnp.zeros(1, bool)
        return while_loop(lambda s: ~s[2][0], attempt, first)[1][0]


class Coupling(NamedTuple):
    """What the stationary start needs."""

    top: Scalar
    """It covers the window up to this time. From then on, what came before 0 is out of reach."""
    first_floor: Scalar
    fading: Fading
    """Of the far past as a whole, by the time since the floor."""
    links: Scalar
    """The mean number of delays that cover an instant."""
    link_shares: Array
    """Their running shares, over all pairs."""
    parents: Array
    """`[type, parent's type]`: running shares, with a last column for having no parent."""
    netting: Netting | None
    """If it is on, the links and the parents are those of the whole excitation, and it thins them."""


class Tables(NamedTuple):
    code: Array
    horizon: Scalar
    limits: Array
    """`max_events` and `max_work`."""
    baseline: ByType
    """The greatest that the profile allows, which is the dominating process's."""
    immigrants: Scalar
    immigrant_shares: ByType
    profile: ProfileTables | None
    marks: MarkTables | None
    offspring: Offspring
    reach: Scalar
    terms: SignedTerms | None
    effects: list[Effect] | None
    """If all kernels are exponential there are `terms`, and otherwise `effects`."""
    begin: Scalar
    history: Array | None
    """With `terms`, the sums that a history leaves at `begin`. Otherwise its events, as a list of `Field`s."""
    coupling: Coupling | None
    factors: ProfileTables | None
    greatest: ByType | None
    """Of a branching profile. `offspring` is that at the greatest factors; `terms` and `effects` have none."""

    @property
    def varies(self) -> bool:
        return self.profile is not None or self.factors is not None

    @property
    def checks_profile(self) -> bool:
        """Whether the profile is a user's, which may pass its bound."""
        return any(own is not None and own.thins for own in (self.profile, self.factors))

    @property
    def cause_of_nan(self) -> Code:
        if self.checks_profile:
            return Code.INVALID_PROFILE
        return Code.INVALID_MODEL if self.marks is None else Code.INVALID_MARK

    def is_within_bound(self, time: Scalar) -> Array:
        baseline = self.baseline_at(lane_numbers(len(self.baseline)), time, 0 * time)
        baseline += self.excitation(0 * baseline, lane_numbers(len(self.baseline)), time, 0 * time)
        return ~jnp.isnan(added_up(baseline)) | (time > self.horizon)

    def baseline_at(self, types: Array, time: Scalar, phase: Scalar) -> Array:
        if self.profile is None:
            return self.baseline if len(types) > 1 else in_lanes(self.baseline, types)
        profile = jax.tree.map(lambda x: x[None], self.profile)
        return in_lanes(self.baseline, types) * profile.share_at(None, types, jnp.full(len(types), time), phase)

    def at_most(self, sums: Array, types: Array) -> Array:
        """Sums of effects on these types, at the greatest factors of any branching profile."""
        return sums if self.greatest is None else sums * in_lanes(self.greatest, types)

    def excitation(self, sums: Array, types: Array, time: Scalar, phase: Scalar) -> Array:
        """The same at the factors of this time."""
        if self.factors is None:
            return sums
        factors, lanes = jax.tree.map(lambda x: x[None], self.factors), jnp.atleast_1d(types)
        shares = factors.share_at(None, lanes, jnp.full(len(lanes), time), phase)
        return self.at_most(sums, types) * shares.reshape(types.shape)

    def mark(self, own_type: Array, draws: Draws, weighted: Array | None = None) -> tuple[Scalar, Scalar]:
        """A mark and its impact, size-biased if `weighted`."""
        if self.marks is None:
            return jnp.zeros_like(self.horizon), jnp.ones_like(self.horizon)
        law, at = jax.tree.map(lambda x: x[None], self.marks), (None, own_type[None])
        mark, impact = stored(*law.draw(draws.stream(Use.MARK), at, None if weighted is None else weighted[None]))
        return mark[0], impact[0]


@standard_promotion
def dominating(model: Hawkes) -> Hawkes:
    """The linear model that is left without the inhibition. This one's events are some of its events."""
    return (net := signed_models(at_greatest(model)[0])[0])._replace(branching=net.branching * (net.branching > 0))


def can_net(model: Hawkes) -> bool:
    known = (is_exponential(own) or type(own) in (Gamma, Histogram, PowerLaw) for own in kernels_of(model))
    return (
        model.inhibition is not None
        and model.inhibition.kernel is not None
        and all(known)
        and model.n_types <= _MOST_TYPES_TO_NET
    )


@standard_promotion
def net_branching(model: Hawkes, may_net: bool = True) -> tuple[ByPair, Netting | None]:
    """The branching of the process that dominates in the stationary start."""
    branching = dominating(model).branching
    if not (may_net and can_net(model)):
        return branching, None
    parts, is_modest = (
        signed_parts(model),
        geometric_sum(branching / NETTED_FROM, jnp.ones_like(model.baseline))[1],
    )
    reach = fading_of(parts).reach(_FORGOTTEN)
    netting = Netting(~is_modest & (reach < np.inf), [Effect.of(part) for part in parts], reach)
    share = only_where(netting.on, Netting.mean_share, jnp.ones_like(branching), netting, pair_kernel(model))
    return branching * share, netting


@standard_promotion
def tables_of(request: Request, may_net: bool = True) -> Tables:
    """A caller who knows that the model needs no `Netting` saves compiling it."""
    model, horizon, start, _, _, *limits = request
    linear, baseline, greatest = dominating(model), model.immigrants.bound(), at_greatest(model)[1]
    parts = signed_parts(model)
    terms = signed_terms(parts) if has_exponentials_only(model) else None
    fading, kernel = fading_of(parts), pair_kernel(model)
    shares, means = shares_and_totals(linear.branching)
    begin, history, coupling = jnp.zeros_like(horizon), None, None
    if isinstance(start, Empty):
        begin, code = -start.burn_in, unless((start.burn_in >= 0) & (start.burn_in < np.inf), Code.INVALID_START)
    elif isinstance(start, History):
        history, code = _history(model, start, terms)
    elif isinstance(start, State):
        history, code = start.sums, unless(start.ok, Code.INVALID_START)
    else:
        assert isinstance(start, Ancestral)
        coupling, code = _coupling(linear, baseline, fading, horizon, *net_branching(model, may_net))
        begin = coupling.top
    if terms is not None and history is None:
        history = jnp.zeros(shape_of(terms), horizon.dtype)
    window = unless((horizon >= 0) & (horizon < np.inf), Code.INVALID_WINDOW)
    return Tables(
        code=first_failure(unless(is_valid(model), Code.INVALID_MODEL), window, code),
        horizon=horizon,
        limits=jnp.stack(limits).astype(horizon.dtype),
        baseline=baseline,
        immigrants=baseline.sum(),
        immigrant_shares=shares_of(baseline),
        profile=model.immigrants.make_tables(),
        marks=None if model.marks is None else model.marks.make_tables(),
        offspring=Offspring(means, shares, kernel, kernel.make_envelope()),
        reach=fading.reach(_FORGOTTEN),
        terms=terms,
        effects=[Effect.of(part) for part in parts] if terms is None else None,
        begin=begin,
        history=history,
        coupling=coupling,
        factors=model.branching_factors.make_tables(),
        greatest=greatest,
    )


def _history(model: Hawkes, start: History, terms: SignedTerms | None) -> tuple[Array, Array]:
    (ages, types, impacts), _, code = start.events_for(model)
    if terms is None:
        columns = {Field.TIME: -ages, Field.TYPE: types, Field.IMPACT: impacts}
        columns[Field.VERDICT] = int(Verdict.REAL) * (impacts > 0)
        rows = jnp.stack([columns.get(field, 0 * impacts).astype(ages.dtype) for field in Field], 1)
        return rows[jnp.argsort(ages)], code
    return sums_of(terms, ages, types, impacts), code


def _coupling(
    linear: Hawkes, baseline: ByType, fading: Fading, horizon: Scalar, net: ByPair, netting: Netting | None
) -> tuple[Coupling, Array]:
    rates, stable = geometric_sum(net.T, baseline)
    sizes, _ = geometric_sum(net, jnp.ones_like(baseline))
    births = jnp.maximum(rates, 0)[:, None] * linear.branching
    link_shares, links = shares_and_totals(
        jnp.where(births > 0, births * pair_kernel(linear).find_mean_delay(), 0).ravel()
    )
    log_bound = log_remote_bound(baseline, sizes, fading.rate, marked=linear.marks is not None)
    remote = fading._replace(log_up=fading.log_up + log_bound, log_down=fading.log_down + log_bound)
    coupling = Coupling(
        top=jnp.minimum(horizon, fading.reach(_FORGOTTEN)),
        first_floor=-fading.blind - (jnp.maximum(remote.log_mass, 0) + _SPARE_DECAY_TIMES) / fading.rate,
        fading=remote,
        links=links,
        link_shares=link_shares,
        parents=shares_of(jnp.concatenate([births.T, baseline[:, None]], 1)),
        netting=netting,
    )
    return coupling, first_failure(
        unless(fading.rate > 0, Code.NO_STATIONARY_START), unless(stable, Code.UNSTABLE)
    )
